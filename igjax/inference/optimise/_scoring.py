"""Maximising a likelihood over correlation matrices, by Fisher's scoring in matrix form.

For the second moments S of normal scores, the gradient in R is that of P S P − P, with P = R⁻¹.
Without the unit diagonal the maximum would be R = S. With it, Fisher's step leads to

    S + R Λ R,

for the diagonal Λ that restores the unit diagonal. That takes d³ operations, where Newton's step
takes d⁶. For Student's law, S is weighted anew at each step, as in the EM algorithm (Lange, Little
and Taylor, 1989, Journal of the American Statistical Association 84, 881–896).

A family may have one more parameter, which is positive, as Student's ν is. Its log is moved by
Newton's method and then by secants, with the best R for each value.
"""

import numpy as np

from igjax.core import Moments, inverse_and_log_root
from igjax.inference.likelihood import InClosedForm
from igjax.inference.optimise._optimiser import MOST_STEPS, Watch

# The shortfall a row at which a search ends.
_CLOSE_ENOUGH = 1e-15
_HALVINGS, _LEAST_MOVE = 20, 1e-8
# Outside this range the other parameter is on a boundary, which the check of the result can tell.
_LEAST_SHAPE, _GREATEST_SHAPE = 1e-2, 1e8
# Above this, the likelihood is close to linear in the reciprocal of that parameter.
_LARGE_SHAPE = 100.0


class Scoring:
    """An `Optimiser` for a likelihood in closed form, with a climber for each row of x."""

    def __init__(self, objective: InClosedForm, x: np.ndarray) -> None:
        self.objective, self.x, self.steps = objective, x.copy(), np.zeros(len(x), int)
        self.value, self._left = np.zeros(len(x)), np.full(len(x), np.inf)
        self.is_at_limit = np.zeros(len(x), bool)
        """Flags the climbers whose last parameter has run to infinity."""

    @np.errstate(all="ignore")
    def run(self, climbers: np.ndarray, enough: Watch, most: np.ndarray) -> None:
        for k, steps in zip(climbers, most, strict=True):
            if self._left[k] > 2 * _CLOSE_ENOUGH:
                self._climb(k, steps)
                self.value[k] = self.objective.with_gradient(self.x[k])[0]

    def shortfall(self, climbers: np.ndarray) -> np.ndarray:
        return self._left[climbers]

    def _climb(self, k: int, most: int) -> None:
        space, form = self.objective.space, self.objective.form
        params, (matrix, *others) = space.params(self.x[k]), space.slots
        shape = next((slot.name for slot in others if slot.free), None)
        given = params[matrix.name]
        corr = np.where(np.eye(max(np.shape(given), default=2)), 1.0, given)
        best, steps, enough = params, 0, 1e-6 if shape else _CLOSE_ENOUGH
        last_value, last_slope, move, self._left[k] = -np.inf, 0.0, 0.0, np.inf
        while True:
            in_corr = 0.0
            if matrix.free:
                corr, taken, in_corr = _best_correlation(
                    form.moments(params), corr, most - steps, enough
                )
                params = params | {matrix.name: corr if matrix.shape else corr[0, 1]}
                steps += taken
            value, slope, curvature = form.in_shape(params)
            if not (np.isfinite(value) and value >= last_value - 1e-12):
                if not (shape and np.isfinite(value) and abs(move) > _LEAST_MOVE and steps < most):
                    break
                # The likelihood falls steeply towards a small shape, and Newton's step overshoots.
                move /= 2
                params, steps = params | {shape: best[shape] * np.exp(move)}, steps + 1
                continue
            best, slope, bend = params, slope * bool(shape), abs(curvature)
            # R follows the shape, which flattens the likelihood. A short secant sees how much.
            secant = (last_slope - slope) / move if 0 < abs(move) < 0.1 else bend
            bend = secant if 0.2 * bend < secant < 1.2 * bend else bend
            left = in_corr + (in_shape := slope**2 / bend)
            if shape and params[shape] >= _GREATEST_SHAPE and move > 0:
                self._left[k], self.is_at_limit[k] = in_corr, True
                break
            if left < 2 * _CLOSE_ENOUGH and (curvature > 0 or not shape):
                self._left[k] = left
                break
            if not (shape and _LEAST_SHAPE < params[shape] < _GREATEST_SHAPE):
                break
            if steps >= most or not 0 < left < np.inf:
                break
            last_value, last_slope, move = value, slope, np.clip(slope / bend, -1, 1)
            if params[shape] > _LARGE_SHAPE and move > 0.5:
                move = -np.log(max(1 - move, 0.02))
            params, steps = params | {shape: params[shape] * np.exp(move)}, steps + 1
            enough = max(1e-4 * in_shape * (params[shape] < _GREATEST_SHAPE), _CLOSE_ENOUGH)
        self.x[k] = space.vector(best) if steps else self.x[k]
        self.steps[k] += steps


def _best_correlation(
    moments_at: Moments, corr: np.ndarray, most_steps: int, enough: float
) -> tuple[np.ndarray, int, float]:
    """Climb from `corr`. Give the matrix, the steps, and the shortfall a row or else inf."""

    def look(corr: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        precision, log_root = inverse_and_log_root(corr)
        value, moments = moments_at(precision)
        return value - log_root, precision, moments

    (value, precision, moments), steps = look(corr), 0
    while np.isfinite(value):
        scales = np.linalg.solve(corr * corr, 1 - moments.diagonal())
        step = moments + (corr * scales) @ corr - corr
        step = (step + step.T) * (1 - np.eye(len(corr))) / 2
        relative = precision @ step
        if (shortfall := np.sum(relative * relative.T) / 2) < enough:
            return corr, steps, shortfall
        if steps >= min(most_steps, MOST_STEPS):
            break
        # Near the maximum, a gain is lost in the rounding of the terms of tr(P S).
        noise = 1e-15 * (1 + np.sum(abs(precision * moments)))
        for share in 0.5 ** np.arange(_HALVINGS):
            if (trial := look(corr + share * step))[0] > value + 0.1 * share * shortfall - noise:
                break
        else:
            break
        corr, steps, (value, precision, moments) = corr + share * step, steps + 1, trial
    return corr, steps, np.inf
