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
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from igjax._jax import gathered, tuning
from igjax._programs import Program
from igjax.core import SequenceForm
from igjax.inference.likelihood._likelihood import Likelihood, Totals, with_gradient
from igjax.inference.likelihood._objective import Evaluation, Objective

# With too long a step the recursion magnifies any change of the state, and its likelihood is noise.
# Past this slope of the mean log-likelihood in one row's state, the optimiser must turn back.
_CHAOTIC = 1e3


def _backwards(
    likelihood: Likelihood,
    x: Array,
    path: Array,
    is_first: Array,
    u: Array,
    shares: Array,
    later: Array,
    with_scores: bool,
) -> tuple[Totals, Array, Array]:
    """Differentiate one block, given the λ of the row after it.

    Also give the λ of its first row, and the weighted outer product of the rows' scores. Those are
    as if the series began with this block, and so serve only as the optimiser's curvature.
    """
    states, seen = path[:-1], ~jnp.isnan(u).any(1)

    def read(x: Array, *own: Array) -> Any:
        return likelihood.model(x)._read(own[0] if own else u)[0]

    def logs(x: Array, states: Array, cells: Array) -> Array:
        model: Any = likelihood.model(x)
        return jnp.where(shares > 0, model._log_density(states, cells), 0)

    def moves(x: Array, states: Array, cells: Array) -> tuple[Array, Array]:
        model: Any = likelihood.model(x)
        return model._next(states, cells, seen), model._start().astype(states.dtype)

    def recur(start: Array, inputs: Array, reverse: bool) -> tuple[Array, Array]:
        def step(total: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            return row[0] + row[1] * total, total

        return lax.scan(step, start, (inputs, slopes), reverse=reverse)

    def scores(way: Array) -> Array:
        change = of_cells(way, *map(jnp.zeros_like, data))
        inputs, start = of_moves(way, jnp.zeros_like(states), change)
        return of_logs(way, recur(start, inputs, False)[1], change)

    cells, of_cells = jax.linearize(read, x, *(data := [u] * with_scores))
    rows, of_logs = jax.linearize(logs, x, states, cells)
    of_moves = jax.linearize(moves, x, states, cells)[1]
    slopes = of_moves(jnp.zeros_like(x), jnp.ones_like(states), jnp.zeros_like(cells))[0]
    own = jax.linear_transpose(of_logs, x, states, cells)(shares)
    first, nexts = recur(later, own[1], True)
    passed = jax.linear_transpose(of_moves, x, states, cells)(
        (nexts, jnp.where(is_first, first, 0))
    )
    by_x, *by_data = jax.linear_transpose(of_cells, x, *data)(own[2] + passed[2])
    gradient = jnp.where(abs(nexts).max() < _CHAOTIC, own[0] + passed[0] + by_x, np.nan)
    each = jax.vmap(scores)(jnp.eye(len(x), dtype=x.dtype))
    outer = jnp.matmul(each * shares[None], each.T, precision="highest")
    return Totals(jnp.sum(shares * rows), gradient, rows, *by_data), first, outer


class Stretch(eqx.Module):
    """Some rows, with room for a fixed number of blocks, of which the loops read those in use."""

    likelihood: Likelihood
    """It has no rows."""
    blocks: Any
    shares: Any
    count: Any
    is_first: Any
    zeros: Any
    """They have the shape of a state."""

    @classmethod
    def cut(cls, likelihood: Likelihood, room: int, may_grow: bool = False) -> list[Self]:
        """Cut the rows into stretches. If the room `may_grow`, there is just one."""
        with np.errstate(over="ignore"):
            model: Any = likelihood.model(np.zeros(len(likelihood.space.coordinates)))
        blocks = model._blocks(gathered(likelihood.u))
        zeros = np.zeros(model._state_shape, blocks.dtype)
        shares, found = np.zeros(blocks.shape[:2], blocks.dtype), []
        shares.ravel()[: len(likelihood.u)] = gathered(likelihood.shares)
        while may_grow and room < len(blocks):
            room *= 8
        for k in range(0, len(blocks), room):
            rows, own = (np.resize(x[k : k + room], (room, *x.shape[1:])) for x in (blocks, shares))
            count, is_first = np.array(min(len(blocks) - k, room)), np.array(k == 0)
            found.append(cls(likelihood.without_rows(), rows, own, count, is_first, zeros))
        return found

    def __call__(self, x: Array) -> Array:
        """Give the mean log-likelihood of a whole series, inside a sampler's program."""
        found = _passes(self, lax.stop_gradient(x), self.zeros, self.zeros, True, with_scores=False)
        return with_gradient(*found.totals[:2], x)


class _Passes(NamedTuple):
    totals: Totals
    outer: Array
    later: Array
    """The λ of the first row."""
    state: Array
    """That of the row after the last."""


@Program
def _passes(
    rows: Stretch, x: Array, state: Array, later: Array, goes_back: Any, *, with_scores: bool
) -> _Passes:
    """Go forwards from `state`, and then perhaps backwards from the λ that is `later`."""

    def forwards(k: Array, paths: Array) -> Array:
        first = jnp.where(k == 0, state, paths[k - 1, -1])
        model = rows.likelihood.model(x)
        return paths.at[k].set(model._path(first, rows.is_first & (k == 0), rows.blocks[k]))

    def backwards(i: Array, found: _Passes) -> _Passes:
        k = rows.count - 1 - i
        own = paths[k], rows.is_first & (k == 0), rows.blocks[k], rows.shares[k], found.later
        part, later, outer = _backwards(rows.likelihood, x, *own, with_scores)
        totals = jax.tree.map(
            lambda a, b: a + b if a.shape == b.shape else a.at[k].set(b), found.totals, part
        )
        return _Passes(totals, found.outer + outer, later, found.state)

    (room, size), by_data = rows.shares.shape, jnp.zeros_like(rows.blocks) if with_scores else None
    paths = jnp.zeros((room, size + 1, *state.shape), x.dtype)
    paths = lax.fori_loop(0, rows.count, forwards, paths)
    totals = Totals(jnp.zeros((), x.dtype), jnp.zeros_like(x), jnp.zeros_like(rows.shares), by_data)
    start = _Passes(totals, jnp.zeros(x.shape * 2, x.dtype), later, paths[rows.count - 1, -1])
    return lax.fori_loop(0, jnp.where(goes_back, rows.count, 0), backwards, start)


class InOrder(Objective):
    """The objective of a `Dynamic` model. A row of weight 0 is still read."""

    has_outer = True

    @functools.cached_property
    def _stretches(self) -> tuple[list[Callable[..., _Passes]], Any]:
        """Bind the program to each stretch, since to look it up takes as long as to run it."""
        stretches = Stretch.cut(self.likelihood, tuning.SEQUENCE_BLOCKS)
        x, zeros = np.zeros(len(self.space.coordinates)), stretches[0].zeros
        leaves, tree = jax.tree.flatten((stretches[0], x, zeros, zeros, np.True_))
        run = _passes.compiled(tree, leaves, with_scores=self.with_scores)
        placed = (jax.device_put(jax.tree.leaves(own)) for own in stretches)
        return [functools.partial(run, *own) for own in placed], zeros

    def least_edge_distance(self, x: np.ndarray) -> float:
        return 0.0

    def evaluate(self, which: np.ndarray, x: np.ndarray) -> Evaluation:
        each = ((*totals[:2], outer) for totals, outer in (self._at(own, False) for own in x))
        found = Evaluation(*map(np.array, zip(*each, strict=True)))
        return found if self.has_outer else found._replace(outer=None)

    def _totals(self, x: np.ndarray, with_scores: bool) -> Totals:
        return self._at(x, with_scores)[0]

    @np.errstate(all="ignore")
    def _at(self, x: np.ndarray, with_data: bool) -> tuple[Totals, np.ndarray]:
        """Give the totals, and the mean outer product of the scores."""
        (runs, later), parts = self._stretches, []
        states = [later]
        for run in runs[:-1]:
            states.append(run(x, states[-1], later, np.False_).state)
        for run in reversed(runs):
            totals, outer, later, _ = run(x, states.pop(), later, np.True_)
            parts.append(map(np.asarray, (outer, *totals[: 3 + with_data])))
        columns = list(zip(*parts[::-1], strict=True))
        outer, value, gradient = map(sum, columns[:3])
        rows = len(self.likelihood.u)
        by_row = (np.concatenate(np.concatenate(own))[:rows] for own in columns[3:])
        return Totals(value, gradient, *by_row), np.asarray(outer)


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
    def _at(self, x: np.ndarray, with_data: bool) -> tuple[Totals, np.ndarray]:
        free = [slot.name for slot in self.space.slots if slot.free]
        logs, by_name, by_data = self.form.terms(self.space.params(x), free, with_data)
        scores = self.space.jacobian(x).T @ np.vstack([np.zeros((0, len(logs))), *by_name.values()])
        totals = Totals(self.shares @ logs, scores @ self.shares, logs, by_data)
        return totals, (scores * self.shares) @ scores.T
