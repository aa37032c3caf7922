"""The likelihood of rows of points and intervals, with the factors integrated out.

Given the common factor, each group is a model of one factor, for its columns' conditional cdfs. So
the integral over a group's factor is the same as that over the common one, at each of its nodes.
"""

import math
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from igjax._jax import for_one_answer, in_float64, loops, tuning
from igjax._programs import Program, map_in_threads
from igjax._sampling import module_of
from igjax.copulas.factor import _quadrature as quadrature
from igjax.copulas.factor._links import Links, column_terms
from igjax.copulas.factor._quadrature import NODES, Goal, Integrand, Search, bounded
from igjax.copulas.vine.evaluation import rows_of

# A probability is often a difference of others, and so gets more digits than a density.
_OF_POINTS, _OF_INTERVALS, _IN_FLOAT32 = Goal(20.0, 1e-6), Goal(32.0, 1e-7), Goal(16.0, 3e-4)
# Most of a group's integrals are at nodes of the common factor that turn out not to matter.
_INNER_ROUNDS = 16
# A row is reported if its transform is this many times the tolerance for points.
_REPORTED = 5


class Rows(eqx.Module):
    """Some rows, on the last axis of each array and of any parameters that differ by row."""

    layers: tuple[Links, ...]
    """The links of the factors to integrate over, and then those of the factors within."""
    ends: Any
    """The logits of the cells. The first axis has the columns, and the second one or two ends."""
    exact: Any
    """With two ends, it flags the cells that are points. Otherwise it is None."""
    groups: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    """In each layer, the factor of each column."""
    means: tuple[Any, ...] = (None, None)
    """In each layer, 1 for each factor by which to multiply the integrand, and else 0."""
    is_inner: bool = eqx.field(static=True, default=False)

    def log_likelihood(self) -> Any:
        """Give each row's, and report those that miss the tolerance."""
        xp = module_of(self.ends)
        logs, errors = self._on_host() if xp is np else self._in_blocks()
        errors = errors[0]
        if xp is np:
            _report(errors)
        elif not for_one_answer.value:  # A fit passes through parameters that suit no row.
            is_rough = misses_tolerance(errors).any()
            jax.lax.cond(is_rough, lambda: jax.debug.callback(_report, errors), lambda: None)
        return logs[0]

    def take(self, rows: Any) -> "Rows":
        """Keep some rows, which are counted through all the axes that the rows have."""
        xp, shape = module_of(self.ends, rows), self.ends.shape[2:]

        def own(leaf: Any, event: int) -> Any:
            if math.prod(np.shape(leaf)[: np.ndim(leaf) - event]) == 1:
                return leaf
            return rows_of(leaf, shape, rows, event) if xp is np else leaf[rows]

        def cells(x: Any) -> Any:
            lead = x.shape[: x.ndim - len(shape)]
            return xp.broadcast_to(x, lead + shape).reshape(*lead, -1)[..., rows]

        by_row = (any(link.batch_shape for link in links.examples) for links in self.layers)
        layers = (
            x.map_leaves(own) if flag else x for x, flag in zip(self.layers, by_row, strict=True)
        )
        ends, exact = jax.tree.map(cells, (self.ends, self.exact))
        return Rows(tuple(layers), ends, exact, self.groups, self.means, self.is_inner)

    def search(self) -> Search:
        """Find the nodes of each factor of the first layer, for NumPy's arrays of one row axis."""
        dim, _, count = self.ends.shape
        kinds = max(len(links.stacks) for links in self.layers)
        cells, columns = (x * kinds**2 for x in tuning.FACTOR_PROGRAM_FROM)
        if self.is_inner or (
            count * dim * NODES ** (len(self.layers) - 1) < cells and dim < columns
        ):
            return quadrature.search_on_host(
                lambda k: self.take(k)._integrand, self._like, self._goal
            )

        def of_block(rows: np.ndarray) -> Search:
            return jax.tree.map(np.asarray, _searched(self.take(rows)))

        with in_float64():
            found = map_in_threads(
                of_block, self._blocks(max(self._block_rows, 16) if count > 16 else 16)
            )
        return jax.tree.map(lambda *parts: np.concatenate(parts, -1)[..., :count], *found)

    def given(self, v: Any) -> tuple[Any, "Rows | None"]:
        """Give the terms of the first layer at the logits of its factors, and the rows within.

        The axes of `v` are the nodes, the factors, and then those of the rows.
        """
        v, has_more = v.swapaxes(0, 1), len(self.layers) > 1

        def terms(link: Any, group: Any, ends: Any, exact: Any) -> tuple[Any, Any]:
            return column_terms(link, v[0 if len(v) == 1 else group], ends, exact, has_more)

        logs, passed = self.layers[0].fold(terms, self.groups[0], self.ends, self.exact, like=v)
        if self.means[0] is not None:
            chosen = self.means[0].reshape(-1, *[1] * (v.ndim - 1))
            logs = logs - chosen * module_of(v).logaddexp(0, -v)
        if not has_more:
            return logs.swapaxes(0, 1), None
        exact = None if self.exact is None else self.exact[:, None]
        return logs.swapaxes(0, 1), Rows(
            self.layers[1:], passed, exact, self.groups[1:], self.means[1:], True
        )

    @property
    def _like(self) -> Any:
        shape = max(self.groups[0]) + 1, *self.ends.shape[2:]
        return module_of(self.ends).zeros(shape, self.ends.dtype)

    @property
    def _goal(self) -> Goal:
        goal = _OF_POINTS if self.exact is None else _OF_INTERVALS
        goal = goal if self.ends.dtype == np.float64 else _IN_FLOAT32
        return goal._replace(rounds=_INNER_ROUNDS) if self.is_inner else goal

    def _integrand(self, v: Any) -> tuple[Any, Any]:
        logs, inner = self.given(v)
        if inner is None:
            return logs, 0
        found, errors = inner._integrals()
        found = module_of(v).where(found != found, found, bounded(found))
        return logs + found.sum(0)[:, None], errors.sum(0)[:, None]

    def _integrals(self) -> tuple[Any, Any]:
        """Give the log of the integral over each factor of the first layer, and its error."""
        if module_of(self.ends) is jnp:
            return quadrature.traced(_integrand_of, self, self._like, self._goal)
        search = self.take(np.arange(math.prod(self.ends.shape[2:]))).search()
        with np.errstate(all="ignore"):
            return tuple(
                x.reshape(self._like.shape) for x in (search.log_value, search.whole_error)
            )

    def _on_host(self) -> np.ndarray:
        count, size = self.ends.shape[-1], tuning.FACTOR_HOST_POINTS // NODES ** len(self.layers)
        blocks = np.split(np.arange(count), range(size, count, size))
        return np.concatenate([self.take(rows)._integrals() for rows in blocks], -1)

    def _in_blocks(self) -> tuple[Array, Array]:
        if len(blocks := self._blocks(self._block_rows)) == 1:
            return self._integrals()
        found = loops.scan(lambda _, rows: (None, self.take(rows)._integrals()), None, blocks)[1]
        return jax.tree.map(lambda x: x.reshape(1, -1)[:, : self.ends.shape[-1]], found)

    @property
    def _block_rows(self) -> int:
        """A block is done when its slowest row is, and its terms stay in the processor's cache."""
        most = tuning.FACTOR_BLOCK_CELLS.here // len(self.ends)
        return max(min(tuning.FACTOR_BLOCK_POINTS.here, most) // NODES ** len(self.layers), 1)

    def _blocks(self, size: int) -> np.ndarray:
        count = self.ends.shape[-1]
        return np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)


@Program.long_running
def _searched(rows: Rows) -> Search:
    def of_block(_: None, places: Array) -> tuple[None, Search]:
        own = rows.take(places)
        like = own._like
        return None, quadrature.search_in_trace(own._integrand, like.shape, like.dtype, own._goal)

    count = rows.ends.shape[-1]
    found = loops.scan(of_block, None, rows._blocks(min(rows._block_rows, count)))[1]
    return jax.tree.map(
        lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)[..., :count], found
    )


def _integrand_of(rows: Rows) -> Integrand:
    return rows._integrand


def misses_tolerance(errors: Any) -> Any:
    return (
        errors > _REPORTED * (_OF_POINTS if errors.dtype == np.float64 else _IN_FLOAT32).tolerance
    )


def rough_notice(is_rough: np.ndarray) -> str:
    rows = np.flatnonzero(is_rough)
    place = f" in {len(rows)} of {is_rough.size} rows, the first being row {rows[0]}"
    return (
        f"The integral over a factor misses its tolerance{place * (is_rough.size > 1)}. A link may "
        "have a density that jumps, or be all but comonotone. Use smooth links, such as Gumbel or "
        "StudentT, and drop a column that repeats another."
    )


def _report(errors: Any) -> None:
    if (is_rough := misses_tolerance(np.asarray(errors))).any():
        message = f"{rough_notice(is_rough)} The relative error may be {np.nanmax(errors):.0e}."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
