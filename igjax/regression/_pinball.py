"""Composite nonlinear quantile regression: refitting the response's pairs to the pinball loss.

Coia (2017), Forecasting of Nonlinear Extreme Quantiles Using Copula Models, PhD thesis, University
of British Columbia.
"""

from typing import NamedTuple

import numpy as np
import optax
from scipy.special import logit

from igjax._programs import Program, map_in_threads
from igjax.margins import Margin
from igjax.regression._model import Model, blocks, values_at
from igjax.regression.training import Rows, pinball

_MOST_STEPS, _MOST_TRIALS, _ENOUGH = 30, 4, 1e-4
_LONGEST_STEP, _NEAR_END = 1.0, 4.6


class _Visit(NamedTuple):
    model: Model
    loss: float
    chain: np.ndarray
    quantiles: np.ndarray


class Loss:
    """The mean pinball loss over rows and levels, in the response's unconstrained parameters."""

    def __init__(self, model: Model, rows: Rows, levels: np.ndarray) -> None:
        self.model, self.levels = model, levels.repeat(len(rows.y))
        self.given = [np.tile(z, len(levels)) for z in model.given(rows.x)]
        self.y, self.shares = (np.tile(a, len(levels)) for a in (rows.y, rows.weights))
        self.shares, self.blocks = self.shares / self.shares.sum(), blocks(len(self.y))

    def at(self, x: np.ndarray) -> _Visit:
        parts = np.split(x, np.cumsum([len(link.x) for link in self.model.links])[:-1])
        links = tuple(link.at(own) for link, own in zip(self.model.links, parts, strict=True))
        model = self.model._replace(links=links)
        if not all(link.family.accepts(link.pair) for link in links):
            return _Visit(model, np.inf, x[:0], x[:0])

        def of_block(rows: slice) -> list[np.ndarray]:
            return model.chain([z[:, rows] for z in self.given], logit(self.levels[rows]))

        chain = np.hstack(map_in_threads(of_block, self.blocks))
        quantiles = values_at(model.margin, chain[0])
        return _Visit(
            model, self.shares @ pinball(self.y, quantiles, self.levels), chain, quantiles
        )

    def derivatives(self, visit: _Visit) -> tuple[np.ndarray, np.ndarray]:
        """Give the gradient, and the Hessian that is expected under the model.

        That is the mean of f(Q) ∇Q ∇Qᵀ, where f is the response's conditional density.
        """

        def of_block(rows: slice) -> np.ndarray:
            by_level, parts = np.ones(len(self.y[rows])), []
            for link, given, z in zip(visit.model.links, self.given, visit.chain, strict=False):
                by_w, by_x = link.quantile_slopes(given[:, rows], z[rows])
                parts.append(by_level * by_x)
                by_level = by_level * by_w
            return np.vstack([by_level, *parts])

        with np.errstate(all="ignore"):
            found = np.hstack(map_in_threads(of_block, self.blocks))
            found = np.where(np.isfinite(found).all(0), found, 0)
            by_level, by_x = found[0], found[1:]
            shares = self.shares * _margin_slopes(visit.model.margin, visit.chain[0])
            density = np.where(by_level > 0, self.levels * (1 - self.levels) / by_level, 0)
        gradient = by_x @ (shares * ((self.y < visit.quantiles) - self.levels))
        return gradient, (by_x * shares * density) @ by_x.T


def _margin_slopes(margin: Margin, z: np.ndarray) -> np.ndarray:
    """Differentiate the quantile in the logit. The steps of a discrete margin are smoothed."""
    span = 0.5 if margin._discrete else 1e-5
    return (values_at(margin, z + span) - values_at(margin, z - span)) / (2 * span)


def minimise(model: Model, rows: Rows, levels: np.ndarray) -> Model:
    """Run optax's L-BFGS on axes along which the expected Hessian is 1."""
    loss, start = Loss(model, rows, levels), np.concatenate([link.x for link in model.links])
    best = first = loss.at(start)
    # No step could leave a parameter on an end of its range, so it starts just inside.
    if np.isinf(start).any():
        best = loss.at(start := np.nan_to_num(start, posinf=_NEAR_END, neginf=-_NEAR_END))
    if not 0 < best.loss < np.inf:
        return model
    gradient, hessian = loss.derivatives(best)
    # The ridge keeps a parameter that hardly matters from taking long steps.
    sizes, axes = np.linalg.eigh(hessian + 1e-3 * best.loss * np.eye(len(start)))
    axes, place = axes / np.sqrt(sizes), np.zeros(len(start))
    state = None
    for _ in range(_MOST_STEPS):
        way, state = _direction(state, place, gradient @ axes)
        way = np.asarray(way) / max(abs(axes @ np.asarray(way)).max() / _LONGEST_STEP, 1)
        trials = (place + way / 3**k for k in range(_MOST_TRIALS))
        visits = ((trial, loss.at(start + axes @ trial)) for trial in trials)
        if (found := next(((t, v) for t, v in visits if v.loss < best.loss), None)) is None:
            break
        gain, (place, best) = 1 - found[1].loss / best.loss, found
        if gain < _ENOUGH:
            break
        gradient = loss.derivatives(best)[0]
    return best.model if best.loss < first.loss else model


@Program
def _direction(state: optax.OptState, place: np.ndarray, gradient: np.ndarray) -> optax.Updates:
    optimiser = optax.chain(optax.scale_by_lbfgs(scale_init_precond=False), optax.scale(-1))
    return optimiser.update(gradient, optimiser.init(place) if state is None else state, place)
