"""One edge's terms with their derivatives, in its values and its unconstrained parameters x.

An edge's values are logits with the rows on the last axis: its two points, or else both ends of its
two intervals. Its terms are its log density, and then the values that it passes on.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from igjax._jax import common_dtype, distinct_rows, to_rank, tuning
from igjax._numerics import Tails
from igjax._programs import Program, block_rows, is_laid_out_by_row
from igjax._sampling import logits_of
from igjax.copulas import Copula, Orientation
from igjax.copulas.vine.evaluation import (
    apply,
    as_point,
    in_intervals,
    mend_lost_terms,
    step_program,
)
from igjax.copulas.vine.structure import Action
from igjax.core import Space, nan_unless

UNTURNED = Orientation((0, 1), (False, False))


def cell_logits(cells: np.ndarray) -> np.ndarray:
    """Turn rows of points or of intervals into logits of shape (columns, ends, rows).

    A missing cell is NaN, and so is an interval that holds everything.
    """
    cells = np.asarray(cells, float).reshape(*cells.shape[:2], -1)
    is_missing = np.isnan(cells) | (np.ptp(cells, -1, keepdims=True) == 1)
    found = np.where(is_missing, np.nan, logits_of(Tails.of(cells)))
    return np.ascontiguousarray(found.transpose(1, 2, 0))


def without_gaps(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Put a harmless row in place of each that has a missing value, and flag the others.

    The last two axes are an edge's values and the rows.
    """
    seen = ~np.isnan(z).any(-2, keepdims=True)
    return z if seen.all() else np.where(seen, z, 0), seen[..., 0, :]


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
        hints = core._hints_as_part()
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
        """Compute the terms. For points, the program is that of the vine's density.

        A row with a missing value has a log density of 0, and passes on NaN.
        """
        z, seen = without_gaps(turn.inward(z))
        if len(z) == 2:
            terms = self.step(Action.FORWARD, x, z)
        else:
            count, length = tuning.WIDE_PAIR_BLOCK.here
            run = self.bound(interval_terms, (count, len(x)), (count,), (count, 4, length))

            def of_block(z: np.ndarray) -> list[np.ndarray]:
                cells = z.reshape(4, count, length).swapaxes(0, 1)
                parts = run(np.tile(x, (count, 1)), np.ones(count), cells)
                return [np.vstack([np.reshape(part, (-1, z.shape[1])) for part in parts])]

            (terms,) = _in_blocks(of_block, z, count * length)
            mend_lost_terms(terms[:1], z, lambda _, cells: self.terms(x, cells, UNTURNED)[:1])
        terms[1:] = turn.outward(terms[1:])
        terms[0, ~seen], terms[1:, ~seen] = 0, np.nan
        return terms

    def step(self, action: Action, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Apply one step of a vine to points, as the pair inside its wrappers sees them."""
        size = min(block_rows(z.shape[1], tuning.BLOCK_ROWS[-1], False), tuning.VINE_BLOCK_ROWS)
        with np.errstate(over="ignore"):
            leaves, tree = jax.tree.flatten((self.at(x), *np.zeros((2, size))))
        leaves = [np.asarray(leaf, common_dtype(())) for leaf in leaves]
        run = step_program.compiled(tree, leaves, action=action)
        z = np.asarray(z, leaves[-1].dtype)
        return _in_blocks(lambda block: [run(*leaves[:-2], *block)], z, size)[0]

    def linearisation(
        self, values: int, many: bool = False
    ) -> Callable[..., tuple[np.ndarray, ...]]:
        """Make the map from x, the values and an orientation to the terms and their partials.

        The first axis of the derivatives runs over the values, and then over x.
        """
        size = tuning.EDGE_ROWS[many]
        run = self.bound(_linearised, (len(self.space.coordinates),), (values, size))

        def linearised(x: np.ndarray, z: np.ndarray, turn: Orientation) -> tuple[np.ndarray, ...]:
            terms, partials = _in_blocks(lambda block: run(x, block), z := turn.inward(z), size)
            if values > 2:

                def log_terms(_: np.ndarray, cells: np.ndarray) -> np.ndarray:
                    return _with_partials(*linearised(x, cells, UNTURNED))

                mend_lost_terms(logs := _with_partials(terms, partials), z, log_terms, True)
                terms[0], partials[:, 0] = logs[0], logs[1:]
            partials[values:][np.isinf(x)] = 0
            terms[1:], partials[:, 1:] = turn.outward(terms[1:]), turn.outward(partials[:, 1:], 1)
            partials[:values] = turn.outward(partials[:values])
            return terms, partials

        return linearised


def _with_partials(terms: np.ndarray, partials: np.ndarray) -> np.ndarray:
    return np.vstack([terms[0], partials[:, 0]])


def _in_blocks(run: Callable[[np.ndarray], Any], z: np.ndarray, size: int) -> list[np.ndarray]:
    """Apply a program to blocks of rows. Intervals often repeat, and each is done only once."""
    which: Any = slice(z.shape[1])
    if len(z) > 2:
        first, which = distinct_rows(z.T)
        z = z[:, first]
    blocks = (z.take(np.arange(i, i + size), 1, mode="clip") for i in range(0, z.shape[1], size))
    results = zip(*map(run, blocks), strict=True)
    return [np.concatenate(parts, -1, dtype=float)[..., which] for parts in results]


@Program
def _linearised(family: PairFamily, x: Array, z: Array) -> tuple[Array, Array]:
    def terms(z: Array, x: Array) -> Array:
        if len(z) > 2:
            return in_intervals(family.at(x), z)
        return jnp.stack(apply(Action.FORWARD, family.at(x), z[0], z[1]))

    def along(way: Array) -> tuple[Array, Array]:
        return jax.jvp(
            terms, (z, x), (jnp.broadcast_to(way[: len(z), None], z.shape), way[len(z) :])
        )

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(z) + len(x), dtype=z.dtype))


@Program
def row_terms(family: PairFamily, x: Array, z: Array) -> tuple[Array, Array]:
    """Give each row's log density, and then its derivative in each coordinate of x."""

    def log_density(pair: Copula, z: Array) -> Array:
        return jnp.broadcast_to(pair._log_prob(as_point(z[0], z[1])), z.shape[1:])

    def along(way: Array) -> tuple[Array, Array]:
        logs = functools.partial(_by_segment, log_density, family, z=z)
        return jax.jvp(logs, (x,), (jnp.broadcast_to(way[None], x.shape),))

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(x.shape[1], dtype=x.dtype))


@Program
def interval_terms(family: PairFamily, x: Array, with_cdf: Array, z: Array) -> tuple[Array, Array]:
    """Give each row's log term, and then the values that it passes on. See `in_intervals`."""
    terms = _by_segment(functools.partial(in_intervals, with_cdf=with_cdf.any()), family, x, z)
    return terms[0], terms[1:]


def _by_segment(
    f: Callable[[Copula, Array], Array], family: PairFamily, x: Array, z: Array
) -> Array:
    """Apply `f` to segments of rows that each have their own x.

    The axes of z are the segments, the values and the rows. Those of the result end in the first
    and the last of these.
    """
    pairs = jax.vmap(family.at)(x)
    valid = jax.vmap(lambda pair: pair._valid().all(), axis_size=len(x))(pairs)
    if is_laid_out_by_row(family.core):
        found = f(pairs._aligned(2, axis=1), z.swapaxes(0, 1))
    else:
        found = jax.vmap(f, out_axes=-2)(pairs, z)
    return nan_unless(to_rank(valid[:, None], found.ndim), found)
