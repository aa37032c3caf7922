"""Reading and checking the data of a fit."""

from collections.abc import Container, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from igjax._frames import (
    as_list,
    columns_of,
    index_of,
    is_column,
    levels_in_own_order,
    listed_rows,
    numbers_of,
    ordered_levels,
)
from igjax._jax import gathered, is_traced
from igjax.core import ColumnLabels, Labels, column_names, label_order, unmasked
from igjax.inference.data._frames import Form

# A table looks transposed if it has at least this many columns, and fewer rows than this.
_FEW = 10
# It must also have this many times as many columns as rows.
_WIDE = 3


class Table(NamedTuple):
    """Finite numbers, one observation a row."""

    values: np.ndarray
    labels: list[str]
    """How to name each column in a message."""
    frame: Labels = Labels()
    """The labels that the data came with."""
    form: Form = Form()

    def for_model(self, labels: ColumnLabels) -> "Table":
        """Put the columns in the order of a model's labels, which also name those of an array."""
        if self.frame.columns is None and labels and len(labels) == len(self.labels):
            return self._replace(labels=column_names(labels, len(labels)))
        if (order := label_order(labels, self.frame.columns)) is None:
            return self
        names = [self.labels[j] for j in order]
        return Table(
            self.values[:, order], names, self.frame.in_order(order), self.form.in_order(order)
        )

    def refuse(self, bad: np.ndarray, what: str, remedy: str) -> None:
        """Raise an error about the cells marked `bad`, if there are any."""
        places = [
            f"{label} has {what} in {listed_rows(flags, column)}"
            for label, flags, column in zip(self.labels, bad.T, self.values.T, strict=True)
            if flags.any()
        ]
        if places:
            more = f"; and so do {len(places) - 3} more columns" if len(places) > 3 else ""
            raise ValueError(f"In the data, {'; '.join(places[:3])}{more}. {remedy}")

    def check_orientation(self) -> None:
        """Refuse a few long rows. This is for a model that would take any number of columns."""
        rows, columns = self.values.shape
        if rows < _FEW <= columns and columns >= _WIDE * rows:
            raise ValueError(
                f"Expected data of shape (n, {rows}); received {(rows, columns)}. They look "
                "transposed: pass data.T, with one observation a row. To fit so few rows, give fit "
                f"an instance that has {columns} columns."
            )

    def check_units(self) -> None:
        self.form.check_units(self.frame.columns)

    def check_columns(self, dim: int) -> None:
        shape = self.values.shape
        if shape[1] != dim:
            remedy = (
                "They look transposed: pass data.T, with one observation a row."
                if shape[0] == dim
                else f"Select the {dim} columns to model. A Vine takes any number."
            )
            raise ValueError(f"Expected data of shape (n, {dim}); received {shape}. {remedy}")

    def check_values(
        self, missing: np.ndarray | np.bool_ = np.False_, counts: Container[int] = ()
    ) -> None:
        """A column of `counts` may be constant, as that of a debtor who never defaults is."""
        self.refuse(
            ~np.isfinite(self.values) & ~missing,
            "NaN, missing or infinite values",
            "Drop or fill those rows yourself, or use Censored(..., missing=); none is dropped.",
        )
        for j, label in enumerate(self.labels):
            column = self.values[~np.broadcast_to(missing, self.values.shape)[:, j], j]
            if not len(column):
                raise ValueError(f"In the data, {label} is missing in every row. Remove it.")
            if column.min() == column.max() and j not in counts:
                raise ValueError(
                    f"In the data, {label} is constant ({column[0]:g} in all {len(column)} rows), "
                    "so it says nothing about dependence. Remove it, or give more rows."
                )

    def counted(
        self,
        weights: np.ndarray,
        missing: np.ndarray | np.bool_ = np.False_,
        counts: Container[int] = (),
    ) -> "Table":
        """Check the rows that have weight, and fill those of weight 0 with values from them."""
        if (weights > 0).all():
            self.check_values(missing, counts)
            return self
        unused = np.broadcast_to(missing | (weights == 0)[:, None], self.values.shape)
        self.check_values(unused, counts)
        first = np.take_along_axis(self.values, unused.argmin(0)[None], 0)
        return self._replace(values=np.where((weights == 0)[:, None], first, self.values))

    def weights(self, weights: npt.ArrayLike | None) -> np.ndarray:
        self.frame.check_rows({"the weights": index_of(weights)})
        return read_weights(weights, len(self.values))

    def check_uniform(self) -> None:
        self.refuse(
            (self.values < 0) | (self.values > 1),
            "values outside [0, 1]",
            "For raw data pass ranks=True, or transform them with pseudo_obs.",
        )
        self.refuse(
            (self.values == 0) | (self.values == 1),
            "values exactly on an edge, 0 or 1,",
            "A copula density can be 0 or infinite there. Pass ranks=True, or use pseudo_obs, "
            "which divides ranks by n + 1.",
        )


def read_table(data: Any, vector_ok: bool = False) -> Table:
    """Read an array, a list of rows, a frame or a dict of columns as a table of float64."""
    if is_traced([list(data.values()) if isinstance(data, Mapping) else data]):
        raise ValueError("The data are traced. Call this outside jax.jit, vmap and grad.")
    named = list(data.items()) if isinstance(data, Mapping) else columns_of(data)
    if named is not None:
        return _read_frame(data, named)
    if vector_ok and is_column(data):
        _check_size((len(data), 1))
        return Table(_ranked_alike(data, "In the data, column 0")[:, None], ["column 0"])
    array = _as_array(data)
    array = array[:, None] if vector_ok and array.ndim == 1 else array
    if array.ndim != 2 and array.shape != (0,):
        raise ValueError(
            f"Expected data of shape (n, columns); received {type(data).__name__} of shape "
            f"{array.shape}. Give one observation a row, with numpy.column_stack for example."
        )
    _check_size(array.shape)
    _check_items_are_rows(data, *array.shape)
    labels = column_names(None, array.shape[1])
    if array.dtype.kind == "f":
        # A result keeps its data, so they are copied unless that would cost real memory.
        return Table(array.astype(float, copy=array.size < 2**23), labels)
    return Table(_stacked(list(array.T), labels), labels)


def _read_frame(data: Any, named: list[tuple[Hashable, Any]]) -> Table:
    names = [name for name, _ in named]
    columns = [column if is_column(column) else _as_array(column) for _, column in named]
    shapes = [(len(column),) if is_column(column) else column.shape for column in columns]
    if len(set(shapes)) > 1 or any(len(shape) != 1 for shape in shapes):
        raise ValueError(
            f"The columns of the data have the shapes {dict(zip(names, shapes, strict=True))}. "
            "Give each one value a row."
        )
    _check_size((len(columns[0]) if columns else len(data), len(columns)))
    labels, frame = column_names(names, len(names)), Labels(names, Labels.of(data).index)
    return Table(_stacked(columns, labels), labels, frame, Form.of(data, columns))


def _stacked(columns: list[Any], labels: list[str]) -> np.ndarray:
    pairs = zip(columns, labels, strict=True)
    return np.column_stack([_ranked_alike(c, f"In the data, {label}") for c, label in pairs])


def _ranked_alike(column: Any, name: str) -> np.ndarray:
    """Give a column's numbers, or the codes of ordered categories that are not rising numbers."""
    if (levels := levels_in_own_order(column)) is None:
        return numbers_of(column, name).astype(float)
    codes = {level: code for code, level in enumerate(levels)}
    return np.array([codes.get(cell, np.nan) for cell in as_list(column)], float)


def _check_size(shape: tuple[int, ...]) -> None:
    if 0 in shape:
        missing = "rows" if shape[0] == 0 else "columns"
        raise ValueError(f"The data have no {missing} (shape {shape}). Check what selected them.")


def _check_items_are_rows(data: Any, count: int, length: int) -> None:
    """Refuse `(x, y)`, whose items would be read as two long rows."""
    if not isinstance(data, list | tuple) or isinstance(data[0], list | tuple):
        return
    if length > count if is_column(data[0]) else length >= max(_WIDE * count, _FEW):
        raise ValueError(
            f"The data are a {type(data).__name__} of {count} vectors of length {length}, and each "
            "would be read as a row, so they look transposed. If they are columns, pass a frame, a "
            "dict of them, or numpy.column_stack(data). If they are rows, pass numpy.array(data)."
        )


def read_weights(weights: npt.ArrayLike | None, rows: int) -> np.ndarray:
    if weights is None:
        return np.broadcast_to(1.0, rows)  # which takes no memory
    array = _as_array(weights)
    array = np.broadcast_to(array, rows) if array.ndim == 0 else array
    if array.shape != (rows,):
        raise ValueError(f"Expected weights of shape ({rows},), one a row; received {array.shape}.")
    values = numbers_of(array, "weights").astype(float)
    for bad, what in ((~np.isfinite(values), "NaN or infinite"), (values < 0, "negative")):
        if bad.any():
            raise ValueError(
                f"weights are {what} in {listed_rows(bad, values)}. "
                "Use finite weights of 0 or more; 0 leaves a row out."
            )
    if not values.any():
        raise ValueError("All weights are 0, which leaves no rows. Give some a positive weight.")
    return values


def coded(name: str, key: Any) -> tuple[np.ndarray, np.ndarray]:
    """Give the distinct values of a key in order, and each row's place among them."""
    values = np.asarray(as_list(key) if hasattr(key, "to_pylist") else key)
    if values.dtype.kind == "O":
        missing = np.array([x is None or type(x).__name__ == "NAType" or x != x for x in values])
    else:
        missing = values != values
    if missing.any():
        raise ValueError(
            f"{name} is missing in {missing.sum()} rows, from row {missing.argmax()}. "
            "Give them a group, or drop them yourself."
        )
    if (levels := ordered_levels(key)) is not None:
        places = {level: i for i, level in enumerate(levels)}
        return np.fromiter(levels, object), np.array([places[x] for x in as_list(key)])
    if values.dtype.kind != "O":
        return np.unique(values, return_inverse=True)
    # A dict is many times quicker than sorting every row's text.
    levels = sorted(set(values), key=lambda x: (type(x).__name__, x))
    places = {level: i for i, level in enumerate(levels)}
    return np.fromiter(levels, object), np.array([places[x] for x in values])


def _as_array(data: npt.ArrayLike) -> np.ndarray:
    data = unmasked(data)
    try:
        array = gathered(data)
    except ValueError:
        raise ValueError("The rows differ in length. Give each the same columns.") from None
    # NumPy turns a whole list into text if one cell is, which would hide the culprit.
    return np.asarray(data, object) if array.dtype.kind in "US" else array
