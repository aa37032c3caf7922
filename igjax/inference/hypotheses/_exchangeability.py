"""The Cramér–von Mises test of exchangeability.

For a pair with the empirical copula Cₙ and the pseudo-observations (Uᵢ, Vᵢ), the statistic is

    Σ (Cₙ(Uᵢ, Vᵢ) − Cₙ(Vᵢ, Uᵢ))²

(Genest, Nešlehová and Quessy, 2012). With more columns, a term for the swap of the first two is
added to one for a cyclic shift, since those generate all orders (Harder and Stadtmüller, 2017). The
null distribution comes from shuffling each row and ranking again (Beare and Seo, 2020).
"""

import warnings

import numpy as np
import numpy.typing as npt

from igjax.inference.data import empirical_cdf, rank_intervals
from igjax.inference.hypotheses._outcome import HypothesisResult, randomised_pvalue, read_columns
from igjax.inference.resampling import check_replicates

# Inside a tie from a to b, Cₙ at t is off by about (t − a)(b − t). A level is used only where that
# is below this many times 1 / √n, the order of the sampling error.
_MOST_BIAS = 0.05


def exchangeability_test(
    data: npt.ArrayLike,
    *,
    serial: bool = False,
    clusters: npt.ArrayLike | None = None,
    replicates: int = 1000,
    seed: int = 0,
    progress: bool = True,
) -> HypothesisResult:
    """Test whether the copula stays the same when the columns change places.

    Archimedean copulas do, and so do elliptical pairs. A small p-value is a reason to try IG or a
    Liouville copula. It uses only the ranks. Ties are broken at random, and the copula is compared
    with its mirror image only at levels that lie in no large tie, since inside one it is unknown.

    Args:
        data: Two or more columns, as for `fit` with `ranks=True`.
        serial: The rows are a time series. Long blocks of them are then shuffled alike.
        clusters: A label for each row, as for `fit`. The rows of a cluster are shuffled alike.
        replicates: How many times to shuffle.
        seed: The same seed gives the same shuffles, and breaks the ties in the same way.
        progress: Show a progress line on a terminal.
    """
    check_replicates(replicates, seed)
    values, dependence, notices = read_columns("exchangeability_test", data, serial, clusters)
    (rows, dim), rng = values.shape, np.random.default_rng(seed)
    nearest = _nearest_known_rank(values)
    orders = [[1, 0, *range(2, dim)]] + [[*range(1, dim), 0]] * (dim > 2)

    def measure(ranks: np.ndarray) -> float:
        points = nearest[ranks]
        every = np.concatenate([points, *(points[:, order] for order in orders)])
        own, *others = empirical_cdf(ranks, every).reshape(-1, rows)
        return float(np.sum((others - own) ** 2))

    def shuffled() -> float:
        places = rng.permuted(np.tile(np.arange(dim), (rows, 1)), axis=1)
        places = places if dependence is None else places[dependence.groups(rows, rng)]
        return measure(_ranks(np.take_along_axis(ranks, places, 1) + rng.random(ranks.shape)))

    ranks = np.lexsort((rng.random(values.shape), values), axis=0).argsort(0)
    statistic, ties = measure(ranks), "The data have no ties."
    if any(len(np.unique(column)) < rows for column in values.T):
        hidden = np.mean(nearest != np.arange(rows))
        ties = "Ties were broken at random."
        ties += f" Large ones hide {hidden:.0%} of the levels from the test." * bool(hidden)
    return HypothesisResult(
        statistic=statistic,
        pvalue=randomised_pvalue(statistic, shuffled, replicates, progress),
        _title="Cramér–von Mises test of exchangeability",
        _notes=(
            f"The p-value is from {replicates} shuffles within the rows of ranks.",
            ties,
            *notices,
        ),
    )


def _ranks(values: np.ndarray) -> np.ndarray:
    ranks = np.empty(values.shape, int)
    np.put_along_axis(ranks, values.argsort(0), np.arange(len(values))[:, None], 0)
    return ranks


def _nearest_known_rank(values: np.ndarray) -> np.ndarray:
    """For each rank from 0, find the nearest at which the data show the copula in every column."""
    rows = len(values)
    levels = np.arange(1, rows + 1) / rows
    ends = np.stack([rank_intervals(column, np.ones(rows)) for column in np.sort(values, 0).T])
    bias = ((levels - ends[..., 0]) * (ends[..., 1] - levels)).max(0)
    known = np.flatnonzero(bias <= _MOST_BIAS / np.sqrt(rows))
    if min(len(np.unique(column)) for column in values.T) < 3:
        raise ValueError(
            "exchangeability_test needs at least three distinct values in each column. With "
            "fewer, the data cannot show whether the copula is symmetric."
        )
    # A level beside 0 or 1 shows nothing, and neither does one level by itself.
    first, last = ends[:, 0, 1].max(), ends[:, -1, 0].min()
    inner = levels[known][(levels[known] > first / 2) & (levels[known] < (1 + last) / 2)]
    if not len(inner) or np.ptp(inner) < 0.1 * (last - first):
        warnings.warn(
            "exchangeability_test has no power on these data, since the columns' ties end at "
            'different ranks. Compare fits with ties="interval" instead.',
            stacklevel=3,
        )
    return known[np.searchsorted((known[:-1] + known[1:]) / 2, np.arange(rows))]
