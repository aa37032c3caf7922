"""The curvature of a likelihood whose slope jumps, as it does in the `loc` of a Laplace law.

The Hessian at one point is then huge on a jump and misses it elsewhere. The slope of the gradient
over a few standard errors averages many jumps, and estimates the information (Hong, Mahajan and
Nekipelov, 2015).
"""

from types import ModuleType

import numpy as np
from jax import Array

from igjax._jax import ArrayT
from igjax.core import Space
from igjax.inference.likelihood import Objective

# The gradient is differenced over `_SPAN` standard errors each way, refined `_ROUNDS` times.
_SPAN, _ROUNDS = 3.0, 6


def short_steps(
    curvatures: ArrayT, rows: ArrayT | Array, space: Space, xp: ModuleType = np
) -> ArrayT:
    """Choose a step in each coordinate over which a smooth likelihood is nearly quadratic."""
    longest = np.array([0.1 if slot.scaled else np.inf for _, slot in space.coordinates])
    return xp.minimum(0.5 / xp.sqrt(rows * abs(curvatures) + 1e-30), longest).astype(
        curvatures.dtype
    )


def disagree(curvatures: ArrayT, secants: ArrayT) -> ArrayT:
    """Whether the two estimates of curvature differ by enough to suggest a kink."""
    return abs(secants - curvatures) > 0.15 * abs(secants)


@np.errstate(all="ignore")
def across_kinks(
    objective: Objective,
    which: np.ndarray,
    x: np.ndarray,
    information: np.ndarray,
    rows: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Replace the information by a wide difference in each coordinate that has kinks.

    The second result flags the problems that have any.
    """

    def secants(i: int, chosen: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        move = steps[:, None] * (np.arange(x.shape[1]) == i)
        up, down = (
            objective.evaluate(which[chosen], x[chosen] + m).gradient for m in (move, -move)
        )
        found = (down - up) / (2 * steps[:, None])
        return found, np.isfinite(found).all(1) & (found[:, i] > 0)

    curvatures, information = np.diagonal(information, 0, 1, 2), information.copy()
    steps, kinked = short_steps(curvatures, rows[:, None], objective.space), np.zeros(len(x), bool)
    for i in np.flatnonzero(np.isfinite(x).any(0)).tolist():
        chosen = np.flatnonzero(np.isfinite(x[:, i]))
        found, is_sound = secants(i, chosen, steps[chosen, i])
        has_kinks = is_sound & disagree(curvatures[chosen, i], found[:, i])
        chosen, found = chosen[has_kinks], found[has_kinks]
        # The standard error sets the span, and the span gives the standard error.
        for _ in range(_ROUNDS if len(chosen) else 0):
            wider, is_sound = secants(i, chosen, _SPAN / np.sqrt(rows[chosen] * found[:, i]))
            found[is_sound] = wider[is_sound]
        information[chosen, i], information[chosen, :, i], kinked[chosen] = found, found, True
    return information, kinked
