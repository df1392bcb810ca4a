"""An outcome of one of Bambi's families: its options, its values, and where its parameters start."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesel.design import columns, responses
from bayesel.design.columns import rows_of
from bayesel.design.formulas import Formula
from bayesel.design.matrices import Design
from bayesel.design.responses import Levels
from bayesel.design.sample import Sample
from bayesel.errors import DataError, SpecificationError, check_choice, listing
from bayesel.inference.parameters.layout import Block
from bayesel.kernels.modulated import COUNTS, POSITIVE
from bayesel.likelihoods.families import FAMILIES, LINKS
from bayesel.models.common import pairs
from bayesel.models.common.linear_part import LinearPart
from bayesel.models.common.priors import Default, independent, scale_prior


def check_family(family: str, link: str | None, trials: object) -> str:
    """Check that the options make sense together, and give the link."""
    check_choice("family", family, FAMILIES)
    if link is not None and link not in FAMILIES[family].links:
        raise SpecificationError(f"The {family} family takes link {listing(FAMILIES[family].links)}, not {link!r}.")
    if (family == "binomial") != (trials is not None):
        raise SpecificationError("The binomial family needs trials=, and no other family takes it.")
    if isinstance(trials, float | Integral) and not (int(trials) == trials and int(trials) >= 1):
        raise SpecificationError(f"trials must be a column name or a whole number of at least 1, not {trials!r}.")
    return link or FAMILIES[family].links[0]


def read_trials(family: str, trials: str | int | None, frame: pd.DataFrame) -> NDArray:
    """Infinite for a family that has none."""
    if not isinstance(trials, str):
        return np.full(len(frame), float(trials or (1 if family == "bernoulli" else np.inf)))
    count = columns.numbers(columns.column(frame, trials))
    if (bad := (count < 1) | (count % 1 > 0)).any():
        raise DataError(f"Column {trials!r} must count 1 or more trials, but does not in {rows_of(frame, bad)}.")
    return count


@dataclass(frozen=True)
class FamilyOutcome:
    """``y`` is NaN where it is not ``seen``. Only a bernoulli outcome has ``levels``."""

    family: str
    link: str
    y: NDArray
    trials: NDArray
    seen: NDArray
    weights: NDArray
    levels: Levels | None

    @property
    def moments(self) -> tuple[float, float]:
        """The mean and the variance of what was seen."""
        y, weights = self.y[self.seen], self.weights[self.seen]
        mean = np.average(y, weights=weights)
        return mean, np.average((y - mean) ** 2, weights=weights)

    def part(self, design: Design) -> LinearPart:
        """It starts from least squares under the identity link, and otherwise from its intercept alone."""
        y, seen, bounded = self.y, self.seen, np.isfinite(self.trials[0])
        level = np.average((y / self.trials if bounded else y)[seen], weights=self.weights[seen])
        if self.link == "identity":
            return LinearPart(design.name, design.labels, design.training, self.weights, np.where(seen, y, level))
        part = level_part(design, self.weights, LINKS[self.link].forward(level), 0.0 if bounded else None)
        if self.family == "bernoulli":
            part.warn_of_separation(y == 1, y == 0, "the outcome")
        return part

    def extra(self) -> tuple[list[Block], dict[str, Default]]:
        """The family's second parameter and its default prior, if it has one."""
        family, (mean, variance) = FAMILIES[self.family], self.moments
        if not (family.extra and family.start):
            return [], {}
        start = family.start(mean, variance)
        endless = 1e6 * max(mean, 1.0) if family.support == COUNTS else np.inf  # The Poisson limit.
        block = Block(family.extra, "bounded", start=start, unit=start, bounds=(0, np.inf), endless=endless)
        prior = scale_prior(start) if family.extra == "sigma" else independent("LogNormal", mu=np.log(start), sigma=2)
        return [block], {family.extra: prior}


def level_part(design: Design, weights: NDArray, level: float | NDArray, prior_centre: float | None) -> LinearPart:
    """Coefficients on a link's scale, which start with this mean index and no slopes."""
    offset = design.training.offset
    target = level + (np.zeros(len(weights)) if offset is None else offset - np.average(offset, weights=weights))
    return LinearPart(design.name, design.labels, design.training, weights, target, 1.0, False, prior_centre)


def read_outcome(
    formula: Formula, family: str, link: str, trials: NDArray, sample: Sample, seen: NDArray
) -> FamilyOutcome:
    if family == "bernoulli":
        y, levels = responses.read_binary(formula, sample.frame[seen])
    else:
        y, levels = _read_numbers(pairs.seen_values(formula, sample.frame, seen), family, trials[seen]), None
    return FamilyOutcome(family, link, pairs.spread_out(y, seen), trials, seen, sample.weights, levels)


def _read_numbers(values: pd.Series, family: str, trials: NDArray) -> NDArray:
    y, support = columns.numbers(values), FAMILIES[family].support
    faults = {
        "is negative or fractional": (support == COUNTS) & ((y < 0) | (y % 1 > 0)),
        "is above its number of trials": y > trials,
        "is zero or negative": (support == POSITIVE) & (y <= 0),
    }
    for fault, bad in faults.items():
        if bad.any():
            raise DataError(f"Outcome {values.name!r} {fault} in {rows_of(values, bad)}, which a {family} cannot be.")
    if np.ptp(y) == 0 or (y == trials).all():
        raise DataError(f"Outcome {values.name!r} does not vary among the selected rows.")
    return y
