"""One edge's terms with their derivatives, in its values and its unconstrained parameters x.

An edge's values are logits with the rows on the last axis: its two points, or else both ends of its
two intervals. Its terms are its log density, and then the values that it passes on.
"""

from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from igjax._jax import common_dtype, tuning
from igjax._numerics import Tails
from igjax._programs import Program, block_rows, is_laid_out_by_row
from igjax.copulas import Copula
from igjax.copulas.vine.evaluation import apply, as_point, logits_of, step_program
from igjax.copulas.vine.fitting._intervals import in_intervals
from igjax.copulas.vine.structure import Action
from igjax.core import Space


def cell_logits(cells: np.ndarray) -> np.ndarray:
    """Turn rows of points or of intervals into logits of shape (columns, ends, rows)."""
    cells = np.asarray(cells, float).reshape(*cells.shape[:2], -1)
    return logits_of(Tails.of(np.ascontiguousarray(cells.transpose(1, 2, 0))))


class Turn(NamedTuple):
    """A pair's orientation: the copula inside it sees `signs * values[order]`."""

    order: np.ndarray
    signs: np.ndarray

    @classmethod
    def of(cls, pair: Copula, ends: int) -> "Turn":
        _, columns, mirrored = pair._core()
        signs = np.where(mirrored, -1, 1)
        order = [ends * j + np.arange(ends)[::s] for j, s in zip(columns, signs, strict=True)]
        return cls(np.concatenate(order), signs.repeat(ends))

    def inward(self, values: np.ndarray) -> np.ndarray:
        return self.signs[:, None] * values[self.order]

    def outward(self, array: np.ndarray, axis: int = 0, start: int = 0) -> None:
        """Undo `inward` in place, on the entries of an axis that begin at `start`."""
        own = np.moveaxis(array, axis, -1)[..., start : start + len(self.order)]
        own[..., self.order] = own * self.signs


class Member(NamedTuple):
    """A family without its wrappers, and the map from x to its parameters."""

    core: Copula
    space: Space

    @classmethod
    def of(cls, core: Copula, space: Space) -> "Member":
        """Set the free parameters to those of x = 0, so that edges of one kind are equal."""
        space = space.holding((), zeros := np.zeros(len(space.coordinates)))
        member = cls(core._replace(space.params(zeros)), space)
        return jax.tree.map(lambda leaf: np.asarray(leaf, common_dtype(())), member)

    @property
    def kind(self) -> Hashable:
        leaves, tree = jax.tree.flatten(self)
        return tree, *(leaf.tobytes() for leaf in leaves)

    def at(self, x: Any) -> Copula:
        return self.core._replace(self.space.params(x))

    def accepts(self, pair: Copula) -> bool:
        """Whether the family accepts a fitted pair, and its support has not shrunk."""
        hints, usual = pair._fit_hints(), self.core._fit_hints()
        return not (hints.edge_power() < np.inf == usual.edge_power() or hints.fault())

    def bound(self, program: Program, *shapes: tuple[int, ...]) -> Callable[..., Any]:
        """Get a program's code, as a function of its arrays after the member."""
        leaves, tree = jax.tree.flatten((self, *(np.zeros(s, common_dtype(())) for s in shapes)))
        run, own = program.compiled(tree, leaves), leaves[: -len(shapes)]
        return lambda *arrays: run(*own, *(np.asarray(a, leaves[-1].dtype) for a in arrays))

    def terms(self, x: np.ndarray, z: np.ndarray, turn: Turn) -> np.ndarray:
        """Compute the terms. For points, the program is that of the vine's density."""
        z, which = distinct(z)
        if len(z) == 2:
            terms = self.step(Action.FORWARD, x, turn.inward(z))
        else:
            run = self.bound(_in_intervals, x.shape, (len(z), size := tuning.WIDE_CELL_ROWS))
            parts = [run(x, block) for block in blocks_of(turn.inward(z), size)]
            terms = np.concatenate(parts, -1, dtype=float)[:, which]
        turn.outward(terms, 0, 1)
        return terms

    def step(self, action: Action, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Apply one step of a vine to points, as the pair inside its wrappers sees them."""
        size = min(block_rows(z.shape[1], tuning.BLOCK_ROWS[-1], False), tuning.VINE_BLOCK_ROWS)
        with np.errstate(over="ignore"):
            leaves, tree = jax.tree.flatten((self.at(x), *np.zeros((2, size))))
        leaves = [np.asarray(leaf, common_dtype(())) for leaf in leaves]
        run = step_program.compiled(tree, leaves, action=action)
        parts = [run(*leaves[:-2], *b) for b in blocks_of(np.asarray(z, leaves[-1].dtype), size)]
        return np.concatenate(parts, -1, dtype=float)[:, : z.shape[1]]

    def linearisation(
        self, values: int, many: bool = False
    ) -> Callable[..., tuple[np.ndarray, np.ndarray]]:
        """Make the map from x, the values and a `Turn` to the terms and their partial derivatives.

        The first axis of the derivatives runs over the values, and then over x.
        """
        size = tuning.EDGE_ROWS[many]
        run = self.bound(_linearised, (len(self.space.coordinates),), (values, size))

        def linearised(x: np.ndarray, z: np.ndarray, turn: Turn) -> tuple[np.ndarray, np.ndarray]:
            z, which = distinct(z)
            parts = zip(*[run(x, block) for block in blocks_of(turn.inward(z), size)], strict=True)
            terms, partials = (np.concatenate(p, -1, dtype=float)[..., which] for p in parts)
            partials[values:][np.isinf(x)] = 0
            turn.outward(terms, 0, 1)
            turn.outward(partials, 1, 1)
            turn.outward(partials)
            return terms, partials

        return linearised


def distinct(z: np.ndarray) -> tuple[np.ndarray, Any]:
    """Drop the repeats among rows of intervals, and give the index that restores them."""
    if len(z) == 2:
        return z, slice(z.shape[1])
    as_bytes = np.ascontiguousarray(z.T).view(f"V{z[:, 0].nbytes}")[:, 0]
    _, first, which = np.unique(as_bytes, return_index=True, return_inverse=True)
    return z[:, first], which


def blocks_of(z: np.ndarray, size: int) -> Iterator[np.ndarray]:
    """Cut along the second axis. Copies of the last entry fill up the last block."""
    return (z.take(np.arange(i, i + size), 1, mode="clip") for i in range(0, z.shape[1], size))


@Program
def _in_intervals(member: Member, x: Array, z: Array) -> Array:
    return in_intervals(member.at(x), z)


@Program
def _linearised(member: Member, x: Array, z: Array) -> tuple[Array, Array]:
    def terms(z: Array, x: Array) -> Array:
        if len(z) > 2:
            return in_intervals(member.at(x), z)
        return jnp.stack(apply(Action.FORWARD, member.at(x), z[0], z[1]))

    def along(way: Array) -> tuple[Array, Array]:
        return jax.jvp(
            terms, (z, x), (jnp.broadcast_to(way[: len(z), None], z.shape), way[len(z) :])
        )

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(z) + len(x), dtype=z.dtype))


@Program
def segment_totals(member: Member, x: Array, z: Array, weights: Array) -> Array:
    """Sum over segments of rows, each of which has its own x.

    A segment's row of the result has its log-likelihood, gradient, and the scores' outer product.
    """

    def log_term(pair: Copula, z: Array) -> Array:
        return pair._log_prob(as_point(z[0], z[1]))

    def logs(x: Array) -> Array:
        pairs = jax.vmap(member.at)(x)
        if not is_laid_out_by_row(member.core):
            return jax.vmap(log_term, (0, 1))(pairs, z)
        return log_term(pairs._aligned(2, axis=1), z)

    def along(way: Array) -> tuple[Array, Array]:
        return jax.jvp(logs, (x,), (jnp.broadcast_to(way, x.shape),))

    value, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(x.shape[1], dtype=x.dtype))
    scores = jnp.unstack(slopes)
    terms = [value, *scores, *(a * b for a in scores for b in scores)]
    return jnp.stack([(weights * term).sum(-1) for term in terms], -1)
