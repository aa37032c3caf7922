"""Joint tails, incomplete rows and hard fits of the Gaussian and Student copulas."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle_elliptical import cdf, equi, one_factor
from scipy import special, stats

import igjax
from igjax import Censored, Gaussian, StudentT, fit
from igjax.testing._assertions import differences

slow = pytest.mark.slow


def build(corr, df):
    return Gaussian(corr) if df is None else StudentT(corr, df)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dim", "df"),
    [(3, None), *(pytest.param(*case, marks=slow) for case in [(3, 4.0), (50, None), (10, 1.0)])],
)
@pytest.mark.usefixtures("optimiser_on")
def test_tails_against_one_factor_quadrature(dim, df, dtype):
    rng = np.random.default_rng(dim)
    for loadings, u in [
        (np.full(dim, 0.5**0.5), np.full(dim, 1e-4)),
        (np.full(dim, 0.5**0.5), np.full(dim, 1e-8)),
        (np.full(dim, 0.9**0.5), np.append(np.full(dim - 1, 0.5), 1e-3)),
        (np.full(dim, 0.99**0.5), np.full(dim, 1e-11)),
        (rng.uniform(-0.9, 0.9, dim), rng.uniform(0.4, 0.9, dim)),
    ]:
        copula = build(one_factor(loadings).astype(dtype), df)
        assert_allclose(copula.cdf(u.astype(dtype)), cdf(loadings, u, df), 3e-3)


def test_the_order_of_the_columns_and_the_side_do_not_matter():
    copula = Gaussian(equi(3, 0.9))
    for u in itertools.permutations([0.5, 0.25, 2.0**-30]):
        assert_allclose(copula.cdf(np.array(u)), 2.0**-30, 1e-4)
        assert_allclose(copula.survival(1 - np.array(u)), 2.0**-30, 1e-4)


@pytest.mark.slow
@slow
@pytest.mark.parametrize("df", [[], [4.0]], ids=["Gaussian", "StudentT"])
def test_the_gradient_of_a_tail(df):
    def log_cdf(p):
        corr = (1 - p[0]) * np.eye(3) + p[0]
        u = jax.numpy.exp(p[1] * np.array([1.0, 0.8, 0.5]))
        return jax.numpy.log((StudentT(corr, p[2]) if df else Gaussian(corr)).cdf(u))

    p, both = np.array([0.5, -15.0, *df]), jax.jit(jax.value_and_grad(log_cdf))
    assert_allclose(both(p)[1], differences(lambda p: both(p)[0], p), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("df", [None, pytest.param(3.0, marks=slow)])
def test_missing_cells_leave_the_density_of_the_others(df):
    corr, rng = one_factor([0.9, -0.5, 0.6, 0.3]), np.random.default_rng(0)
    u, missing = rng.random((100, 4)), rng.random((100, 4)) < 0.15
    margin, expected = stats.norm() if df is None else stats.t(df), []
    for z, seen in zip(margin.ppf(u), ~missing, strict=True):
        part = corr[np.ix_(seen, seen)]
        law = (
            stats.multivariate_normal(cov=part)
            if df is None
            else stats.multivariate_t(shape=part, df=df)
        )
        expected.append(law.logpdf(z[seen]) - margin.logpdf(z[seen]).sum())
    assert_allclose(Censored(build(corr, df), missing=missing).log_prob(u), expected, 1e-9, 1e-11)


@pytest.mark.slow
def test_the_higher_of_two_maxima():
    several = 0
    for seed in range(30):
        z = np.random.default_rng(seed).normal(size=(20, 2)) / 2
        cross, squares = (z[:, 0] * z[:, 1]).mean(), (z**2).sum(1).mean()
        roots = np.roots([-1, cross, 1 - squares, cross])
        rho = roots[roots.imag == 0].real
        loglik = -np.log1p(-(rho**2)) - (squares - 2 * rho * cross) / (1 - rho**2)
        several += len(rho) > 1
        assert_allclose(
            fit(Gaussian, special.ndtr(z)).params["corr"][0, 1], rho[loglik.argmax()], 1e-5
        )
    assert several > 20


def test_data_with_no_maximum_are_refused_at_once():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(40, 3)), columns=list("abc"))
    for family in (Gaussian, StudentT):
        with pytest.raises(ValueError, match=r"too few rows.* 10, .* 30 columns"):
            fit(family, rng.random((10, 30)))
        with pytest.raises(ValueError, match="column 'a' and column 'd' are duplicates"):
            fit(family, frame.assign(d=-np.exp(frame.a)), ranks=True)


@pytest.mark.slow
def test_only_all_the_rows_can_be_refused():
    x = np.random.default_rng(0).random((20_000, 2))
    x[::2, 1] = x[::2, 0]  # which are the rows that a first look takes
    assert fit(Gaussian, x, max_steps=0).nobs == 20_000
    assert fit(Gaussian, x, weights=np.arange(20_000) % 2).message == "Converged."


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_a_monotone_pair_ends_a_frank_fit_early(sign):
    x = np.random.default_rng(0).random(200)
    result = fit(igjax.Frank, pd.DataFrame({"a": x, "b": sign * x}), ranks=True)
    assert (result.converged, result.steps < 100) == (False, True)
    assert f"boundary theta → {sign * np.inf}" in result.message
    assert "column 'a' and column 'b'" in result.message
