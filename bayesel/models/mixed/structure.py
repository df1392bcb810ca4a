"""How the equations of a system depend on one another."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesel.design.sample import RowLedger, read_mask
from bayesel.design.yes_no import says_yes
from bayesel.errors import SpecificationError, listing, suggest
from bayesel.models.mixed.equations import Equation, formula_of, regressors_of
from bayesel.models.mixed.responses.process import Process


@dataclass(frozen=True)
class Regime:
    """An equation applies exactly where another's response is in one of these states."""

    source: str
    states: tuple[float, ...]


def rows_that_apply(equations: Mapping[str, Equation], ledger: RowLedger, frame: pd.DataFrame) -> dict[str, NDArray]:
    """A ``where`` column that is another equation's response may be missing where that equation does not apply."""
    applies = {}
    for name, equation in equations.items():
        if isinstance(where := equation.where, str):
            applies[name] = says_yes(frame, where)
        else:
            applies[name] = np.ones(len(frame), bool) if where is None else read_mask(where, frame)
    for equation in equations.values():
        if isinstance(where := equation.where, str):
            asked = [applies[key] for key, other in equations.items() if where in formula_of(other).response_columns]
            ledger.require([where], np.any(asked, axis=0) if asked else True)
    return applies


def latent_sources(equations: Mapping[str, Equation]) -> dict[str, list[str]]:
    """For each equation, those whose latent variables are its regressors."""

    def find(name: str) -> str:
        by_column = [key for key, equation in equations.items() if name in formula_of(equation).response_columns]
        if name not in equations and len(by_column) != 1:
            raise SpecificationError(f"latent({name}) does not name one equation. {suggest(name, equations)}")
        return name if name in equations else by_column[0]

    return {name: [find(source) for source in formula_of(equation).latent] for name, equation in equations.items()}


def regressor_sources(equations: Mapping[str, Equation]) -> dict[str, list[str]]:
    """For each equation, those whose observed responses are its regressors."""
    return {
        name: [key for key, other in equations.items() if columns.intersection(formula_of(other).response_columns)]
        for name, equation in equations.items()
        for columns in [set(regressors_of(equation))]
    }


def in_order(*graphs: Mapping[str, Sequence[str]]) -> list[str]:
    """The equations, each after its sources."""
    try:
        return list(
            TopologicalSorter({name: [s for graph in graphs for s in graph[name]] for name in graphs[0]}).static_order()
        )
    except CycleError as error:
        raise SpecificationError(
            f"The equations form a cycle, {listing(error.args[1])}: each is a regressor of the next. "
            "Only recursive systems can be fitted. Replace one equation by its reduced form."
        ) from None


def find_regimes(
    processes: Sequence[Process], frame: pd.DataFrame, sources: Mapping[str, Sequence[str]]
) -> dict[str, Regime]:
    """Recognise each ``where`` that merely restates another response, whether it came as a column or as a mask."""
    regimes: dict[str, Regime] = {}
    graph = {name: list(earlier) for name, earlier in sources.items()}
    for process in (process for process in processes if not process.applies.all()):
        for source in (source for source in processes if source is not process):
            if (states := source.states(source.seen, frame)) is None:
                continue
            own = np.unique(states[process.applies])
            if (np.isin(states, own) == process.applies).all() and (source.applies != process.applies).any():
                try:
                    in_order(graph | {process.name: [*graph[process.name], source.name]})
                except SpecificationError:
                    continue
                graph[process.name].append(source.name)
                regimes[process.name] = Regime(source.name, tuple(own.tolist()))
                break
    return regimes
