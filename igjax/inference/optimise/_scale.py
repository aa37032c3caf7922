"""The coordinates y in which the optimiser takes its steps.

Near an end of a range, a likelihood levels off in x and is close to linear in e⁻ˣ. Newton's steps
in x would crawl there. So y is x between two knees a and b, and nears a bound beyond each:

    y = log(1 + eˣ⁻ᵃ) − log(1 + eˣ⁻ᵇ).

One step can then reach an end, and the gradient there still shows the way back. A coefficient that
has no bounds is only shifted and divided by a unit.
"""

import numpy as np

from igjax.core import Space

# A knee lies this far beyond the start and beyond 0, or at 0 if its end is closed.
_OPEN_KNEE = 3.5
# With two closed ends the knees are at ± this, so that y is much like the parameter itself.
_CLOSED_KNEE = 1.5
# The bounds of x lie this far beyond the knees. At a closed end, the bound stands for the end.
_BEYOND_OPEN, _BEYOND_CLOSED = 15.0, 20.0
_MOST_UNITS = 1e8


class Scale:
    """The map from x to y of each climber, given the rows of x at which they start."""

    def __init__(self, space: Space, x: np.ndarray, units: np.ndarray | float = 1.0) -> None:
        slots = [slot for _, slot in space.coordinates]
        self.closed = low, high = np.array([slot.closed for slot in slots], bool).T
        self.real = np.array([not slot.bounded for slot in slots])
        start = np.where(np.isfinite(x), x, 0)
        a = np.where(low, -_CLOSED_KNEE * high, np.minimum(start, 0) - _OPEN_KNEE)
        b = np.where(high, _CLOSED_KNEE * low, np.maximum(start, 0) + _OPEN_KNEE)
        beyond = np.where(self.closed, _BEYOND_CLOSED, _BEYOND_OPEN)
        points = np.stack([a - beyond[0], b + beyond[1], x])
        points[2] = np.clip(x, points[0], points[1])
        bounded = np.logaddexp(0, points - a) - np.logaddexp(0, points - b)
        reach = np.array([-_MOST_UNITS, _MOST_UNITS, 0])[:, None, None]
        self.low, self.high, self.start = np.where(self.real, reach, bounded)
        self._origin, self._width = np.where(self.real, start, a), np.where(self.real, units, b - a)

    def x(self, climbers: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give x, and its derivative in y."""
        origin, width = self._origin[climbers], self._width[climbers]
        below, above = np.expm1(y), np.expm1(width - y)
        x = np.where(self.real, width * y, np.log(below / above) + (width - y))
        return origin + x, np.where(self.real, width, 1 + 1 / below + 1 / above)
