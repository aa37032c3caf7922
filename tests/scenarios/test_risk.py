import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from vines import gaussian_vine

import igjax
from igjax import Gaussian, Interval, Joint, risk

CORR = np.array([[1, 0.5, 0.3], [0.5, 1, -0.2], [0.3, -0.2, 1]])
SCALES = np.array([1.0, 2.0, 0.5])
NORMALS = {name: dist.Normal(0.0, scale) for name, scale in zip("abc", SCALES, strict=True)}
NORMAL = Joint(Gaussian(CORR), NORMALS)
SPREAD = np.sqrt(SCALES @ CORR @ SCALES)
FEW = {"draws": 2**13}


def total(x):
    return x.sum(-1)


def standard(level, df=1e12):
    """The value at risk and the shortfall of Student's law, which by default is the normal."""
    q = stats.t.ppf(level, df)
    return np.array([q, stats.t.pdf(q, df) * (1 + q**2 / df) / (1 - 1 / df) / (1 - level)])


def assert_covered(r, expected, most=0.01):
    errors = np.array([r.var_stderr, r.es_stderr])
    assert (abs([r.var, r.es] - expected) < 4 * errors).all()
    assert (errors < most * expected[1]).all()


@pytest.mark.parametrize("level", [0.6, 0.995, 1 - 1e-6])
def test_a_normal_loss_has_its_closed_forms(level, dtype):
    r, shortfall = risk(NORMAL, total, level, **FEW), standard(level)[1]
    assert_covered(r, SPREAD * standard(level))
    shares = SCALES * (CORR @ SCALES) / SPREAD * shortfall
    assert_allclose([r.contributions[name] for name in "abc"], shares, atol=0.03)
    assert_allclose(sum(r.contributions.values()), r.es, 1e-9)
    by_corr = np.outer(SCALES, SCALES) / SPREAD * shortfall * (1 - np.eye(3))
    errors = r.sensitivities_stderr["corr"]
    assert (abs(r.sensitivities["corr"] - by_corr) <= 4 * errors).all()
    assert errors.max() < 0.02 * by_corr.max()
    assert_allclose(r.sensitivities["margins.1.scale"], shares[1] / 2, 0.02)
    assert_allclose(r.sensitivities["margins.2.loc"], 1, 1e-5)


@pytest.mark.slow
def test_the_errors_cover():
    runs = [risk(NORMAL, total, seed=k, draws=2**12, sensitivities=False) for k in range(30)]
    gaps = np.array([(r.var, r.es) for r in runs]) - SPREAD * standard(0.995)
    scores = gaps / [(r.var_stderr, r.es_stderr) for r in runs]
    assert_allclose(np.sqrt((scores**2).mean(0)), 1, 0.4)


@pytest.mark.slow
def test_a_student_loss_far_out():
    joint = Joint(igjax.StudentT(CORR, 4.0), [dist.StudentT(4.0, 0.0, s) for s in SCALES])
    r = risk(joint, total, 1 - 1e-6, sensitivities=False, **FEW)
    assert_covered(r, SPREAD * standard(1 - 1e-6, 4), 0.02)


def test_a_vine_agrees_with_its_gaussian_copula():
    vine = Joint(gaussian_vine([(0, 1), (1, 2), (0, 2, 1)], CORR), NORMALS)
    r = risk(vine, total, **FEW)
    assert_covered(r, SPREAD * standard(0.995))
    # The correlation of a and c moves with their partial correlation alone.
    slope = SCALES[0] * SCALES[2] / SPREAD * standard(0.995)[1] * np.sqrt(0.75 * 0.96)
    assert_allclose(r.sensitivities["0,2|1.corr"], slope, 0.02)
    given = {"a": 3.0, "c": -1.0}
    slopes = np.linalg.solve(CORR[::2, ::2], CORR[1, ::2])
    spread = 2 * np.sqrt(1 - slopes @ CORR[1, ::2])
    exact = 2 * slopes @ [3, -2] + spread * standard(0.995)
    assert_covered(risk(vine.condition(given), total, sensitivities=False, **FEW), exact)


@pytest.mark.slow
def test_a_stressed_law_and_the_sensitivity_to_what_is_given():
    r = risk(NORMAL.condition({"a": 3.0}), total, **FEW)
    rest = (CORR[1:, 1:] - np.outer(CORR[0, 1:], CORR[0, 1:])) * np.outer(SCALES[1:], SCALES[1:])
    assert_covered(r, 3 * 1.15 + np.sqrt(rest.sum()) * standard(0.995))
    assert_allclose(r.sensitivities["margins.0.loc"], -1.15, 1e-3)
    assert list(r.contributions) == ["b", "c"]


@pytest.mark.slow
def test_sensitivities_through_counts_and_weights_match_differences():
    def joint(weight=0.3, p=0.2):
        copula = igjax.Mixture([igjax.Gumbel(3.0), igjax.Independence()], [weight, 1 - weight])
        return Joint(copula, [dist.Binomial(6, p), dist.Normal()])

    def es(**values):
        return risk(joint(**values), total, 0.95, sensitivities=False).es

    r = risk(joint(), total, 0.95)
    assert_allclose(r.sensitivities["weights.0"], (es(weight=0.35) - es(weight=0.25)) / 0.1, 0.04)
    assert_allclose(r.sensitivities["margins.0.probs"], (es(p=0.205) - es(p=0.195)) / 0.01, 0.04)
    assert np.isnan(r.sensitivities["margins.0.total_count"])
    assert "withheld, since they set the values of a count: margins.0.total_count" in r.message


def test_a_loss_that_jumps_has_no_silent_zero():
    r = risk(NORMAL, lambda x: x[0] > 2, 0.9, draws=2**15)
    assert_allclose([r.var, r.es], [0, stats.norm.sf(2) / 0.1], 0.01)
    assert_allclose(r.sensitivities["margins.0.loc"], stats.norm.pdf(2) / 0.1, 0.08)
    assert np.isnan(r.contributions["a"])
    assert "no Euler contributions" in r.message


@pytest.mark.parametrize("seed", range(3))
def test_a_remote_cause_of_loss_is_found(seed):
    joint = Joint(Gaussian(np.eye(3)), NORMALS)
    r = risk(joint, lambda x: x[0] + 1e5 * jnp.maximum(x[1] / 2 - 4.5, 0), 0.99, seed=seed, **FEW)
    layer = 1e5 * (stats.norm.pdf(4.5) - 4.5 * stats.norm.sf(4.5)) / 0.01
    assert_allclose(r.es, standard(0.99)[1] + layer, 0.02)
    assert r.contributions["b"] > layer


def test_an_infinite_mean_is_named():
    joint = Joint(Gaussian(CORR), NORMALS | {"b": igjax.margins.Lomax(1.0, 0.9)})
    with pytest.warns(RuntimeWarning, match="no finite mean, since the tail of column 'b'"):
        r = risk(joint, lambda x: x[1], sensitivities=False, **FEW)
    assert r.es == np.inf
    assert_allclose(r.var, 200 ** (1 / 0.9) - 1, 0.03)
    assert risk(joint, lambda x: jnp.minimum(x[1], 9), sensitivities=False, **FEW).es == 9


@pytest.mark.slow
def test_the_error_of_estimation_is_that_of_the_delta_method():
    x = np.random.default_rng(0).multivariate_normal([0, 0], CORR[:2, :2], 200)
    r = risk(igjax.fit(Joint(Gaussian(0.1), [dist.Normal()] * 2), x), total, **FEW)
    exact = x.sum(1).std() * np.sqrt((1 + standard(0.995) ** 2 / 2) / 200)
    assert_allclose([r.var_estimation_stderr, r.es_estimation_stderr], exact, 0.03)
    assert "fit's error" in str(r)
    with pytest.warns(RuntimeWarning, match="rest on a fit that failed"):
        risk(igjax.fit(Gaussian(0.1), x, ranks=True, max_steps=0), total, **FEW)
    ranked = risk(igjax.fit(Gaussian, x, ranks=True), total, **FEW)
    assert ranked.es_estimation_stderr > exact[1] / 2
    assert "about 1 rows beyond this level" in ranked.message


def test_the_table_and_the_plot():
    r = risk(NORMAL, total, **FEW)
    assert (
        r.to_pandas().loc[("sensitivity", "corr[a, b]"), "estimate"]
        == r.sensitivities["corr"][0, 1]
    )
    assert f"{r.es:.5g}" in str(r)
    tail, bars = igjax.plot.risk(r, axes=Figure().subplots(1, 2))
    losses, chances = tail.lines[0].get_data()
    assert_allclose(stats.norm.sf(losses / SPREAD), chances, 0.15)
    assert [bar.get_width() for bar in bars.patches] == sorted(r.contributions.values())


@pytest.mark.parametrize(
    ("loss", "options", "message"),
    [
        (total, {"level": 1.0}, r"level = 1.0 is out of range"),
        (total, {"level": 99.5}, r"\(0, 1\)"),
        (total, {"draws": 100}, "too few for level = 0.995"),
        (lambda x: x, {}, r"one finite number a row.*shape \(3,\)"),
        (lambda x: jnp.log(x[0]), {}, "one finite number a row, and is nan"),
        (lambda x: x[3], {}, "a column that a row of 3 lacks"),
        (lambda x: x[0] if x[0] > 0 else 0, {}, "jnp.where in place of if"),
    ],
)
def test_bad_input(loss, options, message):
    with pytest.raises(ValueError, match=message):
        risk(NORMAL, loss, **options)


def test_a_condition_of_probability_0_is_refused():
    vine = igjax.Vine({(0, 1): igjax.Clayton(-0.8), (1, 2): Gaussian(0.3)})
    law = vine.condition({0: Interval(0, 0.1), 1: Interval(0, 0.1)})
    for call in (lambda: risk(law, total), lambda: law.sample(jax.random.key(0), 10)):
        with pytest.raises(ValueError, match="probability 0"):
            call()
