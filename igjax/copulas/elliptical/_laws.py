"""The densities and conditional laws of the normal and Student copulas.

Both work on scores, with the columns on the last axis. The normal score of u is z = Φ⁻¹(u). The
Student score is z = asinh(t / √ν), for the quantile t of u, and does not overflow in a heavy tail.
With the Cholesky factorisation R = LLᵀ, the log densities are

    normal:   (|z|² − |L⁻¹z|²) / 2 − log det L,
    Student:  K − (ν + d) log √(1 + |L⁻¹ sinh z|²) + (ν + 1) Σ log cosh zⱼ − log det L,

where K = log [Γ((ν + d) / 2) Γ(ν / 2)ᵈ⁻¹ / Γ((ν + 1) / 2)ᵈ]. See Demarta and McNeil (2005),
International Statistical Review 73, 111–129.
"""

import math
from types import ModuleType
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import DTypeLike

from igjax._jax import ArrayT, along_rows, join_columns, to_rank
from igjax._numerics import (
    Tails,
    expm1,
    finite_logit,
    from_logit,
    log,
    log1p,
    log_standard_gamma,
    logit,
)
from igjax.special import (
    as_gamma_draw,
    log_cosh,
    log_gammaincinv,
    log_half_ratio,
    normal_score,
    normal_tails,
    odds_of_scores,
    scaled_asinh,
    scaled_sinh,
    scores_of_odds,
)


def cholesky(matrix: Array) -> Array:
    """Return the lower Cholesky factor of a correlation matrix, in closed form for a pair."""
    if matrix.shape[-1] > 2:
        return jnp.linalg.cholesky(matrix)
    one, rho = matrix[..., 0, 0], matrix[..., 1, 0]
    rows = [one, 0 * one], [rho, jnp.sqrt((1 - rho) * (1 + rho))]
    return jnp.stack([jnp.stack(row, -1) for row in rows], -2)


def apply(matrix: Array, x: Array) -> Array:
    """Multiply each row of x by `matrix`."""
    if x.shape[-1] == 2:
        return matrix[..., 0] * x[..., :1] + matrix[..., 1] * x[..., 1:]
    return jnp.einsum("...ij,...j->...i", matrix, x, precision="highest")


def whiten(factor: Array, x: Array) -> Array:
    """Return L⁻¹x for each row of x, where L is the Cholesky `factor` of a correlation matrix."""
    if x.shape[-1] == 2:
        return join_columns(
            x[..., :1], (x[..., 1:] - factor[..., 1, :1] * x[..., :1]) / factor[..., 1, 1:]
        )
    eye = jnp.broadcast_to(jnp.eye(x.shape[-1], dtype=x.dtype), factor.shape)
    return apply(solve_triangular(factor, eye, lower=True), x)


def normal_draws(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Give the draws of `jax.random.normal` up to rounding, by a quantile that vectorises."""
    low = np.nextafter(np.array(-1, dtype), np.array(0, dtype))
    centred = jax.random.uniform(key, shape, dtype, low, 1)
    return along_rows(lambda x: normal_score(Tails((1 + x) / 2, (1 - x) / 2)), centred)


def _log_diagonal(factor: Array) -> Array:
    return jnp.log(jnp.diagonal(factor, 0, -2, -1))


def _sum(terms: Array, chosen: Array | None) -> Array:
    terms = terms if chosen is None else jnp.where(chosen, terms, 0)
    return terms[..., 0] + terms[..., 1] if terms.shape[-1] == 2 else terms.sum(-1)


class Law(eqx.Module):
    """An elliptical law, apart from its correlation matrix.

    In the methods, `factor` is the Cholesky factor, and the first `given` columns are conditioned
    on.
    """

    def along_columns(self) -> Self:
        """Add a last axis to the parameters, so that they broadcast against the columns."""
        return jax.tree.map(lambda leaf: leaf[..., None], self)

    def scores(self, u: Tails) -> Array:
        raise NotImplementedError

    def tails(self, scores: Array) -> Tails:
        raise NotImplementedError

    def log_density(self, factor: Array, scores: Array, front: Array | None = None) -> Array:
        """Return the copula's log density, of all columns or of those that `front` marks.

        The scores of unmarked columns must be 0.
        """
        raise NotImplementedError

    def rosenblatt(self, factor: Array, scores: Array, given: int) -> Tails:
        raise NotImplementedError

    def inverse_rosenblatt(self, factor: Array, w: Tails, given: int) -> Array:
        raise NotImplementedError

    def mix(self, key: Array, normal: Array) -> Array:
        """Turn correlated standard normal draws into draws of this law's scores."""
        raise NotImplementedError

    def mix_at(self, score: Array, normal: Array) -> Array:
        """Do the same, given the normal score of the mixing variable."""
        return normal

    def h_functions(self, rho: Array, u: Tails, z: Array) -> tuple[Array, Array, Array]:
        """Do as a pair's `_h_functions` does, with the columns first, from one set of scores."""
        raise NotImplementedError


class Normal(Law):
    def h_functions(self, rho: Array, u: Tails, z: Array) -> tuple[Array, Array, Array]:
        scores, spread = self.scores(u), jnp.sqrt((1 - rho) * (1 + rho))
        white = (scores - rho[None] * scores[::-1]) / spread[None]
        odds = finite_logit(normal_tails(white))
        return (
            (scores[0] - white[0]) * (scores[0] + white[0]) / 2 - jnp.log(spread),
            odds[0],
            odds[1],
        )

    def scores(self, u: Tails) -> Array:
        return along_rows(lambda p: normal_score(p.above_underflow()), u)

    def tails(self, scores: Array) -> Tails:
        return normal_tails(scores)

    def log_density(self, factor: Array, scores: Array, front: Array | None = None) -> Array:
        white = whiten(factor, scores)
        return _sum((scores - white) * (scores + white) / 2 - _log_diagonal(factor), front)

    def rosenblatt(self, factor: Array, scores: Array, given: int) -> Tails:
        return normal_tails(whiten(factor, scores)[..., given:])

    def inverse_rosenblatt(self, factor: Array, w: Tails, given: int) -> Array:
        scores = self.scores(w)
        white = join_columns(whiten(factor, scores)[..., :given], scores[..., given:])
        return apply(factor, white)[..., given:]

    def mix(self, key: Array, normal: Array) -> Array:
        return normal


# Every call asks for the law several times, and building one is slow.
NORMAL = Normal()


class Student(Law):
    df: Array

    def h_functions(self, rho: Array, u: Tails, z: Array) -> tuple[Array, Array, Array]:
        """Given the score b, the other's is asinh[(sinh a − r sinh b) / (√(1 − r²) cosh b)]."""
        df, spread = self.df[None], jnp.sqrt((1 - rho) * (1 + rho))
        scores = scores_of_odds(df, z)
        sign = jnp.where(scores < 0, -1, 1).astype(z.dtype)
        size, fall = sign * scores, expm1(-2 * sign * scores)
        # Past this gap between the scores the asinh is a log, and a square could overflow.
        gap, most = size - size[::-1], math.log(jnp.finfo(z.dtype).max) / 4
        ratios = -sign * fall * jnp.exp(jnp.where(gap > most, most, gap))
        white = (ratios + (rho[None] * sign * fall)[::-1]) / (2 + fall[::-1]) / spread[None]
        side = jnp.where(white < 0, -1, 1).astype(z.dtype)
        growth, excess = (
            white**2 / (1 + jnp.sqrt(1 + white**2)),
            jnp.where(gap > most, gap - most, 0),
        )
        odds = odds_of_scores(df + 1, side * (log1p(side * white + growth) + excess))
        margins, given = size + log1p(fall / 2), log1p(growth[0]) + excess[0]
        constant = constant_terms(self.df, jnp.ones_like(self.df)) - jnp.log(spread)
        return (
            constant + (self.df + 1) * margins[0] - margins[1] - (self.df + 2) * given,
            odds[0],
            odds[1],
        )

    def scores(self, u: Tails) -> Array:
        return scores_of_odds(self.df, logit(u))

    def tails(self, scores: Array) -> Tails:
        return from_logit(odds_of_scores(self.df, scores))

    def log_density(self, factor: Array, scores: Array, front: Array | None = None) -> Array:
        df, dim = self.df, scores.shape[-1]
        counts = np.arange(1, dim + 1) if front is None else front.cumsum(-1)
        counts = to_rank(jnp.asarray(counts, df.dtype), df.ndim)
        y, log_scale = rescaled(scores)
        radius = log_radius(_sum(whiten(factor, y) ** 2, front), log_scale[..., 0])
        shared = constant_terms(df, jnp.maximum(counts - 1, 0)) - _log_diagonal(factor)
        margins = _sum((df + 1) * along_rows(log_cosh, scores) + shared, front)
        return margins - (df[..., 0] + counts[..., -1]) * radius

    def _later(self, like: Array, given: int) -> Array:
        """Return ν + j for a column j that is conditioned on all before it, and ν if given."""
        counts = np.arange(like.shape[-1])
        return self.df + to_rank(jnp.asarray(counts * (counts >= given), like.dtype), like.ndim)

    def rosenblatt(self, factor: Array, scores: Array, given: int) -> Tails:
        y, log_scale = rescaled(scores)
        white = whiten(factor, y)
        # Beside a far larger score in a later column, the squares of these would underflow.
        lift = jnp.minimum(log_scale, math.log(jnp.finfo(y.dtype).max) / 2 - 20)
        squares = jnp.cumsum((white[..., :-1] * jnp.exp(lift)) ** 2, -1)
        radii = log_radius(squares[..., given - 1 :], log_scale - lift)
        inner = scaled_asinh(white[..., given:], log_scale - radii)
        return from_logit(odds_of_scores(self._later(y, given)[..., given:], inner))

    def inverse_rosenblatt(self, factor: Array, w: Tails, given: int) -> Array:
        scores = scores_of_odds(self._later(w.lower, given), logit(w))
        y, log_scale = rescaled(scores.at[..., given:].set(0))
        known, inner = whiten(factor, y)[..., :given], scores[..., given:]
        # Each further column multiplies the radius by the cosh of its score.
        start = log_radius((known**2).sum(-1, keepdims=True), log_scale)
        radii = jnp.cumsum(jnp.concatenate([start, log_cosh(inner)], -1), -1)
        top = lax.stop_gradient(radii[..., -1:])
        white = [known * jnp.exp(log_scale - top), scaled_sinh(inner, top - radii[..., :-1])]
        return scaled_asinh(apply(factor, jnp.concatenate(white, -1))[..., given:], top)

    def mix(self, key: Array, normal: Array) -> Array:
        shape = self.df / 2
        log_gamma = as_gamma_draw(shape, log_standard_gamma(key, shape, (*normal.shape[:-1], 1)))
        return scaled_asinh(normal, -(log_gamma + math.log(2)) / 2)

    def mix_at(self, score: Array, normal: Array) -> Array:
        log_p = normal_tails(-score).above_underflow().logs()[0]
        return scaled_asinh(normal, -(log_gammaincinv(self.df / 2, log_p) + math.log(2)) / 2)


def constant_terms(df: ArrayT, before: ArrayT, xp: ModuleType = jnp) -> ArrayT:
    """Give what a column adds to the constant K, if this many columns come `before` it."""
    # The powers of ν in the ratios of gamma functions cancel, and are left out.
    ratios = log_half_ratio(xp.stack(xp.broadcast_arrays(df + before, df)) / 2, xp)
    return ratios[0] - ratios[1] + xp.log1p(before / df) / 2


def rescaled(scores: Array) -> tuple[Array, Array]:
    """Return t / √ν divided by one scale for each row, and the log of that scale.

    The scale is 1 unless a score is large. It keeps the squares from overflowing.
    """
    sizes = abs(lax.stop_gradient(scores))
    top = jnp.maximum(sizes[..., 0], sizes[..., 1]) if sizes.shape[-1] == 2 else sizes.max(-1)
    log_scale = jnp.maximum(top[..., None] - 5, 0)
    cells = tuple(jnp.broadcast_arrays(scores, log_scale))
    return along_rows(lambda cell: scaled_sinh(*cell), cells), log_scale


def log_radius(squares: Array, log_scale: Array) -> Array:
    """Return log √(1 + squares × scale²), without forming the square of the scale."""
    scaled = log(jnp.exp(-2 * log_scale) + squares + jnp.finfo(squares.dtype).tiny)
    return jnp.where(log_scale > 0, log_scale + scaled / 2, log1p(squares) / 2)
