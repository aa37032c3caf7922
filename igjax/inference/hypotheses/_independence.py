"""The Cramér–von Mises test of independence.

For a pair with the empirical copula Cₙ, the statistic is n ∬ (Cₙ(u, v) − uv)² du dv. With
φₖ(u) = √2 cos(kπu) it is the series

    n Σ mean(φₖ(U) φₗ(V))² / (π⁴ k² l²),   over k, l ≥ 1

(Deheuvels, 1981), which takes time in proportion to n. Each φₖ is averaged over a value's interval
of ranks, which gives the multilinear copula of Genest, Nešlehová, Rémillard and Murphy (2019).
"""

import math

import numpy as np
import numpy.typing as npt

from igjax.inference.data import empirical_cdf, rank_intervals
from igjax.inference.hypotheses._outcome import HypothesisResult, randomised_pvalue, read_columns
from igjax.inference.resampling import check_replicates

# Each later term would have less than 1/289 of the first one's weight.
_TERMS = 16
_USEFUL_PVALUE = 0.01


def independence_test(
    data: npt.ArrayLike,
    *,
    serial: bool = False,
    clusters: npt.ArrayLike | None = None,
    replicates: int = 1000,
    seed: int = 0,
    progress: bool = True,
) -> HypothesisResult:
    """Test whether the columns are independent, against any dependence, monotone or not.

    It uses only the ranks, and a tied value stands for its whole interval of them. The p-value
    comes from shuffling each column, and so is exact with any ties.

    Args:
        data: Two or more columns, as for `fit` with `ranks=True`.
        serial: The rows are a time series. Each column is then shifted in a circle in place of
            being shuffled, which keeps its memory.
        clusters: A label for each row, as for `fit`. The scores of whole clusters then change sign
            at random, and only dependence between pairs of columns is tested.
        replicates: How many times to shuffle.
        seed: The same seed gives the same shuffles.
        progress: Show a progress line on a terminal.
    """
    check_replicates(replicates, seed)
    values, dependence, notices = read_columns("independence_test", data, serial, clusters)
    (rows, dim), rng = values.shape, np.random.default_rng(seed)
    groups = None if dependence is None else dependence.clusters
    ends = np.stack([rank_intervals(column, np.ones(rows)) for column in values.T])
    frequencies = np.pi * np.arange(1, _TERMS + 1)
    sines = np.diff(np.sin(ends[..., None] * frequencies), axis=2)[:, :, 0]
    scores = np.sqrt(2) * sines / (np.diff(ends) * frequencies**2)

    def measure(orders: list[np.ndarray], scores: np.ndarray = scores) -> float:
        table = np.concatenate([own[order] for own, order in zip(scores, orders, strict=True)], 1)
        total = sum(
            np.sum((table[:, :start].T @ table[:, start : start + _TERMS]) ** 2) / rows
            for start in range(_TERMS, dim * _TERMS, _TERMS)
        )
        # The columns can depend on each other though no pair does.
        if dim > 2 and groups is None:
            u = np.column_stack([own[order, 1] for own, order in zip(ends, orders, strict=True)])
            total += np.sum((empirical_cdf(u) - u.prod(1)) ** 2)
        return float(total)

    def shuffled() -> float:
        if groups is not None:
            signs = rng.choice([-1, 1], (dim, groups.max() + 1))
            return measure(in_order, scores * signs[:, groups, None])
        if serial:
            return measure([np.roll(order, rng.integers(rows)) for order in in_order])
        return measure([rng.permutation(rows) for _ in range(dim)])

    statistic = measure(in_order := [np.arange(rows)] * dim)
    moves = "circular shifts" if serial else "shuffles" if groups is None else "changes of sign"
    ways = float(rows) if serial else math.inf if groups is None else 2.0 ** min(groups.max(), 99)
    if (least := ways ** (1 - dim)) > _USEFUL_PVALUE:
        notices += (f"So few rows or clusters give no p-value much below {least:.2g}.",)
    has_ties = np.diff(ends).max() > 1.5 / rows
    ties = "Each tie stands for its interval of ranks." if has_ties else "The data have no ties."
    return HypothesisResult(
        statistic=statistic,
        pvalue=randomised_pvalue(statistic, shuffled, replicates, progress),
        _title="Cramér–von Mises test of independence",
        _notes=(f"The p-value is from {replicates} {moves} of the ranks.", ties, *notices),
    )
