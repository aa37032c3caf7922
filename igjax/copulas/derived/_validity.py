"""A numerical check that the formulas of a family describe one copula, with a density.

A function is a copula if its margins are uniform and every box has a probability of 0 or more
(Nelsen, 2006, section 2.2). Given a density, the second holds if each conditional cdf rises from 0
to 1. Both are examined at fixed points, and so a fault that lies between them can be missed.
"""

import collections
import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from igjax._jax import current_settings, gathered, in_common_dtype, in_float64, is_traced
from igjax._programs import Program, forget_if_changed
from igjax.copulas.derived._declaration import FORMULAS, PAIR_FORMULAS, check_attributes, is_defined
from igjax.copulas.derived._point import (
    cdf_derivative,
    closed_form,
    conditional_cdf,
    conditional_quantile,
    given_columns,
    point_log_density,
)
from igjax.core import clamp, registered_name

_POINTS = 4096
# Half of the points are spread evenly on the logit scale, to within e^−7 of the faces.
_REACH = 7.0
_TOLERANCE = 1e-5
_MOST_MEMBERS = 8

OVERFLOW = (
    "A formula, or its derivative, may overflow where the dependence is strong: write its powers "
    "in logarithms, or define closed forms such as log_density_formula."
)
_DIGITS = "If it is right on paper, it has overflowed or lost its digits there: rewrite it"
_FAULTS = {
    "margin": "cdf_formula must equal one column's value where all the others are 1, and be 0 "
    f"where any is 0, but {{margin}}. {_DIGITS}",
    "nan": "a formula or its derivative is NaN at {point}, as from 0 / 0 or a power of 0. Rewrite "
    "it, or leave these values out of its ranges",
    "density": "its density is negative at {point}. Narrow its ranges to where it is a "
    f"copula. {_DIGITS}",
    "range": "a conditional cdf is outside [0, 1] at {point}",
    "closed conditional": "a conditional formula is not the derivative of cdf_formula at {point}. "
    "Mend one, or leave it out",
    "closed density": "log_density_formula does not agree with the other formulas at {point}. "
    "Mend it, or leave it out",
    "exchangeable": "it is declared exchangeable, but its density at {point} changes when the "
    "columns are permuted. Set exchangeable = False",
    "inverse": "a conditional cdf does not undo its quantile at the probabilities {point}. Either "
    "a quantile formula is wrong, or that cdf jumps or does not run from 0 to 1. A copula with a "
    "jump has no density, and igjax needs one",
}


def check_member(copula: Any) -> None:
    """Refuse a new member whose parameters are out of range, or give no copula."""
    check_attributes(copula)
    refresh_formulas(copula)
    if fault := formula_fault(copula):
        raise ValueError(f"{fault}.")


def refresh_formulas(copula: Any) -> None:
    """Drop compiled code that a change in a user's formula has outdated."""
    kind = type(copula)
    if kind.__module__.startswith("igjax."):
        return
    counts = dict.fromkeys(("cdf_formula", "log_density_formula"), copula.dim)
    counts |= {"tau_formula": 0, "rho_formula": 0}
    names = [name for name in FORMULAS + PAIR_FORMULAS if is_defined(kind, name)]

    def use(x: Array) -> list[Any]:
        member = copula._map_leaves(lambda leaf, rank: x + np.zeros(_event_shape(leaf, rank)))
        special: dict[str, Any] = {"sample_formula": [jax.random.key(0)], "tail_formula": [(0, 0)]}
        return [getattr(member, n)(*special.get(n, [x] * counts.get(n, 2))) for n in names]

    events = jax.tree.leaves(copula._map_leaves(lambda *leaf: str(_event_shape(*leaf))))
    forget_if_changed(kind, (jax.tree.structure(copula), *events), use)


def _event_shape(leaf: ArrayLike, rank: int) -> tuple[int, ...]:
    return np.shape(leaf)[np.ndim(leaf) - rank :]


def formula_fault(copula: Any) -> str:
    """Say why the formulas give no copula, or give "". Traced parameters cannot be examined."""
    if is_traced(copula) or registered_name(type(copula)):  # The tests examine igjax's own.
        return ""
    # The check runs at once even inside a user's jit, where its result would be traced.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(_first_fault, copula, current_settings()).result()


def _first_fault(copula: Any, settings: Callable[[], Any]) -> str:
    even, spread = _points(copula.dim)
    with settings(), in_float64(), jax.debug_nans(False), jax.debug_infs(False):
        for member in _extreme_members(copula):
            faults, draws = jax.tree.map(np.asarray, _examine(member, even, spread))
            for name, message in _FAULTS.items():
                if name in faults and faults[name].any():
                    point = (even if name == "inverse" else spread)[faults[name].argmax()]
                    margin = _worst_margin(member, point) if name == "margin" else ""
                    cause = message.format(point=_written(point), margin=margin)
                    return f"{member!r} is not a copula: {cause}"
            # The points are a lattice of low discrepancy, which is less even in many dimensions.
            gaps = abs(np.sort(draws, 0) - np.linspace(0, 1, _POINTS)[:, None]).max(0)
            if gaps.max() > (0.01 if copula.dim < 4 else 0.04):
                return f"{member!r} is not a copula: column {gaps.argmax()} is not uniform"
    return ""


def _written(point: np.ndarray) -> str:
    return f"({', '.join(f'{x:.4g}' for x in point)})"


def _worst_margin(member: Any, u: np.ndarray) -> str:
    """Describe the face beside `u` on which the cdf is furthest from what it must be."""
    own = np.eye(len(u), dtype=bool)
    faces = np.concatenate([np.where(own, u, 1), np.where(own, 1e-9 * u, u)])
    found = np.array([cdf_derivative(member, dict(enumerate(jnp.asarray(x)))) for x in faces])
    worst = np.argmax(abs(found - faces.min(1)))
    return f"C{_written(faces[worst])} = {found[worst]:.6g}"


def _extreme_members(copula: Any) -> list[Any]:
    """Pick out of a batch the members that have the least or the greatest of some parameter."""
    shape, chosen = copula.batch_shape, [0]

    def flat(leaf: ArrayLike, rank: int) -> np.ndarray:
        event = _event_shape(leaf, rank)
        return np.broadcast_to(gathered(leaf), shape + event).reshape(math.prod(shape), *event)

    if not math.prod(shape):
        return []
    rows = copula._map_leaves(flat)
    for leaf in jax.tree.leaves(rows):
        elements = leaf.reshape(len(leaf), -1)
        chosen += [*elements.argmax(0), *elements.argmin(0)]
    distinct = list(dict.fromkeys(chosen))[:_MOST_MEMBERS]
    return [jax.tree.map(lambda leaf, i=i: np.asarray(leaf[i], float), rows) for i in distinct]


@functools.cache
def _points(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Give points that are even in the cube, and points that also crowd its corners."""
    # The steps are the powers of a root of xᵈ⁺¹ = x + 1, which generalises the golden ratio.
    root = functools.reduce(lambda x, _: (1 + x) ** (1 / (dim + 1)), range(60), 2.0)
    lattice = (0.5 + np.arange(1, _POINTS + 1)[:, None] * root ** -np.arange(1.0, dim + 1)) % 1
    edge = 1 / (1 + math.exp(_REACH))
    even, crowded = edge + (1 - 2 * edge) * lattice, 1 / (1 + np.exp(_REACH * (1 - 2 * lattice)))
    return even, np.concatenate([even[: _POINTS // 2], crowded[: _POINTS // 2]])


@Program
def _examine(member: Any, even: Array, spread: Array) -> tuple[dict[str, Array], Array]:
    member, even, spread = in_common_dtype((member, even, spread))
    faults = jax.vmap(functools.partial(_faults_at, member))(spread)
    faults["inverse"], draws = jax.vmap(functools.partial(_round_trip, member))(even)
    return faults, draws


def _differ(a: Array, b: Array | float) -> Array:
    tolerance = max(_TOLERANCE, float(jnp.finfo(a.dtype).eps) ** (1 / 3))
    return ~(abs(a - b) <= tolerance * (1 + abs(a)))


def _orders(member: Any) -> list[list[int]]:
    """List the orders of conditioning for which the family may have written formulas."""
    is_reversed = any(is_defined(type(member), n) for n in PAIR_FORMULAS if "reverse" in n)
    return [list(range(member.dim))] + [[1, 0]] * is_reversed


def _faults_at(member: Any, u: Array) -> dict[str, Array]:
    kind, point = type(member), dict(enumerate(u))
    has_cdf, log_density = is_defined(kind, "cdf_formula"), point_log_density(member, point)
    found: dict[str, list[Array]] = collections.defaultdict(list)
    found["density"].append(jnp.isnan(log_density))

    for j in range(member.dim * has_cdf):
        found["margin"].append(_differ(cdf_derivative(member, {j: u[j]}), u[j]))
        found["margin"].append(abs(cdf_derivative(member, point | {j: 1e-9 * u[j]})) > _TOLERANCE)
    for order in _orders(member):
        for k, column in list(enumerate(order))[1:]:
            given = {j: u[j] for j in order[:k]}
            # Where the density is 0, there may be nothing to condition on.
            p, counts = conditional_cdf(member, given, column, u[column]), log_density > -jnp.inf
            found["nan"].append(jnp.isnan(p) & (counts | jnp.isnan(log_density)))
            found["range"].append(counts & _differ(p, clamp(p)))
            if has_cdf and closed_form(member, "conditional_formula", given, column):
                derived = given_columns(member, {column: u[column]}, given)
                found["closed conditional"].append(jnp.isfinite(derived) & _differ(p, derived))

    if is_defined(kind, "log_density_formula"):
        derived = jnp.exp(point_log_density(member, point, derived=True))
        found["closed density"].append(
            jnp.isfinite(derived) & _differ(jnp.exp(log_density), derived)
        )
    if member.exchangeable:
        # A swap and a rotation generate every permutation.
        for turn in {(1, 0, *range(2, member.dim)), (*range(1, member.dim), 0)}:
            other = point_log_density(member, {j: u[i] for j, i in enumerate(turn)})
            found["exchangeable"].append(_differ(jnp.exp(log_density), jnp.exp(other)))
    return {name: jnp.stack(flags).any() for name, flags in found.items()}


def _round_trip(member: Any, w: Array) -> tuple[Array, Array]:
    """Turn probabilities into a draw, and say whether the conditional cdfs fail to undo that."""
    misses = []
    for first, *rest in reversed(_orders(member)):
        point = {first: w[first]}
        for j in rest:
            x = conditional_quantile(member, point, j, w[j])
            misses.append(_differ(conditional_cdf(member, point, j, x), w[j]))
            point = point | {j: x}
    return jnp.stack(misses).any(), jnp.stack(list(point.values()))
