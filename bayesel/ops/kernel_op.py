"""One Op for every kernel that returns its values together with their derivatives."""

import hashlib
import importlib
import importlib.util
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from numba.core.dispatcher import Dispatcher
from numpy.typing import NDArray
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.link.utils import compile_function_src

from bayesel.kernels.jit import by_symbol

type Tensor = Any


class KernelOp(Op):
    """Calls ``kernel(*inputs, *options)``, which gives a value for each row, then its derivative in each input.

    Rows are the last axis of every array. The first input has all the rows; another may have one, which they
    share. A kernel with several ``values`` for each row puts them on a leading axis of all that it returns.
    ``constants`` further inputs, which have no derivative, come after the others.
    """

    __props__ = ("module", "name", "options", "constants", "values")

    def __init__(self, kernel: Dispatcher, options: tuple = (), constants: int = 0, values: int = 1) -> None:
        self.module, self.name = kernel.__module__, kernel.__name__  # Names, so that the Op pickles.
        self.options, self.constants, self.values = options, constants, values

    def __str__(self) -> str:
        return self.name

    @property
    def kernel(self) -> Dispatcher:
        return getattr(importlib.import_module(self.module), self.name)

    def value(self, *inputs: Tensor) -> Tensor:
        return self(*inputs)[0]

    def _varying[T](self, inputs: Sequence[T]) -> Sequence[T]:
        return inputs[: len(inputs) - self.constants]

    def shapes(self, shapes: Sequence[Sequence[Tensor | int | None]]) -> list[tuple]:
        leading, rows = (self.values,) if self.values > 1 else (), shapes[0][-1]
        return [(*leading, rows), *((*leading, *shape[:-1], rows) for shape in self._varying(shapes))]

    def make_node(self, *inputs: Tensor) -> Apply:
        tensors = [pt.as_tensor(x).astype("float64") for x in inputs]
        shapes = self.shapes([x.type.shape for x in tensors])
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def infer_shape(self, node: Apply, shapes: Sequence[Sequence[Tensor | int | None]]) -> list[tuple]:
        return self.shapes(shapes)

    def as_function(self) -> Callable[..., tuple[NDArray, ...]]:
        """The kernel on NumPy arrays, all of one layout so that Numba compiles it once."""
        kernel, options = self.kernel, self.options

        def call(*inputs: NDArray) -> tuple[NDArray, ...]:
            return kernel(*[x if x.flags.carray else x.copy() for x in inputs], *options)

        return call

    def perform(self, node: Apply, inputs: Sequence[NDArray], outputs: Sequence[list]) -> None:
        for output, result in zip(outputs, self.as_function()(*map(np.asarray, inputs)), strict=True):
            output[0] = result

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        varying = len(self._varying(node.inputs))
        return [[position < varying] * len(node.outputs) for position in range(len(node.inputs))]

    def hessian(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Sequence[Sequence[Tensor]]:
        """Each row's second derivatives, for a kernel of vectors that has them."""
        raise NotImplementedError(f"{self.name} has first derivatives only.")

    def pullback(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]) -> list:
        used = [k for k, cotangent in enumerate(cotangents) if not isinstance(cotangent.type, DisconnectedType)]
        if used != [0]:
            rows = [outputs[1:], *self.hessian(inputs, outputs)]
            return [pt.add(*(rows[k][j] * cotangents[k] for k in used)) for j in range(len(inputs))]
        gradients = []
        for x, derivative in zip(self._varying(inputs), outputs[1:], strict=True):
            if self.values > 1:
                gradient = pt.add(*(derivative[k] * cotangents[0][k] for k in range(self.values)))
            else:
                gradient = derivative * cotangents[0]
            gradients.append(gradient.sum(axis=-1, keepdims=True) if x.type.shape[-1] == 1 else gradient)
        return gradients + [DisconnectedType()() for _ in range(self.constants)]


@register_funcify_and_cache_key(KernelOp)
def _compile(op: KernelOp, node: Apply, **kwargs: Any) -> tuple[Dispatcher, str]:
    arrays = tuple(numba.types.Array(numba.float64, x.ndim, "C") for x in node.inputs)
    kernel, symbol = by_symbol(op.kernel, arrays + tuple(map(numba.typeof, op.options)))
    names = [f"x{position}" for position in range(len(node.inputs))]
    arguments = [f"contiguous({name})" for name in names] + [repr(option) for option in op.options]
    source = f"def call({', '.join(names)}):\n    return kernel(({', '.join(arguments)},))"
    # PyTensor's cache key knows nothing of the kernel's source, but the symbol holds a digest of it.
    key = hashlib.sha256(f"{symbol}{op.options}".encode()).hexdigest()
    return numba_njit(
        compile_function_src(source, "call", {"kernel": kernel, "contiguous": np.ascontiguousarray}), fastmath=False
    ), key


class Held(Op):
    """A value with no gradient. PyTensor's own ``disconnected_grad`` is rewritten away before JAX can see it."""

    __props__ = ()

    def make_node(self, x: Tensor) -> Apply:
        return Apply(self, [x], [x.type()])

    def infer_shape(self, node: Apply, shapes: Sequence[Sequence[Tensor]]) -> Sequence[Sequence[Tensor]]:
        return shapes

    def perform(self, node: Apply, inputs: Sequence[NDArray], outputs: Sequence[list]) -> None:
        outputs[0][0] = inputs[0].copy()

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False]]

    def pullback(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]) -> list:
        return [DisconnectedType()()]


@register_funcify_and_cache_key(Held)
def _copy(op: Held, node: Apply, **kwargs: Any) -> tuple[Dispatcher, str]:
    def held(x: NDArray) -> NDArray:
        return x.copy()

    return numba_njit(held), "bayesel_held"


def allow_jax() -> None:
    """Tell PyTensor how to call the kernels from JAX, if that is installed. It takes a second, so it waits till now."""
    if importlib.util.find_spec("jax"):
        importlib.import_module("bayesel.ops.jax_callback")


def by_row(op: KernelOp, *arguments: Tensor) -> Tensor:
    """Apply an Op over vectors to arguments of any shapes that broadcast."""
    tensors = pt.broadcast_arrays(*(pt.as_tensor(argument).astype("float64") for argument in arguments))
    if tensors[0].ndim == 1:
        return op.value(*tensors)
    return op.value(*(tensor.ravel() for tensor in tensors)).reshape(tensors[0].shape, ndim=tensors[0].ndim)
