"""Pictures of a fitted `QuantileRegressor`."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import numpy.typing as npt
from scipy.special import ndtr, ndtri

from igjax.core import find_columns, kind_of
from igjax.margins.estimation import is_discrete as are_discrete
from igjax.plot._common import DOTS, one_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from igjax.regression import QuantileRegressor

_BAND: dict[str, Any] = {"color": "0.88", "linewidth": 0, "label": "95% of chance"}


def calibration(
    regressor: "QuantileRegressor", X: npt.ArrayLike, y: npt.ArrayLike, *, ax: "Axes | None" = None
) -> "Axes":
    """The share of rows that exceed their forecast, against the level, from the median upwards.

    Good forecasts stay in the band. Use rows that the fit has not seen.
    """
    from scipy.stats import binom  # slow to import

    above = np.sort(1 - _transformed("calibration", regressor, X, y))
    ax, rows = one_axes(ax), len(above)
    chance = np.geomspace(min(1 / rows, 0.01), 0.5, 200)
    band = np.array(binom.interval(0.95, rows, chance)) / rows
    ax.fill_between(1 - chance, *band, **_BAND)
    ax.plot(1 - chance, chance, color="0.4", linestyle="--", linewidth=1, label="expected")
    ax.plot(1 - chance, np.searchsorted(above, chance) / rows, label="observed")
    ax.set(xscale="logit", yscale="log", ylim=(chance[0] / 2, 1), xlim=(0.5, 1 - chance[0]))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
    ax.set(xlabel="level", ylabel="share of rows above the forecast")
    ax.legend(loc="upper right")
    return ax


def pit(
    regressor: "QuantileRegressor",
    X: npt.ArrayLike,
    y: npt.ArrayLike,
    *,
    bins: int = 20,
    ax: "Axes | None" = None,
) -> "Axes":
    """A histogram of each row's forecast cdf at its response, which is flat for good forecasts.

    A response on an atom gets a seeded draw from the atom's interval of the cdf.
    """
    from scipy.stats import binom  # slow to import

    u, ax = _transformed("pit", regressor, X, y), one_axes(ax)
    ax.axhspan(*np.array(binom.interval(0.95, len(u), 1 / bins)) * bins / len(u), **_BAND)
    ax.hist(u, bins, range=(0, 1), density=True, histtype="step", linewidth=1.5)
    ax.set(xlabel="forecast cdf at the response", ylabel="density", xlim=(0, 1))
    ax.legend(loc="lower center")
    return ax


def quantile_curves(
    regressor: "QuantileRegressor",
    X: npt.ArrayLike,
    y: npt.ArrayLike | None = None,
    *,
    along: Hashable = None,
    levels: Sequence[float] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The forecast quantiles against one predictor, with the others at values that go with it.

    Those are their medians given that predictor, under a Gaussian copula of the rows.

    Args:
        regressor: A fitted one.
        X: Rows that give the predictor's range, and the values of the others.
        y: Their responses, to draw as dots.
        along: The predictor's label or position. By default the first that was chosen.
        levels: By default the regressor's.
        ax: Where to draw.
    """
    x, labels = _checked("quantile_curves", regressor)._read(X), regressor._columns.labels
    j, categories = next(iter(regressor._chosen), 0), regressor._columns.categories
    if along is not None:
        (j,) = find_columns([along], labels, x.shape[1], "plot: along")
    values, counts = np.unique(x[~np.isnan(x[:, j]), j], return_counts=True)
    is_discrete = j in categories or are_discrete(values, counts)
    grid = values if is_discrete else np.linspace(values[0], values[-1], 200)
    rows, ax = _typical_rows(x[~np.isnan(x[:, j])], j, grid), one_axes(ax)
    shown = np.atleast_1d(regressor.levels if levels is None else levels)
    curves = regressor._quantiles(rows, shown)
    if y is not None:
        ax.scatter(x[:, j], regressor._read_response(y, x, X), **DOTS)
    for k in shown.argsort()[::-1]:
        ax.plot(grid, curves[:, k], "o-" if is_discrete else "-", label=f"{shown[k]:g}")
    if j in categories:
        ax.set_xticks(grid, [str(categories[j][int(code)]) for code in grid])
    ax.set(xlabel=labels[j] if labels else f"column {j}", ylabel=regressor._response)
    ax.legend(title="level", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _typical_rows(x: np.ndarray, j: int, grid: np.ndarray) -> np.ndarray:
    """Holding a related predictor still would give rows that never occur."""
    from scipy.stats import rankdata  # slow to import

    ranks = rankdata(x, axis=0, nan_policy="omit") / ((~np.isnan(x)).sum(0) + 1)
    scores, order = np.nan_to_num(ndtri(ranks)), x[:, j].argsort()
    slopes = scores[:, j] @ scores / max(scores[:, j] @ scores[:, j], 1e-9)
    levels = ndtr(np.outer(slopes, np.interp(grid, x[order, j], scores[order, j])))
    rows = np.column_stack(
        [np.nanquantile(*own, method="nearest") for own in zip(x.T, levels, strict=True)]
    )
    rows[:, j] = grid
    return rows


def _checked(owner: str, regressor: Any) -> "QuantileRegressor":
    if not hasattr(regressor, "predict_distribution"):
        raise ValueError(
            f"plot.{owner} needs a fitted QuantileRegressor first; received {kind_of(regressor)}. "
            "For a pipeline, pass its last step and the transformed X."
        )
    return regressor


def _transformed(owner: str, regressor: Any, X: npt.ArrayLike, y: npt.ArrayLike) -> np.ndarray:
    """Give the randomised probability integral transform."""
    forecast = _checked(owner, regressor).predict_distribution(X)
    values = regressor._read_response(y, regressor._read(X), X)
    return np.random.default_rng(0).uniform(
        *np.sort([forecast._below(values), forecast.cdf(values)], 0)
    )
