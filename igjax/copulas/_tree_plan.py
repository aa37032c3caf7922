"""A tree laid out for computing. Nodes that are alike are stacked, and so are compiled once."""

import collections
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from igjax.generators._links import Link


class Joint(NamedTuple):
    """A node, with the link to its parent. An edge of the user's tree may take two."""

    link: Link
    parent: int | None
    columns: tuple[int, ...]


class Bundle(NamedTuple):
    """Nodes of one kind and nearly one size, with the same sub-trees."""

    link: Link
    columns: np.ndarray
    """With axes (place, node), and −1 where a node has fewer than the others."""
    children: list["Bundle"]
    """In each, the nodes run through this bundle's once for every child of that kind."""


def stack(trees: Sequence[Any], rank: int) -> Any:
    """Like pytrees along a new first axis, with `rank` axes after it."""

    def join(*leaves: Array) -> Array:
        return jnp.stack([lax.broadcast_to_rank(x, rank) for x in jnp.broadcast_arrays(*leaves)])

    return jax.tree.map(join, *trees)


def by_kind(items: Iterable[Any], kind: Callable[[Any], Hashable]) -> list[list[Any]]:
    groups = collections.defaultdict(list)
    for item in items:
        groups[kind(item)].append(item)
    return list(groups.values())


def bundle(joints: list[Joint], rank: int) -> Bundle:
    """The root's bundle, for rows with `rank` axes. Parents must come before their children."""
    children: list[list[int]] = [[] for _ in joints]
    kinds, numbers = [0] * len(joints), {}  # type: ignore[var-annotated]
    for i, (link, parent, columns) in reversed(list(enumerate(joints))):
        children[i].sort(key=kinds.__getitem__)
        # Sizes within a factor of two are padded to match, since each kind takes time to compile.
        size = len(columns) and 1 + (len(columns) - 1).bit_length()
        kind = jax.tree.structure(link), size, tuple(kinds[c] for c in children[i])
        kinds[i] = numbers.setdefault(kind, len(numbers))
        if parent is not None:
            children[parent].insert(0, i)

    def gather(members: list[int]) -> Bundle:
        own = [joints[i].columns for i in members]
        width = max(map(len, own))
        columns = np.array([[*c, *[-1] * (width - len(c))] for c in own], int).T
        places = [list(place) for place in zip(*(children[i] for i in members), strict=True)]
        alike = by_kind(places, lambda place: kinds[place[0]])
        inner = [gather([i for place in group for i in place]) for group in alike]
        return Bundle(stack([joints[i].link for i in members], rank), columns, inner)

    return gather([0])


def map_nodes(
    f: Callable[..., Any], generators: Sequence[Any], owners: Any, rank: int, *args: Any
) -> Any:
    """`f(generators[owners[j]], args[j])` for each j, in one call for each kind of generator.

    The arguments and the results have j on their first axis, and `rank` axes after it.
    """
    owners, results, order = np.asarray(owners), [], []
    for group in by_kind(np.unique(owners), lambda i: jax.tree.structure(generators[i])):
        chosen = np.flatnonzero(np.isin(owners, group))
        stacked = stack([generators[i] for i in group], rank)
        stacked = (
            stacked if len(group) == 1 else take(stacked, np.searchsorted(group, owners[chosen]))
        )
        results.append(f(stacked, *take(args, chosen)))
        order += chosen.tolist()
    return take(jax.tree.map(lambda *parts: jnp.concatenate(parts), *results), np.argsort(order))


def take(tree: Any, index: np.ndarray) -> Any:
    """Rows of every leaf. A run of them needs no gather."""
    flat = index.ravel()
    is_run = np.array_equal(flat, flat[0] + np.arange(len(flat)))
    chosen = slice(flat[0], flat[-1] + 1) if is_run else flat
    return jax.tree.map(lambda x: x[chosen].reshape(*index.shape, *x.shape[1:]), tree)
