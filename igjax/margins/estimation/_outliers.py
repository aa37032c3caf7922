"""Values so far beyond the rest that no one tail describes both, such as a code of 999999."""

import numpy as np

# In a tail of index ξ, the log of the ratio of the two greatest values is ξ times an exponential
# variable (Rényi's representation). It is above this many ξ in one sample of a thousand.
_FAR = 7.0
# A light tail is taken to have this index, so that a gap is at least a factor of 8.
_LEAST_INDEX = 0.3
_FEWEST_IN_TAIL = 5
_MOST_ROWS = 0.25


def _count_above(values: np.ndarray, counts: np.ndarray) -> int:
    """Count the greatest of some sorted, distinct values that lie beyond a gap.

    Distances are from the median. Each gap is compared with Hill's (1975) estimate of the index
    from the values just below it, so that a heavy tail is not taken for outliers.
    """
    middle, size = (len(values) - 1) // 2, max(_FEWEST_IN_TAIL, len(values) // 10)
    logs = np.log(values[middle + 1 :] - values[middle])
    last = np.arange(size, len(logs) - 1)
    sums = logs.cumsum()
    index = (sums[last] - sums[last - size]) / size - logs[last - size]
    beyond = counts.sum() - counts.cumsum()[middle + 1 + last]
    is_gap = logs[last + 1] - logs[last] > _FAR * np.maximum(index, _LEAST_INDEX)
    gaps = last[is_gap & (beyond <= _MOST_ROWS * counts.sum())]
    return int(len(logs) - 1 - gaps[0]) if len(gaps) else 0


def outliers(values: np.ndarray, counts: np.ndarray) -> tuple[int, int]:
    """Count the outliers below the rest, and those above."""
    return _count_above(-values[::-1], counts[::-1]), _count_above(values, counts)


def gaps(values: np.ndarray) -> np.ndarray:
    """Flag the steps between sorted values that are many times their interquartile range."""
    if len(values) < 2 * _FEWEST_IN_TAIL:
        return np.zeros(len(values) - 1, bool)
    return np.diff(values) > 8 * np.diff(np.quantile(values, [0.25, 0.75]))
