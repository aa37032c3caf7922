"""Quantile regression by a vine, as a scikit-learn estimator."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
import numpy.typing as npt

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted
except ImportError:
    raise ImportError(
        'igjax.regression needs scikit-learn. Install it, or "igjax[regression]".'
    ) from None

from igjax._jax import in_host_settings
from igjax.copulas import Copula
from igjax.core import ColumnLabels, Labels, column_names, find_columns
from igjax.inference import progress_bar
from igjax.inference.resampling import check_replicates
from igjax.margins import Margin
from igjax.regression import _inputs as inputs, _margins as marginal
from igjax.regression._forecast import Forecast
from igjax.regression._inputs import Rows
from igjax.regression._model import Model
from igjax.regression._pinball import minimise, tail_levels
from igjax.regression._search import Chooser, refit, select


class QuantileRegressor(RegressorMixin, BaseEstimator):
    """Forecasts of quantiles that never cross, and that extrapolate into the tail.

    The model is a vine with the response as a leaf. Predictors are chosen one at a time, each with
    a family and an orientation.

    Args:
        levels: The levels that `predict` gives, strictly between 0 and 1.
        loss: `"likelihood"`, or `"pinball"`, which then refits the response's pairs to the pinball
            loss at `training_levels`.
        training_levels: A list of levels, or a cutoff such as 0.9 for ten levels evenly above it.
        candidates: The families of the pairs, as for `learn_vine`. By default that one's but
            IGL, and for a pair with a discrete column IG, Gaussian, Frank, Clayton and Gumbel.
        criterion: `"aic"` or `"bic"`, of the response given the predictors.
        rotate: Try each candidate in every orientation that has the sign of a pair's dependence.
            Otherwise each keeps the orientation in which you list it.
        response_margin: A distribution, or a function `f(column, weights=)` that estimates one,
            such as `margins.Empirical`. By default `margins.ParetoTails`, and then a few responses
            far beyond the rest, such as a code of 999999, are left out with a warning.
        margins: A dict with such a margin for some predictors, by label or position.

    Attributes:
        predictors_: The labels or positions of the chosen predictors, in the order of their choice.
        gains_: What each added to the response's log-likelihood.
        joint_: The `Joint` of those predictors and, last, the response. If no predictor was
            chosen, it is the response's margin.
    """

    feature_names_in_: np.ndarray

    def __init__(
        self,
        levels: float | Sequence[float] = (0.5, 0.95, 0.99),
        loss: Literal["likelihood", "pinball"] = "likelihood",
        *,
        training_levels: float | Sequence[float] = 0.9,
        candidates: Sequence[type[Copula] | Copula] | None = None,
        criterion: Literal["aic", "bic"] = "aic",
        rotate: bool = True,
        response_margin: Any = None,
        margins: Mapping[Any, Any] | None = None,
    ) -> None:
        self.levels, self.loss, self.training_levels = levels, loss, training_levels
        self.candidates, self.criterion, self.rotate = candidates, criterion, rotate
        self.response_margin, self.margins = response_margin, margins

    def fit(
        self, X: npt.ArrayLike, y: npt.ArrayLike, sample_weight: npt.ArrayLike | None = None
    ) -> Self:
        """Choose the predictors and fit the model, in float64 where the device has it.

        Args:
            X: An array, or a pandas, polars or pyarrow frame, of numbers or ordered categories.
            y: The response.
            sample_weight: Whole numbers say how many times each row counts. Any others are
                relative. One number stands for every row.
        """
        self._check_options()
        labels, categories = tuple(inputs.columns_of(X)) or None, inputs.ordered_categories(X)
        x = inputs.read_predictors(X, categories, labels)
        weights = inputs.read_sample_weight(sample_weight, len(x), X)
        names = column_names(labels, x.shape[1])
        rows = inputs.training_rows(x, inputs.read_response(y, x, X), weights, names)
        if self.response_margin is None:
            rows = marginal.without_outliers(rows)
        with in_host_settings():
            chooser = Chooser(self.candidates, rows.weights, self.criterion, bool(self.rotate))
            given = self._given_margins(labels, len(names))
            varying = np.flatnonzero(np.ptp(rows.x, axis=0)).tolist()
            margins, response = self._estimate_margins(rows, varying, given, names)
            model, gains = select(rows, margins, response, chooser, list(given))
            model = self._refined(model, rows)
        name = getattr(y, "name", None)
        self._set_fit(model, gains, len(names), labels, categories, name)
        self._rows: Rows | None = rows
        return self

    def predict(
        self, X: npt.ArrayLike, levels: float | Sequence[float] | None = None
    ) -> np.ndarray:
        """The quantiles, of shape (rows, levels). A single level gives a vector.

        Args:
            X: The columns of the fit. Those of a frame are matched by label.
            levels: Other levels than the estimator's. They need no new fit.
        """
        return _squeezed(self._quantiles(self._read(X), self.levels if levels is None else levels))

    def predict_distribution(self, X: npt.ArrayLike) -> Forecast:
        """The whole distribution of the response in each row."""
        x = self._read(X)
        return Forecast(self._model, x, Labels.of(X))

    def predict_bands(
        self,
        X: npt.ArrayLike,
        coverage: float = 0.9,
        *,
        replicates: int = 200,
        seed: int = 0,
        progress: bool = True,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of a confidence interval for each entry of `predict`.

        Each replicate gives the training rows random weights (Rubin's Bayesian bootstrap), and
        estimates the margins and the parameters again. The predictors and families stay as chosen.
        """
        x, levels = self._read(X), inputs.read_levels(self.levels)
        (share,) = inputs.read_levels([coverage], "coverage")
        check_replicates(replicates, seed)
        if self._rows is None:
            raise ValueError("Bands need the training data, which a file does not hold. Fit again.")
        found, total = [], self._rows.weights.sum()
        with in_host_settings(), progress_bar("predict_bands", progress, replicates) as bar:
            for i in range(replicates):
                weights = np.random.default_rng([seed, i]).gamma(self._rows.weights) + 1e-9
                model = self._replicate(
                    self._rows._replace(weights=weights * total / weights.sum())
                )
                found.append(_quantiles(Forecast(model, x), levels))
                bar.update()
        lower, upper = np.quantile(found, [(1 - share) / 2, (1 + share) / 2], 0)
        return _squeezed(lower), _squeezed(upper)

    def score(
        self, X: npt.ArrayLike, y: npt.ArrayLike, sample_weight: npt.ArrayLike | None = None
    ) -> float:
        """D²: the share of the best constant's pinball loss that is saved, averaged over levels."""
        from sklearn.metrics import d2_pinball_score  # slow to import

        x, levels = self._read(X), inputs.read_levels(self.levels)
        y, found = self._read_response(y, x, X), self._quantiles(x, levels)
        weights = (
            None if sample_weight is None else inputs.read_sample_weight(sample_weight, len(x), X)
        )
        scores = [
            d2_pinball_score(y, quantiles, sample_weight=weights, alpha=level)
            for quantiles, level in zip(found.T, levels, strict=True)
        ]
        return float(np.mean(scores))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        # To scikit-learn, a regressor is what predicts an array of the shape of y.
        if np.size(self.levels) > 1:
            tags.estimator_type = None
        return tags

    def _check_options(self) -> None:
        inputs.read_levels(self.levels)
        inputs.read_levels(self.training_levels, "training_levels")
        for name, known in ("loss", ("likelihood", "pinball")), ("criterion", ("aic", "bic")):
            if (value := getattr(self, name)) not in known:
                raise ValueError(
                    f'{name} = {value!r} is unknown. Use "{known[0]}" or "{known[1]}".'
                )
        if not isinstance(self.margins, Mapping | None):
            raise ValueError(
                f"margins must be a dict from predictors to margins; received {self.margins!r}."
            )

    def _given_margins(self, labels: ColumnLabels, count: int) -> dict[int, Any]:
        given = self.margins or {}
        columns = find_columns(given, labels, count, "margins")
        return dict(zip(columns, given.values(), strict=True))

    def _estimate_margins(
        self, rows: Rows, columns: list[int], given: dict[int, Any], names: list[str]
    ) -> tuple[dict[int, Margin], Margin]:
        margins = {
            j: marginal.estimate(
                given.get(j, marginal.of_predictor), rows.x[:, j], rows.weights, names[j]
            )
            for j in columns
        }
        own = marginal.of_response if self.response_margin is None else self.response_margin
        return margins, marginal.estimate(own, rows.y, rows.weights, "y")

    def _refined(self, model: Model, rows: Rows) -> Model:
        if self.loss == "likelihood" or not any(len(link.x) for link in model.links):
            return model
        levels = inputs.read_levels(self.training_levels)
        return minimise(
            model, rows, levels if np.ndim(self.training_levels) else tail_levels(*levels)
        )

    def _replicate(self, rows: Rows) -> Model:
        model, count = self._model, self.n_features_in_
        given = self._given_margins(self._labels, count)
        margins = {
            p.column: marginal.again(
                p.margin, given.get(p.column), rows.x[:, p.column], rows.weights
            )
            for p in model.predictors
        }
        response = marginal.again(model.margin, self.response_margin, rows.y, rows.weights)
        return self._refined(refit(model, rows, margins, response), rows)

    def _set_fit(
        self,
        model: Model,
        gains: Sequence[float],
        count: int,
        labels: ColumnLabels,
        categories: inputs.Categories,
        response: Hashable,
    ) -> None:
        self._model, self._labels, self._categories = model, labels, categories
        self.n_features_in_, self.gains_ = count, np.array(gains, float)
        self.predictors_ = [labels[p.column] if labels else p.column for p in model.predictors]
        if hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        if labels and all(isinstance(label, str) for label in labels):
            self.feature_names_in_ = np.array(labels, object)
        names = [n if isinstance(n, str) else f"x{n}" for n in self.predictors_]
        self._response = response if isinstance(response, str) and response else "y"
        while self._response in names:
            self._response += "_"
        self.joint_ = model.as_joint((*names, self._response))

    def _read(self, X: npt.ArrayLike) -> np.ndarray:
        check_is_fitted(self)
        x = inputs.read_predictors(X, self._categories, self._labels)
        if x.shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {x.shape[1]} features, but QuantileRegressor is expecting "
                f"{self.n_features_in_} features as input. Pass the columns that it was fitted to."
            )
        inputs.refuse_gaps(x, column_names(self._labels, x.shape[1]))
        return x

    def _read_response(self, y: npt.ArrayLike, x: np.ndarray, X: npt.ArrayLike) -> np.ndarray:
        inputs.refuse_gaps((values := inputs.read_response(y, x, X))[:, None], ["y"])
        return values

    def _quantiles(self, x: np.ndarray, levels: Any) -> np.ndarray:
        return _quantiles(Forecast(self._model, x), inputs.read_levels(levels))


def _quantiles(forecast: Forecast, levels: np.ndarray) -> np.ndarray:
    found, order = forecast.icdf(levels[:, None]), levels.argsort()
    # Rounding in an inverse could put the quantiles of two close levels out of order.
    found[order] = np.maximum.accumulate(found[order])
    return found.T


def _squeezed(quantiles: np.ndarray) -> np.ndarray:
    return quantiles[:, 0] if quantiles.shape[1] == 1 else quantiles
