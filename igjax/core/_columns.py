"""Finding a model's columns by their labels."""

import itertools
import re
import sys
import traceback
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

from igjax._frames import column_labels
from igjax._jax import is_traced
from igjax.core._arguments import Columns, as_numbers, check_columns
from igjax.core._labels import Labels

T = TypeVar("T")
ColumnLabels = tuple[Hashable, ...] | None
"""A label for each column, or None if the columns have only positions."""


def column_names(labels: Sequence[Hashable] | None, dim: int) -> list[str]:
    """Name each column for a message."""
    return [f"column {label!r}" for label in (range(dim) if labels is None else labels)]


def edge_with_labels(edge: str, labels: Sequence[Hashable]) -> str:
    """Put labels in the name of a vine's edge. Its first two columns tell it from the others."""
    short = re.sub(r"\|(\d+,){3}.*", "|(...)", edge)
    return re.sub(r"\d+", lambda j: str(labels[int(j[0])]), short)


def mislead(labels: Sequence[Hashable]) -> bool:
    """Whether some label is an integer that is also the position of another column."""
    return any(_is_integer(x) and x != j and x in range(len(labels)) for j, x in enumerate(labels))


def find_columns(columns: Any, labels: ColumnLabels, dim: int, owner: str) -> Columns:
    """Turn labels and positions into positions. An integer is a position if it can be one."""

    def position(column: Any) -> Any:
        if _is_integer(column) and (labels is None or column in range(dim) or mislead(labels)):
            if labels is not None:
                _check_position(int(column), labels, owner)
            return column
        if labels is None and isinstance(column, str):
            raise ValueError(
                f"{owner}: this model has no column labels, so {column!r} is unknown. Use "
                f"positions from 0 to {dim - 1}, or result.joint, which has the data's labels."
            )
        if labels is None or isinstance(column, bool):
            return column
        found = [j for j, label in enumerate(labels) if _key(label) == _key(column)]
        if len(found) != 1:
            fault = "names several columns" if found else "is unknown"
            raise ValueError(
                f"{owner}: the label {column!r} {fault}. The columns are {list(labels)}, or "
                f"positions from 0 to {dim - 1}."
            )
        return found[0]

    several = isinstance(columns, Iterable) and not isinstance(columns, str)
    return check_columns([position(c) for c in (columns if several else [columns])], dim, owner)


def _check_position(position: int, labels: Sequence[Hashable], owner: str) -> None:
    """Speak up if an integer that is read as a position is also the label of another column."""
    same = [j for j, label in enumerate(labels) if _is_integer(label) and label == position]
    if not same or position in same:
        return
    start = (
        f"{owner}: the columns are labelled {list(labels)}, and {position} is read as a position"
    )
    remedy = f'For the column labelled {position}, pass the label as text, "{position}".'
    if position not in range(len(labels)):
        raise ValueError(f"{start}, but columns must be from 0 to {len(labels) - 1}. {remedy}")
    warn_user(f"{start}, which is that of the column labelled {labels[position]!r}. {remedy}")


def warn_user(message: str) -> None:
    """Warn at the user's own line, however deep in igjax this is called."""
    modules = (
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe())
    )
    ours = itertools.takewhile(lambda module: module.partition(".")[0] == "igjax", modules)
    warnings.warn(message, stacklevel=len(list(ours)) + 1)


def check_given(given: Mapping[Any, T], dim: int, labels: ColumnLabels = None) -> dict[int, T]:
    if not isinstance(given, Mapping):
        raise ValueError(f"condition takes a dict such as {{0: 0.9}}; received {given!r}.")
    columns = find_columns(given, labels, dim, "condition")
    if not 0 < len(columns) < dim:
        raise ValueError(
            f"condition needs between 1 and {dim - 1} of the {dim} columns; "
            f"received {len(columns)}."
        )
    return dict(zip(columns, given.values(), strict=True))


def label_order(own: ColumnLabels, theirs: Sequence[Hashable] | None) -> list[int] | None:
    """Find each of a model's columns in a frame, or give None if they go by position."""
    if own is None or theirs is None or len(own) != len(theirs):
        return None
    ours, keys = list(map(_key, own)), list(map(_key, theirs))
    if ours != keys and len(set(ours)) == len(ours) and set(ours) == set(keys):
        return [keys.index(key) for key in ours]
    ours, keys = ([key.strip().casefold() for key in some] for some in (ours, keys))
    if any(a != b and b in ours for a, b in zip(ours, keys, strict=True)):
        warn_user(
            f"The model's columns are {list(own)}, and those of the data are {list(theirs)}. They "
            "are matched by position. Give the data the model's labels, or pass .to_numpy()."
        )
    return None


def in_label_order(values: Any, own: ColumnLabels, data: Any) -> Any:
    """Reorder the last axis of `values`, if `data` is a frame or a row with our labels."""
    is_row = hasattr(data, "iloc") and np.ndim(values) == 1
    order = label_order(own, list(data.index) if is_row else column_labels(data))
    return values if order is None else values[..., order]


def row_from_dict(values: Mapping[Any, Any], labels: tuple[Hashable, ...]) -> Any:
    """Stack the values of every column along a last axis."""
    # Keys that are all the labels, and are not all the positions, can only be meant as labels.
    are_labels = {*map(_key, values)} == {*map(_key, labels)} != {*map(_key, range(len(labels)))}
    keys = map(_key, values) if are_labels else values
    places = find_columns(keys, labels, len(labels), "The points")
    if lacking := [label for j, label in enumerate(labels) if j not in places]:
        raise ValueError(f"The points lack the columns {lacking}. Give each, or take a marginal.")
    Labels.of(values)  # This refuses Series whose indexes differ.
    columns = [as_numbers(value, f"Column {label!r}") for label, value in values.items()]
    xp = jnp if is_traced(columns) else np
    return xp.stack(xp.broadcast_arrays(*columns), -1)[..., np.argsort(places)]


def _is_integer(label: object) -> bool:
    return isinstance(label, int | np.integer) or np.issubdtype(
        getattr(label, "dtype", "O"), np.integer
    )


def _key(label: Hashable) -> str:
    """Labels are compared as text, since that is how a file holds one such as a date."""
    return str(label)
