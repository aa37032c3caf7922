"""Pearson's law of type III: a gamma law, given by its mean, its deviation and its skewness.

With s half the skewness and z the standardised value, (1 + s z) / s² follows Gamma(1 / s²). As s
nears 0 that loses its digits, and the expansions of Temme take over, which are smooth through the
normal law: (1979) SIAM Journal on Mathematical Analysis 10, 757–766, and for the quantile (1992)
Mathematics of Computation 58, 755–764.
"""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from igjax._numerics import HUGE, Tails, expm1, log, log1mexp, log1p, polynomial
from igjax.core import register
from igjax.margins._continuous import POSITIVE, REAL
from igjax.margins._extremes import WithEitherEnd
from igjax.special import (
    LOG_ROOT_TWO_PI,
    gamma_odds,
    log_gammaincinv,
    log_normal_cdf,
    normal_score,
    stirling_series,
)

# These are power series: of 2 (t − log(1 + t)) / t² in t, and the rest in Temme's η.
_DEVIANCE = [2 * (-1) ** k / (k + 2) for k in range(17)]
_TAIL = [-1 / 3, 1 / 12, -2 / 135, 1 / 864, 1 / 2835], [-1 / 540, -1 / 288, 1 / 378]
_SCORE = [-1 / 3, 1 / 36, 1 / 1620, -7 / 6480, 5 / 18144], [-7 / 405, -7 / 2592]
_STRETCH = [1, 1 / 3, 1 / 36, -1 / 270, 1 / 4320, 1 / 17010]


@register("margins.PearsonIII")
class PearsonIII(WithEitherEnd):
    """A gamma law that is shifted, and may be mirrored. It is SciPy's `pearson3`.

    For the log-Pearson III law of floods, give it the logs of the flows.

    Args:
        loc: The mean.
        scale: The standard deviation, above 0.
        skew: The skewness. 0 is the normal law. Above 0 the support starts at loc − 2 scale / skew,
            and below 0 it ends there.
    """

    arg_constraints: ClassVar = {"loc": REAL, "scale": POSITIVE, "skew": REAL}
    _shape = "skew", 0.5

    def __init__(self, loc: ArrayLike, scale: ArrayLike, skew: ArrayLike) -> None:
        super().__init__(loc=loc, scale=scale, skew=skew)

    def _halves(self, like: Array) -> tuple[Array, Array, Array]:
        """Flag a law that is near the normal, and give s for the expansions and for the rest."""
        s = self.skew / 2 + jnp.zeros((), like.dtype)
        is_near = abs(s) < (0.005 if like.dtype == np.float64 else 0.05)
        return is_near, jnp.where(is_near, s, 0), jnp.where(is_near, 1, s)

    def _root_deviance(self, x: Array) -> tuple[Array, Array]:
        """Give t = s z, and the w for which w² / 2 = (t − log(1 + t)) / s²."""
        z = (x - self.loc) / self.scale
        # Beside the end of the support, rounding could take 1 + t to 0 or below.
        t = jnp.maximum(self.skew / 2 * z, float(jnp.finfo(x.dtype).epsneg) - 1)
        small, far = abs(t) < 0.1, jnp.where(abs(t) < 0.1, 1, t)
        series = polynomial(_DEVIANCE, jnp.where(small, t, 0))
        return t, z * jnp.sqrt(jnp.where(small, series, 2 * (far - log1p(far)) / far / far))

    def _log_density(self, x: Array) -> Array:
        (t, w), inverse = self._root_deviance(x), self.skew**2 / 4 + jnp.zeros((), x.dtype)
        a = 1 / jnp.where(inverse > 0.1, inverse, 1)
        exact = gammaln(a) - (a - 0.5) * log(a) + a - LOG_ROOT_TWO_PI
        rest = jnp.where(inverse > 0.1, exact, stirling_series(jnp.minimum(inverse, 0.1)))
        return -(w**2) / 2 - log1p(t) - rest - log(self.scale) - LOG_ROOT_TWO_PI

    def _log_density_at_end(self, x: Array) -> Array:
        return jnp.where(abs(self.skew) == 2, -log(self.scale), -HUGE)

    def _odds(self, x: Array) -> Array:
        (t, w), (is_near, near, far) = self._root_deviance(x), self._halves(x)
        side, eta = jnp.where(w < 0, -1, 1), jnp.clip(near * w, -1, 1)
        first, second = (polynomial(terms, eta) for terms in _TAIL)
        log_tail, size = log_normal_cdf(-side * w), jnp.minimum(side * w, 40)
        mills = jnp.exp(-(size**2) / 2 - LOG_ROOT_TWO_PI - log_normal_cdf(-size))
        log_tail += log1p(jnp.maximum(side * near * (first + near**2 * second) * mills, -0.9))
        by_gamma = jnp.sign(far) * gamma_odds(1 / far**2, (1 + t) / far**2)
        return jnp.where(is_near, side * (log1mexp(log_tail) - log_tail), by_gamma)

    def _quantile(self, p: Tails) -> Array:
        (is_near, near, far), w = self._halves(p.lower), normal_score(p)
        first, second = (polynomial(terms, near * w) for terms in _SCORE)
        w = w + near * (first + near**2 * second)
        log_gamma = log_gammaincinv(1 / far**2, p.where(far > 0, p.flip()).logs()[0])
        by_gamma = expm1(log_gamma + log(far**2)) / far
        return self.loc + self.scale * jnp.where(
            is_near, w * polynomial(_STRETCH, near * w), by_gamma
        )

    def _mean(self, like: Array) -> Array:
        return self.loc

    def _guess(self, x: np.ndarray) -> dict[str, float]:
        """Match three moments, and then shrink the skewness until the support holds every value."""
        z = (x - x.mean()) / x.std()
        skew = np.clip((z**3).mean(), max(-1.9 / z.max(), -1.8), min(-1.9 / z.min(), 1.8))
        return {"loc": x.mean(), "scale": x.std(), "skew": skew}
