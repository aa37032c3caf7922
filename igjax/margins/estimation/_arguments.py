"""Checking the column, the bounds and the atoms that an empirical margin is given."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from igjax._jax import ArrayT, is_traced
from igjax.core import Labels, as_numbers, checked, index_of


def to_single(x: ArrayT) -> ArrayT:
    """Round to the precision of float32."""
    if isinstance(x, Array):  # XLA may skip a cast there and back
        return lax.reduce_precision(x.astype(jnp.result_type(float, x)), 8, 23)
    with np.errstate(over="ignore"):
        return x.astype(np.float32)


def read_column(
    owner: str, data: ArrayLike, weights: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray]:
    """Check the column, and give its distinct values with the count of each."""
    Labels.of(data).check_rows({"the weights": index_of(weights)})
    values = as_numbers(data, f"{owner}: data")
    counts = np.ones(np.shape(values)) if weights is None else weights
    counts = checked(owner, "weights", counts, constraints.nonnegative)
    if is_traced((values, counts)):
        raise ValueError(f"{owner}: the data are traced. Build the margin outside jax.jit.")
    values, counts = np.asarray(values, float), np.asarray(counts, float)
    if values.shape != counts.shape:
        raise ValueError(
            f"{owner} needs one weight for each value; received shapes {counts.shape} and "
            f"{values.shape}."
        )
    counted = values[counts > 0]
    knots, places = np.unique(counted, return_inverse=True)
    if values.ndim != 1 or not np.isfinite(knots).all() or len(knots) < 2:
        raise ValueError(
            f"{owner} needs one column of finite numbers that are not all equal; received "
            f"shape {values.shape}, with {np.sum(~np.isfinite(counted))} NaN, masked or infinite. "
            "Leave out missing cells."
        )
    return knots, np.bincount(places, counts[counts > 0])


def read_atoms(owner: str, atoms: ArrayLike, knots: np.ndarray) -> np.ndarray:
    given = np.unique(np.asarray(as_numbers(atoms, f"{owner}: atoms"), float))
    inner = knots[1:-1]
    # Data in float32 hold a value such as 0.1 only to rounding.
    given = np.where(np.isin(given, inner), given, to_single(given))
    if len(unseen := given[~np.isin(given, inner)]):
        raise ValueError(
            f"{owner}: atoms has {unseen[0]:g}, which is not an observed value between the least "
            "and the greatest. To make an atom of one of those two, pass it as lower or upper."
        )
    return given


def read_bound(owner: str, given: float | None, extreme: float, side: int) -> float:
    """Check a bound, or choose its default. `side` is −1 for the lower and 1 for the upper."""
    if given is None:
        return 0.0 if side * extreme <= 0 else side * math.inf
    name = "lower" if side < 0 else "upper"
    bound = as_numbers(given, f"{owner}: {name}")
    if is_traced(bound) or np.ndim(bound) or np.isnan(bound):
        raise ValueError(f"{owner}: {name} must be one concrete number; received {given!r}.")
    # Data in float32 hold a bound such as 0.1 only to rounding.
    if np.float32(extreme) == extreme and abs(bound - extreme) < 6e-8 * abs(extreme):
        return extreme
    if side * (extreme - bound) > 0:
        raise ValueError(
            f"{owner}: {name} = {bound:g}, and the data reach {extreme:g}. Widen the bound, or "
            "leave out the values beyond it."
        )
    return float(bound)
