"""Modulated selection, for binary, count and positive outcomes."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesel.design import columns, responses
from bayesel.design.columns import rows_of
from bayesel.design.matrices import INTERCEPT, Design
from bayesel.errors import DataError, SpecificationError, check_choice, checks_keywords, listing
from bayesel.inference.layout import Block, Layout
from bayesel.inference.priors import JointNormal
from bayesel.inference.rows import Rows
from bayesel.inference.search import Plan
from bayesel.kernels.modulated import COUNTS, POSITIVE
from bayesel.likelihoods.families import FAMILIES, LINKS, MECHANISMS
from bayesel.likelihoods.modulated import Modulation, Quantity, draw_seen
from bayesel.models import pairs
from bayesel.models.base import Model
from bayesel.models.designed import DesignedModel
from bayesel.models.indices import Indexer
from bayesel.models.linear_part import WIDTH, LinearPart, warn_of_no_exclusion
from bayesel.models.options import Constraints, Params
from bayesel.models.priors import Default, independent, scale_prior
from bayesel.results.protocol import Observed, Predictor, Request


@checks_keywords
class Modulated(DesignedModel):
    """An outcome of any family, seen with a chance that depends on the outcome itself.

    The scheme of Azzalini, Kim and Kim. With selection index ``tau``, and ``u`` the outcome over its mean or the
    outcome itself, the chance is a function of ``tau + alpha * u``. At ``alpha = 0``, selection can be ignored.

    Parameters
    ----------
    selection, outcome : str
        Formulas. The selection's response says whether the outcome is seen.
    data : DataFrame
        Selected and unselected rows together. The outcome's regressors are needed on both.
    family : str
        "bernoulli", "binomial", "poisson", "negativebinomial", "exponential", "gamma", "wald" or "gaussian".
    link : str, optional
        For the first two families, "logit" (the default), "probit" or "cloglog". The gaussian has the identity,
        and the others the log.
    mechanism : {"probit", "logit", "gumbel", "exponential"}
        The chance of being seen. The last is ``1 - exp(-exp(tau) - alpha * u)``, with ``alpha >= 0``.
    scaled : bool, optional
        Whether ``u`` is the outcome over its mean. True by default, except for the gaussian, which cannot be.
    trials : str or int, optional
        For the binomial: a column, or one number.
    priors, weights, fixed, constraints
        As for every `Model`.

    Notes
    -----
    The parameters are ``selection[...]``, ``outcome[...]``, ``alpha``, and ``shape`` or ``sigma`` if the family
    has one.
    """

    _association = ("alpha",)

    def __init__(
        self,
        selection: str,
        outcome: str,
        data: Any,
        family: str,
        link: str | None = None,
        mechanism: Literal["probit", "logit", "gumbel", "exponential"] = "probit",
        scaled: bool | None = None,
        *,
        trials: str | int | None = None,
        priors: Mapping[str, Any] | str | None = None,
        weights: str | None = None,
        fixed: Params | None = None,
        constraints: Constraints | None = None,
    ) -> None:
        frame, self._likelihood = columns.as_frame(data), modulation(family, link, mechanism, scaled, trials)
        self._arguments = {"selection": selection, "outcome": outcome, "data": frame, "family": family, "link": link}
        self._arguments |= {"mechanism": mechanism, "scaled": scaled, "trials": trials}
        self._arguments |= {"priors": priors, "weights": weights, "fixed": fixed, "constraints": constraints}
        first, second = pairs.plain_formula(selection, "selection"), pairs.plain_formula(outcome, "outcome")
        pairs.refuse_responses_as_regressors([first, second])
        everywhere = second.columns + ((trials,) if isinstance(trials, str) else ())
        self._sample = pairs.selected_sample(first, second, frame, weights, everywhere)

        rows = self._sample.frame
        codes, self._selection_levels = responses.read_binary(first, rows)
        self._designs = {
            name: Design(f, rows, np.ones(len(rows), bool), name)
            for name, f in (("selection", first), ("outcome", second))
        }
        self._seen, count = codes == 1, self._trials(rows)
        self._assemble(pairs.spread_out(self._read_outcome(count[self._seen]), self._seen), count)
        if self._problem.layout["alpha"][0] not in self._problem.fixed:
            warn_of_no_exclusion("selection", first.columns, "outcome", second.columns)

    def _trials(self, frame: pd.DataFrame) -> NDArray:
        trials = self._arguments["trials"]
        if not isinstance(trials, str):
            return np.full(len(frame), float(trials or (1 if self._likelihood.family == "bernoulli" else np.inf)))
        count = columns.numbers(columns.column(frame, trials))
        if (bad := (count < 1) | (count % 1 > 0)).any():
            raise DataError(f"Column {trials!r} must count 1 or more trials, but does not in {rows_of(frame, bad)}.")
        return count

    def _read_outcome(self, trials: NDArray) -> NDArray:
        formula, name = self._designs["outcome"].formula, self._likelihood.family
        if name == "bernoulli":
            codes, self._outcome_levels = responses.read_binary(formula, self._sample.frame[self._seen])
            return codes
        values = pairs.seen_values(formula, self._sample.frame, self._seen)
        y, support = columns.numbers(values), FAMILIES[name].support
        faults = {
            "is negative or fractional": (support == COUNTS) & ((y < 0) | (y % 1 > 0)),
            "is above its number of trials": y > trials,
            "is zero or negative": (support == POSITIVE) & (y <= 0),
        }
        for fault, bad in faults.items():
            if bad.any():
                raise DataError(f"Outcome {values.name!r} {fault} in {rows_of(values, bad)}, which a {name} cannot be.")
        if np.ptp(y) == 0 or (y == trials).all():
            raise DataError(f"Outcome {values.name!r} does not vary among the selected rows.")
        return y

    def _linear_parts(self, y: NDArray, trials: NDArray) -> dict[str, LinearPart]:
        """Each starts from its intercept alone, except a gaussian outcome, which starts from least squares."""
        likelihood, weights, seen = self._likelihood, self._sample.weights, self._seen

        def part(name: str, target: NDArray, scale: float | None, centre: float | None) -> LinearPart:
            return LinearPart(
                name, self._designs[name].labels, self._designs[name].training, weights, target, scale, False, centre
            )

        def offset(name: str) -> NDArray:
            found = self._designs[name].training.offset
            return np.zeros(len(y)) if found is None else found - np.average(found, weights=weights)

        chance = LINKS[MECHANISMS[likelihood.mechanism].link].forward(np.average(seen, weights=weights))
        selection = part("selection", chance + offset("selection"), 1.0, 0.0)
        selection.warn_of_separation(seen, ~seen, "selection")
        bounded = np.isfinite(trials[0])
        level = np.average((y / trials if bounded else y)[seen], weights=weights[seen])
        if likelihood.link == "identity":
            return {"selection": selection, "outcome": part("outcome", np.where(seen, y, level), None, None)}
        outcome = part(
            "outcome", LINKS[likelihood.link].forward(level) + offset("outcome"), 1.0, 0.0 if bounded else None
        )
        if likelihood.family == "bernoulli":
            outcome.warn_of_separation(y == 1, y == 0, "the outcome")
        return {"selection": selection, "outcome": outcome}

    def _assemble(self, y: NDArray, trials: NDArray) -> None:
        likelihood, family = self._likelihood, FAMILIES[self._likelihood.family]
        parts, weights = self._linear_parts(y, trials), self._sample.weights[self._seen]
        mean = np.average(y[self._seen], weights=weights)
        variance = np.average((y[self._seen] - mean) ** 2, weights=weights)
        typical = 1.0 if likelihood.scaled else mean  # The mean of u, and below, the alpha that makes its spread 1.
        unit = (mean if likelihood.scaled else 1.0) / variance**0.5

        defaults: dict[str, Default] = {name: part.default_prior for name, part in parts.items()}
        blocks = [part.block for part in parts.values()]
        if nonnegative := MECHANISMS[likelihood.mechanism].nonnegative:
            unit = 1 / np.hypot(typical, 1 / unit)
            blocks.append(Block("alpha", "bounded", start=0.1 * unit, unit=unit, bounds=(0, np.inf), closed=True))
            defaults["alpha"], detours = independent("HalfNormal", sigma=WIDTH * unit), [np.log(unit)]
        else:
            blocks.append(Block("alpha", "bounded", unit=unit))
            defaults["alpha"], detours = independent("Normal", mu=0, sigma=WIDTH * unit), [-1.5 * unit, 1.5 * unit]
        if family.extra and family.start:
            start = family.start(mean, variance)
            endless = 1e6 * max(mean, 1.0) if family.support == COUNTS else np.inf  # The Poisson limit.
            blocks.append(Block(family.extra, "bounded", start=start, unit=start, bounds=(0, np.inf), endless=endless))
            defaults[family.extra] = (
                scale_prior(start) if family.extra == "sigma" else independent("LogNormal", mu=np.log(start), sigma=2)
            )

        self._scales = {name: part.residual_sd for name, part in parts.items()}
        self._indexer = Indexer((name, self._designs[name], part) for name, part in parts.items())
        layout = Layout([*blocks, *self._indexer.blocks()])
        shared = {"alpha": layout["alpha"]} | ({"extra": layout[family.extra]} if family.extra else {})
        indices = self._indexer.build(layout, self._sources(layout, None), training=True)
        chunk = 16384 if likelihood.family == "bernoulli" else 4096
        rows = Rows(likelihood, indices.indices, shared, {"y": y, "trials": trials}, self._sample.weights, chunk)
        if len(intercept := layout[f"selection[{INTERCEPT}]"]) and not nonnegative:
            rows = replace(rows, shifts=((layout["alpha"][0], intercept[0], typical),))
            defaults["selection"] = _allowing_for(defaults["selection"], *rows.shifts[0])
        plan = Plan([layout["alpha"]], [{layout["alpha"][0]: value} for value in detours], scouts=2000)
        self._set_problem(layout, rows, defaults, plan)

    def _draw(self, theta: NDArray, rng: np.random.Generator) -> dict[str, NDArray]:
        rows = self._problem.rows
        alpha, extra = (np.full(len(rows), np.prod(theta[rows.shared.get(name, [])])) for name in ("alpha", "extra"))
        tau, index = rows.index(theta)
        y = draw_seen(self._likelihood, tau, index, alpha, extra, rows.data["trials"], rng)
        return {"selection": 1.0 * ~np.isnan(y), "outcome": y}

    def _write(self, drawn: Mapping[str, NDArray]) -> dict[str, Any]:
        first, second = (design.formula for design in self._designs.values())
        written = {first.written: self._selection_levels.write(drawn["selection"])}
        if self._likelihood.family == "bernoulli":
            return written | {second.written: self._outcome_levels.write(drawn["outcome"])}
        return written | responses.write_numbers(second, drawn["outcome"])

    def _observed(self) -> dict[str, Observed]:
        first, second = (design.formula.response.name for design in self._designs.values())
        exact = self._seen & (FAMILIES[self._likelihood.family].support != COUNTS)
        return {
            "selection": Observed(first, 1.0 * self._seen, False),
            "outcome": Observed(second, self._problem.rows.data["y"], exact),
        }

    @property
    def _other_columns(self) -> list[str]:
        return [trials] if isinstance(trials := self._arguments["trials"], str) else []

    def _predictor(self, request: Request, frame: pd.DataFrame, strict: bool) -> Predictor:
        is_binary = self._likelihood.family == "bernoulli"

        def direct(kind: str, name: str) -> Predictor:
            if kind == "log_odds_ratio" and not is_binary:
                raise SpecificationError("'log_odds_ratio' needs the bernoulli family.")
            trials = self._trials(frame)
            data = {"trials": np.where(np.isnan(trials), 1.0, trials)}
            needed = ["outcome"] if kind == "population" else list(self._designs)
            return self._graph_predictor(
                Quantity(self._likelihood, kind), data, ~np.isnan(trials), needed, frame, strict
            )

        return self._through_kinds(
            request, direct, frame, strict, ["outcome"], ("selection", self._selection_levels), is_binary
        )

    def _uncorrected(self, equation: str | None) -> tuple[str, Model]:
        return self._find(equation or "outcome", "equation="), self._holding({"alpha": 0.0})

    def _equation_lines(self) -> list[str]:
        likelihood, (first, second) = self._likelihood, (design.formula.text for design in self._designs.values())
        return [
            f"selection: {first!r}, {likelihood.mechanism} mechanism, {'' if likelihood.scaled else 'un'}scaled",
            f"outcome: {second!r}, {likelihood.family} family, {likelihood.link} link, {self._seen.sum():,} rows",
        ]


def modulation(family: str, link: str | None, mechanism: str, scaled: bool | None, trials: Any) -> Modulation:
    """Check that the options make sense together."""
    check_choice("family", family, FAMILIES)
    check_choice("mechanism", mechanism, MECHANISMS)
    check_choice("value of scaled", scaled, (True, False, None))
    if link is not None and link not in FAMILIES[family].links:
        raise SpecificationError(f"The {family} family takes link {listing(FAMILIES[family].links)}, not {link!r}.")
    if family == "gaussian" and (scaled or MECHANISMS[mechanism].nonnegative):
        option = "scaled=True, which divides by its mean" if scaled else f"the {mechanism} mechanism"
        raise SpecificationError(f"A gaussian outcome can be negative, so it cannot take {option}.")
    if (family == "binomial") != (trials is not None):
        raise SpecificationError("The binomial family needs trials=, and no other family takes it.")
    if isinstance(trials, float | Integral) and not (int(trials) == trials and int(trials) >= 1):
        raise SpecificationError(f"trials must be a column name or a whole number of at least 1, not {trials!r}.")
    return Modulation(
        family, link or FAMILIES[family].links[0], mechanism, family != "gaussian" if scaled is None else scaled
    )


def _allowing_for(default: Default, alpha: int, intercept: int, typical: float) -> Default:
    """Put the intercept's prior on the mean of the whole index, alpha's share included."""

    def terms(positions: NDArray, wanted: NDArray) -> list:
        return [
            replace(
                term,
                given=np.r_[term.given, alpha],
                slopes=np.c_[term.slopes, -typical],
                note=" at the means of the regressors and of u",
            )
            if isinstance(term, JointNormal) and intercept in term.own
            else term
            for term in default(positions, wanted)
        ]

    return terms
