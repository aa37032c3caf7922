"""The mean of a weight over the unit cube, to a relative error, however rare its large values.

A first round takes plain quasi-random points. While the estimated error is too large, further
rounds draw from a `Proposal` that has learnt from the round before. Each round is unbiased, and so
is their average, since a round's share is fixed before it is drawn. All points are fixed, so a call
always gives the same answer.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from igjax._jax import loops
from igjax._sampling._logits import log_sum, logits_of_scores, module_of, scores_of_logits
from igjax._sampling._proposal import Proposal
from igjax._sampling._sobol import digits, fixed_shifts, shifted_logits, sobol_logits

LogWeight = Callable[[Any], Any]
"""Maps uniforms, as logits in the shape (coordinates, count), to the log of each one's weight."""

POINTS = 2**11
"""Those of the first round. A later one has `_BATCHES` times as many."""
_BATCHES, _MOST_ROUNDS = 4, 64
SOUGHT, ACCEPTED = 0.005, 0.01
"""Relative standard errors: the one at which to stop, and the most that still promises 2%."""
# The spread of this many blocks of a round's points gives its error.
_BLOCKS = 16
# An integrand that is 0 at every point of this many rounds, each wider than the last, is 0.
_EMPTY_ROUNDS = 4
# Later coordinates stay uniform, since a round has too few points to fit their covariance.
_MOST_ADAPTED = 32


class Tally(NamedTuple):
    """Sums over the rounds so far, in logs. Each round counts with a share of its own."""

    shares: Any
    total: Any
    variance: Any
    heaviest: Any
    """The largest part of `total` that comes from one point."""
    next_share: Any

    @classmethod
    def of(cls, log_weights: Any, count: Any = POINTS, share: Any = -30.0) -> "Tally":
        """Sum up one round, whose points are on the first axis. The first has a slight share."""
        xp, log_total = module_of(log_weights), log_sum(log_weights)
        logs, level = _constant((log_weights, log_total))
        parts = xp.exp(logs - xp.where(xp.isfinite(level), level, 0)[None])
        blocks = parts.reshape(-1, _BLOCKS, POINTS // _BLOCKS, *level.shape).sum((0, 2))
        scale = share - xp.log(xp.asarray(count, level.dtype))
        return cls(
            share + xp.zeros_like(level),
            log_total + scale,
            xp.log(blocks.var(0, ddof=1) * _BLOCKS + 1e-30) + 2 * (level + scale),
            logs.max(0) + scale,
            # The next round counts by the square of this one's efficiency.
            -2 * xp.log(xp.maximum((parts**2).sum(0) * count, 1)),
        )

    def plus(self, other: "Tally") -> "Tally":
        xp = module_of(*self, *other)
        sums = [log_sum(xp.stack(pair)) for pair in zip(self[:3], other[:3], strict=True)]
        return Tally._make([*sums, xp.maximum(self.heaviest, other.heaviest), other.next_share])

    @property
    def log_mean(self) -> Any:
        return self.total - self.shares

    @property
    def error(self) -> Any:
        """Estimate the relative standard error. A heavy point is a sign of others not yet seen."""
        xp, total = module_of(*self), _constant(self.total)
        worst = xp.maximum(self.variance / 2, self.heaviest + math.log(2))
        return xp.where(xp.isfinite(total), xp.exp(worst - xp.where(total > -np.inf, total, 0)), 0)

    def is_wanting(self, rounds: Any) -> Any:
        return (self.error > SOUGHT) | ((self.total == -np.inf) & (rounds < _EMPTY_ROUNDS))


def refined(log_weight: LogWeight, size: int, first: np.ndarray) -> Tally:
    """Add rounds outside a trace, given the log weights of the first round's points."""
    tally, logs = Tally.of(first), first
    proposal, scores = Proposal.standard(np.ones(min(size, _MOST_ADAPTED))), _first_scores(size)
    scores = scores[:, :POINTS]
    for rounds in range(1, _MOST_ROUNDS):
        if not tally.is_wanting(rounds):
            break
        proposal = proposal.fitted(scores, logs)
        shift = fixed_shifts(size + 1, _MOST_ROUNDS)[rounds]
        logits, scores, log_ratio = _drawn(proposal, size, shift, float)
        logs = log_weight(logits).ravel() + log_ratio
        tally = tally.plus(Tally.of(logs, len(logs), tally.next_share))
    return tally


def traced(log_weight: LogWeight, used: Array, is_empty: Array) -> Tally:
    """Do all rounds inside a trace, with one copy of `log_weight` in the program.

    `used` is 1 for each coordinate on which the weight depends, and 0 for the rest.
    """
    size, dtype = len(used), used.dtype

    def one_round(rounds: Array, shift: Array, tally: Tally, proposal: Proposal) -> Any:
        is_first = rounds == 0
        logits, scores, log_ratio = _unless(
            is_first, lambda: _drawn(proposal, size, shift, dtype), tuple(map(jnp.asarray, plain))
        )

        def of_batch(_: None, batch: tuple[Array, Array]) -> tuple[None, Array]:
            blank = jnp.full(POINTS, -jnp.inf, dtype)
            return None, _unless(is_first & (batch[0] > 0), lambda: log_weight(batch[1]), blank)

        batches = jnp.arange(_BATCHES), logits.reshape(size, _BATCHES, POINTS).swapaxes(0, 1)
        logs = loops.scan(of_batch, None, batches)[1].ravel() + log_ratio
        own = Tally.of(logs, jnp.where(is_first, POINTS, len(logs)), tally.next_share)
        tally = jax.tree.map(lambda a, b: jnp.where(is_first, a, b), own, tally.plus(own))
        done = is_empty | ~tally.is_wanting(rounds + 1)
        return (
            done,
            tally,
            _unless(done, lambda: proposal.fitted(scores, _constant(logs)), proposal),
        )

    def step(state: Any, inputs: tuple[Array, Array]) -> tuple[Any, None]:
        return _unless(state[0], lambda: one_round(*inputs, *state[1:]), state), None

    count = _BATCHES * POINTS
    plain = [
        x.astype(dtype) for x in (sobol_logits(count, size).T, _first_scores(size), np.zeros(count))
    ]
    start = Tally.of(jnp.zeros(POINTS, dtype))
    state = jnp.asarray(False), start._replace(next_share=start.shares)
    inputs = np.arange(_MOST_ROUNDS), fixed_shifts(size + 1, _MOST_ROUNDS)
    proposal = Proposal.standard(used[:_MOST_ADAPTED])
    return loops.scan(step, (*state, proposal), inputs)[0][1]


def _unless(skip: Array, f: Callable[[], Any], other: Any) -> Any:
    """Give `other` if `skip`, and else f(). Under `vmap`, f runs only if some member needs it."""
    # Without the checkpoint, a gradient would fill a skipped round's intermediates with zeros.
    found = loops.cond(_in_any_member(~skip), jax.checkpoint(f), lambda: other)
    return jax.tree.map(lambda a, b: jnp.where(skip, a, b), other, found)


@jax.custom_batching.custom_vmap
def _in_any_member(flag: Array) -> Array:
    return flag


@_in_any_member.def_vmap
def _(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _in_any_member(flags.any()), False


def _drawn(proposal: Proposal, size: int, shift: Any, dtype: Any) -> tuple[Any, Any, Any]:
    """Give a later round's logits, the scores of those that adapt, and their log weights."""
    xp, adapted = module_of(*proposal), len(proposal.used)
    logits = shifted_logits(xp.asarray(digits(_BATCHES * POINTS, size + 1)), shift, dtype)
    scores = proposal.scores(logits[0], logits[1 : adapted + 1])
    own = xp.concatenate([logits_of_scores(scores), logits[adapted + 1 :]])
    return own, scores, proposal.log_ratio(scores)


@functools.lru_cache(8)
def _first_scores(size: int) -> np.ndarray:
    return scores_of_logits(sobol_logits(_BATCHES * POINTS, min(size, _MOST_ADAPTED)).T)


def _constant(tree: Any) -> Any:
    return tree if module_of(*jax.tree.leaves(tree)) is np else jax.lax.stop_gradient(tree)
