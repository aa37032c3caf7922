"""Bands around curves and contours, from the draws of a posterior or of an estimate."""

import warnings
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from igjax._jax import in_host_settings
from igjax.bayes import PosteriorResult
from igjax.inference import FitResult, progress_bar
from igjax.models import Censored

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWS, ENDS = 200, (0.025, 0.975)
SHADE: dict[str, Any] = {"alpha": 0.2, "linewidth": 0}
COARSE = slice(None, None, 3)
"""The part of a grid on which a contour's band is found."""


def band(
    result: object, f: Callable[[Any], Any], in_units: bool, of_fits: bool = False
) -> np.ndarray | None:
    """Give the lower and upper ends of a pointwise 95% band of `f`, if `result` is a posterior.

    With `of_fits`, a fit that has all its standard errors gets one from its estimate's normal law.
    """
    if isinstance(result, PosteriorResult):
        count = result._x[..., 0].size
        numbers = np.linspace(0, count - 1, min(count, _DRAWS)).astype(int).tolist()
        models = result._models(numbers, in_units)
    elif of_fits and isinstance(result, FitResult) and _has_normal_law(result):
        x = np.random.default_rng(0).multivariate_normal(result._x, result._x_cov, _DRAWS)
        models = (result.model._replace(result._space.params(own)) for own in x)
    else:
        return None
    found = []
    with in_host_settings(), progress_bar("band", True, _DRAWS) as bar:
        for model in models:
            model = model.model if isinstance(model, Censored) else model
            found.append(np.asarray(f(model._with_labels(None))))
            bar.update()
    # A point that no draw allows is a gap in the band.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nanquantile(found, ENDS, 0, method="nearest")


def _has_normal_law(result: FitResult) -> bool:
    is_by_name = result._space.tree is None
    return is_by_name and len(result._x) > 0 and bool(np.isfinite(np.diag(result._x_cov)).all())


def shade_contours(
    ax: "Axes", axes: Iterable[np.ndarray], ends: np.ndarray, levels: Iterable[float], colour: str
) -> None:
    """Shade where each level lies between the `ends` of a band, which are on the `COARSE` grid."""
    before, (low, high) = ax.dataLim.frozen(), np.clip(ends, -1e30, 1e30)
    x, y = (axis[COARSE] for axis in axes)
    for level in levels:
        # This is linear across a band, and so finds one that is thinner than a cell of the grid.
        place = (level - low) / np.maximum(high - low, 1e-9)
        ax.contourf(x, y, place, [0, 1], colors=colour, alpha=SHADE["alpha"], zorder=0.5)
    ax.dataLim.set(before)
