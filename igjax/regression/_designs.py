"""The two ways to fit a regression: a vine alone, or a smooth surface and a law for its residuals.

Each gives its model and its gains, and can fit the same model again to other weights.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from igjax.regression import _margins as marginal
from igjax.regression._model import Model
from igjax.regression._pinball import minimise
from igjax.regression._search import Chooser, refit, select
from igjax.regression.smooth import Surface, SurfaceFit
from igjax.regression.training import Rows
from igjax.selection import penalty_of

# Under AIC, a column of noise then enters a surface in about one fit of 30.
_ENTRY_GAIN, _USUAL_COLUMNS, _CROWDING = 1.5, 6, 8.0
_THREADS_FROM = 10_000


class Options(NamedTuple):
    """What the user asked for, with columns by position."""

    candidates: Any
    criterion: str
    rotate: bool
    response_margin: Any
    margins: Mapping[int, Any]
    training_levels: np.ndarray | None
    """Those of the pinball loss, or None for the likelihood."""
    names: list[str]
    unordered: Mapping[int, int]
    """The number of categories of each column that has no order."""


class ByVine:
    """If `columns` are given, they are the predictors, in that order."""

    def __init__(self, rows: Rows, options: Options, columns: Sequence[int] | None = None) -> None:
        self.rows, self.options = rows, options
        margins = {
            j: marginal.estimate(
                options.margins.get(j, marginal.of_predictor), x, rows.weights, options.names[j]
            )
            for j in (rows.varying() if columns is None else columns)
            if np.nanmin(x := rows.x[:, j]) < np.nanmax(x)
        }
        source = (
            marginal.of_response if options.response_margin is None else options.response_margin
        )
        response = marginal.estimate(source, rows.y, rows.weights, "y")
        chooser = Chooser(options.candidates, rows.weights, options.criterion, options.rotate)
        spent = {j: max(count - 2, 0) for j, count in options.unordered.items()}
        model, gains = select(
            rows, margins, response, chooser, list(options.margins), spent, columns is not None
        )
        self.gains = {p.column: gain for p, gain in zip(model.predictors, gains, strict=True)}
        self.model = self._refined(model, rows)

    def refitter(self) -> Callable[[np.ndarray], Model]:
        return self._refitted

    def _refitted(self, weights: np.ndarray) -> Model:
        model, rows = self.model, self.rows._replace(weights=weights)
        margins = {
            j: marginal.again(margin, self.options.margins.get(j), rows.x[:, j], weights)
            for j, margin, *_ in model.predictors
        }
        response = marginal.again(model.margin, self.options.response_margin, rows.y, weights)
        return self._refined(refit(model, rows, margins, response), rows)

    def _refined(self, model: Model, rows: Rows) -> Model:
        levels = self.options.training_levels
        if levels is None or not any(len(link.x) for link in model.links):
            return model
        return minimise(model, rows, levels)


class BySurface:
    def __init__(self, rows: Rows, options: Options) -> None:
        self.rows, self.options = rows._replace(weights=rows.weights / rows.copies()), options
        fit = self._fit()
        self.gains, self.model = fit.gains(), _with_residuals(*fit.surface())

    def refitter(self) -> Callable[[np.ndarray], Model]:
        fit = self._fit()  # Its design matrices are too large to keep with the model.
        return lambda weights: _with_residuals(*fit.surface(weights))

    def _fit(self) -> SurfaceFit:
        rows, options = self.rows, self.options
        total, count = rows.weights.sum(), max(len(rows.varying()), 1)
        least_gain = _ENTRY_GAIN + penalty_of(options.criterion)(1, total) / 2
        # The best of many columns gains more by chance, and far more if the rows are few.
        least_gain += math.log(max(count / _USUAL_COLUMNS, 1)) + _CROWDING * (count - 1) / total
        # On small matrices, the threads of NumPy's and SciPy's BLAS only wait for each other.
        with threadpool_limits(1 if len(rows.y) < _THREADS_FROM else None, "blas"):
            return SurfaceFit(rows, options.unordered, least_gain, options.training_levels)


def _with_residuals(surface: Surface, residuals: np.ndarray, weights: np.ndarray) -> Model:
    law = marginal.of_residuals(residuals, weights, in_logs=surface.scale.power == 0)
    return Model((), (), law, surface)
