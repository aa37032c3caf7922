import jax
import mpmath as mp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import ndtr, ndtri
from vines import by_factor

import igjax
from igjax import Factor, Frank, Gaussian, Gumbel, Independence, Interval, Joint, fit, learn_factor

KEY = jax.random.key(0)
LOADINGS, GROUPS = np.array([0.8, 0.7, -0.6, 0.5, 0.9, 0.4]), np.array([0, 1, 0, 1, 0, 1])
PARTIALS = np.array([0.5, 0.6, 0.7, 0.5, -0.4, 0.6])


def links(values):
    return [Gaussian(float(x)) for x in values]


def matrix(loadings, partials=0.0):
    inner = partials * np.sqrt(1 - loadings**2)
    alike = np.equal.outer(*[np.resize(GROUPS, len(loadings))] * 2)
    corr = np.outer(loadings, loadings) + np.outer(inner, inner) * alike
    return np.where(np.eye(len(loadings)), 1, corr)


def normal_density(corr, u):
    z = ndtri(u)
    return stats.multivariate_normal(cov=corr).logpdf(z) - stats.norm.logpdf(z).sum(-1)


ONE, TWO = Factor(links(LOADINGS)), Factor(links(LOADINGS), GROUPS, links(PARTIALS))


@settings(max_examples=15)
@given(st.integers(3, 40), st.floats(0.3, 0.995), st.floats(-7, 5), st.integers(0, 99))
def test_gaussian_links_are_the_gaussian_copula_far_into_the_tails(dim, most, depth, seed):
    rng = np.random.default_rng(seed)
    loadings = rng.uniform(-most / 2, most, dim)
    u = ndtr(depth + rng.normal(size=(4, dim)) * [[0], [0.1], [0.3], [0.5]])
    found = Factor(links(loadings)).log_prob(u)
    assert_allclose(found, normal_density(matrix(loadings), u), 1e-8, 1e-6)


def test_two_peaks_match_mpmath(dtype):
    """With Cauchy links the factor is likely to be in either tail."""

    def log_density(a, b, rho):
        form = (a * a + b * b - 2 * rho * a * b) / (1 - rho * rho)
        return (
            mp.log(mp.pi / 2 * (1 + a * a) * (1 + b * b) / (1 + form) ** 1.5)
            - mp.log(1 - rho * rho) / 2
        )

    u, rho = np.array([0.001, 0.998, 0.002, 0.999], dtype), 0.75
    x = [mp.tan(mp.pi * (mp.mpf(float(p)) - 0.5)) for p in u]

    def integrand(t):
        return mp.exp(sum(log_density(mp.sinh(t), b, rho) for b in x)) / mp.pi / mp.cosh(t)

    exact = float(mp.log(mp.quad(integrand, np.linspace(-16, 16, 33).tolist())))
    found = Factor([igjax.StudentT(rho, 1.0)] * 4).log_prob(u)
    assert found.dtype == dtype
    assert_allclose(found, exact, 1e-6)


@pytest.mark.slow
def test_groups_of_gaussian_links_are_a_gaussian_copula(dtype):
    u = np.vstack([TWO.sample(KEY, 3), np.full(6, 1e-7)]).astype(dtype)
    exact = normal_density(matrix(LOADINGS, PARTIALS), u.astype(float))
    assert_allclose(TWO.log_prob(u), exact, 1e-6, 1e-6)
    assert_allclose(jax.jit(Factor.log_prob)(TWO, u), exact, 1e-6 if dtype is np.float64 else 1e-4)
    assert_allclose(
        np.corrcoef(ndtri(TWO.sample(KEY, 20_000)).T), matrix(LOADINGS, PARTIALS), atol=0.025
    )
    assert TWO.marginal([0, 1]).groups is None
    pair = Gaussian(matrix(LOADINGS, PARTIALS)[0, 2])
    assert_allclose(TWO.marginal([0, 2]).cdf([1e-4, 0.01]), pair.cdf([1e-4, 0.01]), 1e-5)


@pytest.mark.slow
def test_the_compiled_route_and_its_size(dtype):
    loadings = np.linspace(0.2, 0.9, 2000)
    u = np.asarray((wide := Factor(links(loadings))).sample(KEY, 3))
    z = ndtri(u.astype(float))
    # The matrix is diagonal but for one direction, and so has an inverse in closed form.
    rest = 1 - loadings**2
    sure = 1 + (loadings**2 / rest).sum()
    exact = (z**2 - z**2 / rest - np.log(rest)).sum(1) + (z @ (loadings / rest)) ** 2 / sure
    assert_allclose(wide.log_prob(u), (exact - np.log(sure)) / 2, 1e-6)

    def size(dim):
        copula = Factor([Gumbel(2.0), Frank(3.0)] * (dim // 2))
        return str(jax.make_jaxpr(Factor.log_prob)(copula, np.ones((3, dim)) / 2)).count(" = ")

    assert size(2000) < 1.2 * size(20)


def test_links_first_read_inside_a_trace_serve_afterwards():
    plain = Factor([Gumbel(2.0), Gumbel(1.5), Gumbel(3.0)])
    of_arrays, u = jax.tree.map(jax.numpy.asarray, plain), np.array([0.2, 0.4, 0.3])
    jax.eval_shape(lambda: of_arrays.links[0].theta)
    assert_allclose(of_arrays.log_prob(u), plain.log_prob(u), rtol=1e-6)


def test_any_number_of_discrete_censored_and_missing_cells():
    loadings, p = np.linspace(0.3, 0.7, 30), np.linspace(0.01, 0.1, 30)
    copula, defaults = Factor(links(loadings)), np.arange(30) % 3 == 0
    credit = Joint(copula, [dist.Bernoulli(x) for x in p])
    exact = by_factor(loadings, np.where(defaults, 1 - p, 0), np.where(defaults, 1, 1 - p))
    assert_allclose(credit.log_prob(defaults * 1.0), np.log(exact), 1e-8)
    u, kinds = np.linspace(0.9, 0.999, 30), np.arange(30) % 3
    censored = igjax.Censored(copula, right=kinds == 1, missing=kinds == 2)
    exact = by_factor(loadings, np.where(kinds == 2, 0, u), np.where(kinds == 0, u, 1))
    assert_allclose(censored.log_prob(u), np.log(exact), 1e-8)
    assert_allclose(copula.survival(u), by_factor(loadings, u, np.ones(30)), 1e-8)


@pytest.mark.slow
def test_conditional_laws_risk_and_gaps_are_those_of_the_gaussian_copula():
    joint, corr = Joint(ONE, dict.fromkeys("abcdef", dist.Normal())), matrix(LOADINGS)
    slopes = np.linalg.solve(corr[:2, :2], corr[:2, 2:]).T
    mean, cov = slopes @ [3, -1], corr[2:, 2:] - slopes @ corr[:2, 2:]
    law, exact = joint.condition({"a": 3.0, "b": -1.0}), stats.norm(mean[0], cov[0, 0] ** 0.5)
    assert_allclose(law.marginal(["c"]).icdf([1e-6, 0.7]), exact.ppf([1e-6, 0.7]), 1e-7)
    assert_allclose(law.marginal(["c"]).mean, mean[0], 1e-6)
    assert_allclose(law.sample(KEY, 10_000).mean(0), mean, atol=0.04)
    assert_allclose(igjax.impute(joint, [[3, -1, *[np.nan] * 4]])[0, 2:], mean, atol=0.04)
    beyond = ONE.condition({0: Interval(0.0, 1e-4)}).marginal([1])
    assert_allclose(beyond.cdf(0.01), Gaussian(corr[0, 1]).cdf([1e-4, 0.01]) / 1e-4, 1e-7)
    r, spread = igjax.risk(joint, lambda x: x.sum(-1), draws=2**13), corr.sum() ** 0.5
    shortfall = stats.norm.pdf(ndtri(0.995)) / 0.005
    assert_allclose(r.es, spread * shortfall, 1e-3)
    assert_allclose(r.sensitivities["links.0.corr"], LOADINGS[1:].sum() / spread * shortfall, 0.02)
    assert_allclose(joint.sample(KEY, 4096, quasi=True).mean(0), 0, atol=3e-3)


def test_scores_are_the_mean_of_the_factor():
    u = np.array(ONE.sample(KEY, 5))
    u[0, 1:] = np.nan
    weights = ~np.isnan(u) * LOADINGS / (1 - LOADINGS**2)
    variance = 1 / (1 + weights @ LOADINGS)
    mean = variance * np.nansum(weights * ndtri(u), 1)
    assert_allclose(ONE.scores(u), ndtr(mean / np.sqrt(1 + variance)), 1e-7)


def closed_form_fit(u, start, build):
    """Maximise the Gaussian copula's own likelihood, and differentiate it twice."""

    def loss(p):
        return -normal_density(build(p), u).sum()

    best = optimize.minimize(loss, start, bounds=[(-0.97, 0.97)] * len(start), tol=1e-13).x
    steps = 1e-4 * np.eye(len(best))
    bends = [
        [
            loss(best + a + b) - loss(best + a - b) - loss(best - a + b) + loss(best - a - b)
            for a in steps
        ]
        for b in steps
    ]
    return best, -loss(best), np.sqrt(np.diag(np.linalg.inv(np.array(bends) / 4e-8)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "rows", "build"),
    [
        (ONE, 50, matrix),
        (Factor(links(np.linspace(0.4, 0.85, 22))), 200, matrix),
        (TWO, 40, lambda p: matrix(LOADINGS, p)),
    ],
    ids=["few columns", "Gauss rules", "groups"],
)
def test_a_fit_is_that_of_the_closed_form(truth, rows, build):
    is_grouped, names = truth.groups is not None, list(truth.params)
    start = np.array([truth.params[name] for name in names[-truth.dim :]])
    # Scores with nearly the true covariance keep so few rows from giving a loading of 1.
    white = np.linalg.qr(np.random.default_rng(0).normal(size=(rows, truth.dim)))[0] * rows**0.5
    u = ndtr(0.97 * white @ np.linalg.cholesky(build(start)).T)
    result = fit(truth, u, fixed=["links"] * is_grouped)
    best, loglik, errors = closed_form_fit(u, start, build)
    assert result.converged
    assert_allclose(result.loglik, loglik, atol=1e-5)
    assert_allclose([result.params[name] for name in result.names], best, atol=2e-4)
    assert_allclose([result.stderr[name] for name in result.names], errors, 5e-3)


@pytest.mark.slow
def test_errors_on_ranks_are_those_of_the_gaussian_copula():
    x = np.asarray(ONE.marginal([0, 1, 2]).sample(KEY, 150))
    result = fit(Factor(links([0.5, 0.5, -0.5])), x, ranks=True)
    # Three loadings stand for three correlations.
    whole = fit(Gaussian, x, ranks=True)
    a, b, c = result.params.values()
    slopes = np.array([[b, a, 0], [c, 0, a], [0, c, b]])
    assert_allclose(slopes @ result.cov @ slopes.T, whole.cov, 5e-3)


@pytest.mark.slow
def test_scores_with_ties_have_their_exact_likelihood():
    x = np.digitize(ONE.marginal([0, 1, 2]).sample(KEY, 600), [0.3, 0.8])
    result = fit(Factor(links([0.5, 0.5, -0.5])), x, ranks=True, ties="interval")
    assert_allclose(list(result.params.values()), LOADINGS[:3], atol=0.1)
    apart = Joint(Independence(3), result.joint.margins)
    assert_allclose(result.loglik, (result.joint.log_prob(x) - apart.log_prob(x)).sum(), 1e-7)


@pytest.mark.slow
def test_a_link_that_runs_to_perfect_dependence_stops_and_says_so():
    # No loadings of at most 1 give these correlations.
    corr = np.array([[1, 0.7, 0.7], [0.7, 1, 0.2], [0.7, 0.2, 1]])
    x = np.digitize(Gaussian(corr).sample(KEY, 60), [0.3, 0.8])
    result = learn_factor(x, [Gaussian], ties="interval")
    assert (result.converged, "stands for the factor itself" in result.message) == (True, True)
    assert_allclose(result.model.links[0].kendall_tau(), 0.92)


@pytest.mark.slow
def test_learning_finds_the_families_and_turns_the_factor_up():
    truth = [igjax.Reflected(Gumbel(2.5)), Gumbel(2.5), Frank(-7.0), Gumbel(2.0), Independence()]
    frame = pd.DataFrame(Factor(truth).sample(KEY, 600), columns=[*"abcde"])
    result = learn_factor(frame, [Independence, Gumbel, Frank], criterion="bic")
    table = result.model.to_pandas(result.columns).loc["common"]
    assert list(table.link) == [link._label() for link in truth]
    assert_allclose(table.tau, [0.6, 0.6, -0.56, 0.5, 0], atol=0.06)
    assert "links.1.theta (b)" in str(result)
    ax = igjax.plot.factor(result, ax=Figure().subplots())
    assert sorted(bar.get_width() for bar in ax.patches) == sorted(table.tau)
    assert igjax.bootstrap(result, replicates=5).stderr["links.0.theta"] > 0


@pytest.mark.parametrize("rows", [50, 500])
def test_learning_finds_nothing_in_noise(rows):
    result = learn_factor(np.random.default_rng(0).random((rows, 6)))
    assert (result.names, "show no factor" in result.message) == ([], True)


@pytest.mark.slow
def test_a_row_that_misses_the_tolerance_is_reported():
    with pytest.warns(
        RuntimeWarning, match="misses its tolerance in 1 of 2 rows, the first being row 1"
    ):
        Factor([igjax.Clayton(-0.6), Gaussian(0.99)]).log_prob([[0.9, 0.99], [0.3, 0.45]])
    rough = Factor([igjax.Clayton(-0.6), *links([0.5, 0.5])])
    result = fit(rough, np.asarray(rough.sample(KEY, 8)), fixed=["links"])
    assert "misses its tolerance" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("compared", [False, True])
def test_a_wide_elliptical_fit_computes_its_errors_on_demand(compared):
    u = np.asarray(Factor(links([0.6] * 38)).sample(KEY, 300))
    result = igjax.compare(u, [Gaussian], ranks=False).best if compared else fit(Gaussian, u)
    assert "computed when you ask" in str(result)
    rho = result.params["corr"][0, 1]
    assert_allclose(result.stderr["corr"][0, 1], (1 - rho**2) / np.sqrt(300), 0.2)
    assert "computed when you ask" not in str(result)


def test_bad_input():
    u, pair = np.random.default_rng(0).random((30, 6)), Gumbel(2.0)
    for call, message in [
        (lambda: Factor([pair, Gumbel(2.0, 3)]), r"links\[1\] must be a pair.*one of 3 columns"),
        (lambda: Factor([pair, Gumbel]), r"links\[1\] must be a pair"),
        (lambda: Factor([pair] * 2001), "2 to 2,000 pairs"),
        (lambda: Factor([pair] * 3, [0, 0, 0]), "Give both"),
        (lambda: Factor([pair] * 3, [0, 0], [pair] * 3), "each of the 3 columns"),
        (lambda: Factor([pair] * 3, [0, 0, "x"], [pair] * 3), "alone in the group 'x'"),
        (lambda: fit(Factor([pair] * 2), u[:, :2]), "at least three columns"),
        (lambda: learn_factor(u[:, :2]), "at least three columns"),
        (lambda: fit(Factor, u), "use learn_factor"),
        (lambda: learn_factor(u, groups=[*"aaaabb"]), "group 'b' is too small"),
        (lambda: fit(Factor([pair] * 6, [*"aaaabb"], [pair] * 6), u), "group 'b' is too small"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
