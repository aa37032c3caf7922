"""The BB8 family, which lies between Joe's and Frank's.

    ψ(x) = [1 − (1 − η e⁻ˣ)^(1/θ)] / δ,   η = 1 − (1 − δ)^θ,   θ ≥ 1, 0 < δ ≤ 1.

It is independence at θ = 1, and Joe(θ) at δ = 1. It tends to Frank(θδ) as θ → ∞ with θδ held. Only
at δ = 1 has it any tail dependence.

Joe (1993), Journal of Multivariate Analysis 46, 262–282.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from igjax._jax import elementwise
from igjax._numerics import (
    HUGE,
    Tails,
    expm1,
    keep_faces,
    log,
    log1p,
    log_failure,
    log_hazard,
    log_of_positive,
    logaddexp,
    logit_of_hazard,
    softplus,
)
from igjax.copulas.archimedean import Order
from igjax.copulas.archimedean.families._composed import (
    JoeInverse,
    TwoParameterFamily,
    TwoParameterGenerator,
)
from igjax.copulas.archimedean.families._joe import JoeGenerator
from igjax.core import AboveLower, Advice, Columns, register, simpler


@register("generators.BB8")
class BB8Generator(TwoParameterGenerator):
    """ψ(x) = [1 − (1 − η e⁻ˣ)^(1/θ)] / δ, with η = 1 − (1 − δ)^θ.

    Args:
        theta: 1 or more.
        delta: Above 0, and at most 1.
    """

    ranges: ClassVar = {"theta": constraints.greater_than_eq(1.0), "delta": AboveLower(0.0, 1.0)}

    # This is Joe's ψ at x + c, over δ, where c = −log η.

    def _outer(self) -> JoeGenerator:
        return JoeGenerator(self.theta)

    def _delta(self) -> Array:
        """Give δ, with no derivative at θ = δ = 1, where the copula does not depend on it."""
        return jnp.where((self.theta == 1) & (self.delta == 1), 1, self.delta)

    def _scaled(self, u: Tails) -> Tails:
        """Give δu."""
        return Tails(self._delta() * u.lower, 1 - self._delta() + self._delta() * u.upper)

    # At δ = 1, (1 − δ)^θ and its derivatives are 0, but its log is infinite. So the next three
    # compute with a harmless 1 − δ there, and then put the limit in place of the result.

    def _rest(self) -> Array:
        return jnp.where(self.delta == 1, 0.5, 1 - self.delta)

    def _shift(self) -> tuple[Array, Array, Array]:
        """Give −log(1 − δ), which is a stand-in at δ = 1, and then c and log c."""
        is_joe = self.delta == 1
        joe = JoeInverse.of(self.theta, Tails(jnp.where(is_joe, 0.5, self.delta), self._rest()))
        return joe.a, jnp.where(is_joe, 0, joe.t), jnp.where(is_joe, -HUGE, joe.log_t)

    def _fall(self, u: Tails) -> Array:
        """Give 1 − ((1 − δ) / (1 − δu))^θ."""
        fall = -expm1(-self.theta * log1p(self.delta * u.upper / self._rest()))
        return jnp.where(self.delta == 1, 1, fall)

    def _orders(self, first: int, last: int, like: Array) -> Order:
        return self._outer()._orders(first, last, like)

    def _log_derivative(self, order: Order, log_x: Array) -> Array:
        shifted = logaddexp(log_x, self._shift()[2])
        return self._outer()._log_derivative(order, shifted) - log(self._delta())

    def _log_psi(self, log_x: Array) -> Array:
        a, c, log_c = self._shift()
        # Near 1, ψ comes from its complement, (1 − δ) (e^growth − 1) / δ.
        growth = softplus(log_failure(log_x) - c + self.theta * a) / self.theta
        upper = -jnp.exp(growth - a) * expm1(-growth) / self.delta
        far = self._outer()._log_psi(logaddexp(log_x, log_c)) - log(self._delta())
        near = (upper < 0.5) & (self.delta < 1)
        return jnp.where(near, log1p(-jnp.minimum(upper, 0.5)), far)

    def _log_inverse(self, u: Tails) -> Array:
        (a, t, *_), c = JoeInverse.of(self.theta, self._scaled(u)), self._shift()[1]
        return log_hazard(c - t, c - self.theta * a + log(self._fall(u.off_faces())))

    def _log_slope(self, u: Tails, log_x: Array) -> Array:
        a, t, *_ = JoeInverse.of(self.theta, self._scaled(u))
        return (self.theta - 1) * a - t - log(self.theta * self._delta())

    def _hazard(self, order: Order, log_s: Array, log_x: Array) -> Array:
        return self._outer()._hazard(order, logaddexp(log_s, self._shift()[2]), log_x)

    def _rough_step(self, order: Order, log_s: Array, log_hazard: Array) -> Array:
        return self._outer()._rough_step(order, logaddexp(log_s, self._shift()[2]), log_hazard)

    def _vanishes(self, u: Tails) -> Array:
        return (u.upper == 0) & (self.theta > 1) & (self.delta == 1)

    def _pair_log_density(self, u: Tails, v: Tails) -> Array:
        """Give the log of (δ / η) r^(1/θ − 2) (θ − 1 + r) ((1 − δu)(1 − δv))^(θ − 1).

        Here r = 1 − (1 − (1 − δu)^θ)(1 − (1 − δv)^θ) / η, which is summed from positive terms.
        """
        theta, c, swap = self.theta, self._shift()[1], u.up_to(v) < 0
        low, high = v.where(swap, u), u.where(swap, v)
        a, b = (-self._scaled(p).logs()[1] for p in (low, high))
        rest = c + log(jnp.exp(theta * (a - b)) * self._fall(high) - expm1(-theta * b))
        value = (1 / theta - 2) * rest + (theta - 1) * (a - b) + a
        return value + c + log(self._delta() * (theta - 1 + jnp.exp(rest - theta * a)))

    def _pair_hazard(self, u: Tails, v: Tails) -> Array:
        """Give −log P(V ≤ v | U = u) = −log q + (1 − 1/θ) log(1 + ((1 − δu)^−θ − 1)(1 − q)).

        Here q = (1 − (1 − δv)^θ) / η.
        """
        theta, growth = self.theta, jnp.exp(self._shift()[1])
        a, b = (-self._scaled(p).logs()[1] for p in (u, v))
        rest = growth * self._fall(v)
        q = Tails(-growth * expm1(-theta * b), rest * jnp.exp(-theta * b))
        spread = theta * (a - b) + log_of_positive(-rest * expm1(-theta * a))
        return (theta - 1) / theta * softplus(jnp.maximum(spread, -HUGE)) - q.logs()[0]

    def _tail_dependence(self, like: Array) -> tuple[Array, Array, Array]:
        lower, upper, opposite = self._outer()._tail_dependence(like)
        return lower, jnp.where(self.delta == 1, upper, 0), opposite


_FRANK = "In that limit the family is Frank: fit Frank instead."


@register(among="vine")
class BB8(TwoParameterFamily):
    """The BB8 or Joe–Frank copula, with a tight upper corner but no tail dependence.

    Args:
        theta: 1 or more. 1 is independence.
        delta: Above 0, and at most 1. 1 is `Joe(theta)`.
        dim: The number of columns, from 2 to 100.
    """

    _kind = BB8Generator
    _starts = (1.3, 2.5, 6.0, 15.0), (0.3, 0.7, 0.95)
    _advice: ClassVar = {
        "theta": Advice(simpler("Independence"), _FRANK, upper_with=(("delta", False),)),
        "delta": Advice(_FRANK, simpler("Joe"), lower_with=(("theta", True),)),
    }

    def _hazard(self, known: Tails, target: Tails) -> Array:
        generator = self._for(known.lower)
        return elementwise(BB8Generator._pair_hazard)(
            generator, known.off_faces(), target.off_faces()
        )

    def _rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails:
        if self.dim > 2:
            return super()._rosenblatt(u, given, rest)
        cdf = Tails.from_log(-self._hazard(u.column(*given), u.column(*rest)))
        return keep_faces(u.columns(rest), Tails(cdf.lower[..., None], cdf.upper[..., None]))

    def _h_functions(self, u: Tails, z: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        first, second = (self._hazard(u.column(1 - j), u.column(j)) for j in (0, 1))
        return self._log_prob(u), logit_of_hazard(first), logit_of_hazard(second)
