"""Ridge regression in which each group of coefficients has its own prior variance.

The variances are those of restricted maximum likelihood, by the updates of Wood and Fasiolo (2017),
Biometrics 73, 1071–1081. Columns that do not raise the marginal likelihood enough are dropped.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

_BLOCK_ROWS = 10_000
# A prior variance stays between these multiples of the error's, so that the system can be solved.
_LEAST, _MOST = 1e-9, 1e8


class Design(NamedTuple):
    matrix: np.ndarray
    """Its columns are centred."""
    means: np.ndarray
    groups: np.ndarray
    """The number of each column's group."""
    owners: np.ndarray
    """The number of each column's predictor."""

    @classmethod
    def of(cls, blocks: Sequence[Sequence[np.ndarray]], weights: np.ndarray) -> "Design":
        """Join the groups of columns of each predictor."""
        flat = [(j, block) for j, own in enumerate(blocks) for block in own]
        matrix = np.hstack([np.empty((len(weights), 0)), *(block for _, block in flat)])
        means, sizes = weights @ matrix / weights.sum(), [block.shape[1] for _, block in flat]
        matrix -= means
        groups = np.arange(len(flat)).repeat(sizes)
        return cls(matrix, means, groups, np.array([j for j, _ in flat], int)[groups])


class Solution(NamedTuple):
    intercept: float
    coefficients: np.ndarray
    root: np.ndarray
    """The covariance of the coefficients is `root @ root.T`."""
    ratios: np.ndarray
    """For each column, its prior variance over the error's. It is 0 if the column was dropped."""
    fitted: np.ndarray
    leverages: np.ndarray
    """The variance of each fitted value, over the error's."""
    gains: dict[int, float]
    """What each predictor that was kept adds to the log marginal likelihood, given the others."""

    def times(self, factor: float) -> "Solution":
        """Stretch the fit about its intercept."""
        fitted = self.intercept + factor * (self.fitted - self.intercept)
        return self._replace(coefficients=factor * self.coefficients, fitted=fitted)


class Ridge:
    """A row counts `counts` times, and its error has the relative precision `precisions`."""

    def __init__(
        self, design: Design, y: np.ndarray, counts: np.ndarray, precisions: np.ndarray
    ) -> None:
        self.design, weights = design, counts * precisions
        self.rows, self.total = counts.sum(), weights.sum()
        self.mean, self.means = weights @ y / self.total, weights @ design.matrix / self.total
        self.gram = -self.total * np.outer(self.means, self.means)
        for rows in _blocks(len(y)):
            scaled = design.matrix[rows] * np.sqrt(weights[rows, None])
            self.gram += scaled.T @ scaled
        self.cross = (weights * (y - self.mean)) @ design.matrix
        self.squares = weights @ (y - self.mean) ** 2

    def solve(
        self, ratios: np.ndarray, updates: int, least_gain: float, variance: float = 0.0
    ) -> Solution:
        """Tune the `ratios` and drop predictors. An error `variance` of 0 is estimated."""
        self.ratios, self.known = ratios.copy(), variance
        self._factorise()
        for _ in range(updates):
            self._update()
        gains = self._gains()
        # Of two predictors that say the same, one must stay, so they leave one at a time.
        while gains and gains[worst := min(gains, key=gains.__getitem__)] < least_gain:
            self._drop(worst, gains)
            gains = self._gains()
        coefficients, root = np.zeros(len(ratios)), np.zeros((len(ratios), len(self.kept)))
        coefficients[self.kept] = self.scales * self.scores
        root[self.kept] = self.scales[:, None] * self.inverse.T
        matrix, intercept = self.design.matrix, self.mean - self.means @ coefficients
        parts = (matrix[rows] @ root - self.means @ root for rows in _blocks(len(matrix)))
        leverages = np.concatenate([(part**2).sum(1) for part in parts]) + 1 / self.total
        fitted, root = intercept + matrix @ coefficients, root * np.sqrt(self.variance)
        return Solution(intercept, coefficients, root, self.ratios, fitted, leverages, gains)

    def _factorise(self) -> None:
        """Solve for the coefficients over their prior deviations, whose system is well scaled."""
        self.kept = np.flatnonzero(self.ratios)
        self.scales = np.sqrt(self.ratios[self.kept])
        system = self.gram[np.ix_(self.kept, self.kept)] * np.outer(self.scales, self.scales)
        np.fill_diagonal(system, system.diagonal() * (1 + 1e-12) + 1)
        self.inverse = lapack.dtrtri(np.linalg.cholesky(system), 1)[0] if len(system) else system
        half = self.inverse @ (self.scales * self.cross[self.kept])
        self.scores, self.dofs = half @ self.inverse, 1 - (self.inverse**2).sum(0)
        rest = max(self.squares - half @ half, 1e-14 * self.squares, 1e-300)
        self.variance = self.known or rest / max(self.rows - 1, 1)

    def _update(self) -> None:
        groups = self.design.groups[self.kept]
        squares, dofs = (np.bincount(groups, own)[groups] for own in (self.scores**2, self.dofs))
        ratios = self.ratios[self.kept] * squares / self.variance / dofs.clip(1e-12)
        self.ratios[self.kept] = ratios.clip(_LEAST, _MOST)
        self._factorise()

    def _gains(self) -> dict[int, float]:
        """Use the ratio of Savage and Dickey: the prior's density at 0 over the posterior's."""
        owners, found = self.design.owners[self.kept], dict[int, float]()
        for owner in np.unique(owners).tolist():
            part, scores = self.inverse[:, owners == owner], self.scores[owners == owner]
            spread = part.T @ part
            square = scores @ np.linalg.solve(spread, scores) / self.variance
            found[owner] = float(square + np.linalg.slogdet(spread)[1]) / 2
        return found

    def _drop(self, worst: int, gains: dict[int, float]) -> None:
        """Drop a predictor, and with it any that the prior has all but silenced."""
        dofs = np.bincount(self.design.owners[self.kept], self.dofs)
        idle = [owner for owner in gains if dofs[owner] < 0.1]
        self.ratios[np.isin(self.design.owners, [worst, *idle])] = 0
        self._factorise()
        self._update()


def _blocks(count: int) -> list[slice]:
    return [slice(start, start + _BLOCK_ROWS) for start in range(0, count, _BLOCK_ROWS)]
