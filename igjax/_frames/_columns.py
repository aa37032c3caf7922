"""The columns of a frame, their labels, and the index of its rows."""

import re
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas

LIBRARIES = "pandas", "polars", "pyarrow"


def library_of(data: object) -> str | None:
    """Name the library of a frame or a column, which may be of a subclass."""
    modules = (kind.__module__.partition(".")[0] for kind in type(data).__mro__)
    return next((module for module in modules if module in LIBRARIES), None)


def is_column(data: object) -> bool:
    """Whether this is a Series, or one of the other vectors of those libraries."""
    return hasattr(data, "__len__") and bool(library_of(data)) and column_labels(data) is None


def column_labels(data: Any) -> list[Hashable] | None:
    """Give the labels of a frame, or None for anything else."""
    if type(data).__name__ == "LazyFrame":
        raise ValueError("The data are a lazy frame. Pass data.collect().")
    if library_of(data) == "pyarrow" and hasattr(data, "column_names"):
        # A table that was made from a pandas frame keeps its index among the columns.
        index = (data.schema.pandas_metadata or {}).get("index_columns", ())
        names = (name for name in data.column_names if name not in index)
        return [name for name in names if not name.startswith("__index_level_")]
    # A Series has an attribute for each label of its index, and one may be "columns".
    is_frame = hasattr(data, "columns") and getattr(data, "ndim", 2) == 2
    return list(data.columns) if is_frame else None


def columns_of(data: Any) -> list[tuple[Hashable, Any]] | None:
    """Split a frame into its labels and columns. A label may occur twice."""
    if (labels := column_labels(data)) is None:
        return None
    if hasattr(data, "iloc"):
        return list(data.items())
    if library_of(data) == "pyarrow":
        pairs = zip(data.column_names, data.columns, strict=True)
        return [(label, column) for label, column in pairs if label in labels]
    return [(label, data[label]) for label in labels]


def index_of(data: Any) -> "pandas.Index | None":
    return data.index if hasattr(data, "iloc") and hasattr(data, "to_numpy") else None


def dates_of(index: Any) -> Any:
    """Give an index as it is if it holds dates, as stamps, periods or ISO text, or else None."""
    if index is None or not len(index):
        return None
    kind = index.inferred_type
    is_text = kind == "string" and re.match(r"\d{4}-\d\d(-\d\d|$)", str(index[0]))
    return index if is_text or kind in ("date", "datetime", "datetime64", "period") else None


def stamps_of(index: Any) -> np.ndarray | None:
    """Give a date index as NumPy's dates, or None for any other."""
    if dates_of(index) is None:
        return None
    index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    index = index.tz_convert(None) if getattr(index, "tz", None) else index
    return np.asarray(index, object if index.dtype.kind == "O" else None).astype("datetime64[s]")


def first_step_back(index: Any) -> int | None:
    """Find the first row of a date index that is earlier than the row before it, or is missing."""
    if dates_of(index) is None or index.is_monotonic_increasing:
        return None
    return int((~(index[1:] >= index[:-1])).argmax()) + 1


def check_time_order(index: Any, user: str) -> None:
    if (row := first_step_back(index)) is not None:
        raise ValueError(
            f"The date index is out of order: row {row} has {index[row]}, after {index[row - 1]}. "
            f"{user} reads the rows in the order of time. Sort them, with sort_index()."
        )


def first_difference(index: "pandas.Index", other: "pandas.Index") -> int | None:
    """Find the first row at which two indexes of one length differ, or give None.

    Only the labels count. `equals` also tells `Int64` from `int64`, and one time zone from another.
    """
    if index.equals(other):
        return None
    ours, theirs = (x.to_flat_index().to_numpy(object, na_value=None) for x in (index, other))
    return next((row for row, (a, b) in enumerate(zip(ours, theirs, strict=True)) if a != b), None)
