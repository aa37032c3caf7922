"""The probability of a box, or the likelihood of a row of points and intervals.

Each column in turn is drawn from its law given the earlier ones, cut to its interval. The product
of the intervals' probabilities, and of the densities of the exact cells, has the answer as its
mean. This is the separation of variables of Genz (1992), Journal of Computational and Graphical
Statistics 1, 141–149.

Each row has its own order: as far as the vine allows, exact cells come first, and then intervals
from the narrowest. Columns that are unconstrained come last, and need no draw.
"""

import functools
import itertools
import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from igjax._jax import by_kind, loops, tuning
from igjax._numerics import from_logit
from igjax._programs import is_laid_out_by_row
from igjax._sampling import distance, integral, module_of, sobol_logits
from igjax.copulas import Kind
from igjax.copulas.vine.evaluation import _host as host, _traced as traced
from igjax.copulas.vine.structure import Chain, Structure, plans
from igjax.core import Columns

# A trace holds a plan for every order of this many columns. Above that it holds two for each first
# column, and above the second number only one in all.
_EVERY_ORDER_UP_TO, _EVERY_START_UP_TO = 4, 50


class Boxes(NamedTuple):
    """The boxes of some rows. The ends are logits, with the columns on the last axis."""

    structure: Structure
    pairs: host.Pairs
    given: Columns
    """The columns on whose values the answer is conditional."""
    rest: Columns
    """The others, in an order that the vine allows."""
    low: Any
    high: Any
    exact: Any

    def log_mass(self, kinds: tuple[Kind | None, ...]) -> tuple[Any, Any]:
        """Give each row's log-likelihood, and its standard error.

        `kinds` has the kind of each column where all rows share it, and otherwise None.
        """
        xp = module_of(self.low, self.high, self.exact)
        shape = host.shape_of(self.pairs, [x[..., 0] for x in self[-3:]])
        low, high, exact = (
            xp.broadcast_to(x, (*shape, self.structure.dim)).reshape(-1, self.structure.dim)
            for x in self[-3:]
        )
        flat = self._replace(low=low, high=high, exact=exact)
        with np.errstate(invalid="ignore"):
            found = flat._on_host(shape) if xp is np else flat._in_trace(shape, kinds)
        return found[0].reshape(shape), found[1].reshape(shape)

    def _widths(self) -> Any:
        """Give each cell's probability, by which the columns are put in order."""
        xp = module_of(self.low, self.high)
        widths = xp.maximum(distance(from_logit(self.low), from_logit(self.high)), 0)
        is_free = (self.low == -np.inf) & (self.high == np.inf)
        return xp.where(self.exact, -1, xp.where(is_free, 2, widths))[..., list(self.rest)]

    def _on_host(self, shape: tuple[int, ...]) -> np.ndarray:
        widths, found = self._widths(), np.zeros((2, len(self.low)))
        kinds = kinds_of(self.low, self.high, self.exact)
        found[0] = np.where(np.isnan([self.low, self.high]).any((0, 2)), np.nan, -np.inf)
        wishes = np.array(self.rest)[widths.argsort(1, kind="stable")]

        def task(row: int) -> tuple[tuple[Chain, ...], Columns]:
            wish = tuple(wishes[row].tolist())
            return _chains(self.structure, self.given, wish), tuple(kinds[row].tolist())

        open_rows = np.flatnonzero((widths != 0).all(1) & ~np.isnan(found[0])).tolist()
        for rows in by_kind(open_rows, task):
            found[:, rows] = self._alike(*task(rows[0]), shape, np.array(rows))
        return found

    def _alike(
        self, chains: tuple[Chain, ...], kinds: Columns, shape: tuple[int, ...], rows: np.ndarray
    ) -> np.ndarray:
        """Do the rows that share an order and the kinds of their cells."""
        plan, dim = plans.box(self.structure, chains, kinds), self.structure.dim
        constrained = [chain.column for chain in chains]
        while constrained and kinds[constrained[-1]] == Kind.ABSENT:
            constrained.pop()
        drawn = [j for j in constrained[:-1] if kinds[j] != Kind.EXACT]

        def log_weight(rows: np.ndarray, logits: Any) -> np.ndarray:
            """Give an array of shape (points, rows)."""
            uniforms = dict(zip(drawn, logits, strict=True))
            inputs = [*self.low[rows].T, *self.high[rows].T]
            inputs += [
                uniforms[j][:, None] if j in uniforms else np.zeros((1, 1)) for j in range(dim)
            ]
            pairs = tuple(host.pair_at(pair, shape, rows) for pair in self.pairs)
            # All rounds have blocks of one size, and so share their programs.
            return host.follow(plan, pairs, inputs, tuning.VINE_BLOCK_ROWS if drawn else None)[0]

        found = np.zeros((2, len(rows)))
        if len(constrained) == 2 and all(kinds[j] in (Kind.BELOW, Kind.ABOVE) for j in constrained):
            # An orthant of the two columns of an edge in the first tree is that of its pair.
            for edge in {*self.structure.places}.intersection(chains[1].edges):
                pair = host.pair_at(self.pairs[self.structure.places[edge]], shape, rows)
                if "exact_cdf" in pair.offers and self.structure.ties.keys().isdisjoint(edge[:2]):
                    above = tuple(kinds[j] == Kind.ABOVE for j in edge[:2])
                    ends = np.where(above, *(end[rows][:, edge[:2]] for end in self[-3:-1]))
                    found[0] = host.log_orthant(pair, ends, above)
                    return found
        if not drawn:
            found[0] = log_weight(rows, [])[0]
            return found
        points = sobol_logits(integral.POINTS, len(drawn)).T
        size = tuning.VINE_HOST_POINTS // integral.POINTS
        for start in range(0, len(rows), size):
            block = rows[start : start + size]
            for i, first in enumerate(log_weight(block, points).T):
                own = functools.partial(log_weight, block[i : i + 1])
                tally = integral.refined(own, len(drawn), first)
                found[:, start + i] = tally.log_mean, tally.error
        return found

    def _in_trace(self, shape: tuple[int, ...], kinds: tuple[Kind | None, ...]) -> Any:
        """Take the rows one by one, so that each has its own order and number of rounds."""
        orders = _some_orders(self.structure, self.given, self.rest)
        ways = [plans.box(self.structure, chains, kinds) for chains in orders]
        columns = np.array([[self.rest.index(c.column) for c in chains] for chains in orders])
        dtype, size = self.low.dtype, max(len(self.rest) - 1, 1)

        def by_row(leaf: Array, event: int) -> Array:
            own = np.shape(leaf)[np.ndim(leaf) - event :]
            return jnp.broadcast_to(leaf, shape + own).reshape(math.prod(shape), *own)

        varying = {
            i: pair._map_leaves(by_row)
            for i, pair in enumerate(self.pairs)
            if pair.batch_shape and is_laid_out_by_row(pair)
        }

        @jax.checkpoint
        def one_row(_: None, row: Any) -> tuple[None, tuple[Array, Array]]:
            low, high, exact, widths, own = row
            pairs = tuple(own.get(i, pair) for i, pair in enumerate(self.pairs))
            # The best order starts with the narrowest cell, and then ends with the widest.
            ranks = jnp.argsort(jnp.argsort(widths))[columns]
            best = jnp.lexsort([*(-ranks[:, 1:].T), ranks[:, 0]])[0]
            order = jnp.asarray(columns)[best]
            later = jnp.cumsum((widths[order] < 2)[::-1])[::-1] - (widths[order] < 2)
            is_drawn = (widths[order] >= 0) & (later > 0)
            places = jnp.clip(jnp.cumsum(is_drawn) - 1, 0, size - 1)[jnp.argsort(order)]

            def log_weight(logits: Array) -> Array:
                uniforms = dict(zip(self.rest, logits[places], strict=True))
                inputs = [*low, *high, *(uniforms.get(j, 0.0) for j in range(len(low)))]
                return traced.follow_one(ways, best, pairs, [*inputs, *exact, *~exact])[0]

            used = (jnp.arange(size) < is_drawn.sum()).astype(dtype)
            tally = integral.traced(log_weight, used, (widths == 0).any())
            return None, (tally.log_mean, tally.error)

        widths = jax.lax.stop_gradient(self._widths())
        return loops.scan(one_row, None, (self.low, self.high, self.exact, widths, varying))[1]


def kinds_of(low: np.ndarray, high: np.ndarray, exact: np.ndarray) -> np.ndarray:
    """Tell each cell's `Kind` from the logits of its ends."""
    sides = low == -np.inf, high == np.inf
    kinds = [Kind.EXACT, Kind.ABSENT, Kind.BELOW, Kind.ABOVE]
    return np.select([exact, sides[0] & sides[1], *sides], kinds, Kind.BETWEEN)


@functools.lru_cache(1024)
def _chains(structure: Structure, given: Columns, wish: Columns) -> tuple[Chain, ...]:
    chains = structure.chains(given, wish)
    assert chains is not None
    return chains


def _some_orders(structure: Structure, given: Columns, rest: Columns) -> list[tuple[Chain, ...]]:
    wishes: Any = [rest]
    if len(rest) <= _EVERY_ORDER_UP_TO:
        wishes = itertools.permutations(rest)
    elif len(rest) <= _EVERY_START_UP_TO:
        wishes = [(j, *(k for k in rest[::way] if k != j)) for j in rest for way in (1, -1)]
    return list(dict.fromkeys(_chains(structure, given, wish) for wish in wishes))


def warn_if_rough(errors: Any) -> None:
    """Warn of the rows whose error is too large. Inside a trace that happens when it is run."""
    if module_of(errors) is np:
        return _warn(errors)
    is_rough = (errors > integral.ACCEPTED).any()
    jax.lax.cond(is_rough, lambda: jax.debug.callback(_warn, errors), lambda: None)


def _warn(errors: Any) -> None:
    errors = np.ravel(errors)
    if len(rows := np.flatnonzero(errors > integral.ACCEPTED)):
        place = f" in {len(rows)} of {len(errors)} rows, the first being row {rows[0]}"
        warnings.warn(
            "A probability under this vine may be off by more than 2%"
            f"{place * (len(errors) > 1)}: with the most points, its estimated standard error is "
            f"still {errors[rows].max():.1%}. Constrain fewer columns, or use a vine with fewer "
            "trees, such as learn_vine(data, trees=2).",
            RuntimeWarning,
            stacklevel=2,
        )
