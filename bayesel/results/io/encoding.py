"""Specifications, frames and results as JSON plus plain numeric arrays. Decoding builds only the types listed here."""

import dataclasses
import datetime
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray


def encode(value: Any, arrays: list[NDArray]) -> Any:
    """JSON in which an object is ``{tag: content}``. Arrays are appended to ``arrays``, and named by position."""

    def each(items: Any) -> list[Any]:
        return [encode(item, arrays) for item in items]

    match value:
        case np.generic():
            return encode(pd.Timestamp(value) if isinstance(value, np.datetime64) else value.item(), arrays)
        case None | bool() | int() | float() | str():
            return value
        case list():
            return each(value)
        case tuple():
            return {"tuple": each(value)}
        case Mapping():
            return {"dict": [each(pair) for pair in value.items()]}
        case np.ndarray() if value.dtype.kind in "biuf":
            arrays.append(value)
            return {"array": [len(arrays) - 1, value.dtype.name, list(value.shape)]}
        case pd.DataFrame():
            return {"frame": each([value.index, list(value.columns), [_parts(value[name]) for name in value.columns]])}
        case pd.RangeIndex():
            return {"range": each([value.start, value.stop, value.step, value.name])}
        case pd.Index():
            return {
                "index": each([list(value.names), [_parts(value.get_level_values(k)) for k in range(value.nlevels)]])
            }
        case pd.Interval():
            return {"interval": each([value.left, value.right, value.closed])}
        case datetime.datetime():
            return {"timestamp": value.isoformat()}
        case Decimal():
            return float(value)
        case _ if dataclasses.is_dataclass(value):
            fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
            return {"record": each([type(value).__name__, fields])}
    return str(value)  # Labels of other types, such as periods, which their column's dtype restores.


def _parts(values: pd.Series | pd.Index) -> dict[str, Any]:
    if isinstance(values.dtype, pd.CategoricalDtype):
        array = values.array
        return {"codes": array.codes, "categories": array.categories, "ordered": bool(array.ordered)}
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        return {"numbers": values.to_numpy()}
    codes, distinct = pd.factorize(values)
    return {"codes": codes, "values": list(distinct), "dtype": str(values.dtype)}


def _join(parts: Mapping[str, Any]) -> Any:
    if "numbers" in parts:
        return parts["numbers"]
    if "categories" in parts:
        return pd.Categorical.from_codes(parts["codes"], parts["categories"], parts["ordered"])
    values = pd.Series([*parts["values"], None], dtype=object).iloc[parts["codes"]]
    try:
        return values.astype(parts["dtype"]).array
    except (TypeError, ImportError):  # An Arrow type, where Arrow is not installed: the values are the same.
        return values.array


def decode(value: Any, arrays: Mapping[int, NDArray], records: Mapping[str, Callable[..., Any]]) -> Any:
    if isinstance(value, list):
        return [decode(item, arrays, records) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    match tag, decode(content, arrays, records):
        case "tuple", items:
            return tuple(items)
        case "dict", pairs:
            return dict(pairs)
        case "array", [number, dtype, shape]:
            return arrays[number].astype(dtype).reshape(shape)
        case "frame", [index, names, columns]:
            return pd.DataFrame({name: _join(parts) for name, parts in zip(names, columns, strict=True)}, index)
        case "range", [start, stop, step, name]:
            return pd.RangeIndex(start, stop, step, name=name)
        case "index", [[name], [parts]]:
            return pd.Index(_join(parts), name=name, tupleize_cols=False)
        case "index", [names, levels]:
            return pd.MultiIndex.from_arrays([_join(parts) for parts in levels], names=names)
        case "interval", ends:
            return pd.Interval(*ends)
        case "timestamp", text:
            return pd.Timestamp(text)
        case "record", [name, fields]:
            return records[name](**fields)
    raise ValueError(f"unknown entry {tag!r}")
