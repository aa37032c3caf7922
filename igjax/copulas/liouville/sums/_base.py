"""The laws of sums of the columns of a Liouville vector X = R × Dirichlet(α).

A sum of columns whose shapes add up to a is distributed as R × Beta(a, Σα − a), which depends on
the columns only through a. A single column and the radius are special cases. If ψ is the survival
function for a = 1, the sum has the density xᵃ⁻¹ |ψ⁽ᵃ⁾(x)| / Γ(a) (McNeil and Nešlehová, 2010).

Points are z = log x, and probabilities are logits, called `odds`. The methods of `ColumnSums` can
be differentiated in forward mode only. The `sum_log_*` functions wrap them for use in any mode.
"""

import functools
import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from jax.tree_util import PyTreeDef

from igjax._jax import common_shape, elementwise, loops, restrict, tuning, with_derivative
from igjax._numerics import (
    BinadeTable,
    log_softplus,
    logaddexp,
    logit,
    open_uniform,
    softplus,
    solve,
)

# The tables cover cumulative hazards between these powers of 2: both tails down to 6e-8 at least.
_TABLE_SPAN = (-24, 5)
# The rounding of the integrals, in the quantile and in the log density. A start needs no digits.
_ULPS = (2**30, 256, 1024)


class ColumnSums(eqx.Module):
    """The laws of all sums of columns. Each method takes the sum's shape a."""

    def log_density(self, a: Array, z: Array) -> Array:
        """Return the log density of the log of the sum, at z."""
        raise NotImplementedError

    def log_radial_density(self, a: Array, z: Array) -> Array:
        """Return `log_density` for the sum of all columns, which is the radius."""
        return self.log_density(a, z)

    def odds(self, a: Array, z: Array) -> tuple[Array, Array]:
        """Return the logit of the cdf at z, and `log_density`."""
        raise NotImplementedError

    def given(self, g: Array, log_s: Array) -> "ColumnSums":
        """Condition on some columns, whose shapes sum to g and whose values sum to s."""
        raise NotImplementedError

    def centre(self, a: Array) -> Array:
        """Return a typical z, from which a search for a quantile can start."""
        raise NotImplementedError

    def end(self) -> Array | None:
        """Return the z at the upper end of the support, or None if none is known."""
        return None

    def log_edge_distance(self, z: Array) -> Array | None:
        """Return the log distance from a log radius z to the edge of its support, or None."""
        return None

    def log_radius(self, key: Array, a: Array, shape: tuple[int, ...]) -> Array:
        """Draw the log of the sum of all columns."""
        return sum_log_quantile(self, a, logit(open_uniform(key, shape, a.dtype)))

    def radial_quantile(self, a: Array, odds: Array) -> Array:
        """Return `quantile` for the sum of all columns, which is the radius."""
        return self.quantile(a, odds)

    def _squeeze(self, v: Array) -> tuple[Array, Array | float]:
        """Map any real v to a z below the end of the support. Return z and log dz/dv."""
        end = self.end()
        return (v, 0.0) if end is None else (-logaddexp(-v, -end), -softplus(v - end))

    def quantile(self, a: Array, odds: Array) -> Array:
        """Return the z at which the logit of the cdf is `odds`."""
        return self._quantile(a, odds, with_density=False)[0]

    def quantile_and_density(self, a: Array, odds: Array) -> list[Array]:
        """Return `quantile`, and `log_density` there."""
        return self._quantile(a, odds, with_density=True)

    def _quantile(self, a: Array, odds: Array, with_density: bool) -> list[Array]:
        def find(sums: ColumnSums, a: Array, odds: Array, guess: Array) -> list[Array]:
            v, z = sums._search(a, odds, guess)
            return [v, z, sums.log_density(a, z)] if with_density else [v, z]

        if odds.size < tuning.QUANTILE_TABLE_FROM.here or math.prod(common_shape((self, a))) > 1:
            return find(self, a, odds, self.centre(a))[1:]
        sums, shape = jax.tree.map(lambda leaf: leaf.reshape(1), (self, a))
        solve_at, ulps = functools.partial(find, sums, shape), _ULPS[: 2 + with_density]
        found = _by_table(solve_at, odds.ravel(), sums.centre(shape), ulps)
        return [values.reshape(odds.shape) for values in found[1:]]

    def _search(self, a: Array, odds: Array, guess: Array) -> tuple[Array, Array]:
        """Find the quantile by Newton's method, as the v of `_squeeze` and as z."""

        def excess(v: Array, sums: ColumnSums, a: Array, goal: Array) -> tuple[Array, Array]:
            # The log cumulative hazard is close to linear in z where the logit is not.
            z, log_slope = sums._squeeze(v)
            found, log_density = sums.odds(a, z)
            value = log_softplus(found)
            return value - goal, jnp.exp(log_density + softplus(found) - value + log_slope)

        guess = jnp.broadcast_to(guess, common_shape((self, a, odds)))
        guess, args = lax.stop_gradient((guess, (self, a, log_softplus(odds))))
        v = solve(excess, guess, args, method="newton", has_slope=True)
        (leaves, tree), z = jax.tree.flatten((self, a)), args[0]._squeeze(v)[0]
        return v, with_derivative(functools.partial(_quantile_change, tree), z, [*leaves, odds])

    def log_derivative(self, a: Array, z: Array) -> Array:
        """Return log |ψ⁽ᵃ⁾(x)|, where ψ is the survival function of a column of shape 1."""
        return self.log_density(a, z) + gammaln(a) - a * z


def _by_table(
    find: Callable[[Array, Array], list[Array]], odds: Array, centre: Array, ulps: Sequence[int]
) -> list[Array]:
    """Interpolate `find(odds, guess)`, whose first result serves as a guess. Derivatives follow.

    The first round solves at the nodes. Each later one solves as many rows, from the first that
    the table has failed for. So the search, which is slow to compile, appears only once.
    """
    hazards = BinadeTable.nodes(_TABLE_SPAN, odds.dtype)
    nodes, size = jnp.asarray(hazards + np.log(-np.expm1(-hazards)), odds.dtype), len(hazards)

    def advance(state: tuple[Array, Array, list[Array]]) -> tuple[Array, Array, list[Array]]:
        is_first, unsolved, values = state
        start = jnp.argmax(unsolved)
        rows, guess = (lax.dynamic_slice_in_dim(x, start, size) for x in (odds, values[0]))
        found = find(jnp.where(is_first, nodes, rows), jnp.where(is_first, centre, guess))

        def interpolate() -> tuple[Array, list[Array]]:
            table, hazard = BinadeTable.through(found, ulps, _TABLE_SPAN), softplus(odds)
            return ~table.covers(hazard), table.at(hazard)

        def replace() -> tuple[Array, list[Array]]:
            put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
            return put(unsolved, jnp.zeros(size, bool)), list(map(put, values, found))

        return jnp.asarray(False), *loops.cond(is_first, interpolate, replace)

    state = jnp.asarray(True), jnp.ones(odds.shape, bool), [jnp.zeros_like(odds)] * len(ulps)
    return loops.while_loop(lambda state: state[1].any(), advance, state)[2]


def _quantile_change(
    tree: PyTreeDef, z: Array, args: Sequence[Array], changes: dict[int, Array]
) -> Array:
    """Return the change in a quantile z under `changes` in its arguments, by implicit derivative.

    The slope in z comes from the density, which `odds` returns anyway. That saves one pass over the
    general rule of `as_root`.
    """

    def excess(*args: Array) -> tuple[Array, Array]:
        sums, a = jax.tree.unflatten(tree, args[:-1])
        odds, log_density = sums.odds(a, z)
        return odds - args[-1], log_density

    point, odds = [args[i] for i in changes], args[-1]
    at_root = restrict(excess, args, list(changes))
    (_, log_density), (drift, _) = jax.jvp(at_root, point, list(changes.values()))
    return -drift * jnp.exp(-log_density - softplus(odds) - softplus(-odds))


def _method(name: str) -> Callable[..., Array]:
    return elementwise(lambda sums, *args: getattr(sums, name)(*args))


sum_log_density = _method("log_density")
sum_log_radial_density = _method("log_radial_density")
sum_log_derivative = _method("log_derivative")
sum_log_quantile = _method("quantile")
sum_log_radial_quantile = _method("radial_quantile")
sum_log_odds = elementwise(lambda sums, a, z: sums.odds(a, z)[0])
