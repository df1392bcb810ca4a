"""Priors as terms over the parameter vector. Each gives its log density, its draws and its PyMC variable."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property, lru_cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike, NDArray
from pymc.logprob.utils import ParameterValueError
from scipy.linalg import block_diag

from bayesel.correlations import Pair, complete
from bayesel.errors import SpecificationError
from bayesel.ops.interpreter import Function, interpret
from bayesel.ops.kernel_op import Tensor

# The lower ends of the default priors, so that a model that is only maximised never builds their graphs.
_DEFAULT_FAMILIES = {"Normal": -np.inf, "Gamma": 0.0, "HalfNormal": 0.0, "HalfStudentT": 0.0, "LogNormal": 0.0}


@dataclass(frozen=True)
class Distribution:
    """A PyMC distribution by name, with its arguments as JSON, so that it can be compared, cached and saved."""

    name: str
    arguments: str = "{}"

    @classmethod
    def of(cls, name: str, **arguments: "ArrayLike | Distribution") -> "Distribution":
        plain = {
            key: asdict(value) if isinstance(value, Distribution) else np.asarray(value, dtype=float).tolist()
            for key, value in arguments.items()
        }
        return cls(name, json.dumps(plain))

    @property
    def values(self) -> dict[str, NDArray]:
        """The arguments that are numbers."""
        return {key: np.array(x) for key, x in json.loads(self.arguments).items() if not isinstance(x, dict)}

    @property
    def hyper(self) -> dict[str, "Distribution"]:
        """The arguments that have priors of their own."""
        return {key: Distribution(**x) for key, x in json.loads(self.arguments).items() if isinstance(x, dict)}

    def given(self, hyper: Tensor | None = None) -> dict[str, Tensor]:
        """All of the arguments. Without values, each hyperparameter is 1."""
        return self.values | {key: 1.0 if hyper is None else hyper[k] for k, key in enumerate(self.hyper)}

    def dist(self, size: int | tuple[int, ...], hyper: Tensor | None = None) -> Tensor:
        return getattr(pm, self.name).dist(**self.given(hyper), shape=size)

    def __str__(self) -> str:
        shown = {key: ", ".join(f"{x:.4g}" for x in value.ravel()) for key, value in self.values.items()}
        texts = [f"{key}={f'[{text}]' if ',' in text else text}" for key, text in shown.items()]
        texts += [f"{key}={prior}" for key, prior in self.hyper.items()]
        return f"{self.name}({', '.join(texts)})" if texts else self.name


@lru_cache(maxsize=256)
def _density(distribution: Distribution, size: int) -> Function:
    """Of the values followed by any hyperparameters."""
    both = pt.dvector(shape=(size + len(distribution.hyper),))
    logp = pm.logp(distribution.dist(size, both[size:]), both[:size] if distribution.hyper else both).sum()
    return interpret([both], [logp, pt.grad(logp, both, disconnected_inputs="ignore")])


@lru_cache(maxsize=256)
def support(distribution: Distribution, size: int, check: bool = False) -> tuple[NDArray, NDArray]:
    """The ends of each element's support, read from the transform that PyMC would use."""
    if distribution.name in _DEFAULT_FAMILIES and not check:
        return np.full(size, _DEFAULT_FAMILIES[distribution.name]), np.full(size, np.inf)
    with pm.Model(model=None) as model:
        variable = getattr(pm, distribution.name)("x", **distribution.given(), shape=(size,))
    ends = [np.full(size, -np.inf), np.full(size, np.inf)]
    if (transform := model.rvs_to_transforms[variable]) is not None:
        ends = list(interpret([], [transform.backward(pt.as_tensor(end), *variable.owner.inputs) for end in ends])())
    if check:
        _density(distribution, size)(
            np.r_[np.zeros(size), np.ones(len(distribution.hyper))]
        )  # Impossible arguments raise here.
    return ends[0], ends[1]


def custom(count: int, logp: Callable[[Tensor], Tensor], draw: Callable[[np.random.Generator], NDArray]) -> Tensor:
    """A PyMC distribution of a vector."""
    return pm.CustomDist.dist(
        np.zeros(count),  # PyMC reads the shape of a draw from an argument.
        logp=lambda value, _: logp(value),
        random=lambda _, rng, size: draw(rng),
        signature="(k)->(k)",
    )


@dataclass(frozen=True)
class Term:
    """A prior for the parameters at ``own``. This one is flat."""

    name: str
    own: NDArray
    given: NDArray = field(default_factory=lambda: np.empty(0, int), kw_only=True)  # What it is conditional on.

    def add_gradient(self, theta: NDArray, gradient: NDArray) -> float:
        """Return the log density, up to a constant, and add its gradient to ``gradient``."""
        return 0.0

    def draw(self, thetas: NDArray, rng: np.random.Generator) -> NDArray:
        """Values for ``own`` in each row of ``thetas``, given those of earlier terms."""
        raise SpecificationError(f"The prior of {self.name!r} is flat, so there are no draws from it.")

    def describe(self) -> list[str]:
        return ["Flat"] * len(self.own)

    @property
    def is_flat(self) -> bool:
        """Whether no power of it differs from it."""
        return type(self) is Term

    def dist(self, given: Tensor, bounds: tuple[NDArray, NDArray]) -> Tensor:
        """As a PyMC distribution of a vector, from the values at ``given``."""
        return pm.Flat.dist(shape=len(self.own))

    def __getstate__(self) -> dict:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


@dataclass(frozen=True)
class Independent(Term):
    """A PyMC distribution, cut off at the parameters' own bounds."""

    distribution: Distribution

    @cached_property
    def _density(self) -> Function:
        return _density(self.distribution, len(self.own))

    def bounds(self) -> tuple[NDArray, NDArray]:
        return support(self.distribution, len(self.own))

    @cached_property
    def _positions(self) -> NDArray:
        return np.r_[self.own, self.given]

    def add_gradient(self, theta: NDArray, gradient: NDArray) -> float:
        try:
            value, slope = self._density(theta[self._positions])
        except ParameterValueError:
            return -np.inf
        gradient[self._positions] += slope
        return value

    def draw(self, thetas: NDArray, rng: np.random.Generator) -> NDArray:
        if self.distribution.name == "HalfFlat":
            return super().draw(thetas, rng)
        hyper = thetas[:, self.given].T[..., None]
        many = self.distribution.dist((len(thetas), len(self.own)), hyper)
        return pm.draw(many, random_seed=rng, mode="FAST_COMPILE")

    def describe(self) -> list[str]:
        return [str(self.distribution)] * len(self.own)

    @property
    def is_flat(self) -> bool:
        return self.distribution.name in ("Uniform", "HalfFlat") or (
            self.distribution.name == "Beta" and all((x == 1).all() for x in self.distribution.values.values())
        )

    def dist(self, given: Tensor, bounds: tuple[NDArray, NDArray]) -> Tensor:
        whole, (lower, upper) = self.distribution.dist(len(self.own), given), self.bounds()
        if (lower >= bounds[0]).all() and (upper <= bounds[1]).all():
            return whole
        return pm.Truncated.dist(whole, *(None if np.isinf(end).all() else end for end in bounds), shape=len(self.own))


def _add_quadratic(positions: NDArray, matrix: NDArray, vector: NDArray, theta: NDArray, gradient: NDArray) -> float:
    z = matrix.dot(theta[positions]) - vector
    gradient[positions] -= z.dot(matrix)
    return -0.5 * z.dot(z)


@dataclass(frozen=True)
class JointNormal(Term):
    """``theta[own] = mean + slopes @ theta[given] + root @ z``, with z standard normal."""

    mean: NDArray
    root: NDArray
    slopes: NDArray
    note: str = ""

    @cached_property
    def quadratic(self) -> tuple[NDArray, NDArray, NDArray]:
        """Positions, a matrix and a vector such that z = matrix @ theta[positions] - vector."""
        inverse = np.linalg.inv(self.root)
        return np.r_[self.own, self.given], np.hstack([inverse, -inverse @ self.slopes]), inverse @ self.mean

    def add_gradient(self, theta: NDArray, gradient: NDArray) -> float:
        return _add_quadratic(*self.quadratic, theta, gradient)

    def draw(self, thetas: NDArray, rng: np.random.Generator) -> NDArray:
        z = rng.standard_normal((len(thetas), len(self.own)))
        return self.mean + thetas[:, self.given] @ self.slopes.T + z @ self.root.T

    def describe(self) -> list[str]:
        spreads = np.linalg.norm(self.root, axis=1)
        return [f"Normal(mu={mu:.4g}, sigma={sd:.4g}){self.note}" for mu, sd in zip(self.mean, spreads, strict=True)]

    def dist(self, given: Tensor, bounds: tuple[NDArray, NDArray]) -> Tensor:
        mean = self.mean + pt.dot(self.slopes, given) if len(self.given) else self.mean
        if not np.count_nonzero(self.root - np.diag(np.diag(self.root))):
            return pm.Normal.dist(mean, np.abs(np.diag(self.root)), shape=len(self.own))
        upper = np.linalg.qr(self.root.T, mode="r")
        return pm.MvNormal.dist(mean, chol=upper.T * np.sign(np.diag(upper)))


@dataclass(frozen=True)
class Stacked(Term):
    """Normal terms that make up one variable, each given only earlier ones, so that PyMC sees one vector."""

    parts: tuple[JointNormal, ...]

    @cached_property
    def joint(self) -> JointNormal:
        order = np.concatenate([part.own for part in self.parts])
        links = np.zeros((len(order), order.max() + 1))
        first = 0
        for part in self.parts:
            links[first : first + len(part.own), part.given] = part.slopes
            first += len(part.own)
        spread = np.linalg.inv(np.eye(len(order)) - links[:, order])[np.argsort(order)]
        mean, root = np.concatenate([p.mean for p in self.parts]), block_diag(*(p.root for p in self.parts))
        return JointNormal(self.name, self.own, spread @ mean, spread @ root, links[:, :0])

    def add_gradient(self, theta: NDArray, gradient: NDArray) -> float:
        return sum(part.add_gradient(theta, gradient) for part in self.parts)

    def draw(self, thetas: NDArray, rng: np.random.Generator) -> NDArray:
        return self.joint.draw(thetas, rng)

    def describe(self) -> list[str]:
        texts = {p: text for part in self.parts for p, text in zip(part.own, part.describe(), strict=True)}
        return [texts[position] for position in self.own]

    def dist(self, given: Tensor, bounds: tuple[NDArray, NDArray]) -> Tensor:
        return self.joint.dist(given, bounds)


@dataclass(frozen=True)
class LKJ(Term):
    """Correlations with density det(R) ** (eta - 1). With eta 1, all possible matrices are equally likely."""

    eta: float
    pairs: tuple[Pair, ...]

    @cached_property
    def _size(self) -> int:
        return 1 + max(b for _, b in self.pairs)

    @property
    def is_complete(self) -> bool:
        return len(self.pairs) == self._size * (self._size - 1) // 2

    def add_gradient(self, theta: NDArray, gradient: NDArray) -> float:
        if self.eta == 1:
            return 0.0
        matrix = complete(self._size, dict(zip(self.pairs, theta[self.own], strict=True)))
        sign, log_det = np.linalg.slogdet(matrix)
        if not sign > 0:
            return -np.inf
        gradient[self.own] += 2 * (self.eta - 1) * np.linalg.inv(matrix)[tuple(np.transpose(self.pairs))]
        return (self.eta - 1) * log_det

    def draw(self, thetas: NDArray, rng: np.random.Generator) -> NDArray:
        if not self.is_complete:
            return rng.uniform(-1, 1, (len(thetas), len(self.own)))  # The impossible ones are rejected later.
        # The correlations of a Wishart matrix with this many degrees of freedom are LKJ; Bartlett's factor draws it.
        size = self._size
        factor = np.tril(rng.standard_normal((len(thetas), size, size)), -1)
        factor += np.eye(size) * np.sqrt(
            rng.chisquare(2 * self.eta + size - 1 - np.arange(size), (len(thetas), 1, size))
        )
        factor /= np.linalg.norm(factor, axis=2, keepdims=True)
        first, second = np.transpose(self.pairs)
        return (factor[:, first] * factor[:, second]).sum(axis=2)

    def describe(self) -> list[str]:
        alone = len(self.own) == 1 and self.eta == 1
        return ["Uniform(lower=-1, upper=1)" if alone else f"LKJ(eta={self.eta:g})"] * len(self.own)

    @property
    def is_flat(self) -> bool:
        return self.eta == 1

    def dist(self, given: Tensor, bounds: tuple[NDArray, NDArray]) -> Tensor:
        if self.eta == 1 and not (self.is_complete and len(self.own) > 1):
            return pm.Uniform.dist(-1, 1, shape=len(self.own))

        def logp(value: Tensor) -> Tensor:
            upper = pt.zeros((self._size,) * 2)[tuple(np.transpose(self.pairs))].set(value)
            return (self.eta - 1) * pt.linalg.slogdet(upper + upper.T + np.eye(self._size))[1]

        return custom(len(self.own), logp, lambda rng: self.draw(np.empty((1, 0)), rng)[0])


@dataclass(frozen=True)
class JointPrior:
    """Terms in an order in which each depends only on earlier ones, and the bounds of their supports."""

    terms: Sequence[Term]
    lower: NDArray
    upper: NDArray

    @cached_property
    def _merged(self) -> tuple[NDArray, NDArray, NDArray, list[Term]]:
        """All the normal terms as one quadratic form, which is quicker, and the other terms."""
        terms = [part for term in self.terms for part in getattr(term, "parts", [term])]
        forms = [term.quadratic for term in terms if isinstance(term, JointNormal)]
        positions = np.unique(np.concatenate([np.empty(0, int), *(form[0] for form in forms)]))
        matrix = np.vstack(
            [np.empty((0, len(positions))), *(rows @ (own[:, None] == positions) for own, rows, _ in forms)]
        )
        vector = np.concatenate([[], *(form[2] for form in forms)])
        return positions, matrix, vector, [term for term in terms if not isinstance(term, JointNormal)]

    def add_gradient(self, theta: NDArray, gradient: NDArray) -> float:
        positions, matrix, vector, others = self._merged
        value = _add_quadratic(positions, matrix, vector, theta, gradient)
        for term in others:
            value += term.add_gradient(theta, gradient)
        return value

    def log_densities(self, thetas: NDArray) -> Mapping[str, NDArray]:
        """Each term's log density, up to a constant, at each row of ``thetas``."""
        spare = np.zeros(thetas.shape[1])
        return {term.name: np.array([term.add_gradient(theta, spare) for theta in thetas]) for term in self.terms}

    def log_density(self, thetas: NDArray) -> NDArray:
        """Their sum, which is minus infinity outside the supports."""
        inside = ((self.lower <= thetas) & (thetas <= self.upper)).all(axis=1)
        return np.where(inside, sum(self.log_densities(thetas).values()), -np.inf)
