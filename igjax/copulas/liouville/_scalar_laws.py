"""Scalar laws: a margin of a Liouville vector, and the radial law of a generator."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from igjax._jax import common_dtype, common_shape, in_common_dtype, to_rank
from igjax._numerics import HUGE, Tails, from_logit, log, logit, open_uniform
from igjax._programs import DrawProgram, RowProgram
from igjax.copulas.archimedean import ArchimedeanGenerator, check_generator
from igjax.copulas.archimedean.families import ClaytonForm
from igjax.copulas.liouville.sums import (
    ClaytonSums,
    ColumnSums,
    GeneratorSums,
    sum_log_density,
    sum_log_odds,
    sum_log_quantile,
)
from igjax.core import Model, all_in_range, as_numbers, checked, clamp, draw_shape, nan_unless


class SumLaw(Model):
    """A positive scalar law: that of a sum of columns of a Liouville vector."""

    support = constraints.positive

    @property
    def event_shape(self) -> tuple[int, ...]:
        return ()

    def log_prob(self, value: ArrayLike) -> Array:
        """The log density."""
        return _evaluate(self, as_numbers(value, "The values"), method="log_prob")

    def cdf(self, value: ArrayLike) -> Array:
        """P(X ≤ value)."""
        return _evaluate(self, as_numbers(value, "The values"), method="cdf")

    def survival(self, value: ArrayLike) -> Array:
        """P(X > value), accurate where it is tiny."""
        return _evaluate(self, as_numbers(value, "The values"), method="survival")

    def icdf(self, q: ArrayLike) -> Array:
        """The quantile at probability `q`."""
        return _evaluate(self, checked("icdf", "q", q, constraints.unit_interval), method="icdf")

    def sample(self, key: Array, sample_shape: int | Iterable[int] = ()) -> Array:
        """Draws of shape `sample_shape + batch_shape`."""
        return self.icdf(_uniforms(self, key, sample_shape=draw_shape(key, sample_shape)))

    def _parts(self, like: Array) -> tuple[ColumnSums, Array, Array | float, Array]:
        """Return the laws of sums, the shape, `log_unit_of`, and a mask of valid parameters."""
        raise NotImplementedError


def log_unit_of(source: Any, sums: ColumnSums) -> Array | float:
    """Return log c, where the methods of `sums` take cx in place of the user's x."""
    if isinstance(sums, ClaytonSums):
        return source._log_unit() - source._log_stretch() - sums.log_scale
    return source._log_unit() if isinstance(source, ArchimedeanGenerator) else 0.0


class RadialLaw(SumLaw):
    """The law of R = Σ ψ⁻¹(Uⱼ) under `Archimedean(generator, dim)`: Williamson's inverse transform.

    Args:
        generator: ψ, which must be `dim`-monotone.
        dim: The number of columns.
    """

    pytree_data_fields = ("generator",)
    pytree_aux_fields = ("dim",)

    def __init__(self, generator: ArchimedeanGenerator, dim: int = 2) -> None:
        self.generator, self.dim = generator, check_generator("RadialLaw", generator, dim)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return common_shape(self)

    def __repr__(self) -> str:
        return f"RadialLaw({self.generator!r}, dim={self.dim})"

    def _parts(self, like: Array) -> tuple[ColumnSums, Array, Array | float, Array]:
        generator, a = to_rank((self.generator, jnp.asarray(self.dim, like.dtype)), like.ndim)
        sums: ColumnSums = GeneratorSums(generator, None, self.dim, self.dim)
        sums = ClaytonSums(generator.theta) if isinstance(generator, ClaytonForm) else sums
        return (
            sums,
            a,
            log_unit_of(generator, sums),
            all_in_range(generator._parameters_in(self.dim)),
        )


def log_inside(x: Array) -> tuple[Array, Array]:
    """Return a mask of where x is positive and finite, and log x there (0 elsewhere)."""
    inside = (x > 0) & (x < jnp.inf)
    return inside, log(jnp.where(inside, x, 1))


@RowProgram
def _evaluate(law: SumLaw, x: Array, *, method: str) -> Array:
    law, x = in_common_dtype((law, x))
    x = jnp.broadcast_to(x, np.broadcast_shapes(law.batch_shape, x.shape))
    sums, a, unit, valid = law._parts(x)
    inside, z = log_inside(x)
    if method == "icdf":
        valid &= (x >= 0) & (x <= 1)
        z = sum_log_quantile(sums, a, logit(Tails.of(clamp(x))))
        endless = (x == 1) & (sum_log_odds(sums, a, z + 1) < HUGE / 2)
        value = jnp.where(x == 0, 0, jnp.where(endless, jnp.inf, jnp.exp(z - unit)))
    elif method == "log_prob":
        value = jnp.where(inside, sum_log_density(sums, a, z + unit) - z, -jnp.inf)
    else:
        tails = from_logit(
            jnp.where(inside, sum_log_odds(sums, a, z + unit), jnp.sign(x - 1) * HUGE)
        )
        value = tails.lower if method == "cdf" else tails.upper
    return nan_unless(valid & ~jnp.isnan(x), value)


@DrawProgram
def _uniforms(law: SumLaw, key: Array, *, sample_shape: tuple[int, ...]) -> Array:
    return open_uniform(key, law.shape(sample_shape), common_dtype(law)).lower
