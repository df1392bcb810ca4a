"""Choose the rows that a model uses, and account for the others."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from bayesel.design.columns import as_columns, column, numbers, rows_of
from bayesel.design.labels import identifiers
from bayesel.design.yes_no import binary, says_yes
from bayesel.errors import DataError, DataWarning, warn

_LARGE_WEIGHT, _MANY_VALUES = 10, 50


@dataclass(frozen=True)
class Sample:
    """The rows in use, their weights, and how many others were left out for each reason."""

    frame: pd.DataFrame
    kept: NDArray
    weights: NDArray
    left_out: Mapping[str, int]
    needed: Mapping[str, NDArray]  # For each column that the likelihood reads, the rows where it does.

    def clusters(self, name: str | None) -> NDArray | None:
        """A number from 0 for each row's cluster."""
        if name is None:
            return None
        codes = identifiers(self.frame, name, "cluster")
        if (codes < 0).any():
            raise DataError(f"Cluster column {name!r} is missing in {rows_of(self.frame, codes < 0)}.")
        if codes.max() < 1:
            raise DataError(f"Cluster column {name!r} has only one value.")
        return codes

    def has_sampling_weights(self, name: str | None) -> bool:
        """Whether the weights are unlikely to count rows: fractional, or large in data that are no table of counts."""
        if (self.weights % 1).any():
            return True
        if self.weights.mean() < _LARGE_WEIGHT or not np.ptp(self.weights):
            return False
        rows = self.frame[[key for key in self.needed if key != name]]
        return bool(rows.duplicated().any() or (rows.nunique() > max(_MANY_VALUES, len(rows) / 2)).any())


class RowLedger:
    """Collects what each equation needs. A row that lacks any of it is dropped from all of them."""

    def __init__(self, frame: pd.DataFrame) -> None:
        if not len(frame):
            raise DataError("The data have no rows.")
        self._frame = frame
        self._missing: dict[str, NDArray] = {}
        self._needed: dict[str, NDArray] = {}

    def lose(self, label: str, rows: NDArray) -> None:
        self._missing[label] = self._missing.get(label, False) | rows

    def require(self, names: Iterable[str], rows: NDArray | bool = True) -> None:
        for name in names:
            self._needed[name] = self._needed.get(name, np.zeros(len(self._frame), bool)) | rows
            self.lose(repr(name), column(self._frame, name).isna().to_numpy() & rows)

    def require_any(self, names: Sequence[str], rows: NDArray) -> None:
        missing = np.all([column(self._frame, name).isna() for name in names], axis=0)
        self.lose(" and ".join(map(repr, names)), missing & rows)

    def look_up(self, names: Iterable[str]) -> None:
        """Check that columns exist, though their values may be missing."""
        for name in names:
            column(self._frame, name)

    def flag(self, name: str, rows: NDArray | bool = True) -> NDArray:
        """Where a yes-or-no column says yes."""
        self.require([name], rows)
        return says_yes(self._frame, name)

    def close(self, weights: str | None, applies: NDArray | bool = True) -> Sample:
        count = len(self._frame)
        mass = np.ones(count) if weights is None else self._read_weights(weights, applies)
        lost = np.any([np.zeros(count, bool), *self._missing.values()], axis=0)
        reasons = {"missing values": lost, "no equation applies": ~lost & np.logical_not(applies)}
        reasons["zero weight"] = ~lost & applies & (mass == 0)
        kept = ~np.any(list(reasons.values()), axis=0)
        counts = ", ".join(f"{label} ({rows.sum():,})" for label, rows in self._missing.items() if rows.any())
        if not kept.any():
            cause = f"Values are missing in {counts}." if counts else "Check where= and weights=."
            raise DataError(f"No row can be used. {cause}")
        if lost.any():
            warn(f"Dropped {lost.sum():,} of {count:,} rows for missing values in {counts}.", DataWarning)
        if reasons["zero weight"].any():
            warn(f"Dropped {reasons['zero weight'].sum():,} of {count:,} rows where {weights!r} is 0.", DataWarning)
        left_out = {reason: int(rows.sum()) for reason, rows in reasons.items() if rows.any()}
        needed = {name: rows[kept] for name, rows in self._needed.items()}
        return Sample(self._frame if kept.all() else self._frame[kept], kept, mass[kept], left_out, needed)

    def _read_weights(self, name: str, applies: NDArray | bool) -> NDArray:
        mass = numbers(column(self._frame, name, "weights"))
        self.require([name], applies)
        if (mass < 0).any():
            raise DataError(f"Weights in column {name!r} are negative in {rows_of(self._frame, mass < 0)}.")
        return mass


def read_mask(where: ArrayLike, frame: pd.DataFrame) -> NDArray:
    """A user's boolean mask, in the order of the frame's rows."""
    if isinstance(where, pd.Series) and not where.index.equals(frame.index):
        if not where.index.is_unique or not frame.index.isin(where.index).all():
            raise DataError("The index of the where= mask does not match the data's. Build it from the same frame.")
        where = where.reindex(frame.index)
    if np.shape(where) != (len(frame),):
        raise DataError(
            f"where= must be a column name, or a boolean mask with one entry for each of {len(frame)} rows."
        )
    values = column(as_columns(where=where), "where")
    if values.isin([-1, -2]).all():
        raise DataError("The where= mask holds -1 and -2, which ~ makes of 0 and 1. Write data[name] == 0 instead.")
    mask = binary(values)
    if np.isnan(mask).any():
        raise DataError("The where= mask has missing values. Fill them, or name a column so that those rows drop.")
    return mask == 1
