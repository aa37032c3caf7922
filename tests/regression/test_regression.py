import functools
import json
import pathlib
import pickle

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.optimize import minimize
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import igjax
from igjax import IG, Gaussian, Gumbel
from igjax.regression import QuantileRegressor
from igjax.regression._link import Link
from igjax.regression._pinball import Loss
from igjax.regression.training import tail_levels

LEVELS = np.array([0.5, 0.95, 0.99])
FIXTURES = pathlib.Path(__file__).parents[1] / "fixtures" / "v2"
Regressor = functools.partial(QuantileRegressor, candidates=[Gaussian, Gumbel], criterion="bic")


def linear(rows=900, seed=0):
    """Two correlated predictors and a useless one, all standard normal, as the response is."""
    a, b, noise, error = np.random.default_rng(seed).normal(size=(4, rows))
    x = pd.DataFrame({"noise": noise, "b": 0.6 * a + 0.8 * b, "a": a})
    return x, pd.Series(0.8 * a - 0.36 * b + 0.48 * error, name="y")


@functools.cache
def fitted():
    return Regressor().fit(*linear())


def mean_loss(regressor, x, y, levels):
    miss = np.asarray(y)[:, None] - regressor.predict(x, levels)
    return np.maximum(levels * miss, (levels - 1) * miss).mean()


def test_gaussian_pairs_and_normal_margins_give_the_closed_form(dtype):
    (x, y), normal = linear(), stats.norm()
    options = {"response_margin": normal, "margins": dict.fromkeys(x, normal)}
    regressor = QuantileRegressor(candidates=[Gaussian], criterion="bic", **options).fit(x, y)
    assert regressor.predictors_ == ["a", "b"]
    ab, ay, partial = (regressor.joint_.copula.pairs[e].corr for e in ((0, 1), (0, 2), (1, 2, 0)))
    by = ab * ay + partial * np.sqrt((1 - ab**2) * (1 - ay**2))
    slopes = np.linalg.solve([[1, ab], [ab, 1]], [ay, by])
    assert_allclose(slopes, [1.07, -0.45], atol=0.05)

    new = 3 * linear(40, 1)[0]
    centre, spread = new[["a", "b"]].to_numpy() @ slopes, np.sqrt(1 - slopes @ [ay, by])
    exact, forecast = stats.norm(centre, spread), regressor.predict_distribution(new)
    assert_allclose(regressor.predict(new), exact.ppf(LEVELS[:, None]).T, 1e-8, 1e-8)
    for own, theirs in ("cdf", "cdf"), ("survival", "sf"), ("log_prob", "logpdf"):
        assert_allclose(
            getattr(forecast, own)(centre + 4), getattr(exact, theirs)(centre + 4), 1e-7
        )
    draws = forecast.sample(jax.random.key(0), 20)
    assert stats.kstest(exact.cdf(draws).ravel(), "uniform").pvalue > 0.01


def test_the_joint_gives_the_same_quantiles():
    regressor, new = fitted(), linear(40, 1)[0]
    assert regressor.joint_.columns == ("a", "b", "y")
    law = regressor.joint_.condition({name: new[name].to_numpy() for name in "ab"})
    assert_allclose(regressor.predict(new, 0.95), law.icdf(0.95), 1e-9)


@given(st.lists(st.floats(-1e12, 1e12), min_size=3, max_size=3), st.floats(1e-9, 1 - 1e-6))
def test_forecasts_are_finite_and_never_cross(row, level):
    levels = np.sort([0.5, 0.99, level, level * (1 + 1e-12)])
    found = fitted().predict_distribution([row]).icdf(levels[:, None])[:, 0]
    # The tails have no end. The farthest corner of these rows, at 1e-9, gives 11.4.
    assert (abs(found) < 12).all()
    assert (np.diff(found) > -1e-9).all()
    assert (np.diff(fitted().predict([row], levels)) >= 0).all()


def test_a_forecast_grows_slowly_beyond_the_data():
    rng = np.random.default_rng(0)
    x = rng.random(900)
    y = (0.2 + x) * rng.pareto(3, 900)
    found = Regressor(0.99).fit(x[:, None], y).predict([[0.9], [1.0], [1.2], [2.0], [100.0]])
    assert (np.diff(found) > 0).all()
    assert found[2] < 2 * found[1]
    assert found[-1] < 10 * y.max()


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["likelihood", "pinball"])
def test_an_ig_vine_with_a_pareto_response_is_calibrated(loss):
    vine = igjax.Vine.c_vine([[Gaussian(0.3), IG(20.0, 2.5)], [IG(3.0, 2.0)]])
    u = np.asarray(vine.sample(jax.random.key(0), 7000))
    x, y = stats.norm.ppf(u[:, :2]), (1 - u[:, 2]) ** -0.4
    regressor = QuantileRegressor((0.99, 0.999), loss, candidates=[IG, Gaussian])
    found = regressor.fit(x[:6000], y[:6000]).predict(x[6000:])
    assert regressor.predictors_ == [0, 1]
    truth = vine.condition({0: u[6000:, 0], 1: u[6000:, 1]})
    chances = np.asarray(truth.survival(1 - found.T**-2.5))
    assert_allclose(chances.mean(1), [0.01, 0.001], 0.3)
    assert_allclose(chances[:, u[6000:, 0] > 0.9].mean(1), [0.01, 0.001], 0.5)


@pytest.mark.slow
def test_the_pinball_fit_follows_its_gradient_to_a_lower_loss():
    x, y = linear()
    y = y + np.exp(x["a"]) * np.random.default_rng(1).exponential(size=len(y))
    plain, refined = (Regressor(loss=loss).fit(x, y) for loss in ("likelihood", "pinball"))
    levels = np.linspace(0.905, 0.995, 10)
    assert_allclose(tail_levels(0.9), levels)
    loss = Loss(plain._model, plain._design.rows, levels)
    start = np.concatenate([link.x for link in plain._model.links])
    assert_allclose(loss.at(start).loss, mean_loss(plain, x, y, levels))
    steps = 1e-7 * np.eye(len(start))
    slopes = [(loss.at(start + step).loss - loss.at(start - step).loss) / 2e-7 for step in steps]
    assert_allclose(loss.derivatives(loss.at(start))[0], slopes, 1e-4)

    best = np.concatenate([link.x for link in refined._model.links])
    assert (found := mean_loss(refined, x, y, levels)) < 0.995 * loss.at(start).loss
    search = minimize(lambda x: loss.at(x).loss, best, method="Nelder-Mead", options={"maxfev": 40})
    assert found < 1.001 * search.fun


@pytest.mark.slow
def test_ordered_categories_and_a_response_with_zeros():
    a, error = np.random.default_rng(0).normal(size=(2, 3000))
    names, cuts = ["low", "middle", "high"], np.array([-np.inf, -0.3, 0.8, np.inf])
    grades = pd.cut(a, cuts, labels=names)
    y = np.maximum(0.8 * a + 0.6 * error, 0)
    regressor = QuantileRegressor((0.6, 0.95), candidates=[Gaussian])
    regressor.fit(pd.DataFrame({"grade": grades}), y)
    assert_allclose(regressor.joint_.copula.pairs[0, 1].corr, 0.8, atol=0.03)

    new = pl.DataFrame({"grade": pl.Series(names, dtype=pl.Enum(names))})
    expected = [np.quantile(y[grades == name], [0.6, 0.95]) for name in names]
    assert_allclose(found := regressor.predict(new), expected, atol=0.08)
    forecast = regressor.predict_distribution(new)
    assert_allclose(forecast.cdf(found[:, 1]), 0.95, 1e-9)
    assert_allclose(np.exp(forecast.log_prob(0.0)), forecast.cdf(0.0))
    link, given = regressor._model.links[0], forecast._given[0]
    up, z, down = (link.at(link.x + step).quantile(given, np.ones(3)) for step in (1e-3, 0, -1e-3))
    assert_allclose(link.quantile_slopes(given, z)[1][0], (up - down) / 2e-3, 1e-3)
    assert_array_equal(regressor.predict([[-4.0], [9.0]]), found[[0, 2]])
    with pytest.raises(ValueError, match="'huge', an unknown category"):
        regressor.predict(pd.DataFrame({"grade": ["huge"]}))


@pytest.mark.slow
def test_a_vine_takes_unordered_categories_and_gaps():
    a, error = np.random.default_rng(0).normal(size=(2, 3000))
    words = np.array(["west", "east", "south"])[np.digitize(a, [-0.5, 0.5])]
    options = {"levels": (0.5, 0.95), "candidates": [Gaussian]}
    noise, y = np.random.default_rng(1).choice(list("abcdefghijkl"), 3000), 0.8 * a + 0.6 * error
    regressor = QuantileRegressor(**options).fit(pd.DataFrame({"noise": noise, "wind": words}), y)
    assert regressor.predictors_ == ["wind"]
    new = pd.DataFrame({"noise": "a", "wind": ["south", "west", None]})
    expected = [np.quantile(y[own], [0.5, 0.95]) for own in (a > 0.5, a < -0.5, a < 9)]
    assert_allclose(regressor.predict(new), expected, atol=0.08)

    regressor = QuantileRegressor(**options).fit(
        np.where(np.arange(3000) % 3, a, np.nan)[:, None], y
    )
    exact = [[0.8, 0.8 + 0.6 * 1.645], [0, 1.645]]
    assert_allclose(regressor.predict([[1.0], [np.nan]]), exact, atol=0.1)


def test_the_response_of_a_vine_has_no_ceiling():
    x, y = linear()
    bounded = stats.norm.cdf(y) - 5
    forecast = Regressor().fit(x[["noise"]], bounded).predict_distribution([[0.0]])
    assert 0 < forecast.survival(bounded.max() + 0.2) < 1e-3


@pytest.mark.parametrize("axes", [(), (0,), (1,), (0, 1)])
@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_a_link_inverts_in_every_orientation(axes, order):
    pair = igjax.Permuted(igjax.Reflected(Gumbel(3.0), axes=axes) if axes else Gumbel(3.0), order)
    given, w = np.array([[-3.0, 0.2, 5.0]]), np.array([2.0, -1.0, 6.0])
    link = Link.of(pair)
    assert_allclose(link.cdf(given, link.quantile(given, w)[None])[1][0], w, 1e-9)


@pytest.mark.slow
def test_bands_have_the_width_of_the_sampling_error():
    new = pd.DataFrame({"noise": [0.0], "b": [0.5], "a": [1.0]})
    options = {"levels": 0.9, "candidates": [Gaussian], "criterion": "bic"}
    repeats = [QuantileRegressor(**options).fit(*linear(300, s)).predict(new) for s in range(40)]
    regressor = QuantileRegressor(**options).fit(*linear(300))
    lower, upper = regressor.predict_bands(new, replicates=60)
    assert lower < regressor.predict(new) < upper
    assert_allclose(upper - lower, 2 * 1.645 * np.std(repeats), 0.35)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.filterwarnings("ignore:The fit is badly calibrated")
def test_scikit_learns_checks():
    check_estimator(QuantileRegressor(candidates=[Gaussian]))


def test_pipelines_labels_and_weights():
    (x, y), regressor = linear(), fitted()
    pipeline = make_pipeline(StandardScaler(), Regressor(0.9))
    assert_allclose(cross_val_score(pipeline, x, y, cv=2), 0.52, atol=0.07)
    assert_array_equal(regressor.predict(x[["a", "noise", "b"]]), found := regressor.predict(x))
    assert_array_equal(pickle.loads(pickle.dumps(regressor)).predict(x), found)
    assert regressor.predict(x, [0.95]).shape == (900,)

    untidy = pd.concat([x, x[:1] * np.nan]).assign(constant=1, twin=lambda f: -f["a"])
    weighted = Regressor().fit(untidy.to_numpy(), [*y, 0], [*[1 / 900] * 900, 0])
    assert len(weighted.predictors_) == 2
    assert_allclose(weighted.predict(untidy[:900].to_numpy()), found, atol=0.01)


def test_useless_predictors_drop_out():
    x, y = linear()
    noise = np.random.default_rng(1).normal(size=(900, 6))
    families = [Gaussian, Gumbel]
    chosen = QuantileRegressor(candidates=families).fit(np.hstack([x, noise]), y).predictors_
    assert chosen[:2] == [2, 1]
    assert len(chosen) <= 3


def test_with_no_useful_predictor_the_forecast_is_the_margin(tmp_path):
    x, y = linear()
    igjax.save(Regressor(loss="pinball").fit(x[["noise"]], y), tmp_path / "none.json")
    regressor = igjax.load(tmp_path / "none.json")
    assert regressor.predictors_ == []
    assert_allclose(regressor.predict(x[["noise"]][:2]), [stats.norm.ppf(LEVELS)] * 2, atol=0.1)


def test_saving(tmp_path):
    x, y = linear()
    options = {"margins": {"a": dist.Normal()}, "response_margin": igjax.margins.Empirical}
    for regressor in fitted(), Regressor(**options).fit(x, y):
        igjax.save(regressor, tmp_path / "regressor.json")
        loaded = igjax.load(tmp_path / "regressor.json")
        assert_allclose(loaded.predict(5 * x), regressor.predict(5 * x), 1e-12)
        assert loaded.predictors_ == regressor.predictors_
        with pytest.raises(ValueError, match="training data"):
            loaded.predict_bands(x)
        assert_allclose(loaded.fit(x, y).predict(x), regressor.predict(x), 1e-6)
    expected = json.loads((FIXTURES / "expected.json").read_text())["regressor"]
    assert_allclose(
        igjax.load(FIXTURES / "regressor.json").predict(linear(2, 1)[0]), expected, 1e-9
    )


def test_labels_and_categories_that_a_file_holds_as_text_still_match(tmp_path):
    x, y = linear()
    x = pd.DataFrame({pd.Timestamp("2020"): x["b"], "band": pd.qcut(x["a"], 40)})
    igjax.save(regressor := Regressor().fit(x, y), tmp_path / "regressor.json")
    assert len(regressor.predictors_) == 2
    assert_allclose(igjax.load(tmp_path / "regressor.json").predict(x), regressor.predict(x))


def test_plots():
    regressor, (x, y), axes = fitted(), linear(seed=1), Figure().subplots(1, 3)
    level, share = igjax.plot.calibration(regressor, x, y, ax=axes[0]).lines[1].get_xydata()[150]
    assert_allclose(share, (y > regressor.predict(x, level)).mean())
    heights = igjax.plot.pit(regressor, x, y, bins=4, ax=axes[1]).patches[1].get_xy()[1:-1:2, 1]
    assert_allclose(heights, 1, atol=0.2)
    b, top = igjax.plot.quantile_curves(regressor, x, y, along="b", ax=axes[2]).lines[0].get_data()
    # The others stand at their medians given b, under a Gaussian copula of the rows.
    scores = pd.DataFrame(stats.norm.ppf(x.rank() / (len(x) + 1)), columns=x.columns)
    slopes = np.linalg.lstsq(scores[["b"]], scores)[0][0]
    levels = stats.norm.cdf(np.outer(slopes, np.interp(b, np.sort(x["b"]), np.sort(scores["b"]))))
    others = {c: x[c].quantile(p, "nearest").to_numpy() for c, p in zip(x, levels, strict=True)}
    assert_allclose(top, regressor.predict(pd.DataFrame(others | {"b": b}), 0.99))
    # Those are the true medians, up to the sampling error of 900 rows.
    typical = pd.DataFrame({"noise": 0, "b": b, "a": 0.6 * b})
    assert_allclose(top[50:150], regressor.predict(typical, 0.99)[50:150], atol=0.15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x, y: Regressor((0.5, 1)).fit(x, y), "strictly between 0 and 1"),
        (lambda x, y: Regressor(loss="mse").fit(x, y), "'mse' is unknown"),
        (lambda x, y: Regressor().fit(x.mask(x > 3, np.inf), y), "column 'a' has infinite"),
        (lambda x, y: Regressor(smooth=True).fit(x, y), "candidates describes a vine"),
        (lambda x, y: Regressor().fit(x, y.mask(y > 2)), "y has NaN"),
        (
            lambda x, y: Regressor().fit(x.assign(s=["<1", "2", "3"] * 300), y),
            "column 's' has text",
        ),
        (lambda x, y: Regressor().fit([["u", 1.0]] * 900, y), "column 0 has text"),
        (
            lambda x, y: Regressor().fit(pd.DataFrame({"id": [f"r{i}" for i in range(1800)]}), y),
            "1,800 categories",
        ),
        (lambda x, y: Regressor().fit(x, 0 * y), "y is constant"),
        (lambda x, y: Regressor().fit(x[:6], y[:6]), "too few rows"),
        (lambda x, y: Regressor().fit(x, y[::-1]), "index of y differs"),
        (lambda x, y: Regressor(response_margin=stats.expon()).fit(x, y), "y has -.*outside"),
        (lambda x, y: Regressor(margins={"c": stats.norm()}).fit(x, y), "'c'.*'noise'"),
        (lambda x, y: fitted().predict(x.rename(columns={"a": "c"})), r"lacks \['a'\]"),
        (lambda x, y: fitted().predict(x.to_numpy()[:, :2]), "expecting 3"),
        (lambda x, y: fitted().predict(x * np.inf), "infinite"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(*linear())
