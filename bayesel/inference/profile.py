"""Profile likelihoods."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import optimize, special

from bayesel.errors import ConvergenceWarning, SpecificationError, check_fraction, warn
from bayesel.inference.optimize.newton import climb
from bayesel.inference.parameters.derived import Derived
from bayesel.inference.problem import Problem
from bayesel.parallel import threads

_GRID_DEVIANCE = 8.0
_MOST_STEPS = 40


class Profile:
    """The log-likelihood at each value of one parameter, maximised over the others.

    Attributes
    ----------
    name : str
        The parameter.
    estimate : float
        Its value at the mode.
    table : pandas.DataFrame
        For each value, ``loglik`` and ``deviance``: twice the fall from the mode.
    """

    def __init__(
        self,
        problem: Problem,
        target: Literal["mle", "map"],
        position: int,
        theta: NDArray,
        std_error: float,
        values: Sequence[float] | None,
        derived: Derived | None = None,
    ) -> None:
        self.name, self._derived, self._best = problem.layout.names[position], derived, float(theta[position])
        self.name = derived.name + self.name.removeprefix(derived.source) if derived else self.name
        self.estimate = self._shown(self._best)
        self._problem, self._target, self._position = problem, target, position
        space = problem.natural_space if target == "mle" else problem.prior_space
        self._bounds = float(space.lower[position]), float(space.upper[position])
        self._step = 0.5 * (std_error if std_error > 0 else 0.1 * problem.layout.unit[position])
        self._thetas: dict[float, NDArray] = {self._best: theta}
        self._heights: dict[float, float] = {}
        with threads():
            self._top = self._height(self._best)
            if values is None:
                grid = [*self._walk(-1, _GRID_DEVIANCE)[:0:-1], *self._walk(1, _GRID_DEVIANCE)]
            else:
                lowest, highest = ends = tuple(sorted(map(self._shown, self._bounds)))
                if outside := [value for value in values if not lowest < value < highest]:
                    raise SpecificationError(f"{self.name!r} lies within {ends}, so it cannot be {outside[0]}.")
                grid = [derived.inverse(value) if derived else float(value) for value in values]
                for value in sorted(grid, key=lambda value: abs(value - self._best)):
                    self._height(value)
        shown = [self._shown(value) for value in grid] if values is None else values
        heights = pd.Series([self._heights[value] for value in grid], pd.Index(shown, float, name=self.name))
        self.table = pd.DataFrame({"loglik": heights, "deviance": 2 * (self._top - heights)})
        if self.table["deviance"].min() < -0.01:
            warn(
                f"The profile is higher at {self.name} = {heights.idxmax():.4g} than at the estimate, so there is a "
                "better mode. Fit again with start= near it.",
                ConvergenceWarning,
            )

    def _shown(self, value: float) -> float:
        """The parameter, or the derived quantity that stands for it."""
        if self._derived is None:
            return value
        if np.isfinite(value):
            return float(self._derived(np.array([value]))[0])
        return float(np.sign(self._derived(np.array([np.sign(value) * 100]))[0]))

    def _height(self, value: float) -> float:
        if value not in self._heights:
            start = self._thetas[min(self._thetas, key=lambda known: abs(known - value))]
            objective = self._problem.holding({self._position: value}).objective(self._target, start)
            point, height, _ = climb(objective, np.zeros(len(objective)), tolerance=1e-8)
            self._heights[value] = float(height) if np.isfinite(height) else -np.inf
            if np.isfinite(height):
                self._thetas[value] = objective.theta(point)
        return self._heights[value]

    def _deviance(self, value: float) -> float:
        return 2 * (self._top - self._height(value))

    def _walk(self, sign: int, deviance: float) -> list[float]:
        """Values from the estimate outward, until the deviance is reached or there is no more room."""
        values, step, bound = [self._best], self._step, self._bounds[sign > 0]
        while (
            len(values) < _MOST_STEPS
            and self._deviance(values[-1]) < deviance
            and abs(bound - values[-1]) > 1e-6 * self._step
        ):
            values.append(values[-1] + sign * min(step, 0.6 * abs(bound - values[-1])))
            if abs(self._deviance(values[-1]) - self._deviance(values[-2])) < 0.2:
                step *= 1.5
        return values

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The values around the estimate that a likelihood-ratio test would not reject.

        Parameters
        ----------
        level : float
            The coverage.

        Returns
        -------
        tuple of float
            The lower and upper ends. Where the profile never falls far enough, the end of the parameter's range.
        """
        check_fraction("level", level)
        critical, ends = special.chdtri(1, 1 - level), []
        with threads():
            for sign in (-1, 1):
                values = self._walk(sign, critical)
                if self._deviance(values[-1]) < critical:
                    ends.append(self._bounds[sign > 0])
                else:
                    # Impossible values have infinite deviance, which arctan turns into a sign that bisection can use.
                    ends.append(
                        optimize.brentq(
                            lambda x: np.arctan(self._deviance(x) - critical), *values[-2:], xtol=1e-6 * self._step
                        )
                    )
        lower, upper = sorted(map(self._shown, ends))
        return lower, upper

    def __repr__(self) -> str:
        return f"Profile of {self.name}, estimate {self.estimate:.5g}\n{self.table}"
