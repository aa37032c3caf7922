"""The terms of a user's Pickands function, out to both ends.

As t → 0, ℓᵧ = A + (1 − t) A′ is a difference of numbers near 1, and so is A″ inside the function.
For the logistic function at θ = 10, both are lost to rounding below t = 0.02. No way of calling
the function gets them back, so from where half of the digits are left they are continued.

Let ρ = |r|, and let m be the rate at which the vanishing derivative of ℓ falls with ρ. The
continuation takes log m as a quadratic in ρ, through three points before the last reliable one.
That is exact for Hüsler and Reiss's function. It is also the limit of any A that leaves its bound
as a power of t, as the logistic, Galambos's and Tawn's do.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from igjax._jax import loops
from igjax._numerics import log_probability, softplus
from igjax.copulas.extreme_value._formulas import Slope, Terms

T = TypeVar("T")
Derivatives = Callable[[Array], tuple[Array, Array, Array]]
"""Maps t to A, A′ and A″."""

_BISECTIONS = 24
# The points of the quadratic are this many factors of e apart in the vanishing derivative.
_SPACING = 2.0
# A share this small is the error of the continuation, and no feature of the function.
_NOISE = 1e-5
# With a slower fall than this the integral of m would be huge, and would cancel.
_SLOWEST = 1e-3


class End(NamedTuple):
    """The continuation at one end, where log m = `height` − `decay` d − `bend` d² / 2."""

    start: Array
    """The ρ at which d = 0."""
    value: Array
    """The vanishing derivative there."""
    floor: Array
    """Its limit, which is above 0 for a function such as Tawn's."""
    height: Array
    decay: Array
    bend: Array
    is_curved: Array
    """Whether m is above 0. If it is not, there is nothing to continue."""

    def log_rate(self, d: Array) -> Array:
        return self.height - d * (self.decay + self.bend * d / 2)

    def log_beyond(self, d: Array, power: int = 0) -> Array:
        """Give the log of ∫ m exp(−power ρ) from d on, by Laplace's fraction for Mills's ratio."""
        decay = fraction = self.decay + self.bend * d + power
        for k in range(6, 0, -1):
            fraction = decay + k * self.bend / fraction
        return self.log_rate(d) - power * (self.start + d) - jnp.log(fraction)

    def log_value(self, d: Array) -> Array:
        fall = self.log_beyond(d) - self.log_beyond(0 * d)
        has_floor = self.floor > 0
        level = self.floor + (self.value - self.floor) * jnp.exp(fall)
        return jnp.log(jnp.where(has_floor, level, self.value)) + jnp.where(has_floor, 0, fall)


def _end(derivatives: Derivatives, side: Array) -> End:
    """Fit the continuation towards t = 0 if `side` is 1, and towards t = 1 if it is −1."""
    eps = float(jnp.finfo(side.dtype).eps)
    least, furthest = eps**0.5, -0.7 * math.log(eps)

    def at(rho: Array) -> tuple[Array, Array, Array]:
        """Give ρ as it is once t has been rounded, the vanishing derivative, and m."""
        t = jax.nn.sigmoid(-side * rho)
        value, slope, curvature = derivatives(t)
        near, far = jnp.where(side > 0, t, 1 - t), jnp.where(side > 0, 1 - t, t)
        return jnp.log(far / near), value + side * far * slope, near * far**2 * curvature

    def halve(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, width, decay = state
        _, value, rate = lax.stop_gradient(at(low + width))
        good = (value > least) & jnp.isfinite(rate)
        return low + good * width, width / 2, jnp.where(good, rate / value, decay)

    zero = jnp.zeros_like(side)
    start, _, decay = loops.fori_loop(0, _BISECTIONS, halve, (zero, zero + furthest / 2, zero))
    back = _SPACING / jnp.maximum(decay, 1) * np.arange(3, dtype=side.dtype)
    rho, values, rates = jax.vmap(at)(jnp.append(lax.stop_gradient(start - back), furthest))

    is_curved = (rates[:3] > 0).all()
    logs = jnp.log(jnp.where(is_curved, rates[:3], 1))
    outer, inner = jnp.unstack(-jnp.diff(logs) / jnp.diff(rho[:3]))
    bend = 2 * (outer - inner) / (rho[0] - rho[2])
    bend = jnp.where(bend * back[1] ** 2 > _NOISE, bend, 0)
    decay = jnp.maximum(outer + bend * (rho[0] - rho[1]) / 2, _SLOWEST)
    value = jnp.maximum(values[0], eps)
    end = End(rho[0], value, zero, logs[0], decay, bend, is_curved)

    floor = jnp.fmin(value - jnp.exp(end.log_beyond(zero)), values[3])
    return end._replace(floor=jnp.where(floor > _NOISE * value + 100 * eps, floor, 0))


def terms(derivatives: Derivatives, r: Array) -> Terms:
    """Give the terms at one r."""
    ends = jax.vmap(lambda side: _end(derivatives, side))(jnp.array([1, -1], r.dtype))
    end, rho = jax.tree.map(lambda x: jnp.where(r > 0, x[0], x[1]), ends), abs(r)
    beyond = rho > end.start
    direct = _direct(derivatives, jnp.where(beyond, jnp.sign(r) * end.start, r))
    direct = direct._replace(log_g=-2 * softplus(r) - softplus(-r))

    d = jnp.where(beyond, rho - end.start, 0)
    log_value, rest = end.log_value(d), jnp.exp(end.log_beyond(d, power=1))
    vanishing, other = Slope(log_value, -jnp.expm1(log_value)), Slope(jnp.log1p(-rest), rest)
    by_x, by_y = _where(r > 0, (other, vanishing), (vanishing, other))
    log_g = end.log_rate(d) - jnp.where(r > 0, r, 0)
    return _where(beyond & end.is_curved, Terms(by_x, by_y, jnp.ones_like(r), log_g), direct)


def _direct(derivatives: Derivatives, r: Array) -> Terms:
    """Give the terms from the function's own values, whose absolute error is that of a float."""
    eps, t = float(jnp.finfo(r.dtype).eps), jax.nn.sigmoid(-r)
    value, slope, curvature = derivatives(t)

    def as_slope(p: Array) -> Slope:
        # Rounding can take a derivative of ℓ just out of its range, and its log must stay finite.
        p = jnp.where(p < eps**2, eps**2, p - lax.stop_gradient(jnp.maximum(p - 1, 0)))
        return Slope(log_probability(p, 1 - p), 1 - p)

    by_x, by_y = as_slope(value - t * slope), as_slope(value + (1 - t) * slope)
    curvature -= lax.stop_gradient(jnp.minimum(curvature, 0))
    return Terms(by_x, by_y, curvature, -2 * softplus(r) - softplus(-r))


def _where(flag: Array, chosen: T, other: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), chosen, other)
