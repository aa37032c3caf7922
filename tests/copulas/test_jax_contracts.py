"""What JAX and NumPyro expect of a model: scans, shard_map, settings and fresh programs."""

import os
import subprocess
import sys
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from families import FAMILIES, nested_gumbel
from numpy.testing import assert_allclose
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density
from oracle_elliptical import equi

import igjax
from igjax import Clayton, Gaussian, fit
from igjax._jax._settings import in_float64
from igjax.inference.methods import Maximiser
from igjax.testing._assertions import compilations

KEY = jax.random.key(0)
U = np.random.default_rng(0).uniform(0.05, 0.95, (4, 5, 2))


def with_margins(theta, rows):
    empirical = igjax.margins.Empirical(np.linspace(0, 1, 9) ** 2)
    joint = igjax.Joint(Clayton(theta), [dist.Normal(np.arange(rows), 2.0), empirical])
    return igjax.Censored(joint, left=[True, False])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "rows"),
    [
        (lambda theta, rows: Clayton(theta), 4),
        (lambda theta, rows: Clayton(theta), 5),
        (lambda theta, rows: Gaussian(jnp.where(np.eye(2) > 0, 1, theta / 5)), 4),
        (lambda theta, rows: igjax.IG(np.arange(1.0, rows + 1), theta), 4),
        pytest.param(with_margins, 4, marks=pytest.mark.slow),
    ],
)
def test_numpyros_scan_pairs_each_step_with_its_parameters(build, rows):
    thetas, u = np.array([0.5, 1.0, 2.0, 4.0]), U[:, :rows]

    def model():
        def step(_, inputs):
            with numpyro.plate("rows", rows):
                numpyro.sample("u", build(inputs[0], rows), obs=inputs[1])
            return None, None

        scan(step, None, (thetas, u))

    with jax.numpy_rank_promotion("allow"):
        found = log_density(model, (), {}, {})[0]
    expected = sum(build(theta, rows).log_prob(x).sum() for theta, x in zip(thetas, u, strict=True))
    assert_allclose(found, expected, 1e-12)


@pytest.mark.slow
def test_the_hessian_of_tree_draws_in_a_scan():
    def one(p):
        return jnp.sum(nested_gumbel(1.3, p).sample(KEY, (2,)) ** 2)

    def scanned(p):
        return jax.lax.scan(lambda total, t: (total + one(p * t), None), 0.0, jnp.ones(2))[0]

    def along_the_flow(p):
        return jnp.sum(nested_gumbel(1.3, p).inverse_rosenblatt(w) ** 2)

    tree = nested_gumbel(1.3, 1.9)
    w, step, f = tree.rosenblatt(tree.sample(KEY, (2,))), 1e-3, jax.jit(along_the_flow)
    expected = (f(1.9 + step) - 2 * f(1.9) + f(1.9 - step)) / step**2
    assert_allclose(jax.jit(jax.hessian(scanned))(1.9), 2 * expected, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.name)
def test_shard_map_and_full_precision(family):
    """One device is enough for the types that `shard_map` checks."""
    mesh, rows = jax.make_mesh((1,), ("rows",), (jax.sharding.AxisType.Auto,)), jax.P("rows")

    def work(params, u):
        copula, key = family.build(*params), jax.random.fold_in(KEY, jax.lax.axis_index("rows"))
        cdf = copula.cdf(u) if "cdf" in copula.offers else 0
        return copula.log_prob(u) + cdf + copula.sample(key, (4,)).sum(1)

    mapped = jax.shard_map(work, mesh=mesh, in_specs=(jax.P(), rows), out_specs=rows)
    u = np.full((4, family.build(*family.typical).dim), 0.4)
    program = jax.make_jaxpr(mapped)(np.array(family.typical), u)
    assert program.out_avals[0].shape == (4,)
    assert_full_precision(program)


def assert_full_precision(program):
    text = str(program)
    assert text.count("dot_general[") == text.count("precision=(Precision.HIGHEST")


def test_a_traceable_fit_multiplies_in_full_precision():
    u = np.asarray(Gaussian(equi(3, 0.98)).sample(KEY, (50,)), np.float32)
    program = jax.make_jaxpr(lambda u: igjax.traceable_fit(Gaussian, u))(u)
    assert "dot_general[" in str(program)
    assert_full_precision(program)


def test_the_default_device_decides_on_float64_and_reaches_compares_threads(monkeypatch):
    cpu, seen, plain = jax.devices("cpu")[0], [], Maximiser.maxima

    def spy(*arguments):
        seen.append((jax.config.jax_default_device, jax.config.jax_enable_x64))
        return plain(*arguments)

    monkeypatch.setattr(Maximiser, "maxima", spy)
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with in_float64():
        assert not jax.config.jax_enable_x64
    with jax.default_device(cpu):
        igjax.compare(U[0], [igjax.Independence])
    assert seen == [(cpu, True)]


@pytest.mark.slow
def test_functions_that_differ_only_in_a_callback():
    u = Clayton(2.0).sample(KEY, (300,))

    def fitted(factor):
        def model(p):
            scale = jax.pure_callback(lambda: np.float64(factor), jax.ShapeDtypeStruct((), float))
            return Clayton(scale * jnp.exp(p))

        return fit(model, u, init=0.0).model.theta

    assert_allclose([fitted(1.0), fitted(10.0)], fit(Clayton, u).params["theta"], 1e-6)


@pytest.mark.slow
def test_jitted_helpers_that_differ_only_in_their_arrays():
    code = """
import jax, jax.numpy as jnp, numpy as np, igjax
u = igjax.Clayton(2.0).sample(jax.random.key(0), (300,))
for factor in (1.0, 10.0):
    scale = jnp.full(300, factor)
    helper = jax.jit(lambda p: scale * jnp.exp(p))
    print(igjax.fit(lambda p: igjax.Clayton(helper(p)), u, init=0.0).params + np.log(factor))
"""
    env = os.environ | {"JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS": "1"}
    first, second = subprocess.check_output([sys.executable, "-c", code], env=env).split()
    assert_allclose(float(first), float(second), 1e-5)


@pytest.mark.slow  # since it clears what the other tests have compiled
def test_a_generator_that_reads_a_changed_global():
    class Scaled(igjax.generators.ArchimedeanGenerator):
        theta: float
        ranges: ClassVar = {"theta": dist.constraints.positive}

        def psi(self, x):
            return (1 + x) ** (-1 / (settings["factor"] * self.theta))

    settings = {"factor": 1.0}
    generator = Scaled(2.0)
    assert_allclose(generator.inverse(0.5), 3)
    with compilations() as compiled:
        generator.inverse(0.25)
    assert compiled == []
    settings["factor"] = 2.0
    assert_allclose(generator.inverse(0.5), 15)


def test_a_parameter_that_float32_cannot_hold_is_refused():
    nearly_singular, u = Gaussian(equi(3, 1 - 1e-8)), np.full(3, 0.5)
    assert np.isfinite(nearly_singular.log_prob(u))
    with jax.enable_x64(False):
        for call in [
            lambda: nearly_singular.log_prob(u),
            lambda: nearly_singular.sample(KEY),
            lambda: (
                igjax.Joint(nearly_singular, [dist.Normal()] * 3).condition({0: 1.0}).sample(KEY)
            ),
            lambda: igjax.StudentT(1 - 1e-9, 4.0).kendall_tau(),
            lambda: igjax.IGL(1e-50).cdf(u[:2]),
        ]:
            with pytest.raises(ValueError, match=r"too close to an end .*float32.*jax_enable_x64"):
                call()
