import jax
import numpy as np
import pytest
from hypothesis import example, given, strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import simpson

import igjax
from igjax.margins import ParetoTails
from igjax.regression import QuantileRegressor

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


@example(seed=3, rows=3, digits=0, shift=1e-123)
@example(seed=0, rows=14, digits=0, shift=0.0)
@given(st.integers(0, 10**6), st.integers(3, 200), st.sampled_from([0, 1, 9]), st.floats(-3, 3))
def test_untidy_data_are_all_inside_and_quantiles_invert(seed, rows, digits, shift):
    x = np.random.default_rng(seed).lognormal(0, 1.5, rows).round(digits) + shift
    if len(np.unique(x)) >= 3:
        margin = ParetoTails(x)
        assert np.isfinite(margin.log_prob(x)).all()
        quantiles = np.asarray(margin.icdf(LEVELS))
        between = (quantiles > margin._bounds[0] + 1e-6) & (quantiles < margin._bounds[1] - 1e-6)
        assert (np.diff(quantiles) >= 0).all()
        levels, at_atom = np.asarray(margin.cdf(quantiles)), np.isin(quantiles, margin._inner)
        assert_allclose(levels[between & ~at_atom], LEVELS[between & ~at_atom], 1e-6)
        assert (levels[at_atom] >= LEVELS[at_atom]).all()
        assert (np.asarray(margin.cdf(quantiles - 1e-6))[at_atom] <= LEVELS[at_atom]).all()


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


NORMAL = np.random.default_rng(0).normal(size=400)


@pytest.mark.parametrize(
    "far",
    [[1e6], [-1e6], [9.97e36], [1e3, 1e6, -9999], [999999] * 4, [-9999] * 8, [-9999] * 100],
    ids=["above", "below", "huge", "both", "repeated", "atom", "a quarter"],
)
def test_outliers_keep_their_share_and_leave_the_other_quantiles_alone(far, dtype):
    x, levels = np.r_[far, NORMAL[len(far) :]], np.array([0.03, 0.05, 0.1, 0.3, 0.9, 0.95, 0.97])
    margin = ParetoTails(x)
    found = np.asarray(margin.icdf(levels.astype(dtype)))
    assert_allclose(found[1:], np.quantile(x, levels[1:]), atol=0.15)
    # The first level can fall among the few least regular values, which lie far apart.
    assert (x < found[0]).sum() - 3 <= levels[0] * len(x) <= (x <= found[0]).sum() + 3
    assert np.isfinite(margin.log_prob(x.astype(dtype))).all()
    shares = margin.cdf(dtype(-100)), margin.survival(dtype(100))
    assert_allclose(shares, [(x < -100).mean(), (x > 100).mean()], 0.1, 1e-5)


@pytest.mark.parametrize("bounds", [(None, None), (-1e4, 2e6)])
def test_a_margin_with_outliers_is_one_law(bounds):
    margin = ParetoTails(np.r_[-9999, 1e6, NORMAL], *bounds)
    levels = np.array([1e-4, 2e-3, 2.6e-3, 0.05, 0.5, 0.95, 0.9974, 0.998])
    x = margin.icdf(levels)
    assert_allclose(margin.cdf(x), levels, 1e-9)
    assert_allclose(jax.vmap(jax.grad(margin.icdf))(levels) * np.exp(margin.log_prob(x)), 1, 1e-6)
    assert_allclose(*margin.log_prob(margin.thresholds + np.array([[-1e-9], [1e-9]])), atol=1e-5)


def test_a_heavy_tail_is_not_taken_for_outliers():
    samples = stats.pareto(1).rvs((200, 400), random_state=0)
    assert sum("outliers" in repr(ParetoTails(x)) for x in samples) <= 2


@pytest.mark.slow
@pytest.mark.parametrize("far", [[999999], [-9999] * 6 + [999999] * 2])
def test_a_code_for_a_missing_value_leaves_forecasts_alone(far):
    x = np.random.default_rng(1).normal(size=(400, 1))
    y = 10 + 2 * x[:, 0] + NORMAL
    dirty_x, dirty_y = x.copy(), np.r_[far, y[len(far) :]]
    dirty_x[-1] = 1e6
    clean, dirty = (QuantileRegressor((0.5, 0.95), candidates=[igjax.Gaussian]) for _ in range(2))
    with pytest.warns(RuntimeWarning, match=rf"leaves out {len(far)} rows? .* such as 999999"):
        dirty.fit(x, dirty_y)
    assert_allclose(dirty.predict(x), clean.fit(x, y).predict(x), atol=0.3)
    with (
        pytest.warns(RuntimeWarning, match="keeps 60 rows"),
        pytest.warns(RuntimeWarning, match="badly calibrated"),
    ):
        QuantileRegressor(candidates=[igjax.Gaussian]).fit(x, np.r_[[999999] * 60, y[60:]])
    kept = QuantileRegressor(0.5, candidates=[igjax.Gaussian], response_margin=ParetoTails)
    assert_allclose(kept.fit(x, dirty_y).predict([[0.0], [1.0]]), [10, 12], atol=0.3)
    assert kept.predict([[3.0]], 0.99) > 1e5
    grid = np.linspace(-2, 2, 9)[:, None]
    assert_allclose(dirty.fit(dirty_x, y).predict(grid, 0.5), clean.predict(grid, 0.5), atol=0.3)


def test_an_endless_tail_has_a_rising_hazard_and_no_end(tmp_path):
    x = np.random.default_rng(0).uniform(-1, 1, 500)
    margin = igjax.margins.ParetoTails(x, endless=True)
    assert igjax.margins.ParetoTails(x).survival(1.2) == 0
    z, shape = np.array([0.5, 3.0, 12.0]), margin.shapes[1]
    beyond = margin.thresholds[1] + z * margin.scales[1]
    chances = np.exp(shape * z**2 / 2 - z) * margin.survival(margin.thresholds[1])
    assert shape < 0
    assert_allclose(margin.survival(beyond), chances, 1e-9)
    assert_allclose(np.exp(margin.log_prob(beyond)), chances * (1 - shape * z) / margin.scales[1])
    assert_allclose(margin.cdf(margin.icdf(np.array([1e-30, 1e-3, 0.99]))), [1e-30, 1e-3, 0.99])
    igjax.save(igjax.Joint(igjax.Independence(), [margin] * 2), tmp_path / "model.json")
    assert_allclose(igjax.load(tmp_path / "model.json").margins[0].survival(beyond), chances, 1e-9)
