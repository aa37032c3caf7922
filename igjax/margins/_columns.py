"""A margin for each column of a row."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from igjax._jax import Stacked, take
from igjax.margins._base import Margin

S = TypeVar("S")
T = TypeVar("T")


def each_column(f: Callable[[Margin, S], T], margins: Sequence[Margin], values: S) -> T:
    """Apply `f(margin, column)` along the last axis, compiling once for each kind of margin."""
    values = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), values)
    rank = jax.tree.leaves(values)[0].ndim - 1
    alike = [j for j, margin in enumerate(margins) if margin._stacks]
    others = [j for j, margin in enumerate(margins) if not margin._stacks]
    parts = [f(margins[j], take(values, [j])) for j in others]
    if alike:
        stacked = Stacked.of([margins[j] for j in alike], rank)
        parts.append(stacked.map(f, range(len(alike)), take(values, alike)))
    joined = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), take(joined, np.argsort(others + alike)))
