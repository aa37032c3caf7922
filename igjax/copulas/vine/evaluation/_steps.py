"""What each step of a plan computes. All values are logits.

A pair is taken out of its wrappers, and its orientation becomes data. So one program serves every
edge of a family.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from igjax._numerics import Tails, finite_logit, from_logit, least_tail, log_of_positive, solve
from igjax._sampling import distance, logits_of, middles, module_of, reach
from igjax.copulas import Copula
from igjax.copulas.vine.evaluation._intervals import in_intervals, is_wide
from igjax.copulas.vine.structure import Action, Step, Ties
from igjax.core import nan_unless


class Oriented(NamedTuple):
    """A step as the pair inside its wrappers sees it."""

    action: Action
    core: Copula | None
    reads: tuple[int, ...]
    read_signs: tuple[int, ...]
    writes: tuple[int, ...]
    write_signs: tuple[int, ...]
    ties: Ties = ()

    @classmethod
    def of(cls, step: Step, pairs: tuple[Copula, ...]) -> "Oriented":
        if step.place is None:
            ones = (1,) * len(step.reads), (1,) * len(step.writes)
            return cls(step.action, None, step.reads, ones[0], step.writes, ones[1], step.ties)
        core, order, mirrored = pairs[step.place]._core()
        signs = tuple(-1 if flag else 1 for flag in mirrored)
        if step.action >= Action.FIRST_ENDS:
            return cls._of_ends(step, core, order, signs)
        reads = tuple(step.reads[j] for j in order)
        if step.action == Action.DENSITY:
            return cls(step.action, core, reads, signs, (), ())
        if step.action == Action.FORWARD:
            return cls(step.action, core, reads, signs, tuple(step.writes[j] for j in order), signs)
        side = order.index(step.action - Action.FIRST_QUANTILE)
        if core.exchangeable and side == 0:
            reads, signs, side = reads[::-1], signs[::-1], 1
        action = Action(Action.FIRST_QUANTILE + side)
        return cls(action, core, reads, signs, step.writes, (signs[side],))

    @classmethod
    def _of_ends(
        cls, step: Step, core: Copula, order: tuple[int, ...], signs: tuple[int, ...]
    ) -> "Oriented":
        """These steps read their own column first. A reflection swaps the ends of an interval."""
        first = Action.FIRST_AMID if step.action >= Action.FIRST_AMID else Action.FIRST_ENDS
        side, parts = order.index(step.action - first), [step.reads[:-2], step.reads[-2:]]
        own, other = parts[:: -1 if step.action == Action.SECOND_ENDS else 1]
        sign, other_sign = signs[side], signs[1 - side]
        return cls(
            Action(first + (side and not core.exchangeable)),
            core,
            own[::sign] + other[::other_sign],
            (sign,) * len(own) + (other_sign,) * 2,
            step.writes[::sign],
            (sign,) * len(step.writes),
        )


def as_point(first: Array, second: Array) -> Tails:
    sides = zip(from_logit(first), from_logit(second), strict=True)
    return Tails(*(jnp.stack(side, -1) for side in sides))


def apply(action: Action, core: Any, *values: Any) -> tuple[Any, ...]:
    """Give a step's log, and then the values that it writes. `TIE` has its ties as `core`."""
    if action >= Action.TIE:
        ends = _tie(core, *values) if action == Action.TIE else _amid_ends(action, *values)
        return module_of(*values).zeros_like(values[0]), *ends
    if action == Action.PICK:
        xp = module_of(*values)
        return xp.zeros_like(values[0]), xp.where(values[2] > 0, *values[:2])
    if action == Action.BETWEEN:
        return _between(*values)
    edge = reach(values[0].dtype)
    if action == Action.FORWARD:
        log, *logits = core._h_functions(as_point(*values), tuple(map(_within, values, [edge] * 2)))
    elif action == Action.DENSITY:
        return (
            nan_unless(
                jnp.broadcast_to(core._valid(), values[0].shape), core._log_prob(as_point(*values))
            ),
        )
    elif action >= Action.FIRST_AMID:
        side = action - Action.FIRST_AMID
        log, logits, values = 0.0, [_quantile_amid(core, side, *values)], values[:1]
    elif action >= Action.FIRST_ENDS:
        (log, *logits), values = _ends(core, action - Action.FIRST_ENDS, *values), values[:2]
    else:
        side = action - Action.FIRST_QUANTILE
        log, logits, values = 0.0, [_quantile(core, side, *values)], (values[side],)
    # A face stays a face. Any other value stays within what the next tree can turn into floats.
    found = (
        jnp.where(jnp.isinf(z), z, _within(x, edge)) for z, x in zip(values, logits, strict=True)
    )
    valid = jnp.broadcast_to(core._valid(), values[0].shape)
    return tuple(nan_unless(valid, jnp.zeros_like(values[0]) + x) for x in (log, *found))


def _quantile(core: Copula, side: int, first: Array, second: Array) -> Array:
    point = as_point(first, second)
    return finite_logit(core._inverse_rosenblatt(point, (1 - side,), (side,)).column(0))


def _ends(core: Copula, side: int, *z: Array) -> tuple[Array, ...]:
    """Give the log density, and the ends of one column's cdf. Its own ends come first in z."""
    log, *found = in_intervals(core, jnp.stack(z[2 * side :] + z[: 2 * side]))
    ends, is_tie = found[2 * side :][:2], is_wide(jnp.stack(z[:2]))[0]
    # This keeps its digits in a rare cell, where the pair's own term would have to be mended.
    mass, width = (jnp.where(is_tie, distance(*map(from_logit, own)), 1) for own in (ends, z[:2]))
    return jnp.where(is_tie, log_of_positive(mass) - jnp.log(width), log), *ends


def _quantile_amid(core: Copula, side: int, p: Array, low: Array, high: Array) -> Array:
    """Invert the cdf given an interval, starting from the quantile given its middle."""

    def excess(z: Array, core: Copula, p: Array, low: Array, high: Array) -> tuple[Array, Array]:
        log, found, _ = _ends(core, side, z, z, low, high)
        log_slope = log + sum(map(jnp.log, from_logit(z))) - sum(map(jnp.log, from_logit(found)))
        return found - p, jnp.exp(log_slope)

    edge, p = reach(p.dtype), jnp.where(jnp.isinf(p), 0, p)
    start = _within(
        _quantile(core, side, *(p, middles(jnp.stack([low, high])))[:: 1 - 2 * side]), edge
    )
    return solve(excess, start, (core, p, low, high), -edge, edge, method="newton", has_slope=True)


def _tie(ties: Ties, z: Any) -> tuple[Any, Any]:
    xp = module_of(z)
    lows, highs = (xp.asarray(end, z.dtype) for end in logits_of(Tails.of(np.transpose(ties))))
    which = xp.minimum(xp.searchsorted(highs, z), len(ties) - 1)
    is_inside = (lows[which] <= z) & (z <= highs[which])
    return xp.where(is_inside, lows[which], z), xp.where(is_inside, highs[which], z)


def _amid_ends(action: Action, low: Any, high: Any, z: Any) -> tuple[Any]:
    """Take a step `SHARE` or `WITHIN`. A face stays a face."""
    xp = module_of(low, high, z)
    if action == Action.WITHIN:
        inner = xp.where((found := _between(low, high, z))[0] > -np.inf, found[1], low)
        return (xp.where(xp.isinf(z), xp.where(z < 0, low, high), inner),)
    first, last, point = map(from_logit, (low, high, z))
    return (
        xp.where(
            xp.isinf(z), z, finite_logit(Tails(distance(first, point), distance(point, last)))
        ),
    )


def _within(z: Array, edge: float) -> Array:
    return jnp.where(z > edge, edge, jnp.where(z < -edge, -edge, z))


def _between(low: Any, high: Any, share: Any) -> tuple[Any, Any]:
    xp, (first, last, w) = module_of(low, high, share), map(from_logit, (low, high, share))
    # A cdf of 0 has been raised to the least tail, and that must not count as a probability.
    empty = (width := distance(first, last)) <= 2 * least_tail(first.lower.dtype)
    point = Tails(first.lower + w.lower * width, last.upper + w.upper * width)
    log = xp.where(empty, -np.inf, xp.log(xp.where(empty, 1, width)))
    return log, xp.where(empty, 0, finite_logit(point))
