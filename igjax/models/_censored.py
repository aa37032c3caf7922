"""The likelihood of censored and incomplete rows."""

import copy
import math
from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple, NoReturn, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from igjax._jax import is_traced
from igjax.copulas import Box, Copula, Kind, Route, options
from igjax.core import (
    ColumnLabels,
    FitHints,
    Labels,
    Values,
    Wrapping,
    as_numbers,
    check_broadcast,
    draw_shape,
    kind_of,
    label_order,
    register,
)
from igjax.margins import Margin, Unit, offsets
from igjax.models._joint import Joint
from igjax.models._likelihood import approximated_rows, checked_log_likelihood

_MASKS = {"right": Kind.ABOVE, "left": Kind.BELOW, "missing": Kind.ABSENT}


class _AnyRow(constraints.ParameterFreeConstraint):
    """A censored cell may lie outside the model's support, and a missing one may be NaN."""

    event_dim = 1

    def __call__(self, x: ArrayLike) -> np.ndarray:
        return np.ones(np.shape(x)[:-1], bool)

    def feasible_like(self, prototype: ArrayLike) -> Array:
        return jnp.zeros_like(prototype)


@register()
class Censored(Wrapping):
    """A model for rows in which some cells are censored or missing.

    Each mask is boolean, with the shape of the data or one that broadcasts to it. What leads to
    a cell being masked must not depend on its unseen value. A frame with the labels of the data's
    columns is matched to them by label, and a pandas index must be the data's.

    Args:
        model: A `Joint`, or a copula.
        right: Cells whose true value is above the recorded one.
        left: Cells whose true value is at or below the recorded one.
        missing: Cells that are integrated out. They may hold anything, NaN included, and this
            mask prevails over the others.
    """

    pytree_data_fields = ("model", "_kinds")
    pytree_aux_fields = ("_named", "_route")
    support = _AnyRow()
    _wraps = "model"
    _named: tuple[tuple[str, tuple[Hashable, ...]], ...]
    """The name of each mask that has column labels, with those in the order of `_kinds`."""
    _labelled: Mapping[str, "_Labelled"] = {}
    """The masks as they were given, if any has labels. They are lost under `jit` and on saving."""

    def __init__(
        self,
        model: Joint | Copula,
        right: ArrayLike | None = None,
        left: ArrayLike | None = None,
        missing: ArrayLike | None = None,
    ) -> None:
        if not isinstance(model, Joint | Copula):
            raise ValueError(
                "Censored takes a Joint or a copula with its parameters, such as Gumbel(1.5), and "
                f"all masks in one call; received {kind_of(model)}."
            )
        self.model, given = model, {"right": right, "left": left, "missing": missing}
        given = {name: mask for name, mask in given.items() if mask is not None}
        self._labelled = {n: _Labelled.of(n, mask, model.dim) for n, mask in given.items()}
        # Until the data are known, the model or the first mask with labels orders the columns.
        named = [mask.labels.columns for mask in self._labelled.values() if mask.labels.columns]
        order = self._column_labels or (named[0] if named else None)
        self._set_masks(self._labelled, Labels(None if order is None else list(order)))
        if not named:
            self._labelled = {}

    def _set_masks(self, given: Mapping[str, "_Labelled"], data: Labels) -> None:
        matched = {name: mask.matched(name, data) for name, mask in given.items()}
        masks = {name: mask.flags for name, mask in matched.items()}
        self._named = tuple(
            (n, tuple(m.labels.columns)) for n, m in matched.items() if m.labels.columns
        )
        shapes = {name: np.shape(mask)[:-1] for name, mask in masks.items()}
        check_broadcast("Censored", {"parameters": self.model.batch_shape, **shapes})
        traced, whole = is_traced(masks), self._joint()._kinds()
        _check_flags(masks)

        xp, kinds = jnp if traced else np, whole
        for name, mask in masks.items():
            kinds = xp.where(*xp.broadcast_arrays(mask == 1, np.int8(_MASKS[name]), kinds))
        self._kinds = kinds
        possible = options(whole if traced else kinds)
        if traced:
            possible[..., [_MASKS[name] for name in masks]] = True
        self._route: Route = self._joint()._route(possible)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.model.batch_shape, np.shape(self._kinds)[:-1])

    def log_prob(self, value: ArrayLike) -> Array:
        """The log-likelihood of each row: the density in the cells that are seen, integrated
        over the others."""
        rows, model = self._points(value), self._matched(Labels.of(value))
        offsets.check_values(model._joint()._margins, self.model, rows)
        return checked_log_likelihood(model._joint(), rows, model._kinds, model._route)

    def sample(
        self, key: Array, sample_shape: int | Iterable[int] = (), *, quasi: bool = False
    ) -> Array:
        """Draws of the true values, one for each row of the masks. Nothing is censored."""
        shape, own = draw_shape(key, sample_shape), self.model.batch_shape
        if not quasi:
            return self.model.expand(self.batch_shape).sample(key, shape)
        rows = self.batch_shape if math.prod(own) == 1 else ()
        return self.model.sample(key, shape + rows, quasi=True).reshape(self.shape(shape))

    def cdf(self, value: ArrayLike) -> NoReturn:
        """Not offered: the masks bear only on the likelihood."""
        raise NotImplementedError(
            "Censored is a likelihood, and has no cdf. Use that of the model inside it, .model."
        )

    def __repr__(self) -> str:
        if is_traced(self._kinds):
            return f"Censored({self.model!r}, <traced masks>)"
        counts = (f", {name}=<{mask.sum()} cells>" for name, mask in self._masks().items())
        return f"Censored({self.model!r}{''.join(counts)})"

    def _event_rank(self, field: str) -> int:
        return 1

    def _matched(self, data: Labels) -> Self:
        super()._matched(data)
        if (order := label_order(self._column_labels, data.columns)) is not None:
            if not is_traced(self._kinds) and {*self._masks()} - {*dict(self._named)}:
                raise ValueError(
                    f"The data's columns are {data.columns}, the model's are in another order, and "
                    "a mask has no labels to say which it follows. Give each mask as a frame."
                )
            data = data.in_order(order)
        if not self._named or data.columns is None:
            return self
        named, other = {name: list(labels) for name, labels in self._named}, copy.copy(self)
        stored = {n: _Labelled(self._kinds == k, Labels(named.get(n))) for n, k in _MASKS.items()}
        if self._labelled or any(labels != data.columns for labels in named.values()):
            other._set_masks(self._labelled or stored, data)
        return other

    @property
    def _column_labels(self) -> ColumnLabels:
        return self.model._column_labels

    def _with_labels(self, labels: ColumnLabels) -> Self:
        other = copy.copy(self)
        other.model = self.model._with_labels(labels)
        if other._column_labels is not None:
            other._named = tuple((name, other._column_labels) for name in self._masks())
        return other

    def _joint(self) -> Joint:
        if isinstance(self.model, Joint):
            return self.model
        return Joint._of(self.model, [Unit()] * self.dim)

    def _masks(self) -> dict[str, np.ndarray]:
        """Return, by name, the masks that mark at least one cell."""
        masks = {name: np.asarray(self._kinds) == kind for name, kind in _MASKS.items()}
        return {name: mask for name, mask in masks.items() if mask.any()}

    def _independent(self) -> Self:
        return self.tree_unflatten(
            (self._named, Box(self.dim)), (self._kinds, self._joint()._independent())
        )

    def _with_margins(self, margins: Mapping[int, Margin]) -> Self:
        return self.tree_unflatten(
            (self._named, self._route), (self._kinds, self._joint()._with_margins(margins))
        )

    def _arguments(self) -> Values:
        # Masks that mark no cell still give the batch its shape.
        blank = {"right": np.zeros(np.shape(self._kinds), bool)}
        return {"model": self.model, **(self._masks() or blank)}

    def _fit_hints(self) -> FitHints:
        def approximated(rows: np.ndarray) -> np.ndarray:
            return approximated_rows(self._joint(), rows, self._kinds, self._route)

        return self.model._hints_as_part()._replace(
            singular_at_independence=False,
            costly_rows=lambda: self._route.is_costly(self._joint().copula),
            approximated=approximated,
            priors=lambda data: self._joint()._priors(data, **self._masks()),
        )


class _Labelled(NamedTuple):
    flags: Array | np.ndarray
    labels: Labels

    @classmethod
    def of(cls, name: str, mask: ArrayLike | None, dim: int) -> "_Labelled":
        flags, labels = as_numbers(mask, f"Censored: {name}"), Labels.of(mask)
        if np.shape(flags)[-1:] != (dim,):
            raise ValueError(
                f"Censored: {name} has shape {np.shape(flags)}, and the model has {dim} columns. "
                f"Give one flag for each cell, in shape (n, {dim}), with False in a column that "
                "has none."
            )
        if np.ndim(flags) == 1 and labels.index is not None:  # a Series has a flag for each column
            labels = Labels(list(labels.index))
        return cls(flags.astype(bool) if is_traced(flags) else np.array(flags), labels)

    def matched(self, name: str, data: Labels) -> "_Labelled":
        data.check_rows({f"the mask {name}": self.labels.index})
        order = data.order_of(f"the mask {name}", self.labels.columns)
        return self if order is None else _Labelled(self.flags[..., order], data)


def _check_flags(masks: dict[str, Array | np.ndarray]) -> None:
    known = {name: mask for name, mask in masks.items() if not is_traced(mask)}
    right, left, missing = (np.equal(known.get(name, False), 1) for name in _MASKS)
    for name, mask in known.items():
        # A comparison with a missing value is itself missing, and does not matter.
        if (bad := (mask != 0) & (mask != 1) & ~(missing & np.isnan(mask))).any():
            raise ValueError(
                f"Censored: {name} holds {np.broadcast_to(mask, bad.shape)[bad][0]} in column "
                f"{np.argwhere(bad)[0, -1]}. Give True or False for each cell, such as status == 0."
            )
    if len(known) == len(masks) and (both := right & left & ~missing).any():
        *row, column = np.argwhere(both)[0].tolist()
        place = f" in row {row[-1]}" if row else ""
        raise ValueError(
            f"Censored: column {column} is both right- and left-censored{place}. "
            "Mark a cell in one mask, or as missing."
        )
