"""The NumPyro plumbing that copulas and their conditional laws share."""

import functools
import operator
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.distributions import Distribution

from igjax.special._logspace import Tails


class Model(Distribution):
    """A distribution whose pytree form is the same in every process.

    The batch shape is read off the parameters, not stored, so it is right after `vmap` too.
    """

    pytree_data_fields: tuple[str, ...] = ()
    pytree_aux_fields: tuple[str, ...] = ()

    @classmethod
    def _fields(cls, kind: str) -> list[str]:
        ours = [base for base in cls.__mro__ if issubclass(base, Model)]
        return sorted({name for base in ours for name in vars(base).get(kind, ())})

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        data, aux = self._fields("pytree_data_fields"), self._fields("pytree_aux_fields")
        return tuple(vars(self)[n] for n in data), tuple(vars(self)[n] for n in aux)

    @classmethod
    def tree_unflatten(cls, aux_data: tuple[Any, ...], params: tuple[Any, ...]) -> Self:
        model: Any = object.__new__(cls)
        vars(model).update(zip(cls._fields("pytree_data_fields"), params, strict=True))
        vars(model).update(zip(cls._fields("pytree_aux_fields"), aux_data, strict=True))
        return model

    @property
    def has_rsample(self) -> bool:
        return True


def strictly_inside(draws: Array) -> Array:
    """Round a draw that lies within one rounding step of 0 or 1 inwards, not onto the edge."""
    info = jnp.finfo(draws.dtype)
    return jnp.where(draws < info.tiny, info.tiny, jnp.where(draws >= 1, 1 - info.epsneg, draws))


def any_column(flags: Array) -> Array:
    # A reduction over a short last axis is slow, and breaks up the fused loop around it.
    if flags.shape[-1] > 8:
        return flags.any(-1)
    return functools.reduce(operator.or_, (flags[..., j] for j in range(flags.shape[-1])))


def keep_faces(p: Tails, image: Tails) -> Tails:
    """`image`, but 0 and 1 where `p` is."""
    on_face = (p.lower == 0) | (p.upper == 0)
    return jax.tree.map(lambda a, b: jnp.where(on_face, lax.stop_gradient(a), b), p, image)


def clamp(u: Array) -> Array:
    """The nearest point of the unit cube. Unlike `clip`, it keeps the whole slope on a face."""
    return jnp.where(u < 0, 0, jnp.where(u > 1, 1, u))


def nan_unless(valid: Array, value: Array) -> Array:
    """A product rather than a choice, so that the gradient is NaN too."""
    return value * jnp.where(valid, 1, jnp.nan).astype(value.dtype)
