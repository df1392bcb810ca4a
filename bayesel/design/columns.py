"""Read single columns as people really have them, and refuse what is ambiguous."""

import re
import unicodedata
from collections.abc import Callable, Hashable
from decimal import Decimal
from numbers import Real
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from pandas.api import types

from bayesel.errors import DataError, SpecificationError, listing, suggest

type Label = Hashable  # One value of a column: a level, an id or a band.
type Data = pd.DataFrame | SupportsToPandas

_MISSING_MARK = re.compile(r"\.[a-z]?|\.\.+|-+|\?|n/?a|n\.a\.|nan|null|missing|#[a-z/0]+[!?]?", re.IGNORECASE)
_NUMBER_LIKE = re.compile(r"[-+\u2212(]?[$€£]?\s*[-+\u2212]?[.,]?\d[\d.,'\u2019\s]*(e[-+]?\d+)?\s*[%$€£)-]?", re.I)

# No, then yes.
_BINARY_LABELS = [
    ("0", "1"),
    ("0.0", "1.0"),
    ("no", "yes"),
    ("n", "y"),
    ("false", "true"),
    ("f", "t"),
    ("nein", "ja"),
    ("non", "oui"),
    ("no", "si"),
    ("no", "sí"),
    ("absent", "present"),
    ("failure", "success"),
    ("control", "treated"),
    ("control", "treatment"),
]
_NEGATIONS = ("no", "non", "not", "un")


class SupportsToPandas(Protocol):
    """A Polars frame, for one."""

    def to_pandas(self) -> pd.DataFrame: ...


def as_frame(data: Data) -> pd.DataFrame:
    """A pandas frame that later changes to the user's own leave alone."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)  # Copy-on-write does the rest.
    if hasattr(data, "to_pandas") and hasattr(data, "columns"):
        return data.to_pandas()
    raise SpecificationError(f"data must be a pandas or Polars DataFrame, not {type(data).__name__}.")


def as_columns(**arrays: ArrayLike) -> pd.DataFrame:
    """Arrays as a frame, matched by position."""
    return pd.DataFrame(
        {name: pd.Series(values).array if np.ndim(values) else values for name, values in arrays.items()}
    )


def column(frame: pd.DataFrame, name: str, argument: str = "This argument") -> pd.Series:
    """One column, with blank text as missing and other text trimmed."""
    if not isinstance(name, str | int):
        raise SpecificationError(
            f"{argument} must be a column's name, not a {type(name).__name__}. Add the values to the data first, and "
            "then give the name of a column."
        )
    if name not in frame.columns:
        raise SpecificationError(f"There is no column {name!r}. {_explain_absence(name, frame)}")
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise DataError(f"{values.shape[1]} columns are named {name!r}. Rename or drop all but one.")
    if isinstance(values.dtype, pd.ArrowDtype) and values.dtype.type is pd.CategoricalDtype.type:
        values = values.astype(object)
    if is_categorical(values):
        trimmed = [_trim(level) for level in values.cat.categories]
        if trimmed == list(values.cat.categories):
            return values
        levels = [level for level in dict.fromkeys(trimmed) if level is not None]
        return _map(values, _trim).astype(pd.CategoricalDtype(levels, values.cat.ordered))
    if types.is_complex_dtype(values) or values.dtype.kind in "mM":
        raise DataError(f"Column {name!r} holds {values.dtype} values. Convert them to plain numbers, such as years.")
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        return values.astype(float)
    if types.is_numeric_dtype(values) or types.is_bool_dtype(values):
        return pd.Series(values.to_numpy(float, na_value=np.nan), values.index, name=name, copy=False)
    values = _map(values, _trim)
    if all(isinstance(value, Real | Decimal | np.bool_) for value in values.dropna().unique()):
        return values.astype(float)
    return values


def _trim(value: Label) -> Label:
    return (value.strip().strip("\ufeff") or None) if isinstance(value, str) else value


def _map(values: pd.Series, function: Callable[[Label], object]) -> pd.Series:
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:
        raise DataError(f"Column {values.name!r} holds lists or other containers, not single values.") from None
    mapped = np.array([*map(function, distinct), None], dtype=object)
    return pd.Series(mapped[codes], values.index, dtype=object, name=values.name)


def _explain_absence(name: Label, frame: pd.DataFrame) -> str:
    headers = [str(header) for header in frame.columns]
    for separator in ";\t|,":
        if any(str(name) in (part.strip('" ') for part in h.split(separator)) for h in headers if separator in h):
            return f"The header was not split into columns: read the file with sep={separator!r}."
    if any(
        str(cell).strip() == name for cell in [*frame.head(10).to_numpy().ravel(), *np.ravel(list(frame.index[:10]))]
    ):
        return "That name is among the first rows, so a title may stand above the header: try skiprows= or header=."
    if name in frame.index.names:
        return "It is in the index: call reset_index() first."
    return suggest(name, frame.columns)


def is_categorical(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype)


def is_number(values: pd.Series) -> bool:
    return values.dtype.kind == "f"


def _parse(value: Any) -> float | None:
    try:
        return None if isinstance(value, str) and "_" in value else float(value)
    except (TypeError, ValueError):
        return None


def _text_error(name: Label, values: list[Label]) -> DataError:
    if isinstance(values[0], pd.Interval):
        return DataError(f"Column {name!r} holds bands, not numbers. As a response, it needs bs.Interval(formula).")
    if any("," in str(value) and _NUMBER_LIKE.fullmatch(str(value)) for value in values):
        cure = "If commas mark decimals or thousands, read the file with decimal=',' or thousands=','."
    elif any(_MISSING_MARK.fullmatch(str(value)) for value in values):
        cure = "If these mark missing values, read the file with na_values=, or replace them with NaN."
    else:
        cure = "Convert it with pd.to_numeric, or make it a categorical if it is a factor."
    return DataError(f"Column {name!r} holds text where numbers were expected: {listing(values, 4)}. {cure}")


def numbers(values: pd.Series, finite: bool = True) -> NDArray:
    """A column that must be numeric. Missing values stay NaN."""
    if not is_number(values):
        if unreadable := [value for value in values.dropna().unique() if _parse(value) is None]:
            raise _text_error(values.name, unreadable)
        values = _map(values, _parse).astype(float)
    array = values.to_numpy()
    if finite and np.isinf(array).any():
        raise DataError(f"Column {values.name!r} is infinite in {rows_of(values, np.isinf(array))}. Mend or drop them.")
    return array


def regressor(values: pd.Series, elsewhere: pd.Series, factor: bool) -> pd.Series:
    """A regressor's rows as floats or as a factor. ``elsewhere`` is the whole column, used or not."""
    if is_number(values) and not factor:
        numbers(values)
        return values
    if not is_categorical(values) and not is_number(values):
        distinct = list(values.dropna().unique())
        marks = [value for value in distinct if _MISSING_MARK.fullmatch(str(value))]
        numeric = [value for value in distinct if _NUMBER_LIKE.fullmatch(str(value))]
        if not factor and numeric and 2 * len(numeric) >= len(distinct) - len(marks):
            read = numbers(values)
            # Placeholders on unused rows explain why the column is text. Without them, it may be meant as a factor.
            if all(_parse(value) is not None for value in elsewhere.dropna().unique()):
                raise _text_error(values.name, numeric)
            return pd.Series(read, values.index, name=values.name)
        if marks and not factor:
            raise _text_error(values.name, marks)
    return as_factor(values)


def as_factor(values: pd.Series) -> pd.Series:
    """An ordered categorical of the levels that occur: in their declared order, or else sorted."""
    if is_categorical(values):
        return values.cat.remove_unused_categories().cat.as_ordered()
    distinct = list(values.dropna().unique())
    if is_number(values):
        levels = pd.Categorical(values, sorted(distinct), ordered=True)
        return pd.Series(levels.rename_categories(plain_number), values.index, name=values.name)
    spellings: dict[str, Label] = {}
    for value in distinct:
        if (other := spellings.setdefault(unicodedata.normalize("NFKC", str(value)).casefold(), value)) is not value:
            raise DataError(
                f"Column {values.name!r} has both {other!r} and {value!r}. Use one spelling, or make the column a "
                "categorical if they are different levels."
            )
    return values.astype(pd.CategoricalDtype(sorted(distinct, key=str), ordered=True))


def plain_number(value: float) -> float | int:
    """2.0 as 2, so that labels do not depend on whether the column once held a NaN."""
    return int(value) if float(value).is_integer() else float(value)


def binary_labels(values: pd.Series) -> dict[Label, float]:
    """Map each value of a yes-or-no column to 0 or 1."""
    distinct = list(values.dropna().unique())
    words = {value: re.sub(r"[\s_-]+", "", value.casefold()) if isinstance(value, str) else "" for value in distinct}
    words |= {value: str(_parse(value)) for value in distinct if _parse(value) is not None}
    seen = set(words.values())
    negated = [(prefix + word, word) for word in seen for prefix in _NEGATIONS if prefix + word in seen]
    for no, yes in _BINARY_LABELS + negated:
        if seen <= {no, yes}:
            return {value: float(word == yes) for value, word in words.items()}
    if is_categorical(values) and len(distinct) == 2 and not any(_parse(value) is not None for value in distinct):
        # Stata's value labels arrive as a categorical in the order of their codes.
        levels = list(values.cat.remove_unused_categories().cat.categories)
        if values.cat.ordered and not seen.intersection(word for pair in _BINARY_LABELS for word in pair):
            return {levels[0]: 0.0, levels[1]: 1.0}
    if marks := [value for value in distinct if _MISSING_MARK.fullmatch(str(value))]:
        raise _text_error(values.name, marks)
    shown = sorted((plain_number(value) if is_number(values) else value for value in distinct), key=str)
    raise DataError(
        f"Column {values.name!r} must be 0/1, true/false or yes/no, but holds {listing(shown)}. "
        f"Recode it, for instance as data[{values.name!r}] == {listing(shown[-1:])}."
    )


def binary(values: pd.Series) -> NDArray:
    """A yes-or-no column as 0 and 1. Missing values stay NaN."""
    labels = binary_labels(values)
    return values.to_numpy() if is_number(values) else _map(values, labels.get).to_numpy(float, na_value=np.nan)


def says_yes(frame: pd.DataFrame, name: str) -> NDArray:
    """Where a yes-or-no column says yes."""
    return binary(column(frame, name)) == 1


def rows_of(values: pd.Series | pd.DataFrame, chosen: NDArray) -> str:
    """Count some rows and name the first few by their index labels."""
    count = int(np.sum(chosen))
    return f"{count} row{'s' * (count != 1)} (index {listing(values.index[chosen][:3])}{', ...' * (count > 3)})"
