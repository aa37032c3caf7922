"""Pictures that set a fit against its data."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
import numpy.typing as npt

from igjax.copulas import Independence
from igjax.inference import FitResult, profile_likelihood
from igjax.inference.methods import SIGNIFICANT_GAIN
from igjax.plot._common import DOTS, Drawable, copula_and_ranks, one_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWS = 20_000


def tail_concentration(
    model: Drawable | None = None, data: npt.ArrayLike | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """The chance that both columns are beyond their q-quantile, given that one is.

    Beyond is below for q < 1/2, and above from there. The two ends tend to the lower and upper
    tail dependence. Call it again on the same axes, without the data, to add a model.

    Args:
        model: A copula, a `Joint` or a `FitResult`.
        data: Two columns.
        ax: Where to draw.
    """
    copula, u, _ = copula_and_ranks("tail_concentration", model, data)
    ax, q = one_axes(ax), np.linspace(0.005, 0.995, 199)
    if u is not None:
        both = np.searchsorted(np.sort(u.max(1)), q, "right"), (u.min(1) > q[:, None]).sum(1)
        ax.plot(q, np.where(q < 0.5, both[0] / q, both[1] / (1 - q)) / len(u), "0.4", label="data")
    if copula is not None:
        diagonal = np.column_stack([q, q])
        lower, upper = np.asarray(copula.cdf(diagonal)), np.asarray(copula.survival(diagonal))
        is_repeat = copula._label() in (line.get_label() for line in ax.lines)
        label = repr(copula) if is_repeat else copula._label()
        ax.plot(q, np.where(q < 0.5, lower / q, upper / (1 - q)), label=label)
    ax.set(xlabel="q", ylabel="tail concentration", xlim=(0, 1), ylim=(0, 1))
    ax.legend(loc="best")
    return ax


def kendall(
    model: Drawable | None = None, data: npt.ArrayLike | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """A Kendall plot: the quantiles of C(U) in the data, against those under a model.

    The points follow the diagonal if the model is right, and lie above it where the data are more
    dependent (Genest and Boies, 2003). The model's quantiles come from 20,000 seeded draws.

    Args:
        model: A copula, a `Joint` or a `FitResult`. Independence by default.
        data: Two or more columns. This picture needs them.
        ax: Where to draw.
    """
    copula, u, names = copula_and_ranks("kendall", model, data, None)
    if u is None:
        raise ValueError("plot.kendall sets a model against data. Pass them after the model.")
    copula, rows = Independence(len(names)) if copula is None else copula, len(u)
    below = np.sort([(u <= row).all(1).sum() - 1 for row in u]) / (rows - 1)
    levels = np.asarray(copula.cdf(copula.sample(jax.random.key(0), (_DRAWS,))))
    ax = one_axes(ax)
    ax.scatter(np.quantile(levels, (np.arange(rows) + 0.5) / rows), below, **DOTS)
    ax.plot([0, 1], [0, 1], linewidth=1)
    ax.set(xlabel=f"C(U) under {copula._label()}", ylabel="C(U) in the data", aspect="equal")
    return ax


def profile(
    result: FitResult, name: str, values: Sequence[float] | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """The log-likelihood against one parameter, with the others fitted again at each value.

    Without `ranks`, the values above the dashed line form a 95% interval. A fit that does not
    converge is marked with a cross.

    Args:
        result: What `fit` returned.
        name: A scalar parameter.
        values: Where to evaluate. By default, over three standard errors each way.
        ax: Where to draw.
    """
    grid, logliks, converged = profile_likelihood(result, name, values)
    ax = one_axes(ax)
    ax.plot(grid, logliks)
    ax.plot(grid[~converged], logliks[~converged], "x", color="C3")
    if not result.ranks:
        ax.axhline(result.loglik - SIGNIFICANT_GAIN, color="0.4", linestyle="--", linewidth=1)
    ax.set(
        xlabel=result._labeller()(name), ylabel=f"profile {'pseudo-' * result.ranks}log-likelihood"
    )
    return ax
