"""Whether a subclass's method gives the values of the one that it inherits.

The two are compared at fixed points, and so a difference that lies between them can be missed.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.special import expit

_MEASURES = ("kendall_tau", "spearman_rho", "tail_dependence")
METHODS = (
    *("log_prob", "cdf", "survival", "icdf", "rosenblatt", "inverse_rosenblatt", "sample"),
    *_MEASURES,
)
FORMULAS = {
    "cdf_formula": "cdf",
    "log_density_formula": "log_prob",
    "conditional_formula": "rosenblatt",
    "quantile_formula": "inverse_rosenblatt",
    "reverse_conditional_formula": "rosenblatt",
    "reverse_quantile_formula": "inverse_rosenblatt",
    "sample_formula": "sample",
    "tau_formula": "kendall_tau",
    "rho_formula": "spearman_rho",
    "tail_formula": "tail_dependence",
}
"""Each formula, with the method that gives the same quantity."""
GENERATORS = ("psi", "kappa", "inverse")

_POINTS, _DRAWS = 128, 1000
# The points come within e^−6 of the faces, where a textbook formula still has its digits.
_REACH = 6.0
_TOLERANCE, _TOLERANCE_OF_AN_ESTIMATE = 1e-5, 2e-2
_STANDARD_ERRORS = 6


def differs(member: Any, name: str, inherited: Callable[..., Any]) -> bool:
    """Compare a method or a formula of one concrete member with what igjax computes."""
    own, method, key = getattr(member, name), FORMULAS.get(name, name), jax.random.key(0)
    if name in GENERATORS:
        x = _levels(1)[:, 0] if name == "inverse" else np.geomspace(0.01, 20, _POINTS)
        return _apart(own(x), inherited(member, x), _TOLERANCE)
    built_in = functools.partial(_inherited, member)
    if method == "sample":
        draws = own(key, (_DRAWS,)) if name == method else _draws_by_formula(own, key)
        return _from_another_law(draws, built_in("sample", key, (_DRAWS,)))
    if method in _MEASURES:
        found = [own((j, j)) for j in (0, 1)] if name == "tail_formula" else own()
        return _apart(found, built_in(method), 1e-3)

    points = _levels(*member.event_shape or (1,))
    if name == "pickands" or not member.event_shape:
        points = points[:, 0] if name in ("pickands", "icdf") else built_in("icdf", points[:, 0])
    elif not hasattr(member, "rosenblatt"):
        points = built_in("sample", key, (_POINTS,))
    is_rough = "exact_cdf" not in getattr(
        getattr(member, "copula", member), "offers", ["exact_cdf"]
    )
    tolerance = _TOLERANCE_OF_AN_ESTIMATE if is_rough and method != "log_prob" else _TOLERANCE
    if name == method:
        return _apart(own(points), built_in(name, points), tolerance)

    if name.startswith("reverse_"):
        built_in = functools.partial(_inherited, member.marginal([1, 0]))
    expected, columns = np.asarray(built_in(method, points)), list(points.T)
    if method == "inverse_rosenblatt":
        columns[:-1] = expected.T[:-1]
    found = jax.vmap(own)(*columns)
    return _apart(found, expected if expected.ndim == 1 else expected[:, -1], tolerance)


def _inherited(member: Any, name: str, *arguments: Any) -> Any:
    base = next(kind for kind in type(member).__mro__ if kind.__module__.startswith("igjax."))
    return getattr(base, name)(member, *arguments)


def _levels(dim: int) -> np.ndarray:
    """Spread half of the points evenly over the cube, and half on the logit scale."""
    even = np.random.default_rng(0).uniform(0.01, 0.99, (_POINTS, dim))
    return np.concatenate([even[::2], expit(_REACH * (2 * even[1::2] - 1))])


def _apart(found: Any, expected: Any, tolerance: float) -> bool:
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    if found.shape != expected.shape:
        return True
    # A formula may overflow at some points of a strong member, and that shows no other law.
    lost = np.isnan(found) | ((found < -30) & (expected < -30))
    return not (np.isclose(found, expected, tolerance, tolerance / 10) | lost).all() or lost.all()


def _draws_by_formula(formula: Callable[..., Any], key: jax.Array) -> jax.Array:
    return jax.vmap(lambda key: jax.numpy.asarray(formula(key)))(jax.random.split(key, _DRAWS))


def _from_another_law(found: Any, expected: Any) -> bool:
    """Compare how often draws fall below some points. Another algorithm may give the same law."""
    if np.shape(found) != np.shape(expected):
        return True
    samples = [np.asarray(draws).reshape(_DRAWS, -1)[:, :2] for draws in (found, expected)]
    corners = samples[1][:_POINTS, None]
    first, second = ((draws <= corners).all(-1).mean(-1) for draws in samples)
    share = (first + second) / 2
    error = np.sqrt(2 * (share * (1 - share) + 1 / _DRAWS) / _DRAWS)
    return bool((abs(first - second) > _STANDARD_ERRORS * error).any())
