"""A model's named parameters as one flat vector, in the user's units."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from bayesel.correlations import Pair
from bayesel.errors import SpecificationError, listing, suggest

type Params = Mapping[str, ArrayLike] | pd.Series  # Values by name, as users give them.


@dataclass(frozen=True)
class Block:
    """One named variable: a scalar, or an array with labelled dimensions."""

    name: str
    kind: Literal["coefficient", "bounded", "cuts", "correlation", "effects", "hyper"]
    coords: Mapping[str, Sequence[str]] = field(default_factory=dict)
    start: ArrayLike = 0.0
    unit: ArrayLike = 1.0  # A change that matters but is not huge, for elements that have no bounds to scale by.
    bounds: tuple[float, float] = (-math.inf, math.inf)
    closed: bool = False  # Whether the lower bound itself is a valid value.
    endless: float = math.inf  # A value that is as good as infinite, where the model has a limit there.
    pairs: tuple[Pair, ...] = ()  # Of a correlation: which two variables each element joins.
    zeros: tuple[Pair, ...] = ()  # Of a correlation: pairs that are uncorrelated by definition.

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.coords.values())

    @property
    def names(self) -> list[str]:
        if not self.coords:
            return [self.name]
        return [f"{self.name}[{', '.join(labels)}]" for labels in itertools.product(*self.coords.values())]


class Layout:
    """Blocks end to end. Empty ones are left out."""

    def __init__(self, blocks: Iterable[Block]) -> None:
        self.blocks: dict[str, Block] = {}
        self.names: list[str] = []
        self._positions: dict[str, NDArray] = {}
        taken = {"chain", "draw"}
        for block in blocks:
            if not (names := block.names):
                continue
            if block.name in taken:
                raise SpecificationError(
                    f"Two variables would be called {block.name!r}. Rename an equation with name=."
                )
            taken |= {block.name, *block.coords}
            self.blocks[block.name] = block
            self._positions[block.name] = len(self.names) + np.arange(len(names))
            self.names += names
        self._positions |= {name: np.array([position]) for position, name in enumerate(self.names)}
        self.start, self.unit = self._gather(lambda block: block.start), self._gather(lambda block: block.unit)
        self.lower = self._gather(lambda block: block.bounds[0])
        self.upper = self._gather(lambda block: block.bounds[1])
        self.endless = self._gather(lambda block: block.endless)

    def _gather(self, field_of: Callable[[Block], ArrayLike]) -> NDArray:
        parts = [np.broadcast_to(field_of(block), block.shape).ravel() for block in self.blocks.values()]
        return np.concatenate([np.empty(0), *parts])

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, name: str) -> NDArray:
        """The positions of a block, which are none if it is empty."""
        return self._positions.get(name, np.empty(0, int))

    def of_kind(self, *kinds: str) -> NDArray:
        return np.concatenate([self[""], *(self[name] for name, block in self.blocks.items() if block.kind in kinds)])

    def find(self, name: str, argument: str) -> NDArray:
        """The positions of a variable or of one element that a user named."""
        if name not in self._positions:
            raise SpecificationError(
                f"{argument} names {name!r}, which is no parameter. {suggest(name, self._positions)}"
            )
        return self._positions[name]

    def find_one(self, name: str, argument: str) -> int:
        positions = self.find(name, argument)
        if len(positions) > 1:
            raise SpecificationError(f"{argument} needs one parameter, such as {self.names[positions[0]]!r}.")
        return int(positions[0])

    def read(self, values: Params, argument: str) -> dict[int, float]:
        """Positions and values from a user's mapping, in which an element overrides its whole variable."""
        if not hasattr(values, "items"):
            raise SpecificationError(f"{argument} must map parameter names to values, as in {{{self.names[-1]!r}: 0}}.")
        found: dict[int, float] = {}
        for name, value in sorted(values.items(), key=lambda item: item[0] not in self.blocks):
            positions = self.find(name, argument)
            try:
                numbers = np.broadcast_to(np.ravel(np.asarray(value, dtype=float)), len(positions))
            except (TypeError, ValueError):
                raise SpecificationError(f"{argument} must give {len(positions)} number(s) for {name!r}.") from None
            found.update(zip(positions.tolist(), numbers.tolist(), strict=True))
        if bad := [self.names[position] for position, value in found.items() if not math.isfinite(value)]:
            raise SpecificationError(f"{argument} must give finite numbers for {listing(bad)}.")
        return found
