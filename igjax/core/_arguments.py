"""Reading the arguments of public functions, and naming them in errors."""

import math
import operator
from collections.abc import Iterable
from decimal import Decimal
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from igjax._frames import columns_of, is_column, numbers_in_units
from igjax._jax import broadcast_shapes, is_traced

Columns = tuple[int, ...]
"""Column numbers, in an order that matters."""
Corner = tuple[bool, ...]
"""A corner of the unit cube: for each column, whether it is at the upper end."""

_MASKED = {np.ma.MaskedArray, type(np.ma.masked)}


def unmasked(value: object) -> Any:
    """Put NaN in each masked cell of a NumPy masked array, or of a list of them."""
    if isinstance(value, list | tuple) and {*map(type, value)} & _MASKED:
        return [unmasked(part) for part in value]
    if not isinstance(value, np.ma.MaskedArray):
        return value
    if not np.ma.is_masked(value):
        return value.data
    cells = value.data if value.dtype.kind in "fiub" else value.data.astype(object)
    return np.where(value.mask, np.nan, cells)


def as_numbers(value: Any, name: str) -> Any:
    """Convert `value` to a float or an array, or raise an error that calls it `name`.

    Host values stay on the host, so that a later float64 computation sees all their digits.
    """
    if isinstance(value, jax.Array) or (type(value) is np.ndarray and value.dtype.kind == "f"):
        return value
    if isinstance(value, list | tuple) and is_traced(value):
        return jnp.asarray(value)
    # A frame is read by columns, since polars would make numbers of dates that lie beside numbers.
    if columns := columns_of(value):
        return np.column_stack([numbers_in_units(c, f"{name}: column {n!r}") for n, c in columns])
    if is_column(value):
        return numbers_in_units(value, name)
    array = np.asarray(unmasked(value))
    if array.dtype.kind == "O":
        cells = [float(x) if isinstance(x, Decimal | Fraction) else x for x in array.flat]
        array = np.asarray(np.fromiter(cells, object).reshape(array.shape).tolist())
    if array.dtype.kind not in "fiub":
        raise ValueError(f"{name} must be a real number or an array of them; received {value!r}.")
    if array.ndim == 0 and (type(value) is float or array.dtype.kind != "f"):
        return float(array)
    return array


def draw_shape(key: object, sample_shape: int | Iterable[int]) -> tuple[int, ...]:
    """Check both arguments of a `sample` method."""
    if not isinstance(key, jax.Array | np.ndarray):
        raise ValueError(
            "sample takes a JAX key first, as in sample(jax.random.key(0), (1000,)); "
            f"received {key!r}."
        )
    sizes = sample_shape if isinstance(sample_shape, Iterable) else (sample_shape,)
    try:
        shape = tuple(operator.index(size) for size in sizes)
    except TypeError:
        shape = (-1,)
    if any(size < 0 for size in shape):
        raise ValueError(
            f"sample_shape must be whole numbers, such as (1000,); received {sample_shape!r}."
        )
    return shape


def check_dim(owner: str, dim: object, largest: float = math.inf) -> int:
    if not isinstance(dim, int | np.integer) or not 2 <= dim <= largest:
        allowed = {2: "2", math.inf: "an integer of 2 or more"}
        remedy = allowed.get(largest, f"an integer from 2 to {largest}")
        raise ValueError(f"{owner}: dim = {dim!r} is out of range. Use {remedy}.")
    return int(dim)


def check_broadcast(owner: str, shapes: dict[str, tuple[int, ...]]) -> None:
    try:
        broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(
            f"{owner}: these shapes do not broadcast together: {listed}. "
            "Give each one value, or one value per row."
        ) from None


def brief(value: object, digits: int = 6) -> str:
    """Format an argument for a `repr`, showing only the shape of a large or traced array."""
    if isinstance(value, float | np.ndarray | np.generic | jax.Array):
        if is_traced(value) or np.ndim(value) > 2 or np.size(value) > 9:
            return f"<array of shape {np.shape(value)}>"
        if np.ndim(value):
            return f"[{', '.join(brief(x, digits) for x in np.asarray(value))}]"
        return f"{float(np.asarray(value)):.{digits}g}"
    return repr(value)


def kind_of(argument: object) -> str:
    """Describe the type of a wrong argument, for an error message."""
    if isinstance(argument, type):
        return f"the class {argument.__name__}"
    return f"a {type(argument).__name__}"


def check_columns(columns: Iterable[int], dim: int, owner: str) -> Columns:
    """Check that the columns are distinct and in range, and return them as a tuple."""
    listed = list(columns) if isinstance(columns, Iterable) else [columns]
    try:
        indices = tuple(operator.index(column) for column in listed)
    except TypeError:
        indices = (-1,)
    flags = any(isinstance(column, bool) for column in listed)
    if flags or len(set(indices)) < len(indices) or not all(0 <= i < dim for i in indices):
        raise ValueError(
            f"{owner}: columns must be distinct integers from 0 to {dim - 1}; received {listed}."
        )
    return indices
