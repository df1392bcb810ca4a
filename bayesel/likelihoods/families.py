"""The tables of links, of outcome families, and of modulated selection's mechanisms.

A new family or mechanism is one entry here and one short function in its kernel module.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from scipy import special

from bayesel.kernels import families, mechanisms
from bayesel.kernels.modulated import COUNTS, POSITIVE, REAL
from bayesel.ops.kernel_op import KernelOp, Tensor
from bayesel.ops.logspace import beta_tails, gamma_tails, log_add, log_hit, log_subtract, normal_logcdf, softplus


@dataclass(frozen=True)
class Link:
    forward: Callable[[NDArray], NDArray]
    log_chances: Callable[[Tensor], tuple[Tensor, Tensor]] | None = None  # Of success and of failure.


LINKS = {
    "identity": Link(lambda mean: mean),
    "log": Link(np.log),
    "logit": Link(special.logit, lambda x: (-softplus(-x), -softplus(x))),
    "probit": Link(special.ndtri, lambda x: (normal_logcdf(x), normal_logcdf(-x))),
    "cloglog": Link(lambda p: np.log(-np.log1p(-p)), lambda x: (log_hit(x), -pt.exp(x))),
}


@dataclass(frozen=True)
class Law:
    """An outcome's distribution in each row. ``first`` and ``second`` are its kernel's parameters."""

    first: Tensor | NDArray
    second: Tensor | NDArray
    mean: Tensor | NDArray
    trials: Tensor | NDArray


@dataclass(frozen=True)
class Family:
    kernel: int
    support: int
    links: tuple[str, ...]  # The default comes first.
    variance: Callable[[Law], Tensor]
    log_laplace: Callable[[Law, Tensor], Tensor] | None  # log E[exp(-t Y)], for t >= 0.
    draw: Callable[[Law, np.random.Generator], NDArray]
    tails: Callable[[Law, Tensor], tuple[Tensor, Tensor]]  # log P(Y <= y) and log P(Y > y), where neither is 0.
    in_scipy: Callable[[Law], tuple[str, tuple, dict]]  # The name and arguments of its distribution there.
    extra: str | None = None  # The name of the second parameter, if it is estimated. Otherwise it is 1.
    start: Callable[[float, float], float] | None = None  # That parameter, from the outcome's mean and variance.

    @property
    def is_binary(self) -> bool:
        return self.kernel == families.BERNOULLI

    def log_density(self, law: Law, y: Tensor) -> Tensor:
        return KernelOp(families.family_logpdf, (self.kernel,), 2).value(law.first, law.second, y, law.trials)

    def quantiles(self, law: Law, scores: NDArray) -> NDArray:
        """At these normal scores, each from its nearer tail."""
        from scipy import stats  # It takes most of a second to import, and few calls need it.

        name, shapes, options = self.in_scipy(law)
        tail, distribution = special.ndtr(-np.abs(scores)), getattr(stats, name)
        below, above = (np.where(side, tail, np.nan) for side in (scores < 0, scores >= 0))
        return np.fmax(distribution.ppf(below, *shapes, **options), distribution.isf(above, *shapes, **options))


def law_of(family: str, link: str, index: Tensor, shared: Mapping[str, Tensor], trials: Tensor) -> Law:
    """``shared`` may have the family's second parameter, as ``extra``."""
    if log_chances := LINKS[link].log_chances:
        success, failure = log_chances(index)
        return Law(success, failure, trials * pt.exp(success), trials)
    second = pt.zeros_like(index) + shared.get("extra", 1.0)
    if FAMILIES[family].kernel == families.LOGNORMAL:
        return Law(index, second, pt.exp(index + second**2 / 2), trials)
    return Law(index, second, pt.exp(index) if link == "log" else index, trials)


def _normal_tails(law: Law, y: Tensor) -> tuple[Tensor, Tensor]:
    z = (y - law.first) / law.second
    return normal_logcdf(z), normal_logcdf(-z)


def _wald_tails(law: Law, y: Tensor) -> tuple[Tensor, Tensor]:
    root, ratio = pt.sqrt(law.second / y), y / law.mean
    z, mirrored = root * (ratio - 1), 2 * law.second / law.mean + normal_logcdf(-root * (ratio + 1))
    return log_add(normal_logcdf(z), mirrored), log_subtract(normal_logcdf(-z), mirrored)


def _binomial_tails(law: Law, y: Tensor) -> tuple[Tensor, Tensor]:
    return beta_tails(law.second - law.first, law.trials - y, y + 1)


def _binomial(kernel: int) -> Family:
    return Family(
        kernel,
        COUNTS,
        ("logit", "probit", "cloglog"),
        lambda law: law.mean * pt.exp(law.second),
        lambda law, t: law.trials * log_add(law.second, law.first - t),
        lambda law, rng: rng.binomial(law.trials.astype(int), np.exp(law.first)),
        _binomial_tails if kernel == families.BINOMIAL else lambda law, y: (law.second, law.first),
        lambda law: ("binom", (law.trials, np.exp(law.first)), {}),
    )


def _gamma(**extra: Any) -> Family:
    return Family(
        families.GAMMA,
        POSITIVE,
        ("log",),
        lambda law: law.mean**2 / law.second,
        lambda law, t: -law.second * pt.log1p(t * law.mean / law.second),
        lambda law, rng: rng.gamma(law.second, law.mean / law.second),
        lambda law, y: gamma_tails(pt.log(y * law.second) - law.first, law.second),
        lambda law: ("gamma", (law.second,), {"scale": law.mean / law.second}),
        **extra,
    )


FAMILIES = {
    "bernoulli": _binomial(families.BERNOULLI),
    "binomial": _binomial(families.BINOMIAL),
    "poisson": Family(
        families.POISSON,
        COUNTS,
        ("log",),
        lambda law: law.mean,
        lambda law, t: law.mean * pt.expm1(-t),
        lambda law, rng: rng.poisson(law.mean),
        lambda law, y: gamma_tails(law.first, y + 1)[::-1],
        lambda law: ("poisson", (law.mean,), {}),
    ),
    "negativebinomial": Family(
        families.NEGATIVE_BINOMIAL,
        COUNTS,
        ("log",),
        lambda law: law.mean + law.mean**2 / law.second,
        lambda law, t: -law.second * pt.log1p(-pt.expm1(-t) * law.mean / law.second),
        lambda law, rng: rng.poisson(rng.gamma(law.second, law.mean / law.second)),
        lambda law, y: beta_tails(pt.log(law.second) - law.first, law.second, y + 1),
        lambda law: ("nbinom", (law.second, law.second / (law.second + law.mean)), {}),
        "shape",
        lambda mean, variance: mean**2 / max(variance - mean, 0.1 * mean),
    ),
    "exponential": _gamma(),
    "gamma": _gamma(extra="shape", start=lambda mean, variance: mean**2 / variance),
    "wald": Family(
        families.WALD,
        POSITIVE,
        ("log",),
        lambda law: law.mean**3 / law.second,
        lambda law, t: -2 * t * law.mean / (1 + pt.sqrt(1 + 2 * t * law.mean**2 / law.second)),
        lambda law, rng: rng.wald(law.mean, law.second),
        _wald_tails,
        lambda law: ("invgauss", (law.mean / law.second,), {"scale": law.second}),
        "shape",
        lambda mean, variance: mean**3 / variance,
    ),
    "gaussian": Family(
        families.GAUSSIAN,
        REAL,
        ("identity",),
        lambda law: law.second**2,
        None,
        lambda law, rng: rng.normal(law.mean, law.second),
        _normal_tails,
        lambda law: ("norm", (law.mean, law.second), {}),
        "sigma",
        lambda mean, variance: variance**0.5,
    ),
    "lognormal": Family(
        families.LOGNORMAL,
        POSITIVE,
        ("identity",),
        lambda law: law.mean**2 * pt.expm1(law.second**2),
        None,
        lambda law, rng: rng.lognormal(law.first, law.second),
        lambda law, y: _normal_tails(law, pt.log(y)),
        lambda law: ("lognorm", (law.second,), {"scale": np.exp(law.first)}),
        "sigma",
        lambda mean, variance: variance**0.5,
    ),
}


@dataclass(frozen=True)
class Mechanism:
    kernel: int
    link: str  # From the chance of being seen to the index, when alpha is 0.
    # The log chance of going unseen, given the family, its law, tau and the slope on y, where it has a closed form.
    log_unseen: Callable[[Family, Law, Tensor, Tensor], Tensor | None] = lambda *_: None
    nonnegative: bool = False  # Whether it needs alpha >= 0 and y >= 0.


def _probit_unseen(family: Family, law: Law, tau: Tensor, slope: Tensor) -> Tensor | None:
    if family.kernel != families.GAUSSIAN:
        return None
    return normal_logcdf(-(tau + slope * law.mean) / pt.sqrt(1 + (slope * law.second) ** 2))


def _exponential_unseen(family: Family, law: Law, tau: Tensor, slope: Tensor) -> Tensor | None:
    return family.log_laplace(law, slope) - pt.exp(tau) if family.log_laplace else None


MECHANISMS = {
    "probit": Mechanism(mechanisms.PROBIT, "probit", _probit_unseen),
    "logit": Mechanism(mechanisms.LOGIT, "logit"),
    "gumbel": Mechanism(mechanisms.GUMBEL, "cloglog"),
    "exponential": Mechanism(mechanisms.EXPONENTIAL, "cloglog", _exponential_unseen, nonnegative=True),
}
