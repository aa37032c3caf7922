"""ScoreDriven and DCC, against plain loops in NumPy."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from numpyro.distributions import constraints
from scipy import stats
from scipy.optimize import minimize

import igjax
from igjax import DCC, Gaussian, ScoreDriven, StudentT
from igjax.dynamic._dcc_likelihood import _Filter
from igjax.inference.likelihood import Stretch
from igjax.inference.likelihood._in_order import InOrder
from igjax.testing._assertions import compilations

KEY = jax.random.key(0)
CORR = np.array([[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]])
GUMBEL = ScoreDriven(igjax.Reflected(igjax.Gumbel(2.0)), 0.15, 0.95, "theta")


def gumbel_log_density(theta, row):
    a, b = -np.log1p(-row)
    y = (a**theta + b**theta) ** (1 / theta)
    return (
        a
        + b
        - y
        + (theta - 1) * np.log(a * b)
        + (1 - 2 * theta) * np.log(y)
        + np.log(y + theta - 1)
    )


def gumbel_loop(theta, step, persistence, u):
    """Each row's θ and log density, and the next θ. The score is a complex-step derivative."""
    level = f = np.log(theta - 1)
    thetas, logs = [], []
    for row in u:
        found = np.nan if np.isnan(row).any() else gumbel_log_density(1 + np.exp(f + 1e-30j), row)
        thetas.append(1 + np.exp(f))
        logs.append(np.real(found))
        f = level + persistence * (f - level) + step * np.imag(found) * 1e30
    return np.array([*thetas, 1 + np.exp(f)]), np.array(logs)


def dcc_loop(corr, df, a, b, u):
    q, matrices, logs = corr, [], []
    for row in [*u, np.full(len(corr), np.nan)]:
        matrices.append(r := q / np.sqrt(np.outer(q.diagonal(), q.diagonal())))
        margin = stats.norm if df is None else stats.t(df)
        joint = (
            stats.multivariate_normal(cov=r) if df is None else stats.multivariate_t(None, r, df)
        )
        x, is_gap = margin.ppf(row), np.isnan(row).any()
        logs.append(np.nan if is_gap else joint.logpdf(x) - margin.logpdf(x).sum())
        q = (1 - a - b) * corr + a * (q if is_gap else np.outer(x, x) / margin.var()) + b * q
    return np.array(matrices), np.array(logs[:-1])


def normal_dcc_rows(corr, a, b, rows, seed):
    rng, q, found = np.random.default_rng(seed), corr, []
    for _ in range(rows):
        z = np.linalg.cholesky(q) @ rng.normal(size=len(q)) / np.sqrt(q.diagonal())
        q = (1 - a - b) * corr + a * np.outer(z, z) + b * q
        found.append(z)
    return stats.norm.cdf(found)


@pytest.fixture(scope="module")
def path():
    return np.asarray(GUMBEL.simulate(KEY, 1100))


def slopes(f, x, step=1e-6):
    return np.array([(f(x + h) - f(x - h)) / (2 * step) for h in step * np.eye(len(x))])


def test_score_driven_follows_its_recursion_across_blocks_and_gaps(path, dtype):
    u = path.astype(dtype)
    u[[0, 511, 700], 1] = np.nan
    thetas, logs = gumbel_loop(2.0, 0.15, 0.95, u.astype(float))
    assert_allclose(
        GUMBEL.filter(u).copula.theta, thetas[:-1], 1e-6 if dtype == np.float32 else 1e-11
    )
    assert_allclose(GUMBEL.forecast(u).copula.theta, thetas[-1], 1e-6)
    assert GUMBEL.log_prob(u).dtype == dtype
    assert_allclose(GUMBEL.log_prob(u), logs, 1e-5, 1e-6)
    assert GUMBEL.forecast(u[:0]).copula.theta == 2


def test_its_fit_is_the_maximum_of_the_plain_loop(path):
    result = igjax.fit(GUMBEL, path)
    estimate = np.array(list(result.params.values()))

    def loglik(p):
        return gumbel_loop(*p, path)[1].sum()

    assert_allclose(result.loglik, loglik(estimate), 1e-10)
    errors = np.array(list(result.stderr.values()))
    assert abs(slopes(loglik, estimate) * errors).max() < 1e-3
    assert (abs(estimate - [2, 0.15, 0.95]) < 3 * errors).all()
    assert result.message == "Converged."
    with compilations() as compiled:
        assert igjax.fit(GUMBEL, path[:777]).converged
        long = igjax.fit(GUMBEL, np.tile(path, (8, 1)))
    assert not compiled
    assert long.converged
    assert_allclose(long.loglik, long.model.log_prob(np.tile(path, (8, 1))).sum())


def test_the_gradient_in_the_data_has_the_effect_on_later_rows(path):
    result = igjax.fit(GUMBEL, path, ranks=True)
    u, p = result._spec.data.values, list(result.params.values())
    by_data = result._spec.objective().by_row(result._x)[1]
    for cell in ((3, 0), (511, 1), (1099, 0)):

        def mean(x, cell=cell):
            moved = u.copy()
            moved[cell] = x[0]
            return gumbel_loop(*p, moved)[1].mean()

        assert_allclose(by_data[cell], slopes(mean, np.array([u[cell]]))[0], 1e-5)


@pytest.mark.slow
def test_every_route_gives_one_gradient(path):
    result, x = igjax.fit(GUMBEL, path), np.array([0.2, -2.0, 2.5])
    value, gradient = result._spec.objective().with_gradient(x)
    likelihood = result._spec.likelihood()
    for route in (likelihood, Stretch.cut(likelihood, 4)[0]):
        found = jax.jit(jax.value_and_grad(route))(x)
        assert_allclose(np.hstack(found), np.hstack([value, gradient]), 1e-9)


@pytest.mark.slow
def test_a_traced_model_has_exact_second_derivatives_and_nan_out_of_range(path):
    def loglik(p):
        return (
            ScoreDriven(igjax.Reflected(igjax.Gumbel(p[0])), p[1], p[2]).log_prob(path[:40]).sum()
        )

    def plain(p):
        return gumbel_loop(*p, path[:40])[1].sum()

    p = np.array([2.0, 0.15, 0.9])
    expected = slopes(lambda p: slopes(plain, p, 1e-4), p, 1e-4)
    assert_allclose(jax.jit(jax.hessian(loglik))(p), expected, 1e-4, 1e-5)
    assert np.isnan(jax.jit(loglik)(np.array([2.0, 0.15, 1.0])))


class Own(igjax.BivariateCopula):
    ranges: ClassVar = {"theta": constraints.interval(-1.0, 1.0)}

    def cdf_formula(self, u, v):
        return u * v / (1 - self.theta * (1 - u) * (1 - v))


def logistic(low, high):
    return (
        lambda f: low + (high - low) / (1 + np.exp(-f)),
        lambda x: np.log((x - low) / (high - x)),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "name", "start", "link"),
    [
        (lambda x: igjax.IG(5.0, x), "alpha", 2.5, (np.exp, np.log)),
        (Own, "theta", 0.5, logistic(-1, 1)),
        (igjax.Frank, "theta", -3.0, (float, float)),
        (lambda x: Gaussian(np.array([[1, x], [x, 1]])), "corr", 0.4, logistic(-1, 1)),
    ],
    ids=["IG", "own", "Frank", "Gaussian"],
)
def test_any_family_moves_by_its_own_score(path, build, name, start, link):
    (natural, unconstrained), expected = link, []
    level = f = unconstrained(start)
    for row in path[:8]:

        def log_density(f, row=row):
            return float(build(natural(f[0])).log_prob(row))

        expected.append(log_density([f]))
        f = level + 0.8 * (f - level) + 0.3 * slopes(log_density, np.array([f]), 1e-5)[0]
    filtered = ScoreDriven(build(start), 0.3, 0.8, name).filter(path[:8])
    assert_allclose(filtered.log_prob(path[:8]), expected, 1e-7, 1e-9)


def test_paths_come_from_the_copulas_that_the_filter_gives(path):
    w = np.asarray(GUMBEL.filter(path).rosenblatt(path))
    assert stats.kstest(w[:, 1], "uniform").pvalue > 0.01
    assert abs(stats.kendalltau(*w.T).statistic) < 0.05
    # This history ends in a run of rows that agree, so the next copula is far from the usual one.
    history = np.tile(np.linspace(0.1, 0.9, 30)[:, None], 2)
    draws = np.asarray(GUMBEL.simulate(KEY, 7, history, paths=4000))
    assert draws.shape == (4000, 7, 2)
    tau = 1 - 1 / GUMBEL.forecast(history).copula.theta
    assert tau > 0.7
    assert_allclose(stats.kendalltau(*draws[:, 0].T).statistic, tau, atol=0.015)
    assert_allclose(GUMBEL.simulate(KEY, 300), path[:300])


def test_a_row_of_weight_0_is_still_read_and_a_bootstrap_keeps_the_order(path):
    u, weights = path.copy(), np.ones(len(path))
    u[300], weights[:100], weights[300] = np.nan, 0, 0
    result = igjax.fit(GUMBEL, u, weights=weights)
    assert_allclose(result.loglik, np.nansum(gumbel_loop(*result.params.values(), u)[1][100:]))
    result = igjax.fit(GUMBEL, path, ranks=True)
    # Shuffled rows would give a step near 0.
    steps = igjax.bootstrap(result, replicates=12).replicates["step"]
    assert steps.min() > result.params["step"] / 3
    assert 0.5 < steps.std() / result.stderr["step"] < 2


def test_dependence_of_the_wrong_sign_ends_at_independence(path):
    result = igjax.fit(GUMBEL, path * [1, -1], ranks=True)
    assert result.converged
    assert "boundary theta" in result.message
    assert_allclose([result.loglik, result.model.forecast(path).copula.theta], [0, 1], atol=1e-5)


def test_a_start_that_hardly_returns_finds_the_same_maximum():
    for seed in range(6):
        u = np.asarray(GUMBEL.simulate(jax.random.key(seed), 200))
        far = ScoreDriven(igjax.Reflected(igjax.Gumbel(8.0)), 0.02, 0.999)
        assert igjax.fit(far, u).loglik > igjax.fit(GUMBEL, u).loglik - 1e-4


def test_compare_finds_movement_only_where_there_is_some(path):
    candidates = {"static": GUMBEL.copula, "moving": GUMBEL}
    found = igjax.compare(path, candidates)
    assert list(found.results) == ["moving", "static"]
    assert "serial=True" not in found["moving"].message
    shuffled = np.random.default_rng(0).permutation(path)
    found = igjax.compare(shuffled, candidates, criterion="bic")
    assert list(found.results) == ["static", "moving"]
    assert found["moving"].loglik > found["static"].loglik - 1e-6


@pytest.mark.parametrize("df", [None, pytest.param(5.0, marks=pytest.mark.slow)])
def test_dcc_agrees_with_a_plain_loop(df):
    u = normal_dcc_rows(CORR, 0.05, 0.9, 530, 0)
    u[[5, 6, 512], 0] = np.nan
    model = DCC(Gaussian(CORR) if df is None else StudentT(CORR, df), 0.05, 0.9)
    matrices, logs = dcc_loop(CORR, df, 0.05, 0.9, u)
    assert_allclose(model.filter(u).corr, matrices[:-1], 1e-9, 1e-11)
    assert_allclose(model.forecast(u).corr, matrices[-1], 1e-9)
    assert_allclose(model.log_prob(u), logs, 1e-8, 1e-10)


@pytest.mark.parametrize("df", [None, pytest.param(5.0, marks=pytest.mark.slow)])
def test_the_closed_form_of_dcc_has_the_derivatives_of_the_generic_path(df):
    u, weights = normal_dcc_rows(CORR, 0.05, 0.9, 530, 1), np.linspace(0.5, 1.5, 530)
    u[[5, 6, 512]], weights[[5, 6, 20, 512]] = np.nan, 0
    model = DCC(Gaussian(CORR) if df is None else StudentT(CORR, df), 0.05, 0.9)
    spec = igjax.fit(model, u, weights=weights, ranks=True, max_steps=0)._spec
    x = spec.problem.starts[0][0] + 0.1
    quick, generic = spec.objective(), InOrder(spec.likelihood(), True)
    assert type(quick) is not InOrder
    ours, theirs = (objective._totals(x, True) for objective in (quick, generic))
    for own, other in zip(ours._replace(rows=ours.rows * (weights > 0)), theirs, strict=True):
        assert_allclose(own, other, 1e-6, 1e-9)


@given(st.integers(1, 600), st.integers(0, 99))
def test_the_filter_of_dcc_is_its_loop(rows, seed):
    rng = np.random.default_rng(seed)
    decay, v = rng.choice([0, 0.9, 1], rows, p=[0.01, 0.5, 0.49]), rng.normal(size=(2, rows))
    expected = np.zeros_like(v)
    for t in range(1, rows):
        expected[:, t] = decay[t - 1] * expected[:, t - 1] + v[:, t - 1]
    assert_allclose(_Filter(decay)(v), expected, 1e-9, 1e-12)


def test_a_fit_of_dcc_has_the_maximum_and_the_errors_of_its_own_parameters():
    u = normal_dcc_rows(CORR[:2, :2], 0.08, 0.85, 600, 2)
    result, z = igjax.fit(DCC(Gaussian(0.1)), u), stats.norm.ppf(u)

    def cost(p):
        q, total = (level := np.array([1, 1, p[0]])), 0
        for x, y in z:
            r = q[2] / np.sqrt(q[0] * q[1])
            total += np.log(1 - r * r) + (x - r * y) ** 2 / (1 - r * r) - x * x
            q = (1 - p[1] - p[2]) * level + p[1] * np.array([x * x, y * y, x * y]) + p[2] * q
        return total / 2

    estimate = np.array(list(result.params.values()))
    assert_allclose(-cost(estimate), result.loglik)
    assert minimize(cost, estimate, method="Nelder-Mead", tol=1e-3).fun > -result.loglik - 1e-6
    hessian = slopes(lambda p: slopes(cost, p, 1e-4), estimate, 1e-4)
    assert_allclose(result.cov, np.linalg.inv(hessian), 2e-3)
    held = igjax.fit(DCC(Gaussian(0.1)), u, fixed={"b": 0.99})
    assert held.params["a"] < 0.01
    assert held.loglik < result.loglik


@pytest.mark.slow
def test_a_wide_dcc_is_fitted_by_pairs_in_any_order_of_the_columns(tmp_path):
    dim = 25
    u = normal_dcc_rows(0.4 + 0.6 * np.eye(dim), 0.03, 0.94, 1000, 3)
    result = igjax.fit(DCC, u, ranks=True)
    assert (result.method, result.converged) == ("composite", True)
    assert "composite" in result.message
    for name, truth in (("a", 0.03), ("b", 0.94)):
        assert abs(result.params[name] - truth) < 3 * result.stderr[name] < 0.03
    assert_allclose(result.loglik, result.model.log_prob(igjax.pseudo_obs(u)).sum())
    turned = igjax.compare(u[:, ::-1], [Gaussian, DCC]).best
    assert_allclose([turned.params["a"], turned.loglik], [result.params["a"], result.loglik], 1e-6)
    igjax.save(result, tmp_path / "wide.json")
    assert (tmp_path / "wide.json").stat().st_size < 100_000
    assert str(igjax.load(tmp_path / "wide.json")) == str(result)
    with pytest.raises(ValueError, match="full likelihood"):
        igjax.posterior(DCC, u)


@pytest.mark.slow
@pytest.mark.usefixtures("optimiser_on")
def test_the_posterior_of_dcc_is_that_of_a_grid():
    u = normal_dcc_rows(CORR[:2, :2], 0.1, 0.7, 200, 4)
    model = DCC(Gaussian(0.6), 0.1, 0.7)
    post = igjax.posterior(model, u, fixed="corr", draws=600, warmup=200, chains=2)
    form = model._fit_hints().closed_forms.sequence(u, np.ones(len(u)), False)
    grid = np.array([(a, b) for a in range(50) for b in range(49 - a)]) / 50 + 0.01
    logs = [form.terms({"corr": 0.6, "a": a, "b": b}, [], False).logs.sum() for a, b in grid]
    means = np.average(grid, 0, np.exp(logs))
    assert (post.params["a"] + post.params["b"]).max() < 1
    assert_allclose([post.params[name].mean() for name in "ab"], means, 0.1)


def test_a_fit_is_saved_whole_and_simulates_in_the_units_of_the_data(path, tmp_path):
    frame = pd.DataFrame(100 * path, pd.date_range("2020", periods=len(path)), ["x", "y"])
    for model in (DCC(Gaussian(0.5)), GUMBEL):
        result = igjax.fit(model, frame, ranks=True)
        igjax.save(result, tmp_path / "fit.json")
        loaded = igjax.load(tmp_path / "fit.json")
        assert str(loaded) == str(result)
        assert_allclose(loaded.cov, result.cov)
    assert list(draws := result.simulate(200)) == ["x", "y"]
    assert 30 < draws["x"].mean() < 70
    many = igjax.fit_many(GUMBEL, frame, window=1000, step=100, ranks=True)
    assert_allclose(many.loglik[1], igjax.fit(GUMBEL, frame[100:], ranks=True).loglik)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ScoreDriven(igjax.Gumbel(2.0), 0.1, 1.0), "persistence = 1"),
        (lambda: ScoreDriven(igjax.Gumbel(2.0), -0.1), "step = -0.1"),
        (lambda: ScoreDriven(igjax.Gumbel(2.0), varying="rho"), "varying = 'rho'.*'theta'"),
        (lambda: ScoreDriven(igjax.Gumbel([2.0, 3.0])), "batch of shape"),
        (lambda: ScoreDriven(igjax.Gumbel), "with its parameters"),
        (lambda: ScoreDriven(Gaussian(CORR)), "use DCC"),
        (lambda: DCC(Gaussian(CORR), 0.1, 0.9), r"a \+ b = 1"),
        (lambda: DCC(StudentT(CORR, 2.0)), "df = 2"),
        (lambda: DCC(igjax.Gumbel(2.0)), "Gaussian or a StudentT"),
        (lambda: igjax.fit(DCC, np.eye(3), fixed={"a": 0.5, "b": 0.5}), r"a \+ b = 1"),
        (lambda: GUMBEL.filter([[0.5, 2.0]]), "row 0.*pseudo_obs"),
        (lambda: igjax.fit(GUMBEL, [[0.1, np.nan], [0.2, 0.3]]), "weight of 0"),
        (lambda: GUMBEL.simulate(KEY, 0), "n = 0"),
        (lambda: igjax.fit(GUMBEL, np.eye(2), ranks=True, ties="interval"), "one point"),
        (lambda: igjax.fit(igjax.Frank, np.eye(2), ranks=True, method="composite"), "a DCC"),
        (lambda: igjax.Joint(GUMBEL, [stats.norm()] * 2), "copula"),
        (lambda: igjax.Censored(GUMBEL, missing=[[1, 0]]), "copula"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_dates_out_of_order_and_overflow_are_named(path):
    frame = pd.DataFrame(path, pd.date_range("2020", periods=len(path)))[::-1]
    for call in (GUMBEL.filter, GUMBEL.forecast, lambda data: igjax.fit(GUMBEL, data)):
        with pytest.raises(ValueError, match="date index is out of order: row 1"):
            call(frame)
    wild = ScoreDriven(GUMBEL.copula, 1000.0, 0.9)
    for call in (wild.filter, wild.log_prob, lambda _: wild.simulate(KEY, 100)):
        with pytest.raises(ValueError, match="overflows at"):
            call(path)
    # From there the fit finds its way by the family's own starts.
    assert_allclose(igjax.fit(wild, path).loglik, igjax.fit(GUMBEL, path).loglik)
    assert not isinstance(GUMBEL, igjax.Copula)
    assert jnp.isfinite(GUMBEL.log_prob(frame.sort_index())).all()
