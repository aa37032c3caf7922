"""A vine's values: against Gaussian copulas, against formulas in its pairs, and under JAX."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from families import Lopsided
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import ndtr, ndtri
from vines import gaussian_vine, random_correlation, random_edges

import igjax
from igjax import Clayton, Gaussian, Gumbel, Joe, Permuted, Reflected, Vine
from igjax.copulas.vine.evaluation import as_point
from igjax.testing._assertions import compilations, differences

KEY = jax.random.key(0)
CORR = np.array([[1, 0.6, -0.2], [0.6, 1, -0.7], [-0.2, -0.7, 1]])
PATH = gaussian_vine([(0, 1), (1, 2), (0, 2, 1)], CORR)
U = np.random.default_rng(0).uniform(0.02, 0.98, (16, 3))


def normal_law(corr, u, j, given):
    """The mean and the deviation of a column's normal score, given others."""
    slopes = np.linalg.solve(corr[np.ix_(given, given)], corr[given, j])
    return ndtri(u[:, given]) @ slopes, np.sqrt(1 - slopes @ corr[given, j])


def normal_density(corr, u):
    z = ndtri(u)
    return stats.multivariate_normal(cov=corr).logpdf(z) - stats.norm.logpdf(z).sum(-1)


def test_a_known_density(dtype):
    vine = Vine({(0, 1): Gumbel(2.0), (0, 2): Joe(2.0), (1, 2, 0): Clayton(2.0)})
    assert_allclose(found := vine.log_prob([0.3, 0.5, 0.7]), 0.4903498421, 1e-7)
    assert found.dtype == dtype


@given(st.integers(0, 10**6), st.integers(2, 7))
def test_gaussian_pairs_give_the_gaussian_copula(seed, dim):
    rng = np.random.default_rng(seed)
    corr, u = random_correlation(rng, dim), rng.uniform(0.01, 0.99, (16, dim))
    vine = gaussian_vine(random_edges(rng, dim), corr)
    assert_allclose(vine.log_prob(u), normal_density(corr, u), 1e-9, 1e-9)
    w = np.asarray(vine.rosenblatt(u))
    for k, j in enumerate(vine.order[1:], 1):
        mean, deviation = normal_law(corr, u, j, list(vine.order[:k]))
        assert_allclose(w[:, j], ndtr((ndtri(u[:, j]) - mean) / deviation), 1e-8)
    assert_allclose(vine.rosenblatt(vine.inverse_rosenblatt(u)), u, 1e-7)
    kept = list(vine.order[: max(dim - 2, 2)][::-1])
    if len(kept) > 2:
        expected = normal_density(corr[np.ix_(kept, kept)], u[:, kept])
        assert_allclose(vine.marginal(kept).log_prob(u[:, kept]), expected, 1e-9, 1e-9)


def test_both_tails_pass_from_tree_to_tree():
    # Column 0 given column 1 is within 1e-40 of 1, and then of 0.
    u = np.array([[1 - 2.0**-40, 1e-12, 0.5], [2.0**-40, 1 - 2.0**-40, 0.3]])
    assert_allclose(PATH.log_prob(u), normal_density(CORR, u), 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("strength", [0.6, 0.9995])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["outside", "traced"])
def test_one_column_given_all_the_others_by_quadrature(strength, wrap):
    corr = np.array([[1, strength, -0.4], [strength, 1, -0.4], [-0.4, -0.4, 1]])
    vine, u = gaussian_vine(PATH.pairs, corr), U.copy()
    u[0] = 1e-9, 1e-8, 0.999
    mean, deviation = normal_law(corr, u, 1, [0, 2])
    scores = np.linspace(-6, 5, len(u))
    x = ndtr(mean + deviation * scores)
    found = wrap(_middle)(vine, u, x, ndtr(scores))
    logs = stats.norm.logpdf(scores) - np.log(deviation) - stats.norm.logpdf(ndtri(x))
    for own, expected in zip(found, [ndtr(scores), x, logs], strict=True):
        assert_allclose(own, expected, 1e-8)


def _middle(vine, u, x, p):
    law = vine.condition({0: u[:, 0], 2: u[:, 2]})
    return law.cdf(x), law.icdf(p), law.log_prob(x)


@pytest.mark.slow
def test_conditional_draws_and_margins(dtype):
    margins = {"a": dist.Normal(1.0, 2.0), "b": dist.Normal(), "c": dist.Normal()}
    joint = igjax.Joint(PATH, margins)
    x = ndtri(U) * [2, 1, 1] + [1, 0, 0]
    expected = normal_density(CORR, U) + stats.norm.logpdf(ndtri(U)).sum(1) - np.log(2)
    assert_allclose(joint.log_prob(x), expected, 1e-5, 1e-5)
    assert_allclose(joint.cdf(x), PATH.cdf(U), 1e-4, 1e-7)
    assert_allclose(np.corrcoef(joint.sample(KEY, 10_000).T), CORR, atol=0.03)
    draws = joint.condition({"b": 1.5}).sample(KEY, 10_000)
    assert draws.dtype == dtype
    assert_allclose(draws.mean(0), [1 + 2 * 0.6 * 1.5, -0.7 * 1.5], atol=0.05)
    mean, deviation = normal_law(CORR, ndtr(np.array([[0.5, 0, -1]])), 1, [0, 2])
    law = joint.condition({"a": 2.0, "c": -1.0})
    assert_allclose(law.icdf(0.99), mean[0] + deviation * ndtri(0.99), 1e-5)
    assert_allclose(law.log_prob(0.3), stats.norm.logpdf(0.3, mean[0], deviation), 1e-5)
    assert stats.kstest(law.sample(KEY, 1000), stats.norm(mean, deviation).cdf).pvalue > 0.01


@pytest.mark.slow
def test_probabilities_and_measures_are_within_their_stated_errors():
    rng = np.random.default_rng(1)
    corr, u = random_correlation(rng, 5), rng.uniform(0.2, 0.99, (4, 5))
    vine, law = gaussian_vine(random_edges(rng, 5), corr), stats.multivariate_normal(cov=corr)
    assert_allclose(vine.cdf(u), law.cdf(ndtri(u)), atol=5e-4)
    assert_allclose(vine.survival(1 - u), law.cdf(ndtri(u)), atol=5e-4)
    assert_allclose(vine.kendall_tau_matrix(), 2 / np.pi * np.arcsin(corr), atol=3e-3)
    rhos = 6 / np.pi * np.arcsin(corr[np.triu_indices(5, 1)] / 2)
    assert_allclose(vine.spearman_rho(), rhos.mean(), atol=1e-3)


@pytest.mark.slow
def test_censored_and_missing_cells():
    masks = np.zeros((2, *U.shape), bool)
    masks[0, ::2, 0], masks[1, ::3, 1] = True, True
    found = igjax.Censored(PATH, right=masks[0], missing=masks[1]).log_prob(U)
    for u, right, missing, own in zip(
        U[:, None], masks[0, :, 0], masks[1, :, 1], found, strict=True
    ):
        exact = [0] * (not right) + [1] * (not missing) + [2]
        expected = normal_density(CORR[np.ix_(exact, exact)], u[:, exact])
        if right:
            mean, deviation = normal_law(CORR, u, 0, exact)
            expected = expected + stats.norm.logsf(ndtri(u[0, 0]), mean, deviation)
        assert_allclose(own, expected, atol=0.01)


@pytest.mark.slow
def test_any_pair_in_any_orientation_with_covariates():
    def build(theta):
        own = Lopsided(0.4)
        return Vine(
            {
                (1, 0): Reflected(Permuted(own, (1, 0)), axes=[0]),
                (1, 2): Clayton(theta),
                (2, 0, 1): Permuted(Reflected(own, axes=[1]), (1, 0)),
            }
        )

    theta = np.linspace(0.5, 4, len(U))
    first, second, top = (vine := build(theta)).pairs.values()
    given = [pair.condition({0: U[:, 1]}).cdf(U[:, j]) for pair, j in ((second, 2), (first, 0))]
    expected = first.log_prob(U[:, [1, 0]]) + second.log_prob(U[:, 1:])
    expected += top.log_prob(np.stack(given, 1))
    assert_allclose(vine.log_prob(U), expected, 1e-10, 1e-12)
    assert_allclose(jax.jit(lambda t: build(t).log_prob(U))(theta), expected, 1e-10, 1e-12)
    assert_allclose(vine.rosenblatt(vine.inverse_rosenblatt(U)), U, 1e-9)
    assert vine.sample(KEY, 3).shape == (3, len(U), 3)


@pytest.mark.slow
def test_draws_and_quadratures_have_derivatives():
    def statistic(x):
        vine = PATH.from_unconstrained(x)
        return vine.sample(KEY, 16).prod(1).mean() + vine.condition({0: 0.2, 2: 0.4}).icdf(0.9)

    x = PATH.to_unconstrained()
    assert_allclose(jax.jit(jax.grad(statistic))(x), differences(statistic, x), 1e-6)


def test_a_new_structure_compiles_nothing():
    rng = np.random.default_rng(2)

    def use(dim):
        vine = gaussian_vine(random_edges(rng, dim), random_correlation(rng, dim))
        vine = Vine({key: Reflected(pair, axes=[dim % 2]) for key, pair in vine.pairs.items()})
        u = vine.sample(KEY, 4)
        return vine.log_prob(u), vine.rosenblatt(u), vine.inverse_rosenblatt(u)

    use(4)
    with compilations() as compiled:
        use(7)
    assert not compiled


def test_a_traced_vine_has_one_copy_of_each_family():
    def exponentials(dim):
        vine = Vine.d_vine([Gumbel(2.0), Gaussian(0.3)], range(dim))
        return jax.jit(vine.log_prob).lower(jnp.zeros((5, dim))).as_text().count("exponential")

    assert exponentials(4) == exponentials(12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "pairs",
    [
        [igjax.Frank(theta) for theta in (-300.0, -2.0, 0.0, 7.0, 300.0)],
        [igjax.StudentT(*p) for p in ((0.0, 0.05), (-0.999, 3.0), (0.4, 1e6))],
        [igjax.BB8(*p) for p in ((1.0, 0.5), (4.0, 0.7), (30.0, 1.0))],
        [Gumbel(1.0), Gumbel(20.0)],
        [Gaussian(0.0), Gaussian(-0.9)],
    ],
    ids=lambda pairs: pairs[0]._label(),
)
def test_a_familys_shortcut_for_an_edge_is_the_generic_path(pairs):
    z = tuple(np.array(list(itertools.product([-150, -30, -2, 0, 0.1, 4, 40.0], repeat=2))).T)

    @jax.jit
    def both(pair, z):
        ways = type(pair)._h_functions, igjax.Copula._h_functions
        return [jnp.stack(way(pair, as_point(*z), z)) for way in ways]

    for pair in pairs:
        found, expected = np.array(both(pair, z))
        assert_allclose(found[0], expected[0], 1e-10, 1e-10)
        assert_allclose(*np.clip([found[1:], expected[1:]], -600, 600), 1e-10, 1e-10)
