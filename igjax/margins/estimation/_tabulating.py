"""Tabulating a continuous law from its density alone.

Many of SciPy's laws find their upper tail as 1 minus the cdf, or find the cdf by a slow quadrature.
So the density is integrated here, from each end, on panels that are halved until cubics hold.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from igjax._numerics import gauss_legendre

MOST_KNOTS, _MOST_PASSES = 4096, 60
# The error of a panel's cubic, as a share of its rise, is about that of the density. This much is
# sought, and 1,000 times as much where the logit is beyond the second number.
_SOUGHT, _FAR = 3e-8, 40
# A table is refused if it is this wrong in the log of a tail above 1e-6, or in the total.
_REFUSED = 1e-4
_LOWEST = -720.0


class Line(NamedTuple):
    """A map from the support to all real y, in which a tail that is a power is exponential."""

    low: Any
    high: Any
    centre: Any
    spread: Any
    bounded: tuple[bool, ...]
    xp: ModuleType = np

    def position(self, x: Any) -> Any:
        xp, (has_low, has_high) = self.xp, self.bounded
        if not (has_low or has_high):
            return xp.arcsinh((x - self.centre) / self.spread)
        below = xp.log((x - self.low) / (self.centre - self.low)) if has_low else 0
        return below - (xp.log((self.high - x) / (self.high - self.centre)) if has_high else 0)

    def value(self, y: Any) -> Any:
        xp, (has_low, has_high) = self.xp, self.bounded
        if has_low and has_high:
            z = y + xp.log((self.centre - self.low) / (self.high - self.centre))
            gap = (self.high - self.low) * xp.exp(-xp.logaddexp(0, xp.where(z < 0, -z, z)))
            return xp.where(z < 0, self.low + gap, self.high - gap)
        if has_low or has_high:
            end = self.low if has_low else self.high
            return end + (self.centre - end) * xp.exp(y if has_low else -y)
        return self.centre + self.spread * xp.sinh(y)

    def log_stretch(self, y: Any) -> Any:
        """Give the log of the derivative of `value`."""
        xp, (has_low, has_high) = self.xp, self.bounded
        if has_low and has_high:
            z = y + xp.log((self.centre - self.low) / (self.high - self.centre))
            return xp.log(self.high - self.low) - xp.logaddexp(0, z) - xp.logaddexp(0, -z)
        if has_low or has_high:
            return (
                xp.log(self.centre - self.low) + y
                if has_low
                else xp.log(self.high - self.centre) - y
            )
        return xp.log(self.spread / 2) + xp.logaddexp(y, -y)


def cubic(ends: tuple[Any, ...], t: Any) -> tuple[Any, Any]:
    """Give the value and the slope of Hermite's cubic on (0, 1), from those at its ends."""
    first, last, first_slope, last_slope = ends
    second = 3 * (last - first) - 2 * first_slope - last_slope
    third = first_slope + last_slope - 2 * (last - first)
    value = first + t * (first_slope + t * (second + t * third))
    return value, first_slope + t * (2 * second + 3 * t * third)


@np.errstate(all="ignore")
def tabulate(
    log_density: Callable[[np.ndarray], np.ndarray], line: Line
) -> tuple[np.ndarray, np.ndarray] | None:
    """Give the `table` and the `frame` of a `Tabulated` margin, or None if none is accurate."""

    def height(y: np.ndarray) -> np.ndarray:
        return np.fmax(log_density(line.value(y)) + line.log_stretch(y), 2 * _LOWEST)

    def measured(left: np.ndarray, width: np.ndarray) -> np.ndarray:
        """Give each panel's start and width, three heights, and the log masses of its halves."""
        nodes, weights = gauss_legendre(4)
        logs = height(
            left + width * np.concatenate([[0, 0.5, 1], nodes / 2, 0.5 + nodes / 2])[:, None]
        )
        halves = logs[3:].reshape(2, 4, -1) + np.log(weights[:, None] * width / 2)
        return np.vstack([left, width, logs[:3], np.logaddexp.reduce(halves, 1)])

    if len(knots := _first_knots(height, line)) < 3:
        return None
    # Beyond the knots the density is taken to go on falling as it does just inside them.
    inwards = knots[[0, -1]] + np.array([[0], [0.01], [0.5], [0.51]]) * np.diff(knots)[
        [0, -1]
    ].clip(max=1) * [1, -1]
    heights = height(inwards)
    falls = np.maximum((heights[1::2] - heights[::2]) / abs(inwards[1] - inwards[0]), 1e-3)
    outer, panels = heights[0] - np.log(falls[0]), measured(knots[:-1], np.diff(knots))
    for _ in range(_MOST_PASSES):
        s, slopes, log_total = _curve(panels, outer)
        (left, width), rise = panels[:2], s[2::2] - s[:-2:2]
        value, slope = cubic((s[:-2:2], s[2::2], *(slopes[::2] * width)), 0.5)
        errors = abs(value - s[1::2]) + abs(slope - slopes[1] * width) / 4
        excess = errors / (_SOUGHT * rise * np.where(abs(np.sinh(s[1::2])) > _FAR, 1e3, 1) + 1e-13)
        # A panel that the rounding of x blurs gains nothing from being halved.
        blur = np.spacing(abs(line.value(left))) / np.exp(line.log_stretch(left))
        wanting = np.flatnonzero(
            (excess > 1) & (errors > 30 * blur * rise / width) & (width > 1e-11)
        )
        wanting = wanting[np.argsort(-errors[wanting] / np.cosh(s[1::2])[wanting] ** 4)][
            : (MOST_KNOTS - 1 - len(left) + 1) // 2
        ]
        if not len(wanting) or len(left) + len(wanting) >= MOST_KNOTS:
            break
        halves = measured(
            np.append(left[wanting], (left + width / 2)[wanting]), np.tile(width[wanting] / 2, 2)
        )
        panels = np.hstack([np.delete(panels, wanting, 1), halves])
        panels = panels[:, panels[0].argsort()]
    else:
        return None
    matter = abs(np.sinh(s[1::2])) < 14
    if not max(abs(log_total), (errors * np.cosh(s[1::2]))[matter].max(initial=0)) < _REFUSED:
        return None
    # These limits keep each cubic rising (Fritsch and Carlson, 1980).
    slopes = np.pad(np.minimum(slopes[::2], 3 * rise / width), ((0, 0), (0, 1)), "edge")
    table = np.vstack([np.append(left, knots[-1]), s[::2], slopes])
    rates = np.maximum(np.log(falls[0] / falls[1]) / abs(inwards[2] - inwards[0]), 0)
    return table, np.array([*line[:4], *np.where(rates > 1e-3, rates, 0)])


def _first_knots(height: Callable[[np.ndarray], np.ndarray], line: Line) -> np.ndarray:
    """Cover the range in which the density can be trusted, and x told from an end."""
    y = np.sinh(np.linspace(-6.5, 6.5, 209)) * (1 if not any(line.bounded) else 1.5)
    unit = line.spread / np.exp(line.log_stretch(0.0))
    y = np.unique(np.append(y, np.sinh(np.linspace(-4, 4, 33)) * min(unit, 1) * (unit < 0.2)))
    x = line.value(y)
    y = y[(abs(x) < 1e150) & (np.minimum(x - line.low, line.high - x) > 1e-8 * abs(x) + 1e-150)]
    logs, middle = height(y), np.searchsorted(y, 0)
    ends = []
    for way in (np.arange(middle, -1, -1), np.arange(middle, len(y))):
        own = logs[way[: np.flatnonzero(logs[way] > _LOWEST).max(initial=0) + 1]]
        # A density that is all rounding error no longer falls.
        stalls = np.flatnonzero((own[:-1] < -25) & (own[:-1] > _LOWEST) & (np.diff(own) >= 0))
        last = stalls[0] - 1 if len(stalls) else len(own) - 1
        end, beyond = y[way[last]], y[way[min(last + 1, len(way) - 1)]]
        for _ in range(30 * (not len(stalls) and logs[way[last]] > -50)):  # It ends abruptly.
            between = np.array([(end + beyond) / 2])
            end, beyond = (
                (between[0], beyond) if height(between)[0] > _LOWEST else (end, between[0])
            )
        ends.append(end)
    return np.unique(np.clip(y, *ends))


def _curve(panels: np.ndarray, outer: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Give s at the knots and the middles, its slopes at three places a panel, and the log mass."""
    masses = panels[5:].T.ravel()
    below = np.logaddexp.accumulate(np.append(outer[0], masses))
    above = np.logaddexp.accumulate(np.append(outer[1], masses[::-1]))[::-1]
    log_total = np.logaddexp(below[-1], outer[1])
    places = 2 * np.arange(panels.shape[1]) + np.arange(3)[:, None]
    slopes = np.exp(panels[2:5] + log_total - (below + above)[places])
    return np.arcsinh(below - above), slopes / np.hypot(1, below - above)[places], log_total
