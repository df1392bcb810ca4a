"""Copula-sieve models: selection with errors of unknown shape."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from bayesel.design import columns, responses
from bayesel.design.formulas import using_only
from bayesel.design.matrices import Design
from bayesel.errors import SpecificationError, check_choice, checks_keywords
from bayesel.inference.layout import Block, Layout
from bayesel.inference.rows import Index, Rows
from bayesel.inference.search import Plan
from bayesel.kernels.points import GHK
from bayesel.likelihoods.copula_draws import draw_scores, kendall
from bayesel.likelihoods.copulas import Gaussian
from bayesel.likelihoods.rejection import draw_until_kept
from bayesel.likelihoods.sieve import Quantity, SieveSystem
from bayesel.models import sieve_dependence, sieve_equations
from bayesel.models.base import Model
from bayesel.models.designed import DesignedModel
from bayesel.models.equations import Continuous
from bayesel.models.indices import Indexer
from bayesel.models.linear_part import LinearPart, warn_of_no_exclusion
from bayesel.models.mixed import MixedProcess
from bayesel.models.options import Constraints, Params
from bayesel.models.priors import (
    Default,
    independent,
    scale_prior,
)
from bayesel.results.protocol import Observed, Predictor, Request

_QUANTILE_GRID = np.linspace(-12, 12, 6001)


@checks_keywords
class CopulaSieve(DesignedModel):
    """Selection whose errors have a parametric copula and margins of unknown shape.

    The estimator of Billfeld and Kim, for samples from which the unselected are absent altogether.

    Parameters
    ----------
    selection : str or list of str
        ``"y2 ~ z"`` if the selection variable is seen, ``"~ z"`` if it is not, or ``"s ~ z"`` with a 0/1 response
        and ``truncated=False``. A row is selected when every variable that has a cutoff is above it.
    outcome : str or list of str
        With a list on either side, equations are named by their responses, or else ``selection1`` and so on.
    data : DataFrame
    copula : {"gaussian", "clayton", "frank", "gumbel", "joe"}
        Only the first two take more than two equations.
    degree : int or dict
        Of the Hermite sieve: 0 (normal) to 10. A dict gives one for each equation, or for "selection" and "outcome".
    truncated : bool
        Whether the data hold only the selected rows.
    cutoffs : dict, optional
        Numbers or column names, keyed as for ``degree``. By default 0 for selection, and none for outcomes.
    unit : str or dict, optional
        An unseen or 0/1 selection variable has no scale, so its sigma is 1, unless this names a term whose
        coefficient is fixed at 1 instead.
    rotation : {0, 90, 180, 270}
        For the Clayton, Gumbel and Joe copulas. 90 turns the outcome's error over and 270 the selection's, either of
        which makes the dependence negative. 180 turns both, which swaps the tails.
    floor : float
        The weight of a standard normal that is mixed into each margin, so that no density is zero. With 0, this is
        the paper's estimator exactly, which samples badly.
    ghk : GHK, optional
        How to simulate a Gaussian copula's probabilities when four or more variables have cutoffs.
    priors, weights, fixed, constraints
        As for every `Model`. With one copula parameter, ``priors`` and ``fixed`` may name ``tau``.

    Notes
    -----
    The parameters are ``selection[...]``, ``outcome[...]``, ``sigma[outcome]``, ``outcome_sieve[1]`` and so on, and
    ``theta``. Results also report Kendall's ``tau``.
    """

    _association = ("theta",)

    def __init__(
        self,
        selection: str | Sequence[str],
        outcome: str | Sequence[str],
        data: Any,
        copula: Literal["gaussian", "clayton", "frank", "gumbel", "joe"] = "gaussian",
        degree: int | Mapping[str, int] = 3,
        truncated: bool = True,
        cutoffs: Mapping[str, float | str | None] | None = None,
        unit: str | Mapping[str, str] | None = None,
        *,
        rotation: Literal[0, 90, 180, 270] = 0,
        floor: float = 0.01,
        ghk: GHK | None = None,
        priors: Mapping[str, Any] | str | None = None,
        weights: str | None = None,
        fixed: Params | None = None,
        constraints: Constraints | None = None,
    ) -> None:
        frame = columns.as_frame(data)
        check_choice("value of truncated", truncated, (True, False))
        if not (isinstance(floor, int | float) and 0 <= floor < 1):
            raise SpecificationError(f"floor must be at least 0 and below 1, not {floor!r}.")
        named = sieve_equations.name_equations(selection, outcome, truncated)
        self._equations = equations = sieve_equations.apply_options(named, degree, cutoffs, unit)
        self._copula = sieve_dependence.read_copula(copula, len(equations), rotation, ghk)
        options = {"selection": selection, "outcome": outcome, "degree": degree, "cutoffs": cutoffs, "unit": unit}
        self._arguments = {key: copy(value) for key, value in options.items()}
        self._arguments |= {"data": frame, "copula": copula, "truncated": truncated}
        self._arguments |= {"rotation": rotation, "floor": floor, "ghk": ghk}
        self._arguments |= {"priors": priors, "weights": weights, "fixed": fixed, "constraints": constraints}

        self._sample = sample = sieve_equations.choose_rows(equations, frame, truncated, weights)
        selected = np.ones(len(sample.frame), bool)
        if not truncated:
            codes, self._selection_levels = responses.read_binary(equations[0].formula, sample.frame)
            selected = codes == 1
        cutoff = self._cutoffs(sample.frame)
        y = np.array(
            [
                sieve_equations.read_response(item, sample.frame, selected, c)
                for item, c in zip(equations, cutoff, strict=True)
            ]
        )
        self._designs = {
            item.name: Design(item.formula, sample.frame, selected | (item.cutoff is not None), item.name)
            for item in equations
        }
        parts = [
            sieve_equations.linear_part(item, self._designs[item.name], y[j], cutoff[j], selected, sample.weights)
            for j, item in enumerate(equations)
        ]
        seen, cut = tuple(item.seen for item in equations), tuple(item.cutoff is not None for item in equations)
        self._likelihood = SieveSystem(self._copula, seen, cut, float(floor), truncated)
        self._assemble(parts, {"y": y, "cutoff": cutoff} | ({} if truncated else {"selected": 1.0 * selected}))

        if not np.isin(self._problem.layout["theta"], list(self._problem.fixed)).all():
            outcomes = [name for item in equations if item.role == "outcome" for name in item.formula.columns]
            for item in (item for item in equations if not item.seen):
                warn_of_no_exclusion(item.name, item.formula.columns, equations[-1].name, outcomes)

    def _cutoffs(self, frame: pd.DataFrame) -> NDArray:
        return np.array(
            [
                responses.limit(item.cutoff, frame, -np.inf if item.cutoff is None else np.nan)
                for item in self._equations
            ]
        )

    def _assemble(self, parts: Sequence[LinearPart], data: dict[str, NDArray]) -> None:
        equations = self._equations
        scaled = [part for item, part in zip(equations, parts, strict=True) if item.has_scale]
        spreads = [part.residual_sd for part in scaled]
        sigma = Block(
            "sigma", "bounded", {"sigma_equation": [part.name for part in scaled]}, spreads, spreads, (0, np.inf)
        )
        sieves = [
            Block(
                f"{item.name}_sieve",
                "bounded",
                {f"{item.name}_sieve_degree": [str(k + 1) for k in range(item.degree)]},
                unit=0.1,
            )
            for item in equations
        ]
        self._indexer = Indexer((part.name, self._designs[part.name], part) for part in parts)
        all_observed = not self._likelihood.truncated or all(self._likelihood.seen)
        theta = sieve_dependence.theta_block(self._copula, [item.name for item in equations], all_observed)
        layout = Layout([*(part.block for part in parts), sigma, *sieves, theta, *self._indexer.blocks()])
        if any(item.degree for item in equations):
            # A sieve's coefficients are far from normal, and mix slowly.
            self._usual_tuning = replace(self._usual_tuning, draws=1500, tune=400, target_accept=0.9)
        self._scales = {part.name: part.residual_sd for part in parts}

        shared = {f"sigma{j}": layout[f"sigma[{item.name}]"] for j, item in enumerate(equations) if item.has_scale}
        shared |= {f"sieve{j}": layout[block.name] for j, block in enumerate(sieves) if block.names}
        indices = self._indexer.build(layout, self._sources(layout, None), training=True)
        rows = Rows(
            self._likelihood, indices.indices, shared | {"theta": layout["theta"]}, data, self._sample.weights, 8192
        )

        defaults: dict[str, Default] = {part.name: part.default_prior for part in parts}
        defaults["sigma"] = scale_prior([part.spread for part in scaled])
        on_sieve = independent("Normal", mu=0, sigma=0.25 if all(self._likelihood.seen) else 0.1)
        defaults |= {block.name: on_sieve for block in sieves}
        self._arguments["fixed"], priors, defaults["theta"] = sieve_dependence.translate_tau(
            self._copula, theta, self._arguments["fixed"], self._arguments["priors"]
        )
        units = {int(layout[f"{item.name}[{item.unit}]"][0]): 1.0 for item in equations if item.unit}
        self._set_problem(layout, rows, defaults, self._plan(layout, sieves), units, priors)

    def _plan(self, layout: Layout, sieves: Sequence[Block]) -> Plan:
        """Normal margins first, then the sieve from zero. Random starts almost never find the best mode."""
        shapes, theta = np.concatenate([layout[block.name] for block in sieves]), layout["theta"]
        stages = [np.r_[theta, shapes], shapes]
        detours = []
        if not self._copula.rotates:
            strong = float(np.arctanh(0.95)) if isinstance(self._copula, Gaussian) else 15.0
            detours = [dict.fromkeys(shapes, 0.0) | {position: sign * strong} for position in theta for sign in (1, -1)]
        # Standardising undoes c_1 to first order, so the likelihood often has a mode on each side of its zero.
        detours += [{layout[block.name][0]: sign * 0.15} for block in sieves if block.names for sign in (1, -1)]
        return Plan(stages, detours, scouts=10_000)

    def _derived(self, theta: NDArray) -> dict[str, float]:
        layout = self._problem.layout
        names = [f"tau{name.removeprefix('theta')}" for name in layout.blocks["theta"].names]
        return dict(zip(names, kendall(self._copula)(theta[layout["theta"]])[0].tolist(), strict=True))

    def _underived(self, params: Params) -> Params:
        return sieve_dependence.without_tau(self._copula, self._problem.layout.blocks["theta"], params)

    def _margin(self, variable: int, errors: NDArray) -> Rows:
        """Rows whose values are one error's log density, log CDF and log survival function at these points."""
        nothing = Index(np.empty(0, int), np.empty((0, len(errors))))
        graph = Quantity(self._likelihood, "margin", variable)
        return Rows(graph, (nothing,), self._problem.rows.shared, {"error": errors}, np.ones(len(errors)))

    def _draw(self, theta: NDArray, rng: np.random.Generator) -> dict[str, NDArray]:
        layout, equations, cutoff = self._problem.layout, self._equations, self._problem.rows.data["cutoff"]
        indices = self._everywhere
        extended = indices.extend(theta)
        index = np.where(indices.defined, [index(extended) for index in indices.indices], np.nan)
        quantiles = []
        for j, item in enumerate(equations):
            errors = _QUANTILE_GRID * (theta[layout[f"sigma[{item.name}]"]] if item.has_scale else 1.0)
            _, below, above = self._margin(j, errors).values(theta)
            quantiles.append((np.where(below < above, special.ndtri_exp(below), -special.ndtri_exp(above)), errors))

        def draw(rows: NDArray) -> tuple[dict[str, NDArray], NDArray]:
            scores = draw_scores(self._copula, theta[layout["theta"]], len(rows), rng)
            latent = index[:, rows] + [np.interp(z, *table) for z, table in zip(scores, quantiles, strict=True)]
            passed = ~(latent < cutoff[:, rows]).any(axis=0)
            if self._likelihood.truncated:
                return {item.name: y for item, y in zip(equations, latent, strict=True) if item.seen}, passed
            drawn = {equations[0].name: 1.0 * passed, equations[1].name: np.where(passed, latent[1], np.nan)}
            return drawn, np.ones(len(rows), bool)

        return draw_until_kept(draw, index.shape[1])

    def _write(self, drawn: Mapping[str, NDArray]) -> dict[str, Any]:
        written: dict[str, Any] = {}
        for item in self._equations:
            if item.seen:
                written |= responses.write_numbers(item.formula, drawn[item.name])
            elif item.name in drawn:
                written[item.formula.written] = self._selection_levels.write(drawn[item.name])
        return written

    def _observed(self) -> dict[str, Observed]:
        data = self._problem.rows.data
        selected = data.get("selected", np.ones(len(self._sample.frame)))
        return {
            item.name: Observed(
                item.formula.response.name,
                np.where(selected, y, np.nan) if item.seen else selected,
                item.seen & (selected > 0),
            )
            for item, y in zip(self._equations, data["y"], strict=True)
            if item.formula.response
        }

    @property
    def _other_columns(self) -> list[str]:
        return [item.cutoff for item in self._equations if isinstance(item.cutoff, str)]

    @property
    def _outcomes(self) -> list[str]:
        return [item.name for item in self._equations if item.role == "outcome"]

    def _predictor(self, request: Request, frame: pd.DataFrame, strict: bool) -> Predictor:
        def direct(kind: str, name: str) -> Predictor:
            if kind == "log_odds_ratio":
                raise SpecificationError("'log_odds_ratio' applies to a Modulated model with a binary outcome.")
            if kind == "population":
                return self._index_predictor(name, frame, strict)
            needed = [
                item.name
                for item in self._equations
                if item.cutoff is not None or (item.name == name and kind != "selection")
            ]
            cutoff, graph = self._cutoffs(frame), Quantity(self._likelihood, kind, list(self._designs).index(name))
            known, chunk = ~np.isnan(cutoff).any(axis=0), 8192 if kind == "selection" else 128
            return self._graph_predictor(
                graph, {"cutoff": np.where(known, cutoff, 0.0)}, known, needed, frame, strict, chunk
            )

        indicator = None if self._likelihood.truncated else (self._equations[0].name, self._selection_levels)
        return self._through_kinds(request, direct, frame, strict, self._outcomes, indicator)

    def _error_density(self, equation: str | None, at: Any, theta: NDArray) -> tuple[NDArray, Predictor]:
        name = self._find(equation or self._outcomes[-1], "equation=")
        sigma = np.prod(theta[self._problem.layout[f"sigma[{name}]"]])  # It is 1 where there is none.
        errors = sigma * np.linspace(-4, 4, 161) if at is None else np.array(at, dtype=float, ndmin=1)
        rows = self._margin(list(self._designs).index(name), errors)
        return errors, Predictor(lambda theta: np.exp(rows.values(theta)[0]), {})

    def _uncorrected(self, equation: str | None) -> tuple[str, Model]:
        name = self._find(equation or self._outcomes[-1], "equation=")
        if not self._likelihood.seen[list(self._designs).index(name)]:
            raise SpecificationError(f"The variable of {name!r} is unseen, so least squares cannot fit it.")
        formula = self._designs[name].formula
        with using_only(formula.extras):
            plain = Continuous(formula.text, name=name, where=self._observed()[name].exact)
        return name, MixedProcess([plain], self._sample.frame, weights=self._arguments["weights"])

    def _simulation_error(self, theta: NDArray) -> float | None:
        if not isinstance(self._copula, Gaussian) or sum(self._likelihood.cut) < 4:
            return None
        return self._spread_over_points(
            theta, self._copula.ghk, lambda ghk: replace(self._likelihood, copula=replace(self._copula, ghk=ghk))
        )

    def _equation_lines(self) -> list[str]:
        arguments = self._arguments
        lines = [
            f"{item.name}: {item.formula.text!r}, degree {item.degree}"
            + (f", cutoff {item.cutoff!r}" if item.cutoff is not None else "")
            for item in self._equations
        ]
        rotation = f" rotated by {arguments['rotation']}" if arguments["rotation"] else ""
        return [
            *lines,
            f"{arguments['copula']} copula{rotation}, {'selected rows only' if arguments['truncated'] else 'all rows'}",
        ]
