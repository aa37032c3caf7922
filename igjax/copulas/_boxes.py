"""The likelihood of a row of cells: the density in the exact ones, integrated over the rest.

If the cells in E are exact and each other cell lies in (aⱼ, bⱼ], inclusion and exclusion give

    L = Σ (−1)^|S| ∂C/∂u_E, at aⱼ for j in S and at bⱼ for the rest,

summed over the subsets S of those other cells. A `Route` is one way to compute L. It is chosen
once, from the kinds of cell that can occur, and is part of what is compiled.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp

from igjax._jax import any_column, leading, loops, to_rank
from igjax._numerics import HUGE, Tails, log_of_positive, tanh_sinh
from igjax.copulas._cells import Cells, Kind
from igjax.copulas._interface import CopulaInterface

MOST_DIFFERENCES = 10
MOST_PATTERNS = 32
# With more differenced cells than this, integrating over one would not cure the cancellation.
_MOST_MENDED = 3
Pattern = tuple[int, ...]


class Route:
    """A way to compute the likelihood of rows of cells."""

    @property
    def is_exact(self) -> bool:
        """Whether every cell is an exact value, so that the likelihood is just the density."""
        return False

    def log_mass(self, core: CopulaInterface, cells: Cells) -> tuple[Array, Array | bool]:
        """Compute the log-likelihood, and flag the rows that lost digits to cancellation."""
        raise NotImplementedError

    def is_costly(self, copula: CopulaInterface) -> bool:
        """Whether a row can take milliseconds."""
        return False

    def fallback(self) -> "Route | None":
        """Give the route that recomputes flagged rows, with their narrowest cell made exact."""
        return None


def choose_route(copula: CopulaInterface, options: np.ndarray) -> Route:
    """Choose a route for rows whose possible kinds of cell are given by `_cells.options`."""
    core, order, mirrored = copula._core()
    options, sides = options[:, order], [Kind.BELOW, Kind.ABOVE]
    for j in np.flatnonzero(mirrored):
        options[:, j, sides] = options[:, j, sides[::-1]]
    if not options[..., 1:].any():
        return Patterns(((Kind.EXACT,) * core.dim,))
    if core._cell_route() == "box":
        return Box(int(options[..., Kind.BELOW : Kind.ABSENT].any(-1).sum(-1).max()))
    count = int(options[..., [Kind.ABOVE, Kind.BETWEEN]].any(-1).sum(-1).max())
    if count > MOST_DIFFERENCES:
        raise ValueError(
            f"A row has {count} cells that are discrete, or censored on the side that this copula "
            f"does not favour. That takes 2^{count} terms that cancel, and the limit is "
            f"{MOST_DIFFERENCES}. Archimedean copulas and trees take any number of left-censored "
            "cells, their Reflected forms right-censored ones, and Gaussian and StudentT all "
            'kinds. An Empirical margin has no discrete cells with kind="continuous".'
        )
    # A pair's own formulas keep the digits of both tails, which a difference would lose.
    if core._cell_route() == "partial" and (core.dim > 2 or not count):
        return Partials(count)
    every = (itertools.product(*(np.flatnonzero(c).tolist() for c in row)) for row in options)
    patterns: set[Pattern] = set()
    for pattern in itertools.chain.from_iterable(every):
        patterns.add(pattern)
        if len(patterns) > MOST_PATTERNS:
            raise ValueError(
                f"The rows have more than {MOST_PATTERNS} patterns of censored and missing cells, "
                f"and {type(core).__name__} compiles each one. Use fewer columns, masks that are "
                "not traced, or an Archimedean, hierarchical or elliptical copula."
            )
    return Patterns(tuple(sorted(patterns)))


def log_mass(
    copula: CopulaInterface, cells: Cells, route: Route, may_approximate: bool = True
) -> tuple[Array, Array | bool]:
    """Compute each row's log-likelihood, and flag those that use the midpoint approximation."""
    core, order, mirrored = copula._core()
    cells = cells if core is copula else cells.turned(order, mirrored)
    empty = ~cells.exact & (cells.widths <= 0)
    # A harmless cell stands in, so that an impossible row cannot spoil a gradient.
    low = Tails.of(0.25).where(empty & (cells.kind != Kind.BELOW), cells.low)
    high = Tails.of(0.75).where(empty & (cells.kind != Kind.ABOVE), cells.high)
    cells = Cells(low, high, cells.kind)
    value, lost = route.log_mass(core, cells)
    if fallback := route.fallback():
        lost = jnp.asarray(lost)
        value = _replaced(value, lost, lambda: _by_quadrature(core, cells, lost, fallback))
    vanished: Any = False
    if may_approximate and not route.is_exact:
        vanished = value == -jnp.inf
        value = _replaced(value, vanished, lambda: _by_midpoint(core, cells, vanished))
    return jnp.where(any_column(empty), -jnp.inf, value), vanished


def _replaced(value: Array, rows: Array, other: Callable[[], Array]) -> Array:
    """Take these rows from `other`, which is evaluated only if there are any."""
    # Without the checkpoint, a gradient would fill the unused branch's intermediates with zeros.
    found = loops.cond(rows.any(), jax.checkpoint(other), lambda: jnp.zeros_like(value))
    return jnp.where(rows, found, value)


def _by_midpoint(core: CopulaInterface, cells: Cells, rows: Array) -> Array:
    """Approximate a box's probability by the density at its centre times its volume.

    This serves where the probability underflows or cancels to 0, which would stop a fit.
    """
    widths = jnp.where(cells.exact, 0, cells.widths)
    point = Tails(cells.low.lower + widths / 2, cells.high.upper + widths / 2)
    density = core._log_prob(point.where(rows[..., None], Tails.of(0.5)))
    return density + log_of_positive(jnp.where(cells.exact, 1, widths)).sum(-1)


def _by_quadrature(core: CopulaInterface, cells: Cells, rows: Array, route: Route) -> Array:
    """Integrate over the narrowest cell numerically, since its difference would cancel."""
    widths = cells.widths
    narrowest = jnp.argmin(jnp.where(cells.exact, 2, widths), -1, keepdims=True)
    chosen = (narrowest == to_rank(np.arange(core.dim), widths.ndim)) & rows[..., None]

    def at(node: Array, rest: Array) -> Array:
        point = Tails(cells.low.lower + node * widths, cells.high.upper + rest * widths)
        low, high = (point.where(chosen, end) for end in cells[:2])
        return route.log_mass(core, Cells(low, high, jnp.where(chosen, Kind.EXACT, cells.kind)))[0]

    rule = tanh_sinh(33)
    nodes = jnp.asarray(rule[0], widths.dtype)
    logs = jnp.maximum(jax.vmap(at)(nodes, nodes[::-1]), -HUGE)
    total = logsumexp(logs + leading(np.log(rule[1]), logs[0]), 0)
    width = jnp.where(chosen, widths, 1).prod(-1)
    return jnp.where(total < -HUGE / 2, -jnp.inf, total) + log_of_positive(width)


def _has_cancelled(share: Array) -> Array:
    """Whether a sum has lost about half its digits, given its ratio to its largest term."""
    return share < float(jnp.finfo(share.dtype).eps) ** 0.45


@dataclasses.dataclass(frozen=True)
class Box(Route):
    """The route for a family that has its own integral over a box."""

    intervals: int
    """The most cells in a row that are neither exact nor absent."""
    quick: bool = False
    """Whether a quasi-Monte Carlo integral may settle for about three digits."""

    def log_mass(self, core: CopulaInterface, cells: Cells) -> tuple[Array, bool]:
        return core._log_box(cells.low, cells.high, cells.exact, self.intervals, self.quick), False

    def is_costly(self, copula: CopulaInterface) -> bool:
        # Without a formula for its marginals, a copula must integrate over a missing cell too.
        integrates = self.intervals > 0 or not copula._has_all_marginals()
        return integrates and copula._has_costly_cdf()


@dataclasses.dataclass(frozen=True)
class Partials(Route):
    """The route that takes differences of one mixed derivative of the cdf.

    A cell whose interval starts from 0 needs no difference.
    """

    differences: int

    def log_mass(self, core: CopulaInterface, cells: Cells) -> tuple[Array, Array | bool]:
        if not self.differences:
            return core._log_partial(cells.high, cells.exact), False
        differenced = ~cells.exact & (cells.low.lower > 0)
        places, count = jnp.cumsum(differenced, -1) - 1, differenced.sum(-1)

        def term(subset: Array) -> tuple[Array, Array]:
            chosen = differenced & ((subset >> jnp.maximum(places, 0)) % 2 == 1)
            sign = jnp.where(subset < 1 << count, 1 - 2 * (chosen.sum(-1) % 2), 0)
            return sign, core._log_partial(cells.low.where(chosen, cells.high), cells.exact)

        signs, logs = jax.vmap(term)(jnp.arange(2**self.differences, dtype=count.dtype))
        known = jnp.isfinite(logs[0])
        gaps = jnp.where(known[None], logs - jnp.where(known, logs[0], 0)[None], 0)
        share = (signs * jnp.exp(gaps)).sum(0)
        if not self.fallback():  # a sum that is all rounding error must not pass for a probability
            share = jnp.where(share < 64 * float(jnp.finfo(share.dtype).eps), 0, share)
        value = jnp.where(known, logs[0] + log_of_positive(share), logs[0])
        return value, known & _has_cancelled(share)

    def fallback(self) -> Route | None:
        return self if 0 < self.differences <= _MOST_MENDED else None


@dataclasses.dataclass(frozen=True)
class Patterns(Route):
    """The route that evaluates a formula for each pattern of kinds, and picks one for each row."""

    patterns: tuple[Pattern, ...]

    @property
    def is_exact(self) -> bool:
        return not any(map(any, self.patterns))

    def log_mass(self, core: CopulaInterface, cells: Cells) -> tuple[Array, Array | bool]:
        value, lost = jnp.zeros_like(cells.low.lower[..., 0]), jnp.asarray(False)
        for pattern in self.patterns:
            here = ~any_column(cells.kind != to_rank(np.array(pattern), cells.kind.ndim))
            # In the other rows, an end on a face could make a discarded gradient infinite.
            inner = Tails.of(0.5)
            low = cells.low.where(here[..., None] | (cells.low.lower > 0), inner)
            high = cells.high.where(here[..., None] | (cells.high.upper > 0), inner)
            found, cancelled = _one_pattern(core, low, high, pattern)
            value, lost = jnp.where(here, found, value), lost | (here & cancelled)
        return value, lost

    def fallback(self) -> Route | None:
        pairs = [p for p in self.patterns if len(p) == 2 and _is_rectangle(p)]
        halves = {half for a, b in pairs for half in ((Kind.EXACT, b), (a, Kind.EXACT))}
        return Patterns(tuple(sorted(halves))) if halves else None


def _is_rectangle(pattern: Pattern) -> bool:
    return Kind.BETWEEN in pattern and not {Kind.EXACT, Kind.ABSENT} & {*pattern}


def _one_pattern(
    core: CopulaInterface, low: Tails, high: Tails, pattern: Pattern
) -> tuple[Array | float, Array | bool]:
    present = tuple(j for j, kind in enumerate(pattern) if kind != Kind.ABSENT)
    kinds = [pattern[j] for j in present]
    if len(present) < 2:
        bounded = present and kinds != [Kind.EXACT]
        return log_of_positive(low.up_to(high)[..., present[0]]) if bounded else 0, False
    core, low, high = core._select(present), low.columns(present), high.columns(present)
    given = tuple(j for j, kind in enumerate(kinds) if kind == Kind.EXACT)
    rest = tuple(j for j, kind in enumerate(kinds) if kind != Kind.EXACT)
    density = core._select(given)._log_prob(high.columns(given)) if len(given) > 1 else 0
    if not rest:
        return density, False

    # The corners at which a probability is needed, as flags for the low end of each column.
    ends = {Kind.ABOVE: [True], Kind.BETWEEN: [False, True]}
    corners = np.array(list(itertools.product(*(ends.get(Kind(k), [False]) for k in kinds))))
    points = jax.vmap(lambda at: low.where(to_rank(at, low.lower.ndim), high))(corners)
    if len(rest) == 1:
        cdfs = jax.vmap(lambda u: core._rosenblatt(u, given, rest).column(0))(points)
        top, bottom = (Tails(cdfs.lower[i], cdfs.upper[i]) for i in (0, -1))
        sides = {Kind.BELOW: top.lower, Kind.ABOVE: top.upper, Kind.BETWEEN: bottom.up_to(top)}
        return density + log_of_positive(sides[Kind(kinds[rest[0]])]), False

    above = tuple(kind == Kind.ABOVE for kind in kinds)
    masses = jax.vmap(lambda u: core._orthant(u, above, given))(points)
    signs = (-1.0) ** (corners.sum(1) - sum(above))
    # A family evaluates 0 at a point just inside the cube. That error is not small beside the
    # probability of a count's least values, so those terms are set to exactly 0.
    below = np.array([kind in (Kind.BELOW, Kind.BETWEEN) for kind in kinds])
    zero = any_column((points.lower == 0) & to_rank(below, points.lower.ndim))
    mass = (leading(signs, masses[0]) * jnp.where(zero, 0, masses)).sum(0)
    cancelled = Kind.BETWEEN in kinds and _has_cancelled(mass / masses[0])
    return density + log_of_positive(mass), cancelled
