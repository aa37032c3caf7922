"""One edge of a regression vine: the law of a column, given a predictor.

A column's values are the logits of its conditional cdf, with the rows on the last axis. The first
axis has one entry for points, and two for the ends of intervals.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_expit

from igjax._jax import common_dtype
from igjax._sampling import middles, reach
from igjax.copulas import Copula, Independence, Orientation
from igjax.copulas.vine.structure import Action
from igjax.copulas.vine.terms import PairFamily
from igjax.core import on_host
from igjax.inference.methods import climb_pairs

_TOLERANCE, _MOST_ITERATIONS = 1e-10, 80
_STEP = 1e-5


def edge_values(given: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Give an edge's values: two points, or else both ends of two intervals."""
    shape = max(len(given), len(own)), own.shape[1]
    return np.concatenate([np.broadcast_to(given, shape), np.broadcast_to(own, shape)])


class Link(NamedTuple):
    """A pair whose column 0 is the predictor, with its unconstrained parameters x."""

    pair: Copula
    family: PairFamily
    x: np.ndarray

    @classmethod
    def of(cls, pair: Copula) -> "Link":
        return cls(pair, *PairFamily.with_x(pair))

    @property
    def turn(self) -> Orientation:
        return Orientation.of(self.pair)

    def at(self, x: np.ndarray) -> "Link":
        params = {name: on_host(value) for name, value in self.family.space.params(x).items()}
        return Link(self.pair._replace(params), self.family, x)

    def refitted(self, given: np.ndarray, own: np.ndarray, weights: np.ndarray) -> "Link":
        if not len(self.x):
            return self
        z = self.turn.inward(edge_values(given, own))
        link = self.at(climb_pairs(self.family, [z], weights / weights.sum(), self.x[None])[0][0])
        # Past independence, Clayton's support would shrink.
        return link if self.family.accepts(link.pair) else Link.of(Independence())

    def cdf(self, given: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the pair's log density, and the column's values once the predictor is given too."""
        log, found = np.zeros(own.shape[1]), own.copy()
        if type(self.pair) is Independence:
            return log, found
        wide = (given[0] < given[-1]) | (own[0] < own[-1])
        known = ~(_is_missing(given) | _is_missing(own))
        for rows, ends in ((known & ~wide, 1), (known & wide, 2)):
            if rows.any():
                z = edge_values(given[:ends, rows], own[:ends, rows])
                terms = self.family.terms(self.x, z, self.turn)
                log[rows], found[:, rows] = terms[0], terms[-min(ends, len(own)) :]
        return log, found

    def quantile(self, given: np.ndarray, w: np.ndarray) -> np.ndarray:
        """Undo `cdf`, for a vector of points."""
        z, (side, sign) = self.turn.inward(np.stack([middles(given), w])), self.turn.inner_column(1)
        flip = -1 if side == 0 and self.family.core.exchangeable else 1
        action = Action(Action.FIRST_QUANTILE + (side if flip > 0 else 1))
        found = sign * self.family.step(action, self.x, z[::flip])[1]
        found = np.where(is_missing := _is_missing(given), w, found)
        if (wide := (given[0] < given[-1]) & np.isfinite(w) & ~is_missing).any():
            found[wide] = self._root(given[:, wide], w[wide], found[wide])
        return found

    def _root(self, given: np.ndarray, w: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Invert the cdf given an interval, by Newton's method inside a shrinking bracket."""
        edge = reach(common_dtype(()))
        low, high, rows = np.full(len(w), -edge), np.full(len(w), edge), np.arange(len(w))
        for _ in range(_MOST_ITERATIONS):
            here = z[rows]
            log, (value,) = self.cdf(given[:, rows], here[None])
            miss = value - w[rows]
            low[rows] = np.where(miss < 0, here, low[rows])
            high[rows] = np.where(miss < 0, high[rows], here)
            with np.errstate(over="ignore", invalid="ignore"):
                step = miss * np.exp(_log_spread(value) - _log_spread(here) - log)
            inside = (here - step >= low[rows]) & (here - step <= high[rows])
            z[rows] = np.where(inside, here - step, (low[rows] + high[rows]) / 2)
            # Newton's error is about the square of its last step.
            least = np.where(inside, _TOLERANCE**0.5, _TOLERANCE)
            if not len(rows := rows[abs(z[rows] - here) > least]):
                break
        return z

    def quantile_slopes(self, given: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Differentiate the quantile z in w and in x, by the implicit function theorem."""
        if len(given) == 1:
            run = self.family.linearisation(2, many=True)
            partials = run(self.x, edge_values(given, z[None]), self.turn)[1]
            _, by_z, *by_x = partials[:, -1]
        else:  # The derivatives of intervals would take minutes to compile.
            log, (w,) = self.cdf(given, z[None])
            by_z = np.exp(log + _log_spread(z) - _log_spread(w))
            moved = (self.at(self.x + step) for step in _STEP * np.eye(len(self.x)))
            by_x = [(link.cdf(given, z[None])[1][0] - w) / _STEP for link in moved]
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return 1 / by_z, -np.reshape(by_x, (len(self.x), len(z))) / by_z


def _is_missing(z: np.ndarray) -> np.ndarray:
    return (z[0] == -np.inf) & (z[-1] == np.inf)


def _log_spread(z: np.ndarray) -> np.ndarray:
    """Give the log of the derivative of a probability in its logit."""
    return log_expit(z) + log_expit(-z)
