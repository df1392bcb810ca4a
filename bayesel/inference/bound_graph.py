"""A graph over rows, bound to its data.

Each row depends on the coefficients only through a few linear indices. The graph takes those indices, not the
coefficients, so one graph serves every data set and formula, and it gives derivatives row by row.
"""

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Literal, Self

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph import Apply, Op
from pytensor.link.c.type import generic
from scipy import sparse

from bayesel.linear_algebra import Matrix
from bayesel.ops.interpreter import Function, interpret
from bayesel.ops.kernel_op import Tensor
from bayesel.parallel import map_threads

type Graph = Callable[[Tensor, Mapping[str, Tensor], Mapping[str, Tensor]], Tensor]

type Gives = Literal["values", "derivatives", "reweighted"]

_BUILDING = threading.Lock()  # Chunks on different threads ask for the same graph at once.


@dataclass(frozen=True)
class Index:
    """``theta[positions] @ matrix + offset``, plus each row's own group effects times ``slopes``."""

    positions: NDArray
    matrix: Matrix
    offset: NDArray | None = None
    scale: float = 1.0  # About the standard deviation of the error that the index is compared with.
    anchor: int | None = None  # A cut point: raising it and those above it is the same as lowering the index.
    effects: NDArray | None = None
    slopes: NDArray | None = None
    name: str = ""

    def take(self, rows: NDArray | slice) -> Self:
        arrays = {name: getattr(self, name) for name in ("matrix", "offset", "effects", "slopes")}
        changes: dict[str, Any] = {name: _take(array, rows) for name, array in arrays.items() if array is not None}
        return replace(self, **changes)

    def __call__(self, theta: NDArray | Tensor) -> NDArray | Tensor:
        """The index, from an array or a tensor."""
        value = theta[self.positions] @ self.matrix
        if self.offset is not None:
            value = value + self.offset
        return value if self.effects is None else value + (theta[self.effects] * self.slopes).sum(axis=0)

    @property
    def targets(self) -> NDArray:
        """The position that each element of ``pullback`` belongs to."""
        return self.positions if self.effects is None else np.concatenate([self.positions, self.effects.ravel()])

    def pullback(self, d_index: NDArray) -> NDArray:
        common = self.matrix.dot(d_index)
        return common if self.slopes is None else np.concatenate([common, (self.slopes * d_index).ravel()])


def _take(array: Matrix, rows: NDArray | slice) -> Matrix:
    return array[:, rows] if sparse.issparse(array) else np.ascontiguousarray(array[..., rows])


class _Callback(Op):
    """Calls a Python function, which is itself an input, on a vector."""

    __props__ = ()

    def make_node(self, function: Tensor, vector: Tensor) -> Apply:
        return Apply(self, [function, vector], [pt.dvector()])

    def perform(self, node: Apply, inputs: Sequence[NDArray], outputs: Sequence[list]) -> None:
        outputs[0][0] = inputs[0].item()(inputs[1])


@lru_cache(maxsize=256)
def _function(graph: Graph, indices: int, shared: tuple, data: tuple, gives: Gives) -> Function:
    index, weights = pt.dmatrix(shape=(indices, None)), generic() if gives == "reweighted" else pt.dvector()
    parameters = {name: pt.dvector(shape=(size,)) for name, size in shared}
    arrays = {name: pt.tensor(dtype=dtype, shape=(*shape, None)) for name, dtype, shape in data}
    values = graph(index, parameters, arrays)
    outputs, wanted = [values], [index, *parameters.values()]
    if gives != "values":
        cotangent = _Callback()(weights, values) if gives == "reweighted" else weights
        outputs += pt.grad(None, wanted, known_grads={values: cotangent}, disconnected_inputs="ignore")
    return interpret([*wanted, weights, *arrays.values()], outputs)


@dataclass(frozen=True)
class BoundGraph:
    """``graph(index, shared, data)`` gives a value for each row. It must be hashable, to be built only once.

    ``shared`` maps the graph's names for parameters that all rows share to their positions. Rows are the last axis
    of every array.
    """

    graph: Graph
    indices: tuple[Index, ...]
    shared: Mapping[str, NDArray]
    data: Mapping[str, NDArray]
    weights: NDArray
    chunk: int = 16384  # Rows for one thread at a time.
    # (parameter, intercept, amount): a shared parameter that moves an index as that intercept times the amount does.
    shifts: tuple[tuple[int, int, float], ...] = ()
    noise: float = 0.0  # How far a row's value may stray from what its gradient implies, as under quadrature.

    def __len__(self) -> int:
        return len(self.weights)

    def __getstate__(self) -> dict:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def take(self, rows: NDArray | slice) -> Self:
        indices = tuple(index.take(rows) for index in self.indices)
        data = {name: _take(array, rows) for name, array in self.data.items()}
        return replace(self, indices=indices, data=data, weights=_take(self.weights, rows))

    @cached_property
    def _chunks(self) -> list[Self]:
        pieces = -(-len(self) // self.chunk)
        size = -(-len(self) // (pieces + pieces % 2))
        return [self.take(slice(first, first + size)) for first in range(0, len(self), size)]

    def each[T](self, function: Callable[[Self], T]) -> list[T]:
        """Apply a function to every chunk. The chunks are the same however many threads there are."""
        return [function(self)] if len(self) <= self.chunk else map_threads(function, self._chunks)

    def _build(self, gives: Gives) -> Function:
        shared = tuple((name, len(positions)) for name, positions in self.shared.items())
        data = tuple((name, array.dtype.name, array.shape[:-1]) for name, array in self.data.items())
        with _BUILDING:
            return _function(self.graph, len(self.indices), shared, data, gives)

    @cached_property
    def _values(self) -> Function:
        return self._build("values")

    @cached_property
    def _derivatives(self) -> Function:
        return self._build("derivatives")

    def index(self, theta: NDArray) -> NDArray:
        return np.array([index(theta) for index in self.indices])

    def _arguments(self, theta: NDArray) -> list[NDArray]:
        return [*[theta[positions] for positions in self.shared.values()], self.weights, *self.data.values()]

    def values(self, theta: NDArray) -> NDArray:
        """Each row's value, unweighted."""
        if len(self) > self.chunk:
            return np.concatenate(self.each(lambda rows: rows.values(theta)), axis=-1)
        return self._values(self.index(theta), *self._arguments(theta))[0]

    def value(self, theta: NDArray) -> float:
        """The weighted sum."""
        return float(self.values(theta) @ self.weights)

    def derivatives(self, theta: NDArray, index: NDArray) -> tuple[NDArray, ...]:
        """Each row's value, then the weighted sum's derivatives in the indices and in each shared parameter."""
        return self._derivatives(index, *self._arguments(theta))

    def reweighted(self, theta: NDArray, index: NDArray, weigh: Callable[[NDArray], NDArray]) -> tuple[NDArray, ...]:
        """As `derivatives`, in one pass, with weights that a function makes from the rows' values."""
        shared = [theta[positions] for positions in self.shared.values()]
        return self._build("reweighted")(index, *shared, weigh, *self.data.values())

    def total(self, theta: NDArray) -> tuple[float, NDArray]:
        """The weighted sum and its gradient."""
        if len(self) > self.chunk:
            totals, gradients = zip(*self.each(lambda rows: rows.total(theta)), strict=True)
            return sum(totals), np.sum(gradients, axis=0)
        values, d_index, *d_shared = self.derivatives(theta, self.index(theta))
        return values.dot(self.weights), self.pullback(d_index, d_shared, len(theta))

    def pullback(self, d_index: NDArray, d_shared: Sequence[NDArray], size: int) -> NDArray:
        """The gradient in the parameter vector."""
        parts = [index.pullback(slope) for index, slope in zip(self.indices, d_index, strict=True)]
        return np.bincount(self._targets, np.concatenate([*parts, *d_shared]), size)

    @cached_property
    def _targets(self) -> NDArray:
        return np.concatenate([*(index.targets for index in self.indices), *self.shared.values()])
