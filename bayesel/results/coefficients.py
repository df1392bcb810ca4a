"""What follows from estimates and their covariance alone."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np
import pandas as pd
from scipy import special

from bayesel.errors import SpecificationError, listing, suggest
from bayesel.inference.parameters.restrictions import NamedConstraint, as_constraint
from bayesel.results.contract import Core
from bayesel.results.findings import HasFindings
from bayesel.results.fit import Fit
from bayesel.results.points import Pointwise, TwoSteps
from bayesel.results.summary import Summary


@dataclass(frozen=True)
class ChiSquaredTest:
    """A Wald or likelihood-ratio test. Under a survey's design, Wald's is an F test, and also has a ``denominator``.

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


@dataclass(frozen=True, repr=False)
class FTest(ChiSquaredTest):
    """A Wald test under a survey's design, adjusted as in Stata. ``statistic`` is F."""

    denominator: int

    @property
    def pvalue(self) -> float:
        return float(special.fdtrc(self.df, self.denominator, self.statistic))

    def __repr__(self) -> str:
        return f"F({self.df}, {self.denominator}) = {self.statistic:.4f}, p = {self.pvalue:.4g}"


def terms_of(core: Core) -> dict[str, list[str]]:
    """The coefficients of each term, under names such as ``outcome[region]`` and ``outcome[age:region]``."""
    terms: dict[str, list[str]] = {}
    for design in (design for design in core.designs if design.labels):
        owners = dict(zip(design.labels, design.owners, strict=True))
        for name in core.problem.layout.blocks[design.name].names:
            inner = name[len(design.name) + 1 : -1]
            # A multinomial's names begin with the alternative.
            label = (
                inner if inner in owners else max((x for x in owners if inner.endswith(f", {x}")), key=len, default="")
            )
            for start in {"", inner.removesuffix(label)} if label else ():
                for order in permutations(owners[label]):
                    terms.setdefault(f"{design.name}[{start}{':'.join(order)}]", []).append(name)
    return terms


def _read_hypotheses(names: object, known: Sequence[str], terms: Mapping[str, list[str]]) -> list[NamedConstraint]:
    mistake = SpecificationError(
        "wald() takes names, to test against zero, or a list of (weights, total) pairs: "
        "[({'a[x]': 1}, 0.9)] tests a value, and [({'a[x]': 1, 'b[x]': -1}, 0)] an equality."
    )
    if isinstance(names, Mapping | pd.Series) or not isinstance(names, Iterable):
        raise mistake
    hypotheses: list[NamedConstraint] = []
    for item in [names] if isinstance(names, str) else names:
        if isinstance(item, str):
            elements = terms.get(item) or [name for name in known if name.startswith(f"{item}[")]
            hypotheses += [({name: 1.0}, 0.0) for name in ([item] if item in known else elements or [item])]
        elif constraint := as_constraint(item):
            hypotheses.append(constraint)
        else:
            raise mistake
    return hypotheses


def wald(fit: Pointwise, names: object) -> ChiSquaredTest:
    known = list(fit.params.index)
    hypotheses = _read_hypotheses(names, known, terms_of(fit.core))
    involved = list(dict.fromkeys(name for weights, _ in hypotheses for name in weights))
    for name in (name for name in involved if name not in known):
        raise SpecificationError(f"wald() names {name!r}, which is no parameter. {suggest(name, known)}")
    matrix = np.array([[weights.get(name, 0.0) for name in involved] for weights, _ in hypotheses], ndmin=2)
    cov = matrix @ fit.cov.loc[involved, involved].to_numpy() @ matrix.T
    spread = np.sqrt(np.abs(np.diag(cov)))
    if not involved or not (spread > 0).all() or np.linalg.cond(cov / np.outer(spread, spread)) > 1e13:
        raise SpecificationError(
            f"Cannot test {listing(involved)}: some are fixed, repeated or without a standard error, or there "
            "are too few clusters."
        )
    gap = np.array([_gap(fit, *hypothesis) for hypothesis in hypotheses]) / spread
    statistic, count = float(gap @ np.linalg.solve(cov / np.outer(spread, spread), gap)), len(gap)
    if not np.isfinite(fit.df):
        return ChiSquaredTest(statistic, count)
    if (left := int(fit.df) - count + 1) < 1:
        raise SpecificationError(f"Cannot test {count} restrictions with the design's {fit.df} degrees of freedom.")
    return FTest(statistic * left / (count * fit.df), count, left)


def _gap(fit: Pointwise, weights: Mapping[str, float], total: float) -> float:
    """One parameter alone is tested on the scale of its interval, where the value lies within its range."""
    params = fit.params
    if len(weights) == 1:
        ((name, weight),) = weights.items()
        if np.isfinite(gap := fit.gap(total / weight)[params.index.get_loc(name)]):
            return weight * gap
    return sum(weight * params[name] for name, weight in weights.items()) - total


class Coefficients[T: Pointwise](HasFindings[T]):
    """Base of the point estimates."""

    @property
    def params(self) -> pd.Series:
        """The estimates, by name, in the data's units."""
        return self._findings.params.copy()

    @property
    def cov(self) -> pd.DataFrame:
        """Their covariance matrix."""
        return self._findings.cov.copy()

    @property
    def std_errors(self) -> pd.Series:
        """Standard errors: zero for a fixed parameter, and NaN where none is valid."""
        return self._findings.std_errors

    @property
    def nobs(self) -> int:
        """The number of rows used, whatever their weights."""
        return len(self._findings.core.sample.frame)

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
        return self._findings.parameters(level)[["lower", "upper"]]

    def wald(self, names: str | Sequence[str] | Sequence[NamedConstraint]) -> ChiSquaredTest:
        """Test that some parameters are all zero, or that some linear constraints all hold.

        Parameters
        ----------
        names : str or sequence
            Names of parameters, of whole variables, or of terms, such as ``"outcome[region]"``; or constraints,
            written as for a model's ``constraints``.

        Returns
        -------
        ChiSquaredTest
        """
        return wald(self._findings, names)

    def _heading(self) -> list[str]:
        raise NotImplementedError

    def summary(self, level: float = 0.95) -> Summary:
        """Estimates, standard errors, z tests against zero and intervals. A test uses its interval's scale.

        Parameters
        ----------
        level : float
            The intervals' coverage.

        Returns
        -------
        pandas.DataFrame
            It prints in full, under a heading.
        """
        errors = self.std_errors
        z = (self._findings.gap(0.0) / errors).where(errors > 0)
        table = {"estimate": self._findings.params, "std_error": errors, "z": z, "pvalue": self._findings.pvalues()}
        return Summary.of(
            pd.DataFrame(table).join(self.conf_int(level)),
            [*self._heading(), f"{100 * level:g}% intervals"],
            self.notes,
        )

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


class TwoStep(Coefficients[TwoSteps], Fit[TwoSteps]):
    """Heckman's two-step estimate. ``sigma`` and ``rho`` are implied by the rest, and have no standard errors.

    So an answer that needs more of them than their product, ``mills``, has none either.
    """

    def _heading(self) -> list[str]:
        lines = [f"Heckman model by two steps, {self.nobs:,} rows", "Standard errors allow for the first step"]
        return lines + [f"Standard errors: {self._findings.spread}"] * self._findings.is_robust
