"""Where the search of each problem ended, and what kind of point that is."""

from typing import Any, NamedTuple

import numpy as np

LOWER, UPPER, UNIDENTIFIED = -1, 1, 2


class Maxima(NamedTuple):
    """Every array has a row for each problem."""

    x: np.ndarray
    value: np.ndarray
    """The mean log-likelihood."""
    information: Any
    """Minus its Hessian, or None if that was not needed."""
    converged: np.ndarray
    statuses: np.ndarray
    """For each coordinate: 0, or `LOWER` or `UPPER` at a boundary, or `UNIDENTIFIED`."""
    fault: np.ndarray
    """Why the search did not converge."""
    edge: np.ndarray
    """Why the usual standard errors do not apply, or "". With a support that moves, it may be
    "irregular", "maximum" or "unbounded". Next to a singular limit, it is "independence"."""
    restarted: np.ndarray
    """Whether the family's own starts did better than the user's."""
    dof: np.ndarray
    """The degrees of freedom."""

    @classmethod
    def at(cls, x: np.ndarray, value: np.ndarray, information: Any = None) -> "Maxima":
        """Record points that have yet to be judged."""
        (converged, restarted), count = np.zeros((2, len(x)), bool), len(x)
        fault, edge = np.full((2, count), "", object)
        statuses, dof = np.zeros(x.shape, np.int8), np.full(count, float(x.shape[1]))
        x, value = x.copy(), value.copy()
        return cls(x, value, information, converged, statuses, fault, edge, restarted, dof)

    @property
    def ordinary(self) -> np.ndarray:
        return self.converged & ~self.statuses.any(1)

    @property
    def has_error(self) -> np.ndarray:
        """Flags the coordinates that have a standard error."""
        is_regular = self.converged & (self.edge == "") & (self.information is not None)
        return is_regular[:, None] & (self.statuses == 0)

    def take(self, rows: Any) -> "Maxima":
        if rows.dtype == bool and rows.all():
            return self
        return Maxima._make(None if part is None else part[rows] for part in self)

    def put(self, rows: np.ndarray, other: "Maxima") -> "Maxima":
        """Replace the rows with these numbers, which are in rising order."""
        if len(rows) == len(self.x):
            return other
        parts = [None if part is None else part.copy() for part in self]
        for part, new in zip(parts, other, strict=True):
            if part is not None and len(rows):
                part[rows] = new
        return Maxima._make(parts)

    def improved(self, rows: np.ndarray, other: "Maxima") -> tuple["Maxima", np.ndarray]:
        """Keep the better result for each of `rows`, and list those for which that is `other`.

        Convergence counts first, and then the likelihood.
        """
        converged, value = self.converged[rows], self.value[rows]
        wins = np.where(converged == other.converged, other.value > value + 1e-7, other.converged)
        return self.put(rows[wins], other.take(wins)), rows[wins]

    def refuse(self, row: Any, fault: str) -> None:
        self.converged[row], self.statuses[row] = False, 0
        self.fault[row], self.edge[row] = fault, ""
