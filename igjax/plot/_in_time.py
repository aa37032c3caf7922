"""A picture of dependence that moves."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import numpy.typing as npt

from igjax._frames import check_time_order, index_of, stamps_of
from igjax._jax import in_host_settings
from igjax.bayes import PosteriorResult
from igjax.core import find_columns, kind_of
from igjax.dynamic import Dynamic
from igjax.inference import FitResult
from igjax.inference.data import pseudo_obs, read_table
from igjax.plot._bands import SHADE, band
from igjax.plot._common import labels_of, one_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MEASURES = {
    "tau": "Kendall's tau",
    "lower": "lower tail dependence",
    "upper": "upper tail dependence",
}


def through_time(
    model: Dynamic | FitResult | PosteriorResult,
    data: npt.ArrayLike,
    *,
    measure: Literal["tau", "lower", "upper"] = "tau",
    columns: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Kendall's tau or tail dependence of each row's copula, given the rows before it.

    Args:
        model: A `ScoreDriven` or a `DCC`, or the result of fitting one. A `PosteriorResult` gets a
            pointwise 95% band.
        data: The rows in the order of time. They are ranked if the fit ranked its own, and
            otherwise lie between 0 and 1. A pandas index of dates labels the axis.
        measure: `"tau"`, or the tail dependence in the `"lower"` or `"upper"` corner.
        columns: The labels or positions of one pair. By default, the mean over all pairs.
        ax: Where to draw.
    """
    fit = model._fit if isinstance(model, PosteriorResult) else model
    drawn = fit.model if isinstance(fit, FitResult) else fit
    if not isinstance(drawn, Dynamic):
        raise ValueError(
            f"plot.through_time needs a ScoreDriven, a DCC or its fit; received {kind_of(drawn)}."
        )
    if measure not in _MEASURES:
        raise ValueError(f'measure = {measure!r} is unknown. Use "tau", "lower" or "upper".')
    check_time_order(index := index_of(data), "plot.through_time")
    table = read_table(data).for_model(labels_of(model))
    u = pseudo_obs(table.values, keep_nan=True) if getattr(fit, "ranks", False) else table.values
    labels = labels_of(model) or (table.frame.columns and tuple(table.frame.columns)) or None
    pair = (
        None if columns is None else find_columns(columns, labels, drawn.dim, "plot.through_time")
    )

    def curve(own: Any) -> np.ndarray:
        copula = own.filter(u) if pair is None else own.filter(u).marginal(pair)
        if measure != "tau":
            return np.asarray(copula.tail_dependence()[measure == "upper"])
        return np.asarray(copula.kendall_tau_matrix())[(..., *np.triu_indices(copula.dim, 1))].mean(
            1
        )

    times = np.arange(len(u)) if (stamps := stamps_of(index)) is None else stamps
    with in_host_settings():
        (line,) = (ax := one_axes(ax)).plot(times, curve(drawn), linewidth=1, label=drawn._label())
    if (ends := band(model, curve, False)) is not None:
        ax.fill_between(times, *ends, color=line.get_color(), **SHADE)
    if stamps is not None:
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    is_mean = pair is None and drawn.dim > 2
    ax.set(
        xlabel="row" if stamps is None else "",
        ylabel=_MEASURES[measure] + ", mean of all pairs" * is_mean,
    )
    return ax
