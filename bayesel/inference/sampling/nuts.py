"""One chain of PyMC's NUTS, in coordinates where the density is close to a standard normal."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pymc.blocking import RaveledVars
from pymc.step_methods.hmc.integration import State
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiag
from pytensor.compile.mode import Mode

from bayesel.errors import DataError, check_count, check_fraction
from bayesel.inference.sampling.atlas import Atlas, Density, Traveller

type Visit = tuple[NDArray, NDArray]  # A point, and the gradient there.
type Steps = Iterator[tuple[NDArray, dict[str, Any]]]  # Each point, with PyMC's statistics.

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
TARGET = 0.8
_SHARP, _MOST_HALVINGS = 4.0, 8  # A step whose energy error is larger is taken again in halves, and so on.
_DIVERGENT = 1000.0  # PyMC's own threshold.
_WINDOWS = (0.05, 0.3, 0.7)  # Fractions of the tuning between which draws refine the coordinates.
_JUMPS = 2  # Proposals of another chart, after each trajectory.
_TRIALS = 40  # Quarter turns that must nearly all be accepted, for a posterior to count as normal.
# For each number of steps in a turn, the share of turns that may be refused: at the start, and once tuning has begun.
_AT_START, _ONCE_TUNED = {1: 0.13, 2: 0.065, 3: 0.045}, {2: 0.15, 3: 0.15, 4: 0.12, 5: 0.1}
_WORST_ERROR = 3.0  # In energy.
_MOST_UNEXPLAINED = 0.15  # Beyond this, short turns linger in the tails, and save nothing.
_PRIOR_DRAWS = 5.0  # How many draws the current coordinates count for in each refinement.


@dataclass(frozen=True)
class Start:
    """A density, and a normal approximation of it: its mean, and a root of its first coordinates' covariance.

    Where that is not enough, an ``atlas`` takes its place.
    """

    density: Density
    centre: NDArray
    root: NDArray
    atlas: Atlas | None = None


@dataclass(frozen=True)
class Tuning:
    draws: int = 1000
    tune: int = 300
    target_accept: float | None = None
    max_treedepth: int = 10
    may_stop: bool = True  # Whether tuning ends as soon as it finds the posterior to be nearly normal.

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
        self.steps, self.substeps, self.halves, self.turned_back = 0, 1, False, False

    def point(self, z: NDArray) -> NDArray:
        if not len(self.scales):
            return self.centre + self.root @ z
        return self.centre + np.concatenate([self.root @ z[: len(self.root)], self.scales * z[len(self.root) :]])

    def evaluate(self, z: NDArray) -> tuple[float, NDArray]:
        return self._pull_back(*self.density(self.point(z)))

    def _pull_back(self, value: float, gradient: NDArray) -> tuple[float, NDArray]:
        if not len(self.scales):
            return value, gradient @ self.root
        return value, np.concatenate([gradient[: len(self.root)] @ self.root, gradient[len(self.root) :] * self.scales])

    def jump(self, traveller: Traveller, z: NDArray, rng: np.random.Generator) -> None:
        """Let the density, which is the traveller, change its chart."""
        for _ in range(_JUMPS):
            if found := traveller.jump(self.point(z), self.recall(z)[0], rng):
                self._recent = {z.tobytes(): self._pull_back(*found)}

    def recall(self, z: NDArray) -> tuple[float, NDArray]:
        """As ``evaluate``, but free for a point of the last trajectory."""
        return self._recent.get(z.tobytes()) or self.evaluate(z)

    def compute_state(self, q: RaveledVars, p: NDArray) -> State:
        value, gradient = known = self.recall(q.data)
        self._recent = {q.data.tobytes(): known}
        return State(q, p, p, gradient, 0.5 * p.dot(p) - value, value, 0)

    def _move(self, state: State, angle: float, count: int) -> State:
        z, p, gradient, part = state.q.data, state.p, state.q_grad, angle / count
        cos, sin = math.cos(part), math.sin(part)
        for _ in range(count):
            p = p + 0.5 * part * (gradient + z)
            z, p = cos * z + sin * p, cos * p - sin * z
            value, gradient = self.evaluate(z)
            p, self.steps = p + 0.5 * part * (gradient + z), self.steps + 1
            if not math.isfinite(value):
                break
        energy = 0.5 * p.dot(p) - value
        place = state.index_in_trajectory + (1 if angle > 0 else -1)
        return State(
            RaveledVars(z, state.q.point_map_info),
            p,
            p,
            gradient,
            energy if math.isfinite(energy) else math.inf,
            value,
            place,
        )

    @np.errstate(all="ignore")
    def step(self, epsilon: float, state: State) -> State:
        """With ``halves``, a sharp region is crossed in shorter steps (Bou-Rabee, Carpenter, Kleppe and Liu, 2025).

        That is exact if the way back would take as many. Where it would not, the trajectory ends, as at a U-turn.
        """
        angle, count = float(epsilon), self.substeps
        end, coarser = self._move(state, angle, count), list[int]()
        while self.halves and abs(end.energy - state.energy) > _SHARP and len(coarser) < _MOST_HALVINGS:
            coarser, count = [count, *coarser], 2 * count
            end = self._move(state, angle, count)
        if abs(end.energy - state.energy) < _DIVERGENT and any(
            abs(self._move(end, -angle, fewer).energy - end.energy) <= _SHARP for fewer in coarser
        ):
            self.turned_back = True
            return end._replace(energy=math.inf)
        self._recent[end.q.data.tobytes()] = end.model_logp, end.q_grad
        return end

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


def _stepper(whitened: Whitened, rng: np.random.Generator, step_size: float, **options: Any) -> pm.NUTS:
    size = len(whitened.centre)
    step = pm.NUTS(
        potential=QuadPotentialDiag(np.ones(size)), step_scale=step_size * size**0.25, **options, **_placeholder(size)
    )
    step.integrator = whitened
    step.setup_chain(rng, 0, 0)
    return step


def _advance(step: pm.NUTS, whitened: Whitened, z: NDArray) -> tuple[NDArray, dict[str, Any]]:
    before, whitened.turned_back = whitened.steps, False
    point, (stats,) = step.step({"z": z})
    if whitened.steps == before:  # PyMC's own integrator would sample its placeholder, and look healthy.
        raise RuntimeError(
            f"PyMC {pm.__version__} did not use bayesel's integrator, so its draws would be wrong. Install a "
            "version of PyMC that this bayesel allows, or upgrade bayesel."
        )
    diverged = stats["diverging"] and not whitened.turned_back
    return point["z"], stats | {"tree_size": whitened.steps - before, "diverging": diverged}


def _start(whitened: Whitened, rng: np.random.Generator) -> NDArray:
    """A random start that is not absurdly far below the mode, as one can be when the density is far from normal."""
    size = len(whitened.centre)
    z, top = rng.standard_normal(size), whitened.evaluate(np.zeros(size))[0]
    for _ in range(30):
        if whitened.evaluate(z)[0] > top - 10 - 2 * size:
            return z
        z = z / 2
    raise DataError("The posterior density is zero around its starting point. Check priors= and fixed=.")


def run_chain(start: Start, chain: int, tuning: Tuning, rng: np.random.Generator) -> Iterator[Callable[[], NDArray]]:
    """After each step, tuning included, yield a function that gives the parameters followed by the statistics."""
    traveller = Traveller(start.atlas, chain) if start.atlas else None
    if traveller is None:
        whitened = Whitened(start.density, start.centre, start.root)
    else:
        whitened = Whitened(traveller, np.zeros(len(start.centre)), np.eye(len(start.root)))
    z = _start(whitened, rng)

    def record() -> NDArray:
        if traveller is not None:
            stats["model_logp"] = traveller.log_posterior(whitened.point(z), whitened.recall(z)[0])
        return np.concatenate([whitened.density.theta(whitened.point(z)), [stats[x] for x in STATISTICS.values()]])

    for z, stats in _steps(whitened, traveller, z, tuning, rng):  # noqa: B007, B020
        yield record


def _is_near_normal(window: list[Visit]) -> bool:
    """By the variance of what a standard normal leaves unexplained of each coordinate's gradient."""
    return bool(np.sum(window, axis=1).var(axis=0).max() < _MOST_UNEXPLAINED)


def _quarter_turn(
    whitened: Whitened, z: NDArray, rng: np.random.Generator, limits: Mapping[int, float]
) -> pm.NUTS | None:
    """A tree of one step, if the posterior is so near normal that this gives all but independent draws."""
    options = {"adapt_step_size": False, "max_treedepth": 1, "early_max_treedepth": 1}
    step = _stepper(whitened, rng, math.pi / 2, **options)
    for whitened.substeps, limit in limits.items():
        lost, window = 0.0, list[Visit]()
        for _ in range(_TRIALS):
            z, stats = _advance(step, whitened, z)
            window.append((z, whitened.recall(z)[1]))
            lost += 1 - stats["mean_tree_accept"] if abs(stats["max_energy_error"]) < _WORST_ERROR else _TRIALS
            if lost > limit * _TRIALS:
                break
        else:
            if not _is_near_normal(window):
                break
            whitened.halves = True
            return step
    whitened.substeps = 1
    return None


def _turns(step: pm.NUTS, whitened: Whitened, z: NDArray, tuning: Tuning, done: int) -> Steps:
    """There is nothing more to tune, so only the first steps are needed, to forget the start."""
    for number in range(done, tuning.tune + tuning.draws):
        if not (tuning.may_stop and done + _TRIALS // 4 <= number < tuning.tune):
            z, stats = _advance(step, whitened, z)
        yield z, stats | {"reached_max_treedepth": False, "step_size_bar": math.pi / 2 / whitened.substeps}


def _steps(
    whitened: Whitened, traveller: Traveller | None, z: NDArray, tuning: Tuning, rng: np.random.Generator
) -> Steps:
    """Whole trajectories, until a quarter turn is found to do as well."""

    def restart() -> pm.NUTS:
        return _stepper(
            whitened, rng, 0.5, step_rand=_limit_step, target_accept=target, max_treedepth=tuning.max_treedepth
        )

    target = tuning.target_accept or TARGET
    step, may_turn = restart(), traveller is None and tuning.target_accept is None and tuning.tune >= _TRIALS
    first, *ends = (int(fraction * tuning.tune) for fraction in _WINDOWS)
    window: list[Visit] = []
    for number in range(tuning.tune + tuning.draws):
        limits = {} if number else _AT_START
        if number in ends and len(window) >= 20:
            limits = _ONCE_TUNED if _is_near_normal(window) else {}
            z, window, step = whitened.refine(*np.stack(window, axis=1)), [], restart()
        if may_turn and limits and (turn := _quarter_turn(whitened, z, rng, limits)):
            yield from _turns(turn, whitened, z, tuning, number)
            return
        if number == tuning.tune:
            step.stop_tuning()
            whitened.halves = target >= TARGET  # A lower target asks for speed before care.
        z, stats = _advance(step, whitened, z)
        stats["step_size_bar"] = min(stats["step_size_bar"], _LONGEST_STEP)
        if traveller is not None:
            whitened.jump(traveller, z, rng)
        if first <= number < ends[-1]:
            window.append((z, whitened.recall(z)[1]))
        yield z, stats
