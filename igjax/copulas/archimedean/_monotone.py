"""A numerical check that a user's ψ generates a copula with a density in a given dimension.

ψ must fall from 1 to 0 and have (−1)ᵏ ψ⁽ᵏ⁾ ≥ 0 for k ≤ d (McNeil and Nešlehová, 2009). The signs
are checked on a grid. A jump in a derivative is found by comparing the integral of the radial
density with the change in the radial survival function.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from igjax._jax import in_float64, is_traced, leading, promote
from igjax._numerics import Tails, tanh_sinh
from igjax._programs import Program
from igjax.copulas.archimedean import _radius as radius
from igjax.copulas.archimedean._generator import ArchimedeanGenerator, log_taylor_sum
from igjax.core import check_dim, checked

_EDGE = 1e-8
"""ψ is examined where its value lies between `_EDGE` and 1 − `_EDGE`."""


def check_generator(owner: str, generator: object, dim: int) -> int:
    """Return `dim` as an int, or raise an error if `generator` gives no copula there."""
    if not isinstance(generator, ArchimedeanGenerator):
        raise ValueError(
            f"{owner} needs a generator with its parameters, such as "
            f"igjax.generators.Gumbel(2.0); received {generator!r}."
        )
    dim = check_dim(owner, dim, generator._largest_dim)
    for name, (value, constraint) in generator._parameters_in(dim).items():
        checked(type(generator).__name__, name, value, constraint, f" when dim = {dim}")
    check_monotone(generator, dim)
    return dim


def check_monotone(generator: ArchimedeanGenerator, dim: int) -> None:
    if fault := monotone_fault(generator, dim):
        raise ValueError(fault + ".")


def monotone_fault(generator: Any, dim: int) -> str:
    """Say why a user's generator is not `dim`-monotone, or return "" if no fault is found.

    Built-in generators need no check, and traced ones cannot be checked.
    """
    if not generator._is_derived() or is_traced(generator):
        return ""
    with in_float64():
        found = _examine(generator, dim=dim)
    if is_traced(found):
        return ""
    ends, signs, mass, smooth_end = jax.tree.map(np.asarray, found)
    name = type(generator).__name__
    if not ends:
        return (
            f"{name} does not generate a copula: psi must fall from 1 at x = 0 to 0. If it does "
            "on paper, a difference in its formula has lost its digits at these parameters"
        )
    if not signs.all():
        k = int(signs.argmin())
        remedy = f"It can serve up to dim = {k - 1}" if k > 2 else "psi must fall, and be convex"
        return (
            f"{name} gives no copula in {dim} dimensions, since it is not {dim}-monotone: its "
            f"derivative of order {k} has the wrong sign, or is lost to rounding. {remedy}"
        )
    if not (mass and smooth_end):
        return (
            f"{name} is not {dim}-monotone, or its copula in {dim} dimensions has no density: one "
            f"of its first {dim - 1} derivatives jumps. Use a smoother psi, or fewer dimensions"
        )
    return ""


@Program
def _examine(generator: ArchimedeanGenerator, *, dim: int) -> tuple[Array, ...]:
    """Return whether ψ has the right limits, the right signs, no atom and a smooth end."""
    generator, like = promote((generator, jnp.asarray(0.0)))
    generator = jax.tree.map(lambda leaf: leaf[None], generator)
    at_zero, at_infinity = jnp.exp(generator._log_psi(leading([-1e6, 1e18], like)))
    ends = jnp.all((abs(at_zero - 1) < 1e-6) & (abs(at_infinity) < 1e-3))

    nodes, weights = tanh_sinh(641)
    w = Tails(*(leading(_EDGE + (1 - 2 * _EDGE) * t, like) for t in (nodes, nodes[::-1])))
    log_r = generator._log_inverse(w)
    logs = generator._log_derivatives(dim, log_r)
    signs = ~jnp.isnan(logs).reshape(dim + 1, -1).any(1)

    # A jump in a derivative is an atom of the radial law, so the density integrates to too little.
    density = jnp.exp(radius.log_density(dim, log_r, logs[dim]) - logs[1])
    survival = jnp.exp(log_taylor_sum(logs[:dim], log_r))
    missing = survival[-1] - survival[0] - jnp.sum(leading(weights, like) * density, 0)
    # Where ψ reaches 0, the last continuous derivative must be falling to 0 with it.
    bounded = generator._log_psi(log_r[:1] + 1)[0] == -jnp.inf
    falling = logs[dim - 1, np.searchsorted(nodes, 100 * _EDGE)] - logs[dim - 1, 0] > 1e-3
    return ends, signs, jnp.all(abs(missing) < 1e-2), jnp.all(falling | ~bounded)
