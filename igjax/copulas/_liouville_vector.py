"""A Liouville vector on its own scale, its margins, and the radial law of a generator."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from igjax._parameters import all_in_range, as_numbers, as_shape, checked
from igjax.copulas._base import check_columns
from igjax.copulas._distribution import Model, any_column, clamp, nan_unless
from igjax.copulas._liouville_orthants import ABSENT
from igjax.generators import ArchimedeanGenerator
from igjax.generators._clayton import ClaytonForm
from igjax.generators._clayton_sums import ClaytonSums, clayton_sums
from igjax.generators._generator_sums import GeneratorSums
from igjax.generators._monotone import check_generator
from igjax.generators._sums import Sums, from_logit, log_density, log_odds, log_quantile, logit
from igjax.special._arrays import common_dtype, common_shape, to_rank
from igjax.special._draws import open_uniform
from igjax.special._elementary import log
from igjax.special._logspace import HUGE, Tails

if TYPE_CHECKING:
    from igjax.copulas._liouville import Liouville


class _Sum(Model):
    """A positive scalar law: that of a sum of columns of a Liouville vector."""

    support = constraints.positive

    @property
    def event_shape(self) -> tuple[int, ...]:
        return ()

    def log_prob(self, value: ArrayLike) -> Array:
        """The log density."""
        return _evaluate(self, as_numbers(value, "The values"), "log_prob")

    def cdf(self, value: ArrayLike) -> Array:
        """P(X ≤ value)."""
        return _evaluate(self, as_numbers(value, "The values"), "cdf")

    def survival(self, value: ArrayLike) -> Array:
        """P(X > value), accurate where it is tiny."""
        return _evaluate(self, as_numbers(value, "The values"), "survival")

    def icdf(self, q: ArrayLike) -> Array:
        """The quantile at probability `q`."""
        return _evaluate(self, checked("icdf", "q", q, constraints.unit_interval), "icdf")

    def sample(self, key: Array, sample_shape: int | Iterable[int] = ()) -> Array:
        """Draws of shape `sample_shape + batch_shape`."""
        shape = as_shape(sample_shape) + self.batch_shape
        return self.icdf(open_uniform(key, shape, common_dtype(self)).lower)

    def _parts(self, like: Array) -> tuple[Sums, Array, Array | float, Array]:
        """The sums, the shape, the log of the sums' unit, and where the parameters are valid."""
        raise NotImplementedError


def _log_unit(source: Any, sums: Sums) -> Array | float:
    """The sums take x times this."""
    if isinstance(sums, ClaytonSums):
        return source._log_unit() - source._log_stretch() - sums.log_scale
    return source._log_unit() if isinstance(source, ArchimedeanGenerator) else 0.0


class RadialLaw(_Sum):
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

    def _parts(self, like: Array) -> tuple[Sums, Array, Array | float, Array]:
        generator, a = to_rank((self.generator, jnp.asarray(self.dim, like.dtype)), like.ndim)
        sums: Sums = GeneratorSums(generator, None, self.dim, self.dim)
        sums = clayton_sums(generator.theta) if isinstance(generator, ClaytonForm) else sums
        return sums, a, _log_unit(generator, sums), all_in_range(generator._parameters_in(self.dim))


class _Margin(_Sum):
    pytree_data_fields = ("copula",)
    pytree_aux_fields = ("column",)

    def __init__(self, copula: "Liouville", column: int) -> None:
        self.copula, self.column = copula, column

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.copula.batch_shape

    def __repr__(self) -> str:
        return f"{self.copula!r}.vector().margin({self.column})"

    def _parts(self, like: Array) -> tuple[Sums, Array, Array | float, Array]:
        sums, alpha, _ = self.copula._parts(like)
        unit = _log_unit(to_rank(self.copula.source, like.ndim), sums)
        return sums, alpha[self.column], unit, to_rank(self.copula._valid(), like.ndim)


class LiouvilleVector(Model):
    """What `Liouville.vector` returns: the distribution of X = R × Dirichlet(α)."""

    support = constraints.independent(constraints.positive, 1)
    pytree_data_fields = ("copula",)

    def __init__(self, copula: "Liouville") -> None:
        self.copula = copula

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.copula.batch_shape

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self.copula.event_shape

    def log_prob(self, value: ArrayLike) -> Array:
        """The log density, which is −inf unless every column is above 0."""
        return _evaluate_vector(self.copula, self.copula._points(value), survival=False)

    def survival(self, value: ArrayLike) -> Array:
        """P(X > value in every column)."""
        return _evaluate_vector(self.copula, self.copula._points(value), survival=True)

    def sample(self, key: Array, sample_shape: int | Iterable[int] = ()) -> Array:
        """Draws of shape `sample_shape + batch_shape + (dim,)`."""
        return _sample_vector(self.copula, key, as_shape(sample_shape) + self.batch_shape)

    def margin(self, column: int) -> _Sum:
        """The law of one column, with `log_prob`, `cdf`, `survival`, `icdf` and `sample`."""
        return _Margin(self.copula, *check_columns([column], self.copula.dim, "margin"))

    def __repr__(self) -> str:
        return f"{self.copula!r}.vector()"


def _in_common_dtype(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, common_dtype(tree)), tree)


def _inside(x: Array) -> tuple[Array, Array]:
    """Where x is positive and finite, and its log there."""
    inside = (x > 0) & (x < jnp.inf)
    return inside, log(jnp.where(inside, x, 1))


@jax.jit(static_argnums=2)
def _evaluate(law: _Sum, x: Array, method: str) -> Array:
    law, x = _in_common_dtype((law, x))
    x = jnp.broadcast_to(x, np.broadcast_shapes(law.batch_shape, x.shape))
    sums, a, unit, valid = law._parts(x)
    inside, z = _inside(x)
    if method == "icdf":
        valid &= (x >= 0) & (x <= 1)
        z = log_quantile(sums, a, logit(Tails.of(clamp(x))))
        endless = (x == 1) & (log_odds(sums, a, z + 1) < HUGE / 2)
        value = jnp.where(x == 0, 0, jnp.where(endless, jnp.inf, jnp.exp(z - unit)))
    elif method == "log_prob":
        value = jnp.where(inside, log_density(sums, a, z + unit) - z, -jnp.inf)
    else:
        tails = from_logit(jnp.where(inside, log_odds(sums, a, z + unit), jnp.sign(x - 1) * HUGE))
        value = tails.lower if method == "cdf" else tails.upper
    return nan_unless(valid & ~jnp.isnan(x), value)


@jax.jit(static_argnames="survival")
def _evaluate_vector(copula: "Liouville", x: Array, survival: bool) -> Array:
    copula, x = _in_common_dtype((copula, x))
    x = jnp.broadcast_to(x, np.broadcast_shapes((*copula.batch_shape, copula.dim), x.shape))
    unit, valid = _Margin(copula, 0)._parts(x[..., 0])[2:]
    inside, log_x = _inside(x)
    z = jnp.moveaxis(log_x, -1, 0) + to_rank(jnp.asarray(unit, x.dtype), x.ndim)
    if survival:
        # A column at or below 0 is sure to be exceeded; far enough down, so is any value.
        lowest = jnp.moveaxis(x <= 0, -1, 0)
        z = jnp.where(lowest & ~lowest.all(0, keepdims=True), ABSENT, z)
        value = copula._exceed(z, Tails.of(jnp.zeros_like(z)), (False,) * copula.dim)
        value = jnp.where(any_column(x == jnp.inf), 0, jnp.where(lowest.all(0), 1, value))
    else:
        copula._check_density()
        value = jnp.where(any_column(~inside), -jnp.inf, copula._log_joint(z) - log_x.sum(-1))
    return nan_unless(valid & ~any_column(jnp.isnan(x)), value)


@jax.jit(static_argnums=2)
def _sample_vector(copula: "Liouville", key: Array, shape: tuple[int, ...]) -> Array:
    copula, like = _in_common_dtype((copula, jnp.asarray(0.0)))
    z = copula._log_draws(key, shape, like.dtype)
    unit, valid = _Margin(copula, 0)._parts(z[0])[2:]
    draws = nan_unless(valid[None], jnp.exp(z - to_rank(jnp.asarray(unit, z.dtype), z.ndim)))
    return jnp.moveaxis(draws, 0, -1)
