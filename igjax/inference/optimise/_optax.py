"""Maximising a likelihood with the user's optax optimiser.

The loop is on the host, so that it runs the same compiled gradient as the default optimiser.
"""

from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from igjax._jax import PyTree
from igjax._programs import ByProgram, Program
from igjax.inference.likelihood import Likelihood, Objective
from igjax.inference.optimise._optimiser import Frame, Point, Step

T = TypeVar("T")


class WithOptax:
    """It moves x itself, as the user's step sizes expect, and so ignores the basis."""

    def __init__(self, optimizer: optax.GradientTransformation, size: int) -> None:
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

    def steps(self, objective: Objective, x: np.ndarray, basis: np.ndarray) -> Iterator[Step]:
        # A parameter on its bound is infinite, and stays there as part of the origin.
        frame = Frame(np.where(np.isfinite(x), 0, x), np.eye(len(x)))
        at = best = frame.look(objective, np.where(np.isfinite(x), x, 0))
        state = _initial_state(at.z, optimizer=self.keyed)
        traced = objective.traceable() if self.searches else None
        while np.isfinite(at.loss) and not at.is_level():
            strong = at._replace(loss=np.asarray(at.loss))
            step, state = _propose(state, strong, frame, traced, optimizer=self.keyed)
            at = frame.look(objective, at.z + np.asarray(step, float))
            best = best.or_better(at)
            yield Step(frame.x(best.z), -best.loss)


@Program
def _propose(
    state: optax.OptState,
    at: Point,
    frame: Frame,
    likelihood: Likelihood | None,
    *,
    optimizer: ByProgram,
) -> tuple[Array, optax.OptState]:
    def loss(z: Array) -> Array:
        assert likelihood is not None
        return -likelihood(frame.x(z))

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
