"""The log-likelihood to second order around a point, with what a sandwich estimate needs."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from igjax._jax import gathered
from igjax._programs import Program
from igjax.core import Expansion, Slot, Space
from igjax.inference.likelihood._likelihood import Likelihood, Totals

_STEP, _TRIES = 1e-4, 4


def expand_exactly(likelihood: Likelihood, x: np.ndarray, with_scores: bool) -> Expansion:
    """Expand the likelihood at x, by automatic differentiation of its gradient."""
    found = _second_order(likelihood, x, with_scores=with_scores)
    return _assemble(*jax.tree.map(lambda part: gathered(part).astype(float), found))


@Program
def _second_order(likelihood: Likelihood, x: Array, *, with_scores: bool) -> tuple[Totals, Totals]:
    return jax.jacfwd(lambda x: (likelihood.differentiate(x, with_scores),) * 2, has_aux=True)(x)


@np.errstate(all="ignore")
def expand_by_differences(
    at: Callable[[np.ndarray, np.ndarray], Totals],
    space: Space,
    x: np.ndarray,
    centre: Totals,
    stretch: np.ndarray | float = 1.0,
) -> Expansion:
    """Expand a likelihood at each row of x, by central differences of the exact gradient.

    `at` maps the numbers of some rows of x, and points near them, to the totals there. A gradient
    with few digits needs a `stretch` of the steps, which broadcasts against x.
    """

    def slope(i: int, chosen: np.ndarray, step: np.ndarray) -> Totals:
        move, count = step[:, None] * (np.arange(x.shape[1]) == i), len(chosen)
        ends = at(np.tile(chosen, 2), np.concatenate([x[chosen] + move, x[chosen] - move]))
        return jax.tree.map(lambda end: ((end[:count] - end[count:]).T / (2 * step)).T, ends)

    def best_slope(i: int, slot: Slot) -> Totals:
        # The step is adapted to the curvature, since a coefficient may be in any units and the edge
        # of the support may be near.
        usual = _STEP * np.broadcast_to(stretch, x.shape)[:, i]
        chosen, step = np.arange(len(x)), usual
        found = slope(i, chosen, step)
        for _ in range(_TRIES - 1):
            curvature = abs(found.gradient[chosen, i])
            better = np.minimum(
                _STEP / np.sqrt(curvature), usual[chosen] if slot.scaled else 1e4 * step
            )
            better = np.where(np.isfinite(curvature), better, step / 100)
            poor = ((better <= step / 10) | (better >= 100 * step)) & np.isfinite(
                centre.value[chosen]
            )
            if not poor.any():
                break
            chosen, step = chosen[poor], better[poor]
            for held, new in zip(
                *map(jax.tree.leaves, (found, slope(i, chosen, step))), strict=True
            ):
                held[chosen] = new
        return found

    slopes = [best_slope(i, slot) for i, (_, slot) in enumerate(space.coordinates)]
    return _assemble(jax.tree.map(lambda *s: np.stack(s, -1), *slopes), centre)


def _assemble(slopes: Totals, at: Totals) -> Expansion:
    information = -(slopes.gradient + slopes.gradient.swapaxes(-1, -2)) / 2
    rows = (slice(None),) * (information.ndim - 1)
    drifts = None if slopes.by_data is None else lambda j: slopes.by_data[(*rows, j)]
    return Expansion(at.value, at.gradient, information, slopes.rows, drifts)


def only(local: Expansion) -> Expansion:
    """Take the one problem out of a batch."""
    first = (part if part is None else part[0] for part in local[:4])
    return Expansion(*first)._replace(drifts=local.drifts and (lambda j: local.drifts(j)[0]))
