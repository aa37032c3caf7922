"""What every copula promises."""

import copy
import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import FAMILIES
from helpers import compilations, differences
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import igjax

KEY = jax.random.key(0)
ROWS = 16
DRAWS = 20_000


def over(families):
    return pytest.mark.parametrize("family", families, ids=lambda family: family.name)


every_family = over(FAMILIES)
parametric = over([family for family in FAMILIES if family.typical])


def interior(dim, dtype=np.float64):
    """Always the same shape, so that each method is compiled once."""
    return np.random.default_rng(dim).uniform(0.05, 0.95, (ROWS, dim)).astype(dtype)


def tolerance(dtype):
    return 1e-11 if dtype is np.float64 else 5e-5


def weakly_typed(copula):
    """With Python floats, as the other tests have, so that nothing is compiled again."""
    return jax.tree.map(lambda leaf: leaf if leaf.ndim else float(leaf), copula)


def copulas(family):
    return [family.build(*params) for params in (family.typical, *family.extremes)]


@every_family
def test_dtype_and_shape_are_kept(family, dtype):
    copula = family.build(*family.typical)
    u = interior(copula.dim, dtype)
    assert (copula.batch_shape, copula.event_shape) == ((), (copula.dim,))
    for value in (copula.log_prob(u), copula.cdf(u)):
        assert (value.shape, value.dtype) == ((ROWS,), dtype)
    draws = copula.sample(KEY, (DRAWS,))
    assert (draws.shape, draws.dtype) == ((DRAWS, copula.dim), dtype)


@every_family
def test_density_is_the_mixed_derivative_of_the_cdf(family):
    copula = family.build(*family.typical)
    u, step = interior(copula.dim), 2e-4 if copula.dim == 2 else 2e-3
    signs = np.array(list(itertools.product((-1, 1), repeat=copula.dim)))
    mass = sum(sign.prod() * copula.cdf(u + step * sign) for sign in signs)
    assert_allclose(mass / (2 * step) ** copula.dim, np.exp(copula.log_prob(u)), 2e-3, 1e-5)


@every_family
def test_survival_follows_from_the_cdf(family):
    copula = family.build(*family.typical)
    u = interior(copula.dim)
    masks = np.array(list(itertools.product((False, True), repeat=copula.dim)))
    expected = sum((-1) ** mask.sum() * copula.cdf(np.where(mask, u, 1)) for mask in masks)
    assert_allclose(copula.survival(u), expected, atol=1e-12)


@every_family
def test_faces_and_corners(family, dtype):
    for copula in copulas(family):
        grid = np.array(list(itertools.product((0, 0.3, 1), repeat=copula.dim)), dtype)
        for start in range(0, len(grid), ROWS):
            u = np.resize(grid[start:], (ROWS, copula.dim))
            assert not np.isnan(copula.log_prob(u)).any(), copula
            assert not np.isnan(copula.rosenblatt(u)).any(), copula
            assert not np.isnan(copula.inverse_rosenblatt(u)).any(), copula
            known = (u == 0).any(1) | ((u < 1).sum(1) <= 1)
            assert_array_equal(copula.cdf(u)[known], u.min(1)[known])


@every_family
def test_outside_the_cube_and_nan_rows(family, dtype):
    copula = family.build(*family.typical)
    clean = interior(copula.dim, dtype)
    u = clean.copy()
    u[0, 0], u[1, -1], u[2, 0], u[3, -1], u[4, 0] = -0.1, 1.5, np.inf, np.nan, np.nan
    log_prob, cdf = copula.log_prob(u), copula.cdf(u)
    assert_array_equal(log_prob[:5], [-np.inf, -np.inf, -np.inf, np.nan, np.nan])
    assert_array_equal(log_prob[5:], copula.log_prob(clean)[5:])
    assert_array_equal(cdf, copula.cdf(np.clip(u, 0, 1)))
    assert_array_equal(np.flatnonzero(np.isnan(cdf)), [3, 4])
    assert_array_equal(np.flatnonzero(np.isnan(copula.inverse_rosenblatt(u)).any(1)), range(5))


@every_family
def test_draws_are_inside_and_uniform_and_follow_the_cdf(family, dtype):
    for copula in copulas(family):
        draws = np.asarray(copula.sample(KEY, (DRAWS,)))
        assert ((draws > 0) & (draws < 1)).all(), copula
        for column in draws.T:
            assert stats.kstest(column, "uniform").pvalue > 1e-4, copula
        u = interior(copula.dim, dtype)
        observed = (draws[:, None] <= u).all(-1).mean(0)
        assert_allclose(observed, copula.cdf(u), atol=4 * 0.5 / DRAWS**0.5, err_msg=repr(copula))


@every_family
def test_rosenblatt_round_trip(family, dtype):
    copula = family.build(*family.typical)
    w = interior(copula.dim, dtype)
    u = copula.inverse_rosenblatt(w)
    assert_allclose(copula.rosenblatt(np.asarray(u)), w, atol=10 * tolerance(dtype))
    assert_array_equal(u[:, 0], w[:, 0])


@every_family
@pytest.mark.parametrize("column", [0, -1])
def test_conditional_of_one_column(family, column):
    copula = family.build(*family.typical)
    u, column = interior(copula.dim), column % copula.dim
    law = copula.condition({j: u[:, j] for j in range(copula.dim) if j != column})
    x, step = u[:, column], 1e-5
    assert (law.batch_shape, law.event_shape) == ((ROWS,), ())
    slope = (law.cdf(x + step) - law.cdf(x - step)) / (2 * step)
    assert_allclose(slope, np.exp(law.log_prob(x)), 1e-6, 1e-9)
    assert_allclose(law.cdf(np.asarray(law.icdf(x))), x, atol=1e-10)
    assert_array_equal(law.cdf(np.resize([-1.0, 0, 1, 2], ROWS))[:4], [0, 0, 1, 1])


@every_family
def test_measures_agree_with_draws(family):
    copula = family.build(*family.typical)
    draws = np.asarray(copula.sample(KEY, (DRAWS,)))[:, :2].T
    pair = copula.marginal([0, 1])
    assert_allclose(pair.kendall_tau(), stats.kendalltau(*draws).statistic, atol=0.02)
    assert_allclose(pair.spearman_rho(), stats.spearmanr(*draws).statistic, atol=0.025)


@over([family for family in FAMILIES if family.independent is not None])
def test_independence_is_in_the_range(family, dtype):
    copula = family.build(*family.independent)
    u = interior(copula.dim, dtype)
    assert_allclose(copula.log_prob(u), 0, atol=tolerance(dtype))
    assert_allclose(copula.cdf(u), u.prod(1), atol=tolerance(dtype))
    assert_allclose(copula.inverse_rosenblatt(u), u, atol=tolerance(dtype))


@parametric
def test_derivatives_with_the_constructor_traced(family):
    u = interior(family.build(*family.typical).dim)
    params = np.array(family.typical)

    def total(params):
        return family.build(*params).log_prob(u).sum()

    def eager(params):
        return total([float(p) for p in params])

    gradient = jax.jit(jax.grad(total))
    assert_allclose(gradient(params), differences(eager, params), 1e-6, 1e-8)
    assert_allclose(jax.jit(jax.hessian(total))(params), differences(gradient, params), 1e-6, 1e-8)


@parametric
def test_second_derivatives_can_be_traced_through_a_compiled_vmap(family):
    def total(params):
        copula = family.build(*params)
        return jax.jit(jax.vmap(copula.log_prob))(interior(copula.dim)).sum()

    count = len(family.typical)
    assert jax.eval_shape(jax.hessian(total), np.array(family.typical)).shape == (count, count)


@pytest.mark.slow
@over([family for family in FAMILIES if family.name in ("Joe 3", "Nested", "ClaytonLiouville 3")])
@pytest.mark.parametrize("method", ["rosenblatt", "inverse_rosenblatt"])
def test_second_derivatives_through_a_loop_over_columns(family, method):
    def total(params):
        return getattr(family.build(*params), method)(interior(3)).sum()

    params, gradient = np.array(family.typical), jax.jit(jax.jacfwd(total))
    assert_allclose(jax.jit(jax.hessian(total))(params), differences(gradient, params), 1e-6, 1e-8)


@parametric
def test_parameters_broadcast_and_vmap(family):
    rows = [family.typical, *family.extremes]
    params = np.resize(rows, (ROWS, len(family.typical))).T
    copula = family.build(*params)
    u = interior(copula.dim)
    expected = [family.build(*map(float, p)).log_prob(u)[i] for i, p in enumerate(params.T)]
    assert copula.batch_shape == (ROWS,)
    assert_allclose(copula.log_prob(u), expected, 1e-11, 1e-11)
    assert_allclose(jax.vmap(lambda c, x: c.log_prob(x))(copula, u), expected, 1e-11, 1e-11)
    assert jax.vmap(family.build)(*params).batch_shape == (ROWS,)
    assert jax.eval_shape(lambda: copula.sample(KEY, (3,))).shape == (3, ROWS, copula.dim)


@parametric
def test_parameter_out_of_range(family):
    with pytest.raises(ValueError, match=r"\w+ = .* out of range.* [\[(].*, .*[\])]"):
        family.build(*family.invalid)
    traced = jax.jit(family.build)(*family.invalid)
    traced = weakly_typed(traced)
    u = interior(traced.dim)
    for value in (traced.log_prob(u), traced.cdf(u), traced.sample(KEY, (DRAWS,))):
        assert np.isnan(value).all()


@every_family
def test_methods_compile_once(family):
    first, *_, last = copulas(family) * 2
    u = interior(first.dim)
    first.log_prob(u), first.cdf(u), first.sample(KEY, (DRAWS,))
    with compilations() as compiled:
        last.log_prob(1 - u), last.cdf(1 - u), last.sample(KEY, (DRAWS,))
    assert compiled == []


@every_family
def test_survives_jit_pickle_and_copy(family):
    copula = family.build(*family.typical)
    u = interior(copula.dim)
    through_jit = weakly_typed(jax.jit(lambda c: c)(copula))
    for other in (through_jit, pickle.loads(pickle.dumps(copula)), copy.deepcopy(copula)):
        assert isinstance(other, igjax.Copula)
        assert repr(other) == repr(copula)
        assert_array_equal(other.log_prob(u), copula.log_prob(u))


@every_family
def test_bad_shapes_and_columns(family):
    copula = family.build(*family.typical)
    with pytest.raises(ValueError, match="transposed"):
        copula.log_prob(interior(copula.dim).T)
    with pytest.raises(ValueError, match=r"expected points of shape .* received \(\)"):
        copula.cdf(0.5)
    for columns in ([0, 0], [0, copula.dim], [-1, 0], [0.0, 1], ["u", "v"]):
        with pytest.raises(ValueError, match=f"from 0 to {copula.dim - 1}"):
            copula.marginal(columns)
    with pytest.raises(ValueError, match="at least two"):
        copula.marginal([0])
    with pytest.raises(ValueError, match=f"from 0 to {copula.dim - 1}"):
        copula.condition({copula.dim: 0.5})
    for given in ({}, dict.fromkeys(range(copula.dim), 0.5)):
        with pytest.raises(ValueError, match="between 1 and"):
            copula.condition(given)
    with pytest.raises(ValueError, match=r"column 0 = 1.5 is out of range.*\[0, 1\]"):
        copula.condition({0: 1.5})
    with pytest.raises(NotImplementedError, match=r"no quantile function.*condition"):
        copula.icdf(0.5)
    with pytest.raises(ValueError, match="JAX key first"):
        copula.sample(1000)
    with pytest.raises(ValueError, match="sample_shape"):
        copula.sample(KEY, (1e3,))


@every_family
def test_empty_batch(family):
    copula = family.build(*family.typical)
    assert copula.log_prob(jnp.zeros((0, copula.dim))).shape == (0,)
