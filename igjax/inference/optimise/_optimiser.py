"""What all optimisers share: one interface, and one measure of how far they have yet to go.

That measure is the shortfall, n gᵀH⁻¹g, for the gradient g and the information H of the mean
log-likelihood of n rows. It is the squared distance to the maximum, in standard errors.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from igjax.inference.likelihood import Objective

SOUGHT = 1e-6
"""A search that goes by its own estimate of the shortfall stops at this one."""
ACCEPTED = 1e-4
"""A point with at most this shortfall is a maximum."""
ACCEPTED_WHEN_TRACED = 1e-3
"""The same for `traceable_fit`, which may run in float32."""
ACCEPTED_ON_A_KINK = 0.1
"""On a kink the gradient does not vanish, so a third of a standard error must do."""


class Step(NamedTuple):
    """The best point so far."""

    x: np.ndarray
    value: float
    """Its mean log-likelihood."""


class Optimiser(Protocol):
    def steps(self, objective: Objective, x: np.ndarray, basis: np.ndarray) -> Iterator[Step]:
        """Climb from x, and yield after each step, until no step gains.

        Along each column of `basis`, the curvature is thought to be about 1.
        """


class Point(NamedTuple):
    """A point with its loss, which is minus the mean log-likelihood, and the gradient of that."""

    z: np.ndarray
    loss: Any
    gradient: np.ndarray

    def is_level(self) -> bool:
        """Whether the gradient is lost in rounding, so that there is no way on."""
        return not abs(self.gradient).max() > epsilon() ** 0.5

    def or_better(self, other: "Point") -> "Point":
        return other if -np.inf < other.loss <= self.loss + 8 * epsilon() else self


class Frame(NamedTuple):
    """An optimiser moves z, and the likelihood sees x = origin + basis @ z."""

    origin: np.ndarray
    basis: np.ndarray

    def x(self, z: Any) -> Any:
        return self.origin + self.basis @ z

    def look(self, objective: Objective, z: np.ndarray) -> Point:
        value, gradient = objective.with_gradient(self.x(z))
        with np.errstate(invalid="ignore"):  # The optimiser rejects what is not finite.
            return Point(z, -value, -gradient @ self.basis)


def epsilon() -> float:
    """Give the rounding error of the type in which the likelihood is computed."""
    return 2.0**-52 if jax.dtypes.canonicalize_dtype(float) == np.float64 else 2.0**-23
