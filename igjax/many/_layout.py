"""How many data sets are arranged and labelled, and how one is looked up."""

import contextlib
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from igjax.core import warn_user


class Layout(NamedTuple):
    """How the data sets are arranged, and what they are called."""

    shape: tuple[int, ...]
    dims: tuple[Hashable, ...]
    """The name of each axis."""
    keys: dict[Hashable, Any]
    """By name, the labels along an axis. The one axis of groups may have several such."""
    coords: Any = None
    """The coordinates of an xarray, which may be more than its axes' labels."""

    @classmethod
    def of_shape(cls, shape: tuple[int, ...]) -> "Layout":
        dims = ("set",) if len(shape) == 1 else tuple(f"dim_{i}" for i in range(len(shape)))
        return cls(
            shape, dims, {dim: np.arange(size) for dim, size in zip(dims, shape, strict=True)}
        )

    @classmethod
    def of_keys(cls, keys: dict[Hashable, Any]) -> "Layout":
        (name, first), *others = keys.items()
        return cls((len(first),), ("set" if others else name,), keys)

    def number(self, place: Any) -> int:
        """Find a data set by its position or its key. An integer is a position if it can be one."""
        parts = place if isinstance(place, tuple) else (place,)
        if any(isinstance(part, slice) or np.ndim(part) for part in parts):
            raise KeyError(
                "An index takes one data set. For several, index params, or use to_pandas()."
            )
        keyed = self._keyed((place,) if len(self.keys) == 1 else parts)
        is_position = all(isinstance(part, int | np.integer) for part in parts)
        fits = is_position and len(parts) == len(self.shape)
        if fits and all(-size <= i < size for i, size in zip(parts, self.shape, strict=True)):
            k = int(np.ravel_multi_index(parts, self.shape, mode="wrap")) if parts else 0
            if keyed not in (None, k):
                warn_user(
                    f"{place} is read as a position, but is also the key of another data set. "
                    f'For that one, pass the key as text, "{place}".'
                )
            return k
        if keyed is not None:
            return keyed
        if not is_position:
            raise KeyError(f"{place!r} is no data set. Give its position, or the key of a group.")
        raise IndexError(
            f"{place!r} is outside the batch, of shape {self.shape}. Give a position for each "
            "axis, counting from 0."
        )

    def _keyed(self, parts: tuple[Any, ...]) -> int | None:
        if len(self.shape) != 1 or len(parts) != len(self.keys):
            return None
        found = np.all(list(map(_matches, self.keys.values(), parts)), 0)
        return int(found.argmax()) if found.any() else None


def _matches(labels: Any, wanted: Any) -> np.ndarray:
    """Flag the labels that equal one, which may be given as text or as any kind of date."""
    values = np.asarray(labels)
    if values.dtype.kind == "M":
        with contextlib.suppress(ValueError):
            return values == np.datetime64(wanted)
    if values.dtype.kind in "iuf" and isinstance(wanted, int | float | np.number):
        return values == wanted
    return np.array([x == wanted or str(x) == wanted for x in values.tolist()], bool)
