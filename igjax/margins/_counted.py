"""NumPyro's categorical, zero-inflated, hurdle and transformed discrete laws, as margins.

Like the margins in `_composite`, they never leave a compiled function.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.nn import logsumexp

from igjax._numerics import HUGE, Tails, log1mexp, softplus
from igjax.core import Values
from igjax.foreign import Ends
from igjax.margins._composite import Composite, Transformed, density_anywhere, named, odds_anywhere
from igjax.margins._discrete import Count
from igjax.margins.base import Reading


def _log(p: Array) -> Array:
    return jnp.where(p > 0, jnp.log(jnp.where(p > 0, p, 1)), -HUGE)


def _odds_from(log_survival: Array) -> Array:
    log_survival = jnp.minimum(log_survival, -float(jnp.finfo(log_survival.dtype).tiny))
    return log1mexp(log_survival) - log_survival


class Categories(Composite, Count):
    """A law on 0, 1, ..., k − 1, with a probability for each."""

    def _odds(self, x: Array) -> Array:
        by_logits = isinstance(self.law, dist.CategoricalLogits)
        logs = jnp.maximum(self.law.logits, -HUGE) if by_logits else _log(self.law.probs)
        through = jnp.arange(logs.shape[-1]) <= x[..., None]
        sides = (logsumexp(jnp.where(side, logs, -HUGE), -1) for side in (through, ~through))
        return jnp.subtract(*sides).astype(x.dtype)

    def _guess(self, x: np.ndarray) -> Values:
        size = int(self._ends()[1]) + 1
        logs = np.log(np.bincount(x.astype(int), minlength=size)[:size] + 0.5)
        return {"log_odds": logs[1:] - logs[0]}


class TransformedCounts(Transformed):
    """A monotone transform of counts, such as a Poisson law that starts at 1."""

    _discrete = True

    def _count_at(self, x: Array) -> Array:
        """Map x back, onto a whole number if it is the image of one up to rounding."""
        low, high = self._ends()
        k = self._map.inv(jnp.clip(x, low, high)).astype(x.dtype)
        near, origin = self._map(jnp.round(k)), jnp.where(jnp.isfinite(low), low, high)
        rounding = 4 * jnp.finfo(x.dtype).eps * (abs(near) + abs(origin))
        k = jnp.where((abs(x - near) <= rounding) & (abs(k - jnp.round(k)) < 0.01), jnp.round(k), k)
        beyond = jnp.where((x < low) == (self._map.sign > 0), -1, jnp.inf)
        return jnp.where(((x < low) | (x > high)) & ~(abs(x - near) <= rounding), beyond, k)

    def _contains(self, x: Array | np.ndarray) -> Any:
        return self.parts[0]._contains(self._count_at(jnp.asarray(x, jnp.result_type(float, x))))

    def _read(self, x: Array) -> Reading:
        found = self.parts[0]._ranked(x.ndim)._read(lax.stop_gradient(self._count_at(x)))
        mirrored = found._replace(
            before=found.through.flip(), through=found.before.flip(), excess=-found.excess
        )
        return jax.tree.map(lambda a, b: jnp.where(self._map.sign > 0, a, b), found, mirrored)

    def _quantile(self, p: Tails) -> Array:
        # After a falling map, a level that equals a value of the cdf belongs to the next count.
        slack = 128 * jnp.finfo(p.lower.dtype).eps
        mirrored = Tails(p.upper * (1 + slack), p.lower * (1 - slack))
        base = self.parts[0]._ranked(p.lower.ndim)
        return self._map(base._quantile(p.where(self._map.sign > 0, mirrored)))

    def _staircase(self, like: Array) -> tuple[Array, Array, Array]:
        _, middles, runs = self.parts[0]._ranked(like.ndim)._staircase(like)
        starts = middles - (runs - 1) / 2
        first, last, rising = self._map(starts), self._map(starts + runs), self._map.sign > 0
        widths = jnp.where(jnp.isfinite(last), abs(last - first), 0)
        points = self._map(jnp.where(rising, middles, middles + 1))
        return jnp.where(rising, first[0], last[-1]), points, widths

    def _guess(self, x: np.ndarray) -> Values:
        if self.law.batch_shape:
            return {}
        return named("base_dist", self.parts[0]._guess(np.round(np.asarray(self._map.inv(x)))))


class _Gated(Composite):
    """A law that is 0 with the probability `gate`, and otherwise follows another."""

    def _log_open(self) -> Array:
        """Give log(1 − gate)."""
        if hasattr(self.law, "gate_logits"):
            return -softplus(jnp.asarray(self.law.gate_logits))
        return jnp.where(self.law.gate < 1, jnp.log1p(-self.law.gate * (self.law.gate < 1)), -HUGE)

    def _guess(self, x: np.ndarray) -> Values:
        zeros = np.clip(np.mean(x == 0), 0.01, 0.99)
        gate = zeros if isinstance(self.law, dist.HurdleProbs) else zeros / 2
        base = self.parts[0]._guess(x[x > 0]) if len(np.unique(x[x > 0])) > 1 else {}
        gates = {"gate": gate, "gate_logits": np.log(gate / (1 - gate))}
        return gates | base | named("base_dist", base)


class GatedCounts(_Gated, Count):
    """Counts with extra zeros. After a hurdle, the other law gives no zeros of its own."""

    def _odds(self, x: Array) -> Array:
        def log_survival(k: Array) -> Array:
            base = self.parts[0]._ranked(k.ndim)
            assert isinstance(base, Count)
            return -softplus(base._odds_through(k))

        found = log_survival(x)
        if isinstance(self.law, dist.HurdleProbs):
            found -= log_survival(jnp.zeros_like(x))
        return _odds_from(found + self._log_open().astype(x.dtype))


class GatedAmounts(_Gated):
    """A continuous law of positive amounts, with an atom at 0."""

    _atoms = (True, False)

    def _ends(self) -> Ends:
        return 0.0, self.parts[0]._ends()[1]

    def _at_zero(self, like: Array) -> Tails:
        return Tails.from_hazard(jnp.zeros_like(like) - self._log_open().astype(like.dtype))

    def _log_density(self, x: Array) -> Array:
        value = density_anywhere(self.parts[0], x) + self._log_open().astype(x.dtype)
        return jnp.where(value < -HUGE / 2, -jnp.inf, value)

    def _odds(self, x: Array) -> Array:
        odds = odds_anywhere(self.parts[0], x)
        return _odds_from(self._log_open().astype(x.dtype) - softplus(odds))

    def _read(self, x: Array) -> Reading:
        found = super()._read(x)
        through = self._at_zero(x).where(x == 0, found.through)
        inside = found.inside | ((x == 0) & (through.lower > 0))
        return found._replace(inside=inside, through=through)

    def split(self, p: Tails) -> tuple[Array, Tails]:
        """Flag the probabilities that the atom covers, and put a harmless one in their place."""
        zero = self._at_zero(p.lower)
        covered = ~(zero.up_to(p) > 4 * jnp.finfo(p.lower.dtype).eps * jnp.minimum(*zero))
        return covered, Tails(1 - zero.upper / 2, zero.upper / 2).where(covered, p)

    def _quantile(self, p: Tails) -> Array:
        """Find the quantile of a probability above that of the atom."""
        zero = self._at_zero(p.lower)
        inner = Tails(zero.up_to(p) / zero.upper, p.upper / zero.upper)
        return self.parts[0]._ranked(p.lower.ndim)._quantile(inner.above_underflow())
