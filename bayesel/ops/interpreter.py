"""Run a PyTensor graph as straight-line NumPy.

The heavy work in our graphs is inside kernels that are compiled once and cached. Compiling the few nodes around
them would cost seconds for every new model, and PyTensor's own Python linker spends microseconds on checks at each
node. Here a graph is ready in milliseconds. Any Op without an entry below runs through its own ``perform``.
"""

import operator
from collections.abc import Callable, Sequence
from functools import reduce, singledispatch
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import scipy.special
from pytensor.compile.ops import ViewOp
from pytensor.graph import Apply, Constant, Op
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import Add, Cast, Identity, Mul, Neg, Second, Sub, Switch, TrueDiv
from pytensor.tensor.basic import Alloc, Join, MakeVector, Split
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, Shape, SpecifyShape
from pytensor.tensor.subtensor import IncSubtensor, Subtensor, indices_from_subtensor

from bayesel.ops.kernel_op import KernelOp, Tensor

type Function = Callable[..., Any]

_OPERATORS: dict[type, Function] = {
    Add: operator.add,
    Mul: operator.mul,
    Sub: operator.sub,
    TrueDiv: operator.truediv,
    Neg: operator.neg,
    Switch: np.where,
}


def interpret(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Function:
    """A function from the inputs' values to a tuple of the outputs'. Callers must not write to the results."""
    names = {variable: f"v{position}" for position, variable in enumerate(inputs)}
    scope: dict[str, Any] = {"errstate": np.errstate}
    computed: dict[tuple, list[str]] = {}
    steps: list[tuple[list[str], Function, list[str]]] = []

    def constant(value: Any) -> str:
        value = np.asarray(value)
        key = ("constant", value.dtype, value.shape, value.tobytes())
        name = computed.setdefault(key, [f"c{len(computed)}"])[0]
        scope[name] = value[()]
        return name

    def name_of(variable: Tensor) -> str:
        if variable not in names:
            if not isinstance(variable, Constant):
                raise ValueError(f"The graph depends on {variable}, which is not an input.")
            names[variable] = constant(variable.data)
        return names[variable]

    for node in toposort(outputs, blockers=inputs):
        arguments = [name_of(variable) for variable in node.inputs]
        key = (node.op, *arguments)
        if key not in computed:
            function = _as_numpy(node.op, node)
            if (known := _shortcut(node, [scope.get(argument) for argument in arguments])) is not None:
                results = [arguments[known] if isinstance(known, int) else constant(known)]
            elif all(argument in scope for argument in arguments):
                with np.errstate(all="ignore"):
                    values = function(*(scope[argument] for argument in arguments))
                results = [constant(value) for value in (values if len(node.outputs) > 1 else [values])]
            else:
                results = [f"t{len(steps)}_{position}" for position in range(len(node.outputs))]
                steps.append((results, function, arguments))
            computed[key] = results
        names.update(zip(node.outputs, computed[key], strict=True))

    wanted = [name_of(variable) for variable in outputs]
    lines, needed = [f"return ({', '.join(wanted)},)"], set(wanted)
    for position, (results, function, arguments) in reversed(list(enumerate(steps))):
        if needed.intersection(results):
            scope[f"f{position}"] = function
            if spent := {name for name in arguments if name not in needed and name not in scope}:
                lines.append(f"del {', '.join(spent)}")  # Freed arrays are reused while they are still in cache.
            lines.append(f"{', '.join(results)} = f{position}({', '.join(arguments)})")
            needed.update(arguments)
    # As in compiled code, an invalid operation gives NaN, which callers check for, and no warning.
    header = f"@errstate(all='ignore')\ndef graph({', '.join(names[variable] for variable in inputs)}):"
    exec("\n    ".join([header, *reversed(lines)]), scope)
    return scope["graph"]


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
    return lambda x: add(x, axis, dtype)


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
    return lambda *elements: np.array(elements, op.dtype)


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
