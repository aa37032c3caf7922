"""Reading and checking the response, the weights and the levels of a regression."""

import sys
import traceback
from typing import Any

import numpy as np
from sklearn.utils.validation import column_or_1d

from igjax import _frames
from igjax.core import Labels, as_numbers, unmasked
from igjax.inference.data import Table, effective_weights, read_table, read_weights
from igjax.regression.training import LEAST_ROWS


def read_levels(levels: Any, name: str = "levels") -> np.ndarray:
    found = np.atleast_1d(levels)
    is_vector = found.dtype.kind in "fiu" and found.ndim == 1 and len(found)
    if not is_vector or not ((found > 0) & (found < 1)).all():
        raise ValueError(
            f"{name} = {levels!r} is out of range. Use probabilities strictly between 0 and 1, "
            "such as 0.95."
        )
    return found.astype(float)


def refuse_infinities(x: np.ndarray, names: list[str], counted: Any = True) -> None:
    remedy = "Drop those rows, or put NaN there if the value is unknown."
    Table(x, names).refuse(np.isinf(x) & counted, "infinite values", remedy)


def refuse_gaps(y: np.ndarray, counted: Any = True) -> None:
    bad = (~np.isfinite(y) & counted)[:, None]
    Table(y[:, None], ["y"]).refuse(bad, "NaN, missing or infinite values", "Drop those rows.")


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


def check_rows(x: np.ndarray, y: np.ndarray, weights: np.ndarray, names: list[str]) -> None:
    counted = weights > 0
    refuse_infinities(x, names, counted[:, None])
    refuse_gaps(y, counted)
    if (rows := round(weights.sum())) < LEAST_ROWS:
        raise ValueError(
            f"There are too few rows: the data count as {rows} sample{'s' * (rows > 1)}. Give at "
            f"least {LEAST_ROWS}, and for a high quantile some hundreds."
        )
    if not np.ptp(y[counted]):
        raise ValueError(
            f"y is constant ({y[counted][0]:g} in every row), so there is nothing to forecast. "
            "Check that it is the right column."
        )
