"""How a factor copula answers the hooks of a copula, all from one integral.

The hooks take NumPy's arrays outside a trace, and JAX's inside one. Cells are logits, with the
columns on the last axis.
"""

import math
from typing import Any, Literal, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from igjax._jax import loops
from igjax._numerics import Tails, from_logit, open_uniform, solve
from igjax._programs import on_host_terms
from igjax._sampling import logits_of, module_of, reach
from igjax.copulas import ConditionalLaw, TwoTailedCopula
from igjax.copulas.factor._integral import Rows
from igjax.copulas.factor._latent import GivenCells, WithFactors, by_secants
from igjax.copulas.factor._links import Links
from igjax.copulas.factor._quadrature import with_rank
from igjax.copulas.vine import VineMarginal, uniforms
from igjax.copulas.vine.evaluation import take_step
from igjax.copulas.vine.structure import Action
from igjax.core import Columns, Corner


class FactorMethods(TwoTailedCopula):
    """The base of `Factor`, which sets these fields."""

    _layers: tuple[Links, ...]
    _codes: tuple[Columns, ...]
    """In each layer, the number of each column's factor."""

    def _runs_in_steps(self, arguments: Any) -> bool:
        return on_host_terms((self, arguments))

    def _conditional_methods(self, law: ConditionalLaw, value: Any) -> Any:
        return GivenCells(law) if self._runs_in_steps((law, value)) else law

    @property
    def _latent_columns(self) -> int:
        return sum(max(codes) + 1 for codes in self._codes)

    def _in_vine(self) -> tuple[Any, Columns]:
        links, group_links, *_ = *(links.each for links in self._layers), []
        vine = WithFactors.of(links, group_links, (*self._codes, ())[1])
        return vine, tuple(range(self._latent_columns, vine.dim))

    def _valid(self) -> Array:
        rank = len(self.batch_shape)
        return jnp.stack(jnp.broadcast_arrays(*(x.valid(rank) for x in self._layers))).all(0)

    def _has_costly_cdf(self) -> bool:
        return True

    def _cell_route(self) -> Literal["box"]:
        return "box"

    def _rows(self, low: Any, high: Any, exact: Any, means: Any = (None, None)) -> tuple[Rows, Any]:
        """Lay the rows along one axis, and give their shape. Without `exact` all are points."""
        xp, cells = module_of(low, high), (low, high, exact)
        shapes = (x.shape[:-1] for x in jax.tree.leaves(cells))
        shape = np.broadcast_shapes(self.batch_shape, *shapes)
        count = math.prod(shape)

        def flat(x: Any, event: int) -> Any:
            own = np.shape(x)[np.ndim(x) - event :]
            return xp.broadcast_to(x, shape + own).reshape(count, *own)

        def by_row(leaf: Any, event: int) -> Any:
            own = np.shape(leaf)[np.ndim(leaf) - event :]
            leaf = leaf if xp is np else jnp.asarray(leaf, low.dtype)
            return leaf.reshape(own) if np.size(leaf) == math.prod(own) else flat(leaf, event)

        low, high, exact = jax.tree.map(lambda x: flat(x, 1).T, cells)
        is_plain = xp is np and not self.batch_shape
        layers = self._layers if is_plain else tuple(x.map_leaves(by_row) for x in self._layers)
        ends = low[:, None] if exact is None else xp.stack([low, high], 1)
        return Rows(layers, ends, exact, self._codes, means), shape

    def _log_cells(self, low: Any, high: Any, exact: Any = None, **options: Any) -> Any:
        """Give the log-likelihood. By default, a cell whose ends are equal is a point."""
        xp = module_of(low, high)
        if exact is None and high is not low:
            exact = (low == high) & xp.isfinite(low)
        rows, shape = self._rows(low, high, exact, **options)
        return (
            rows.log_likelihood().reshape(shape) if math.prod(shape) else xp.zeros(shape, low.dtype)
        )

    def _log_prob(self, u: Tails) -> Array:
        return self._log_cells(z := _logits(u), z)

    def _log_box(self, low: Tails, high: Tails, exact: Array, intervals: int, quick: bool) -> Array:
        return self._log_cells(_logits(low), _logits(high), exact)

    def _orthant(self, u: Tails, above: Corner, given: Columns = ()) -> Array:
        xp, z = module_of(*u), _logits(u)
        is_given, sides = (with_rank(np.array(x), z.ndim) for x in (_flags(given, self.dim), above))
        low, high = xp.where(is_given | sides, z, -np.inf), xp.where(is_given | ~sides, z, np.inf)
        found = self._log_cells(low, high, is_given)
        if given:
            found -= self._select(given)._log_prob(u.columns(given)) if given[1:] else 0
        return xp.exp(found)

    def _odds(self, low: Any, high: Any, column: Any, z: Any) -> Any:
        """Give the logit of one column's cdf at z, given the cells of the others."""
        xp, z = module_of(low, z), z[..., None]
        rank = max(low.ndim, z.ndim, len(self.batch_shape) + 1)
        low, high, z, here = with_rank((low, high, z, xp.arange(self.dim) == column), rank)
        is_above = np.reshape([False, True], (2, *[1] * rank))
        starts = xp.where(here[None], xp.where(is_above, z[None], -np.inf), low[None])
        ends = xp.where(here[None], xp.where(is_above, np.inf, z[None]), high[None])
        below, above = self._log_cells(starts, ends, ((low == high) & ~here)[None])
        # Given a face, both can be 0. The column then keeps its own law.
        is_lost = (below == above) & xp.isinf(below)
        return xp.where(
            is_lost, z[..., 0], xp.where(is_lost, 0, below) - xp.where(is_lost, 0, above)
        )

    def _quantile(self, low: Any, high: Any, column: Any, goal: Any) -> Any:
        """Invert `_odds`."""
        xp = module_of(low, goal)
        goal = xp.broadcast_to(
            goal, np.broadcast_shapes(goal.shape, low.shape[:-1], self.batch_shape)
        )
        if xp is np:
            return by_secants(lambda z: self._odds(low, high, column, z), goal)

        def excess(z: Array, known: Any, wanted: Array) -> Array:
            factor, *cells = known
            return jnp.arcsinh(factor._odds(*cells, z)) - jnp.arcsinh(wanted)

        wanted, edge = jnp.where(jnp.isinf(goal), 0, goal), reach(goal.dtype)
        known = self, low, high, jnp.asarray(column, goal.dtype)
        root = solve(excess, wanted, (known, wanted), -edge, edge, method="newton")
        return jnp.where(jnp.isinf(goal), goal, root)

    def _rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails:
        return self._in_turn(u, given, rest, inverse=False)

    def _inverse_rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails:
        return self._in_turn(u, given, rest, inverse=True)

    def _in_turn(self, u: Tails, given: Columns, rest: Columns, inverse: bool) -> Tails:
        """Take the columns one by one. The work grows as the square of their number."""
        xp, z = module_of(*u), _logits(u)
        z = xp.broadcast_to(z, np.broadcast_shapes(z.shape, (*self.batch_shape, self.dim)))

        def step(cells: Any, column: Any) -> tuple[Any, Any]:
            own, (low, high) = z[..., column], cells
            if inverse:
                found = own = self._quantile(low, high, column, own)
            else:
                found = xp.where(
                    xp.isinf(own),
                    own,
                    self._odds(low, high, column, xp.where(xp.isinf(own), 0, own)),
                )
            here = with_rank(xp.arange(self.dim) == column, z.ndim)
            return tuple(xp.where(here, own[..., None], end) for end in cells), found

        is_given = with_rank(_flags(given, self.dim), z.ndim)
        cells = xp.where(is_given, z, -np.inf), xp.where(is_given, z, np.inf)
        if xp is jnp:
            return from_logit(jnp.moveaxis(loops.scan(step, cells, np.array(rest))[1], 0, -1))
        found = []
        for column in rest:
            cells, own = step(cells, column)
            found.append(own)
        return from_logit(np.stack(found, -1))

    def _chain(self, u: Tails, inverse: bool) -> Tails:
        xp, rest = module_of(*u), self._in_turn(u, (0,), tuple(range(1, self.dim)), inverse)
        firsts = (xp.broadcast_to(p[..., :1], rest.lower[..., :1].shape) for p in u)
        return Tails(*(xp.concatenate(both, -1) for both in zip(firsts, rest, strict=True)))

    def _sample(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Tails:
        size = (*shape, self._latent_columns + self.dim)
        if self._runs_in_steps(key):
            return self._from_uniforms(Tails.of(uniforms(key, size, np.dtype(dtype)).astype(float)))
        return self._from_uniforms(open_uniform(key, size, dtype))

    def _from_uniforms(self, w: Tails) -> Tails:
        xp, first = module_of(*w), self._latent_columns
        z = xp.moveaxis(_logits(w), -1, 0)
        layers, p = self._layers if xp is np else _in_dtype(self._layers, z.dtype), z[first:]
        for links, codes, v in reversed(
            list(zip(layers, self._codes, (z[:1], z[1:first]), strict=False))
        ):

            def quantile(link: Any, group: Any, own: Any, v: Any = v) -> tuple[Any, Any]:
                return take_step(Action.SECOND_QUANTILE, link, v[group], own)  # type: ignore[return-value]

            p = links.fold(quantile, codes, p, like=v)[1]
        return from_logit(xp.moveaxis(p + 0 * p.sum(0, keepdims=True), 0, -1))

    # The measures come from quasi-random draws of the vine.

    def _as_marginal(self) -> VineMarginal:
        return VineMarginal(*self._in_vine())

    def kendall_tau_matrix(self) -> Array:
        """Kendall's tau of each pair of columns, from draws, to about 3e-3."""
        return self._as_marginal().kendall_tau_matrix()

    def spearman_rho(self) -> Array:
        """The mean over all pairs of columns, from draws, to about 1e-3."""
        return self._spearman_rho()

    def kendall_tau(self) -> Array:
        """Kendall's tau of two columns, from draws, to about 3e-3."""
        return self._kendall_tau()

    def _tau_matrix(self) -> Array:
        return self.kendall_tau_matrix()

    def _spearman_rho(self) -> Array:
        return self._as_marginal().spearman_rho()

    def _kendall_tau(self) -> Array:
        if self.dim > 2:
            raise NotImplementedError(
                "A Factor has no one tau for more than two columns. Use kendall_tau_matrix(), or "
                "to_pandas() for the tau of each link."
            )
        return self.kendall_tau_matrix()[..., 0, 1]

    def _corner(self, above: Corner) -> NoReturn:
        raise NotImplementedError(
            "A Factor has no formula for its tail dependence. Use marginal([i, j]).cdf([p, p]) / p "
            "at a small p, or to_pandas() for the tails of each link."
        )

    def _tail_matrix(self, above: Corner) -> NoReturn:
        self._corner(above)


def _in_dtype(layers: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), layers)


def _flags(columns: Columns, dim: int) -> np.ndarray:
    return np.isin(np.arange(dim), columns)


def _logits(u: Tails) -> Any:
    if module_of(*u) is jnp:
        return logits_of(u)
    return logits_of(jax.tree.map(lambda p: np.asarray(p, float), u))
