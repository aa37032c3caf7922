"""The probability that a normal or Student vector lies in a box, with a small relative error.

One column is drawn after another from its interval, and the estimate is the mean product of the
intervals' conditional probabilities (Genz, 1992). The tightest interval goes first (Gibson, Glasbey
and Elston, 1994). Each draw is shifted by the minimax tilt of Botev (2017), which keeps those
products nearly equal however small they are. A Student vector is a normal one over a χ variable r,
whose draws are centred at the same saddle point (Botev and L'Ecuyer, 2015).

For the normal law, write the vector as LZ with L lower triangular. Given the earlier Z, each Zⱼ is
confined to an interval (aⱼ, bⱼ), and is drawn from N(μⱼ, 1) truncated to it. For any tilt μ,

    P = E ∏ [Φ(bⱼ − μⱼ) − Φ(aⱼ − μⱼ)] exp(μⱼ² / 2 − μⱼ Zⱼ).

The mean is taken over fixed Sobol points, so the estimate is a smooth function of the box and the
matrix wherever the order of the columns stays the same.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtri

from igjax._jax import loops, restrict, unfolded, with_derivative
from igjax._sampling import sobol_strata
from igjax.special import LOG_ROOT_TWO_PI, log_normal_cdf, scaled_sinh

# An end more standard deviations away than this counts as infinite, so its square cannot overflow.
_MOST_DEVIATIONS = 1e4
_NEWTON_STEPS = 100


class Box(NamedTuple):
    ends: Array
    """The lower ends and then the upper, in shape (2, columns)."""
    is_open: Array
    """True where an end is infinite. Its entry in `ends` is then ignored."""

    def at(
        self, scale: Array | float, shift: Array | float, spread: Array | float = 1.0
    ) -> "Interval":
        """Standardise each end to (end × scale − shift) / spread. Points may be on a last axis."""
        low, high = ((end * scale - shift) / spread for end in self.ends)
        return Interval.of(
            jnp.where(self.is_open[0], -_MOST_DEVIATIONS, low),
            jnp.where(self.is_open[1], _MOST_DEVIATIONS, high),
        )


class Interval(NamedTuple):
    """An interval of a standard normal variable.

    One that lies mostly above 0 is mirrored, with `sign` −1, because Φ is accurate only in its
    lower tail.
    """

    low: Array
    high: Array
    sign: Array
    log_top: Array
    log_ratio: Array
    """The difference log Φ(low) − log Φ(high). The second term is `log_top`."""

    @classmethod
    def of(cls, low: Array, high: Array) -> "Interval":
        low, high = (
            jnp.clip(low, -_MOST_DEVIATIONS, _MOST_DEVIATIONS - 1),
            jnp.clip(high, 1 - _MOST_DEVIATIONS, _MOST_DEVIATIONS),
        )
        mirrored = low + high > 0
        low, high = jnp.where(mirrored, -high, low), jnp.where(mirrored, -low, high)
        log_bottom, log_top = log_normal_cdf(jnp.stack([low, high]))
        log_ratio = jnp.minimum(log_bottom - log_top, -float(jnp.finfo(low.dtype).eps))
        return cls(low, high, jnp.where(mirrored, -1, 1).astype(low.dtype), log_top, log_ratio)

    @property
    def log_mass(self) -> Array:
        return self.log_top + jnp.log(-jnp.expm1(self.log_ratio))

    def edges(self) -> tuple[Array, Array]:
        """Return the truncated normal density at `low` and at `high`."""
        # Far in the tail the logs of φ and Φ cancel, so their ratio comes from its asymptotic
        # series.
        far = self.high < -30
        beyond = jnp.where(far, self.high, -1)
        near = jnp.exp(jnp.where(far, 0, -(self.high**2) / 2 - LOG_ROOT_TWO_PI - self.log_top))
        top = jnp.where(far, -beyond - 1 / beyond + 2 / beyond**3, near) / -jnp.expm1(
            self.log_ratio
        )
        return top * jnp.exp((self.high - self.low) * (self.high + self.low) / 2), top

    @property
    def mean(self) -> Array:
        return self.sign * jnp.clip(jnp.subtract(*self.edges()), self.low, self.high)

    def quantile(self, w: Array) -> Array:
        w = jnp.where(self.sign < 0, 1 - w, w)
        log_p = self.log_top + jnp.log(w + (1 - w) * jnp.exp(self.log_ratio))
        info = jnp.finfo(w.dtype)
        far = log_p < 0.8 * math.log(info.tiny)
        near = ndtri(jnp.minimum(jnp.exp(jnp.where(far, -1, log_p)), 1 - info.epsneg))
        # Where p underflows, z² ≈ −2 log p − log(2πz²) − 2 / z² is solved by iteration.
        level = -2 * jnp.where(far, log_p, -100) - 2 * LOG_ROOT_TWO_PI
        square = level - jnp.log(level - jnp.log(level))
        return self.sign * jnp.where(far, -jnp.sqrt(level - jnp.log(square) - 2 / square), near)


class Problem(NamedTuple):
    """A box, with the law of the vector.

    For a normal vector `df` is None. For a Student vector the ends are scores, asinh(t / √ν).
    """

    cov: Array
    box: Box
    df: Array | None


def log_box_probability(problem: Problem, points: int, tilted: bool = True) -> Array:
    """Estimate the log probability of one box, from `points` quasi-random draws.

    The tilt costs more than a few hundred points do, and only an improbable box needs it.
    """
    cov, box, df = problem
    dim, dtype = len(cov), cov.dtype
    radius = jnp.ones((), dtype)
    if df is not None:
        # The ends are rescaled, and r is measured against a first guess at its value given the box,
        # so that a box far in the tail does not overflow.
        gaps = jnp.where(box.is_open, 0, box.ends * jnp.array([[1], [-1]], dtype))
        log_unit = lax.stop_gradient(jnp.maximum(gaps.max() - 1, 0))
        reach = log_unit + math.log(1e3 * _MOST_DEVIATIONS)
        box = box._replace(ends=scaled_sinh(jnp.clip(box.ends, -reach, reach), log_unit))
        distance = (box.ends * jnp.array([[1], [-1]], dtype) * ~box.is_open).clip(0) ** 2
        spread = jnp.exp(-2 * log_unit) + (distance / jnp.diag(cov)[None]).max()
        radius = lax.stop_gradient(jnp.sqrt(df / spread))

    order = _tightest_first(*lax.stop_gradient((cov, box)), radius)
    factor = jnp.linalg.cholesky(cov[order][:, order])
    scales = jnp.diag(factor)
    factor = factor / scales[:, None]
    box = Box(box.ends[:, order] * radius / scales[None], box.is_open[:, order])
    chi = None if df is None else (df, jnp.log(radius) - log_unit)
    means, log_scale = jnp.zeros(dim, dtype), jnp.zeros((), dtype)
    if tilted:
        means, log_scale = _saddle_point(factor, box, chi)
    below = jnp.tril(factor, -1)
    tilts = _dot(means, below)

    strata = unfolded(jnp.asarray(sobol_strata(points, dim + (df is not None))))
    uniforms = (strata.astype(dtype) + 0.5) / points
    scale, log_weights = jnp.ones(points, dtype), jnp.zeros(points, dtype)
    if chi is not None:
        scale, log_weights = _radii(*chi, log_scale, uniforms[0])

    def draw(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], None]:
        draws, logs = state
        own = Box(box.ends[:, j], box.is_open[:, j])
        interval = own.at(scale, _dot(below[j], draws) + tilts[j])
        z = interval.quantile(uniforms[j + (df is not None)])
        logs += interval.log_mass - tilts[j] * (z + tilts[j] / 2)
        return (draws.at[j].set(z + tilts[j]), logs), None

    start = jnp.zeros((dim, points), dtype), log_weights
    return logsumexp(loops.scan(draw, start, jnp.arange(dim))[0][1]) - math.log(points)


def _dot(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def _solve(matrix: Array, b: Array) -> Array:
    # The rows differ greatly in size, and QR needs no pivoting for that.
    q, r = jnp.linalg.qr(matrix)
    return solve_triangular(r, _dot(q.T, b))


def _tightest_first(cov: Array, box: Box, scale: Array) -> Array:
    """Order the columns so that each is the least probable, given the means of those before it."""

    def choose(state: tuple[Array, Array, Array], _: Array) -> tuple[tuple[Array, ...], Array]:
        cov, centre, taken = state
        spread = jnp.sqrt(jnp.maximum(jnp.diag(cov), jnp.finfo(cov.dtype).tiny))
        interval = box.at(scale, centre, spread)
        # A column with no ends goes last, where it costs no accuracy.
        size = jnp.where(box.is_open.all(0), 1, jnp.nan_to_num(interval.log_mass))
        j = jnp.argmin(jnp.where(taken, jnp.inf, size))
        column = cov[j] / spread[j]
        rest = cov - column[:, None] * column[None]
        return (rest, centre + column * interval.mean[j], taken.at[j].set(True)), j

    start = cov, jnp.zeros_like(cov[0]), jnp.zeros(len(cov), bool)
    return loops.scan(choose, start, jnp.arange(len(cov)))[1]


def _saddle_point(factor: Array, box: Box, chi: tuple[Array, Array] | None) -> tuple[Array, Array]:
    """Return the means m of the tilted intervals, and the log of r over its first guess.

    Botev's equations come to m = mean(interval − (LLᵀ − I) m), for the factor L with 1 on its
    diagonal. `chi` holds the degrees of freedom and the log of that guess.
    """
    eye = jnp.eye(len(factor) + 1, dtype=factor.dtype)
    problem = _dot(factor, factor.T) - eye[1:, 1:], box, chi
    fixed, tolerance = lax.stop_gradient(problem), 100 * float(jnp.finfo(factor.dtype).eps)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Take one Newton step, or shorten it if it does not reduce the residual."""
        x, size, step, count = state
        residual, slopes = _equations(x + step, *fixed)
        better = jnp.sum(residual**2) < size
        newton = -_solve(slopes, residual)
        moved = x + step, jnp.sum(residual**2), newton / jnp.maximum(abs(newton[-1]), 1)
        kept = jax.tree.map(functools.partial(jnp.where, better), moved, (x, size, step / 3))
        return *kept, count + 1

    def unfinished(state: tuple[Array, ...]) -> Array:
        x, _, step, count = state
        moving = abs(step).max() > tolerance * (1 + abs(x).max())
        return (count == 0) | (moving & (count < _NEWTON_STEPS))

    start = 0 * eye[0], jnp.asarray(jnp.inf, eye.dtype), 0 * eye[0], jnp.int32(0)
    x = loops.while_loop(unfinished, advance, start)[0]

    # The estimate is valid for any tilt, but its value depends on the tilt slightly. The tilt is
    # therefore differentiated too, so that the gradient is that of the number which is returned.
    leaves, tree = jax.tree.flatten(problem)

    def change(x: Array, leaves: Sequence[Array], changes: dict[int, Array]) -> Array:
        moved = restrict(
            lambda *leaves: _equations(x, *jax.tree.unflatten(tree, leaves)), leaves, list(changes)
        )
        _, drift, slopes = jax.jvp(
            moved, [leaves[i] for i in changes], list(changes.values()), has_aux=True
        )
        inverse = _solve(lax.stop_gradient(slopes), jnp.eye(len(x), dtype=x.dtype))
        return -_dot(jnp.where(jnp.isfinite(inverse), inverse, 0), drift)

    x = with_derivative(change, x, leaves)
    return x[:-1], x[-1]


def _equations(
    x: Array, coupling: Array, box: Box, chi: tuple[Array, Array] | None
) -> tuple[Array, Array]:
    """Return the residuals of the saddle-point equations, and their Jacobian."""
    means, shift = x[:-1], _dot(coupling, x[:-1])
    interval = box.at(1.0 if chi is None else jnp.exp(x[-1]), shift)
    (a, b, sign, *_), (at_a, at_b), mean = interval, interval.edges(), interval.mean
    # These are the derivatives of the truncated mean in each end. They sum to 1 − variance.
    by_a, by_b = at_a * (sign * mean - a), at_b * (b - sign * mean)
    eye = jnp.eye(len(x), dtype=x.dtype)
    slopes = eye.at[:-1, :-1].add(jnp.clip(by_a + by_b, 0, 1)[:, None] * coupling)
    if chi is None:
        return jnp.append(means - mean, x[-1]), slopes

    # At the mode of log r, its own slope ν − r² balances the growth of the log probability.
    low, high = a + sign * shift, b + sign * shift
    growth, by_scale = high * at_b - low * at_a, sign * (low * by_a + high * by_b)
    bend = growth - growth**2 - high**2 * b * at_b + low**2 * a * at_a
    square, unit = jnp.exp(2 * (x[-1] + chi[1])), jnp.sqrt(1 + chi[0])
    last = jnp.append(-_dot(by_scale, coupling), 2 * square - bend.sum()) / unit
    slopes = slopes.at[:-1, -1].set(-by_scale).at[-1].set(last)
    return jnp.append(means - mean, (square - chi[0] - growth.sum()) / unit), slopes


def _radii(df: Array, log_guess: Array, log_scale: Array, w: Array) -> tuple[Array, Array]:
    """Return draws of r over its first guess, with their log importance weights.

    A logistic law for log r² is the proposal, which spares a gamma quantile at every point.
    """
    shape, odds = df / 2, jnp.log(w) - jnp.log1p(-w)
    offsets = 0.8 * jnp.sqrt(1 / shape + 1 / shape**2) * odds

    def log_weights(centre: Array | float) -> Array:
        x = jnp.minimum(centre + offsets, 30)  # log(r² / ν)
        return shape * (x - jnp.expm1(x)) - jnp.log(w * (1 - w))

    # The density's normalising constant is estimated from the same points, centred at r² = ν.
    whole = logsumexp(log_weights(0.0)) - math.log(len(w))
    scale = jnp.exp(jnp.minimum(log_scale + offsets / 2, 20))
    return scale, log_weights(2 * (log_guess + log_scale) - jnp.log(df)) - whole
