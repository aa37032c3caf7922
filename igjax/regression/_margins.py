"""The margins of a regression: the user's, or else ones that extrapolate."""

import math
import warnings
from typing import Any

import numpy as np
from numpyro.distributions import Distribution

from igjax.margins import Empirical, Excesses, Margin, ParetoTails, as_margin, outliers

_PREDICTOR_SHAPE, _FEWEST_EXCESSES = 0.3, 8
# Outliers that are more than this share of the rows are a part of the response's law.
_MOST_LEFT_OUT = 0.1


def estimate(source: Any, x: np.ndarray, weights: np.ndarray, name: str) -> Margin:
    """Take a distribution, or call a function that makes one, and check it against the column."""
    x, weights = x[~np.isnan(x)], weights[~np.isnan(x)]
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
    x, weights = x[~np.isnan(x)], weights[~np.isnan(x)]
    if isinstance(margin, Empirical) and margin._is_from(x):
        return margin._reweighted(x, weights)
    return estimate(source, x, weights, "a replicate")


def _estimates(source: Any) -> bool:
    return callable(source) and not isinstance(source, Distribution)


def without_outliers(y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Warn of responses that are far beyond the rest, and give them no weight if they are few.

    The fit would otherwise forecast such a value wherever it expects the highest responses.
    """
    counted = weights > 0
    values, places = np.unique(y[counted], return_inverse=True)
    below, above = outliers(values, np.bincount(places, weights[counted]))
    is_far = np.zeros(len(y), bool)
    for side in (y < values[below], y > values[-1 - above]):
        # A least or greatest value of 0 is an amount that is absent, and no error.
        is_far |= side & counted & y[side & counted].any()
    if not is_far.any():
        return weights
    count, others = float(weights[is_far].sum()), y[counted & ~is_far]
    is_few = count <= _MOST_LEFT_OUT * weights.sum()
    action = "leaves out" if is_few else "keeps"
    warnings.warn(
        f"The fit {action} {count:g} row{'s' * (count != 1)} whose response, such as "
        f"{y[is_far].max():g}, is so far from the others ({others.min():g} to "
        f"{others.max():g}) that it looks like an error or a code for a missing value. If it is, "
        "drop those rows. If it is real, pass keep_outliers=True.",
        RuntimeWarning,
        stacklevel=3,
    )
    return np.where(is_far & is_few, 0, weights)


def of_response(y: np.ndarray, weights: np.ndarray) -> Margin:
    if _is_discrete(plain := Empirical(y, weights=weights)):
        return Empirical(y, kind="discrete", weights=weights)
    lower, tail = float(plain._bounds[0]), _tail_share(weights)
    return ParetoTails(
        y, lower, math.inf, tail=tail, weights=weights, atoms=plain._inner, endless=True
    )


def of_residuals(residuals: np.ndarray, weights: np.ndarray, in_logs: bool) -> Margin:
    """Give the law of a new row's residual, whose tails allow for the error in their estimates."""
    share = _tail_share(weights)
    options: dict[str, Any] = {"tail": share, "weights": weights, "endless": True}
    found = ParetoTails(residuals, -math.inf, math.inf, **options)
    # An exponential law whose scale comes from k rows predicts as a Pareto law of shape 1 / k.
    scales, shapes = found.scales, found.shapes + 1 / max(share * weights.sum(), _FEWEST_EXCESSES)
    if in_logs:  # An exponential tail of logs is already a Pareto tail of the response.
        scales, shapes = scales / (1 - shapes.clip(0, 0.5)), np.minimum(shapes, 0)
    return ParetoTails(residuals, -math.inf, math.inf, scales=scales, shapes=shapes, **options)


def _tail_share(weights: np.ndarray) -> float:
    """A small sample gives its tails a larger share, for steadier estimates."""
    return float(np.clip(200 / weights.sum(), 0.1, 0.2))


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
