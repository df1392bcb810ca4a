"""Priors as terms over the parameter vector. Each gives its log density, its draws and its PyMC variable."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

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
    def of(cls, name: str, **arguments: ArrayLike) -> "Distribution":
        return cls(name, json.dumps({key: np.asarray(value, dtype=float).tolist() for key, value in arguments.items()}))

    @property
    def values(self) -> dict[str, NDArray]:
        return {key: np.array(value) for key, value in json.loads(self.arguments).items()}

    def dist(self, size: int) -> Tensor:
        return getattr(pm, self.name).dist(**self.values, shape=(size,))

    def __str__(self) -> str:
        shown = {key: ", ".join(f"{x:.4g}" for x in value.ravel()) for key, value in self.values.items()}
        texts = [f"{key}={f'[{text}]' if ',' in text else text}" for key, text in shown.items()]
        return f"{self.name}({', '.join(texts)})" if texts else self.name


@lru_cache(maxsize=256)
def _density(distribution: Distribution, size: int) -> Function:
    value = pt.dvector(shape=(size,))
    logp = pm.logp(distribution.dist(size), value).sum()
    return interpret([value], [logp, pt.grad(logp, value, disconnected_inputs="ignore")])


@lru_cache(maxsize=256)
def support(distribution: Distribution, size: int, check: bool = False) -> tuple[NDArray, NDArray]:
    """The ends of each element's support, read from the transform that PyMC would use."""
    if distribution.name in _DEFAULT_FAMILIES and not check:
        return np.full(size, _DEFAULT_FAMILIES[distribution.name]), np.full(size, np.inf)
    with pm.Model(model=None) as model:
        variable = getattr(pm, distribution.name)("x", **distribution.values, shape=(size,))
    ends = [np.full(size, -np.inf), np.full(size, np.inf)]
    if (transform := model.rvs_to_transforms[variable]) is not None:
        ends = list(interpret([], [transform.backward(pt.as_tensor(end), *variable.owner.inputs) for end in ends])())
    if check:
        _density(distribution, size)(np.zeros(size))  # Impossible arguments raise here.
    return ends[0], ends[1]


@dataclass(frozen=True)
class Term:
    """A prior for the parameters at ``own``. This one is flat."""

    name: str
    own: NDArray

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

    def variable(self, theta: Tensor, bounds: tuple[NDArray, NDArray], **options: Any) -> Tensor:
        """Add the variable to the PyMC model on the stack."""
        return pm.Flat(self.name, **options)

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

    def add_gradient(self, theta: NDArray, gradient: NDArray) -> float:
        try:
            value, slope = self._density(theta[self.own])
        except ParameterValueError:
            return -np.inf
        gradient[self.own] += slope
        return value

    def draw(self, thetas: NDArray, rng: np.random.Generator) -> NDArray:
        if self.distribution.name == "HalfFlat":
            return super().draw(thetas, rng)
        variable = self.distribution.dist(len(self.own))
        many = pm.distributions.shape_utils.change_dist_size(variable, len(thetas), expand=True)
        return pm.draw(many, random_seed=rng, mode="FAST_COMPILE")

    def describe(self) -> list[str]:
        return [str(self.distribution)] * len(self.own)

    @property
    def is_flat(self) -> bool:
        return self.distribution.name in ("Uniform", "HalfFlat") or (
            self.distribution.name == "Beta" and all((x == 1).all() for x in self.distribution.values.values())
        )

    def variable(self, theta: Tensor, bounds: tuple[NDArray, NDArray], **options: Any) -> Tensor:
        family, arguments = getattr(pm, self.distribution.name), self.distribution.values
        lower, upper = support(self.distribution, len(self.own))
        if (lower < bounds[0]).any() or (upper > bounds[1]).any():
            limits = [None if np.isinf(end).all() else end.reshape(options["shape"]) for end in bounds]
            return pm.Truncated(self.name, family.dist(**arguments), *limits, **options)
        return family(self.name, **arguments, **options)


def _add_quadratic(positions: NDArray, matrix: NDArray, vector: NDArray, theta: NDArray, gradient: NDArray) -> float:
    z = matrix.dot(theta[positions]) - vector
    gradient[positions] -= z.dot(matrix)
    return -0.5 * z.dot(z)


@dataclass(frozen=True)
class JointNormal(Term):
    """``theta[own] = mean + slopes @ theta[given] + root @ z``, with z standard normal."""

    mean: NDArray
    root: NDArray
    given: NDArray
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

    def variable(self, theta: Tensor, bounds: tuple[NDArray, NDArray], **options: Any) -> Tensor:
        mean = self.mean + self.slopes @ theta[self.given] if len(self.given) else self.mean
        shape = options["shape"]
        if not np.count_nonzero(self.root - np.diag(np.diag(self.root))):
            return pm.Normal(self.name, mean.reshape(shape), np.abs(np.diag(self.root)).reshape(shape), **options)
        upper = np.linalg.qr(self.root.T, mode="r")
        return pm.MvNormal(self.name, mean, chol=upper.T * np.sign(np.diag(upper)), **options)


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
        return JointNormal(self.name, self.own, spread @ mean, spread @ root, self.own[:0], links[:, :0])

    def add_gradient(self, theta: NDArray, gradient: NDArray) -> float:
        return sum(part.add_gradient(theta, gradient) for part in self.parts)

    def draw(self, thetas: NDArray, rng: np.random.Generator) -> NDArray:
        return self.joint.draw(thetas, rng)

    def describe(self) -> list[str]:
        texts = {p: text for part in self.parts for p, text in zip(part.own, part.describe(), strict=True)}
        return [texts[position] for position in self.own]

    def variable(self, theta: Tensor, bounds: tuple[NDArray, NDArray], **options: Any) -> Tensor:
        return self.joint.variable(theta, bounds, **options)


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

    def variable(self, theta: Tensor, bounds: tuple[NDArray, NDArray], **options: Any) -> Tensor:
        if self.eta == 1 and not (self.is_complete and len(self.own) > 1):
            return pm.Uniform(self.name, -1, 1, **options)

        def logp(value: Tensor, like: Tensor) -> Tensor:
            upper = pt.zeros((self._size,) * 2)[tuple(np.transpose(self.pairs))].set(value.ravel())
            return (self.eta - 1) * pt.linalg.slogdet(upper + upper.T + np.eye(self._size))[1]

        def random(like: NDArray, rng: np.random.Generator, size: object) -> NDArray:
            return self.draw(np.empty((1, 0)), rng).reshape(like.shape)

        like = np.zeros(options["shape"])  # PyMC reads the shape of a draw from an argument.
        return pm.CustomDist(
            self.name, like, logp=logp, random=random, signature="(k)->(k)" if like.ndim else "()->()", **options
        )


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
