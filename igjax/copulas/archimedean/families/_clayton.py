"""Clayton's family, with the gamma frailty.

    ψ(x) = (1 + θx)₊^(−1/θ),   C(u) = (Σ uⱼ^−θ − d + 1)₊^(−1/θ),   θ ≥ −1 / (d − 1).

It is independence at θ = 0, and comonotone as θ → ∞. A pair has τ = θ / (θ + 2), and for θ > 0 the
lower tail dependence 2^(−1/θ). At the lowest θ it has no density. The dimension d is 2 to 1,000.

Clayton (1978), Biometrika 65, 141–151. The range for θ < 0 is from McNeil and Nešlehová (2009),
Annals of Statistics 37, 3059–3097.
"""

import math
from typing import Any, ClassVar, Literal, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import constraints

from igjax._jax import elementwise, leading
from igjax._numerics import (
    HUGE,
    Tails,
    bounded_exp,
    exprel,
    log,
    log1mexp,
    log1p,
    log1p_product,
    log1p_ratio,
    log_exprel,
    log_probability,
    log_standard_gamma,
    lowest_column,
    sum_columns,
)
from igjax.copulas.archimedean import ClassicalFamily, ClassicalGenerator, Frailty, Order
from igjax.core import COMONOTONE, Advice, BelowUpper, FitHints, register
from igjax.special import as_gamma_draw

# Below this θ the private methods take −θx in place of x. The support then ends at 1, and the log
# of the argument resolves points very close to that end.
_RESCALED_BELOW = -0.01


class ClaytonForm(ClassicalGenerator):
    """The formulas for ψ(x) = (1 + θx)₊^(−1/θ), shared by the generator and the frailty.

    The derivatives are |ψ⁽ᵏ⁾| = ψ^(1 + kθ) ∏ (1 + iθ), with the product over 0 ≤ i < k.
    """

    def _log_unit(self) -> Array:
        return self._log_stretch()

    def _log_stretch(self) -> Array:
        """Return the log of the factor on x: −θ below `_RESCALED_BELOW`, and otherwise 1."""
        return log(jnp.where(self.theta < _RESCALED_BELOW, -self.theta, 1))

    def _exponent(self, log_x: Array) -> Array:
        """Return −log ψ(x) = log(1 + θx) / θ."""
        rescaled = self.theta < _RESCALED_BELOW
        whole, divided = log1p_product(jnp.where(rescaled, -1, self.theta), log_x)
        outside = whole == -jnp.inf
        ratio = jnp.where(outside, 0, whole) / jnp.where(rescaled, self.theta, 1)
        return jnp.where(rescaled & ~outside, ratio, divided)

    def _log_argument(self, log_exponent: Array) -> Array:
        """Return the log x at which log(−log ψ(x)) is `log_exponent`."""
        rescaled, power = self.theta < _RESCALED_BELOW, self.theta * bounded_exp(log_exponent)
        close_to_end = rescaled & (power < -1)
        general = log_exponent + log_exprel(power) + self._log_stretch()
        return jnp.where(close_to_end, log1mexp(jnp.where(close_to_end, power, -1)), general)

    def _orders(self, first: int, last: int, like: Array) -> Order:
        factors = _log_factors(self.theta, last) - self._log_stretch()[None]
        return Order(super()._orders(first, last, like).k, factors.cumsum(0)[first - 1 :], last)

    def _log_psi(self, log_x: Array) -> Array:
        return -self._exponent(log_x)

    def _log_derivative(self, order: Order, log_x: Array) -> Array:
        exponent = self._exponent(log_x)
        inside = exponent < jnp.inf
        value = order.coefficients - (1 + order.k * self.theta) * jnp.where(inside, exponent, 0)
        return jnp.where(inside, value, -jnp.inf)

    def _log_inverse(self, u: Tails) -> Array:
        return self._log_argument(u.log_hazard())

    def _log_slope(self, u: Tails, log_x: Array) -> Array:
        return (1 + self.theta) * u.logs()[0] - self._log_stretch()

    # Given k columns whose x sum to s, the next has the cdf ψ(x / (1 + θs))^(1 + kθ).

    def _log_base(self, log_s: Array) -> Array:
        """Return log(1 + θs)."""
        exponent = self._exponent(log_s)
        return jnp.where(exponent < jnp.inf, self.theta * jnp.minimum(exponent, HUGE), -HUGE)

    def _hazard(self, order: Order, log_s: Array, log_x: Array) -> Array:
        exponent = self._exponent(log_x - self._log_base(log_s))
        inside = exponent < jnp.inf
        return jnp.where(inside, self._power(order) * jnp.where(inside, exponent, 0), jnp.inf)

    def _log_step(self, order: Order, log_s: Array, log_hazard: Array) -> Array:
        power = self._power(order)
        # At the lowest θ the last column is a function of the others.
        log_power = jnp.where(power > 0, log(jnp.where(power > 0, power, 1)), -1e6)
        return self._log_argument(log_hazard - log_power) + self._log_base(log_s)

    def _power(self, order: Order) -> Array:
        return jnp.maximum(1 + order.k * self.theta, 0)

    def _log_edge_distance(self, log_s: Array) -> Array:
        return log_edge_distance(self.theta, self._log_base(log_s))

    def _edge_power(self, dim: int | np.ndarray) -> float:
        theta, dim = np.broadcast_arrays(self.theta, dim)
        return float((-1 / theta[theta < 0] - dim[theta < 0]).min(initial=math.inf))

    def _tail_dependence(self, like: Array) -> tuple[Array, Array, Array]:
        positive = self.theta > 0
        lower = jnp.where(positive, 2 ** (-1 / jnp.where(positive, self.theta, 1)), 0)
        return lower, jnp.zeros_like(lower), jnp.where(self.theta == -1, 1, 0 * lower)

    def _kendall_tau(self, dim: int) -> Array:
        # 2ᵈ E C(U) = 2 ∏ (1 + kθ / (2 + kθ)) over 0 < k < d. Each factor is halved to avoid
        # overflow. The product less its value at θ = 0 is a telescoping sum, so a small tau does
        # not cancel.
        k = leading(np.arange(1, dim), self.theta)
        gain = k * self.theta[None] / (2 + k * self.theta[None])
        before = jnp.concatenate([jnp.ones_like(gain[:1]), (1 + gain[:-1]) / 2]).cumprod(0)
        return jnp.sum(gain * before * 0.5 ** (dim - k), 0) / (1 - 0.5 ** (dim - 1))

    def _vanishes(self, u: Tails) -> Array:
        return (u.lower == 0) & (self.theta != 0)

    def _sampler(self, dim: int) -> Literal["steps"]:
        return "steps"

    def _log_density(self, u: Tails) -> Array:
        if u.lower.shape[-1] == 2:
            return _pair_log_density(self.theta, u.column(0), u.column(1))
        return _log_density(self.theta, u)

    def _link_log_rate(self, parent: Self | None, log_t: Array) -> Array:
        return -self._log_base(log_t)


@register("generators.Clayton")
class ClaytonGenerator(ClaytonForm):
    """ψ(x) = (1 + θx)₊^(−1/θ), which is e⁻ˣ at θ = 0.

    Args:
        theta: −1 or more. In d dimensions it must be at least −1 / (d − 1).
    """

    theta: Any
    ranges: ClassVar = {"theta": constraints.greater_than_eq(-1.0)}
    _frailty_range = constraints.nonnegative
    _tau_offset = 2.0
    _starts = (0.1, 0.5, 2.0, 8.0, 40.0)

    @classmethod
    def _ranges_in(cls, dim: int) -> dict[str, constraints.Constraint]:
        return {"theta": constraints.greater_than_eq(-1 / (dim - 1))}


@register(usual=4)
class Clayton(ClassicalFamily):
    """Clayton's copula, with lower tail dependence for θ > 0.

    Args:
        theta: −1 / (dim − 1) or more. 0 is independence. Below 0 the density is 0 near the
            origin, and at the lowest value there is no density.
        dim: The number of columns, from 2 to 1,000.
    """

    _kind = ClaytonGenerator
    _advice = Advice(
        "That is the family's strongest negative dependence, and has no density.", COMONOTONE
    )

    def _taus(self) -> constraints.Constraint:
        return BelowUpper(-1 / (2 ** (self.dim - 1) - 1), 1.0)

    def _fit_hints(self) -> FitHints:
        @np.errstate(all="ignore")
        def corner(side: float) -> np.ndarray:
            theta = np.where(self.theta == 0, 1e-100, np.asarray(self.theta, float))
            total = np.maximum(self.dim * np.expm1(-theta * math.log(side)), -1)
            return np.exp(-np.log1p(total) / theta)

        return super()._fit_hints()._replace(corner_probability=corner)


@register("frailties.Gamma")
class Gamma(ClaytonForm, Frailty):
    """The gamma law with rate 1. Its Laplace transform (1 + t)^−shape gives `Clayton(1 / shape)`.

    Args:
        shape: Above 0.
    """

    shape: Any
    ranges: ClassVar = {"shape": constraints.positive}

    @property
    def theta(self) -> Array:
        return 1 / self.shape

    def _log_unit(self) -> Array:
        return log(self.shape)

    def _log_frailty(self, key: Array, shape: tuple[int, ...]) -> Array:
        return as_gamma_draw(self.shape, log_standard_gamma(key, self.shape, shape)) - log(
            self.shape
        )


def log_edge_distance(theta: Array, log_base: Array) -> Array:
    """Return the log distance to the edge of the support, where b = 1 + θx reaches 0.

    The distance is taken as 1 − (1 − b)³ for θ < 0, and as 1 otherwise. The cube keeps it smooth in
    θ at 0.
    """
    log_base = jnp.where(theta < 0, log_base, 0)
    base = jnp.exp(log_base)
    return log_base + log(3 - base * (3 - base))


def _log_factors(theta: Array, count: int) -> Array:
    """Return log(1 + kθ) for k from 0 to `count` − 1, along a new first axis."""
    product = leading(np.arange(count), theta) * theta[None]
    return jnp.where(product > -1, log1p(jnp.where(product > -1, product, 0)), -jnp.inf)


def _hazard(u: Tails) -> Array:
    """Return −log u, with 0 as a placeholder at u = 0, where the caller supplies the limit."""
    return -log_probability(jnp.where(u.lower == 0, 1, u.lower), u.upper)


def _finish(theta: Array, dim: int, linear: Array, excess: Array, on_face: Array) -> Array:
    """Assemble log c = Σₖ log(1 + kθ) − (1 + θ) Σ log uⱼ − (d + 1/θ) log(Σ uⱼ^−θ − d + 1).

    The last sum is given as a scale times 1 + θ × `excess`. `linear` holds the middle term together
    with the scale's part of the last.
    """
    outside = theta * excess <= -1
    exponent = excess * log1p_ratio(jnp.where(outside, 0, theta * excess))
    value = _log_factors(theta, dim).sum(0) + linear - (1 + dim * theta) * exponent
    return jnp.where(on_face & (theta == 0), 0, jnp.where(on_face | outside, -jnp.inf, value))


@elementwise
def _pair_log_density(theta: Array, u: Tails, v: Tails) -> Array:
    # Dividing by the larger of u^−θ and v^−θ, for θ > 0, avoids overflow and cancellation.
    a, b = _hazard(u), _hazard(v)
    least, gap = jnp.where(a > b, b, a), theta * jnp.where(a > b, b - a, a - b)
    excess = jnp.exp(gap) * least * exprel(-theta * least)
    return _finish(theta, 2, least + gap, excess, (u.lower == 0) | (v.lower == 0))


def _log_density(theta: Array, u: Tails) -> Array:
    def terms(column: Tails, theta: Array, shift: Array) -> tuple[Array, Array]:
        hazard = _hazard(column) - shift
        return hazard, hazard * exprel(theta * hazard)

    # The powers u^−θ are divided by the largest only where d − 1 is negligible beside it. This
    # avoids overflow with a single exponential for each column.
    dim, lowest = u.lower.shape[-1], lowest_column(u)
    most = _hazard(lowest)
    scaled = lax.stop_gradient(theta) * most > math.log(dim / jnp.finfo(most.dtype).eps)
    shift = jnp.where(scaled, most, 0)
    hazards, excess = sum_columns(terms, u, theta, shift)
    excess += jnp.where(scaled, (dim - 1) / jnp.where(scaled, theta, 1), 0)
    return _finish(theta, dim, (1 + theta) * hazards + (dim - 1) * shift, excess, lowest.lower == 0)
