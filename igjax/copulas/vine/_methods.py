"""How a vine answers the methods of a copula, from the laws of its edges."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from igjax._jax import common_dtype
from igjax._numerics import Tails, from_logit
from igjax._programs import on_host_terms
from igjax._sampling import logits_of, module_of
from igjax.copulas import (
    ConditionalLaw,
    Copula,
    Independence,
    Permuted,
    TwoTailedCopula,
    as_result,
)
from igjax.copulas.vine._conditional import InSteps, uniforms
from igjax.copulas.vine._in_trace import InTrace
from igjax.copulas.vine.evaluation import Laws, all_valid, measures
from igjax.copulas.vine.structure import Structure, Ties
from igjax.core import (
    Columns,
    Corner,
)


class VineMethods(TwoTailedCopula):
    """The base of `Vine`, which sets these fields."""

    order: Columns
    _keys: tuple[Columns, ...]
    _pairs: tuple[Copula, ...]
    _ties: tuple[tuple[int, Ties], ...] = ()

    # Outside a trace, the public methods run step by step, in NumPy.

    def _runs_in_steps(self, arguments: Any) -> bool:
        return on_host_terms((self, arguments))

    def _conditional_methods(self, law: ConditionalLaw, value: Any) -> Any:
        if law._intervals and self._cell_route() != "box":
            return law
        if self._runs_in_steps((law, value)):
            return InSteps(law)
        return law if law._intervals or law._copula is not self else InTrace(law)

    def _in_vine(self) -> tuple[Any, Columns]:
        return self, tuple(range(self.dim))

    def spearman_rho(self) -> Array:
        """The mean over all pairs of columns. Above two it comes from draws, to about 1e-3."""
        return self._from_draws(measures.mean_rho, super().spearman_rho)

    def _mean_rho(self, columns: Columns) -> Array:
        of_columns = functools.partial(measures.mean_rho, columns=columns)
        like = functools.partial(jnp.zeros, self.batch_shape, common_dtype(self))
        return self._from_draws(of_columns, lambda: of_columns(self._laws, like()))

    def kendall_tau_matrix(self) -> Array:
        """Kendall's tau of each pair of columns. Above two it comes from draws, to about 3e-3."""
        return self._from_draws(measures.tau_matrix, super().kendall_tau_matrix)

    def _from_draws(self, on_host: Callable[..., Any], compiled: Callable[[], Array]) -> Array:
        if self.dim == 2 or not self._runs_in_steps(()):
            return compiled()
        return as_result(on_host(self._laws, np.zeros(self.batch_shape)), common_dtype(self))

    def _unconditioned(self) -> int:
        return self.order[-1]

    # The hooks take NumPy's arrays outside a trace, and JAX's inside one.

    @property
    def _structure(self) -> Structure:
        dependent = tuple(type(pair._core()[0]) is not Independence for pair in self._pairs)
        return Structure.of(self.dim, self._keys, dependent, self._ties)

    @property
    def _laws(self) -> Laws:
        return Laws(self._structure, self._pairs, self.order)

    def _valid(self) -> Array:
        return all_valid(self._pairs, len(self.batch_shape))

    def _log_prob(self, u: Tails) -> Array:
        return self._laws.log_density(_columns(u))

    def _log_conditional(self, u: Tails, given: Columns, rest: Columns) -> Array:
        return self._laws.log_conditional(_columns(u), given, rest)

    def _rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails:
        return _joined(map(from_logit, self._laws.transform(_columns(u), given, rest, False)))

    def _inverse_rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails:
        return _joined(map(from_logit, self._laws.transform(_columns(u), given, rest, True)))

    def _chain(self, u: Tails, inverse: bool) -> Tails:
        first, *rest = self.order
        found = self._laws.transform(_columns(u), (first,), tuple(rest), inverse)
        by_column = dict(zip(rest, found, strict=True))
        return _joined(
            u.column(j) if j == first else from_logit(by_column[j]) for j in range(self.dim)
        )

    def _sample(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Tails:
        if not self._runs_in_steps(key):
            return super()._sample(key, shape, dtype)
        w = uniforms(key, (*shape, self.dim), np.dtype(dtype))
        draws = self._chain(Tails.of(w.astype(float)), inverse=True)
        for side in draws:
            side[np.isnan(side).any(-1)] = np.nan
        return draws

    def _orthant(self, u: Tails, above: Corner, given: Columns = ()) -> Array:
        if len(rest := tuple(j for j in range(self.dim) if j not in given)) == 1:
            return self._rosenblatt(u, given, rest).column(0)[above[rest[0]]]
        if module_of(*u) is jnp and self._has_exact_cdf():
            return self._as_pair()._orthant(u, above)
        return module_of(*u).exp(self._laws.log_orthant(_logits(u), above, given))

    def _has_exact_cdf(self) -> bool:
        return self.dim == 2 and "exact_cdf" in self._as_pair().offers

    def _has_costly_cdf(self) -> bool:
        return not self._has_exact_cdf() or self._as_pair()._has_costly_cdf()

    def _has_all_marginals(self) -> bool:
        return self.dim == 2

    def _cell_route(self) -> Literal["box", "patterns"]:
        return "patterns" if self._has_exact_cdf() else "box"

    def _log_box(self, low: Tails, high: Tails, exact: Array, intervals: int, quick: bool) -> Array:
        return self._laws.log_box(_logits(low), _logits(high), exact)

    def _as_pair(self) -> Copula:
        if not self._pairs:
            return Independence()
        (key,), (pair,) = self._keys, self._pairs
        return pair if key == (0, 1) or pair.exchangeable else Permuted(pair, key)

    def _only_of_a_pair(self, what: str) -> Copula:
        if self.dim > 2:
            raise NotImplementedError(
                f"A Vine has no {what} for more than two columns. Use kendall_tau_matrix(), or "
                "to_pandas() for the tau and the tails of each edge."
            )
        return self._as_pair()

    def _kendall_tau(self) -> Array:
        return self._only_of_a_pair("one tau")._kendall_tau()

    def _corner(self, above: Corner) -> Array:
        return self._only_of_a_pair("tail dependence")._corner(above)

    def _tail_matrix(self, above: Corner) -> Array:
        return self._only_of_a_pair("tail dependence")._tail_matrix(above)

    def _kendall(self, w: Tails) -> Tails:
        return self._as_pair()._kendall(w) if self.dim == 2 else super()._kendall(w)

    def _spearman_rho(self) -> Array:
        if self.dim == 2:
            return self._as_pair()._spearman_rho()
        return measures.mean_rho(self._laws, jnp.zeros(self.batch_shape, common_dtype(self)))

    def _tau_matrix(self) -> Array:
        if self.dim == 2:
            return self._as_pair()._tau_matrix()
        return measures.tau_matrix(self._laws, jnp.zeros(self.batch_shape, common_dtype(self)))


def _logits(u: Tails) -> Any:
    return logits_of(jax.tree.map(lambda p: np.asarray(p, float), u) if module_of(*u) is np else u)


def _columns(u: Tails) -> list[Any]:
    z = _logits(u)
    return list(np.moveaxis(z, -1, 0).copy() if module_of(z) is np else jnp.unstack(z, axis=-1))


def _joined(columns: Iterable[Tails]) -> Tails:
    lower, upper = zip(*columns, strict=True)
    xp = module_of(*lower)
    return Tails(*(xp.stack(xp.broadcast_arrays(*side), -1) for side in (lower, upper)))
