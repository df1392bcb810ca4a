"""Average marginal effects and treatment effects, as differences of predictions."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from bayesel.design.columns import Data, as_factor, as_frame, column, numbers
from bayesel.errors import DataError, DataWarning, SpecificationError, suggest, warn
from bayesel.results.contract import COLUMNS, Core, OfParameters, Request
from bayesel.results.findings import Uncertain

_STEP = 1e-4  # Of a column's standard deviation.


@dataclass(frozen=True)
class _Change:
    """A column's effect is the difference in prediction between two of its values, over ``width``."""

    label: str
    name: str
    low: Any
    high: Any
    width: float = 1.0


def average_effects(
    fit: Uncertain, request: Request, data: Data | None, variables: Any, at: Mapping[str, Any], by: Any, level: float
) -> pd.DataFrame:
    core = fit.core
    frame = core.sample.frame if data is None else as_frame(data)
    if not isinstance(at, Mapping):
        raise SpecificationError("at must map columns to values, as in {'age': 40} or {'age': data.age.mean()}.")
    if not len(frame):
        raise DataError("The data have no rows to average over.")
    base = core.predictor(request, frame, data is not None)
    names = (
        list(base.variables) if variables is None else [variables] if isinstance(variables, str) else list(variables)
    )
    for name in (name for name in [*names, *at] if name not in base.variables):
        raise SpecificationError(
            f"The prediction does not depend on a column {name!r}. {suggest(name, base.variables)}"
        )
    if not names:
        raise SpecificationError("The prediction depends on no column, so there are no effects.")
    groups, keys = _groups(frame, by)
    weights = _weights(core, frame, data)
    grid = {name: list(values) for name, values in at.items() if np.ndim(values)}

    parts, lost = {}, 0
    for setting in itertools.product(*grid.values()):
        rows = frame.assign(**{**at, **dict(zip(grid, setting, strict=True))})
        if at:  # A row that could be predicted before, so that any error now is about ``at``.
            usable = np.isfinite(np.atleast_2d(base.function(fit.centre))).all(axis=0)
            core.predictor(request, rows[usable].iloc[:1], True)
        for change in (change for name in names for change in _changes(name, base.variables[name], core, rows)):
            difference = _difference(core, request, rows, change)
            defined = np.isfinite(np.atleast_2d(difference(fit.centre))).all(axis=0)
            lost = max(lost, int((~defined).sum()))
            average = _averager(groups, len(keys), weights * defined)
            found = fit.summarise(_composed(average, difference), level)
            if change.width != 1 and _has_jump(core, request, rows, change, fit.centre, average):
                warn(
                    f"The prediction jumps at some rows' values of {change.name!r}, so it has no derivative there.",
                    DataWarning,
                )
                found = np.full_like(found, np.nan)
            elif change.width != 1 and any(change.name in formula.stepped for formula in core.formulas):
                warn(
                    f"A term jumps at some value of {change.name!r}, and the derivative leaves that jump out. For "
                    "its effect, compute the term as a 0/1 column.",
                    DataWarning,
                )
            for (g, key), (k, label) in itertools.product(enumerate(keys), enumerate(base.labels or [None])):
                parts[(*setting, *key, change.label, *([label] if base.labels else []))] = (g, found[:, k, g])
    if lost:
        warn(
            f"{lost:,} of {len(frame):,} rows lack a value that the prediction needs, and are not in the average.",
            DataWarning,
        )

    order = {setting: number for number, setting in enumerate(itertools.product(*grid.values()))}
    labels = sorted(parts, key=lambda label: (order[label[: len(grid)]], parts[label][0]))
    levels = [*grid, *([by] if isinstance(by, str) else by or []), "variable", *(["level"] if base.labels else [])]
    index = (
        pd.MultiIndex.from_tuples(labels, names=levels)
        if len(levels) > 1
        else pd.Index([x for (x,) in labels], name="variable")
    )
    return pd.DataFrame([parts[label][1] for label in labels], index, COLUMNS)


def _weights(core: Core, frame: pd.DataFrame, data: Data | None) -> NDArray:
    name = core.arguments["weights"]
    if data is None or name is None:
        return core.sample.weights if data is None else np.ones(len(frame))
    if name not in frame.columns:
        raise DataError(f"The model is weighted, so the new data need column {name!r}. Set it to 1 for a plain mean.")
    weights = numbers(column(frame, name))
    if not (weights >= 0).all():
        raise DataError(f"Weights in column {name!r} are negative or missing in the new data.")
    return weights


def _groups(frame: pd.DataFrame, by: Any) -> tuple[NDArray, list[tuple]]:
    if by is None:
        return np.zeros(len(frame), int), [()]
    factors = [as_factor(column(frame, name, "by")) for name in (by if isinstance(by, list | tuple) else [by])]
    for factor in (factor for factor in factors if factor.isna().any()):
        raise DataError(
            f"Column {factor.name!r} in by= has missing values. Fill them, or pass data= without those rows."
        )
    distinct, groups = np.unique([factor.cat.codes for factor in factors], axis=1, return_inverse=True)
    return groups.ravel(), [
        tuple(f.cat.categories[code] for f, code in zip(factors, codes, strict=True)) for codes in distinct.T
    ]


def _changes(name: str, levels: Sequence[Any] | None, core: Core, rows: pd.DataFrame) -> Iterator[_Change]:
    if levels is not None:
        yield from (_Change(name if list(levels) == [0, 1] else f"{name}[{x}]", name, levels[0], x) for x in levels[1:])
        return
    fitted, values = (
        pd.to_numeric(column(frame, name), errors="coerce").to_numpy(float) for frame in (core.sample.frame, rows)
    )
    fitted = fitted[np.isfinite(fitted)]
    if np.isin(fitted, (0, 1)).all():
        yield _Change(name, name, 0.0, 1.0)
    else:
        # The median distance keeps the step small beside most values of a skewed column, which may be in a log.
        step = _STEP * (np.median(np.abs(fitted - np.median(fitted))) or fitted.std() or 1.0)
        yield _Change(name, name, values - step, values + step, 2 * step)


def _difference(core: Core, request: Request, rows: pd.DataFrame, change: _Change) -> Callable[[NDArray], NDArray]:
    low, high = (
        core.predictor(request, rows.assign(**{change.name: x}), False).function for x in (change.low, change.high)
    )
    return lambda theta: (high(theta) - low(theta)) / change.width


def _has_jump(core: Core, request: Request, rows: pd.DataFrame, change: _Change, theta: NDArray, average: Any) -> bool:
    """A slope that halves when the step doubles comes from a term such as I(x > 12)."""
    wider = _Change("", change.name, change.low - change.width / 2, change.high + change.width / 2, 2 * change.width)
    near, far = (average(_difference(core, request, rows, step)(theta)) for step in (change, wider))
    return bool((np.abs(near - far) * change.width > 1e-9 + 0.1 * np.abs(near) * change.width).any())


def _averager(groups: NDArray, count: int, weights: NDArray) -> Callable[[NDArray], NDArray]:
    """From (rows,) or (labels, rows) to (labels, groups). Rows of no weight may hold NaN."""
    used, totals = np.flatnonzero(weights), np.bincount(groups, weights, count)
    matrix = sparse.csr_array((weights[used] / totals[groups[used]], (groups[used], used)), (count, len(groups)))
    return lambda values: np.where(totals > 0, (matrix @ np.atleast_2d(values).T).T, np.nan)


def treatment_effects(fit: Uncertain, treatment: str, outcome: Any, level: float) -> pd.DataFrame:
    sample = fit.core.sample
    contrast = fit.core.contrast(treatment, outcome, sample.frame)
    defined = np.isfinite(contrast.function(fit.centre)) & ~np.isnan(contrast.treated)
    if not defined.all():
        warn(
            f"{(~defined).sum():,} of {len(defined):,} rows lack a needed value, and are not in the averages.",
            DataWarning,
        )
    weights = (sample.weights * np.array([defined, contrast.treated == 1, contrast.treated == 0]))[:, defined]
    found = fit.summarise(lambda theta: weights @ contrast.function(theta)[defined] / weights.sum(axis=1), level)
    return pd.DataFrame(found.T, ["ATE", "ATT", "ATU"], COLUMNS)


def _composed(outer: OfParameters, inner: OfParameters) -> OfParameters:
    return lambda theta: outer(inner(theta))
