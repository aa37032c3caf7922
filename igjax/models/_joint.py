"""A copula with margins."""

import copy
import functools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from igjax._jax import PyTree, any_column, to_rank, with_any_sharding
from igjax._programs import DrawProgram, RowProgram
from igjax.copulas import Copula, Independence, orthant_probability, with_all_digits
from igjax.core import (
    ColumnLabels,
    FitHints,
    Interval,
    Parameter,
    Prior,
    Values,
    check_broadcast,
    check_given,
    column_names,
    draw_shape,
    find_columns,
    kind_of,
    mislead,
    nan_unless,
    register,
    warn_user,
)
from igjax.margins import Margin, as_margin, draw_columns, offsets, row_support, with_margins_steps
from igjax.models import _in_steps as in_steps, _transforms as transforms
from igjax.models._conditional import JointConditional
from igjax.models._guesses import joint_data_hints, margin_priors, with_margin_names
from igjax.models._likelihood import approximated_rows, checked_log_likelihood
from igjax.models._reader import RowReader


@register()
class Joint(RowReader):
    """The distribution of data whose columns have the given margins and copula.

    A discrete value or an atom contributes its exact probability. In `fit`, the parameters of
    the margins have names such as `"margins.0.scale"`.

    Args:
        copula: Any copula.
        margins: A scalar distribution for each column: NumPyro's, a frozen one of `scipy.stats`,
            or one from `igjax.margins`. Their parameters broadcast against the copula's, so each
            row can have its own. The keys of a dict label the columns, in the copula's order.
    """

    pytree_aux_fields = ("columns",)
    columns: ColumnLabels = None
    """The labels of the columns, from a dict of margins or from the frame of a fit, or None."""

    def __init__(
        self, copula: Copula, margins: Sequence[Distribution] | Mapping[Any, Distribution]
    ) -> None:
        if not isinstance(copula, Copula):
            raise ValueError(
                "Joint takes a copula with its parameters, such as IG(5.0, 2.5) or result.model, "
                f"and then the margins; received {kind_of(copula)} first."
            )
        self.columns = tuple(margins) if isinstance(margins, Mapping) else None
        given = list(margins.values()) if isinstance(margins, Mapping) else margins
        laws = list(given) if isinstance(given, list | tuple) else None
        if laws is None or len(laws) != copula.dim:
            count = f"a {type(margins).__name__}" if laws is None else len(laws)
            lacks = f" Column {len(laws)} has none." if laws and len(laws) < copula.dim else ""
            raise ValueError(
                f"Joint needs a list of {copula.dim} margins, or a dict, with one for each column "
                f"of the copula; received {count}.{lacks}"
            )
        if self.columns and mislead(self.columns):
            raise ValueError(
                f"Joint: the labels {list(self.columns)} could be taken for positions, which "
                "count from 0. Use text labels, or a list of margins."
            )
        if {*copula._made_for} == {*(self.columns or [None])} and copula._made_for != self.columns:
            raise ValueError(
                f"Joint: the copula's matrix has the order {list(copula._made_for)}, "
                f"and the margins have {list(self.columns or ())}. Give both one order."
            )
        self.copula, names = copula, column_names(self.columns, copula.dim)
        self._margins = tuple(map(as_margin, laws, names))
        shapes = {name: m.batch_shape for name, m in zip(names, self._margins, strict=True)}
        check_broadcast("Joint", {"copula": copula.batch_shape, **shapes})

    @property
    def margins(self) -> tuple[Distribution, ...]:
        """The margins as NumPyro's own distributions. `marginal([j])` has the methods they lack."""
        return tuple(margin._original() for margin in self._margins)

    @property
    def has_rsample(self) -> bool:
        return self.copula.has_rsample and all(margin.has_rsample for margin in self._margins)

    @property
    def support(self) -> constraints.Constraint:
        return row_support(self._margins)

    @property
    def mean(self) -> Array:
        """The mean of each column."""
        return jnp.stack([jnp.broadcast_to(m.mean, self.batch_shape) for m in self._margins], -1)

    def log_prob(self, value: ArrayLike) -> Array:
        """The log density, with probabilities in the discrete columns. −inf outside the support."""
        x = self._points(value)
        return with_all_digits(_log_prob, self, x) if self._needs_float64() else _log_prob(self, x)

    def cdf(self, value: ArrayLike) -> Array:
        """P(X ≤ value in every column)."""
        return self._orthant(self._points(value), above=False)

    def survival(self, value: ArrayLike) -> Array:
        """P(X > value in every column)."""
        return self._orthant(self._points(value), above=True)

    def _orthant(self, x: Array, above: bool) -> Array:
        return with_all_digits(functools.partial(_orthant, above=above), self, x)

    def _check_call(self, given: object = None, numbers: PyTree = ()) -> None:
        super()._check_call(given, numbers)
        if given is not None:
            offsets.check_values(self._margins, self, numbers)

    def sample(
        self, key: Array, sample_shape: int | Iterable[int] = (), *, quasi: bool = False
    ) -> Array:
        """Draws of shape `sample_shape + batch_shape + (dim,)`. Counts are floats.

        `quasi` is as for a copula.
        """
        self._check_call()
        offsets.check_results(self._margins, self)
        shape = draw_shape(key, sample_shape)
        if quasi:
            draws = transforms.quasi_draws(self.copula, self._margins, key, shape, self.batch_shape)
            return with_margins_steps(draws, self._margins, self.copula)
        if self.copula._runs_in_steps((self, key)):
            return in_steps.draws(self.copula, self._independent(), key, shape + self.batch_shape)
        draws = _sample(self._with_labels(None), key, sample_shape=shape)
        return with_margins_steps(self.copula._watched(draws), self._margins, self.copula)

    def rosenblatt(self, x: ArrayLike) -> Array:
        """Each column's cdf given those before it. Draws become independent uniforms.

        The order is the copula's. A count or an atom stands at the middle of its probability, with
        a warning, since the results are then not uniform.
        """
        points = self._points(x)
        names = zip(column_names(self.columns, self.dim), self._margins, strict=True)
        if jumping := [name for name, margin in names if margin._jumps]:
            warn_user(
                f"rosenblatt: {' and '.join(jumping[:3])} can take values with a probability of "
                "their own. Each stands at the middle of that, so the results are not uniform "
                "even if the model is right. To test the model, use gof."
            )
        offsets.check_values(self._margins, self, points)
        return with_all_digits(transforms.forward, self.copula, self._margins, points)

    def inverse_rosenblatt(self, w: ArrayLike) -> Array:
        """The inverse of `rosenblatt`. Independent uniforms become draws."""
        offsets.check_results(self._margins, (self, points := self._points(w)))
        return with_margins_steps(
            transforms.inverse(self.copula, self._margins, points), self._margins, self.copula
        )

    def condition(self, given: Mapping[Any, ArrayLike | Interval]) -> JointConditional:
        """The distribution of the other columns, given a value or an `Interval` for some.

        The keys are labels or positions, and the values are on the data's scale.
        """
        return JointConditional(self, check_given(given, self.dim, self.columns))

    def marginal(self, columns: Iterable[Hashable]) -> Distribution:
        """The model of some columns, by label or position. That of one is scalar-valued."""
        chosen = find_columns(columns, self.columns, self.dim, "marginal")
        if len(chosen) == 1:
            return self._margins[chosen[0]]
        labels = self.columns and tuple(self.columns[j] for j in chosen)
        return self._of(self.copula.marginal(chosen), [self._margins[j] for j in chosen], labels)

    @classmethod
    def _of(cls, copula: Copula, margins: Iterable[Margin], labels: ColumnLabels = None) -> Self:
        """Build a model without the constructor's checks."""
        return cls.tree_unflatten((labels,), (tuple(margins), copula))

    @property
    def _column_labels(self) -> ColumnLabels:
        return self.columns

    def _with_labels(self, labels: ColumnLabels) -> Self:
        other = copy.copy(self)
        other.columns = labels
        return other

    def _independent(self) -> Self:
        """Keep the margins, and replace the copula by independence."""
        return self._with_copula(Independence(self.dim))

    def _with_copula(self, copula: Copula) -> Self:
        return self._of(copula, self._margins)

    def _with_margins(self, margins: Mapping[int, Margin]) -> Self:
        chosen = (margins.get(j, margin) for j, margin in enumerate(self._margins))
        return self._of(self.copula, chosen, self.columns)

    # For `fit`.

    def _parameters(self) -> dict[str, Parameter]:
        return self.copula._parameters() | with_margin_names(m._parameters() for m in self._margins)

    def _replace(self, values: Values) -> Self:
        copula = self.copula._replace({name: values[name] for name in self.copula._parameters()})
        margins = (
            margin._replace({name: values[f"margins.{j}.{name}"] for name in margin._parameters()})
            for j, margin in enumerate(self._margins)
        )
        return self._of(copula, margins, self.columns)

    def _arguments(self) -> Values:
        return {"copula": self.copula, "margins": list(self._margins)}

    def __repr__(self) -> str:
        margins = list(map(repr, self._margins))
        if self.columns is not None:
            margins = [f"{label!r}: {m}" for label, m in zip(self.columns, margins, strict=True)]
        listed = ", ".join(margins)
        listed = f"[{listed}]" if self.columns is None else f"{{{listed}}}"
        return f"Joint(copula={self.copula!r}, margins={listed})"

    def _log_edge_distances(self, rows: Array) -> Array | None:
        if any(margin._jumps for margin in self._margins):
            return None
        joint, x, _ = self._prepare(rows)
        return joint.copula._log_edge_distance(joint._read(x).through)

    def _priors(self, data: np.ndarray | None, **masks: np.ndarray) -> dict[str, Prior]:
        own = margin_priors(self._margins, data, masks)
        return {**self.copula._fit_hints().priors(None), **own}

    def _fit_hints(self) -> FitHints:
        hints = self.copula._hints_as_part()
        return hints._replace(
            held=lambda: hints.held() | with_margin_names(m._held() for m in self._margins),
            data=joint_data_hints(hints.data, self._margins, bool(self.batch_shape)),
            singular_at_independence=False,
            priors=self._priors,
            costly_rows=lambda: self._route().is_costly(self.copula),
            approximated=lambda rows: approximated_rows(self, rows, self._kinds(), self._route()),
        )


def _log_prob(joint: Joint, x: Array) -> Array:
    kinds, route = joint._kinds(), joint._route()
    if route.is_exact and joint.copula._runs_in_steps((joint, x)):
        return in_steps.log_density(joint.copula, joint._independent(), x, kinds, route)
    return checked_log_likelihood(joint, x, kinds, route)


def _orthant(joint: Joint, x: Array, above: bool) -> Array:
    if joint.copula._runs_in_steps((joint, x)):
        return in_steps.probability(joint.copula, joint._independent(), x, above)
    return _probability(joint._with_labels(None), x, above=above)


@with_any_sharding
@RowProgram.costly_if(lambda joint, _, above: joint.copula._has_costly_cdf())
def _probability(joint: Joint, x: Array, *, above: bool) -> Array:
    joint, x, valid = joint._prepare(x)
    value = orthant_probability(joint.copula, joint._read(x).through, above)
    return nan_unless(valid & ~any_column(jnp.isnan(x)), value)


@with_any_sharding
@DrawProgram
def _sample(joint: Joint, key: Array, *, sample_shape: tuple[int, ...]) -> Array:
    joint, x, valid = joint._prepare(jnp.full(joint.dim, 0.5))
    u = joint.copula._sample(key, sample_shape + joint.batch_shape, x.dtype)
    draws = draw_columns(joint._margins, u)
    return nan_unless(to_rank(valid[..., None], draws.ndim), draws)
