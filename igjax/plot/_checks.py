"""Pictures that set a fit against its data."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
import numpy.typing as npt

from igjax.copulas import Independence
from igjax.inference import FitResult, profile_likelihood
from igjax.inference.data import empirical_cdf
from igjax.inference.methods import SIGNIFICANT_GAIN
from igjax.inference.resampling import resample
from igjax.plot._bands import SHADE
from igjax.plot._common import DOTS, Drawable, copula_and_ranks, observed, one_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWS, _RESAMPLES = 20_000, 60
# A profile whose ends differ by this factor gets a logarithmic axis.
_WIDE_RANGE = 50


def kendall(
    model: Drawable | None = None,
    data: npt.ArrayLike | None = None,
    *,
    serial: bool | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A Kendall plot: the quantiles of C(U) in the data, against those under a model.

    The points follow the diagonal if the model is right, and lie above it where the data are more
    dependent (Genest and Boies, 2003). The model's quantiles come from 20,000 seeded draws. The
    pointwise 95% band around the points comes from resampling the data.

    Args:
        model: A copula, a `Joint` or a `FitResult`. Independence by default.
        data: Two or more columns. This picture needs them.
        serial: As for `tail_concentration`.
        ax: Where to draw.
    """
    copula, u, names = copula_and_ranks("kendall", model, data, None)
    if u is None:
        raise ValueError("plot.kendall sets a model against data. Pass them after the model.")
    copula, rows = Independence(len(names)) if copula is None else copula, len(u)
    own = observed(u, model, data, serial)
    resamples = (resample(own, 0, k).weights.astype(int) for k in range(_RESAMPLES))
    below = _kendall_quantiles(u, np.ones(rows, int))
    margin = 1.96 * np.std([_kendall_quantiles(u, counts) for counts in resamples], 0)
    levels = np.asarray(copula.cdf(copula.sample(jax.random.key(0), (_DRAWS,))))
    ax = one_axes(ax)
    ax.scatter(x := np.quantile(levels, (np.arange(rows) + 0.5) / rows), below, **DOTS)
    ax.fill_between(x, (below - margin).clip(0), (below + margin).clip(max=1), color="0.4", **SHADE)
    ax.plot([0, 1], [0, 1], linewidth=1)
    ax.set(xlabel=f"C(U) under {copula._label()}", ylabel="C(U) in the data", aspect="equal")
    return ax


def _kendall_quantiles(u: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Give a quantile for each row, of the share of the other rows that lie below one."""
    rows, total = u.repeat(counts, 0), counts.sum()
    below = (np.round(total * empirical_cdf(rows, u)) - counts) / np.maximum(total - counts, 1)
    return np.sort(below.repeat(counts))[np.arange(len(u)) * total // len(u)]


def profile(
    result: FitResult, name: str, values: Sequence[float] | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """The log-likelihood against one parameter, with the others fitted again at each value.

    Without `ranks`, `serial` or `clusters`, the values above the dashed line form a 95% interval.
    A fit that does not converge is marked with a cross.

    Args:
        result: What `fit` returned.
        name: A scalar parameter.
        values: Where to evaluate. By default, over three standard errors each way, and on until
            the profile is below that line or levels off.
        ax: Where to draw.
    """
    grid, logliks, converged = profile_likelihood(result, name, values)
    ax = one_axes(ax)
    ax.plot(grid, logliks)
    if values is None and grid[-1] > _WIDE_RANGE * grid[0] > 0:
        ax.set_xscale("log")
    ax.plot(grid[~converged], logliks[~converged], "x", color="C3")
    if not (result.ranks or result.method == "composite" or result._spec.data.dependence):  # type: ignore[union-attr]
        ax.axhline(result.loglik - SIGNIFICANT_GAIN, color="0.4", linestyle="--", linewidth=1)
    ax.set(
        xlabel=result._labeller()(name), ylabel=f"profile {'pseudo-' * result.ranks}log-likelihood"
    )
    return ax
