import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import simpson

import igjax
from igjax.margins import ParetoTails

LEVELS = np.array([1e-4, 0.02, 0.1, 0.3, 0.5, 0.89, 0.95, 0.999])


def spaced(law, rows=4000):
    return law.ppf((np.arange(rows) + 0.5) / rows)


@pytest.mark.parametrize(
    ("law", "shape"), [(stats.lomax(2), 0.5), (stats.expon(), 0), (stats.beta(1, 2), -0.5)]
)
def test_a_tail_extrapolates_beyond_the_data(law, shape, dtype):
    margin = ParetoTails(spaced(law))
    assert abs(margin.shapes[1] - shape) < 0.04
    chances = np.array([0.5, 0.1, 1e-2, 1e-3, 1e-4])
    assert_allclose(margin.icdf((1 - chances).astype(dtype)), law.isf(chances), 0.1)
    assert_allclose(margin.cdf(law.ppf(LEVELS[1:-1]).astype(dtype)), LEVELS[1:-1], atol=2e-3)


def test_the_tails_are_scipys_and_the_density_is_continuous():
    margin = ParetoTails(spaced(stats.t(4), 300), scales=(0.7, 0.9), shapes=(0.1, 0.3))
    (low, high), beyond = margin.thresholds, np.array([0.1, 3.0, 1e6])
    mass = 30.5 / 301
    assert_allclose(margin.survival(high + beyond), mass * stats.genpareto(0.3, 0, 0.9).sf(beyond))
    assert_allclose(margin.cdf(low - beyond), mass * stats.genpareto(0.1, 0, 0.7).sf(beyond))
    assert_allclose(*margin.log_prob(margin.thresholds + np.array([[-1e-9], [1e-9]])), atol=1e-5)
    x = np.linspace(-3, 4, 20001)
    assert_allclose(
        simpson(np.exp(margin.log_prob(x)), x=x), np.diff(margin.cdf(x[[0, -1]]))[0], 1e-6
    )
    assert_allclose(jax.grad(margin.icdf)(0.3) * np.exp(margin.log_prob(margin.icdf(0.3))), 1)


@given(st.integers(0, 10**6), st.integers(3, 200), st.sampled_from([0, 1, 9]), st.floats(-3, 3))
def test_untidy_data_are_all_inside_and_quantiles_invert(seed, rows, digits, shift):
    x = np.random.default_rng(seed).lognormal(0, 1.5, rows).round(digits) + shift
    if len(np.unique(x)) >= 3:
        margin = ParetoTails(x)
        assert np.isfinite(margin.log_prob(x)).all()
        quantiles = np.asarray(margin.icdf(LEVELS))
        between = (quantiles > margin._bounds[0] + 1e-6) & (quantiles < margin._bounds[1] - 1e-6)
        assert (np.diff(quantiles) >= 0).all()
        assert_allclose(np.asarray(margin.cdf(quantiles))[between], LEVELS[between], 1e-6)


def test_zeros_are_an_atom_and_weights_count_rows(tmp_path):
    x = np.maximum(spaced(stats.norm(), 200), 0).round(1)
    margin, (values, counts) = ParetoTails(x), np.unique(x, return_counts=True)
    assert_allclose([margin.cdf(0.0), margin.icdf(0.3), margin.cdf(-0.1)], [(x == 0).mean(), 0, 0])
    igjax.save(igjax.Joint(igjax.Independence(), [margin, margin]), tmp_path / "joint.json")
    for other in (
        ParetoTails(values, weights=counts),
        igjax.load(tmp_path / "joint.json").margins[0],
    ):
        assert_allclose(other.icdf(LEVELS), margin.icdf(LEVELS), 1e-13)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": [1.0, 2.0]}, "three distinct"),
        ({"data": [1.0, 2.0, np.nan]}, "ParetoTails needs one column of finite"),
        ({"tail": 0.6}, "tail"),
        ({"shapes": (0.1, 0.1)}, "together"),
        ({"scales": (1, 0.01), "shapes": (0, -0.5)}, "holds the data"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        ParetoTails(**{"data": spaced(stats.norm(), 50)} | options)
