"""The radial law of a generator: that of R = Σ ψ⁻¹(Uⱼ) under its copula in `dim` dimensions.

Generators are promoted against the points.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import gammaln

from igjax.generators._archimedean import ArchimedeanGenerator
from igjax.special._arrays import leading
from igjax.special._logspace import HUGE, Tails, log_sum
from igjax.special._roots import as_root, sure_root


def log_survival(generator: ArchimedeanGenerator, dim: int, log_r: Array) -> Array:
    """log P(R > r) = log Σ rᵏ |ψ⁽ᵏ⁾(r)| / k! over k < dim, which is Williamson's inversion."""
    return survival_from(generator._log_derivatives(dim - 1, log_r), log_r)


def survival_from(log_derivatives: Array, log_r: Array) -> Array:
    k = np.arange(len(log_derivatives))
    terms = log_derivatives + leading(k, log_r) * log_r[None] - leading(gammaln(k + 1), log_r)
    return log_sum(jnp.where(terms < -HUGE, -HUGE, terms))


def log_density(dim: int, log_r: Array, log_derivative: Array) -> Array:
    """The log density of R, from log |ψ⁽ᵈⁱᵐ⁾(r)|."""
    return (dim - 1) * log_r + log_derivative - math.lgamma(dim)


def log_kendall_density(generator: ArchimedeanGenerator, dim: int, w: Tails) -> Array:
    """The log density of ψ(R), which is C(U), at w."""
    log_r = generator._log_inverse(w)
    derivative = generator._log_derivative_of_order(dim, log_r)
    return log_density(dim, log_r, derivative) - generator._log_slope(w, log_r)


def log_quantile(generator: ArchimedeanGenerator, dim: int, survival: Tails) -> Array:
    """The log r with the given P(R > r)."""

    def excess(log_r: Array, generator: ArchimedeanGenerator, goal: Array) -> Array:
        return goal - log_survival(generator, dim, log_r)

    # R is at least ψ⁻¹ of its survival probability, and close to it under strong dependence.
    guess = jax.lax.stop_gradient(generator)._log_inverse(survival)
    return sure_root(excess, guess, (generator, survival.logs()[0]))


def as_draw(generator: ArchimedeanGenerator, dim: int, log_r: Array) -> Array:
    """The log of a draw of R, with the derivatives that keep it at its quantile."""
    return as_root(lambda log_r, g: -log_survival(g, dim, log_r), log_r, (generator,))
