"""The likelihood of a model that reads its rows in order, for any length of the series.

A pass forwards through the blocks finds every row's state. Given those, the rows are differentiated
all at once. What is left of the recursion is linear: with Aₜ the slope of the next state in this
one, the derivative λₜ of the whole likelihood in the state of row t is

    λₜ = (that of row t's own term) + Aₜ λₜ₊₁,

which a pass backwards sums. This is reverse-mode differentiation, with no derivative of a density
inside a loop over rows.
"""

import functools
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from igjax._jax import common_dtype, gathered, tuning
from igjax._programs import Program, side_by_side
from igjax.core import SequenceForm
from igjax.inference.likelihood._likelihood import Likelihood, Totals, with_gradient
from igjax.inference.likelihood._objective import Evaluation, Objective

# With too long a step the recursion magnifies any change of the state, and its likelihood is noise.
# Past this slope of the mean log-likelihood in one row's state, the optimiser must turn back.
_CHAOTIC = 1e3


@Program
def _forwards(likelihood: Likelihood, x: Array, state: Array, is_first: Array, u: Array) -> Array:
    return likelihood.model(x)._path(state, is_first, u)


@Program
def _backwards(
    likelihood: Likelihood,
    x: Array,
    path: Array,
    is_first: Array,
    u: Array,
    shares: Array,
    later: Array,
    *,
    with_scores: bool,
) -> tuple[Totals, Array]:
    """Differentiate one block, given the λ of the row after it. Also give that of its first."""
    states, seen = path[:-1], ~jnp.isnan(u).any(1)

    def read(x: Array, *own: Array) -> Any:
        return likelihood.model(x)._read(own[0] if own else u)[0]

    def logs(x: Array, states: Array, cells: Any) -> Array:
        model: Any = likelihood.model(x)
        return jnp.where(shares > 0, model._log_density(states, cells), 0)

    def moves(x: Array, states: Array, cells: Any) -> tuple[Array, Array]:
        model: Any = likelihood.model(x)
        return model._next(states, cells, seen), model._start().astype(states.dtype)

    def step(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return row[0] + row[1] * later, later

    cells, through_cells = jax.vjp(read, x, *[u] * with_scores)
    rows, through_logs = jax.vjp(logs, x, states, cells)
    through_moves = jax.vjp(moves, x, states, cells)[1]
    own = through_logs(shares)
    slopes = through_moves((jnp.ones_like(states), jnp.zeros_like(later)))[1]
    first, nexts = lax.scan(step, later, (own[1], slopes), reverse=True)
    passed = through_moves((nexts, jnp.where(is_first, first, 0)))
    by_x, *by_data = through_cells(jax.tree.map(jnp.add, own[2], passed[2]))
    gradient = jnp.where(abs(nexts).max() < _CHAOTIC, own[0] + passed[0] + by_x, np.nan)
    return Totals(jnp.sum(shares * rows), gradient, rows, *by_data), first


def _cut(likelihood: Likelihood) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the blocks of rows and of shares, and zeros in the shape of a state."""
    with np.errstate(over="ignore"):
        model: Any = likelihood.model(np.zeros(len(likelihood.space.coordinates)))
    blocks, rows = model._blocks(gathered(likelihood.u)), len(likelihood.u)
    shares = np.zeros(blocks.shape[:2], common_dtype(()))
    shares.ravel()[:rows] = gathered(likelihood.shares)
    return blocks, shares, np.zeros(model._state_shape, common_dtype(()))


class InOrder(Objective):
    """The objective of a `Dynamic` model. A row of weight 0 is still read."""

    @functools.cached_property
    def _blocks(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return _cut(self.likelihood)

    def least_edge_distance(self, x: np.ndarray) -> float:
        return 0.0

    @functools.cached_property
    def _programs(self) -> tuple[Callable[..., Any], Callable[..., Any]]:
        """Bind the two passes to the model, since to look them up would take as long as a block."""
        (blocks, shares, zeros), bare = self._blocks, self.likelihood.without_rows()
        x, path = (
            np.zeros(len(self.space.coordinates)),
            np.zeros((blocks.shape[1] + 1, *zeros.shape)),
        )

        def bound(program: Program, *arrays: Any, **static: bool) -> Callable[..., Any]:
            leaves, tree = jax.tree.flatten((bare, *arrays))
            run = program.compiled(tree, leaves, **static)
            return functools.partial(run, *jax.device_put(leaves[: -len(arrays)]))

        own = x, path, np.True_, blocks[0], shares[0], zeros
        forwards = functools.partial(bound, _forwards, x, zeros, np.True_, blocks[0])
        backwards = functools.partial(bound, _backwards, *own, with_scores=self.with_scores)
        side_by_side([[backwards], [forwards]])
        return forwards(), backwards()

    def _totals(self, x: np.ndarray, with_scores: bool) -> Totals:
        (blocks, shares, zeros), (forwards, backwards) = self._blocks, self._programs
        is_first, paths, parts = np.arange(len(blocks)) == 0, [zeros[None]], []
        for k, block in enumerate(blocks):
            paths.append(np.asarray(forwards(x, paths[-1][-1], is_first[k], block)))
        later = zeros
        for k in reversed(range(len(blocks))):
            part, later = backwards(x, paths.pop(), is_first[k], blocks[k], shares[k], later)
            parts.append(part)
        values, gradients, *by_row = zip(*parts[::-1], strict=True)
        rows = len(self.likelihood.u)
        joined = (np.concatenate(own)[:rows] for own in by_row[: 1 + with_scores])
        with np.errstate(invalid="ignore", over="ignore"):
            return Totals(np.sum(values), np.sum(gradients, 0), *joined)


class InClosedSequence(InOrder):
    """The same for a family that has a `SequenceForm`. It compiles nothing."""

    def __init__(self, likelihood: Likelihood, with_scores: bool, in_pairs: bool = False) -> None:
        super().__init__(likelihood, with_scores)
        # The scores' outer product is the curvature only of a true likelihood.
        self.has_outer = not in_pairs
        self.shares = np.broadcast_to(gathered(likelihood.shares), len(likelihood.u))
        forms = likelihood.build.model._fit_hints().closed_forms  # type: ignore[attr-defined]
        self.form: SequenceForm = forms.sequence(gathered(likelihood.u), self.shares, in_pairs)

    @np.errstate(all="ignore")
    def evaluate(self, which: np.ndarray, x: np.ndarray) -> Evaluation:
        if not self.has_outer:
            return super().evaluate(which, x)
        each = [self._with_scores(own, with_data=False) for own in x]
        parts = ((*found[:2], (scores * self.shares) @ scores.T) for found, scores in each)
        return Evaluation(*map(np.array, zip(*parts, strict=True)))

    def _totals(self, x: np.ndarray, with_scores: bool) -> Totals:
        return self._with_scores(x, with_scores)[0]

    @np.errstate(all="ignore")
    def _with_scores(self, x: np.ndarray, with_data: bool) -> tuple[Totals, np.ndarray]:
        free = [slot.name for slot in self.space.slots if slot.free]
        logs, by_name, by_data = self.form.terms(self.space.params(x), free, with_data)
        scores = np.vstack([np.zeros((0, len(logs))), *by_name.values()])
        scores = self.space.jacobian(x).T @ scores
        return Totals(self.shares @ logs, scores @ self.shares, logs, by_data), scores


class LoopedInOrder(eqx.Module):
    """The same inside a sampler's program, with room for a fixed number of blocks."""

    likelihood: Likelihood
    blocks: np.ndarray
    shares: np.ndarray
    zeros: np.ndarray
    count: np.ndarray

    @classmethod
    def of(cls, likelihood: Likelihood) -> Self:
        (*arrays, zeros), room = _cut(likelihood), tuning.CHAIN_BLOCKS
        while room < (count := len(arrays[0])):
            room *= 8
        blocks, shares = (np.resize(own, (room, *own.shape[1:])) for own in arrays)
        return cls(likelihood.without_rows(), blocks, shares, zeros, np.array(count))

    def __call__(self, x: Array) -> Array:
        point, bare = lax.stop_gradient(x), self.likelihood
        blocks, shares = jnp.asarray(self.blocks), jnp.asarray(self.shares)

        def forwards(k: Array, paths: Array) -> Array:
            return paths.at[k].set(_forwards(bare, point, paths[k - 1, -1], k == 0, blocks[k]))

        def backwards(i: Array, totals: tuple[Array, ...]) -> tuple[Array, ...]:
            k = self.count - 1 - i
            own = paths[k], k == 0, blocks[k], shares[k], totals[2]
            part, later = _backwards(bare, point, *own, with_scores=False)
            return totals[0] + part.value, totals[1] + part.gradient, later

        paths = jnp.empty((len(blocks), blocks.shape[1] + 1, *self.zeros.shape), x.dtype)
        paths = lax.fori_loop(0, self.count, forwards, paths)
        start = jnp.zeros((), x.dtype), jnp.zeros_like(point), jnp.asarray(self.zeros)
        value, gradient, _ = lax.fori_loop(0, self.count, backwards, start)
        return with_gradient(value, gradient, x)
