"""Quantile regression by smooth terms or by a vine, as a scikit-learn estimator."""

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
from igjax.models import Joint
from igjax.regression import _inputs as inputs, _margins as marginal
from igjax.regression._calibration import warn_if_miscalibrated
from igjax.regression._columns import Columns
from igjax.regression._designs import BySurface, ByVine, Options
from igjax.regression._forecast import Forecast
from igjax.regression._model import Model
from igjax.regression.training import merged, tail_levels


class QuantileRegressor(RegressorMixin, BaseEstimator):
    """Forecasts of quantiles that never cross, and that extrapolate into the tail.

    By default the response's centre and spread are smooth functions of the predictors, and its
    residuals have parametric tails. With `smooth=False`, the model is a vine with the response as a
    leaf. Either way, predictors that do not help are left out.

    Args:
        levels: The levels that `predict` gives, strictly between 0 and 1.
        loss: `"likelihood"`, or `"pinball"`, which then tunes the fit to the pinball loss at
            `training_levels`.
        training_levels: A list of levels, or a cutoff such as 0.9 for ten levels evenly above it.
        smooth: Whether to fit smooth terms, or else a vine. By default it does, unless you give
            `candidates`, `response_margin` or `margins`, which describe a vine, or the response has
            only two values.
        keep_outliers: Otherwise a few responses far beyond the rest, such as a code of 999999, are
            left out with a warning. With a `response_margin` they are always kept.
        candidates: The families of the pairs, as for `learn_vine`. By default that one's but
            IGL, and for a pair with a discrete column IG, Gaussian, Frank, Clayton and Gumbel.
        criterion: `"aic"` or `"bic"`, of the response given the predictors.
        rotate: Try each candidate in every orientation that has the sign of a pair's dependence.
            Otherwise each keeps the orientation in which you list it.
        response_margin: A distribution, or a function `f(column, weights=)` that estimates one,
            such as `margins.Empirical`. By default `margins.ParetoTails`, with no upper end.
        margins: A dict with such a margin for some predictors, by label or position.

    Attributes:
        predictors_: The labels or positions of the chosen predictors, the most useful first.
        gains_: What each adds to the response's log-likelihood.
    """

    feature_names_in_: np.ndarray
    predictors_: list[Hashable]
    _response: str
    _vine: Model | None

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
        smooth: bool | None = None,
        keep_outliers: bool = False,
    ) -> None:
        self.levels, self.loss, self.training_levels = levels, loss, training_levels
        self.candidates, self.criterion, self.rotate = candidates, criterion, rotate
        self.response_margin, self.margins = response_margin, margins
        self.smooth, self.keep_outliers = smooth, keep_outliers

    def fit(
        self, X: npt.ArrayLike, y: npt.ArrayLike, sample_weight: npt.ArrayLike | None = None
    ) -> Self:
        """Choose the predictors and fit the model, in float64 where the device has it.

        Args:
            X: An array, or a pandas, polars or pyarrow frame, of numbers, categories or text.
                It may have missing values.
            y: The response.
            sample_weight: Whole numbers say how many times each row counts, though to a smooth fit
                the copies of a row are no new evidence. Any others are relative. One number stands
                for every row.
        """
        self._check_options()
        columns = Columns.of(X)
        x = columns.read(X)
        weights = inputs.read_sample_weight(sample_weight, len(x), X)
        values = inputs.read_response(y, x, X)
        names = column_names(columns.labels, x.shape[1])
        inputs.check_rows(x, values, weights, names)
        if self.response_margin is None and not self.keep_outliers:
            weights = marginal.without_outliers(values, weights)
        x, values, weights = (part[weights > 0] for part in (x, values, weights))
        columns, x = columns.in_order_of_response(x, values, weights)
        training = merged(x, values, weights), self._options(columns, len(names))
        with in_host_settings():
            design = (BySurface if self._is_smooth(values) else ByVine)(*training)
        self._training = training
        self._set_fit(design.model, design.gains, len(names), columns, getattr(y, "name", None))
        self._design: BySurface | ByVine | None = design
        forecast, levels = Forecast(self._model, x), np.union1d(self.levels, 0.95)
        ends = forecast._below(values), forecast.cdf(values)
        counts = weights / training[0].copies()
        warn_if_miscalibrated(ends, x, counts, levels, names, columns.categories)
        return self

    @property
    def joint_(self) -> Joint | Margin:
        """The `Joint` of the chosen predictors and, last, the response, or with none its margin.

        Its copula is a vine. After a smooth fit, that vine is fitted when you first ask for it. It
        describes the same rows, but its quantiles are not those of `predict`.
        """
        check_is_fitted(self)
        if self._vine is None:
            with in_host_settings():
                self._vine = ByVine(*self._training, self._chosen).model
        names = [n if isinstance(n, str) else f"x{n}" for n in self.predictors_]
        kept = dict(zip(self._chosen, names, strict=True))
        return self._vine.as_joint(
            (*(kept[p.column] for p in self._vine.predictors), self._response)
        )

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
        estimates the parameters again. The predictors, smoothness and families stay as chosen.
        """
        x, levels = self._read(X), inputs.read_levels(self.levels)
        (share,) = inputs.read_levels([coverage], "coverage")
        check_replicates(replicates, seed)
        if self._design is None:
            raise ValueError(
                "Bands need the training data, which a file does not hold in full. Fit again."
            )
        found, counts = [], self._design.rows.weights
        with in_host_settings(), progress_bar("predict_bands", progress, replicates) as bar:
            refitted = self._design.refitter()
            for i in range(replicates):
                weights = np.random.default_rng([seed, i]).gamma(counts) + 1e-9
                model = refitted(weights * counts.sum() / weights.sum())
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

    def __dir__(self) -> list[str]:
        """A notebook shows every fitted attribute, and must not fit a vine to do so."""
        is_ready = getattr(self, "_vine", None) is not None
        names = (name for name in object.__dir__(self) if is_ready or name != "joint_")
        return [name for name in names if hasattr(self, name)]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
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
        if not isinstance(self.smooth, bool | np.bool_ | None):
            raise ValueError(f"smooth = {self.smooth!r} is unknown. Use True, False or None.")
        if self.smooth and self._vine_options():
            raise ValueError(
                f"{self._vine_options()[0]} describes a vine, and smooth=True fits none. Leave one "
                "of them out."
            )

    def _vine_options(self) -> list[str]:
        names = "candidates", "response_margin", "margins"
        return [name for name in names if getattr(self, name) is not None]

    def _is_smooth(self, y: np.ndarray) -> bool:
        if self.smooth is None:  # A response of two values has no spread apart from its centre.
            return not self._vine_options() and len(np.unique(y)) > 2
        return bool(self.smooth)

    def _given_margins(self, labels: ColumnLabels, count: int) -> dict[int, Any]:
        given = self.margins or {}
        columns = find_columns(given, labels, count, "margins")
        return dict(zip(columns, given.values(), strict=True))

    def _options(self, columns: Columns, count: int) -> Options:
        levels = inputs.read_levels(self.training_levels)
        levels = levels if np.ndim(self.training_levels) else tail_levels(*levels)
        return Options(
            self.candidates,
            self.criterion,
            bool(self.rotate),
            self.response_margin,
            self._given_margins(columns.labels, count),
            levels if self.loss == "pinball" else None,
            column_names(columns.labels, count),
            {j: len(columns.categories[j]) for j in columns.unordered},
        )

    def _set_fit(
        self,
        model: Model,
        gains: Mapping[int, float],
        count: int,
        columns: Columns,
        response: Hashable,
    ) -> None:
        self._model, self._columns, self._chosen = model, columns, list(gains)
        labels = columns.labels
        self._vine = None if model.surface else model
        self.n_features_in_, self.gains_ = count, np.array([*gains.values()], float)
        self.predictors_ = [labels[j] if labels else j for j in gains]
        if hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        if labels and all(isinstance(label, str) for label in labels):
            self.feature_names_in_ = np.array(labels, object)
        self._response = response if isinstance(response, str) and response else "y"
        while self._response in (n if isinstance(n, str) else f"x{n}" for n in self.predictors_):
            self._response += "_"

    def _read(self, X: npt.ArrayLike) -> np.ndarray:
        check_is_fitted(self)
        x = self._columns.read(X)
        if x.shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {x.shape[1]} features, but QuantileRegressor is expecting "
                f"{self.n_features_in_} features as input. Pass the columns that it was fitted to."
            )
        inputs.refuse_infinities(x, column_names(self._columns.labels, x.shape[1]))
        self._columns.warn_of_unseen(x)
        return x

    def _read_response(self, y: npt.ArrayLike, x: np.ndarray, X: npt.ArrayLike) -> np.ndarray:
        inputs.refuse_gaps(values := inputs.read_response(y, x, X))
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
