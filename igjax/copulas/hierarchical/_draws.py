"""Exact draws of a hierarchical copula, without ever drawing a whole frailty.

**The model.** Each node has a frailty V. Given its parent's frailty V′, which is 1 for the root,

    E[exp(−tV) | V′] = exp(−V′ h(t)),

where h is the node's link. A column at the node is u = ψ(x), with x exponential of rate V. The
usual sampler draws every V from the root down (McNeil, 2008; Hofert, 2011). But V is a sum whose
number of terms grows with V′, and under strong dependence V′ can be 1e300. Here the columns are
drawn in turn instead, each from its law given the earlier ones, and most of V stays integrated out.

**Pieces.** V is a sum of independent pieces. If V is continuous, they are the jumps of a
subordinator with Laplace exponent h, run for a time V′. If V is a count, each of the V′ units of
the parent contributes one piece, a number of units with the Laplace transform e⁻ʰ. Give each piece
an exponential clock whose rate is its size. Then x is the first time at which a clock rings, so a
column singles out just one piece. Call a piece revealed once that has happened.

Let t be the node's argument so far: the sum of x over its columns already drawn, plus the sum of
h(t) over its children. A piece of size w has stayed silent with probability exp(−tw). So the hidden
pieces have their original law tilted by that factor, and stay silent for a further time s with
probability exp(−[h(t + s) − h(t)]) for each unit of V′ that they come from. A wait of s at a node
is thus a wait of h(t + s) − h(t) at its parent.

**The piece that rings.** A hidden piece that rings when the argument is t has its law weighted by
w exp(−tw). For a continuous V, its Laplace transform at s is therefore h′(t + s) / h′(t). For a
`PowerLink` with weights (a, b) and rate r = r(t), which `ClassicalGenerator` defines, this equals
(1 + ars)^(−b/a). So the piece is

    G = ar × Gamma(b / a).

For a count, the same argument gives the piece's size less 1 the generating function
(1 + ar(1 − z))^(−b/a). The piece is then the unit that rang and Poisson(G) others. The Poisson
number is never drawn: only its mean is kept. If b = 0, the child equals its parent and G = 0.

**One column.** `_Known` holds each node's t, and the total m of its G. With E standard exponential:

1. Each node on the path from the root to the column draws the wait until its revealed part rings.
   For a continuous V, that is E / m. For a count it is the smaller of two waits. The n units that
   have rung before give E / n, leaving out those whose piece in the next node of the path is
   already revealed. The Poisson units stay silent with probability exp(−m (1 − e⁻ˢ)), which gives
   −log(1 − E / m), or no ring if E ≥ m.
2. Going down the path, the shortest wait s′ so far becomes the wait h⁻¹(h(t) + s′) − t of the next
   node's hidden pieces, and competes with that node's own. The shortest at the bottom is x.
3. Going back up, each t grows by the wait at its node. For a count, m is multiplied by e⁻ˢ, since
   the Poisson units that remain were silent for that long. Each node below the one that rang
   reveals a new piece at its new t, and adds G to m.

A column therefore costs a fixed amount of work for each level above it, whatever the size of the
frailties. Times and masses are held as logs, with `HUGE` for a clock that never rings.

McNeil (2008), Journal of Statistical Computation and Simulation 78, 567–581, and Hofert (2011),
Computational Statistics & Data Analysis 55, 57–70, give the frailty model and the laws of V.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from igjax._jax import PyTree, loops, restrict, with_derivative
from igjax._numerics import (
    HUGE,
    Tails,
    bounded_exp,
    log,
    log1mexp,
    log_exponential,
    log_hazard,
    log_standard_gamma,
    logaddexp,
)
from igjax._programs import stacked
from igjax.copulas.hierarchical._links import Link
from igjax.copulas.hierarchical._plan import Plan


class _Known(NamedTuple):
    """What the columns drawn so far have revealed of a node."""

    log_t: Array
    log_h: Array
    log_mass: Array
    """The log of m: the revealed mass, or for a count the mean number of its Poisson units."""
    rung: Array
    """For a count, the number of units that have rung at least once."""
    met: Array
    """For a count, the number of the parent's units whose piece in this node is revealed."""


class _Race(NamedTuple):
    """The earliest clock among the levels of a path that have been visited so far."""

    log_step: Array
    """The log of the wait until it rings, as an increase in the current node's argument."""
    level: Array
    """The level of the node that owns the clock. Level 0 is the constant above the root."""
    fresh: Array
    """Whether it belongs to a Poisson unit, which had never rung before."""


def log_draws(key: Array, plan: Plan, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Draw log x = log ψ⁻¹(u), with the columns first. Every link must be a `PowerLink`."""
    paths, depths = _paths(plan)
    # The last node stands for the constant frailty 1 above the root.
    counts = jnp.array([plan.links.kinds[kind].falling for kind, _ in plan.links.places] + [True])
    zeros = jnp.zeros((len(counts), *shape), dtype)
    start = _Known(zeros - HUGE, zeros - HUGE, zeros - HUGE, zeros.at[-1].set(1), zeros)

    def column(state: _Known, inputs: tuple[Array, Array, Array]) -> tuple[_Known, Array]:
        key, path, depth = inputs

        def descend(level: Array, race: _Race) -> _Race:
            node, known = path[level], _at(state, path[level])
            log_h = logaddexp(known.log_h, race.log_step)
            log_t = plan.links.switch(lambda link: link.down(log_h), node)
            step = jnp.where(race.log_step < HUGE, _difference(log_t, known.log_t), HUGE)
            return compete(level, race._replace(log_step=step))

        def compete(level: Array, race: _Race) -> _Race:
            node = path[level]
            met = jnp.where(level < depth, state.met[path[level + 1]], 0)
            clocks = log_exponential(jax.random.fold_in(key, 2 * level), stacked(2, shape), dtype)
            step, fresh = _first_clock(clocks, _at(state, node), met, counts[node])
            own = _Race(step, level, fresh)
            return jax.tree.map(functools.partial(jnp.where, step < race.log_step), own, race)

        def ascend(i: Array, carry: tuple[_Known, Array]) -> tuple[_Known, Array]:
            (state, log_step), level = carry, depth - i
            node, known = path[level], _at(state, path[level])
            log_t = logaddexp(known.log_t, log_step)
            log_h, log_rate, *weights = plan.links.switch(lambda link: _law(link, log_t), node)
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
        race = loops.fori_loop(jnp.int32(1), depth + 1, descend, compete(jnp.int32(0), never))
        return loops.fori_loop(jnp.int32(0), depth, ascend, (state, race.log_step))[
            0
        ], race.log_step

    return loops.scan(column, start, (jax.random.split(key, len(paths)), paths, depths))[1]


def _at(state: _Known, node: Array) -> _Known:
    return _Known(*(field[node] for field in state))


def _paths(plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's path from above the root to its node, padded, and that node's level."""
    paths = plan.paths
    width = max(map(len, paths)) + 2
    padded = np.array([[len(paths), *path] + [0] * (width - 1 - len(path)) for path in paths])
    depths, owners = np.array([len(path) for path in paths]), np.array(plan.owners)
    return padded[owners].astype(np.int32), depths[owners].astype(np.int32)


def _law(link: Link, log_t: Array) -> list[Array]:
    """Return log h(t), log r(t) and the weights (a, b) of a link, all in one shape."""
    at = link.up(log_t)
    return jnp.broadcast_arrays(at.log_h, at.log_rate, *link.weights(log_t))


def _log_piece(key: Array, across: Array, along: Array) -> Array:
    """Draw log(G / r) = log(a × Gamma(b / a)), with a = `across` and b = `along`.

    If b = 0 then G = 0, and the result is −`HUGE`.
    """
    real = along > 0
    scale, shape = jnp.where(real, across, 1), jnp.where(real, along / across, 1)
    return jnp.where(real, log(scale) + log_standard_gamma(key, shape, shape.shape), -HUGE)


def _first_clock(clocks: Array, known: _Known, met: Array, is_count: Array) -> tuple[Array, Array]:
    """Find the log wait until a node's revealed part rings, and say if a Poisson unit rang.

    `clocks` has the logs of two exponential draws. `met` units are left out, because the next node
    on the path accounts for them.
    """
    old, new = clocks
    old = jnp.where(known.rung > met, old - log(known.rung - met), HUGE)
    share = new - known.log_mass
    # A Poisson number of units can be 0, and then none ever rings.
    counted = jnp.where(share < 0, log_hazard(log1mexp(share), share), HUGE)
    new = jnp.where(is_count, counted, jnp.where(share < HUGE / 2, share, HUGE))
    return jnp.minimum(old, new), new < old


def _difference(log_high: Array, log_low: Array) -> Array:
    """Return log(high − low), but at least one rounding step of `high`, so that it is not NaN."""
    least = float(jnp.finfo(log_high.dtype).eps)
    return log_high + log1mexp(jnp.minimum(log_low - log_high, -least))


def with_draw_derivative(tree: PyTree, draws: Tails) -> Tails:
    """Return the draws unchanged, but differentiable in the tree's parameters.

    The derivative is that of the inverse Rosenblatt transform, with the uniform variables held at
    the Rosenblatt transform of the draws.
    """
    leaves, structure = jax.tree.flatten(tree)

    def change(value: Array, leaves: Sequence[Array], changes: dict[int, Array]) -> Array:
        w = jax.lax.stop_gradient(
            jax.tree.unflatten(structure, leaves)._chain(Tails(*value), inverse=False)
        )

        def redraw(*leaves: Array) -> Array:
            return jnp.stack(jax.tree.unflatten(structure, leaves)._chain(w, inverse=True))

        moved = restrict(redraw, leaves, list(changes))
        return jax.jvp(moved, [leaves[i] for i in changes], list(changes.values()))[1]

    return Tails(*with_derivative(change, jnp.stack(draws), leaves))
