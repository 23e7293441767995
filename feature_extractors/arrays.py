"""Other libraries' arrays and tables, as NumPy arrays or tensors."""

import math
import os
from collections.abc import Sequence
from numbers import Number
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from feature_extractors.errors import Caveat, InputError
from feature_extractors.names import check_distinct

Array = np.ndarray | Tensor
ArrayType = TypeVar("ArrayType", bound=Array)
ColumnNames = tuple[str, ...]

_DOMINANT_SHARE = 0.96  # of the variance: five times the spread of all the other columns together
_DROWNED_SPREAD = 1 / 30  # of the widest column's


def is_array(value: object) -> bool:
    return hasattr(value, "__array__") or hasattr(value, "__dlpack__")


def is_vector(shape: Sequence[int]) -> bool:
    """Whether one sample of this shape is an embedding with spare axes, such as (1, d) or (d, 1, 1). No image is."""
    return len(shape) > 1 and math.prod(shape) == max(shape) > 4


def without_spare_axes(batch: ArrayType) -> ArrayType:
    """A batch of such embeddings as (n, d). Any other batch as it is."""
    return cast(ArrayType, batch.reshape(len(batch), -1)) if is_vector(batch.shape[1:]) else batch


def as_array(values: Any) -> Array:
    """Tensors stay where they are. Anything else comes by `__array__` or, failing that, by DLPack."""
    if isinstance(values, Tensor):
        return values
    if hasattr(values, "__dlpack__") and not hasattr(values, "__array__"):
        return torch.from_dlpack(values)
    try:
        array = np.asarray(values)
    except TypeError:  # arrays on a GPU may refuse to be copied unasked
        if not hasattr(values, "__dlpack__"):
            raise
        return torch.from_dlpack(values)
    is_jax_bfloat16 = array.dtype.kind == "V" and "float" in array.dtype.name
    return array.astype(np.float32) if is_jax_bfloat16 else array


def to_numpy(values: Any) -> np.ndarray:
    array = as_array(values)
    if isinstance(array, np.ndarray):
        return array
    narrow_float = array.is_floating_point() and array.element_size() < 4
    return (array.float() if narrow_float else array).numpy(force=True)


def _column_keys(values: Any) -> list[Any] | None:
    """Of a table from pandas, Polars or Arrow."""
    if not hasattr(values, "__array__"):
        return None
    keys = getattr(values, "column_names", getattr(values, "columns", None))
    index = index_columns(values.schema) if hasattr(values, "column_names") and hasattr(values, "schema") else []
    return None if keys is None else [key for key in keys if key not in index]


def index_columns(arrow_schema: Any) -> list[str]:
    """Those in which pandas has saved its index. They name the rows, and are no features."""
    saved = (getattr(arrow_schema, "pandas_metadata", None) or {}).get("index_columns", [])
    return [name for name in arrow_schema.names if name in saved or name.startswith("__index_level_")]


def is_table(source: Any) -> bool:
    """A table of some library, or what may be the path of one."""
    return isinstance(source, str | os.PathLike) or columns_of(source) is not None


def columns_of(values: Any) -> ColumnNames | None:
    """A table's column names, or None for anything else."""
    keys = _column_keys(values)
    return None if keys is None else tuple(map(str, keys))


def table_values(table: Any, title: str) -> np.ndarray:
    keys = _column_keys(table) or []
    check_distinct(keys, title)
    columns = [_numbers(table[key], f"{title}: the column {str(key)!r}") for key in keys]
    return np.stack(columns, 1) if columns else np.empty((0, 0))


def _numbers(column: Any, title: str) -> np.ndarray:
    values = np.asarray(column)
    if values.dtype == object and all(isinstance(value, Number | np.bool_) for value in values):
        values = values.astype(float)
    if values.dtype.kind not in "fiub" or str(getattr(column, "dtype", "")).lower().startswith("categor"):
        raise InputError(
            f"{title} does not hold numbers in every row. Drop it, fill its gaps, or encode it as numbers."
        )
    return values


def column_order(columns: ColumnNames, wanted: ColumnNames, title: str, other: str) -> list[int]:
    """Where each of the `wanted` columns is."""
    if set(columns) != set(wanted):
        only = ((title, sorted(set(columns) - set(wanted))), (other, sorted(set(wanted) - set(columns))))
        listing = "; ".join(f"only {name} has {', '.join(map(repr, extra[:8]))}" for name, extra in only if extra)
        raise InputError(f"The tables differ in their columns: {listing}.")
    places = {name: place for place, name in enumerate(columns)}
    return [places[name] for name in wanted]


def in_column_order(values: Any, wanted: ColumnNames | None, title: str, other: str = "the data") -> Any:
    """A table as an array with the `wanted` columns, if any are. Anything else as it is."""
    columns = columns_of(values)
    if columns is None:
        return values
    return table_values(values, title)[:, column_order(columns, wanted or columns, title, other)]


def scale_warnings(values: Array, columns: ColumnNames) -> list[str]:
    """A table's columns come in their own units, unlike a network's features."""
    spreads = to_numpy(values).astype(float).std(0)
    varying = spreads[spreads > 0]
    if len(varying) < 2:
        return []
    widest = varying.max()
    if widest**2 < _DOMINANT_SHARE * np.square(varying).sum() and np.median(varying) > _DROWNED_SPREAD * widest:
        return []
    typical = np.median(np.sort(varying)[:-1])
    text = (
        f"The column {columns[spreads.argmax()]!r} varies {widest / typical:,.0f} times as much as a typical other, "
        "so only the whitened kernel sees the rest. For all else, divide every table's columns by the reference's "
        "standard deviations."
    )
    return [Caveat(text, "scales")]
