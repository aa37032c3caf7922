"""The training rows of a regression, with equal ones merged."""

from typing import NamedTuple

import numpy as np

LEAST_ROWS = 10


class Rows(NamedTuple):
    """The distinct rows of the training data, and how many times each counts."""

    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray

    def alone(self) -> np.ndarray:
        """Flag the rows that could hardly recur by chance, since their x or y is theirs alone."""
        tables = np.nan_to_num(self.x, nan=np.inf), self.y
        found = (np.unique(t, axis=0, return_inverse=True, return_counts=True) for t in tables)
        flags = np.any([counts[places.ravel()] == 1 for _, places, counts in found], 0)
        return flags & (flags.sum() >= max(len(flags) / 2, LEAST_ROWS))

    def copies(self) -> float:
        """Give the weight of one observation, by Kish's formula on the rows that are `alone`.

        The copies of such a row are no new evidence, and a smooth fit would follow their noise.
        """
        if not len(own := self.weights[self.alone()]):
            return 1.0
        own = own.clip(max=np.quantile(own, 0.95))
        return max(float(own @ own / own.sum()), 1.0)

    def varying(self) -> list[int]:
        """List the predictors that take two values or more. A missing one counts as a value."""
        return [j for j, column in enumerate(self.x.T) if len(np.unique(column)) > 1]


def merged(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Rows:
    """Merge equal rows, so that neither their order nor the way they are counted matters."""
    # NaN equals nothing, so infinity stands in for it.
    table = np.nan_to_num(np.column_stack([x, y]), nan=np.inf)
    table, places = np.unique(table, axis=0, return_inverse=True)
    table[np.isinf(table)] = np.nan
    return Rows(table[:, :-1], table[:, -1], np.bincount(places.ravel(), weights))
