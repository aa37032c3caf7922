"""Laws of a vine given any columns, and vines that keep their ties."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import ndtr, ndtri
from vines import gaussian_vine, random_correlation, random_edges

import igjax
from igjax import IG, Gaussian, Interval, Joint, Vine, learn_vine
from igjax.testing._assertions import compilations

KEY = jax.random.key(0)


def stressed(seed, dim):
    """Give a Gaussian vine's law given three columns, with its exact mean and covariance."""
    rng = np.random.default_rng(seed)
    corr, (given, rest) = random_correlation(rng, dim), np.split(rng.permutation(dim), [3])
    z, rest = np.array([4.0, *rng.uniform(-4, 4, 2)]), np.sort(rest)
    slopes = np.linalg.solve(corr[np.ix_(given, given)], corr[np.ix_(given, rest)]).T
    joint = Joint(gaussian_vine(random_edges(rng, dim), corr), [dist.Normal()] * dim)
    law = joint.condition(dict(zip(given.tolist(), z, strict=True)))
    return law, rest, slopes @ z, corr[np.ix_(rest, rest)] - slopes @ corr[np.ix_(given, rest)]


@pytest.mark.parametrize("seed", [2, 3, 4])
def test_draws_given_any_columns_have_the_gaussian_moments(seed, dtype):
    law, _, mean, cov = stressed(seed, 6)
    x = law.sample(KEY, 10_000)
    assert (law.approximate, x.dtype) == (True, dtype)
    assert_allclose(x.mean(0), mean, atol=0.04)
    assert_allclose(np.cov(x.T), cov, atol=0.05)


def test_a_new_set_of_columns_compiles_nothing():
    stressed(2, 6)[0].sample(KEY, 10_000)
    with compilations() as compiled:
        stressed(3, 6)[0].sample(KEY, 10_000)
    assert not compiled


@pytest.mark.slow
def test_one_selected_column_is_right_far_into_its_tails():
    law, rest, mean, cov = stressed(2, 6)
    own, exact = law.marginal([rest[1]]), stats.norm(mean[1], np.sqrt(cov[1, 1]))
    p = np.array([1e-6, 0.01, 0.5])
    assert_allclose(own.cdf(exact.ppf(p)), p, 0.03)
    assert_allclose(exact.sf(own.icdf(1 - p)), p, 0.03)
    assert_allclose(own.mean, mean[1], atol=0.01)


@pytest.mark.slow
def test_ig_pairs_match_rejection_sampling():
    vine = Vine.d_vine([IG(20.0, 2.0), Gaussian(-0.3)], order=range(4))
    u = np.asarray(vine.sample(KEY, 200_000))
    kept = u[(u[:, 0] > 0.8) & (abs(u[:, 3] - 0.3) < 0.05), 1:3]
    found = np.asarray(vine.condition({0: Interval(0.8, 1), 3: 0.3}).sample(KEY, 10_000))
    for way in ([1, 0], [0, 1], [1, -1]):
        assert stats.ks_2samp(kept @ way, found @ way).pvalue > 0.005


@pytest.mark.slow
def test_a_marginal_without_a_vine_of_its_own(tmp_path):
    pair = Vine.d_vine([Gaussian(0.8)], order=range(4)).marginal([3, 0])
    u = np.array([[0.3, 0.6], [1e-3, 1e-4]])
    assert_allclose(pair.cdf(u), Gaussian(0.512).cdf(u), 0.02)
    assert_allclose(pair.log_prob(u), Gaussian(0.512).log_prob(u), atol=0.02)
    found = pair.condition({0: 0.99}).icdf(0.5)
    assert_allclose(found, ndtr(0.512 * ndtri(0.99)), 0.005)
    igjax.save(pair, tmp_path / "pair.json")
    assert repr(igjax.load(tmp_path / "pair.json")) == repr(pair)


@pytest.fixture(scope="module")
def tied():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(4, 2000))
    flag = 0.9 * z[0] + 0.44 * z[1] > 0.3
    x = np.column_stack([2.5 * flag + z[2], flag, 2.5 * flag + 0.2 * z[2] + z[3]])
    return x, learn_vine(x, [Gaussian], ties="interval", structure=[(0, 1), (1, 2), (0, 2, 1)])


@pytest.mark.slow
def test_a_vine_with_ties_has_the_dependence_that_was_fitted(tied):
    x, result = tied
    draws, exact = result.simulate(20_000), stats.spearmanr(x[:, ::2])[0]
    assert_allclose(stats.spearmanr(draws[:, ::2])[0], exact, atol=0.025)
    without = Vine(result.model.pairs).sample(KEY, 20_000)
    assert stats.spearmanr(without[:, ::2])[0] > exact + 0.08
    assert_allclose(result.model.log_prob(igjax.pseudo_obs(x)).sum(), result.loglik, 2e-3)
    law, seen = result.joint.condition({1: 1}), draws[draws[:, 1] == 1, ::2]
    assert_allclose(np.cov(law.sample(KEY, 20_000).T), np.cov(seen.T), atol=0.06)
    assert not igjax.fit(result.model, x, ranks=True, method="sequential").model.ties
    with pytest.warns(UserWarning, match=r"ties of columns \[1\] are not written"):
        igjax.compat.vinecopulib.to_json(result.model)


TIED = Vine(
    {(0, 1): igjax.Reflected(Gaussian(0.7), [1]), (2, 1): Gaussian(0.6), (0, 2, 1): Gaussian(0.3)},
    ties={1: [(0, 0.4), (0.9, 1)]},
)


@pytest.mark.slow
def test_a_vine_with_ties_is_one_copula_by_every_route():
    u, corner = np.asarray(TIED.sample(KEY, 20_000)), np.array([0.7, 0.25, 0.5])
    assert min(stats.kstest(column, "uniform").pvalue for column in u.T) > 0.005
    assert_allclose(TIED.cdf(corner), (u < corner).all(1).mean(), 0.08)
    assert_allclose(TIED.inverse_rosenblatt(TIED.rosenblatt(u[:50])), u[:50], 1e-8)
    assert_allclose(jax.jit(TIED.log_prob)(u[:50]), TIED.log_prob(u[:50]), 1e-9)
    # The density is the Jacobian of the transform, which is triangular.
    steps = (TIED.rosenblatt(u[:50] + h) - TIED.rosenblatt(u[:50]) for h in 1e-7 * np.eye(3))
    jacobian = np.prod([step[:, j] / 1e-7 for j, step in enumerate(steps)], 0)
    assert_allclose(np.log(jacobian), TIED.log_prob(u[:50]), atol=1e-3)


@pytest.mark.slow
def test_sensitivities_through_ties_match_differences():
    def measured(shift, **options):
        vine = TIED._replace(TIED.params | {"0,1.corr": 0.7 + shift})
        return igjax.risk(vine, lambda u: u[0] + u[2], 0.8, draws=2**15, **options)

    up, down = (measured(shift, sensitivities=False).es for shift in (0.1, -0.1))
    assert_allclose(measured(0).sensitivities["0,1.corr"], (up - down) / 0.2, 0.1)
