"""The tables of modulated selection: links, outcome families and mechanisms.

A new family or mechanism is one entry here and one short function in its kernel module.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from scipy import special

from bayesel.kernels import families, mechanisms
from bayesel.kernels.modulated import COUNTS, POSITIVE, REAL
from bayesel.ops.kernel_op import Tensor
from bayesel.ops.logspace import log_add, log_hit, normal_logcdf, softplus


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
    extra: str | None = None  # The name of the second parameter, if it is estimated. Otherwise it is 1.
    start: Callable[[float, float], float] | None = None  # That parameter, from the outcome's mean and variance.

    @property
    def is_binary(self) -> bool:
        return self.kernel == families.BERNOULLI


def _binomial(kernel: int) -> Family:
    return Family(
        kernel,
        COUNTS,
        ("logit", "probit", "cloglog"),
        lambda law: law.mean * pt.exp(law.second),
        lambda law, t: law.trials * log_add(law.second, law.first - t),
        lambda law, rng: rng.binomial(law.trials.astype(int), np.exp(law.first)),
    )


def _gamma(**extra: Any) -> Family:
    return Family(
        families.GAMMA,
        POSITIVE,
        ("log",),
        lambda law: law.mean**2 / law.second,
        lambda law, t: -law.second * pt.log1p(t * law.mean / law.second),
        lambda law, rng: rng.gamma(law.second, law.mean / law.second),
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
    ),
    "negativebinomial": Family(
        families.NEGATIVE_BINOMIAL,
        COUNTS,
        ("log",),
        lambda law: law.mean + law.mean**2 / law.second,
        lambda law, t: -law.second * pt.log1p(-pt.expm1(-t) * law.mean / law.second),
        lambda law, rng: rng.poisson(rng.gamma(law.second, law.mean / law.second)),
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
