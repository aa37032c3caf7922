"""An atom inside the range, such as the days on which a price does not change."""

import json
import pathlib

import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import igjax
from igjax import Censored, Clayton, Gaussian, Interval, Joint
from igjax.margins import Empirical, ParetoTails

KEY = jax.random.key(0)
Z = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 500)
X = np.column_stack([np.where(abs(Z[:, 0]) < 1, 0, Z[:, 0]), Z[:, 1]])
BEFORE, THROUGH = (X[:, 0] < 0).mean(), (X[:, 0] <= 0).mean()
FIXTURES = pathlib.Path(__file__).parents[1] / "fixtures" / "v3"


def clayton(u, v):
    return (u**-2.0 + v**-2.0 - 1) ** -0.5


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "error"), [(Empirical, 1e-6), (ParetoTails, 0.01)])
def test_the_atom_has_its_share(kind, error, dtype):
    margin, zero = kind(X[:, 0]), dtype(0)
    assert "an atom at 0" in repr(margin)
    found = margin.cdf(zero - 1e-9), margin.cdf(zero), margin.survival(zero)
    assert_allclose(found, [BEFORE, THROUGH, 1 - THROUGH], atol=error)
    assert_allclose(np.exp(margin.log_prob(zero)), THROUGH - BEFORE, 1e-5)
    assert_array_equal(margin.icdf(np.array([0.2, 0.8, found[1]], dtype)), 0)
    assert_allclose((margin.sample(KEY, (10_000,)) == 0).mean(), THROUGH - BEFORE, atol=0.015)
    assert_allclose(margin.mean, X[:, 0].mean(), atol=0.02)


@given(st.integers(0, 10**6), st.integers(15, 200), st.integers(15, 200), st.booleans())
def test_two_atoms_and_the_curve_make_one_law(seed, first, second, capped):
    values = np.random.default_rng(seed).normal(size=100)
    x = np.r_[values, [0.1] * first, [0.3] * second, [5.0] * 20 * capped]
    margin, levels = Empirical(x, atoms=[0.1, 0.3]), np.linspace(0.001, 0.999, 40)
    assert_allclose(margin.cdf([0.1, 0.3]), [(x <= 0.1).mean(), (x <= 0.3).mean()])
    found = np.asarray(margin.icdf(levels))
    smooth = ~np.isin(found, [0.1, 0.3, 5.0])
    assert (np.diff(found) >= 0).all()
    assert (margin.cdf(found) >= levels - 1e-12).all()
    assert_allclose(np.asarray(margin.cdf(found))[smooth], levels[smooth], 1e-9)
    slopes = (margin.cdf(found + 1e-9) - margin.cdf(found - 1e-9)) / 2e-9
    assert_allclose(np.exp(margin.log_prob(found))[smooth], np.asarray(slopes)[smooth], 1e-3)


@pytest.mark.slow
def test_a_joint_gives_the_atom_its_interval():
    joint = Joint(Clayton(2.0), list(map(Empirical, X.T)))
    first, second = joint.margins
    u, v, mass = float(first.cdf(1.5)), float(second.cdf(0.2)), THROUGH - BEFORE
    f, g = np.exp(first.log_prob(1.5)), np.exp(second.log_prob(0.2))
    strip = clayton(THROUGH, v) - clayton(BEFORE, v)
    slope = (clayton(THROUGH, v) / v) ** 3 - (clayton(BEFORE, v) / v) ** 3
    smooth = f * g * 3 * (u * v) ** -3 * clayton(u, v) ** 5
    assert_allclose(np.exp(joint.log_prob([[0, 0.2], [1.5, 0.2]])), [g * slope, smooth], 1e-6)
    assert_allclose(joint.cdf([0, 0.2]), clayton(THROUGH, v), 1e-6)
    assert_allclose(joint.survival([0, 0.2]), 1 - THROUGH - v + clayton(THROUGH, v), 1e-6)
    assert_allclose(np.exp(Censored(joint, left=[False, True]).log_prob([0, 0.2])), strip, 1e-6)

    both = joint.condition({0: np.array([0, 1.5])})
    assert_allclose(both.cdf(0.2), [strip / mass, (clayton(u, v) / u) ** 3], 1e-6)
    assert_allclose(both.icdf(both.cdf(0.2)), 0.2, 1e-5)
    draws = joint.condition({0: 0.0}).sample(KEY, (4000,))
    assert_allclose((draws <= 0.2).mean(), strip / mass, atol=0.025)
    assert_allclose(
        joint.condition({0: Interval(upper=0.0)}).cdf(0.2), clayton(THROUGH, v) / THROUGH, 1e-6
    )
    assert_allclose(np.exp(joint.condition({1: 0.2}).log_prob(0.0)), slope, 1e-6)


@pytest.mark.slow
def test_a_fit_to_intervals_keeps_the_zeros():
    result = igjax.fit(Gaussian, X, ranks=True, ties="interval")
    assert_allclose(result.joint.cdf([0, np.inf]), THROUGH)
    assert_allclose((result.simulate(5000)[:, 0] == 0).mean(), THROUGH - BEFORE, atol=0.02)
    again = igjax.fit(result.joint, X)
    assert again.message == "Converged."
    assert_allclose(again._x, result._x, 0.01)
    assert_allclose(again.cov, result.cov, 0.1)


def test_kendalls_period_is_refused_where_the_atom_bears_on_it():
    joint = Joint(Clayton(2.0), list(map(Empirical, X.T)))
    with pytest.raises(ValueError, match="probability of an atom"):
        igjax.return_period(joint, [0.0, 0.2], "kendall")


def test_only_a_file_that_needs_version_3_has_it(tmp_path):
    path, data, x = tmp_path / "joint.json", np.r_[X[:60, 0], 1e6], np.array([-1.5, 0, 2, 1e5])
    for margin, version in [
        (Empirical(data), 3),
        (ParetoTails(data), 3),
        (Empirical(data, kind="continuous"), 2),
        (ParetoTails(data, atoms=(), outliers=False), 2),
        (ParetoTails(Z[:, 1]), 2),
    ]:
        igjax.save(Joint(Clayton(2.0), [margin] * 2), path)
        assert json.loads(path.read_text())["version"] == version
        assert_allclose(igjax.load(path).margins[0].cdf(x), margin.cdf(x), 1e-12)


def test_version_3_files_open():
    expected = json.loads((FIXTURES / "expected.json").read_text())["atoms_and_outliers"]
    margins = igjax.load(FIXTURES / "atoms_and_outliers.json").margins
    assert_allclose([margin.cdf(expected["x"]) for margin in margins], expected["cdf"], 1e-9)


def test_an_atom_must_be_an_observed_value():
    with pytest.raises(ValueError, match=r"atoms has 0\.5, which is not an observed value"):
        Empirical(X[:, 0], atoms=[0.5])
