"""The margins of a regression: the user's, or else ones that extrapolate."""

import math
from typing import Any

import numpy as np
from numpyro.distributions import Distribution

from igjax.margins import Empirical, Excesses, Margin, ParetoTails, as_margin

_PREDICTOR_SHAPE = 0.3


def estimate(source: Any, x: np.ndarray, weights: np.ndarray, name: str) -> Margin:
    """Take a distribution, or call a function that makes one, and check it against the column."""
    margin = as_margin(source(x, weights=weights) if _estimates(source) else source, name)
    if margin.batch_shape:
        raise ValueError(
            f"The margin of {name} has a batch of parameters. Give one value for each."
        )
    if (outside := ~np.asarray(margin._contains(x))).any():
        raise ValueError(
            f"In the data, {name} has {x[outside][0]:g}, which is outside the support of its "
            f"margin, {margin!r}. Give it another margin, or none."
        )
    return margin


def again(margin: Margin, source: Any, x: np.ndarray, weights: np.ndarray) -> Margin:
    """Estimate a margin from other weights. One that was read off the data keeps its atoms."""
    if source is not None and not _estimates(source):
        return margin
    if isinstance(margin, Empirical) and margin._is_from(x):
        return margin._reweighted(x, weights)
    return estimate(source, x, weights, "a replicate")


def _estimates(source: Any) -> bool:
    return callable(source) and not isinstance(source, Distribution)


def of_response(y: np.ndarray, weights: np.ndarray) -> Margin:
    if _is_discrete(Empirical(y, weights=weights)):
        return Empirical(y, kind="discrete", weights=weights)
    # A small sample gives its tails a larger share, for steadier estimates.
    return ParetoTails(y, tail=float(np.clip(200 / weights.sum(), 0.1, 0.2)), weights=weights)


def of_predictor(x: np.ndarray, weights: np.ndarray) -> Margin:
    """The body covers all the data, and wide, heavy tails make a forecast grow slowly beyond them.

    Fitted tails could end just past the data, where the forecast would become infinite.
    """
    if _is_discrete(plain := Empirical(x, weights=weights)):
        return Empirical(x, kind="discrete", weights=weights)
    outer = (Excesses.of(s * plain._knots[::s], plain._counts[::s], 0.1) for s in (-1, 1))
    scales = np.array([np.average(tail.sizes, weights=tail.counts) for tail in outer])
    shapes = np.full(2, _PREDICTOR_SHAPE)
    return ParetoTails(
        x, -math.inf, math.inf, tail=0, scales=scales, shapes=shapes, weights=weights
    )


def _is_discrete(margin: Empirical) -> bool:
    return margin._discrete or len(margin._knots) < 3
