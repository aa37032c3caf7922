"""IG and IGL against their defining formulas."""

import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import oracle
import pytest
from helpers import optimised
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from igjax import DJ, IG, IGL, InterpolatedDJ, generators
from igjax.testing._assertions import differences

POINTS = np.array(
    [
        [0.3, 0.6],
        [0.9, 0.85],
        [1e-12, 0.4],
        [2e-6, 1e-9],
        [0.5, 1e-12],
        [1 - 1e-12, 0.2],
        [0.04, 1 - 1e-12],
        [1 - 1e-9, 1 - 1e-8],
    ]
)
PARAMETERS = [
    (5, 2.5),
    (1e-6, 1.5),
    (40, 0.02),
    (1e6, 0.3),
    (600, 11),
    (1e5, 500),
    (0.02,),
    (1,),
    (500,),
]


def build(params):
    return (IGL if len(params) == 1 else IG)(*params)


def exact(*params):
    return (oracle.igl if len(params) == 1 else oracle.ig)(*params)


def table(function, points=POINTS):
    return np.array([float(function(*point)) for point in points])


@pytest.mark.parametrize("params", PARAMETERS, ids=str)
def test_values_against_mpmath(params):
    copula, truth = build(params), exact(*params)
    u, v = POINTS.T
    assert_allclose(copula.log_prob(POINTS), table(truth.log_prob), 1e-11, 1e-11)
    # No absolute tolerance worth the name: small probabilities keep their own digits.
    for got, expected in [
        (copula.cdf(POINTS), table(truth.cdf)),
        (copula.survival(POINTS), table(truth.survival)),
        (copula.condition({0: u}).cdf(v), table(truth.cdf_given_0)),
        (copula.condition({0: u}).survival(v), table(lambda *x: 1 - truth.cdf_given_0(*x))),
        (copula.condition({1: v}).cdf(u), table(truth.cdf_given_1)),
        (copula.condition({0: u}).icdf(v), table(truth.icdf_given_0)),
        (copula.condition({1: v}).icdf(u), table(truth.icdf_given_1, POINTS[:, ::-1])),
    ]:
        assert_allclose(got, expected, 1e-9, 1e-50)


@jax.jit
def derivatives(params, points):
    def log_prob(params, point):
        return build(params).log_prob(point)

    def gradient_twice(params, point):
        return (jax.grad(log_prob)(params, point),) * 2

    return jax.vmap(jax.jacfwd(gradient_twice, has_aux=True), (None, 0))(params, points)


@pytest.mark.slow
@pytest.mark.parametrize("params", PARAMETERS, ids=str)
def test_derivatives_against_mpmath(params):
    points = POINTS[[0, 4, 7]]
    hessians, gradients = derivatives(np.array(params, float), points)
    functions = [lambda *p, x=x: exact(*p).log_prob(*x) for x in points]
    expected = np.array([oracle.gradient(f, params) for f in functions], float)
    assert_allclose(gradients, expected, 1e-9, 1e-10)
    assert_allclose(hessians[0], np.array(oracle.hessian(functions[0], params), float), 1e-7, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [1.0, 1.01, 3.0])
def test_slope_at_independence(alpha):
    u, v = POINTS[[0, 4, 7]].T
    _, gradients = derivatives(np.array([0.0, alpha]), POINTS[[0, 4, 7]])
    expected = (alpha == 1) * (1 - 2 * u) * (1 + np.log1p(-v)) / 2
    assert_allclose(gradients[:, 0], expected, 1e-10, 1e-12)
    assert_allclose(gradients[:, 1], 0, atol=1e-12)


def test_limits_on_the_faces():
    faces = np.resize([[0.3, 0], [0, 0.4], [1, 0.4], [0.3, 1]], POINTS.shape)
    near = [(0.3, mp.mpf(10) ** -50), (0, 0.4), (1 - mp.mpf(10) ** -60, 0.4)]
    for params in [(3.0, 0.5), (3.0, 1.0), (3.0, 2.0)]:
        expected = [*table(exact(*params).log_prob, near), -np.inf]
        assert_allclose(build(params).log_prob(faces)[:4], expected, atol=1e-12)
    expected = [*table(exact(2).log_prob, [(0.3, 1e-50), (0, 0.4)]), -np.inf, -np.inf]
    assert_allclose(IGL(2.0).log_prob(faces)[:4], expected, atol=1e-12)


def edge_heavy(rows, seed, depth):
    rng = np.random.default_rng(seed)
    gap = 10 ** -rng.uniform(0.3, depth, (rows, 2))
    return np.where(rng.random((rows, 2)) < 0.5, gap, 1 - gap)


@pytest.mark.slow
def test_large_batches_agree_with_the_generic_path():
    """The tables and the float32 head start, against plain quadrature and plain iteration."""
    rows, sample, compiled = 2**16, 512, optimised(IG.log_prob)
    u = edge_heavy(rows, 0, depth=14)
    u[0], u[1], u[2] = (0.3, 0), (np.nan, 0.5), (0.5, 1e-200)
    for theta, alpha in [(5.0, 2.5), (0.0, 2.0), (40.0, 0.02), (1e5, 500.0)]:
        plain = IG(np.full(sample, theta), np.full(sample, alpha))
        expected = plain.log_prob(u[:sample])
        shared, per_row = IG(theta, alpha), IG(np.full(rows, theta), np.full(rows, alpha))
        assert_allclose(compiled(shared, u)[:sample], expected, 1e-11, 1e-11)
        assert_allclose(compiled(per_row, u)[:sample], expected, 1e-11, 1e-11)
        # Nothing here is beyond the table's span, so no root is refined.
        central = np.clip(u, 1e-6, 1)
        assert_allclose(
            compiled(shared, central)[:sample], plain.log_prob(central[:sample]), 1e-11, 1e-11
        )
        quantiles = shared.inverse_rosenblatt(u)[:sample]
        assert_allclose(quantiles, plain.inverse_rosenblatt(u[:sample]), 1e-10)


@pytest.mark.slow
def test_gradient_of_a_large_batch_agrees_with_the_generic_path():
    points, params = POINTS[[0, 4, 7]], np.array([5.0, 2.5])
    u = np.resize(points, (3 * 2**15, 2))
    gradient = jax.jit(jax.grad(lambda p: IG(*p).log_prob(u).mean()))(params)
    assert_allclose(gradient, derivatives(params, points)[1].mean(0), 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.05, 0.7, 9.9, 60])
def test_float32_is_close_to_float64(alpha):
    u = edge_heavy(2000, 1, depth=4).astype(np.float32)
    for params in [(0.01, alpha), (30, alpha), (1e4, alpha), (alpha,)]:
        single = np.array(params, np.float32)
        expected = np.asarray(build(single.astype(float)).log_prob(u.astype(float)))
        with jax.enable_x64(False):
            got = np.asarray(build(single).log_prob(u))
        # Far out the log density passes −1e5, where float32 itself has steps of 0.01.
        assert (abs(got - expected) <= np.maximum(1e-3, 1e-5 * abs(expected))).all()


@pytest.mark.slow
def test_float32_input_stays_float32_when_float64_is_enabled():
    assert IG(5.0, 2.5).log_prob(POINTS.astype(np.float32)).dtype == np.float32


@given(st.floats(-10, 14), st.floats(-4, 6.2), st.integers(0, 1000))
def test_quantiles_undo_conditional_cdfs(log_theta, log_alpha, seed):
    copula = IG(float(np.exp(log_theta)), float(np.exp(log_alpha)))
    known, p = edge_heavy(len(POINTS), seed, depth=3).T
    for column in (0, 1):
        law = copula.condition({column: known})
        assert_allclose(law.cdf(np.asarray(law.icdf(p))), p, 1e-6)


@pytest.mark.slow
def test_gradients_flow_through_draws():
    def mean_product(params):
        return IG(*params).sample(jax.random.key(0), (200,)).prod(-1).mean()

    def conditional_draw(params):
        return IGL(params[0]).condition({1: params[1]}).sample(jax.random.key(0), (50,)).mean()

    for f, params in ((mean_product, [5.0, 2.5]), (conditional_draw, [2.0, 0.7])):
        with_gradient = jax.jit(jax.value_and_grad(f))
        expected = differences(lambda p, g=with_gradient: g(p)[0], params)
        assert_allclose(with_gradient(np.array(params))[1], expected, 1e-6)


@pytest.mark.slow
def test_conditional_draws_follow_the_conditional_cdf():
    law = IG(30.0, 2.0).condition({0: 0.9})
    assert stats.kstest(law.cdf(law.sample(jax.random.key(1), 4000)), "uniform").pvalue > 1e-3


@pytest.mark.slow
def test_gradient_in_the_point():
    point = np.array([0.3, 0.6])
    expected = np.array(oracle.gradient(exact(5, 2.5).log_prob, point), float)
    assert_allclose(jax.grad(IG(5.0, 2.5).log_prob)(point), expected, 1e-10)


@pytest.mark.slow
def test_a_masked_row_does_not_spoil_the_gradient():
    u = np.array([[0.3, 0.6], [2.0, -1.0], [0.3, 1.0]])

    def total(alpha):
        return jnp.where(np.arange(3) == 0, IGL(alpha).log_prob(u), 0).sum()

    expected = oracle.gradient(lambda a: exact(a).log_prob(0.3, 0.6), [2])
    assert_allclose(jax.grad(total)(2.0), float(expected[0]), 1e-10)


@pytest.mark.slow
def test_igl_measures_have_closed_forms():
    assert_allclose(IGL(0.5).kendall_tau(), 4 / np.pi - 1, 1e-10)
    assert_allclose(IGL(1.0).kendall_tau(), 2 * np.log(2) - 1, 1e-10)
    assert_allclose(IGL(4.0).kendall_tau(), 29 / 48, 1e-10)
    assert_allclose(IGL(1.0).spearman_rho(), 8 * np.log(2) - 5, 1e-9)
    assert_allclose(IGL(1.0).tail_dependence(), (0, 1 - np.exp(-1)), 1e-14)


@pytest.mark.parametrize("alpha", [0.02, 30, 500])
def test_igl_tau_against_a_single_integral(alpha):
    g, width = oracle.Gamma(alpha), 1 / np.sqrt(alpha + 1)
    cuts = [-4000, -400, -40, *(np.log1p(alpha) + width * np.array([-9, -4, -1, 1, 4, 9]))]
    with mp.workdps(15):
        integral = mp.quad(lambda z: -g.kappa(mp.exp(z)) * mp.exp(z) * g.d_psi(mp.exp(z)), cuts)
    assert_allclose(IGL(float(alpha)).kendall_tau(), float(1 - 2 * integral), 1e-8)


@pytest.mark.slow
def test_ig_measures_against_double_integrals():
    x, w = np.polynomial.legendre.leggauss(80)
    nodes, weights = np.sin(np.pi * (x + 1) / 4) ** 2, w * np.sin(np.pi * (x + 1) / 2) * np.pi / 4
    grid = np.array(list(itertools.product(nodes, repeat=2)))
    weights = np.outer(weights, weights).ravel()
    both = IG(np.array([5.0, 40.0]), np.array([2.5, 0.3]))
    for i, copula in enumerate([IG(5.0, 2.5), IG(40.0, 0.3)]):
        cdf = copula.cdf(grid)
        tau = 4 * weights @ (cdf * np.exp(copula.log_prob(grid))) - 1
        assert_allclose(both.kendall_tau()[i], tau, 1e-6)
        assert_allclose(both.spearman_rho()[i], 12 * weights @ cdf - 3, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [1e-3, 0.02, 2.5])
def test_the_tau_of_ig_reaches_that_of_its_limit(alpha):
    assert_allclose(IG(1e10, alpha).kendall_tau(), IGL(alpha).kendall_tau(), 1e-7)


@pytest.mark.slow
def test_gradient_of_tau():
    expected = differences(lambda p: IGL(float(p[0])).kendall_tau(), [2.0])
    assert_allclose(jax.grad(lambda a: IGL(a).kendall_tau())(2.0), expected[0], 1e-7)


def test_tail_dependence_is_the_limit_on_the_diagonal():
    corner = np.full(POINTS.shape, 1 - 2.0**-40)
    for copula in (IGL(0.3), IGL(6.0), IG(2.0, 2.5)):
        lower, upper = copula.tail_dependence()
        assert_allclose(copula.survival(corner)[0] * 2.0**40, upper, atol=1e-3)
        assert_allclose(copula.cdf(1 - corner)[0] * 2.0**40, lower, atol=1e-3)


def test_ig_tends_to_igl_and_both_are_dj_copulas():
    assert_allclose(IG(1e14, 2.0).cdf(POINTS)[:2], IGL(2.0).cdf(POINTS)[:2], 1e-10)
    gamma = generators.IntegratedGamma(2.0)
    assert isinstance(IG(1.0, 2.0), InterpolatedDJ)
    assert_allclose(DJ(gamma).log_prob(POINTS), IGL(2.0).log_prob(POINTS), 1e-14)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ((-1, 2), r"IG: theta = -1.0 is out of range. Use a value in \[0, inf\)"),
        ((np.inf, 2), "the limit at infinity is IGL"),
        ((1, 0), r"IG: alpha = 0.0 is out of range. Use a value in \(0, inf\)"),
        ((np.nan, 2), "theta = nan"),
        ((1, [1, 2, -3]), r"alpha\[2\] = -3"),
        ((jnp.array([1.0, -1.0]), 2), r"theta\[1\] = -1"),
        (("5", 2), "theta must be a real number"),
        ((None, 2), "theta must be a real number"),
        (([1, 2], [1, 2, 3]), r"do not broadcast.*theta \(2,\), alpha \(3,\)"),
    ],
)
def test_bad_parameters(params, message):
    with pytest.raises(ValueError, match=message):
        IG(*params)


def test_concrete_parameters_are_checked_inside_jit():
    with pytest.raises(ValueError, match="alpha"):
        jax.jit(lambda theta: IG(theta, -1.0).theta)(1.0)


@pytest.mark.slow
def test_igl_from_tau(dtype):
    assert_allclose(IGL.from_tau(4 / np.pi - 1).alpha, 0.5, 1e-8)
    taus = np.array([1e-3, 0.5, 0.95])
    assert_allclose(IGL.from_tau(taus).kendall_tau(), taus, 1e-8 if dtype is np.float64 else 1e-3)
    with pytest.raises(ValueError, match=r"tau = -0.1 .*\(0, 1\)"):
        IGL.from_tau(-0.1)
    with pytest.raises(ValueError, match=r"dim = 3 .* Use 2"):
        IGL.from_tau(4 / np.pi - 1, 3)
