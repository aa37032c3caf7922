"""The skewed margins, and SciPy's laws as tables."""

import jax
import mpmath as mp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from igjax import Independence, Joint, fit, margins

P = np.array([1e-6, 0.02, 0.45, 0.8])
LAWS = [
    (margins.LogLogistic(2.0, 3.0), stats.fisk(3, scale=2)),
    (margins.Burr(2.0, 3.0, 0.7), stats.burr12(3, 0.7, scale=2)),
    (margins.InverseGaussian(2.0, 3.0), stats.invgauss(2 / 3, scale=3)),
    (margins.JohnsonSU(1.0, 2.0, -0.5, 1.3), stats.johnsonsu(-0.5, 1.3, 1, 2)),
    (margins.SkewedT(1.0, 2.0, 2.0, 5.0), stats.jf_skew_t(2, 5, 1, 2)),
    (margins.PearsonIII(1.0, 2.0, -0.4), stats.pearson3(-0.4, 1, 2)),
]
EACH = pytest.mark.parametrize(("law", "exact"), LAWS, ids=[type(law).__name__ for law, _ in LAWS])


def margin(law):
    return Joint(Independence(), [law, dist.Normal()]).marginal([0])


@pytest.mark.slow
@EACH
def test_both_tails_match_scipy(law, exact, dtype):
    x, far, tolerance = exact.ppf(P), exact.isf(P), 1e-8 if dtype is np.float64 else 1e-4
    assert_allclose(law.icdf(P), x, tolerance)
    assert_allclose(law.cdf(x), P, tolerance)
    assert_allclose(law.survival(far), P, tolerance)
    assert_allclose(law.log_prob(far), exact.logpdf(far), tolerance)
    assert_allclose(law.mean, exact.mean(), tolerance)
    assert repr(margin(exact)) == repr(law)


@pytest.mark.slow
def test_they_are_fitted_at_least_as_well_as_by_scipy():
    x = np.column_stack([exact.rvs(400, random_state=0) for _, exact in LAWS])
    result = fit(Joint(Independence(6), [law for law, _ in LAWS]), x, stderr=False)
    total = 0
    for (_, exact), column in zip(LAWS, x.T, strict=True):
        held = {"floc": 0} if exact.support()[0] == 0 else {}
        found = exact.dist.fit(column, *exact.args[: exact.dist.numargs], **held)
        total += exact.dist.logpdf(column, *found).sum()
    assert result.converged
    assert total - 1e-4 < result.loglik < total + 0.05


@pytest.mark.slow
@given(st.sampled_from([0.0099, 0.0101, 0.003]) | st.floats(0.02, 1.5), st.floats(-1, 12))
def test_pearsons_upper_tail_at_any_skewness(skew, z):
    shape = 4 / mp.mpf(skew) ** 2
    with mp.workdps(30):
        x = shape + z * mp.sqrt(shape)
        ways = x + mp.sqrt(shape) * mp.matrix([0, 1, 4, 16, 200])
        exact = mp.quad(lambda t: mp.exp((shape - 1) * mp.log(t) - t - mp.loggamma(shape)), ways)
    if exact > 1e-20:  # Below that the quadrature has no digits.
        assert_allclose(margins.PearsonIII(0.0, 1.0, skew).survival(z), float(exact), 1e-7)
    assert_allclose(
        margins.PearsonIII(0.0, 1.0, -skew).cdf(-z), margins.PearsonIII(0.0, 1.0, skew).survival(z)
    )


@pytest.mark.slow
def test_pearsons_law_is_smooth_through_the_normal():
    slope = jax.grad(lambda skew: margins.PearsonIII(0.0, 1.0, skew).log_prob(2.0))(0.0)
    assert_allclose(slope, (2**3 - 3 * 2) / 6)


@pytest.mark.slow
def test_any_other_law_of_scipy_is_tabulated(dtype):
    tolerance = 1e-6 if dtype is np.float64 else 1e-4
    for exact in (stats.nakagami(2.0), stats.nakagami(0.6, 1, 3)):
        law = margin(exact)
        assert_allclose(law.icdf(P), exact.ppf(P), tolerance)
        assert_allclose(law.survival(exact.isf(P**2)), P**2, tolerance)
        assert_allclose(law.log_prob(exact.isf(P)), exact.logpdf(exact.isf(P)), atol=tolerance)
    if hasattr(stats, "Normal"):
        law = margin(stats.exp(stats.Normal(mu=1, sigma=0.5)))
        assert_allclose(law.icdf(P), stats.lognorm(0.5, scale=np.e).ppf(P), tolerance)
