"""A copy of a table with some cells filled in, whose columns keep their types."""

import importlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from igjax._frames._cells import as_list, is_categorical, levels_in_own_order
from igjax._frames._columns import column_labels, library_of


def filled(data: Any, gaps: np.ndarray, values: np.ndarray) -> Any:
    """Put `values` in the cells that `gaps` flags. Both have the shape of the data."""
    labels = list(data) if isinstance(data, Mapping) else column_labels(data)
    if labels is None:
        array = np.array(data)
        array = array if array.dtype.kind == "f" else values
        return np.where(gaps, values, array).astype(array.dtype)
    found: Any = (
        dict(data) if isinstance(data, Mapping) else data.copy() if hasattr(data, "iloc") else data
    )
    for j in np.flatnonzero(gaps.any(0)).tolist():
        old = data.iloc[:, j] if hasattr(data, "iloc") else data[labels[j]]
        new = _column(old, gaps[:, j], values[:, j])
        if isinstance(data, Mapping):
            found[labels[j]] = new
        elif hasattr(data, "iloc"):
            found.isetitem(j, new)
        elif library_of(data) == "polars":
            found = found.with_columns(new)
        else:
            place = data.column_names.index(labels[j])
            found = found.set_column(place, data.schema.field(place), new)
    return found


def _column(column: Any, gaps: np.ndarray, values: np.ndarray) -> Any:
    library, rows = library_of(column), np.flatnonzero(gaps)
    if library is None:
        return filled(column, gaps, values)
    old = as_list(column)
    cells = _as_cells(
        column, [x for x, gap in zip(old, gaps, strict=True) if not gap], values[rows]
    )
    if library == "pandas":
        column = column.copy()
        column.iloc[rows] = (
            np.array(cells, column.dtype) if isinstance(column.dtype, np.dtype) else cells
        )
        return column
    for row, cell in zip(rows, cells, strict=True):
        old[row] = cell
    module = importlib.import_module(library)
    if library == "polars":
        return module.Series(column.name, old, column.dtype)
    if not is_categorical(column):
        return module.array(old, column.type)
    levels = column.combine_chunks().dictionary
    codes = module.array(list(map(levels.to_pylist().index, old)), column.type.index_type)
    return module.DictionaryArray.from_arrays(codes, levels, ordered=column.type.ordered)


def _as_cells(column: Any, seen: list[Any], values: np.ndarray) -> list[Any]:
    """Give each value as the nearest thing that the column can hold."""
    if (levels := levels_in_own_order(column)) is not None:
        return [levels[k] for k in np.clip(np.round(values), 0, len(levels) - 1).astype(int)]
    if is_categorical(column):
        levels = list(getattr(getattr(column, "dtype", None), "categories", sorted(set(seen))))
        return [levels[k] for k in abs(values[:, None] - np.array(levels, float)).argmin(1)]
    kind = str(getattr(column, "type", None) or column.dtype).lower()
    if "bool" in kind or (seen and all(isinstance(x, bool | np.bool_) for x in seen)):
        return (values > 0.5).tolist()
    return np.round(values).astype(int).tolist() if "int" in kind else values.tolist()
