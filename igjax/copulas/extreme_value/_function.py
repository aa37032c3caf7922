"""A user's Pickands function: its checks, and the terms that follow from it.

The function is traced once, in float64. The arrays that it captured become the copula's parameters.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun
from scipy.special import expit

from igjax._jax import in_float64, is_traced, with_slope
from igjax._programs import CapturedFunction, Program, on_host_terms
from igjax.copulas.extreme_value import _ends as ends
from igjax.copulas.extreme_value._formulas import Terms
from igjax.core import kind_of

# A formula may fail at 0 and 1 themselves.
_EDGE, _SLACK = 1e-9, 1e-6
# The checks use one size of grid, so that they share a program. Its logits go this far.
_GRID, _REACH = 1001, 16.0
# A rise in the slope of this size counts as a kink, and is sought at this many places.
_KINK, _MOST_PEAKS = 1e-3, 8
# An error of this size in the log of a continued derivative earns a warning.
_DOUBTFUL = 0.02
_ARITHMETIC = ("add", "sub", "mul", "div", "neg", "pow", "integer_pow", "exp", "log", "sqrt")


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
        if on_host_terms(function) and (doubt := _doubt(function)):
            warnings.warn(doubt, stacklevel=5)
    return function


def map_captured(f: Callable[[Array, int], object], function: CapturedFunction) -> CapturedFunction:
    """Replace each captured array by `f(array, its rank when it was traced)`."""
    ranks = (len(var.aval.shape) for var in function.jaxpr.target.constvars)
    return dataclasses.replace(function, captured=list(map(f, function.captured, ranks)))  # type: ignore[arg-type]


def _derivatives(function: CapturedFunction, t: Array) -> tuple[Array, Array, Array]:
    """Give A, A′ and A″ at one t."""
    (value, slope), (_, curvature) = with_slope(with_slope(functools.partial(_call, function)))(t)
    return value, slope, curvature


def _call(function: CapturedFunction, t: Array) -> Array:
    """Evaluate the function, with its arithmetic on float32 parameters done in the type of t.

    If 1 / θ were rounded, A would miss its lower bound by more than the terms that matter there.
    """
    program = function.jaxpr.target
    if all(var.aval.dtype != np.float32 for var in program.constvars):
        kinds = (var.aval.dtype for var in program.constvars)
        captured = list(map(jnp.astype, function.captured, kinds))
        return dataclasses.replace(function, captured=captured)(t)
    known = dict(zip([*program.constvars, *program.invars], [*function.captured, t], strict=True))

    def read(atom: Any, widened: bool) -> Array:
        is_wide = widened and jnp.issubdtype(atom.aval.dtype, jnp.floating)
        value = atom.val if isinstance(atom, Literal) else known[atom]
        return jnp.asarray(value, t.dtype if is_wide else atom.aval.dtype)

    for step in program.eqns:
        if step.primitive.name in _ARITHMETIC:
            results = [step.primitive.bind(*(read(v, True) for v in step.invars), **step.params)]
        elif step.primitive.name == "convert_element_type" and step.params["new_dtype"] == t.dtype:
            results = [read(step.invars[0], True).astype(t.dtype)]
        else:
            # Any other step may hold a program of its own, which has been traced for its types.
            inputs = list(dict.fromkeys(v for v in step.invars if not isinstance(v, Literal)))
            alone = program.replace(constvars=[], invars=inputs, outvars=step.outvars, eqns=[step])
            results = jaxpr_as_fun(ClosedJaxpr(alone, []))(*(read(v, False) for v in inputs))
        known.update(zip(step.outvars, results, strict=True))
    return read(program.outvars[0], True)


def terms(function: CapturedFunction, r: Array) -> Terms:
    return ends.terms(functools.partial(_derivatives, function), r)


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


@Program
def _continued(function: CapturedFunction, r: Array) -> Terms:
    return jax.vmap(functools.partial(terms, function))(r)


def _fault(function: CapturedFunction) -> str:
    t = np.linspace(_EDGE, 1 - _EDGE, _GRID)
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
    if (kink := _kink(function)) is not None:
        return f"It has a kink at t = {kink:.3g}. Round it off, as Tawn does with a large theta."
    return ""


def _kink(function: CapturedFunction) -> float | None:
    """Find a rise in the slope that stays however far one zooms in.

    The grid is even in the logit, since a smooth function may be infinitely curved at 0 and 1.
    """

    def rises(odds: np.ndarray) -> np.ndarray:
        t = expit(odds)
        rounding = 16 * np.finfo(float).eps / np.diff(t)[1:]
        return _turns(t, np.asarray(_examine(function, t)[0])) - rounding

    whole = np.linspace(-_REACH, _REACH, _GRID)
    first = np.pad(rises(whole), 1)
    peaks = np.flatnonzero(
        (first[1:-1] >= np.maximum(first[:-2], first[2:])) & (first[1:-1] > _KINK)
    )
    for i in peaks[np.argsort(-first[peaks + 1])][:_MOST_PEAKS]:
        odds, heights = whole, []
        for _ in range(2):
            odds = np.linspace(odds[i], odds[i + 2], _GRID)
            i = (found := rises(odds)).argmax()
            heights.append(found[i])
        if heights[1] > max(_KINK, heights[0] / 4):
            return float(expit(odds[i + 1]))
    return None


def _doubt(function: CapturedFunction) -> str:
    """Test the continuation where a derivative of ℓ is tiny, but still has three digits."""
    r = np.linspace(-_REACH, _REACH, _GRID)
    t = expit(-r)
    value, slope, _ = map(np.asarray, _examine(function, t))
    vanishing = value + np.where(r > 0, 1 - t, -t) * slope
    if not (tested := (vanishing > 1e-12) & (vanishing < 1e-9)).any():
        return ""
    found = _continued(function, r)
    logs = np.where(r > 0, found.by_y.log, found.by_x.log)
    if (error := abs(logs[tested] - np.log(vanishing[tested])).max()) < _DOUBTFUL:
        return ""
    return (
        "ExtremeValue: near t = 0 or 1 this function is within rounding of its lower bound, so its "
        f"derivatives are continued there, and their logs are off by {error:.1g} or more. "
        "Densities and conditional probabilities below 1e-8 are rough. For those, use a named "
        "family."
    )


def _turns(t: np.ndarray, value: np.ndarray) -> np.ndarray:
    """Give the rise in slope from chord to chord. A derivative is not to be trusted at a kink."""
    return np.diff(np.diff(value) / np.diff(t))
