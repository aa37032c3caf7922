"""Mixtures of copulas."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import igjax
from igjax import Clayton, Gaussian, Mixture, Reflected, fit

KEY = jax.random.key(0)
U = np.array([[0.3, 0.6, 0.5], [0.7, 0.55, 0.1]])


def normal_draws(*parts):
    rng = np.random.default_rng(0)
    z = [rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], rows) for rho, rows in parts]
    return stats.norm.cdf(np.concatenate(z))


@pytest.mark.slow
def test_three_columns_weigh_their_conditionals_by_the_density_of_the_given():
    parts, weights = [Clayton(2.0, 3), Reflected(Clayton(1.0, 3))], [0.3, 0.7]
    mixture = Mixture(parts, weights)
    posterior = np.array(
        [
            w * np.exp(c.marginal([0, 1]).log_prob(U[:, :2]))
            for c, w in zip(parts, weights, strict=True)
        ]
    )
    expected = sum(p * c.rosenblatt(U)[:, 2] for c, p in zip(parts, posterior, strict=True))
    assert_allclose(mixture.rosenblatt(U)[:, 2], expected / posterior.sum(0))
    draws = np.asarray(mixture.sample(KEY, (20_000,)))
    assert_allclose((draws[:, None] <= U).all(2).mean(0), mixture.cdf(U), atol=0.01)
    assert not mixture.has_rsample


def test_the_tau_of_two_gaussian_pairs():
    weights, rho = np.array([0.3, 0.7]), np.array([0.9, -0.4])
    expected = 2 / np.pi * weights @ np.arcsin((rho[:, None] + rho) / 2) @ weights
    assert_allclose(Mixture(list(map(Gaussian, rho)), weights).kendall_tau(), expected, 1e-7)


@pytest.mark.slow
def test_a_fit_leaves_a_start_at_which_the_components_are_alike():
    # In two blocks, the rows would rightly get the notice of autocorrelation.
    rows = np.random.default_rng(0).permutation(normal_draws((0.9, 600), (-0.6, 1400)))
    result = fit(Mixture([Gaussian(0.0)] * 2), rows)
    corrs = np.array([one.corr for one in result.model.components])
    assert result.message == "Converged."
    assert_allclose(np.sort(corrs), [-0.6, 0.9], atol=0.05)
    assert_allclose(result.model.weights[corrs.argmax()], 0.3, atol=0.04)


@pytest.mark.slow
def test_a_fit_says_when_a_component_vanishes():
    start = Mixture([Gaussian(0.5), Gaussian(-0.9)])
    result = fit(start, normal_draws((0.8, 500)), fixed=["components.1"])
    assert "Component 1 vanishes" in result.message
    assert_allclose(result.model.weights, [1, 0])


def test_weights_survive_their_parameters():
    mixture = Mixture([igjax.Independence()] * 4, [0.1, 0.0, 0.6, 0.3])
    shares = {name: p.value for name, p in mixture._parameters().items()}
    assert list(shares) == ["weights.0", "weights.1.of_rest", "weights.2.of_rest"]
    assert_allclose(mixture._replace(shares).weights, mixture.weights)


def test_bad_input():
    pair = [Clayton(1.0), Clayton(2.0)]
    for call, message in [
        (lambda: Mixture(pair[:1]), "two or more"),
        (lambda: Mixture([Clayton, Gaussian]), "with their parameters"),
        (lambda: Mixture([Clayton(1.0), Clayton(1.0, 3)]), r"one dimension; received \[2, 3\]"),
        (lambda: Mixture(pair, [0.5, 0.6]), "sum to 1"),
        (lambda: Mixture(pair, [1.5, -0.5]), "out of range"),
        (lambda: Mixture(pair, 0.5), "one weight for each"),
        (lambda: fit(Mixture, U[:, :2]), "Pass an instance"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
