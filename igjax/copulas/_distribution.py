"""The NumPyro plumbing that copulas and their conditional laws share."""

import functools
import operator
from collections.abc import Callable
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

    def _event_rank(self, field: str) -> int:
        """How many axes of the leaves in a field come after the batch."""
        return 0

    def _map_leaves(self, f: Callable[[Any, int], Any]) -> Self:
        """`f(leaf, event rank)`, through any models inside this one."""

        def visit(name: str) -> Any:
            return jax.tree.map(
                lambda x: x._map_leaves(f) if _is_model(x) else f(x, self._event_rank(name)),
                vars(self)[name],
                is_leaf=_is_model,
            )

        data = tuple(map(visit, self._fields("pytree_data_fields")))
        return self.tree_unflatten(self.tree_flatten()[1], data)

    def _can_slice(self) -> bool:
        """Whether `_map_leaves` can cut out a part of the batch."""
        parts = jax.tree.leaves(self.tree_flatten()[0], is_leaf=_is_model)
        return all(part._can_slice() for part in parts if _is_model(part))

    @property
    def has_rsample(self) -> bool:
        return True


def _is_model(node: Any) -> bool:
    return isinstance(node, Model)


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
