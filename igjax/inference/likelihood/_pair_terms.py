"""Each row's log density and scores, for many pairs of one family that each have their own x.

The axes of the logits z are the problems, the values and the rows. A row's values are two points,
or both ends of two intervals. Its terms are its log density and then its scores.
"""

import functools
from typing import NamedTuple

import numpy as np

from igjax._jax import distinct_rows, platform, tuning
from igjax._numerics import gauss_legendre
from igjax.copulas.vine.terms import (
    PairFamily,
    averaged,
    interval_terms,
    is_wide,
    mend_lost_terms,
    row_terms,
    within,
)
from igjax.inference.likelihood._segments import Segments, block_for

# The step of a difference, in x or in a logit. A shorter one would magnify the rounding of cdfs.
_STEP = 1e-4
# An interval that is shorter than this in the logit is a point.
_POINT = 2e-4


class _Rule(NamedTuple):
    """A Gauss rule for the mean density over a cell, and when it is right to about 1e-6."""

    nodes: int
    """Along each interval."""
    longest: float
    """The greatest length of an interval, in the logit."""
    most_range: float
    """That of the log density among the nodes."""
    most_change: float
    """The most that the result may change with one node fewer."""


_RULES = _Rule(2, 0.1, 0.15, 2e-3), _Rule(5, 0.5, 8.0, 1e-6)


class PointTerms:
    """The terms of rows of points, with exact scores."""

    cell_step = 1e-6
    """The step of a forward difference in a logit."""

    def __init__(self, family: PairFamily, rows: int, is_large: bool) -> None:
        block = block_for(rows, is_large)
        self.space, self.run = family.space, Segments(row_terms, family, block)
        # An accelerator takes a large batch sooner than NumPy does.
        is_for_numpy = not is_large or platform() == "cpu"
        self.form = family.core._fit_hints().closed_forms.pair if is_for_numpy else None
        in_blocks = max(block[0] * block[1], tuning.BATCH_CELLS.here // 2)
        self.piece_rows = tuning.NUMPY_PIECE_ROWS if self.form else in_blocks
        """The terms of this many rows stay in the processor's cache."""

    def stretch(self, x: np.ndarray) -> float:
        """Give the factor on the step of a difference of the scores in x."""
        return 1.0

    def prepared(self, z: np.ndarray) -> np.ndarray:
        """Do the work that x does not bear on."""
        return self.form.cells(z) if self.form else self.run.cut(z)

    def __call__(self, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The axes are the terms, the problems, and the rows with any padding after them."""
        if self.form is None:
            logs, scores = zip(*self.run((x,), cells), strict=True)
            terms = np.empty((1 + x.shape[1], len(logs) * self.run.size, self.run.length))
            np.concatenate(logs, out=terms[0])
            np.concatenate(scores, 1, out=terms[1:])
            return terms[:, : len(x) * cells.shape[1]].reshape(len(terms), len(x), -1)
        values, slopes = self.space.free_values(x), {}
        params = {
            slot.name: np.full((len(x), 1), slot.pack(value)[0])
            for slot, value in zip(self.space.slots, self.space.values, strict=True)
        }
        for i, (_, slot) in enumerate(self.space.coordinates):
            params[slot.name] = values[:, i, None]
            slopes[slot.name] = slot.slopes(params[slot.name])[0]
        logs, by_name = self.form.terms(params, cells)
        return np.stack([logs, *(by_name[name] * slope for name, slope in slopes.items())])

    def of_rows(self, x: np.ndarray, owners: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Evaluate rows that lie along one axis. `owners` has their problems, in rising order."""
        x, cells, places = _in_segments(x, owners, z, self.run.length)
        terms = self(x, self.prepared(cells))
        return terms.reshape(len(terms), -1).take(places, 1)


class IntervalTerms:
    """The terms of rows of intervals. A short cell needs only the density, and a wide one cdfs."""

    cell_step = _STEP

    def __init__(self, family: PairFamily, rows: int) -> None:
        # The cdfs take most of the time, so a larger block would not repay its compiling.
        self._points = PointTerms(family, rows, is_large=False)
        self._run = Segments(interval_terms, family, tuning.WIDE_PAIR_BLOCK.here)
        self._closed = np.array([slot.closed for _, slot in family.space.coordinates], bool)
        self.piece_rows = self._points.piece_rows

    def stretch(self, x: np.ndarray) -> np.ndarray:
        """Beside a closed end, the usual step would move the scores by less than their rounding."""
        return np.clip(self._nearness(x) / 10, 1, 150)

    def _nearness(self, x: np.ndarray) -> np.ndarray:
        """Give about 1 over the distance to a closed end of the range, or 0 if that end is open."""
        is_closed = np.where(x > 0, *self._closed.reshape(-1, 2).T[::-1]) & np.isfinite(x)
        return is_closed * np.exp(np.minimum(abs(x), 40))

    def prepared(self, z: np.ndarray) -> np.ndarray:
        """Add as a fifth value the first row of the same problem that has the same cell."""
        count, _, rows = z.shape
        table = np.column_stack([z.swapaxes(1, 2).reshape(-1, 4), np.arange(count).repeat(rows)])
        first, which = distinct_rows(table)
        return np.concatenate([z, first[which].reshape(count, 1, rows) % rows], 1)

    def __call__(self, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        firsts = cells[:, 4].astype(int)
        is_first = firsts == np.arange(firsts.shape[1])
        owners, rows = np.nonzero(is_first)
        places = is_first.cumsum().reshape(firsts.shape) - 1
        terms = self._of_rows(x, owners, np.ascontiguousarray(cells[owners, :4, rows].T))
        return terms.take(np.take_along_axis(places, firsts, 1), 1)

    def _of_rows(self, x: np.ndarray, owners: np.ndarray, z: np.ndarray) -> np.ndarray:
        terms, wide = np.empty((1 + x.shape[1], len(owners))), is_wide(z).sum(0)
        widths = np.where(z[::2] == z[1::2], 0, z[1::2] - z[::2])
        # This is 0 for two points, and 1, 2 or 3 for an interval in the first, the second or both.
        patterns = np.array([1, 2]) @ (widths > _POINT)
        is_left = patterns > 0
        if len(own := np.flatnonzero(~is_left)):
            middles = (z[::2, own] + z[1::2, own]) / 2
            terms[:, own] = self._points.of_rows(x, owners[own], middles)
        for rule in _RULES:
            is_tried = is_left & (widths.max(0) < rule.longest)
            # With so few nodes, one call for all patterns is quicker than sparing some nodes.
            kinds = np.where(is_tried, 3 if rule.nodes == 2 else patterns, 0)
            for pattern in (p for p in (1, 2, 3) if p in kinds):
                own = np.flatnonzero(kinds == pattern)
                terms[:, own], is_accurate = self._by_rule(
                    x, owners[own], z.take(own, 1), rule, pattern
                )
                is_left[own] = ~is_accurate
        for count in (1, 2):
            if len(own := np.flatnonzero(is_left & (wide == count))):
                terms[:, own] = self._by_cdfs(x, owners[own], z.take(own, 1), count == 2)
        mend_lost_terms(terms, z, lambda rows, cells: self._of_rows(x, owners[rows], cells))
        return terms

    def _by_rule(
        self, x: np.ndarray, owners: np.ndarray, z: np.ndarray, rule: _Rule, pattern: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Average the density over short cells, and flag those in which that is accurate."""
        (fine, weights), (coarse, others) = (_grid(rule.nodes - k, pattern) for k in (0, 1))
        places = np.hstack([fine, coarse])
        nodes = np.stack([within(z[2 * j : 2 * j + 2], places[j]).T for j in (0, 1)])
        terms = self._points.of_rows(x, owners.repeat(places.shape[1]), nodes.reshape(2, -1))
        terms = np.ascontiguousarray(terms.reshape(-1, *nodes.shape[1:]).swapaxes(1, 2))
        found = averaged(terms[:, : len(weights)], weights)
        change = abs(found[0] - averaged(terms[:1, len(weights) :], others)[0])
        return found, (change < rule.most_change) & (np.ptp(terms[0], 0) < rule.most_range)

    def _by_cdfs(
        self, x: np.ndarray, owners: np.ndarray, z: np.ndarray, are_boxes: bool
    ) -> np.ndarray:
        """Take the scores by differences, since those of the cdfs are slow to compile.

        The steps are equal in e^−|x|, in which a likelihood is smooth up to a closed end.
        """
        (size, count), sides = (x.shape[1], len(owners)), np.where(x > 0, 1, -1)
        steps = _STEP * np.maximum(self._nearness(x) / 100, 1)
        moves = [way * sides * np.log1p(k * steps) for k in (1, 2) for way in np.eye(size)]
        points = np.concatenate([x, *(x - move for move in moves)])
        every = (owners + np.arange(0, len(points), len(x))[:, None]).ravel()
        points, cells, places = _in_segments(
            points, every, np.tile(z, 1 + 2 * size), self._run.length
        )
        blocks = self._run((points, np.full(len(points), are_boxes)), self._run.cut(cells))
        logs = np.concatenate([log for log, _ in blocks]).ravel()[places].reshape(-1, count)
        once, twice = np.split(logs[1:] - logs[0], 2)
        scores = (twice - 4 * once) / (2 * sides * steps)[owners].T
        return np.vstack([np.where((logs == -np.inf).any(0), -np.inf, logs[0]), scores])


@functools.cache
def _grid(count: int, pattern: int) -> tuple[np.ndarray, np.ndarray]:
    """Give Gauss nodes in the unit square and their weights. A point needs only one node."""
    (u, a), (v, b) = (gauss_legendre(count if pattern & column else 1) for column in (1, 2))
    return np.stack([u.repeat(len(v)), np.tile(v, len(u))]), np.outer(a, b).ravel()


def _in_segments(
    x: np.ndarray, owners: np.ndarray, z: np.ndarray, length: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut rows into segments of one problem each. Give their x, their z, and each row's place."""
    counts = np.bincount(owners, minlength=len(x))
    gaps = -counts % length
    places = np.arange(len(owners)) + (gaps.cumsum() - gaps)[owners]
    # Copies of a problem's last row fill up its last segment.
    filled = z.repeat(np.diff(places, append=len(owners) + gaps.sum()), 1)
    cells = filled.reshape(len(z), -1, length).swapaxes(0, 1)
    return x.repeat((counts + gaps) // length, 0), cells, places
