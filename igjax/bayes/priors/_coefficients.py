"""Default priors for the coefficients of a user's function, which may be in any units."""

import math

import numpy as np

from igjax.core import Prior, Slot
from igjax.inference.likelihood import Problem

# The first step is short enough for any covariate, and tells how long the second should be.
_FIRST_STEP, _CHANGE = 1e-11, 1e-5


def coefficient_priors(problem: Problem, spreads: np.ndarray) -> dict[str, Prior]:
    """Centre each coefficient's prior on its start value. `spreads` has one for each coordinate."""
    space = problem.space
    parts = zip(space.slots, space.values, space.split(spreads, space.values), strict=True)
    return {slot.name: Prior(centre, spread) for slot, centre, spread in parts if slot.free}


@np.errstate(all="ignore")
def coefficient_spreads(problem: Problem, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Find how far each coefficient can move from x before the rows' parameters move by about 1.

    Those are measured on the scale of `fit`, and the other coefficients may make up for the one. So
    neither the units nor the origin of a covariate can make a prior tight.
    """
    hints, count = problem.example._fit_hints().data, math.prod(problem.example.batch_shape)
    units = hints.units(rows) if hints else {}

    def effects(x: np.ndarray) -> np.ndarray:
        parts = []
        for name, parameter in problem.model(x)._parameters().items():
            value, slot = np.asarray(parameter.value, float), Slot.of(name, 0.0, True, parameter[1])
            own = slot.unconstrained(value) if slot.bounded else value / units.get(name, 1)
            parts.append(own.ravel() / math.sqrt(count if parameter.batch_shape else 1))
        return np.concatenate(parts)

    centre, slopes = effects(x), []
    for way in np.diag(np.maximum(abs(x), 1)):
        rough = np.nanmax(abs(effects(x + _FIRST_STEP * way) - centre)) / _FIRST_STEP
        step = way * _CHANGE / max(rough, 1e-3)
        slopes.append((effects(x + step) - effects(x - step)) / (2 * step.sum()))
    matrix = np.nan_to_num(np.column_stack(slopes), posinf=0, neginf=0)
    lengths = np.linalg.norm(matrix, axis=0)
    lengths[lengths == 0] = 1
    inverse = np.linalg.pinv(matrix / lengths, 1e-7)
    return np.maximum(np.linalg.norm(inverse, axis=1), 1) / lengths
