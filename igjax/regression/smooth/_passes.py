"""One pass of a fit: the centre given the last spread, and then the spread.

Whatever follows the centre sees each row's residual from a fit without that row, which a ridge
regression gives in closed form. The spread and the residuals' law are then those of new rows.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr, ndtri_exp

from igjax.regression.smooth._ridge import Design, Ridge, Solution
from igjax.regression.smooth._scale import Scale
from igjax.regression.smooth._surface import DEVIATION, MOST_DOUBT
from igjax.regression.training import Rows

# Rows far from the centre count less, as under Student's law with this many degrees of freedom.
_ROBUST_DF = 7
# In the fit of the spread, a residual counts as at most this many times its expected size.
_LARGEST = 6.0
_SPREAD_STEPS, _MOST_PIECES = 4, 8


class Pieces(NamedTuple):
    """The rows, with each that stands for a stretch split into pieces at random places in it."""

    sources: np.ndarray
    """The row that each piece comes from."""
    y: np.ndarray
    places: np.ndarray
    """From 0 to 1."""
    counts: np.ndarray
    repeats: np.ndarray
    """How many separate observations each piece stands for."""
    on_floor: np.ndarray

    @classmethod
    def of(cls, rows: Rows, scale: Scale) -> "Pieces":
        is_alone = rows.alone()
        is_wide = ((rows.y == scale.floor) | bool(scale.step)) & ~is_alone
        parts = np.where(is_wide, np.ceil(rows.weights).clip(1, _MOST_PIECES), 1).astype(int)
        sources = np.arange(len(parts)).repeat(parts)
        within = np.arange(len(sources)) - (parts.cumsum() - parts)[sources]
        places = (within + np.random.default_rng(0).random(len(sources))) / parts[sources]
        y, counts = rows.y[sources], (rows.weights / parts)[sources]
        repeats = np.where(is_alone[sources], 1, counts.clip(1))
        return cls(sources, y, places, counts, repeats, y == scale.floor)

    def values(self, scale: Scale) -> np.ndarray:
        """Put the response on a scale. A piece on the floor gets the top of its stretch."""
        found = scale.forward(self.y + scale.step * np.where(self.on_floor, 0.5, self.places - 0.5))
        # A response that follows from its predictors must still leave residuals with a law.
        return found + 1e-9 * np.ptp(found) * (self.places - 0.5)


class Tuning(NamedTuple):
    """The arguments of `Ridge.solve`."""

    ratios: np.ndarray
    updates: int = 0
    least_gain: float = -math.inf


class Pass(NamedTuple):
    """Where a pass ended. Each piece's centre and spread leave that piece out."""

    centre: Solution
    log_spread: Solution
    centres: np.ndarray
    spreads: np.ndarray
    values: np.ndarray
    """The response on its scale, with a draw in place of each that is on the floor."""

    @property
    def residuals(self) -> np.ndarray:
        return (self.values - self.centres) / self.spreads


def next_pass(
    last: Pass | None,
    pieces: Pieces,
    scale: Scale,
    designs: tuple[Design, Design],
    tunings: tuple[Tuning, Tuning],
    counts: np.ndarray,
) -> Pass:
    """Fit the centre and then the spread. `counts` may be other than the pieces' own."""
    goals = values = pieces.values(scale)
    on_floor, precisions, variance = pieces.on_floor, np.ones(len(values)), 0.0
    if last is not None:
        centres, typical = last.centre.fitted, np.exp(last.log_spread.fitted)
        if on_floor.any():
            centres, typical = _stretched(values, on_floor, centres, typical, counts)
        goals, precisions = _censored(values, centres, DEVIATION * typical)
        robust = (_ROBUST_DF + 1) / (_ROBUST_DF + (last.residuals / DEVIATION) ** 2)
        # Only rows above a floor can be far, so with many on it that would pull the centre down.
        robust = robust ** (1 - min(5 * np.average(on_floor, weights=counts), 1))
        goals = np.where(on_floor, goals, values)
        precisions = np.where(on_floor, precisions, robust) / (DEVIATION * typical) ** 2
        unit = 1 / np.average(precisions, weights=counts)
        # The working responses of rows on the floor say nothing of the error's variance.
        precisions, variance = precisions * unit, unit * on_floor.any()
    ridge = Ridge(designs[0], goals, counts, precisions)
    centre = ridge.solve(*tunings[0], variance)

    # Of several observations with the same values, only one is left out.
    once = counts / pieces.repeats
    centres, boost = _left_out(centre, goals, once * precisions)
    if last is None:
        typical = np.full(len(values), np.average(abs(values - centres), weights=counts))
    doubts = ridge.variance * centre.leverages * boost / (DEVIATION * typical) ** 2
    widening = np.sqrt(1 + np.minimum(doubts, MOST_DOUBT))
    misses = (values - centres) / widening
    # Every row has a distance to the floor, which says how much that hides of its spread.
    floors = (values[on_floor.argmax()] - centres) / widening if on_floor.any() else None
    log_spread, goals, shares = _log_spread(
        misses, on_floor, floors, np.log(typical), designs[1], tunings[1], counts
    )
    spreads = np.exp(_left_out(log_spread, goals, once * shares)[0]) * widening
    if on_floor.any():
        levels = log_ndtr((values - centres) / (DEVIATION * spreads)) + np.log(pieces.places)
        values = np.where(on_floor, centres + DEVIATION * spreads * ndtri_exp(levels), values)
    return Pass(centre, log_spread, centres, spreads, values)


def _log_spread(
    misses: np.ndarray,
    on_floor: np.ndarray,
    floors: np.ndarray | None,
    logs: np.ndarray,
    design: Design,
    tuning: Tuning,
    counts: np.ndarray,
) -> tuple[Solution, np.ndarray, np.ndarray]:
    """Fit the log of the residuals' mean size, by the scoring steps of a gamma regression.

    The last step's working responses and weights are returned too.
    """
    ratios, shares = tuning.ratios, np.ones(len(logs))
    for left in reversed(range(_SPREAD_STEPS)):
        factors = abs(misses) / np.exp(logs)
        if floors is not None:
            limits = floors / (DEVIATION * np.exp(logs))
            below, shares = (np.interp(limits, *table) for table in _below_a_floor())
            factors = np.where(on_floor, below, factors)
        scores = np.minimum(factors, _LARGEST) - 1
        goals = logs + scores / shares
        variance = max(float(np.average(scores**2 / shares, weights=counts)), 0.4)
        # No predictor is dropped until the steps have settled.
        least_gain = tuning.least_gain if left < 2 else -math.inf
        ridge = Ridge(design, goals, counts, shares)
        found = ridge.solve(ratios, tuning.updates, least_gain, variance)
        logs, ratios = found.fitted.clip(logs - 2, logs + 2), found.ratios
    return found, goals, shares


def _left_out(found: Solution, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each row's value from a fit without it, and how many times as uncertain that is."""
    boost = 1 / (1 - np.minimum(found.leverages * weights, 0.95))
    return y - (y - found.fitted) * boost, boost


def _stretched(
    values: np.ndarray,
    on_floor: np.ndarray,
    centres: np.ndarray,
    spreads: np.ndarray,
    counts: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Shift and stretch the centres, and scale the spreads, to the greatest likelihood.

    Over a floor these three move together, which fitting them in turn would take long to find.
    """
    middle, unit = np.average(centres, weights=counts), np.average(spreads, weights=counts)

    def moved(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return centres + x[0] * unit + x[1] * (centres - middle), spreads * np.exp(x[2])

    def loss(x: np.ndarray) -> float:
        own, scaled = moved(x)
        z = (values - own) / (DEVIATION * scaled)
        logs = np.where(on_floor, log_ndtr(z), -(z**2) / 2 - np.log(scaled / unit))
        return -np.average(logs, weights=counts)

    return moved(
        minimize(loss, np.zeros(3), bounds=[(-10, 10), (-0.5, 3), (-1.5, 1.5)], tol=1e-6).x
    )


@functools.cache
def _below_a_floor() -> list[tuple[np.ndarray, np.ndarray]]:
    """Tabulate two things against a floor's normal score: the mean size of the residuals below it,
    in spreads, and the share of the information about the spread that it leaves."""
    z = np.linspace(-10, 10, 2001)
    chances, scores = np.exp(-(z**2) / 2), abs(z) * DEVIATION - 1
    below, squares = (chances * scores).cumsum() / chances.cumsum(), chances * scores**2
    shares = (squares.sum() - squares.cumsum() + chances.cumsum() * below**2) / squares.sum()
    return [(z, 1 + below), (z, shares.clip(0.05, 1))]


def _censored(
    floors: np.ndarray, centres: np.ndarray, deviations: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the working responses and weights of Newton's method, for normal rows below a floor."""
    limits = ((floors - centres) / deviations).clip(-30, 30)
    hazards = np.exp(-(limits**2) / 2 - log_ndtr(limits)) / math.sqrt(2 * math.pi)
    return centres - deviations / (hazards + limits), hazards * (hazards + limits)
