"""Cholesky factors, matrices of taus, and matrices of tail dependence."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import igjax
from igjax import Gaussian, Nested, Permuted, Reflected, StudentT, fit, generators

CORR = np.array([[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]])
U = np.array([[0.3, 0.6, 0.5], [0.7, 0.55, 0.1]])


def student_rows(rows, corr=CORR):
    return stats.multivariate_t(shape=corr, df=5).rvs(rows, random_state=0)


def taus_of(x):
    return np.array([[stats.kendalltau(a, b).statistic for a in x.T] for b in x.T])


def test_a_cholesky_factor_stands_for_its_matrix():
    factor, z = np.linalg.cholesky(CORR), stats.norm.ppf(U)
    expected = stats.multivariate_normal(cov=CORR).logpdf(z) - stats.norm.logpdf(z).sum(1)
    density = jax.jit(lambda factor: Gaussian(scale_tril=factor).log_prob(U))
    assert_allclose(density(factor), expected)
    assert np.isnan(density(factor.T)).all()
    copula = StudentT(scale_tril=factor, df=4.0)
    assert_allclose(copula.marginal([2, 0]).corr[0, 1], -0.3)
    assert_allclose(StudentT(CORR, 4.0).scale_tril, factor)
    x = student_rows(200)
    assert_allclose(fit(copula, x, ranks=True).loglik, fit(StudentT, x, ranks=True).loglik)


def test_a_factor_serves_where_float32_could_not_find_it_again():
    factor = np.array([[1, 0, 0], [0.6, 0.8, 0], [0.6, 0.8, 1e-4]])
    with jax.enable_x64(False):
        found = Gaussian(scale_tril=jnp.asarray(factor)).log_prob(np.full(3, 0.5))
    assert_allclose(found, -np.log(0.8e-4), 1e-6)


def test_from_tau_takes_a_matrix():
    taus = 2 / np.pi * np.arcsin(CORR)
    assert_allclose(Gaussian.from_tau(taus).corr, CORR)
    assert_allclose(jax.jit(lambda taus: StudentT.from_tau(taus, 4.0, dim=3))(taus).corr, CORR)
    assert Gaussian.from_tau(np.full((3, 3), 0.5)).batch_shape == (3, 3)


@pytest.mark.parametrize("rows", [100, 500], ids=["all at once", "pair by pair"])
def test_itau_matches_every_pair_and_then_fits_df(rows):
    x = np.round(student_rows(rows), 2)
    result = fit(StudentT, x, ranks=True, method="itau")
    assert_allclose(result.params["corr"], np.sin(np.pi / 2 * taus_of(x)))
    held = fit(StudentT, x, ranks=True, fixed={"corr": result.params["corr"]})
    assert_allclose([result.params["df"], result.loglik], [held.params["df"], held.loglik], 1e-5)
    turned = fit(Permuted(Reflected(Gaussian(CORR), [0]), (1, 2, 0)), x, ranks=True, method="itau")
    assert_allclose(turned.model.kendall_tau_matrix(), taus_of(x), atol=1e-12)


def test_the_standard_errors_of_itau_are_the_spread_of_its_estimates():
    samples = student_rows(60_000).reshape(120, 500, 3)
    results = [fit(StudentT, x, ranks=True, method="itau").to_pandas() for x in samples]
    estimates, errors = np.array(results)[..., :2].T
    # The law of df is skewed, and that of its inverse is not.
    estimates[-1], errors[-1] = 1 / estimates[-1], errors[-1] / estimates[-1] ** 2
    assert_allclose(errors.mean(1), estimates.std(1), 0.2)  # three Monte Carlo errors


def test_itau_repairs_its_matrix_and_says_so():
    x = student_rows(15, 0.5 * np.eye(20) + 0.5)
    result = fit(Gaussian, x, ranks=True, method="itau", stderr=False)
    raw = np.sin(np.pi / 2 * taus_of(x))
    assert np.linalg.eigvalsh(raw)[0] < 0 < np.linalg.eigvalsh(result.params["corr"])[0]
    assert f"more than {abs(raw - result.params['corr']).max():.2g}," in result.message
    with pytest.raises(ValueError, match=r"not positive definite.*itau"):
        Gaussian.from_tau(taus_of(x))


def test_matrices_of_tail_dependence():
    signs, order = np.array([-1, 1, 1]), [2, 0, 1]
    rho = (CORR * np.outer(signs, signs))[np.ix_(order, order)]
    expected = 2 * stats.t(5).cdf(-np.sqrt(5 * (1 - rho) / (1 + rho)))
    for found in Permuted(Reflected(StudentT(CORR, 4.0), [0]), order).tail_dependence_matrix():
        assert_allclose(found, expected)
    tree = Nested(generators.Gumbel(1.5), [Nested(generators.Gumbel(2.0), [2, 0]), 1])
    lower, upper = Reflected(tree, [0, 2]).tail_dependence_matrix()
    assert_allclose(lower, [[1, 0, 2 - 2**0.5], [0, 1, 0], [2 - 2**0.5, 0, 1]])
    assert_allclose(upper, np.eye(3))
    for i, j in itertools.permutations(range(3), 2):
        assert_allclose(igjax.Clayton(2.0, 3).tail_dependence_matrix()[0][i, j], 0.5**0.5)


def test_bad_input():
    for call, message in [
        (Gaussian, "exactly one"),
        (lambda: Gaussian(CORR, scale_tril=np.eye(3)), "exactly one"),
        (lambda: Gaussian(scale_tril=CORR), "lower triangular"),
        (lambda: Gaussian(scale_tril=2 * np.eye(3)), "length 1"),
        (lambda: StudentT(scale_tril=np.eye(3)), "df must be"),
        (lambda: Gaussian.from_tau(0.5, 3), r"matrix of shape \(3, 3\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
