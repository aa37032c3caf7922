import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer.util import initialize_model
from scipy import stats

import igjax
from igjax import IG, Clayton, Gaussian, Gumbel, Joint, fit
from igjax.testing._assertions import differences

KEY = jax.random.key(0)
NORMAL = dist.Normal(0.0, 1.0)


@pytest.mark.slow
def test_a_gaussian_copula_with_normal_margins_is_the_normal_law():
    joint = Joint(Gaussian(0.6), [dist.Normal(1.0, 2.0), NORMAL])
    law = stats.multivariate_normal([1, 0], [[4, 1.2], [1.2, 1]])
    x = np.array([[0.3, 0.5], [31, 15], [-29, 15], [1, -15]])
    assert_allclose(joint.log_prob(x), law.logpdf(x), 1e-12)
    assert_allclose(joint.cdf(x)[0], law.cdf(x[0]), atol=1e-5)
    given, truth = joint.condition({0: x[:, 0]}), stats.norm(0.3 * (x[:, 0] - 1), 0.8)
    assert_allclose(given.icdf(0.99), truth.ppf(0.99), 1e-12)
    assert_allclose(given.log_prob(x[:, 1]), truth.logpdf(x[:, 1]), 1e-11)
    assert_allclose(given.survival(x[:, 1]), truth.sf(x[:, 1]), 1e-10)
    assert_allclose(np.cov(joint.sample(KEY, (20_000,)).T), law.cov, 0.05)


@pytest.mark.slow
def test_far_out_in_a_normal_margin(dtype):
    far = 15 if dtype is np.float64 else 6
    x = np.array([[far, 0.3], [-far, 0.3], [0.3, far], [0.3, -far], [far, far], [-far, far]])
    with mp.workdps(120):
        truth = oracle.ig(5, 2.5)
        expected = [float(truth.log_prob(mp.ncdf(a), mp.ncdf(b))) for a, b in x]
    found = Joint(IG(5.0, 2.5), [NORMAL, NORMAL]).log_prob(x.astype(dtype))
    assert found.dtype == dtype
    assert_allclose(found, expected + stats.norm.logpdf(x).sum(1), 1e-11 if far > 6 else 1e-5)


@pytest.mark.slow
def test_the_conditional_extreme_value_index_of_ig():
    # P(V > v | u) = e⁻ʸ Q(α, θ(1 − u) y) and 1 − v = e⁻ʸ ψ(θy). For IGL there is no e⁻ʸ.
    alpha, u, tails = 2.5, 0.6, np.array([1e-3, 1e-4, 1e-14, 1e-15])

    def quantile(theta, decay, tail):
        def excess(y):
            kappa = mp.gammainc(alpha, theta * (1 - u) * y, mp.inf, regularized=True)
            return mp.log(kappa / (1 - mp.mpf(1 - tail))) - decay * y

        y = mp.findroot(excess, (0.1, 200), solver="anderson")
        x = theta * y
        upper, lower = (mp.gammainc(*a, regularized=True) for a in ((alpha, x), (alpha + 1, 0, x)))
        return float(mp.exp(decay * y) / (upper + alpha / x * lower))

    for copula, theta, decay, index in [(IG(5.0, alpha), 5, 1, 1 / 3), (igjax.IGL(alpha), 1, 0, 0)]:
        found = (
            Joint(copula, [dist.Uniform(), dist.Pareto(1.0, 1.0)]).condition({0: u}).icdf(1 - tails)
        )
        assert_allclose(found, [quantile(theta, decay, tail) for tail in tails], 1e-9)
        near, far = (np.diff(np.log(found)) / -np.diff(np.log(1 - (1 - tails))))[::2] - index
        assert 0 < far < near / 3
        assert far < 0.05


def clayton(theta, *u):
    return (sum(x**-theta for x in u) - len(u) + 1) ** (-1 / theta) if min(u) > 0 else 0


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 3])
def test_discrete_probabilities_are_rectangles_and_sum_to_one(dim):
    margins = [dist.Poisson(2.0), dist.Binomial(4, 0.3), dist.Bernoulli(0.6)][:dim]
    x = np.array(list(itertools.product(*map(range, (30, 5, 2)[:dim]))), float)
    found = np.exp(Joint(Clayton(2.0, dim), margins).log_prob(x))
    assert_allclose(found.sum(), 1, 1e-12)

    def cdfs(k):
        poisson = mp.gammainc(k[0] + 1, 2, regularized=True) if k[0] >= 0 else 0
        others = stats.binom.cdf(k[1], 4, 0.3), stats.bernoulli.cdf(k[-1], 0.6)
        return [poisson, *map(mp.mpf, others)][:dim]

    corners = np.array(list(itertools.product((0, 1), repeat=dim)))
    with mp.workdps(60):
        expected = [
            sum((-1) ** int(c.sum()) * clayton(2, *cdfs(k - c)) for c in corners) for k in x
        ]
    # The least is about 1e-27, far below the rounding of the terms.
    assert_allclose(found, np.array(expected, float), 1e-7)


@pytest.mark.slow
def test_mixed_margins_integrate_to_their_margins_and_condition_on_a_count():
    joint = Joint(igjax.Reflected(Gumbel(2.0), [0]), [dist.Poisson(2.0), NORMAL])
    nodes, weights = np.polynomial.legendre.leggauss(200)
    grid = np.stack(np.meshgrid(np.arange(25.0), 9 * nodes, indexing="ij"), -1)
    density = np.exp(joint.log_prob(grid))
    assert_allclose(density.sum(0)[70:], stats.norm.pdf(9 * nodes[70:]), 1e-8)
    assert_allclose(density[:8] @ (9 * weights), stats.poisson.pmf(range(8), 2), 1e-7)

    draws = np.asarray(joint.sample(KEY, (20_000,)))
    given, q = joint.condition({0: 3}), np.array([0.1, 0.5, 0.9])
    quantiles = np.asarray(given.icdf(q))
    assert_allclose(given.cdf(quantiles), q, 1e-9)
    assert_allclose((draws[draws[:, 0] == 3, 1, None] <= quantiles).mean(0), q, atol=0.03)


@pytest.mark.slow
def test_outside_the_support_nan_rows_and_gradients():
    x = np.array([[1.0, 2], [-1, 2], [1, 2.5], [np.nan, 2], [1e4, 2]])

    def log_prob(p):
        return Joint(Clayton(p[0]), [dist.Weibull(p[1], 1.2), dist.Poisson(p[2])]).log_prob(x)

    p = np.array([1.5, 2.0, 3.0])
    assert_array_equal(jax.jit(log_prob)(p)[1:4], [-np.inf, -np.inf, np.nan])
    assert np.isfinite(jax.jit(log_prob)(p)[4])
    x = x[:3]
    first = jax.jit(lambda p: log_prob(p)[0])
    assert_allclose(jax.grad(first)(p), differences(first, p), 1e-6)


@pytest.mark.slow
def test_joint_and_two_stage_fits_have_the_errors_of_the_normal_law():
    # Both give the sample moments here, so the errors are known. The units are far apart.
    truth = Joint(Gaussian(0.7), [dist.Normal(5e7, 2e6), dist.Normal(0.0, 1e-3)])
    x, start = np.asarray(truth.sample(KEY, (4000,))), Joint(Gaussian(0.0), [NORMAL, NORMAL])
    rho, means, scales = np.corrcoef(x.T)[0, 1], x.mean(0), x.std(0)
    expected = np.array([rho, means[0], scales[0], means[1], scales[1]])
    errors = np.array([1 - rho**2, *np.outer(scales, [1, 0.5**0.5]).ravel()]) / 4000**0.5
    for method, tolerance in (("ml", 1e-4), ("two-stage", 0.05)):
        result = fit(start, x, method=method)
        assert (result.message, result.method) == ("Converged.", method)
        assert result.names[:3] == ["corr", "margins.0.loc", "margins.0.scale"]
        assert_allclose((list(result.params.values()) - expected) / errors, 0, atol=1e-3)
        assert_allclose(list(result.stderr.values()), errors, tolerance)
        assert_allclose(np.diff(result.confint()["margins.0.loc"]), 3.92 * errors[1], 0.01)
        assert_allclose(result.model.margins[0].scale, scales[0], 1e-5)


@pytest.mark.slow
def test_empirical_margins_give_the_fit_on_ranks():
    x = stats.gamma.ppf(Clayton(2.0).sample(KEY, (300,)), 2)
    by_ranks = fit(Clayton, x, ranks=True)
    result = fit(Joint(Clayton(1.0), [igjax.margins.Empirical(column) for column in x.T]), x)
    assert_allclose(result.params["theta"], by_ranks.params["theta"], 1e-6)
    assert_allclose(result.stderr["theta"], by_ranks.stderr["theta"], 1e-5)


@pytest.mark.slow
def test_covariates_with_named_coefficients():
    X = pd.DataFrame({"one": 1.0, "income": np.linspace(-1e5, 1e5, 800)})
    design, truth = X.to_numpy(), {"beta": np.array([0.5, 8e-6]), "mean": np.array([1.0, 2e-5])}

    def model(p):
        margins = [dist.Normal(design @ p["mean"], 1.0), dist.Exponential(2.0)]
        return Joint(Clayton(jnp.exp(design @ p["beta"])), margins)

    x, zeros = model(truth).sample(KEY), pd.Series(0.0, X.columns)
    for method in ("ml", "two-stage"):
        result = fit(model, x, init={"beta": zeros, "mean": zeros}, method=method)
        assert result.names == ["beta[one]", "beta[income]", "mean[one]", "mean[income]"]
        for name, value in truth.items():
            assert (abs(result.params[name] - value) < 3.5 * result.stderr[name]).all()
            assert (result.stderr[name] < value / 4).all()
    assert_allclose(result.params["mean"], np.linalg.lstsq(design, x[:, 0])[0], 1e-5)


FITTED = [
    [
        dist.LogNormal(8.0, 0.5),
        dist.Exponential(1e-4),
        dist.Gamma(2.5, 0.01),
        dist.Weibull(300.0, 0.8),
    ],
    [
        dist.Beta(2.0, 9.0),
        dist.StudentT(4.0, 50.0, 3.0),
        dist.Pareto(2.0, 1.5),
        dist.Gumbel(90.0, 7.0),
    ],
    [igjax.margins.GeneralizedPareto(2.0, 5.0, -0.2), dist.Laplace(1.0, 2.0)],
    [
        dist.Binomial(9, 0.3),
        dist.NegativeBinomial2(3.0, 1.5),
        dist.Poisson(4.0),
        dist.Bernoulli(0.3),
    ],
]


@pytest.mark.slow
@pytest.mark.parametrize("margins", FITTED, ids=lambda margins: type(margins[0]).__name__)
def test_every_margin_is_sampled_and_fitted(margins):
    truth = Joint(Gumbel(1.6, len(margins)), margins)
    values = {name: value for name, (value, _) in truth._parameters().items()}
    held = truth._fit_hints().held()
    start = {name: 0.9 if name != "theta" else 1.1 for name in values if name not in held}
    result = fit(truth, truth.sample(KEY, (600,)), init=start)
    assert (result.message, sorted(result.names)) == ("Converged.", sorted(start))
    for name in start:
        assert abs(result.params[name] - values[name]) < 4 * result.stderr[name], name


@pytest.mark.slow
def test_as_a_latent_and_an_observed_site():
    margins = [dist.Exponential(2.0), NORMAL]

    def model(x):
        theta = numpyro.sample("theta", dist.LogNormal())
        numpyro.sample("new", Joint(Clayton(theta), margins))
        with numpyro.plate("rows", len(x)):
            numpyro.sample("x", Joint(Clayton(theta), margins), obs=x)

    with jax.numpy_rank_promotion("allow"):
        info = initialize_model(KEY, model, model_args=(np.array([[0.3, -1.0], [2.0, 0.5]]),))
    assert info.postprocess_fn({"theta": 0.0, "new": np.array([-3.0, -3.0])})["new"][0] > 0
    assert np.isfinite(jax.tree.leaves(info.param_info.z_grad)[0]).all()


def test_bad_input():
    x, copula = pd.DataFrame({"size": [1.0, 2, 3], "cost": [1.0, -2, 0.5]}), Clayton(1.0)
    joint = Joint(copula, [NORMAL, dist.Exponential(1.0)])
    for call, message in [
        (lambda: Joint(copula, [NORMAL]), "2 margins.*Column 1 has none"),
        (lambda: Joint(Clayton, [NORMAL] * 2), "with its parameters"),
        (lambda: Joint(copula, [NORMAL, dist.Normal]), "column 1 must be a scalar"),
        (lambda: Joint(copula, [NORMAL, dist.VonMises(0.0, 1.0)]), "column 1 .* no cdf"),
        (lambda: Joint(copula, [dist.Geometric(0.3), NORMAL]), "column 0 .* no cdf"),
        (
            lambda: Joint(Clayton(np.ones(3)), [dist.Normal(np.ones(2)), NORMAL]),
            "column 0 \\(2,\\)",
        ),
        (lambda: fit(joint, x), r"column 'cost' has values outside the support.* row 1 \(-2.0\)"),
        (lambda: fit(Joint(copula, [dist.Poisson(1.0)] * 2), abs(x)), r"'cost'.* row 2 \(0.5\)"),
        (lambda: fit(joint, abs(x), ranks=True), "ranks=True does not apply"),
        (lambda: fit(joint, abs(x), method="itau"), "fits a copula"),
        (lambda: fit(copula, x, ranks=True, method="two-stage"), "needs a Joint"),
        (lambda: joint.condition({1: -1.0}), "column 1 has a value outside"),
        (
            lambda: Joint(Clayton(1.0, 11), [dist.Poisson(1.0)] * 11).log_prob(np.ones(11)),
            "limit is 10",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def many_margins(dim):
    """Tables of two kinds, and laws that igjax knows only through NumPyro, in a mixed order."""
    rng = np.random.default_rng(0)
    kinds = (
        lambda j: igjax.margins.Empirical(rng.normal(j, 1, 50)),
        lambda j: igjax.margins.Empirical(np.maximum(rng.normal(1, 1, 50), 0)),
        lambda j: dist.SoftLaplace(float(j), 2.0),
    )
    return [kinds[j % 3](j) for j in range(dim)]


@pytest.mark.slow
def test_margins_that_are_compiled_together_keep_their_own_columns(dtype):
    joint, copula = Joint(Gumbel(2.0, 7), many_margins(7)), Gumbel(2.0, 7)
    x = np.asarray(joint.sample(KEY, 12))
    laws, tolerance = [joint.marginal([j]) for j in range(7)], 1e4 * np.finfo(dtype).eps
    quantiles = [law.icdf(p) for law, p in zip(laws, copula.sample(KEY, 12).T, strict=True)]
    assert_allclose(x, np.transpose(quantiles), tolerance, tolerance)
    u = np.transpose([law.cdf(column) for law, column in zip(laws, x.T, strict=True)])
    assert_allclose(joint.cdf(x), copula.cdf(u), tolerance)


def test_more_margins_of_one_kind_add_no_searches_to_a_program():
    def searches(dim):
        joint = Joint(Gumbel(2.0, dim), many_margins(dim))
        return str(jax.make_jaxpr(Joint.cdf)(joint, np.ones(dim))).count("name=searchsorted")

    assert searches(24) == searches(6) > 0
