"""Run by test_devices.py, in processes of their own: the device count is fixed at start-up."""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from families import nested_gumbel
from helpers import trace_quickly
from jax.sharding import NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import igjax
from igjax._jax import _tuning
from igjax._programs import _executable
from igjax.inference.data import _observations
from igjax.inference.likelihood import _likelihood

ROWS = 1003


def assert_same(found, expected):
    assert found.converged
    assert_allclose([found.loglik, found.nobs], [expected.loglik, expected.nobs], 1e-10)
    assert_allclose(*(np.hstack(jax.tree.leaves(r.params)) for r in (found, expected)), 1e-6)
    assert_allclose(found.cov, expected.cov, 1e-5, 1e-10)


def assert_no_gather(compiled):
    text = compiled.as_text()
    assert not re.search(r" (all-gather|all-to-all|collective-permute)(-start)?\(", text)
    for shapes in re.findall(r"= (.*) all-reduce(?:-start)?\(", text):
        assert all(int(size) < 100 for size in re.findall(r"[\[,](\d+)", shapes))


def refuse(_):
    raise AssertionError("The data were gathered.")


def fits(share):
    """Each process holds `share` of the rows."""
    rng = np.random.default_rng(0)
    u = np.asarray(igjax.IG(8.0, 2.5).inverse_rosenblatt(rng.random((ROWS, 2))))
    x, design = -np.log1p(-u), np.column_stack([np.ones(ROWS), rng.normal(size=ROWS)])
    joint = igjax.Joint(igjax.Frank(1.0), [dist.Exponential(1.0)] * 2)

    def trend(design):
        return lambda p: igjax.Clayton(jnp.exp(design @ p["beta"]))

    init = {"beta": np.zeros(2)}
    expected = [
        igjax.fit(igjax.IG, u),
        igjax.fit(trend(design), u, init=init),
        igjax.fit(joint, x, method="two-stage"),
        igjax.fit(igjax.Frank, x, ranks=True),
    ]
    (u, x, design), weights = igjax.shard_rows((u[share], x[share], design[share]))
    assert len(u.sharding.device_set) == 4

    _tuning.CHUNK_CELLS, read = _tuning.ByPlatform(200, 200), _observations.read_table
    _observations.read_table = lambda rows: read(rows) if len(rows) < 10 else refuse(rows)
    result = igjax.fit(igjax.IG, u, weights=weights)
    assert_same(result, expected[0])
    gradient = jax.jit(_likelihood.Likelihood.differentiate)
    assert_no_gather(gradient.lower(result._spec.objective().likelihood, result._x).compile())
    assert_same(igjax.fit(trend(design), u, init=init, weights=weights), expected[1])
    assert_same(igjax.fit(joint, x, weights=weights, method="two-stage"), expected[2])
    _observations.read_table = read
    assert_same(igjax.fit(igjax.Frank, x, weights=weights, ranks=True), expected[3])


def methods():
    rows, key = 1000, jax.random.key(0)
    theta = np.linspace(1, 9, rows)
    u = np.asarray(igjax.IG(theta, 2.5).sample(key))
    expected, plain = igjax.IG(5.0, 2.5).log_prob(u), igjax.fit(igjax.Frank, u)
    for kind in (jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit):
        mesh = jax.make_mesh((4,), ("rows",), (kind,))
        split, thetas = jax.device_put((u, theta), NamedSharding(mesh, PartitionSpec("rows")))
        found = igjax.IG(5.0, 2.5).log_prob(split)
        assert found.sharding.shard_shape(found.shape) == (250,)
        assert_allclose(found, expected, 1e-11, 1e-12)
        with jax.set_mesh(mesh):
            slope = jax.jit(jax.grad(lambda t, u: igjax.IG(t, 2.5).log_prob(u).sum()))
            assert_no_gather(slope.lower(5.0, split).compile())
            draw = jax.jit(lambda t, key: igjax.IG(t, 2.5).sample(key)).lower(thetas, key).compile()
            assert_no_gather(draw)
            assert_same(igjax.fit(igjax.Frank, split), plain)
        draws = igjax.IG(thetas, 2.5).sample(key)
        assert draws.sharding.shard_shape(draws.shape) == (250, 2)
        assert_allclose(draws, u, 1e-10)

    vine = igjax.Vine.d_vine([igjax.Gaussian(0.3)] * 2, range(3))
    u = np.asarray(vine.sample(key, rows))
    split = jax.device_put(u, NamedSharding(mesh, PartitionSpec("rows")))
    found = vine.log_prob(split)
    assert found.sharding.shard_shape(found.shape) == (250,)
    assert_allclose(found, vine.log_prob(u), 1e-11, 1e-12)
    # This vine is any Gaussian copula, whose fit by Newton's method stops nearest to the maximum.
    found, exact = igjax.fit(vine, split), igjax.fit(igjax.Gaussian, u)
    assert found.converged
    assert_allclose([found.loglik, igjax.fit(vine, u).loglik], exact.loglik, 1e-10)
    for edge in (0, 1), (1, 2):
        assert_allclose(found.model.pairs[edge].corr, exact.model.corr[edge], 1e-6)
        name = "{},{}".format(*edge)
        assert_allclose(found.stderr[f"{name}.corr"], exact.stderr["corr"][edge], 1e-5)


def batches():
    """Every device takes a part of a batch, and the fits are those of one device."""
    x = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], (400, 60))
    used, plain = set(), _executable.Executable.__call__

    def spy(self, *leaves):
        found = plain(self, *leaves)
        used.update(*(leaf.devices() for leaf in jax.tree.leaves(found)))
        return found

    _executable.Executable.__call__ = spy
    shared = igjax.fit_many(igjax.Frank, x, ranks=True)
    assert used == {*jax.devices()}
    used.clear()
    with jax.default_device(jax.devices()[2]):
        alone = igjax.fit_many(igjax.Frank, x, ranks=True)
    _executable.Executable.__call__ = plain
    assert used == {jax.devices()[2]}
    assert_allclose(shared.params["theta"], alone.params["theta"], 1e-9)
    assert_allclose(shared.stderr["theta"], alone.stderr["theta"], 1e-6)


def by_shard_map():
    mesh = jax.make_mesh((4,), ("rows",), (jax.sharding.AxisType.Auto,))
    u, rows = np.random.default_rng(0).random((8, 3)), PartitionSpec("rows")
    corr = 0.5 * np.eye(3) + 0.5
    for build in (lambda p: igjax.StudentT(corr, p), lambda p: nested_gumbel(1.3, p)):

        def log_prob(p, u, build=build):
            return build(p).log_prob(u)

        mapped = jax.shard_map(
            log_prob, mesh=mesh, in_specs=(PartitionSpec(), rows), out_specs=rows
        )
        total = jax.jit(jax.value_and_grad(lambda p, mapped=mapped: mapped(p, u).sum()))
        below, at, above = (log_prob(p, u).sum() for p in (2.5 - 1e-5, 2.5, 2.5 + 1e-5))
        assert_allclose(total(2.5), [at, (above - below) / 2e-5], 1e-7)


if __name__ == "__main__":
    trace_quickly()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2 if sys.argv[1] == "process" else 4)
    if sys.argv[1] == "process":
        address, index = sys.argv[2], int(sys.argv[3])
        jax.distributed.initialize(address, 2, index, coordinator_bind_address=address)
        fits(slice(600, None) if index else slice(600))
    elif sys.argv[1] == "fits":
        fits(slice(None))
    else:
        methods()
        batches()
        by_shard_map()
