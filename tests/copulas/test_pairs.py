"""The BB, extreme-value, Plackett and FGM families, against their defining formulas."""

import functools
import pickle

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from families import FAMILIES
from helpers import usual_candidates
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import igjax
from igjax import BB1, BB7, ExtremeValue, Galambos, Gumbel, HuslerReiss, Tawn, fit
from igjax.testing._case import DRAWS, draws_of

ROWS = {family.name: family for family in FAMILIES}


def archimedean(psi, inverse):
    return lambda p, *u: psi(*p, sum(inverse(*p, x) for x in u))


def extreme(stable):
    return lambda p, u, v: mp.exp(-stable(*p, -mp.log(u), -mp.log(v)))


def plackett(p, u, v):
    s = 1 + (p[0] - 1) * (u + v)
    return (s - mp.sqrt(s * s - 4 * u * v * p[0] * (p[0] - 1))) / (2 * (p[0] - 1))


CDFS = {
    "named BB1": archimedean(
        lambda t, d, x: (1 + x ** (1 / d)) ** (-1 / t), lambda t, d, u: (u**-t - 1) ** d
    ),
    "BB6": archimedean(
        lambda t, d, x: 1 - (1 - mp.exp(-(x ** (1 / d)))) ** (1 / t),
        lambda t, d, u: (-mp.log(1 - (1 - u) ** t)) ** d,
    ),
    "BB7": archimedean(
        lambda t, d, x: 1 - (1 - (1 + x) ** (-1 / d)) ** (1 / t),
        lambda t, d, u: (1 - (1 - u) ** t) ** -d - 1,
    ),
    "BB8": archimedean(
        lambda t, d, x: (1 - (1 - (1 - (1 - d) ** t) * mp.exp(-x)) ** (1 / t)) / d,
        lambda t, d, u: -mp.log((1 - (1 - d * u) ** t) / (1 - (1 - d) ** t)),
    ),
    "Galambos": extreme(lambda t, x, y: x + y - (x**-t + y**-t) ** (-1 / t)),
    "HuslerReiss": extreme(
        lambda t, x, y: sum(a * mp.ncdf(1 / t + t / 2 * mp.log(a / b)) for a, b in ((x, y), (y, x)))
    ),
    "Tawn": extreme(
        lambda t, a, b, x, y: (1 - a) * x + (1 - b) * y + ((a * x) ** t + (b * y) ** t) ** (1 / t)
    ),
    "constant odds": plackett,
    "FGM": lambda p, u, v: u * v * (1 + p[0] * (1 - u) * (1 - v)),
}
LEVELS = [1e-12, 0.3, 0.9, 1 - 1e-12]
GRID = np.array([[u, v] for u in LEVELS for v in LEVELS])


def derivative(name, params, point, orders):
    with mp.workdps(250):
        cdf = functools.partial(CDFS[name], list(map(mp.mpf, params)))
        return mp.diff(cdf, tuple(map(mp.mpf, point)), orders, h=mp.mpf(10) ** -40)


@pytest.mark.slow
@pytest.mark.parametrize("family", [ROWS[name] for name in CDFS], ids=CDFS)
def test_values_near_every_edge(family):
    copula = family.member()

    def exact(*orders, then=float):
        return [float(then(derivative(family.name, family.typical, u, orders))) for u in GRID]

    assert_allclose(copula.log_prob(GRID), exact(1, 1, then=mp.log), 1e-10, 1e-10)
    assert_allclose(copula.cdf(GRID), exact(0, 0), 1e-9)
    for j in (0, 1):
        law = copula.condition({j: GRID[:, j]})
        assert_allclose(law.cdf(GRID[:, 1 - j]), exact(1 - j, j), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", list(CDFS)[:4])
def test_bb_densities_in_four_dimensions(name):
    params, points = (
        ROWS[name].typical,
        np.array([[0.3, 0.6, 0.5, 0.9], [1e-6, 1 - 1e-9, 0.999, 0.01]]),
    )
    expected = [float(mp.log(derivative(name, params, u, (1, 1, 1, 1)))) for u in points]
    assert_allclose(ROWS[name].build(*params, dim=4).log_prob(points), expected, 1e-10)


def test_inputs_that_have_broken_other_libraries():
    assert_allclose(BB7(5.0, 20.0).log_prob([1 - 1e-10] * 2), 23.16448, atol=5e-6)
    assert_allclose(Tawn(60.0, 0.5, 0.5).kendall_tau(), 0.3314063758, atol=5e-11)
    assert_allclose(Galambos(19.7).kendall_tau(), 0.9510037367, atol=5e-11)


@pytest.mark.slow
@pytest.mark.parametrize("family", [ROWS[name] for name in list(CDFS)[:-1]], ids=list(CDFS)[:-1])
def test_draws_at_a_tau_of_099(family, dtype):
    # The contract checks that these draws are finite and uniform.
    copula = family.build(*family.extremes[-1])
    with jax.enable_x64(True):
        tau = float(copula.kendall_tau())
    assert 0.989 < tau < 0.991
    assert_allclose(stats.kendalltau(*draws_of(copula).T).statistic, tau, atol=5e-4)


@given(st.floats(1, 50), st.floats(0, 50))
def test_limiting_families_are_in_range(strength, other):
    u, strength, other = GRID[[5, 6, 9, 10]], float(strength), float(other)
    for copula, limit in [
        (BB1(0.0, strength), Gumbel(strength)),
        (BB1(other, 1.0), igjax.Clayton(other)),
        (igjax.BB6(1.0, strength), Gumbel(strength)),
        (igjax.BB6(strength, 1.0), igjax.Joe(strength)),
        (BB7(strength, 0.0), igjax.Joe(strength)),
        (BB7(1.0, other), igjax.Clayton(other)),
        (igjax.BB8(strength, 1.0), igjax.Joe(strength)),
        (Tawn(strength, 1.0, 1.0), Gumbel(strength)),
    ]:
        assert_allclose(copula.log_prob(u), limit.log_prob(u), 1e-10, 1e-10)


@pytest.mark.slow
def test_tail_dependence_is_the_limit_of_the_cdf():
    for name, params in [*((name, ROWS[name].typical) for name in CDFS), ("BB8", (3.0, 1.0))]:
        with mp.workdps(300):
            q, p = mp.mpf(10) ** -60, list(map(mp.mpf, params))
            expected = CDFS[name](p, q, q) / q, (2 * q - 1 + CDFS[name](p, 1 - q, 1 - q)) / q
        assert_allclose(
            ROWS[name].build(*params).tail_dependence(), np.array(expected, float), atol=1e-9
        )


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Galambos, HuslerReiss, igjax.Plackett, igjax.FGM])
def test_from_tau(kind):
    taus = np.array([0, 0.01, 0.2, 0.99 if kind is not igjax.FGM else -0.2])
    assert_allclose([kind.from_tau(tau).kendall_tau() for tau in taus.tolist()], taus, 1e-8, 1e-9)


@pytest.mark.slow
def test_a_fit_names_the_boundary_and_the_simpler_family():
    gumbel, independent = draws_of(Gumbel(2.0)), np.random.default_rng(0).random((DRAWS, 2))
    for rows in (slice(0, 1000), slice(1000, 2000), slice(2000, 3000)):
        for kind, u, words in [
            (BB1, gumbel, ["boundary theta = 0", "fit Gumbel"]),
            (Tawn, gumbel, ["boundary psi", "try Gumbel"]),
            (Tawn, independent, ["boundary", "Independence"]),
        ]:
            result = fit(kind, u[rows], ranks=True)
            assert result.converged
            assert all(word in result.message for word in words), result.message


def logistic(theta, t):
    return ((0.4 * (1 - t)) ** theta + (0.9 * t) ** theta) ** (1 / theta) + 0.6 * (1 - t) + 0.1 * t


@pytest.mark.slow
def test_a_users_pickands_function_gives_what_the_closed_form_does(dtype):
    own, named = ExtremeValue(functools.partial(logistic, 2.5)), Tawn(2.5, 0.4, 0.9)
    u, tolerance = np.random.default_rng(0).random((16, 2)), 1e-9 if dtype is np.float64 else 2e-5
    for method in (
        lambda c: c.log_prob(u),
        lambda c: c.inverse_rosenblatt(u),
        lambda c: c.kendall_tau(),
        lambda c: c.pickands(u[:, 0]),
    ):
        assert_allclose(method(own), method(named), tolerance, tolerance)
    assert_allclose(named.pickands(u[:, 0]), logistic(2.5, u[:, 0]), tolerance)
    assert_allclose(pickle.loads(pickle.dumps(own)).log_prob(u), own.log_prob(u))


@pytest.mark.slow
def test_the_parameters_of_a_pickands_function_can_be_fitted():
    u = draws_of(Tawn(2.5, 0.4, 0.9))[:1000]
    result = fit(lambda p: ExtremeValue(lambda t: logistic(p, t)), u, init=2.0)
    named = fit(Tawn, u, fixed={"psi1": 0.4, "psi2": 0.9})
    assert_allclose(
        [result.params, result.stderr], [named.params["theta"], named.stderr["theta"]], 1e-5
    )
    assert np.isnan(jax.jit(lambda p: ExtremeValue(lambda t: 1 - p * t * (1 - t)).cdf(u[0]))(1.5))


def test_kendalls_distribution_of_an_extreme_value_copula():
    w = np.array([1e-9, 0.3, 1 - 1e-9])
    assert_allclose(Tawn(2.0, 1.0, 1.0).kendall_cdf(w), w - w * np.log(w) / 2)


def test_bad_input():
    for call, message in [
        (lambda: ExtremeValue(0.5), "takes a Pickands function"),
        (lambda: ExtremeValue(lambda t: 1 - 2 * t * (1 - t)), "lower bound"),
        (lambda: ExtremeValue(lambda t: 1 + t * (1 - t)), "upper bound"),
        (lambda: ExtremeValue(lambda t: 1 - 2 * (t * (1 - t)) ** 2), "not convex"),
        (
            lambda: ExtremeValue(lambda t: jnp.maximum(1 - t / 2, 0.7 + 0.3 * t)),
            "kink at t = 0.375",
        ),
        (lambda: ExtremeValue(lambda t: max(t, 1 - t)), "cannot be traced"),
        (lambda: ExtremeValue(lambda t: t * jnp.ones(3)), "one number"),
        (lambda: Galambos(1.0).pickands(1.5), "t = 1.5"),
        (lambda: Galambos.from_tau(-0.2), "tau = -0.2"),
        (lambda: BB1(1.0, 2.0, 101), "from 2 to 100"),
        (lambda: igjax.compare(GRID, "every"), '"extreme", "all"'),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
def test_a_tawn_fit_prefers_a_regular_maximum_to_a_spike():
    spiked = 0
    for seed in range(12):
        u = igjax.pseudo_obs(np.random.default_rng(seed).random((300, 2)).round(2))
        result = fit(Tawn, u)
        assert result.converged or "one row lies on a curve" in result.message
        spiked += not result.converged
    assert spiked <= 1


def test_the_wider_lists_of_compare():
    names = {
        key: set(usual_candidates(GRID, np.ones(len(GRID)), key)) for key in ("", "extreme", "all")
    }
    assert names[""] < names["extreme"] < names["all"]
    assert {"BB1", "BB6", "BB7", "BB8", "Galambos", "HuslerReiss", "Tawn"} <= names["extreme"]
    assert {"Plackett", "FGM"} <= names["all"] - names["extreme"]
