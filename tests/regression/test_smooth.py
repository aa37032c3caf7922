"""The default regressor, against laws whose quantiles are known."""

import functools
import json
import pathlib
import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.utils.estimator_checks import check_estimator

import igjax
from igjax.regression import QuantileRegressor
from igjax.regression.smooth._ridge import Design, Ridge
from igjax.regression.training import pinball, tail_levels

FIXTURES = pathlib.Path(__file__).parents[1] / "fixtures" / "v3"
LEVELS = np.array([0.5, 0.95, 0.99])
STEPS = {"north": 2.0, "east": -1.0, "south": 0.5, "west": 0.0}


def untidy(rows=900, seed=0):
    """A wave, a category, a predictor with gaps and a useless one, and the true centre."""
    rng = np.random.default_rng(seed)
    hour, (a, noise, error) = rng.uniform(0, 24, rows), rng.normal(size=(3, rows))
    wind = pd.Series(rng.choice(list(STEPS), rows))
    centre = 2 * np.sin(np.pi * hour / 12) + wind.map(STEPS) + a
    x = pd.DataFrame({"hour": hour, "wind": wind, "a": a, "noise": noise})
    return (
        x.assign(a=x["a"].mask(rng.random(rows) < 0.2)),
        (centre + 0.5 * error).rename("y"),
        centre,
    )


@functools.cache
def fitted():
    return QuantileRegressor().fit(*untidy()[:2])


def test_a_predictor_with_no_tau_sets_the_spread(dtype):
    found = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x = rng.random((1000, 1))
        model = QuantileRegressor(0.95).fit(x, (0.2 + 2 * x[:, 0]) * rng.normal(size=1000))
        found.append(model.predict([[0.1], [0.9]]) / [0.658, 3.29])
    # One fit has a standard error of 6%.
    assert_allclose(found, 1, 0.18)
    assert_allclose(np.mean(found, 0), 1, 0.06)


def test_a_season_is_followed_and_meets_itself_at_the_new_year():
    day = np.arange(1, 3651) % 365
    y = 10 - 10 * np.cos(2 * np.pi * day / 365) + 3 * np.random.default_rng(0).normal(size=3650)
    found = QuantileRegressor(0.99).fit(day[:, None], y).predict([[0], [91], [182], [364]])
    assert_allclose(found, np.array([0, 10, 20, 0]) + 3 * 2.326, atol=0.8)


def test_categories_and_gaps_are_calibrated_and_noise_drops_out():
    model, (x, _, centre) = fitted(), untidy(2000, 1)
    assert sorted(model.predictors_) == ["a", "hour", "wind"]
    assert (np.diff(model.gains_) < 0).all()
    chances = stats.norm.sf(model.predict(x, 0.95), centre, 0.5)
    for part in (x["a"].isna(), x["a"].notna(), x["wind"] == "east", x["hour"] < 6):
        assert_allclose(chances[part].mean(), 0.05, atol=0.02)
    # The forecasts are sharp too: a known row's median is near its true centre.
    assert abs(model.predict(x, 0.5) - centre)[x["a"].notna()].mean() < 0.12
    for same in (pl.from_pandas(x), x.astype({"wind": "category"}), x.to_numpy()):
        assert_allclose(model.predict(same), model.predict(x), 1e-12)


def test_a_gap_that_the_fit_never_saw_widens_the_forecast():
    a, b, error = np.random.default_rng(0).normal(size=(3, 1500))
    x = np.column_stack([a, 0.6 * a + 0.8 * b])
    model = QuantileRegressor((0.5, 0.95)).fit(x, 2 * a + 0.5 * error)
    # Given the second column at 1, the first has the mean 0.6 and the deviation 0.8.
    exact = 1.2 + np.array([0, 1.645]) * np.hypot(1.6, 0.5)
    assert_allclose(model.predict([[np.nan, 1.0]])[0], exact, atol=0.3)


def test_an_unseen_category_is_named():
    x, y, _ = untidy()
    with pytest.raises(ValueError, match="'wind' has 'calm', an unknown category"):
        fitted().predict(x.assign(wind="calm"))
    declared = x.assign(wind=pd.Categorical(x["wind"], [*STEPS, "calm"]))
    model = QuantileRegressor((0.05, 0.95)).fit(declared, y)
    with pytest.warns(RuntimeWarning, match="'wind' has the unseen category 'calm'"):
        unseen = model.predict(x.assign(wind="calm"))
    assert (np.diff(unseen) > 1.2 * np.diff(model.predict(x))).all()


def test_noise_gives_the_margin():
    rng = np.random.default_rng(0)
    sets = [(rng.normal(size=(n, 5)), rng.lognormal(size=n)) for n in (50, 300) * 10]
    assert np.mean([len(QuantileRegressor().fit(*own).predictors_) for own in sets]) < 0.4


def test_fifty_rows_are_calibrated_on_average():
    rng, chances = np.random.default_rng(0), []
    for _ in range(100):
        x, new = rng.normal(size=(2, 50, 3))
        model = QuantileRegressor((0.95, 0.99)).fit(x, x[:, 0] + rng.normal(size=50))
        chances.append(stats.norm.sf(model.predict(new) - new[:, :1]).mean(0))
    assert_allclose(np.mean(chances, 0), [0.05, 0.01], 0.35)


@pytest.mark.parametrize("offset", [-30.0, 0.0, 12.0])
def test_a_warming_series_has_no_ceiling(offset):
    year = np.arange(91.0)[:, None]
    y = offset + 0.05 * year[:, 0] + np.random.default_rng(0).uniform(-1, 1, 91)
    forecast = QuantileRegressor().fit(year[:60], y[:60]).predict_distribution(year[60:])
    assert forecast.survival(y[60:]).min() > 1e-3
    assert (forecast.survival(y[60:] + 3) > 0).all()
    assert_allclose(forecast.icdf(0.5), offset + 0.05 * year[60:, 0], atol=0.7)


def test_a_normal_tail_has_the_right_order_far_beyond_the_data():
    found = []
    for x, error in np.random.default_rng(0).normal(size=(6, 2, 4000)):
        forecast = QuantileRegressor().fit(x[:, None], x + error).predict_distribution([[1.0]])
        found += [forecast.cdf(1 - 4.753), forecast.survival(1 + 4.753)]
    # That is 250 times as rare as any row. The tail errs on the heavy side.
    assert 0.5 < np.median(found) / 1e-6 < 8


def test_a_flow_on_its_own_lags():
    jumps = np.random.default_rng(0).exponential(size=4000) ** 2
    logs = np.zeros(4000)
    for t in range(1, 4000):
        logs[t] = 0.97 * logs[t - 1] + 0.05 * (jumps[t] - 2)
    x, y = np.exp(np.column_stack([logs[k : k - 3] for k in (2, 1, 0)])), np.exp(logs[3:])
    found = QuantileRegressor(0.99).fit(x[:3000], y[:3000]).predict(x[3000:])
    exact = x[3000:, 0] ** 0.97 * np.exp(0.05 * (np.log(100) ** 2 - 2))
    losses = [pinball(y[3000:], quantiles, 0.99).mean() for quantiles in (found, exact)]
    assert losses[0] < 1.08 * losses[1]


def test_an_interaction_is_found():
    rng = np.random.default_rng(0)
    x, new = rng.uniform(-1, 1, (2, 900, 2))
    model = QuantileRegressor(0.95).fit(x, 3 * x.prod(1) + 0.3 * rng.normal(size=900))
    assert abs(model.predict(new) - 3 * new.prod(1) - 0.493).mean() < 0.08


def test_zeros_are_an_atom_whose_chance_follows_the_predictor():
    x, error = np.random.default_rng(0).normal(size=(2, 3000))
    model = QuantileRegressor().fit(x[:, None], np.maximum(x + error - 0.3, 0) ** 2)
    forecast, at = model.predict_distribution([[-1.0], [0.0], [1.5]]), np.array([-1.3, -0.3, 1.2])
    assert_allclose(forecast.cdf(0.0), stats.norm.cdf(-at), atol=0.035)
    assert_allclose(np.exp(forecast.log_prob(0.0)), forecast.cdf(0.0))
    assert_array_equal([forecast.cdf(-1e-9), forecast.icdf(0.05)], 0)
    assert_allclose(forecast.icdf(0.99), (at + 2.326) ** 2, 0.2)


def test_counts_stay_whole_and_have_no_ceiling():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1.5, (3000, 1))
    y = rng.poisson(np.exp(x[:, 0]))
    forecast = QuantileRegressor().fit(x, y).predict_distribution([[0.0], [1.2]])
    counts = np.arange(40)[:, None]
    masses = np.exp(forecast.log_prob(counts))
    assert_allclose(masses, stats.poisson.pmf(counts, np.exp([0, 1.2])), atol=0.035)
    assert_allclose(masses.cumsum(0), forecast.cdf(counts + 0.5), 1e-9)
    assert_array_equal(forecast.icdf(0.97), (forecast.cdf(counts) < 0.97).sum(0))
    assert (forecast.survival(y.max()) > 0).all()
    assert (forecast.log_prob(0.5) == -np.inf).all()


@pytest.mark.parametrize("power", [1, 2, np.inf])
def test_the_methods_of_a_forecast_describe_one_law(power):
    x, error = np.random.default_rng(0).normal(size=(2, 900))
    t = 6 + x + 0.5 * error
    model = QuantileRegressor().fit(x[:, None], t**power if power < 9 else np.exp(t))
    forecast, levels = (
        model.predict_distribution([[-1.0], [2.0]]),
        np.array([[1e-4], [0.4], [0.99]]),
    )
    y = forecast.icdf(levels)
    assert_allclose(forecast.cdf(y), levels * [1, 1], 1e-8)
    slopes = (forecast.cdf(y * (1 + 1e-6)) - forecast.cdf(y * (1 - 1e-6))) / (2e-6 * y)
    assert_allclose(np.exp(forecast.log_prob(y)), slopes, 1e-4)
    assert_array_equal(forecast.icdf([[0.0], [1.0]]), [[0, 0], [np.inf] * 2])
    draws = forecast.sample(jax.random.key(0), 400)
    assert stats.kstest(forecast.cdf(draws).ravel(), "uniform").pvalue > 0.01


@given(st.lists(st.floats(-1e12, 1e12), min_size=3, max_size=3), st.floats(1e-9, 1 - 1e-6))
def test_forecasts_are_finite_and_never_cross(row, level):
    levels = np.sort([0.5, 0.99, level, level * (1 + 1e-12)])
    found = fitted().predict_distribution([[row[0], "east", *row[1:]]]).icdf(levels[:, None])[:, 0]
    assert (abs(found) < 1e4).all()
    assert (np.diff(found) > -1e-9).all()


def test_many_columns_of_noise_are_not_fitted_to_a_few_rows():
    sets = np.random.default_rng(0).normal(size=(10, 40, 31))
    assert sum(len(QuantileRegressor().fit(x[:, 1:], x[:, 0]).predictors_) for x in sets) < 3


@pytest.mark.filterwarnings("ignore:The fit is badly calibrated")
def test_a_response_that_follows_from_its_predictors():
    x = np.random.default_rng(0).normal(size=(200, 2))
    assert_allclose(QuantileRegressor(0.9).fit(x, x @ [2, -1]).predict(x), x @ [2, -1], atol=0.01)


def test_the_fit_says_where_it_is_badly_calibrated():
    x, error = np.random.default_rng(0).normal(size=(2, 900))
    with pytest.warns(
        RuntimeWarning, match=r"badly calibrated.* (first|last) fifth of the rows pass"
    ):
        QuantileRegressor().fit(x[:, None], x + error + np.linspace(0, 4, 900))
    with pytest.warns(RuntimeWarning, match=r"badly calibrated.* rows with column 0 from"):
        QuantileRegressor(candidates=[igjax.Gaussian]).fit(x[:, None], x**2 + 0.3 * error)


def test_a_code_for_a_missing_response_is_left_out_unless_it_is_kept():
    x, y, _ = untidy()
    coded = y.mask(np.arange(900) < 3, 999999)
    with pytest.warns(RuntimeWarning, match="leaves out 3 rows.*keep_outliers=True"):
        found = QuantileRegressor().fit(x, coded).predict(x)
    assert_allclose(found, QuantileRegressor().fit(x[3:], y[3:]).predict(x))


@pytest.mark.filterwarnings("ignore:The fit is badly calibrated")
def test_the_pinball_loss_lowers_itself_where_the_tail_moves_less_than_the_centre():
    rng, losses, levels = np.random.default_rng(0), [], tail_levels(0.9)
    x = rng.random((4000, 1))
    y = -3 * x[:, 0] * (rng.random(4000) < 0.5) + 0.3 * rng.normal(size=4000)
    for loss in ("likelihood", "pinball"):
        found = QuantileRegressor(levels, loss).fit(x[:3000], y[:3000]).predict(x[3000:])
        losses.append(pinball(y[3000:, None], found, levels).mean())
    assert losses[1] < 0.98 * losses[0]


def test_a_ridge_agrees_with_the_dense_formulas():
    rng = np.random.default_rng(0)
    x, y, weights = rng.normal(size=(30, 5)), rng.normal(size=30), rng.uniform(0.5, 2, 30)
    design, ratios = Design.of([[x[:, :2]], [x[:, 2:]]], np.ones(30)), np.repeat([0.5, 2], [2, 3])
    found = Ridge(design, y, np.ones(30), weights).solve(ratios, 0, -np.inf, 1.0)

    def prior(ratios):  # The intercept has a vague prior.
        return 1e6 + design.matrix * ratios @ design.matrix.T

    def evidence(ratios):
        return stats.multivariate_normal(cov=prior(ratios) + np.diag(1 / weights)).logpdf(y)

    hat = np.linalg.solve(prior(ratios) + np.diag(1 / weights), prior(ratios)).T
    assert_allclose(found.fitted, hat @ y, atol=1e-5)
    assert_allclose(found.leverages * weights, hat.diagonal(), 1e-5)
    assert_allclose(found.gains[1], evidence(ratios) - evidence(ratios * (ratios < 1)), 1e-5)


def test_bands_have_the_width_of_the_sampling_error():
    def fit(seed):
        x, error = np.random.default_rng(seed).normal(size=(2, 300))
        return QuantileRegressor(0.9).fit(x[:, None], x + error)

    repeats, (lower, upper) = (
        [fit(s).predict([[1.0]]) for s in range(40)],
        fit(0).predict_bands([[1.0]]),
    )
    assert lower < fit(0).predict([[1.0]]) < upper
    assert_allclose(upper - lower, 2 * 1.645 * np.std(repeats), 0.35)


def test_weights_repeats_order_and_pickle():
    x, y, _ = untidy(300)
    counts = np.arange(300) % 3
    weighted = QuantileRegressor().fit(x, y, counts)
    rows = np.random.default_rng(0).permutation(np.arange(300).repeat(counts))
    assert_allclose(
        QuantileRegressor().fit(x.iloc[rows], y.iloc[rows]).predict(x), weighted.predict(x)
    )
    assert_array_equal(pickle.loads(pickle.dumps(weighted)).predict(x), weighted.predict(x))


def test_large_whole_weights_are_no_evidence_for_noise():
    rng = np.random.default_rng(0)
    x, error = rng.normal(size=(3300, 5)), rng.normal(size=3300)
    y = x[:, 0] + error
    for weights in (10, rng.integers(1, 6, 300), rng.integers(500, 3000, 300)):
        model = QuantileRegressor(0.95).fit(x[:300], y[:300], weights)
        assert model.predictors_ == [0]
        assert_allclose((y[300:] > model.predict(x[300:])).mean(), 0.05, atol=0.025)


def test_a_trend_that_has_bent_goes_on_as_it_ends():
    year, errors = np.arange(130.0), 0.05 * np.random.default_rng(0).normal(size=(8, 130))
    fits = (
        QuantileRegressor(0.5).fit(year[:, None], 0.02 * (year - 80).clip(0) + e) for e in errors
    )
    # The slope over all the years is 0.007.
    assert_allclose(np.mean([np.diff(own.predict([[129], [149]])) for own in fits]) / 20, 0.02, 0.3)


def test_the_gaps_of_related_predictors_add_up():
    a, b, error = np.random.default_rng(0).normal(size=(3, 1500))
    x = np.column_stack([a, 0.8 * a + 0.6 * b])
    found = QuantileRegressor(0.95).fit(x, x.sum(1) + 0.3 * error).predict([[np.nan, np.nan]])
    assert_allclose(found, 1.645 * np.sqrt(3.6 + 0.09), 0.1)


def test_a_curve_along_a_category_names_its_ticks():
    ax = igjax.plot.quantile_curves(fitted(), *untidy()[:2], along="wind", ax=Figure().subplots())
    assert [tick.get_text() for tick in ax.get_xticklabels()] == sorted(STEPS, key=STEPS.get)
    assert (np.diff(ax.lines[-1].get_ydata()[[0, 2, 3]]) > 0).all()


def test_showing_it_in_a_notebook_fits_no_vine():
    assert "predictors_" in dir(fitted())
    assert "QuantileRegressor" in fitted()._repr_html_()
    assert fitted()._vine is None


def test_a_released_file_opens():
    expected = json.loads((FIXTURES / "expected.json").read_text())["smooth_regressor"]
    found = igjax.load(FIXTURES / "smooth_regressor.json").predict(untidy(6, 1)[0])
    assert_allclose(found, expected, 1e-9)


@pytest.mark.slow
def test_a_file_holds_the_surface_and_a_vine_in_the_units_of_the_response(tmp_path):
    a, b, error = np.random.default_rng(0).normal(size=(3, 300))
    x, y = pd.DataFrame({"a": a, "b": b}), pd.Series(50 + 2 * a + np.cos(2 * b) + error, name="y")
    igjax.save(model := QuantileRegressor().fit(x, y), path := tmp_path / "model.json")
    assert json.loads(path.read_text())["version"] == 3
    loaded = igjax.load(path)
    assert_allclose(loaded.predict(5 * x), model.predict(5 * x), 1e-12)
    assert loaded.joint_.columns == (*loaded.predictors_, "y") == ("a", "b", "y")
    assert_allclose(loaded.joint_.condition({"a": 1.0, "b": 0.7}).icdf(0.5), 52, atol=0.4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.filterwarnings("ignore:The fit is badly calibrated")
def test_scikit_learns_checks():
    check_estimator(QuantileRegressor(0.5, smooth=True))
