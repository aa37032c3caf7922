"""The Liouville vector X = R × Dirichlet(α) itself, before its margins are made uniform."""

from collections.abc import Iterable
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from numpyro.distributions import constraints

from igjax._jax import any_column, in_common_dtype, to_rank
from igjax._numerics import HUGE, Tails
from igjax._programs import DrawProgram, RowProgram
from igjax.copulas.liouville._scalar_laws import SumLaw, log_inside, log_unit_of
from igjax.copulas.liouville.sums import ColumnSums
from igjax.core import Corner, Model, check_columns, draw_shape, nan_unless


class LiouvilleParts(Protocol):
    """What a vector needs from the `Liouville` copula that made it."""

    _source: Any

    @property
    def dim(self) -> int: ...

    @property
    def batch_shape(self) -> tuple[int, ...]: ...

    def _points(self, value: ArrayLike) -> Array: ...
    def _valid(self) -> Array: ...
    def _check_density(self) -> None: ...
    def _parts(self, like: Array) -> tuple[ColumnSums, Array, Array]: ...
    def _log_joint(self, z: Array) -> Array: ...
    def _exceed(self, z: Array, u: Tails, above: Corner) -> Array: ...
    def _log_draws(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array: ...


class LiouvilleVector(Model):
    """What `Liouville.vector` returns: the distribution of X = R × Dirichlet(α)."""

    support = constraints.independent(constraints.positive, 1)
    pytree_data_fields = ("copula",)

    def __init__(self, copula: LiouvilleParts) -> None:
        self.copula = copula

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.copula.batch_shape

    @property
    def event_shape(self) -> tuple[int, ...]:
        return (self.copula.dim,)

    def log_prob(self, value: ArrayLike) -> Array:
        """The log density, which is −inf unless every column is above 0."""
        return _evaluate_vector(self.copula, self.copula._points(value), survival=False)

    def survival(self, value: ArrayLike) -> Array:
        """P(X > value in every column)."""
        return _evaluate_vector(self.copula, self.copula._points(value), survival=True)

    def sample(self, key: Array, sample_shape: int | Iterable[int] = ()) -> Array:
        """Draws of shape `sample_shape + batch_shape + (dim,)`."""
        return _sample_vector(self.copula, key, sample_shape=draw_shape(key, sample_shape))

    def margin(self, column: int) -> SumLaw:
        """The law of one column, with `log_prob`, `cdf`, `survival`, `icdf` and `sample`."""
        return VectorMargin(self.copula, *check_columns([column], self.copula.dim, "margin"))

    def __repr__(self) -> str:
        return f"{self.copula!r}.vector()"


@RowProgram
def _evaluate_vector(copula: LiouvilleParts, x: Array, *, survival: bool) -> Array:
    copula, x = in_common_dtype((copula, x))
    x = jnp.broadcast_to(x, np.broadcast_shapes((*copula.batch_shape, copula.dim), x.shape))
    unit, valid = VectorMargin(copula, 0)._parts(x[..., 0])[2:]
    inside, log_x = log_inside(x)
    z = jnp.moveaxis(log_x, -1, 0) + to_rank(jnp.asarray(unit, x.dtype), x.ndim)
    if survival:
        # A value at or below 0 is always exceeded, so it is treated as x = 0. Rows in which every
        # value is so low are set to 1 afterwards.
        lowest = jnp.moveaxis(x <= 0, -1, 0)
        z = jnp.where(lowest & ~lowest.all(0, keepdims=True), -HUGE, z)
        value = copula._exceed(z, Tails.of(jnp.zeros_like(z)), (False,) * copula.dim)
        value = jnp.where(any_column(x == jnp.inf), 0, jnp.where(lowest.all(0), 1, value))
    else:
        copula._check_density()
        value = jnp.where(any_column(~inside), -jnp.inf, copula._log_joint(z) - log_x.sum(-1))
    return nan_unless(valid & ~any_column(jnp.isnan(x)), value)


@DrawProgram
def _sample_vector(copula: LiouvilleParts, key: Array, *, sample_shape: tuple[int, ...]) -> Array:
    copula, like = in_common_dtype((copula, jnp.asarray(0.0)))
    z = copula._log_draws(key, sample_shape + copula.batch_shape, like.dtype)
    unit, valid = VectorMargin(copula, 0)._parts(z[0])[2:]
    draws = nan_unless(valid[None], jnp.exp(z - to_rank(jnp.asarray(unit, z.dtype), z.ndim)))
    return jnp.moveaxis(draws, 0, -1)


class VectorMargin(SumLaw):
    """The law of one column of a Liouville vector, R × Beta(αⱼ, Σα − αⱼ)."""

    pytree_data_fields = ("copula",)
    pytree_aux_fields = ("column",)

    def __init__(self, copula: LiouvilleParts, column: int) -> None:
        self.copula, self.column = copula, column

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.copula.batch_shape

    def __repr__(self) -> str:
        return f"{self.copula!r}.vector().margin({self.column})"

    def _parts(self, like: Array) -> tuple[ColumnSums, Array, Array | float, Array]:
        sums, alpha, _ = self.copula._parts(like)
        unit = log_unit_of(to_rank(self.copula._source, like.ndim), sums)
        return sums, alpha[self.column], unit, to_rank(self.copula._valid(), like.ndim)
