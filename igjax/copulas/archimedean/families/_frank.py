"""Frank's family, with the logarithmic frailty.

    ψ(x) = −log(1 − (1 − e^−θ) e⁻ˣ) / θ,   for any θ in two dimensions, and θ ≥ 0 in 3 to 1,000.

It is independence at θ = 0, and comonotone as θ → ∞. A pair is countermonotone as θ → −∞. There is
no tail dependence.

Frank (1979), Aequationes Mathematicae 19, 194–226.
"""

import math
from typing import Any, ClassVar, Literal, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints
from scipy.special import zeta

from igjax._jax import elementwise, leading, to_rank
from igjax._numerics import (
    Tails,
    bounded_exp,
    exprel,
    log,
    log1p,
    log1p_product,
    log1p_ratio,
    log_exprel,
    log_failure,
    log_hazard,
    log_logarithmic,
    logaddexp,
    lowest_column,
    polynomial,
    sum_columns,
)
from igjax.copulas.archimedean import ClassicalFamily, CountFrailty, Order
from igjax.copulas.archimedean.families._polylog import Polylogarithmic
from igjax.core import register


class FrankForm(Polylogarithmic):
    """The formulas for ψ(x) = −log(1 − z) / θ, shared by the generator and the frailty.

    Here z = (1 − e^−θ) e⁻ˣ. The amplitude and the constant of `Polylogarithmic` are both
    (1 − e^−θ) / θ. Constants such as −θ − 9 are placeholders, which keep the unused branch of a
    `where` finite so that it cannot put NaN in a gradient.
    """

    _extra_power = 0

    def _log_amplitude(self) -> Array:
        return log_exprel(-self.theta)

    _log_front = _log_amplitude

    def _log_gap(self, log_x: Array) -> Array:
        # Where z is close to 1, 1 − z = e^−θ + (1 − e^−θ)(1 − e⁻ˣ) does not cancel.
        close = (self.theta > 1) & (log_x < 0)
        theta = jnp.where(self.theta > 1, self.theta, 1)
        summed = logaddexp(-theta, log(theta) + log_exprel(-theta) + log_failure(log_x))
        log_b = jnp.where(close, -self.theta - 9, self._log_amplitude() - bounded_exp(log_x))
        return jnp.where(close, summed, log1p_product(-self.theta, log_b)[0])

    def _log_psi(self, log_x: Array) -> Array:
        theta, log_b = self.theta, self._log_amplitude() - bounded_exp(log_x)
        size = jnp.where(theta == 0, 1, theta)
        small = (theta == 0) | (log(abs(size)) + log_b < -1)
        near = log1p_ratio(-theta * jnp.exp(jnp.where(small, log_b, -abs(theta) - 9)))
        log_lower = jnp.where(small, log_b, 0) + log(
            jnp.where(small, near, -self._log_gap(log_x) / size)
        )
        # 1 − ψ = log(1 + (e^θ − 1)(1 − e⁻ˣ)) / θ, which cancels only for θ < 0 and a large x.
        log_g = log_exprel(theta) + log_failure(log_x)
        high = (log_lower > -1) & ((theta >= 0) | (log(abs(size)) + log_g < -0.1))
        upper = log1p_product(theta, jnp.where(high, log_g, -abs(theta) - 9))[1]
        return jnp.where(high, log1p(-upper), log_lower)

    def _log_inverse(self, u: Tails) -> Array:
        (log_p, log_q), amplitude = u.logs(), self._log_amplitude()
        log_survival = log_p + log_exprel(-self.theta * u.lower) - amplitude
        log_rest = log_q + log_exprel(self.theta * u.upper) - log_exprel(self.theta)
        return log_hazard(log_survival, log_rest)

    def _log_slope(self, u: Tails, log_x: Array) -> Array:
        return u.logs()[0] + log_exprel(self.theta * u.lower)

    def _kendall_tau(self, dim: int) -> Array | None:
        return _pair_tau(self.theta) if dim == 2 else None

    def _log_density(self, u: Tails) -> Array:
        dim = u.lower.shape[-1]
        if dim == 2:
            return _pair_log_density(self.theta, u.column(0), u.column(1))
        least = lowest_column(u).lower
        scaled, total = sum_columns(_terms, u, self.theta, least)
        # Where every u is 1 the sum is 0, and a tiny number keeps its log finite.
        log_s = log(scaled + jnp.where(scaled == 0, jnp.finfo(scaled.dtype).tiny, 0))

        def tilted(self: FrankForm, log_s: Array) -> Array:
            eulerian = self._log_eulerian(self._order(dim, log_s), bounded_exp(log_s))
            return (1 - dim) * self._log_amplitude() - dim * self._log_gap(log_s) + eulerian

        return elementwise(tilted)(self, log_s - self.theta * least) - self.theta * total

    def _log_step(self, order: Order, log_s: Array, log_hazard: Array) -> Array:
        solve = self._rough_step if order.top == 1 else super()._log_step
        return solve(order, log_s, log_hazard)

    def _sampler(self, dim: int) -> Literal["frailty", "steps"]:
        return "steps" if dim == 2 else "frailty"  # a negative θ has no frailty

    def _log_frailty(self, key: Array, shape: tuple[int, ...]) -> Array:
        return log_logarithmic(key, self.theta, shape)

    def _link_log_rate(self, parent: Self | None, log_t: Array) -> Array:
        return self._log_amplitude() - bounded_exp(log_t) - self._log_gap(log_t)


@register("generators.Frank")
class FrankGenerator(FrankForm):
    """ψ(x) = −log(1 − (1 − e^−θ) e⁻ˣ) / θ, which is e⁻ˣ at θ = 0.

    Args:
        theta: Any real number. In more than two dimensions it must be 0 or more.
    """

    theta: Any
    ranges: ClassVar = {"theta": constraints.real}
    _frailty_range = constraints.nonnegative
    _tau_offset = 5.74
    _starts = (-30.0, -4.0, 0.5, 4.0, 15.0, 60.0)

    @classmethod
    def _ranges_in(cls, dim: int) -> dict[str, constraints.Constraint]:
        return {"theta": constraints.nonnegative} if dim > 2 else {}


@register(usual=3)
class Frank(ClassicalFamily):
    """Frank's copula, with no tail dependence.

    Args:
        theta: Any real number in two dimensions, and 0 or more above. 0 is independence.
        dim: The number of columns, from 2 to 1,000.
    """

    _kind = FrankGenerator
    _below_a_pair = "The columns are close to countermonotone, where no copula has a density."

    def _taus(self) -> constraints.Constraint:
        return constraints.open_interval(-1.0, 1.0) if self.dim == 2 else super()._taus()

    def _has_both_signs(self) -> bool:
        return self.dim == 2

    def _h_functions(self, u: Tails, z: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        """Use that logit P(V ≤ v | U = u) = θ (v − u) + log[(1 − e^−θv) / (1 − e^−θ(1 − v))]."""
        theta = to_rank(self.theta, z[0].ndim)
        size = jnp.where(theta < 0, -theta, theta)

        def odds(known: Tails, own: Tails, z: Array) -> Array:
            gap = known.flip().where(theta < 0, known).up_to(own)
            return z + size * gap + log(exprel(-size * own.lower) / exprel(-size * own.upper))

        first, second = (odds(u.column(1 - j), u.column(j), z[j]) for j in (0, 1))
        return self._log_prob(u), first, second


@register("frailties.Logarithmic")
class Logarithmic(FrankForm, CountFrailty):
    """P(W = n) = pⁿ / (−n log(1 − p)). Its generator is `generators.Frank(-log(1 - p))`.

    Args:
        p: Between 0 and 1.
    """

    p: Any
    ranges: ClassVar = {"p": constraints.open_interval(0.0, 1.0)}

    @property
    def theta(self) -> Array:
        return -log1p(-self.p)

    def _pgf_derivative(self, t: Array, k: int) -> Array:
        if k == 0:
            return -log1p(-self.p * t) / self.theta
        log_ratio = log(self.p) - log((1 - self.p) + self.p * (1 - t))
        return jnp.exp(math.lgamma(k) + k * log_ratio - log(self.theta))


def _terms(column: Tails, theta: Array, least: Array) -> tuple[Array, Array]:
    """Return one column's ψ⁻¹(u) e^(θ least) and u, where `least` is the row's smallest u.

    The factor keeps the sum over the columns from underflowing at a large θ.
    """
    u, rest = column.off_faces().lower, column.upper
    odds = jnp.exp(theta * (least - u)) * rest * exprel(-theta * rest) / (u * exprel(-theta * u))
    return odds * log1p_ratio(odds * jnp.exp(-theta * least)), u


@elementwise
def _pair_log_density(theta: Array, u: Tails, v: Tails) -> Array:
    """Return the log of θ (1 − e^−θ) e^(−θ(u + v)) / [1 − e^−θ − (1 − e^−θu)(1 − e^−θv)]²."""
    # The density at −θ is that at θ with v reflected. The denominator is rewritten as a sum of
    # positive terms, which does not cancel.
    size, w = jnp.where(theta < 0, -theta, theta), jnp.where(theta < 0, v.upper, v.lower)
    high, low = jnp.where(u.lower > w, u.lower, w), jnp.where(u.lower > w, w, u.lower)
    gap = size * (high - low)
    base = high * exprel(-size * high) + jnp.exp(-gap) * (1 - high) * exprel(-size * (1 - high))
    return log(exprel(-size) / base / base) - gap


@elementwise
def _pair_tau(theta: Array) -> Array:
    """Return τ = 1 − 4 (1 − D₁(θ)) / θ, with Debye's function D₁ by its series at 0 or at ∞."""
    n = np.arange(1, 21)
    odd = 8 * (-1.0) ** (n + 1) * zeta(2 * n) / (2 * np.pi) ** (2 * n) / (2 * n + 1)
    near = theta * polynomial(odd.tolist(), theta**2)
    size, k = abs(theta), leading(n, theta)
    integral = math.pi**2 / 6 - jnp.sum(jnp.exp(-k * size[None]) * (size[None] + 1 / k) / k, 0)
    return jnp.where(size < 2, near, jnp.sign(theta) * (1 - 4 / size * (1 - integral / size)))
