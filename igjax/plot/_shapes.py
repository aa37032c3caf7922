"""What a model looks like, over its data."""

import functools
import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np
import numpy.typing as npt
from scipy.special import ndtr, ndtri

from igjax.copulas import Copula
from igjax.plot._bands import COARSE, band, shade_contours
from igjax.plot._common import (
    DOTS,
    Drawable,
    copula_and_ranks,
    copula_of,
    label_axes,
    new_axes,
    next_colour,
    one_axes,
)
from igjax.plot._units import density_in_units

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Scale = Literal["normal", "uniform"]
_LEVELS = {"normal": [0.002, 0.01, 0.03, 0.07, 0.13, 0.2], "uniform": [0.1, 0.5, 1, 1.5, 2.5, 5]}
_DRAWS, _BANDWIDTH = 50_000, 0.2
_REACH = 3.7


def contour(
    model: Drawable | None = None,
    data: npt.ArrayLike | None = None,
    *,
    scale: Scale | Literal["data"] = "normal",
    levels: Sequence[float] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Contours of the density of a pair's copula, over the ranks of the data.

    Call it again on the same axes, without the data, to add a model in the next colour.

    Args:
        model: A copula, a `Joint` or a `FitResult`; or a `PosteriorResult`, for 95% bands.
        data: Two columns.
        scale: The margins to give both: `"normal"` shows the tails, `"uniform"` the copula itself.
            `"data"` keeps the data's own units, and needs a `Joint` or a fit to ranks.
        levels: The heights of the contours, as densities on that scale. In the data's units they
            by default enclose 50%, 80%, 95% and 99% of the probability, and are labelled so.
        ax: Where to draw.
    """
    if scale == "data":
        return density_in_units(model, data, levels, ax)
    copula, u, names = copula_and_ranks("contour", model, data)
    _check_scale(scale, ', or "data"')
    ax = one_axes(ax)
    _panel(ax, copula, u, scale, levels, model)
    label_axes(ax, [f"{name} ({scale} scores)" for name in names], u is not None)
    return ax


def pairs(
    model: Drawable | None = None,
    data: npt.ArrayLike | None = None,
    *,
    scale: Scale = "normal",
    axes: np.ndarray | None = None,
) -> np.ndarray:
    """The ranks of every pair of columns, under the contours of the model's margin for that pair.

    Where a margin has no formula, as in a vine, its contours are smoothed from 50,000 draws.

    Args:
        model: A copula, a `Joint` or a `FitResult`.
        data: Two or more columns.
        scale: As for `contour`.
        axes: An array of shape `(dim − 1, dim − 1)`. Those above the diagonal are hidden.
    """
    copula, u, names = copula_and_ranks("pairs", model, data, None)
    size = len(names) - 1
    _check_scale(scale)
    axes = None if axes is None else np.atleast_2d(axes)
    if size < 1 or (axes is not None and np.shape(axes) != (size, size)):
        raise ValueError(
            f"plot.pairs needs two or more columns, and for d of them d − 1 by d − 1 axes; got "
            f"{size + 1} columns{'' if axes is None else f' and axes of shape {np.shape(axes)}'}."
        )
    if axes is None:
        axes = new_axes(size, size, squeeze=False, figsize=(1.9 * size + 1,) * 2)

    @functools.cache
    def scores() -> Any:
        assert copula is not None
        return ndtri(np.asarray(copula.sample(jax.random.key(0), _DRAWS), float))

    for i, j in itertools.product(range(size), repeat=2):
        ax, columns = axes[i, j], [j, i + 1]
        if j > i:
            ax.set_visible(False)
            continue
        try:
            pair = None if copula is None else copula.marginal(columns)
        except NotImplementedError:
            pair = scores()[:, columns]
        if isinstance(pair, Copula) and not pair._has_all_marginals():
            pair = scores()[:, columns]
        _panel(ax, pair, None if u is None else u[:, columns], scale, None)
        ax.set(xlabel=names[j] * (i == size - 1), ylabel=names[i + 1] * (j == 0))
        ax.tick_params(labelbottom=i == size - 1, labelleft=j == 0)
    return axes


def _check_scale(scale: str, others: str = "") -> None:
    if scale not in _LEVELS:
        raise ValueError(f'scale = {scale!r} is unknown. Use "normal" or "uniform"{others}.')


def _panel(
    ax: "Axes",
    copula: Copula | np.ndarray | None,
    u: np.ndarray | None,
    scale: str,
    levels: Sequence[float] | None,
    result: object = None,
) -> None:
    normal, reach = scale == "normal", _REACH
    if u is not None:
        ax.scatter(*(ndtri(u) if normal else u).T, **DOTS)
        reach = max(reach, abs(ndtri(u)).max() + 0.1)
    if copula is not None:
        scores = np.linspace(-reach, reach, 150)
        grid = np.stack(np.meshgrid(scores, scores), -1)
        margins = np.exp(-(grid**2).sum(-1) / 2) / (2 * np.pi)
        if isinstance(copula, Copula):
            density = np.exp(np.asarray(copula.log_prob(ndtr(grid))))
        else:
            density = _smoothed(copula, scores) / margins
        density = density * margins if normal else density
        axis = scores if normal else ndtr(scores)
        levels = _LEVELS[scale] if levels is None else levels
        colour = next_colour(ax)
        points, shift = ndtr(grid[COARSE, COARSE]), normal * np.log(margins[COARSE, COARSE])
        logs = band(result, lambda model: copula_of("contour", model).log_prob(points), False)
        if logs is not None:
            shade_contours(ax, [axis, axis], logs + shift, np.log(levels), colour)
        lines = ax.contour(axis, axis, density, np.sort(levels, None), colors=colour, linewidths=1)
        if not normal:  # where the curves do not nest, so their order does not show
            ax.clabel(lines, fontsize=8)
    ends = (-reach, reach) if normal else (0, 1)
    ax.set(xlim=ends, ylim=ends, aspect="equal")


def _smoothed(draws: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Estimate the density of normal scores. They are shrunk by what the kernel adds."""
    gaps = (grid[:, None] - own * np.sqrt(1 - _BANDWIDTH**2) for own in draws.T)
    across, up = (np.exp(-((gap / _BANDWIDTH) ** 2) / 2) for gap in gaps)
    return up @ across.T / (2 * np.pi * _BANDWIDTH**2 * len(draws))
