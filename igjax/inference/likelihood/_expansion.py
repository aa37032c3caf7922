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


def expand_by_differences(
    at: Callable[[np.ndarray], Totals], space: Space, x: np.ndarray, centre: Totals
) -> Expansion:
    """Expand a likelihood at x, by central differences of the exact gradient that `at` gives."""

    def slope(i: int, step: float) -> Totals:
        ends = (at(x + side * step * (np.arange(len(x)) == i)) for side in (1, -1))
        with np.errstate(invalid="ignore"):
            return jax.tree.map(lambda a, b: (a - b) / (2 * step), *ends)

    def best_slope(i: int, slot: Slot) -> Totals:
        # The step is adapted to the curvature, since a coefficient may be in any units and the edge
        # of the support may be near.
        step, longest = _STEP, _STEP if slot.scaled else np.inf
        for _ in range(_TRIES):
            found = slope(i, step)
            curvature = abs(found.gradient[i])
            better = min(_STEP / curvature**0.5 if curvature else np.inf, 1e4 * step, longest)
            better = better if np.isfinite(curvature) else step / 100
            if step / 10 < better < 100 * step or not np.isfinite(centre.value):
                break
            step = better
        return found

    slopes = [best_slope(i, slot) for i, (_, slot) in enumerate(space.coordinates)]
    return _assemble(jax.tree.map(lambda *s: np.stack(s, -1), *slopes), centre)


def _assemble(slopes: Totals, at: Totals) -> Expansion:
    information = -(slopes.gradient + slopes.gradient.T) / 2
    drifts = None if slopes.by_data is None else lambda j: slopes.by_data[:, j]
    return Expansion(at.value, at.gradient, information, slopes.rows, drifts)
