import copy
import json
import os
import pathlib
import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from families import BB1
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from stored import LATER_ROWS, U, later_models, latest_models, models

import igjax
from igjax import load, save

FIXTURES = pathlib.Path(__file__).parents[1] / "fixtures" / "v1"
EXPECTED = json.loads((FIXTURES / "expected.json").read_text())
MODELS = models()


@pytest.mark.parametrize("name", MODELS)
def test_version_1_files_open_and_models_survive_a_round_trip(name, tmp_path):
    model = MODELS[name]
    save(model, tmp_path / "model.json")
    copies = load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model)), copy.deepcopy(model)
    for other in (load(FIXTURES / f"{name.replace(' ', '_')}.json"), *copies):
        assert (type(other), repr(other)) == (type(model), repr(model))
        assert_allclose(other.log_prob(U[:, : model.dim]), EXPECTED[name], 1e-9)


def test_every_public_model_has_a_fixture():
    kinds = {getattr(igjax, name) for name in igjax.__all__}
    wanted = {k for k in kinds if isinstance(k, type) and issubclass(k, dist.Distribution)}
    texts = "".join(path.read_text() for path in FIXTURES.parent.glob("v*/*"))
    for kind in wanted - {igjax.Copula, igjax.BivariateCopula, igjax.ExtremeValue, igjax.RadialLaw}:
        assert f'"type": "{kind.__name__}"' in texts


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fit_joint", "fit_function", "fit_boundary", "fit_tree"])
def test_version_1_results_open(name, tmp_path):
    stored = load(FIXTURES / f"{name}.json")
    save(stored, tmp_path / "again.json")
    for result in (stored, load(tmp_path / "again.json"), pickle.loads(pickle.dumps(stored))):
        assert str(result).splitlines()[1:] == EXPECTED[name]["table"]
        u = U[:, : result.model.dim]
        assert_allclose(result.model.log_prob(u), EXPECTED[name]["log_prob"], 1e-9, 1e-12)


@pytest.mark.slow
def test_a_result_is_saved_whole_in_either_precision(dtype, tmp_path):
    u = np.random.default_rng(0).random((50, 2)) @ [[1, 0.5], [0, 0.5]]
    result = igjax.fit(igjax.Gaussian, u, ranks=True)
    save(result, tmp_path / "fit.json")
    other = load(str(tmp_path / "fit.json"))
    for name in ("params", "stderr", "cov", "names", "bic", "message", "ranks", "method"):
        assert_equal(getattr(other, name), getattr(result, name))
    assert_array_equal(other.model.log_prob(u), result.model.log_prob(u))


@given(st.floats(-1, 1e300))
def test_every_digit_is_kept(tmp_path_factory, theta):
    path = tmp_path_factory.mktemp("digits") / "model.json"
    save(igjax.Clayton(theta), path)
    assert load(path).theta == theta


def test_own_code_is_refused_and_a_failure_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "model.json"
    save(igjax.Clayton(2.0), path)
    with pytest.raises(ValueError, match="BB1 cannot be saved"):
        save(igjax.Archimedean(BB1(0.7, 1.4)), path)
    with pytest.raises(ValueError, match="traced"):
        jax.jit(lambda theta: save(igjax.Clayton(theta), path))(1.0)
    with pytest.raises(ValueError, match="and then the path"):
        save(path, igjax.Clayton(1.0))

    def full(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        save(igjax.Clayton(3.0), path)
    assert (load(path).theta, list(tmp_path.iterdir())) == (2.0, [path])


def test_bad_files(tmp_path):
    text, path = (FIXTURES / "Clayton.json").read_text(), tmp_path / "bad.json"
    for content, message in [
        (text[:-20], "truncated or damaged"),
        ("", "not an igjax file"),
        ('{"a": 1}', "not an igjax file"),
        (text.replace('"version": 1', '"version": 4'), "newer.*Upgrade"),
        (text.replace("1.5", "-7.0"), "damaged.*theta = -7.0 is out of range"),
        (text.replace("Clayton", "numpyro.biject_to"), "does not have"),
        (text.replace("arguments", "args"), "lacks 'arguments'"),
    ]:
        path.write_text(content)
        with pytest.raises(ValueError, match=message):
            load(path)


@pytest.mark.slow
@pytest.mark.parametrize("name", later_models())
def test_version_2_files_open_and_their_models_survive_a_round_trip(name, tmp_path):
    model, folder = later_models()[name], FIXTURES.with_name("v2")
    save(model, tmp_path / "model.json")
    expected = json.loads((folder / "expected.json").read_text())[name]
    for other in (load(folder / f"{name}.json"), load(tmp_path / "model.json")):
        assert repr(other) == repr(model)
        assert_allclose(
            other.log_prob(U[:, :2] if isinstance(model, igjax.Copula) else LATER_ROWS),
            expected,
            1e-9,
        )


@pytest.mark.slow
def test_models_of_version_3_open_and_survive_a_round_trip(tmp_path):
    for name, model in latest_models().items():
        save(model, path := tmp_path / "model.json")
        assert json.loads(path.read_text())["version"] == 3
        row = np.linspace(0.2, 0.7, model.dim)
        for other in (load(FIXTURES.with_name("v3") / f"{name}.json"), load(path)):
            assert repr(other) == repr(model)
            assert_allclose(other.log_prob(row), model.log_prob(row), 1e-7)


def test_a_posterior_of_version_3_opens():
    path = FIXTURES.with_name("v3") / "posterior.json"
    post = load(path)
    assert str(post).splitlines() == json.loads(path.read_text())["posterior"]["printed"]
    assert post.apply(lambda copula: copula.theta).mean() == pytest.approx(1.1975, abs=1e-4)


@pytest.mark.parametrize("name", ["ScoreDriven", "DCC"])
def test_a_fitted_sequence_of_version_3_opens(name):
    path = FIXTURES.with_name("v3") / f"{name}.json"
    stored = json.loads(path.read_text())
    assert (stored["version"], str(load(path)).splitlines()) == (3, stored["fit"]["printed"])


def test_a_transform_with_no_arguments_is_saved(tmp_path):
    law = dist.TransformedDistribution(dist.Normal(), dist.transforms.SigmoidTransform())
    save(joint := igjax.Joint(igjax.Independence(), [law, law]), tmp_path / "model.json")
    assert repr(load(tmp_path / "model.json")) == repr(joint)


def test_an_empirical_margin_of_version_1_behaves_as_it_did():
    margin = load(FIXTURES / "other_margins.json").margins[0]
    # Its lower tail is exponential from 0.1, where the cdf is 1/5, with a mean excess of 0.4.
    assert_allclose(margin.cdf(-0.3), np.exp(-1) / 5)


def test_a_pipe_stays_a_pipe_and_a_long_name_is_legal(tmp_path, monkeypatch):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor(1) as pool:
        read = pool.submit(load, pipe)
        save(igjax.Clayton(2.0), pipe)
    assert (read.result().theta, pipe.is_fifo()) == (2.0, True)
    monkeypatch.setattr("igjax.saving._disk._SECONDS_FOR_A_READER", 0)
    with pytest.raises(ValueError, match="named pipe that nothing reads"):
        save(igjax.Clayton(2.0), pipe)
    save(igjax.Clayton(3.0), tmp_path / ("n" * 250))
    assert load(tmp_path / ("n" * 250)).theta == 3.0


def test_what_is_too_large_or_no_model_is_refused(tmp_path):
    def holding(kind, **arguments):
        return {"type": kind, "arguments": arguments}

    path, deep = tmp_path / "bad.json", holding("Clayton", theta=1.0)
    for _ in range(120):
        deep = holding("Reflected", copula=deep)
    normal = holding("numpyro.Normal", loc=0.0, scale=1.0)
    gamma = holding("numpyro.Gamma", concentration=1.0)
    for model, message in [
        (normal, "is not a copula"),
        (deep, "limit of 200 levels"),
        (holding("Censored", model=holding("Independence", dim=10**10)), "limit of 100,000 col"),
        (holding("Clayton", theta={"array": [10**30], "shape": [], "dtype": "int8"}), "damaged"),
        (holding("numpyro.LeftTruncatedDistribution", base_dist=gamma), "damaged"),
        (holding("numpyro.LKJ", dimension=10**9), "does not have"),
    ]:
        path.write_text(json.dumps({"format": "igjax", "version": 2, "model": model}))
        with pytest.raises(ValueError, match=message):
            load(path)
    path.write_text("[" * 10**6)
    with pytest.raises(ValueError, match="limit of 200 levels"):
        load(path)
    with pytest.raises(ValueError, match=r"limit of 1,000 bytes.*max_bytes"):
        load(path, max_bytes=1000)
