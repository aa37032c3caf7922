"""The likelihoods of many pairs of one family: data sets, replicates, orientations or edges.

A pair has few parameters, so every row's score costs little more than the gradient. That gives the
optimiser a curvature at each step, and a sandwich estimate needs only differences in the cells.
"""

import copy
import functools

import numpy as np

from igjax._jax import platform, tuning
from igjax.copulas import Orientation
from igjax.copulas.vine.evaluation import tails_of
from igjax.copulas.vine.terms import PairFamily, distinct, row_terms
from igjax.core import Expansion
from igjax.inference.likelihood._expansion import expand_by_differences, only
from igjax.inference.likelihood._likelihood import Likelihood, Totals
from igjax.inference.likelihood._objective import FIRST, Evaluation, InBlocks, Objective
from igjax.inference.likelihood._problem import WithParameters
from igjax.inference.likelihood._segments import Segments

# This many evenly spaced rows are enough to tell starts apart: for one parameter, and for more.
_ROUGH_ROWS = 24, 256
# The step of a forward difference in a logit, and in a parameter of a pair of intervals.
_CELL_STEP, _PARAMETER_STEP = 1e-6, 3e-6
_UNTURNED = Orientation((0, 1), (False, False))


class InPairs(Objective):
    """The axes of the logits z are the problems, the two columns and the rows."""

    has_outer = True

    def __init__(
        self,
        family: PairFamily,
        turn: Orientation,
        z: np.ndarray,
        shares: np.ndarray,
        is_large: bool,
    ) -> None:
        self.family, self.turn, self.space, self.shares = family, turn, family.space, shares
        self.z = z if turn == _UNTURNED else turn.inward(z, 1)
        self.margins, self.with_scores = {}, True
        # An accelerator takes a large batch sooner than NumPy does.
        is_for_numpy = not is_large or platform() == "cpu"
        self.form = family.core._fit_hints().closed_forms.pair if is_for_numpy else None
        self._run = Segments(row_terms, family, z.shape[-1], is_large)
        self._load()

    def _load(self) -> None:
        self._cells = self._prepared(self.z)
        self._latest: tuple[bytes, Evaluation] | None = None
        self._examined: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    @np.errstate(all="ignore")
    def evaluate(self, which: np.ndarray, x: np.ndarray) -> Evaluation:
        key = which.tobytes() + x.tobytes()
        if self._latest is None or self._latest[0] != key:
            parts = [self._summed(which[own], x[own]) for own in self._pieces(len(x))]
            whole = map(np.concatenate, zip(*parts, strict=True)) if parts[1:] else parts[0]
            self._latest = key, Evaluation(*whole)
        return self._latest[1]

    @np.errstate(all="ignore")
    def curvatures(self, which: np.ndarray, x: np.ndarray) -> Expansion:
        def at(chosen: np.ndarray, points: np.ndarray) -> Totals:
            return Totals(*self.evaluate(which[chosen], points)[:2])

        return expand_by_differences(at, self.space, x, self._centre(which, x))

    def scores(self, which: np.ndarray, x: np.ndarray) -> Expansion:
        terms, drifts = (part.swapaxes(-1, -2)[..., 1:] for part in self._by_row(which, x))
        return Expansion(None, None, None, terms, lambda j: drifts[j])

    def alone(self, problem: int) -> Objective:
        u, build = tails_of(self.z[problem]).lower.T, WithParameters(self.family.core)
        return InBlocks(Likelihood(self.space, build, u, self.shares[problem]), False)

    def with_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient, _ = self.evaluate(FIRST, x[None])
        return float(value[0]), gradient[0]

    def expansion(self, x: np.ndarray) -> Expansion:
        found = self.curvatures(FIRST, x[None])[:3] + self.scores(FIRST, x[None])[3:]
        return only(Expansion(*found))

    expand = expansion

    def by_row(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        terms, drifts = self._by_row(FIRST, x[None])
        return terms[0, 0], drifts[:, 0, 0].T

    @np.errstate(all="ignore")
    def log_densities(self, which: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self._terms(x, self._cells[which])[:, 0]

    def rough_values(self, which: np.ndarray, x: np.ndarray) -> np.ndarray | None:
        is_short = self.z.shape[-1] <= _ROUGH_ROWS[x.shape[1] > 1]
        return None if is_short else self._thinned.evaluate(which, x).value

    @functools.cached_property
    def _thinned(self) -> "InPairs":
        """Keep evenly spaced rows. Which those are does not depend on the rest of the batch."""
        lengths = self.shares.shape[1] - (self.shares[:, ::-1] > 0).argmax(1, keepdims=True)
        few, most = _ROUGH_ROWS
        counts = most if len(self.space.coordinates) > 1 else np.clip(lengths // 8, few, most // 2)
        places = np.arange(np.max(counts)) * -(-lengths // counts)
        kept, other = np.minimum(places, lengths - 1), copy.copy(self)
        other.shares = np.take_along_axis(self.shares, kept, 1) * (places < lengths)
        other.z = np.take_along_axis(self.z, kept[:, None], 2)
        other._load()
        return other

    def _pieces(self, count: int) -> list[slice]:
        """Cut the problems into pieces whose terms stay in the processor's cache."""
        blocks = max(self._run.size * self._run.length, tuning.BATCH_CELLS.here // 2)
        size = max((tuning.NUMPY_PIECE_ROWS if self.form else blocks) // self.z.shape[-1], 1)
        return [slice(i, i + size) for i in range(0, count, size)]

    def _prepared(self, z: np.ndarray) -> np.ndarray:
        return self.form.cells(z) if self.form else self._run.cut(z)

    def _terms(self, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Give the log density and the scores, with the problems first and the rows last."""
        count, rows = len(x), self.z.shape[-1]
        if self.form is None:
            logs, scores = zip(*self._run((x,), cells), strict=True)
            terms = np.empty((1 + x.shape[1], len(logs) * self._run.size, cells.shape[-1]))
            np.concatenate(logs, out=terms[0])
            np.concatenate(scores, 1, out=terms[1:])
            terms = terms[:, : count * cells.shape[1]].reshape(len(terms), count, -1)[..., :rows]
        else:
            values, slopes = self.space.free_values(x), {}
            params = {
                slot.name: np.full((count, 1), slot.pack(value)[0])
                for slot, value in zip(self.space.slots, self.space.values, strict=True)
            }
            for i, (_, slot) in enumerate(self.space.coordinates):
                params[slot.name] = values[:, i, None]
                slopes[slot.name] = slot.slopes(params[slot.name])[0]
            logs, by_name = self.form.terms(params, cells)
            terms = np.stack([logs, *(by_name[name] * slope for name, slope in slopes.items())])
        if np.isinf(x).any():  # A parameter on an end of its range does not move with x.
            terms[1:][np.isinf(x).T] = 0
        return terms.swapaxes(0, 1)

    def _all_terms(self, x: np.ndarray, cells: np.ndarray, shares: np.ndarray) -> np.ndarray:
        parts = [self._terms(x[own], cells[own]) for own in self._pieces(len(x))]
        return _counted(np.concatenate(parts) if parts[1:] else parts[0], shares)

    def _summed(self, which: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, ...]:
        terms, shares = self._terms(x, self._cells[which]), self.shares[which, None]
        sums = np.vecdot(terms, shares)
        if not np.isfinite(sums).all():
            sums = np.vecdot(terms := _counted(terms, shares), shares)
        outer = np.vecdot((terms[:, 1:] * shares)[:, None], terms[:, 1:, None])
        return sums[:, 0], sums[:, 1:], outer

    def _centre(self, which: np.ndarray, x: np.ndarray) -> Totals:
        """Evaluate at x, and keep each row's terms, which the covariance is likely to need."""
        terms = self._all_terms(x, self._cells[which], shares := self.shares[which, None])
        self._examined, sums = (which, x.copy(), terms), np.vecdot(terms, shares)
        return Totals(sums[:, 0], sums[:, 1:])

    @np.errstate(all="ignore")
    def _by_row(self, which: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the terms, and for each column their derivatives in it, times the rows' shares."""
        z, shares = self.z[which], self.shares[which, None]
        seen, points, terms = self._examined or (which - 1, x, x)
        places = np.minimum(np.searchsorted(seen, which), len(seen) - 1)
        if np.array_equal(seen[places], which) and np.array_equal(points[places], x):
            terms = terms[places]
        else:
            terms = self._all_terms(x, self._cells[which], shares)
        drifts = np.empty((2, *terms.shape))
        for j, way in enumerate(np.eye(2)):
            moved = self._all_terms(x, self._prepared(z + _CELL_STEP * way[:, None]), shares)
            place, sign = self.turn.order[j], -1 if self.turn.mirrored[j] else 1
            stretch = (1 + np.cosh(z[:, j, None])) * (shares * (2 * sign / _CELL_STEP))
            np.multiply(moved - terms, stretch, out=drifts[place])
        return terms, drifts


def _counted(terms: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """A row of weight 0 must count for nothing, even where its density is 0."""
    return terms if shares.all() else np.where(shares > 0, terms, 0)


class InPairsOfIntervals(InPairs):
    """The edges of a vine whose values are intervals, so that z has both ends of each column.

    The derivatives are differences, since they would take minutes to compile, and as long to load.
    """

    resolution = 1e-11

    def alone(self, problem: int) -> Objective:
        return self

    def least_edge_distance(self, x: np.ndarray) -> float:
        return 0.0

    def _centre(self, which: np.ndarray, x: np.ndarray) -> Totals:
        return Totals(*self.evaluate(which, x)[:2])

    def log_densities(self, which: np.ndarray, x: np.ndarray) -> np.ndarray:
        each = zip(x, self.z[which], strict=True)
        return np.array([self.family.terms(own, z, _UNTURNED)[0] for own, z in each])

    def _prepared(self, z: np.ndarray) -> np.ndarray:
        merged = zip(map(distinct, z), self.shares, strict=True)
        self._rows = [(own, np.bincount(places, shares)) for (own, places), shares in merged]
        return z

    def _summed(self, which: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, ...]:
        parts = []
        for problem, own in zip(which, x, strict=True):
            z, shares = self._rows[problem]
            z, shares = z[:, shares > 0], shares[shares > 0]
            logs, scores = (
                self.family.terms(own, z, _UNTURNED)[0],
                np.zeros((len(own), len(shares))),
            )
            for i, (_, slot) in enumerate(self.space.coordinates):
                # Near an end of a range, the likelihood is smooth in exp(−|x|) and not in x.
                moved, slope = own.copy(), 1.0
                if slot.bounded and np.isfinite(own[i]):
                    side, gap = 1 if own[i] > 0 else -1, np.exp(-abs(own[i]))
                    step = _PARAMETER_STEP * max(gap, 0.01)
                    moved[i], slope = -side * np.log(gap + step), -side * gap / step
                else:
                    moved[i], slope = own[i] + _PARAMETER_STEP, 1 / _PARAMETER_STEP
                scores[i] = (self.family.terms(moved, z, _UNTURNED)[0] - logs) * slope
            parts.append((logs @ shares, scores @ shares, (scores * shares) @ scores.T))
        return tuple(map(np.array, zip(*parts, strict=True)))


def pair_objective(
    family: PairFamily, turn: Orientation, z: np.ndarray, shares: np.ndarray, is_large: bool = False
) -> InPairs:
    """Make the objective of points or of intervals. All problems may have the same `shares`."""
    kind = InPairs if z.shape[1] == 2 else InPairsOfIntervals
    return kind(family, turn, z, np.broadcast_to(shares, (len(z), z.shape[2])), is_large)
