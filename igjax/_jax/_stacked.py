"""Many small pytrees, stacked so that a function is compiled once for each kind among them."""

import collections
import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from igjax._jax._arrays import PyTree

T = TypeVar("T")


class Stacked(eqx.Module):
    """A list of pytrees, in which those of the same structure (or kind) are stacked."""

    kinds: tuple[PyTree, ...]
    """One pytree for each kind, whose leaves run over its items along their first axis."""
    places: tuple[tuple[int, int], ...] = eqx.field(static=True)
    """For each item, the number of its kind and its position within that kind."""

    @classmethod
    def of(cls, items: Sequence[PyTree], rank: int) -> "Stacked":
        """Stack the items, so that every leaf has `rank` axes after the first."""

        def join(*leaves: Array) -> Array:
            stacked = jnp.stack(jnp.broadcast_arrays(*leaves))
            return jnp.expand_dims(stacked, range(1, rank + 2 - stacked.ndim))

        groups = by_kind(range(len(items)), lambda i: jax.tree.structure(items[i]))
        places = {i: (kind, k) for kind, group in enumerate(groups) for k, i in enumerate(group)}
        kinds = (jax.tree.map(join, *(items[i] for i in group)) for group in groups)
        return cls(tuple(kinds), tuple(places[i] for i in range(len(items))))

    def pick(self, chosen: Sequence[int]) -> PyTree:
        """Return the chosen items stacked together. They must all be of one kind."""
        return take(self.kinds[self.places[chosen[0]][0]], [self.places[i][1] for i in chosen])

    def map(self, f: Callable[..., T], chosen: Sequence[int], *args: PyTree) -> T:
        """Apply `f` to item `chosen[j]` and entry j of `args`, and stack the results over j."""
        groups, results = by_kind(range(len(chosen)), lambda j: self.places[chosen[j]][0]), []
        for group in groups:
            items = [chosen[j] for j in group]
            results.append(
                f(self.pick(items if len({*items}) > 1 else items[:1]), *take(args, group))
            )

        def join(*parts: Array) -> Array:
            rest = np.broadcast_shapes(*(part.shape[1:] for part in parts))
            pairs = zip(parts, groups, strict=True)
            return jnp.concatenate([jnp.broadcast_to(p, (len(group), *rest)) for p, group in pairs])

        return take(jax.tree.map(join, *results), np.argsort(np.concatenate(groups)))

    def switch(self, f: Callable[[PyTree], T], index: Array) -> T:
        """Apply `f` to one item, whose index may be traced."""
        kind, position = jnp.array(self.places, jnp.int32)[index]

        def branch(items: PyTree) -> T:
            return f(jax.tree.map(lambda leaf: leaf[position], items))

        return lax.switch(kind, [functools.partial(branch, items) for items in self.kinds])


def by_kind(items: Iterable[T], kind: Callable[[T], Hashable]) -> list[list[T]]:
    """Group the items by their value of `kind`, in order of first appearance."""
    groups = collections.defaultdict(list)
    for item in items:
        groups[kind(item)].append(item)
    return list(groups.values())


def take(tree: T, index: Sequence[int] | np.ndarray, axis: int = 0) -> T:
    """Index every leaf along one axis. Consecutive indices become a slice, which is faster."""
    index = np.asarray(index)
    is_run = np.array_equal(index, index[0] + np.arange(len(index)))
    chosen = slice(index[0], index[-1] + 1) if is_run else index
    return jax.tree.map(lambda x: x[(*[slice(None)] * axis, chosen)], tree)


def distinct_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List the first of each set of equal rows, in order, and give each row's place in the list."""
    # Sorting whole rows as bytes is many times quicker than `np.unique` along an axis.
    as_bytes = np.ascontiguousarray(table).view(f"V{table[0].nbytes}")[:, 0]
    _, first, which = np.unique(as_bytes, return_index=True, return_inverse=True)
    return np.sort(first), first.argsort().argsort()[which]
