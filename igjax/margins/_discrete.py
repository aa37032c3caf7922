"""Margins on the whole numbers. Each stands in for NumPyro's class of that name."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import constraints

from igjax._jax import leading, loops
from igjax._numerics import HUGE, Tails, from_logit, log, log1p
from igjax.foreign import Ends
from igjax.margins._continuous import POSITIVE, REAL, StandIn
from igjax.margins.base import Reading, excess, ratio
from igjax.special import beta_logit, gamma_odds

_CHANCE = constraints.unit_interval
_STEPS = 1024


def _logit(p: Array) -> Array:
    """Compute the logit, with ±`HUGE` at 0 and 1 so that it stays finite."""
    inner = jnp.where((p > 0) & (p < 1), p, 0.5)
    return jnp.where(p <= 0, -HUGE, jnp.where(p >= 1, HUGE, log(inner) - log1p(-inner)))


class Count(StandIn):
    """A margin on 0, 1, 2, ... Its `_odds` is called only below the greatest value."""

    _discrete = True

    def _ends(self) -> Ends:
        return 0.0, np.inf

    def _contains(self, x: Array | np.ndarray) -> Any:
        return (x >= 0) & (x <= self._ends()[1]) & (x < np.inf) & (x // 1 == x)

    def _odds_through(self, k: Array) -> Array:
        within = (k >= 0) & (k < self._ends()[1])
        odds = jnp.clip(self._odds(jnp.where(within, k, 0)), -HUGE, HUGE)
        return jnp.where(within, odds, jnp.where(k < 0, -HUGE, HUGE))

    def _read(self, x: Array) -> Reading:
        x = lax.stop_gradient(x)
        odds = self._ranked(x.ndim + 1)._odds_through(jnp.stack([jnp.ceil(x) - 1, jnp.floor(x)]))
        raised = excess(*jnp.where(abs(odds) < HUGE / 2, odds, 0))  # an end is not a far tail
        before, through = (from_logit(end - raised) for end in odds)
        return Reading(self._contains(x), jnp.zeros_like(x), before, through, raised)

    def _staircase(self, like: Array) -> tuple[Array, Array, Array]:
        """Take every count between two far quantiles, or if they are many, runs of counts.

        A run has an odd length, so that the count in its middle can stand for it.
        """
        far = jnp.full_like(like, float(jnp.finfo(like.dtype).eps) ** 2)
        least, most = self._quantile(Tails.of(far)), self._quantile(Tails.of(far).flip())
        i, spare = leading(np.arange(_STEPS + 1), like), jnp.maximum(most - least - _STEPS, 0)
        cuts = least[None] + i + 2 * jnp.floor(spare[None] / 2 * (i / _STEPS) ** 3)
        return least, (cuts[:-1] + cuts[1:] - 1) / 2, jnp.diff(cuts, axis=0)

    def _quantile(self, p: Tails) -> Array:
        """Bracket the quantile by a geometric search, and then bisect.

        A little slack stops rounding from sending a value of the cdf to the next count.
        """
        margin, p = lax.stop_gradient(self) if self._stacks else self, lax.stop_gradient(p)
        slack = 64 * float(jnp.finfo(p.lower.dtype).eps)

        def probe(ends: tuple[Array, Array]) -> Array:
            return jnp.where(ends[1] == jnp.inf, 4 * ends[0] + 7, jnp.floor(sum(ends) / 2))

        def is_open(ends: tuple[Array, Array]) -> Array:
            return (ends[0] < probe(ends)) & (probe(ends) < ends[1])

        def narrow(ends: tuple[Array, Array]) -> tuple[Array, Array]:
            k = probe(ends)
            at = from_logit(margin._odds_through(k))
            short = jnp.where(
                p.lower < 0.5, at.lower < p.lower * (1 - slack), at.upper > p.upper * (1 + slack)
            )
            moved = jnp.where(short, k, ends[0]), jnp.where(short, ends[1], k)
            return jax.tree.map(lambda a, b: jnp.where(is_open(ends), a, b), moved, ends)

        start = jnp.full_like(p.lower, -1), jnp.full_like(p.lower, jnp.inf)
        return loops.while_loop(lambda ends: is_open(ends).any(), narrow, start)[1]


class Poisson(Count):
    arg_constraints: ClassVar = {"rate": constraints.nonnegative}

    def _offset(self) -> float:
        return ratio(self.rate, 1) ** 0.5

    def _odds(self, x: Array) -> Array:
        """Use P(X ≤ x) = Q(x + 1, rate), the upper incomplete gamma function."""
        return -gamma_odds(x + 1, self.rate)

    def _guess(self, x: np.ndarray) -> dict[str, float]:
        return {"rate": x.mean()}


class _Trials(Count):
    def _logits(self) -> Array:
        return self.logits if "logits" in self.arg_constraints else _logit(self.probs)

    def _with_chance(self, p: float) -> dict[str, float]:
        return {"logits": np.log(p / (1 - p))} if "logits" in self.arg_constraints else {"probs": p}


class _Bernoulli(_Trials):
    def _ends(self) -> Ends:
        return 0.0, 1.0

    def _odds(self, x: Array) -> Array:
        return -self._logits()

    def _guess(self, x: np.ndarray) -> dict[str, float]:
        return self._with_chance(x.mean())


class BernoulliProbs(_Bernoulli):
    arg_constraints: ClassVar = {"probs": _CHANCE}


class BernoulliLogits(_Bernoulli):
    arg_constraints: ClassVar = {"logits": REAL}


class _Binomial(_Trials):
    _end_parameters = ("total_count",)

    def _ends(self) -> Ends:
        return 0.0, self.total_count

    def _odds(self, x: Array) -> Array:
        """Use P(X ≤ x) = I_q(n − x, x + 1), the incomplete beta function at q = 1 − p."""
        rest = jnp.maximum(lax.stop_gradient(self.total_count) - x, 1)
        return beta_logit(rest, x + 1, -self._logits())

    def _guess(self, x: np.ndarray) -> dict[str, float]:
        return self._with_chance(min(x.mean() / np.mean(self.total_count), 0.999))


class BinomialProbs(_Binomial):
    arg_constraints: ClassVar = {"probs": _CHANCE, "total_count": constraints.nonnegative}


class BinomialLogits(_Binomial):
    arg_constraints: ClassVar = {"logits": REAL, "total_count": constraints.nonnegative}


class _NegativeBinomial(_Trials):
    """A Poisson variable whose mean has a gamma law.

    For shape r and rate β, P(X ≤ x) = I_p(r, x + 1) with p = β / (1 + β).
    """

    def _gamma(self) -> tuple[Array, Array]:
        """Return the shape of the gamma law, and the log of its rate."""
        return self.total_count, -self._logits()

    def _odds(self, x: Array) -> Array:
        shape, log_rate = self._gamma()
        return beta_logit(shape, x + 1, log_rate)

    def _guess(self, x: np.ndarray) -> dict[str, float]:
        rate = x.mean() / max(x.var() - x.mean(), 0.1 * x.mean())
        return self._with_gamma(rate * x.mean(), rate)

    def _with_gamma(self, shape: float, rate: float) -> dict[str, float]:
        return {"total_count": shape, **self._with_chance(1 / (1 + rate))}


class NegativeBinomialProbs(_NegativeBinomial):
    arg_constraints: ClassVar = {"total_count": POSITIVE, "probs": _CHANCE}


class NegativeBinomialLogits(_NegativeBinomial):
    arg_constraints: ClassVar = {"total_count": POSITIVE, "logits": REAL}


class GammaPoisson(_NegativeBinomial):
    arg_constraints: ClassVar = {"concentration": POSITIVE, "rate": POSITIVE}

    def _gamma(self) -> tuple[Array, Array]:
        return self.concentration, log(self.rate)

    def _with_gamma(self, shape: float, rate: float) -> dict[str, float]:
        return {"concentration": shape, "rate": rate}


class NegativeBinomial2(_NegativeBinomial):
    arg_constraints: ClassVar = {"mean": POSITIVE, "concentration": POSITIVE}
    mean: Any = None  # a parameter here, in place of NumPyro's property

    def _gamma(self) -> tuple[Array, Array]:
        return self.concentration, log(self.concentration / self.mean)

    def _with_gamma(self, shape: float, rate: float) -> dict[str, float]:
        return {"mean": shape / rate, "concentration": shape}
