"""compare, gof and bootstrap."""

import pickle

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import usual_candidates
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import igjax
from igjax import (
    IG,
    Clayton,
    Frank,
    Gumbel,
    Joint,
    Permuted,
    Reflected,
    bootstrap,
    compare,
    fit,
    gof,
)

ROWS = 300


def draws(model, seed=0, rows=ROWS):
    return np.asarray(model.sample(jax.random.key(seed), (rows,)))


@pytest.mark.slow
def test_the_default_candidates_find_the_family_and_its_orientation():
    for truth, name in [
        (Reflected(Permuted(IG(30.0, 3.0), (1, 0)), [1]), "Reflected(Permuted(IG), [1])"),
        (Reflected(Gumbel(2.0)), "Reflected(Gumbel)"),
        (igjax.StudentT(-0.5, 3.0), "StudentT"),
    ]:
        table = compare(draws(truth, rows=1500))
        assert (table.rows[0]["name"], len(table.rows), table.failures) == (name, 18, {})
        assert_allclose(table.rows[0]["tau"], truth.kendall_tau(), atol=0.04)


@pytest.mark.slow
def test_a_comparison_holds_the_results_of_fit_and_the_failures():
    u = draws(Reflected(Clayton(2.0)))
    candidates = [
        Clayton,
        Reflected(Clayton(1.0)),
        igjax.Independence,
        igjax.Simplex,
        Clayton(1.0, 3),
    ]
    table, direct = compare(u, candidates), fit(Reflected(Clayton(1.0)), u, ranks=True)
    assert list(table.results) == ["Reflected(Clayton)", "Clayton", "Independence"]
    assert table.best is table[0] is table["Reflected(Clayton)"]
    assert_allclose(table.best.model.log_prob(u), direct.model.log_prob(u), 1e-6, 1e-6)
    assert_allclose(table.best.stderr["theta"], direct.stderr["theta"], 1e-6)
    expected = direct.loglik, direct.aic, direct.bic, direct.model.kendall_tau()
    assert_allclose(
        list(table.rows[0].values())[1:], [*expected, *direct.model.tail_dependence()], 1e-6
    )
    assert "Pass an instance" in table.failures["Simplex"]
    assert "Clayton #4 failed. Expected data of shape (n, 3)" in str(table)


@pytest.mark.slow
def test_the_bootstrap_agrees_with_fit_on_each_resample():
    u = draws(Clayton(2.0))
    result = fit(Clayton, u, ranks=True)
    found = bootstrap(result, replicates=410, seed=3)
    assert found.replicates["theta"].shape == (410,)
    assert found.converged.all()
    assert_allclose(found.stderr["theta"], result.stderr["theta"], 0.15)
    assert_allclose(found.confint()["theta"], result.confint()["theta"], 0.06)
    for i in (0, 409):
        counts = np.random.default_rng([3, i]).multinomial(ROWS, np.full(ROWS, 1 / ROWS))
        again = fit(Clayton, np.repeat(u, counts, 0), ranks=True)
        assert_allclose(found.replicates["theta"][i], again.params["theta"], atol=1e-3)

    taus = bootstrap(result, lambda model: model.kendall_tau(), replicates=30, seed=3)
    thetas = found.replicates["theta"][:30]
    assert_allclose(taus.replicates, thetas / (thetas + 2), 1e-12)
    assert "statistic" in str(taus)


@pytest.mark.slow
def test_the_bootstrap_leaves_a_boundary_and_follows_the_method():
    result = fit(Gumbel, draws(Frank(-0.2)), ranks=True)
    thetas = bootstrap(result, replicates=100).replicates["theta"]
    assert result.params["theta"] == 1
    assert 1 <= thetas.min() < 1.001 < 1.02 < thetas.max()

    matched = fit(Clayton, draws(Clayton(2.0)), method="itau")
    assert_allclose(
        bootstrap(matched, replicates=100).stderr["theta"], matched.stderr["theta"], 0.25
    )


@pytest.mark.slow
def test_two_stage_errors_agree_with_the_bootstrap():
    joint = Joint(Clayton(3.0), [dist.Exponential(2.0), dist.Exponential(1.0)])
    result = fit(joint, draws(joint, rows=1000), method="two-stage")
    found = bootstrap(result, replicates=500).stderr
    assert_allclose(list(found.values()), list(result.stderr.values()), 0.1)
    assert gof(result, replicates=50).pvalue > 0.02


@pytest.mark.slow
def test_the_bootstrap_resamples_an_empirical_margin():
    x = draws(Clayton(2.0))
    result = fit(Joint(Clayton(1.0), [igjax.margins.Empirical(column) for column in x.T]), x)
    found = bootstrap(result, lambda model: model.marginal([0]).icdf(0.5), replicates=60)
    assert_allclose(found.stderr, 0.5 / ROWS**0.5, 0.35)


def test_the_default_orientations_follow_the_signs_of_tied_data():
    rain = np.maximum(draws(Reflected(Clayton(2.0, 3), [1]), rows=1000) - 0.8, 0)
    assert {"Reflected(Joe, [1])", "Reflected(Joe, [0, 2])"} < {
        *usual_candidates(rain, np.ones(1000))
    }
    assert "Reflected(IG, [0])" in usual_candidates(rain[:, :2], np.ones(1000))
    assert "Reflected(IG)" in usual_candidates(rain[:, ::2], np.ones(1000))


@pytest.mark.slow
@pytest.mark.usefixtures("optimiser_on")
def test_gof_statistic_level_and_power():
    u = igjax.pseudo_obs(draws(Clayton(2.0)))
    result = fit(Clayton, u, ranks=True)
    empirical = (u[:, None] <= u).all(-1).mean(0)
    assert_allclose(
        gof(result, replicates=2).statistic, np.sum((empirical - result.model.cdf(u)) ** 2)
    )

    def pvalue(data):
        return gof(fit(Clayton, data, ranks=True), replicates=49).pvalue

    for rounded in (lambda u: u, lambda u: u.round(1)):
        pvalues = [pvalue(rounded(draws(Clayton(2.0), seed))) for seed in range(25)]
        assert stats.kstest(pvalues, "uniform").pvalue > 0.005
    assert pvalue(draws(Gumbel(2.0))) == 1 / 50
    assert_array_equal(*(gof(result, replicates=5, seed=1).replicates for _ in range(2)))


def test_bad_input():
    u = draws(Clayton(2.0))
    result = fit(Clayton, u, ranks=True)
    for call, message in [
        (lambda: gof(Clayton(2.0)), "result of fit"),
        (lambda: gof(result, replicates=0), "replicates = 0"),
        (lambda: gof(result, seed=None), "seed must be"),
        (lambda: gof(pickle.loads(pickle.dumps(result))), "Fit again"),
        (lambda: gof(fit(Clayton, u, ranks=True, weights=np.full(ROWS, 0.5))), "whole numbers"),
        (lambda: bootstrap(fit(Clayton, u, ranks=True, max_steps=0)), "converged"),
        (lambda: bootstrap(result, 100), "replicates="),
        (lambda: compare(u, Clayton), "must be a list"),
        (lambda: compare(u, criterion="dic"), "unknown"),
        (lambda: compare(u[:, :1]), "two or more columns"),
        (lambda: compare(u, [igjax.Simplex]).best, "No candidate"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
