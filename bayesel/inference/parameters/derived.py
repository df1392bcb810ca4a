"""Quantities that a model reports beside its parameters, and that users may name in their place."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray

from bayesel.inference.parameters.layout import Layout
from bayesel.inference.parameters.priors import Distribution, Independent, custom, support
from bayesel.ops.interpreter import Function, interpret
from bayesel.ops.kernel_op import Tensor


@dataclass(frozen=True)
class Derived(ABC):
    """A monotone function of each element of the variable ``source``."""

    name: ClassVar[str]
    source: ClassVar[str]
    bounds: ClassVar[tuple[float, float]]  # Intervals are made on the scale that these imply.
    agreement: ClassVar[float]  # How far its posterior mean may lie from its value at the source's mean.

    @abstractmethod
    def graph(self, source: Tensor) -> Tensor:
        """Its values, from the source's vector."""

    @abstractmethod
    def inverse(self, value: float) -> float:
        """The source's value that gives this one, or else the nearest end of the source's range."""

    @property
    def reach(self) -> tuple[float, float]:
        """The values that it can take in this model."""
        return self.bounds

    def __call__(self, source: NDArray) -> NDArray:
        return _values(self)(source)[0]

    def names(self, layout: Layout) -> dict[str, str]:
        """The name of each element, and that of the parameter which it stands for."""
        return {self.name + name.removeprefix(self.source): name for name in layout.blocks[self.source].names}


@lru_cache(maxsize=64)
def _values(derived: Derived) -> Function:
    source = pt.dvector()
    return interpret([source], [derived.graph(source) + pt.zeros_like(source)])


def _logp(derived: Derived, distribution: Distribution, source: Tensor) -> Tensor:
    source = source.copy()
    value = derived.graph(source).sum()
    return pm.logp(distribution.dist(1), value).sum() + pt.log(abs(pt.grad(value, source).sum()))


@lru_cache(maxsize=64)
def _density(derived: Derived, distribution: Distribution) -> Function:
    source = pt.dvector(shape=(1,))
    logp = _logp(derived, distribution, source)
    return interpret([source], [logp, pt.grad(logp, source)])


@dataclass(frozen=True)
class DerivedPrior(Independent):
    """A prior on a derived quantity, as a density of its one source."""

    derived: Derived

    @cached_property
    def _density(self) -> Function:
        return _density(self.derived, self.distribution)

    def bounds(self) -> tuple[NDArray, NDArray]:
        ends = sorted(
            self.derived.inverse(np.clip(end[0], *self.derived.bounds)) for end in support(self.distribution, 1)
        )
        return np.array(ends[:1]), np.array(ends[1:])

    def draw(self, thetas: NDArray, rng: np.random.Generator) -> NDArray:
        return np.vectorize(self.derived.inverse)(super().draw(thetas, rng))

    def describe(self) -> list[str]:
        return [f"{self.distribution} on {self.derived.name}"]

    def dist(self, given: Tensor, bounds: tuple[NDArray, NDArray]) -> Tensor:
        lower, upper = (float(end[0]) for end in self.bounds())

        def draw(rng: np.random.Generator) -> NDArray:
            while not lower < (value := self.draw(np.empty((1, 0)), rng).item()) < upper:
                continue
            return np.array([value])

        return custom(1, partial(_logp, self.derived, self.distribution), draw)
