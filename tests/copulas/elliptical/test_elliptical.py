import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import igjax
from igjax import Gaussian, StudentT
from igjax._numerics import Tails
from igjax.testing._assertions import differences

KEY = jax.random.key(0)
CORR = np.array([[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]])
U = np.array([[0.3, 0.6, 0.5], [0.9, 0.2, 0.7], [1e-9, 1e-7, 0.4], [0.5, 1 - 1e-9, 0.01]])
LAWS = {
    "Gaussian": (Gaussian(CORR), stats.norm(), stats.multivariate_normal(cov=CORR)),
    "StudentT": (StudentT(CORR, 3.3), stats.t(3.3), stats.multivariate_t(shape=CORR, df=3.3)),
}
both = pytest.mark.parametrize("name", LAWS)


@pytest.mark.slow
@both
def test_density_against_scipy(name, dtype):
    copula, margin, law = LAWS[name]
    u = U if dtype is np.float64 else U[:3].astype(dtype)
    z = margin.ppf(u.astype(float))
    tolerance = 1e-9 if dtype is np.float64 else 1e-4
    assert_allclose(
        copula.log_prob(u), law.logpdf(z) - margin.logpdf(z).sum(1), tolerance, tolerance
    )


@pytest.mark.slow
@both
def test_cdf_and_conditionals_in_three_dimensions(name):
    copula, margin, law = LAWS[name]
    options = {"maxpts": 10**6, "random_state": 0} if name == "StudentT" else {}
    assert_allclose(copula.cdf(U[:2]), law.cdf(margin.ppf(U[:2]), **options), atol=1e-4)
    assert_allclose(copula.survival(1 - U[:2]), copula.cdf(U[:2]), atol=1e-4)
    pair = copula.marginal([2, 0]).cdf(U[:, [2, 0]])
    assert_allclose(copula.cdf(U * [1, 0, 1] + [0, 1, 0]), pair, atol=1e-5)

    draws = np.asarray(copula.sample(KEY, (20_000,)))
    w = np.asarray(copula.rosenblatt(draws))
    assert_allclose(np.corrcoef(abs(w - 0.5).T), np.eye(3), atol=0.025)
    assert min(stats.kstest(column, "uniform").pvalue for column in w.T) > 1e-3
    assert_allclose(copula.inverse_rosenblatt(w), draws, atol=1e-11)
    joe = (8 * (draws[:10_000] < draws[10_000:]).all(1).mean() - 1) / 3
    assert_allclose(copula.kendall_tau(), joe, atol=0.04)


def pair_by_conditioning(rho, df, h, k):
    """P(X ≤ h, Y ≤ k) and the two margins."""

    def cdf(x, df):
        if df == mp.inf:
            return mp.ncdf(x)
        tail = mp.betainc(df / 2, 0.5, 0, df / (df + x * x), regularized=True) / 2
        return tail if x < 0 else 1 - tail

    def integrand(x):
        if df == mp.inf:
            return mp.npdf(x) * cdf((k - rho * x) / mp.sqrt(1 - rho**2), df)
        density = (1 + x * x / df) ** (-(df + 1) / 2) / mp.sqrt(df) / mp.beta(df / 2, 0.5)
        return density * cdf(
            (k - rho * x) / mp.sqrt((1 - rho**2) * (df + x * x) / (df + 1)), df + 1
        )

    cuts = [h - d for d in (mp.inf, 1e4, 300, 30, 5, 1, 0.3, 0.1, 0.03, 0.01, 0)]
    scale = integrand(mp.mpf(h))  # mpmath's test of convergence is absolute
    return [
        float(v)
        for v in (scale * mp.quad(lambda x: integrand(x) / scale, cuts), cdf(h, df), cdf(k, df))
    ]


@pytest.mark.slow
@pytest.mark.parametrize("df", [mp.inf, 2.5])
def test_the_pair_cdf_keeps_its_digits_in_the_tails(df):
    cases = [
        (0.7, -0.4, 1.1),
        (-0.9, -2.0, -3.0),
        (0.999, -7.0, -6.9),
        (0.2, -1.0, 1.0001),
        (0.0, -9.0, 0.0),
    ]
    with mp.workdps(20):
        expected, *u = np.transpose(
            [pair_by_conditioning(r, mp.mpf(df), h, k) for r, h, k in cases]
        )
    rho = np.array([case[0] for case in cases])
    copula = Gaussian(rho) if df == mp.inf else StudentT(rho, df)
    assert_allclose(copula.cdf(np.transpose(u)), expected, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("df", [[], pytest.param([3.0], marks=pytest.mark.slow)], ids=list(LAWS))
def test_two_derivatives_of_the_pair_cdf_where_the_columns_sum_to_one(df):
    def cdf(p):
        return (StudentT if df else Gaussian)(*p[2:]).cdf(p[:2])

    gradient = jax.jit(jax.grad(cdf))
    for point in ([0.25, 0.75], [0.3, 0.7], [0.3, 0.7 + 1e-13]):
        p = np.array([*point, 0.4, *df])
        assert_allclose(gradient(p), differences(cdf, p), 1e-6, 1e-9)
        assert_allclose(jax.jacfwd(gradient)(p), differences(gradient, p), 1e-5, 1e-7)


@pytest.mark.slow
def test_student_measures_and_limit():
    copula = StudentT(0.5, 3.0)
    assert_allclose(copula.tail_dependence(), copula.cdf([1e-30, 1e-30]) / 1e-30, 1e-8)
    assert_allclose(StudentT(0.5, 1e9).log_prob(U[:2, :2]), Gaussian(0.5).log_prob(U[:2, :2]), 1e-7)
    assert_allclose(StudentT(0.5, 1e9).spearman_rho(), Gaussian(0.5).spearman_rho(), 1e-7)
    nodes, weights = np.polynomial.legendre.leggauss(60)
    grid = np.stack(np.meshgrid(nodes, nodes), -1) / 2 + 0.5
    assert_allclose(copula.spearman_rho(), 3 * weights @ copula.cdf(grid) @ weights - 3, 1e-6)


@pytest.mark.slow
def test_a_gaussian_fit_has_the_known_errors():
    u = Gaussian(CORR).sample(KEY, (4000,))
    result, pairs = igjax.fit(Gaussian, u, ranks=True), np.triu_indices(3, 1)
    assert result.names == ["corr[0, 1]", "corr[0, 2]", "corr[1, 2]"]
    errors = (1 - CORR**2) / 4000**0.5
    assert_allclose(result.stderr["corr"], errors, 0.1)
    assert (abs(result.params["corr"] - CORR) <= 3.5 * errors).all()
    assert_allclose(result.model.corr, result.params["corr"])
    lower, upper = result.confint()["corr"]
    assert_allclose((upper - lower)[pairs], 3.92 * result.stderr["corr"][pairs], 0.01)


@pytest.mark.slow
def test_df_is_fitted_and_runs_to_the_gaussian_limit():
    result = igjax.fit(StudentT, StudentT(0.5, 4.0).sample(KEY, (1500,)))
    assert abs(result.params["df"] - 4) < 3 * result.stderr["df"] < 3
    # On a ring, one column is never extreme when the other is.
    angle = np.random.default_rng(0).uniform(0, 2 * np.pi, 1500)
    ring = np.column_stack([np.cos(angle), np.sin(angle + 0.3)])
    light = igjax.fit(StudentT, igjax.pseudo_obs(ring))
    assert "boundary df → inf" in light.message
    assert "Gaussian" in light.message


def test_bad_input():
    for corr, message in [
        (1.0, r"corr = 1.0 is out of range"),
        (np.ones((2, 3)), r"shape \(2, 3\)"),
        (2 * np.eye(2), "diagonal that is not 1"),
        ([[1, 0.2], [0.3, 1]], "not symmetric"),
        (1.9 * np.eye(3) - 0.9, "not positive definite"),
    ]:
        with pytest.raises(ValueError, match=message):
            Gaussian(corr)
    assert np.isnan(jax.jit(lambda c: Gaussian(c).log_prob(U))(1.9 * np.eye(3) - 0.9)).all()


def test_gaussian_from_tau(dtype):
    assert Gaussian.from_tau(1 / 3).corr == pytest.approx(0.5)
    taus = np.array([[-0.9, 0.0], [0.2, 0.7]], dtype)
    assert_allclose(Gaussian.from_tau(taus).kendall_tau(), taus, atol=1e-6)
    assert np.isnan(jax.jit(lambda tau: Gaussian.from_tau(tau).kendall_tau())(1.5))
    with pytest.raises(ValueError, match=r"tau = 1.5 .*\(-1, 1\)"):
        Gaussian.from_tau(1.5)


def test_a_student_tail_beside_a_score_whose_square_overflows(dtype):
    # Far out, T(t) ∝ |t|^−ν, so that the conditional cdf is a power of u.
    df, u = 0.25, np.array([1e-20, 1e-50] if dtype == np.float64 else [1e-3, 1e-6])
    law = StudentT(dtype(0.0), dtype(df)).condition({0: dtype(0.5)})
    near = stats.t.cdf(stats.t.ppf(u[0], df) * np.sqrt((df + 1) / df), df + 1)
    expected = near * (u / u[0]) ** ((df + 1) / df)
    assert_allclose(law.cdf(u.astype(dtype)), expected, 1e-9 if dtype == np.float64 else 1e-4)


def test_the_quick_normal_cdf_is_the_careful_one():
    z = np.array([-25, -8, -1, -0.999, 0, 0.3, 2, 8, 25.0])
    u = expit(np.stack(np.meshgrid(z, z), -1).reshape(-1, 2))
    quick = jax.jit(lambda rho: Gaussian(rho)._cdf_to_rounding(Tails.of(jnp.asarray(u))))
    for rho in -0.9999, -0.6, 0.0, 0.95, 0.9999:
        assert_allclose(quick(rho), Gaussian(rho).cdf(u), 0, 1e-13)
