"""The hooks through which the rest of igjax uses a copula.

A point reaches a hook as `Tails`: in the closed cube, in the dtype of the parameters, and already
broadcast against them. A result may leave out the axes along which it is constant.

By default each hook is derived from the family's public formulas. igjax's own families override
them, to keep the digits of both tails.
"""

import itertools
from typing import Any, ClassVar, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from igjax._jax import any_column, in_common_dtype, join_columns, to_rank
from igjax._numerics import Tails, finite_logit, open_uniform
from igjax.copulas._kendall import pair_kendall
from igjax.copulas.derived import Derived
from igjax.core import Columns, Corner, Parametric, clamp
from igjax.special import normal_tails


class CopulaInterface(Parametric):
    exchangeable: Any = False

    def _derived(self) -> Derived:
        return Derived(self, tuple(range(self.dim)))

    def _log_prob(self, u: Tails) -> Array:
        return self._derived().log_prob(u)

    def _for_density_at(self, u: Array) -> Any:
        """Give a stand-in that holds the work which all blocks of these points can share."""
        return self

    def _orthant(self, u: Tails, above: Corner, given: Columns = ()) -> Array:
        """Find the probability that each column is below u, or `above` it, given some columns."""
        return self._derived().orthant(u, above, given)

    def _rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails:
        """Find the cdf of each column of `rest`, given `given` and the earlier ones of `rest`."""
        return self._derived().chain(u, given, rest, inverse=False)

    def _inverse_rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails:
        """Invert `_rosenblatt`. In `u`, the columns of `rest` hold probabilities."""
        return self._derived().chain(u, given, rest, inverse=True)

    def _chain(self, u: Tails, inverse: bool) -> Tails:
        """Apply Rosenblatt's transform to all columns, or undo it."""
        step = self._inverse_rosenblatt if inverse else self._rosenblatt
        rest = step(u, (0,), tuple(range(1, self.dim)))
        return jax.tree.map(lambda a, b: join_columns(a[..., :1], b), u, rest)

    def _sample(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Tails:
        return self._chain(open_uniform(key, (*shape, self.dim), dtype), inverse=True)

    _extra_scores: ClassVar[int] = 0

    @property
    def _latent_columns(self) -> int:
        """How many uniforms `_from_uniforms` takes before those of the columns."""
        return 0

    def _from_uniforms(self, w: Tails) -> Tails:
        """Turn independent uniforms into a draw, by the quickest smooth map."""
        return self._chain(w, inverse=True)

    def _from_scores(self, scores: Array) -> Tails:
        """Turn independent normal scores into a draw: one a column, and then `_extra_scores` more.

        Importance sampling does best where a joint extreme lies in one direction of the scores.
        """
        return self._chain(normal_tails(scores), inverse=True)

    def _marginal(self, columns: Columns) -> Any:
        """Return the copula of two or more columns, which are not simply all in their order."""
        raise NotImplementedError

    def _kendall_tau(self) -> Array:
        return self._derived().kendall_tau()

    def _spearman_rho(self) -> Array:
        return self._derived().spearman_rho()

    def _corner(self, above: Corner) -> Array:
        """Find the coefficient of tail dependence in one corner of the cube."""
        return self._derived().tail_dependence(above)

    def _tau_matrix(self) -> Array:
        """Lay each pair's tau on the last two axes, or just one if all are alike.

        The diagonal may hold anything.
        """
        if self.exchangeable or self.dim == 2:
            return self._select((0, 1))._kendall_tau()[..., None, None]
        pairs = itertools.combinations(range(self.dim), 2)
        taus = jnp.broadcast_arrays(*(self._select(pair)._kendall_tau() for pair in pairs))
        return symmetric_matrix(jnp.stack(taus, -1), self.dim)

    def _tail_matrix(self, above: Corner) -> Array:
        """Do the same for tail dependence, with each column on its own side of `above`."""
        if len(set(above)) == 1 and (self.exchangeable or self.dim == 2):
            return self._select((0, 1))._corner(above[:2])[..., None, None]
        pairs = itertools.combinations(range(self.dim), 2)
        tails = (self._select((i, j))._corner((above[i], above[j])) for i, j in pairs)
        return symmetric_matrix(jnp.stack(jnp.broadcast_arrays(*tails), -1), self.dim)

    def _kendall(self, w: Tails) -> Tails:
        """Find P(C(U) ≤ w), for a level that is neither 0 nor 1."""
        if self.dim > 2:
            raise NotImplementedError(
                f"Kendall's distribution of {self._label()} is known only for two columns. Take "
                "marginal([i, j]), or count how often cdf(draws) is at most w."
            )
        return pair_kendall(self, w)

    def _log_edge_distance(self, u: Tails) -> Array | None:
        """See `Parametric._log_edge_distances`."""
        return None

    def _cdf_to_rounding(self, u: Tails) -> Array:
        """A pair's cdf, for which an absolute error of about 1e-15 will do."""
        return self._orthant(u, (False, False))

    def _h_functions(self, u: Tails, z: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        """Give a pair's log density, and the logit of each column's cdf given the other.

        That is what a vine needs. `z` has the logits of the two columns of `u`.
        """
        first, second = (self._rosenblatt(u, (1 - j,), (j,)).column(0) for j in (0, 1))
        return self._log_prob(u), finite_logit(first), finite_logit(second)

    # A vine gives only some conditional laws, and outside a trace it runs edge by edge.

    def _unconditioned(self) -> int:
        """Give the column that `_chain` takes last, and so conditions nothing on."""
        return self.dim - 1

    def _runs_in_steps(self, arguments: Any) -> bool:
        """Whether the hooks take NumPy's arrays in this call, in place of being compiled."""
        return False

    def _conditional_methods(self, law: Any, value: Any) -> Any:
        """Give what stands in for the compiled methods of a conditional law."""
        return law

    def _has_all_marginals(self) -> bool:
        """Whether any columns have a copula with formulas, which needs no integral."""
        return "marginal" in self.offers

    # Censored and discrete rows. A family can offer a quicker route than pattern by pattern.

    def _has_costly_cdf(self) -> bool:
        """Whether the probability of an orthant takes milliseconds for each row."""
        return False

    def _has_cheap_density(self) -> bool:
        """Whether the density is a short formula, which is quick to compile for any block."""
        return False

    def _cell_route(self) -> Literal["partial", "box", "patterns"]:
        """Say which of the next two hooks to use, or "patterns" for neither."""
        return "patterns"

    def _log_partial(self, u: Tails, exact: Array) -> Array:
        """The log derivative of the cdf in the `exact` cells, which may differ from row to row."""
        raise NotImplementedError

    def _log_box(self, low: Tails, high: Tails, exact: Array, intervals: int, quick: bool) -> Array:
        """The log density in the `exact` cells, integrated from `low` to `high` in the others.

        No row has more than `intervals` of those that do not cover the whole of (0, 1).
        For `quick`, see `Box`.
        """
        raise NotImplementedError

    def _core(self) -> tuple[Any, Columns, Corner]:
        """The copula inside any wrappers, our column for each of its own, and which are flipped."""
        return self, tuple(range(self.dim)), (False,) * self.dim

    # What follows is not overridden.

    def _select(self, columns: Columns) -> Any:
        return self if columns == tuple(range(self.dim)) else self._marginal(columns)

    def _log_edge_distances(self, rows: Array) -> Array | None:
        copula, point, _ = self._prepare(rows)
        return copula._log_edge_distance(point)

    def _prepare(self, u: Array) -> tuple[Self, Tails, Array]:
        """The copula and clamped points as the hooks want them, and the rows that make sense."""
        copula, u = in_common_dtype((self, u))
        u = jnp.broadcast_to(u, np.broadcast_shapes((*self.batch_shape, self.dim), u.shape))
        valid = to_rank(copula._valid(), u.ndim - 1) & ~any_column(jnp.isnan(u))
        return copula, Tails.of(clamp(u)), valid


def symmetric_matrix(pairs: Array, dim: int) -> Array:
    """Spread values on the last axis over the pairs of columns, with anything on the diagonal."""
    places = np.zeros((dim, dim), int)
    places[np.triu_indices(dim, 1)] = np.arange(pairs.shape[-1])
    return pairs[..., places + places.T]


def joe_tau(chance: Array, dim: int) -> Array:
    """Kendall's tau in any dimension, from the chance that one draw is below another in all."""
    return (2 * chance - 0.5 ** (dim - 1)) / (1 - 0.5 ** (dim - 1))
