"""Exact draws of a hierarchical copula, from frailties that are revealed a piece at a time.

A column is x = E / V for its node's frailty V. That is a sum of pieces, one for each unit of the
parent's frailty: jumps of a tilted stable law, or Sibuya, logarithmic or geometric families. There
can be 1e300 of them, but x is the first of their clocks to ring, and so singles out only one. The
pieces not yet met stay summed in their Laplace transform, exp(−V h). The piece that rings has the
size-biased, tilted law, which for every `PowerLink` is a gamma, or 1 plus a gamma-mixed Poisson.
So a column costs one step for each level above it, whatever the size of the frailties.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from igjax.copulas._tree_plan import Joint, by_kind, stack
from igjax.special._draws import log_exponential, log_standard_gamma
from igjax.special._elementary import log
from igjax.special._logspace import HUGE, bounded_exp, log1mexp, log_hazard, logaddexp


class _Known(NamedTuple):
    """What the columns drawn so far have revealed of a node."""

    log_t: Array
    log_h: Array
    log_mass: Array
    """The pieces met. For a count, the mean of a Poisson number of units that have never rung."""
    rung: Array
    """For a count, the units that have."""
    met: Array
    """How many of the parent's units have had their family in this node revealed."""


class _Race(NamedTuple):
    log_step: Array
    """How far the node's argument grows until the first clock rings."""
    level: Array
    """That clock's."""
    fresh: Array
    """Whether it had never rung."""


def log_draws(key: Array, joints: list[Joint], shape: tuple[int, ...], dtype: Any) -> Array:
    """log x, with the columns first."""
    paths, depths = _paths(joints)
    # The last node stands for the constant frailty 1 above the root.
    counts = jnp.array([joint.link.falling for joint in joints] + [True])
    with_link = _dispatcher(joints, len(shape))
    zeros = jnp.zeros((len(joints) + 1, *shape), dtype)
    start = _Known(zeros - HUGE, zeros - HUGE, zeros - HUGE, zeros.at[-1].set(1), zeros)

    def column(state: _Known, inputs: tuple[Array, Array, Array]) -> tuple[_Known, Array]:
        key, path, depth = inputs

        def descend(level: Array, race: _Race) -> _Race:
            node, known = path[level], _at(state, path[level])
            log_t = with_link(node, lambda link: link.down(logaddexp(known.log_h, race.log_step)))
            step = jnp.where(race.log_step < HUGE, _difference(log_t, known.log_t), HUGE)
            return compete(level, race._replace(log_step=step))

        def compete(level: Array, race: _Race) -> _Race:
            node = path[level]
            met = jnp.where(level < depth, state.met[path[level + 1]], 0)
            step, fresh = _first_clock(
                jax.random.fold_in(key, 2 * level), _at(state, node), met, counts[node]
            )
            own = _Race(step, level, fresh)
            return jax.tree.map(functools.partial(jnp.where, step < race.log_step), own, race)

        def ascend(i: Array, carry: tuple[_Known, Array]) -> tuple[_Known, Array]:
            (state, log_step), level = carry, depth - i
            node, known = path[level], _at(state, path[level])
            log_t = logaddexp(known.log_t, log_step)
            log_h, log_rate, *weights = with_link(node, lambda link: _law(link, log_t))
            piece = log_rate + _log_piece(jax.random.fold_in(key, 2 * level + 1), *weights)
            found, is_count = level > race.level, counts[node]
            log_mass = known.log_mass - jnp.where(is_count, bounded_exp(log_step), 0)
            new = _Known(
                log_t,
                log_h,
                jnp.where(found, logaddexp(log_mass, piece), log_mass),
                known.rung + (is_count & (found | ((level == race.level) & race.fresh))),
                known.met + (is_count & found),
            )
            state = jax.tree.map(lambda all_, one: all_.at[node].set(one), state, new)
            return state, _difference(log_h, known.log_h)

        never = _Race(zeros[0] + HUGE, jnp.zeros(shape, jnp.int32), jnp.zeros(shape, bool))
        race = lax.fori_loop(jnp.int32(1), depth + 1, descend, compete(jnp.int32(0), never))
        return lax.fori_loop(jnp.int32(0), depth, ascend, (state, race.log_step))[0], race.log_step

    return lax.scan(column, start, (jax.random.split(key, len(paths)), paths, depths))[1]


def _at(state: _Known, node: Array) -> _Known:
    return _Known(*(field[node] for field in state))


def _paths(joints: list[Joint]) -> tuple[np.ndarray, np.ndarray]:
    """For each column, the nodes from above the root down to its own, padded; and that one's level."""
    chains: list[list[int]] = []
    for i, joint in enumerate(joints):
        chains.append([*([len(joints)] if joint.parent is None else chains[joint.parent]), i])
    owners = sorted((j, i) for i, joint in enumerate(joints) for j in joint.columns)
    width = max(map(len, chains)) + 1
    paths = [np.pad(chains[i], (0, width - len(chains[i]))) for _, i in owners]
    return np.array(paths, np.int32), np.array([len(chains[i]) - 1 for _, i in owners], np.int32)


def _dispatcher(joints: list[Joint], rank: int) -> Callable[[Array, Callable[[Any], Any]], Any]:
    """`f(link)` for a node that is only known at run time, compiled once for each kind of link."""
    groups = by_kind(range(len(joints)), lambda i: jax.tree.structure(joints[i].link))
    stacks = [stack([joints[i].link for i in group], rank) for group in groups]
    places = {i: (kind, k) for kind, group in enumerate(groups) for k, i in enumerate(group)}
    table = jnp.array([places[i] for i in range(len(joints))], jnp.int32)

    def with_link(node: Array, f: Callable[[Any], Any]) -> Any:
        def branch(links: Any) -> Any:
            return f(jax.tree.map(lambda leaf: leaf[table[node, 1]], links))

        return lax.switch(table[node, 0], [functools.partial(branch, links) for links in stacks])

    return with_link


def _law(link: Any, log_t: Array) -> list[Array]:
    log_h, _, log_rate = link.local(log_t)
    return jnp.broadcast_arrays(log_h, log_rate, *link.weights())


def _log_piece(key: Array, across: Array, along: Array) -> Array:
    """A revealed piece, in units of the rate. A child as weak as its parent has none to reveal."""
    real = along > 0
    scale, shape = jnp.where(real, across, 1), jnp.where(real, along / across, 1)
    return jnp.where(real, log(scale) + log_standard_gamma(key, shape, shape.shape), -HUGE)


def _first_clock(key: Array, known: _Known, met: Array, is_count: Array) -> tuple[Array, Array]:
    """The log step at which the revealed part of a frailty rings, and whether by a fresh unit."""
    old, new = log_exponential(key, (2, *met.shape), met.dtype)
    old = jnp.where(known.rung > met, old - log(known.rung - met), HUGE)
    share = new - known.log_mass
    # A Poisson number of units can be 0, and then none ever rings.
    counted = jnp.where(share < 0, log_hazard(log1mexp(share), share), HUGE)
    new = jnp.where(is_count, counted, jnp.where(share < HUGE / 2, share, HUGE))
    return jnp.minimum(old, new), new < old


def _difference(log_high: Array, log_low: Array) -> Array:
    """log(high − low). Where rounding has put them out of order, one rounding step."""
    least = float(jnp.finfo(log_high.dtype).eps)
    return log_high + log1mexp(jnp.minimum(log_low - log_high, -least))
