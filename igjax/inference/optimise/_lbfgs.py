"""The default optimiser: L-BFGS with a line search (Nocedal and Wright, Numerical Optimization).

It runs in NumPy. Its arithmetic is slight, and compiling it would take longer than most fits.
"""

import collections
import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from igjax.inference.likelihood import Objective
from igjax.inference.optimise._optimiser import Frame, Point, Step, epsilon

_MEMORY = 10
# This caps the first trial step, since further out a likelihood is often flat.
_LONGEST_STEP = 4.0
_PATIENCE, _NO_GAIN = 20, 1e-11

_Move = tuple[np.ndarray, np.ndarray]
"""A step, and the change in the gradient over it."""


class LBFGS:
    """With `enough`, it stops once its own estimate of the shortfall a row is below that."""

    def __init__(self, enough: float = 0.0) -> None:
        self.enough, self.arrived = enough, False

    def steps(self, objective: Objective, x: np.ndarray, basis: np.ndarray) -> Iterator[Step]:
        # A parameter on its bound is infinite, and stays there as part of the origin.
        frame = Frame(x, basis)
        look = functools.partial(frame.look, objective)
        unbounded = not any(slot.bounded for slot in objective.space.slots if slot.free)
        at = best = look(np.zeros(basis.shape[1]))
        history: collections.deque[_Move] = collections.deque(maxlen=_MEMORY)
        recent: collections.deque[float] = collections.deque(maxlen=_PATIENCE + 1)
        while np.isfinite(at.loss) and np.isfinite(at.gradient).all():
            step = _newton_step(at.gradient, history)
            with np.errstate(over="ignore"):
                gain = -at.gradient @ step
            self.arrived = at.is_level() or (bool(history) and gain < self.enough)
            if self.arrived or not np.isfinite(gain):
                return
            if (found := _line_search(look, at, step, unbounded)) is None:
                return
            move, change = found.z - at.z, found.gradient - at.gradient
            if move @ change > 0:
                history.append((move, change))
            at = found
            # Beside a kink the gradient never vanishes, and the steps only go back and forth.
            recent.append(at.loss)
            if len(recent) > _PATIENCE and recent[0] - at.loss < _NO_GAIN:
                return
            best = best.or_better(at)
            yield Step(frame.x(best.z), -best.loss)


def _newton_step(gradient: np.ndarray, history: Sequence[_Move]) -> np.ndarray:
    """Apply the inverse Hessian that the last moves imply, by the two-loop recursion."""
    if not history:
        return -gradient / max(1, np.hypot.reduce(gradient, initial=0))
    step, shares = -gradient, []
    for move, change in reversed(history):
        shares.append(move @ step / (move @ change))
        step = step - shares[-1] * change
    move, change = history[-1]
    step = step * (move @ change) / (change @ change)
    for (move, change), share in zip(history, reversed(shares), strict=True):
        step = step + move * (share - change @ step / (move @ change))
    return step


def _line_search(
    look: Callable[[np.ndarray], Point], at: Point, step: np.ndarray, unbounded: bool
) -> Point | None:
    """Search along `step` for a point that meets the Wolfe conditions, or return None.

    For the loss φ(t) at a multiple t of the step, they are

        φ(t) ≤ φ(0) + 1e-4 t φ′(0)  and  φ′(t) ≥ 0.9 φ′(0)

    (Nocedal and Wright, Numerical Optimization). A non-finite loss counts as a step too long.
    If the trials run out, the longest step that met the first condition is used.
    """
    # An unbounded parameter may double its distance, or a run to infinity would take for ever.
    reach = max(_LONGEST_STEP, abs(at.z).max() * unbounded)
    slope, longest = at.gradient @ step, reach / abs(step).max()
    # Near the optimum, changes in the loss are lost to rounding, so only the slope is
    # informative.
    noise = 8 * epsilon() * (1 + abs(at.loss))
    short, long, t, found = 0.0, np.inf, min(1.0, longest), None
    for _ in range(20 if slope < 0 else 0):
        trial = look(at.z + t * step)
        finite = np.isfinite(trial.loss) and np.isfinite(trial.gradient).all()
        if not (finite and trial.loss <= at.loss + 1e-4 * t * slope + noise):
            long = t
        elif trial.gradient @ step < 0.9 * slope and t < 1e3 * longest:
            short, found = t, trial
            # The slope has barely changed, so the next trial goes where it would reach 0.
            growth = np.clip(slope / min(slope - trial.gradient @ step, slope / 8), 2, 8)
        else:
            return trial
        if np.isinf(long):
            t = min(growth * t, max(2 * t, longest))
        else:
            t = short + (long - short) / (2 if short else 4)
    return found if found is not None and found.loss < at.loss - noise else None
