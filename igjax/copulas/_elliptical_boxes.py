"""The probability of a box under an elliptical copula, by quasi-Monte Carlo.

One column is drawn after another from its interval, and the estimate is the mean product of the
intervals' conditional probabilities (Genz's method). The points are fixed, so it is a smooth
function of the parameters.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp

from igjax.copulas import _elliptical_laws as laws
from igjax.special._elementary import expm1, log
from igjax.special._logspace import Tails
from igjax.special._scores import normal_score, normal_tails, scaled_sinh

_POINTS = 2**13
_ROWS_AT_ONCE = 8


@functools.cache
def _sobol(dim: int) -> np.ndarray:
    from scipy.stats import qmc  # slow to import

    return qmc.Sobol(dim, scramble=False).random(_POINTS).T + 0.5 / _POINTS


def log_box(
    law: laws.Law, matrix: Array, low: Tails, high: Tails, exact: Array
) -> tuple[Array, Array]:
    """The log density of the `exact` columns, and the log probability of the rest given them."""
    dim = exact.shape[-1]
    rows = np.broadcast_shapes(exact.shape[:-1], matrix.shape[:-2])
    open_ends = jnp.stack([low.lower == 0, high.upper == 0], -2) & ~exact[..., None, :]
    ends = jax.tree.map(lambda a, b: jnp.where(open_ends, 0.5, jnp.stack([a, b], -2)), low, high)
    scores = law.along_columns().along_columns().scores(ends)

    def flat(x: Array, *event: int) -> Array:
        return jnp.broadcast_to(x, (*rows, *event)).reshape(-1, *event)

    shared = math.prod(matrix.shape[:-2]) == 1

    @jax.checkpoint
    def one(row: tuple[laws.Law, Array | None, Array, Array, Array]) -> tuple[Array, Array]:
        return _row(row[0], matrix.reshape(dim, dim) if row[1] is None else row[1], *row[2:])

    each = jax.tree.map(flat, law), None if shared else flat(matrix, dim, dim)
    cells = flat(scores, 2, dim), flat(open_ends, 2, dim), flat(exact, dim)
    density, probability = lax.map(one, (*each, *cells), batch_size=_ROWS_AT_ONCE)
    return density.reshape(rows), probability.reshape(rows)


def _row(
    law: laws.Law, matrix: Array, scores: Array, open_ends: Array, exact: Array
) -> tuple[Array, Array]:
    # Exact columns go first, and absent ones last, where they cost no accuracy.
    order = jnp.argsort(open_ends.all(0).astype(int) - exact, stable=True)
    scores, open_ends, exact = scores[:, order], open_ends[:, order], exact[order]
    factor, known = laws.cholesky(matrix[order][:, order]), jnp.where(exact, scores[0], 0)
    density = law.along_columns().log_density(factor, known, exact)
    points = jnp.asarray(_sobol(len(exact) + 1), scores.dtype)

    scale, log_weights = jnp.ones_like(points[0]), jnp.zeros_like(points[0])
    if isinstance(law, laws.Student):
        known, log_scale = laws.in_range(known)
        # Beyond this an end is as good as infinite, and its square is still in range.
        reach = log_scale[None] + math.log(jnp.finfo(scores.dtype).max) / 4
        scores = scaled_sinh(jnp.clip(scores, -reach, reach), log_scale[None])
    white = jnp.where(exact, laws.whiten(factor, known), 0)
    if isinstance(law, laws.Student):
        log_chi, log_weights = _chi((law.df + exact.sum().astype(scores.dtype)) / 2, points[0])
        scale = jnp.exp(log_chi + log_scale - laws.log_radius(white @ white, log_scale))
    ends = scores - laws.apply(factor, white)[None]

    def step(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], None]:
        draws, log_mass = state
        centre = jnp.matmul(factor[j], draws, precision="highest")
        tails = normal_tails((ends[:, j, None] * scale[None] - centre[None]) / factor[j, j])
        free, faces = (open_ends[:, j] | exact[j])[:, None], np.array([[0], [1]])
        lower, upper = jnp.where(free, faces, tails.lower), jnp.where(free, 1 - faces, tails.upper)
        mass = Tails(lower[0], upper[0]).up_to(Tails(lower[1], upper[1]))
        # The best points go to the first columns that need any.
        w = points[1 + jnp.maximum(j - exact.sum(), 0)]
        inside = Tails(lower[0] + w * mass, upper[1] + (1 - w) * mass).above_underflow()
        draws = draws.at[j].set(jnp.where(exact[j], 0, normal_score(inside)))
        return (draws, log_mass + log(Tails(mass, mass).above_underflow().lower)), None

    start = jnp.zeros_like(points[1:]), log_weights
    log_mass = lax.scan(step, start, jnp.arange(len(exact)))[0][1]
    empty = ((ends[0] >= ends[1]) & ~exact & ~open_ends.any(0)).any()
    return density, jnp.where(empty, -jnp.inf, logsumexp(log_mass) - logsumexp(log_weights))


def _chi(shape: Array, w: Array) -> tuple[Array, Array]:
    """Nodes and log weights for the log of a χ variable with 2 × `shape` degrees of freedom.

    A logistic law is the proposal, which spares a gamma quantile at every node.
    """
    x = 1.2 * jnp.sqrt(1 / shape + 1 / shape**2) * (jnp.log(w) - jnp.log1p(-w))
    x = jnp.where(x > 30, 30, x)
    return (x + jnp.log(2 * shape)) / 2, shape * (x - expm1(x)) - jnp.log(w * (1 - w))
