"""Reading and checking what a regression is given."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_array, column_or_1d

from igjax.core import ColumnLabels, Labels, index_of, unmasked
from igjax.inference.data import Table, read_table, read_weights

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
    names = list(getattr(data, "columns", ()))
    if len(set(names)) < len(names):
        raise ValueError(f"X has a label twice, in {names}. Rename or remove one of the two.")
    return {name: data[name] for name in names}


def ordered_categories(data: Any) -> Categories:
    found = {}
    for j, (name, column) in enumerate(columns_of(data).items()):
        kind = column.dtype
        if getattr(kind, "ordered", False) or type(kind).__name__ == "Enum":
            found[j] = kind.categories.to_list()
        elif type(kind).__name__.startswith("Categorical"):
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
        parts = [_codes(columns[n], n, categories.get(j)) for j, n in enumerate(names)]
        table = read_table(_Frame(dict(zip(names, parts, strict=True))))
    else:
        # These are the checks of shape and type whose messages scikit-learn's users know.
        array = np.asarray(unmasked(data), object if isinstance(data, list) else None)
        array = array.astype(object) if array.dtype.kind in "US" else array
        has_text = array.dtype == object and any(isinstance(x, str) for x in array.flat)
        kind = None if has_text else np.float64
        table = read_table(check_array(array, dtype=kind, ensure_all_finite=False, input_name="X"))
    return table.values


class _Frame:
    """As much of a frame as `read_table` needs."""

    def __init__(self, columns: dict[Hashable, np.ndarray]) -> None:
        self.columns = columns

    def __getitem__(self, name: Hashable) -> np.ndarray:
        return self.columns[name]

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))


def _codes(column: Any, name: Hashable, levels: list[Any] | None) -> np.ndarray:
    if levels is None:
        return np.asarray(column)
    # A file holds a level such as an interval as its text.
    places = {key: i for i, level in enumerate(levels) for key in (str(level), level)}
    cells = [cell if cell in places else str(cell) for cell in column.to_list()]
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
    Labels.of(data).check_rows({"y": index_of(y)})
    values = read_table(_Frame({"y": column_or_1d(np.asarray(unmasked(y)), warn=True)})).values[
        :, 0
    ]
    if len(values) != len(x):
        raise ValueError(f"X has {len(x)} rows, and y has {len(values)}. Give one response a row.")
    return values


def read_sample_weight(weights: Any, rows: int, data: Any) -> np.ndarray:
    """Whole numbers count as repeats. Others are scaled to Kish's effective number of rows."""
    Labels.of(data).check_rows({"sample_weight": index_of(weights)})
    if weights is not None and not np.asarray(weights).any():
        raise ValueError("Every sample weight is zero. Give some rows a positive weight.")
    found = read_weights(weights, rows)
    if (found % 1).any():
        found = found / found.max()
        return found * found.sum() / (found @ found)
    return found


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
