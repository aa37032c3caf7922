"""The derivatives of the shortfall and of the value at risk, in every parameter.

Each draw is followed as the parameter moves with its normal scores held (Hong and Liu, 2009,
Management Science 55, 281–293). Where a margin or the loss jumps, that derivative would be 0 for
almost every draw. There a column is moved by a step that is wide enough to cross some jumps, which
is right to second order in the step.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from igjax._numerics import from_logit
from igjax.core import Values, differences
from igjax.margins import Margin, cells_of, write_columns
from igjax.scenarios._loss import Loss
from igjax.scenarios._source import Source
from igjax.scenarios._tail import Tail

# Steps in the logit of a column, where it is smooth and where it jumps.
_NARROW, _WIDE = 0.01, 0.1


class Draws(NamedTuple):
    """One round. Columns or coordinates are on the first axis, except in `rows` and `slopes`."""

    scores: np.ndarray
    logits: np.ndarray
    logs: np.ndarray
    """The source's own log weights."""
    rows: np.ndarray
    slopes: np.ndarray
    tail: Tail


def withheld(source: Source) -> dict[str, str]:
    """Give the parameters that have no sensitivity, each with the reason."""
    found = dict.fromkeys(source.joint.copula._hints_as_part().held(), "they are not free to move")
    for j, margin in enumerate(source.joint._margins):
        held = margin._held() if margin._discrete else ()
        found |= {f"margins.{j}.{name}": "they set the values of a count" for name in held}
    return found


class Derivatives:
    """Each one has the parameter's shape, and then axes for the two payoffs and the scrambles."""

    def __init__(self, source: Source, loss: Loss, draws: Draws, loss_jumps: bool) -> None:
        self.source, self.loss, self.draws, self.tail = source, loss, draws, draws.tail
        self.jumps = [
            loss_jumps or m._step_parameters() is not None or m._discrete for m in source.margins
        ]
        self.by_loss = self.tail.slopes() * self.tail.weights
        payoffs = self.tail.payoffs(self.tail.losses)
        self.by_log = (
            payoffs - (payoffs * self.tail.weights).sum((1, 2), keepdims=True)
        ) * self.tail.weights

    def of(self, names: list[str]) -> Values:
        source, found = self.source, dict[str, Any]()
        if own := [name for name in source.joint.copula._parameters() if name in names]:
            by_logits = np.stack([self._in_logit(k) for k in range(len(source.rest))], 1)
            found |= source.map.pull_back(self.draws.scores, by_logits, self.by_log, own)
        for j, margin in enumerate(source.joint._margins):
            for name in (n for n in margin._parameters() if f"margins.{j}.{n}" in names):
                found[f"margins.{j}.{name}"] = self._in_margin(j, margin, name)
        return found

    def _in_logit(self, k: int) -> np.ndarray:
        step, margin = _WIDE if self.jumps[k] else _NARROW, self.source.margins[k]
        up, down = (self._payoffs(k, margin, shift) for shift in (step, -step))
        return (up - down) / (2 * step)

    def _in_margin(self, j: int, margin: Margin, name: str) -> np.ndarray:
        if j in self.source.given:
            law: Any = self.source.law
            values = np.ravel([law.given[j], law._starts.get(j, law.given[j])])
            f: Callable[[Margin], np.ndarray] = functools.partial(self._given_otherwise, j)
            jumps = any(self.jumps) or self.source.map.jumps
        else:
            k = self.source.rest.index(j)
            values, jumps = self.draws.rows[:, k], self.jumps[k]

            def f(margin: Margin) -> np.ndarray:
                return self._payoffs(k, margin, 0.0).sum(-1)

        return differences(margin, name, f, _wide_step(margin, name, values) if jumps else None)

    def _payoffs(self, k: int, margin: Margin, shift: float) -> np.ndarray:
        """Give each draw's weighted payoffs, up to a constant, with one column moved."""
        draws, shape = self.draws, self.tail.losses.shape
        column = write_columns([margin], from_logit(draws.logits[k, :, None] + shift), True)[:, 0]
        if not self.jumps[k]:
            change = (draws.slopes[:, k] * (column - draws.rows[:, k])).reshape(shape)
            return np.where(self.by_loss != 0, self.by_loss * change, 0)
        moved, losses = np.flatnonzero(column != draws.rows[:, k]), self.tail.losses.ravel().copy()
        if len(moved):
            rows = draws.rows[moved]
            rows[:, k] = column[moved]
            losses[moved] = self.loss(rows)
        return self._weighted(losses)

    def _given_otherwise(self, j: int, margin: Margin) -> np.ndarray:
        source = self.source.with_margin(j, margin)
        logits, logs = source.map(self.draws.scores.reshape(source.map.size, -1))
        change = np.nan_to_num(logs - self.draws.logs, posinf=0, neginf=0).reshape(
            self.tail.losses.shape
        )
        return (self._weighted(self.loss(source.rows(logits))) + self.by_log * change).sum(-1)

    def _weighted(self, losses: np.ndarray) -> np.ndarray:
        weights = self.tail.weights
        return np.where(weights > 0, weights * self.tail.payoffs(losses.reshape(weights.shape)), 0)


def _wide_step(margin: Margin, name: str, values: np.ndarray) -> float:
    """Find the step of a parameter that moves the logits of these values by about `_WIDE`."""
    values = values[:: len(values) // 1000 + 1, None].astype(float)
    slopes = abs(differences(margin, name, lambda own: np.ravel(cells_of([own], values)[1:])))
    slopes = slopes[np.isfinite(slopes) & (slopes > 0)]
    return _WIDE / float(np.quantile(slopes, 0.75)) if len(slopes) else _WIDE
