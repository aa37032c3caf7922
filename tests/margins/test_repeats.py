"""Data with repeated values: atoms, discrete columns and ties."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import igjax
from igjax import Censored, Clayton, Gaussian, Joint, fit, pseudo_obs
from igjax.margins._empirical import Empirical

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
Z = RNG.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 2000)
RAIN = np.maximum(Z - np.quantile(Z, 0.6, 0), 0)
CAPPED = np.minimum(Z[:, 1], np.quantile(Z[:, 1], 0.9))


@pytest.mark.slow
def test_draws_have_the_atoms_and_the_range_of_the_data(dtype):
    def draws(*args, **options):
        return np.asarray(Empirical(*args, **options).sample(KEY, (20_000,)))

    rain, flags = draws(RAIN[:, 0]), draws(Z[:, 0] > 0.5)
    assert (rain.min(), rain.dtype) == (0, dtype)
    assert_allclose((rain == 0).mean(), 0.6, atol=0.01)
    assert set(flags) == {0, 1}
    assert_allclose(flags.mean(), (Z[:, 0] > 0.5).mean(), atol=0.01)
    assert_allclose((draws(CAPPED) == dtype(CAPPED.max())).mean(), 0.1, atol=0.01)
    assert len(set(draws(Z[:, 0].round(1)))) > 19_000
    assert len(set(draws((20 + 2 * Z[:, 0]).round()))) > 19_000
    few = [0.1, 0.5, 2.0, 9.0]
    assert draws(few).min() > 0 > draws(few, lower=-np.inf).min()
    assert draws(few, upper=9.5).max() < 9.5
    assert set(draws(few, kind="discrete")) == set(np.array(few, dtype))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"upper": 12.0}, {"lower": 0.1, "upper": 9.0}])
def test_the_density_is_the_slope_of_the_cdf_up_to_a_bound(options):
    margin, q = Empirical([0.1, 0.5, 2.0, 9.0], **options), np.array([1e-9, 0.1, 0.3, 0.7, 0.9])
    x = np.asarray(margin.icdf(q))
    at_atom = np.isin(x, [0.1, 9.0])
    assert at_atom.tolist() == [bool(options.get("lower"))] * 2 + [False] * 2 + ["lower" in options]
    assert_allclose(margin.cdf(x)[~at_atom], q[~at_atom], 1e-9)
    slope = (margin.cdf(x * (1 + 1e-6)) - margin.cdf(x * (1 - 1e-6))) / (2e-6 * x)
    assert_allclose(np.exp(margin.log_prob(x)), np.where(at_atom, 0.25, slope), 1e-6)


@given(st.lists(st.integers(0, 6), min_size=4, max_size=4))
def test_a_discrete_quantile_undoes_the_cdf(extra):
    data = np.repeat([-1.5, 0.0, 2.0, 7.0], 1 + np.array(extra))
    margin, levels = Empirical(data, kind="discrete"), np.unique(data)
    assert_allclose(np.exp(margin.log_prob(levels)), (data == levels[:, None]).mean(1))
    assert_array_equal(margin.icdf(np.asarray(margin.cdf(levels))), levels)
    assert_array_equal(margin.log_prob(levels + 0.5), -np.inf)


@pytest.mark.slow
def test_a_joint_gives_each_atom_its_probability():
    margins = [Empirical(RAIN[:, 0]), Empirical(CAPPED)]
    joint, top, theta = Joint(Clayton(2.0), margins), CAPPED.max(), 2.0

    def cdf(u, v):
        return (u**-theta + v**-theta - 1) ** (-1 / theta)

    u, v = float(margins[0].cdf(0.4)), float(margins[1].cdf(0.2))
    f, g = np.exp(margins[0].log_prob(0.4)), np.exp(margins[1].log_prob(0.2))
    x = np.array([[0, top], [0, 0.2], [0.4, top], [-0.1, 0.2]])
    expected = [
        0.6 - cdf(0.6, 0.9),
        g * (cdf(0.6, v) / v) ** 3,
        f * (1 - (cdf(u, 0.9) / u) ** 3),
        0,
    ]
    assert_allclose(np.exp(joint.log_prob(x)), expected, 1e-10)
    censored = Censored(joint, right=[[True, False], [False, False]], missing=[False, True])
    assert_allclose(np.exp(censored.log_prob(x[:2])), [0.4, 0.6], 1e-12)
    dry = joint.condition({0: 0.0})
    assert_allclose(dry.cdf(0.2), cdf(0.6, v) / 0.6, 1e-10)
    assert_allclose(dry.icdf(cdf(0.6, v) / 0.6), 0.2, 1e-8)


@pytest.mark.slow
@pytest.mark.usefixtures("optimiser_on")
def test_atoms_undo_the_bias_of_ranks_and_their_errors_match_the_bootstrap():
    u = np.asarray(Clayton(2.0).sample(KEY, (1000,)))
    x = np.column_stack([np.maximum(u[:, 0] - 0.6, 0), np.floor(4 * u[:, 1])])
    result = fit(Joint(Clayton(1.0), list(map(Empirical, x.T))), x)
    assert result.message == "Converged."
    assert abs(result.params["theta"] - 2) < 3 * result.stderr["theta"]
    assert_allclose(
        igjax.bootstrap(result, replicates=300).stderr["theta"], result.stderr["theta"], 0.12
    )
    assert igjax.gof(result, replicates=50).pvalue > 0.02


@pytest.mark.slow
def test_an_atom_is_met_after_rounding_to_float32():
    x = np.column_stack([np.maximum(np.exp(Z[:200, 0]) / 10, 0.1), Z[:200, 1]])
    for data, rows in [(x, x.astype("f4")), (x.astype("f4"), x)]:
        margin = Empirical(data[:, 0])
        assert_allclose(np.exp(margin.log_prob(float(rows[:, 0].min()))), (x[:, 0] == 0.1).mean())
    joint = Joint(Clayton(1.0), [Empirical(x[:, 0]), dist.Normal()])
    exact, rounded = (fit(joint, rows, fixed="margins.1") for rows in (x, x.astype("f4")))
    assert_allclose(rounded.to_pandas(), exact.to_pandas(), 1e-5)
    assert (
        "does not count the rows"
        in fit(joint, x, fixed="margins.1", weights=1 + (x[:, 1] > 0)).message
    )
    assert_allclose(
        np.exp(Empirical([0.1, 0.1, 0.3], kind="discrete").log_prob(float(np.float32(0.1)))), 2 / 3
    )


@pytest.mark.slow
def test_heavy_ties_get_a_notice_and_light_ones_none():
    frame = pd.DataFrame(RAIN, columns=["north", "south"])
    table = igjax.compare(frame, [Clayton, igjax.Frank])
    results = table, table["Clayton"], igjax.gof(table["Clayton"], replicates=2)
    for printed in (
        *results,
        fit(Clayton, pseudo_obs(frame)),
        igjax.learn_tree(Clayton, frame, ranks=True),
    ):
        text = " ".join(str(printed).split())
        assert text.count("heavy ties: 60% of column") == 1
        assert "margins.Empirical" in text
    assert fit(Clayton, Z.round(1), ranks=True).message == "Converged."


def test_ranks_by_another_rule_are_kept():
    x = Z.round(1)
    for ties in ("min", "max"):
        u = stats.rankdata(x, ties, axis=0) / 2001
        found = fit(Clayton, pseudo_obs(x, ties), ranks=True)
        assert_allclose(found.loglik, found.model.log_prob(u).sum(), 1e-10)
        assert abs(found.loglik - fit(Clayton, x, ranks=True).loglik) > 1


@pytest.mark.slow
def test_an_approximated_row_is_named():
    joint = Joint(Gaussian(0.9999), [dist.Poisson(3.0)] * 2)
    x = np.array([[2.0, 2.0], [0.0, 25.0], [4.0, 4.0]])
    with pytest.warns(RuntimeWarning, match="row 1 is lost to rounding.*midpoint"):
        assert np.isfinite(joint.log_prob(x)).all()
    with pytest.warns(RuntimeWarning, match="row 1 is lost to rounding"):
        joint.condition({0: x[:, 0]}).log_prob(x[:, 1])
    assert "row 1 is lost to rounding" in fit(joint, x, fixed=["corr", "margins"]).message


def test_bad_input():
    x = np.column_stack([CAPPED, Z[:, 0]])
    capped = Censored(Joint(Clayton(1.0), [Empirical(CAPPED), dist.Normal()]), x == CAPPED.max())
    with pytest.raises(ValueError, match=r"censored at the greatest value.*is an atom"):
        fit(capped, x)
    for options, message in [
        ({"lower": 1.5}, "lower = 1.5, and the data reach 1"),
        ({"upper": 2.0}, "upper = 2, and the data reach 3"),
        ({"upper": np.nan}, "one concrete number"),
        ({"kind": "count"}, "'count' is unknown"),
    ]:
        with pytest.raises(ValueError, match=message):
            Empirical([1.0, 2.0, 3.0], **options)
