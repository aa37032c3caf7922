"""The curvature of a likelihood whose slope jumps, as it does in the `loc` of a Laplace law.

The Hessian at one point is then huge on a jump and misses it elsewhere. The slope of the gradient
over a few standard errors averages many jumps, and estimates the information (Hong, Mahajan and
Nekipelov, 2015).
"""

from types import ModuleType

import numpy as np
from jax import Array

from igjax._jax import ArrayT
from igjax.core import Expansion, Space
from igjax.inference.likelihood import Objective

# The gradient is differenced over `_SPAN` standard errors each way, refined `_ROUNDS` times.
_SPAN, _ROUNDS = 3.0, 6


def short_steps(
    curvatures: ArrayT, rows: float | Array, space: Space, xp: ModuleType = np
) -> ArrayT:
    """Choose a step in each coordinate over which a smooth likelihood is nearly quadratic."""
    longest = np.array([0.1 if slot.scaled else np.inf for _, slot in space.coordinates])
    return xp.minimum(0.5 / xp.sqrt(rows * abs(curvatures) + 1e-30), longest).astype(
        curvatures.dtype
    )


def disagree(curvatures: ArrayT, secants: ArrayT) -> ArrayT:
    """Whether the two estimates of curvature differ by enough to suggest a kink."""
    return abs(secants - curvatures) > 0.15 * abs(secants)


def across_kinks(
    objective: Objective, x: np.ndarray, local: Expansion, rows: int
) -> Expansion | None:
    """Replace the information by a wide difference in each coordinate that has kinks.

    The result is None if no coordinate has any.
    """

    def secant(i: int, step: float) -> np.ndarray:
        up, down = (
            objective.with_gradient(x + side * step * np.eye(len(x))[i])[1] for side in (1, -1)
        )
        return (down - up) / (2 * step)

    information, curvatures = local.information.copy(), np.diag(local.information)
    steps, kinked = short_steps(curvatures, rows, objective.space), False
    for i in np.flatnonzero(np.isfinite(x)).tolist():
        row = secant(i, steps[i])
        if not (np.isfinite(row).all() and row[i] > 0 and disagree(curvatures[i], row[i])):
            continue
        # The standard error sets the span, and the span gives the standard error.
        for _ in range(_ROUNDS):
            wider = secant(i, _SPAN / np.sqrt(rows * row[i]))
            row = wider if np.isfinite(wider).all() and wider[i] > 0 else row
        information[i], information[:, i], kinked = row, row, True
    return local._replace(information=information) if kinked else None
