"""What a family supplies if it can differentiate its own likelihood."""

from collections.abc import Collection
from typing import Any, NamedTuple, Protocol

import numpy as np

from igjax.core._parameters import Values


class Expansion(NamedTuple):
    """The mean log-likelihood to second order around a point."""

    value: Any
    gradient: Any
    information: Any
    """Minus the Hessian."""
    scores: Any = None
    """Each row's gradient, of shape (n, p). It is None unless the objective is `with_scores`."""
    drifts: Any = None
    """Maps a column j to the derivative in uⱼ of each row's weighted gradient, of shape (n, p)."""
    atoms: Any = None
    """By column: the influence on the gradient of a row at each atom of an estimated margin."""
    to_x: Any = None
    """A Jacobian, if `scores` and `drifts` are derivatives in the parameters and not yet in x."""


class ClosedForm(Protocol):
    """The mean log-likelihood of given rows, in NumPy.

    Derivatives are in the `free` parameters, with a correlation matrix as its upper triangle.
    """

    def with_gradient(self, params: Values, free: Collection[str]) -> tuple[float, np.ndarray]: ...

    def expand(self, params: Values, free: Collection[str], with_scores: bool) -> Expansion: ...

    def by_row(self, params: Values) -> tuple[np.ndarray, np.ndarray]:
        """Give each row's log density, and its gradient in the row's cells."""

    def maximise(
        self, params: Values, free: Collection[str], most_steps: int
    ) -> tuple[Values, int, float]:
        """Climb, and give the point, the number of steps, and the shortfall a row.

        A shortfall of inf leaves the rest of the search to the general optimiser.
        """


class ByEdges(Protocol):
    """The mean log-likelihood of a vine, in the unconstrained vector x."""

    def totals(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the value and the gradient first."""

    def expand(self, x: np.ndarray, with_scores: bool, jointly: bool = True) -> Expansion:
        """Unless `jointly`, expand the equations of `tree_by_tree` in place of the gradient."""

    def by_row(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each row's log-likelihood, and the gradient of their weighted mean in the cells."""

    def maximise(self, x: np.ndarray, most_steps: int) -> tuple[np.ndarray, int, float]:
        """Climb, and give the point, the number of steps, and the shortfall a row."""

    def tree_by_tree(
        self, x: np.ndarray, most_steps: int
    ) -> tuple[np.ndarray, dict[str, float], int, list[str]]:
        """Fit each edge given those below. Give x, each edge's value, the steps and the failed."""
