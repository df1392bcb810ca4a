"""The mode of a likelihood or of a posterior."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesel.errors import BayeselWarning, SpecificationError, check_numbers, warn
from bayesel.inference.profile import Profile
from bayesel.parallel import threads
from bayesel.results.coefficients import Coefficients, critical_value
from bayesel.results.fit import Fit
from bayesel.results.protocol import Model

_STEP = 1e-4  # Of a standard error, for the delta method.


class Estimate(Coefficients, Fit):
    """The result of ``mle()`` or ``map()``.

    Attributes
    ----------
    model
        The model that was fitted.
    loglik : float
        The log-likelihood at the estimate, without any prior.
    converged : bool
        Whether the scaled gradient is negligible and the surface curves down in every direction.
    other_modes : list of Estimate
        Lower modes that the search found, highest first.
    simulation_error : float or None
        The standard deviation of ``loglik`` over sets of GHK points, with weights scaled to a mean of 1; or None
        if nothing was simulated.
    """

    def __init__(
        self,
        model: Model,
        theta: NDArray,
        root: NDArray,
        unmeasured: NDArray,
        *,
        method: Literal["mle", "map"],
        loglik: float,
        converged: bool,
        cov_type: str,
        cluster: str | None,
        simulation_error: float | None,
        other_modes: Sequence["Estimate"] = (),
    ) -> None:
        self.model, self.loglik, self.converged = model, loglik, converged
        self.other_modes, self.simulation_error = list(other_modes), simulation_error
        self._theta, self._root, self._unmeasured = theta, root, unmeasured
        self._method, self._cov_type, self._cluster = method, cov_type, cluster
        self._label = method.upper()

        derived = model._derived(theta)
        names = [*model._problem.layout.names, *derived]
        self._params = pd.Series([*theta, *derived.values()], names)
        slopes = self._slopes(lambda theta: np.array(list(model._derived(theta).values()))) if derived else []
        root = np.vstack(
            [np.where(unmeasured[:, None], np.nan, root), np.reshape(list(slopes), (root.shape[1], len(derived))).T]
        )
        cov = root @ root.T
        cov[np.flatnonzero(unmeasured)] = cov[:, np.flatnonzero(unmeasured)] = np.nan
        self._cov = pd.DataFrame(cov, names, names)

    def _slopes(self, function: Callable[[NDArray], NDArray]) -> Iterator[NDArray]:
        """A function's change along each column of the covariance's root: NaN where it has no standard error."""
        invalid: Any = False
        if self._unmeasured.any():
            invalid = function(np.where(self._unmeasured, self._theta * (1 - 1e-3), self._theta)) != function(
                self._theta
            )
        for direction in _STEP * self._root.T:
            slope = (function(self._theta + direction) - function(self._theta - direction)) / (2 * _STEP)
            yield np.where(invalid, np.nan, slope)

    def _summarise(self, function: Callable[[NDArray], NDArray], level: float) -> NDArray:
        value = function(self._theta)
        error = np.sqrt(sum((slope**2 for slope in self._slopes(function)), 0 * value))
        return np.array([value, error, value - critical_value(level) * error, value + critical_value(level) * error])

    @property
    def _centre(self) -> NDArray:
        return self._theta

    def _contents(self) -> tuple[dict[str, Any], Mapping[str, Any]]:
        private = {
            name: getattr(self, f"_{name}") for name in ("theta", "root", "unmeasured", "method", "cov_type", "cluster")
        }
        public = {name: getattr(self, name) for name in ("loglik", "converged", "simulation_error")}
        return private | public | {"other_modes": [mode._contents()[0] for mode in self.other_modes]}, {}

    @classmethod
    def _restore(cls, model: Model, contents: dict[str, Any]) -> "Estimate":
        contents["other_modes"] = [cls._restore(model, mode) for mode in contents["other_modes"]]
        return cls(model, **contents)

    @property
    def _free(self) -> int:
        return len(self.model._problem.natural_space)

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * self._free - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the sum of the weights as the sample size."""
        return float(self._free * np.log(self.model._sample.weights.sum()) - 2 * self.loglik)

    @property
    def scores(self) -> pd.DataFrame:
        """Each row's weighted share of the log-likelihood's gradient, with a column for each free parameter."""
        problem = self.model._problem
        with threads():
            objective = problem.objective("mle", self._theta)
            point, free = np.zeros(len(objective)), objective.space.free
            scores = np.linalg.solve(objective.sensitivity(point)[free].T, objective.scores(point))
        return pd.DataFrame(scores.T, self.model._sample.frame.index, [problem.layout.names[p] for p in free])

    def profile(self, name: str, values: Sequence[float] | None = None) -> Profile:
        """Hold one parameter at a range of values and maximise over the others.

        Parameters
        ----------
        name : str
            The parameter.
        values : sequence of float, optional
            By default, a grid that reaches from the estimate to beyond the ends of a 99% interval.

        Returns
        -------
        Profile
            Of the log posterior, if this estimate came from ``map()``.
        """
        problem = self.model._problem
        if name in self.model._derived(self._theta):
            raise SpecificationError(f"{name!r} is a function of theta. Profile that parameter instead.")
        position = problem.layout.find_one(name, "profile()")
        if position in problem.restrictions.fixed:
            raise SpecificationError(f"{name!r} is fixed, so it has no profile.")
        if values is not None:
            check_numbers("values", values)
        self._warn_if_robust("profile()", "conf_int()")
        return Profile(problem, self._method, position, self._theta, self.std_errors.iloc[position], values)

    def _warn_if_robust(self, method: str, instead: str) -> None:
        if self._cov_type not in ("hessian", "opg"):
            warn(
                f"{method} takes the likelihood at its word, so it ignores cov={self._cov_type!r}, and is not valid "
                f"with sampling weights or clusters. Use {instead}.",
                BayeselWarning,
            )

    def _bounds(self) -> tuple[NDArray, NDArray]:
        layout = self.model._problem.layout
        derived = np.ones(len(self._params) - len(layout))  # Kendall's tau is the only kind.
        return np.r_[layout.lower, -derived], np.r_[layout.upper, derived]

    def _heading(self) -> list[str]:
        method = "maximum likelihood" if self._method == "mle" else "maximum a posteriori"
        loglik = f"{self.loglik:.4f}" + (
            f" (simulation error {self.simulation_error:.2g})" if self.simulation_error else ""
        )
        lines = [
            f"{type(self.model).__name__} model by {method}, {self.nobs:,} rows",
            f"Log-likelihood {loglik}, AIC {self.aic:.2f}, BIC {self.bic:.2f}",
            f"Standard errors: {self._cov_type}" + (f", by {self._cluster!r}" if self._cluster else ""),
        ]
        if not self.converged:
            lines.append("NOT CONVERGED")
        if self.other_modes:
            lines.append(
                f"Other modes, at log-likelihood {', '.join(f'{mode.loglik:.2f}' for mode in self.other_modes)}"
            )
        return lines
