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
from igjax.copulas import Copula, Orientation
from igjax.copulas.vine.evaluation import apply, as_point, logits_of, step_program
from igjax.copulas.vine.structure import Action
from igjax.copulas.vine.terms._intervals import by_quadrature, in_intervals
from igjax.core import Space, nan_unless


def cell_logits(cells: np.ndarray) -> np.ndarray:
    """Turn rows of points or of intervals into logits of shape (columns, ends, rows)."""
    cells = np.asarray(cells, float).reshape(*cells.shape[:2], -1)
    return logits_of(Tails.of(np.ascontiguousarray(cells.transpose(1, 2, 0))))


class PairFamily(NamedTuple):
    """A family without its wrappers, and the map from x to its parameters."""

    core: Copula
    space: Space

    @classmethod
    def of(cls, core: Copula, space: Space) -> "PairFamily":
        """Set the free parameters to those of x = 0, so that edges of one kind are equal."""
        space = space.holding((), zeros := np.zeros(len(space.coordinates)))
        family = cls(core._replace(space.params(zeros)), space)
        return jax.tree.map(lambda leaf: np.asarray(leaf, common_dtype(())), family)

    @classmethod
    def with_x(cls, pair: Copula) -> tuple["PairFamily", np.ndarray]:
        """Give the family of a fitted pair, and the pair's own x."""
        core = pair._core()[0]
        hints = core._fit_hints()
        space = Space.of(core._parameters(), hints.floors, hints.held())
        with np.errstate(divide="ignore"):
            return cls.of(core, space), space.vector({}, inside=0)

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
        """Get a program's code, as a function of its arrays after this one."""
        leaves, tree = jax.tree.flatten((self, *(np.zeros(s, common_dtype(())) for s in shapes)))
        run, own = program.compiled(tree, leaves), leaves[: -len(shapes)]
        return lambda *arrays: run(*own, *(np.asarray(a, leaves[-1].dtype) for a in arrays))

    def terms(self, x: np.ndarray, z: np.ndarray, turn: Orientation) -> np.ndarray:
        """Compute the terms. For points, the program is that of the vine's density."""
        z, which = distinct(z)
        if len(z) == 2:
            terms = self.step(Action.FORWARD, x, turn.inward(z))
        else:
            run = self.bound(_in_intervals, x.shape, (len(z), size := tuning.WIDE_CELL_ROWS))

            def in_blocks(z: np.ndarray) -> Iterator[np.ndarray]:
                parts = zip(*[run(x, block) for block in blocks_of(z, size)], strict=True)
                return (np.concatenate(part, -1)[..., : z.shape[1]] for part in parts)

            terms, is_lost = in_blocks(z := turn.inward(z))
            if is_lost.any():
                terms[0, is_lost] = by_quadrature(lambda z: next(in_blocks(z))[0], z[:, is_lost])
            terms = terms.astype(float)[:, which]
        terms[1:] = turn.outward(terms[1:])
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
    ) -> Callable[..., tuple[np.ndarray, ...]]:
        """Make the map from x, the values and an orientation to the terms and their partials.

        The first axis of the derivatives runs over the values, and then over x.
        """
        size = tuning.EDGE_ROWS[many]
        run = self.bound(_linearised, (len(self.space.coordinates),), (values, size))

        def linearised(x: np.ndarray, z: np.ndarray, turn: Orientation) -> tuple[np.ndarray, ...]:
            z, which = distinct(z)
            parts = zip(*[run(x, block) for block in blocks_of(turn.inward(z), size)], strict=True)
            terms, partials = (np.concatenate(p, -1, dtype=float)[..., which] for p in parts)
            partials[values:][np.isinf(x)] = 0
            terms[1:], partials[:, 1:] = turn.outward(terms[1:]), turn.outward(partials[:, 1:], 1)
            partials[:values] = turn.outward(partials[:values])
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
def _in_intervals(family: PairFamily, x: Array, z: Array) -> tuple[Array, Array]:
    return in_intervals(family.at(x), z)


@Program
def _linearised(family: PairFamily, x: Array, z: Array) -> tuple[Array, Array]:
    def terms(z: Array, x: Array) -> Array:
        if len(z) > 2:
            return in_intervals(family.at(x), z)[0]
        return jnp.stack(apply(Action.FORWARD, family.at(x), z[0], z[1]))

    def along(way: Array) -> tuple[Array, Array]:
        return jax.jvp(
            terms, (z, x), (jnp.broadcast_to(way[: len(z), None], z.shape), way[len(z) :])
        )

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(z) + len(x), dtype=z.dtype))


@Program
def row_terms(family: PairFamily, x: Array, z: Array) -> tuple[Array, ...]:
    """Give each row's log density, and then its derivative in each coordinate of x.

    The rows come in segments, each with its own x. The axes of z are the segments, the two columns
    and the rows.
    """

    def log_density(pair: Copula, z: Array) -> Array:
        return pair._log_prob(as_point(z[..., 0, :], z[..., 1, :]))

    def logs(x: Array) -> Array:
        pairs = jax.vmap(family.at)(x)
        valid = jax.vmap(lambda pair: pair._valid().all(), axis_size=len(x))(pairs)
        if is_laid_out_by_row(family.core):
            found = log_density(pairs._aligned(2, axis=1), z)
        else:
            found = jax.vmap(log_density)(pairs, z)
        return nan_unless(valid[:, None], jnp.broadcast_to(found, z[:, 0].shape))

    def along(way: Array) -> tuple[Array, Array]:
        return jax.jvp(logs, (x,), (jnp.broadcast_to(way[None], x.shape),))

    value, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(x.shape[1], dtype=x.dtype))
    return value, slopes
