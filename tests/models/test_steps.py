"""The gradient of a draw is either right for a mean, or comes with a warning."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

from igjax import FGM, Clayton, Independence, Joint, Mixture, Reflected, Vine
from igjax.margins import Empirical

KEY, NORMAL = jax.random.key(0), dist.Normal()


def row(margin, copula=None):
    return Joint(copula or FGM(0.5), [NORMAL, margin])


def mixture(weight, theta=2.0):
    return Mixture([Independence(3), Clayton(theta, 3)], jnp.stack([weight, 1 - weight]))


def halves(weight, gap):
    parts = [dist.Uniform(0.0, 1.0), dist.Uniform(1.0 + gap, 2.0 + gap)]
    return dist.MixtureGeneral(dist.Categorical(jnp.stack([weight, 1 - weight])), parts)


def slope(law, differentiate=jax.grad):
    """Trace the gradient, which is when it warns, and compile nothing."""
    return jax.eval_shape(differentiate(lambda a: law(a).sample(KEY, (4,)).mean()), 0.4)


STEPS = {
    "count": lambda a: row(dist.Poisson(a)).marginal([1]),
    "count in a row": lambda a: row(dist.Bernoulli(a)),
    "copula of a count": lambda a: row(Empirical([0, 1, 1], kind="discrete"), FGM(a)),
    "extra zeros": lambda a: row(dist.ZeroInflatedPoisson(a, 2.0)),
    "vine": lambda a: row(dist.Bernoulli(a), Vine({(0, 1): FGM(0.5)})),
    "given value": lambda a: row(dist.Bernoulli(0.5)).condition({0: a}),
    "hurdle before a gap": lambda a: row(dist.HurdleProbs(dist.Pareto(1.0, 3.0), a)),
    "mixture with a gap": lambda a: row(halves(a, 1.0)),
    "weights": mixture,
    "weights inside": lambda a: Reflected(mixture(a)),
    "weights in a row": lambda a: Joint(mixture(a), [NORMAL] * 3),
}


@pytest.mark.parametrize("name", STEPS)
def test_the_gradient_of_steps_warns(name):
    with pytest.warns(RuntimeWarning, match="change in steps.*score function"):
        slope(STEPS[name])


@pytest.mark.slow
def test_every_mode_warns_each_time_and_only_of_what_is_used():
    def draws(a, b):
        return Joint(FGM(b), [dist.Normal(a), dist.Bernoulli(0.5)]).sample(KEY, (4,))

    for differentiate in (jax.grad, jax.grad, jax.jacfwd, lambda f: jax.jit(jax.jacfwd(f))):
        with pytest.warns(RuntimeWarning, match="Bernoulli"):
            differentiate(lambda b: draws(0.0, b).sum())(0.5)
    assert_allclose(jax.grad(lambda a: draws(a, 0.5)[:, 0].mean())(0.0), 1)
    assert np.isfinite(jax.grad(lambda b: draws(0.0, b)[:, 0].mean())(0.5))
    assert jax.grad(lambda b: b * jax.lax.stop_gradient(draws(0.0, b)).sum())(0.5) != 0
    jax.eval_shape(jax.vmap(draws), np.zeros(2), np.zeros(2))
    slope(lambda theta: mixture(0.5, theta))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "expected"),
    [(lambda a: dist.HurdleProbs(dist.Exponential(0.5), a), -2), (lambda a: halves(a, 0.0), -1)],
    ids=["hurdle", "mixture"],
)
def test_a_weight_has_its_gradient_where_the_quantiles_have_no_gap(law, expected):
    found = jax.grad(lambda a: row(law(a)).marginal([1]).sample(KEY, (4000,)).mean())(0.4)
    assert_allclose(found, expected, 0.05)
