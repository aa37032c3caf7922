"""Maximising a likelihood with the user's optax optimiser.

The loop is on the host, so that it runs the same compiled gradient as the default optimiser.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from igjax._jax import PyTree
from igjax._programs import ByProgram, Program
from igjax.inference.likelihood import Likelihood, Objective
from igjax.inference.optimise._optimiser import Watch, epsilon

T = TypeVar("T")


class Point(NamedTuple):
    """A point with its loss, which is minus the mean log-likelihood, and the gradient of that."""

    z: np.ndarray
    loss: Any
    gradient: np.ndarray


class WithOptax:
    """An `Optimiser` for one problem. It moves x itself, as the user's step sizes expect."""

    def __init__(
        self, optimizer: optax.GradientTransformation, objective: Objective, x: np.ndarray
    ) -> None:
        self.objective, self.x, size = objective, x.copy(), x.shape[1]
        self.value, self.steps, self._ended = np.zeros(len(x)), np.zeros(len(x), int), set[int]()
        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise ValueError(
                "optimizer must be an optax optimiser, such as optax.adam(0.05); "
                f"got {optimizer!r}."
            )
        optimizer, zeros = optax.with_extra_args_support(optimizer), np.zeros(size)
        self.searches = False
        """Whether it evaluates the loss by itself, as a line search does."""

        def loss(z: Array) -> Array:
            self.searches = True
            return jnp.cos(z).sum()

        def exercise(state: optax.OptState, at: Point) -> PyTree:
            return optimizer.init(at.z), _update(optimizer, state, at, loss)

        # Optimisers that trace to the same program share their compiled code.
        state = jax.eval_shape(lambda z: optimizer.init(z), zeros)
        self.keyed = ByProgram.of(optimizer, exercise, state, Point(zeros, np.zeros(()), zeros))

    def run(self, climbers: np.ndarray, enough: Watch, most: np.ndarray) -> None:
        for k, steps in zip(climbers.tolist(), most, strict=True):
            if k not in self._ended:
                self._ended.add(k)
                self._climb(k, enough, steps)

    def shortfall(self, climbers: np.ndarray) -> np.ndarray:
        return np.zeros(len(climbers))

    def _climb(self, k: int, watch: Watch, most: int) -> None:
        """Go on until the gradient is lost in rounding, and keep the best point."""

        def look(z: np.ndarray) -> Point:
            value, gradient = self.objective.with_gradient(origin + z)
            return Point(z, -value, -gradient)

        # A parameter on its bound is infinite, and stays there as part of the origin.
        origin = np.where(np.isfinite(self.x[k]), 0, self.x[k])
        at = best = look(np.where(np.isfinite(self.x[k]), self.x[k], 0))
        state = _initial_state(at.z, optimizer=self.keyed)
        traced = self.objective.traceable() if self.searches else None
        while (
            self.steps[k] < most
            and np.isfinite(at.loss)
            and abs(at.gradient).max() > epsilon() ** 0.5
        ):
            strong = at._replace(loss=np.asarray(at.loss))
            step, state = _propose(state, strong, origin, traced, optimizer=self.keyed)
            at = look(at.z + np.asarray(step, float))
            best = at if -np.inf < at.loss <= best.loss + 8 * epsilon() else best
            self.value[k], self.steps[k] = -best.loss, self.steps[k] + 1
            watch(np.array([k]))
        self.x[k], self.value[k] = origin + best.z, -best.loss


@Program
def _propose(
    state: optax.OptState,
    at: Point,
    origin: Array,
    likelihood: Likelihood | None,
    *,
    optimizer: ByProgram,
) -> tuple[Array, optax.OptState]:
    def loss(z: Array) -> Array:
        assert likelihood is not None
        return -likelihood(origin + z)

    return _update(optimizer.target, state, at, loss)


def _update(
    optimizer: optax.GradientTransformationExtraArgs,
    state: optax.OptState,
    at: Point,
    loss: Callable[..., Array],
) -> tuple[Array, optax.OptState]:
    extra = {"value": at.loss, "grad": at.gradient, "value_fn": loss}
    return _strong(optimizer.update(at.gradient, state, at.z, **extra))


@Program
def _initial_state(z: Array, *, optimizer: ByProgram) -> optax.OptState:
    return _strong(optimizer.target.init(z))


def _strong(tree: T) -> T:
    """Remove JAX's weak types, which would make the second step compile again."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), tree)
