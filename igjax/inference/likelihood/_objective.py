"""A likelihood as the optimiser sees it: on the host, in NumPy, for a batch of problems.

A model's program runs on blocks of a fixed size, in which padding has weight 0. So one program
serves a family for any number of rows, and for every resample of them.
"""

import dataclasses
import functools
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from igjax._jax import PyTree, common_dtype, gathered, platform, tuning
from igjax._programs import Blocks, Program, block_rows, event_ranks, row_axes
from igjax.copulas import Copula
from igjax.core import Expansion, Parametric
from igjax.inference.likelihood._expansion import expand_by_differences, expand_exactly, only
from igjax.inference.likelihood._likelihood import (
    Likelihood,
    Totals,
    first_order,
    leaf_terms,
    log_edge_distances,
)

FIRST = np.zeros(1, int)
"""The `which` of a batch of one."""
_Bound = tuple[Callable[..., Totals], list[list[Any]]]
"""A compiled gradient, and for each block its arguments after x."""


class Evaluation(NamedTuple):
    """The mean log-likelihood at some points, each of which has a row in these arrays."""

    value: np.ndarray
    gradient: np.ndarray
    outer: np.ndarray | None = None
    """The mean outer product of the rows' scores, from an objective that has it at no cost."""


class Objective:
    """The mean log-likelihood and its derivatives.

    The first five methods take the numbers of some problems in `which`, and a row of x for each.
    This class has one problem, and takes all its rows at once, as sharded data need. With
    `with_scores`, an expansion has what a sandwich estimate needs.
    """

    has_outer = has_information = False
    """Whether an `Evaluation` has an outer product, and whether that is the information itself."""
    resolution = 2e-16
    """The shortfall a row below which rounding hides any gain."""

    def __init__(self, likelihood: Likelihood, with_scores: bool) -> None:
        self.likelihood, self.with_scores, self.space = likelihood, with_scores, likelihood.space
        self.margins = likelihood.margins
        self._last: tuple[bytes, tuple[float, np.ndarray]] | None = None
        self._expanded: tuple[bytes, Expansion] | None = None

    def evaluate(self, which: np.ndarray, x: np.ndarray) -> Evaluation:
        return Evaluation(*map(np.array, zip(*map(self.with_gradient, x), strict=True)))

    def values(self, which: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Give the values alone, which may be far quicker."""
        return self.evaluate(which, x).value

    def rough_values(self, which: np.ndarray, x: np.ndarray) -> np.ndarray | None:
        """Give values that are enough to tell starts apart, if there is a quick way to."""
        return None

    def curvatures(self, which: np.ndarray, x: np.ndarray) -> Expansion:
        """Give the values, the gradients and the information."""
        parts = zip(*(self.expansion(own)[:3] for own in x), strict=True)
        return Expansion(*(np.asarray(p[0])[None] if len(p) == 1 else np.array(p) for p in parts))

    def scores(self, which: np.ndarray, x: np.ndarray) -> Expansion:
        """Give the rows' scores and drifts. They have a first axis only if the data have."""
        return self.expansion(x[0])

    def alone(self, problem: int) -> "Objective":
        """Give the objective of one problem, whose `likelihood` can be changed."""
        return self

    def replace(self, **fields: Any) -> Self:
        """Change the data, or another field of the `Likelihood`."""
        return type(self)(dataclasses.replace(self.likelihood, **fields), self.with_scores)

    def with_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if self._last is None or self._last[0] != x.tobytes():
            value, gradient, *_ = self._totals(x, with_scores=False)
            self._last = x.tobytes(), (float(value), gradient)
        return self._last[1]

    def expansion(self, x: np.ndarray) -> Expansion:
        """Expand at x. The last result is kept, since the covariance needs it again."""
        if self._expanded is None or self._expanded[0] != x.tobytes():
            self._expanded = x.tobytes(), self.expand(x)
        return self._expanded[1]

    def expand(self, x: np.ndarray) -> Expansion:
        # Finite differences are accurate enough only in float64.
        if common_dtype(()) != np.float64:
            return expand_exactly(self.likelihood, x, self.with_scores)

        def at(_: np.ndarray, points: np.ndarray) -> Totals:
            each = [self._totals(point, self.with_scores) for point in points]
            return jax.tree.map(lambda *parts: np.array(parts), *each)

        centre = Totals(*self.evaluate(FIRST, x[None])[:2])
        return only(expand_by_differences(at, self.space, x[None], centre))

    def by_row(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each row's log-likelihood, and the gradient of their weighted mean in the data."""
        return self._totals(x, with_scores=True)[2:]

    def notices(self, x: np.ndarray) -> tuple[str, ...]:
        """Say what is doubtful about the likelihood's own accuracy at x."""
        return ()

    def traceable(self) -> Likelihood:
        """Give the same objective as a function that JAX can trace."""
        return self.likelihood

    def least_edge_distance(self, x: np.ndarray) -> float:
        """Find the log of the least distance from a row to the edge of a support that moves."""
        with np.errstate(over="ignore", invalid="ignore"):
            distances = log_edge_distances(self.likelihood.model(x), self.likelihood.u)
        return float(np.where(gathered(self.likelihood.shares) > 0, gathered(distances), 0).min())

    def _totals(self, x: np.ndarray, with_scores: bool) -> Totals:
        own = self.likelihood
        found = first_order(x, own.without_rows(), own.u, own.shares, with_scores=with_scores)
        return jax.tree.map(lambda part: gathered(part).astype(float), found)


class InBlocks(Objective):
    """The objective of a model whose parameters are shared by all rows."""

    most_rows = sys.maxsize
    _ready: _Bound | None = None

    @property
    def _is_copula(self) -> bool:
        return isinstance(getattr(self.likelihood.build, "model", None), Copula)

    def prepare(self) -> _Bound:
        # Python 3.11's cached_property has one lock for all objects, so compiles would take turns.
        self._ready = self._ready or self._bind()
        return self._ready

    def _bind(self) -> _Bound:
        x, own = np.zeros(len(self.space.coordinates)), self.likelihood
        tree, blocks = cut(own, (x, own.without_rows()), self.most_rows)
        arguments = [block if platform() == "cpu" else jax.device_put(block) for block in blocks]
        # On the usual block a copula always gives the scores, so that one program serves with and
        # without ranks.
        with_scores = self.with_scores or (self._is_copula and blocks.size <= tuning.BLOCK_ROWS[1])
        run = first_order.compiled(tree, arguments[0], with_scores=with_scores)
        return run, [block[1:] for block in arguments]

    def rough_values(self, which: np.ndarray, x: np.ndarray) -> np.ndarray | None:
        """Take one block of evenly spaced rows."""
        run, (block, *others) = self.prepare()
        u, shares = self.likelihood.u, self.likelihood.shares
        if len(others) < 2 or np.ndim(shares) or not self._is_copula:
            return None
        spaced = u[np.linspace(0, len(u) - 1, len(block[-1])).astype(int)]
        return np.array([run(own, *block[:-2], spaced, block[-1]).value for own in x])

    def _totals(self, x: np.ndarray, with_scores: bool) -> Totals:
        run, blocks = self.prepare()
        wanted = 4 if with_scores else 2
        parts = [run(x, *block)[:wanted] for block in blocks]
        values, gradients, *by_row = zip(*parts, strict=True)
        rows = len(self.likelihood.u)
        return Totals(_sum(values), _sum(gradients), *(_stack(part, rows) for part in by_row))


class ByCovariates(Objective):
    """The objective of a model that is built for all rows at once, as a user's function builds it.

    Only the step from x to the model depends on the number of rows, and it is quick to compile.
    """

    @functools.cached_property
    def _moving(self) -> tuple[int, ...]:
        return self.likelihood.moving(np.zeros(len(self.space.coordinates)))

    def _totals(self, x: np.ndarray, with_scores: bool) -> Totals:
        own, bare = self.likelihood, self.likelihood.without_rows()
        tree, blocks = cut(own, (own.barrier, _model_at(bare, x)))
        options = {"moving": self._moving, "with_scores": self.with_scores}
        run = leaf_terms.compiled(tree, next(iter(blocks)), **options)
        values, gradients, *by_row = zip(*(run(*block) for block in blocks), strict=True)
        axes = blocks.axes[own.barrier is not None :]
        by_leaf = [
            _sum(parts) if axes[i] is None else _stack(parts, blocks.rows)
            for i, parts in zip(self._moving, zip(*gradients, strict=True), strict=True)
        ]
        gradient = np.asarray(_pulled_back(bare, x, by_leaf, moving=self._moving), float)
        # The rows' terms cost nothing, and their scores show any autocorrelation that is left.
        scores = [_stack(part, blocks.rows) for part in by_row[: 1 + with_scores]]
        return Totals(_sum(values), gradient, *scores)


@Program
def _model_at(likelihood: Likelihood, x: Array) -> Parametric:
    return likelihood.model(x)


@Program
def _pulled_back(
    likelihood: Likelihood, x: Array, by_leaf: list[Array], *, moving: tuple[int, ...]
) -> Array:
    return likelihood.linearised(x, moving)[1](by_leaf)


def cut(
    likelihood: Likelihood, head: tuple[PyTree, ...], most_rows: int = sys.maxsize, size: int = 0
) -> tuple[Any, Blocks]:
    """Cut `(*head, u, shares)` into blocks of rows, of this `size` or the best one.

    The structure of that tuple comes first in the result.
    """
    (rows, dim), shares = likelihood.u.shape, likelihood.shares
    most = min(2 * tuning.CHUNK_CELLS.here // dim, most_rows)
    size = size or block_rows(rows, most, may_be_few=False, costly=likelihood.costly_rows)
    leaves, tree = jax.tree.flatten((*head, likelihood.u, np.broadcast_to(shares, rows)))
    axes = row_axes(leaves, [*event_ranks(head), 1, 0], (rows,), 0)
    return tree, Blocks(leaves, axes, rows, size, weighted=True)


def _sum(parts: Iterable[Array]) -> Any:
    with np.errstate(invalid="ignore", over="ignore"):
        return functools.reduce(np.add, map(np.asarray, parts))


def _stack(parts: Sequence[Array], rows: int) -> np.ndarray:
    return np.concatenate([np.asarray(part) for part in parts])[:rows]
