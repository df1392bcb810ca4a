"""Average marginal effects and treatment effects, as differences of predictions."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesel.design.columns import Label, column, with_columns
from bayesel.design.fillers import without_fillers
from bayesel.design.matrices import pinned
from bayesel.errors import BayeselWarning, DataWarning, SpecificationError, listing, suggest, warn
from bayesel.results.answers import answer
from bayesel.results.averages import Population, defined, warn_of_uncounted
from bayesel.results.contract import COLUMNS, Core, OfParameters, Outcome, Request
from bayesel.results.findings import Uncertain
from bayesel.results.slopes import bracket


@dataclass(frozen=True)
class Change:
    """Each row's effect of one change in a column."""

    label: str
    function: OfParameters
    smooth: NDArray | bool = True


def average_effects(
    fit: Uncertain,
    request: Request,
    population: Population,
    variables: str | Sequence[str] | None,
    at: Mapping[str, object],
    direct: bool,
    level: float,
) -> pd.DataFrame:
    core, frame = fit.core, population.frame
    if not isinstance(at, Mapping):
        raise SpecificationError("at must map columns to values, as in {'age': 40} or {'age': data.age.mean()}.")
    request = replace(request, around=fit.centre)
    widest = request if direct else replace(request, through=core.mediators(request, None, at))
    known = {
        **core.predictor(widest, frame.iloc[:1], False).variables,
        **core.predictor(request, frame.iloc[:1], False).variables,
    }
    names = list(known) if variables is None else [variables] if isinstance(variables, str) else list(variables)
    for name in (name for name in [*names, *at] if name not in known):
        hint = (
            "It acts through other responses: pass direct=False."
            if core.mediators(request, name)
            else suggest(name, known)
        )
        raise SpecificationError(f"The prediction does not depend on a column {name!r}. {hint}")
    if not names:
        raise SpecificationError("The prediction depends on no column, so there are no effects.")
    frame = without_fillers(frame, core.sample, (name for name in known if name not in at))
    base = core.predictor(request, frame, population.is_new)

    grid = {name: list(values) for name, values in at.items() if np.ndim(values)}  # type: ignore[call-overload, arg-type]
    parts: dict[tuple[Label, ...], NDArray] = {}
    for setting in itertools.product(*grid.values()):
        rows = with_columns(frame, {**at, **dict(zip(grid, setting, strict=True))})
        if at:  # A row that could be predicted before, so that any error now is about ``at``.
            core.predictor(request, rows[defined(base.function(fit.centre))].iloc[:1], True)
        found = {}
        for name in names:
            mediators = core.mediators(request, name, at)
            own = request if direct else replace(request, through=mediators)
            if direct:
                _warn_of_mediators(name, mediators)
            for change in _changes(fit, own, rows, name, known[name]):
                found[change.label] = _average(fit, population, name, change, level)
        for (g, key), label, (k, outcome) in itertools.product(
            enumerate(population.keys), found, enumerate(base.labels or [None])
        ):
            parts[(*setting, *key, label, *([outcome] if base.labels else []))] = found[label][:, k, g]

    levels = [*grid, *population.by, "variable", *(["level"] if base.labels else [])]
    index = pd.MultiIndex.from_tuples(parts, names=levels)
    return pd.DataFrame(list(parts.values()), index if len(levels) > 1 else index.get_level_values(0), COLUMNS)


def _average(fit: Uncertain, population: Population, name: str, change: Change, level: float) -> NDArray:
    """(columns, labels, groups)"""
    warn_of_uncounted(counted := defined(change.function(fit.centre)) | np.logical_not(change.smooth))
    average = population.averager(counted)
    found = answer(fit, lambda theta: average(change.function(theta)), level, _coefficients_of(fit.core, name))
    if not np.all(change.smooth):
        found[:, :, average(1.0 * np.logical_not(change.smooth))[0] > 0] = np.nan
        warn(
            f"The prediction jumps, or has an infinite slope, at some rows' values of {name!r}, so it has no "
            "derivative there.",
            DataWarning,
        )
    return found


def _coefficients_of(core: Core, name: str) -> list[int]:
    """The positions of the terms that a column enters."""
    positions = []
    for design in core.designs:
        variables = {variable.name for variable in design.formula.variables if name in variable.columns()}
        labels = [label for label, own in zip(design.labels, design.owners, strict=True) if variables.intersection(own)]
        positions += [p for label in labels for p in core.problem.layout[f"{design.name}[{label}]"]]
    return positions


def _changes(
    fit: Uncertain, request: Request, rows: pd.DataFrame, name: str, levels: Sequence[Label] | None
) -> Iterator[Change]:
    core = fit.core

    def at(values: object, frame: pd.DataFrame = rows) -> OfParameters:
        return core.predictor(request, with_columns(frame, {name: values}), False).function

    def numbers(frame: pd.DataFrame) -> NDArray:
        return pd.to_numeric(column(frame, name), errors="coerce").to_numpy(float)

    if levels is None:
        fitted = numbers(core.sample.frame)[core.sample.needed.get(name, slice(None))]
        fitted = fitted[np.isfinite(fitted)]
        levels = [0, 1] if np.isin(fitted, (0, 1)).all() else None
    if levels is not None:
        for level in levels[1:]:
            yield Change(name if list(levels) == [0, 1] else f"{name}[{level}]", _difference(at(levels[0]), at(level)))
        return

    held = with_columns(rows, {pinned(name): rows[name]})
    ends = bracket(lambda own, values: np.atleast_2d(at(values, held.iloc[own])(fit.centre)), numbers(rows), fitted)
    if ends.smooth.all() and any(name in formula.stepped for formula in core.formulas):
        warn(
            f"A term jumps at some value of {name!r}, and the derivative leaves that jump out. For its effect, "
            "compute the term as a 0/1 column.",
            DataWarning,
        )
    width = np.where(ends.high > ends.low, ends.high - ends.low, np.nan)
    yield Change(name, _difference(at(ends.low, held), at(ends.high, held), width), ends.smooth)


def _difference(low: OfParameters, high: OfParameters, width: NDArray | float = 1.0) -> OfParameters:
    return lambda theta: (high(theta) - low(theta)) / width


def _warn_of_mediators(name: str, mediators: Sequence[str]) -> None:
    if mediators:
        warn(
            f"The effect of {name!r} holds {listing(mediators)} at the values in the data, and so leaves out what "
            "passes through those responses. For the total effect, pass direct=False.",
            BayeselWarning,
        )


def treatment_effects(fit: Uncertain, treatment: str, outcome: Outcome, direct: bool, level: float) -> pd.DataFrame:
    core, around = fit.core, None if direct else fit.centre
    population = Population.of(core, None, None)
    contrast = core.contrast(treatment, outcome, population.frame, around)
    if (frame := without_fillers(population.frame, core.sample, contrast.variables)) is not population.frame:
        contrast = core.contrast(treatment, outcome, frame, around)
    if direct:
        _warn_of_mediators(treatment, contrast.mediators)
    warn_of_uncounted(counted := defined(contrast.function(fit.centre)) & ~np.isnan(contrast.treated))
    averages = [
        population.averager(counted & chosen) for chosen in (True, contrast.treated == 1, contrast.treated == 0)
    ]

    def function(theta: NDArray) -> NDArray:
        effects = contrast.function(theta)
        return np.concatenate([average(effects)[0] for average in averages])

    found = answer(fit, function, level, _coefficients_of(core, treatment))
    return pd.DataFrame(found.T, ["ATE", "ATT", "ATU"], COLUMNS)
