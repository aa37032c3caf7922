"""Column labels, and the fitted model in the data's units."""

import pickle

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import igjax
from igjax import Censored, Clayton, Gaussian, Joint, StudentT, fit

MARGINS = {"wave": dist.Exponential(0.5), "surge": dist.Normal(0.0, 0.2)}
JOINT = Joint(Clayton(2.0), MARGINS)
ROWS = np.array([[1.0, 0.1], [3.0, -0.2]])


@pytest.fixture(scope="module")
def frame():
    z = np.random.default_rng(0).normal(size=(200, 2)) @ [[1, 0.6], [0, 0.8]]
    return pd.DataFrame({"wave": np.exp(z[:, 0]), "surge": z[:, 1] / 5})


def round_trip(item, tmp_path):
    igjax.save(item, tmp_path / "item.json")
    return igjax.load(tmp_path / "item.json")


@pytest.mark.parametrize("library", [pd, pl])
def test_a_frame_with_the_models_labels_is_matched_by_them(library, tmp_path):
    expected = Joint(Clayton(2.0), list(MARGINS.values())).log_prob(ROWS)
    swapped = library.DataFrame({"surge": ROWS[:, 1], "wave": ROWS[:, 0]})
    for model in (
        JOINT,
        round_trip(JOINT, tmp_path),
        jax.jit(lambda m: m)(JOINT),
        pickle.loads(pickle.dumps(JOINT)),
    ):
        assert_allclose(model.log_prob(swapped), expected)
    assert_array_equal(
        JOINT.log_prob(library.DataFrame({"a": ROWS[:, 0], "b": ROWS[:, 1]})), expected
    )
    assert_allclose(JOINT.log_prob({"surge": ROWS[:, 1], "wave": ROWS[:, 0]}), expected)
    assert_allclose(JOINT.log_prob(pd.Series({"surge": 0.1, "wave": 1.0})), expected[0])
    with pytest.warns(UserWarning, match="matched by position"):
        JOINT.log_prob(library.DataFrame({"Surge": ROWS[:, 0], "b": ROWS[:, 1]}))


def test_condition_and_marginal_take_labels():
    assert JOINT.condition({"surge": 0.1}).cdf(1.0) == JOINT.condition({1: 0.1}).cdf(1.0)
    assert JOINT.marginal(["surge", 0]).columns == ("surge", "wave")
    assert JOINT.marginal("wave").rate == 0.5
    assert_array_equal(JOINT.mean, [2, 0])
    three = Joint(igjax.Independence(3), MARGINS | {2019: dist.Normal()}).condition({2019: 0.0})
    swapped = pd.DataFrame({"surge": ROWS[:, 1], "wave": ROWS[:, 0]})
    assert_array_equal(three.cdf(swapped), three.cdf(ROWS))


@pytest.mark.slow
def test_a_fit_lines_up_its_data_and_masks_with_the_model(frame):
    limit = (frame > frame.quantile(0.9)).assign(surge=False)
    plain = fit(
        Censored(Joint(Clayton(2.0), list(MARGINS.values())), right=limit.to_numpy()), frame
    )
    swapped = frame[["surge", "wave"]]
    result = fit(Censored(JOINT, right=limit[["surge", "wave"]]), swapped)
    assert plain.columns == result.columns == plain.joint.columns == ("wave", "surge")
    assert_allclose(result.loglik, plain.loglik)
    assert_allclose(plain.model.log_prob(swapped).sum(), plain.loglik)
    assert type(result.joint) is Joint
    assert "margins.1.scale (surge)" in str(result)
    with pytest.raises(ValueError, match="Give each mask as a frame"):
        fit(Censored(JOINT, right=limit.to_numpy()), swapped)


def test_a_function_is_lined_up_and_a_margin_is_held_by_its_label(frame):
    held = fit(JOINT, frame, fixed=["margins.wave", "margins.surge.loc"])
    assert held.names == ["theta", "margins.1.scale"]

    def model(p):
        return Joint(Clayton(p[0]), MARGINS | {"surge": dist.Normal(0.0, p[1])})

    result = fit(model, frame[["surge", "wave"]], init=np.array([1.0, 0.2]))
    assert_allclose(result.loglik, held.loglik)
    assert result.model.columns == ("wave", "surge")


def test_tables_show_labels_and_names_stay_as_they_were(tmp_path):
    labels = [f"S{j}" for j in range(9)]
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(
        rng.normal(size=(300, 9)) / np.sqrt(rng.chisquare(5, (300, 1))), columns=labels
    )
    result = fit(StudentT, wide, ranks=True)
    for one in (result, round_trip(result, tmp_path)):
        lines = str(one).splitlines()
        assert [line.split("  ")[0] for line in lines[4:6]] == ["df", "corr[S0, S1]"]
        assert "... 17 more" in str(one)
        assert "corr[S7, S8]" in one._repr_html_()
    assert result.names[0] == result.to_pandas().index[0] == "corr[0, 1]"
    turned = fit(igjax.Permuted(Gaussian(np.eye(3)), (2, 0, 1)), wide[labels[:3]], ranks=True)
    estimate = turned.to_pandas(labels=True).loc["corr[S1, S2]", "estimate"]
    assert_allclose(
        estimate, fit(Gaussian, wide[labels[:3]], ranks=True).params["corr"][1, 2], 1e-5
    )
    assert "corr[S1, S2]" in str(igjax.bootstrap(turned, replicates=2))


def test_labels_that_json_lacks_are_saved_as_text(frame, tmp_path):
    days = frame.set_axis(pd.to_datetime(["2020-01-01", "2020-01-02"]), axis=1)
    joint = fit(Gaussian, days, ranks=True).joint
    loaded = round_trip(joint, tmp_path)
    assert loaded.columns == tuple(map(str, days.columns))
    assert_array_equal(loaded.log_prob(days.iloc[:3, ::-1]), joint.log_prob(days.iloc[:3]))


def test_the_joint_of_a_fit_to_ranks_has_the_weighted_margins(frame, tmp_path):
    weights = np.linspace(0, 1, 200)
    for model in (
        joint := fit(Gaussian, frame, ranks=True, weights=weights).joint,
        round_trip(joint, tmp_path),
    ):
        share = np.average(frame.wave <= 1.3, weights=weights)
        assert_allclose(model.marginal("wave").cdf(1.3), share, atol=0.01)
        assert_array_equal(model.log_prob(ROWS), joint.log_prob(ROWS))
    with pytest.raises(ValueError, match=r"Save result\.joint"):
        round_trip(fit(Gaussian, frame, ranks=True), tmp_path).simulate(3)


@pytest.mark.parametrize("library", [pd, pl])
def test_simulated_frames_are_like_the_data(frame, library):
    data = library.DataFrame(
        {
            "rain": np.maximum(frame.wave - 1, 0).to_numpy(),
            "score": np.digitize(frame.surge, [-0.1, 0.1]),
        }
    )
    with jax.enable_x64(False):
        result = fit(Gaussian, data, ranks=True)
        draws = result.simulate(4000, seed=1)
    assert type(draws) is type(data)
    assert list(draws.columns) == ["rain", "score"]
    assert list(draws.dtypes) == list(data.dtypes)
    assert_allclose((draws.to_numpy() == 0).mean(0), (data.to_numpy() == 0).mean(0), atol=0.025)
    assert stats.kendalltau(draws["rain"], draws["score"]).statistic > 0.25
    assert draws.equals(result.simulate(4000, 1))
    assert not draws.equals(result.simulate(4000, 2))


def test_a_bootstrap_of_the_joint_estimates_the_margins_anew(frame):
    result = fit(Gaussian, frame.assign(wave=np.maximum(frame.wave - 1, 0)), ranks=True)

    def shares(joint):
        return np.array([joint.marginal(name).cdf(0.0) for name in ("wave", "surge")])

    found = igjax.bootstrap(result, shares, joint=True, replicates=200)
    assert_array_equal(found.estimate, shares(result.joint))
    assert_allclose(found.stderr, np.sqrt(0.25 / 200), 0.2)


def test_arrays_give_arrays_and_covariates_one_draw_a_row():
    u = np.random.default_rng(0).random((50, 2))
    result = fit(Gaussian(np.linspace(-0.5, 0.5, 50)), u, fixed="corr")
    assert result.columns is None
    assert result.simulate().shape == (50, 2)
    with pytest.raises(ValueError, match="covariates for 50 rows"):
        result.simulate(10)


def test_bad_input(frame):
    with pytest.warns(UserWarning, match=r"result\.joint"):
        assert Clayton(2.0).log_prob(pd.DataFrame([[0.5, 0.5], [0.5, 1.5]]))[1] == -np.inf
    for call, message in [
        (lambda: JOINT.condition({"tide": 1.0}), r"'tide' is unknown.*\['wave', 'surge'\]"),
        (lambda: JOINT.marginal(["wave", "tide"]), "'tide' is unknown"),
        (lambda: JOINT.condition({"wave": -1.0}), "column 'wave' has a value outside"),
        (lambda: JOINT.condition({"wave": 1.0, 0: 2.0}), "distinct"),
        (lambda: JOINT.log_prob({"wave": 1.0}), "lack the columns"),
        (lambda: fit(Gaussian, pl.LazyFrame({"a": [1.0]})), "collect"),
        (lambda: JOINT.log_prob(frame.assign(tide=1.0)), "Its columns are"),
        (lambda: fit(JOINT, -frame.to_numpy()), "column 'wave' has values outside"),
        (lambda: Clayton(2.0).condition({"wave": 0.5}), "result.joint"),
        (lambda: Clayton(2.0).cdf(frame), "'wave'.*result.joint"),
        (lambda: Joint(Clayton(2.0), {1: dist.Normal(), 0: dist.Normal()}), "taken for positions"),
        (lambda: Joint(Clayton(2.0), MARGINS | {"wave": 3}), "margin of column 'wave'"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
