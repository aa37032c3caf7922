"""The Pickands function of an extreme-value pair, against its estimate from ranks."""

from typing import TYPE_CHECKING

import numpy as np
import numpy.typing as npt

from igjax._jax import in_host_settings
from igjax.plot._common import Drawable, copula_and_ranks, one_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def pickands(
    model: Drawable | None = None, data: npt.ArrayLike | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """A(t) inside the triangle that bounds it, where t is column 1's share of log(uv).

    The data's curve is the estimate of Capéraà, Fougères and Genest on ranks, with its ends
    corrected (Genest and Segers, 2009). It is not forced to be convex. Call it again on the same
    axes, without the data, to add a model.

    Args:
        model: An extreme-value copula such as `Gumbel`, or a `Joint` or `FitResult` of one.
        data: Two columns, such as annual maxima.
        ax: Where to draw.
    """
    (copula, u, _), t = copula_and_ranks("pickands", model, data), np.linspace(0, 1, 101)
    if copula is not None:
        with in_host_settings():
            exponents = np.multiply.outer([1, 2], np.column_stack([1 - t, t]))
            curve, doubled = -np.log(np.asarray(copula.cdf(np.exp(-exponents))))
        if not np.allclose(doubled, 2 * curve, 1e-6):
            raise ValueError(
                f"plot.pickands needs an extreme-value copula, and {copula!r} is none. Use Gumbel, "
                "Galambos, HuslerReiss, Tawn or ExtremeValue, with no reflection."
            )
    ax = one_axes(ax)
    if not ax.lines:
        ax.plot([0, 0.5, 1, 0], [1, 0.5, 1, 1], color="0.8", linewidth=1)
    if u is not None:
        x, y = -np.log(u.T)
        logs = np.array([np.log(np.maximum((1 - s) / x, s / y)).mean() for s in t])
        ax.plot(t, np.exp(logs - (1 - t) * logs[0] - t * logs[-1]), "0.4", label="data")
    if copula is not None:
        ax.plot(t, curve, label=copula._label())
    ax.set(xlabel="t", ylabel="A(t)")
    ax.legend(loc="lower left")
    return ax
