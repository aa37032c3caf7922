"""The extreme-value construction, for a Pickands function A.

    C(u, v) = (uv)^A(t),   t = log v / log(uv),

where A is convex on [0, 1], and max(t, 1 − t) ≤ A(t) ≤ 1. A = 1 is independence. The upper tail
dependence is 2 − 2 A(1/2).

Pickands (1981), Bulletin of the International Statistical Institute 49, 859–878.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from igjax._jax import common_dtype, elementwise, leading, to_rank
from igjax._numerics import Tails, bounded_exp, from_logit, keep_faces, logit, tanh_sinh
from igjax._programs import RowProgram, event_ranks
from igjax.copulas import Copula, Permuted, TwoTailedCopula
from igjax.copulas.derived import each_point
from igjax.copulas.extreme_value import _formulas as formulas, _function as functions
from igjax.copulas.extreme_value._formulas import Terms
from igjax.core import Columns, Corner, all_in_range, check_broadcast, checked, in_range, nan_unless


class ExtremeValue(TwoTailedCopula):
    """The copula (uv)^A(t) of a pair of maxima, with t = log v / log(uv).

    To estimate parameters of A, fit a function that builds it, as in
    `fit(lambda p: ExtremeValue(lambda t: 1 - p * t * (1 - t)), u, init=0.5)`.

    Args:
        pickands: A, as a JAX function of one number. It must be convex and free of kinks, and lie
            between max(t, 1 − t) and 1.
    """

    dim = 2
    pytree_data_fields: tuple[str, ...] = ("_function",)
    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    _function: Any
    _source: Callable[[Array], Array] | None = None

    def __init__(self, pickands: Callable[[Array], Array]) -> None:
        self._function, self._source = functions.captured(pickands), pickands

    def pickands(self, t: ArrayLike) -> Array:
        """The Pickands function A(t), for t from 0 to 1."""
        t = checked("pickands", "t", t, constraints.unit_interval)
        check_broadcast("pickands", {"parameters": self.batch_shape, "t": np.shape(t)})
        self._check_call(numbers=t)
        return _pickands(self, (jnp if isinstance(t, Array) else np).asarray(t)[..., None])

    @property
    def batch_shape(self) -> tuple[int, ...]:
        leaves = zip(jax.tree.leaves(self), event_ranks(self), strict=True)
        return np.broadcast_shapes(*(np.shape(x)[: np.ndim(x) - rank] for x, rank in leaves))

    def __repr__(self) -> str:
        if self._function is None:
            return super().__repr__()
        return f"ExtremeValue({getattr(self._source, '__name__', '<function>')})"

    def __reduce_ex__(self, protocol: Any) -> Any:
        # A traced function cannot be pickled, and the user's own may be.
        return (type(self), (self._source,)) if self._source else super().__reduce_ex__(protocol)

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        return other

    # A named family overrides the next five.

    def _terms(self, r: Array) -> Terms:
        # `each_point` passes a number below 1/2 as it is, and any other as 1 minus its complement.
        point = Tails(r, 1 - r)
        return each_point(lambda own, r: functions.terms(own._function, r), self, point)

    def _bend(self, like: Array) -> Array:
        """Give the r near which A bends most."""
        return each_point(lambda own, _: functions.bend(own._function), self, Tails.of(like))

    def _valid(self) -> Array:
        like = Tails.of(jnp.zeros(self.batch_shape, common_dtype(self)))
        own = jax.lax.stop_gradient(self)
        return each_point(lambda one, t: functions.is_sound(one._function) + t, own, like) > 0

    def _apply(self, formula: Callable[..., Array], *points: Array) -> Array:
        return formula(self._ranked(points[0].ndim), *points)

    def _ranked(self, rank: int) -> Self:
        return self

    def _map_leaves(self, f: Callable[[Array, int], object]) -> Self:
        if self._function is None:
            return super()._map_leaves(f)
        return self.tree_unflatten((), (functions.map_captured(f, self._function),))

    def _log_prob(self, u: Tails) -> Array:
        return self._apply(
            formulas.log_density, *(formulas.log_exponent(u.column(j)) for j in (0, 1))
        )

    def _orthant(self, u: Tails, above: Corner, given: Columns = ()) -> Array:
        logs = (formulas.log_exponent(u.column(j)) for j in (0, 1))
        return self._apply(functools.partial(formulas.orthant, above), *logs)

    def _rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails:
        logs = (formulas.log_exponent(u.column(j)) for j in given + rest)
        hazard = self._apply(functools.partial(formulas.hazard, given[0]), *logs)
        return keep_faces(u.columns(rest), Tails.from_log(-hazard[..., None]))

    def _inverse_rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails:
        # The search needs finite ends, so a face stands at the least tail.
        log_x, goal = (u.column(j).above_underflow().log_hazard() for j in given + rest)
        log_y = formulas.inverse_hazard(given[0], self._ranked(goal.ndim), log_x, goal)
        return keep_faces(u.columns(rest), Tails.from_log(-bounded_exp(log_y)[..., None]))

    def _at(self, t: Tails) -> tuple[Array, Array]:
        """Give A(t) and the product ℓₓ ℓᵧ."""
        terms = self._ranked(t.lower.ndim)._terms(-logit(t))
        return 1 - t.upper * terms.by_x.rest - t.lower * terms.by_y.rest, jnp.exp(
            terms.by_x.log + terms.by_y.log
        )

    def _integral(self, f: Callable[[Array, Array], Array]) -> Array:
        """Integrate f(A, ℓₓ ℓᵧ) over t, with a tanh-sinh rule on each side of the bend."""
        like, (nodes, weights) = jnp.zeros(self.batch_shape, common_dtype(self)), tanh_sinh(161)
        own = jax.lax.stop_gradient(self._ranked(like.ndim))
        left, right = (side[None] for side in from_logit(-own._bend(like) + like))
        near, far, w = (leading(x, like) for x in (nodes, nodes[::-1], weights))
        t = Tails(
            jnp.concatenate([left * near, left + right * near]),
            jnp.concatenate([right + left * far, right * far]),
        )
        return jnp.sum(jnp.concatenate([left * w, right * w]) * f(*self._at(t)), 0)

    def _kendall_tau(self) -> Array:
        return self._integral(lambda a, product: 1 - product / a**2)

    def _spearman_rho(self) -> Array:
        return self._integral(lambda a, _: 12 / (1 + a) ** 2 - 3)

    def _corner(self, above: Corner) -> Array:
        half = Tails.of(jnp.full(self.batch_shape, 0.5, common_dtype(self)))
        return 2 - 2 * self._at(half)[0] if all(above) else jnp.zeros(())

    def _kendall(self, w: Tails) -> Tails:
        """Use K(w) = w − (1 − τ) w log w (Ghoudi, Khoudraji and Rivest, 1998)."""
        tau, term, q = to_rank(self._kendall_tau(), w.lower.ndim), -w.lower * w.logs()[0], w.upper
        independent = jnp.where(q < 0.01, sum(q**k / (k * (k - 1)) for k in range(2, 9)), q - term)
        return Tails(w.lower + (1 - tau) * term, independent + tau * term)

    def _marginal(self, columns: Columns) -> Copula:
        return self if self.exchangeable else Permuted(self, columns)


class NamedExtremeValue(ExtremeValue):
    """A family that gives its `Terms` in closed form, for the parameters in `arg_constraints`."""

    def __init__(self, **values: ArrayLike) -> None:
        owner, self._function = type(self).__name__, None
        for name, value in values.items():
            setattr(self, name, checked(owner, name, value, self.arg_constraints[name]))
        check_broadcast(owner, {name: np.shape(getattr(self, name)) for name in values})

    def _bend(self, like: Array) -> Array:
        return like

    def _valid(self) -> Array:
        return all_in_range(self._parameters())

    def _apply(self, formula: Callable[..., Array], *points: Array) -> Array:
        return super()._apply(elementwise(formula), *points)

    def _ranked(self, rank: int) -> Self:
        return to_rank(self, rank)


@RowProgram
def _pickands(copula: ExtremeValue, t: Array) -> Array:
    copula, point, valid = copula._prepare(t)
    inside = jnp.broadcast_to(in_range(t[..., 0], constraints.unit_interval), valid.shape)
    return nan_unless(valid & inside, copula._at(point.column(0))[0])
