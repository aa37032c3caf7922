"""The log-likelihood and its derivatives, compiled once per model and data shape."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from igjax._space import Slot, Space
from igjax.copulas._parametric import Parametric

_STEP, _TRIES = 1e-4, 4


class Likelihood(eqx.Module):
    """The weighted mean log density, as a function of the unconstrained vector."""

    space: Space
    build: Callable[[Any], Parametric]
    u: Array
    shares: Array
    """The weights, scaled to sum to 1."""
    barrier: Array | None = None
    """The weight of a term that keeps every row off the edge of a moving support."""
    with_scores: bool = eqx.field(static=True, default=False)
    """Whether an expansion has what a sandwich estimate needs."""
    differenced: bool = eqx.field(static=True, default=False)
    """Whether second derivatives come from `expand_by_differences`."""

    def rows(self, x: Array, u: Array) -> Array:
        model = self.build(self.space.params(x))
        values = model.log_prob(u)
        if self.barrier is not None:
            values += self.barrier * log_room(model, u)
        # A row of weight 0 must count for nothing even where its density is 0.
        return jnp.where(self.shares > 0, values, 0)

    def __call__(self, x: Array) -> Array:
        return jnp.sum(self.shares * self.rows(x, self.u))

    def with_gradient(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value and gradient, compiled, and brought to the host."""
        if self.differenced:  # one program then serves for everything
            (value, _), (gradient, *_) = _first_order(self, x)
        else:
            value, gradient = _value_and_gradient(self, x)
        return np.asarray(value, float), np.asarray(gradient, float)


@jax.jit
def log_room(model: Parametric, u: Array) -> Array:
    """For each row: −inf on the edge of a support that moves, and 0 far from any."""
    room = model._room(u)
    return jnp.zeros(len(u), u.dtype) if room is None else room


class Expansion(NamedTuple):
    """The mean log-likelihood to second order around a point."""

    value: Any
    gradient: Any
    information: Any
    """Minus the Hessian."""
    scores: Any = None
    """Each row's gradient, (n, p). Only `with_scores`."""
    drifts: Any = None
    """The derivative of each row's share of the gradient in its u, (n, dim, p). Likewise."""


@jax.jit
def _value_and_gradient(likelihood: Likelihood, x: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(likelihood.__call__)(x)


@functools.cache
def jitted_expansion() -> Any:
    """`_expand` under `jit`, with XLA's older CPU emitters if it has them: they compile sooner."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(jnp.negative, compiler_options=options).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        options = {}
    return jax.jit(_expand, compiler_options=options)


def _differentiate(likelihood: Likelihood, x: Array) -> Any:
    """The value and the rows, and the gradients in x and, `with_scores`, in u."""

    def total(x: Array, u: Array) -> tuple[Array, Array]:
        rows = likelihood.rows(x, u)
        return jnp.sum(likelihood.shares * rows), rows

    by = (0, 1) if likelihood.with_scores else (0,)
    return jax.value_and_grad(total, by, has_aux=True)(x, likelihood.u)


_first_order = jax.jit(_differentiate)


def _expand(likelihood: Likelihood, x: Array) -> Expansion:
    def twice(x: Array) -> tuple[Any, Any]:
        return (_differentiate(likelihood, x),) * 2

    return _assemble(likelihood, *jax.jacfwd(twice, has_aux=True)(x))


def expand_by_differences(likelihood: Likelihood, x: np.ndarray) -> Expansion:
    """From central differences of exact gradients."""

    def at(x: np.ndarray) -> Any:
        return jax.tree.map(np.asarray, _first_order(likelihood, x))

    def slope(i: int, step: float) -> Any:
        ends = (at(x + side * step * np.eye(len(x))[i]) for side in (1, -1))
        with np.errstate(invalid="ignore"):
            return jax.tree.map(lambda a, b: (a - b) / (2 * step), *ends)

    def best_slope(i: int, slot: Slot) -> Any:
        # A coefficient may be in any units, and an edge may be near: the curvature shows both.
        step, longest = _STEP, _STEP if slot.scaled else np.inf
        for _ in range(_TRIES):
            found = slope(i, step)
            curvature = abs(found[1][0][i])
            better = min(_STEP / curvature**0.5 if curvature else np.inf, 1e4 * step, longest)
            better = better if np.isfinite(curvature) else step / 100
            if step / 10 < better < 100 * step or not np.isfinite(centre[0][0]):
                break
            step = better
        return found

    centre = at(x)
    slopes = [best_slope(i, slot) for i, (_, slot) in enumerate(likelihood.space.coordinates)]
    return _assemble(likelihood, jax.tree.map(lambda *s: np.stack(s, -1), *slopes), centre)


def _assemble(likelihood: Likelihood, slopes: Any, first_order: Any) -> Expansion:
    ((_, scores), (hessian, *drifts)), ((value, _), (gradient, *_)) = slopes, first_order
    information = -(hessian + hessian.T) / 2
    return Expansion(
        value, gradient, information, *((scores, *drifts) if likelihood.with_scores else ())
    )
