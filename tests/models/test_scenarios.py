"""Conditioning on intervals, conditional means, and return periods."""

import itertools

import jax
import mpmath as mp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import igjax
from igjax import Clayton, Gaussian, Interval, Joint, Reflected, margins, return_period

KEY = jax.random.key(0)


def clayton_box(theta, *cells):
    total = 0.0
    for ends in itertools.product((0, 1), repeat=len(cells)):
        u = [np.asarray(cell[end], float) for cell, end in zip(cells, ends, strict=True)]
        with np.errstate(divide="ignore"):
            cdf = (1 + sum(x**-theta - 1 for x in u)) ** (-1 / theta)
        total += (-1) ** (len(cells) - sum(ends)) * cdf
    return total


@pytest.mark.parametrize("ends", [(0, 0.1), (0.3, 0.6)])
@pytest.mark.slow
def test_a_copula_given_an_interval(ends):
    law, v = Clayton(2.0).condition({0: Interval(*ends)}), np.array([0, 0.2, 0.7, 1])

    def cdf(v):
        return clayton_box(2.0, ends, (0, v)) / (ends[1] - ends[0])

    assert_allclose(law.cdf(v), cdf(v), 1e-10)
    assert_allclose(law.icdf(cdf(v)), v, 1e-8)
    assert_allclose(
        np.exp(law.log_prob([0.2, 2.0])), [(cdf(0.2 + 1e-6) - cdf(0.2 - 1e-6)) / 2e-6, 0], 1e-7
    )
    assert stats.kstest(law.sample(KEY, (2000,)), cdf).pvalue > 0.01


@pytest.mark.slow
def test_a_rare_scenario_keeps_its_digits_in_float32():
    with jax.enable_x64(False):
        law = Reflected(Clayton(2.0)).condition({0: Interval(1 - 2.0**-17)})
        found = law.survival(1 - 2.0**-15)
    assert found.dtype == np.float32
    assert_allclose(found, clayton_box(2.0, (0, 2.0**-17), (0, 2.0**-15)) * 2**17, 1e-5)


@pytest.mark.slow
def test_traced_ends_have_derivatives_and_an_empty_interval_gives_nan():
    @jax.jit
    @jax.value_and_grad
    def cdf(upper):
        return Clayton(2.0).condition({0: Interval(0, upper)}).cdf(0.2)

    above, below = (clayton_box(2.0, (0, u), (0, 0.2)) / u for u in (0.1 + 1e-6, 0.1 - 1e-6))
    assert_allclose(cdf(0.1), [0.898027, (above - below) / 2e-6], 1e-6)
    assert np.isnan(cdf(0.0)[0])


@pytest.mark.slow
def test_a_joint_given_an_interval_of_counts_and_an_open_one():
    joint = Joint(
        Clayton(2.0, 3), {"n": dist.Poisson(2.0), "x": dist.Normal(), "y": dist.Exponential(1.0)}
    )
    law = joint.condition({"n": Interval(0, 2.5), "x": Interval(upper=0.5)})
    known = stats.poisson(2).cdf([0, 2]), (0, stats.norm.cdf(0.5))

    def cdf(y):
        return clayton_box(2.0, *known, (0, -np.expm1(-y))) / clayton_box(2.0, *known)

    assert_allclose(law.cdf(0.7), cdf(0.7), 1e-9)
    assert stats.kstest(law.sample(KEY, (1000,)), cdf).pvalue > 0.01


@pytest.mark.slow
def test_elliptical_scenarios_agree_with_filtered_draws():
    corr = 0.4 * np.eye(4) + 0.6
    given = {0: Interval(upper=0.2), 1: Interval(0.1, 0.5), 3: Interval(0.3)}
    u = stats.norm.cdf(np.random.default_rng(0).multivariate_normal(np.zeros(4), corr, 400_000))
    kept = np.all([(u[:, j] > i.lower) & (u[:, j] <= i.upper) for j, i in given.items()], 0)
    draws = Gaussian(corr).condition(given).sample(KEY, (5000,))
    assert stats.ks_2samp(draws, u[kept, 2]).pvalue > 0.01


@pytest.mark.slow
def test_conditional_means():
    joint = Joint(Gaussian(0.6), [dist.Normal(), dist.LogNormal(1.0, 2.0)])
    assert_allclose(
        joint.condition({0: [-1, 3]}).mean, np.exp(1 + 1.2 * np.array([-1, 3]) + 1.28), 1e-9
    )
    counts = Joint(Gaussian(0.6), [dist.Normal(), dist.Poisson(3.0)]).condition({0: 1.0})
    steps = stats.norm.isf(stats.poisson(3).sf(np.arange(60)))
    assert_allclose(counts.mean, stats.norm.sf((steps - 0.6) / 0.8).sum(), 1e-9)
    area = integrate.quad(lambda v: 1 - clayton_box(2.0, (0, 0.1), (0, v)) / 0.1, 0, 1)[0]
    assert_allclose(Clayton(2.0).condition({0: Interval(0, 0.1)}).mean, area, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("theta", [0.3, 60.0])
def test_kendalls_integral_has_both_tails_of_claytons_closed_form(theta):
    # Reflecting twice hides the generator, and so takes the integral that serves any pair.
    copula, w = Reflected(Reflected(Clayton(theta))), np.array([0, 1e-9, 0.3, 0.9, 1, np.nan])
    assert_allclose(copula.kendall_cdf(w), w + w * (1 - w**theta) / theta, 1e-8)


@pytest.mark.slow
def test_kendalls_distribution_of_ig_gives_its_tau():
    copula, (nodes, weights) = (
        igjax.Reflected(igjax.IG(5.0, 2.5), [1]),
        np.polynomial.legendre.leggauss(16),
    )
    t = (1 + nodes) / 2
    area = weights @ (1.5 * t**2 * np.asarray(copula.kendall_cdf(t**3)))
    assert_allclose(3 - 4 * area, -igjax.IG(5.0, 2.5).kendall_tau(), atol=1e-5)


def test_kendalls_distribution_of_independent_columns():
    assert_allclose(
        igjax.Independence(3).kendall_cdf(0.1), 0.1 * (1 + np.log(10) + np.log(10) ** 2 / 2)
    )
    with pytest.raises(NotImplementedError, match="marginal"):
        Gaussian(np.eye(3)).kendall_cdf(0.1)


@pytest.mark.parametrize("kind", ["and", "or", pytest.param("kendall", marks=pytest.mark.slow)])
def test_long_return_periods_keep_their_digits_in_float32(kind):
    joint = Joint(Clayton(2.0), {"a": dist.Exponential(1.0), "b": margins.Lomax(1.0, 2.0)})
    points, expected = np.array([[0.1, 0.2], [7.0, 40.0], [15.0, 3000.0]]), []
    with mp.workdps(40):
        for x, y in points:
            u, v = 1 - mp.exp(-x), 1 - mp.mpf(1 + y) ** -2
            c = (u**-2 + v**-2 - 1) ** -0.5
            chances = {"and": 1 - u - v + c, "or": 1 - c, "kendall": 1 - c - c * (1 - c**2) / 2}
            expected.append(float(0.5 / chances[kind]))
    with jax.enable_x64(False):
        found = return_period(joint, points, kind, interval=0.5)
        assert_array_equal(
            return_period(joint, [[np.inf] * 2, [np.nan, 1]], kind), [np.inf, np.nan]
        )
    assert found.dtype == np.float32
    assert_allclose(found, expected, 2e-7)


def test_the_return_period_of_a_copula_can_be_traced():
    period = jax.jit(lambda u: return_period(igjax.Independence(3), u, "or"))(np.full(3, 0.9))
    assert_allclose(period, 1 / (1 - 0.9**3))


def test_bad_input():
    joint = Joint(Clayton(2.0), {"n": dist.Poisson(2.0), "x": dist.Exponential(1.0)})
    for call, message in [
        (lambda: joint.condition({"x": Interval(2, 1)}), r"\(2, 1\] of column 'x' is empty"),
        (lambda: joint.condition({"x": Interval([1, 3], 3)}), r"\(3, 3\] of column 'x'"),
        (lambda: joint.condition({"x": Interval(np.nan)}), "column 'x' is empty"),
        (lambda: joint.condition({"x": Interval(upper=0)}), "column 'x'.*takes no value"),
        (lambda: joint.condition({"n": Interval(1, 1.5)}), "column 'n'.*takes no value"),
        (lambda: Clayton(2.0).condition({1: Interval(1, 2)}), "column 1.*takes no value"),
        (lambda: Clayton(2.0, 3).condition({1: 0.5}).mean, "one remaining column"),
        (lambda: return_period(joint, [1, 1], "both"), "unknown"),
        (lambda: return_period(joint, [1, 1], interval=0), "interval"),
        (lambda: return_period(joint, [1, 1], "kendall"), "column 'n'"),
        (lambda: return_period(joint.copula, [8, 0.6]), "pass result.joint"),
        (lambda: return_period([1, 1], joint), "received a list first"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("theta", "tail", "v"), [(2.0, 1e-4, 0.7), (4.0, 1e-5, 0.9), (3.0, 1e-6, 0.9)]
)
def test_a_small_probability_given_a_rare_interval(theta, tail, v, dtype):
    with mp.workdps(60):
        u = mp.mpf(1 - tail)
        joint = mp.exp(-(((-mp.log(u)) ** theta + (-mp.log(v)) ** theta) ** (1 / mp.mpf(theta))))
        expected = float((v - joint) / (1 - u))
    law = igjax.Gumbel(theta).condition({0: Interval(1 - tail, 1)})
    assert_allclose(law.cdf(v), expected, 1e-6)
