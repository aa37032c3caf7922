"""Nested and compound copulas: values, derivatives, draws, structure and bad input."""

import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import oracle_trees as oracle
import pytest
from families import BB1
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import igjax
from igjax import Compound, Nested, frailties, generators
from igjax.generators import AMH, Clayton, Gumbel
from igjax.testing._assertions import differences

KEY = jax.random.key(1)
DRAWS = 20_000


def build(tree):
    (name, *params), children = tree
    children = [child if isinstance(child, int) else build(child) for child in children]
    if name in oracle.LAPLACE:
        return Compound(getattr(frailties, name)(*params), children)
    return Nested((BB1 if name == "BB1" else getattr(generators, name))(*params), children)


def chain(*laws):
    """Three levels, with columns out of order."""
    top, middle, bottom = laws
    return top, [3, (middle, [(bottom, [4, 0]), 2]), 1]


def chains(name, *rows):
    return [chain(*((name, theta) for theta in row)) for row in rows]


def fork(top, left, right):
    return top, [(left, [0, 3]), 2, (right, [1, 4])]


# Each from weak to strong dependence. The trees of one row share their compiled code.
TREES = {
    "Clayton": chains("Clayton", (0.01, 0.02, 0.5), (1.0, 1.0, 2.5), (8.0, 20.0, 40.0)),
    "Gumbel": chains("Gumbel", (1.0, 1.01, 1.5), (1.5, 2.0, 2.0), (5.0, 12.0, 30.0)),
    "Frank": chains("Frank", (0.01, 0.5, 0.5), (2.0, 4.0, 9.0), (25.0, 40.0, 60.0)),
    "Joe": chains("Joe", (1.0, 1.01, 1.2), (1.5, 2.5, 4.0), (10.0, 10.0, 30.0)),
    "AMH": chains("AMH", (0.0, 0.1, 0.1), (0.3, 0.6, 0.8), (0.95, 0.99, 0.999)),
    "AMH over Clayton": [
        fork(("AMH", a), ("Clayton", b), ("AMH", c))
        for a, b, c in [(0.1, 1.0, 0.1), (0.9, 9.0, 0.95)]
    ],
    "Compound": [
        chain(("Geometric", a), ("Logarithmic", b), ("Stable", c))
        for a, b, c in [(0.95, 0.05, 1.0), (0.4, 0.7, 0.6), (0.001, 0.999, 0.05)]
    ],
    "own generator": [
        (("BB1", 0.5, 1.2), [1, (("BB1", 0.5, delta), [0, 2])]) for delta in (1.2, 3.0)
    ],
}
every_kind = pytest.mark.parametrize("kind", TREES)


def points(dim):
    u = np.random.default_rng(dim).uniform(0.02, 0.98, (3, dim))
    u[1], u[2, :2] = 0.9 + u[1] / 20, [1e-6, 1 - 1e-6]
    return u


@pytest.mark.slow
@every_kind
@mp.workdps(600)
def test_density_and_cdf_against_mpmath(kind):
    for tree in TREES[kind]:
        copula = build(tree)
        u = points(copula.dim)
        expected = np.array([float(oracle.log_prob(tree, row)) for row in u])
        assert_allclose(copula.log_prob(u), expected, 1e-9, 1e-9, err_msg=repr(copula))
        cdf = [float(oracle.cdf(tree, [mp.mpf(p) for p in row])) for row in u]
        assert_allclose(copula.cdf(u), cdf, 1e-11)
        if kind in ("Clayton", "Joe"):
            with jax.enable_x64(False):
                assert_allclose(copula.log_prob(u[:2]), expected[:2], 1e-4, 2e-3)


@pytest.mark.slow
@every_kind
def test_draws_follow_the_cdf_and_the_taus(kind):
    count = 2000 if kind == "own generator" else DRAWS
    for copula in map(build, TREES[kind]):
        draws = np.asarray(copula.sample(KEY, (count,)))
        u, taus = points(copula.dim), copula.kendall_tau_matrix()
        assert_allclose((draws[:, None] <= u).all(-1).mean(0), copula.cdf(u), atol=2 / count**0.5)
        for i, j in itertools.combinations(range(copula.dim), 2):
            tau = stats.kendalltau(draws[:, i], draws[:, j]).statistic
            assert_allclose(taus[i, j], tau, atol=2.7 / count**0.5, err_msg=repr(copula))
        assert min(stats.kstest(column, "uniform").pvalue for column in draws.T) > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "theta"),
    [("Clayton", 2.0), ("Gumbel", 1.7), ("Frank", 5.0), ("Joe", 2.2), ("AMH", 0.7)],
)
def test_one_value_at_every_node_is_the_flat_copula(name, theta):
    tree, u = build(*chains(name, (theta,) * 3)), points(5)
    assert_allclose(tree.log_prob(u), getattr(igjax, name)(theta, 5).log_prob(u), 1e-11, 1e-11)


@pytest.mark.slow
def test_a_wide_tree_with_uneven_groups_is_the_flat_copula_too():
    bounds = np.cumsum([2, 3, 4, 4, 7, 40])
    groups = [Nested(Clayton(0.8), range(a, b)) for a, b in itertools.pairwise(bounds)]
    tree = Nested(Clayton(0.8), [0, *groups, 1])
    u = np.random.default_rng(0).uniform(size=(4, 60))
    assert_allclose(tree.log_prob(u), igjax.Clayton(0.8, 60).log_prob(u), 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "theta"), [("Gumbel", 1.5), ("Frank", 3.0)])
@mp.workdps(400)
def test_derivatives_where_a_child_equals_its_parent(name, theta):
    """There some coefficients of the density are 0, and their derivatives are not."""
    u = points(3)[0]

    def tree(parent, child):
        return (name, parent), [1, ((name, child), [0, 2])]

    def exact(*thetas):
        return oracle.log_prob(tree(*thetas), u)

    gradient = jax.grad(lambda thetas: build(tree(*thetas)).log_prob(u))
    hessian, slope = jax.jit(jax.jacfwd(lambda t: (gradient(t),) * 2, has_aux=True))(
        np.full(2, theta)
    )
    for found, orders in [(slope[0], (1, 0)), (slope[1], (0, 1)), (hessian[1, 1], (0, 2))]:
        expected = mp.diff(exact, (mp.mpf(theta),) * 2, orders, h=mp.mpf("1e-15"))
        assert_allclose(found, float(expected), 1e-8)


@pytest.mark.slow
@mp.workdps(400)
def test_conditioning_on_some_columns():
    tree = TREES["Gumbel"][1]
    u = points(5)[0]
    law, rest = build(tree).condition({4: u[4], 1: u[1]}), u[[0, 2, 3]]
    margin = [p if j in (1, 4) else 1 for j, p in enumerate(u)]
    density = oracle.log_prob(tree, u) - mp.log(oracle.partial(tree, margin, (1, 4)))
    assert_allclose(law.log_prob(rest), float(density), 1e-10)
    expected = float(oracle.conditional(tree, u, (1, 4)))
    assert_allclose(law.cdf(rest), expected, 1e-10)
    draws = np.asarray(law.sample(KEY, (1000,)))
    assert_allclose((draws <= rest).all(1).mean(), expected, atol=4 * (expected / 1000) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Gumbel", "Compound"])
def test_a_marginal_is_the_copula_with_the_other_columns_at_one(kind):
    copula, u = build(TREES[kind][1]), points(5)
    for columns in ([4, 0], [2, 3, 0]):
        full = np.where(np.isin(range(5), columns), u, 1)
        assert_allclose(copula.marginal(columns).cdf(u[:, columns]), copula.cdf(full), 1e-12)


@pytest.mark.slow
def test_the_generator_of_a_node():
    p, q, shape = 0.3, 0.6, 0.7
    tree = build(chain(("Geometric", p), ("Logarithmic", q), ("Gamma", shape)))

    def psi(t):
        inner = mp.log(1 - q * (1 + t) ** -mp.mpf(shape)) / mp.log(1 - q)
        return p * inner / (1 - (1 - p) * inner)

    generator = tree.generator((1, 0))
    assert_allclose(generator.psi(0.8), float(psi(0.8)), 1e-13)
    assert_allclose(generator.inverse(float(psi(0.8))), 0.8, 1e-12)
    assert_allclose(generator.derivative(0.8, 3), float(mp.diff(psi, 0.8, 3)), 1e-11)
    assert build(TREES["Gumbel"][1]).generator("root.1").theta == 2.0
    with pytest.raises(ValueError, match=r"no node at \(0,\). The paths are"):
        tree.generator((0,))


@pytest.mark.slow
def test_draws_are_differentiable():
    def mean_product(thetas):
        tree = Nested(Clayton(thetas[0]), [0, Nested(Clayton(thetas[1]), [1, 2])])
        return jnp.prod(tree.sample(KEY, (4000,))[:, 1:], 1).mean()

    # E[U V] = (ρ + 3) / 12, and the parent has no bearing on the child's pair.
    expected = differences(lambda t: igjax.Clayton(float(t[0])).spearman_rho() / 12, [2.0])[0]
    assert_allclose(
        jax.jit(jax.jacfwd(mean_product))(np.array([1.0, 2.0])), [0, expected], atol=2e-3
    )


def test_printing_and_names():
    tree = Nested(
        Gumbel(1.3),
        [
            0,
            Nested(Gumbel(2.0), [3, Nested(Gumbel(3.0), [4, 5, 6])]),
            Nested(Gumbel(1.5), [1, 2], name="pair"),
        ],
    )
    assert str(tree).splitlines() == [
        "Nested copula",
        "root: Gumbel(theta=1.3), column 0",
        "├─ root.1: Gumbel(theta=2), column 3",
        "│  └─ root.1.1: Gumbel(theta=3), columns 4-6",
        "└─ pair: Gumbel(theta=1.5), columns 1, 2",
    ]
    assert tree.structure == [0, [3, [4, 5, 6]], [1, 2]]
    assert tree.params == {
        "root.theta": 1.3,
        "root.1.theta": 2,
        "root.1.1.theta": 3,
        "pair.theta": 1.5,
    }
    assert str(eval(repr(tree))) == str(tree)
    assert_allclose(
        [*tree.from_unconstrained(tree.to_unconstrained()).params.values()], [1.3, 2, 3, 1.5]
    )


@pytest.mark.slow
@given(st.lists(st.floats(-30, 30), min_size=3, max_size=3))
def test_every_unconstrained_vector_is_a_valid_tree(x):
    for kind, (low, high) in {"Clayton": (0, np.inf), "AMH": (0, 1)}.items():
        top, middle, bottom = build(TREES[kind][1]).from_unconstrained(np.array(x)).params.values()
        assert low <= top <= middle <= bottom <= high


def test_a_traced_tree_that_breaks_the_nesting_condition_gives_nan():
    def tree(parent, child):
        return build(*chains("Clayton", (parent, child, 9.0)))

    broken = jax.tree.map(float, jax.jit(tree)(2.0, 1.0))
    assert np.isnan(broken.log_prob(points(5))).all()


def deep(levels):
    tree = Nested(Gumbel(2.0), [0, 1])
    for column in range(2, levels + 1):
        tree = Nested(Gumbel(2.0), [column, tree])
    return tree


PAIR = Nested(Gumbel(2.0), [1, 2])
GAMMA_PAIR = Compound(frailties.Gamma(1.0), [1, 2])


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: Nested(Gumbel(1.5), [0, 1, PAIR]), "column 1 is repeated"),
        (
            lambda: Nested(Gumbel(1.5), [0, 4, PAIR]).log_prob(np.full(4, 0.5)),
            "column 3 is missing",
        ),
        (lambda: PAIR.sample(KEY), "column 0 is missing"),
        (lambda: Nested(Gumbel(1.5), []), "cannot be empty"),
        (lambda: Nested(Gumbel(1.5), [0, [1, 2]]), r"column number from 0, or another Nested"),
        (lambda: Nested(Gumbel(1.5), [0, GAMMA_PAIR]), "or another Nested"),
        (lambda: Nested(Gumbel(1.5), [0, 1000]), "at most 999"),
        (
            lambda: Nested(Gumbel(3.0), [0, PAIR]),
            r"nesting condition.*root: Gumbel\(theta=3\).*root.1: Gumbel\(theta=2\)",
        ),
        (
            lambda: Nested(AMH(0.5), [0, Nested(Clayton(0.5), [1, 2])]),
            "nesting condition.*at least 1",
        ),
        (lambda: Nested(Clayton(1.0), [0, PAIR]), "nesting condition.*wrong sign"),
        (
            lambda: Nested(BB1(0.5, 2.0), [0, Nested(BB1(0.5, 1.5), [1, 2])]),
            "nesting condition.*order 2",
        ),
        (lambda: Nested(Clayton(-0.2), [0, 1]), r"\[0, inf\) in a tree"),
        (lambda: Nested(igjax.Gumbel(2.0), [0, 1]), "generator"),
        (
            lambda: Nested(Gumbel(1.5), [0, Nested(Gumbel(2.0), [1, 2], name="a")], name="a"),
            "same values",
        ),
        (lambda: Compound(frailties.Gamma(1.0), [0, GAMMA_PAIR]), "Gamma frailty is continuous"),
        (lambda: Compound(Gumbel(2.0), [0, 1]), "For a generator, use Nested"),
        (lambda: deep(21), "limit of 20 levels"),
        (lambda: deep(3).from_unconstrained([0.0]), r"shape \(..., 3\)"),
    ],
)
def test_bad_input(action, message):
    with pytest.raises(ValueError, match=message):
        action()


def test_one_tau_is_refused_above_two_columns():
    with pytest.raises(NotImplementedError, match="kendall_tau_matrix"):
        deep(2).kendall_tau()
