"""What a fit found, as results, workflow and storage read it. It is internal, as the contract is."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from bayesel.errors import BayeselWarning, check_fraction, warn
from bayesel.inference.optimize.covariance import ROBUST, Kind
from bayesel.inference.sampling.diagnostics import convergence_table
from bayesel.parallel import threads
from bayesel.results.contract import COLUMNS, Core, HasCore, OfParameters

_STEP = 1e-4  # Of a standard error, for the delta method.
_NEGLIGIBLE = 1e-6  # Of a standard error.


def critical_value(level: float) -> float:
    check_fraction("level", level)
    return float(special.ndtri((1 + level) / 2))


@dataclass(frozen=True, eq=False, repr=False)
class Findings(ABC):
    """Base of every result's record. ``notes`` are the warnings that the model and its fit raised."""

    core: Core
    notes: tuple[str, ...] = field(kw_only=True)

    @property
    @abstractmethod
    def label(self) -> str:
        """The method, in a word."""

    @property
    @abstractmethod
    def spread(self) -> str:
        """Where the standard errors come from."""

    @abstractmethod
    def parameters(self, level: float) -> pd.DataFrame:
        """Each parameter's estimate, standard error and interval. Group effects are left out."""


class Uncertain(Findings):
    """Findings that can carry their uncertainty through any function of the parameters."""

    @property
    @abstractmethod
    def centre(self) -> NDArray:
        """One typical parameter vector."""

    @property
    @abstractmethod
    def evaluations_held(self) -> int:
        """How many of a function's results `summarise` keeps in memory at once."""

    @abstractmethod
    def summarise(self, function: OfParameters, level: float, own: Sequence[int] = ()) -> NDArray:
        """The function's estimate, standard error and interval, stacked on a new first axis.

        ``own`` are the positions of parameters that it is about, however little it may change with them here.
        """


class Pointwise(Findings):
    """Point estimates with a covariance."""

    params: pd.Series
    cov: pd.DataFrame

    @property
    def bounds(self) -> tuple[NDArray, NDArray]:
        """The ends of each parameter's range."""
        return np.full(len(self.params), -np.inf), np.full(len(self.params), np.inf)

    @property
    def std_errors(self) -> pd.Series:
        return pd.Series(np.diag(self.cov), self.params.index) ** 0.5

    def gap(self, totals: NDArray | float) -> NDArray:
        """How far each estimate lies above a value, on the scale of its interval but in the units of its error.

        So a test rejects exactly the values that the interval leaves out. It is NaN for a value out of range.
        """
        value, (lower, upper) = self.params.to_numpy(), self.bounds
        with np.errstate(all="ignore"):
            sides = [
                (np.isfinite(lower), value - lower, totals - lower, 1),
                (np.isfinite(upper), upper - value, upper - totals, -1),
            ]
            distance = sum(np.where(has, sign * np.log(own / other), 0) for has, own, other, sign in sides)
            slope = sum(np.where(has, 1 / own, 0) for has, own, _, _ in sides)
            gap = np.where(np.isfinite(lower) | np.isfinite(upper), distance / slope, value - totals)
        return np.where((lower < totals) & (totals < upper), gap, np.nan)

    def parameters(self, level: float) -> pd.DataFrame:
        value, (lower, upper) = self.params.to_numpy(), self.bounds
        reach = critical_value(level) * np.array([[-1.0], [1.0]]) * self.std_errors.to_numpy()
        with np.errstate(all="ignore"):
            above, below = value - lower, upper - value
            between = lower + (upper - lower) * special.expit(np.log(above / below) + reach * (1 / above + 1 / below))
            cases = [reach == 0, np.isfinite(upper - lower), np.isfinite(lower), np.isfinite(upper)]
            choices = [value, between, lower + above * np.exp(reach / above), upper - below * np.exp(-reach / below)]
            ends = np.select(np.broadcast_arrays(*cases), choices, value + reach)
        return pd.DataFrame(np.transpose([value, self.std_errors, *ends]), self.params.index, COLUMNS)


@dataclass(frozen=True, eq=False, repr=False)
class TwoSteps(Pointwise):
    params: pd.Series
    cov: pd.DataFrame
    label, spread = "two-step", "two-step"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Maximum(Pointwise, Uncertain):
    """A mode. The covariance is ``root @ root.T``, and says nothing of the ``unmeasured`` parameters."""

    theta: NDArray
    root: NDArray
    unmeasured: NDArray
    method: Literal["mle", "map"]
    cov_type: Kind
    cluster: str | None
    loglik: float
    converged: bool
    simulation_error: float | None
    other_modes: tuple["Maximum", ...] = ()

    evaluations_held = 8

    @property
    def label(self) -> str:
        return self.method.upper()

    @property
    def spread(self) -> str:
        if (clusters := self.core.sample.clusters(self.cluster)) is None:
            return self.cov_type
        return f"{self.cov_type}, by {self.cluster!r} ({clusters.max() + 1:,} clusters)"

    @property
    def centre(self) -> NDArray:
        return self.theta

    @cached_property
    def shown(self) -> NDArray:
        """Which of the problem's names are estimated here."""
        layout, kinds = self.core.problem.layout, ["effects", *(["hyper"] if self.method == "mle" else [])]
        return ~np.isin(np.arange(len(self.core.problem.names)), layout.of_kind(*kinds))

    @cached_property
    def params(self) -> pd.Series:
        return pd.Series(self.core.problem.with_derived(self.theta), self.core.problem.names)[self.shown]

    @cached_property
    def cov(self) -> pd.DataFrame:
        problem = self.core.problem
        unmeasured = np.r_[self.unmeasured, self._unmeasured_change(problem.derive) > 0]
        slopes = list(self._slopes(problem.derive)) if problem.derived else []
        root = np.vstack([self.root, np.reshape(slopes, (self.root.shape[1], len(problem.derived_names))).T])
        cov, unmeasured = root[self.shown] @ root[self.shown].T, unmeasured[self.shown]
        cov[unmeasured] = cov[:, unmeasured] = np.nan
        return pd.DataFrame(cov, self.params.index, self.params.index)

    @property
    def bounds(self) -> tuple[NDArray, NDArray]:
        layout = self.core.problem.layout
        derived = [item.bounds for item in self.core.problem.derived for _ in layout[item.source]]
        lower, upper = np.reshape(derived, (-1, 2)).T
        return np.r_[layout.lower, lower][self.shown], np.r_[layout.upper, upper][self.shown]

    @property
    def free(self) -> int:
        """The number of free parameters."""
        return len(self.core.problem.natural_space)

    @property
    def is_robust(self) -> bool:
        return self.cov_type in ROBUST

    def warn_if_robust(self, method: str, instead: str) -> None:
        if self.is_robust:
            warn(
                f"{method} takes the likelihood at its word, so it ignores cov={self.cov_type!r}, and is not valid "
                f"with sampling weights or clusters. Use {instead}.",
                BayeselWarning,
            )

    def _slopes(self, function: OfParameters) -> Iterator[NDArray]:
        """A function's change along each column of the covariance's root."""
        for direction in _STEP * self.root.T:
            yield (function(self.theta + direction) - function(self.theta - direction)) / (2 * _STEP)

    def _unmeasured_change(self, function: OfParameters) -> NDArray:
        return np.abs(function(np.where(self.unmeasured, self.theta * (1 - 1e-3), self.theta)) - function(self.theta))

    def summarise(self, function: OfParameters, level: float, own: Sequence[int] = ()) -> NDArray:
        value = function(self.theta)
        error = np.sqrt(sum((slope**2 for slope in self._slopes(function)), 0 * value))
        if self.unmeasured.any():
            # A coefficient that has run off to infinity no longer moves anything but the answers about itself.
            allowed = 0.0 if self.unmeasured[list(own)].any() else _NEGLIGIBLE * error
            error = np.where(self._unmeasured_change(function) > allowed, np.nan, error)
        return np.array([value, error, value - critical_value(level) * error, value + critical_value(level) * error])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Chains(Uncertain):
    """Posterior draws, as (chain, draw, parameter), with the sampler's statistics for each."""

    thetas: NDArray
    statistics: Mapping[str, NDArray]
    simulation_error: float | None
    pareto_k: float | None = None  # Of the weights, if these draws were asked for by reweighting others.

    sampler: str = "NUTS"

    spread = "posterior"

    @property
    def label(self) -> str:
        return self.sampler

    @cached_property
    def draws(self) -> NDArray:
        """(parameter, chain, draw), with the derived quantities last."""
        return np.ascontiguousarray(np.moveaxis(self.core.problem.with_derived(self.thetas), -1, 0))

    @property
    def flat(self) -> NDArray:
        """(draw, parameter), with the chains end to end."""
        return self.thetas.reshape(-1, self.thetas.shape[-1])

    @property
    def centre(self) -> NDArray:
        return self.flat.mean(axis=0)

    @property
    def evaluations_held(self) -> int:
        return len(self.flat)

    def each_draw(self, function: OfParameters) -> NDArray:
        """The function's values, with (chain, draw) in front."""
        values = np.empty((len(self.flat), *np.shape(function(self.flat[0]))))
        with threads():
            for number, theta in enumerate(self.flat):
                values[number] = function(theta)
        return values.reshape(*self.thetas.shape[:2], *values.shape[1:])

    def summarise(self, function: OfParameters, level: float, own: Sequence[int] = ()) -> NDArray:
        return describe(np.moveaxis(self.each_draw(function), (0, 1), (-2, -1)), level)

    def parameters(self, level: float) -> pd.DataFrame:
        check_fraction("level", level)
        table = pd.DataFrame(describe(self.draws, level).T, self.core.problem.names, COLUMNS)
        return table.drop(table.index[self.core.problem.layout.of_kind("effects")])

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        return convergence_table(self.draws, self.core.problem.names)


def describe(draws: NDArray, level: float) -> NDArray:
    """Mean, standard deviation and interval over the last two axes. They are exact for a constant."""
    first = draws[..., 0, 0]
    rest = np.ascontiguousarray(draws - first[..., None, None]).reshape(*first.shape, math.prod(draws.shape[-2:]))
    spread = rest.std(axis=-1, ddof=min(1, rest.shape[-1] - 1))
    mean, ends = (
        rest.mean(axis=-1),
        np.quantile(rest, [(1 - level) / 2, (1 + level) / 2], axis=-1, overwrite_input=True),
    )
    return np.array([first + mean, spread, *(first + ends)])


class HasFindings[T: Findings]:
    """Base of the results that users hold. They show only what users call, and keep the rest in `Findings`."""

    def __init__(self, model: HasCore, findings: T) -> None:
        self.model, self._findings = model, findings

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings that the model and its fit raised, as text. Summaries, tables and saved files carry them."""
        return self._findings.notes


def findings_of[T: Findings](result: HasFindings[T]) -> T:
    return result._findings  # noqa: SLF001
