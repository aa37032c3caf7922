"""The likelihoods of many data sets, evaluated together.

The rows of every problem are cut into short segments, each with its problem's x, and a program
takes a fixed number of those. So one program serves any number of rows and of problems.
"""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax import Array

from igjax._jax import PyTree, common_dtype, tuning
from igjax._programs import Blocks, Program
from igjax.core import Expansion
from igjax.inference.likelihood._expansion import expand_by_differences
from igjax.inference.likelihood._likelihood import Likelihood, Totals
from igjax.inference.likelihood._objective import Evaluation, InBlocks, Objective


def block_for(rows: int, is_large: bool) -> tuple[int, int]:
    """Choose the block for data sets of this many rows. For `is_large`, see `Specification`."""
    small, large, short = tuning.BATCH_BLOCKS.here
    is_short = rows + -rows % large[1] > tuning.MOST_PADDING * rows
    return small if not is_large else short if is_short else large


class Segments:
    """A program whose first argument is shared, and whose others have an entry for each segment."""

    def __init__(
        self, program: Program, shared: PyTree, block: tuple[int, int], **static: Hashable
    ) -> None:
        """A `block` has so many segments, of so many rows."""
        self.program, self.shared, self.static = program, shared, static
        self.size, self.length = block
        self._run: Any = None

    def cut(self, cells: np.ndarray) -> np.ndarray:
        """Cut (problems, k, rows) into (problems, segments, k, rows), padded by the last row."""
        problems, count, rows = cells.shape
        padded = np.empty((problems, count, rows + -rows % self.length), common_dtype(()))
        padded[..., :rows], padded[..., rows:] = cells, cells[..., -1:]
        return np.ascontiguousarray(padded.reshape(problems, count, -1, self.length).swapaxes(1, 2))

    def __call__(self, by_problem: PyTree, *by_segment: np.ndarray) -> list[list[np.ndarray]]:
        """List the leaves of each block's result. `by_segment` have the axes that `cut` gives."""
        problems, each = by_segment[0].shape[:2]
        own, tree = jax.tree.flatten(by_problem)
        arrays = [x.astype(common_dtype(()), copy=False).repeat(each, 0) for x in own]
        arrays += [x.reshape(problems * each, *x.shape[2:]) for x in by_segment]
        blocks = list(Blocks(arrays, [0] * len(arrays), problems * each, self.size))
        if self._run is None:
            whole = self.shared, *jax.tree.unflatten(tree, own), *by_segment
            leaves = jax.tree.leaves(self.shared)
            run = self.program.compiled(
                jax.tree.structure(whole), leaves + blocks[0], **self.static
            )
            self._run = functools.partial(run, *leaves)
        # All blocks are started before any is waited for.
        results = [self._run(*block) for block in blocks]
        return [[np.asarray(x) for x in result if x is not None] for result in results]


class InSegments(Objective):
    """The objective of a batch of any model. Its likelihood has the problems on a first axis."""

    def __init__(self, likelihood: Likelihood, with_scores: bool, is_large: bool) -> None:
        super().__init__(likelihood, with_scores)
        (count, rows), bare = likelihood.shares.shape, likelihood.without_rows()
        bare = dataclasses.replace(bare, space=dataclasses.replace(self.space, units={}))
        self._run = Segments(
            _first_orders, bare, block_for(rows, is_large), with_scores=with_scores
        )
        self._cells = self._run.cut(likelihood.u.swapaxes(1, 2))
        shares = np.pad(likelihood.shares, ((0, 0), (0, -rows % self._run.length)))
        self._shares = self._run.cut(shares[:, None])[:, :, 0]
        self._units = {name: np.broadcast_to(x, count) for name, x in self.space.units.items()}

    def evaluate(self, which: np.ndarray, x: np.ndarray) -> Evaluation:
        return Evaluation(*self._each(which, x)[:2])

    def curvatures(self, which: np.ndarray, x: np.ndarray, by_row: bool = False) -> Expansion:
        def at(chosen: np.ndarray, points: np.ndarray) -> Totals:
            return self._each(which[chosen], points, by_row)

        return expand_by_differences(at, self.space, x, self._each(which, x))

    def scores(self, which: np.ndarray, x: np.ndarray) -> Expansion:
        return self.curvatures(which, x, by_row=True)

    def alone(self, problem: int) -> Objective:
        whole = self.likelihood
        own = {"u": whole.u[problem], "shares": whole.shares[problem]}
        return InBlocks(dataclasses.replace(whole, space=self.space.take(problem), **own), False)

    @np.errstate(invalid="ignore", over="ignore")
    def _each(self, which: np.ndarray, x: np.ndarray, by_row: bool = False) -> Totals:
        units = {name: unit[which] for name, unit in self._units.items()}
        shares = self._shares[which]
        blocks = self._run((units, x), self._cells[which], shares)
        wanted = map(np.concatenate, list(zip(*blocks, strict=True))[: 4 if by_row else 2])
        shape = shares.shape[:2]
        value, gradient, *rest = (a[: np.prod(shape)].reshape(shape + a.shape[1:]) for a in wanted)
        rows = self.likelihood.u.shape[1]
        joined = (part.reshape(len(x), -1, *part.shape[3:])[:, :rows] for part in rest)
        return Totals(value.sum(1), gradient.sum(1), *joined)


@Program
def _first_orders(likelihood: Likelihood, *segments: PyTree, with_scores: bool) -> Totals:
    def of_segment(units: dict[str, Array], x: Array, cells: Array, shares: Array) -> Totals:
        space = dataclasses.replace(likelihood.space, units=units)
        own = dataclasses.replace(likelihood, space=space, u=cells.T, shares=shares)
        return own.differentiate(x, with_scores)

    return jax.vmap(of_segment)(*segments)
