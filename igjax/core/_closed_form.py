"""What a family supplies if it has formulas that spare a fit some of its work."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple, Protocol

import numpy as np

from igjax.core._parameters import Values

Moments = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""Maps the inverse of a correlation matrix R to the mean log-likelihood without its term
−½ log det R, and to the weighted second moments of the rows' scores."""


class Expansion(NamedTuple):
    """The mean log-likelihood to second order around a point.

    For a batch of problems, every array has one more axis in front.
    """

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

    def moments(self, params: Values) -> Moments:
        """Give what Fisher's scoring of the correlation matrix needs, at the other parameters."""

    def in_shape(self, params: Values) -> tuple[float, float, float]:
        """Give the value, its slope in the log of the one other parameter, and the curvature."""


class PairForm(Protocol):
    """A pair's log density with its derivatives, in NumPy, for a batch of problems."""

    def cells(self, logits: np.ndarray) -> np.ndarray:
        """Do the work that no parameter bears on, cell by cell."""

    def terms(self, params: Values, cells: np.ndarray) -> tuple[np.ndarray, Values]:
        """Give each row's log density, and its derivative in each parameter.

        The cells have shape (problems, 2, rows), and each parameter has shape (problems, 1).
        """


class RowTerms(NamedTuple):
    logs: np.ndarray
    scores: Values
    """By parameter, with the rows on the last axis. A correlation matrix is its upper triangle."""
    by_data: Any = None
    """The gradient of the weighted mean of `logs`, in the shape of the data."""


class SequenceForm(Protocol):
    """The likelihood of given rows under a model that reads them in order, in NumPy."""

    def terms(self, params: Values, free: Collection[str], with_data: bool) -> RowTerms: ...

    def moments(self, params: Values) -> Values:
        """Estimate the parameters that a composite likelihood leaves out, given the others."""


class TauMatch(NamedTuple):
    """The value of a parameter that has one element for each pair of columns, given their taus."""

    name: str
    value: Any
    slopes: np.ndarray
    """The derivative of each pair's element in its tau, as a matrix."""
    notice: str


class ClosedForms(NamedTuple):
    """Each of these is optional, and none needs compiling."""

    likelihood: Callable[[np.ndarray, np.ndarray, np.ndarray], ClosedForm] | None = None
    """Maps the rows, 1 minus the rows, and their shares to a likelihood of any dimension."""
    pair: PairForm | None = None
    from_taus: Callable[[np.ndarray], TauMatch] | None = None
    """Matches a whole matrix of Kendall's taus."""
    sequence: Callable[[np.ndarray, np.ndarray, bool], SequenceForm] | None = None
    """Maps the rows, their shares, and whether to take the composite likelihood, to a form."""
