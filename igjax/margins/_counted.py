"""NumPyro's categorical, zero-inflated and hurdle laws, as margins.

Like the margins in `_composite`, they never leave a compiled function.
"""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.nn import logsumexp

from igjax._numerics import HUGE, Tails, log1mexp, softplus
from igjax.core import Values
from igjax.foreign import Ends
from igjax.margins._base import Reading
from igjax.margins._composite import Composite, density_anywhere, named, odds_anywhere
from igjax.margins._discrete import Count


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
