"""A pair whose values are intervals, as those of ties and of discrete columns are.

A row's term is the pair's mean density over its cell. In a vine, both ends of each conditional cdf
pass to the next tree. Given that v lies in (v⁻, v⁺],

    F(u | v) = [C(u, v⁺) − C(u, v⁻)] / (v⁺ − v⁻).

Panagiotelis, Czado and Joe (2012), Journal of the American Statistical Association 107, 1063–1072;
Stöber, Hong, Czado and Ghosh (2015), Computational Statistics and Data Analysis 88, 28–39.

Everywhere here, z has the logits of u⁻, u⁺, v⁻ and v⁺ on its first axis.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from igjax._jax import loops
from igjax._numerics import Tails, finite_logit, from_logit, log_of_positive, steep_rule
from igjax._sampling import distance
from igjax.copulas import Copula

# An interval that is this short in the logit stands at its middle, which is off by about 1e-7.
_NARROW = 1e-3
# A difference of cdfs below this has too few digits left, and the middle of its cell is used too.
_LOST = 1e-11
# A whole cell that is less probable than this is integrated, since its scores need more digits.
_LOST_IN_A_BOX = 1e-7


def is_wide(z: Any) -> Any:
    """Flag the intervals that cannot stand at their middles, with a row for each column."""
    return z[1::2] > z[::2] + _NARROW


def in_intervals(pair: Copula, z: Array, with_cdf: Array | None = None) -> Array:
    """Stack each row's log term, and the logits of both ends of both conditional cdfs.

    A term that has lost its digits is −inf. The pair's own cdf can be slow, so it is skipped if
    `with_cdf` is false. Only the terms of rows with at most one wide interval are then right.
    """
    wide, z = is_wide(z), z.reshape(2, 2, *z.shape[1:])
    faces, ends = jnp.isinf(z), [from_logit(z[j]) for j in (0, 1)]
    widths = [jnp.where(wide[j], _between(ends[j]), 1) for j in (0, 1)]
    middles = [Tails(*(p.mean(0) for p in own)) for own in ends]
    # The families see no face, where a derivative can be infinite.
    inner = [Tails.of(0.5).where(faces[j], ends[j]) for j in (0, 1)]
    at_middles = _given(pair, inner, middles)
    at_middles = [ends[j].where(faces[j], at_middles[j]) for j in (0, 1)]

    def cdf() -> Array:
        first = Tails(*(p[:, None] for p in inner[0]))
        return pair._cdf_to_rounding(_point(first, _in_front(inner[1])))

    product = ends[0].lower[:, None] * ends[1].lower[None]
    corners = cdf() if with_cdf is None else loops.cond(with_cdf, cdf, lambda: product)
    corners = jnp.where(faces[0][:, None] | faces[1][None], product, corners)

    def h_function(j: int) -> Array:
        below, width = jnp.diff(corners, axis=1 - j).squeeze(1 - j), widths[1 - j][None]
        is_sound = wide[1 - j] & (faces[j] | ((below > _LOST) & (width - below > _LOST))).all(0)
        found = Tails(below / width, 1 - below / width).where(is_sound[None], at_middles[j])
        return jnp.where(faces[j], z[j], finite_logit(found))

    box = jnp.diff(jnp.diff(corners, axis=0), axis=1)[0, 0]
    strip = jnp.where(wide[0], _between(at_middles[0]), _between(at_middles[1]))
    mass = jnp.where(wide.all(0), jnp.where(box > _LOST_IN_A_BOX, box, 0), strip)
    mean = log_of_positive(mass) - jnp.log(widths[0]) - jnp.log(widths[1])
    log = jnp.where(wide.any(0), mean, pair._log_prob(_point(*middles)))
    return jnp.concatenate([log[None], h_function(0), h_function(1)])


def _given(pair: Copula, ends: list[Tails], middles: list[Tails]) -> list[Tails]:
    """Give each column's cdf at its two ends, given the middle of the other's interval."""
    if not pair.exchangeable:
        points = _point(ends[0], _in_front(middles[1])), _point(_in_front(middles[0]), ends[1])
        return [pair._rosenblatt(points[j], (1 - j,), (j,)).column(0) for j in (0, 1)]
    # One call serves both columns, and compiles sooner.
    given = jax.tree.map(lambda *both: jnp.stack(both)[:, None], *middles[::-1])
    point = _point(given, jax.tree.map(lambda *both: jnp.stack(both), *ends))
    found = pair._rosenblatt(point, (0,), (1,)).column(0)
    return [Tails(found.lower[j], found.upper[j]) for j in (0, 1)]


def within(z: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Give the logits at some shares of the way through intervals, with a row for each share.

    z has a row for each end of the intervals.
    """
    lower, upper = (np.column_stack([1 - places, places]) @ side for side in from_logit(z))
    return np.log(lower / upper)


def averaged(terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Average a density over nodes. The axes are its log and its scores, the nodes and the rows."""
    top = terms[0].max(0)
    parts = np.exp(terms[0] - np.where(np.isinf(top), 0, top))
    scores = weights @ np.where(parts > 0, parts * terms[1:], 0) / (weights @ parts)
    return np.vstack([top + np.log(weights @ parts), scores])


@np.errstate(all="ignore")
def mend_lost_terms(
    terms: np.ndarray,
    z: np.ndarray,
    terms_of: Callable[[np.ndarray, np.ndarray], np.ndarray],
    in_ends: bool = False,
) -> None:
    """Where a row's term has lost its digits, average it over the narrower wide interval.

    Given a point, the other's probability is a difference of conditional cdfs, which keep their
    digits in both tails.

    Args:
        terms: The rows' log terms and then any derivatives of them. It is changed in place.
        z: The rows.
        terms_of: Maps the numbers of some rows, and cells that lie within them, to their `terms`.
        in_ends: Whether the first four derivatives are those in z.
    """
    if not len(rows := np.flatnonzero((terms[0] == -np.inf) & is_wide(z).any(0))):
        return
    (nodes, weights), every, z = steep_rule(), np.arange(len(rows)), z[:, rows]
    widths = distance(from_logit(z[::2]), from_logit(z[1::2]))
    own = 2 * np.where(is_wide(z), widths, 2).argmin(0) + np.arange(2)[:, None]
    cells, points = z[..., None].repeat(len(nodes), -1), within(z[own, every], nodes)
    cells[own, every] = points.T
    found = terms_of(rows.repeat(len(nodes)), cells.reshape(4, -1)).reshape(-1, *points.T.shape)
    if in_ends:  # A node moves with both ends of its interval.
        ratios = (1 + np.cosh(points.T)) / (1 + np.cosh(z[own, every, None]))
        sides = np.stack([1 - nodes, nodes])[:, None]
        found[1 + own, every] = found[1 + own, every].sum(0) * sides * ratios
    terms[:, rows] = averaged(found.swapaxes(1, 2), weights)


def _between(ends: Tails) -> Array:
    return Tails(ends.lower[0], ends.upper[0]).up_to(Tails(ends.lower[1], ends.upper[1]))


def _in_front(values: Tails) -> Tails:
    return Tails(values.lower[None], values.upper[None])


def _point(first: Tails, second: Tails) -> Tails:
    return jax.tree.map(lambda *both: jnp.stack(jnp.broadcast_arrays(*both), -1), first, second)
