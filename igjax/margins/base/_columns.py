"""A margin for each column of a row."""

import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from igjax._jax import Stacked, by_kind, in_memory, take, tuning
from igjax._numerics import Tails
from igjax._programs import on_host_terms
from igjax._sampling import logits_of
from igjax.margins.base._margin import Margin, Reading, read, write

S = TypeVar("S")
T = TypeVar("T")


def each_column(f: Callable[[Margin, S], T], margins: Sequence[Margin], values: S) -> T:
    """Apply `f(margin, column)` along the last axis, compiling once for each kind of margin."""
    return _moved(_by_kind(f, margins, _moved(values, -1, 0)), 0, -1)


def draw_columns(margins: Sequence[Margin], p: Tails) -> jax.Array:
    """Find the draws at these probabilities, which have the columns on their last axis."""

    def draw(margin: Margin, p: Tails) -> jax.Array:
        return margin._draw_at(p)

    if p.lower.size < tuning.DRAWS_APART_FROM.here:
        return each_column(draw, margins, p)
    # XLA would fuse the quantiles with both transposes, into a loop that it cannot vectorise.
    flag = jnp.isnan(p.lower.ravel()[0]) + 0
    p = in_memory(lambda: _moved(p, -1, 0), flag)
    return _moved(in_memory(lambda: _by_kind(draw, margins, p), flag), 0, -1)


def _moved(tree: S, source: int, target: int) -> S:
    return jax.tree.map(lambda x: jnp.moveaxis(x, source, target), tree)


def _by_kind(f: Callable[[Margin, S], T], margins: Sequence[Margin], values: S) -> T:
    rank = jax.tree.leaves(values)[0].ndim - 1
    alike = [j for j, margin in enumerate(margins) if margin._stacks]
    others = (j for j, margin in enumerate(margins) if not margin._stacks)
    groups = by_kind(others, lambda j: _kind(margins[j]))
    parts = [_mapped(f, [margins[j] for j in group], take(values, group)) for group in groups]
    if alike:
        stacked = Stacked.of([margins[j] for j in alike], rank)
        parts.append(stacked.map(f, range(len(alike)), take(values, alike)))
    joined = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
    return take(joined, np.argsort([*itertools.chain(*groups), *alike]))


def _kind(margin: Margin) -> Hashable:
    leaves, tree = jax.tree.flatten(margin)
    return tree, tuple(map(jax.typeof, leaves))


def _mapped(f: Callable[[Margin, S], T], margins: Sequence[Margin], values: S) -> T:
    """Apply `f` to margins of one kind whose leaves do not broadcast, as tables do not."""
    if len(margins) == 1:
        return f(margins[0], values)
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *margins)
    found = jax.vmap(f)(stacked, jax.tree.map(lambda x: x[:, None], values))
    return jax.tree.map(lambda x: x[:, 0], found)


def read_columns(margins: Sequence[Margin], x: Any) -> Reading:
    """Read each column by its margin's own program, which serves every model that has one."""
    return _column_by_column(read, margins, x)


def write_columns(margins: Sequence[Margin], p: Tails, draws: bool) -> Any:
    """Find quantiles in the same way. Those that are `draws` stay off the ends of the support."""
    return _column_by_column(functools.partial(write, draws=draws), margins, *p)


def cells_of(margins: Sequence[Margin], x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the sum of the log densities, and the logits of both ends of each cell, on the host.

    The ends are equal unless the value has a probability of its own.
    """
    inside, log_density, before, through, excess = read_columns(margins, x)
    low, high = logits_of(before), logits_of(through)
    is_point = np.isclose(low, high, 0, 1e-12)  # XLA may round two copies of a formula apart.
    logs = np.where(inside, log_density - np.where(is_point, 0, abs(excess)), -np.inf)
    return np.where(np.isnan(low), low, logs).sum(-1), np.where(is_point, high, low), high


def _column_by_column(f: Callable[..., T], margins: Sequence[Margin], *arrays: Any) -> T:
    xp = np if on_host_terms((margins, arrays)) else jnp
    arrays = tuple(map(xp.asarray, arrays))
    parts = [f(margin, *(x[..., j] for x in arrays)) for j, margin in enumerate(margins)]
    return jax.tree.map(lambda *own: xp.stack(xp.broadcast_arrays(*own), -1), *parts)
