"""Logarithms and probabilities without rounding at either end."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Tails(NamedTuple):
    """A probability with its complement, so that 1 − 1e-30 does not round to 1."""

    lower: Array
    upper: Array

    @classmethod
    def of(cls, p: Array) -> "Tails":
        return cls(p, 1 - p)

    @classmethod
    def from_hazard(cls, hazard: Array) -> "Tails":
        """From the cumulative hazard, −log(1 − p)."""
        # abs turns −0 into 0.
        return cls(abs(-jnp.expm1(-hazard)), jnp.exp(-hazard))

    def flip(self) -> "Tails":
        return Tails(self.upper, self.lower)

    def column(self, index: int) -> "Tails":
        return Tails(self.lower[..., index], self.upper[..., index])

    def columns(self, indices: tuple[int, ...]) -> "Tails":
        return Tails(self.lower[..., list(indices)], self.upper[..., list(indices)])

    def flip_columns(self, which: tuple[bool, ...]) -> "Tails":
        mask = np.reshape(which, (1,) * (self.lower.ndim - 1) + (-1,))
        return Tails(jnp.where(mask, *self.flip()), jnp.where(mask, *self))


@jax.custom_jvp
def log_probability(p: Array, complement: Array) -> Array:
    """log p, from whichever of p and 1 − p holds more digits, for the price of one `log`."""
    small = p < 0.5
    rounded = jnp.where(small, p, 1 - complement)
    # Put back what rounding 1 − complement lost; 2 − rounded is close enough to 1 / rounded.
    lost = ((1 - rounded) - complement) * (2 - rounded)
    return jnp.log(rounded) + jnp.where(small, 0, lost)


@log_probability.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (p, complement), (dp, d_complement) = primals, tangents
    return log_probability(p, complement), jnp.where(p < 0.5, dp, -d_complement) / p


def log1mexp(x: Array) -> Array:
    """log(1 − eˣ) for x ≤ 0."""
    return log_probability(-jnp.expm1(x), jnp.exp(x))


def logaddexp(a: Array, b: Array) -> Array:
    """log(eᵃ + eᵇ). Unlike JAX's, its derivative keeps its digits when a and b are huge."""
    high, low = jnp.where(a > b, a, b), jnp.where(a > b, b, a)
    return high + jnp.log1p(jnp.exp(low - jnp.where(jnp.isinf(high), 0, high)))


class Scaled(NamedTuple):
    """The number factor × e^exponent. It has the range of a log, and adds with one `log` less."""

    factor: Array | float
    exponent: Array | float

    def log(self) -> Array:
        return jnp.log(self.factor) + self.exponent

    def shift(self, by: Array) -> "Scaled":
        return Scaled(self.factor, self.exponent + by)

    def plus(self, other: "Scaled") -> "Scaled":
        gap = self.exponent - other.exponent
        ahead = gap > 0
        ratio = jnp.exp(jnp.where(ahead, -gap, gap))
        return Scaled(
            jnp.where(
                ahead, self.factor + other.factor * ratio, self.factor * ratio + other.factor
            ),
            jnp.where(ahead, self.exponent, other.exponent),
        )
