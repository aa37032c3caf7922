"""Skewed laws of hydrology, insurance and finance.

Johnson, Kotz and Balakrishnan (1994), Continuous Univariate Distributions, volume 1, chapters 12,
15 and 17.
"""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from igjax._jax import elementwise
from igjax._numerics import (
    HUGE,
    Tails,
    bounded_exp,
    log,
    log1mexp,
    log1p,
    logaddexp,
    logit,
    softplus,
    solve,
)
from igjax.core import register
from igjax.foreign import Ends
from igjax.margins._continuous import POSITIVE, REAL, ByHazard, Normal, hazard_at
from igjax.margins.base import Margin, ratio
from igjax.special import LOG_ROOT_TWO_PI, beta_logit, log_beta, log_normal_cdf, logit_at_odds


class _OfAmounts(Margin):
    support = constraints.positive

    def _ends(self) -> Ends:
        return 0.0, np.inf


def _quartiles(x: np.ndarray) -> tuple[float, float]:
    """Give the median, and the distance between the quartiles."""
    low, middle, high = np.quantile(x, [0.25, 0.5, 0.75])
    return middle, high - low or x.std()


@register("margins.LogLogistic")
class LogLogistic(_OfAmounts):
    """The law whose log is logistic: P(X > x) = 1 / (1 + (x / scale)^concentration).

    Args:
        scale: The median, above 0.
        concentration: Above 0. It is SciPy's `c` of `fisk`. The mean is finite if it is above 1.
    """

    arg_constraints: ClassVar = {"scale": POSITIVE, "concentration": POSITIVE}

    def __init__(self, scale: ArrayLike, concentration: ArrayLike) -> None:
        super().__init__(scale=scale, concentration=concentration)

    def _offset(self) -> float:
        return ratio(self.concentration, 1)

    def _odds(self, x: Array) -> Array:
        return self.concentration * log(x / self.scale)

    def _log_density(self, x: Array) -> Array:
        return log(self.concentration) - log(x) - softplus(self._odds(x)) - softplus(-self._odds(x))

    def _log_density_at_end(self, x: Array) -> Array:
        return jnp.where(self.concentration == 1, -log(self.scale), -HUGE)

    def _quantile(self, p: Tails) -> Array:
        return self.scale * jnp.exp(logit(p) / self.concentration)

    def _mean(self, like: Array) -> Array:
        share = 1 / jnp.where(self.concentration > 1, self.concentration, 2)
        return jnp.where(self.concentration > 1, self.scale / jnp.sinc(share), jnp.inf)

    def _guess(self, x: np.ndarray) -> dict[str, float]:
        middle, spread = _quartiles(np.log(x))
        return {"scale": math.exp(middle), "concentration": math.log(9) / spread}


@register("margins.Burr")
class Burr(ByHazard, _OfAmounts):
    """Burr's law of type XII: P(X > x) = (1 + (x / scale)^c)^(−k).

    Args:
        scale: Above 0.
        c: Above 0.
        k: Above 0. It is SciPy's `d` of `burr12`. The mean is finite if c k is above 1.
    """

    arg_constraints: ClassVar = {"scale": POSITIVE, "c": POSITIVE, "k": POSITIVE}

    def __init__(self, scale: ArrayLike, c: ArrayLike, k: ArrayLike) -> None:
        super().__init__(scale=scale, c=c, k=k)

    def _offset(self) -> float:
        return ratio(self.c, 1)

    def _hazard(self, x: Array) -> Array:
        return self.k * softplus(self.c * log(x / self.scale))

    def _log_density(self, x: Array) -> Array:
        inner = softplus(-self.c * log(x / self.scale))
        return log(self.c * self.k) - log(x) - inner - self._hazard(x)

    def _log_density_at_end(self, x: Array) -> Array:
        return jnp.where(self.c == 1, log(self.k / self.scale), -HUGE)

    def _quantile(self, p: Tails) -> Array:
        hazard = hazard_at(p) / self.k
        return self.scale * jnp.exp((hazard + log1mexp(-hazard)) / self.c)

    def _mean(self, like: Array) -> Array:
        gap = jnp.where(self.c * self.k > 1, self.k - 1 / self.c, 1)
        log_mean = gammaln(gap) + gammaln(1 + 1 / self.c) - gammaln(self.k)
        return jnp.where(self.c * self.k > 1, self.scale * jnp.exp(log_mean), jnp.inf)

    def _guess(self, x: np.ndarray) -> dict[str, float]:
        middle, spread = _quartiles(np.log(x))
        return {"scale": math.exp(middle), "c": math.log(9) / spread, "k": 1.0}


@register("margins.InverseGaussian")
class InverseGaussian(_OfAmounts):
    """The time that a drifting Brownian motion takes to reach a level.

    Args:
        loc: The mean μ, above 0.
        concentration: The shape λ, above 0. The variance is μ³ / λ.
    """

    arg_constraints: ClassVar = {"loc": POSITIVE, "concentration": POSITIVE}

    def __init__(self, loc: ArrayLike, concentration: ArrayLike) -> None:
        super().__init__(loc=loc, concentration=concentration)

    def _offset(self) -> float:
        return ratio(self.concentration, self.loc) ** 0.5

    def _harmless(self, x: Array) -> Array:
        return self.loc + jnp.zeros_like(x)

    def _scores(self, x: Array) -> tuple[Array, Array]:
        root = jnp.sqrt(self.concentration / x) / self.loc
        return root * (x - self.loc), root * (x + self.loc)

    def _log_density(self, x: Array) -> Array:
        return (
            log(self.concentration) - 3 * log(x) - self._scores(x)[0] ** 2
        ) / 2 - LOG_ROOT_TWO_PI

    def _odds(self, x: Array) -> Array:
        """Use P(X ≤ x) = Φ(a) + exp(2λ / μ) Φ(−b), and the difference that it implies above x."""
        a, b = self._scores(x)
        mirrored, upper = 2 * self.concentration / self.loc + log_normal_cdf(-b), log_normal_cdf(-a)
        # Far above the mean that difference cancels, and the ratio of its terms tends to a / b.
        is_far = a**4 * jnp.finfo(x.dtype).eps > 1
        gap = jnp.where(
            is_far,
            log1p(-2 * self.loc / (jnp.where(is_far, x, 2 * self.loc) + self.loc)),
            mirrored - upper,
        )
        gap = jnp.minimum(gap, -(jnp.finfo(x.dtype).tiny ** 0.5))
        return logaddexp(log_normal_cdf(a), mirrored) - upper - log1mexp(gap)

    def _quantile(self, p: Tails) -> Array:
        def excess(y: Array, margin: InverseGaussian, odds: Array) -> Array:
            # The asinh of the logit is close to linear in log x, in both tails.
            return jnp.arcsinh(margin._odds(margin.loc * bounded_exp(y))) - jnp.arcsinh(odds)

        start = jnp.zeros_like(p.lower + self.loc + self.concentration)
        return self.loc * jnp.exp(solve(excess, start, (self, logit(p)), -60, 60, method="newton"))

    def _mean(self, like: Array) -> Array:
        return self.loc

    def _guess(self, x: np.ndarray) -> dict[str, float]:
        return {"loc": x.mean(), "concentration": 1 / (1 / x - 1 / x.mean()).mean()}


class _OnTheLine(Margin):
    support = REAL

    def _harmless(self, x: Array) -> Array:
        return self.loc + jnp.zeros_like(x)


@register("margins.JohnsonSU")
class JohnsonSU(_OnTheLine):
    """Johnson's unbounded law: gamma + delta asinh((X − loc) / scale) is standard normal.

    Args:
        loc: Any number.
        scale: Above 0.
        gamma: Any number. It is SciPy's `a`, and skews the law to the right if it is below 0.
        delta: Above 0. It is SciPy's `b`, and the tails grow heavier as it falls.
    """

    arg_constraints: ClassVar = {"loc": REAL, "scale": POSITIVE, "gamma": REAL, "delta": POSITIVE}

    def __init__(
        self, loc: ArrayLike, scale: ArrayLike, gamma: ArrayLike, delta: ArrayLike
    ) -> None:
        super().__init__(loc=loc, scale=scale, gamma=gamma, delta=delta)

    def _inner(self, x: Array) -> Array:
        return jnp.arcsinh((x - self.loc) / self.scale)

    def _normal(self) -> Normal:
        return Normal.tree_unflatten((), (-self.gamma / self.delta, 1 / self.delta))

    def _log_density(self, x: Array) -> Array:
        return self._normal()._log_density(self._inner(x)) - log(
            jnp.hypot(self.scale, x - self.loc)
        )

    def _tails(self, x: Array) -> Tails:
        return self._normal()._tails(self._inner(x))

    def _odds(self, x: Array) -> Array:
        return self._normal()._odds(self._inner(x))

    def _quantile(self, p: Tails) -> Array:
        return self.loc + self.scale * jnp.sinh(self._normal()._quantile(p))

    def _mean(self, like: Array) -> Array:
        return self.loc - self.scale * jnp.exp(0.5 / self.delta**2) * jnp.sinh(
            self.gamma / self.delta
        )

    def _guess(self, x: np.ndarray) -> dict[str, float]:
        middle, spread = _quartiles(x)
        inner = np.arcsinh((x - middle) / spread)
        return {
            "loc": middle,
            "scale": spread,
            "gamma": -inner.mean() / inner.std(),
            "delta": 1 / inner.std(),
        }


@register("margins.SkewedT")
class SkewedT(_OnTheLine):
    """The skewed t law of Jones and Faddy (2003), which is SciPy's `jf_skew_t`.

    Each tail has its own power. With a = b it is Student's law with 2a degrees of freedom.

    Args:
        loc: Any number.
        scale: Above 0.
        a: Above 0. The lower tail falls as |x|^(−2a).
        b: Above 0. The upper tail falls as x^(−2b).
    """

    arg_constraints: ClassVar = {"loc": REAL, "scale": POSITIVE, "a": POSITIVE, "b": POSITIVE}

    def __init__(self, loc: ArrayLike, scale: ArrayLike, a: ArrayLike, b: ArrayLike) -> None:
        super().__init__(loc=loc, scale=scale, a=a, b=b)

    def _unit(self) -> Array:
        return self.scale * jnp.sqrt(self.a + self.b)

    def _inner(self, x: Array) -> Array:
        """Give the logit of a variable that follows Beta(a, b)."""
        return 2 * jnp.arcsinh((x - self.loc) / self._unit())

    def _log_density(self, x: Array) -> Array:
        y = self._inner(x)
        kernel = -(self.a + 0.5) * softplus(-y) - (self.b + 0.5) * softplus(y)
        return kernel - elementwise(log_beta)(self.a, self.b) - log(self._unit() / 4)

    def _odds(self, x: Array) -> Array:
        return beta_logit(self.a, self.b, self._inner(x))

    def _quantile(self, p: Tails) -> Array:
        return self.loc + self._unit() * jnp.sinh(logit_at_odds(self.a, self.b, logit(p)) / 2)

    def _mean(self, like: Array) -> Array:
        a, b = (jnp.where(x > 0.5, x, 1) for x in (self.a, self.b))
        size = jnp.exp(gammaln(a - 0.5) + gammaln(b - 0.5) - gammaln(a) - gammaln(b))
        beyond = jnp.where(self.a > 0.5, 0, -jnp.inf) + jnp.where(self.b > 0.5, 0, jnp.inf)
        return self.loc + self._unit() * (a - b) * size / 2 + beyond

    def _guess(self, x: np.ndarray) -> dict[str, float]:
        middle, spread = _quartiles(x)
        return {"loc": middle, "scale": spread / 1.45, "a": 2.5, "b": 2.5}
