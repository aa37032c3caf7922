"""Forecasts of high quantiles. They need scikit-learn, which is in the `regression` extra."""

from igjax.regression._columns import Columns
from igjax.regression._estimator import QuantileRegressor
from igjax.regression._forecast import Forecast
from igjax.regression._model import Model
from igjax.regression.training import Rows

__all__ = ["QuantileRegressor"]


def __dir__() -> list[str]:
    """Hide the other names above, which serve igjax's own packages and may change."""
    return __all__
