"""Cutting the data sets of `fit_many` into batches of bounded size, which the devices share."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from igjax._jax import in_host_settings, tuning
from igjax._programs import map_on_devices, workers
from igjax.many._one_batch import OneBatch, Outcome
from igjax.many._plan import Plan
from igjax.many._sets import Sets

# The data sets of a batch are padded to its longest, which is at most this many times its shortest.
_MOST_PADDING = 1.5


def fit_sets(plan: Plan, sets: Sets, done: Callable[[int], object] = int) -> list[Outcome]:
    """Fit all the data sets, in batches that the devices share."""

    def work(which: np.ndarray) -> Outcome:
        found = OneBatch(plan, problems, *sets.rows(which), is_large).fitted(done)
        return found.renumbered(which)

    is_large = bool(sets.lengths.sum() >= tuning.LARGE_BATCH_ROWS)
    with in_host_settings():
        problems = plan.checked()
        if plan.missing == "raise" and np.isnan(sets.table.values.min()):
            for which in _batches(sets.lengths, plan.dim):
                _refuse_missing(plan, *sets.rows(which))
        return map_on_devices(work, list(_batches(sets.lengths, plan.dim)))


def _batches(lengths: np.ndarray, dim: int) -> Iterator[np.ndarray]:
    """Cut the data sets into batches of like lengths, so that all threads have equal work."""
    order, threads, start = np.argsort(lengths, kind="stable"), len(workers()), 0
    sizes = np.maximum(lengths[order], tuning.BATCH_BLOCKS.here[-1][1])
    while start < len(order):
        stop = int(np.searchsorted(sizes, _MOST_PADDING * sizes[start], "right"))
        cells = (stop - start) * sizes[stop - 1] * dim
        count = math.ceil(cells / tuning.BATCH_CELLS.here / threads) * threads
        count = min(count, math.ceil(cells / tuning.LEAST_BATCH_CELLS), stop - start)
        yield from np.array_split(order[start:stop], count)
        start = stop


def _refuse_missing(plan: Plan, values: np.ndarray, weights: np.ndarray) -> None:
    if np.isnan(values).any() and (bad := np.isnan(values) & (weights > 0)[..., None]).any():
        _, row, j = np.argwhere(bad)[0]
        raise ValueError(
            f"In the data, {plan.table.labels[j]} has NaN or missing values, as in row {row} of "
            'one data set. Pass missing="drop" to leave out such rows; a data set that has no '
            "others then gets the status EMPTY."
        )
