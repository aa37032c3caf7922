"""Reading and checking the data of a fit."""

import numbers
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from igjax._jax import gathered, is_traced
from igjax.core import ColumnLabels, Labels, column_names, index_of, label_order, unmasked
from igjax.inference.data._frames import Form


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
            f"{label} has {what} in {_rows(flags, column)}"
            for label, flags, column in zip(self.labels, bad.T, self.values.T, strict=True)
            if flags.any()
        ]
        if places:
            more = f"; and so do {len(places) - 3} more columns" if len(places) > 3 else ""
            raise ValueError(f"In the data, {'; '.join(places[:3])}{more}. {remedy}")

    def check_columns(self, dim: int) -> None:
        shape = self.values.shape
        if shape[1] != dim:
            remedy = (
                "They look transposed: pass data.T, with one observation a row."
                if shape[0] == dim
                else f"Select the {dim} columns to model. A Vine takes any number."
            )
            raise ValueError(f"Expected data of shape (n, {dim}); received {shape}. {remedy}")

    def check_values(self, missing: np.ndarray | np.bool_ = np.False_) -> None:
        self.refuse(
            ~np.isfinite(self.values) & ~missing,
            "NaN, missing or infinite values",
            "Drop or fill those rows yourself, or use Censored(..., missing=); none is dropped.",
        )
        for j, label in enumerate(self.labels):
            column = self.values[~np.broadcast_to(missing, self.values.shape)[:, j], j]
            if not len(column):
                raise ValueError(f"In the data, {label} is missing in every row. Remove it.")
            if column.min() == column.max():
                raise ValueError(
                    f"In the data, {label} is constant ({column[0]:g} in all {len(column)} rows), "
                    "so it says nothing about dependence. Remove it, or give more rows."
                )

    def counted(self, weights: np.ndarray, missing: np.ndarray | np.bool_ = np.False_) -> "Table":
        """Check the rows that have weight, and fill those of weight 0 with values from them."""
        if (weights > 0).all():
            self.check_values(missing)
            return self
        unused = np.broadcast_to(missing | (weights == 0)[:, None], self.values.shape)
        self.check_values(unused)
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
    """Read an array, nested lists, or a pandas or polars frame as a table of float64."""
    if is_traced([data]):
        raise ValueError("The data are traced. Call this outside jax.jit, vmap and grad.")
    if type(data).__name__ == "LazyFrame":
        raise ValueError("The data are a lazy frame. Pass data.collect().")
    shape: tuple[int, ...]
    if hasattr(data, "columns"):
        names = list(data.columns)
        columns = [
            data.iloc[:, j] if hasattr(data, "iloc") else data[n] for j, n in enumerate(names)
        ]
        labels, shape = [f"column {name!r}" for name in names], (len(data), len(names))
    else:
        array = _as_array(data)
        array = array[:, None] if vector_ok and array.ndim == 1 else array
        shape = array.shape
        if array.ndim != 2 and shape != (0,):
            raise ValueError(
                f"Expected data of shape (n, columns); received {type(data).__name__} of shape "
                f"{shape}. Give one observation a row, with numpy.column_stack for example."
            )
        columns = list(array.T)
        labels = [f"column {j}" for j in range(len(columns))]
    if 0 in shape:
        missing = "rows" if shape[0] == 0 else "columns"
        raise ValueError(f"The data have no {missing} (shape {shape}). Check what selected them.")
    if not hasattr(data, "columns") and array.dtype.kind == "f":
        # A result keeps its data, so they are copied unless that would cost real memory.
        return Table(array.astype(float, copy=array.size < 2**23), labels)
    converted = [
        _numbers(c, f"In the data, {label}") for c, label in zip(columns, labels, strict=True)
    ]
    form = Form.of(data, columns) if hasattr(data, "columns") else Form()
    return Table(np.column_stack(converted), labels, Labels.of(data), form)


def read_weights(weights: npt.ArrayLike | None, rows: int) -> np.ndarray:
    if weights is None:
        return np.broadcast_to(1.0, rows)  # which takes no memory
    array = _as_array(weights)
    if array.shape != (rows,):
        raise ValueError(f"Expected weights of shape ({rows},), one a row; received {array.shape}.")
    values = _numbers(array, "weights")
    for bad, what in ((~np.isfinite(values), "NaN or infinite"), (values < 0, "negative")):
        if bad.any():
            raise ValueError(
                f"weights are {what} in {_rows(bad, values)}. "
                "Use finite weights of 0 or more; 0 leaves a row out."
            )
    if not values.any():
        raise ValueError("All weights are 0, which leaves no rows. Give some a positive weight.")
    return values


def _as_array(data: npt.ArrayLike) -> np.ndarray:
    data = unmasked(data)
    try:
        array = gathered(data)
    except ValueError:
        raise ValueError("The rows differ in length. Give each the same columns.") from None
    # NumPy turns a whole list into text if one cell is, which would hide the culprit.
    return np.asarray(data, object) if array.dtype.kind in "US" else array


def _numbers(column: npt.ArrayLike, label: str) -> np.ndarray:
    array = np.asarray(column)
    if array.dtype.kind in "fiub":
        return array.astype(float)
    missing = np.array([cell is None or type(cell).__name__ == "NAType" for cell in array])
    numeric = np.array([isinstance(cell, numbers.Real | Decimal | np.bool_) for cell in array])
    if (bad := ~missing & (~numeric | (array.dtype.kind == "m"))).any():
        raise ValueError(
            f"{label} has text or other values that are not numbers in {_rows(bad, array)}. "
            "Convert the column to numbers, as .cat.codes does for categories, or leave it out."
        )
    return np.where(missing, np.nan, array).astype(float)


def _rows(bad: np.ndarray, values: np.ndarray) -> str:
    rows = np.flatnonzero(bad)
    listed = ", ".join(f"{row} ({values[row]!s})" for row in rows[:5])
    more = f" and {len(rows) - 5} more" if len(rows) > 5 else ""
    return f"row{'s' * (len(rows) > 1)} {listed}{more}"
