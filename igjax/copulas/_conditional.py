"""The law of some columns of a copula, given the others."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from igjax._jax import any_column, common_dtype, common_shape, pick_columns, with_any_sharding
from igjax._numerics import Tails, open_uniform
from igjax._programs import DrawProgram, RowProgram
from igjax.copulas._interface import CopulaInterface
from igjax.core import (
    Model,
    as_numbers,
    check_broadcast,
    checked,
    draw_shape,
    in_range,
    nan_unless,
    strictly_inside,
)


class ConditionalLaw(Model):
    """The distribution of the columns of a model that are not given, in order.

    It is scalar-valued, and has `icdf`, when one column remains.
    """

    pytree_data_fields = ("model", "given")
    _range: ClassVar[constraints.Constraint]
    """Of a given value."""

    def __init__(self, model: Any, given: Mapping[int, ArrayLike]) -> None:
        self.model = model
        self.given = {
            j: checked("condition", f"column {j}", given[j], self._range) for j in sorted(given)
        }
        shapes = {f"column {j}": np.shape(value) for j, value in self.given.items()}
        check_broadcast("condition", {"parameters": model.batch_shape, **shapes})

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.model.batch_shape, common_shape(self.given))

    @property
    def event_shape(self) -> tuple[int, ...]:
        return () if len(self._rest) == 1 else (len(self._rest),)

    def log_prob(self, value: ArrayLike) -> Array:
        """The conditional log density."""
        return self._log_prob(self._values(value))

    def cdf(self, value: ArrayLike) -> Array:
        """The conditional probability of lying at or below `value`."""
        return self._probability(self._values(value), above=False)

    def survival(self, value: ArrayLike) -> Array:
        """The conditional probability of lying above `value`, accurate where it is tiny."""
        return self._probability(self._values(value), above=True)

    def icdf(self, q: ArrayLike) -> Array:
        """The conditional quantile at probability `q`."""
        if self.event_shape:
            raise ValueError(
                f"icdf needs one remaining column, and columns {list(self._rest)} remain. "
                "Condition on more of them, or take a marginal first."
            )
        checked("icdf", "q", q, constraints.unit_interval)
        return self._quantile(self._values(q))

    def sample(self, key: Array, sample_shape: int | Iterable[int] = ()) -> Array:
        """Draws of shape `sample_shape + batch_shape + event_shape`."""
        self._check_call()
        return self._sample(key, sample_shape=draw_shape(key, sample_shape))

    def _check_model(self, dtype: np.dtype) -> None:
        self.model._check_model(dtype)

    def __repr__(self) -> str:
        return f"{self.model!r} given columns {list(self.given)}"

    @property
    def _rest(self) -> tuple[int, ...]:
        return tuple(j for j in range(self.model.dim) if j not in self.given)

    def _values(self, value: ArrayLike) -> Any:
        values = as_numbers(value, "The values")
        shape = np.shape(values)
        if self.event_shape and shape[-1:] != self.event_shape:
            raise ValueError(
                f"Expected values of shape (..., {len(self._rest)}), for columns "
                f"{list(self._rest)}; received {shape}."
            )
        rows = shape[: len(shape) - self.event_dim]
        check_broadcast("condition", {"parameters and given": self.batch_shape, "values": rows})
        self._check_call(value, values)
        return values

    def _point(self, value: Array) -> Array:
        """The whole point: the given columns, and `value` in the rest."""
        rest, known = value if self.event_shape else value[..., None], self._known()
        rows = np.broadcast_shapes(known.shape[:-1], rest.shape[:-1])
        parts = [jnp.broadcast_to(part, (*rows, part.shape[-1])) for part in (known, rest)]
        joined = jnp.concatenate(parts, -1, common_dtype((self, value)))
        return pick_columns(joined, np.argsort([*self.given, *self._rest]))

    def _known(self) -> Array:
        return jnp.stack(jnp.broadcast_arrays(*self.given.values()), -1)


class Conditional(ConditionalLaw):
    """What `condition` returns: a NumPyro distribution of the other columns, in their order."""

    _range = constraints.unit_interval

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(self._range, 1) if self.event_shape else self._range

    def _prepare(self, value: Array) -> tuple[CopulaInterface, Tails, Array]:
        copula, point, valid = self.model._prepare(self._point(value))
        outside = any_column(~in_range(self._known(), constraints.unit_interval))
        return copula, point, valid & ~jnp.broadcast_to(outside, valid.shape)

    @with_any_sharding
    @RowProgram
    def _log_prob(self, value: Array) -> Array:
        copula, point, valid = self._prepare(value)
        if len(self.given) == 1:
            return nan_unless(valid, self.model.log_prob(self._point(value)))
        # With a given value on a face both densities can be 0, and their ratio is a limit.
        given = tuple(self.given)
        is_given = np.isin(np.arange(copula.dim), given).reshape((1,) * valid.ndim + (-1,))
        point = jax.tree.map(lambda a, b: jnp.where(is_given, a, b), point.off_faces(), point)
        joint = copula._log_prob(point)
        margin = copula._select(given)._log_prob(point.columns(given))
        outside = (value < 0) | (value > 1)
        outside = jnp.broadcast_to(outside.any(-1) if self.event_shape else outside, valid.shape)
        impossible = outside | (margin == -jnp.inf)
        return nan_unless(valid, jnp.where(impossible, -jnp.inf, joint - margin))

    @with_any_sharding
    @RowProgram.costly_if(lambda law, _, above: law.event_shape and law.model._has_costly_cdf())
    def _probability(self, value: Array, *, above: bool) -> Array:
        copula, point, valid = self._prepare(value)
        if self.event_shape:
            return nan_unless(
                valid, copula._orthant(point, (above,) * copula.dim, tuple(self.given))
            )
        tails = copula._rosenblatt(point, tuple(self.given), self._rest).column(0)
        return nan_unless(valid, tails.upper if above else tails.lower)

    @with_any_sharding
    @RowProgram
    def _quantile(self, q: Array) -> Array:
        copula, point, valid = self._prepare(q)
        valid &= jnp.broadcast_to(in_range(q, constraints.unit_interval), valid.shape)
        quantile = copula._inverse_rosenblatt(point, tuple(self.given), self._rest).column(0)
        return nan_unless(valid, quantile.lower)

    @with_any_sharding
    @DrawProgram
    def _sample(self, key: Array, *, sample_shape: tuple[int, ...]) -> Array:
        uniforms = open_uniform(key, self.shape(sample_shape), common_dtype(self)).lower
        copula, point, valid = self._prepare(uniforms)
        draws = copula._inverse_rosenblatt(point, tuple(self.given), self._rest).lower
        return nan_unless(valid[..., None], strictly_inside(draws)).reshape(uniforms.shape)
