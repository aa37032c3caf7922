"""Supports that move with the parameters, in a form that NumPyro's samplers follow.

NumPyro samples on the real line. It maps the draws back with the transform from its first run of
the model, unless a site's support is itself an interval or a lower bound with an array at its end.
An upper bound, a support that is the whole line in that first run, and a row all escape the test.
"""

import traceback
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import Transform

from igjax._jax import PyTree, in_common_dtype
from igjax._numerics import from_logit, logit, softplus
from igjax._programs import RowProgram
from igjax.core import Model


class Moving(constraints.interval):
    """The constraint `inner`, marked so that NumPyro finds its transform again for every draw."""

    # NumPyro reads the type of these, and `inner` holds the true ends.
    lower_bound, upper_bound = np.array(-np.inf), np.array(np.inf)

    def __init__(self, inner: Constraint, from_arrays: bool) -> None:
        self.inner = inner
        self.from_arrays = from_arrays
        """Whether JAX computed it, so that it may depend on another site."""

    @property
    def event_dim(self) -> int:
        return self.inner.event_dim

    def __call__(self, x: Any) -> Array:
        return self.inner(x)

    def __repr__(self) -> str:
        return repr(self.inner)

    def feasible_like(self, prototype: Any) -> Array:
        return self.inner.feasible_like(prototype)

    def eq(self, other: object, static: bool = False) -> Any:
        return isinstance(other, Moving) and self.inner.eq(other.inner, static)

    def tree_flatten(self) -> tuple[PyTree, object]:
        return (self.inner,), (("inner",), {"from_arrays": self.from_arrays})

    def over_axes(self, count: int) -> "Moving":
        """Make the last `count` batch axes part of the event."""
        return Moving(constraints.independent(self.inner, count), self.from_arrays)


class Range(Moving):
    """The moving support of one margin, which shows its ends to NumPyro's transforms."""

    @property
    def lower_bound(self) -> Any:  # type: ignore[override]
        return _as_array(getattr(self.inner, "lower_bound", -np.inf))

    @property
    def upper_bound(self) -> Any:  # type: ignore[override]
        return _as_array(getattr(self.inner, "upper_bound", np.inf))


class AnyRange(Range, constraints.ParameterFreeConstraint):
    """A `Range` that may have either end or none, and so passes every number as a check.

    NumPyro's mixtures check a value against the support of their first component alone.
    """

    def __call__(self, x: Any) -> Array:
        return constraints.real(x)

    tree_flatten = Moving.tree_flatten


def _as_array(end: Any) -> Any:
    return end if isinstance(end, Array) else np.asarray(end)


class Values(Constraint):
    """The values that a margin takes. A sampler reaches them through its quantile function."""

    def __init__(self, margin: Any) -> None:
        self.margin = margin

    @property
    def is_discrete(self) -> bool:
        return self.margin._discrete

    @property
    def lower_bound(self) -> Any:
        return self.margin._ends()[0]

    @property
    def upper_bound(self) -> Any:
        return self.margin._ends()[1]

    def __call__(self, x: Any) -> Any:
        if self.is_discrete:
            return self.margin._contains(x)
        x, low, high = jnp.broadcast_arrays(x, *self.margin._ends())
        return (x >= low) & (x <= high) & jnp.isfinite(x)

    def __repr__(self) -> str:
        return f"Values({self.margin!r})"

    def feasible_like(self, prototype: Any) -> Array:
        return _quantile(self.margin, jnp.zeros(np.shape(prototype)))

    def tree_flatten(self) -> tuple[PyTree, object]:
        return (self.margin,), (("margin",), {})


class _Quantiles(Transform):
    """A margin's quantile at the level whose logit is z. Under the margin, z is logistic.

    It is smooth where an end of the support goes off to infinity, as that of `GEV` does at ξ = 0.
    An atom takes a whole interval of z, over which the Jacobian spreads its probability.
    """

    def __init__(self, margin: Any) -> None:
        self.margin = margin

    @property
    def codomain(self) -> Constraint:
        return Values(self.margin)

    def __call__(self, z: Any) -> Array:
        return _quantile(self.margin, z)

    def _inverse(self, x: Any) -> Array:
        return _position(self.margin, x)

    def log_abs_det_jacobian(self, z: Any, x: Any, intermediates: PyTree = None) -> Array:
        if np.shape(z) != np.shape(x):
            raise ValueError(
                f"A latent site of shape {np.shape(z)} has the support of {self.margin!r}, as "
                "NumPyro gives a mixture that of its components. Use the mixture as a margin of a "
                "Joint, or that Joint's marginal([j])."
            )
        return jnp.subtract(
            *jnp.broadcast_arrays(-softplus(z) - softplus(-z), self.margin.log_prob(x))
        )

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return np.broadcast_shapes(shape, self.margin.batch_shape)

    inverse_shape = forward_shape

    def tree_flatten(self) -> tuple[PyTree, object]:
        return (self.margin,), (("margin",), {})


def _aligned(margin: Any, x: Array) -> tuple[Any, Array]:
    margin, x = in_common_dtype((margin, x))
    x = jnp.broadcast_to(x, np.broadcast_shapes(margin.batch_shape, x.shape))
    return margin._ranked(x.ndim), x


@RowProgram
def _quantile(margin: Any, z: Array) -> Array:
    margin, z = _aligned(margin, z)
    return margin._draw_at(from_logit(z))


@RowProgram
def _position(margin: Any, x: Array) -> Array:
    margin, x = _aligned(margin, x)
    found = margin._read(x)
    return logit(jax.tree.map(lambda a, b: (a + b) / 2, found.before, found.through))


@biject_to.register(Values)
def _(support: Values) -> Transform:
    if support.is_discrete:
        raise NotImplementedError  # NumPyro then explains that the site is discrete.
    return _Quantiles(support.margin)


@biject_to.register(Moving)
@biject_to.register(Range)
@biject_to.register(AnyRange)
def _(support: Moving) -> Transform:
    # An automatic guide keeps its first transform whatever the support says, and only the caller
    # shows that one is being built.
    callers = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None))
    if support.from_arrays and "numpyro.infer.autoguide" in callers:
        warnings.warn(
            "The support of a latent site moves with its parameters, and NumPyro's automatic "
            "guides keep it where it starts. If those parameters are inferred, the result is "
            "wrong. Use NUTS, or sample the copula or a Uniform and take each margin's icdf. If "
            "they are constants, pass them as Python or NumPy numbers.",
            RuntimeWarning,
            stacklevel=2,
        )
    return biject_to(support.inner)


def support_of(margin: Any, kind: type[Range] = Range) -> Constraint:
    """Give a margin's support, marked as moving unless it is the same for all parameters."""
    inner = Values(margin) if margin._by_quantiles else margin._support()
    if inner.is_discrete or isinstance(inner, constraints.ParameterFreeConstraint):
        return inner
    # The ends of a composite margin are JAX arrays even if it was built from constants.
    return kind(inner, _has_arrays(margin) and _has_arrays(inner))


def _has_arrays(tree: PyTree) -> bool:
    return any(isinstance(leaf, Array) for leaf in jax.tree.leaves(tree))


def row_support(margins: Sequence[Any]) -> Constraint:
    def with_column_axis(part: Any, event_rank: int = 0) -> Any:
        if isinstance(part, Model):
            return part._map_leaves(with_column_axis)
        rank = np.ndim(part) - event_rank
        return part[(slice(None),) * rank + (None,)] if rank else part

    supports = [margin.support for margin in margins]
    moving = [support for support in supports if isinstance(support, Moving)]
    columns = jax.tree.map(
        with_column_axis,
        [getattr(support, "inner", support) for support in supports],
        is_leaf=lambda part: isinstance(part, Model),
    )
    row = constraints.independent(constraints.cat(columns, -1), 1)
    if row.is_discrete or not moving:
        return row
    return Moving(row, any(support.from_arrays for support in moving))
