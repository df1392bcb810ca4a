"""What follows from estimates and their covariance alone."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from bayesel.errors import SpecificationError, check_fraction, listing, suggest
from bayesel.results.protocol import Model
from bayesel.results.summary import Summary


@dataclass(frozen=True)
class ChiSquaredTest:
    """A Wald or likelihood-ratio test.

    Attributes
    ----------
    statistic : float
    df : int
    pvalue : float
    """

    statistic: float
    df: int

    @property
    def pvalue(self) -> float:
        return float(special.chdtrc(self.df, max(self.statistic, 0.0)))

    def __repr__(self) -> str:
        return f"chi2({self.df}) = {self.statistic:.4f}, p = {self.pvalue:.4g}"


def critical_value(level: float) -> float:
    check_fraction("level", level)
    return float(special.ndtri((1 + level) / 2))


def _read_hypotheses(names: Any, known: Sequence[str]) -> list[tuple[Mapping[str, float], float]]:
    mistake = SpecificationError(
        "wald() takes names, to test against zero, or a list of (weights, total) pairs: "
        "[({'a[x]': 1}, 0.9)] tests a value, and [({'a[x]': 1, 'b[x]': -1}, 0)] an equality."
    )
    if isinstance(names, Mapping | pd.Series) or not isinstance(names, Iterable):
        raise mistake
    hypotheses: list[tuple[Mapping[str, float], float]] = []
    for item in [names] if isinstance(names, str) else names:
        match item:
            case str():
                elements = [name for name in known if name.startswith(f"{item.removesuffix(']')}[")]
                hypotheses += [({name: 1.0}, 0.0) for name in ([item] if item in known else elements or [item])]
            case (Mapping() as weights, int() | float() | np.number() as total):
                hypotheses.append((weights, float(total)))
            case _:
                raise mistake
    return hypotheses


class Coefficients:
    """Base of the point estimates."""

    model: Model
    _params: pd.Series
    _cov: pd.DataFrame
    _label = "two-step"

    @property
    def params(self) -> pd.Series:
        """The estimates, by name, in the data's units."""
        return self._params.copy()

    @property
    def cov(self) -> pd.DataFrame:
        """Their covariance matrix."""
        return self._cov.copy()

    @property
    def std_errors(self) -> pd.Series:
        """Standard errors: zero for a fixed parameter, and NaN where none is valid."""
        return pd.Series(np.diag(self._cov), self._params.index) ** 0.5

    @property
    def nobs(self) -> int:
        """The number of rows used, whatever their weights."""
        return len(self.model._sample.frame)

    def _bounds(self) -> tuple[NDArray, NDArray]:
        return np.full(len(self._params), -np.inf), np.full(len(self._params), np.inf)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Wald intervals. As in Stata, those of scales and correlations are made on the log and atanh scales.

        Parameters
        ----------
        level : float
            The coverage.

        Returns
        -------
        pandas.DataFrame
            With columns ``lower`` and ``upper``.
        """
        value, (lower, upper) = self._params.to_numpy(), self._bounds()
        reach = critical_value(level) * np.array([[-1.0], [1.0]]) * self.std_errors.to_numpy()
        with np.errstate(all="ignore"):
            above, below = value - lower, upper - value
            between = lower + (upper - lower) * special.expit(np.log(above / below) + reach * (1 / above + 1 / below))
            cases = [reach == 0, np.isfinite(upper - lower), np.isfinite(lower), np.isfinite(upper)]
            choices = [value, between, lower + above * np.exp(reach / above), upper - below * np.exp(-reach / below)]
            ends = np.select(np.broadcast_arrays(*cases), choices, value + reach)
        return pd.DataFrame({"lower": ends[0], "upper": ends[1]}, self._params.index)

    def wald(self, names: str | Sequence[str] | Sequence[tuple[Mapping[str, float], float]]) -> ChiSquaredTest:
        """Test that some parameters are all zero, or that some linear constraints all hold.

        Parameters
        ----------
        names : str or sequence
            Names of parameters, of whole variables, or of factors, such as ``"outcome[region]"``; or constraints,
            written as for a model's ``constraints``.

        Returns
        -------
        ChiSquaredTest
        """
        known = list(self._params.index)
        hypotheses = _read_hypotheses(names, known)
        involved = list(dict.fromkeys(name for weights, _ in hypotheses for name in weights))
        for name in (name for name in involved if name not in known):
            raise SpecificationError(f"wald() names {name!r}, which is no parameter. {suggest(name, known)}")
        matrix = np.array([[weights.get(name, 0.0) for name in involved] for weights, _ in hypotheses], ndmin=2)
        cov = matrix @ self._cov.loc[involved, involved].to_numpy() @ matrix.T
        spread = np.sqrt(np.abs(np.diag(cov)))
        if not involved or not (spread > 0).all() or np.linalg.cond(cov / np.outer(spread, spread)) > 1e13:
            raise SpecificationError(
                f"Cannot test {listing(involved)}: some are fixed, repeated or without a standard error, or there "
                "are too few clusters."
            )
        gap = (matrix @ self._params[involved].to_numpy() - [total for _, total in hypotheses]) / spread
        return ChiSquaredTest(float(gap @ np.linalg.solve(cov / np.outer(spread, spread), gap)), len(gap))

    def _parameters(self, level: float) -> pd.DataFrame:
        return pd.DataFrame({"estimate": self._params, "std_error": self.std_errors}).join(self.conf_int(level))

    def _heading(self) -> list[str]:
        raise NotImplementedError

    def summary(self, level: float = 0.95) -> Summary:
        """Estimates, standard errors, z tests against zero and intervals.

        Parameters
        ----------
        level : float
            The intervals' coverage.

        Returns
        -------
        pandas.DataFrame
            It prints in full, under a heading.
        """
        errors, (lower, upper) = self.std_errors, self._bounds()
        z = (self._params / errors).where((errors > 0) & (lower < 0) & (upper > 0))
        table = {"estimate": self._params, "std_error": errors, "z": z, "pvalue": 2 * special.ndtr(-z.abs())}
        return Summary.of(
            pd.DataFrame(table).join(self.conf_int(level)), [*self._heading(), f"{100 * level:g}% intervals"]
        )

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


class TwoStep(Coefficients):
    """Heckman's two-step estimate. ``sigma`` and ``rho`` are implied by the rest, and have no standard errors.

    It is a table of coefficients only. To predict or to save, use ``mle()`` or ``fit()``.
    """

    def __init__(self, model: Model, params: pd.Series, cov: pd.DataFrame) -> None:
        self.model, self._params, self._cov = model, params, cov

    def _heading(self) -> list[str]:
        return [f"Heckman model by two steps, {self.nobs:,} rows", "Standard errors allow for the first step"]
