"""The likelihoods of many pairs of one family: data sets, replicates, orientations or edges.

A pair has few parameters, so every row's score costs little more than the gradient. That gives the
optimiser a curvature at each step, and a sandwich estimate needs only differences in the cells.
"""

import copy
import functools

import numpy as np

from igjax._numerics import from_logit
from igjax.copulas import Orientation
from igjax.copulas.vine.terms import PairFamily
from igjax.core import Expansion
from igjax.inference.likelihood._expansion import expand_by_differences, only
from igjax.inference.likelihood._intervals import WithIntervals
from igjax.inference.likelihood._likelihood import Likelihood, Totals
from igjax.inference.likelihood._objective import FIRST, Evaluation, InBlocks, Objective
from igjax.inference.likelihood._pair_terms import IntervalTerms, PointTerms
from igjax.inference.likelihood._problem import WithParameters

# This many evenly spaced rows are enough to tell starts apart: for one parameter, and for more.
_ROUGH_ROWS = 24, 256


class InPairs(Objective):
    """The axes of the logits z are the problems, the two points or four ends, and the rows."""

    has_outer = True

    def __init__(
        self,
        family: PairFamily,
        turn: Orientation,
        z: np.ndarray,
        shares: np.ndarray,
        is_large: bool,
    ) -> None:
        self.family, self.turn, self.space = family, turn, family.space
        self.z, self.shares = turn.inward(z, 1), np.broadcast_to(shares, z[:, 0].shape)
        self.margins, self.with_scores, self._has_ends = {}, True, z.shape[1] > 2
        self._terms_at: PointTerms | IntervalTerms
        if self._has_ends:
            self._terms_at = IntervalTerms(family, z.shape[-1])
            self.resolution = WithIntervals.resolution
        else:
            self._terms_at = PointTerms(family, z.shape[-1], is_large)
        self._load()

    def _load(self) -> None:
        self._cells = self._terms_at.prepared(self.z)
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

        stretch = self._terms_at.stretch(x)
        return expand_by_differences(at, self.space, x, self._centre(which, x), stretch)

    def scores(self, which: np.ndarray, x: np.ndarray) -> Expansion:
        terms, drifts = self._by_row(which, x)
        return Expansion(None, None, None, terms[..., 1:], lambda j: drifts[j, ..., 1:])

    def alone(self, problem: int) -> Objective:
        u, build = from_logit(self.z[problem]).lower.T, WithParameters(self.family.core)
        kind, u = (WithIntervals, u.reshape(-1, 2, 2)) if self._has_ends else (InBlocks, u)
        return kind(Likelihood(self.space, build, u, self.shares[problem]), False)

    def with_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient, _ = self.evaluate(FIRST, x[None])
        return float(value[0]), gradient[0]

    def expansion(self, x: np.ndarray) -> Expansion:
        found = self.curvatures(FIRST, x[None])[:3] + self.scores(FIRST, x[None])[3:]
        return only(Expansion(*found))

    expand = expansion

    def by_row(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        terms, drifts = self._by_row(FIRST, x[None])
        return terms[0, :, 0], drifts[:, 0, ..., 0].swapaxes(0, 1)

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
        size = max(self._terms_at.piece_rows // self.z.shape[-1], 1)
        return [slice(i, i + size) for i in range(0, count, size)]

    def _terms(self, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Give the log density and the scores, with the problems first and the rows last."""
        terms = self._terms_at(x, cells)[..., : self.z.shape[-1]]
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
        """Give the terms, and for each column their derivatives in it, times the rows' shares.

        Their axes are the columns, the problems, the rows, any ends, and the terms.
        """
        z, shares = self.z[which], self.shares[which, None]
        seen, points, terms = self._examined or (which - 1, x, x)
        places = np.minimum(np.searchsorted(seen, which), len(seen) - 1)
        if np.array_equal(seen[places], which) and np.array_equal(points[places], x):
            terms = terms[places]
        else:
            terms = self._all_terms(x, self._cells[which], shares)
        drifts, size = np.empty((z.shape[1], *terms.shape)), self._terms_at.cell_step
        stretch = np.where(np.isinf(z), 0, 1 + np.cosh(z)) * (shares * (2 / size))
        for i, step in enumerate(size * np.eye(z.shape[1])):
            moved = self._all_terms(x, self._terms_at.prepared(z + step[:, None]), shares)
            np.multiply(moved - terms, stretch[:, i, None], out=drifts[i])
        drifts = self.turn.outward(drifts).reshape(2, -1, *terms.shape).transpose(0, 2, 4, 1, 3)
        return terms.swapaxes(1, 2), drifts if self._has_ends else drifts[..., 0, :]


def _counted(terms: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """A row of weight 0 must count for nothing, even where its density is 0."""
    return terms if shares.all() else np.where(shares > 0, terms, 0)
