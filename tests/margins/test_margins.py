import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import igjax
from igjax.margins import GeneralizedPareto
from igjax.margins._empirical import Empirical
from igjax.testing._assertions import differences

KEY = jax.random.key(0)
CONTINUOUS = [
    (dist.Normal, (1.0, 2.0), stats.norm(1, 2)),
    (dist.LogNormal, (0.3, 0.5), stats.lognorm(0.5, scale=np.exp(0.3))),
    (dist.Exponential, (2.0,), stats.expon(scale=0.5)),
    (dist.Gamma, (2.5, 3.0), stats.gamma(2.5, scale=1 / 3)),
    (dist.Beta, (2.0, 30.0), stats.beta(2, 30)),
    (dist.StudentT, (4.0, 1.0, 2.0), stats.t(4, 1, 2)),
    (dist.Weibull, (2.0, 0.8), stats.weibull_min(0.8, scale=2)),
    (dist.Pareto, (2.0, 1.5), stats.pareto(1.5, scale=2)),
    (dist.Gumbel, (1.0, 2.0), stats.gumbel_r(1, 2)),
    (dist.Logistic, (1.0, 2.0), stats.logistic(1, 2)),
    (GeneralizedPareto, (0.0, 2.0, 0.3), stats.genpareto(0.3, 0, 2)),
    (GeneralizedPareto, (0.0, 2.0, 0.0), stats.expon(0, 2)),
    (GeneralizedPareto, (0.0, 2.0, -0.05), stats.genpareto(-0.05, 0, 2)),
]
DISCRETE = [
    (dist.Bernoulli(0.3), stats.bernoulli(0.3)),
    (dist.Bernoulli(logits=1.0), stats.bernoulli(special.expit(1))),
    (dist.Binomial(12, 0.3), stats.binom(12, 0.3)),
    (dist.Binomial(12, logits=1.0), stats.binom(12, special.expit(1))),
    (dist.Poisson(3.5), stats.poisson(3.5)),
    (dist.NegativeBinomial2(3.0, 1.5), stats.nbinom(1.5, 1 / 3)),
    (dist.NegativeBinomialProbs(2.5, 0.4), stats.nbinom(2.5, 0.6)),
    (dist.NegativeBinomialLogits(2.5, 0.4), stats.nbinom(2.5, special.expit(-0.4))),
    (dist.GammaPoisson(2.5, 0.5), stats.nbinom(2.5, 1 / 3)),
]


def filled_in(law):
    return igjax.Joint(igjax.Independence(), [law, law]).marginal([0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "params", "truth"), CONTINUOUS, ids=lambda x: getattr(x, "__name__", "")
)
def test_continuous_margins_against_scipy(kind, params, truth):
    margin, q = filled_in(kind(*params)), np.array([1e-6, 0.2, 0.5, 0.9, 1 - 1e-6])
    x = np.append(truth.ppf(q)[:4], truth.isf(1e-25))
    assert_allclose(margin.log_prob(x), truth.logpdf(x), 1e-10, 1e-12)
    assert_allclose(margin.cdf(x), truth.cdf(x), 1e-9)
    assert_allclose(margin.survival(x), truth.sf(x), 1e-9)
    assert_allclose(margin.icdf(q), truth.ppf(q), 1e-9, 1e-12)
    assert_array_equal(margin.icdf(np.resize([0.0, 1.0], 5))[:2], truth.support())
    assert_array_equal(margin.cdf(np.resize([-np.inf, np.inf], 5))[:2], [0, 1])

    def total(p):
        return filled_in(kind(*p)).survival(x[1:4]).sum()

    p = np.array(params)
    assert_allclose(jax.jit(jax.grad(total))(p), differences(jax.jit(total), p), 1e-6, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("law", "truth"), DISCRETE, ids=lambda x: type(x).__name__)
def test_counts_against_scipy(law, truth):
    margin, k = filled_in(law), np.array([-1, 0, 1, 2.5, 7, 12, 40])
    assert_allclose(margin.log_prob(k), truth.logpmf(k), 1e-10)
    assert_allclose(margin.survival(k), truth.sf(k), 1e-10)
    q = np.array([1e-9, 0.1, 0.31, 0.5, 0.9, 1 - 1e-9, truth.cdf(0)])
    assert_array_equal(margin.icdf(q), [*truth.ppf(q[:-1]), 0])
    assert type(igjax.Joint(igjax.Independence(), [law, law]).margins[0]) is type(law)


@pytest.mark.slow
def test_other_numpyro_distributions_serve_through_their_cdf():
    q = np.array([0.01, 0.4, 0.95])
    mixture = dist.MixtureSameFamily(
        dist.Categorical(np.array([0.3, 0.7])), dist.Normal(np.array([-2.0, 3.0]))
    )
    x = np.asarray(filled_in(mixture).icdf(q))
    assert_allclose(0.3 * stats.norm.cdf(x + 2) + 0.7 * stats.norm.cdf(x - 3), q, 1e-9)
    uniform = filled_in(dist.Uniform(1.0, 3.0))
    assert_allclose(uniform.icdf(q), 1 + 2 * q)
    assert_allclose(uniform.log_prob([0.0, 2.0, 4.0]), [-np.inf, -np.log(2), -np.inf])


def test_the_empirical_margin():
    data = np.random.default_rng(0).gamma(2, size=200).round(1)
    margin = Empirical(data)
    assert_allclose(margin.cdf(data), stats.rankdata(data) / 201)
    q = np.append([1e-8, 1 - 1e-8], np.random.default_rng(1).random(198))
    x = np.asarray(margin.icdf(q))
    assert_allclose(margin.cdf(x), q, 1e-9)
    slope = (margin.cdf(x + 1e-7) - margin.cdf(x - 1e-7)) / 2e-7
    assert_allclose(np.exp(margin.log_prob(x)), slope, 1e-5, 1e-8)
    with pytest.raises(ValueError, match="1 NaN"):
        Empirical([1.0, np.nan, 2.0])
