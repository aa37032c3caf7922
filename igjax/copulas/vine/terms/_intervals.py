"""An edge whose values are intervals, as those of discrete columns are.

Both ends of each conditional cdf pass to the next tree. Given that v lies in (v⁻, v⁺],

    F(u | v) = [C(u, v⁺) − C(u, v⁻)] / (v⁺ − v⁻),

and the edge's term is its mean density over the cell. Panagiotelis, Czado and Joe (2012), Journal
of the American Statistical Association 107, 1063–1072; Stöber, Hong, Czado and Ghosh (2015),
Computational Statistics and Data Analysis 88, 28–39.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from igjax._numerics import Tails, finite_logit, steep_rule
from igjax.copulas import Copula
from igjax.copulas.vine.evaluation import logits_of, tails_of

NARROW = 1e-3
"""An interval that is this short in the logit stands at its middle, which is off by about 1e-7."""
# A difference of cdfs below this has too few digits left, and the middle of its cell is used too.
_LOST = 1e-11
# The same for the probability of a whole cell, which is then integrated.
_LOST_IN_A_BOX = 1e-10


def in_intervals(pair: Copula, z: Array) -> tuple[Array, Array]:
    """From both ends of both values, give the log term, and both ends of both conditional cdfs.

    The second result flags the rows whose cell is too improbable for a difference of cdfs.
    """
    z = z.reshape(2, 2, *z.shape[1:])
    faces, ends = jnp.isinf(z), [tails_of(z[j]) for j in (0, 1)]
    widths = [_end(own, 0).up_to(_end(own, 1)) for own in ends]
    middles = [Tails(*(p.mean(0) for p in own)) for own in ends]
    wide = [z[j, 1] - z[j, 0] > NARROW for j in (0, 1)]
    # The families see no face, where a derivative can be infinite.
    inner = [Tails.of(0.5).where(faces[j], ends[j]) for j in (0, 1)]

    first, second = Tails(*(p[:, None] for p in inner[0])), Tails(*(p[None] for p in inner[1]))
    corners = pair._cdf_to_rounding(_point(first, second))
    u, v = jnp.broadcast_arrays(ends[0].lower[:, None], ends[1].lower[None])
    corners = jnp.where(faces[0][:, None] | faces[1][None], u * v, corners)

    found, masses = [], []
    for j, k in ((0, 1), (1, 0)):
        at = _point(*(inner[j], Tails(*(p[None] for p in middles[k])))[:: 1 - 2 * j])
        by_middle = pair._rosenblatt(at, (k,), (j,)).column(0)
        below = jnp.diff(corners, axis=k).squeeze(k)
        width = jnp.where(wide[k], widths[k], 1)[None]
        sound = wide[k] & (faces[j] | ((below > _LOST) & (width - below > _LOST))).all(0)
        cdf = Tails(below / width, 1 - below / width).where(sound[None], by_middle)
        cdf = ends[j].where(faces[j], cdf)
        found.append(jnp.where(faces[j], z[j], finite_logit(cdf)))
        mass = _end(cdf, 0).up_to(_end(cdf, 1))
        masses.append(jnp.where(wide[j] & (mass > jnp.where(sound, _LOST / width[0], 0)), mass, 0))

    mass, width = (jnp.where(wide[0], a, b) for a, b in (masses, widths))
    box = jnp.diff(jnp.diff(corners, axis=0), axis=1)[0, 0]
    is_box = wide[0] & wide[1] & (box > _LOST_IN_A_BOX)
    mass = jnp.where(is_box, box / jnp.where(is_box, widths[1], 1), mass)
    known = mass > 0
    mean = jnp.log(jnp.where(known, mass, 1)) - jnp.log(jnp.where(known, width, 1))
    log = jnp.where(known, mean, pair._log_prob(_point(*middles)))
    return jnp.concatenate([log[None], *found]), wide[0] & wide[1] & ~is_box


def by_quadrature(log_terms: Callable[[np.ndarray], np.ndarray], z: np.ndarray) -> np.ndarray:
    """Average the terms of some rows over the narrower of their intervals.

    Given a point, the other's probability is a difference of conditional cdfs, which keep their
    digits in both tails.
    """
    nodes, weights = steep_rule()
    ends, every = tails_of(z.reshape(2, 2, -1)), np.arange(z.shape[1])
    column = np.diff(ends.lower, axis=1)[:, 0].argmin(0)
    sides = np.stack([1 - nodes, nodes])
    points = logits_of(Tails(*(side[column, :, every] @ sides for side in ends)))
    cells = z.reshape(2, 2, -1, 1).repeat(len(nodes), -1)
    cells[column, :, every] = points[:, None]
    return logsumexp(log_terms(cells.reshape(4, -1)).reshape(-1, len(nodes)), 1, b=weights)


def _end(ends: Tails, side: int) -> Tails:
    return Tails(ends.lower[side], ends.upper[side])


def _point(first: Tails, second: Tails) -> Tails:
    return jax.tree.map(lambda *both: jnp.stack(jnp.broadcast_arrays(*both), -1), first, second)
