"""A margin of which only the density and the cdf are known."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp
from numpyro.distributions import Distribution

from igjax._jax import loops
from igjax._numerics import HUGE, Tails, log1mexp
from igjax.core import Values
from igjax.foreign import Ends, point_between, support_ends
from igjax.margins.base import Margin


class ByCdf(Margin):
    """A margin that integrates its density for the far tails, where its cdf rounds to 0 or 1."""

    _stacks = False

    def __init__(self, law: Distribution) -> None:
        self.law = law

    def _ends(self) -> Ends:
        return support_ends(self.law)

    def _harmless(self, x: Array) -> Array:
        """Pick the likeliest of a few points of very different sizes, to avoid an overflow."""

        def weigh(z: Array) -> tuple[Array, Array]:
            point = point_between(self._ends(), z) + jnp.zeros(self.law.batch_shape, x.dtype)
            density = self._raw_density(point)
            return point, jnp.where(jnp.isfinite(density), density, -jnp.inf)

        points, densities = jax.vmap(weigh)(jnp.array([0, 4, -4, 9, -9, 18], x.dtype))
        likeliest = jnp.take_along_axis(points, densities.argmax(0)[None], 0)[0]
        return lax.stop_gradient(likeliest) + jnp.zeros_like(x)

    def _raw_density(self, x: Array) -> Array:
        return self.law.log_prob(x).astype(x.dtype)

    def _log_density(self, x: Array) -> Array:
        # Where it overflows, even a gradient that is thrown away would be NaN.
        plain = lax.stop_gradient(self._raw_density(x))
        sound = _is_sound(plain)
        return jnp.where(sound, self._raw_density(jnp.where(sound, x, self._harmless(x))), plain)

    def _log_density_at_end(self, x: Array) -> Array:
        found = self._log_density(x)
        return jnp.where(_is_sound(found), found, -HUGE)

    def _odds(self, x: Array) -> Array:
        eps, harmless = float(jnp.finfo(x.dtype).eps), self._harmless(x)
        plain = lax.stop_gradient(self.law.cdf(x).astype(x.dtype))
        upwards, rough = plain > 0.5, jnp.minimum(plain, 1 - plain)
        far = rough < eps**0.5

        def integrate() -> Array:
            return self._log_tail(jnp.where(far, x, harmless), upwards)

        log_tail = loops.cond(far.any(), integrate, lambda: jnp.zeros_like(plain))
        # The integral can miss a small, distant mode, so it is used only if it agrees with the cdf.
        agrees = abs(jnp.exp(lax.stop_gradient(log_tail)) - rough) <= 8 * eps + 1e-3 * rough
        integrated = far & agrees
        p = self.law.cdf(jnp.where(integrated, harmless, x)).astype(x.dtype)
        log_p, log_q = Tails.of(p).above_underflow().logs()
        log_tail = jnp.where(integrated, log_tail, -1)
        odds = jnp.where(upwards, 1, -1) * (log1mexp(log_tail) - log_tail)
        return jnp.where(integrated, odds, log_p - log_q)

    def _log_tail(self, x: Array, upwards: Array) -> Array:
        """The log of the integral of the density from x to one end of the support."""
        low, high = (end + jnp.zeros_like(x) for end in self._ends())
        end, sign = jnp.where(upwards, high, low), jnp.where(upwards, 1, -1).astype(x.dtype)
        finite = jnp.isfinite(end)
        gap = jnp.where(finite, sign * (jnp.where(finite, end, 0) - x), 1)
        density, slope = lax.stop_gradient(jax.jvp(self._raw_density, (x,), (sign * gap,)))
        # Towards a finite end, a step of y covers 1 − e⁻ʸ of the gap. The nodes are spaced by the
        # rate at which the integrand then falls.
        rate = finite - slope
        sound = _is_sound(density) & _is_sound(rate)
        rate = jnp.where(sound & (rate > 0), rate, 1)
        start, last = jnp.where(sound, x, self._harmless(x)), lax.stop_gradient((end, x))

        def term(node: Array, log_weight: Array) -> Array:
            y = node / rate
            point = start + sign * gap * jnp.where(finite, -jnp.expm1(-y), y)
            # The outer nodes can round onto the end, or lie where the density overflows.
            point = jnp.where(sign * point < sign * end, point, jnp.nextafter(*last))
            counts = lax.stop_gradient(self._raw_density(point)) - density > -200
            value = self._raw_density(jnp.where(counts, point, start)) - jnp.where(finite, y, 0)
            return jnp.where(counts | (node == nodes[0]), value + log_weight, -jnp.inf)

        nodes, log_weights = (jnp.asarray(part, x.dtype) for part in _exp_sinh())
        total = logsumexp(jax.vmap(term)(nodes, log_weights), 0) + jnp.log(gap / rate)
        return jnp.where(sound, total, -_largest(x))

    def _guess(self, x: np.ndarray) -> Values:
        """Guess any parameters named `loc`, `scale` or `rate`, from quartiles and the mean."""
        low, middle, high = np.quantile(x, [0.25, 0.5, 0.75])
        start = np.max(self._ends()[0])
        if start == -np.inf:
            return {"loc": middle, "scale": (high - low) / 2 or x.std()}
        return {"scale": middle - start, "rate": 1 / (x.mean() - start)}


def _largest(like: Array) -> float:
    """The largest log density whose derivatives are still unlikely to overflow."""
    return float(jnp.finfo(like.dtype).max) ** 0.8


def _is_sound(x: Array) -> Array:
    return abs(x) < _largest(x)


@functools.cache
def _exp_sinh() -> tuple[np.ndarray, np.ndarray]:
    """Nodes and log weights on (0, ∞), for both light and heavy tails.

    This is the trapezoid rule in t after x = exp((π/2) sinh t) (Takahasi and Mori, 1974).
    """
    t, step = np.linspace(-3.4, 4.2, 55, retstep=True)
    log_nodes = math.pi / 2 * np.sinh(t)
    return np.exp(log_nodes), log_nodes + np.log(math.pi / 2 * np.cosh(t) * step)
