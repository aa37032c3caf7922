import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import oracle
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from igjax import special
from igjax._jax import tuning
from igjax.special._gamma_kernel import by_fraction, fraction_depth

SHAPES = np.array([1e-4, 0.02, 0.3, 1, 2.5, 9.9, 10.1, 60, 500, 1e4])[:, None]
SCORES = np.array([-30, -6, -2, -0.5, 0, 0.5, 2, 6, 30])
# Across the bulk, both sides of the switch between methods, and far into both tails.
POINTS = np.hstack(
    [
        (SHAPES + 1) * np.exp(SCORES / np.sqrt(SHAPES + 1) / 2),
        SHAPES + np.array([1.49, 1.51]),
        SHAPES * 0 + [1e-20, 1e7],
    ]
)
TAILS = [(special.log_gammainc, False), (special.log_gammaincc, True)]


def exact_log_tail(a, x, upper):
    a, x = mp.mpf(a), mp.mpf(x)
    near, far = (oracle.gamma_q, oracle.gamma_p) if upper else (oracle.gamma_p, oracle.gamma_q)
    return mp.log(near(a, x)) if near(a, x) < 0.5 else mp.log1p(-far(a, x))


def exact_table(a, x, upper):
    return np.vectorize(lambda a, x: float(exact_log_tail(float(a), float(x), upper)))(a, x)


@pytest.mark.slow
@pytest.mark.parametrize(("function", "upper"), TAILS)
@pytest.mark.parametrize("repeats", [1, 16], ids=["own shapes", "shared shapes"])
def test_both_tails_against_mpmath(function, upper, repeats, dtype):
    a, x = SHAPES.astype(dtype), POINTS.astype(dtype)
    got = function(a, np.tile(x, repeats))[:, : x.shape[1]]
    expected = exact_table(a, x, upper)
    assert got.dtype == dtype
    # A log near 0 is minus the other tail, and carries the rounding of that tail's own log.
    weight = 1 + np.maximum(0, -np.log(abs(expected) + 1e-300)) + np.sqrt(a)
    limit = 40 * np.finfo(dtype).eps * weight * abs(expected) + np.finfo(dtype).tiny
    assert (abs(got - expected) <= limit).all()


@pytest.mark.slow
@pytest.mark.parametrize(("function", "upper"), TAILS)
def test_two_derivatives_in_both_arguments(function, upper):
    points = np.array([(0.02, 0.5), (0.4, 3), (2.5, 1e-8), (2.5, 3.9), (60, 55), (500, 900)])

    def f(point):
        return function(*point)

    def exact(a, x):
        return exact_log_tail(a, x, upper)

    gradients = np.array([oracle.gradient(exact, p) for p in points], float)
    hessians = np.array([oracle.hessian(exact, p) for p in points], float)
    assert_allclose(jax.vmap(jax.grad(f))(points), gradients, 1e-11)
    assert_allclose(jax.vmap(jax.jacrev(jax.grad(f)))(points), hessians, 1e-9)


def test_log_x_reaches_past_underflow():
    expected = float(mp.log(oracle.gamma_p(mp.mpf(0.02), mp.exp(-1400))))
    assert_allclose(special.log_gammainc(0.02, log_x=-1400.0), expected, 1e-14)
    with pytest.raises(TypeError, match="exactly one"):
        special.log_gammainc(1.0)


@pytest.mark.slow
def test_edges_and_bad_arguments():
    a, x = np.array([2.0, 2, 2, 0, -1, 2]), np.array([0, np.inf, -1, 1, 1, np.nan])
    bad = [np.nan] * 4
    assert_array_equal(special.log_gammainc(a, x), [-np.inf, 0, *bad])
    assert_array_equal(special.log_gammaincc(a, x), [0, -np.inf, *bad])
    log_p = np.array([-np.inf, 0, 1, -1, -1, np.nan])
    assert_array_equal(special.log_gammaincinv(a, log_p), [-np.inf, np.inf, *bad])
    assert_array_equal(special.log_gammainccinv(a, log_p), [np.inf, -np.inf, *bad])


@pytest.mark.slow
@given(st.floats(-7, 9), st.floats(-40, 9))
def test_inverses_undo_the_functions(log_a, log_depth):
    a, log_tail = np.exp(log_a), -np.exp(log_depth)
    for inverse, forward in (
        (special.log_gammaincinv, special.log_gammainc),
        (special.log_gammainccinv, special.log_gammaincc),
    ):
        assert_allclose(forward(a, log_x=inverse(a, log_tail)), log_tail, 1e-10)


@pytest.mark.slow
def test_inverse_in_default_precision(dtype):
    a, log_p = np.array([0.05, 1, 7, 60], dtype), np.array([-9, -0.1, -30, -1e-4], dtype)
    expected = [
        float(oracle.solve(lambda z, s=s, p=p: exact_log_tail(s, mp.exp(z), False) - p))
        for s, p in zip(a.tolist(), log_p.tolist(), strict=True)
    ]
    assert_allclose(special.log_gammaincinv(a, log_p), expected, 30 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_two_derivatives_of_the_inverse():
    def exact(a, log_q):
        return oracle.solve(lambda z: log_q - exact_log_tail(a, mp.exp(z), True))

    points = np.array([(0.3, -0.2), (7.0, -12.0)])
    got = jax.vmap(jax.hessian(lambda p: special.log_gammainccinv(*p)))(points)
    assert_allclose(got, np.array([oracle.hessian(exact, p) for p in points], float), 1e-9)


def cube_root(c):
    return special.find_root(lambda x, c: x**3 - c, 1.0, (c,))


@pytest.mark.slow
def test_root_and_its_derivatives(dtype):
    c = np.array([1e-9, 0.5, 27, 1e12, -8], dtype)
    rtol = 20 * np.finfo(dtype).eps
    assert_allclose(cube_root(c), np.cbrt(c), rtol)
    assert_allclose(jax.grad(cube_root)(dtype(8)), 1 / 12, rtol)
    assert_allclose(jax.grad(jax.grad(cube_root))(dtype(8)), -1 / 144, rtol)
    assert_allclose(jax.jacfwd(jax.grad(jax.grad(cube_root)))(dtype(8)), 5 / 3456, rtol)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: jnp.arctan(x - 3),
        lambda x: jnp.tanh(50 * (x - 3)),
        lambda x: jnp.expm1(20 * (x - 3)),
        lambda x: jnp.log(jnp.maximum(x - 2, 0)),
        lambda x: jnp.sign(x - 3) * abs(x - 3) ** 0.3,
    ],
    ids=["overshoots", "flat", "crawls", "infinite", "cusp"],
)
def test_root_where_newton_fails(f):
    assert_allclose(special.find_root(f, np.array([-1e3, -5, 0, 10, 30])), 3, 1e-13)


def test_no_root_gives_nan_in_that_element_only():
    roots = special.find_root(lambda x, c: x - c, 0.5, (np.array([0.25, 2, np.nan]),), upper=1)
    assert_array_equal(roots, [0.25, np.nan, np.nan])
    assert np.isnan(special.find_root(lambda x: jnp.exp(x) + 1, 0.0))


@pytest.mark.slow
@pytest.mark.parametrize(("a", "b"), [(0.02, 0.3), (2.0, 3.0), (0.5, 4000.0), (300.0, 150.0)])
def test_incomplete_beta_and_two_derivatives(a, b):
    def exact(a, b, t):
        return mp.log(mp.betainc(a, b, 0, 1 / (1 + mp.exp(-t)), regularized=True))

    for offset in (-30.0, -0.1, 0.15):
        point = np.array([a, b, np.log(a / b) + offset])
        value, gradient, hessian = beta_expansion(point)
        with mp.workdps(40):
            assert_allclose(value, float(exact(*point)), 1e-12)
            for i, order in enumerate(np.eye(3, dtype=int).tolist()):
                assert_allclose(gradient[i], float(mp.diff(exact, point, order)), 1e-9, 1e-13)
            assert_allclose(hessian[0, 1], float(mp.diff(exact, point, (1, 1, 0))), 1e-7, 1e-12)
            assert_allclose(hessian[1, 1], float(mp.diff(exact, point, (0, 2, 0))), 1e-7, 1e-12)
        assert_allclose(special.logit_betaincinv(a, b, value), point[2], 1e-9)


@jax.jit
def beta_expansion(point):
    def f(p):
        return special.log_betainc(p[0], p[1], logit_x=p[2])

    return f(point), jax.grad(f)(point), jax.hessian(f)(point)


@pytest.mark.slow
def test_the_inverse_beta_is_differentiated_implicitly():
    def round_trip(p):
        return special.log_betainc(p[0], p[1], logit_x=special.logit_betaincinv(*p))

    point = np.array([0.7, 3.0, -2.0])
    assert_allclose(jax.jit(jax.jacfwd(round_trip))(point), [0, 0, 1], atol=1e-12)


def test_incomplete_beta_at_its_ends(dtype):
    found = special.log_betainc(2.0, 1.0, np.array([0, 0.5, 1, 1.5], dtype))
    assert found.dtype == dtype
    assert_allclose(found, [-np.inf, np.log(0.25), 0, np.nan], 1e-6)


@pytest.mark.slow
def test_students_tables_agree_with_the_exact_functions_and_their_slopes():
    odds = np.sinh(np.linspace(-7.2, 7.2, 1000))[:, None]

    def with_slopes(f, df, x):
        ways = (df, 0 * x), (0 * df, x)
        return [f(df, x), *(jax.jvp(f, (df, x), way)[1] for way in ways)]

    @jax.jit
    def both(df):
        scores = special.student_score(df, odds)
        routes = (
            (special.scores_of_odds, special.student_score, odds),
            (special.odds_of_scores, special.student_odds, scores),
        )
        return [[with_slopes(f, df, x) for f in fs] for *fs, x in routes]

    for df in (0.01, 1.0, 4.0, 300.0, 1e6):
        for tabled, exact in np.array(both(np.full((1, 1), df))):
            assert_allclose(tabled[0], exact[0], 1e-12)
            assert_allclose(tabled[1:] / exact[0], exact[1:] / exact[0], 1e-8, 1e-8)


def test_the_continued_fraction_has_enough_terms_for_each_shape(dtype):
    def exact(a, x):
        a, x = mp.mpf(float(a)), mp.mpf(float(x))
        if x < dtype(a) + dtype(1.5):
            return float(mp.hyp1f1(1, a + 2, x) / (a + 1))
        return float(mp.hyperu(1, a + 1, x))

    tail = jax.jit(lambda a, x: by_fraction(a, x, fraction_depth(a)))
    for a in np.geomspace(1e-4, 430, 40, dtype=dtype):
        x = dtype([1e-30, a / 2, a + 0.9, a + 1.49, a + 1.51, 2 * a + 3, 1e30])
        assert_allclose(tail(a[None], x), [exact(a, own) for own in x], 12 * np.finfo(dtype).eps)


@pytest.mark.slow
@pytest.mark.parametrize("largest", [30.0, 1e5], ids=["fraction", "integral"])
def test_many_points_with_their_own_shapes_get_the_values_of_a_few(largest, dtype):
    rng = np.random.default_rng(0)
    a = np.geomspace(0.01, largest, tuning.GAMMA_FRACTION_FROM.cpu * 3, dtype=dtype)
    a[1], x = np.nan, (a + 1) * rng.lognormal(0, 1 / np.sqrt(a + 1)).astype(dtype)
    found = np.asarray(jax.jit(special.log_gammaincc)(a, x))
    assert np.isnan(found).nonzero()[0].tolist() == [1]
    assert_allclose(found[::99], special.log_gammaincc(a[::99], x[::99]), 2e3 * np.finfo(dtype).eps)
