"""The log-likelihood and its derivatives, compiled once per model and data shape."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from igjax._space import Space
from igjax.copulas._base import Copula


class Likelihood(eqx.Module):
    """The weighted mean log density, as a function of the unconstrained vector."""

    space: Space
    build: Callable[[Any], Copula]
    u: Array
    shares: Array
    """The weights, scaled to sum to 1."""
    barrier: Array | None = None
    """The weight of a term that keeps every row off the edge of a moving support."""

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
        value, gradient = _value_and_gradient(self, x)
        return np.asarray(value, float), np.asarray(gradient, float)


@jax.jit
def log_room(model: Copula, u: Array) -> Array:
    """For each row: −inf on the edge of a support that moves, and 0 far from any."""
    model, point, valid = model._prepare(u)
    room = model._log_room(point)
    return jnp.zeros(valid.shape, u.dtype) if room is None else room


class Expansion(NamedTuple):
    """The mean log-likelihood to second order around a point."""

    value: Any
    gradient: Any
    information: Any
    """Minus the Hessian."""
    scores: Any = None
    """Each row's gradient, (n, p). Only with `ranks`."""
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
    return jax.jit(_expand, static_argnames="ranks", compiler_options=options)


def _expand(likelihood: Likelihood, x: Array, ranks: bool) -> Expansion:
    def total(x: Array, u: Array) -> tuple[Array, Array]:
        rows = likelihood.rows(x, u)
        return jnp.sum(likelihood.shares * rows), rows

    def first_order(x: Array) -> tuple[Any, Any]:
        with_gradients = jax.value_and_grad(total, (0, 1) if ranks else (0,), has_aux=True)
        (value, rows), gradients = with_gradients(x, likelihood.u)
        return (rows, *gradients), (value, gradients[0])

    (scores, hessian, *drifts), (value, gradient) = jax.jacfwd(first_order, has_aux=True)(x)
    information = -(hessian + hessian.T) / 2
    return Expansion(value, gradient, information, *((scores, *drifts) if ranks else ()))
