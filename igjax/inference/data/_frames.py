"""The kind of table that data came in, so that draws can be given back in the same."""

import importlib
import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from igjax import _frames
from igjax.core import ColumnLabels, column_names

LIBRARIES = "numpy", *_frames.LIBRARIES


class Form(NamedTuple):
    library: str = "numpy"
    kinds: str = ""
    """A letter for each column of a frame: "b" for flags, "i" for integers, "c" for ordered
    categories that were read as their codes, and otherwise "f"."""
    levels: tuple[tuple[Any, ...], ...] = ()
    """The categories behind each column's codes, if any column has them. They are not saved."""

    @classmethod
    def of(cls, frame: object, columns: list[Any]) -> "Form":
        def letter(column: Any) -> str:
            if _frames.levels_in_own_order(column) is not None:
                return "c"
            return {"b": "b", "i": "i", "u": "i"}.get(np.asarray(column).dtype.kind, "f")

        library = _frames.library_of(frame) or ("numpy" if isinstance(frame, Mapping) else "pandas")
        levels = tuple(tuple(_frames.levels_in_own_order(column) or ()) for column in columns)
        return cls(library, "".join(map(letter, columns)), levels if any(levels) else ())

    def check_same_levels(self, other: "Form", names: list[str]) -> None:
        """Refuse new data in which a code would stand for another category than it does here."""
        for name, own, new in itertools.zip_longest(names, self.levels, other.levels, fillvalue=()):
            if own != new:
                raise ValueError(
                    f"In the data, {name} has the ordered categories {list(new)}, and the model "
                    f"was fitted with {list(own)}. Give it the type that it had in the fit, as "
                    ".astype(fitted_frame.dtypes) does."
                )

    def check_units(self, labels: Sequence[Hashable] | None) -> None:
        """Refuse to model the values of a column that has only an order."""
        if "c" in self.kinds:
            raise ValueError(
                f"In the data, {column_names(labels, len(self.kinds))[self.kinds.index('c')]} has "
                "ordered categories that are not rising numbers. They have ranks, but no values "
                "for a margin. Convert the column to numbers in that order, as .cat.codes does."
            )

    def in_order(self, order: list[int]) -> "Form":
        levels = self.levels and tuple(self.levels[j] for j in order)
        return self._replace(kinds="".join(self.kinds[j] for j in order), levels=levels)

    def build(self, values: np.ndarray, labels: ColumnLabels, discrete: list[bool]) -> Any:
        """Make a table of this form. A discrete column gets its type back if its values fit."""
        if self.library == "numpy" or labels is None:
            return values
        try:
            library = importlib.import_module(self.library)
        except ImportError:
            raise ImportError(
                f"The data were a {self.library} frame. Install {self.library}."
            ) from None
        columns = []
        for column, kind, may_cast in zip(values.T, self.kinds, discrete, strict=True):
            cast = column.astype({"b": bool, "i": np.int64, "f": float}[kind if may_cast else "f"])
            columns.append(cast if np.array_equal(cast, column) else column)
        if self.library == "polars":
            return library.DataFrame(dict(zip(labels, columns, strict=True)))
        if self.library == "pyarrow":
            return library.table(columns, names=list(labels))
        return library.DataFrame(dict(enumerate(columns))).set_axis(list(labels), axis=1)
