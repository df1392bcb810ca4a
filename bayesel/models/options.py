"""Read the ``fixed`` and ``constraints`` options."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesel.errors import SpecificationError, listing
from bayesel.inference.layout import Block, Layout
from bayesel.inference.restrictions import Constraint

type Params = Mapping[str, Any] | pd.Series
type Constraints = Sequence[tuple[Mapping[str, float], float]]


def read_fixed(layout: Layout, values: Params) -> dict[int, float]:
    fixed = layout.read(values, "fixed")
    blocks: list[Block] = [block for block in layout.blocks.values() for _ in block.names]
    for position, value in fixed.items():
        block, name = blocks[position], layout.names[position]
        lower, upper = block.bounds
        if block.kind == "effects":
            raise SpecificationError(f"{name!r} is a group effect, which cannot be fixed.")
        if not (lower < value < upper or (block.closed and value == lower)):
            raise SpecificationError(f"{name!r} cannot be fixed at {value:g}: it lies between {lower:g} and {upper:g}.")
    return fixed


def read_constraints(layout: Layout, constraints: Constraints) -> list[Constraint]:
    found: list[Constraint] = []
    for constraint in constraints:
        match constraint:
            case (Mapping() as weights, int() | float() | np.number() as total) if np.isfinite(total):
                row = layout.read(weights, "constraints")
            case _:
                example = "[({'a[x]': 1, 'b[x]': -1}, 0)]"
                raise SpecificationError(f"constraints must be a list of (weights, total) pairs, as in {example}.")
        if others := [layout.names[position] for position in row if position not in layout.of_kind("coefficient")]:
            raise SpecificationError(f"constraints can join only coefficients, not {listing(others)}. See fixed=.")
        found.append((row, float(total)))
    return found
