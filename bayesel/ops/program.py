"""Straight-line Python, built one call at a time, without repeated, constant or unused work."""

import operator
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Function = Callable[..., Any]


class Program:
    """Values are known by their names in the source. ``constants`` has those that no input affects."""

    def __init__(self) -> None:
        self.constants: dict[str, Any] = {}
        self._known: dict[Hashable, list[str]] = {}
        self._steps: list[tuple[list[str], Function, Sequence[str]]] = []
        self._elements: dict[str, NDArray] = {}

    def constant(self, value: Any) -> str:
        value = np.asarray(value)
        (name,) = self._known.setdefault((value.dtype, value.shape, value.tobytes()), [f"c{len(self._known)}"])
        self.constants[name] = value[()]
        return name

    def call(self, key: Hashable, function: Function, arguments: Sequence[str], count: int = 1) -> list[str]:
        """The names of the results. Functions with equal keys must do the same."""
        if (key := (key, *arguments)) not in self._known:
            if all(name in self.constants for name in arguments):
                with np.errstate(all="ignore"):
                    values = function(*(self.constants[name] for name in arguments))
                results = [self.constant(value) for value in (values if count > 1 else [values])]
            else:
                results = [f"t{len(self._steps)}_{position}" for position in range(count)]
                self._steps.append((results, function, arguments))
            self._known[key] = results
        return self._known[key]

    def scalar(self, key: Hashable, function: Function, *arguments: "Scalar") -> "Scalar":
        return Scalar(self, self.call(key, function, [argument.name for argument in arguments])[0])

    def unpack(self, name: str, shape: tuple[int, ...]) -> NDArray:
        """A small array as an array of its elements, which NumPy can rearrange while the program is being built."""
        if name not in self._elements:
            names = [self.call(at, operator.itemgetter(at), [name])[0] for at in np.ndindex(shape)] if shape else [name]
            self._elements[name] = np.array([Scalar(self, item) for item in names], object).reshape(shape)
        return self._elements[name]

    def pack(self, elements: NDArray, dtype: str) -> str:
        """The reverse of ``unpack``. It costs nothing if the array is only ever unpacked again."""
        names, shape = [element.name for element in elements.flat], elements.shape
        if shape:
            names = self.call(dtype, lambda *x: np.array(x, dtype), names)
        if len(shape) > 1:
            names = self.call(("reshape", shape), operator.methodcaller("reshape", shape), names)
        self._elements[names[0]] = elements
        return names[0]

    def function(self, inputs: Sequence[str], outputs: Sequence[str]) -> Function:
        scope = {"errstate": np.errstate, **self.constants}
        lines, needed = [f"return ({', '.join(outputs)},)"], set(outputs)
        for position, (results, function, arguments) in reversed(list(enumerate(self._steps))):
            if needed.intersection(results):
                scope[f"f{position}"] = function
                if spent := {name for name in arguments if name not in needed and name not in scope}:
                    lines.append(f"del {', '.join(spent)}")  # Freed arrays are reused while they are still in cache.
                lines.append(f"{', '.join(results)} = f{position}({', '.join(arguments)})")
                needed.update(arguments)
        # As in compiled code, an invalid operation gives NaN, which callers check for, and no warning.
        header = f"@errstate(all='ignore')\ndef graph({', '.join(inputs)}):"
        exec("\n    ".join([header, *reversed(lines)]), scope)
        return scope["graph"]


@dataclass(frozen=True)
class Scalar:
    """One number in a program. Most terms of a small matrix product are 0 or 1, and cost nothing."""

    program: Program
    name: str

    def _is(self, number: float) -> bool:
        return bool(self.program.constants.get(self.name) == number)

    def __add__(self, other: "Scalar") -> "Scalar":
        return other if self._is(0) else self if other._is(0) else self.program.scalar("+", operator.add, self, other)

    def __mul__(self, other: "Scalar") -> "Scalar":
        if self._is(0) or other._is(1):
            return self
        return other if self._is(1) or other._is(0) else self.program.scalar("*", operator.mul, self, other)
