"""Weighted draws from a vine, given points or intervals in any of its columns.

The columns are drawn in turn, with the given ones as early as the edges allow. A given column is
not drawn freely, and its density or probability at its turn goes into the weight. This is the plan
by which `_boxes` finds a probability, with the draws kept.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from igjax._jax import by_kind, tuning
from igjax._numerics import from_logit
from igjax._sampling import distance, logits_of_scores
from igjax.copulas import Independence, Kind
from igjax.copulas.vine.evaluation import _host as host
from igjax.copulas.vine.evaluation._boxes import kinds_of
from igjax.copulas.vine.evaluation._laws import Laws
from igjax.copulas.vine.structure import ALWAYS, Action, Plan, Step, plans
from igjax.core import Columns, differences

_ACTIONS = Action.FORWARD, Action.FIRST_QUANTILE, Action.SECOND_QUANTILE
_STEP = 1e-6
# A sweep backwards keeps every value of the plan, for as many rows as make this many numbers.
_MOST_KEPT = 2**24


class Simulator:
    """A map from normal scores to the logits of the `wanted` columns, and a log weight.

    `low` and `high` have the logits of each column's cell. Scores and logits have the shape
    (coordinates, count).
    """

    def __init__(self, laws: Laws, low: np.ndarray, high: np.ndarray, wanted: Columns) -> None:
        self.pairs, self.ends, dim = laws.pairs, [*low, *high], len(low)
        kinds = tuple(kinds_of(low, high, low == high).tolist())
        widths = np.where(
            np.equal(kinds, Kind.ABSENT), 3, distance(from_logit(low), from_logit(high))
        )
        widths[list(wanted)] = 2
        chains = laws.structure.chains((), tuple(sorted(laws.order, key=widths.__getitem__)))
        assert chains is not None
        # With ties the draws jump, so their derivatives come from the density of the whole row.
        self.density = plans.density(laws.structure) if laws.structure.ties else None
        self.plan, self.of_weight, self.whole = (
            plans.box(laws.structure, chains, kinds, own)
            for own in (wanted, (), tuple(range(dim)) if self.density else wanted)
        )
        order = [chain.column for chain in chains]
        last = max((i for i, j in enumerate(order) if kinds[j] != Kind.ABSENT), default=0)
        first, every = (plan.last_reads() for plan in (self.of_weight, self.whole))
        weighty = [2 * dim + j for j in order[:last] if 2 * dim + j in first]
        self.weighted = len(weighty)
        """The weight depends on this many of the first coordinates."""
        self.inputs = [
            *dict.fromkeys([*weighty, *(2 * dim + j for j in order if 2 * dim + j in every)])
        ]
        self.size = len(self.inputs)

    def __call__(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logs, found = self._follow(self.plan, self._inputs(scores))
        return np.array(found), logs

    def prepare(self) -> None:
        """Compile every step of every family side by side, so that no other columns need more."""
        cores = [pair._core()[0] for pair in self.pairs]
        pairs = tuple(
            own[0] for own in by_kind(cores, jax.tree.structure) if type(own[0]) is not Independence
        )
        steps = (
            Step(action, k, (0, 1), (2, 3)[: action.writes])
            for k in range(len(pairs))
            for action in _ACTIONS
        )
        host.follow(Plan(tuple(steps), (), 2), pairs, [0.0, 0.0], tuning.VINE_BLOCK_ROWS)

    def log_weights(self, scores: np.ndarray) -> np.ndarray:
        """Find the weights alone, from the coordinates on which they depend."""
        return self._follow(self.of_weight, self._inputs(scores))[0]

    def pull_back(
        self,
        scores: np.ndarray,
        by_logits: np.ndarray,
        by_log: np.ndarray,
        free: Sequence[Sequence[str]],
    ) -> list[dict[str, np.ndarray]]:
        """Differentiate some weighted sums of the results, in the `free` parameters of each pair.

        The scores have the shape (coordinates, groups, count). `by_logits` and `by_log` have the
        factors of the results, after a first axis of sums. A derivative has the parameter's shape,
        and then an axis of sums and one of groups. Each step's own are differences, which compile
        nothing.
        """
        values = sum(len(step.writes) for step in self.plan.steps) * (1 + len(by_log))
        size = max(_MOST_KEPT // max(values, 1) // scores.shape[1], 1)
        totals: list[dict[str, Any]] = [dict.fromkeys(names, 0.0) for names in free]
        for start in range(0, scores.shape[-1], size):
            part = ..., slice(start, start + size)
            self._sweep(scores[part], by_logits[part], by_log[part], totals)
        return totals

    def _sweep(
        self,
        scores: np.ndarray,
        by_logits: np.ndarray,
        by_log: np.ndarray,
        totals: list[dict[str, Any]],
    ) -> None:
        plan, inputs = self.plan, self._inputs(scores)
        if self.density:
            plan, inputs = self.density, self._follow(self.whole, inputs)[1]
        written = [j for step in plan.steps for j in step.writes]
        found = self._follow(plan._replace(outputs=tuple(written)), inputs)[1]
        values = dict(enumerate(inputs)) | dict(zip(written, found, strict=True))
        factors = dict(zip(plan.outputs, by_logits.swapaxes(0, 1), strict=False))
        for step in reversed(plan.steps):
            if step.action == Action.TIE:
                continue
            later = [factors.pop(j, 0 * by_log) for j in step.writes]
            read = [np.broadcast_to(values[j], scores.shape[1:]) for j in step.reads]
            pair = None if step.place is None else self.pairs[step.place]
            terms = functools.partial(_terms, step, [by_log * (step.counts == ALWAYS), *later])
            centre = terms(read, pair)
            for k, j in enumerate(step.reads):
                if j >= plan.inputs:
                    moved = terms([x + _STEP * (i == k) for i, x in enumerate(read)], pair)
                    factors[j] = factors.get(j, 0) + (moved - centre) / _STEP
            for name in (own := {} if step.place is None else totals[step.place]):
                slopes = differences(pair, name, functools.partial(terms, read))
                own[name] += slopes.sum(-1)

    def _inputs(self, scores: np.ndarray) -> list[Any]:
        blank = np.zeros(scores.shape[1:])
        own = dict(zip(self.inputs, logits_of_scores(scores), strict=False))
        return [
            *self.ends,
            *(own.get(len(self.ends) + j, blank) for j in range(len(self.ends) // 2)),
        ]

    def _follow(self, plan: Plan, inputs: list[Any]) -> tuple[np.ndarray, list[np.ndarray]]:
        with np.errstate(invalid="ignore"):
            return host.follow(plan, self.pairs, inputs, tuning.VINE_BLOCK_ROWS)


@np.errstate(invalid="ignore")
def _terms(step: Step, factors: list[np.ndarray], read: list[np.ndarray], pair: Any) -> np.ndarray:
    """Take one step, and add up its log and its values with these factors."""
    numbers = tuple(range(len(read) + len(step.writes)))
    alone = Step(step.action, pair and 0, numbers[: len(read)], numbers[len(read) :], ALWAYS)
    pairs = () if pair is None else (pair,)
    log, found = host.follow(
        Plan((alone,), alone.writes, len(read)), pairs, read, tuning.VINE_BLOCK_ROWS
    )
    results = np.array([log, *found])[:, None]
    return (np.array(factors) * np.where(np.isinf(results), 0, results)).sum(0)
