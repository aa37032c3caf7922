"""The kind of table that data came in, so that draws can be given back in the same."""

import importlib
from typing import Any, NamedTuple

import numpy as np

from igjax.core import ColumnLabels

LIBRARIES = "numpy", "pandas", "polars"


class Form(NamedTuple):
    library: str = "numpy"
    kinds: str = ""
    """A letter for each column of a frame: "b" for flags, "i" for integers, and otherwise "f"."""

    @classmethod
    def of(cls, frame: object, columns: list[Any]) -> "Form":
        is_polars = any(kind.__module__.startswith("polars") for kind in type(frame).__mro__)
        letters = (
            {"b": "b", "i": "i", "u": "i"}.get(np.asarray(c).dtype.kind, "f") for c in columns
        )
        return cls("polars" if is_polars else "pandas", "".join(letters))

    def in_order(self, order: list[int]) -> "Form":
        return self._replace(kinds="".join(self.kinds[j] for j in order))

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
        return library.DataFrame(dict(enumerate(columns))).set_axis(list(labels), axis=1)
