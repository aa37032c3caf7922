"""The base class that makes every igjax model a NumPyro distribution and a pytree."""

import functools
from abc import ABCMeta
from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, ExpandedDistribution, Independent, constraints
from numpyro.distributions.batch_util import promote_batch_shape
from numpyro.distributions.distribution import DistributionMeta

from igjax._frames import index_of
from igjax._jax import PyTree, common_dtype, is_traced
from igjax.core._labels import Labels, common_index

if TYPE_CHECKING:
    import pandas


class _Finishing(DistributionMeta, ABCMeta):
    """A metaclass that calls `_finish` on a model after its constructor has run."""

    def __call__(cls, *args: object, **options: object) -> "Model":
        model = super().__call__(*args, **options)
        model._finish([*args, *options.values()])
        return model


class Model(Distribution, metaclass=_Finishing):
    """A distribution whose pytree form is the same in every process.

    The batch shape is read off the parameters, not stored, so it is right after `vmap` too.
    """

    _indexes: Mapping[str, "pandas.Index"] = {}
    """The pandas index of each parameter that came as a Series with one value a row."""
    pytree_data_fields: tuple[str, ...] = ()
    pytree_aux_fields: tuple[str, ...] = ()

    @classmethod
    @functools.cache
    def _fields(cls, kind: str) -> list[str]:
        ours = [base for base in cls.__mro__ if issubclass(base, Model)]
        return sorted({name for base in ours for name in vars(base).get(kind, ())})

    def tree_flatten(self) -> tuple[tuple[PyTree, ...], tuple[Hashable, ...]]:
        data, aux = self._fields("pytree_data_fields"), self._fields("pytree_aux_fields")
        return tuple(vars(self)[n] for n in data), tuple(vars(self)[n] for n in aux)

    @classmethod
    def tree_unflatten(cls, aux_data: tuple[Hashable, ...], params: tuple[PyTree, ...]) -> Self:
        model: Any = object.__new__(cls)
        vars(model).update(zip(cls._fields("pytree_data_fields"), params, strict=True))
        vars(model).update(zip(cls._fields("pytree_aux_fields"), aux_data, strict=True))
        return model

    def _event_rank(self, field: str) -> int:
        """How many axes of the leaves in a field come after the batch."""
        return 0

    def _map_leaves(self, f: Callable[[Array, int], object]) -> Self:
        """Replace each leaf by `f(leaf, event rank)`, in any models inside this one too."""

        def visit(name: str) -> PyTree:
            return jax.tree.map(
                lambda x: x._map_leaves(f) if _is_model(x) else f(x, self._event_rank(name)),
                vars(self)[name],
                is_leaf=_is_model,
            )

        data = tuple(map(visit, self._fields("pytree_data_fields")))
        return self.tree_unflatten(self.tree_flatten()[1], data)

    def _batch_ranks(self) -> set[int]:
        ranks = set()
        self._map_leaves(lambda leaf, event: ranks.add(np.ndim(leaf) - event))
        return ranks

    def _aligned(self, rank: int, axis: int = 0) -> Self:
        """Give every leaf `rank` batch axes, by inserting axes of length 1 at `axis`."""

        def widen(leaf: Array, event: int) -> Array | np.ndarray:
            new = range(axis, axis + rank + event - np.ndim(leaf))
            xp = np if isinstance(leaf, np.ndarray | np.generic) else jnp
            return xp.expand_dims(leaf, tuple(new)) if new else leaf

        return self._map_leaves(widen)

    def _finish(self, arguments: list[object]) -> None:
        """Align the ranks of traced parameters, and record the pandas indexes of the arguments."""
        # `vmap` may put an axis in front of every leaf, and then only equal ranks still line up.
        if is_traced(self) and len(ranks := self._batch_ranks()) > 1:
            self.__dict__.update(vars(self._aligned(max(ranks))))
        found: dict[str, pandas.Index] = {}
        # JAX would sort a dict's keys, which fails for labels of mixed types.
        arguments = [list(x.values()) if isinstance(x, dict) else x for x in arguments]
        for part in jax.tree.leaves(arguments, is_leaf=lambda x: _is_model(x) or _is_long(x)):
            if _is_model(part):
                own = part._indexes
            elif (index := index_of(part)) is not None and part.shape == self.batch_shape[-1:]:
                own = {f"the values {part.name or len(found) + 1!r} of the model": index}
            else:
                continue
            for name, index in own.items():
                found[name if name not in found else f"{name} (number {len(found) + 1})"] = index
        if found:
            common_index(found)
            self._indexes = found

    def _matched(self, data: Labels) -> Self:
        """Check the model against the labels of the data, and return it lined up with them."""
        data.check_rows(self._indexes)
        return self

    def _check_call(self, given: object = None, numbers: PyTree = ()) -> None:
        """Check the labels and dtype of a call. Every public method does this first.

        `given` is the argument as the user passed it, and `numbers` is the same as an array.
        """
        Labels.of(given).check_rows(self._indexes)
        self._check_model(common_dtype((self, numbers)))

    def _check_model(self, dtype: np.dtype) -> None:
        """Refuse to compute in a type that cannot hold the parameters."""

    @property
    def has_rsample(self) -> bool:
        return True

    def expand(self, batch_shape: tuple[int, ...]) -> Distribution:
        """The same distribution with a larger batch shape, as a NumPyro plate asks for."""
        return self if tuple(batch_shape) == self.batch_shape else _Expanded(self, batch_shape)

    def to_event(self, reinterpreted_batch_ndims: int | None = None) -> Distribution:
        """The same distribution, with its last batch axes as part of one event."""
        return _as_event(self, reinterpreted_batch_ndims)


class _Expanded(ExpandedDistribution):
    def expand(self, batch_shape: tuple[int, ...]) -> Distribution:
        return self if tuple(batch_shape) == self.batch_shape else _Expanded(self, batch_shape)

    def to_event(self, reinterpreted_batch_ndims: int | None = None) -> Distribution:
        """The same distribution, with its last batch axes as part of one event."""
        return _as_event(self, reinterpreted_batch_ndims)


class _Independent(Independent):
    @property
    def support(self) -> constraints.Constraint:
        """NumPyro's own wrapper would hide that a support moves with the parameters."""
        widen = getattr(self.base_dist.support, "over_axes", None)
        return widen(self.reinterpreted_batch_ndims) if widen else super().support

    def expand(self, batch_shape: tuple[int, ...]) -> Distribution:
        axes = self.reinterpreted_batch_ndims
        return self.base_dist.expand((*batch_shape, *self.event_shape[:axes])).to_event(axes)


def _as_event(law: Distribution, axes: int | None) -> Distribution:
    axes = len(law.batch_shape) if axes is None else axes
    return _Independent(law, axes) if axes else law


# NumPyro's `scan` stacks the distribution of a site along a new first axis of its leaves, and then
# calls these. Its own rules count on a stored batch shape.


@promote_batch_shape.register
def _(model: Model) -> Model:
    return model._aligned(max(model._batch_ranks(), default=0), axis=1)


@promote_batch_shape.register
def _(expanded: _Expanded) -> Distribution:
    model = expanded.base_dist._aligned(1 + len(expanded.batch_shape), axis=1)
    return model.expand(np.broadcast_shapes(model.batch_shape, expanded.batch_shape))


def _is_long(node: object) -> bool:
    """Whether this is a list of floats, which has no labels and would be slow to search."""
    return isinstance(node, list) and bool(node) and isinstance(node[0], float)


def _is_model(node: object) -> bool:
    return isinstance(node, Model)
