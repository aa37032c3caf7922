"""The labels of a frame, and whether two sets of them agree."""

import functools
import inspect
from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from igjax._frames import column_labels, first_difference, index_of

if TYPE_CHECKING:
    import pandas

_ALIGNING = {"align", "iloc", "join", "loc", "merge", "reindex", "reindex_like", "sort_index"}
# How far to look for frames, through helper functions and containers.
_DEEPEST, _WIDEST = 3, 50


class Labels(NamedTuple):
    """The column labels and the row index of a frame. Each is None if the data have none."""

    columns: list[Hashable] | None = None
    index: Any = None

    @classmethod
    def of(cls, data: object) -> "Labels":
        """Of a dict of Series, only the index is taken. They must all have the same."""
        if type(data) is np.ndarray:
            return cls()
        if isinstance(data, Mapping):
            indexes = {f"column {key!r}": index_of(column) for key, column in data.items()}
            return cls(None, common_index(indexes))
        return cls(column_labels(data), index_of(data))

    def in_order(self, order: list[int]) -> "Labels":
        return self._replace(columns=self.columns and [self.columns[j] for j in order])

    def check_rows(
        self, others: Mapping[str, "pandas.Index | None"], owner: str = "the data"
    ) -> None:
        """Refuse another pandas index of the same length, whose rows would be paired wrongly."""
        for name, index in others.items():
            if self.index is None or index is None or len(index) != len(self.index):
                continue
            if (row := first_difference(self.index, index)) is not None:
                own, other = (
                    x.to_flat_index()[row : row + 1].tolist()[0] for x in (self.index, index)
                )
                shown = repr if str(own) == str(other) else str
                verb = "has" if owner.startswith("column") else "have"
                raise ValueError(
                    f"The index of {name} differs from that of {owner}: at row {row} it has "
                    f"{shown(other)}, and {owner} {verb} {shown(own)}. Align it first, with "
                    ".loc[data.index]. To match rows by position, pass .to_numpy()."
                )

    def order_of(self, name: str, theirs: list[Hashable] | None) -> list[int] | None:
        """Find each of our columns among `theirs`, or return None to match them by position."""
        ours = self.columns
        if ours is None or theirs is None or ours == theirs or len(ours) != len(theirs):
            return None
        if len(set(ours)) == len(ours) and set(ours) == set(theirs):
            return [theirs.index(label) for label in ours]
        if any(a != b and b in ours for a, b in zip(ours, theirs, strict=True)):
            raise ValueError(
                f"The columns of {name} are {theirs}, and those of the data are {ours}. They can "
                "be matched neither by label nor by position. Give it the data's labels."
            )
        return None


def common_index(indexes: Mapping[str, "pandas.Index | None"]) -> "pandas.Index | None":
    """Give the index of some named Series whose rows go together, or refuse them."""
    known = {name: index for name, index in indexes.items() if index is not None}
    if not known:
        return None
    # A Series of one row may be broadcast against the others.
    longest = max(known, key=lambda name: len(known[name]))
    Labels(index=known[longest]).check_rows(known, longest)
    return known[longest]


def captured_indexes(function: Callable[..., object]) -> dict[str, "pandas.Index"]:
    """Find the index of each pandas object that a function refers to.

    Nothing is returned if the function seems to align those objects itself, as with `.loc`.
    """
    found: dict[str, pandas.Index] = {}
    pending: list[tuple[str, Any, int]] = [("", function, 0)]
    while pending:
        name, item, depth = pending.pop()
        if index_of(item) is not None:
            found[f"the covariates {name!r}"] = item.index
        elif inspect.isfunction(item) and _ALIGNING & {*item.__code__.co_names}:
            return {}
        elif depth < _DEEPEST:
            pending += [(key, part, depth + 1) for key, part in _named_by(item, function).items()]
    return found


def _named_by(item: object, outermost: Callable[..., object]) -> dict[Any, object]:
    if isinstance(item, functools.partial):
        return {"function": item.func, **dict(enumerate(item.args)), **item.keywords}
    if isinstance(item, dict | list | tuple) and len(item) <= _WIDEST:
        return item if isinstance(item, dict) else dict(enumerate(item))
    # Only functions from the user's own module are searched, since a library's cannot refer to the
    # user's frames.
    if (
        inspect.isfunction(item)
        and item.__module__ == getattr(outermost, "func", outermost).__module__
    ):
        outer, arguments = inspect.getclosurevars(item), inspect.signature(item).parameters
        return {**outer.globals, **outer.nonlocals, **{n: p.default for n, p in arguments.items()}}
    return {}
