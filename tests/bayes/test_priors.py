"""Priors, the sampler's coordinates, and the diagnostics. Nothing here runs NUTS."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given, strategies as st
from numpyro.distributions.transforms import AffineTransform, ExpTransform, SigmoidTransform
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import stats

import igjax
from igjax.bayes._diagnostics import faults, mixing
from igjax.bayes.priors._chart import Chart
from igjax.bayes.priors._choice import choose_priors
from igjax.bayes.priors._laws import Terms, read_terms
from igjax.core import Labels
from igjax.inference.likelihood import define_problem
from igjax.margins import GEV, GeneralizedPareto

U = np.random.default_rng(0).uniform(size=(40, 2))
ROWS = np.column_stack([stats.gumbel_r.ppf(U[:, 0], 500, 80), stats.expon.ppf(U[:, 1], 2)])
JOINT = igjax.Joint(igjax.IG(3.0, 2.0), [GEV(0.0, 1.0, 0.1), GeneralizedPareto(2.0, 1.0, 0.1)])


def moved(law, *transforms):
    return dist.TransformedDistribution(law, list(transforms))


def test_each_usual_law_is_scipys_up_to_a_constant():
    pairs = [
        (dist.Normal(1.0, 2.0), stats.norm(1, 2)),
        (dist.HalfNormal(2.0), stats.halfnorm(0, 2)),
        (dist.LogNormal(1.0, 0.5), stats.lognorm(0.5, 0, np.e)),
        (dist.Cauchy(1.0, 2.0), stats.cauchy(1, 2)),
        (dist.HalfCauchy(2.0), stats.halfcauchy(0, 2)),
        (dist.StudentT(3.0, 1.0, 2.0), stats.t(3, 1, 2)),
        (dist.Logistic(1.0, 2.0), stats.logistic(1, 2)),
        (dist.Laplace(1.0, 2.0), stats.laplace(1, 2)),
        (dist.Gumbel(1.0, 2.0), stats.gumbel_r(1, 2)),
        (dist.Exponential(4.0), stats.expon(0, 0.25)),
        (dist.Gamma(3.0, 4.0), stats.gamma(3, 0, 0.25)),
        (dist.Chi2(3.0), stats.chi2(3)),
        (dist.InverseGamma(3.0, 4.0), stats.invgamma(3, 0, 4)),
        (dist.Weibull(2.0, 3.0), stats.weibull_min(3, 0, 2)),
        (dist.Pareto(2.0, 3.0), stats.pareto(3, 0, 2)),
        (dist.Uniform(1.0, 3.0), stats.uniform(1, 2)),
        (dist.LogUniform(1.0, 30.0), stats.loguniform(1, 30)),
        (dist.TruncatedNormal(1.0, 2.0, low=0.0, high=5.0), stats.truncnorm(-0.5, 2, 1, 2)),
        (moved(dist.Beta(6.0, 9.0), AffineTransform(-1.0, 2.0)), stats.beta(6, 9, -1, 2)),
        (moved(dist.Gamma(3.0, 4.0), AffineTransform(1.0, 2.0)), stats.gamma(3, 1, 0.5)),
        (moved(dist.HalfNormal(2.0), AffineTransform(1.0, 2.0)), stats.halfnorm(1, 4)),
        (moved(dist.Logistic(0.0, 0.5), ExpTransform()), stats.fisk(2)),
        (moved(dist.Normal(0.0, 0.5), SigmoidTransform()), stats.johnsonsb(0, 2)),
    ]
    found = [read_terms(law) for law, _ in pairs]
    x = np.array([other.ppf([1e-6, 0.1, 0.5, 0.8, 1 - 1e-6]) for _, other in pairs])
    table = Terms(*np.array([terms for terms, *_ in found], float).T[..., None])
    for logs, own, (_, *ends), (law, other) in zip(
        np.asarray(jax.jit(Terms.log_density)(table, x)), x, found, pairs, strict=True
    ):
        assert np.ptp(logs - other.logpdf(own)) < 1e-8, law
        np.testing.assert_allclose(ends, other.support())


def chart_of(model, priors=None, fixed=None, rows=None):
    problem = define_problem(model, None, fixed, model.dim, Labels())
    choices = choose_priors(problem, problem.example._fit_hints().priors(rows), priors)
    return problem.space, Chart.of(problem.space, choices, {})


@jax.jit
def examined(space, chart, z):
    """The parameters, their log prior without the Jacobian, and z again."""
    slopes, (values, log_prior) = jax.jacfwd(
        lambda z: (values := space.free_values((found := chart(z))[0]), (values, found[1])),
        has_aux=True,
    )(z)
    return values, log_prior - jnp.linalg.slogdet(slopes)[1], chart.coordinates(values)


LAWS = {
    "theta": (dist.Gamma(2.0, 0.1), stats.gamma(2, 0, 10)),
    "alpha": (dist.Uniform(0.5, 9.0), stats.uniform(0.5, 8.5)),
    "margins.0.loc": (dist.Uniform(450.0, 600.0), stats.uniform(450, 150)),
    "margins.0.scale": (dist.Uniform(60.0, 200.0), stats.uniform(60, 140)),
    "margins.0.xi": (dist.Normal(0.1, 0.3), stats.norm(0.1, 0.3)),
    "margins.1.scale": (dist.Exponential(2.0), stats.expon(0, 0.5)),
    "margins.1.xi": (dist.Uniform(-0.5, 0.5), stats.uniform(-0.5, 1)),
}


@given(st.lists(st.floats(-3, 3), min_size=7, max_size=7))
def test_every_point_holds_the_data_and_has_the_right_jacobian(z):
    space, chart = chart_of(JOINT, {name: law for name, (law, _) in LAWS.items()}, rows=ROWS)
    excesses = []
    for point in (np.array(z), np.zeros(7)):
        values, log_prior, back = map(np.asarray, examined(space, chart, point))
        np.testing.assert_allclose(back, point, atol=1e-8)
        assert np.isfinite(stats.genextreme.logcdf(ROWS[:, 0], -values[4], *values[2:4])).all()
        assert (1 + values[4] * (ROWS[:, 0] - values[2]) / values[3] > 0).all()
        assert (1 + values[6] * (ROWS[:, 1] - 2) / values[5] > 0).all()
        laws = (law for _, law in LAWS.values())
        excesses.append(log_prior - sum(law.logpdf(x) for law, x in zip(laws, values, strict=True)))
    assert excesses[0] == pytest.approx(excesses[1], abs=1e-8)


@pytest.mark.slow
def test_the_jacobians_of_a_fixed_shape_a_tree_and_a_correlation_matrix():
    node = igjax.generators.Gumbel
    tree = igjax.Nested(node(1.5), [0, igjax.Nested(node(3.0), [1, 2], name="inner")], name="root")
    pareto = dict.fromkeys(tree._parameters(), dist.Pareto(1.0, 2.0))
    joint = igjax.Joint(igjax.Independence(2), [GEV(0.0, 1.0, -0.3), dist.Normal()])
    scale = {"margins.0.scale": dist.Exponential(0.01)}
    held = {"margins.0.xi": -0.3, "margins.0.loc": 500.0, "margins.1.loc": 0, "margins.1.scale": 1}

    def determinant(r):
        return 1 - (r**2).sum() + 2 * r.prod()

    cases = [
        (chart_of(tree, pareto), lambda t: -3 * np.log(t).sum(), lambda t: t[0] < t[1]),
        (
            chart_of(joint, scale, held, ROWS),
            lambda s: -0.01 * s[0],
            lambda s: 500 + s[0] / 0.3 > ROWS[:, 0].max(),
        ),
        (
            chart_of(igjax.Gaussian(np.eye(3)), {"corr": dist.LKJ(3, 2.5)}),
            lambda r: 1.5 * np.log(determinant(r)),
            lambda r: determinant(r) > 0,
        ),
    ]
    for (space, chart), log_prior, is_valid in cases:
        points = np.random.default_rng(0).normal(0, 2, (5, len(space.coordinates)))
        found = [jax.tree.map(np.asarray, examined(space, chart, z)) for z in points]
        assert all(is_valid(values) for values, *_ in found)
        assert np.ptp([own - log_prior(values) for values, own, _ in found]) < 1e-8


@pytest.mark.slow
def test_the_default_priors_of_one_parameter_are_about_uniform_in_tau():
    families = [igjax.Gumbel, igjax.Clayton, igjax.Joe, igjax.Frank, igjax.Plackett, igjax.IGL]
    for family in [*families, igjax.Galambos, igjax.HuslerReiss]:
        draws = Predictive(igjax.sample_model, num_samples=1000)(jax.random.key(0), "c", family)
        (name,) = family._example(2)._parameters()
        least = -1 if family in (igjax.Clayton, igjax.Frank, igjax.Plackett) else 0
        levels = np.arange(0.05, 1, 0.1)
        taus = np.asarray(family(np.quantile(draws[f"c.{name}"], levels)).kendall_tau())
        assert abs((taus - least) / (1 - least) - levels).max() < 0.08, family


@pytest.mark.slow
def test_sample_model_has_the_priors_and_scales_of_posterior(dtype):
    priors = {name: law for name, (law, _) in LAWS.items()}

    def model():
        with numpyro.plate("stations", 3):
            return igjax.sample_model("m", JOINT, priors, data=ROWS)

    def excess(z):
        log_prior, trace = log_density(
            model, (), {}, {f"m.{n}_z": z[i] for i, n in enumerate(LAWS)}
        )
        return jnp.stack([trace[f"m.{name}"]["value"] for name in LAWS]), log_prior

    z = np.random.default_rng(0).normal(size=(7, 3)).astype(dtype)
    slopes, (values, log_prior) = jax.jit(
        jax.jacfwd(lambda z: (excess(z)[0], excess(z)), has_aux=True)
    )(z)
    assert values.dtype == dtype
    expected = sum(law.log_prob(x).sum() for (law, _), x in zip(LAWS.values(), values, strict=True))
    expected += np.linalg.slogdet(np.reshape(slopes, (21, 21)))[1]
    assert float(log_prior) == pytest.approx(float(expected), abs=1e-3)
    assert (1 + values[4][None] * (ROWS[:, :1] - values[2][None]) / values[3][None] > 0).all()


def test_prior_draws_of_sample_model_follow_the_given_priors():
    priors = {"theta": dist.LogNormal(1.0, 0.5), "alpha": dist.Uniform(1.0, 3.0)}
    predict = Predictive(lambda: igjax.sample_model("c", igjax.IG, priors), num_samples=500)
    draws = jax.jit(predict)(jax.random.key(0))
    assert stats.kstest(draws["c.theta"], stats.lognorm(0.5, 0, np.e).cdf).pvalue > 0.01
    assert stats.kstest(draws["c.alpha"], stats.uniform(1, 2).cdf).pvalue > 0.01


class Flat(dist.Distribution):
    support = dist.constraints.positive

    def log_prob(self, value):
        return -jnp.log(value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"priors": {"rho": dist.Normal()}},
            r"unknown name 'rho'.*\['theta', 'alpha', 'strength'\]",
        ),
        (
            {"priors": {"alpha": dist.Normal(2.0, 0.1)}},
            r"outside.*TruncatedNormal\(loc, scale, low=0",
        ),
        ({"priors": {"theta": dist.Uniform(-1.0, 3.0)}}, "runs from -1 to 3"),
        (
            {"priors": {"alpha": dist.ImproperUniform(dist.constraints.positive, (), ())}},
            "improper",
        ),
        ({"priors": {"alpha": dist.LogNormal().mask(False)}}, "improper"),
        ({"priors": {"alpha": dist.Uniform(0.0, np.inf, validate_args=False)}}, "improper"),
        ({"priors": {"alpha": dist.Gamma(0.0, 1.0, validate_args=False)}}, "improper"),
        ({"priors": {"alpha": dist.HalfNormal(np.inf)}}, "improper"),
        ({"priors": {"alpha": Flat()}}, "improper"),
        ({"priors": {"alpha": dist.Poisson(3.0)}}, "no density"),
        ({"priors": {"alpha": 2.0}}, "NumPyro distribution.*fixed="),
        ({"priors": {"alpha": stats.gamma(2)}}, "NumPyro distribution"),
        ({"priors": {"alpha": dist.LogNormal(np.zeros(3))}}, r"shape \(3,\)"),
        ({"priors": [dist.LogNormal()]}, "must be a dict"),
        ({"priors": dict.fromkeys(["theta", "strength"], dist.LogNormal())}, "Keep one"),
        ({"priors": {"alpha": dist.LogNormal()}, "fixed": {"alpha": 2.0}}, "held fixed"),
        ({"fixed": {"alpha": 2.0, "theta": 1.0}}, "no free parameter"),
        ({"draws": 0}, "draws = 0"),
        ({"chains": 1.5}, "chains = 1.5"),
        ({"target_accept": 1.0}, "target_accept"),
    ],
)
def test_bad_input_is_refused_before_any_sampling(options, message):
    with pytest.raises(ValueError, match=message):
        igjax.posterior(igjax.IG, U, **options)


def test_a_prior_that_is_named_twice_is_refused():
    priors = dict.fromkeys(["margins.flow.xi", "margins.0.xi"], dist.Normal())
    with pytest.raises(ValueError, match="twice"):
        igjax.posterior(JOINT, {"flow": ROWS[:, 0], "rain": ROWS[:, 1]}, priors=priors)


def test_the_diagnostics_know_an_autoregression_and_see_each_fault():
    noise = np.random.default_rng(0).normal(size=(4, 4000))
    slow = noise.copy()
    for t in range(1, 4000):
        slow[:, t] += 0.8 * slow[:, t - 1]
    shifted, wider = (
        noise + np.array([[0.5], [0], [0], [0]]),
        noise * np.array([[2], [1], [1], [1]]),
    )
    found = mixing(np.stack([np.exp(30 * noise), slow, shifted, wider], -1))
    np.testing.assert_allclose(found.ess[:2], [16_000, 16_000 * 0.2 / 1.8], rtol=0.15)
    assert (found.rhat > 1.01).tolist() == [False, False, True, True]

    def verdict(draws, diverged=0):
        flags = (np.arange(draws.size) < diverged).reshape(draws.shape)
        return " ".join(faults(["a"], mixing(draws[..., None]), flags, 0.9))

    assert verdict(noise, 16) == ""
    assert "target_accept" in verdict(noise, 17)
    assert "disagree" in verdict(shifted)
    assert "Pass draws=" in verdict(noise[:, :50])
    assert "too few draws" in verdict(noise[:, :3])
