"""The integral over a uniform factor, with nodes where each row's integrand is.

The rule is the trapezoid's in t, for the factor's logit z = centre + scale sinh t. The first round
spans all that a float can hold. Later ones close in on the nodes that matter, which may hold
several peaks, and then fill in between them. The rule's error is the integrand's Fourier transform
at the frequency of the nodes (Trefethen and Weideman, 2014, SIAM Review 56, 385–458). So a row is
done when the transform at under half that frequency, which its nodes show, is small.

Arrays have the rows on their last axis. Nodes are on the first. NumPy's arrays are worked on
outside a trace, and JAX's inside one.
"""

import enum
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from igjax._jax import loops, moving, restrict
from igjax._numerics import log
from igjax._sampling import module_of, reach

NODES = 32
LOWEST = -1e30
"""This stands for the log of 0, so that sums and differences stay finite."""
_LEVELS, _MOST_ZOOMS = 7, 8
# The logistic density has poles at ±iπ, and a scale beyond those would waste nodes.
_WIDEST = 2.5
# The transform is taken at so many cycles a node. At exactly a half, its phase could hide it.
_FREQUENCY = 0.45
# In round r, the nodes are moved on by this share of their spacing (van der Corput's sequence).
_OFFSETS = np.array([int(f"{r:06b}"[::-1], 2) / 64 for r in range(64)])

Integrand = Callable[[Any], tuple[Any, Any]]
"""Maps logits of the factor to the log of the integrand, and to the relative error of that."""


class Goal(NamedTuple):
    depth: float
    """Nodes are left out where the log of the integrand is this far below its greatest."""
    tolerance: float
    """That of the transform, beside the integral. The error is mostly below its square."""
    rounds: int = len(_OFFSETS)


class _Stage(enum.IntEnum):
    ZOOM = 0
    FILL = 1
    DONE = 2


class Window(NamedTuple):
    centre: Any
    scale: Any
    start: Any
    step: Any

    def nodes(self, places: Any) -> tuple[Any, Any]:
        """Give the logits at some numbers of steps from the start, and the logs of the weights."""
        xp, (centre, scale, start, step) = module_of(*self), (x[None] for x in self)
        # One exponential serves for sinh and cosh, which XLA's CPU compiler does not vectorise.
        grown, edge = xp.exp(start + step * _in_front(places, self.step)), reach(step.dtype)
        z = centre + scale * (grown - 1 / grown) / 2
        spacing = scale * step * (grown + 1 / grown) / 2
        log_weights = (np.log if xp is np else log)(spacing / (1 + xp.exp(-abs(z))) ** 2) - abs(z)
        return xp.clip(z, -edge, edge), log_weights


class Search(NamedTuple):
    """What is known of some integrals."""

    window: Window
    stage: Any
    rounds: Any
    """The rounds of nodes that have been laid in the window."""
    top: Any
    sums: Any
    """Over exp(`top`): the integral, its inner error, and the transform for each level."""
    error: Any

    @classmethod
    def begin(cls, like: Any) -> "Search":
        xp, zeros = module_of(like), module_of(like).zeros_like(like)
        end = math.asinh(reach(like.dtype) / 2)
        window = Window(zeros, zeros + 2, zeros - end, zeros + 2 * end / (NODES - 1))
        sums = xp.zeros((2 + 2 * _LEVELS, *like.shape), like.dtype)
        return cls(window, zeros, zeros + 1, zeros, sums, zeros)

    @property
    def log_value(self) -> Any:
        xp = module_of(self.top)
        found = self.top + xp.log(self.sums[0] / self.rounds)
        return xp.where(abs(self.top) >= -LOWEST / 2, xp.where(found < 0, -np.inf, np.inf), found)

    @property
    def whole_error(self) -> Any:
        return self.error + self.sums[1] / self.sums[0]

    def advanced(self, f: Integrand, turn: Any, may_zoom: Any, goal: Goal) -> "Search":
        """Lay a round of nodes. In turn 0 that is for rows with a new window, and then the rest."""
        xp, like = module_of(self.top), self.top
        places = places_in(turn, like)
        z, log_weights = self.window.nodes(places)
        logs, errors = f(z)
        is_lost = xp.isnan(logs).all(0)
        logs = bounded(logs + log_weights)

        is_new, top = self.stage == _Stage.ZOOM, logs.max(0)
        top = xp.where(is_new, top, xp.maximum(top, self.top))
        values = xp.exp(logs - top[None])
        cycles = xp.asarray(2 * np.pi * _FREQUENCY * 2.0 ** np.arange(_LEVELS), like.dtype)
        angles = cycles[:, None] * places[None]
        waves = xp.concatenate([xp.cos(angles), xp.sin(angles)])
        exactly = {} if xp is np else {"precision": "highest"}
        sums = [values.sum(0), (values * errors).sum(0), *xp.tensordot(waves, values, 1, **exactly)]
        kept = xp.where(is_new, 0, xp.exp(xp.minimum(self.top - top, 0)))
        total = xp.stack(sums) + kept[None] * self.sums

        # The nodes are evenly spaced after each number of rounds that is a power of 2.
        levels = _in_front(xp.asarray(2 ** np.arange(_LEVELS)) == turn + 1, like)
        transforms = xp.hypot(total[2 : 2 + _LEVELS], total[2 + _LEVELS :]) / total[:1]
        # A large log has few digits after its point, and no number of nodes would add any.
        noise = 8 * float(np.finfo(like.dtype).eps) * abs(top)
        error = xp.maximum(xp.where(levels, transforms, 0).sum(0) - noise, 0)
        is_done = (levels.any() & (error < goal.tolerance)) | (turn + 1 == goal.rounds)
        nearer, is_finer = self._nearer(z, logs, values, goal.depth)
        zooms = is_new & ~is_done & is_finer & may_zoom
        found = Search(
            jax.tree.map(lambda new, old: xp.where(zooms, new, old), nearer, self.window),
            xp.where(zooms, _Stage.ZOOM.value, 1 + is_done).astype(like.dtype),
            xp.zeros_like(like) + (turn + 1),
            xp.where(is_lost, np.nan, top),
            total,
            error,
        )
        is_due = self.stage == xp.minimum(turn, _Stage.FILL.value)
        return jax.tree.map(lambda a, b: xp.where(with_rank(is_due, a.ndim), a, b), found, self)

    def _nearer(self, z: Any, logs: Any, values: Any, depth: float) -> tuple[Window, Any]:
        """Give a window around the nodes that matter, and say whether it is much the finer."""
        xp, top = module_of(z), logs.max(0)[None]
        before, after = (xp.concatenate(x) for x in ([logs[:1], logs[:-1]], [logs[1:], logs[-1:]]))
        # A peak between two nodes rises above them by an eighth of the second difference.
        is_peak = (logs >= before) & (logs >= after)
        matters = logs + xp.where(is_peak, (2 * logs - before - after) / 4, 0) > top - depth
        left, right = (xp.concatenate(x) for x in ([z[:1], z[:-1]], [z[1:], z[-1:]]))
        low, high = xp.where(matters, left, np.inf).min(0), xp.where(matters, right, -np.inf).max(0)
        centre = xp.where(logs == top, z, -np.inf).max(0)
        spacing = xp.hypot(self.window.scale, centre - self.window.centre) * self.window.step
        scale = xp.minimum(2 * spacing * values.sum(0), _WIDEST)
        start, end = (xp.arcsinh((x - centre) / scale) for x in (low, high))
        step = xp.maximum(end - start, 1e-3) / (NODES - 1)
        return Window(centre, scale, start, step), scale * step < 0.7 * spacing


def with_rank(tree: Any, rank: int) -> Any:
    """Do as `to_rank` does, but leave NumPy's arrays as they are, with all their digits."""
    return jax.tree.map(lambda x: x[(None,) * (rank - x.ndim)], tree)


def bounded(logs: Any) -> Any:
    xp = module_of(logs)
    return xp.where(logs > LOWEST, xp.where(logs < -LOWEST, logs, -LOWEST), LOWEST)


def places_in(turn: Any, like: Any) -> Any:
    xp = module_of(like)
    return xp.arange(NODES, dtype=like.dtype) + xp.asarray(_OFFSETS, like.dtype)[turn]


def search_on_host(of_rows: Callable[[np.ndarray], Integrand], like: Any, goal: Goal) -> Search:
    """Each round takes only the rows that need it. `of_rows` maps their numbers to an integrand."""
    state, zooms, turn = jax.tree.map(np.array, Search.begin(like)), 0, 0
    while (state.stage != _Stage.DONE).any():
        turn = 0 if (state.stage == _Stage.ZOOM).any() else turn + 1
        is_due = (state.stage == min(turn, _Stage.FILL)).reshape(-1, like.shape[-1])
        rows, zooms = np.flatnonzero(is_due.any(0)), zooms + 1
        own = jax.tree.map(lambda x, rows=rows: x[..., rows], state)
        with np.errstate(all="ignore"):
            own = own.advanced(of_rows(rows), turn, zooms < _MOST_ZOOMS, goal)
        for whole, part in zip(*map(jax.tree.leaves, (state, own)), strict=True):
            whole[..., rows] = part
    return state


def search_in_trace(f: Integrand, shape: tuple[int, ...], dtype: Any, goal: Goal) -> Search:
    def step(state: tuple[Search, Array, Array]) -> tuple[Search, Array, Array]:
        search, zooms, turn = state
        turn = jnp.where((search.stage == _Stage.ZOOM.value).any(), 0, turn + 1)
        return search.advanced(f, turn, zooms + 1 < _MOST_ZOOMS, goal), zooms + 1, turn

    start = Search.begin(jnp.zeros(shape, dtype)), jnp.int32(0), jnp.int32(0)
    return loops.while_loop(lambda x: (x[0].stage != _Stage.DONE.value).any(), step, start)[0]


def traced(integrand_of: Callable[..., Integrand], numbers: Any, like: Array, goal: Goal) -> Any:
    """Give the log of the integral and its error, with derivatives in the pytree of `numbers`."""
    shape, dtype = like.shape, like.dtype

    def searched(numbers: Any) -> Search:
        return search_in_trace(integrand_of(numbers), shape, dtype, goal)

    @jax.custom_jvp
    def integral(*leaves: Array) -> tuple[Array, Array]:
        search = searched(jax.tree.unflatten(tree, leaves))
        return search.log_value, search.whole_error

    def rule(primals: Any, tangents: Any) -> Any:
        # A loop of unknown length has no reverse mode, so the final nodes are gone through again.
        search = searched(jax.tree.unflatten(tree, lax.stop_gradient(primals)))
        free = moving(tangents)

        def again(*leaves: Array) -> Array:
            return _replayed(integrand_of(jax.tree.unflatten(tree, leaves)), search, goal.rounds)

        point, way = [primals[i] for i in free], [tangents[i] for i in free]
        found, change = jax.jvp(restrict(again, primals, free), point, way)
        return (found, search.whole_error), (change, jnp.zeros_like(found))

    integral.defjvp(rule, symbolic_zeros=True)
    leaves, tree = jax.tree.flatten(numbers)
    return integral(*leaves)


def _replayed(f: Integrand, search: Search, most: int) -> Array:
    rounds, known = _greatest(search.rounds.max().astype(jnp.int32)), search.log_value
    is_finite = jnp.isfinite(known)

    def of_round(turn: Array) -> Array:
        z, log_weights = search.window.nodes(places_in(turn, known))
        logs = bounded(f(z)[0] + log_weights) - jnp.where(is_finite, known, 0)[None]
        return jnp.exp(jnp.where(is_finite[None], logs, 0)).sum(0)

    @jax.checkpoint
    def add(total: Array, turn: Array) -> tuple[Array, None]:
        return total + loops.cond(turn < rounds, lambda: of_round(turn), lambda: zeros), None

    zeros = jnp.zeros_like(known)
    total = loops.scan(add, zeros, jnp.arange(most, dtype=jnp.int32))[0]
    return known + jnp.log(total / rounds.astype(known.dtype))


@jax.custom_batching.custom_vmap
def _greatest(count: Array) -> Array:
    """Under `vmap` this is the greatest count of all. A branch on each one's would run them all."""
    return count


@_greatest.def_vmap
def _(size: int, is_mapped: list[bool], counts: Array) -> tuple[Array, bool]:
    return _greatest(counts.max(initial=1)), False


def _in_front(values: Any, like: Any) -> Any:
    return values.reshape(-1, *[1] * like.ndim)
