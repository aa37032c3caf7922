"""The optimiser of `traceable_fit`: BFGS that runs under `jit` and `vmap`.

After a step s over which the gradient falls by y, the estimate B of the inverse of minus the
Hessian becomes

    (I − ρ s yᵀ) B (I − ρ y sᵀ) + ρ s sᵀ,    ρ = 1 / (sᵀy)

(Nocedal and Wright, Numerical Optimization). A step that gains too little is cut to a quarter. That
backtracking is part of the one loop, so the gradient is compiled only once. With optax's line
search it would be compiled again, and compiling is most of a short job.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from igjax._jax import loops
from igjax.inference.likelihood import Likelihood

# The shortfall at which a search ends.
_SOUGHT = 1e-6


class Iterate(NamedTuple):
    z: Array
    value: Array
    gradient: Array
    inverse: Array
    """The estimate of the inverse of minus the Hessian."""
    step: Array
    """The step to try next."""
    radius: Array
    evaluations: Array
    converged: Array


def _bfgs(
    f: Callable[[Array], Array], start: Array, radius: Array, tolerance: Array, most: int
) -> Iterate:
    """Maximise an `f` whose curvature is of the order of 1.

    No coordinate moves by more than `radius`, which grows to twice the longest accepted move. The
    search has converged when the next step would gain less than `tolerance` / 2.
    """
    eps, eye = float(jnp.finfo(start.dtype).eps), jnp.eye(len(start), dtype=start.dtype)

    def advance(at: Iterate) -> Iterate:
        value, gradient = jax.value_and_grad(f)(at.z + at.step)
        first, s, y = at.evaluations == 0, at.step, at.gradient - gradient
        # This is Armijo's condition, with room for the rounding that hides a gain near the optimum.
        needed = at.value + 1e-4 * (at.gradient @ s) - 8 * eps * (1 + abs(at.value))
        good = jnp.isfinite(value) & jnp.isfinite(gradient).all() & (first | (value >= needed))

        curved = s @ y > eps * jnp.linalg.norm(s) * jnp.linalg.norm(y)
        rho = 1 / jnp.where(curved, s @ y, 1)
        turn = eye - rho * jnp.outer(s, y)
        updated = turn @ at.inverse @ turn.T + rho * jnp.outer(s, s)
        inverse = jnp.where(curved, updated, jnp.where(first, 1, 4) * at.inverse)
        direction = inverse @ gradient
        radius = jnp.maximum(at.radius, 2 * abs(s).max())
        step = direction * jnp.minimum(1, radius / abs(direction).max())
        converged = gradient @ direction < tolerance
        count = at.evaluations + 1
        moved = Iterate(at.z + s, value, gradient, inverse, step, radius, count, converged)
        stayed = at._replace(step=s / 4, evaluations=count)
        return jax.tree.map(lambda a, b: jnp.where(good, a, b), moved, stayed)

    def unfinished(at: Iterate) -> Array:
        moving = (at.evaluations == 0) | (abs(at.step).max() > eps)
        return moving & ~at.converged & (at.evaluations < most)

    zero, nan = jnp.zeros_like(start), jnp.full((), jnp.nan, start.dtype)
    origin = Iterate(start, nan, zero, eye, zero, radius, jnp.int32(0), jnp.asarray(False))
    return loops.while_loop(unfinished, advance, origin)


def maximise_along(
    likelihood: Likelihood,
    counts: Array,
    start: Array,
    basis: Array,
    radius: float | Array,
    most: int,
) -> tuple[Array, Iterate]:
    """Maximise over `start + basis @ z`, with the rows weighted by `counts`."""
    size, scaled = jnp.maximum(counts.sum(), len(counts)), likelihood.with_weights(counts)
    # In float32, the rounding of the gradient may end the search sooner.
    tolerance = jnp.maximum(_SOUGHT / size, (100 * jnp.finfo(start.dtype).eps) ** 2)
    origin, radius = jnp.zeros_like(basis[0]), jnp.asarray(radius, start.dtype)
    # A GPU multiplies matrices with 10 bits by default, and steps would be lost to rounding.
    with jax.default_matmul_precision("highest"):
        end = _bfgs(lambda z: scaled(start + basis @ z), origin, radius, tolerance, most)
        return start + basis @ end.z, end
