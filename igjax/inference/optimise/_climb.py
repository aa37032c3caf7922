"""The optimiser: it maximises many likelihoods in step, each within its own trust region.

Where the objective has the outer product of the rows' scores, that is the curvature (Berndt, Hall,
Hall and Hausman, 1974). It is right only if the model is, so the last few steps correct it by the
formula of BFGS. Any other objective builds its curvature from all its steps by that formula
(Nocedal and Wright, Numerical Optimization, chapters 4 and 6).

It runs in NumPy. Its arithmetic is slight, and compiling it would take longer than most fits.
"""

from collections.abc import Callable

import numpy as np

from igjax.core import Space
from igjax.inference.likelihood import Evaluation
from igjax.inference.optimise._optimiser import Watch, epsilon
from igjax.inference.optimise._scale import Scale

Evaluate = Callable[[np.ndarray, np.ndarray], Evaluation]
"""Maps the numbers of some climbers, and a row of x for each, to the likelihood there."""

_SHORT, _LONGEST_STEP = 1e-3, 3.0
_MOST_SECANTS = 20
# A step lowers the curvature to this share at the least. The scores of a wrong model can overstate
# it hundreds of times, and do so afresh at every point, so theirs may fall much further.
_FLOOR, _OUTER_FLOOR = 0.2, 0.005
# A step bends at this many bounds at most, since each costs a linear solve.
_MOST_BENDS = 20
# Where y is squeezed this many times, a curvature in x says nothing of that in y.
_SQUEEZED = 20.0


class Climb:
    """An `Optimiser` with a climber for each row of x.

    Args:
        evaluate: The likelihoods.
        space: Says which coordinates have bounds.
        x: The starts.
        information: A curvature to begin with, for each start or for all.
        least: A smaller curvature in `information` is taken to be this, which shortens the steps.
        free: Flags the coordinates that may move.
        secants: The most steps that correct an outer product.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        evaluate: Evaluate,
        space: Space,
        x: np.ndarray,
        information: np.ndarray | None = None,
        least: float = 1e-4,
        free: np.ndarray | bool = True,
        secants: int = _MOST_SECANTS,
    ) -> None:
        (count, size), every = x.shape, np.arange(len(x))
        units: np.ndarray | float = 1.0
        if information is not None:
            is_sound = np.isfinite(information).all((-1, -2), keepdims=True)
            information = np.where(is_sound, information, np.eye(size))
            units = np.maximum(abs(np.diagonal(information, 0, -2, -1)), least**4) ** -0.5
        self._evaluate, self._scale = evaluate, Scale(space, x, units)
        self._held, self._y = np.broadcast_to(np.logical_not(free), x.shape), self._scale.start
        self._low = np.where(self._held, self._y, self._scale.low)
        self._high = np.where(self._held, self._y, self._scale.high)
        self.x, self.steps, self._start = x.copy(), np.zeros(count, int), x.copy()

        # The start itself is evaluated, unless it is on an end, where x has no gradient.
        inner, slopes = self._scale.x(every, self._y)
        at = np.where(np.isfinite(x) | self._held, x, inner)
        self.value, self._gradient, outer = self._look(every, at, slopes)
        self._has_outer = outer is not None
        self._curvature = _first_curvature(information, slopes, least) if outer is None else outer
        self._secants = np.zeros((min(size, secants) * self._has_outer, 2, count, size))
        self._radius, self._is_smooth = np.ones((count, 1)), np.ones(count, bool)
        self._step, self._gain = self._best_steps(every, self._radius)

    @np.errstate(all="ignore")
    def run(self, climbers: np.ndarray, enough: Watch, most: np.ndarray) -> None:
        going, last = climbers, np.zeros_like(self.steps)
        last[climbers] = self.steps[climbers] + most
        while len(going):
            has_way = 2 * self._gain[going] > enough(going)
            if len(going := going[has_way & (self.steps[going] < last[going])]):
                self._advance(going)
        # A step this short needs no check, and gives a few more digits for nothing.
        step, y = self._step[climbers], self._y[climbers]
        is_short = abs(step).max(1) < np.minimum(self._radius[climbers, 0] / 2, _SHORT)
        is_short &= self._is_smooth[climbers] & (self.steps[climbers] < last[climbers])
        # A coefficient with no curvature has a huge unit, in which no step is short.
        x, slopes = self._scale.x(climbers, y)
        is_short &= (abs(step * slopes) * self._scale.real < _SHORT * (1 + abs(x))).all(1)
        y = y + step * is_short[:, None]
        low, high = self._on_bounds(climbers, y)
        x = np.where(low & self._scale.closed[0], -np.inf, self._point(climbers, y)[0])
        x = np.where(high & self._scale.closed[1], np.inf, x)
        self.x[climbers] = np.where(self._held[climbers], self._start[climbers], x)

    @np.errstate(all="ignore")
    def shortfall(self, climbers: np.ndarray) -> np.ndarray:
        gain = self._best_steps(climbers, np.ones((len(climbers), 1)))[1]
        (low, high), y = self._on_bounds(climbers, self._y[climbers]), self._y[climbers]
        # At an open end the likelihood must have levelled off, or else it has no bound.
        rises = abs(self._gradient[climbers] / self._scale.x(climbers, y)[1]) > 1e-4
        runaway = ((low & ~self._scale.closed[0]) | (high & ~self._scale.closed[1])) & rises
        return np.where(runaway.any(1) | (self.value[climbers] == -np.inf), np.inf, 2 * gain)

    def _advance(self, going: np.ndarray) -> None:
        """Try each climber's step, take it if it gains, and plan the next."""
        step, value, gradient = self._step[going], self.value[going], self._gradient[going]
        y = self._y[going] + step
        x, slopes = self._point(going, y)
        found = self._look(going, x, slopes)
        rise, by_slopes = found.value - value, (step * (gradient + found.gradient)).sum(1) / 2
        # Near the maximum, a rise is lost to rounding, and only the slopes tell it.
        rise = np.where(abs(rise) < 64 * epsilon() * (1 + abs(value)), by_slopes, rise)
        share, length = rise / self._gain[going], abs(step / self._widths(going)).max(1)

        # After a step that was far too long, a secant says little unless the fall is a parabola's.
        told = (share > -4) | (abs(by_slopes - rise) < abs(rise) / 4)
        taught, secant = going[told], np.stack([step, gradient - found.gradient])[:, told]
        if self._has_outer:
            self._secants[:-1, :, taught] = self._secants[1:, :, taught]
            self._secants[-1:, :, taught] = secant
        else:
            self._curvature[taught] = _with_secant(self._curvature[taught], *secant)
        better = share > 0
        moved = going[better]
        self._y[moved], self.value[moved] = y[better], found.value[better]
        self.x[moved], self._gradient[moved] = x[better], found.gradient[better]
        if found.outer is not None:
            self._curvature[moved] = found.outer[better]

        grown = np.maximum(2 * length * (share > 0.5), self._radius[going, 0])
        self._radius[going, 0] = np.where(share > 0.1, np.minimum(grown, _LONGEST_STEP), length / 3)
        self._is_smooth[going] = share > 0.1
        self.steps[going] += 1
        self._step[going], self._gain[going] = self._best_steps(going, self._radius[going])

    def _point(self, climbers: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, slopes = self._scale.x(climbers, y)
        return np.where(self._held[climbers], self._start[climbers], x), slopes

    def _look(self, climbers: np.ndarray, x: np.ndarray, slopes: np.ndarray) -> Evaluation:
        """Evaluate at x, with derivatives in y. What is not finite counts as impossible."""
        value, gradient, outer = self._evaluate(climbers, x)
        total = value + gradient.sum(1) + (0 if outer is None else outer.sum((1, 2)))
        finite = np.isfinite(total)[:, None]
        if outer is not None:
            outer = np.where(finite[..., None], outer * slopes[:, None] * slopes[..., None], 0)
        gradient = np.where(finite, gradient * slopes, 0)
        return Evaluation(np.where(finite[:, 0], value, -np.inf), gradient, outer)

    def _widths(self, climbers: np.ndarray) -> np.ndarray:
        """Let a coefficient double its distance, or a run to infinity would take for ever."""
        return np.maximum(abs(self._y[climbers]) * self._scale.real / _LONGEST_STEP, 1)

    def _on_bounds(self, climbers: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        free = ~self._held[climbers]
        return free & (y <= self._low[climbers] + 1e-12), free & (y >= self._high[climbers] - 1e-12)

    def _best_steps(
        self, climbers: np.ndarray, radius: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        widths = self._widths(climbers)
        curvature = _invertible(self._curvature[climbers], widths)
        # No climber has more secants than steps.
        for secant in self._secants[max(len(self._secants) - self.steps[climbers].max(), 0) :]:
            move, change = secant[:, climbers]
            curvature = _with_secant(curvature, move, change, _OUTER_FLOOR)
        y, reach = self._y[climbers], radius * widths
        least = np.maximum(self._low[climbers] - y, -reach)
        greatest = np.minimum(self._high[climbers] - y, reach)
        return _within(self._gradient[climbers], _invertible(curvature, widths), least, greatest)


def _first_curvature(
    information: np.ndarray | None, slopes: np.ndarray, least: float
) -> np.ndarray:
    eye = np.eye(slopes.shape[1])
    if information is None:
        return np.tile(eye, (len(slopes), 1, 1))
    curvature = information * slopes[:, None] * slopes[..., None]
    lost = np.diagonal(curvature, 0, 1, 2) * (slopes > _SQUEEZED) > 1.001
    lost |= ~np.isfinite(curvature).all(2)
    sizes, axes = np.linalg.eigh(np.where(lost[:, None] | lost[..., None], eye, curvature))
    return (axes * np.maximum(abs(sizes), least)[:, None]) @ axes.swapaxes(1, 2)


def _with_secant(
    curvature: np.ndarray, move: np.ndarray, change: np.ndarray, floor: float = _FLOOR
) -> np.ndarray:
    """Apply the formula of BFGS, for a move over which the gradient fell by `change`."""
    bent = np.einsum("kij,kj->ki", curvature, move)
    expected, seen = (move * bent).sum(1), (move * change).sum(1)
    # Powell's damping keeps the matrix positive definite where the likelihood is not concave.
    trust = np.where(seen < floor * expected, (1 - floor) * expected / (expected - seen), 1)
    change = trust[:, None] * change + (1 - trust[:, None]) * bent
    update = _outer(change, (move * change).sum(1)) - _outer(bent, expected)
    return curvature + np.where(np.isfinite(update) & (expected > 0)[:, None, None], update, 0)


def _invertible(curvature: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Add a little to the diagonal, since one steep row or step can make a matrix of rank one."""
    ridge = 1e-12 / widths**2 + 1e-10 * abs(np.einsum("kii->ki", curvature))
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
    for _ in eye[:_MOST_BENDS]:
        slope = (gradient - np.einsum("kij,kj->ki", curvature, step)) * free
        matrix = np.where(free[:, None] & free[..., None], curvature, eye)
        way = np.linalg.solve(matrix, slope[..., None])[..., 0]
        room = np.where(way != 0, (np.where(way > 0, greatest, least) - step) / way, np.inf)
        share = np.clip(room.min(1, keepdims=True), 0, 1)
        step, free = step + share * way, free & (room > share)
        if (share == 1).all():
            break
    return step, (step * (gradient - np.einsum("kij,kj->ki", curvature, step) / 2)).sum(1)
