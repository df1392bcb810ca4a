"""Read the values that users give to parameters: ``fixed``, ``constraints``, ``params`` and ``start``."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesel.errors import SpecificationError, listing
from bayesel.inference.layout import Block, Layout
from bayesel.inference.problem import Problem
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
                for name in weights:
                    layout.find_one(name, "Each weight in constraints")
                row = layout.read(weights, "constraints")
            case _:
                example = "[({'a[x]': 1, 'b[x]': -1}, 0)]"
                raise SpecificationError(f"constraints must be a list of (weights, total) pairs, as in {example}.")
        if others := [layout.names[position] for position in row if position not in layout.of_kind("coefficient")]:
            raise SpecificationError(f"constraints can join only coefficients, not {listing(others)}. See fixed=.")
        found.append((row, float(total)))
    return found


def read_params(problem: Problem, params: Params, rng: np.random.Generator | None) -> NDArray:
    """The whole parameter vector. With a generator, group effects may be left out, and are drawn."""
    layout, restrictions = problem.layout, problem.restrictions
    given, effects = layout.read(params, "params"), layout.of_kind("effects").tolist()
    redraw = rng is not None and given.keys().isdisjoint(effects)
    if redraw:
        given |= dict.fromkeys(effects, 0.0)
    if missing := [layout.names[position] for position in restrictions.free if position not in given]:
        raise SpecificationError(f"params has no value for {listing(missing)}.")
    theta = restrictions.base.copy()
    theta[restrictions.free] = [given[position] for position in restrictions.free]
    restrictions.tie(theta)
    for position, value in given.items():
        if abs(theta[position] - value) > 1e-8 * (abs(value) + layout.unit[position]):
            name, held = layout.names[position], theta[position]
            raise SpecificationError(f"params gives {value:g} for {name!r}, which the model holds at {held:g}.")
    problem.natural_space.check(theta, "params", closed=True)
    return problem.with_new_effects(theta, rng) if redraw and rng else theta


def read_start(problem: Problem, start: Params) -> NDArray:
    """The model's own start, with the given values in their places."""
    space, given = problem.natural_space, problem.layout.read(start, "start")
    theta = space.constrain(space.inside(problem.layout.start))
    theta[list(given)] = list(given.values())
    space.check(theta, "start")
    return theta
