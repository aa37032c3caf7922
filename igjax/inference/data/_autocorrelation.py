"""Looking for signs that the rows of a fit are not independent, and saying so."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from igjax._frames import dates_of, first_step_back
from igjax.inference.data._dependence import Dependence, count_pieces
from igjax.inference.data._observations import Observations
from igjax.inference.data._ranks import weighted_pseudo_obs

FALSE_ALARMS = 0.004
"""Independent rows get a notice in at most about this share of data sets."""
_MOST_ROWS, _MOST_COLUMNS, _FEWEST_ROWS = 20_000, 12, 12
# A row is set against the one before it, and against this many, which shows a weak, long memory.
_LONG_LAG = 20
# Autocorrelations that sum to less than this would add under a tenth to a standard error.
_SLIGHT = 0.1
# The stand-ins for scores are cut at this many standard deviations, so that no few rows decide.
_CUT = 2.0
_FEW_PIECES = 10

AUTOCORRELATED = (
    "The rows' scores are autocorrelated, but standard errors, intervals and p-values take the "
    "rows as independent, and can be far too small. For a time series pass serial=True, and for "
    "rows that come in groups pass clusters=. For a return period of events, see decluster."
)


def stand_in_scores(data: Observations, is_uniform: bool) -> tuple[np.ndarray, np.ndarray]:
    """Give what stands for the scores of any margins, and of any copula. Rows are on the last axis.

    Those are the normal scores; and for neighbouring columns, the score of a Gaussian copula,
    without and with the effect of the ranks. They need no fit, and so serve every model that is
    the same for all rows.
    """
    values = np.asarray(data.values[..., :_MOST_COLUMNS])
    counted = data.weights > 0
    seen = ~np.isnan(values) & counted[..., None]
    u = values if is_uniform else weighted_pseudo_obs(values, counted * 1.0)
    z = _standardised(*(np.ascontiguousarray(x.swapaxes(-1, -2)) for x in (ndtri(u), seen)))
    products, squares = z[..., :-1, :] * z[..., 1:, :], z[..., :-1, :] ** 2 + z[..., 1:, :] ** 2
    rho = products.sum(-1, keepdims=True) / counted.sum(-1)[..., None, None]
    scores = (1 + rho**2) * products - rho * squares, products - rho / 2 * squares
    return z, np.concatenate(scores, -2)


def is_autocorrelated(data: Observations, of_copula: bool) -> np.ndarray:
    """Flag the data sets in which a model without covariates has autocorrelated scores."""
    data = _first_rows(data)
    seen, parts = (data.weights > 0)[..., None, :], stand_in_scores(data, of_copula)
    margins, pairs = (_standardised(part, seen).clip(-_CUT, _CUT) for part in parts)
    # Persistent margins bear on a copula's errors only through the product of two.
    least, needed = (np.sqrt(_SLIGHT), 2) if of_copula else (_SLIGHT, 1)
    found = _persistent(margins, data.weights, least).sum(-1) >= needed
    return found | _persistent(pairs, data.weights, _SLIGHT).any(-1)


def sorted_columns(data: Observations) -> np.ndarray:
    """Flag the columns that only rise or only fall, and have too many values to do so by chance."""
    values, weights = _first_rows(data)[:2]
    counted = (weights[..., 1:] > 0) & (weights[..., :-1] > 0)
    steps = np.diff(values.swapaxes(-1, -2)) * counted[..., None, :]
    rises, falls = (steps > 0).sum(-1), (steps < 0).sum(-1)
    found = (np.minimum(rises, falls) == 0) & (counted.sum(-1) >= _FEWEST_ROWS)[..., None]
    for place in map(tuple, np.argwhere(found)):
        column = values[place[:-1]][weights[place[:-1]] > 0, place[-1]]
        sizes = np.unique(column[~np.isnan(column)], return_counts=True)[1]
        found[place] = sizes.sum() - sizes.max(initial=0) >= _FEWEST_ROWS / 2
    return found & _has_an_order(weights)[..., None]


def with_pieces(data: Observations, dependence: Dependence | None) -> Observations:
    """Record how the rows depend on each other, with the length of a series' memory."""
    if dependence is not None and dependence.clusters is None:
        margins, pairs = stand_in_scores(own := data.on_host(), False)
        scores = np.concatenate([margins, np.split(pairs, 2)[1] if data.on_ranks else pairs])
        dependence = dependence._replace(pieces=count_pieces(scores.T[own.weights > 0]))
    return data._replace(dependence=dependence)


def row_notices(
    data: Observations, of_copula: bool, labels: list[str], index: Any, is_plain: bool = True
) -> tuple[str, ...]:
    """Say how the rows were taken, or what speaks against taking them as independent.

    Unless the model `is_plain`, it may explain the autocorrelation, and only its scores can tell.
    """
    found, dependence = [], data.dependence
    if dependence is not None:
        clusters = dependence.clusters
        among = "in time" if clusters is None else f"in {clusters.max() + 1:,} clusters"
        found.append(f"Dependence between rows {among} is allowed for.")
        if dependence.pieces < _FEW_PIECES and (is_plain or clusters is not None):
            found[0] += (
                f" The rows hold only about {dependence.pieces:.0f} independent parts, so errors "
                "and p-values are rough."
            )
        if clusters is not None:
            return tuple(found)
    is_dated = dates_of(index) is not None and first_step_back(index) is None
    if not is_dated and (flags := sorted_columns(data)).any():
        found.append(
            f"The rows are sorted by {labels[flags.argmax()]}, so their order cannot show whether "
            "they depend on each other. If they are a time series, put them in the order of time."
        )
    elif dependence is None and is_plain and is_autocorrelated(data, of_copula):
        found.append(AUTOCORRELATED)
    return tuple(found)


def score_notices(scores: np.ndarray | None, data: Observations) -> tuple[str, ...]:
    """Look at a fit's own scores, which have a row for each row of the data."""
    if scores is None or data.dependence is not None or sorted_columns(data).any():
        return ()
    # These are not cut. A skewed score would then have a mean, which a covariate could carry on.
    own = np.nan_to_num(scores[:_MOST_ROWS, : 4 * _MOST_COLUMNS].T)
    return (AUTOCORRELATED,) * bool(_persistent(own, _first_rows(data).weights, _SLIGHT).any())


def _first_rows(data: Observations) -> Observations:
    if data.weights.ndim > 1:
        return data._replace(
            values=data.values[:, :_MOST_ROWS], weights=data.weights[:, :_MOST_ROWS]
        )
    return data._replace(
        values=data.values[:_MOST_ROWS], weights=data.weights[:_MOST_ROWS]
    ).on_host()


def _has_an_order(weights: np.ndarray) -> np.ndarray:
    """Rows with whole weights above 1 are a table of counts, whose order means nothing."""
    return np.asarray((weights.max(-1) <= 1) | (np.ptp(weights, -1) == 0) | (weights % 1).any(-1))


def _standardised(series: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Scale each series along the last axis to mean 0 and variance 1, with 0 where it is unseen."""
    series, count = np.where(seen, series, 0), np.maximum(seen.sum(-1, keepdims=True), 1)
    series = (series - series.sum(-1, keepdims=True) / count) * seen
    return series / np.sqrt(np.maximum(np.vecdot(series, series)[..., None] / count, 1e-300))


def _persistent(series: np.ndarray, weights: np.ndarray, least: float) -> np.ndarray:
    """Flag the series whose autocorrelations are significant, and sum to `least` or more."""
    seen = (weights > 0)[..., None, :]
    series = _standardised(series, seen)
    rows, totals = seen.sum(-1), series.cumsum(-1)
    recent = totals[..., :-1].copy()
    recent[..., _LONG_LAG:] -= totals[..., : -_LONG_LAG - 1]
    # Both kinds of series are tested at two lags, and the long one has a skewed law.
    limit = -ndtri(FALSE_ALARMS / 4 / max(series.shape[-2], 1))
    found = np.zeros(series.shape[:-1], bool)
    for before, lags, bar in ((series[..., :-1], 1, limit), (recent, _LONG_LAG, limit + 1)):
        products = series[..., 1:] * before
        # The second of these guards against rare events, of which two may meet by chance.
        variance = np.maximum(rows * lags, np.vecdot(products, products))
        found |= products.sum(-1) > np.maximum(bar * np.sqrt(variance), least * rows)
    return found & (rows >= _FEWEST_ROWS) & _has_an_order(weights)[..., None]
