"""Pictures in the data's own units."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import numpy.typing as npt
from numpyro.distributions import constraints
from scipy.special import ndtr, ndtri

from igjax._frames import column_labels
from igjax._jax import in_host_settings
from igjax.bayes import PosteriorResult
from igjax.core import checked, find_columns
from igjax.inference.data import pseudo_obs
from igjax.margins import Empirical, Margin
from igjax.models import Joint, return_period
from igjax.plot._bands import COARSE, SHADE, band, shade_contours
from igjax.plot._common import (
    DOTS,
    Drawable,
    copula_of,
    label_axes,
    labels_of,
    model_of,
    next_colour,
    one_axes,
    read,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ENCLOSED = np.array([0.99, 0.95, 0.8, 0.5])
# An axis is logarithmic if four fifths of what it shows would fill less than this share of it.
_CROWDED = 0.08
_BAND_POINTS = 32


def quantiles(
    model: Drawable,
    data: npt.ArrayLike | None = None,
    *,
    given: Any = 0,
    levels: Sequence[float] = (0.1, 0.5, 0.9, 0.99),
    ax: "Axes | None" = None,
) -> "Axes":
    """Quantiles of one column of a pair, against the other.

    A column with a heavy tail gets a logarithmic axis.

    Args:
        model: A `Joint`, for the data's own scale, or a copula; or a `FitResult` of either. For a
            fit to ranks in the data's units, pass its `joint`. A `PosteriorResult` gets 95% bands,
            and is in the data's units after ranks too.
        data: Two columns.
        given: The label or position of the column on the horizontal axis.
        levels: The probability of each curve.
        ax: Where to draw.
    """
    drawn, labels = model_of("quantiles", model, 2, data, _has_units(model)), labels_of(model)
    values, names = read(data, 2, labels, isinstance(drawn, Joint))
    if labels is None and data is not None:
        labels = tuple(column_labels(data) or (data if isinstance(data, Mapping) else ())) or None
    # The default is the first column, whatever the labels are.
    known = None if isinstance(given, int) and given == 0 else labels
    (given,), x = find_columns([given], known, 2, "plot.quantiles"), ndtr(np.linspace(-3, 3, 200))
    if isinstance(drawn, Joint):
        drawn, x = drawn._with_labels(None), np.unique(drawn._margins[given].icdf(x))
    else:
        values = None if values is None else pseudo_obs(values)
        names = [f"{name} (uniform scores)" for name in names]
    probabilities = -np.sort(-np.array(levels, float), None)  # in the order of the curves

    def curves_of(own: Any, x: np.ndarray) -> Any:
        return own.condition({given: x}).icdf(probabilities[:, None])

    curves = np.asarray(curves_of(drawn, x))
    few = x[np.linspace(0, len(x) - 1, min(len(x), _BAND_POINTS)).astype(int)]
    ends = band(
        model, lambda own: _where_possible(curves_of, own, given, few), isinstance(drawn, Joint)
    )
    order = [given, 1 - given]
    values = None if values is None else values[:, order]
    ax = _axes_for(
        drawn.marginal(order) if isinstance(drawn, Joint) else drawn,
        values,
        [x, curves.ravel()],
        ax,
    )
    if values is not None:
        ax.scatter(*values.T, **DOTS)
    for k, (level, curve) in enumerate(zip(probabilities, curves, strict=True)):
        (line,) = ax.plot(x, curve, label=f"{100 * level:g}%")
        if ends is not None:
            ax.fill_between(few, *ends[:, k], color=line.get_color(), **SHADE)
    label_axes(ax, [names[j] for j in order], values is not None)
    _legend_on_top(ax, "quantile")
    return ax


def return_levels(
    model: Drawable,
    data: npt.ArrayLike | None = None,
    *,
    periods: Sequence[float] = (10, 100, 1000),
    kind: Literal["and", "or", "kendall"] = "and",
    interval: float = 1.0,
    ax: "Axes | None" = None,
) -> "Axes":
    """The curves along which `return_period` is constant, over the data.

    Call it again on the same axes, without the data, to add a model or a kind in the next colour.

    Args:
        model: A `Joint` or a `FitResult`, for the data's own units, or a copula. A
            `PosteriorResult` gets 95% bands.
        data: Two columns.
        periods: The return period of each curve, in the units of `interval`.
        kind: As for `return_period`.
        interval: As for `return_period`.
        ax: Where to draw.
    """
    drawn = model_of("return_levels", model, 2, data, in_units=True)
    values, names = read(data, 2, labels_of(model), isinstance(drawn, Joint))
    checked("plot.return_levels", "interval", interval, constraints.positive)
    periods_ = checked(
        "plot.return_levels", "periods", np.sort(periods, None), constraints.greater_than(interval)
    )
    copula, rows = drawn.copula if isinstance(drawn, Joint) else drawn, periods_ / interval
    reach = -ndtri(0.2 / rows.max())
    z = np.linspace(-4, max(reach, 5), 170)
    u = ndtr(z)
    with in_host_settings():
        return_period(drawn, np.full(2, np.nan), kind)  # This refuses what has no such period.
        heights = return_period(
            copula, np.stack(np.meshgrid(u, u), -1), "or" if kind == "kendall" else kind
        )
        heights, levels = np.log(np.asarray(heights).clip(max=1e300)), np.log(rows)
        if kind == "kendall":
            # Its curves are those of "or", and the diagonal shows which has which period.
            kendall = np.asarray(return_period(copula, np.column_stack([u, u]), kind))
            levels = np.interp(levels, np.log(kendall.clip(max=1e300)), heights.diagonal())
        axes = (
            [np.asarray(m.icdf(u)) for m in drawn._margins] if isinstance(drawn, Joint) else [u, u]
        )
    if not isinstance(drawn, Joint):
        values = None if values is None else pseudo_obs(values)
        names = [f"{name} (uniform scores)" for name in names]
    shown = np.column_stack(axes)[(z > -3) & (z <= reach)]
    ax = _axes_for(drawn, values, list(shown.T), ax)
    ax.plot([], [], color=next_colour(ax), linewidth=1, label=f'"{kind}"')
    ends = band(model, lambda own: _log_periods(own, axes, kind, u), isinstance(drawn, Joint))
    if ends is not None:
        shade_contours(ax, axes, ends, np.log(rows), next_colour(ax))
    texts = dict(zip(levels, (f"{p:g}" for p in periods_), strict=True))
    _draw(ax, values, names, axes, heights, texts, shown)
    _legend_on_top(ax, "return period")
    return ax


def _where_possible(
    curves_of: Callable[[Any, np.ndarray], Any], model: Any, given: int, x: np.ndarray
) -> np.ndarray:
    """Give NaN at the values that lie beyond an end of the given column, under this draw."""
    inside = np.asarray(model._margins[given]._contains(x) if isinstance(model, Joint) else True)
    if inside.all():
        return curves_of(model, x)
    return np.where(inside, curves_of(model, np.where(inside, x, x[inside.argmax()])), np.nan)


def _has_units(model: Drawable) -> bool:
    """Whether it is a posterior that can be drawn in the data's units, since it has no `joint`."""
    return isinstance(model, PosteriorResult) and model._fit._spec is not None


def _coarse_grid(axes: Sequence[np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*(axis[COARSE] for axis in axes)), -1)


def _log_periods(model: Any, axes: list[np.ndarray], kind: Any, u: np.ndarray) -> np.ndarray:
    def logs(model: Any, points: np.ndarray, kind: Any) -> np.ndarray:
        return np.log(np.asarray(return_period(model, points, kind)).clip(max=1e30))

    if kind != "kendall":
        return logs(model, _coarse_grid(axes), kind)
    copula, diagonal = copula_of("return_levels", model), np.column_stack([u, u])[COARSE]
    known = logs(copula, diagonal, "or"), logs(copula, diagonal, kind)
    return np.interp(logs(model, _coarse_grid(axes), "or"), *known)


def density_in_units(
    model: Drawable | None,
    data: npt.ArrayLike | None,
    levels: Sequence[float] | None,
    ax: "Axes | None",
) -> "Axes":
    joint = None if model is None else model_of("contour", model, 2, data, in_units=True)
    if not isinstance(joint, Joint) or any(margin._discrete for margin in joint._margins):
        raise ValueError(
            'plot.contour with scale="data" needs a Joint, or a fit to ranks, whose margins have '
            'densities. For a copula or discrete columns, use scale="normal".'
        )
    (values, names), z = read(data, 2, labels_of(model), True), np.linspace(-3.7, 3.7, 150)
    with in_host_settings():
        axes, densities = zip(*(_on_grid(margin, z) for margin in joint._margins), strict=True)
        copula = np.exp(np.asarray(joint.copula.log_prob(ndtr(np.stack(np.meshgrid(z, z), -1)))))
    ax, heights = _axes_for(joint, values, list(axes), ax), copula * np.outer(*densities[::-1])
    stretch = np.ones(heights.shape)
    if levels is None:
        # On a logarithmic axis, the regions are those that look densest.
        scales = ax.xaxis.get_transform(), ax.yaxis.get_transform()
        slopes = [
            np.gradient(x) / np.gradient(s.transform(x)).clip(1e-300)
            for s, x in zip(scales, axes, strict=True)
        ]
        heights *= (stretch := np.outer(*slopes[::-1]))
        # An atom has no density, so the shares are of the probability that lies off the atoms.
        masses = copula * np.exp(-np.add.outer(z**2, z**2) / 2) * (heights > 0)
        order = np.argsort(-heights, None)
        found = np.interp(
            _ENCLOSED, masses.ravel()[order].cumsum() / masses.sum(), heights.ravel()[order]
        )
        texts = {level: f"{share:.0%}" for level, share in zip(found, _ENCLOSED, strict=True)}
    else:
        texts = {level: f"{level:g}" for level in np.sort(levels, None)}
    if (ends := band(model, lambda own: _log_density(own, z, axes, densities), False)) is not None:
        with np.errstate(divide="ignore"):
            ends += np.log(stretch[COARSE, COARSE])
        shade_contours(ax, axes, ends, np.log(list(texts)), next_colour(ax))
    _draw(ax, values, names, list(axes), np.ma.masked_equal(heights, 0), texts)
    return ax


@np.errstate(divide="ignore")
def _log_density(
    model: Any, z: np.ndarray, axes: Sequence[np.ndarray], densities: Sequence[np.ndarray]
) -> np.ndarray:
    """Give one draw's log density on the coarse grid. An empirical margin keeps its `densities`."""
    u, logs = [ndtr(z)] * 2, list(np.log(densities))
    for j, margin in enumerate(model._margins if isinstance(model, Joint) else ()):
        if not isinstance(margin, Empirical):
            u[j], logs[j] = np.asarray(margin.cdf(axes[j])), np.asarray(margin.log_prob(axes[j]))
    linked = np.asarray(copula_of("contour", model).log_prob(_coarse_grid(u)))
    return linked.clip(max=1e30) + _coarse_grid(logs).sum(-1)


def _on_grid(margin: Margin, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give a margin's quantiles at evenly spaced normal scores, and its density there."""
    from scipy.ndimage import gaussian_filter1d  # slow to import

    x = np.asarray(margin.icdf(ndtr(z)))
    low, high = map(np.asarray, margin._ends())
    inside = (x > low) & (x < high)
    if not isinstance(margin, Empirical):
        return x, np.where(inside, np.exp(np.asarray(margin.log_prob(x))), 0)
    # The density between neighbouring observations is mostly noise, so the slope is smoothed.
    slopes = gaussian_filter1d(np.gradient(x, z) * inside, 6) / gaussian_filter1d(inside + 1e-12, 6)
    return x, inside * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) / np.where(inside, slopes, 1)


def _draw(
    ax: "Axes",
    values: np.ndarray | None,
    names: list[str],
    axes: list[np.ndarray],
    heights: np.ndarray,
    texts: dict[float, str],
    shown: np.ndarray | None = None,
) -> None:
    """Draw labelled contours over the data. `texts` maps each level to its label.

    The axes hold the data, and the points `shown` or else the whole of each contour.
    """
    if values is not None:
        ax.scatter(*values.T, **DOTS)
    before = ax.dataLim.frozen()
    lines = ax.contour(*axes, heights, list(texts), colors=next_colour(ax), linewidths=1)
    # The grid reaches far beyond what is worth showing.
    ax.dataLim.set(before)
    ax.ignore_existing_data_limits = not np.isfinite(before.extents).all()
    ax.update_datalim(
        np.concatenate([p.vertices for p in lines.get_paths()]) if shown is None else shown
    )
    ax.autoscale()
    # Matplotlib would put some labels on the frame, so each goes where it crosses the diagonal.
    crossings = [np.flatnonzero(np.diff(heights.diagonal() > level)) for level in texts]
    places = [(axes[0][i[-1]], axes[1][i[-1]]) for i in crossings if len(i)]
    manual = len(places) == len(texts) and places
    for label in ax.clabel(lines, fmt=texts, fontsize=8, inline=False, manual=manual):
        label.set(rotation=0, horizontalalignment="left", verticalalignment="bottom")
    label_axes(ax, names, values is not None)


def _axes_for(
    model: object, values: np.ndarray | None, grid: list[np.ndarray], ax: "Axes | None"
) -> "Axes":
    ax = one_axes(ax)
    if isinstance(model, Joint) and not ax.has_data():
        _set_scales(
            ax, model._margins, grid if values is None else [*map(np.append, grid, values.T)]
        )
    return ax


def _set_scales(ax: "Axes", margins: Sequence[Margin], shown: Sequence[np.ndarray]) -> None:
    """Spread out each axis on which a heavy tail would crowd most rows into a corner."""
    for setter, margin, x in zip((ax.set_xscale, ax.set_yscale), margins, shown, strict=True):
        (low, high), x = np.asarray(margin.icdf(np.array([0.1, 0.9]))), x[np.isfinite(x)]
        if 0 < high - low < _CROWDED * np.ptp(x):
            if x.min() > 0:
                setter("log")
            else:
                setter("asinh", linear_width=(high - low) / 10)


def _legend_on_top(ax: "Axes", title: str) -> None:
    """Put the legend in a band that is added above everything drawn."""
    count = len(ax.get_legend_handles_labels()[1])
    legend = ax.legend(
        title=title,
        loc="upper center",
        ncols=min(count, 4),
        columnspacing=1,
        handlelength=1.2,
        fontsize="small",
    )
    band = min(1.3 * legend.get_window_extent().height / ax.get_window_extent().height + 0.04, 0.7)
    ax.autoscale(axis="y")
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(ax.get_ylim())
    ax.set_ylim(*scale.inverted().transform([low, low + (high - low) / (1 - band)]), auto=True)
