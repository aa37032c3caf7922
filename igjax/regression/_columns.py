"""Reading the predictors of a regression, with categories as their codes and gaps as NaN."""

import contextlib
import warnings
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_array

from igjax import _frames
from igjax.core import ColumnLabels, column_names, unmasked
from igjax.inference.data import read_table, weighted_pseudo_obs

_MOST_CATEGORIES = 1000
Categories = Mapping[int, list[Any]]
"""The levels of each column of categories, by its position."""


class Columns(NamedTuple):
    labels: ColumnLabels
    categories: Categories
    unordered: Mapping[int, list[int]]
    """For each column whose categories have no order, the codes of those that had no rows."""

    @classmethod
    def of(cls, data: Any) -> "Columns":
        columns = _by_label(data)
        categories, unordered = {}, dict[int, list[int]]()
        for j, (name, column) in enumerate(columns.items()):
            if (levels := _frames.ordered_levels(column)) is not None:
                categories[j] = levels
            elif (levels := _unordered_levels(column)) is not None:
                categories[j], unordered[j] = levels, []
                if len(levels) > _MOST_CATEGORIES:
                    raise ValueError(
                        f"In X, column {name!r} has {len(levels):,} categories, and the limit is "
                        f"{_MOST_CATEGORIES:,}. Drop it if it names the rows, or merge rare ones."
                    )
        return cls(tuple(columns) or None, categories, unordered)

    def in_order_of_response(
        self, x: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> tuple["Columns", np.ndarray]:
        """Number unordered categories by the mean rank of their responses, as a vine needs."""
        x, categories, unordered = x.copy(), dict(self.categories), {}
        ranks = weighted_pseudo_obs(y[:, None], weights)[:, 0] - 0.5
        for j in self.unordered:
            seen, levels = ~np.isnan(x[:, j]), categories[j]
            codes = x[seen, j].astype(int)
            sums, rows = (
                np.bincount(codes, a[seen], len(levels)) for a in (weights * ranks, weights)
            )
            order = np.argsort(np.round(sums / (rows + 1), 12), kind="stable")
            x[seen, j], categories[j] = order.argsort()[codes], [levels[i] for i in order]
            unordered[j] = np.flatnonzero(rows[order] == 0).tolist()
        return Columns(self.labels, categories, unordered), x

    def warn_of_unseen(self, x: np.ndarray) -> None:
        """Name a category that the training frame declared, but had no row of."""
        for j, codes in self.unordered.items():
            if unseen := [self.categories[j][code] for code in codes if (x[:, j] == code).any()]:
                warnings.warn(
                    f"In X, {column_names(self.labels, x.shape[1])[j]} has the unseen category "
                    f"{unseen[0]!r}, of which the fit had no row. It is forecast as a typical one.",
                    RuntimeWarning,
                    stacklevel=4,
                )

    def read(self, data: Any) -> np.ndarray:
        """Give an array of numbers. A frame's columns are put in the order of the labels."""
        labels, categories, _ = self
        if sparse.issparse(data):
            raise ValueError("X is sparse, which QuantileRegressor cannot take. Pass X.toarray().")
        columns = {
            str(name) if labels and name not in labels and str(name) in labels else name: column
            for name, column in _by_label(data).items()
        }
        if columns and labels and set(columns) != set(labels):
            lacking, other = [n for n in labels if n not in columns], [*{*columns} - {*labels}]
            raise ValueError(
                f"X has other columns than at fit: it lacks {lacking}, and has {other} besides. "
                f"Pass the columns {list(labels)}."
            )
        if columns:
            names = labels or list(columns)
            parts = {n: _codes(columns[n], n, categories.get(j)) for j, n in enumerate(names)}
            return read_table(parts).values
        array = np.asarray(unmasked(data), object if isinstance(data, list | tuple) else None)
        array = array.astype(object) if array.dtype.kind in "US" else array
        if categories and labels and array.shape[1:] == (len(labels),):
            array = array.astype(object)
            for j, levels in categories.items():
                if not _holds_codes(array[:, j], levels):
                    array[:, j] = _codes(array[:, j], labels[j], levels)
        # These are the checks of shape and type whose messages scikit-learn's users know.
        has_text = array.dtype == object and any(isinstance(x, str) for x in array.flat)
        kind = None if has_text else np.float64
        return read_table(
            check_array(array, dtype=kind, ensure_all_finite=False, input_name="X")
        ).values


def _by_label(data: Any) -> dict[Hashable, Any]:
    """Split a frame into its columns. Anything else has none."""
    columns = _frames.columns_of(data) or []
    if len(dict(columns)) < len(columns):
        names = [name for name, _ in columns]
        raise ValueError(f"X has a label twice, in {names}. Rename or remove one of the two.")
    return dict(columns)


def _unordered_levels(column: Any) -> list[Any] | None:
    is_declared = _frames.is_categorical(column)
    if not is_declared and np.asarray(column[:1]).dtype.kind not in "OUS":
        return None
    cells = {cell for cell in _frames.as_list(column) if not _is_missing(cell)}
    if is_declared:
        listed: Any = getattr(getattr(column, "dtype", None), "categories", None)
        return sorted(cells | {*(listed if hasattr(listed, "get_loc") else ())}, key=str)
    # Text that is mostly numbers is a column of numbers with a fault, which gets an error later.
    words = [cell for cell in cells if isinstance(cell, str)]
    is_text = len(words) == len(cells) > 2 * sum(_as_number(word) is not None for word in words)
    return sorted(words) if is_text else None


def _is_missing(cell: Any) -> bool:
    is_nan = isinstance(cell, float | np.floating) and np.isnan(cell)
    return cell is None or is_nan or type(cell).__name__ in ("NAType", "NaTType")


def _holds_codes(cells: np.ndarray, levels: list[Any]) -> bool:
    """Numbers in an array are codes only if no level could be taken for a number."""
    is_numeric = any(_as_number(level) is not None for level in levels)
    return not is_numeric and all(isinstance(cell, int | float | np.number) for cell in cells)


def _as_number(level: Any) -> float | None:
    with contextlib.suppress(TypeError, ValueError):
        return float(level)
    return None


def _codes(column: Any, name: Hashable, levels: list[Any] | None) -> np.ndarray:
    if levels is None:
        return _frames.numbers_of(column, f"In X, column {name!r}")
    # A file holds a level such as an interval as its text, and an array may hold "10" as 10.0.
    places: dict[Any, float] = {_as_number(level): i for i, level in enumerate(levels)}
    places.pop(None, None)
    places |= {key: i for i, level in enumerate(levels) for key in (str(level), level)}
    cells = [None if _is_missing(cell) else cell for cell in _frames.as_list(column)]
    places[None] = np.nan
    cells = [cell if cell in places else str(cell) for cell in cells]
    if unknown := [cell for cell in cells if cell not in places]:
        raise ValueError(
            f"In X, column {name!r} has {unknown[0]!r}, an unknown category that the fit has not "
            f"seen. Use one of {levels[:30]}, or a missing value."
        )
    return np.array([places[cell] for cell in cells])
