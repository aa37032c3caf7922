"""Extreme-value margins, laws with extra zeros, SciPy's laws, and means."""

import jax
import mpmath as mp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import igjax
from igjax import Independence, Joint, fit
from igjax.margins import GEV, Empirical, GeneralizedPareto, Lomax

Q = np.array([0.02, 0.45, 0.8, 0.999])


def margin(law):
    return Joint(Independence(), [law, dist.Normal()]).marginal([0])


@given(st.floats(-0.9, 3) | st.sampled_from([0, 1e-12, -1e-7, 0.1, 1]))
def test_gev_at_any_index(xi):
    law, exact = GEV(1.0, 2.0, float(xi)), stats.genextreme(-xi if abs(xi) > 1e-300 else 0, 1, 2)
    x = exact.ppf(Q)
    assert_allclose(law.icdf(Q), x, 1e-10)
    assert_allclose(law.survival(x), 1 - Q, 1e-9)
    assert_allclose(law.log_prob(x), exact.logpdf(x), 1e-9, 1e-10)
    with mp.workdps(400):
        mean = np.inf if xi >= 1 else (mp.gamma(1 - mp.mpf(xi)) - 1) / xi if xi else mp.euler
    assert_allclose(law.mean, 1 + 2 * float(mean), 1e-12)


def test_gev_is_smooth_through_gumbels_law(dtype):
    slope, z = jax.grad(lambda xi: GEV(0.0, 1.0, xi).log_prob(1.5)), 1.5
    for xi in (0.0, 1e-9):
        assert_allclose(slope(xi), z**2 / 2 * (1 - np.exp(-z)) - z, 1e-5)
    assert_array_equal(GEV(0.0, 1.0, np.array([0.5, -0.5])).cdf([-3, 3]), [0, 1])


@pytest.mark.slow
def test_extreme_value_margins_are_fitted_from_any_start(tmp_path):
    laws = stats.genextreme(0.3, 500, 40), stats.lomax(1.5, scale=2e4)
    x = np.column_stack([law.rvs(500, random_state=j) for j, law in enumerate(laws)])
    result = fit(Joint(Independence(), [GEV(0.0, 1.0, -0.5), Lomax(1.0, 1.0)]), x)
    c, loc, scale = stats.genextreme.fit(x[:, 0], 0.3, loc=500, scale=40)
    shape, _, size = stats.lomax.fit(x[:, 1], 1.5, floc=0, scale=2e4)
    assert_allclose(list(result.params.values()), [loc, scale, -c, size, shape], 1e-4)
    assert result.names[-1] == "margins.1.shape"
    igjax.save(result, tmp_path / "fit.json")
    assert str(igjax.load(tmp_path / "fit.json")) == str(result)


SCIPY = [
    stats.norm(1, 2),
    stats.lognorm(0.5, scale=3),
    stats.expon(scale=2),
    stats.gamma(a=2, scale=3),
    stats.beta(2, 3),
    stats.t(4, 1, 2),
    stats.weibull_min(1.5, 0, 2),
    stats.pareto(3, scale=2),
    stats.gumbel_r(1, 2),
    stats.logistic(1, 2),
    stats.genextreme(0.2, 1, 2),
    stats.chi2(3, scale=2),
    stats.genpareto(0.3, 1, 2),
    stats.lomax(2.5, scale=2),
    stats.cauchy(1, 2),
    stats.laplace(1, 2),
    stats.uniform(1, 2),
    stats.invgamma(3, scale=2),
    stats.truncnorm(-1, np.inf, 1, 2),
    stats.beta(2, 3, 1, 2),
    stats.lomax(2.5, -1, 2),
    stats.poisson(3),
    stats.binom(7, 0.3),
    stats.nbinom(2.5, 0.6),
    stats.bernoulli(0.3),
]


@pytest.mark.slow
def test_scipys_laws_become_their_equivalents():
    def logs():
        values = (
            np.array(law.ppf(0.8), int if hasattr(law.dist, "pmf") else float) for law in SCIPY
        )
        return [own.log_prob(x) for own, x in zip(joint.margins, values, strict=True)]

    joint = Joint(Independence(len(SCIPY)), SCIPY)
    expected = [
        (law.logpmf if hasattr(law.dist, "pmf") else law.logpdf)(law.ppf(0.8)) for law in SCIPY
    ]
    with jax.numpy_rank_promotion("allow"):
        assert_allclose(jax.jit(logs)(), expected, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "masses"),
    [
        (dist.Categorical(np.array([0.2, 0.0, 0.8])), [0.2, 0, 0.8, 0]),
        (
            dist.ZeroInflatedPoisson(0.3, 2.0),
            0.7 * stats.poisson(2).pmf(range(40)) + 0.3 * np.eye(40)[0],
        ),
        (dist.HurdleLogits(dist.Binomial(2, 0.5), 0.0), [0.5, 1 / 3, 1 / 6, 0]),
    ],
    ids=["categorical", "inflated", "hurdle"],
)
def test_counts_with_their_own_zeros(law, masses):
    own, k = margin(law), np.arange(len(masses))
    assert_allclose(np.exp(own.log_prob(k)), masses, 1e-10, 1e-300)
    assert_array_equal(own.icdf(Q), np.searchsorted(np.cumsum(masses), Q))
    assert_allclose(own.mean, k @ masses)


@pytest.mark.slow
def test_a_hurdle_and_categories_are_fitted_drawn_and_saved(tmp_path):
    start = Joint(
        Independence(), [dist.HurdleLogNormal(0.5, 0.0, 1.0), dist.Categorical(np.full(3, 1 / 3))]
    )
    rng = np.random.default_rng(0)
    rain, score = rng.lognormal(2, 0.5, 400) * (rng.random(400) > 0.7), rng.binomial(2, 0.3, 400)
    igjax.save(fit(start, np.column_stack([rain, score])), tmp_path / "fit.json")
    result, logs = igjax.load(tmp_path / "fit.json"), np.log(rain[rain > 0])
    amounts, scores = result.joint.margins
    assert_allclose(
        [amounts.gate, amounts.loc, amounts.scale],
        [np.mean(rain == 0), logs.mean(), logs.std()],
        1e-5,
    )
    assert_allclose(scores.probs, np.bincount(score) / 400, 1e-5)
    draws = result.simulate(2000)[:, 0]
    assert_allclose(np.mean(draws == 0), amounts.gate, atol=0.03)
    assert stats.kstest(np.log(draws[draws > 0]), "norm", (logs.mean(), logs.std())).pvalue > 0.01


def test_means_in_closed_form():
    assert_array_equal(Lomax(2.0, np.array([3, 1])).mean, [1, np.inf])
    assert_array_equal(GeneralizedPareto(1.0, 2.0, np.array([0.5, 1])).mean, [5, np.inf])
    assert_array_equal(margin(dist.StudentT(np.array([1.0, 3]), 2.0)).mean, [np.nan, 2])
    assert_allclose(margin(stats.gamma(2, scale=3)).mean, 6)
    assert_allclose(Empirical([1, 1, 4.5], kind="discrete", weights=[1, 2, 3]).mean, 2.75)


@pytest.mark.slow
def test_means_by_quadrature_follow_a_heavy_tail(dtype):
    shifted = margin(stats.lomax(np.array([3, 1.1, 0.9]), loc=1))
    assert_allclose(shifted.mean, [1.5, 11, np.inf], 1e-6 if dtype is np.float64 else 1e-4)
    rough, x = Empirical([0, 0, 0.5, 2, 3], upper=4), np.linspace(0, 4, 801)
    assert_allclose(rough.mean, integrate.simpson(np.asarray(rough.survival(x)), x=x), 1e-4)


def test_bad_input():
    for law, message in [
        (stats.zipf(2), "column 0 is SciPy's zipf.*poisson"),
        (stats.vonmises(1), "does not integrate to 1"),
        (stats.rice([1, 2]), "arrays as parameters"),
        (stats.norm, r"Pass scipy.stats.norm\(...\)"),
        (stats.norm(0, -1), "column 0 is invalid"),
        (dist.HurdleProbs(dist.Normal(), 0.5), "positive amounts"),
        (dist.ZeroInflatedProbs(dist.Geometric(0.5), 0.5), "no cdf here"),
    ]:
        with pytest.raises(ValueError, match=message):
            margin(law)
    with pytest.raises(ValueError, match="Lomax: shape = -1"):
        Lomax(1.0, -1.0)
    with pytest.raises(ValueError, match="one weight for each value"):
        Empirical([1, 2, 3], weights=[1, 2])
