"""A range of values to condition on."""

import dataclasses
import math

import jax
from jax.typing import ArrayLike


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Interval:
    """The event `lower` < X ≤ `upper`, to pass to `condition` in place of a value.

    Args:
        lower: A number, or an array with one for each row. It is not part of the interval.
        upper: Likewise. It is part of the interval.
    """

    lower: ArrayLike = -math.inf
    upper: ArrayLike = math.inf
