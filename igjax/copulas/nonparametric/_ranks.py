"""The beta kernels of one column of an `EmpiricalBeta`, at one point.

The density of Beta(r, n + 1 − r) is n times the chance that Binomial(n − 1, u) is r − 1, and its
cdf is the chance that Binomial(n, u) reaches r. So one table of chances serves all the rows.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import gammaln, xlogy

from igjax._numerics import Tails, from_logit, keep_faces, least_tail, logit, solve
from igjax.core import Columns


class Column(NamedTuple):
    below: Array
    """For each row, the number of rows with a smaller value. That numbers its tie too."""
    sizes: Array
    """For each row, the number of rows in its tie."""
    ties: Array
    """For each rank, the number of its tie."""

    @classmethod
    def of(cls, below: Array) -> "Column":
        return cls(below, jnp.zeros_like(below).at[below].add(1)[below], jnp.sort(below))

    def log_densities(self, u: Tails) -> Array:
        count = len(self.below)
        logs = _log_binomial(count - 1, u)
        tops = lax.stop_gradient(jax.ops.segment_max(logs, self.ties, count, True))
        means = self._mean_in_ties(jnp.exp(logs - tops[self.ties]))
        return tops[self.below] + jnp.log(means) + math.log(count)

    def tails(self, u: Tails) -> Tails:
        """Give each row's cdf. Both of its tails are sums of positive terms."""
        chances = jnp.exp(_log_binomial(len(self.below), u))
        both = lax.cumsum(chances[1:], reverse=True), lax.cumsum(chances[:-1])
        return Tails(*map(self._mean_in_ties, both))

    def cdf(self, weights: Array, u: Tails) -> Tails:
        """Give the cdf of a mixture of the rows."""
        lower, upper = ((weights * side).sum() for side in self.tails(u))
        return keep_faces(u, Tails(lower / (lower + upper), upper / (lower + upper)))

    def quantile(self, weights: Array, p: Tails) -> Tails:
        def excess(z: Array, weights: Array, goal: Array) -> Array:
            return logit(self.cdf(weights, from_logit(z)).above_underflow()) - goal

        middle = (weights * (2 * self.below + self.sizes)).sum() / 2 / len(self.below)
        guess = lax.stop_gradient(logit(Tails.of(middle.astype(weights.dtype))))
        goal, edge = logit(p.above_underflow()), -math.log(least_tail(weights.dtype))
        z = solve(excess, guess, (weights, goal), -edge, edge, method="newton")
        return keep_faces(p, from_logit(z))

    def _mean_in_ties(self, by_rank: Array) -> Array:
        sums = jax.ops.segment_sum(by_rank, self.ties, len(by_rank), True)
        return sums[self.below] / self.sizes


def log_weights(columns: Column, point: Tails, given: Columns) -> Array:
    """Give the log of each row's density at the given columns of a point."""
    own = jax.tree.map(lambda x: x[np.array(given, int)], (columns, point))
    return jax.vmap(Column.log_densities)(*own).sum(0)


def _log_binomial(trials: int, u: Tails) -> Array:
    """Give the log chance of each count k, as a change from its value at u = k / trials.

    The plain formula subtracts terms as large as the number of trials, and loses their digits.
    """
    wins, dtype, u = np.arange(trials + 1.0), u.lower.dtype, u.above_underflow()
    peaks = xlogy(wins, wins / trials) - gammaln(wins + 1)
    shares = np.maximum(wins, 0.5) / trials
    counts, modes = (np.stack([x, x[::-1]]).astype(dtype) for x in (wins, shares))
    gap = jnp.where(u.lower < 0.5, u.lower - modes[0], modes[1] - u.upper)
    changes = jnp.stack([gap, -gap]) / modes
    is_near = (abs(changes) < 0.5) & (counts.min(0, keepdims=True) > 0)
    far = jnp.log(jnp.stack(u)[:, None] / modes)
    logs = jnp.where(is_near, jnp.log1p(jnp.where(is_near, changes, 0)), far)
    return (counts * logs).sum(0) + (peaks + peaks[::-1] + gammaln(trials + 1)).astype(dtype)
