"""The copula interface. The base class does shapes, checks and edges; a family does the maths."""

import copy
import math
import operator
from collections.abc import Iterable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from igjax._parameters import (
    Parameter,
    all_in_range,
    as_numbers,
    as_shape,
    check_broadcast,
    is_traced,
)
from igjax._space import Floors
from igjax.copulas._conditional import Conditional
from igjax.copulas._distribution import (
    Model,
    any_column,
    clamp,
    nan_unless,
    strictly_inside,
)
from igjax.special._arrays import common_dtype, common_shape, in_common_dtype, to_rank
from igjax.special._draws import open_uniform
from igjax.special._logspace import Tails

Columns = tuple[int, ...]
Corner = tuple[bool, ...]


class Copula(Model):
    """A distribution on the unit cube with uniform margins.

    Every copula is a NumPyro distribution and a pytree. Points have shape `(..., dim)`, and their
    leading axes broadcast against the parameters. Each method is compiled once per shape.
    """

    support = constraints.independent(constraints.unit_interval, 1)
    dim: int

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return common_shape(self)

    @property
    def event_shape(self) -> tuple[int, ...]:
        return (self.dim,)

    @property
    def mean(self) -> Array:
        return jnp.full(self.shape(), 1 / 2, common_dtype(self))

    @property
    def variance(self) -> Array:
        return jnp.full(self.shape(), 1 / 12, common_dtype(self))

    def log_prob(self, value: ArrayLike) -> Array:
        """The log density: −inf outside the unit cube, and its limit on the faces."""
        return _log_prob(self, self._points(value))

    def cdf(self, value: ArrayLike) -> Array:
        """P(U ≤ value in every column)."""
        return _probability(self, self._points(value), above=False)

    def survival(self, value: ArrayLike) -> Array:
        """P(U > value in every column)."""
        return _probability(self, self._points(value), above=True)

    def sample(self, key: Array, sample_shape: int | Iterable[int] = ()) -> Array:
        """Draws strictly inside the cube, of shape `sample_shape + batch_shape + (dim,)`."""
        return _sample(self, key, as_shape(sample_shape))

    def rosenblatt(self, u: ArrayLike) -> Array:
        """Each column's cdf given the columns before it. Draws become independent uniforms."""
        return _transform(self, self._points(u), inverse=False)

    def inverse_rosenblatt(self, w: ArrayLike) -> Array:
        """The inverse of `rosenblatt`. Independent uniforms become draws."""
        return _transform(self, self._points(w), inverse=True)

    def condition(self, given: Mapping[int, ArrayLike]) -> Conditional:
        """The distribution of the other columns, given `{column: value}` for some."""
        if not isinstance(given, Mapping):
            raise ValueError(f"condition takes a dict such as {{0: 0.9}}; received {given!r}.")
        columns = check_columns(given, self.dim, "condition")
        if not 0 < len(columns) < self.dim:
            raise ValueError(
                f"condition needs between 1 and {self.dim - 1} of the {self.dim} columns; "
                f"received {len(columns)}."
            )
        return Conditional(self, dict(zip(columns, given.values(), strict=True)))

    def marginal(self, columns: Iterable[int]) -> "Copula":
        """The copula of two or more of the columns, in the order given."""
        chosen = check_columns(columns, self.dim, "marginal")
        if len(chosen) < 2:
            raise ValueError(
                f"marginal needs at least two columns; received {list(chosen)}. "
                "A single column is uniform on (0, 1)."
            )
        return self if chosen == tuple(range(self.dim)) else self._marginal(chosen)

    def kendall_tau(self) -> Array:
        """Kendall's tau; above two dimensions Joe's, from the chance of concordance in all."""
        return _measure(self, "_kendall_tau")

    def kendall_tau_matrix(self) -> Array:
        """Kendall's tau of each pair of columns, with shape `batch_shape + (dim, dim)`."""
        return _tau_matrix(self)

    def spearman_rho(self) -> Array:
        """Spearman's rho; above two dimensions, the mean over all pairs."""
        return _measure(self, "_spearman_rho")

    def tail_dependence(self) -> tuple[Array, Array]:
        """(lower, upper) tail dependence; above two dimensions, the mean over all pairs."""
        lower, upper = (_measure(self, "_corner", (side,) * self.dim) for side in (False, True))
        return lower, upper

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={brief(value)}" for name, value in self._arguments().items())
        return f"{type(self).__name__}({listed})"

    def _points(self, value: ArrayLike) -> Array:
        name, points = type(self).__name__, as_numbers(value, "The points")
        shape = np.shape(points)
        if shape[-1:] != (self.dim,):
            hint = " They look transposed: pass u.T." if shape[:-1] == (self.dim,) else ""
            raise ValueError(
                f"{name} expected points of shape (..., {self.dim}); received {shape}.{hint}"
            )
        check_broadcast(name, {"parameters": self.batch_shape, "rows": shape[:-1]})
        return points

    # What a family defines. Points are `Tails` in the closed cube, in the parameters' dtype, and
    # already broadcast against them. Results may leave out axes along which they are constant.

    def _log_prob(self, u: Tails) -> Array:
        raise NotImplementedError

    def _orthant(self, u: Tails, above: Corner, given: Columns = ()) -> Array:
        """The probability that each column lies below u, or `above` it, given the `given`."""
        raise NotImplementedError

    def _rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails:
        """The cdf of each column of `rest`, given `given` and the earlier columns of `rest`."""
        raise NotImplementedError

    def _inverse_rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails:
        """The inverse of `_rosenblatt`: in `u`, the columns of `rest` hold probabilities."""
        raise NotImplementedError

    def _kendall_tau(self) -> Array:
        raise NotImplementedError

    def _spearman_rho(self) -> Array:
        raise NotImplementedError

    def _corner(self, above: Corner) -> Array:
        """The coefficient of tail dependence in one corner of the cube."""
        raise NotImplementedError

    def _marginal(self, columns: Columns) -> "Copula":
        raise NotImplementedError

    # What a family may override.

    def _sample(self, key: Array, shape: tuple[int, ...], dtype: Any) -> Tails:
        return self._chain(open_uniform(key, (*shape, self.dim), dtype), inverse=True)

    def _mean_pair_tau(self) -> Array:
        """Kendall's tau, averaged over the pairs of columns. This serves exchangeable copulas."""
        return self.marginal([0, 1]).kendall_tau()

    def _tau_matrix(self) -> Array:
        """Each pair's tau on the last two axes, with any diagonal. If exchangeable, just one."""
        return self._mean_pair_tau()[..., None, None]

    def _floors(self) -> Floors:
        """The order that the parameters must keep."""
        return {}

    def _parameters(self) -> dict[str, Parameter]:
        return {n: Parameter(getattr(self, n), c) for n, c in self.arg_constraints.items()}

    def _valid(self) -> Array:
        """Where the parameters are in range."""
        return all_in_range(self._parameters())

    def _replace(self, values: dict[str, Any]) -> Self:
        """A copy with other values for the parameters, unchecked."""
        other: Any = copy.copy(self)
        vars(other).update(values)
        return other

    def _arguments(self) -> dict[str, Any]:
        """What the constructor would take to build this copula again."""
        return {name: value for name, (value, _) in self._parameters().items()}

    @classmethod
    def _example(cls, dim: int) -> "Copula":
        """A member of the family, for `fit` to vary."""
        raise ValueError(
            f"{cls.__name__} takes more than numbers to build, so fit cannot start from the class. "
            f"Pass an instance, {cls.__name__}(...), whose parameters are the start values."
        )

    def _starts(self) -> list[list[dict[str, float]]]:
        """Values of some parameters, in a group for each region that can hold its own maximum."""
        return []

    def _boundary_advice(self, name: str, upper: bool) -> str | None:
        """What to do when an estimate runs to one end of its range."""
        return None

    def _singular_at_independence(self) -> bool:
        """Whether the likelihood is far from quadratic there, which voids Wald's errors nearby."""
        return False

    def _log_room(self, u: Tails) -> Array | None:
        """If the support moves with the parameters: −inf on its edge, rising smoothly to 0."""
        return None

    def _edge_power(self) -> float:
        """For concrete parameters: the power of the distance as which the density meets that edge.

        Up to 1 the information is infinite, and below 0 the likelihood is unbounded.
        """
        return math.inf

    def _fault(self) -> str:
        """For concrete parameters in range: why they still do not stand as an estimate, if so."""
        return ""

    def _compiles_slowly(self) -> bool:
        """Whether `fit` does better to difference the gradient than to compile the Hessian."""
        return False

    def _chain(self, u: Tails, inverse: bool) -> Tails:
        step = self._inverse_rosenblatt if inverse else self._rosenblatt
        rest = step(u, (0,), tuple(range(1, self.dim)))
        return jax.tree.map(lambda a, b: jnp.concatenate([a[..., :1], b], -1), u, rest)

    def _prepare(self, u: Array) -> tuple[Self, Tails, Array]:
        """The copula and clamped points as the hooks want them, and the rows that make sense."""
        copula, u = in_common_dtype((self, u))
        u = jnp.broadcast_to(u, np.broadcast_shapes((*self.batch_shape, self.dim), u.shape))
        valid = to_rank(copula._valid(), u.ndim - 1) & ~any_column(jnp.isnan(u))
        return copula, Tails.of(clamp(u)), valid


def check_columns(columns: Iterable[int], dim: int, owner: str) -> Columns:
    """Distinct column indices as a tuple."""
    listed = list(columns) if isinstance(columns, Iterable) else [columns]
    try:
        indices = tuple(operator.index(column) for column in listed)
    except TypeError:
        indices = (-1,)
    flags = any(isinstance(column, bool) for column in listed)
    if flags or len(set(indices)) < len(indices) or not all(0 <= i < dim for i in indices):
        raise ValueError(
            f"{owner}: columns must be distinct integers from 0 to {dim - 1}; received {listed}."
        )
    return indices


def brief(value: Any) -> str:
    if isinstance(value, float | np.ndarray | np.generic | jax.Array):
        if np.ndim(value) == 1 and np.size(value) <= 6 and not is_traced(value):
            return f"[{', '.join(f'{x:.6g}' for x in np.asarray(value))}]"
        if np.ndim(value) > 0 or is_traced(value):
            return f"<array of shape {np.shape(value)}>"
        return f"{float(value):.6g}"
    return repr(value)


@jax.jit
def _log_prob(copula: Copula, u: Array) -> Array:
    outside = any_column((u < 0) | (u > 1))
    # A harmless point stands in, so that a masked row cannot spoil a gradient.
    copula, point, valid = copula._prepare(jnp.where((u < 0) | (u > 1), 0.5, u))
    return nan_unless(valid, jnp.where(outside, -jnp.inf, copula._log_prob(point)))


@jax.jit(static_argnames="above")
def _probability(copula: Copula, u: Array, above: bool) -> Array:
    copula, point, valid = copula._prepare(u)
    value = copula._orthant(point, (above,) * copula.dim)
    # The Fréchet bounds absorb rounding, and meet on the faces, which makes those exact.
    inside, outside = point.flip() if above else point
    most = inside.min(-1)
    least = jnp.maximum(most - (outside.sum(-1) - outside.max(-1)), 0)
    value = jnp.where(value > most, most, jnp.where(value < least, least, value))
    return nan_unless(valid, abs(value))


@jax.jit(static_argnums=2)
def _sample(copula: Copula, key: Array, sample_shape: tuple[int, ...]) -> Array:
    copula, point, valid = copula._prepare(jnp.full(copula.dim, 0.5))
    draws = copula._sample(key, sample_shape + copula.batch_shape, point.lower.dtype).lower
    return nan_unless(jnp.broadcast_to(valid[..., None], draws.shape), strictly_inside(draws))


@jax.jit(static_argnames="inverse")
def _transform(copula: Copula, u: Array, inverse: bool) -> Array:
    copula, point, valid = copula._prepare(u)
    # Outside the cube there is nothing to condition on, and no probability to invert.
    outside = (u < 0) | (u > 1)
    valid &= ~any_column(outside if inverse else outside[..., :-1])
    return nan_unless(valid[..., None], copula._chain(point, inverse).lower)


@jax.jit
def _tau_matrix(copula: Copula) -> Array:
    copula, point, valid = copula._prepare(jnp.full(copula.dim, 0.5))
    taus = jnp.broadcast_to(copula._tau_matrix(), (*valid.shape, copula.dim, copula.dim))
    taus = jnp.where(to_rank(np.eye(copula.dim, dtype=bool), taus.ndim), 1, taus)
    return nan_unless(valid[..., None, None], taus.astype(point.lower.dtype))


@jax.jit(static_argnums=(1, 2))
def _measure(copula: Copula, hook: str, corner: Corner | None = None) -> Array:
    copula, point, valid = copula._prepare(jnp.full(copula.dim, 0.5))
    value = getattr(copula, hook)(*(() if corner is None else (corner,)))
    return nan_unless(valid, jnp.broadcast_to(value, valid.shape).astype(point.lower.dtype))
