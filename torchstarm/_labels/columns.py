"""The columns of a table as floats, and floats as those columns again."""

from decimal import Decimal

import numpy as np
import pandas as pd

from torchstarm._labels.labels import narrowed

_NUMBERS = ("floating", "integer", "mixed-integer-float", "decimal")


def is_numeric(column: pd.Series) -> bool:
    if column.dtype.kind == "c":
        raise TypeError(f"column {column.name!r} is complex, but a table must be real")
    if column.dtype == object:
        return pd.api.types.infer_dtype(column.dropna()) in _NUMBERS
    return column.dtype.kind in "iuf"


def as_floats(columns: pd.DataFrame) -> np.ndarray:
    """`(columns, rows)`, with NaN for every kind of missing value."""
    return np.stack([each.to_numpy(dtype=float, na_value=np.nan) for _, each in columns.items()])


def filled(column: pd.Series, holes: np.ndarray, values: np.ndarray) -> pd.Series:
    """`column` in its own dtype, with `values` in its `holes` and all else untouched."""
    if not holes.any():
        return column
    if isinstance(column.dtype, pd.SparseDtype):
        return filled(column.sparse.to_dense(), holes, values).astype(column.dtype)
    is_left = holes & np.isnan(values)
    if is_left.any() and column.dtype.kind in "iu" and isinstance(column.dtype, np.dtype):
        column = column.convert_dtypes()  # a mask made holes that plain integers cannot hold
    array, is_new = column.array.copy(), holes & ~is_left
    new = narrowed(values[is_new], _stored(column))
    is_decimal = pd.api.types.infer_dtype(column) == "decimal"
    array[is_new] = [Decimal(str(value)) for value in new] if is_decimal else new
    if is_left.any():
        array[is_left] = np.nan if isinstance(column.dtype, np.dtype) else None
    return pd.Series(array, index=column.index, dtype=column.dtype)


def replaced(column: pd.Series, values: np.ndarray) -> pd.Series:
    """`values` in the dtype of `column`, or in float64 if that is not a float."""
    dtype = column.dtype if column.dtype.kind == "f" else float
    return pd.Series(values, index=column.index).astype(dtype)


def _stored(column: pd.Series) -> np.dtype:
    return np.dtype(getattr(column.dtype, "numpy_dtype", column.dtype))
