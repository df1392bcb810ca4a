"""Right-hand sides as matrices, with one term a row and one observation a column."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from formulae.terms import Intercept, Model
from numpy.typing import NDArray

from bayesel.design.collinearity import independent_rows
from bayesel.design.columns import as_factor, column, is_categorical, is_number, numbers, regressor, rows_of
from bayesel.design.formulas import Formula
from bayesel.errors import DataError, DataWarning, SpecificationError, listing, warn

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Grouping:
    """The terms to the left of one ``| factor``, and the groups that they vary over."""

    name: str
    columns: tuple[str, ...]
    terms: tuple[Any, ...]

    @property
    def labels(self) -> list[str]:
        return _labels(self.terms)


@dataclass(frozen=True)
class Matrices:
    """A right-hand side on some rows."""

    common: NDArray
    offset: NDArray | None
    grouped: Mapping[str, tuple[NDArray, pd.Series]]  # For each grouping: its terms, and each row's group label.


class Design:
    """A right-hand side, with the factor levels, knots and dropped columns that its training rows settled.

    Rows outside ``used`` are zero in ``training``, whatever they hold.
    """

    def __init__(self, formula: Formula, frame: pd.DataFrame, used: NDArray, name: str, intercept: bool = True) -> None:
        self.formula, self.name = formula, name
        whole = {key: column(frame, key) for key in formula.columns}
        chosen = _at(pd.DataFrame(whole, index=frame.index, copy=False), used)
        read = {key: regressor(chosen[key], values, key in formula.factors) for key, values in whole.items()}
        self.levels = {key: list(values.cat.categories) for key, values in read.items() if is_categorical(values)}
        rows = pd.DataFrame({key: values.array for key, values in read.items()}, index=chosen.index, copy=False)

        model = formula.terms()
        if not intercept and Intercept() not in model.common_terms:
            model.common_terms.insert(0, Intercept())  # Factors are coded as if it were there, as cut points are.
        self._check_size(model.common_terms, len(rows))
        self.groupings = self._read_groupings(model.group_terms, rows)
        terms = self._evaluate(model.common_terms, rows)
        self._offsets = [term for term in terms if term.kind == "offset"]
        self._terms = [term for term in terms if term.kind != "offset"]
        labels = _labels(self._terms)
        if len(set(labels)) < len(labels):
            raise SpecificationError(f"Two terms of {formula.text!r} get one name. Compute one of them as a column.")
        if len(rows) < len(labels):
            raise DataError(f"Equation {name!r} has {len(labels)} coefficients but only {len(rows)} rows.")

        self._kept: Any = slice(None)
        found = self._assemble(rows, lambda term: term.data)
        kept = independent_rows(found.common, labels.index(INTERCEPT) if INTERCEPT in labels else None)
        if dropped := [label for label, keep in zip(labels, kept, strict=True) if not keep]:
            message = f"In equation {name!r}, dropped {listing(dropped)}: constant, or collinear with earlier terms."
            warn(message, DataWarning)
        if not intercept:
            kept[labels.index(INTERCEPT)] = False
        self._kept = slice(None) if kept.all() else kept
        self.labels = [label for label, keep in zip(labels, kept, strict=True) if keep]
        self.training = _spread(Matrices(found.common[self._kept], found.offset, found.grouped), used, 0.0)
        if formula.extras:
            self._check_row_by_row(rows, found.common[self._kept])

    def on(self, frame: pd.DataFrame, strict: bool = True) -> Matrices:
        """The matrices of other rows: NaN where a value is missing or, unless ``strict``, cannot be used."""
        read = {key: self._read_again(column(frame, key), strict) for key in self.formula.columns}
        rows = pd.DataFrame({key: values.array for key, values in read.items()}, index=frame.index, copy=False)
        complete = rows[self.term_columns].notna().all(axis=1).to_numpy()
        rows = _at(rows, complete)
        with self._explained():
            found = self._assemble(rows, lambda term: term.eval_new_data(rows), strict)
        return _spread(found, complete, np.nan)

    @cached_property
    def term_columns(self) -> list[str]:
        """The columns that are regressors, and do not merely name groups."""
        terms = [*self._terms, *self._offsets, *(term for group in self.groupings for term in group.terms)]
        return [key for key in self.formula.columns if any(key in term.var_names for term in terms)]

    def _read_again(self, values: pd.Series, strict: bool) -> pd.Series:
        if values.name not in self.term_columns:
            return as_factor(values)
        if values.name not in self.levels:
            if not strict and not is_number(values):
                return pd.to_numeric(values, errors="coerce").astype(float)
            return pd.Series(numbers(values, finite=strict), values.index)
        levels = pd.Index(self.levels[values.name], dtype=object)
        codes = levels.get_indexer(values.astype(object))
        unseen = (codes < 0) & values.notna().to_numpy()
        if strict and unseen.any():
            raise DataError(
                f"Column {values.name!r} has levels that equation {self.name!r} was not fitted on: "
                f"{listing(values[unseen].unique())}. It knows {listing(levels)}."
            )
        return pd.Series(pd.Categorical.from_codes(codes, self.levels[values.name]), values.index)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):  # What they make is refused by name, in _stack.
                yield
        except (DataError, SpecificationError):
            raise
        except (ValueError, TypeError, AttributeError, KeyError) as error:
            factors = f" These columns are factors: {listing(self.levels)}." if self.levels else ""
            raise DataError(f"Cannot evaluate {self.formula.text!r}: {error}.{factors}") from error

    def _evaluate(self, terms: Sequence[Any], rows: pd.DataFrame) -> list[Any]:
        model = Model(*terms)
        with self._explained():
            model.eval(rows, self.formula.namespace)
        return model.common_terms

    def _read_groupings(self, terms: Sequence[Any], rows: pd.DataFrame) -> list[Grouping]:
        groupings = []
        for name in dict.fromkeys(term.factor.name for term in terms):
            own = [term for term in terms if term.factor.name == name]
            columns = tuple(component.name for component in own[0].factor.components)
            if not set(columns) <= set(rows.columns):
                raise SpecificationError(f"In {self.formula.text!r}, only column names may follow a |.")
            groupings.append(Grouping(name, columns, tuple(self._evaluate([term.expr for term in own], rows))))
        return groupings

    def _assemble(self, rows: pd.DataFrame, values_of: Any, strict: bool = True) -> Matrices:
        def stack(terms: Sequence[Any]) -> NDArray:
            return _stack(terms, [values_of(term) for term in terms], rows, strict)

        grouped = {group.name: (stack(group.terms), _group_labels(rows, group.columns)) for group in self.groupings}
        offset = stack(self._offsets).sum(axis=0) if self._offsets else None
        return Matrices(stack(self._terms)[self._kept], offset, grouped)

    def _check_size(self, terms: Sequence[Any], count: int) -> None:
        widths = {t.name: math.prod(len(self.levels.get(key, "x")) for key in t.var_names) for t in terms}
        widest, width = max(widths.items(), key=lambda item: item[1], default=("", 0))
        needed = 4 * 8 * count * sum(widths.values())  # The matrix, and the copies that a fit makes of it.
        if width > 1 and (width >= count or needed > _memory()):
            limit = f"as many as its {count:,} rows" if width >= count else f"which need {needed / 1e9:,.0f} GB"
            raise DataError(
                f"Term {widest!r} of equation {self.name!r} would make {width:,} columns, {limit}. "
                f"Is it an identifier? Merge its levels, or use a group effect such as (1 | {widest})."
            )

    def _check_row_by_row(self, rows: pd.DataFrame, expected: NDArray) -> None:
        half = len(rows) // 2
        if not np.allclose(self.on(rows.iloc[half:]).common, expected[:, half:], rtol=1e-9, atol=0):
            raise SpecificationError(
                f"A function in {self.formula.text!r} depends on other rows, so predictions would be wrong. "
                "Compute it as a column, or use center() or scale()."
            )


def _memory() -> float:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 64e9


def _at(values: Any, chosen: NDArray) -> Any:
    return values if chosen.all() else values.iloc[np.flatnonzero(chosen)]


def _labels(terms: Sequence[Any]) -> list[str]:
    return [label for term in terms for label in term.labels]


def _group_labels(rows: pd.DataFrame, columns: Sequence[str]) -> pd.Series:
    labels = [rows[key].cat.rename_categories(str).astype("str") for key in columns]
    return labels[0].str.cat([other.to_numpy() for other in labels[1:]], sep=":") if labels[1:] else labels[0]


def _stack(terms: Sequence[Any], values: Sequence[Any], rows: pd.DataFrame, strict: bool) -> NDArray:
    labels = _labels(terms)
    matrix, first = np.empty((len(labels), len(rows))), 0
    for term, value in zip(terms, values, strict=True):
        width = len(term.labels)
        matrix[first : first + width] = np.asarray(value, dtype=float).reshape(len(rows), width).T
        first += width
    for label, row in zip(labels, matrix, strict=True):
        if not (finite := np.isfinite(row)).all():
            if strict:
                raise DataError(
                    f"Term {label!r} is NaN or infinite in {rows_of(rows, ~finite)}, as the log of zero or of a "
                    "negative number is. Change the term, or drop those rows."
                )
            row[~finite] = np.nan
    return matrix


def _spread(found: Matrices, chosen: NDArray, fill: float) -> Matrices:
    """Widen the matrices of the chosen rows to all rows."""
    if chosen.all():
        return found
    positions = np.flatnonzero(chosen)

    def widen(values: NDArray) -> NDArray:
        wide = np.full((*values.shape[:-1], len(chosen)), fill)
        wide[..., positions] = values
        return wide

    grouped = {
        name: (widen(terms), groups.set_axis(positions).reindex(range(len(chosen))))
        for name, (terms, groups) in found.grouped.items()
    }
    return Matrices(widen(found.common), None if found.offset is None else widen(found.offset), grouped)
