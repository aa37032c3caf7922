"""The scale on which a response is modelled: a power of its distance from its floor.

A value on the floor stands for all that would fall below it, as in Tobin's (1958) model. A count
stands for the stretch that rounds to it. Box and Cox (1964), JRSS B 26, 211–252.
"""

import math
from typing import NamedTuple

import numpy as np

from igjax.margins import Empirical

_POWERS = 1.0, 0.5, 0.0
# With more of the rows than this on the floor, logs would give the rest a wild tail.
_MOST_ZEROS_FOR_LOGS = 0.05


class Scale(NamedTuple):
    power: float
    origin: float
    """The power is that of the distance from here."""
    floor: float
    """The least possible value, or −inf."""
    step: float
    """The gap between the values of a discrete response, or 0."""

    @classmethod
    def options(cls, y: np.ndarray, weights: np.ndarray) -> list["Scale"]:
        """List the scales that suit a response."""
        margin = Empirical(y, weights=weights)
        gaps = np.diff(margin._knots)
        is_even = np.allclose(gaps / gaps.min(), np.round(gaps / gaps.min()), 0, 1e-4)
        step = float(np.ptp(y) / np.round(np.ptp(y) / gaps.min())) * (margin._discrete and is_even)
        floor = float(y.min()) if margin._atoms[0] else 0.0 if y.min() >= 0 else -math.inf
        if step and math.isfinite(floor):
            floor = float(y.min() - step * math.floor((y.min() - floor) / step + 1e-9))
        if math.isinf(floor):
            return [cls(1.0, float(y.min()), floor, step)]
        on_floor = np.average(y == floor, weights=weights)
        # The log needs room below the floor, if the response reaches it.
        room = float(np.quantile(y[y > floor] - floor, 0.25)) if on_floor else 0.0
        powers = _POWERS[: 2 if on_floor > _MOST_ZEROS_FOR_LOGS else 3]
        return [cls(power, floor - room * (power == 0), floor, step) for power in powers]

    def forward(self, y: np.ndarray) -> np.ndarray:
        distance = y - self.origin
        if self.power == 1:
            return distance
        with np.errstate(divide="ignore"):
            return distance.clip(0) ** self.power if self.power else np.log(distance.clip(0))

    def backward(self, t: np.ndarray) -> np.ndarray:
        """Give the response for each value on this scale."""
        if self.power != 1:
            with np.errstate(over="ignore"):
                t = t.clip(0) ** (1 / self.power) if self.power else np.exp(t)
        y = t + self.origin
        if self.step:
            y = self._anchor + self.step * np.ceil((y - self._anchor) / self.step - 0.5)
        return np.maximum(y, self.floor)

    def ends(self, y: np.ndarray) -> np.ndarray:
        """Give the stretch of this scale that each response stands for. It can be a point."""
        both = np.stack([y, y])
        if self.step:
            places = (y - self._anchor) / self.step
            counts = np.ceil(places - 1e-6) - 1, np.floor(places + 1e-6)
            both = self._anchor + self.step * (np.stack(counts) + 0.5)
        is_below = np.stack([y <= self.floor, y < self.floor])
        return np.where(is_below, -np.inf, self.forward(both))

    def log_slope(self, y: np.ndarray) -> np.ndarray:
        """Give the log derivative of `forward`, or −inf where the response has no density."""
        has_density = (y > self.floor) & (not self.step)
        distance = np.where(has_density & (self.power != 1), y - self.origin, 1)
        logs = math.log(self.power or 1) + (self.power - 1) * np.log(distance)
        return np.where(has_density, logs, -np.inf)

    @property
    def _anchor(self) -> float:
        return self.floor if math.isfinite(self.floor) else self.origin
