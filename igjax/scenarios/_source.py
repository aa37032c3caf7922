"""A model or a conditional law as a map from independent normal scores to weighted rows.

The map is mostly the inverse Rosenblatt transform. Given intervals, or columns for which a vine has
no formula, each row has a weight too. Scores have the shape (coordinates, count), and the logits of
the rows (columns, count).
"""

import copy
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from igjax._numerics import finite_logit, from_logit
from igjax._programs import Program, map_in_threads
from igjax.copulas import ConditionalLaw, Copula, Evidence, Kind
from igjax.copulas.vine import Placed
from igjax.copulas.vine.evaluation import kinds_of
from igjax.core import Values, column_names
from igjax.margins import Unit, write_columns
from igjax.models import Joint
from igjax.special import normal_tails

# The rows of a compiled block. A wide model has fewer, down to the second number.
_BLOCK, _LEAST_BLOCK, _BLOCK_CELLS = 2048, 128, 2**17


class Source:
    def __init__(self, law: Joint | Copula | ConditionalLaw) -> None:
        self.law, model = law, law.model if isinstance(law, ConditionalLaw) else law
        self.joint = model if isinstance(model, Joint) else Joint._of(model, [Unit()] * model.dim)
        self.given, self.rest = tuple[int, ...](), tuple(range(model.dim))
        low = high = np.zeros(0)
        labels = model._column_labels
        if isinstance(law, ConditionalLaw):
            self.given, self.rest, labels = tuple(law.given), law._rest, law._labels
            low, high = law._given_cells()
        self.columns = labels
        self.labels = [j if labels is None else labels[j] for j in self.rest]
        self.names = [column_names(labels, model.dim)[j] for j in self.rest]
        self.margins = [self.joint._margins[j] for j in self.rest]
        kind = _InSteps if self.joint.copula._runs_in_steps(()) else _Compiled
        self.map = kind(self.joint.copula, low, high, self.given, self.rest)

    def rows(self, logits: np.ndarray) -> np.ndarray:
        """Give the rows in the data's units, with the columns on the last axis."""
        return write_columns(self.margins, from_logit(logits.T), draws=True)

    def with_margin(self, j: int, margin: Any) -> "Source":
        """Replace the margin of a given column, which moves what is given on the copula's scale."""
        law: Any = copy.copy(self.law)
        law.model = self.joint._with_margins({j: margin})
        return Source(law)


class _InSteps:
    """The map of a vine, which compiles nothing of its own."""

    def __init__(
        self, copula: Copula, low: np.ndarray, high: np.ndarray, given: Any, rest: Any
    ) -> None:
        self.placed = Placed.of(copula)
        self.simulator = self.placed.simulator(low, high, given, rest)
        self.signs, self.size = self.placed.signs(rest)[:, None], self.simulator.size
        self.is_weighted, self.jumps = self.simulator.weighted > 0, bool(self.simulator.density)

    def __call__(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logits, logs = self.simulator(scores)
        return logits * self.signs, logs if self.is_weighted else np.where(logs > -np.inf, 0, logs)

    def pull_back(
        self, scores: np.ndarray, by_logits: np.ndarray, by_log: np.ndarray, names: list[str]
    ) -> Values:
        """See `Simulator.pull_back`."""
        pairs = list(self.placed.vine._named())
        free = [[n for n in pair._parameters() if prefix + n in names] for prefix, pair in pairs]
        found = self.simulator.pull_back(
            scores,
            by_logits * self.signs[None, ..., None],
            by_log * (self.is_weighted or self.jumps),
            free,
        )
        return {
            prefix + n: x
            for (prefix, _), own in zip(pairs, found, strict=True)
            for n, x in own.items()
        }


class _Compiled:
    """The map of any other copula."""

    jumps = False

    def __init__(
        self, copula: Copula, low: np.ndarray, high: np.ndarray, given: Any, rest: Any
    ) -> None:
        kinds, self.ends = np.full(copula.dim, Kind.ABSENT), np.zeros((2, copula.dim))
        kinds[list(given)] = kinds_of(low, high, low == high)
        self.ends[:, list(given)] = low, high
        # `Evidence` reads the end of an interval with one end from the second row.
        self.ends[1] = np.where(kinds == Kind.ABOVE, *self.ends)
        self.copula = jax.tree.map(functools.partial(np.asarray, dtype=float), copula)
        self.options = {"kinds": tuple(kinds.tolist()), "rest": rest}
        self.size = int((kinds != Kind.EXACT).sum()) + copula._core()[0]._extra_scores * (not given)
        self.is_weighted = np.isin(kinds, [Kind.BELOW, Kind.ABOVE, Kind.BETWEEN]).sum() > 1
        self.block = int(
            np.clip(2 ** int(np.log2(_BLOCK_CELLS / copula.dim)), _LEAST_BLOCK, _BLOCK)
        )

    def __call__(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def run(block: np.ndarray) -> Any:
            return jax.tree.map(np.asarray, _forward(self.copula, self.ends, block, **self.options))

        logits, logs = zip(*map_in_threads(run, self._blocks(scores)), strict=True)
        return np.hstack(logits)[:, : scores.shape[1]], np.hstack(logs)[: scores.shape[1]]

    def pull_back(
        self, scores: np.ndarray, by_logits: np.ndarray, by_log: np.ndarray, names: list[str]
    ) -> Values:
        """Do as `Simulator.pull_back` does, by reverse-mode differentiation."""
        values = {name: np.asarray(self.copula._parameters()[name].value, float) for name in names}

        def of_group(k: int) -> Values:
            blocks = zip(
                *(self._blocks(x[..., k, :]) for x in (scores, by_logits, by_log)), strict=True
            )
            each = [
                _backward(values, self.copula, self.ends, *own, **self.options) for own in blocks
            ]
            return {name: sum(np.asarray(own[name]) for own in each) for name in names}

        groups = map_in_threads(of_group, range(scores.shape[1]))
        found = {
            name: np.moveaxis(np.array([own[name] for own in groups]), (0, 1), (-1, -2))
            for name in names
        }
        for name, (_, constraint) in self.copula._parameters().items():
            if name in found and constraint.event_dim == 2:  # Both copies of a correlation move.
                found[name] = found[name] + found[name].swapaxes(0, 1)
        return found

    def _blocks(self, x: np.ndarray) -> list[np.ndarray]:
        """Cut up the last axis, and fill the last block with zeros."""
        padding = [(0, 0)] * (x.ndim - 1) + [(0, -x.shape[-1] % self.block)]
        return np.split(x := np.pad(x, padding), x.shape[-1] // self.block, -1)


def _transported(
    copula: Copula, ends: Array, scores: Array, kinds: Any, rest: Any
) -> tuple[Array, Array]:
    kinds, count = np.array(kinds), scores.shape[1]
    logs = jnp.zeros(count, scores.dtype)
    if len(rest) == copula.dim:
        core, order, mirrored = copula._core()
        logits = finite_logit(core._from_scores(scores.T).flip_columns(mirrored))
        return logits.T[np.argsort(order)], logs
    w = normal_tails(scores.T[:, np.maximum((kinds != Kind.EXACT).cumsum() - 1, 0)])
    before, through = (from_logit(jnp.broadcast_to(end[None], w.lower.shape)) for end in ends)
    evidence = Evidence(copula, before, through, kinds, np.zeros((copula.dim, 2), bool))
    if len(evidence.intervals) > 1:
        u, chance = evidence.propose(w)
        logs = jnp.where(chance > 0, jnp.log(jnp.where(chance > 0, chance, 1)), -jnp.inf)
    else:
        u = evidence.draw(w)
    # A given interval that holds everything is drawn with the rest.
    drawn = np.flatnonzero(kinds == Kind.ABSENT).tolist()
    return finite_logit(u.columns(tuple(map(drawn.index, rest)))).T, logs


@Program
def _forward(
    copula: Copula, ends: Array, scores: Array, *, kinds: Any, rest: Any
) -> tuple[Array, Array]:
    return _transported(copula, ends, scores, kinds, rest)


@Program
def _backward(
    values: Values,
    copula: Copula,
    ends: Array,
    scores: Array,
    by_logits: Array,
    by_log: Array,
    *,
    kinds: Any,
    rest: Any,
) -> Values:
    held = {name: value for name, (value, _) in copula._parameters().items()}
    _, pull = jax.vjp(
        lambda own: _transported(copula._replace(held | own), ends, scores, kinds, rest), values
    )
    return jax.vmap(pull)((by_logits, by_log))[0]
