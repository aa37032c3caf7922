import functools
import json
import pathlib

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.interpolate import RegularGridInterpolator

import igjax
from igjax import Gaussian, Independence, Kernel

FIXTURES = pathlib.Path(__file__).parents[2] / "fixtures" / "v3"
KNOTS = np.r_[0, stats.norm.cdf(np.linspace(-3.25, 3.25, 30))[1:-1], 1]
MASSES = np.convolve(np.diff(KNOTS), [0.5, 0.5])
POINTS = np.random.default_rng(0).uniform(size=(16, 2))


def valley(rows=1000, seed=0):
    """A pair with no tau, in which the second column is high at both ends of the first."""
    x, error = np.random.default_rng(seed).normal(size=(2, rows))
    return np.column_stack([x, x**2 + error])


@functools.cache
def fitted():
    return igjax.fit(Kernel, valley(), ranks=True)


def integral(values, first, second):
    """Integrate SciPy's interpolant over a box. Between knots the midpoint rule is exact."""
    cuts = [np.unique(np.clip(KNOTS, *ends)) for ends in (first, second)]
    middles = np.stack(np.meshgrid(*((c[1:] + c[:-1]) / 2 for c in cuts), indexing="ij"), -1)
    density = RegularGridInterpolator((KNOTS, KNOTS), values)(middles)
    return np.diff(cuts[0]) @ density @ np.diff(cuts[1])


def test_the_density_and_its_integrals_against_scipy(dtype):
    copula, tolerance = fitted().model, 1e-10 if dtype is np.float64 else 2e-5
    u = np.vstack([POINTS[:12], [[1e-9, 1e-7], [1e-6, 0.5], [1 - 2**-20, 1 - 2**-22], [0.5, 1e-8]]])
    u, values = u.astype(dtype), copula.values
    assert_array_equal(copula.knots, KNOTS)
    exact = RegularGridInterpolator((KNOTS, KNOTS), values)(u.astype(float))
    assert_allclose(np.exp(copula.log_prob(u)), exact, 10 * tolerance)
    rows = u.tolist()
    assert_allclose(copula.cdf(u), [integral(values, (0, a), (0, b)) for a, b in rows], tolerance)
    above = [integral(values[::-1, ::-1], (0, 1 - a), (0, 1 - b)) for a, b in rows]
    assert_allclose(copula.survival(u), above, tolerance)


@given(st.floats(1e-12, 1 - 1e-12), st.floats(1e-12, 1 - 1e-12))
def test_a_conditional_cdf_undoes_its_inverse_in_relative_terms(first, level):
    copula = fitted().model
    found = copula.rosenblatt(copula.inverse_rosenblatt(np.array([first, level])))[1]
    assert_allclose(found, level, 1e-8)


def test_the_measures_against_quadrature():
    copula = igjax.fit(Kernel, valley() + valley()[:, :1], ranks=True).model
    nodes = (KNOTS[:-1, None] + np.outer(np.diff(KNOTS), 0.5 + np.array([-1, 1]) / 12**0.5)).ravel()
    u = np.stack(np.meshgrid(nodes, nodes), -1).reshape(-1, 2)
    areas, cdf = np.outer(*[np.diff(KNOTS).repeat(2) / 2] * 2).ravel(), np.asarray(copula.cdf(u))
    assert_allclose(copula.kendall_tau(), 4 * areas @ (cdf * np.exp(copula.log_prob(u))) - 1, 1e-9)
    assert_allclose(copula.spearman_rho(), 12 * areas @ cdf - 3, 1e-9)
    assert_array_equal(copula.tail_dependence(), 0)


def test_a_grid_is_rescaled_to_uniform_margins_and_keeps_its_odds():
    rough = fitted().model.values * np.random.default_rng(0).uniform(0.95, 1.05, (30, 30))
    values = Kernel(rough).values
    assert_allclose([values @ MASSES, MASSES @ values], 1, 1e-12)
    assert_allclose(np.diff(np.diff(np.log(values / rough)).T), 0, atol=1e-12)
    assert_allclose(jax.jit(Kernel)(rough).values, values, 1e-10)
    assert_array_equal(Kernel(rough, rescale=False).values, rough)


def test_the_estimate_finds_what_no_family_does_and_its_aic_is_honest():
    result, new = fitted(), igjax.pseudo_obs(valley(20_000, 1))
    assert_allclose([result.model.values @ MASSES, MASSES @ result.model.values], 1, 1e-12)
    assert_allclose(result.loglik, result.model.log_prob(igjax.pseudo_obs(valley())).sum())
    assert_allclose(result.aic, 2 * result.model.dof - 2 * result.loglik)
    # The true mean is the mutual information, h(x² + e) − h(e).
    truth = stats.differential_entropy(valley(200_000, 2)[:, 1]) - stats.norm.entropy()
    assert 0.85 * truth < np.mean(result.model.log_prob(new)) < truth
    assert "Kernel smoothing of ranks" in str(result)

    fits = [igjax.fit(Kernel, valley(300, seed), ranks=True) for seed in range(20)]
    optimism = [own.loglik - 300 * np.mean(own.model.log_prob(new)) for own in fits]
    assert_allclose(np.mean([own.model.dof for own in fits]), np.mean(optimism), 0.5)


@pytest.mark.parametrize("rho", [0.9, 0.99])
def test_strong_dependence_is_not_blurred(rho):
    x = np.random.default_rng(0).multivariate_normal([0, 0], [[1, rho], [rho, 1]], 1000)
    tau = igjax.fit(Kernel, x, ranks=True).model.kendall_tau()
    assert_allclose(tau, 2 / np.pi * np.arcsin(rho), atol=0.015)


def test_noise_seldom_beats_independence():
    x = np.random.default_rng(0).normal(size=(100, 50, 2))
    assert (igjax.fit_many([Independence, Kernel], x, ranks=True).family == "Kernel").mean() < 0.2


def test_weights_count_as_repeats_and_an_orientation_changes_nothing():
    x, counts = valley(300), np.arange(300) % 3
    repeated = igjax.fit(Kernel, x.repeat(counts, 0), ranks=True)
    weighted = igjax.fit(Kernel, x, ranks=True, weights=counts)
    assert_allclose(weighted.model.values, repeated.model.values, 1e-7)
    plain = igjax.fit(Kernel, x, ranks=True)
    small = igjax.fit(Kernel, x, ranks=True, weights=np.full(300, 1e-3))
    assert_allclose(small.model.dof, plain.model.dof, 0.02)
    turned = igjax.fit(igjax.Permuted(igjax.Reflected(plain.model, [1]), (1, 0)), x, ranks=True)
    assert_allclose(turned.model.log_prob(POINTS), plain.model.log_prob(POINTS), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("ties", ["average", "interval"])
def test_heavy_ties_make_no_spikes(ties):
    z = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 2000)
    x = np.column_stack([z[:, 0].clip(0), z[:, 1].round()])
    result = igjax.fit(Kernel, x, ranks=True, ties=ties)
    corners = stats.norm.cdf([[0, -0.5], [0, 0.5], [1, 1.5], [1.5, 0.5]])
    assert_allclose(result.model.cdf(corners), Gaussian(0.7).cdf(corners), atol=0.012)
    held = igjax.fit(result.model, x, ranks=True, ties=ties, fixed="values")
    assert_allclose([held.loglik, held.aic], [result.loglik, result.aic], 1e-6)
    rival = igjax.fit(Gaussian, x, ranks=True, ties=ties)
    assert abs(result.loglik - rival.loglik) < 30


def test_every_way_to_choose_gives_the_same_kernel():
    listed, x = [Independence, Gaussian, Kernel], valley()
    many = igjax.fit_many(listed, np.stack([x, x]), ranks=True)
    vine = igjax.learn_vine(x, listed)
    for result in (igjax.compare(x, listed).best, many[1], vine):
        assert_allclose([result.aic, result.bic], [fitted().aic, fitted().bic], 1e-9)
    assert_allclose(vine.model.pairs[0, 1].values, fitted().model.values, 1e-9)
    assert not many.to_pandas().columns.str.startswith("values").any()
    assert_array_equal(many.apply(lambda copula: copula.nobs), 1000)


@pytest.mark.slow
def test_in_a_vine_it_is_held_and_listed_as_held():
    x = np.column_stack([valley(), valley()[:, 1] + np.random.default_rng(1).normal(size=1000)])
    vine = igjax.Vine({(0, 1): fitted().model, (1, 2): Gaussian(0.1)})
    result, alone = igjax.fit(vine, x, ranks=True), igjax.fit(Gaussian, x[:, 1:], ranks=True)
    assert result.names == ["1,2.corr"]
    assert_array_equal(result.params["0,1.values"], fitted().model.values)
    assert_allclose(result.aic, fitted().aic + alone.aic, 1e-7)
    post = igjax.posterior(vine, x[:200], ranks=True, draws=100, warmup=100, chains=1)
    assert_allclose(post.params["1,2.corr"].mean(), alone.params["corr"][0, 1], atol=0.05)
    for text in (str(result), str(post)):
        assert "0,1.values" in text
        assert "is held at what was estimated" in " ".join(text.split())


@pytest.mark.slow
def test_a_traced_vine_agrees_with_its_steps_and_differentiates_its_grids():
    def vine(share, theta):
        mixed = Kernel(1 - share + share * fitted().model.values, rescale=False)
        turned = igjax.Reflected(fitted().model, [0])
        return igjax.Vine({(0, 1): mixed, (1, 2): igjax.Gumbel(theta), (0, 2, 1): turned})

    def total(x):
        return vine(*x).log_prob(np.column_stack([POINTS, POINTS[::-1, 0]])).sum()

    x = np.array([0.7, 1.5])
    value, gradient = jax.jit(jax.value_and_grad(total))(x)
    assert_allclose(value, total(x), 1e-11)
    assert_allclose(
        gradient, [(total(x + h) - total(x - h)) / 2e-6 for h in 1e-6 * np.eye(2)], 1e-6
    )


@pytest.mark.slow
def test_margins_around_a_held_kernel_have_the_errors_of_their_estimates():
    truth = igjax.Joint(fitted().model, [dist.Normal(3.0, 1.0), dist.Normal(70.0, 10.0)])
    fits = [igjax.fit(truth, x) for x in np.asarray(truth.sample(jax.random.key(0), (30, 300)))]
    assert all(own.converged for own in fits)
    estimates, errors = ([own.to_pandas()[c] for own in fits] for c in ("estimate", "stderr"))
    assert_allclose(np.mean(errors, 0), np.std(estimates, 0), 0.35)


@pytest.mark.slow
def test_a_bootstrap_estimates_it_again():
    result = igjax.fit(Kernel, valley(200) + valley(200)[:, :1], ranks=True)
    spread = igjax.bootstrap(result, lambda c: c.kendall_tau(), replicates=40).stderr
    taus = [stats.kendalltau(*(valley(200, s) + valley(200, s)[:, :1]).T)[0] for s in range(200)]
    assert_allclose(spread, np.std(taus), 0.35)


def test_what_lies_beyond_its_data_says_so():
    copula = fitted().model
    assert igjax.return_period(copula, [0.95, 0.95]) < 100
    copula.condition({0: 0.9}).icdf(0.95)
    with pytest.warns(
        RuntimeWarning, match="period lies beyond the data.*only 1 in 1,000.*no tail"
    ):
        igjax.return_period(copula, [0.9999, 0.9999])
    for first, level in (0.5, 0.9999), (0.9999, 0.9):
        with pytest.warns(RuntimeWarning, match="quantile lies beyond the data"):
            copula.condition({0: first}).icdf(level)


@pytest.mark.slow
def test_it_says_so_from_inside_a_joint_of_a_vine():
    joint = igjax.learn_vine(pd.DataFrame(valley(), columns=["a", "b"]), [Kernel]).joint
    with pytest.warns(RuntimeWarning, match="period lies beyond the data"):
        igjax.return_period(joint, {"a": 5.0, "b": 25.0})
    with pytest.warns(RuntimeWarning, match="quantile lies beyond the data"):
        joint.condition({"a": 5.0}).icdf(0.9)


def test_files(tmp_path):
    igjax.save(fitted(), path := tmp_path / "fit.json")
    assert json.loads(path.read_text())["version"] == 3
    loaded = igjax.load(path)
    assert str(loaded) == str(fitted())
    assert_array_equal(loaded.model.values, fitted().model.values)
    assert (loaded.model.dof, loaded.model.nobs) == (fitted().model.dof, 1000)
    expected = json.loads((FIXTURES / "expected.json").read_text())["Kernel"]
    assert_allclose(igjax.load(FIXTURES / "Kernel.json").log_prob(POINTS), expected, 1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Kernel(1 - 2 * np.eye(5)), r"values\[0, 0\] = -1.0 is out of range.*a density"),
        (lambda: Kernel(np.ones((30, 20))), r"square grid.*\(30, 20\)"),
        (lambda: Kernel(np.ones(30)), "square grid"),
        (lambda: Kernel(np.full((30, 30), 2.0)), "far from uniform margins"),
        (lambda: Kernel(np.eye(30), rescale=False), "far from uniform margins"),
        (lambda: igjax.fit(Kernel, valley(19), ranks=True), "too few rows for Kernel.*19.*20"),
        (lambda: igjax.learn_vine(valley(19), [Kernel]), "too few rows for Kernel"),
        (lambda: igjax.fit(Kernel, np.tile(valley(), 2), ranks=True), "2 columns"),
        (
            lambda: igjax.fit(Kernel, valley(), ranks=True, method="itau"),
            "does not apply to Kernel",
        ),
        (lambda: igjax.posterior(Kernel, valley(), ranks=True), "posterior does not apply"),
        (lambda: igjax.fit(Kernel(np.ones((5, 5))), valley(), ranks=True), "30 knots"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
