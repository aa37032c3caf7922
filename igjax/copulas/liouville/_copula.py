"""Liouville copulas: the survival copulas of X = R × D, with D ~ Dirichlet(α) independent of R > 0.

Each Uⱼ is the survival function of Xⱼ, evaluated at Xⱼ. With A = Σα and r = Σx, X has the density

    f_R(r) Γ(A) r^(1 − A) ∏ xⱼ^(αⱼ − 1) / Γ(αⱼ).

The copula is Archimedean if every αⱼ is 1, and is independence if R ~ Gamma(A). It has two or more
columns, with every αⱼ > 0.005 and A ≤ 200. Its margins and conditional laws are those of sums of
columns, which are in `sums`.

McNeil and Nešlehová (2010), Journal of Multivariate Analysis 101, 1772–1790.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike
from numpyro.distributions import Distribution

from igjax._jax import common_dtype, common_shape, elementwise, leading, loops, to_rank, total
from igjax._numerics import (
    Tails,
    from_logit,
    keep_faces,
    log_standard_gamma,
    log_sum,
    logaddexp,
    logit,
)
from igjax._programs import stacked
from igjax.copulas import Copula, TwoTailedCopula, symmetric_matrix
from igjax.copulas.archimedean import ArchimedeanGenerator, monotone_fault
from igjax.copulas.archimedean.families import ClaytonForm
from igjax.copulas.derived import EVERYTHING
from igjax.copulas.liouville import _measures as measures, _shapes as shapes
from igjax.copulas.liouville._orthants import orthant
from igjax.copulas.liouville._vector import LiouvilleVector
from igjax.copulas.liouville._williamson import as_radial
from igjax.copulas.liouville.sums import (
    ClaytonSums,
    ColumnSums,
    GeneratorSums,
    Radial,
    RadialSums,
    sum_log_density,
    sum_log_radial_density,
)
from igjax.core import Columns, Corner, FitHints, Parameter, check_broadcast, register
from igjax.special import as_gamma_draw, log_gamma

T = TypeVar("T")
_log_gamma = elementwise(log_gamma)


@register()
class Liouville(TwoTailedCopula):
    """The survival copula of X = R × D, where D is Dirichlet(α). It is not exchangeable.

    Args:
        radial_or_generator: The law of R, as a positive, continuous NumPyro distribution. Or an
            Archimedean generator that is Σα-monotone, whose radial law in Σα dimensions is used;
            except for Clayton's, that needs whole α.
        alpha: One shape above 0.005 for each column, with a sum of at most 200. If it is a
            tuple of integers, `fit` holds it fixed. Pass an array of floats to estimate it, with
            the columns on its last axis.
    """

    pytree_data_fields = ("_source", "_real")
    pytree_aux_fields = ("_columns", "_whole")

    def __init__(
        self,
        radial_or_generator: Distribution | ArchimedeanGenerator,
        alpha: Sequence[int] | ArrayLike,
    ) -> None:
        name, source = type(self).__name__, radial_or_generator
        self._source = (
            source if isinstance(source, ArchimedeanGenerator) else as_radial(name, source)
        )
        self._whole, self._real = shapes.read(name, alpha)
        self._columns = tuple(range(np.shape(self.alpha)[-1]))
        rows = np.shape(self.alpha)[:-1]
        check_broadcast(name, {"parameters": common_shape(self._source), "rows of alpha": rows})
        if isinstance(source, ArchimedeanGenerator):
            shapes.check_generator(name, source, self._whole, self._real)

    @property
    def alpha(self) -> Any:
        return self._real if self._whole is None else self._whole

    @property
    def dim(self) -> int:  # type: ignore[override]
        return len(self._columns)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(common_shape(self._source), np.shape(self.alpha)[:-1])

    @property
    def exchangeable(self) -> bool:
        return self._whole is not None and len({self._whole[j] for j in self._columns}) == 1

    @property
    def offers(self) -> frozenset[str]:
        lacks = set() if self.dim == 2 else {"spearman_rho", "tail_dependence"}
        if self._whole is None:
            return EVERYTHING - lacks - ({"cdf", "exact_cdf", "kendall_tau"} if lacks else set())
        if isinstance(self._source, ArchimedeanGenerator):
            shape = sum(self._whole[j] for j in self._columns)
            lacks |= set() if self._source._has_density(shape) else {"log_prob"}
        return EVERYTHING - lacks

    def vector(self) -> LiouvilleVector:
        """The distribution of X itself, with its density, survival function and margins."""
        return LiouvilleVector(self)

    def __repr__(self) -> str:
        unchanged = self._is_complete() and sorted(self._columns) == list(self._columns)
        return super().__repr__() + ("" if unchanged else f".marginal({list(self._columns)})")

    def _event_rank(self, field: str) -> int:
        return int(field == "_real")

    def _is_complete(self) -> bool:
        """Return whether this has every column of X. A marginal still keeps all the shapes."""
        return self.dim == np.shape(self.alpha)[-1]

    # In what follows, shapes and z = log x have their columns on the first axis.

    def _parts(self, like: Array) -> tuple[ColumnSums, Array, Array]:
        """Return the laws of sums, the columns' shapes and Σα, in the rank of `like`."""
        source = to_rank(self._source, like.ndim)
        if self._whole is None:
            alpha = jnp.moveaxis(to_rank(self._real, like.ndim + 1), -1, 0)
        else:
            alpha = leading(self._whole, like)
        whole = alpha.sum(0)
        sums: ColumnSums
        if isinstance(source, Radial):
            sums = RadialSums(source, whole)
        elif isinstance(source, ClaytonForm):
            sums = ClaytonSums(source.theta)
        else:
            assert self._whole is not None
            widest = sum(sorted(self._whole)[-2:]) if self.dim == 2 else max(self._whole)
            sums = GeneratorSums(source, None, widest, sum(self._whole))
        return sums, alpha[np.array(self._columns)], whole

    def _alone(self) -> tuple[ColumnSums, Array, Array]:
        return self._parts(jnp.zeros(self.batch_shape, common_dtype(self)))

    def _z(self, u: Tails, columns: Columns | None = None) -> Array:
        """Return z = log x in the given columns, where P(X > x) = u."""
        sums, alpha, _ = self._parts(u.lower[..., 0])
        if columns is not None:
            u, alpha = u.columns(columns), alpha[np.array(columns)]
        return _by_column(_quantile, sums, alpha, -logit(u.columns_first()))

    def _u(self, sums: ColumnSums, alpha: Array, z: Array) -> Tails:
        return from_logit(-_by_column(_odds, sums, alpha, z)).columns_last()

    def _log_joint(self, z: Array) -> Array:
        """Return the joint log density of log X at z."""
        sums, alpha, _ = self._parts(z[0])
        log_r, a = log_sum(z), alpha.sum(0)
        density = sum_log_radial_density if self._is_complete() else sum_log_density
        log_gammas = _log_gamma(jnp.concatenate([a[None], alpha]))
        dirichlet = total(alpha * (z - log_r[None])) + log_gammas[0] - log_gammas[1:].sum(0)
        return density(sums, a, log_r) + dirichlet

    def _log_prob(self, u: Tails) -> Array:
        self._check_density()
        sums, alpha, _ = self._parts(u.lower[..., 0])
        z, margins = _by_column(_quantile_and_density, sums, alpha, -logit(u.columns_first()))
        joint = self._log_joint(z)
        return jnp.where(joint == -jnp.inf, joint, joint - total(margins))

    def _check_density(self) -> None:
        if isinstance(self._source, ArchimedeanGenerator) and self._whole is not None:
            self._source._check_density(sum(self._whole[j] for j in self._columns))

    def _log_edge_distance(self, u: Tails) -> Array | None:
        sums = self._parts(u.lower[..., 0])[0]
        return sums.log_edge_distance(log_sum(self._z(u))) if self._is_complete() else None

    def _edge_power(self) -> float:
        if not self._is_complete():
            return np.inf
        if isinstance(self._source, Radial):
            return self._source._edge_power()
        return self._source._edge_power(np.sum(self.alpha, -1))

    def _fault(self) -> str:
        if self._whole is None:
            return shapes.at_limit(self._real)
        by_generator = isinstance(self._source, ArchimedeanGenerator)
        return monotone_fault(self._source, sum(self._whole)) if by_generator else ""

    def _fit_hints(self) -> FitHints:
        return FitHints(
            held=self._held,
            edge_power=self._edge_power,
            thin_corners=lambda: [
                (is_high,) * self.dim for is_high in (False, True) if self._edge_power() < np.inf
            ],
            fault=self._fault,
        )

    def _orthant(self, u: Tails, above: Corner, given: Columns = ()) -> Array:
        return self._exceed(self._z(u), u.columns_first(), above, given)

    def _exceed(self, z: Array, u: Tails, above: Corner, given: Columns = ()) -> Array:
        sums, alpha, _ = self._parts(z[0])
        whole = None if self._whole is None else [self._whole[j] for j in self._columns]
        return orthant(sums, alpha, whole, self._is_complete(), z, u, above, given)

    def _rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails:
        sums, alpha, _ = self._parts(u.lower[..., 0])
        z, alpha = self._z(u, given + rest), alpha[np.array(given + rest)]
        before, after = slice(len(given) - 1, -1), slice(len(given), None)
        known = alpha.cumsum(0)[before], _running_log_sum(z)[before]
        odds = _by_column(_conditional_odds, sums, alpha[after], z[after], *known)
        return keep_faces(u.columns(rest), from_logit(-odds).columns_last())

    def _inverse_rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails:
        sums, alpha, _ = self._parts(u.lower[..., 0])

        def advance(
            known: tuple[Array, Array], column: tuple[Array, Array]
        ) -> tuple[tuple[Array, Array], Array]:
            z = _conditional_quantile(sums, *column, *known)
            return (known[0] + column[0], logaddexp(known[1], z)), z

        w, shapes = u.columns(rest), alpha[np.array(rest)]
        known = alpha[np.array(given)].sum(0), log_sum(self._z(u, given))
        z = loops.scan(advance, known, (shapes, -logit(w.columns_first())))[1]
        return keep_faces(w, self._u(sums, shapes, z))

    def _log_draws(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        """Draw log X, with the Dirichlet vector as gamma variables divided by their sum."""
        sums, alpha, whole = self._parts(jnp.zeros((1,) * len(shape), dtype))
        first, second = jax.random.split(key)
        if not self._is_complete():
            alpha = jnp.concatenate([alpha, (whole - alpha.sum(0))[None]])
        gammas = as_gamma_draw(alpha, log_standard_gamma(first, alpha, stacked(len(alpha), shape)))
        return gammas[: self.dim] + (sums.log_radius(second, whole, shape) - log_sum(gammas))[None]

    def _sample(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Tails:
        z = self._log_draws(key, shape, dtype)
        return self._u(*self._parts(z[0])[:2], z)

    def _pair(self, method: str) -> tuple[ColumnSums, Array, Array, Array]:
        """Return the laws of sums, Σα and both shapes. With more columns, refuse `method`."""
        if self.dim > 2:
            raise NotImplementedError(
                f"Each pair of a Liouville copula has its own {method}. Use marginal([i, j])."
            )
        sums, alpha, whole = self._alone()
        return sums, whole, alpha[0], alpha[1]

    def _kendall_tau(self) -> Array:
        sums, alpha, _ = self._alone()
        exceeds: Callable[[Array], Array]
        if self._whole is None:
            self._pair("tau, and with real alpha that is all that is known")
            exceeds = functools.partial(measures.exceeds_pair, alpha[:1], alpha[1:])
        else:
            chosen = [self._whole[j] for j in self._columns]
            exceeds = measures.exceeds_whole(chosen)
            if isinstance(sums, GeneratorSums):
                sums = dataclasses.replace(sums, widest=sum(chosen))
        return measures.kendall_tau(sums, alpha.sum(0), self._is_complete(), self.dim, exceeds)

    def _tau_matrix(self) -> Array:
        sums, alpha, _ = self._alone()
        if self._whole is not None and isinstance(sums, GeneratorSums):
            sums = dataclasses.replace(sums, widest=sum(sorted(self._whole)[-2:]))

        def tau(shapes: Array) -> Array:
            exceeds = functools.partial(measures.exceeds_pair, shapes[:1], shapes[1:])
            complete = self._is_complete() and self.dim == 2
            return measures.kendall_tau(sums, shapes.sum(0), complete, 2, exceeds)

        taus = lax.map(tau, alpha[np.transpose(np.triu_indices(self.dim, 1))])
        return symmetric_matrix(jnp.moveaxis(taus, 0, -1), self.dim)

    def _spearman_rho(self) -> Array:
        sums, _, a, b = self._pair("rho")
        return measures.spearman_rho(sums, a, b, self._is_complete())

    def _corner(self, above: Corner) -> Array:
        sums, whole, a, b = self._pair("tail dependence")
        if above[0] == above[1]:
            return measures.tail_dependence(sums, whole, a, b, above[0])
        # An off-diagonal corner has tail dependence only if the pair's sum is constant.
        if isinstance(self._source, ClaytonForm):
            return jnp.where(1 + (a + b - 1) * to_rank(self._source.theta, a.ndim) <= 0, 1.0, 0.0)
        return jnp.zeros(())

    def _marginal(self, columns: Columns) -> Copula:
        other = copy.copy(self)
        other._columns = tuple(self._columns[j] for j in columns)
        return other

    def _element_columns(self) -> dict[str, Sequence[int | None]]:
        places = {own: j for j, own in enumerate(self._columns)}
        return {"alpha": [places.get(i) for i in range(np.shape(self.alpha)[-1])]}

    def _parameters(self) -> dict[str, Parameter]:
        return shapes.parameters(self._source, self._whole, self._real)

    def _valid(self) -> Array:
        checks = super()._valid(), shapes.compatible(self._source, self._real)
        return jnp.logical_and(*jnp.broadcast_arrays(*checks))

    def _held(self) -> dict[str, str]:
        return {shapes.label(n, self._real): why for n, why in self._source._held().items()}

    def _replace(self, values: dict[str, Any]) -> Self:
        other = copy.copy(self)
        other._source = self._source._replace(
            {name: values[shapes.label(name, self._real)] for name in self._source._parameters()}
        )
        other._real = None if self._real is None else values["alpha"]
        return other

    def _arguments(self) -> dict[str, Any]:
        return {"radial_or_generator": self._source, "alpha": self.alpha}


def _by_column(f: Callable[..., T], sums: ColumnSums, *columns: Array) -> T:
    return _mapped(f)(jax.tree.map(lambda leaf: leaf[None], sums), *columns)


@functools.cache
def _mapped(f: Callable[..., T]) -> Callable[..., T]:
    """Apply `f(sums, ...)` to one column at a time, so it compiles once and sees a single α."""

    def mapped(sums: ColumnSums, *columns: Array) -> T:
        sums = jax.tree.map(lambda leaf: leaf[0], sums)
        return lax.map(lambda column: f(sums, *column), columns)

    return elementwise(mapped)


def _quantile(sums: ColumnSums, a: Array, odds: Array) -> Array:
    return sums.quantile(a, odds)


def _quantile_and_density(sums: ColumnSums, a: Array, odds: Array) -> list[Array]:
    return sums.quantile_and_density(a, odds)


def _odds(sums: ColumnSums, a: Array, z: Array) -> Array:
    return sums.odds(a, z)[0]


def _conditional_odds(sums: ColumnSums, a: Array, z: Array, g: Array, log_s: Array) -> Array:
    return sums.given(g, log_s).odds(a, z)[0]


@elementwise
def _conditional_quantile(sums: ColumnSums, a: Array, odds: Array, g: Array, log_s: Array) -> Array:
    return sums.given(g, log_s).quantile(a, odds)


def _running_log_sum(z: Array) -> Array:
    later = loops.scan(lambda log_s, x: (logaddexp(log_s, x),) * 2, z[0], z[1:])[1]
    return jnp.concatenate([z[:1], later])
