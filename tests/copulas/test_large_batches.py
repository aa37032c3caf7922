"""The routes that only a large batch takes, against those of a small one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import igjax
from igjax._jax import tuning
from igjax._numerics import Tails

pytestmark = pytest.mark.slow
FEW = 100


def points(rows, depth, dtype=float):
    """Pairs whose logits are uniform up to `depth`."""
    return expit(np.random.default_rng(0).uniform(-depth, depth, (rows, 2))).astype(dtype)


@pytest.mark.parametrize("kind", [igjax.Gumbel, igjax.Joe])
def test_unguarded_steps_give_the_quantiles_of_the_search(kind, dtype):
    def quantiles(theta, u):
        return kind(theta).condition({0: u[:, 0]}).icdf(u[:, 1])

    both = jax.jit(lambda theta, u: jax.jvp(lambda t: quantiles(t, u), (theta,), (theta,)))
    tolerance = 1e-11 if dtype is np.float64 else 2e-4
    central = points(tuning.PAIR_STEPS_FROM, 12, dtype)
    # One row on a face sends the whole batch to the search.
    for u in (central, np.vstack([[[1, 0.5], [0.5, 0]], central[2:]]).astype(dtype)):
        for theta in dtype([1.0, 1.001, 1.7, 30.0, 2000.0]):
            (found, slope), (expected, its_slope) = both(theta, u), both(theta, u[:FEW])
            assert_allclose(found[:FEW], expected, tolerance)
            assert_allclose(slope[2:FEW], its_slope[2:], 100 * tolerance, tolerance)


@pytest.mark.parametrize("kind", [igjax.generators.Gumbel, igjax.generators.Joe])
def test_unguarded_steps_suffice_for_ordinary_rows(kind):
    def steps(generator, u):
        generator = jax.tree.map(jnp.ravel, generator)
        log_s = generator._log_inverse(Tails.of(u[:, 0]))
        return generator._pair_step(log_s, jnp.log(-jnp.log(u[:, 1])))

    for theta in (1.2, 2.0, 10.0):
        assert np.isfinite(jax.jit(steps)(kind(theta), points(900, 10))).all()


def test_the_table_of_a_liouville_margin_and_its_slopes():
    @jax.jit
    def both(p, u):
        def density(p):
            return igjax.GammaLiouville(p[0], p[1:]).log_prob(u)

        return jax.jvp(density, (p,), (p * np.array([1.0, -0.6, 0.3]),))

    central = points(tuning.QUANTILE_TABLE_FROM.cpu, 14)
    # Rows beyond the table lie at both ends, and so are solved in different rounds.
    beyond = np.vstack([[[1e-30, 0.5]], central[1:-2], [[np.nan, 0.5], [1 - 1e-12, 1e-20]]])
    ends = np.arange(-FEW // 2, FEW // 2)
    for u in (central, beyond):
        for p in np.array([[1.4, 0.8, 2.7], [20.0, 0.2, 9.0]]):
            (found, slope), (expected, its_slope) = both(p, u), both(p, u[ends])
            assert_allclose(found[ends], expected, 1e-10, 1e-10)
            assert_allclose(slope[ends], its_slope, 1e-7, 1e-7)


def test_the_table_that_the_blocks_of_an_ig_density_share(dtype):
    def density(p, u):
        return igjax.IG(*p).log_prob(u)

    both = jax.jit(lambda p, u: jax.jvp(lambda p: density(p, u), (p,), (p,)))
    tolerance = 1e-11 if dtype is np.float64 else 2e-3
    central = points(3 * tuning.DJ_SHARED_TABLE_FROM.cpu, 9, dtype)
    for u in (central, np.vstack([[[0.3, 0], [0.3, 1], [np.nan, 0.5]], central[3:]]).astype(dtype)):
        for p in dtype([[5.0, 2.5], [0.01, 0.05], [100.0, 50.0], [1000.0, 200.0]]):
            (found, slope), (expected, its_slope) = both(p, u), both(p, u[:FEW])
            assert_allclose(found[:FEW], expected, tolerance, tolerance)
            assert_allclose(density(p, u)[:FEW], expected, tolerance, tolerance)
            assert_allclose(slope[3:FEW], its_slope[3:], 100 * tolerance, 100 * tolerance)


def test_many_draws_of_a_joint_are_the_quantiles_of_its_copulas_draws():
    laws = [stats.t(0.7), stats.t(30.0, 2.0), stats.lognorm(0.5), stats.gamma(3.0)]
    copula, rows = igjax.StudentT(0.5 * np.eye(4) + 0.5, 4.0), tuning.DRAWS_APART_FROM.cpu // 3
    u = np.asarray(copula.sample(jax.random.key(0), rows))
    found = np.asarray(igjax.Joint(copula, laws).sample(jax.random.key(0), rows))
    assert_allclose(
        np.transpose([law.cdf(x) for law, x in zip(laws, found.T, strict=True)]), u, 1e-11
    )


def test_gaussian_draws_come_from_the_normal_draws_of_jax(dtype):
    key = jax.random.key(0)
    found = igjax.Gaussian(np.eye(3)).sample(key, 2000)
    scores = np.asarray(jax.random.normal(jax.random.split(key)[0], (2000, 3), dtype), float)
    assert_allclose(found, stats.norm.cdf(scores), 1e-11 if dtype is np.float64 else 1e-4)


def test_the_table_of_h_in_float32():
    u = points(tuning.DJ_TABLE_FROM.cpu, 9, np.float32)
    density = jax.jit(lambda p, u: igjax.IG(*p).log_prob(u))
    for p in np.float32([[5.0, 2.5], [0.01, 0.05], [1e4, 60.0]]):
        expected = np.asarray(igjax.IG(*p.astype(float)).log_prob(u[:1000].astype(float)))
        with jax.enable_x64(False):
            assert_allclose(density(p, u)[:1000], expected, 1e-5, 1e-3)


@pytest.mark.parametrize(
    "build",
    [igjax.Joe, lambda t: igjax.Gaussian(1 / t)],
    ids=["Joe", "Gaussian"],
)
def test_two_reverse_derivatives_pass_through_the_vectorised_functions(build):
    def curvature(u):
        def total(theta):
            return build(theta).rosenblatt(u).mean() + build(theta).log_prob(u).mean()

        return jax.jit(jax.value_and_grad(jax.grad(total)))(jnp.asarray(2.5))

    u = np.random.default_rng(0).random((FEW, 2))
    many = np.tile(u, (tuning.OWN_LOG_FROM.cpu // FEW, 1))
    assert_allclose(curvature(many), curvature(u), 1e-10)
