"""Run a PyTensor graph as straight-line NumPy.

The heavy work in our graphs is inside kernels that are compiled once and cached. Compiling the few nodes around
them would cost seconds for every new model, and PyTensor's own Python linker spends microseconds on checks at each
node. Here a graph is ready in milliseconds. Nodes on a few numbers become scalar arithmetic. Any Op without an entry
below runs through its own ``perform``.
"""

import math
import operator
from collections.abc import Sequence
from functools import partial, reduce, singledispatch
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import scipy.special
from pytensor.compile.ops import ViewOp
from pytensor.graph import Apply, Constant, Op
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import GT, LT, Add, Cast, Identity, Mul, Neg, Pow, Second, Sub, Switch, TrueDiv
from pytensor.tensor.basic import Alloc, Join, MakeVector, Split
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Max, Sum
from pytensor.tensor.shape import Reshape, Shape, SpecifyShape
from pytensor.tensor.subtensor import IncSubtensor, Subtensor, indices_from_subtensor

from bayesel.ops.kernel_op import KernelOp, Tensor
from bayesel.ops.program import Function, Program

_TINY = 9  # As in a correlation matrix of three.
# Ops that only move, add or multiply numbers, and how many of their inputs come before the shapes and indices.
_OPERANDS: dict[type, int | None] = dict.fromkeys([Alloc, DimShuffle, Reshape, Split, Subtensor, Sum], 1)
_OPERANDS |= {IncSubtensor: 2, Dot: 2, Join: None, MakeVector: None}

_OPERATORS: dict[type, Function] = {
    Add: operator.add,
    Mul: operator.mul,
    Sub: operator.sub,
    TrueDiv: operator.truediv,
    Neg: operator.neg,
    Pow: operator.pow,
    LT: operator.lt,
    GT: operator.gt,
    Switch: np.where,
}


def interpret(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Function:
    """A function from the inputs' values to a tuple of the outputs'. Callers must not write to the results."""
    program, names = Program(), {variable: f"v{position}" for position, variable in enumerate(inputs)}

    def name_of(variable: Tensor) -> str:
        if variable not in names:
            if not isinstance(variable, Constant):
                raise ValueError(f"The graph depends on {variable}, which is not an input.")
            names[variable] = program.constant(variable.data)
        return names[variable]

    for node in toposort(outputs, blockers=inputs):
        arguments = [name_of(variable) for variable in node.inputs]
        values = [program.constants.get(name) for name in arguments]
        if (known := _shortcut(node, values)) is not None:
            results = [arguments[known] if isinstance(known, int) else program.constant(known)]
        elif _is_tiny(node, values):
            results = _unroll(program, node, arguments)
        else:
            results = program.call(node.op, _as_numpy(node.op, node), arguments, len(node.outputs))
        names.update(zip(node.outputs, results, strict=True))
    return program.function([names[variable] for variable in inputs], [name_of(variable) for variable in outputs])


def _is_tiny(node: Apply, values: Sequence[Any]) -> bool:
    """Whether a node's numbers are so few that scalar arithmetic beats the cost of a NumPy call."""
    count = _OPERANDS.get(type(node.op))
    operands = [*node.inputs[:count], *node.outputs]
    if all(value is not None for value in values) or any(value is None for value in values[count or len(values) :]):
        return False
    if not (isinstance(node.op, Elemwise) or (type(node.op) in _OPERANDS and all(map(_is_double, operands)))):
        return False
    return all(None not in x.type.shape and 0 < math.prod(x.type.shape) <= _TINY for x in operands)


def _is_double(variable: Tensor) -> bool:
    return variable.dtype == "float64"


def _unroll(program: Program, node: Apply, arguments: Sequence[str]) -> list[str]:
    """Run the node on arrays of symbols, which leaves only its arithmetic in the program."""
    op, function, count = node.op, _as_numpy(node.op, node), _OPERANDS.get(type(node.op))
    arrays = [program.unpack(name, x.type.shape) for name, x in zip(arguments[:count], node.inputs, strict=False)]
    if isinstance(op, Elemwise):
        if isinstance(op.scalar_op, Switch) and _is_double(node.outputs[0]):
            function = _choose
        if not (isinstance(op.scalar_op, Add | Mul) and all(map(_is_double, node.inputs))):
            function = partial(program.scalar, op, function)
        function = np.frompyfunc(function, len(arrays), len(node.outputs))
    if isinstance(op, IncSubtensor | MakeVector):  # NumPy would store a 0-d array itself, and not its one symbol.
        arrays = [array[()] for array in arrays]
    found = function(*arrays, *(program.constants[name] for name in arguments[len(arrays) :]))
    results = zip(found if len(node.outputs) > 1 else [found], node.outputs, strict=True)
    return [program.pack(np.asarray(symbols, object), output.dtype) for symbols, output in results]


def _choose(test: bool, yes: float, no: float) -> np.float64:
    return np.float64(yes if test else no)


def _shortcut(node: Apply, values: Sequence[Any]) -> int | np.ndarray | None:
    """The position of an input that the node merely returns, or its value if shapes alone decide that.

    ``values`` are those of the constant inputs. Gradients are full of such nodes.
    """
    op, scalar, output = node.op, getattr(node.op, "scalar_op", None), node.outputs[0].type

    def is_like_output(position: int) -> bool:
        given = node.inputs[position].type
        return given.dtype == output.dtype and given.broadcastable == output.broadcastable

    if isinstance(op, Reshape) and None not in output.shape and output == node.inputs[0].type:
        return 0
    if isinstance(op, SpecifyShape | ViewOp) or (isinstance(scalar, Cast | Identity) and is_like_output(0)):
        return 0
    if isinstance(op, CheckAndRaise) and all(values[1:]):
        return 0
    if isinstance(op, Shape) and None not in node.inputs[0].type.shape:
        return np.array(node.inputs[0].type.shape, output.dtype)
    if isinstance(op, Alloc) and None not in output.shape and output == node.inputs[0].type:
        return 0
    if isinstance(scalar, Second):
        if values[1] is not None and None not in output.shape:
            return np.broadcast_to(values[1], output.shape).astype(output.dtype)
        return 1 if is_like_output(1) else None
    if isinstance(scalar, Add | Mul) and len(values) == 2:
        for position, other in enumerate(values[::-1]):
            if other is not None and (other == isinstance(scalar, Mul)).all() and is_like_output(position):
                return position
    return None


@singledispatch
def _as_numpy(op: Op, node: Apply) -> Function:
    """The function that computes a node."""

    def perform(*inputs: Any) -> Any:
        storage = [[None] for _ in node.outputs]
        op.perform(node, [np.asarray(x) for x in inputs], storage)
        return storage[0][0] if len(storage) == 1 else [cell[0] for cell in storage]

    return perform


@_as_numpy.register(Alloc)
def _alloc(op: Op, node: Apply) -> Function:
    return lambda value, *shape: np.full(shape, value)


@_as_numpy.register(Reshape)
def _reshape(op: Op, node: Apply) -> Function:
    return lambda x, shape: x.reshape(shape.tolist())


@_as_numpy.register(KernelOp)
def _kernel(op: KernelOp, node: Apply) -> Function:
    return op.as_function()


@_as_numpy.register(Elemwise)
def _elementwise(op: Op, node: Apply) -> Function:
    scalar, dtype = op.scalar_op, node.outputs[0].dtype
    if isinstance(scalar, Cast):
        return lambda x: x.astype(dtype)
    if isinstance(scalar, Second):
        return lambda like, x: x + np.zeros(like.shape, dtype)
    function = _OPERATORS.get(type(scalar))
    if function is None and (spec := getattr(scalar, "nfunc_spec", None)) and spec[1] == len(node.inputs):
        module, _, name = spec[0].rpartition(".")
        function = getattr(scipy.special if module else np, name, None)
    # NumPy would take the log or the quotient of small integers in a narrower type than PyTensor does.
    if function is None or (dtype.startswith("float") and not any(x.dtype == dtype for x in node.inputs)):
        return _as_numpy.dispatch(object)(op, node)
    if isinstance(scalar, Add | Mul) and len(node.inputs) != 2:
        return lambda *terms: reduce(function, terms)
    return function


@_as_numpy.register(DimShuffle)
def _dimshuffle(op: Op, node: Apply) -> Function:
    expand = tuple(None if axis == "x" else slice(None) for axis in op.new_order) + (0,) * len(op.drop)
    order = (*op.shuffle, *op.drop)
    if list(order) == sorted(order):
        return operator.itemgetter(expand)
    return lambda x: x.transpose(order)[expand]


@_as_numpy.register(Sum)
def _sum(op: Op, node: Apply) -> Function:
    axis, dtype, add = op.axis, node.outputs[0].dtype, np.add.reduce
    dtype = None if dtype == node.inputs[0].dtype == "float64" else dtype
    return lambda x: add(x, axis, dtype)


@_as_numpy.register(Max)
def _max(op: Op, node: Apply) -> Function:
    return lambda x: x.max(op.axis)


@_as_numpy.register(Dot)
def _dot(op: Op, node: Apply) -> Function:
    return np.dot


@_as_numpy.register(Join)
def _join(op: Op, node: Apply) -> Function:
    return lambda *parts: np.concatenate(parts, op.axis)


@_as_numpy.register(Split)
def _split(op: Op, node: Apply) -> Function:
    def split(x: Any, sizes: Any) -> Any:
        before, edges = (slice(None),) * op.axis, [0, *accumulate(sizes.tolist())]
        parts = [x[(*before, slice(*pair))] for pair in pairwise(edges)]
        return parts if len(parts) > 1 else parts[0]

    return split


@_as_numpy.register(MakeVector)
def _make_vector(op: Op, node: Apply) -> Function:
    return lambda *elements: np.array(elements)


def _constant_index(op: Op, indices: Sequence[Tensor]) -> tuple | None:
    if all(isinstance(index, Constant) for index in indices):
        return tuple(indices_from_subtensor([int(index.data) for index in indices], op.idx_list))
    return None


@_as_numpy.register(Subtensor)
def _subtensor(op: Op, node: Apply) -> Function:
    index = _constant_index(op, node.inputs[1:])
    return _as_numpy.dispatch(object)(op, node) if index is None else lambda x, *_: x[index]


@_as_numpy.register(IncSubtensor)
def _inc_subtensor(op: Op, node: Apply) -> Function:
    index = _constant_index(op, node.inputs[2:])

    def update(x: Any, y: Any, *_: Any) -> Any:
        x = x.copy()
        x[index] = y if op.set_instead_of_inc else x[index] + y
        return x

    return _as_numpy.dispatch(object)(op, node) if index is None else update
