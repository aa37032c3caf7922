"""The family of Ali, Mikhail and Haq, with the geometric frailty.

    ψ(x) = (1 − θ) / (eˣ − θ),   C(u, v) = uv / (1 − θ (1 − u)(1 − v)),

for −1 ≤ θ < 1 in two dimensions, and 0 ≤ θ < 1 in 3 to 1,000. It is independence at θ = 0, and
tends to Clayton(1) as θ → 1. A pair's tau lies between −0.182 and 1/3, and there is no tail
dependence.

Ali, Mikhail and Haq (1978), Journal of Multivariate Analysis 8, 405–412.
"""

import math
from typing import Any, ClassVar, Literal, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from igjax._jax import common_dtype, elementwise
from igjax._numerics import (
    Tails,
    bounded_exp,
    expm1,
    log,
    log1p,
    log_failure,
    log_geometric,
    log_softplus,
    polynomial,
    softplus,
)
from igjax.copulas.archimedean import ArchimedeanGenerator, ClassicalFamily, CountFrailty
from igjax.copulas.archimedean.families._clayton import ClaytonGenerator
from igjax.copulas.archimedean.families._polylog import Polylogarithmic
from igjax.core import AboveLower, BelowUpper, register


class AMHForm(Polylogarithmic):
    """The formulas for ψ(x) = (1 − θ) / (eˣ − θ), shared by the generator and the frailty."""

    _extra_power = 1

    def _complement(self) -> Array:
        """Return 1 − θ. If θ has been rounded up to 1, half a rounding step replaces the 0."""
        return jnp.where(self.theta == 1, jnp.finfo(self.theta.dtype).epsneg / 2, 1 - self.theta)

    def _log_amplitude(self) -> Array:
        return jnp.zeros_like(self.theta)

    def _log_front(self) -> Array:
        return log(self._complement())

    def _log_gap(self, log_x: Array) -> Array:
        return log(self._complement() - self.theta * expm1(-bounded_exp(log_x)))

    def _log_psi(self, log_x: Array) -> Array:
        return -softplus(bounded_exp(log_x) + log_failure(log_x) - self._log_front())

    def _log_inverse(self, u: Tails) -> Array:
        log_p, log_q = u.logs()
        return log_softplus(self._log_front() + log_q - log_p)

    def _log_slope(self, u: Tails, log_x: Array) -> Array:
        return u.logs()[0] + log1p(self.theta * u.lower / self._complement())

    def _kendall_tau(self, dim: int) -> Array | None:
        return _pair_tau(self.theta, self._complement()) if dim == 2 else None

    def _log_density(self, u: Tails) -> Array | None:
        if u.lower.shape[-1] > 2:
            return None
        return _pair_log_density(self.theta, self._complement(), u.column(0), u.column(1))

    def _sampler(self, dim: int) -> Literal["frailty", "steps"]:
        return "steps" if dim == 2 else "frailty"  # a negative θ has no frailty

    def _log_frailty(self, key: Array, shape: tuple[int, ...]) -> Array:
        return log_geometric(key, *Tails(self._complement(), self.theta).logs(), shape)

    def _link_weights(self, parent: Self | None) -> tuple[Array, Array]:
        gap = super()._link_weights(parent)[1]
        return gap, 2 * gap

    def _link_log_rate(self, parent: Self | None, log_t: Array) -> Array:
        t = bounded_exp(log_t)
        return -t - log(self._complement() - self._link_weights(parent)[0] * expm1(-t))


@register("generators.AMH")
class AMHGenerator(AMHForm):
    """ψ(x) = (1 − θ) / (eˣ − θ).

    Args:
        theta: At least −1, and below 1. In more than two dimensions it must be 0 or more.
    """

    theta: Any
    ranges: ClassVar = {"theta": BelowUpper(-1.0, 1.0)}
    _frailty_range = BelowUpper(0.0, 1.0)
    _starts = (-0.6, 0.1, 0.5, 0.9)

    @classmethod
    def _ranges_in(cls, dim: int) -> dict[str, constraints.Constraint]:
        return {"theta": BelowUpper(0.0, 1.0)} if dim > 2 else {}

    def _least_child_theta(self, child: ArchimedeanGenerator) -> float | None:
        # Over Clayton(1) the link is log(1 + (1 − θ) t) (Hofert, 2008).
        return 1.0 if isinstance(child, ClaytonGenerator) else None


@register(among="all")
class AMH(ClassicalFamily):
    """The copula of Ali, Mikhail and Haq, for weak dependence: a pair's tau is below 1/3.

    Args:
        theta: Below 1, and at least −1 in two dimensions or 0 above. 0 is independence.
        dim: The number of columns, from 2 to 1,000.
    """

    _kind = AMHGenerator
    _advice = ClassicalFamily._advice._replace(
        upper="The dependence is stronger than AMH can be. Its limit is Clayton(1): use Clayton."
    )
    _below_a_pair = "The dependence is more negative than AMH can be: use Frank."

    def _taus(self) -> constraints.Constraint:
        half = 0.5 ** (self.dim - 1)
        lowest = (5 - 8 * math.log(2)) / 3 if self.dim == 2 else 0.0
        return BelowUpper(lowest, (2 / (self.dim + 1) - half) / (1 - half))

    def _check_model(self, dtype: np.dtype) -> None:
        # Rounding can only move θ out of range to 1, and `_valid` allows that.
        super()._check_model(np.dtype(float))

    def _valid(self) -> Array:
        # A fit at the upper boundary gives a θ that float32 rounds to 1.
        return super()._valid() | ((self.theta == 1) & (common_dtype(self) == np.float32))


@register("frailties.Geometric")
class Geometric(AMHForm, CountFrailty):
    """P(W = n) = p (1 − p)ⁿ⁻¹. Its generator is `generators.AMH(1 - p)`.

    Args:
        p: Above 0, and at most 1.
    """

    p: Any
    ranges: ClassVar = {"p": AboveLower(0.0, 1.0)}

    @property
    def theta(self) -> Array:
        return 1 - self.p

    def _complement(self) -> Array:
        return self.p

    def _pgf_derivative(self, t: Array, k: int) -> Array:
        gap = (1 - t) + self.p * t
        if k == 0:
            return self.p * t / gap
        # k! is spread over the factors of the power, so that neither overflows alone.
        spread = math.exp(math.lgamma(k + 1) / max(k - 1, 1))
        return self.p / gap**2 * (spread * self.theta / gap) ** (k - 1)


@elementwise
def _pair_log_density(theta: Array, complement: Array, u: Tails, v: Tails) -> Array:
    """Return the log of [1 + θ((1 + u)(1 + v) − 3) + θ²ūv̄] / (1 − θūv̄)³, with ū = 1 − u."""
    # The numerator is rearranged for each sign of θ, so that no terms cancel.
    a, b = complement + theta * u.lower, complement + theta * v.lower
    rising = a * b + theta * u.lower * v.lower
    falling = (1 + theta) * (1 + theta * u.upper * v.upper) - 2 * theta * (u.upper + v.upper)
    base = complement + theta * (u.lower + u.upper * v.lower)
    return log(jnp.where(theta < 0, falling, rising) / base**3)


@elementwise
def _pair_tau(theta: Array, complement: Array) -> Array:
    """Return τ = 1 − 2 (θ + (1 − θ)² log(1 − θ)) / (3θ²), by its series where that cancels."""
    near = theta * polynomial([4 / (3 * k * (k + 1) * (k + 2)) for k in range(1, 33)], theta)
    far = 1 - 2 * (theta + complement**2 * log(complement)) / (3 * theta**2)
    return jnp.where(abs(theta) < 0.4, near, far)
