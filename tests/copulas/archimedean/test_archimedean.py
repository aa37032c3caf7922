import itertools
import math

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import oracle_archimedean as oracle
import pytest
from helpers import optimised
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

import igjax
from igjax import AMH, Clayton, Frank, Gumbel, Joe, Reflected
from igjax._numerics._tails import Tails
from igjax.copulas.archimedean._measures import tau_by_quadrature
from igjax.testing._assertions import differences

KEY = jax.random.key(0)
# From independence to the strongest dependence; those below independence are for pairs alone.
THETAS = {
    Clayton: ([0.0, 1e-12, 0.4, 60.0, 1e4], [-0.9, -0.3, -1e-3]),
    Gumbel: ([1.0, 1.000001, 1.7, 63.3, 3000.0], []),
    Frank: ([0.0, 1e-5, 2.99, 116.0, 900.0], [-800.0, -2.5]),
    Joe: ([1.0, 1.000001, 2.0, 8.0, 200.0], []),
    AMH: ([0.0, 1e-6, 0.5, 0.999], [-1.0, -0.3]),
}
every_kind = pytest.mark.parametrize("kind", THETAS, ids=lambda kind: kind.__name__)


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(480):
        yield


def cases(kind, dim):
    """Each θ with points on the diagonal, in the middle, and within 1e-12 of an edge."""
    rng = np.random.default_rng(dim)
    thetas = THETAS[kind][0] + THETAS[kind][1] * (dim == 2) + [-0.9 / dim] * (kind is Clayton)
    for theta in thetas:
        yield theta, rng.uniform(0.1, 0.9) + rng.uniform(0, 1e-3, dim)
        yield theta, rng.uniform(0.02, 0.98, dim)
        near = 10 ** rng.uniform(-12, -2, (3, dim))
        yield from ((theta, u) for u in (near[0], 1 - near[1], abs(np.arange(dim) % 2 - near[2])))


def table(kind, dim):
    return tuple(map(np.array, zip(*cases(kind, dim), strict=True)))


def exact(kind, method, thetas, points):
    family = getattr(oracle, kind.__name__)
    pairs = zip(thetas, points, strict=True)
    return np.array([float(getattr(family(theta), method)(u)) for theta, u in pairs])


@pytest.mark.slow
@every_kind
@pytest.mark.parametrize("dim", [2, 12])
def test_density_and_cdf_against_mpmath(kind, dim):
    thetas, u = table(kind, dim)
    expected = exact(kind, "log_prob", thetas, u)
    assert_allclose(kind(thetas, dim).log_prob(u), expected, 1e-10, 1e-10)
    assert_allclose(kind(thetas, dim).cdf(u), exact(kind, "cdf", thetas, u), 1e-10, 1e-300)
    # A large batch has its own logarithm, and its own way of summing over columns.
    many = optimised(lambda theta, u: kind(theta, dim).log_prob(u))
    rows = np.arange(5000) % len(u)
    assert_allclose(many(thetas[rows], u[rows]), expected[rows], 1e-10, 1e-10)


@pytest.mark.slow
@every_kind
@pytest.mark.parametrize("dim", [2, 4])
def test_conditionals_keep_both_tails(kind, dim):
    thetas, u = table(kind, dim)
    family = getattr(oracle, kind.__name__)
    possible = exact(kind, "cdf", thetas, u[:, :-1]) > 0
    thetas, u = thetas[possible], u[possible]
    cdf = [family(theta).conditional(point) for theta, point in zip(thetas, u, strict=True)]
    law = kind(thetas, dim).condition(dict(enumerate(u.T[:-1])))
    assert_allclose(law.cdf(u[:, -1]), [float(p) for p in cdf], 1e-9, 1e-300)
    assert_allclose(law.survival(u[:, -1]), [float(1 - p) for p in cdf], 1e-8, 1e-300)

    # The exact quantile lies within a relative 1e-9 of ours.
    for theta, point, x in zip(thetas, u, np.asarray(law.icdf(u[:, -1])), strict=True):
        ends = (x * (1 - 1e-9), min(x * (1 + 1e-9), 1 - mp.mpf("1e-40")))
        low, high = (family(theta).conditional([*point[:-1], end]) for end in ends)
        assert low <= point[-1] <= high, (theta, point)


@pytest.mark.slow
@every_kind
@pytest.mark.parametrize("dim", [2, 5])
def test_two_derivatives_from_independence_on(kind, dim):
    thetas, u = table(kind, dim)
    inside = exact(kind, "cdf", thetas, u) > 0
    thetas, u, step = thetas[inside], u[inside], mp.mpf("1e-120")
    family = getattr(oracle, kind.__name__)

    def slopes(theta, point):
        a, b, c = (family(theta + k * step).log_prob(point) for k in (1, 2, 3))
        return float((b - a) / step), float((a - 2 * b + c) / step**2)

    first = jax.grad(lambda theta: kind(theta, dim).log_prob(u).sum())
    both = jax.jit(lambda theta: jax.jvp(first, (theta,), (jnp.ones_like(theta),)))(thetas)
    with mp.workdps(900):
        expected = np.transpose([slopes(*case) for case in zip(thetas, u, strict=True)])
    assert_allclose(both[0], expected[0], 1e-7, 1e-7)
    assert_allclose(both[1], expected[1], 1e-5, 1e-5)


@pytest.mark.slow
@every_kind
def test_float32_follows_float64(kind):
    thetas, u = table(kind, 4)
    thetas, u = thetas.astype(np.float32), np.clip(u, 1e-4, 1 - 1e-4).astype(np.float32)
    expected = exact(kind, "log_prob", thetas.tolist(), u.tolist())
    with jax.enable_x64(False):
        found = kind(thetas, 4).log_prob(u)
    # Rounding log u moves the log density by θ times as much.
    assert np.isclose(found, expected, 1e-5, 1e-4 + 1e-5 * abs(thetas)).all()


@pytest.mark.slow
@every_kind
def test_a_thousand_dimensions(kind):
    theta, dim = THETAS[kind][0][2], 1000
    u = np.random.default_rng(0).uniform(0.3, 0.9, (2, dim))
    copula = kind(theta, dim)
    # The density is that of the margin without the last column, times a conditional's slope.
    law, step = copula.condition(dict(enumerate(u[0, :-1]))), 1e-5
    slope = np.diff(law.cdf(u[0, -1] + np.array([-step, step])))[0] / (2 * step)
    margin = copula.marginal(range(dim - 1)).log_prob(u[0, :-1])
    assert_allclose(copula.log_prob(u[0]), margin + np.log(slope), atol=1e-6)
    if kind in (Clayton, Joe):  # the other textbook sums are slow
        with mp.workdps(40):
            assert_allclose(
                copula.log_prob(u[0]), exact(kind, "log_prob", [theta], u[:1])[0], 1e-10
            )


@pytest.mark.parametrize("x64", [False, True])
def test_joes_tau_under_very_strong_dependence(x64):
    thetas = np.array([1.5, 30, 1e3, 1e5, 1e7])
    exact = 1 + 2 * (special.digamma(2) - special.digamma(1 + 2 / thetas)) / (2 - thetas)
    with jax.enable_x64(x64):
        assert_allclose(igjax.Joe(thetas).kendall_tau(), exact, 1e-12 if x64 else 2e-6)


@pytest.mark.slow
@every_kind
def test_shortcuts_agree_with_the_general_route(kind):
    for dim in (2, 4):
        thetas, u = table(kind, dim)
        copula = jax.tree.map(jnp.asarray, kind(thetas, dim))

        def both(copula, u, dim=dim):
            general = tau_by_quadrature(*copula._alone(), dim)
            return copula._general_log_prob(Tails.of(u)), general, copula.kendall_tau()

        log_prob, general, tau = jax.jit(both)(copula, u)
        assert_allclose(copula.log_prob(u), log_prob, 1e-9, 1e-9)
        assert_allclose(tau, general, 1e-9, 1e-12)


@pytest.mark.slow
def test_inputs_that_have_broken_other_libraries():
    middle = [Frank(80.0), Clayton(1e4), Gumbel(3000.0), Clayton(1e-17)]
    expected = [0.4913356602, 0.4999653438, 0.4999199217, 0.25]
    assert_allclose([copula.cdf([0.5, 0.5]) for copula in middle], expected, atol=1e-10)
    density = np.exp(Reflected(Gumbel(63.3)).log_prob([0.002115107, 0.002104631]))
    assert_allclose(density, 7290.769191, 1e-9)
    assert_allclose(Gumbel(1.0).log_prob([0.3, 0.2]), 0, atol=1e-15)
    assert_allclose(Frank([1e-5, 2.99]).kendall_tau(), [1e-5 / 9, 0.3063738099], 1e-9)
    assert_allclose(Joe(2.0).kendall_tau(), 2 - math.pi**2 / 6, 1e-12)
    assert (Joe(1.1).log_prob([1.0, 1.0]), Joe(1.1).cdf([1.0, 1.0])) == (-np.inf, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "copula", [Frank(38.0), Frank(98.0), Clayton(-0.5), Joe(30.0), AMH(0.9, 3)], ids=repr
)
def test_draws_have_the_right_tau(copula, dtype):
    draws = np.asarray(copula.sample(KEY, (20_000,)))
    assert ((draws > 0) & (draws < 1)).all()
    assert stats.kstest(draws[:, 1], "uniform").pvalue > 1e-3
    tau = copula.marginal([0, 1]).kendall_tau()
    assert_allclose(stats.kendalltau(*draws.T[:2]).statistic, tau, atol=0.02 * (1 - tau**2))


@pytest.mark.slow
@pytest.mark.parametrize("copula", [Clayton(1.0, 3), Frank(4.0, 3), Gumbel(2.0)], ids=repr)
def test_gradients_flow_through_draws_of_a_discrete_frailty_too(copula):
    def build(theta):
        return type(copula)(theta, copula.dim)

    def moment(theta):
        draws = build(theta).sample(KEY, (40_000,))
        return 12 * jnp.mean((draws[:, 0] - 0.5) * (draws[:, 1] - 0.5))

    expected = differences(lambda x: build(float(x[0])).spearman_rho(), [copula.theta])
    assert_allclose(jax.jit(jax.grad(moment))(copula.theta), expected[0], 0.04)


@pytest.mark.slow
def test_faces_are_limits():
    u = np.array([[0, 0.3, 0.6], [1, 0.3, 0.6]])
    near = np.clip(u, 1e-14, 1 - 1e-14)
    for copula in (Frank(5.0, 3), AMH(0.7, 3)):
        assert_allclose(copula.log_prob(u), copula.log_prob(near), 1e-10)
    assert_allclose(Clayton(2.0, 3).log_prob(u), [-np.inf, Clayton(2.0, 3).log_prob(near)[1]])
    assert_allclose(Joe(2.0, 3).log_prob(u), [Joe(2.0, 3).log_prob(near)[0], -np.inf])
    assert_array_equal(Gumbel([[2.0], [1.0]], 3).log_prob(u) == -np.inf, [[1, 1], [0, 0]])
    assert_array_equal(Gumbel(2.0).condition({0: [0.0, 1.0]}).cdf(0.5), [1, 0])
    assert_allclose(Frank(5.0).condition({0: 0.0}).cdf(0.3), np.expm1(-1.5) / np.expm1(-5))


@pytest.mark.slow
def test_conditioning_on_some_columns():
    copula, known = Gumbel(1.8, 5), {3: 0.8, 1: 0.6}
    law, x = copula.condition(known), np.array([0.5, 0.9, 0.7])
    draws = np.asarray(law.sample(KEY, (40_000,)))
    assert (law.event_shape, draws.shape) == ((3,), (40_000, 3))
    assert_allclose((draws <= x).all(1).mean(), law.cdf(x), atol=0.01)
    assert_allclose((draws > x / 1.5).all(1).mean(), law.survival(x / 1.5), atol=0.01)
    signs = np.array(list(itertools.product((-1, 1), repeat=3)))
    mass = signs.prod(1) @ np.asarray(law.cdf(x + 1e-3 * signs)) / 2e-3**3
    assert_allclose(np.exp(law.log_prob(x)), mass, 1e-3)
    on_face, close = ({0: u, 2: 0.4} for u in (0.0, 1e-13))
    assert_allclose(*(Frank(3.0, 5).condition(g).log_prob(x) for g in (on_face, close)), 1e-9)


def test_joint_tails_keep_their_digits():
    lower, upper = Gumbel(2.0).tail_dependence()
    assert_allclose([lower, upper], [0, 2 - 2**0.5])
    assert_allclose(Reflected(Gumbel(2.0)).cdf([1e-30, 1e-30]), 1e-30 * upper, 1e-10)
    assert_allclose(Clayton(2.0).cdf([1e-30, 1e-30]), 1e-30 * Clayton(2.0).tail_dependence()[0])
    assert_allclose(Reflected(Joe(3.0)).cdf([1e-9, 1e-9]), 1e-9 * Joe(3.0).tail_dependence()[1])
    assert_array_equal(Reflected(Clayton([-1.0, -0.9]), axes=[0]).tail_dependence()[0], [1, 0])


@pytest.mark.slow
@pytest.mark.parametrize("copula", [Clayton(-0.3, 3), Gumbel(1.5, 4), Frank(6.0, 30)], ids=repr)
def test_joes_tau_and_kendalls_distribution_against_draws(copula):
    levels = np.asarray(copula.cdf(copula.sample(KEY, (20_000,))))
    half = 0.5 ** (copula.dim - 1)
    error = 4 * 2 * levels.std() / 20_000**0.5 / (1 - half)
    assert_allclose(copula.kendall_tau(), (2 * levels.mean() - half) / (1 - half), atol=error)
    assert stats.kstest(levels, lambda w: np.asarray(copula.kendall_cdf(w))).pvalue > 1e-3
    assert_array_equal(copula.kendall_cdf([-1, 0, 1, 2, np.nan]), [0, 0, 1, 1, np.nan])


@pytest.mark.slow
def test_spearmans_rho_against_other_integrals():
    def frank(theta):
        d1, d2 = (integrate.quad(lambda t, k=k: t**k / np.expm1(t), 0, theta)[0] for k in (1, 2))
        return 1 - 12 / theta * (d1 / theta - 2 * d2 / theta**2)

    def gumbel(theta):
        pickands = lambda t: (t**theta + (1 - t) ** theta) ** (1 / theta)  # noqa: E731
        return 24 * integrate.quad(lambda t: (1 + pickands(t)) ** -2, 0, 0.5, epsabs=1e-13)[0] - 3

    thetas = [-80.0, 0.5, 300.0]
    assert_allclose(Frank(thetas).spearman_rho(), list(map(frank, thetas)), 1e-9)
    assert_allclose(Gumbel([1.1, 2, 50]).spearman_rho(), list(map(gumbel, (1.1, 2, 50))), 1e-9)
    expected = [-1, -7 / 15, 4 * math.pi**2 - 39]
    assert_allclose(Clayton([-1.0, -0.5, 1.0]).spearman_rho(), expected, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "dim", "taus"),
    [
        (Clayton, 3, [-1 / 3, -0.1, 0.0, 0.5, 0.999]),
        (Gumbel, 2, [0.0, 1e-6, 0.5, 0.9999]),
        (Frank, 2, [-0.99, 0.0, 1e-9, 0.3, 0.999]),
        (Joe, 4, [0.0, 1e-3, 0.5, 0.99]),
        (AMH, 2, [-0.18, 0.0, 0.333]),
    ],
)
def test_from_tau(kind, dim, taus):
    assert_allclose(kind.from_tau(taus, dim).kendall_tau(), taus, 1e-9, 1e-13)
    with pytest.raises(ValueError, match=rf"tau = 1.0 is out of range.* when dim = {dim}"):
        kind.from_tau(1.0, dim)


def test_from_tau_is_differentiable():
    slope = jax.jit(jax.grad(lambda tau: Clayton.from_tau(tau).theta))
    assert_allclose(slope(0.5), 2 / (1 - 0.5) ** 2)
    assert np.isnan(slope(1.5))


unit = st.floats(1e-9, 1 - 1e-9)


@pytest.mark.slow
@given(st.sampled_from(list(THETAS)), st.floats(0, 1), st.lists(unit, min_size=3, max_size=3))
def test_more_theta_is_more_concordant(kind, strength, u):
    low, *_, high = THETAS[kind][0]
    thetas = low + (high - low) * strength**4 * np.array([0.5, 1])
    weak, strong = np.asarray(kind(thetas, 3).cdf(u))
    assert np.prod(u) * (1 - 1e-12) <= weak <= strong * (1 + 1e-12)
    assert_allclose(kind(thetas, 3).cdf(u[::-1]), [weak, strong], 1e-12)


def test_bad_input():
    with pytest.raises(ValueError, match=r"theta = -0.6 .* \[-0.5, inf\) when dim = 3"):
        Clayton(-0.6, dim=3)
    with pytest.raises(ValueError, match=r"theta = -1.0 .* \[0, inf\) when dim = 4"):
        igjax.Archimedean(igjax.generators.Frank(-1.0), 4)
    with pytest.raises(ValueError, match=r"theta = -0.1 .* \[0, 1\) when dim = 3"):
        AMH(-0.1, 3)
    for dim in (1, 0, 1001, 2.0, "3"):
        with pytest.raises(ValueError, match="from 2 to 1000"):
            Gumbel(2.0, dim)
    with pytest.raises(ValueError, match="needs a generator with its parameters"):
        igjax.Archimedean(igjax.generators.Gumbel)
    with pytest.raises(ValueError, match="The limit is 20"):
        Gumbel(2.0, 21).survival(np.full(21, 0.5))
    with pytest.raises(NotImplementedError, match="marginal"):
        Reflected(Gumbel(2.0, 3), axes=[0]).tail_dependence()
