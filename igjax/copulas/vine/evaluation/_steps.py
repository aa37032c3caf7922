"""What each step of a plan computes. All values are logits.

A pair is taken out of its wrappers, and its orientation becomes data. So one program serves every
edge of a family.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from igjax._numerics import Tails, finite_logit
from igjax._sampling import distance, module_of, reach, tails_of
from igjax.copulas import Copula
from igjax.copulas.vine.structure import Action, Step
from igjax.core import nan_unless


class Oriented(NamedTuple):
    """A step as the pair inside its wrappers sees it."""

    action: Action
    core: Copula | None
    reads: tuple[int, ...]
    read_signs: tuple[int, ...]
    writes: tuple[int, ...]
    write_signs: tuple[int, ...]

    @classmethod
    def of(cls, step: Step, pairs: tuple[Copula, ...]) -> "Oriented":
        if step.place is None:
            return cls(step.action, None, step.reads, (1, 1, 1), step.writes, (1,))
        core, order, mirrored = pairs[step.place]._core()
        signs = tuple(-1 if flag else 1 for flag in mirrored)
        reads = tuple(step.reads[j] for j in order)
        if step.action == Action.FORWARD:
            return cls(step.action, core, reads, signs, tuple(step.writes[j] for j in order), signs)
        side = order.index(step.action - Action.FIRST_QUANTILE)
        if core.exchangeable and side == 0:
            reads, signs, side = reads[::-1], signs[::-1], 1
        action = Action(Action.FIRST_QUANTILE + side)
        return cls(action, core, reads, signs, step.writes, (signs[side],))


def as_point(first: Array, second: Array) -> Tails:
    sides = zip(tails_of(first), tails_of(second), strict=True)
    return Tails(*(jnp.stack(side, -1) for side in sides))


def apply(action: Action, core: Any, *values: Any) -> tuple[Any, ...]:
    """Give a step's log, and then the values that it writes."""
    if action == Action.PICK:
        xp = module_of(*values)
        return xp.zeros_like(values[0]), xp.where(values[2] > 0, *values[:2])
    if action == Action.BETWEEN:
        return _between(*values)
    point, edge = as_point(*values), reach(values[0].dtype)
    if action == Action.FORWARD:
        log, *logits = core._h_functions(point, tuple(map(_within, values, [edge] * 2)))
    else:
        side = action - Action.FIRST_QUANTILE
        quantile = core._inverse_rosenblatt(point, (1 - side,), (side,)).column(0)
        log, logits, values = 0.0, [finite_logit(quantile)], (values[side],)
    # A face stays a face. Any other value stays within what the next tree can turn into floats.
    found = (
        jnp.where(jnp.isinf(z), z, _within(x, edge)) for z, x in zip(values, logits, strict=True)
    )
    valid = jnp.broadcast_to(core._valid(), values[0].shape)
    return tuple(nan_unless(valid, jnp.zeros_like(values[0]) + x) for x in (log, *found))


def _within(z: Array, edge: float) -> Array:
    return jnp.where(z > edge, edge, jnp.where(z < -edge, -edge, z))


def _between(low: Any, high: Any, share: Any) -> tuple[Any, Any]:
    xp, (first, last, w) = module_of(low, high, share), map(tails_of, (low, high, share))
    empty = (width := distance(first, last)) <= 0
    point = Tails(first.lower + w.lower * width, last.upper + w.upper * width)
    log = xp.where(empty, -np.inf, xp.log(xp.where(empty, 1, width)))
    return log, xp.where(empty, 0, finite_logit(point))
