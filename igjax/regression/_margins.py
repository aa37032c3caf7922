"""The margins of a regression: the user's, or else ones that extrapolate."""

import math
import warnings
from typing import Any

import numpy as np
from numpyro.distributions import Distribution

from igjax.margins import Empirical, Excesses, Margin, ParetoTails, as_margin, outliers
from igjax.regression._inputs import Rows

_PREDICTOR_SHAPE = 0.3
# Outliers that are more than this share of the rows are a part of the response's law.
_MOST_LEFT_OUT = 0.1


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


def without_outliers(rows: Rows) -> Rows:
    """Warn of responses that are far beyond the rest, and leave their rows out if they are few.

    A copula sees ranks, and would forecast such a value wherever it expects the highest rank.
    """
    values, places = np.unique(rows.y, return_inverse=True)
    below, above = outliers(values, np.bincount(places, rows.weights))
    is_far = np.zeros(len(places), bool)
    for side in (places < below, places >= len(values) - above):
        # A least or greatest value of 0 is an amount that is absent, and no error.
        is_far |= side & rows.y[side].any()
    if not is_far.any():
        return rows
    count, others = float(rows.weights[is_far].sum()), rows.y[~is_far]
    is_few = count <= _MOST_LEFT_OUT * rows.weights.sum()
    action = "leaves out" if is_few else "keeps"
    warnings.warn(
        f"The fit {action} {count:g} row{'s' * (count != 1)} whose response, such as "
        f"{rows.y[is_far].max():g}, is so far from the others ({others.min():g} to "
        f"{others.max():g}) that it looks like an error or a code for a missing value. If it is, "
        "drop those rows. If it is real, pass response_margin=margins.ParetoTails.",
        RuntimeWarning,
        stacklevel=3,
    )
    return Rows(*(part[~is_far] for part in rows)) if is_few else rows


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
    below, above = outliers(plain._knots, plain._counts)
    knots, counts = (part[below : len(part) - above] for part in (plain._knots, plain._counts))
    outer = (Excesses.of(s * knots[::s], counts[::s], 0.1) for s in (-1, 1))
    scales = np.array([np.average(tail.sizes, weights=tail.counts) for tail in outer])
    shapes = np.full(2, _PREDICTOR_SHAPE)
    return ParetoTails(
        x, -math.inf, math.inf, tail=0, scales=scales, shapes=shapes, weights=weights
    )


def _is_discrete(margin: Empirical) -> bool:
    return margin._discrete or len(margin._knots) - len(margin._inner) < 3
