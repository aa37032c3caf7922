"""Maximising many likelihoods in step, each within its own trust region.

The curvature is the outer product of the rows' scores (Berndt, Hall, Hall and Hausman, 1974), which
comes with the gradient. It is right only if the model is, so the last few steps correct it by the
formula of BFGS. A closed end of a range is a bound that a step can reach.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from igjax.core import Space

Totals = tuple[np.ndarray, np.ndarray, np.ndarray]
Evaluate = Callable[[np.ndarray, np.ndarray], Totals]
"""From the numbers of some problems and their x, to their totals: the log-likelihood, its gradient,
and the outer product of the scores."""

SOUGHT, ACCEPTED = 2e-7, 1e-3
"""Gains in the total log-likelihood: where a search ends, and what passes for a maximum."""
MOST_STEPS = 200
_FAR, _LONGEST_STEP, _MEMORY, _PART = 20.0, 3.0, 20, 0.1


class Maxima(NamedTuple):
    x: np.ndarray
    loglik: np.ndarray
    gain: np.ndarray
    """What one more step is expected to add. It is inf where the likelihood has no maximum."""
    steps: int


class Scale:
    """The coordinates y of the search. They are logs far from a closed end, and linear near it."""

    def __init__(self, space: Space) -> None:
        slots = [slot for _, slot in space.coordinates]
        self.low, self.high = np.array([slot.closed for slot in slots], bool).T
        self.real = np.array([not slot.bounded for slot in slots])
        self.ends = [self.y(np.where(self.real, 1e8, _FAR) * side) for side in (-1, 1)]

    def y(self, x: np.ndarray) -> np.ndarray:
        forms = np.arcsinh(x), 1.5 + 1.5 * np.tanh(x / 2), np.logaddexp(0, x), -np.logaddexp(0, -x)
        return self._choose(forms, x)

    def x(self, y: np.ndarray) -> np.ndarray:
        forms = np.sinh(y), np.log(y / (3 - y)), np.log(np.expm1(y)), -np.log(np.expm1(-y))
        return self._choose(forms, y)

    def slopes(self, x: np.ndarray) -> np.ndarray:
        forms = np.hypot(1, x), (2 + 2 * np.cosh(x)) / 3, 1 + np.exp(-x), 1 + np.exp(x)
        return self._choose(forms, np.ones_like(x))

    def _choose(self, forms: tuple[np.ndarray, ...], plain: np.ndarray) -> np.ndarray:
        cases = self.real, self.low & self.high, self.low, self.high
        return np.select([np.broadcast_to(case, plain.shape) for case in cases], forms, plain)


@np.errstate(all="ignore")
def climb(
    evaluate: Evaluate,
    space: Space,
    x: np.ndarray,
    enough: float,
    most: int,
    aims: np.ndarray | None = None,
) -> Maxima:
    """Climb from each row of x, until a step would gain less than `enough`.

    A search also ends if its next step would close only a small part of the gap to its aim.
    """
    scale, (count, size) = Scale(space), x.shape
    low, high = scale.ends

    def look(which: np.ndarray, y: np.ndarray) -> Totals:
        slopes = scale.slopes(x := scale.x(y))
        value, gradient, outer = evaluate(which, x)
        finite = np.isfinite(value + gradient.sum(1) + outer.sum((1, 2)))
        return (
            np.where(finite, value, -np.inf),
            np.where(finite[:, None], gradient * slopes, 0),
            np.where(finite[:, None, None], outer * slopes[:, None] * slopes[:, :, None], 0),
        )

    def best_steps(which: np.ndarray, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        curvature = _corrected(outer[which], moves[:, which], changes[:, which])
        least, greatest = (np.clip(end - y[which], -radius, radius) for end in (low, high))
        return _within(gradient[which], curvature, least, greatest)

    every, y = np.arange(count), np.clip(scale.y(x), low, high)
    value, gradient, outer = look(every, y)
    moves, changes = np.zeros((2, min(size, _MEMORY), count, size))
    which, radius, steps = every, np.ones((count, 1)), 0
    while steps < most:
        step, gain = best_steps(which, radius[which])
        least = enough if aims is None else np.fmax(enough, _PART * (aims - value)[which])
        which, step, gain = (a[gain > least] for a in (which, step, gain))
        if not len(which):
            break
        found, steps = look(which, trial := np.clip(y[which] + step, low, high)), steps + 1
        share, length = (found[0] - value[which]) / gain, abs(step).max(1)
        # After a step that was far too long, its secant says little of the curvature here.
        told, better = share > -4, share > 0
        for past, new in ((moves, step), (changes, gradient[which] - found[1])):
            past[:, which[told]] = np.concatenate([past[1:, which[told]], new[None, told]])
        grown = np.clip(2 * length * (share > 0.5), radius[which, 0], _LONGEST_STEP)
        radius[which, 0] = np.where(share > 0.1, grown, length / 3)
        for held, new in zip((y, value, gradient, outer), (trial, *found), strict=True):
            held[which[better]] = new[better]

    gain = best_steps(every, np.ones((count, 1)))[1]
    at_low, at_high = y <= low + 1e-12, y >= high - 1e-12
    runaway = ((at_low & ~scale.low) | (at_high & ~scale.high)) & (abs(gradient) > 0.01)
    x = np.where(at_low & scale.low, -np.inf, np.where(at_high & scale.high, np.inf, scale.x(y)))
    return Maxima(x, value, np.where(runaway.any(1) | (value == -np.inf), np.inf, gain), steps)


def _corrected(curvature: np.ndarray, moves: np.ndarray, changes: np.ndarray) -> np.ndarray:
    curvature = _invertible(curvature)
    for move, change in zip(moves, changes, strict=True):
        bent = (curvature @ move[..., None])[..., 0]
        expected, seen = (move * bent).sum(1), (move * change).sum(1)
        # Powell's damping keeps the matrix positive definite where the likelihood is not concave.
        trust = np.where(seen < 0.2 * expected, 0.8 * expected / (expected - seen), 1)[:, None]
        change = trust * change + (1 - trust) * bent
        update = _outer(change, (move * change).sum(1)) - _outer(bent, expected)
        curvature = curvature + np.where(
            np.isfinite(update) & (expected > 0)[:, None, None], update, 0
        )
    return _invertible(curvature)


def _invertible(curvature: np.ndarray) -> np.ndarray:
    """Add a little to the diagonal, since one steep row or step can make a matrix of rank one."""
    ridge = 1e-9 + 1e-10 * abs(np.einsum("kii->ki", curvature))
    return curvature + ridge[..., None] * np.eye(ridge.shape[1])


def _outer(a: np.ndarray, divisor: np.ndarray) -> np.ndarray:
    return a[:, None] * a[..., None] / divisor[:, None, None]


def _within(
    gradient: np.ndarray, curvature: np.ndarray, least: np.ndarray, greatest: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Climb each quadratic within its box, and give the steps and their gains.

    The path follows Newton's step up to the first bound, holds that coordinate, and starts again.
    """
    step, eye = np.zeros_like(gradient), np.eye(gradient.shape[1])
    free = np.where(gradient > 0, greatest > 1e-12, least < -1e-12)
    for _ in eye:
        slope = (gradient - (curvature @ step[..., None])[..., 0]) * free
        matrix = np.where(free[:, None] & free[..., None], curvature, eye)
        way = np.linalg.solve(matrix, slope[..., None])[..., 0]
        room = np.where(way != 0, (np.where(way > 0, greatest, least) - step) / way, np.inf)
        share = np.clip(room.min(1, keepdims=True), 0, 1)
        step, free = step + share * way, free & (room > share)
        if (share == 1).all():
            break
    return step, (step * (gradient - (curvature @ step[..., None])[..., 0] / 2)).sum(1)
