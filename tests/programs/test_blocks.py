"""Programs that serve any number of rows: they compile once, and padding changes no result."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import igjax
from igjax import margins
from igjax._jax import tuning
from igjax._programs import Program, RowProgram, block_rows
from igjax._programs._program import _Recent
from igjax.compat import igcop
from igjax.inference.data import empirical_cdf
from igjax.testing._assertions import compilations

KEY, COPULA = jax.random.key(0), igjax.Clayton(2.0)
slow = pytest.mark.slow


def raw(rows):
    rng = np.random.default_rng(rows)
    return rng.exponential(size=(rows, 1)) + rng.exponential(size=(rows, 2))


def uniform(rows):
    return igjax.pseudo_obs(raw(rows))


def joint():
    return igjax.Joint(COPULA, [dist.Exponential(0.5), dist.LogNormal(0.0, 1.0)])


def empirical(x):
    return igjax.Joint(COPULA, [margins.Empirical(column) for column in x.T])


def censored(x):
    return igjax.Censored(joint(), right=x > 3)


def fitted(model, x, **options):
    result = igjax.fit(model, x, **options)
    assert result.converged
    return str(result)


CALLS = {
    "log_prob": lambda n: COPULA.log_prob(uniform(n)),
    "log_prob of a JAX array": lambda n: COPULA.log_prob(jax.device_put(uniform(n))),
    "a parameter a row": lambda n: igjax.Clayton(raw(n)[:, 0]).log_prob(uniform(n)),
    "cdf": lambda n: COPULA.cdf(uniform(n)),
    "sample": lambda n: COPULA.sample(KEY, n),
    "a draw a row": lambda n: igjax.Clayton(raw(n)[:, 0]).sample(KEY),
    "rosenblatt": lambda n: COPULA.inverse_rosenblatt(COPULA.rosenblatt(uniform(n))),
    "quantile": lambda n: COPULA.condition({0: uniform(n)[:, 0]}).icdf(0.9),
    "conditional draws": lambda n: COPULA.condition({0: 0.3}).sample(KEY, n),
    "kendall_cdf": lambda n: COPULA.kendall_cdf(uniform(n)[:, 0]),
    "fit": lambda n: fitted(igjax.Clayton, raw(n), ranks=True),
    "weighted fit": lambda n: fitted(igjax.Clayton, uniform(n), weights=np.arange(n) % 3),
    "Joint": lambda n: joint().log_prob(raw(n)),
    "Empirical": lambda n: margins.Empirical(raw(n)[:, 0]).icdf(uniform(n)[:, 0]),
    "discrete Empirical": lambda n: margins.Empirical(np.arange(n) % (n // 40)).cdf(raw(n)),
}
SLOW_CALLS = {
    "compare": lambda n: str(igjax.compare(raw(n), [igjax.Clayton, igjax.Gaussian])),
    "gof": lambda n: igjax.gof(igjax.fit(igjax.Clayton, raw(n), ranks=True), replicates=3),
    "bootstrap": lambda n: igjax.bootstrap(igjax.fit(igjax.Clayton, uniform(n)), replicates=3),
    "itau": lambda n: fitted(igjax.Clayton, raw(n), ranks=True, method="itau"),
    "Joint draws": lambda n: joint().sample(KEY, n),
    "Joint cdf": lambda n: joint().cdf(raw(n)),
    "Joint fit": lambda n: fitted(joint(), raw(n)),
    "two stages": lambda n: fitted(joint(), raw(n), method="two-stage"),
    "Joint quantile": lambda n: empirical(raw(n)).condition({0: raw(n)[:, 0]}).icdf(0.9),
    "Empirical fit": lambda n: fitted(empirical(raw(n)), raw(n)),
    "Censored": lambda n: censored(raw(n)).log_prob(raw(n)),
    "Censored fit": lambda n: fitted(censored(raw(n)), raw(n)),
    "Censored draws": lambda n: censored(raw(n)).sample(KEY),
    "special": lambda n: igjax.special.log_gammainc(2.0, raw(n)),
    "igcop": lambda n: igcop.digl(*uniform(n).T, 2.0),
}


@pytest.mark.parametrize("name", [*CALLS, *(pytest.param(name, marks=slow) for name in SLOW_CALLS)])
def test_another_number_of_rows_compiles_nothing(name):
    call = (CALLS | SLOW_CALLS)[name]
    with jax.enable_x64(False):
        call(300)
        with compilations() as compiled:
            call(437)
    assert not compiled


def test_one_program_fits_every_orientation_with_and_without_ranks():
    fitted(igjax.Clayton, uniform(300))
    with compilations() as compiled:
        fitted(igjax.Reflected(COPULA), raw(2100), ranks=True)
        fitted(igjax.Permuted(igjax.Reflected(COPULA, [0]), (1, 0)), raw(40), ranks=True)
    assert not compiled


@RowProgram
def affine(a, x):
    a, x = jnp.broadcast_arrays(a, x)
    return {"value": a * x + 1, "pair": jnp.stack([a, x], -1)}


SIZES = st.sampled_from([0, 1, 2, 16, 17, 129, 1000, 1001, 2500])


@given(SIZES, st.sampled_from(["()", "n", "2 1", "2 n"]), st.sampled_from(["()", "n", "2 n"]))
def test_padding_changes_no_result(rows, first, second):
    shapes = {"()": (), "n": (rows,), "2 1": (2, 1), "2 n": (2, rows)}
    a, x = (np.random.default_rng(rows).random(shapes[name]) for name in (first, second))
    found = affine(a, x)
    assert found["value"].shape == np.shape(a * x)
    assert_allclose(found["value"], a * x + 1, 1e-15)
    assert_array_equal(found["pair"], np.stack(np.broadcast_arrays(a, x), -1))


@pytest.mark.parametrize("shapes", [((), (10,)), ((), ()), ((), (2, 3)), ((2, 1), (2, 700))])
def test_a_call_that_is_repeated_keeps_every_digit_of_new_values(shapes, dtype):
    rng = np.random.default_rng(0)
    a, x = (rng.random(shape) for shape in shapes)
    first = affine(a, x)
    for _ in range(tuning.TRIMMED_ON_DEVICE_AFTER):
        affine(a + 1, 2 * x)
    with compilations() as compiled:
        later = affine(a, x)
    assert not compiled
    for name, value in later.items():
        assert (value.dtype, value.shape, value.committed) == (dtype, first[name].shape, False)
        assert_array_equal(value, first[name])


@pytest.mark.parametrize("rows", [4000, 5000, 5001, 12_345])
def test_the_large_blocks_of_a_short_formula_give_the_values_of_small_ones(rows):
    u = uniform(rows)
    in_parts = np.concatenate([COPULA.log_prob(part) for part in np.array_split(u, 13)])
    assert_allclose(COPULA.log_prob(u), in_parts, 1e-13, 1e-14)


@given(st.integers(1, 10**7))
def test_blocks_waste_little(rows):
    size = block_rows(rows, 10**9)
    assert size in tuning.BLOCK_ROWS
    assert -rows % size < max(tuning.BLOCK_ROWS[1], (tuning.MOST_PADDING - 1) * rows + 1)


@given(st.integers(1, 10**5))
def test_costly_rows_are_hardly_padded(rows):
    assert -rows % block_rows(rows, 10**9, costly=True) <= (tuning.MOST_PADDING - 1) * rows


def test_an_elliptical_integral_is_not_repeated_for_padding(monkeypatch):
    class Found(Exception):
        pass

    def report(self, signature, tree, leaves, static):
        raise Found(max(np.shape(leaf)[0] for leaf in leaves if np.shape(leaf)[1:] == (4,)))

    copula, x = igjax.Reflected(igjax.Gaussian(np.eye(4))), np.random.default_rng(0).random((60, 4))
    joint = igjax.Joint(copula, [dist.Uniform()] * 4)
    holed = igjax.Censored(joint, right=x > 0.9)
    monkeypatch.setattr(Program, "_code", report)
    for call in (copula.cdf, joint.survival, holed.log_prob, lambda x: igjax.fit(holed, x)):
        with pytest.raises(Found, match=r"^32$"):
            call(x)


def test_padding_has_no_weight_in_a_fit(dtype):
    u = uniform(1003)
    result = igjax.fit(igjax.Clayton, u)
    theta = float(result.params["theta"])
    total = (u**-theta).sum(1) - 1
    density = (1 + theta) * u.prod(1) ** (-1 - theta) * total ** (-2 - 1 / theta)
    assert_allclose(result.loglik, np.log(density).sum(), 1e-12)


@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (COPULA, ()),
        (COPULA, (3, 7)),
        (igjax.Gumbel(np.array([1.5, 2.0, 4.0])), ()),
        pytest.param(igjax.Gumbel(np.array([1.5, 2.0, 4.0]), 3), (5,), marks=slow),
        pytest.param(joint(), (201,), marks=slow),
        pytest.param(igjax.Censored(joint(), right=raw(5) > 3), (3,), marks=slow),
        pytest.param(COPULA.condition({0: np.array([0.1, 0.9])}), (5,), marks=slow),
    ],
)
def test_a_key_gives_the_same_draws_traced_or_not(model, shape, dtype):
    traced = jax.jit(lambda key: model.sample(key, shape))(KEY)
    assert_allclose(model.sample(KEY, shape), traced, 1e-10 if dtype is np.float64 else 1e-4)


def test_another_kind_of_key_is_not_padded():
    key = jax.random.key(0, impl="rbg")
    assert_allclose(COPULA.sample(key, 5), jax.jit(lambda key: COPULA.sample(key, 5))(key), 1e-10)


def test_memory_keeps_the_programs_that_were_used_last():
    class Compiled:
        kernels = 100

    recent = _Recent(250)
    for name in "abacad":
        if recent.get(name) is None:
            recent.add(name, Compiled())
    assert list(recent.programs) == ["a", "d"]


def test_a_program_follows_jaxs_settings():
    one = Program(lambda x: x + jnp.ones(()).astype(float))
    for enabled, dtype in ((True, np.float64), (False, np.float32)):
        with jax.enable_x64(enabled):
            assert one(np.float32(1)).dtype == dtype


@given(st.integers(1, 1500), st.integers(1, 3), st.integers(2, 50))
def test_the_empirical_cdf_counts_the_rows_below(rows, dim, levels):
    x = np.random.default_rng(rows).integers(levels, size=(rows, dim))
    assert_allclose(empirical_cdf(x), (x[:, None] >= x[None]).all(-1).mean(1), 1e-15)
