"""A mixture of copulas: C = Σ wₖ Cₖ, for weights that sum to 1.

Densities, probabilities, Spearman's rho and tail dependence are the weighted means of the
components'. Given some columns, each weight is multiplied by that component's density of them.
"""

import copy
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike
from numpyro.distributions import constraints

from igjax._jax import common_dtype, gathered, is_traced, leading, to_rank
from igjax._numerics import (
    Tails,
    from_logit,
    keep_faces,
    least_tail,
    log_of_positive,
    logit,
    open_uniform,
    solve,
    tanh_sinh,
)
from igjax.copulas import Copula, TwoTailedCopula
from igjax.copulas.mixture import _fitting as fitting
from igjax.copulas.mixture._steps import with_steps
from igjax.core import (
    Columns,
    Corner,
    FitHints,
    Parameter,
    Values,
    check_broadcast,
    checked,
    register,
)

_SLACK = 1e-5


@register()
class Mixture(TwoTailedCopula):
    """The copula of a row that comes from one of several copulas, chosen at random.

    In `fit`, the parameters have names such as `"components.0.theta"` and `"weights.0"`.

    Args:
        components: A list of two or more copulas of one dimension.
        weights: The probability of each, along the last axis. Equal by default.
    """

    pytree_data_fields = ("components", "weights")
    components: tuple[Copula, ...]

    def __init__(self, components: Sequence[Copula], weights: ArrayLike | None = None) -> None:
        is_list = isinstance(components, list | tuple) and len(components) > 1
        if not is_list or not all(isinstance(one, Copula) for one in components):
            raise ValueError(
                "Mixture takes a list of two or more copulas with their parameters, such as "
                f"[Clayton(2.0), Gumbel(2.0)]; received {components!r}."
            )
        if len({one.dim for one in components}) > 1:
            dims = [one.dim for one in components]
            raise ValueError(f"Mixture needs components of one dimension; received {dims}.")
        self.components, count = tuple(components), len(components)
        given = np.full(count, 1 / count) if weights is None else weights
        self.weights = checked("Mixture", "weights", given, constraints.unit_interval)
        if np.shape(self.weights)[-1:] != (count,):
            raise ValueError(
                f"Mixture needs one weight for each of its {count} components, on the last axis; "
                f"received shape {np.shape(self.weights)}."
            )
        if not is_traced(self.weights) and (abs(gathered(self.weights).sum(-1) - 1) > _SLACK).any():
            raise ValueError("Mixture: the weights must sum to 1. Divide them by their sum.")
        shapes = {f"component {k}": one.batch_shape for k, one in enumerate(components)}
        check_broadcast("Mixture", shapes | {"weights": np.shape(self.weights)[:-1]})

    @property
    def dim(self) -> int:  # type: ignore[override]
        return self.components[0].dim

    @property
    def batch_shape(self) -> tuple[int, ...]:
        shapes = (one.batch_shape for one in self.components)
        return np.broadcast_shapes(np.shape(self.weights)[:-1], *shapes)

    @property
    def exchangeable(self) -> bool:
        return all(one.exchangeable for one in self.components)

    @property
    def offers(self) -> frozenset[str]:
        shared = frozenset.intersection(*(one.offers for one in self.components))
        if not all(one._has_all_marginals() for one in self.components):
            shared -= {"condition", "marginal"}
        return shared - {"kendall_tau"} if self.dim > 2 else shared

    @property
    def has_rsample(self) -> bool:
        """Only a pair is drawn by its quantiles, and so has derivatives in the weights."""
        return self.dim == 2 and "log_prob" in self.offers

    def __repr__(self) -> str:
        return super().__repr__().replace("components=", "", 1)

    def _label(self) -> str:
        return f"Mixture({', '.join(one._label() for one in self.components)})"

    def _event_rank(self, field: str) -> int:
        return 1

    def _valid(self) -> Array:
        sound = (self.weights >= 0).all(-1) & (abs(self.weights.sum(-1) - 1) <= _SLACK)
        return _stacked([sound, *(one._valid() for one in self.components)]).all(-1)

    # In what follows, the components are on the last axis.

    def _each(self, f: Callable[[Copula], Array]) -> Array:
        return _stacked([f(one) for one in self.components])

    def _mean(self, values: Array, weights: Array | None = None) -> Array:
        weights = self.weights if weights is None else weights
        return jnp.multiply(*jnp.broadcast_arrays(weights, values)).sum(-1)

    def _tilted(self, logs: Array) -> tuple[Array, Array]:
        """Give each weight times its exp(log), over a common scale, and the log of that scale.

        The weights stay out of the logs, so that one of 0 keeps its derivative.
        """
        weights, logs = jnp.broadcast_arrays(self.weights, logs)
        top = lax.stop_gradient(jnp.where(weights > 0, logs, -jnp.inf).max(-1, keepdims=True))
        gaps = jnp.where(logs == top, 0, jnp.minimum(logs - top, 40))
        usual = jnp.isfinite(top) & (gaps == 0)
        return weights * jnp.exp(jnp.where(usual, logs - jnp.where(usual, top, 0), gaps)), top[
            ..., 0
        ]

    def _log_mean(self, logs: Array) -> Array:
        terms, top = self._tilted(logs)
        return top + jnp.log(terms.sum(-1))

    def _posterior(self, u: Tails, given: Columns) -> Array:
        if len(given) < 2:
            return jnp.asarray(self.weights)
        point = u.columns(given).off_faces()
        terms = self._tilted(self._each(lambda one: one._select(given)._log_prob(point)))[0]
        return terms / terms.sum(-1, keepdims=True)

    def _log_prob(self, u: Tails) -> Array:
        return self._log_mean(self._each(lambda one: one._log_prob(u)))

    def _orthant(self, u: Tails, above: Corner, given: Columns = ()) -> Array:
        return self._mean(
            self._each(lambda one: one._orthant(u, above, given)), self._posterior(u, given)
        )

    def _next_cdf(self, u: Tails, given: Columns, j: int, weights: Array) -> Tails:
        """Find the cdf of column j, given some columns and the weights that they imply."""
        kept = tuple(sorted([*given, j]))
        places = tuple(map(kept.index, given)), (kept.index(j),)
        cdfs = [
            c._select(kept)._rosenblatt(u.columns(kept), *places).column(0) for c in self.components
        ]
        # Outside a component's support its conditional cdf may be NaN, and it has no weight.
        tails = (jnp.nan_to_num(_stacked(side)) for side in zip(*cdfs, strict=True))
        return Tails(*(self._mean(side, weights) for side in tails))

    def _rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails:
        known = (given + rest[:i] for i in range(len(rest)))
        cdfs = [
            self._next_cdf(u, own, j, self._posterior(u, own))
            for own, j in zip(known, rest, strict=True)
        ]
        return keep_faces(u.columns(rest), Tails(*map(_stacked, zip(*cdfs, strict=True))))

    def _inverse_rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails:
        def excess(
            known: Columns, j: int, odds: Array, own: Self, u: Tails, weights: Array
        ) -> Array:
            p = own._next_cdf(u.with_column(j, from_logit(odds)), known, j, weights)
            return log_of_positive(p.lower) - log_of_positive(p.upper) - logit(u.column(j))

        point, reach = u, -np.log(least_tail(u.lower.dtype))
        for i, j in enumerate(rest):
            known = given + rest[:i]
            arguments = self, point, self._posterior(point, known)
            start = jnp.clip(logit(u.column(j)), -reach, reach)
            odds = solve(
                functools.partial(excess, known, j),
                start,
                arguments,
                -reach,
                reach,
                method="newton",
            )
            point = point.with_column(j, from_logit(odds))
        return keep_faces(u.columns(rest), point.columns(rest))

    def _sample(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Tails:
        if self.has_rsample:
            return super()._sample(key, shape, dtype)
        choice, *keys = jax.random.split(key, 1 + len(self.components))
        chance = open_uniform(choice, shape, dtype).lower[..., None]
        ends = to_rank(jnp.cumsum(self.weights, -1), chance.ndim)
        found = self.components[0]._sample(keys[0], shape, dtype)
        for k, (one, own) in enumerate(zip(self.components[1:], keys[1:], strict=True)):
            found = one._sample(own, shape, dtype).where(chance > ends[..., k, None], found)
        return found

    def _watched(self, draws: Array) -> Array:
        if self.has_rsample:
            return draws
        what = "The weights of this Mixture only choose a component. In them, its draws"
        return with_steps(super()._watched(draws), self.weights, what)

    def _kendall_tau(self) -> Array:
        """Use τ = Σ wⱼ wₖ (4 Eₖ[Cⱼ(U)] − 1), in which a term with j = k is that component's tau."""
        if self.dim > 2:
            raise NotImplementedError(
                "A Mixture has no one tau for more than two columns. Use kendall_tau_matrix()."
            )
        like, (nodes, weights) = jnp.zeros(self.batch_shape, common_dtype(self)), tanh_sinh(81)
        pairs = (
            np.stack(np.meshgrid(x, x), -1).reshape(-1, *[1] * like.ndim, 2)
            for x in (nodes, nodes[::-1])
        )
        w = Tails(
            *(jnp.broadcast_to(x, (len(x), *like.shape, 2)).astype(like.dtype) for x in pairs)
        )
        products, shares = (
            leading(np.outer(weights, weights).ravel(), like),
            to_rank(self.weights, like.ndim + 1),
        )
        tau = self._mean(self._each(lambda one: one._kendall_tau()), shares**2)
        for (j, first), (k, second) in itertools.combinations(enumerate(self.components), 2):
            below = first._orthant(second._chain(w, inverse=True), (False, False))
            tau += 2 * shares[..., j] * shares[..., k] * (4 * jnp.sum(products * below, 0) - 1)
        return tau

    def _spearman_rho(self) -> Array:
        return self._mean(self._each(lambda one: one._spearman_rho()))

    def _corner(self, above: Corner) -> Array:
        return self._mean(self._each(lambda one: one._corner(above)))

    def _has_costly_cdf(self) -> bool:
        return any(one._has_costly_cdf() for one in self.components)

    def _cell_route(self) -> Literal["partial", "patterns"]:
        return (
            "partial" if all(c._cell_route() == "partial" for c in self.components) else "patterns"
        )

    def _log_partial(self, u: Tails, exact: Array) -> Array:
        return self._log_mean(self._each(lambda one: one._log_partial(u, exact)))

    def _marginal(self, columns: Columns) -> Copula:
        other = copy.copy(self)
        other.components = tuple(one._select(columns) for one in self.components)
        return other

    def _parameters(self) -> dict[str, Parameter]:
        shares = fitting.shares_of(self.weights).items()
        own = {name: Parameter(share, constraints.unit_interval) for name, share in shares}
        return fitting.with_prefixes(one._parameters() for one in self.components) | own

    def _replace(self, values: Values) -> Self:
        other = copy.copy(self)
        other.weights = fitting.weights_of(values, len(self.components))
        other.components = tuple(
            one._replace({name: values[f"components.{k}.{name}"] for name in one._parameters()})
            for k, one in enumerate(self.components)
        )
        return other

    def _arguments(self) -> dict[str, Any]:
        return {"components": list(self.components), "weights": self.weights}

    def _element_columns(self) -> dict[str, Sequence[int | None]]:
        return fitting.with_prefixes(one._element_columns() for one in self.components)

    def _fit_hints(self) -> FitHints:
        return fitting.mixture_hints(self.components, bool(self.batch_shape))


def _stacked(parts: Sequence[Array]) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*parts), -1)
