"""Each data set of a batch gets the result that it would get alone."""

import functools
import io
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings, strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import igjax
from igjax import IG, Clayton, FitStatus, Frank, Gaussian, Gumbel, Joint, StudentT, fit, fit_many
from igjax._jax import tuning
from igjax.margins import GEV
from igjax.testing._assertions import compilations

SLOW_IG = pytest.param(IG, marks=pytest.mark.slow)


@pytest.fixture(autouse=True)
def default_precision():
    with jax.enable_x64(False):
        yield


def normal(rho, shape, seed=0):
    return np.random.default_rng(seed).multivariate_normal([0, 0], [[1, rho], [rho, 1]], shape)


def assert_same(many, place, alone):
    """Hold the arrays and the `FitResult` of one data set to those of `fit`."""
    own = many[place]
    assert many.converged[place] == own.converged == alone.converged
    if not alone.converged:
        assert np.isnan(many.loglik[place])
        return
    found = many.loglik[place], many.aic[place], many.bic[place], many.nobs[place], own.loglik
    assert_allclose(
        found, [alone.loglik, alone.aic, alone.bic, alone.nobs, alone.loglik], 1e-7, 1e-6
    )
    assert (own.message, own.columns, own.names) == (alone.message, alone.columns, alone.names)
    for name, error in alone.stderr.items():
        assert_allclose(many.stderr[name][place], error, 1e-3)
        assert_allclose(own.stderr[name], many.stderr[name][place], 1e-9)
        assert_allclose(own.params[name], many.params[name][place], 1e-12)
        if not np.isnan(error).any():
            assert (abs(many.params[name][place] - alone.params[name]) <= 1e-3 * error).all()


@pytest.fixture(params=[Gumbel, Clayton, Gaussian, StudentT, SLOW_IG], ids=lambda f: f.__name__)
def kind(request):
    if request.param is IG:  # It spends its time running, and the others compiling.
        request.getfixturevalue("optimiser_on")
    return request.param


@settings(max_examples=8, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.integers(20, 300), min_size=1, max_size=4),
    st.sampled_from([-0.6, 0.05, 0.5, 0.95]),
    st.sampled_from([1, 8]),
    st.sampled_from([None, 1, 0.3]),
    st.integers(0, 999),
)
def test_each_set_gets_the_fit_that_it_has_alone(kind, lengths, rho, digits, unit, seed):
    sets = [normal(rho, n, seed + k).round(digits) for k, n in enumerate(lengths)]
    weights = unit and [unit * ((np.arange(n) + 1) % 3) for n in lengths]
    many = fit_many(kind, sets, ranks=True, weights=weights)
    for k, x in enumerate(sets):
        assert_same(many, k, fit(kind, x, ranks=True, weights=weights and weights[k]))


@settings(max_examples=8)
@given(
    st.lists(st.integers(20, 80), min_size=2, max_size=5),
    st.sampled_from([0.05, 0.5, 0.95]),
    st.sampled_from([0, 1, 3]),
    st.sampled_from([None, 1, 0.3]),
    st.integers(0, 999),
)
def test_ties_as_intervals_are_those_of_each_set_alone(lengths, rho, digits, unit, seed):
    sets = [normal(rho, n, seed + k).round(digits).clip(-k / 2) for k, n in enumerate(lengths)]
    sets.append(normal(rho, lengths[0], seed))
    weights = unit and [unit * ((np.arange(len(x)) + 1) % 3) for x in sets]
    tied = {"ranks": True, "ties": "interval"}
    many = fit_many(Gumbel, sets, weights=weights, **tied)
    assert all(part.estimates is None for part in many._parts), "The sets were fitted one by one."
    for k, x in enumerate(sets):
        assert_same(many, k, fit(Gumbel, x, weights=weights and weights[k], **tied))


@pytest.mark.slow
def test_large_blocks_and_many_batches_give_the_same_fits(monkeypatch):
    x = normal(0.6, (2, 30, 70))
    small = fit_many(Gumbel, x, ranks=True)
    monkeypatch.setattr(tuning, "LARGE_BATCH_ROWS", 100)
    monkeypatch.setattr(tuning, "BATCH_CELLS", tuning.ByPlatform(1000, 1000))
    monkeypatch.setattr(tuning, "LEAST_BATCH_CELLS", 100)
    large = fit_many(Gumbel, x, ranks=True)
    assert large.shape == large.params["theta"].shape == large.family.shape == (2, 30)
    assert_allclose(large.params["theta"], small.params["theta"], 1e-9)
    assert_allclose(large.stderr["theta"], small.stderr["theta"], 1e-6)
    with compilations() as compiled:
        fit_many(Gumbel, normal(0.3, (45, 41)), ranks=True)
    assert not compiled


@pytest.mark.slow
def test_large_blocks_give_the_same_test_of_fit(monkeypatch):
    result = fit(Gumbel, normal(0.6, 70), ranks=True)
    small = igjax.gof(result, replicates=20)
    monkeypatch.setattr(tuning, "LARGE_BATCH_ROWS", 100)
    large = igjax.gof(result, replicates=20)
    assert_allclose(large.statistic, small.statistic, 1e-10)
    assert_allclose(large.replicates, small.replicates, 1e-6)


def test_intervals_cover_the_truth_and_noise_is_independence():
    x = normal(0.5, (600, 200))
    many = fit_many(Gaussian(0.0), x, ranks=True)
    assert 0.92 < np.mean(abs(many.params["corr"] - 0.5) < 1.96 * many.stderr["corr"]) < 0.97
    noise = fit_many(
        [igjax.Independence, Gaussian], normal(0, (600, 200)), ranks=True, criterion="bic"
    )
    assert_allclose(np.mean(noise.family == "Gaussian"), stats.chi2(1).sf(np.log(200)), atol=0.02)


@pytest.mark.slow
@pytest.mark.usefixtures("optimiser_on")
@pytest.mark.parametrize("rotate", [False, True])
def test_a_list_chooses_as_compare_and_learn_vine_do(rotate):
    listed = [igjax.Independence, Gaussian(0.0), StudentT(0.0, 8.0), Frank, Clayton, Gumbel, IG]
    truths = [Gumbel(2.0), igjax.Reflected(Clayton(2.0), [0]), IG(40.0, 3.0), Gaussian(0.1)]
    x = np.concatenate([truth.sample(jax.random.key(1), (4, 70)) for truth in truths])
    many = fit_many(listed, x, ranks=True, rotate=rotate)
    assert len(set(many.family)) >= 4
    assert any("Reflected" in name for name in many.family) == rotate
    for k, one in enumerate(x):
        table = igjax.compare(one, listed, rotate=rotate)
        assert many.family[k] == table.rows[0]["name"]
        assert_same(many, k, table.best)
        vine = igjax.learn_vine(one, listed, rotate=rotate, stderr=False)
        assert vine.model.pairs[0, 1]._label() == table.best.model._label()
        assert_allclose(vine.aic, table.best.aic, 1e-7, 1e-6)
    assert_array_equal(np.isnan(many.params["alpha"]), ["IG" not in name for name in many.family])


@functools.cache
def maxima():
    truth = Joint(Gumbel(2.0), {"rain": GEV(50.0, 10.0, 0.1), "wind": GEV(2e3, 300.0, 0.0)})
    return np.asarray(truth.sample(jax.random.key(0), (3, 80)), float)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"fixed": {"margins.wind.xi": 0.0}}, {"method": "two-stage"}], ids=str
)
def test_a_joint_finds_its_margins_in_each_set(options):
    start = Joint(Gumbel(1.5), {"rain": GEV(0.0, 1.0, 0.1), "wind": GEV(0.0, 1.0, 0.1)})
    frames = [
        pd.DataFrame(x * 10**k, columns=["rain", "wind"]).iloc[:, ::-1]
        for k, x in enumerate(maxima())
    ]
    many = fit_many(start, frames, **options)
    for k, frame in enumerate(frames):
        assert_same(many, k, fit(start, frame, **options))
    event = {"rain": 900.0, "wind": 3e4}
    assert_allclose(
        many.apply(lambda joint: joint.survival(event))[1], many[1].model.survival(event)
    )


@pytest.mark.slow
def test_three_columns_intervals_and_covariates():
    x = np.random.default_rng(0).normal(size=(3, 60, 4))
    x = x[..., :3] + x[..., 3:]
    t = np.linspace(-1, 1, 60)
    for model, data, options in [
        (Clayton, x, {}),
        (Gaussian, x, {}),
        (Clayton, x[..., :2].round(), {"ties": "interval"}),
        (lambda b: Clayton(jnp.exp(b[0] + b[1] * t)), x[..., :2], {"init": np.zeros(2)}),
    ]:
        many = fit_many(model, data, ranks=True, **options)
        for k, one in enumerate(data):
            alone = fit(model, one, ranks=True, **options)
            if "init" in options:
                assert_allclose(
                    [many.params["x"][k], many.stderr["x"][k]], [alone.params, alone.stderr], 1e-6
                )
            else:
                assert_same(many, k, alone)


def test_a_set_that_cannot_be_fitted_has_a_status_and_spoils_no_other():
    x = normal(0.6, (7, 50))
    x[1], x[2, :, 1], x[3, 4, 0], x[4, :, 1], x[5, ::4, 0] = np.nan, 3.0, np.inf, x[4, :, 0], np.nan
    x[6, :, 1] *= -1
    many = fit_many(Gumbel, x, ranks=True, missing="drop")
    wanted = "CONVERGED EMPTY CONSTANT INVALID NOT_CONVERGED CONVERGED BOUNDARY"
    assert (
        list(many.to_pandas()["status"])
        == [FitStatus(s).name for s in many.status]
        == wanted.split()
    )
    for values in (many.params["theta"], many.stderr["theta"], many.loglik, many.aic):
        assert np.isnan(values[1:5]).all()
    assert list(many.family) == ["Gumbel", "", "", "", "", "Gumbel", "Gumbel"]
    assert_same(many, 5, fit(Gumbel, np.delete(x[5], np.s_[::4], 0), ranks=True))
    for k, reason in (1, "no rows"), (2, "is constant"), (3, "infinite"), (4, "duplicates"):
        assert not many[k].converged
        assert reason in many[k].message
        assert "Gumbel" in str(many[k])
    summary = " ".join(str(many).split())
    assert "2 converged, 1 at a boundary, 1 not converged, 1 invalid, 1 empty, 1 with a" in summary
    assert "left out of 2 data sets" in summary
    taus = many.apply(lambda copula: {"tau": copula.kendall_tau()})["tau"]
    assert_allclose(taus, 1 - 1 / many.params["theta"], 1e-6)
    assert_array_equal(pickle.loads(pickle.dumps(many))[5].params["theta"], many.params["theta"][5])


def test_the_summary_counts_heavy_ties_and_doubtful_estimates():
    x = normal(-0.15, (20, 70))
    x[:3] = np.maximum(x[:3], 0)
    many = fit_many(Clayton, x, ranks=True)
    alone = [fit(Clayton, one, ranks=True) for one in x]
    assert list(many.doubtful) == [result._penalty > 0 for result in alone]
    assert f"doubtful flags {many.doubtful.sum()} data sets" in str(many)
    assert "heavy ties in 3 data sets" in str(many)


def stations():
    x = normal(0.6, 150)
    names = np.random.default_rng(0).choice(["Ås", "Bø", "Å"], 150, p=[0.55, 0.33, 0.12])
    columns = {"rain": x[:, 0], "station": names, "wind": x[:, 1], "w": 1 + np.arange(150) % 2}
    return pd.DataFrame(columns, pd.date_range("2001-01-01", periods=150, name="day"))


@pytest.mark.parametrize(
    "convert", [lambda f: f, pl.from_pandas, pa.table, lambda f: f.to_dict("list")]
)
def test_the_groups_of_a_frame(convert):
    frame = stations()
    many = fit_many(Gumbel, convert(frame), by="station", weights="w", ranks=True)
    assert list(many.to_pandas().index) == sorted({*frame["station"]})
    for k, (name, own) in enumerate(frame.groupby("station")):
        assert_same(many, k, fit(Gumbel, own[["rain", "wind"]], weights=own["w"], ranks=True))
        assert many[name].params == many[k].params
    assert many.to_xarray()["theta"].sel(station="Bø") == many["Bø"].params["theta"]


def test_a_set_is_found_by_its_key_and_no_key_hides_a_result():
    frame = stations().drop(columns="station")
    frame = frame.assign(status=frame.index.month, year=2000 + frame.pop("w"))
    frame["start"] = frame.index.to_period("M").start_time
    run = functools.partial(fit_many, Gumbel, ranks=True)
    february = fit(Gumbel, frame.loc["2001-02", ["rain", "wind"]], ranks=True).loglik
    by_month = run(frame[["rain", "wind", "status"]], by="status")
    by_date = run(frame[["rain", "wind", "start"]], by="start")
    by_both = run(frame.drop(columns="start").assign(year=2001), by=["year", "status"])
    with pytest.warns(UserWarning, match='as text, "1"'):
        found = [by_month[1], by_month["2"], by_both[2001, 2]]
    day = pd.Timestamp("2001-02-01")
    found += [by_date[key] for key in (day, day.date(), "2001-02-01", day.to_datetime64())]
    assert_allclose([result.loglik for result in found], february)
    assert run(frame[["rain", "wind", "year"]], by="year")[2002].nobs == 75
    grid = by_month.to_xarray()
    assert_array_equal(grid["status"], by_month.status)
    assert_allclose(grid["loglik"].sel(status_key=2), february)
    assert "3 columns (rain, wind, year)" in str(run(frame.drop(columns="start"), by="status"))
    with pytest.raises(KeyError, match="one data set"):
        by_month[:2]


def test_a_likelihood_that_only_rounding_bounds_has_no_maximum():
    x = normal(0.0, 14)[:, 0]
    turned = igjax.Reflected(Gumbel(2.0), axes=[0])
    assert fit_many(turned, [np.c_[x, -x]], ranks=True).status == FitStatus.NOT_CONVERGED
    result = fit(turned, np.c_[x, -x], ranks=True)
    assert not result.converged
    assert "perfect dependence" in result.message


def test_a_set_that_fit_refuses_or_that_has_no_weight_is_not_fitted():
    x = normal(0.5, 40)
    sets, weights = [x, (x[:, [0, 0]] > 0) * 1.0, x], [np.ones(40), np.ones(40), np.zeros(40)]
    many = fit_many(Gaussian, sets, ranks=True, weights=weights)
    assert list(many.status) == [FitStatus.CONVERGED, FitStatus.INVALID, FitStatus.EMPTY]
    assert "duplicates" in many[1].message
    with pytest.raises(ValueError, match="follow from each other"):
        igjax.learn_vine(x[:2], [Gumbel])


@pytest.mark.slow
@pytest.mark.usefixtures("optimiser_on")
@pytest.mark.parametrize("events", [1, 4])
def test_intervals_cover_when_a_column_has_few_events(events):
    x = normal(0.5, (200, 120))
    x[..., 0] = x[..., 0] >= np.sort(x[..., 0])[:, -events, None]
    many = fit_many(Gaussian(0.0), x, ranks=True, ties="interval")
    has_error = many.stderr["corr"] > 0
    rho, error = many.params["corr"][has_error], many.stderr["corr"][has_error]
    assert len(rho) > 150
    # The intervals are those of `confint`, on Fisher's scale.
    assert np.mean(abs(np.arctanh(rho) - np.arctanh(0.5)) < 1.96 * error / (1 - rho**2)) > 0.9
    assert "fewer than 10 rows differ" in many[0].message


def test_a_batch_of_more_resamples_than_rows_refits_those_that_fail():
    x = np.maximum(normal(0.9, 20), 1.0)
    found = igjax.bootstrap(fit(Gumbel, x, ranks=True), replicates=100)
    assert not found.converged[20:50].all()
    assert found.converged.mean() > 0.5


def test_a_tau_that_the_family_cannot_reach_is_a_boundary():
    many = fit_many(Gumbel, [normal(0.6, 50), normal(-0.6, 50)], ranks=True, method="itau")
    assert list(many.status) == [FitStatus.CONVERGED, FitStatus.BOUNDARY]
    assert many.params["theta"][1] == 1


def test_windows_of_a_frame_of_its_groups_and_of_an_array():
    frame = stations()
    pair = frame[["rain", "wind"]]
    many = fit_many(Gumbel, pair, window=100, step=20, ranks=True)
    assert list(many.to_pandas().index) == list(frame.index[99::20])
    assert_same(many, 2, fit(Gumbel, pair[40:140], ranks=True))
    listed = fit_many(Gumbel, {"a": pair[:100], "b": pair[40:]}, window=100, step=20, ranks=True)
    assert_allclose(listed["b", frame.index[139]].loglik, many.loglik[2])

    grouped = fit_many(Gumbel, frame.drop(columns="w"), by="station", window=40, step=5, ranks=True)
    table, own = grouped.to_pandas(), pair[frame["station"] == "Ås"]
    assert table.index.names == ["station", "day"]
    assert_allclose(
        table.loc[("Ås", own.index[44]), "loglik"], fit(Gumbel, own[5:45], ranks=True).loglik
    )
    assert list(table.loc["Å", "status"]) == ["EMPTY"]

    x = normal(0.6, (2, 60))
    assert_same(
        fit_many(Gumbel, x, window=50, step=5, ranks=True),
        (1, 2),
        fit(Gumbel, x[1, 10:], ranks=True),
    )


def test_progress_counts_the_sets(monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: True
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(igjax.inference._progress, "_SECONDS_BEFORE_SHOWING", 0)
    fit_many(Gaussian, normal(0.5, (7, 30)), ranks=True)
    assert "fit_many" in stream.getvalue()
    assert "/7" in stream.getvalue()


def test_bad_input():
    x, frame = normal(0.5, (3, 30)), stations()
    gaps, nameless = (
        np.where(x > 1.5, np.nan, x),
        frame.assign(station=frame["station"].where(frame["w"] > 1)),
    )
    joint = Joint(Gumbel(1.5), [GEV(0.0, 1.0, 0.1)] * 2)
    for call, message in [
        (lambda: fit_many(Gumbel, gaps, ranks=True), 'missing="drop"'),
        (lambda: fit_many(Gumbel, x, ranks=True, missing="skip"), "missing = 'skip'"),
        (lambda: fit_many(Gumbel, x), "No data set can be fitted.*ranks=True"),
        (lambda: fit_many(Gumbel, x[0], ranks=True), "one table"),
        (lambda: fit_many(IG, np.ones((2, 9, 3)), ranks=True), r"\(n, 2\)"),
        (lambda: fit_many(joint, x, ranks=True), "does not apply"),
        (lambda: fit_many([joint, Gumbel], x), "one kind"),
        (lambda: fit_many([joint], x, rotate=True), "turns copulas"),
        (lambda: fit_many([Gumbel], x, ranks=True, fixed={"df": 3.0}), "unknown name 'df'"),
        (lambda: fit_many([Gumbel], x, ranks=True, method="itau"), 'method="ml"'),
        (lambda: fit_many(Gumbel, x, ranks=True, weights=np.ones(3)), "weights of shape"),
        (lambda: fit_many(Gumbel, x, ranks=True, weights=-np.ones(30)), "negative"),
        (lambda: fit_many(Gumbel, x, ranks=True, window=31), "longer than the data"),
        (lambda: fit_many(Gumbel, x, ranks=True, window=0.5), "window = 0.5"),
        (lambda: fit_many(Gumbel, x, ranks=True, step=2), "Pass window"),
        (lambda: fit_many(Gumbel, x, ranks=True, rows="year"), "xarray"),
        (lambda: fit_many(Gumbel, x, ranks=True, by="station"), "column of a frame"),
        (lambda: fit_many(Gumbel, frame, by="site"), "'site' is no column"),
        (lambda: fit_many(Gumbel, nameless, by="station"), "missing in 75 rows"),
        (lambda: fit_many(Gumbel, [x[0], np.ones((5, 3))]), "the same columns"),
        (lambda: fit_many(Gumbel, {"a": x[0], "b": None}), "'b' is no table"),
        (lambda: fit_many(Gumbel, []), "no data sets"),
        (lambda: fit_many(Gumbel, x.swapaxes(1, 2), ranks=True), "swapaxes"),
        (lambda: fit_many(Gumbel, frame.groupby("station")), "with by="),
        (lambda: fit_many(Gumbel, frame.reset_index(), by="station"), "set_index"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(IndexError, match="outside the batch"):
        fit_many(Gaussian, x, ranks=True)[3]
