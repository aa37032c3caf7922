"""The cells of one column as numbers."""

import datetime
import itertools
import numbers
from decimal import Decimal
from typing import Any

import numpy as np


def numbers_of(column: Any, name: str) -> np.ndarray:
    """Read numbers or flags, with NaN in a missing cell. An error calls the column `name`."""
    # NumPy would get some category in place of each missing cell of a chunked pyarrow column.
    array = np.asarray(column if _dictionary(column) is None else as_list(column))
    if array.dtype.kind in "fiub" and array.ndim == 1:
        return array
    missing = np.array([cell is None or type(cell).__name__ == "NAType" for cell in array], bool)
    if (bad := ~missing & ~np.array(list(map(_is_number, array)), bool)).any():
        remedy = (
            "Make the dates the index, as .set_index does, or leave them out."
            if isinstance(array[bad.argmax()], np.datetime64 | datetime.date)
            else "Convert the column to numbers, as .cat.codes does for categories, or drop it."
        )
        raise ValueError(
            f"{name} has text or other values that are not numbers in {listed_rows(bad, array)}. "
            + remedy
        )
    return np.where(missing, np.nan, array).astype(float)


def numbers_in_units(column: Any, name: str) -> np.ndarray:
    """Read a column whose values matter, and not only their ranks."""
    if (levels := levels_in_own_order(column)) is not None:
        raise ValueError(
            f"{name} has the ordered categories {levels}, which are not rising numbers. Convert "
            "the column to numbers in that order, as .cat.codes does."
        )
    return numbers_of(column, name)


def is_categorical(column: Any) -> bool:
    kind = type(getattr(column, "dtype", None)).__name__
    return kind.startswith(("Categorical", "Enum")) or _dictionary(column) is not None


def ordered_levels(column: Any) -> list[Any] | None:
    """List a column's categories from the least to the greatest, if they have an order."""
    if (encoded := _dictionary(column)) is not None:
        whole = encoded.combine_chunks() if hasattr(encoded, "chunks") else encoded
        return whole.dictionary.to_pylist() if whole.type.ordered else None
    kind: Any = getattr(column, "dtype", None)
    is_ordered = getattr(kind, "ordered", False) or type(kind).__name__ == "Enum"
    return kind.categories.to_list() if is_ordered else None


def levels_in_own_order(column: Any) -> list[Any] | None:
    """Give the ordered categories of a column, unless they are numbers that rise."""
    levels = ordered_levels(column) or []
    rises = all(map(_is_number, levels)) and all(a < b for a, b in itertools.pairwise(levels))
    return None if rises else levels


def as_list(column: Any) -> list[Any]:
    return column.to_pylist() if hasattr(column, "to_pylist") else list(column)


def listed_rows(bad: np.ndarray, values: np.ndarray) -> str:
    """Name the first few of some rows for a message, each with its value."""
    rows = np.flatnonzero(bad)
    listed = ", ".join(f"{row} ({values[row]!s})" for row in rows[:5])
    more = f" and {len(rows) - 5} more" if len(rows) > 5 else ""
    return f"row{'s' * (len(rows) > 1)} {listed}{more}"


def _is_number(cell: object) -> bool:
    # NumPy counts a duration among the integers.
    is_real = isinstance(cell, numbers.Real | Decimal | np.bool_)
    return is_real and not isinstance(cell, np.timedelta64)


def _dictionary(column: Any) -> Any:
    """Give the pyarrow array of a column of categories, which a pandas Series may wrap, or None."""
    if hasattr(getattr(column, "dtype", None), "pyarrow_dtype"):
        column = getattr(column, "array", column).__arrow_array__()
    return column if type(getattr(column, "type", None)).__name__ == "DictionaryType" else None
