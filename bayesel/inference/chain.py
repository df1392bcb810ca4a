"""One chain of PyMC's NUTS, in coordinates where the density is close to a standard normal."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiag
from pytensor.graph import Apply, Op

from bayesel.errors import DataError, check_count, check_fraction
from bayesel.ops.interpreter import interpreted_mode

# ArviZ's name for each statistic, and PyMC's.
STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "lp": "model_logp",
    "acceptance_rate": "mean_tree_accept",
    "step_size": "step_size",
    "n_steps": "tree_size",
    "tree_depth": "depth",
    "reached_max_treedepth": "reached_max_treedepth",
}

_WINDOWS = (0.05, 0.3, 0.7)  # Fractions of the tuning between which draws refine the coordinates.
_PRIOR_DRAWS = 5.0  # How many draws the current coordinates count for in each refinement.


class Density(Protocol):
    def __len__(self) -> int: ...
    def __call__(self, point: NDArray) -> tuple[float, NDArray]: ...
    def theta(self, point: NDArray) -> NDArray: ...


@dataclass(frozen=True)
class Tuning:
    draws: int
    tune: int
    target_accept: float
    max_treedepth: int

    def __post_init__(self) -> None:
        check_count("draws", self.draws)
        check_count("tune", self.tune, least=0)
        check_fraction("target_accept", self.target_accept)
        check_count("max_treedepth", self.max_treedepth)


class Whitened(Op):
    """The density and its gradient at ``centre + root @ z``. Coordinates beyond the root's get a scale each."""

    itypes, otypes = [pt.dvector], [pt.dscalar, pt.dvector]  # noqa: RUF012

    def __init__(self, density: Density, centre: NDArray, root: NDArray) -> None:
        self.density, self.centre, self.root = density, centre, root
        self.scales = np.ones(len(centre) - len(root))

    def point(self, z: NDArray) -> NDArray:
        if not len(self.scales):
            return self.centre + self.root @ z
        return self.centre + np.concatenate([self.root @ z[: len(self.root)], self.scales * z[len(self.root) :]])

    def evaluate(self, z: NDArray) -> tuple[float, NDArray]:
        value, gradient = self.density(self.point(z))
        if not len(self.scales):
            return value, gradient @ self.root
        return value, np.concatenate([gradient[: len(self.root)] @ self.root, gradient[len(self.root) :] * self.scales])

    def perform(self, node: Apply, inputs: Sequence[NDArray], outputs: Sequence[list]) -> None:
        value, outputs[1][0] = self.evaluate(inputs[0])
        outputs[0][0] = np.asarray(value if value < np.inf else -np.inf)  # NaN counts as a divergence.

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list:
        return [cotangents[0] * outputs[1]]

    def refine(self, draws: NDArray) -> NDArray:
        """Rescale so that draws and gradients have one covariance, and return the last draw in the new coordinates.

        For a normal density that is exact with few draws, so it costs nothing where the mode's Hessian was right.
        """
        dense = len(self.root)
        gradients = np.array([self.evaluate(z)[1] for z in draws])
        x, g = draws - draws.mean(axis=0), gradients - gradients.mean(axis=0)
        spread, steepness = (a[:, :dense].T @ a[:, :dense] + _PRIOR_DRAWS * np.eye(dense) for a in (x, g))
        half = _power(spread, 0.5)
        change = _power(half @ _power(half @ steepness @ half, -0.5) @ half, 0.5)
        stretch = (((x[:, dense:] ** 2).sum(0) + _PRIOR_DRAWS) / ((g[:, dense:] ** 2).sum(0) + _PRIOR_DRAWS)) ** 0.25
        self.root, self.scales = self.root @ change, self.scales * stretch
        return np.concatenate([np.linalg.solve(change, draws[-1, :dense]), draws[-1, dense:] / stretch])


def _power(matrix: NDArray, exponent: float) -> NDArray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T


def _stepper(whitened: Whitened, tuning: Tuning) -> Any:
    size = len(whitened.centre)
    with pm.Model(model=None):
        pm.Potential("density", whitened(pm.Flat("z", shape=size))[0])
        return pm.NUTS(
            potential=QuadPotentialDiag(np.ones(size)),
            step_scale=1.0,
            target_accept=tuning.target_accept,
            max_treedepth=tuning.max_treedepth,
            initial_point={"z": np.zeros(size)},
            compile_kwargs={"mode": interpreted_mode()},
        )


def _start(whitened: Whitened, rng: np.random.Generator) -> NDArray:
    """A random start that is not absurdly far below the mode, as one can be when the density is far from normal."""
    size = len(whitened.centre)
    z, top = rng.standard_normal(size), whitened.evaluate(np.zeros(size))[0]
    for _ in range(30):
        if whitened.evaluate(z)[0] > top - 10 - 2 * size:
            return z
        z = z / 2
    raise DataError("The posterior density is zero around its starting point. Check priors= and fixed=.")


def run_chain(
    density: Density, centre: NDArray, root: NDArray, tuning: Tuning, rng: np.random.Generator
) -> Iterator[Callable[[], NDArray]]:
    """After each step, tuning included, yield a function that gives the parameters followed by the statistics."""
    whitened = Whitened(density, centre, root)
    step = _stepper(whitened, tuning)
    z = _start(whitened, rng)
    step.setup_chain(rng, tuning.tune, tuning.draws)
    first, *ends = (int(fraction * tuning.tune) for fraction in _WINDOWS)
    window: list[NDArray] = []

    def record() -> NDArray:
        return np.concatenate([density.theta(whitened.point(z)), [stats[name] for name in STATISTICS.values()]])

    for number in range(tuning.tune + tuning.draws):
        if number in ends and len(window) >= 20:
            z, window = whitened.refine(np.array(window)), []
            step.reset_tuning()
        if number == tuning.tune:
            step.stop_tuning()
        point, (stats,) = step.step({"z": z})
        z = point["z"]
        if first <= number < ends[-1]:
            window.append(z)
        yield record
