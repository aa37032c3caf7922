"""Closed ends of a support, and counts that do not start at 0."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.distributions.transforms import AffineTransform, ExpTransform
from scipy import stats

import igjax
from igjax import Clayton, Independence, Joint


def margin_of(law):
    return Joint(Independence(), [law, dist.Normal()]).marginal([0])


def moved(law, loc, scale=1.0):
    return dist.TransformedDistribution(law, AffineTransform(loc, scale))


@pytest.mark.slow
@pytest.mark.parametrize(
    "law",
    [
        stats.uniform(1, 2),
        stats.expon(0.1, 3),
        stats.pareto(3, 1, 2),
        stats.truncnorm(-1, 2, 5, 2),
        stats.beta(1, 3, 1, 2),
        stats.beta(2, 1, 1, 2),
        stats.gamma(1, 2, 3),
        stats.gamma(2, 2, 3),
        stats.weibull_min(1, 0, 3),
        stats.genpareto(-1, 1, 2),
        stats.lognorm(1, 2),
    ],
    ids=lambda law: f"{law.dist.name}{law.args}",
)
def test_an_end_has_the_density_that_scipy_gives_it(law, dtype):
    low, high = law.support()
    x = np.array([low - 0.01, low, high, high + 0.01])
    expected = np.where(np.isfinite(x), law.logpdf(np.minimum(x, 99)), -np.inf)
    assert_allclose(margin_of(law).log_prob(x.astype(dtype)), expected, 1e-5)


@pytest.mark.slow
def test_a_closed_end_serves_in_mixtures_rows_and_conditions():
    halves = [dist.Uniform(0.0, 1.0), dist.Uniform(2.0, 4.0)]
    mixed = margin_of(dist.MixtureGeneral(dist.Categorical(np.array([0.5, 0.5])), halves))
    assert_allclose(np.exp(mixed.log_prob([0, 1, 1.5, 2, 4])), [0.5, 0.5, 0, 0.25, 0.25])
    joint = Joint(igjax.FGM(0.5), [stats.uniform(1, 2)] * 2)
    assert_allclose(np.exp(joint.log_prob([[1, 1], [1, 3]])), [1.5 / 4, 0.5 / 4])
    assert_allclose(joint.condition({0: 3.0}).cdf(2.0), 0.5 - 0.5 / 4)
    slope = jax.grad(lambda s: margin_of(moved(dist.Exponential(), 1.0, s)).log_prob(1.0))(2.0)
    assert_allclose(slope, -0.5)


@pytest.mark.slow
@pytest.mark.parametrize(("loc", "scale"), [(1.0, 1.0), (-0.3, 0.1), (5.0, -2.0)])
def test_transformed_counts_are_the_counts_under_other_names(loc, scale, dtype):
    margin, truth = margin_of(moved(dist.Poisson(3.0), loc, scale)), stats.poisson(3)
    k = np.array([-1, -0.5, 0, 1, 2.5, 3, 7])
    x, below = (loc + scale * k).astype(dtype), truth.cdf(k) if scale > 0 else truth.sf(k - 1e-6)
    assert_allclose(margin.log_prob(x), truth.logpmf(k), 2e-5)
    assert_allclose(margin.cdf(x), below, 2e-5)
    taken = truth.pmf(k) > 0
    assert_allclose(np.asarray(margin.icdf(np.asarray(margin.cdf(x))))[taken], x[taken], atol=1e-6)
    assert_array_equal(margin.support(x), taken)
    assert_allclose((margin.mean - loc) / scale, 3, 1e-4)


@pytest.mark.slow
def test_shifted_counts_are_fitted_and_saved(tmp_path):
    plain = Joint(Clayton(2.0), [dist.Poisson(3.0), dist.Normal()])
    shifted = Joint(Clayton(2.0), [stats.poisson(3.0, loc=2), dist.Normal()])
    x, y = (np.asarray(m.sample(jax.random.key(0), (100,))) for m in (plain, shifted))
    assert_allclose(y - x, np.tile([2, 0], (100, 1)), atol=1e-12)
    first, second = (igjax.fit(m, rows, stderr=False) for m, rows in ((plain, x), (shifted, y)))
    assert_allclose(second.loglik, first.loglik, 1e-7)
    assert len(second.names) == len(first.names)
    igjax.save(shifted, tmp_path / "joint.json")
    assert_allclose(igjax.load(tmp_path / "joint.json").log_prob(y), plain.log_prob(x))
    powers = margin_of(dist.TransformedDistribution(dist.Bernoulli(0.3), ExpTransform()))
    assert_allclose(np.exp(powers.log_prob([1, 2, np.e])), [0.7, 0, 0.3])


def test_counts_or_a_hurdle_inside_a_continuous_law_are_refused():
    weights, counts = dist.Categorical(np.array([0.5, 0.5])), dist.Poisson(np.array([1.0, 5.0]))
    for law in (
        dist.MixtureGeneral(weights, [moved(dist.Poisson(2.0), 1.0)] * 2),
        moved(dist.MixtureSameFamily(weights, counts), 1.0),
        moved(dist.HurdleGamma(0.3, 2.0, 1.0), 1.0),
    ):
        with pytest.raises(ValueError, match="gives single values a probability"):
            margin_of(law)
