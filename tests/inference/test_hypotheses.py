"""The tests of independence and exchangeability, and Vuong's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import igjax
from igjax import (
    Clayton,
    Gaussian,
    StudentT,
    exchangeability_test,
    fit,
    independence_test,
    vuong_test,
)


def normals(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def pairs(rows, seed=0):
    return normals(rows, 2, seed=seed) @ [[1, 0.6], [0, 0.8]]


def lopsided(rows):
    """A pair with Khoudraji's asymmetry."""
    u = np.random.default_rng(0).random((rows, 3))
    return np.column_stack([u[:, 0], np.maximum(u[:, 0] ** 2.5, u[:, 1] ** (1 / 0.6))])


def test_the_independence_statistic_is_the_integral_that_defines_it():
    x = np.round(pairs(40), 1)
    grid = (np.arange(800) + 0.5) / 800
    ends = [stats.rankdata(x, rule, axis=0) / 40 for rule in ("min", "max")]
    low, high = ends[0][..., None] - 1 / 40, ends[1][..., None]
    ramps = np.clip((grid - low) / (high - low), 0, 1)
    integral = 40 * np.mean((ramps[:, 0].T @ ramps[:, 1] / 40 - np.outer(grid, grid)) ** 2)
    # The terms that are left out have a mean of 0.002 under independence.
    assert 0 < integral - independence_test(x, replicates=2).statistic < 0.002


def test_dependence_that_no_correlation_shows_is_seen():
    x, y, noise = normals(3, 300)
    angle = 2 * np.pi * stats.norm.cdf(x)
    for columns in ([x, x**2 + noise], [np.cos(angle), np.sin(angle)], [x, y, x * y * noise**2]):
        assert independence_test(np.column_stack(columns), replicates=199).pvalue < 0.02


def test_the_exchangeability_statistic_and_its_power():
    u = igjax.pseudo_obs(lopsided(200))
    own, swapped = ((u[None] <= points[:, None]).all(2).mean(1) for points in (u, u[:, ::-1]))
    result = exchangeability_test(np.log(u), replicates=199)
    assert_allclose(result.statistic, np.sum((own - swapped) ** 2))
    assert result.pvalue < 0.02
    assert "no ties" in str(result)
    three = np.column_stack([normals(200), pairs(200, seed=1)])
    assert exchangeability_test(three, replicates=199).pvalue < 0.02


@pytest.mark.parametrize("floors", [-np.inf, (0.3, -0.6)], ids=["continuous", "unequal zeros"])
def test_true_hypotheses_are_seldom_rejected(floors):
    for test, draw in (
        (independence_test, lambda s: normals(150, 2, seed=s)),
        (exchangeability_test, lambda s: pairs(150, s)),
    ):
        pvalues = [
            test(np.maximum(draw(s), floors), replicates=19, seed=s + 999).pvalue
            for s in range(100)
        ]
        assert np.mean(np.array(pvalues) <= 0.1) < 0.19  # three standard errors above 10%
        assert 0.4 < np.mean(pvalues) < 0.7


def test_results_are_seeded_and_say_how_ties_were_treated():
    x = np.maximum(normals(100, 2), 0)
    for test, words in ((independence_test, "interval"), (exchangeability_test, "at random")):
        first, again, other = (test(x, replicates=300, seed=seed) for seed in (1, 1, 2))
        assert first.pvalue == again.pvalue != other.pvalue
        assert words in " ".join(str(first).split())


@pytest.mark.parametrize("family", [Gaussian, StudentT])
def test_vuongs_statistic_allows_for_ranks(family):
    x = pairs(400) / np.sqrt(np.random.default_rng(1).chisquare(4, (400, 1)))
    first, second = (fit(model, x, ranks=True) for model in (family, Clayton))
    corr, theta, df = first.params["corr"], second.params["theta"], first.params.get("df")
    law = stats.multivariate_t(shape=corr, df=df) if df else stats.multivariate_normal(cov=corr)
    margin = stats.t(df) if df else stats.norm()

    def difference(u):
        clayton = (
            np.log1p(theta)
            - (1 + theta) * np.log(u).sum(1)
            - (2 + 1 / theta) * np.log((u**-theta).sum(1) - 1)
        )
        return law.logpdf(margin.ppf(u)) - margin.logpdf(margin.ppf(u)).sum(1) - clayton

    u = igjax.pseudo_obs(x)
    terms = difference(u)
    for column, step in zip(u.T, 1e-7 * np.eye(2), strict=True):
        slopes = (difference(u + step) - difference(u - step)) / 2e-7
        terms = terms + np.heaviside(column - column[:, None], 0.5) @ slopes / 400
    expected = difference(u).sum() / (20 * terms.std())
    result = vuong_test(first, second)
    assert_allclose(result.statistic, expected, 1e-5)
    assert_allclose(result.pvalue, 2 * stats.norm.sf(abs(expected)), 1e-3)
    assert_allclose(vuong_test(second, first).statistic, -expected, 1e-5)
    charged = vuong_test(first, second, criterion="aic").statistic
    assert_allclose(charged / expected, 1 - bool(df) / difference(u).sum(), 1e-5)


def test_fits_that_tend_to_one_law_are_not_told_apart():
    x = normals(400, 2, seed=5)
    first, second = fit(Gaussian, x, ranks=True), fit(igjax.Independence, x, ranks=True)
    # For nested models, the test that they differ is the likelihood-ratio test.
    ratio = stats.chi2.sf(2 * first.loglik, 1)
    assert vuong_test(first, second).pvalue > 0.8 * ratio > 0.05
    assert vuong_test(first, first).pvalue == 1


def test_bad_input():
    x = pairs(50)
    result = fit(Gaussian, x, ranks=True)
    with pytest.warns(UserWarning, match="no power"):
        exchangeability_test((np.arange(900)[:, None] + [0, 150]) // 300, replicates=2)
    for call, message in [
        (lambda: independence_test(x[:, :1]), "two columns"),
        (lambda: independence_test(np.where(x > 1, np.nan, x)), "NaN"),
        (lambda: exchangeability_test(x > 0), "three distinct"),
        (lambda: exchangeability_test(x, seed=-1), "seed"),
        (lambda: vuong_test(result, result.model), "result of fit"),
        (lambda: vuong_test(result, fit(Gaussian, x[::-1], ranks=True)), "their data"),
        (lambda: vuong_test(result, fit(Gaussian, igjax.pseudo_obs(x))), "ranks or ties"),
        (lambda: vuong_test(result, fit(Gaussian, x, ranks=True, method="itau")), 'method="ml"'),
        (lambda: vuong_test(result, result, criterion="dic"), "unknown"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
