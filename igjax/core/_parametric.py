"""The interface that `fit` needs from a copula, or from a model built around one."""

import copy
import math
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NoReturn, Self

import jax
import numpy as np
import numpy.typing as npt
from jax import Array
from jax.typing import ArrayLike

from igjax._jax import is_traced
from igjax.core._arguments import as_numbers, brief, check_broadcast
from igjax.core._columns import ColumnLabels, in_label_order, row_from_dict
from igjax.core._distribution import Model
from igjax.core._generator import Generator
from igjax.core._hints import FitHints
from igjax.core._parameters import Parameter, Values, all_in_range, check_rounding
from igjax.core.overrides import LAW, check_formulas, check_overrides

# The outermost cell of a kernel's usual grid holds one of this many rows.
_ROWS_OF_A_GRID = 800


def _is_part(node: object) -> bool:
    return isinstance(node, Model | Generator)


def _is_foreign(node: object) -> bool:
    return getattr(node, "is_foreign", False)


class Constructed(Model):
    """A distribution whose parameters are the attributes that `arg_constraints` names."""

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={brief(value)}" for name, value in self._arguments().items())
        return f"{type(self).__name__}({listed})"

    def _parameters(self) -> dict[str, Parameter]:
        return {n: Parameter(getattr(self, n), c) for n, c in self.arg_constraints.items()}

    def _valid(self) -> Array:
        """Flag the members of the batch whose parameters are in range."""
        return all_in_range(self._parameters())

    def _replace(self, values: Values) -> Self:
        """Copy the model with other parameter values, which are not checked."""
        other: Any = copy.copy(self)
        vars(other).update(values)
        return other

    def _contents(self) -> list[Any]:
        return jax.tree.leaves(self.tree_flatten()[0], is_leaf=_is_part)

    def _check_inherits(self, user: str, methods: Collection[str] = LAW) -> None:
        """Refuse a subclass whose own version of these methods `user` would ignore."""
        check_overrides(self, methods, user)

    def _check_parts_inherit(self, *methods: str, user: str = "") -> None:
        """Do the same for every model inside this one, at any depth."""
        for part in self._contents():
            if isinstance(part, Constructed):
                part._check_inherits(user or type(self).__name__, methods)
                part._check_parts_inherit(*methods, user=user or type(self).__name__)

    def _check_model(self, dtype: np.dtype) -> None:
        check_formulas(self)
        parts = self._contents()
        models = [part for part in parts if isinstance(part, Model)]
        for model in models:
            check_overrides(model, LAW, type(self).__name__)
            model._check_model(dtype)
        for generator in (part for part in parts if isinstance(part, Generator)):
            type(generator)._refresh(generator)  # Equinox is slow to bind a method
            check_formulas(self, generator)
        if dtype == np.float32 and not models:
            check_rounding(type(self).__name__, self._parameters())

    def _nonparametric_parts(self) -> list[Any]:
        """List the copulas inside that took their shape from data. Each has `dof` and `nobs`."""
        parts = (part for part in self._contents() if isinstance(part, Constructed))
        return [found for part in parts for found in part._nonparametric_parts()]

    def _warn_beyond_data(self, subject: str, chances: Callable[[], Any]) -> None:
        """Warn if a nonparametric part has seen no event as rare as one of these."""
        if not (parts := self._nonparametric_parts()) or is_traced(self):
            return
        known = min(float(np.min(part.nobs)) or math.inf for part in parts)
        rows, found = _ROWS_OF_A_GRID if math.isinf(known) else known, np.asarray(chances())
        if len(rare := found[(found > 0) & (found * rows < 1)]):
            source = "whose grid resolves" if math.isinf(known) else "whose data resolve"
            warnings.warn(
                f"{subject} lies beyond the data. It rests on an event with a probability of "
                f"{rare.min():.2g}, and on {parts[0]._label()}, {source} only 1 in {rows:,.0f}. "
                "That copula has no tail dependence, so it can make joint extremes far too rare. "
                "Use a parametric family for this.",
                RuntimeWarning,
                stacklevel=3,
            )

    def _may_kink(self) -> bool:
        """Whether the model has a density on a grid or from outside igjax, whose slope may jump."""
        is_foreign = any(map(_is_foreign, jax.tree.leaves(self, is_leaf=_is_foreign)))
        return is_foreign or bool(self._nonparametric_parts())

    def _arguments(self) -> Values:
        """Return the arguments with which the constructor would build this model again."""
        return {name: value for name, (value, _) in self._parameters().items()}


class Parametric(Constructed):
    """A distribution of rows with `dim` columns."""

    dim: int

    @property
    def event_shape(self) -> tuple[int, ...]:
        return (self.dim,)

    def icdf(self, q: ArrayLike) -> NoReturn:
        """Not offered: NumPyro's method is for distributions of one column."""
        raise NotImplementedError(
            f"{type(self).__name__} has {self.dim} columns, and so no quantile function. For that "
            "of one column given the others, use condition({0: ...}).icdf(q) of a copula or Joint."
        )

    def _label(self) -> str:
        """Name the model without its parameters."""
        return type(self).__name__

    def _described(self, labels: ColumnLabels) -> str:
        """Show the model above the table of its fit."""
        return str(self)

    @property
    def _column_labels(self) -> ColumnLabels:
        return None

    def _with_labels(self, labels: ColumnLabels) -> Self:
        """Label the columns, if the model is of a kind that has labels.

        They are taken off before a compiled call, so that one program serves all labels.
        """
        return self

    def _element_columns(self) -> dict[str, Sequence[int | None]]:
        """For each parameter that is indexed by column, give the column of each index."""
        return {}

    def _points(self, value: npt.ArrayLike) -> Array:
        cells = value
        if isinstance(value, Mapping) and self._column_labels:
            cells = row_from_dict(value, self._column_labels)
        points = as_numbers(cells, "The points")
        self._check_shape(np.shape(points))
        self._check_call(value, points)
        return in_label_order(points, self._column_labels, value)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        name = type(self).__name__
        if shape[-1:] != (self.dim,):
            hint = " They look transposed: pass u.T." if shape[:-1] == (self.dim,) else ""
            if self._column_labels and not hint:
                hint = f" Its columns are {list(self._column_labels)}."
            raise ValueError(
                f"{name} expected points of shape (..., {self.dim}); received {shape}.{hint}"
            )
        check_broadcast(name, {"parameters": self.batch_shape, "rows": shape[:-1]})

    @classmethod
    def _example(cls, dim: int) -> Self:
        """Build a member of the family with `dim` columns, for `fit` to start from."""
        raise ValueError(
            f"{cls.__name__} takes more than numbers to build, so fit cannot start from the class. "
            f"Pass an instance, {cls.__name__}(...), whose parameters are the start values."
        )

    def _fit_hints(self) -> FitHints:
        return FitHints()

    def _hints_as_part(self) -> FitHints:
        """Give the hints for a larger model. A family that estimates itself is held in that."""
        hints = self._fit_hints()
        if hints.estimate is None:
            return hints
        return FitHints(held=lambda: dict.fromkeys(self._parameters(), ""))

    def _estimated(self, dof: float, nobs: float) -> Self:
        """Record what an estimate rests on, if the family keeps that."""
        return self

    def _log_edge_distances(self, rows: Array) -> Array | None:
        """Measure how far each row is from the edge of a support that moves with the parameters.

        The result is −inf on the edge, and rises smoothly to 0. It is None for any other support.
        """
        return None


class Wrapping(Parametric):
    """A model that takes its dimension and parameters from the model in the field `_wraps`."""

    _wraps = "copula"

    @property
    def _wrapped(self) -> Parametric:
        return getattr(self, self._wraps)

    @property
    def dim(self) -> int:  # type: ignore[override]
        return self._wrapped.dim

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._wrapped.batch_shape

    @property
    def has_rsample(self) -> bool:
        return self._wrapped.has_rsample

    def _label(self) -> str:
        return f"{type(self).__name__}({self._wrapped._label()})"

    def _parameters(self) -> dict[str, Parameter]:
        return self._wrapped._parameters()

    def _valid(self) -> Array:
        return self._wrapped._valid()

    def _replace(self, values: Values) -> Self:
        other = copy.copy(self)
        setattr(other, self._wraps, self._wrapped._replace(values))
        return other

    def _element_columns(self) -> dict[str, Sequence[int | None]]:
        return self._wrapped._element_columns()

    def _fit_hints(self) -> FitHints:
        return self._wrapped._fit_hints()

    def _estimated(self, dof: float, nobs: float) -> Self:
        if self._fit_hints().estimate is None:
            return self
        other = copy.copy(self)
        setattr(other, self._wraps, self._wrapped._estimated(dof, nobs))
        return other
