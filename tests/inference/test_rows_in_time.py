"""Notices, errors and tests for rows that depend on each other, and the events of a series."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from scipy.special import ndtr

import igjax
from igjax import Gaussian, Joint, fit
from igjax.inference.data import Dependence

MODEL = Gaussian(0.1)


def series(phi, rows=2000, seed=0, rho=0.5, sets=(), dim=2):
    """Stationary AR(1) columns with standard normal margins."""
    noise = np.random.default_rng(seed).normal(size=(*sets, rows + 100, dim))
    noise = noise @ np.linalg.cholesky(rho + (1 - rho) * np.eye(dim)).T
    return lfilter([np.sqrt(1 - phi**2)], [1, -phi], noise, axis=-2)[..., 100:, :]


def dated(values):
    return pd.DataFrame(values, pd.date_range("2000", periods=len(values)), ["a", "b"])


@pytest.mark.parametrize("phi", [0.0, 0.7, 0.9])
def test_errors_are_bartletts_and_cover(phi):
    many = igjax.fit_many(MODEL, series(phi, sets=(150,)), ranks=True, serial=True)
    estimates, errors = many.params["corr"], many.stderr["corr"]
    truth = 0.75 * np.sqrt((1 + phi**2) / (1 - phi**2) / 2000)
    assert_allclose(errors.mean(), truth, 0.06)
    assert np.mean(abs(estimates - 0.5) < 1.96 * errors) >= 0.9
    assert_allclose(many[3].stderr["corr"], errors[3])
    alone = fit(MODEL, series(phi, sets=(150,))[3], ranks=True, serial=True)
    assert_allclose(alone.stderr["corr"], errors[3], 1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"model": MODEL, "ranks": True, "method": "itau"},
        {"model": igjax.Frank, "ranks": True, "method": "itau"},
        {"model": Joint(MODEL, [dist.Normal(), dist.Normal()]), "method": "two-stage"},
        {"model": igjax.Vine({(0, 1): MODEL}), "ranks": True, "method": "sequential"},
    ],
    ids=["all taus", "tau", "two-stage", "sequential"],
)
@pytest.mark.slow
def test_rows_that_are_repeated_in_their_clusters_add_nothing(options):
    x, ids = series(0.0, 300), np.arange(300)
    once = fit(data=x, **options)
    repeated = fit(data=np.tile(x, (3, 1)), clusters=np.tile(ids, 3), **options)
    assert_allclose(np.diag(repeated.cov), np.diag(once.cov), 0.04)


def test_clustered_errors_are_the_textbook_sandwich():
    z, ids = series(0.8, 400), np.arange(400) // 10
    result = fit(MODEL, ndtr(z), clusters=pd.Series(ids).map("firm {}".format))
    (x, y), r = z.T, result.params["corr"]
    scores = (r * (1 - r * r) + (1 + r * r) * x * y - r * (x * x + y * y)) / (1 - r * r) ** 2
    bread = fit(MODEL, ndtr(z)).cov.item()
    assert_allclose(result.cov, bread**2 * np.sum(np.bincount(ids, scores) ** 2) * 40 / 37, 1e-5)
    assert "in 40 clusters" in result.message
    weighted = fit(MODEL, ndtr(z), clusters=ids, weights=np.full(400, 0.01))
    assert_allclose(weighted.cov, result.cov, 1e-5)


def test_every_result_has_the_notice_until_it_is_heeded():
    x, quick = dated(series(0.9, 500)), {"replicates": 5}
    calls = [
        lambda **own: fit(MODEL, x, ranks=True, **own),
        lambda **own: igjax.fit_many(MODEL, x, window=400, step=50, ranks=True, **own),
        lambda **own: igjax.compare(x, [Gaussian, igjax.Independence], **own),
        lambda **own: igjax.learn_vine(x, [Gaussian], **own),
        lambda **own: igjax.independence_test(x, **quick, **own),
        lambda **own: igjax.exchangeability_test(x, **quick, **own),
        lambda **own: igjax.bootstrap(fit(MODEL, x, ranks=True, **own), **quick),
    ]
    for call in calls:
        assert "serial=True" in str(call())
        assert "serial=True" not in str(call(serial=True))


@pytest.mark.parametrize("rows", [40, 500])
@pytest.mark.parametrize("zeros", [0.0, 0.9])
def test_independent_rows_seldom_get_the_notice(rows, zeros):
    x = np.maximum(ndtr(series(0.0, rows, sets=(1000,))), zeros)
    many = igjax.fit_many(igjax.Independence, x, ranks=True)
    assert (many._is_autocorrelated | many._is_sorted).mean() <= 0.01
    assert "serial" not in str(many)


def test_sorted_rows_are_told_from_a_series():
    x = dated(series(0.0, 200)).sort_values("b", ascending=False)
    for result in (fit(MODEL, x, ranks=True), igjax.independence_test(x, replicates=5)):
        assert "sorted by column 'b'" in str(result)
        assert "serial=True" not in str(result)
    with pytest.raises(ValueError, match="date index is out of order"):
        fit(MODEL, x, ranks=True, serial=True)
    assert "serial=True" in fit(MODEL, dated(x.to_numpy()), ranks=True).message


def test_every_kind_of_date_index_is_checked_and_no_other():
    frame = dated(series(0.0, 50))[::-1]
    dates = frame.index
    for index in (dates.astype(str), dates.date, dates.to_period("D"), dates.tz_localize("UTC")):
        with pytest.raises(ValueError, match="out of order"):
            fit(MODEL, frame.set_axis(index), ranks=True, serial=True)
        assert igjax.decluster(frame.set_axis(index)[::-1], 1.0).years == 50 / 365.2425
    for index in (range(50, 0, -1), ["2000-01-02", *range(49)], pd.Categorical(dates.astype(str))):
        assert fit(MODEL, frame.set_axis(index), ranks=True, serial=True).converged
    with pytest.raises(ValueError, match="out of order"):
        igjax.fit_many(MODEL, [frame[::-1], frame], ranks=True, serial=True)
    panel = pd.concat([frame[::-1].assign(site=k) for k in "xy"])
    assert igjax.fit_many(MODEL, panel, by="site", ranks=True, serial=True).converged.all()


@pytest.mark.slow
def test_a_model_that_explains_a_trend_gets_no_notice():
    time = np.linspace(0, 6, 500)

    def build(p):
        return Joint(Gaussian(0.5), [dist.Normal(p[0] + p[1] * time), dist.Normal()])

    for phi in (0.0, 0.7):
        result = fit(build, series(phi, 500) + np.outer(time, [1, 0]), init=np.zeros(2))
        assert ("serial=True" in result.message) == (phi > 0)


def test_resampling_and_vuongs_test_follow_the_fit():
    x, ids = series(0.9), np.arange(2000) // 50
    for options in ({"serial": True}, {"clusters": ids}):
        result = fit(MODEL, x, ranks=True, **options)
        found = igjax.bootstrap(result, replicates=100)
        assert_allclose(found.stderr["corr"], 0.75 * np.sqrt(1.81 / 0.19 / 2000), 0.3)
    other = fit(igjax.Independence, x, ranks=True, clusters=ids)
    plain = igjax.vuong_test(*(fit(m, x, ranks=True) for m in (MODEL, igjax.Independence)))
    assert 2 < plain.statistic / igjax.vuong_test(result, other).statistic < 4
    with pytest.raises(ValueError, match="serial or clusters"):
        igjax.vuong_test(fit(MODEL, x, ranks=True), other)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"serial": True}, {"clusters": np.arange(600) // 30}])
def test_the_tests_keep_their_size_and_have_power(options):
    def pvalues(test, rho):
        return np.array([test(series(0.8, 600, k, rho), k).pvalue for k in range(40)])

    def independence(x, seed):
        return igjax.independence_test(x, replicates=39, seed=seed, **options)

    def exchangeability(x, seed):
        return igjax.exchangeability_test(x, replicates=39, seed=seed, **options)

    assert np.sum(pvalues(independence, 0.0) <= 0.05) <= 5
    assert np.sum(pvalues(independence, 0.5) <= 0.05) >= 35
    assert np.sum(pvalues(exchangeability, 0.5) <= 0.05) <= 5
    # Rows that come six times each are ten times too sure of any gap.
    u = np.asarray(igjax.Frank(5.0).inverse_rosenblatt(ndtr(series(0.0, 100, rho=0)))).repeat(6, 0)
    assert igjax.gof(fit(igjax.Frank, u, **options), replicates=39).pvalue > 0.1
    assert igjax.gof(fit(igjax.Independence, u, **options), replicates=39).pvalue < 0.06


@pytest.mark.slow
def test_a_posterior_is_as_wide_as_the_sandwich():
    u = ndtr(series(0.9, 1000))
    post = igjax.posterior(MODEL, u, serial=True, draws=300, warmup=100, chains=2)
    assert_allclose(post.params["corr"].std(), fit(MODEL, u, serial=True).stderr["corr"], 0.15)
    assert "rows as independent" in post.message


@given(st.integers(10, 200), st.integers(4, 10), st.integers(0, 99))
def test_a_resample_of_blocks_keeps_the_number_of_rows_and_skips_those_of_weight_0(
    rows, pieces, seed
):
    weights = np.append(0.0, np.ones(rows))
    found = Dependence(pieces=pieces).resampled(weights, np.random.default_rng(seed))
    assert (found[0], found.sum()) == (0, rows)
    assert np.count_nonzero(np.diff(found[1:])) <= 2 * pieces


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"serial": "yes"}, "serial = 'yes'"),
        ({"serial": True, "clusters": np.arange(50)}, "do not go together"),
        ({"clusters": "site"}, r"clusters=frame\[name\]"),
        ({"clusters": np.arange(50) % 3}, "3 clusters"),
        ({"clusters": [None, *range(49)]}, "missing in 1 rows"),
        ({"clusters": pd.Series(range(50))}, "index of the clusters"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        fit(MODEL, dated(series(0.0, 50)), ranks=True, **options)


def test_events_by_hand():
    frame = dated(np.array([[0, 5, 0, 0, 4, 0, 0, 0, 1, 6], [0, 1, 2, 0, 0, 0, 0, 0, 9, 8]]).T)
    found = igjax.decluster(frame, {"b": 7, "a": 3}, gap=3)
    pd.testing.assert_frame_equal(
        found.events, pd.DataFrame({"a": [5, 6], "b": [2, 9]}, frame.index[[1, 8]])
    )
    assert (len(found), found.exceedances, found.extremal_index) == (2, 4, 0.5)
    assert_allclose([found.rate, 1 / found.interval], 2 * 365.2425 / 10)
    assert_array_equal(igjax.decluster(frame, [3, 7], gap=2).starts, [1, 4, 8])
    assert_array_equal(igjax.decluster(frame, [3, 7], kind="and").events, [[6, 8]])
    assert_array_equal(igjax.decluster(frame["a"], 3).events, [5, 6])
    assert igjax.decluster(frame.to_numpy(), 3, years=4).rate == 0.5


def test_the_extremal_index_of_a_moving_maximum_is_one_over_its_length():
    x = pd.Series(np.random.default_rng(0).random(100_000)).rolling(4).max().dropna()
    assert_allclose(igjax.decluster(x, 0.995, gap=1).extremal_index, 1 / 4, 0.02)


def test_events_are_the_same_without_the_rows_between_them_and_on_working_days():
    frame = dated(series(0.8, 1000))
    starts = igjax.decluster(frame, 1.0).starts
    sparse = igjax.decluster(frame[frame.max(axis=1) > 1], 1.0)
    assert_array_equal(sparse.events.index, frame.index[starts])
    working = igjax.decluster(frame.set_axis(pd.bdate_range("2000", periods=1000)), 1.0)
    assert_array_equal(working.starts, starts)
    assert_allclose(working.years, 1400 / 365.25, 0.005)


def test_a_hole_in_the_dates_ends_an_event_and_asks_for_the_years():
    summers = dated(np.ones((1096, 2))).loc[lambda frame: frame.index.month == 7]
    found = igjax.decluster(summers, 0.5)
    assert len(found) == 3
    with pytest.raises(ValueError, match=r"has no rows.*pass years="):
        _ = found.rate
    for data, thresholds, message in [
        (summers[::-1], 0.5, "out of order"),
        (summers[:20], 0.5, "Every row"),
        (summers.iloc[[0, 0, 1]], 0.5, "twice"),
        (summers, 2, "No row is over"),
        (summers, [1, 2, 3], "each of the 2 columns"),
        (summers, {"c": 1}, "'c'"),
        (summers * np.nan, 0.5, "NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            igjax.decluster(data, thresholds)
