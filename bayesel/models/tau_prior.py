"""A prior on Kendall's tau, as a density of the copula's own parameter."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray

from bayesel.inference.priors import Distribution, Independent, support
from bayesel.inference.transforms import Bounded
from bayesel.likelihoods.copula_draws import theta_at
from bayesel.likelihoods.copulas import Copula
from bayesel.ops.interpreter import Function, interpret
from bayesel.ops.kernel_op import Tensor


def _logp(copula: Copula, distribution: Distribution, theta: Tensor) -> Tensor:
    theta = theta.copy()
    tau = copula.tau(theta).sum()
    return pm.logp(distribution.dist(1), tau).sum() + pt.log(abs(pt.grad(tau, theta).sum()))


@lru_cache(maxsize=64)
def _density(copula: Copula, distribution: Distribution) -> Function:
    theta = pt.dvector(shape=(1,))
    logp = _logp(copula, distribution, theta)
    return interpret([theta], [logp, pt.grad(logp, theta)])


@dataclass(frozen=True)
class TauPrior(Independent):
    copula: Copula

    @cached_property
    def _density(self) -> Function:
        return _density(self.copula, self.distribution)

    def bounds(self) -> tuple[NDArray, NDArray]:
        ends = sorted(theta_at(self.copula, end[0]) for end in support(self.distribution, 1))
        return np.array(ends[:1]), np.array(ends[1:])

    def draw(self, thetas: NDArray, rng: np.random.Generator) -> NDArray:
        return np.vectorize(lambda tau: theta_at(self.copula, tau))(super().draw(thetas, rng))

    def describe(self) -> list[str]:
        return [f"{self.distribution} on tau"]

    def variable(self, theta: Tensor, bounds: tuple[NDArray, NDArray], **options: Any) -> Tensor:
        lower, upper = (float(end[0]) for end in self.bounds())

        def random(rng: np.random.Generator, size: Any) -> NDArray:
            while not lower < (value := self.draw(np.empty((1, 0)), rng).item()) < upper:
                continue
            return np.array(value)

        def logp(value: Tensor) -> Tensor:
            return _logp(self.copula, self.distribution, value[None])

        middle = float(interpret([], [Bounded(lower, upper).backward(pt.as_tensor(np.float64(0.1)))])()[0])
        options |= {
            "default_transform": Bounded(lower, upper),
            "support_point": lambda *_: pt.as_tensor(np.float64(middle)),
        }
        variable = pm.CustomDist(self.name, logp=logp, random=random, **options)
        pm.Deterministic("tau", self.copula.tau(variable[None]).sum())
        return variable
