"""Running an optax optimiser uphill."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from igjax.inference._likelihood import Expansion, Likelihood
from igjax.inference._staging import ByProgram

_LBFGS = ByProgram(optax.lbfgs(), "the default")


class _Walker(NamedTuple):
    """The optimiser moves z, and x = origin + basis @ z. It minimises, so signs are flipped."""

    origin: Any
    basis: Any
    z: Any
    loss: Any
    gradient: Any
    state: Any


@jax.jit(static_argnums=0)
def _step(optimizer: ByProgram, likelihood: Likelihood, walker: _Walker) -> _Walker:
    def loss(z: Array) -> Array:
        return -likelihood(walker.origin + walker.basis @ z)

    z, state = _update(optimizer.target, walker, loss)
    if optimizer is _LBFGS:  # its line search has just computed both
        value, gradient = (optax.tree.get(state, name) for name in ("value", "grad"))
    else:
        value, gradient = jax.value_and_grad(loss)(z)
    return _strong(walker._replace(z=z, loss=value, gradient=gradient, state=state))


def _update(optimizer: Any, walker: _Walker, loss: Callable[[Array], Array]) -> tuple[Array, Any]:
    extra = {"value": walker.loss, "grad": walker.gradient, "value_fn": loss}
    updates, state = optimizer.update(walker.gradient, walker.state, walker.z, **extra)
    return optax.apply_updates(walker.z, updates), state


def _strong(tree: Any) -> Any:
    """Without weak types, which would make the second step compile again."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), tree)


@jax.jit(static_argnums=0)
def _initial_state(optimizer: ByProgram, z: Array) -> Any:
    return _strong(optimizer.target.init(z))


class Optimiser:
    """L-BFGS, or the user's choice, bound to one likelihood."""

    def __init__(self, optimizer: Any, likelihood: Likelihood, size: int) -> None:
        self.likelihood, self.is_default, self.size = likelihood, optimizer is None, size
        self.optimizer = _LBFGS if optimizer is None else self._keyed(optimizer)

    def lower(self) -> Any:
        """The step, ready to compile."""
        state = _initial_state(self.optimizer, np.zeros(self.size))
        return _step.lower(self.optimizer, self.likelihood, self._blank(state))

    def climb(
        self, step: Any, x: np.ndarray, local: Expansion, floor: float, budget: int, bar: Any
    ) -> tuple[np.ndarray, int]:
        """The best point found from `x`, and the steps taken.

        L-BFGS works in units set by the curvature at `x`, or by `floor` where that is less.
        """
        origin, basis, z = np.zeros_like(x), np.eye(len(x)), x
        if self.is_default:
            origin, z = x, np.zeros_like(x)
            if np.isfinite(local.information).all():
                curvatures, axes = np.linalg.eigh(local.information)
                basis = axes / np.sqrt(np.maximum(abs(curvatures), floor))
        elif not np.isfinite(x).all():  # a parameter on its bound stays there
            origin, z = np.where(np.isfinite(x), 0, x), np.where(np.isfinite(x), x, 0)
        state = _initial_state(self.optimizer, z)
        walker = _Walker(origin, basis, z, -local.value, -local.gradient @ basis, state)

        tolerance = np.finfo(self.likelihood.u.dtype).eps ** 0.5
        best_loss, best_z, steps, idle = -local.value, z, 0, 0
        while steps < budget and np.abs(np.asarray(walker.gradient)).max() > tolerance:
            walker, steps = step(self.likelihood, walker), steps + 1
            loss = float(walker.loss)
            bar.set_postfix_str(f"mean log-likelihood {-loss:.6f}", refresh=False)
            bar.update()
            idle = 0 if loss < best_loss else idle + 1
            if -np.inf < loss <= best_loss:
                best_loss, best_z = loss, np.asarray(walker.z)
            # A line search that finds nothing twice is done; momentum may yet come back.
            if not np.isfinite(loss) or (self.is_default and idle == 2):
                break
        return origin + basis @ best_z, steps

    def _blank(self, state: Any) -> _Walker:
        zeros = np.zeros(self.size)
        return _Walker(zeros, np.eye(self.size), zeros, np.zeros(()), zeros, state)

    def _keyed(self, optimizer: Any) -> ByProgram:
        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise ValueError(
                f"optimizer must be an optax optimiser, such as optax.adam(0.05); got {optimizer!r}."
            )
        optimizer = optax.with_extra_args_support(optimizer)

        def exercise(walker: _Walker) -> Any:
            start = optimizer.init(walker.z)
            return start, _update(optimizer, walker, lambda z: jnp.sum(jnp.cos(z)))

        state = jax.eval_shape(lambda z: optimizer.init(z), np.zeros(self.size))
        return ByProgram.of(optimizer, exercise, self._blank(state))
