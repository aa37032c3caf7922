"""What all optimisers share: one interface, and one measure of how far they have yet to go.

That measure is the shortfall, n gᵀH⁻¹g, for the gradient g and the information H of the mean
log-likelihood of n rows. It is the squared distance to the maximum, in standard errors, and twice
what the log-likelihood can still gain.
"""

from collections.abc import Callable
from typing import Protocol

import jax
import numpy as np

SOUGHT = 1e-9
"""A fit climbs until its own estimate of the shortfall is this."""
SOUGHT_ROUGHLY = 1e-5
"""The same for a replicate or an edge of a vine, of which fewer digits matter."""
ACCEPTED = 1e-4
"""A point with at most this shortfall is a maximum."""
ACCEPTED_ROUGHLY = 1e-3
"""The same where the shortfall is only estimated, or computed in float32."""
ACCEPTED_ON_A_KINK = 0.1
"""On a kink the gradient does not vanish, so a third of a standard error must do."""
MOST_STEPS = 200
"""The most steps of one climb, before the result is examined."""

Watch = Callable[[np.ndarray], np.ndarray]
"""It is called before each step with the climbers that go on, and gives a shortfall a row at which
each may stop."""


class Optimiser(Protocol):
    """Some climbers, each with a row in these arrays. They can be stopped and set going again."""

    x: np.ndarray
    value: np.ndarray
    """The mean log-likelihood at x."""
    steps: np.ndarray

    def run(self, climbers: np.ndarray, enough: Watch, most: np.ndarray) -> None:
        """Climb until the shortfall a row is `enough`, or each has taken `most` more steps."""

    def shortfall(self, climbers: np.ndarray) -> np.ndarray:
        """Estimate the shortfall a row. It is inf where no maximum is in sight."""


def epsilon() -> float:
    """Give the rounding error of the type in which the likelihood is computed."""
    return 2.0**-52 if jax.dtypes.canonicalize_dtype(float) == np.float64 else 2.0**-23
