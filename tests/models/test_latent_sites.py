"""With no data, the posterior of a latent site is its prior, wherever its support has moved."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions.transforms import AffineTransform
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide
from numpyro.infer.util import initialize_model
from scipy import stats
from scipy.special import expit

from igjax import FGM, Joint
from igjax.margins import GEV, Empirical, GeneralizedPareto

KEY = jax.random.key(0)


def row(margin):
    return Joint(FGM(0.0), [margin, dist.Normal()])


def alone(margin):
    return row(margin).marginal([0])


def scaled(law, scale):
    return dist.TransformedDistribution(law, AffineTransform(1.0, scale))


# Each has a law and SciPy's equal, as functions of a number from −0.4 to 0.4.
LAWS = {
    "GEV": (lambda a: GEV(a, 1.0, a), lambda a: stats.genextreme(-a, a)),
    "GeneralizedPareto": (lambda a: GeneralizedPareto(0.0, 1.0, a), stats.genpareto),
    "Pareto in a row": (
        lambda a: row(dist.Pareto(1 + a, 3.0)),
        lambda a: stats.pareto(3, 0, 1 + a),
    ),
    "GEV in a row": (lambda a: row(GEV(0.0, 1.0, a)), lambda a: stats.genextreme(-a)),
    "conditional": (
        lambda a: row(dist.Uniform(a, 1.0)).condition({1: 0.3}),
        lambda a: stats.uniform(a, 1 - a),
    ),
    "truncated": (
        lambda a: alone(dist.TruncatedNormal(high=a)),
        lambda a: stats.truncnorm(-np.inf, a),
    ),
    "scaled GEV": (
        lambda a: alone(scaled(GEV(0.0, 1.0, a), 2.0)),
        lambda a: stats.genextreme(-a, 1, 2),
    ),
    "turned": (
        lambda a: alone(scaled(dist.Exponential(), a - 1)),
        lambda a: stats.weibull_max(1, 1, 1 - a),
    ),
    "event": (lambda a: GEV(0.0, 1.0, a).expand([2]).to_event(1), lambda a: stats.genextreme(-a)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_the_density_that_a_sampler_sees_maps_back_to_the_prior(name):
    law, truth = LAWS[name]

    def model():
        a = numpyro.sample("a", dist.Uniform(-0.4, 0.4))
        with numpyro.plate("rows", 1):
            numpyro.sample("x", law(a))

    start = numpyro.infer.init_to_value(values={"a": 0.0})

    @jax.jit
    def along(a, z):
        info = initialize_model(KEY, model, init_strategy=start, validate_grad=False)
        first = jnp.zeros_like(info.param_info.z["x"])

        def at(z):
            point = {"a": a, "x": first.ravel().at[0].set(z).reshape(first.shape)}
            return info.postprocess_fn(point)["x"].ravel()[0], info.potential_fn(point)

        return jax.vmap(at)(z)

    z = np.linspace(-16, 16, 3201)
    for a in (-2.0, 1.0):
        x, energy = map(np.asarray, along(a, z))
        weights = np.exp(energy.min() - energy)
        levels = (weights.cumsum() - weights / 2) / weights.sum()
        expected = truth(0.8 * expit(a) - 0.4).cdf(x)
        assert_allclose(levels if x[0] < x[-1] else 1 - levels, expected, atol=1e-3)


@pytest.mark.slow
def test_nuts_returns_the_prior():
    def model():
        xi = numpyro.sample("xi", dist.Uniform(-0.15, -0.05))
        b = numpyro.sample("b", dist.Uniform(1.0, 3.0))
        numpyro.sample("x", GEV(0.0, 1.0, xi))
        margins = [dist.Pareto(b, 3.0), dist.HurdleLogNormal(0.3, 0.0, 1.0)]
        numpyro.sample("row", Joint(FGM(0.5), margins))

    with jax.enable_x64(False):
        mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=3000, progress_bar=False)
        mcmc.run(KEY)
    draws = jax.tree.map(np.asarray, mcmc.get_samples())
    assert_allclose(np.quantile(draws["x"], [0.25, 0.5, 0.75]), [-0.33, 0.36, 1.17], atol=0.12)
    assert (draws["row"][:, 0] >= draws["b"]).all()
    assert_allclose(np.median(draws["row"][:, 0] / draws["b"]), 2 ** (1 / 3), atol=0.03)
    assert_allclose((draws["row"][:, 1] == 0).mean(), 0.3, atol=0.05)


@pytest.mark.slow
def test_a_support_has_each_rows_ends_and_an_invertible_transform():
    xi, x = np.array([-0.5, 0.0, 0.5]), np.array([[1.0, 0.5], [3.0, 0.0], [-1.0, 2.0]])
    support = Joint(FGM(0.0), [GEV(0.0, 1.0, xi), Empirical([0, 0, 1, 3])]).support
    assert support(np.tile([3.0, 1.0], (3, 1))).tolist() == [False, True, True]
    to_support = dist.biject_to(support)
    assert_allclose(to_support(to_support.inv(x)), x, atol=1e-9)
    assert not jax.jit(lambda xi: GeneralizedPareto(0.0, 1.0, xi).support(3.0))(-0.5)


def test_numpyros_mixtures_still_take_a_traced_gev():
    weights, xi, x = dist.Categorical(np.array([0.5, 0.5])), np.array([-0.5, 0.2]), np.arange(4.0)

    @jax.jit
    def densities(xi):
        same = dist.MixtureSameFamily(weights, GEV(0.0, 1.0, xi))
        general = dist.MixtureGeneral(weights, [GEV(0.0, 1.0, one) for one in xi])
        return same.log_prob(x), general.log_prob(x)

    with jax.numpy_rank_promotion("allow"):
        for found in densities(xi):
            assert_allclose(np.exp(found), stats.genextreme(-xi).pdf(x[:, None]).mean(1))


@pytest.mark.slow
def test_an_automatic_guide_is_warned_only_of_a_support_that_moves():
    def start(law):
        def model():
            numpyro.sample("x", law(numpyro.sample("b", dist.Uniform(1.0, 3.0))))

        svi = SVI(model, autoguide.AutoNormal(model), numpyro.optim.Adam(0.1), Trace_ELBO())
        jax.eval_shape(svi.init, KEY)

    with pytest.warns(RuntimeWarning, match="automatic guides keep it where it starts"):
        start(lambda b: row(dist.Pareto(b, 3.0)))
    start(lambda b: row(dist.Pareto(1.0, b)))
    start(lambda b: row(dist.TruncatedNormal(b, low=0.0)))
