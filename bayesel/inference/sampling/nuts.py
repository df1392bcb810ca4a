"""One chain of PyMC's NUTS, in coordinates where the density is close to a standard normal."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Protocol

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pymc.blocking import RaveledVars
from pymc.step_methods.hmc.integration import State
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiag
from pytensor.compile.mode import Mode

from bayesel.errors import DataError, check_count, check_fraction

# ArviZ's name for each statistic, and PyMC's.
STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "lp": "model_logp",
    "acceptance_rate": "mean_tree_accept",
    "step_size": "step_size_bar",
    "n_steps": "tree_size",
    "tree_depth": "depth",
    "reached_max_treedepth": "reached_max_treedepth",
}

_LONGEST_STEP = 1.35  # Three such steps pass half a turn. Longer ones would circle back to where they began.
# A short tuned step, or one energy error this large, shows a posterior far from normal. Such a posterior tends to
# have sharp regions that tuning has not met, where the usual step would diverge.
_SHARP, _USUAL_TARGET, _CAREFUL_TARGET = 20.0, 0.85, 0.993
_SHORT_STEPS = (0.8, 1.0)  # At the end of each window. Either alone lets an occasional chain slip through.
_WINDOWS = (0.05, 0.3, 0.7)  # Fractions of the tuning between which draws refine the coordinates.
_PRIOR_DRAWS = 5.0  # How many draws the current coordinates count for in each refinement.


class Density(Protocol):
    def __len__(self) -> int: ...
    def __call__(self, point: NDArray) -> tuple[float, NDArray]: ...
    def theta(self, point: NDArray) -> NDArray: ...


@dataclass(frozen=True)
class Start:
    """A density, and a normal approximation of it: its mean, and a root of its first coordinates' covariance."""

    density: Density
    centre: NDArray
    root: NDArray


@dataclass(frozen=True)
class Tuning:
    draws: int = 1000
    tune: int = 300
    target_accept: float | None = None
    max_treedepth: int = 10

    def __post_init__(self) -> None:
        check_count("draws", self.draws)
        check_count("tune", self.tune, least=0)
        if self.target_accept is not None:
            check_fraction("target_accept", self.target_accept)
        check_count("max_treedepth", self.max_treedepth)


class Whitened:
    """The density at ``centre + root @ z``, and NUTS's integrator for it. Further coordinates get a scale each.

    Leapfrog spends most of its accuracy on the standard normal that this density nearly is. That part of the motion
    is a rotation, which is done exactly, so only the remainder limits the step (split HMC: Shahbaba, Lan, Johnson and
    Neal, 2014). On a nearly normal posterior a draw then takes 3 gradients in place of 7.
    """

    def __init__(self, density: Density, centre: NDArray, root: NDArray) -> None:
        self.density, self.centre, self.root = density, centre, root
        self.scales = np.ones(len(centre) - len(root))
        self._recent: dict[bytes, tuple[float, NDArray]] = {}
        self.steps = 0

    def point(self, z: NDArray) -> NDArray:
        if not len(self.scales):
            return self.centre + self.root @ z
        return self.centre + np.concatenate([self.root @ z[: len(self.root)], self.scales * z[len(self.root) :]])

    def evaluate(self, z: NDArray) -> tuple[float, NDArray]:
        value, gradient = self.density(self.point(z))
        if not len(self.scales):
            return value, gradient @ self.root
        return value, np.concatenate([gradient[: len(self.root)] @ self.root, gradient[len(self.root) :] * self.scales])

    def recall(self, z: NDArray) -> tuple[float, NDArray]:
        """As ``evaluate``, but free for a point of the last trajectory."""
        return self._recent.get(z.tobytes()) or self.evaluate(z)

    def compute_state(self, q: RaveledVars, p: NDArray) -> State:
        value, gradient = known = self.recall(q.data)
        self._recent = {q.data.tobytes(): known}
        return State(q, p, p, gradient, 0.5 * p.dot(p) - value, value, 0)

    def step(self, epsilon: float, state: State) -> State:
        self.steps += 1
        epsilon, z = float(epsilon), state.q.data
        cos, sin = math.cos(epsilon), math.sin(epsilon)
        p = state.p + 0.5 * epsilon * (state.q_grad + z)
        z, p = cos * z + sin * p, cos * p - sin * z
        value, gradient = self._recent[z.tobytes()] = self.evaluate(z)
        p += 0.5 * epsilon * (gradient + z)
        energy = 0.5 * p.dot(p) - value if value < math.inf else math.inf  # NaN counts as a divergence.
        place = state.index_in_trajectory + (1 if epsilon > 0 else -1)
        return State(RaveledVars(z, state.q.point_map_info), p, p, gradient, energy, value, place)

    def refine(self, draws: NDArray, gradients: NDArray) -> NDArray:
        """Rescale so that draws and gradients have one covariance, and return the last draw in the new coordinates.

        For a normal density that is exact with few draws, so it costs nothing where the mode's Hessian was right.
        """
        dense = len(self.root)
        x, g = draws - draws.mean(axis=0), gradients - gradients.mean(axis=0)
        spread, steepness = (a[:, :dense].T @ a[:, :dense] + _PRIOR_DRAWS * np.eye(dense) for a in (x, g))
        half = _power(spread, 0.5)
        change = _power(half @ _power(half @ steepness @ half, -0.5) @ half, 0.5)
        stretch = (((x[:, dense:] ** 2).sum(0) + _PRIOR_DRAWS) / ((g[:, dense:] ** 2).sum(0) + _PRIOR_DRAWS)) ** 0.25
        middle = draws.mean(axis=0)
        middle[:dense] += change @ change @ gradients[:, :dense].mean(axis=0)
        middle[dense:] += stretch**2 * gradients[:, dense:].mean(axis=0)
        self.centre, self.root, self.scales = self.point(middle), self.root @ change, self.scales * stretch
        last, self._recent = draws[-1] - middle, {}
        return np.concatenate([np.linalg.solve(change, last[:dense]), last[dense:] / stretch])


def _power(matrix: NDArray, exponent: float) -> NDArray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T


def _limit_step(step_size: float, rng: np.random.Generator) -> float:
    return min(step_size, _LONGEST_STEP * rng.uniform(0.85, 1.0))


@lru_cache(maxsize=8)
def _placeholder(size: int) -> dict[str, Any]:
    """PyMC's NUTS needs a model and a compiled function. They give only a shape: our integrator has the density."""
    with pm.Model(model=None) as model:
        pm.Flat("z", shape=size)
    point = {"z": np.zeros(size)}
    function = model.logp_dlogp_function(ravel_inputs=True, initial_point=point, mode=Mode("py", None))
    return {"model": model, "initial_point": point, "logp_dlogp_func": function}


def _stepper(whitened: Whitened, tuning: Tuning, target: float, rng: np.random.Generator) -> pm.NUTS:
    size = len(whitened.centre)
    step = pm.NUTS(
        potential=QuadPotentialDiag(np.ones(size)),
        step_scale=0.5 * size**0.25,
        step_rand=_limit_step,
        target_accept=target,
        max_treedepth=tuning.max_treedepth,
        **_placeholder(size),
    )
    step.integrator = whitened
    step.setup_chain(rng, tuning.tune, tuning.draws)
    return step


def _start(whitened: Whitened, rng: np.random.Generator) -> NDArray:
    """A random start that is not absurdly far below the mode, as one can be when the density is far from normal."""
    size = len(whitened.centre)
    z, top = rng.standard_normal(size), whitened.evaluate(np.zeros(size))[0]
    for _ in range(30):
        if whitened.evaluate(z)[0] > top - 10 - 2 * size:
            return z
        z = z / 2
    raise DataError("The posterior density is zero around its starting point. Check priors= and fixed=.")


def run_chain(start: Start, tuning: Tuning, rng: np.random.Generator) -> Iterator[Callable[[], NDArray]]:
    """After each step, tuning included, yield a function that gives the parameters followed by the statistics."""
    whitened = Whitened(start.density, start.centre, start.root)
    target = tuning.target_accept or _USUAL_TARGET
    step = _stepper(whitened, tuning, target, rng)
    z = _start(whitened, rng)
    first, *ends = (int(fraction * tuning.tune) for fraction in _WINDOWS)
    short_steps = dict(zip(ends, _SHORT_STEPS, strict=True))
    window: list[tuple[NDArray, NDArray]] = []

    def record() -> NDArray:
        return np.concatenate([start.density.theta(whitened.point(z)), [stats[name] for name in STATISTICS.values()]])

    for number in range(tuning.tune + tuning.draws):
        if number in ends and len(window) >= 20:
            z, window = whitened.refine(*np.stack(window, axis=1)), []
            step = _stepper(whitened, tuning, target, rng)
        if number == tuning.tune:
            step.stop_tuning()
        before = whitened.steps
        point, (stats,) = step.step({"z": z})
        if whitened.steps == before:  # PyMC's own integrator would sample its placeholder, and look healthy.
            raise RuntimeError(
                f"PyMC {pm.__version__} did not use bayesel's integrator, so its draws would be wrong. Install a "
                "version of PyMC that this bayesel allows, or upgrade bayesel."
            )
        z, stats["step_size_bar"] = point["z"], min(stats["step_size_bar"], _LONGEST_STEP)
        if first <= number < ends[-1]:
            window.append((z, whitened.recall(z)[1]))
            sharp = number > ends[0] and abs(stats["max_energy_error"]) > _SHARP
            if tuning.target_accept is None and (sharp or stats["step_size_bar"] < short_steps.get(number + 1, 0)):
                target = _CAREFUL_TARGET
        yield record
