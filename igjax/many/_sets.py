"""Many data sets, read from an array, a list, or the groups and windows of a frame."""

import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from igjax._frames import (
    check_time_order,
    columns_of,
    dates_of,
    first_step_back,
    index_of,
    is_column,
)
from igjax._jax import gathered, is_traced
from igjax.core import Labels, column_names, unmasked
from igjax.inference.data import Table, coded, read_table
from igjax.many._layout import Layout

# A result keeps its data, so they are copied unless that would cost real memory.
_COPIED_UP_TO = 2**23


class Sets(NamedTuple):
    """Each data set is a stretch of the rows of one table. Windows overlap, and take no memory."""

    table: Table
    weights: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray
    layout: Layout
    index: Any = None
    """The labels of the table's rows, if it has any."""

    def check_time_order(self) -> None:
        if first_step_back(self.index) is not None:
            for start, length in zip(self.starts, self.lengths, strict=True):
                check_time_order(self.index[start : start + length], "This fit")

    def rows(self, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Stack some data sets and their weights. Rows of weight 0 fill up the short ones."""
        lengths = self.lengths[which, None]
        offsets = np.arange(max(lengths.max(), 1))
        places = self.starts[which, None] + offsets
        values = self.table.values.take(places, 0, mode="clip").astype(float, copy=False)
        return values, self.weights[np.minimum(places, len(self.weights) - 1)] * (offsets < lengths)

    def one(self, k: int) -> "tuple[np.ndarray, np.ndarray]":
        return self.rows(np.array([k]))

    def in_windows(self, window: Any, step: Any, ends: Any = None) -> "Sets":
        """Cut every data set into windows. `ends` has the table's labels of its rows, if any."""
        for name, value, least in (("window", window, 2), ("step", step, 1)):
            if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
                raise ValueError(
                    f"{name} = {value!r} is out of range. Use a number of rows from {least} up."
                )
        if window > self.lengths.max():
            raise ValueError(
                f"window = {window} is longer than the data, which have {self.lengths.max()} rows. "
                "Use a shorter one."
            )
        # A group that is shorter than the window stays in the result, as one empty data set.
        counts = np.maximum((self.lengths - window) // step + 1, 1)
        owners = np.arange(len(counts)).repeat(counts)
        offsets = step * (np.arange(len(owners)) - (counts.cumsum() - counts)[owners])
        starts, sizes = self.starts[owners] + offsets, np.minimum(self.lengths[owners], window)
        last = offsets + sizes - 1 if ends is None else ends[starts + sizes - 1]
        name, (shape, dims, keys, coords) = getattr(ends, "name", None) or "end", self.layout
        # Windows get an axis of their own only if every data set is sure to have the same ones.
        are_groups = len(shape) == 1 and (dims != ("set",) or len(keys) > 1 or ends is not None)
        if are_groups or np.ptp(counts):
            layout = Layout.of_keys({n: key[owners] for n, key in keys.items()} | {name: last})
        else:
            layout = Layout(
                (*shape, int(counts[0])), (*dims, name), keys | {name: last[: counts[0]]}, coords
            )
        return self._replace(starts=starts, lengths=sizes * (sizes == window), layout=layout)


def read_sets(data: Any, weights: Any, by: Any, window: Any, step: Any) -> Sets:
    if is_traced([data] if hasattr(data, "shape") else []):
        raise ValueError("The data are traced. Use traceable_fit inside jax.jit and vmap.")
    if hasattr(data, "agg") and not hasattr(data, "shape"):
        raise ValueError("The data are grouped already. Pass the frame itself, with by=.")
    parts = list(data.values()) if isinstance(data, Mapping) else data
    are_tables = list(map(_is_table, parts)) if isinstance(parts, list | tuple) else [False]
    if not are_tables:
        raise ValueError("There are no data sets. Check what selected them.")
    is_list = all(are_tables)
    if any(are_tables) and not is_list:
        k = are_tables.index(False)
        raise ValueError(
            f"Data set {list(data)[k] if isinstance(data, Mapping) else k!r} is no table; received "
            f"{type(parts[k]).__name__}. Give each the shape (rows, columns)."
        )
    if by is not None and is_list:
        raise ValueError("by takes the groups of one frame. Leave it out for a list of data sets.")
    if by is not None:
        sets, ends = _of_groups(data, weights, by)
    elif is_list:
        sets = _of_list(parts, weights, list(data) if isinstance(data, Mapping) else None)
        first, *others = indexes = [index_of(part) for part in parts if len(part)]
        wanted = indexes if window is not None else map(dates_of, indexes)
        is_labelled = all(index is not None for index in wanted)
        ends = first.append(others).to_flat_index() if is_labelled and first is not None else None
    elif isinstance(data, Mapping) or _is_table(data):
        if window is None:
            raise ValueError(
                "fit_many needs several data sets, and received one table. Pass by= for its "
                "groups, window= for its windows, or an array of shape (sets, rows, columns). For "
                "one data set, use fit."
            )
        table = read_table(data)
        whole = np.zeros(1, int), np.array([len(table.values)]), Layout((), (), {})
        sets, ends = Sets(_without_index(table), table.weights(weights), *whole), index_of(data)
    else:
        sets, ends = of_array(_numbers(data, "The data"), weights), None
    sets = sets._replace(index=ends)
    return sets if window is None else sets.in_windows(window, step, ends)


def of_array(values: np.ndarray, weights: Any, columns: list[Hashable] | None = None) -> Sets:
    if values.ndim < 2 or 0 in values.shape:
        raise ValueError(
            f"Expected data of shape (sets, rows, columns), with no 0; received {values.shape}."
        )
    *batch, rows, dim = values.shape
    if rows <= 3 and dim >= 20:
        raise ValueError(
            f"Expected data of shape (sets, rows, columns); received {values.shape}. They look "
            "transposed: pass data.swapaxes(-1, -2)."
        )
    flat = np.array(values, order="C", copy=True if values.size < _COPIED_UP_TO else None)
    table = Table(flat.reshape(-1, dim), column_names(columns, dim), Labels(columns))
    if weights is not None:
        given = _numbers(weights, "weights")
        try:
            weights = np.broadcast_to(given, values.shape[:-1]).ravel()
        except ValueError:
            raise ValueError(
                f"Expected weights of shape {(rows,)} or {values.shape[:-1]}; received "
                f"{given.shape}."
            ) from None
    counts = _weights_of(table, weights)
    count = math.prod(batch)
    return Sets(
        table, counts, rows * np.arange(count), np.full(count, rows), Layout.of_shape(tuple(batch))
    )


def _weights_of(table: Table, weights: Any) -> np.ndarray:
    """Read weights that may all be 0, since that only makes a data set empty."""
    is_empty = np.shape(weights) == table.values.shape[:1] and np.all(np.asarray(weights) == 0)
    return np.zeros(len(table.values)) if is_empty else table.weights(weights)


def _of_list(parts: list[Any], weights: Any, keys: list[Hashable] | None) -> Sets:
    weights = [weights[key] for key in keys] if keys and isinstance(weights, Mapping) else weights
    if weights is not None and (not hasattr(weights, "__len__") or len(weights) != len(parts)):
        raise ValueError(f"For a list of {len(parts)} data sets, give a list of as many weights.")
    tables = {k: read_table(part) for k, part in enumerate(parts) if len(part)}
    if not tables:
        raise ValueError("All the data sets are empty. Check what selected their rows.")
    first = next(iter(tables.values()))
    for k, table in tables.items():
        tables[k] = table = table.for_model(tuple(first.frame.columns or ()) or None)
        if table.labels != first.labels:
            raise ValueError(
                f"Data set {keys[k] if keys else k!r} has {', '.join(table.labels)}, and the first "
                f"has {', '.join(first.labels)}. Give them all the same columns."
            )
    counts = [_weights_of(t, None if weights is None else weights[k]) for k, t in tables.items()]
    whole = _without_index(first)._replace(
        values=np.concatenate([t.values for t in tables.values()])
    )
    lengths = np.array(list(map(len, parts)))
    labels = np.arange(len(parts)) if keys is None else np.fromiter(keys, object)
    return Sets(
        whole,
        np.concatenate(counts),
        lengths.cumsum() - lengths,
        lengths,
        Layout.of_keys({"set": labels}),
    )


def _of_groups(data: Any, weights: Any, by: Any) -> tuple[Sets, Any]:
    """Sort the rows by their keys, and keep their order within each group."""
    named = list(data.items()) if isinstance(data, Mapping) else columns_of(data)
    if named is None:
        raise ValueError(
            f"by names a column of a frame; received {type(data).__name__} as the data."
        )
    columns, index = dict(named), index_of(data)
    names = by if isinstance(by, list) else [by]

    def column(name: Any) -> Any:
        if isinstance(name, Hashable) and not is_column(name):
            if name in columns:
                return columns[name]
            if index is not None and name in index.names:
                return index.get_level_values(name)
        shown = repr(name) if np.isscalar(name) else type(name).__name__
        raise ValueError(
            f"{shown} is no column of the frame, which has {list(columns)}. Give a column's label, "
            "or a list of labels."
        )

    if not names:
        raise ValueError("by is empty. Name the columns whose values make the groups.")
    keys, left_out = {name: column(name) for name in names}, {*names}
    if isinstance(weights, str):
        left_out, weights = left_out | {weights}, column(weights)
    rest = [name for name in columns if name not in left_out]
    if not rest:
        raise ValueError("The frame has only the keys. Keep the columns to model in it too.")
    if isinstance(data, Mapping):
        table = read_table({name: columns[name] for name in rest})
    else:
        table = read_table(data[rest] if hasattr(data, "iloc") else data.select(rest))
    levels, codes = zip(
        *(coded(f"The key {name!r}", key) for name, key in keys.items()), strict=True
    )
    order = np.lexsort(codes[::-1])
    ordered = np.array(codes)[:, order]
    starts = np.flatnonzero(np.diff(ordered, prepend=-1).any(0))
    layout = Layout.of_keys(
        {n: own[at[starts]] for n, own, at in zip(keys, levels, ordered, strict=True)}
    )
    sorted_table = _without_index(table)._replace(values=table.values[order])
    sets = Sets(
        sorted_table,
        _weights_of(table, weights)[order],
        starts,
        np.diff(starts, append=len(order)),
        layout,
    )
    if index is not None and index.nlevels > 1:
        index = index.droplevel(
            [name for name in names if name in index.names][: index.nlevels - 1]
        )
    return sets, None if index is None else index.to_flat_index()[order]


def _is_table(data: Any) -> bool:
    if hasattr(data, "shape"):
        return len(data.shape) == 2
    return isinstance(data, list | tuple) and (not data or np.ndim(data[0]) == 1)


def _without_index(table: Table) -> Table:
    return table._replace(frame=Labels(table.frame.columns))


def _numbers(data: Any, name: str) -> np.ndarray:
    array = gathered(unmasked(data))
    if array.dtype.kind not in "fiub":
        raise ValueError(f"{name} must be an array of numbers; received one of {array.dtype}.")
    return array
