"""Values and derivatives at the ends of parameters' ranges, and of a Pickands function."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

import igjax

U = np.array([[0.3, 0.6], [0.9, 0.8], [0.02, 0.97], [0.001, 0.002]])
EDGES = [1e-12, 1e-6, 0.02, 0.5, 0.98, 1 - 1e-6, 1 - 1e-12]
GRID = np.stack(np.meshgrid(EDGES, EDGES), -1).reshape(-1, 2)


def bb8_log_density(theta, delta, u, v):
    def cdf(u, v):
        first, second, whole = (1 - (1 - delta * x) ** theta for x in (u, v, 1))
        return (1 - (1 - first * second / whole) ** (1 / theta)) / delta

    return mp.log(mp.diff(cdf, (mp.mpf(u), mp.mpf(v)), (1, 1)))


@pytest.mark.slow
def test_bb8_has_a_gradient_where_it_is_joe(dtype):
    slopes = jax.jit(jax.jacrev(lambda p: igjax.BB8(*p).log_prob(U.astype(dtype))))
    for theta in (1.0, 1.5, 3.0, 30.0):
        with mp.workdps(120):
            step, at = mp.mpf("1e-30"), mp.mpf(theta)
            expected = [
                [
                    (bb8_log_density(at + step, 1, *u) - bb8_log_density(at, 1, *u)) / step,
                    (bb8_log_density(at, 1, *u) - bb8_log_density(at, 1 - step, *u)) / step,
                ]
                for u in U.astype(dtype).astype(float)
            ]
        tolerance = 1e-8 if dtype == np.float64 else 2e-4
        found = slopes(np.array([theta, 1], dtype))
        assert_allclose(found, np.array(expected, float), tolerance, tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "ends"),
    [
        (igjax.BB1, [(0, 2), (1, 1), (0, 1)]),
        (igjax.BB6, [(1, 2), (2, 1), (1, 1)]),
        (igjax.BB7, [(1, 1), (2, 0), (1, 0)]),
        (lambda *p: igjax.BB8(*p, dim=3), [(3, 1), (1, 1), (1, 0.5)]),
        (igjax.Tawn, [(1, 0.5, 0.6), (2, 0, 0.5), (2, 0.5, 0), (2, 0, 0), (2, 1, 1), (1, 1, 1)]),
    ],
    ids=["BB1", "BB6", "BB7", "BB8", "Tawn"],
)
def test_gradients_at_closed_ends_are_the_differences_from_inside(family, ends):
    u = U[:, [0, 1, 0][: family(*ends[0]).dim]]
    both = jax.jit(jax.value_and_grad(lambda p: family(*p).log_prob(u).sum()))
    for end in np.array(ends, float):
        value, gradient = both(end)
        for slope, step in zip(gradient, 1e-8 * np.eye(len(end)), strict=True):
            # A step out of the range gives NaN.
            sides = [(both(end + side * step)[0] - value) * side / 1e-8 for side in (1, -1)]
            assert_allclose(slope, np.nanmean(sides), 1e-3, 1e-5)


def logistic(theta):
    return lambda t: (t**theta + (1 - t) ** theta) ** (1 / theta)


def galambos(theta):
    return lambda t: 1 - (t**-theta + (1 - t) ** -theta) ** (-1 / theta)


def husler_reiss(theta):
    def half(t, s):
        return t * norm.cdf(1 / theta + theta / 2 * jnp.log(t / s))

    return lambda t: half(t, 1 - t) + half(1 - t, t)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "family", "thetas", "tolerance"),
    [
        (logistic, igjax.Gumbel, [1.0, 1.01, 1.2, 2.0, 10.0, 200.0], 1e-5),
        (husler_reiss, igjax.HuslerReiss, [0.5, 2.0, 10.0], 1e-5),
        (galambos, igjax.Galambos, [0.3, 2.0, 10.0], 1e-3),
    ],
)
def test_a_pickands_function_keeps_its_digits_at_both_ends(function, family, thetas, tolerance):
    for theta in thetas:
        own = igjax.ExtremeValue(function(np.array(theta)))
        assert_allclose(own.log_prob(GRID), family(theta).log_prob(GRID), tolerance, tolerance)


@pytest.mark.slow
def test_the_logistic_function_far_from_the_diagonal(dtype):
    def by_function(theta):
        return igjax.ExtremeValue(logistic(theta))

    own, u = by_function(jnp.array(10, dtype)), np.array([0.02, 0.98], dtype)
    assert_allclose(own.log_prob(u), -46.179633, 1e-6)
    slope = jax.jit(jax.grad(lambda theta: by_function(theta).log_prob(u)))(dtype(10))
    assert_allclose(slope, jax.grad(lambda t: igjax.Gumbel(t).log_prob(u))(dtype(10)), 1e-4)


@pytest.mark.slow
def test_a_kink_is_found_beside_a_steep_end_and_a_doubtful_end_is_reported():
    with pytest.raises(ValueError, match=r"kink at t = 0\.5\."):
        igjax.ExtremeValue(lambda t: 0.99 * logistic(1.2)(t) + 0.01 * jnp.maximum(t, 1 - t))
    with pytest.warns(UserWarning, match="below 1e-8 are rough"):
        igjax.ExtremeValue(lambda t: (1 - 1e-7) * logistic(10.0)(t) + 1e-7 * logistic(3.0)(t))
