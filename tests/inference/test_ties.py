"""Ties as intervals of ranks."""

import itertools

import jax.numpy as jnp
import mpmath as mp
import numpy as np
import optax
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import igjax
from igjax import Censored, Clayton, Gaussian, Reflected, fit

TIED = {"ranks": True, "ties": "interval"}


def normal_pairs(rho, rows, seed=0):
    return np.random.default_rng(seed).multivariate_normal([0, 0], [[1, rho], [rho, 1]], rows)


def untidy(rows=300):
    """Zeros in both columns, small ties from rounding, and values that occur once."""
    return np.maximum(np.round(normal_pairs(0.7, rows), 2), [-0.5, -1])


def clayton_rows(theta, x):
    """Each row's log-likelihood, from differences and derivatives of the cdf in mpmath."""

    def ends(value, column):
        column = column[~np.isnan(column)]
        if np.isnan(value):
            return mp.mpf(0), mp.mpf(1)
        below, through = int((column < value).sum()), int((column <= value).sum())
        if through - below == 1:
            return (mp.mpf(through) / (len(column) + 1),)
        return mp.mpf(below) / len(column), mp.mpf(through) / len(column)

    def row(values, t):
        cells, total = [ends(v, c) for v, c in zip(values, x.T, strict=True)], 0
        points = [cell[0] for cell in cells if len(cell) == 1]
        factor = mp.fprod((1 + k * t) * u ** (-t - 1) for k, u in enumerate(points))
        for corner in itertools.product(*cells):
            if all(corner):
                sign = (-1) ** sum(u != cell[-1] for u, cell in zip(corner, cells, strict=True))
                total += sign * (1 + sum(u**-t - 1 for u in corner)) ** (-1 / t - len(points))
        return float(mp.log(factor * total / mp.fprod(c[1] - c[0] for c in cells if len(c) == 2)))

    with mp.workdps(120):
        return np.array(
            [row(v, mp.mpf(t)) for v, t in zip(x, np.broadcast_to(theta, len(x)), strict=True)]
        )


def test_the_estimate_maximises_the_likelihood_of_the_intervals():
    result = fit(Clayton, x := untidy(), **TIED)
    theta = result.params["theta"]
    below, at, above = (clayton_rows(theta + step, x).sum() for step in (-1e-3, 0, 1e-3))
    assert_allclose(result.loglik, at, atol=1e-5)
    assert abs(above - below) / (2 * at - above - below) < 0.1  # within 5e-5 of the maximum
    assert result.message == "Converged."
    assert "ties as intervals" in str(result)
    assert 'ties="interval"' in fit(Clayton, x, ranks=True).message


def test_rows_whose_differences_cancel_are_integrated():
    x = np.round(normal_pairs(0.995, 400), 1)
    x[:4] = [[x[:, 0].min(), 1.0], [1.0, -2.0], [-1.55, 1.5], [-1.0, 1.55]]
    result = fit(Clayton, x, **TIED)
    theta = result.params["theta"]
    rows = [clayton_rows(theta + step, x) for step in (-1e-2, 0, 1e-2)]
    assert rows[1].min() < -20
    assert_allclose(result.loglik, rows[1].sum(), atol=1e-4)
    assert abs(np.sum(rows[2] - rows[0])) < 0.1 * np.sum(2 * rows[1] - rows[0] - rows[2])
    edge = fit(igjax.Vine({(0, 1): Clayton(2.0)}), x, method="sequential", stderr=False, **TIED)
    assert_allclose([edge.loglik, edge.params["0,1.theta"]], [result.loglik, theta], 1e-4)
    vine = fit(igjax.Vine({(0, 1): Clayton(2.0)}), x, **TIED)
    assert_allclose([vine.loglik, vine.params["0,1.theta"]], [result.loglik, theta], 1e-4)
    assert_allclose(vine.stderr["0,1.theta"], result.stderr["theta"], 1e-2)


@pytest.mark.parametrize(
    "pair",
    [
        Clayton(1.0),
        pytest.param(Gaussian(0.1), marks=pytest.mark.slow),
        pytest.param(Reflected(igjax.Tawn(2.0, 0.8, 0.8)), marks=pytest.mark.slow),
    ],
    ids=lambda pair: pair._label(),
)
def test_a_pair_gets_the_fit_that_any_model_of_intervals_gets(pair):
    x, fixed = untidy(), ["psi1"] * isinstance(pair, Reflected)
    general = fit(Censored(pair, missing=np.zeros(x.shape, bool)), x, fixed=fixed, **TIED)
    own = fit(pair, x, fixed=fixed, **TIED)
    assert type(own._spec.objective()) is not type(general._spec.objective())
    assert_allclose(own.loglik, general.loglik, atol=1e-5)
    assert_allclose(own.to_pandas(), general.to_pandas(), 1e-3)


def test_compare_learn_vine_and_fit_many_agree():
    x, listed = untidy() * [1, -1], [igjax.Independence, Clayton]
    best = igjax.compare(x, listed, ties="interval", rotate=True).best
    vine = igjax.learn_vine(x, listed, ties="interval")
    many = igjax.fit_many(listed, [x, x[:40]], rotate=True, **TIED)
    assert vine.model.pairs[0, 1]._label() == best.model._label() == many.family[0]
    assert_allclose([vine.loglik, many.loglik[0]], best.loglik, 1e-7)
    errors = vine.stderr["0,1.theta"], many.stderr["theta"][0]
    assert_allclose(errors, best.stderr["theta"], 1e-2)


def test_counts_stay_counts_however_many_values_they_take():
    x = np.floor(5 * np.exp(normal_pairs(0.6, 1000) / 2))
    margin = fit(Clayton, x, **TIED).joint.margins[0]
    assert len(np.unique(x[:, 0])) > 20
    assert_allclose(margin.cdf([3, 3.5]), np.mean(x[:, 0] <= 3))


def test_weights_orientations_and_data_without_ties():
    x, weights = untidy(), np.arange(300) % 3
    repeated = fit(Clayton, np.repeat(x, weights, 0), **TIED)
    turned = igjax.Permuted(Reflected(Clayton(1.0), [0]), (1, 0))
    for other in (
        fit(Clayton, x, weights=weights, **TIED),
        fit(turned, x[:, ::-1] * [1, -1], weights=weights, **TIED),
    ):
        assert_allclose(other.loglik, repeated.loglik, 1e-9)
        assert_allclose(other.to_pandas(), repeated.to_pandas(), 1e-4)
    smooth = normal_pairs(0.5, 100)
    assert_array_equal(fit(Clayton, smooth, **TIED).cov, fit(Clayton, smooth, ranks=True).cov)


@pytest.mark.slow
@pytest.mark.usefixtures("optimiser_on")
def test_scores_give_the_polychoric_correlation_and_its_standard_error():
    z = normal_pairs(0.6, 2000)
    x = np.column_stack([np.digitize(z[:, 0], [-1, 0.3, 1.2]), np.digitize(z[:, 1], [-0.2, 1.4])])
    counts = np.histogram2d(*x.T, (4, 3))[0]

    def polychoric(counts):
        a, b = (
            stats.norm.ppf(counts.sum(axis).cumsum() / counts.sum()).clip(max=9) for axis in (1, 0)
        )
        (a[-1], b[-1]), nodes = (9, 9), np.polynomial.legendre.leggauss(60)

        def loss(rho):
            # Plackett's identity: the cdf's derivative in the correlation is the density.
            r, h, k = rho * (1 + nodes[0]) / 2, a[:, None, None], b[None, :, None]
            density = np.exp((2 * r * h * k - h**2 - k**2) / (2 - 2 * r**2)) / np.sqrt(1 - r**2)
            cdf = (
                np.outer(stats.norm.cdf(a), stats.norm.cdf(b))
                + density @ nodes[1] * rho / 4 / np.pi
            )
            return -np.sum(counts * np.log(np.diff(np.diff(cdf, prepend=0), axis=0, prepend=0)))

        return optimize.brentq(lambda r: loss(r + 1e-5) - loss(r - 1e-5), 0.3, 0.8, xtol=1e-12)

    result = fit(Gaussian(0.1), x, **TIED)
    assert_allclose(result.params["corr"], polychoric(counts), atol=1e-5)
    steps = 0.1 * np.eye(12).reshape(12, 4, 3)
    slopes = np.array([polychoric(counts + h) - polychoric(counts - h) for h in steps]) / 0.2
    assert_allclose(result.stderr["corr"], np.sqrt(counts.ravel() @ slopes**2), 1e-3)
    assert_allclose(
        igjax.bootstrap(result, replicates=200).stderr["corr"], result.stderr["corr"], 0.15
    )


@pytest.mark.slow
def test_zeros_mislead_neither_the_choice_nor_the_test_of_fit():
    x = np.maximum(normal_pairs(0.7, 1500, seed=1) - stats.norm.ppf(0.6), 0)
    table = igjax.compare(x, [Clayton, Gaussian(0.1), Reflected(Clayton(1.0))], ties="interval")
    assert table.rows[0]["name"] == "Gaussian"
    assert abs(table.best.params["corr"] - 0.7) < 2 * table.best.stderr["corr"] < 0.05
    assert igjax.gof(table.best, replicates=39).pvalue > 0.05
    assert igjax.gof(table["Clayton"], replicates=39).pvalue < 0.05
    assert igjax.vuong_test(table.best, table["Clayton"]).statistic > 2


@pytest.mark.slow
def test_the_standard_error_is_that_of_the_jackknife():
    x = np.repeat(untidy(80), 2, 0)
    result = fit(Clayton, x, **TIED)
    # With 1,000 of each row, one more is an infinitesimal change. Every value is then a tie.
    weights = 1000 + 50 * np.eye(80)
    slopes = [
        fit(result.model, x[::2], weights=w, stderr=False, **TIED).params["theta"] for w in weights
    ]
    slopes = (np.array(slopes) - np.mean(slopes)) * 1000 / 50
    assert_allclose(result.stderr["theta"], np.sqrt(slopes @ slopes / 2), 0.01)


@pytest.mark.slow
def test_three_columns_with_missing_cells_and_covariates():
    x = np.column_stack([untidy(120), np.round(untidy(120).sum(1) + normal_pairs(0, 120, 1)[:, 0])])
    x[::7, 1] = np.nan
    result = fit(Censored(Clayton(1.0, 3), missing=np.isnan(x)), x, **TIED)
    assert_allclose(result.loglik, clayton_rows(result.params["theta"], x).sum(), atol=1e-5)

    x, t = np.digitize(untidy(120), [0, 1]), np.linspace(-1, 1, 120)
    trend = fit(lambda b: Clayton(jnp.exp(b[0] + b[1] * t)), x, init=np.zeros(2), **TIED)
    assert trend.converged
    assert_allclose(trend.loglik, clayton_rows(trend.model.theta, x).sum(), atol=1e-5)


@given(
    st.lists(st.sampled_from([0.0, 1.0, 2.5, np.nan]), max_size=20),
    st.sampled_from(["average", "min", "max", "ordinal"]),
)
def test_pseudo_obs_can_keep_missing_cells(values, ties):
    column = np.array([-1.0, *values, 3.0])
    expected = stats.rankdata(column, ties, nan_policy="omit") / (1 + np.isfinite(column).sum())
    assert_allclose(igjax.pseudo_obs(column, ties, keep_nan=True), expected)


def test_bad_input():
    x = untidy()
    for call, message in [
        (lambda: fit(Clayton, x, ties="interval"), "pass ranks=True"),
        (lambda: igjax.compare(x, ties="min"), "unknown.*pseudo_obs"),
        (lambda: fit(Clayton, x, method="itau", **TIED), 'method="ml"'),
        (lambda: fit(Clayton, x, optimizer=optax.lbfgs(), **TIED), "line search"),
        (lambda: igjax.pseudo_obs([1.0, np.nan, 2.0]), "keep_nan=True"),
        (lambda: igjax.pseudo_obs([1.0, np.inf, 2.0], keep_nan=True), "infinite"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
