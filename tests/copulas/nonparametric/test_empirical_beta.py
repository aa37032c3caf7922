import json
import pathlib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import igjax
from igjax import EmpiricalBeta

FIXTURES = pathlib.Path(__file__).parents[2] / "fixtures" / "v3"
Z = np.random.default_rng(0).normal(size=(3, 400))
X = np.column_stack([Z[0], (Z[0] + Z[1]).round(1), (Z[1] + Z[2]).clip(0)])
U = np.vstack([np.random.default_rng(1).uniform(size=(14, 3)), [[1e-6, 0.1, 0.5], [0.9999] * 3]])


def by_scipy(method, u):
    """Sum over the rows, with each kernel averaged over the ranks of its tie."""
    ranks, product = np.arange(1, len(X) + 1), 1
    for column, points in zip(X.T, u.T.astype(float), strict=True):
        in_tie = np.sort(column) == column[:, None]
        kernels = getattr(stats.beta(ranks, len(X) + 1 - ranks), method)(points[:, None])
        product = product * (kernels @ in_tie.T / in_tie.sum(1))
    return product.mean(1)


def test_against_scipys_beta_laws(dtype):
    copula, u = EmpiricalBeta(pd.DataFrame(X)), U.astype(dtype)
    tolerance = 1e-10 if dtype is np.float64 else 1e-4
    assert_allclose(copula.log_prob(u), np.log(by_scipy("pdf", u)), tolerance, tolerance)
    assert_allclose(copula.cdf(u), by_scipy("cdf", u), tolerance)
    assert_allclose(copula.survival(u), by_scipy("sf", u), tolerance, 1e-37)


def test_a_margin_with_ties_is_exactly_uniform():
    u = np.where([0, 0, 1], U, 1 - 1e-16)
    assert_allclose(EmpiricalBeta(X).cdf(u), U[:, 2], 1e-11)


@pytest.mark.slow
def test_the_measures_against_their_sums_over_rows():
    x, count = Z[:2].cumsum(0).T[:40], 40
    ranks, copula = stats.rankdata(x, axis=0).astype(int), EmpiricalBeta(x)
    # The r-th of one sample is below the s-th of another if r of the first r + s − 1 are its own.
    below = [
        stats.hypergeom(2 * count, count, r[:, None] + r - 1).sf(r[:, None] - 1) for r in ranks.T
    ]
    assert_allclose(copula.kendall_tau(), 4 * np.prod(below, 0).mean() - 1, 1e-9)
    assert_allclose(copula.spearman_rho(), stats.spearmanr(x)[0] * 39 / 41, 1e-12)


@pytest.mark.slow
def test_in_an_aic_each_row_is_a_parameter():
    pair = EmpiricalBeta(x := Z[:2, :50].T)
    loglik = np.sum(pair.log_prob(igjax.pseudo_obs(x)))
    assert_allclose(igjax.fit(pair, x, ranks=True).aic, 100 - 2 * loglik)


def test_a_period_beyond_its_data_says_so():
    with pytest.warns(RuntimeWarning, match="beyond the data.*EmpiricalBeta.*1 in 400"):
        igjax.return_period(EmpiricalBeta(X), [0.999] * 3)


def test_files(tmp_path):
    igjax.save(EmpiricalBeta(X), path := tmp_path / "model.json")
    assert_allclose(igjax.load(path).cdf(U), by_scipy("cdf", U), 1e-10)
    expected = json.loads((FIXTURES / "expected.json").read_text())["EmpiricalBeta"]
    assert_allclose(igjax.load(FIXTURES / "EmpiricalBeta.json").cdf(U), expected, 1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: EmpiricalBeta(X[:, 0]), "two or more rows and columns"),
        (lambda: EmpiricalBeta(pd.DataFrame({"a": [1, 2], "b": [1, None]})), "'b' has NaN"),
        (lambda: EmpiricalBeta(X * [1, 0, 1]), "column 1 is constant"),
        (lambda: igjax.fit(EmpiricalBeta, X, ranks=True), "nothing to fit"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
