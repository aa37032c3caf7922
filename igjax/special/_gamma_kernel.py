"""The two factors of an incomplete gamma function: a density and a scaled tail.

With g = xᵃe⁻ˣ / Γ(a + 1), and K the scaled tail,

    Q(a, x)     = a g K    where x ≥ a + 3/2 (the upper side),
    P(a + 1, x) = x g K    elsewhere (the lower side).

K is ∫ exp(bs − x(eˢ − 1)) ds: over s > 0 with b = a on the upper side, over s < 0 with b = a + 1
on the lower. The integrand is positive and falls from 1, so one short Gauss rule serves every
shape, and the n-th derivative in a is the same integral with a factor sⁿ.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from igjax._jax import compute_once, is_zero, leading, loops, tuning
from igjax._numerics import (
    chebyshev_nodes,
    expm1,
    gauss_legendre,
    log,
    log1p,
    polynomial,
    power_coefficients,
)

_SWITCH = 1.5
_STIRLING_FROM = 10
# A continued fraction of more terms than this is slower than the integral.
_MOST_TERMS = 128
# B₂ₖ / (2k (2k − 1)), with B the Bernoulli numbers.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def on_upper_side(a: Array, x: Array) -> Array:
    return x >= a + _SWITCH


def _stirling_rest(inverse: Any) -> Any:
    """Stirling's series after its first term, 1 / (12 a)."""
    return inverse**3 * polynomial(_STIRLING[1:], inverse * inverse)


def stirling_series(inverse: Array) -> Array:
    """Compute log Γ(a) minus Stirling's formula from 1 / a, for |a| ≥ 10."""
    return inverse / 12 + _stirling_rest(inverse)


@jax.jit
def log_normaliser(a: Array) -> Array:
    """Compute log Γ(a + 1). For a ≥ 10, a log a − a is left out, since it would cancel."""
    n, large = _STIRLING_FROM, a >= _STIRLING_FROM
    # A small a is raised by n: Γ(a + n) / Γ(n) = Γ(a + 1) ∏ (1 + a / j), over j < n. Written with
    # log1p, every term is O(a), so the digits of a small a are kept.
    product = np.polynomial.polynomial.polyfromroots(-np.arange(1, n)) / math.factorial(n - 1)
    log_ratio = log1p(a / n - large.astype(a.dtype))
    raised = (n - 0.5 + a) * log_ratio + a * (math.log(n) - 1)
    raised -= log1p(a * polynomial(product[1:].tolist(), a))
    inverse = 1 / jnp.where(large, a, a + n)
    rest = _stirling_rest(inverse)
    raised += (rest - _stirling_rest(1 / n)) - a * inverse / (12 * n)
    stirling = (log_ratio + math.log(2 * math.pi * n)) / 2 + inverse / 12 + rest
    return compute_once(jnp.where(large, stirling, raised))


def log_gamma(a: Array) -> Array:
    """log Γ(a). Its derivatives compile far sooner than those of JAX's. Forward mode only."""
    log_a = jnp.log(a)
    return log_normaliser(a) + jnp.where(a >= _STIRLING_FROM, a * (log_a - 1), 0) - log_a


def log_gamma_density(a: Array, log_x: Array, x: Array, log_ratio: Array | None = None) -> Array:
    """Compute log g. Pass an accurate log(x / a) as `log_ratio` to cancel less at large a."""
    return _log_density_of(a)(log_x, x, log_ratio)


def _log_density_of(a: Array) -> Callable[[Array, Array, Array | None], Array]:
    large, normaliser = a >= _STIRLING_FROM, log_normaliser(a)
    log_scale = compute_once(jnp.where(large, log(a), 0))

    def log_density(log_x: Array, x: Array, log_ratio: Array | None) -> Array:
        relative = log_x - log_scale if log_ratio is None else jnp.where(large, log_ratio, log_x)
        return a * relative - (x - jnp.where(large, a, 0)) - normaliser

    return log_density


def gamma_factors(a: Array, log_x: Array, x: Array) -> tuple[Array, Array]:
    """Compute K and log g."""
    return scaled_tail(a, log_x, x), log_gamma_density(a, log_x, x)


def gamma_factors_of(a: Array, like: Array) -> Callable[[Array, Array], tuple[Array, Array]]:
    """Fix the shape in `gamma_factors`, and do its share of the work once for a whole loop.

    The points must have the shape of `like`.
    """
    tail, log_density = _tail_of(0, a, like), _log_density_of(a)
    return lambda log_x, x: (tail(x), log_density(log_x, x, None))


def _tail_of(order: int, a: Array, like: Array) -> Callable[[Array], Array]:
    points = math.prod(np.broadcast_shapes(a.shape, like.shape))
    if points >= tuning.GAMMA_POLYNOMIAL_FROM * a.size:
        return functools.partial(by_polynomial, order, a, _table(order, a), _layout(a))
    integral = functools.partial(by_quadrature, order, a)
    if order or points < tuning.GAMMA_FRACTION_FROM.here:
        return integral
    depth = fraction_depth(a)
    return lambda x: loops.cond(
        depth <= _MOST_TERMS, lambda: by_fraction(a, x, depth), lambda: integral(x)
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _derivative(order: int, a: Array, log_x: Array, x: Array) -> Array:
    return _tail_of(order, a, x)(x)


def _derivative_rule(
    order: int, primals: Sequence[Array], tangents: Sequence[Array]
) -> tuple[Array, Array]:
    # x moves with log x, so only the tangent of log x is used: it survives when x underflows.
    (a, _, x), (da, d_log_x, _) = primals, tangents
    value = _derivative(order, *primals)
    tangent = jnp.zeros_like(value)
    if not is_zero(da):
        tangent += _derivative(order + 1, *primals) * da
    if not is_zero(d_log_x):
        upper = on_upper_side(a, x)
        source = order * _derivative(order - 1, *primals) if order else jnp.where(upper, 1, -1)
        tangent += ((x - jnp.where(upper, a, a + 1)) * value - source) * d_log_x
    return value, tangent


_derivative.defjvp(_derivative_rule, symbolic_zeros=True)


def scaled_tail(a: Array, log_x: Array, x: Array) -> Array:
    """Compute K, for finite x and arguments of one dtype and rank."""
    return _derivative(0, a, log_x, x)


def _reach(b: Array, x: Array, upper: Array) -> Array:
    """The signed s at which the integrand has fallen below rounding."""
    depth = 36 if x.dtype == jnp.float64 else 17
    # Solve x s² / (2 − βs) + gap s = depth; the fraction stays just under x (eˢ − 1 − s).
    beta = jnp.where(upper, 0.45, -1)
    gap = jnp.where(upper, x - b, b - x)
    linear = gap + beta * (depth / 2)
    scale = 1 / (1 + abs(gap))  # keeps the square from overflowing
    root = jnp.sqrt((linear * scale) ** 2 + 2 * depth * scale * ((x - beta * gap) * scale))
    return jnp.where(upper, 2 * depth, -2 * depth) * scale / (linear * scale + root)


def _expm1(s: Array, halvings: int, terms: int) -> Array:
    """Compute eˢ − 1 from a short series and e²ˢ − 1 = (eˢ − 1)(eˢ + 1), at twice the speed.

    It is exact to rounding near 0, and loses digits only as fast as the integrand loses weight.
    """
    terms, s = terms if s.dtype == jnp.float64 else terms - 4, s / 2**halvings
    e = s * polynomial([1 / math.factorial(k + 1) for k in range(terms)], s)
    for _ in range(halvings):
        e = e * (2 + e)
    return e


@functools.partial(jax.jit, static_argnums=0)
def by_quadrature(order: int, a: Array, x: Array) -> Array:
    """The `order`-th derivative of K in a, where every point may have its own shape."""
    upper = on_upper_side(a, x)
    # With a small shape, the integrand of the lower side decays too slowly for a short rule. So
    # integrate at a larger b, and come down by K(b) = (1 + x K(b + 1)) / b.
    shift = 8
    b = jnp.where(upper, a, a + 1 + shift)
    reach = _reach(b, x, upper)
    rule = jnp.asarray(np.transpose(gauss_legendre(20 if x.dtype == jnp.float64 else 12)), x.dtype)

    def integral(n: int) -> Array:
        def add(total: Array, node: Array) -> tuple[Array, None]:
            s = reach * node[0]
            exponent = b * s - x * _expm1(s, halvings=2, terms=12)
            return total + node[1] * s**n * (1 + _expm1(exponent, halvings=5, terms=10)), None

        unroll = tuning.UNROLLED_NODES.here
        return abs(reach) * loops.scan(add, jnp.zeros_like(reach), rule, unroll=unroll)[0]

    integrals = [integral(n) for n in range(order + 1)]
    lowered = list(integrals)
    for j in range(shift, 0, -1):
        inverse = 1 / (a + j)
        for n in range(order + 1):
            lowered[n] = (x * lowered[n] + (-n * lowered[n - 1] if n else 1)) * inverse
    return jnp.where(upper, integrals[order], lowered[order])


def fraction_depth(a: Array) -> Array:
    """Count the terms that `by_fraction` needs for all these shapes, at any x.

    It is slowest where the sides meet: above for a small shape, and below for a large one.
    """
    terms = jnp.maximum(102 / (a + _SWITCH), 20 + 5.2 * jnp.sqrt(a))
    return jnp.where(a > 0, terms, 0).max() * (1 if a.dtype == jnp.float64 else 0.62)


@jax.jit
def by_fraction(a: Array, x: Array, depth: Array) -> Array:
    """Compute K as 1 / (b₀ + a₁ / (b₁ + …)), which for moderate shapes is quicker than the rule.

    The continued fractions are 8.9.2, contracted, and an equivalent of 8.9.1, in the NIST Digital
    Library of Mathematical Functions. On both sides bₙ = first + n step, and aₙ = n (top − n fall).
    """
    upper, count = on_upper_side(a, x), 16 if x.dtype == jnp.float64 else 8
    rounds = jnp.ceil(depth / count)
    # In this unit the bₙ are of the order of 1, so a round's products stay in range.
    unit = 1 / (abs(x - a) + depth)
    first, step = (1 + jnp.where(upper, x - a, a - x)) * unit, jnp.where(upper, 2, 1) * unit
    top, fall = jnp.where(upper, a, x) * unit * unit, jnp.where(upper, unit, 0) * unit

    def climb(i: Array, above: Array) -> Array:
        # A numerator and a denominator go up from the last term, with one division a round.
        below = jnp.ones_like(above)
        for k in range(count):
            n = (rounds - i.astype(x.dtype)) * count - k
            above, below = (first + (n - 1) * step) * above + n * (top - n * fall) * below, above
        return above / below

    return unit / loops.fori_loop(0, rounds.astype(int), climb, first + rounds * count * step)


def _layout(a: Array) -> tuple[Array, Array, Array]:
    """Return the x at which the sides meet, the unit of distance from it, and 1 − ρ at x = 0."""
    switch, width = a + _SWITCH, 3.5 * jnp.sqrt(a + 2)
    return switch, width, switch / (switch + width)


@functools.partial(jax.jit, static_argnums=0)
def _table(order: int, shapes: Array) -> Array:
    """Tabulate K / ρ, or the `order`-th derivative of K over ρ to the power `order` + 1.

    The table has shape (terms, 2 sides, *shapes.shape). See `by_polynomial` for ρ.
    """
    a = shapes.reshape(1, 1, -1)
    switch, width, span_below = _layout(a)
    node = leading(chebyshev_nodes(26 if a.dtype == jnp.float64 else 12), a[0])
    upper = np.reshape([False, True], (1, 2, 1))
    fall = (1 + node) / 2 * jnp.where(upper, 1, span_below)
    x = switch + jnp.where(upper, width, -width) * fall / (1 - fall)
    b = jnp.where(upper, a, a + 1)
    reach = _reach(b, x, jnp.asarray(upper))

    # Substituting s ∝ t² gives little weight to the nodes nearest 0, whose weights are the least
    # accurate.
    t, w = gauss_legendre(40)
    s, weight = reach[None] * leading(t * t, x), leading(2 * t * w, x)
    integrand = s**order * jnp.exp(b[None] * s - x[None] * expm1(s))
    values = abs(reach) * jnp.sum(weight * integrand, 0) / (1 - fall) ** (order + 1)
    return power_coefficients(values).reshape(-1, 2, *shapes.shape)


@functools.partial(jax.jit, static_argnums=0)
def by_polynomial(order: int, a: Array, table: Array, layout: tuple[Array, ...], x: Array) -> Array:
    """Compute `by_quadrature` by interpolation, which is faster if many points share a shape.

    K falls like ρ = 1 / (1 + distance from the switch), and K / ρ is smooth in ρ all the way out
    to x = 0 and x = ∞.
    """
    (switch, width, span_below), upper = layout, on_upper_side(a, x)
    distance = abs(x - switch) * (1 / width)
    rho = 1 / (1 + distance)
    position = (1 - rho) * jnp.where(upper, 2, 2 / span_below) - 1
    smooth = polynomial(
        [jnp.where(upper, *sides[::-1]) for sides in map(jnp.unstack, jnp.unstack(table))], position
    )
    return smooth / (1 + distance) ** (order + 1)
