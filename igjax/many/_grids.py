"""The cells of an xarray as data sets. xarray and Dask are imported only if the data need them."""

import contextlib
import itertools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from tqdm import tqdm

from igjax.core import Labels, column_names
from igjax.inference.data import Table
from igjax.many._layout import Layout
from igjax.many._sets import Sets, of_array

T = TypeVar("T")


def is_xarray(data: object) -> bool:
    return any(kind.__module__.startswith("xarray.") for kind in type(data).__mro__)


class LazySets(NamedTuple):
    """Data sets that Dask holds. Its arrays have the axes of the cells, and then the rows."""

    values: Any
    weights: Any
    table: Table
    """It has the labels, and no rows."""
    layout: Layout
    windows: tuple[int, int] | None
    """The length of a window, and the step."""

    def one(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Load one data set, as a batch of one."""
        place = np.unravel_index(k, self.layout.shape)
        cell, window = (place[:-1], place[-1]) if self.windows else (place, 0)
        weights = None if self.weights is None else np.asarray(self.weights[cell])
        return _of_block(np.asarray(self.values[cell]), weights, self._bare()).one(int(window))

    def by_chunk(self, work: Callable[[Sets], T], bar: tqdm) -> list[tuple[np.ndarray, T]]:
        """Have Dask work on each chunk where it lies. Give each result with its sets' numbers."""
        import dask
        from dask.callbacks import Callback

        cells, bare = self.values.chunks[:-2], self._bare()
        numbers = np.arange(np.prod(self.layout.shape)).reshape(self.layout.shape)
        edges = [
            list(itertools.starmap(slice, itertools.pairwise(np.cumsum([0, *own]))))
            for own in cells
        ]
        places = [numbers[block].ravel() for block in itertools.product(*edges)]
        values = self.values.to_delayed().ravel()
        weights = (
            [None] * len(values) if self.weights is None else self.weights.to_delayed().ravel()
        )
        task = dask.delayed(_Task(work, bare), name="fit_many")
        tasks = list(itertools.starmap(task, zip(values, weights, strict=True)))
        sizes = {own.key: len(place) for own, place in zip(tasks, places, strict=True)}
        with contextlib.ExitStack() as stack:
            if (client := _client()) is not None:
                from distributed import as_completed

                futures = client.compute(tasks)
                for future in as_completed(futures):
                    bar.update(sizes.get(future.key, 0))
                return list(zip(places, client.gather(futures), strict=True))
            stack.enter_context(Callback(posttask=lambda key, *_: bar.update(sizes.get(key, 0))))
            return list(zip(places, dask.compute(*tasks), strict=True))

    def _bare(self) -> "LazySets":
        return self._replace(values=None, weights=None, layout=Layout((), (), {}))


class _Task:
    """It is no tuple or partial, which Dask would take apart."""

    def __init__(self, work: Callable[[Sets], Any], sets: LazySets) -> None:
        self.work, self.sets = work, sets

    def __call__(self, values: np.ndarray, weights: np.ndarray | None) -> Any:
        return self.work(_of_block(values, weights, self.sets))


def _client() -> Any:
    with contextlib.suppress(ImportError, ValueError):
        from distributed import get_client

        return get_client()
    return None


def _of_block(values: np.ndarray, weights: np.ndarray | None, like: LazySets) -> Sets:
    sets = of_array(values, weights, like.table.frame.columns)
    return sets.in_windows(*like.windows) if like.windows else sets


def read_grid(data: Any, rows: Hashable, weights: Any, window: Any, step: Any) -> Sets | LazySets:
    """Read a Dataset, whose variables are the columns and whose dimension `rows` has the rows."""
    if not hasattr(data, "data_vars"):
        raise ValueError(
            "fit_many takes an xarray Dataset, with a variable for each column. Use "
            "array.to_dataset(dim=...) with the dimension that runs over the columns."
        )
    if rows not in data.dims:
        raise ValueError(
            f"rows = {rows!r} is no dimension of the data. Name one of {list(data.dims)}."
        )
    if isinstance(weights, str):
        if weights not in data.variables:
            raise ValueError(f"weights = {weights!r} is no variable of the data. Name one.")
        data, weights = data.drop_vars(weights), data[weights].reset_coords(drop=True)
    for name, variable in data.data_vars.items():
        if rows not in variable.dims or variable.dtype.kind not in "fiub":
            raise ValueError(
                f"The variable {name!r} is no series of numbers along {rows!r}. Select the "
                'variables to model, as in dataset[["rain", "wind"]].'
            )
    spans = {name: variable.dims for name, variable in data.data_vars.items()}
    if len({dim for own in spans.values() for dim in own}) > max(map(len, spans.values())):
        raise ValueError(
            f"The variables lie on different grids: {spans}. Select those to model, as in "
            'dataset[["rain", "wind"]].'
        )
    stacked = data.to_dataarray("__column__").transpose(..., rows, "__column__")
    like, columns = stacked.isel(__column__=0, drop=True), list(data.data_vars)
    if is_xarray(weights):
        import xarray

        if extra := [dim for dim in weights.dims if dim not in like.dims]:
            raise ValueError(f"The weights have the dimension {extra[0]!r}, which the data lack.")
        weights = xarray.align(weights, like, join="exact")[0].broadcast_like(like)
        weights = weights.transpose(*like.dims).data
    dims, first = like.dims[:-1], like.isel({rows: 0}, drop=True)
    layout = Layout(
        like.shape[:-1],
        dims,
        {dim: like.get_index(dim) for dim in dims},
        first.coords.to_dataset().compute().coords,
    )
    if window is not None:
        # One cell shows which windows there are.
        cell = of_array(np.zeros((like.sizes[rows], 1)), None).in_windows(
            window, step, like.get_index(rows)
        )
        ends = next(iter(cell.layout.keys.values()))
        layout = Layout(
            (*layout.shape, len(ends)), (*dims, rows), layout.keys | {rows: ends}, layout.coords
        )
    table = Table(np.zeros((0, len(columns))), column_names(columns, len(columns)), Labels(columns))
    lazy = LazySets(None, None, table, layout, None if window is None else (window, step))
    if stacked.chunks is None:
        return _of_block(
            np.asarray(stacked.data), weights if weights is None else np.asarray(weights), lazy
        )._replace(layout=layout)

    import dask.array

    # Every row of a cell must be in one chunk. If they are not yet, the cells are cut more finely.
    is_whole = len(stacked.chunks[-2]) == 1
    cells = stacked.chunks[:-2] if is_whole else ("auto",) * len(dims)
    values = stacked.data.rechunk((*cells, -1, -1))
    if weights is not None:
        weights = dask.array.broadcast_to(dask.array.asarray(weights), like.shape).rechunk(
            values.chunks[:-1]
        )
    return lazy._replace(values=values, weights=weights)
