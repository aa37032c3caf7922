"""Parameters and their ranges, shared by generators and copulas."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.constraints import Constraint

from igjax._jax import Numeric, gathered, is_spread, is_traced
from igjax.core._arguments import as_numbers
from igjax.core._correlation import check_correlation, is_singular_in_float32

_FLOAT32_MAX, _FLOAT32_TINY = float(np.finfo(np.float32).max), float(np.finfo(np.float32).tiny)
_SMALL_STEP = 1e-5


Values = dict[str, Any]
"""Values of some parameters, by name."""


class Parameter(NamedTuple):
    value: Any
    constraint: Constraint

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.value)[: np.ndim(self.value) - self.constraint.event_dim]


class BelowUpper(constraints.interval):
    """The interval [lower, upper)."""

    def __call__(self, x: Numeric) -> Array | np.ndarray | bool:
        return (x >= self.lower_bound) & (x < self.upper_bound)


class AboveLower(constraints.interval):
    """The interval (lower, upper]."""

    def __call__(self, x: Numeric) -> Array | np.ndarray | bool:
        return (x > self.lower_bound) & (x <= self.upper_bound)


class SumBelowOne(BelowUpper):
    """The interval [0, 1), for a parameter whose sum with its `partner` is below 1 too."""

    def __init__(self, partner: str) -> None:
        super().__init__(0.0, 1.0)
        self.partner = partner


for _kind in (BelowUpper, AboveLower, SumBelowOne):
    biject_to.register(_kind, lambda c: biject_to(constraints.interval(*bounds(c))))


def bounds(constraint: Constraint) -> tuple[float, float]:
    constraint = getattr(constraint, "base_constraint", constraint)
    lower = getattr(constraint, "lower_bound", -math.inf)
    return float(lower), float(getattr(constraint, "upper_bound", math.inf))


def includes_bounds(constraint: Constraint) -> tuple[bool, bool]:
    """Whether each end of the range belongs to it."""
    constraint = getattr(constraint, "base_constraint", constraint)
    with jax.ensure_compile_time_eval():
        lower, upper = (math.isfinite(end) and bool(constraint(end)) for end in bounds(constraint))
    return lower, upper


def describe(constraint: Constraint) -> str:
    (lower, upper), closed = bounds(constraint), includes_bounds(constraint)
    return f"{'[' if closed[0] else '('}{lower:g}, {upper:g}{']' if closed[1] else ')'}"


def in_range(value: Any, constraint: Constraint) -> Any:
    """Test each element of a NumPy or JAX value. NaN and ±inf are never in range."""
    (lower, upper), closed = bounds(constraint), includes_bounds(constraint)
    above = value >= lower if closed[0] else value > lower
    return above & (value <= upper if closed[1] else value < upper)


def checked(owner: str, name: str, value: object, constraint: Constraint, remedy: str = "") -> Any:
    """Convert `value` to numbers, and raise an error if it is concrete and out of range."""
    value = as_numbers(value, f"{owner}: {name}")
    if is_spread(value) and constraint is not constraints.corr_matrix:
        # Check on the devices, and gather the array only to name a bad entry.
        with jax.ensure_compile_time_eval():
            if in_range(value, constraint).all():
                return value
    if constraint is constraints.corr_matrix and not is_traced(value):
        check_correlation(owner, name, gathered(value))
    elif not is_traced(value):
        array = gathered(value)
        bad = ~in_range(array, constraint)
        if bad.any():
            index = tuple(int(i) for i in np.argwhere(bad)[0])
            label = f"{name}{list(index)}" if index else name
            raise ValueError(
                f"{owner}: {label} = {array[index]} is out of range. "
                f"Use a value in {describe(constraint)}{remedy}."
            )
    return value


def check_rounding(owner: str, parameters: dict[str, Parameter]) -> None:
    """Refuse a concrete parameter that is in its range, and that float32 would round out of it."""
    for name, (value, constraint) in parameters.items():
        if constraint is constraints.corr_matrix:
            lost = not is_traced(value) and is_singular_in_float32(gathered(value))
        elif isinstance(value, jax.Array) or not np.size(value):
            continue
        else:
            extremes = [value] if type(value) is float else [np.min(value), np.max(value)]
            lost = any(_rounds_out(float(x), constraint) for x in extremes)
        if lost:
            raise ValueError(
                f"{owner}: {name} is too close to an end of its range for float32, in which this "
                'would be computed. Call jax.config.update("jax_enable_x64", True), and pass '
                "float64 arrays."
            )


def _rounds_out(x: float, constraint: Constraint) -> bool:
    # XLA takes a number below the least normal one for 0.
    rounded = (
        math.inf if abs(x) > _FLOAT32_MAX else float(np.float32(x)) * (abs(x) >= _FLOAT32_TINY)
    )
    if math.isfinite(rounded) and rounded not in bounds(constraint):
        return False
    return in_range(x, constraint) and not in_range(rounded, constraint)


def all_in_range(parameters: dict[str, Parameter]) -> Array:
    valid = jnp.asarray(True)
    for value, constraint in parameters.values():
        inside = jnp.all(in_range(value, constraint), tuple(range(-constraint.event_dim, 0)))
        valid = jnp.logical_and(*jnp.broadcast_arrays(valid, inside))
    return valid


def differences(
    model: Any, name: str, f: Callable[[Any], np.ndarray], step: float | None = None
) -> np.ndarray:
    """Differentiate a function of a model in each element of a parameter, whose axes come first.

    By default the step is small for the element's size, and for its distance from the end of its
    range. Both copies of a correlation move together.
    """
    values = {other: p.value for other, p in model._parameters().items()}
    value, constraint = np.asarray(values[name], float), model._parameters()[name].constraint
    is_matrix = constraint is constraints.corr_matrix
    lower, upper = (-1.0, 1.0) if is_matrix else bounds(constraint)
    found = {}
    for index in (i for i in np.ndindex(value.shape) if not is_matrix or i[0] < i[1]):
        x, way = value[index], np.zeros(value.shape)
        way[index] = 1
        way = way + way.T if is_matrix else way
        room = float(min(x - lower, upper - x))
        scale = max(min(room, max(abs(float(x)), 1)), 1e-3 * abs(float(x))) or 1e-2
        size = _SMALL_STEP * scale if step is None else min(step, max(room / 3, 1e-2 * scale))
        # On an end of the range there is room for a step to one side only.
        up, down = size * (x + size < upper), size * (x - size > lower)
        ends = [f(model._replace(values | {name: value + h * way})) for h in (up, -down)]
        found[index] = (ends[0] - ends[1]) / (up + down)
    first = next(iter(found.values()))
    each = (found.get(i, found.get(i[::-1], 0 * first)) for i in np.ndindex(value.shape))
    return np.reshape(list(each), value.shape + first.shape)


def is_interval(constraint: constraints.Constraint | None) -> bool:
    """Whether the constraint is one fixed interval of real numbers, shared by all elements."""
    constraint = getattr(constraint, "base_constraint", constraint)
    if constraint is None or constraints.is_dependent(constraint):
        return False
    ends = [
        getattr(constraint, end)
        for end in ("lower_bound", "upper_bound")
        if hasattr(constraint, end)
    ]
    plain = bool(ends) and not is_traced(ends) and not any(map(np.ndim, ends))
    return constraint is constraints.real or (plain and not constraint.is_discrete)
