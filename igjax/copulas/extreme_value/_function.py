"""A user's Pickands function: its checks, and the terms that follow from it.

The function is traced once, in float64. The arrays that it captured become the copula's parameters.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from igjax._jax import in_float64, is_traced, with_slope
from igjax._numerics import log_probability
from igjax._programs import CapturedFunction, Program, on_host_terms
from igjax.copulas.extreme_value._formulas import Slope, Terms
from igjax.core import kind_of

# A formula may fail at 0 and 1 themselves.
_EDGE, _SLACK = 1e-9, 1e-6


def captured(pickands: Callable[[Array], Array]) -> CapturedFunction:
    if not callable(pickands) or isinstance(pickands, type):
        raise ValueError(
            "ExtremeValue takes a Pickands function, such as lambda t: 1 - 0.5 * t * (1 - t); "
            f"received {kind_of(pickands)}."
        )

    def one_number(t: Array) -> Array:
        if np.shape(value := pickands(t)):
            raise ValueError(
                f"The Pickands function must give one number for one t; it gave shape "
                f"{np.shape(value)}. For a parameter in each row, use a named family or jax.vmap."
            )
        return value + jnp.zeros_like(t)

    with in_float64():
        try:
            function = CapturedFunction.of(one_number, np.zeros(()))
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise ValueError(
                "The Pickands function cannot be traced by JAX. Use jax.numpy in place of numpy, "
                "scipy and math, and jnp.where in place of if, min and max."
            ) from error
        function = jax.tree.map(lambda x: x if is_traced(x) else np.asarray(x), function)
        if on_host_terms(function) and (fault := _fault(function)):
            raise ValueError(f"ExtremeValue: this is no Pickands function with a density. {fault}")
    return function


def map_captured(f: Callable[[Array, int], object], function: CapturedFunction) -> CapturedFunction:
    """Replace each captured array by `f(array, its rank when it was traced)`."""
    ranks = (len(var.aval.shape) for var in function.jaxpr.target.constvars)
    return dataclasses.replace(function, captured=list(map(f, function.captured, ranks)))  # type: ignore[arg-type]


def _derivatives(function: CapturedFunction, t: Array) -> tuple[Array, Array, Array]:
    """Give A, A′ and A″ at one t."""
    kinds = (var.aval.dtype for var in function.jaxpr.target.constvars)
    own = dataclasses.replace(function, captured=list(map(jnp.astype, function.captured, kinds)))
    (value, slope), (_, curvature) = with_slope(with_slope(own))(t)
    return value, slope, curvature


def terms(function: CapturedFunction, t: Array) -> Terms:
    eps = float(jnp.finfo(t.dtype).eps)
    t = jnp.clip(t, eps, 1 - eps)
    value, slope, curvature = _derivatives(function, t)

    def as_slope(p: Array) -> Slope:
        # Rounding can take a derivative of ℓ just out of its range, and its log must stay finite.
        p = jnp.where(p < eps**2, eps**2, jnp.where(p > 1, 1, p))
        return Slope(log_probability(p, 1 - p), 1 - p)

    by_x, by_y = as_slope(value - t * slope), as_slope(value + (1 - t) * slope)
    return Terms(by_x, by_y, jnp.where(curvature < 0, 0, curvature), jnp.log(t * t * (1 - t)))


def _on_grid(function: CapturedFunction, t: Any) -> tuple[Array, Array, Array]:
    return jax.vmap(functools.partial(_derivatives, function))(t)


def bend(function: CapturedFunction) -> Array:
    t = jnp.linspace(0.005, 0.995, 199)
    mass = _on_grid(function, t)[2] * t * (1 - t)
    at = jnp.where(mass >= 0.999 * mass.max(), t, t[0]).max()
    return jnp.log((1 - at) / at)


def is_sound(function: CapturedFunction) -> Array:
    """Check the bounds and the convexity on a coarse grid, as can be done inside a trace."""
    t = jnp.linspace(_EDGE, 1 - _EDGE, 17)
    value, _, curvature = _on_grid(function, t)
    return (
        (value > jnp.maximum(t, 1 - t) - _SLACK)
        & (value < 1 + _SLACK)
        & (curvature > -_SLACK * (1 + 1 / (t * (1 - t))))
    ).all()


_examine = Program(_on_grid)


def _fault(function: CapturedFunction) -> str:
    t = np.linspace(_EDGE, 1 - _EDGE, 1001)
    value, slope, curvature = map(np.asarray, _examine(function, t))
    for bad, fault in (
        (~np.isfinite(value + slope + curvature), "It or a derivative is not finite"),
        (value > 1 + _SLACK, "It is above its upper bound of 1"),
        (value < np.maximum(t, 1 - t) - _SLACK, "It is below its lower bound of max(t, 1 − t)"),
        (_turns(t, value) < -_SLACK, "It is not convex"),
        (curvature * t * (1 - t) < -_SLACK, "It is not convex"),
    ):
        if bad.any():
            return f"{fault} at t = {t[bad.argmax()]:.3g}."
    # A rise in the slope that stays however far one zooms in is a kink.
    for _ in range(2):
        i = _turns(t, value).argmax()
        t = np.linspace(t[i], t[i + 2], len(t))
        value = np.asarray(_examine(function, t)[0])
    if _turns(t, value).max() > 1e-3:
        return f"It has a kink at t = {t[0]:.3g}. Round it off, as Tawn does with a large theta."
    return ""


def _turns(t: np.ndarray, value: np.ndarray) -> np.ndarray:
    """Give the rise in slope from chord to chord. A derivative is not to be trusted at a kink."""
    return np.diff(np.diff(value) / np.diff(t))
