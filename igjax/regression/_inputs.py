"""Reading and checking what a regression is given."""

import contextlib
import sys
import traceback
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_array, column_or_1d

from igjax import _frames
from igjax.core import ColumnLabels, Labels, as_numbers, unmasked
from igjax.inference.data import Table, effective_weights, read_table, read_weights

LEAST_ROWS = 10
Categories = Mapping[int, list[Any]]
"""The levels of each column of ordered categories, by its position."""


class Rows(NamedTuple):
    """The distinct rows of the training data, and how many times each counts."""

    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray


def read_levels(levels: Any, name: str = "levels") -> np.ndarray:
    found = np.atleast_1d(levels)
    is_vector = found.dtype.kind in "fiu" and found.ndim == 1 and len(found)
    if not is_vector or not ((found > 0) & (found < 1)).all():
        raise ValueError(
            f"{name} = {levels!r} is out of range. Use probabilities strictly between 0 and 1, "
            "such as 0.95."
        )
    return found.astype(float)


def columns_of(data: Any) -> dict[Hashable, Any]:
    """Split a frame into its columns. Anything else has none."""
    columns = _frames.columns_of(data) or []
    if len(dict(columns)) < len(columns):
        names = [name for name, _ in columns]
        raise ValueError(f"X has a label twice, in {names}. Rename or remove one of the two.")
    return dict(columns)


def ordered_categories(data: Any) -> Categories:
    found = {}
    for j, (name, column) in enumerate(columns_of(data).items()):
        if (levels := _frames.ordered_levels(column)) is not None:
            found[j] = levels
        elif _frames.is_categorical(column):
            raise ValueError(
                f"In X, column {name!r} has unordered categories. If they have an order, make it "
                "an ordered Categorical or an Enum. If not, use indicators, as from OneHotEncoder."
            )
    return found


def read_predictors(data: Any, categories: Categories, labels: ColumnLabels) -> np.ndarray:
    """Give an array of numbers. A frame's columns are put in the order of `labels`."""
    if sparse.issparse(data):
        raise ValueError("X is sparse, which QuantileRegressor cannot take. Pass X.toarray().")
    columns = {
        str(name) if labels and name not in labels and str(name) in labels else name: column
        for name, column in columns_of(data).items()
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
    places: dict[Any, int] = {_as_number(level): i for i, level in enumerate(levels)}
    places.pop(None, None)
    places |= {key: i for i, level in enumerate(levels) for key in (str(level), level)}
    cells = [cell if cell in places else str(cell) for cell in _frames.as_list(column)]
    if unknown := [cell for cell in cells if cell not in places]:
        raise ValueError(
            f"In X, column {name!r} has {unknown[0]!r}, which is missing or an unknown category. "
            f"Use one of {levels}."
        )
    return np.array([places[cell] for cell in cells])


def refuse_gaps(values: np.ndarray, names: list[str], counted: Any = True) -> None:
    Table(values, names).refuse(
        ~np.isfinite(values) & counted,
        "NaN, missing or infinite values",
        "Drop those rows, or fill them with an imputer in a pipeline.",
    )


def read_response(y: Any, x: np.ndarray, data: Any) -> np.ndarray:
    if y is None:
        raise ValueError("QuantileRegressor requires y to be passed, but the target y is None.")
    if not _is_shuffled_on_purpose():
        Labels.of(data).check_rows({"y": _frames.index_of(y)})
    cells = as_numbers(y, "y") if _frames.library_of(y) else np.asarray(unmasked(y))
    values = read_table({"y": column_or_1d(cells, warn=True)}).values[:, 0]
    if len(values) != len(x):
        raise ValueError(f"X has {len(x)} rows, and y has {len(values)}. Give one response a row.")
    return values


def _is_shuffled_on_purpose() -> bool:
    """Whether the caller is scikit-learn's permutation test, which shuffles y with its index.

    Nothing in the arguments tells that from rows that were misaligned by mistake.
    """
    return any(
        frame.f_code.co_name.endswith("permutation_test_score")
        and frame.f_globals.get("__name__", "").startswith("sklearn.")
        for frame, _ in traceback.walk_stack(sys._getframe())
    )


def read_sample_weight(weights: Any, rows: int, data: Any) -> np.ndarray:
    Labels.of(data).check_rows({"sample_weight": _frames.index_of(weights)})
    if weights is not None and not np.asarray(weights).any():
        raise ValueError("Every sample weight is zero. Give some rows a positive weight.")
    return effective_weights(read_weights(weights, rows))


def training_rows(x: np.ndarray, y: np.ndarray, weights: np.ndarray, names: list[str]) -> Rows:
    """Merge equal rows, so that neither their order nor the way they are counted matters."""
    table, counted = np.column_stack([x, y]), weights > 0
    refuse_gaps(table, [*names, "y"], counted[:, None])
    if (rows := round(weights.sum())) < LEAST_ROWS:
        raise ValueError(
            f"There are too few rows: the data count as {rows} sample{'s' * (rows > 1)}. Give at "
            f"least {LEAST_ROWS}, and for a high quantile some hundreds."
        )
    table, places = np.unique(table[counted], axis=0, return_inverse=True)
    if not np.ptp(table[:, -1]):
        raise ValueError(
            f"y is constant ({table[0, -1]:g} in every row), so there is nothing to forecast. "
            "Check that it is the right column."
        )
    return Rows(table[:, :-1], table[:, -1], np.bincount(places.ravel(), weights[counted]))
