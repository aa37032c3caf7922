"""The fits that need no compiling, against automatic differentiation, mpmath and SciPy."""

import tracemalloc

import mpmath
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import igjax
from igjax.copulas.elliptical._quantiles import StudentScores
from igjax.inference._fit import specify_fit
from igjax.inference.data import read_data
from igjax.inference.likelihood import InClosedForm, Likelihood
from igjax.inference.likelihood._objective import InBlocks
from igjax.inference.likelihood._pairs import InPairs
from igjax.testing._assertions import compilations

CORR = np.array([[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]])


def student_rows(rows, corr, df, seed=0):
    return stats.t(df).cdf(stats.multivariate_t(shape=corr, df=df, seed=seed).rvs(rows))


def one_factor(dim):
    loadings = np.random.default_rng(dim).uniform(-0.9, 0.9, dim)
    return np.where(np.eye(dim), 1, np.outer(loadings, loadings))


@pytest.mark.parametrize(
    ("model", "fixed"),
    [
        (igjax.Gaussian(0.4), None),
        (igjax.Gaussian(CORR), None),
        (igjax.StudentT(CORR, 4.0), None),
        pytest.param(igjax.StudentT(CORR, 0.02), None, id="scores that overflow"),
        pytest.param(igjax.StudentT(CORR, 1e5), None, id="nearly Gaussian"),
        pytest.param(igjax.StudentT(CORR, 4.0), "df", marks=pytest.mark.slow),
        pytest.param(
            igjax.Reflected(igjax.StudentT(0.3, 4.0), [0]), "corr", marks=pytest.mark.slow
        ),
    ],
    ids=str,
)
def test_the_derivatives_are_those_of_the_density(model, fixed):
    u = student_rows(300, CORR, 3.0)[:, : model.dim]
    weights = np.arange(300) % 3
    spec = specify_fit(model, read_data(u), weights=weights, ranks=False, fixed=fixed)
    space, build, *_ = spec.problem
    likelihood = Likelihood(space, build, spec.data.values, spec.data.shares())
    closed, x = InClosedForm(likelihood, True), space.vector({})
    found, wanted = closed.expand(x), InBlocks(likelihood, True).expand(x)
    assert isinstance(spec.objective(), InClosedForm if model.dim > 2 else InPairs)

    assert_allclose(found.value, wanted.value, 1e-12, 1e-12)
    assert_allclose(found.gradient, wanted.gradient, 1e-8, 1e-10)
    assert_allclose(closed.with_gradient(x)[1], wanted.gradient, 1e-8, 1e-10)
    assert_allclose(found.information, wanted.information, 1e-6, 1e-8)
    assert_allclose(
        (found.scores @ found.to_x)[weights > 0], wanted.scores[weights > 0], 1e-5, 1e-7
    )
    for j in range(model.dim):
        assert_allclose(found.drifts(j) @ found.to_x, wanted.drifts(j), 1e-5, 1e-7)


@pytest.mark.parametrize(
    ("model", "fixed"),
    [
        (igjax.Gaussian(-0.999), None),
        (igjax.StudentT(0.3, 4.0), None),
        (igjax.StudentT(0.3, 0.02), None),
        (igjax.StudentT(0.3, 1e5), None),
        (igjax.Reflected(igjax.StudentT(0.3, 4.0), [0]), "corr"),
        (igjax.Reflected(igjax.Permuted(igjax.IG(5.0, 2.5), (1, 0)), [0]), None),
    ],
    ids=str,
)
def test_the_derivatives_of_a_batch_of_pairs_are_those_of_the_density(model, fixed):
    u, weights = student_rows(300, CORR, 3.0)[:, :2], np.arange(300) % 3
    spec = specify_fit(model, read_data(u), weights=weights, ranks=False, fixed=fixed)
    space, build, *_ = spec.problem
    general = InBlocks(Likelihood(space, build, spec.data.values, spec.data.shares()), True)
    x = space.vector({})
    found, wanted = spec.objective().expand(x), general.expand(x)
    assert_allclose(found.value, wanted.value, 1e-12, 1e-12)
    assert_allclose(found.gradient, wanted.gradient, 1e-8, 1e-10)
    assert_allclose(found.information, wanted.information, 1e-6, 1e-8)
    assert_allclose(found.scores[weights > 0], wanted.scores[weights > 0], 1e-5, 1e-7)
    for j in range(2):
        size = abs(wanted.drifts(j)).max()
        assert_allclose(found.drifts(j), wanted.drifts(j), 1e-4, 1e-5 * size + 1e-7)


@pytest.mark.parametrize("df", [0.01, 0.3, 1.0, 4.5, 60.0, 1e4])
@pytest.mark.parametrize("reach", [4.0, 20.0])
def test_interpolated_scores_have_the_right_tails(df, reach):
    z = np.linspace(0.01, reach, 1000)
    scores = StudentScores(z).at(df)[0]
    with mpmath.workdps(40):
        for i in range(0, 1000, 111):
            tail = mpmath.betainc(df / 2, 0.5, 0, mpmath.sech(scores[i]) ** 2, regularized=True)
            assert_allclose(float(tail / 2), special.ndtr(-z[i]), 1e-11)


@given(st.integers(2, 6), st.sampled_from([0.5, 2.0, 6.0]), st.integers(0, 99), st.booleans())
def test_a_fit_ends_where_the_gradient_vanishes(dim, df, seed, ranks):
    u = student_rows(200, one_factor(dim), df, seed)
    for family in (igjax.Gaussian, igjax.StudentT):
        result = igjax.fit(family, u, ranks=ranks, stderr=False)
        assert result.converged
        assert abs(result._spec.objective().with_gradient(result._x)[1]).max() < 1e-6


def test_a_wide_gaussian_is_fitted_without_compiling():
    x = np.random.default_rng(0).multivariate_normal(np.zeros(120), one_factor(120), 150)
    with compilations() as compiled:
        result = igjax.fit(igjax.Gaussian, x, ranks=True, stderr=False)
    assert result.converged
    assert not compiled
    z, corr = special.ndtri(stats.rankdata(x, axis=0) / 151), result.params["corr"]
    wanted = stats.multivariate_normal(cov=corr).logpdf(z).sum() - stats.norm.logpdf(z).sum()
    assert_allclose(result.loglik, wanted, 1e-10)
    # At the maximum, the gradient P S P − P is 0 off the diagonal.
    precision = np.linalg.inv(corr)
    gradient = precision @ (z.T @ z / 150) @ precision - precision
    assert abs(np.triu(gradient, 1)).max() < 1e-6 * abs(precision).max()
    assert np.isnan(result.stderr["corr"][0, 1])


@pytest.mark.parametrize("stderr", [True, False])
def test_a_gaussian_limit_is_reported(stderr):
    x = np.random.default_rng(1).uniform(size=(2000, 2))
    x[:, 1] += x[:, 0]
    result = igjax.fit(igjax.StudentT, x, ranks=True, stderr=stderr)
    assert "fit Gaussian instead" in result.message


@pytest.mark.slow
@pytest.mark.parametrize(
    ("df", "rows", "dim"), [(5, 1000, 100), (3, 2000, 40), (1e9, 60, 40), (1e9, 150, 100)]
)
def test_a_wide_student_fit_needs_no_hessian(df, rows, dim):
    """Newton's step in df overshoots in the first two cases, and df runs away in the others."""
    x = stats.multivariate_t(shape=0.4 + 0.6 * np.eye(dim), df=df, seed=0).rvs(rows)
    tracemalloc.start()
    result = igjax.fit(igjax.StudentT, x, ranks=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged
    # One Hessian, and 50 arrays of the size of the data.
    assert peak < 8 * (dim * (dim - 1) // 2) ** 2 + 400 * x.size
    if df > 1e6:
        assert "boundary df → inf" in result.message
        assert_allclose(result.loglik, igjax.fit(igjax.Gaussian, x, ranks=True).loglik, atol=1e-4)
    else:
        assert_allclose(result.params["df"], df, 0.1)
