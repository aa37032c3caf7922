import jax
import mpmath as mp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import igjax
from igjax import Archimedean, GammaSimplex, ParetoSimplex, RadialLaw, Simplex, fit, generators

KEY = jax.random.key(0)
X = np.array([1e-6, 0.1, 1.0, 4.0, 60.0])


@pytest.mark.slow
def test_gamma_simplex_at_its_dimension_is_independence():
    u = np.random.default_rng(0).uniform(0, 1, (4, 30)) ** [[1], [10], [0.01], [1]]
    assert_allclose(GammaSimplex(30.0, 30).log_prob(u), 0, atol=1e-9)


@pytest.mark.slow
def test_the_generator_against_the_papers_alternating_sum():
    theta, d = mp.mpf(2.5), 12

    def psi(x):
        terms = (
            mp.binomial(d - 1, k) * (-x) ** (d - 1 - k) * mp.gammainc(k - d + theta + 1, x)
            for k in range(d)
        )
        return float(mp.fsum(terms) / mp.gamma(theta))

    with mp.workdps(80):
        expected = [psi(mp.mpf(x)) for x in X]
    assert_allclose(generators.Williamson(dist.Gamma(2.5), d).psi(X), expected, 1e-10)


@pytest.mark.slow
def test_the_frailty_link():
    # Erlang(4) over Gamma(1.5) is beta prime, and its transform is that of Gamma(1.5).
    law, exact = RadialLaw(igjax.frailties.Gamma(1.5), 4), stats.betaprime(4, 1.5)
    assert_allclose(law.cdf(X), exact.cdf(X), 1e-11)
    assert_allclose(law.log_prob(X), exact.logpdf(X), 1e-11)
    assert_allclose(law.icdf(exact.cdf(X)), X, 1e-10)
    assert stats.kstest(np.asarray(law.sample(KEY, (1000,))), exact.cdf).pvalue > 1e-3
    assert_allclose(generators.Williamson(law, 4).psi(X), (1 + X) ** -1.5, 1e-9)


@pytest.mark.slow
def test_the_radial_law_of_any_generator():
    generator = generators.Frank(3.0)
    law, w = RadialLaw(generator, 3), np.array([0.01, 0.3, 0.9])
    assert_allclose(law.survival(generator.inverse(w)), igjax.Frank(3.0, 3).kendall_cdf(w), 1e-12)
    near_zero = np.exp(law.log_prob(np.full(3, 1e-12))) * 1e-12 / 3
    assert_allclose(law.cdf(np.full(3, 1e-12)), near_zero, 1e-9)


@pytest.mark.slow
def test_tau_spans_its_range_and_is_shared_with_the_inverse_family():
    kappa, d = np.array([1e-6, 0.3, 2.0, 30.0, 1e6]), 3
    expected = (4 * kappa * special.beta(kappa, d) - 1) / 3
    assert_allclose(expected[[0, -1]], [1, -1 / 3], 1e-5)
    for kind in (ParetoSimplex, igjax.InverseParetoSimplex):
        assert_allclose(kind(kappa, d).kendall_tau(), expected, 1e-7)
    theta = np.array([1e-3, 0.3, 3.0, 30.0, 1e4])
    taus = GammaSimplex(theta, d).kendall_tau()
    assert_allclose(igjax.InverseGammaSimplex(theta, d).kendall_tau(), taus, atol=1e-9)
    assert_allclose(taus[::2], [1, 0, -1 / 3], atol=3e-3)
    assert (np.diff(taus) < 0).all()
    assert_allclose(ParetoSimplex.from_tau(expected[2], d).kappa, 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "copula",
    [
        igjax.InverseGammaSimplex(1.5, 3),
        igjax.InverseParetoSimplex(2.0, 3),
        Simplex(dist.Uniform(0.5, 2.0), 3),
        Archimedean(generators.LowerBound(3), 3),
    ],
    ids=["inverse gamma", "inverse Pareto", "uniform", "lower bound"],
)
def test_draws_agree_with_the_cdf(copula):
    draws = np.asarray(copula.sample(KEY, (4000,)))
    u = np.random.default_rng(0).uniform(0.3, 0.95, (6, 3))
    assert_allclose((draws[:, None] <= u).all(-1).mean(0), copula.cdf(u), atol=0.03)


@pytest.mark.slow
def test_a_numpyro_radial_law_is_differentiated_twice_and_fitted():
    u = igjax.Simplex(dist.LogNormal(0.0, 0.8)).sample(KEY, (300,))
    result = fit(igjax.Simplex(dist.LogNormal(0.0, 1.5)), u, fixed=["loc"])
    assert abs(result.params["scale"] - 0.8) < 3 * result.stderr["scale"]

    def loglik(scale):
        return igjax.Simplex(dist.LogNormal(0.0, scale)).log_prob(u).sum()

    curvature = jax.jit(jax.hessian(loglik))(result.params["scale"])
    assert_allclose(-1 / curvature, result.cov[0, 0], 1e-4)


def test_the_lower_bound_has_no_density():
    generator = generators.LowerBound(3)
    assert_allclose(generator.psi(X), np.maximum(1 - X, 0) ** 2, 1e-14)
    assert_allclose(Archimedean(generator, 3).kendall_tau(), -1 / 3)
    with pytest.raises(NotImplementedError, match="no density"):
        Archimedean(generator, 3).log_prob([0.5, 0.5, 0.5])
    with pytest.raises(ValueError, match="from 2 to 3"):
        Archimedean(generator, 4)
    with pytest.raises(ValueError, match="from 2 to 200"):
        GammaSimplex(1.0, 201)


@pytest.mark.slow
def test_a_fit_stops_at_the_edge_of_a_moving_support():
    u = ParetoSimplex(1.0).sample(KEY, (300,))
    result = fit(ParetoSimplex, u)
    kappa = result.params["kappa"]
    assert result.converged
    assert 0.97 < kappa < 1.05
    assert "standard errors do not apply" in result.message
    assert np.isnan(result.stderr["kappa"])
    below, at, above = (ParetoSimplex(kappa + e).log_prob(u).sum() for e in (-1e-4, -1e-12, 1e-6))
    assert above == -np.inf < below < at


def test_what_a_fit_says_of_negative_clayton():
    results = [
        fit(igjax.Clayton, igjax.Clayton(t).sample(KEY, (500,))) for t in (-0.2, -0.45, -0.6)
    ]
    assert [result.converged for result in results] == [True, True, False]
    assert [np.isnan(result.stderr["theta"]) for result in results] == [False, True, True]
    assert "do not apply" in results[1].message
    assert "without bound" in results[2].message
    assert all(np.isfinite(result.loglik) for result in results)


@pytest.mark.slow
def test_a_fit_follows_the_edge_in_several_parameters():
    # Two groups of rows, each with its own θ, share no parameter: the joint fit is the two apart.
    u = np.asarray(igjax.Clayton(-0.49).sample(KEY, (1000,)))
    group = np.arange(1000) // 500
    joint = fit(lambda p: igjax.Clayton(p["theta"][group]), u, init={"theta": np.zeros(2)})
    apart = [fit(igjax.Clayton, u[group == g]) for g in (0, 1)]
    assert joint.converged
    assert_allclose(joint.loglik, sum(result.loglik for result in apart), atol=1e-3)
