"""Pictures of the dependence in a pair's tails, along the diagonal."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import numpy.typing as npt
from scipy.special import betaincinv

from igjax.copulas import Copula
from igjax.core import kind_of
from igjax.inference.data import Observations
from igjax.inference.likelihood import spread
from igjax.plot._bands import ENDS, SHADE, band
from igjax.plot._common import Drawable, copula_and_ranks, copula_of, new_axes, observed, one_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# χ is drawn as far as this many rows are beyond the level, or without data to this share.
_FEWEST_BEYOND, _LEAST_SHARE = 5, 0.001


def tail_concentration(
    model: Drawable | None = None,
    data: npt.ArrayLike | None = None,
    *,
    serial: bool | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The chance that both columns are beyond their q-quantile, given that one is.

    Beyond is below for q < 1/2, and above from there. The two ends tend to the lower and upper
    tail dependence. Call it again on the same axes, without the data, to add a model.

    Args:
        model: A copula, a `Joint`, a `FitResult` or a `PosteriorResult`. The last two get a
            pointwise 95% band.
        data: Two columns. They get such a band too, and a blank at levels inside a heavy tie.
        serial: Whether that band allows for rows in time. By default it does if the fit did, or
            if the rows are autocorrelated.
        ax: Where to draw.
    """
    copula, u, _ = copula_and_ranks("tail_concentration", model, data)
    ax, q = one_axes(ax), np.linspace(0.005, 0.995, 199)
    rows = None if u is None else observed(u, model, data, serial)
    _draw([ax], model, copula, rows, q, q >= 0.5, lambda chance: [chance])
    ax.set(xlabel="q", ylabel="tail concentration", xlim=(0, 1), ylim=(0, 1))
    ax.legend(loc="best")
    return ax


def chi(
    model: Drawable | None = None,
    data: npt.ArrayLike | None = None,
    *,
    tail: Literal["upper", "lower"] = "upper",
    serial: bool | None = None,
    axes: Any = None,
) -> np.ndarray:
    """χ and χ̄ against the level q, on two axes (Coles, Heffernan and Tawn, 1999).

    χ(q) = 2 − log C(q, q) / log q, and χ̄(q) = 2 log(1 − q) / log P(U > q, V > q) − 1. With tail
    dependence, χ tends to its coefficient and χ̄ to 1. Without it χ tends to 0, and χ̄ tells how
    slowly. Both are 0 under independence.

    Args:
        model: As for `tail_concentration`.
        data: Likewise.
        tail: `"lower"` reflects both columns first.
        serial: As for `tail_concentration`.
        axes: The two on which to draw.
    """
    if tail not in ("upper", "lower"):
        raise ValueError(f'tail = {tail!r} is unknown. Use "upper" or "lower".')
    if axes is not None and np.shape(axes) != (2,):
        raise ValueError(f"axes must be two Matplotlib Axes, for χ and χ̄; got {kind_of(axes)}.")
    copula, u, _ = copula_and_ranks("chi", model, data)
    least = _LEAST_SHARE if u is None else min(_FEWEST_BEYOND / len(u), 0.25)
    share, axes = (
        np.geomspace(0.5, least, 80),
        new_axes(1, 2, figsize=(9, 4)) if axes is None else axes,
    )

    @np.errstate(divide="ignore", invalid="ignore")
    def measures(chance: np.ndarray) -> list[np.ndarray]:
        below = np.log1p(share * (chance - 2))
        return [2 - below / np.log1p(-share), 2 * np.log(share) / np.log(share * chance) - 1]

    rows = None if u is None else observed(u, model, data, serial)
    is_upper = np.full(len(share), tail == "upper")
    _draw(
        axes,
        model,
        copula,
        rows,
        np.where(is_upper, 1 - share, share),
        is_upper,
        measures,
        1 - share,
    )
    for ax, name in zip(axes, ("χ", r"$\bar\chi$"), strict=True):
        ax.axhline(0, color="0.8", linewidth=1, zorder=0)
        ax.set(xlabel="q" if tail == "upper" else "q, from the top", ylabel=name, xlim=(0.5, 1))
        ax.set_ylim(max(ax.get_ylim()[0], -1), 1, auto=True)
    axes[0].legend(loc="best")
    return np.asarray(axes)


def _draw(
    axes: Any,
    model: Drawable | None,
    copula: Copula | None,
    rows: Observations | None,
    q: np.ndarray,
    is_upper: np.ndarray,
    measures: Callable[[np.ndarray], list[np.ndarray]],
    places: np.ndarray | None = None,
) -> None:
    """Draw rising functions of the concentration at the levels q, one on each of the axes."""

    def curves(chance: np.ndarray, ends: np.ndarray | None, **style: Any) -> None:
        x = q if places is None else places
        for k, ax in enumerate(axes):
            (line,) = ax.plot(x, measures(chance)[k], **style)
            if ends is not None:
                ax.fill_between(x, *measures(ends)[k], color=line.get_color(), **SHADE)

    def of_model(own: Any) -> np.ndarray:
        pair, diagonal = copula_of("tail_concentration", own), np.column_stack([q, q])
        both = np.empty(len(q))
        for side, method in ((is_upper, pair.survival), (~is_upper, pair.cdf)):
            both[side] = method(diagonal[side]) if side.any() else ()
        return both / np.where(is_upper, 1 - q, q)

    if rows is not None:
        label = "data" if rows.dependence is None else "data, with dependent rows"
        curves(*_of_data(rows, q, is_upper), color="0.4", label=label)
    if copula is not None:
        is_repeat = copula._label() in (line.get_label() for line in axes[0].lines)
        label = repr(copula) if is_repeat else copula._label()
        curves(of_model(copula), band(model, of_model, False, of_fits=True), label=label)


def _of_data(
    rows: Observations, q: np.ndarray, is_upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the concentration, and Jeffreys's interval for it, which holds with few rows too."""
    first, second = (np.where(is_upper, u[:, None] > q, u[:, None] <= q) for u in rows.values.T)
    share, both = np.where(is_upper, 1 - q, q), first & second
    trials = len(first) * share
    chance = np.minimum(both.sum(0) / trials, 1)
    # Ranks fix how many rows of each column are beyond. That removes noise, by the slope of the
    # joint chance in a margin, for which it is taken to be a power of `share`.
    slope = chance * (1 + np.log(chance + (chance == 0)) / np.log(share)) / 2
    influences = both - slope * first - slope * second
    plain, true = influences.var(0), spread(influences, rows).diagonal()
    gain = np.clip(share * chance * (1 - chance) / np.maximum(plain, 1e-300), 1, 4)
    trials *= gain * np.where(true > plain, plain / np.maximum(true, 1e-300), 1)
    ends = betaincinv(trials * chance + 0.5, trials * (1 - chance) + 0.5, np.array(ENDS)[:, None])
    # Inside a tie the data do not show the copula, and such a level is left blank.
    wanted = len(first) * share
    is_known = np.all([abs(own.sum(0) - wanted) < 1 + wanted / 8 for own in (first, second)], 0)
    chance = np.where(is_known, chance, np.nan)
    return chance, np.stack([np.minimum(ends[0], chance), np.maximum(ends[1], chance)])
