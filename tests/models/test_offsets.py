"""In float32, data far from 0 get the right answer, or a warning that float64 is needed."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import igjax
from igjax import FGM, Censored, Joint
from igjax.margins import GEV, Empirical

KEY, OFFSET = jax.random.key(0), 1.7e9
COLUMN = np.random.default_rng(0).normal(size=50)
MARGINS = {
    "Normal": lambda at: dist.Normal(at, 1.0),
    "Empirical": lambda at: Empirical(COLUMN + at),
    "levels": lambda at: Empirical(np.arange(-1, 3) + at, kind="discrete"),
    "GEV": lambda at: GEV(at, 1.0, 0.1),
    "uniform": lambda at: stats.uniform(at - 1, 3),
    "shifted": lambda at: stats.expon(at - 1),
}


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


def model(name, at):
    return Joint(FGM(0.8), [MARGINS[name](at), dist.Normal()])


@pytest.mark.slow
@pytest.mark.parametrize("name", MARGINS)
def test_a_margin_is_the_same_at_any_offset(name):
    near, far = (model(name, at).marginal([0]) for at in (0.0, OFFSET))
    x = np.array([-5, 0.25, 1.0])
    for method in ("cdf", "log_prob"):
        with jax.enable_x64(True):
            expected = getattr(near, method)(x)
        found = getattr(far, method)(x + OFFSET)
        assert found.dtype == np.float32
        assert_allclose(found, expected, 1e-4)


@pytest.mark.slow
def test_every_probability_of_a_joint_is_right():
    joint, x = model("Normal", OFFSET), [OFFSET + 0.5, 1.0]
    (u, v), densities = stats.norm.cdf([0.5, 1.0]), stats.norm.pdf([0.5, 1.0])
    below = u * v * (1 + 0.8 * (1 - u) * (1 - v))
    density = densities.prod() * (1 + 0.8 * (1 - 2 * u) * (1 - 2 * v))
    given = v * (1 + 0.8 * (1 - v) * (1 - 2 * u))
    assert_allclose(joint.cdf(x), below, 1e-6)
    assert_allclose(joint.survival(x), 1 - u - v + below, 1e-6)
    assert_allclose(igjax.return_period(joint, x), 1 / (1 - u - v + below), 1e-6)
    assert_allclose(np.exp([joint.log_prob(x), Censored(joint).log_prob(x)]), density, 1e-6)
    assert_allclose(joint.condition({0: x[0]}).cdf(1.0), given, 1e-6)
    assert_allclose(joint.condition({0: x[0]}).icdf(given), 1, 1e-6)
    draws = joint.condition({0: OFFSET + 3}).sample(KEY, (2000,))
    assert_allclose((draws <= 0).mean(), 0.3, atol=0.03)


@pytest.mark.parametrize(
    "call",
    [
        lambda joint: joint.sample(KEY),
        lambda joint: joint.mean,
        lambda joint: joint.marginal([0]).icdf(0.3),
        lambda joint: joint.marginal([0]).sample(KEY),
        lambda joint: joint.condition({1: 0.0}).icdf(0.3),
        lambda joint: joint.condition({1: 0.0}).sample(KEY),
        lambda joint: joint.condition({0: np.float32(OFFSET)}).cdf(0.0),
        lambda joint: joint.cdf(np.array([OFFSET, 0], np.float32)),
        lambda joint: jax.jit(joint.log_prob)(np.array([OFFSET, 0])),
        lambda joint: jax.jit(Censored(joint).log_prob)(np.array([OFFSET, 0])),
    ],
)
def test_what_float32_cannot_hold_is_said(call):
    # Warnings are errors here, so nothing is compiled.
    with pytest.raises(RuntimeWarning, match="float64 is needed"):
        call(model("Normal", OFFSET))


@pytest.mark.slow
def test_a_wide_law_with_a_large_shift_is_not_warned_of():
    margin = Joint(FGM(0.0), [stats.expon(1e6, 1e5), dist.Normal()]).marginal([0])
    assert_allclose(margin.icdf(0.5), 1e6 + 1e5 * np.log(2), 1e-6)
