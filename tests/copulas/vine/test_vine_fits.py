"""Fitting a vine, jointly and tree by tree, and learning one."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import ndtri
from vines import gaussian_vine

import igjax
from igjax import (
    IG,
    Clayton,
    Gaussian,
    Gumbel,
    Independence,
    Permuted,
    Reflected,
    Vine,
    fit,
    learn_vine,
)
from igjax.testing._assertions import differences

pytestmark = pytest.mark.slow
CORR = np.array([[1, 0.6, -0.2], [0.6, 1, -0.5], [-0.2, -0.5, 1]])
PATH = gaussian_vine([(0, 1), (1, 2), (0, 2, 1)], CORR)
TRUTH = Vine(
    {
        (0, 1): Gumbel(2.5),
        (1, 2): Reflected(Permuted(IG(30.0, 2.5), (1, 0)), axes=[0]),
        (2, 3): Clayton(2.0),
        (3, 4): IG(40.0, 3.0),
        (0, 2, 1): Gaussian(0.3),
    }
)
FAMILIES = [Independence, Gaussian, Gumbel, Clayton, IG]


def normal_rows(count=500, seed=0):
    return np.random.default_rng(seed).multivariate_normal(np.zeros(3), CORR, count)


@functools.cache
def frame():
    return pd.DataFrame(TRUTH.sample(jax.random.key(1), 1000), columns=list("abcde"))


@pytest.mark.parametrize("ranks", [False, True])
def test_a_joint_fit_of_gaussian_pairs_is_that_of_the_gaussian_copula(ranks):
    u, weights = stats.norm.cdf(normal_rows()), np.arange(500) % 3
    found, whole = (fit(model, u, ranks=ranks, weights=weights) for model in (PATH, Gaussian))
    assert found.converged
    assert_allclose(found.loglik, whole.loglik, 1e-8)
    for name, place in (("0,1.corr", (0, 1)), ("1,2.corr", (1, 2))):
        assert_allclose(found.params[name], whole.params["corr"][place], 1e-4)
        assert_allclose(found.stderr[name], whole.stderr["corr"][place], 1e-3)


def test_a_joint_fit_recovers_ig_pairs_with_the_curvature_of_the_density():
    start = TRUTH.from_unconstrained(0.7 * TRUTH.to_unconstrained())
    result = fit(start, frame())
    assert result.converged
    assert "a,c|b.corr" in str(result)
    for name, (low, high) in result.confint(0.999).items():
        assert low < TRUTH.params[name] < high

    def total(x):
        return np.asarray(TRUTH.from_unconstrained(x).log_prob(frame())).sum()

    assert_allclose(result.loglik, total(result._x), 1e-12)
    way = np.random.default_rng(0).normal(size=len(result._x)) * 1e-3
    bend = total(result._x + way) + total(result._x - way) - 2 * result.loglik
    assert_allclose(-bend, way @ np.linalg.solve(result._x_cov, way), 1e-3)


@pytest.mark.parametrize("method", ["sequential", "ml"])
@pytest.mark.parametrize("ties", ["average", "interval"])
def test_standard_errors_follow_from_each_rows_influence(method, ties):
    vine = Vine({(0, 1): Gumbel(1.5), (1, 2): Reflected(Gumbel(1.5), [0]), (0, 2, 1): Gumbel(1.2)})
    x = np.random.default_rng(3).multivariate_normal(
        np.zeros(3), CORR + 0.3 * np.fliplr(np.diag([1, 0, 1])), 3000
    )
    # Few distinct rows make it cheap to move the weight of each.
    rows, counts = np.unique(np.digitize(x, [-0.5, 0.6]), axis=0, return_counts=True)
    if ties == "average":
        rows, counts = x[:30], np.full(30, 1)

    def estimate(weights, **options):
        return fit(
            vine,
            rows,
            ranks=ties == "interval",
            ties=ties,
            weights=weights,
            method=method,
            **options,
        )

    if ties == "average":
        rows = stats.norm.cdf(rows)
    result = estimate(counts)
    step = np.maximum(counts // 20, 0.05)
    slopes = [
        (estimate(counts + h, stderr=False)._x - estimate(counts - h, stderr=False)._x)
        / 2
        / h.sum()
        for h in np.diag(step)
    ]
    expected = np.sqrt(counts @ np.array(slopes) ** 2)
    if (method, ties) == ("ml", "average"):  # There the information stands alone, with no sandwich.
        total = functools.partial(_log_likelihood, vine, rows)
        expected = np.sqrt(
            np.diag(np.linalg.inv(-differences(lambda x: differences(total, x), result._x)))
        )
    assert_allclose(np.sqrt(np.diag(result._x_cov)), expected, 0.02)


def _log_likelihood(vine, rows, x):
    return np.asarray(vine.from_unconstrained(x).log_prob(rows)).sum()


def test_the_first_tree_is_fitted_as_its_pairs_are():
    # A row's effect on its own rank is counted in full in one, and by half in the other: O(1 / n).
    x = normal_rows(2000)
    x[:, 0] = np.maximum(x[:, 0], 0)
    x[:, 1] = x[:, 1].round()
    vine = Vine({(0, 1): Gumbel(1.5), (2, 1): Reflected(Gumbel(1.5), [0])})
    for ties in ("average", "interval"):
        found = fit(vine, x, ranks=True, ties=ties, method="sequential")
        pairs = [fit(pair, x[:, key], ranks=True, ties=ties) for key, pair in vine.pairs.items()]
        assert_allclose(found.loglik, sum(pair.loglik for pair in pairs), 1e-6)
        assert_allclose([*found.params.values()], [p.params["theta"] for p in pairs], 1e-4)
        assert_allclose([*found.stderr.values()], [p.stderr["theta"] for p in pairs], 5e-3)


def test_learning_finds_the_trees_the_families_and_the_orientations(tmp_path):
    with jax.enable_x64(False):
        result = learn_vine(frame(), FAMILIES, criterion="mbicv", trees="auto")
    assert (result.converged, result.method, result.columns) == (True, "sequential", tuple("abcde"))
    found = {k: (*p._core()[1:], type(p._core()[0])) for k, p in result.model.pairs.items()}
    wanted = {k: (*p._core()[1:], type(p._core()[0])) for k, p in TRUTH.pairs.items()}
    assert {k: own for k, own in found.items() if own[2] is not Independence} == wanted
    assert max(map(len, found)) == 3
    assert_allclose(result.model.log_prob(igjax.pseudo_obs(frame())).sum(), result.loglik, 1e-9)

    igjax.save(result, tmp_path / "vine.json")
    assert str(igjax.load(tmp_path / "vine.json")) == str(result)
    edges = result.model.to_pandas(result.columns)
    assert_allclose(
        edges.loc["c,d", ["tau", "lower_tail"]].astype(float), [0.5, 0.5**0.5], atol=0.04
    )
    axes = igjax.plot.vine(result, axes=Figure().subplots(1, 2))
    assert {"a", "e", "a,b"} <= {text.get_text() for ax in axes for text in ax.texts}
    assert list(result.simulate(5)) == list("abcde")


@pytest.mark.parametrize("structure", ["R", "C", "D"])
def test_shapes_and_columns_to_condition_on(structure):
    vine = learn_vine(frame(), [Gaussian], structure=structure, given=["a", "e", "c"]).model
    assert len(vine.pairs) == 10
    assert {*vine.order[:3]} == {0, 2, 4}
    assert vine.condition({0: 0.5, 2: 0.5, 4: 0.5}).event_shape == (2,)
    degrees = np.bincount(np.ravel([key for key in vine.pairs if len(key) == 2]))
    assert structure == "R" or degrees.max() == {"C": 4, "D": 2}[structure]


def test_an_empty_corner_does_not_win_by_chance():
    rng = np.random.default_rng(0)
    vine = learn_vine(rng.random((300, 12)), [Independence, IG], trees=2, stderr=False).model
    assert vine.log_prob(rng.random((1000, 12))).min() > -100


@pytest.mark.slow
def test_a_narrow_ridge_is_not_chosen_by_chance_and_stops_a_joint_fit():
    rng = np.random.default_rng(0)
    u, ridge = rng.random((300, 12)), igjax.Tawn(30.0, 0.03, 0.1)
    vine = learn_vine(u, [Independence, igjax.Tawn], trees=2, stderr=False).model
    assert not any(pair._fit_hints().ridge() for pair in vine.pairs.values())
    result = igjax.fit(Vine({(0, 1): ridge}), u[:, :2], max_steps=2)
    assert not result.converged
    assert "on the edge 0,1, a Tawn pair has a narrow ridge" in result.message


def test_pairs_without_a_formula_are_drawn_from_draws():
    smoothed, exact = (
        igjax.plot.pairs(model, axes=Figure().subplots(2, 2))[1, 0].collections[0].get_paths()
        for model in (PATH, Gaussian(CORR))
    )
    for own, expected in list(zip(smoothed, exact, strict=True))[1:-1]:
        assert_allclose(own.get_extents().extents, expected.get_extents().extents, atol=0.15)


def test_options():
    def learn(data=None, **options):
        return learn_vine(frame() if data is None else data, [Gaussian], **options)

    assert {*learn(structure="D", trees=1).model.pairs} == {(0, 1), (1, 2), (2, 3), (3, 4)}
    assert learn(threshold=0.1).names == [
        "0,1.corr",
        "1,2.corr",
        "2,3.corr",
        "3,4.corr",
        "0,2|1.corr",
    ]
    assert learn(structure=[("e", "a"), (0, 1, 4)]).names == ["4,0.corr", "0,1|4.corr"]
    assert (learn(trees=0).loglik, learn(trees=0).names) == (0, [])
    held = fit(learn(trees=2).model, frame(), fixed=["a,b.corr", "a,c|b"], method="sequential")
    assert not {"0,1.corr", "0,2|1.corr"} & {*held.names}
    weights = np.arange(1000) % 3
    weighted, repeated = learn(weights=weights), learn(frame().to_numpy().repeat(weights, 0))
    assert weighted.names == repeated.names
    assert_allclose(weighted.cov, repeated.cov, 1e-3, 1e-7)


def test_scores_give_the_latent_correlations():
    scores = np.digitize(normal_rows(4000), ndtri([0.3, 0.6, 0.9]))
    result = learn_vine(scores, [Gaussian], ties="interval")
    assert list(result.model.ties) == [1]
    found = result.params
    assert_allclose([found["0,1.corr"], found["1,2.corr"]], [0.6, -0.5], atol=0.025)


def test_gof_bootstrap_and_vuongs_test():
    x = normal_rows(1000)
    right, wrong = (learn_vine(x, [family]) for family in (Gaussian, Clayton))
    spread = igjax.bootstrap(right, replicates=60).stderr
    assert_allclose([*spread.values()], [*right.stderr.values()], 0.3)
    assert igjax.gof(wrong, replicates=19).pvalue == 0.05 < igjax.gof(right, replicates=19).pvalue
    assert igjax.vuong_test(fit(right.model, x, ranks=True), wrong).statistic > 3


def test_bad_input():
    x = normal_rows(50)
    for call, message in [
        (lambda: learn_vine(x, criterion="cv"), "criterion = 'cv'"),
        (lambda: learn_vine(x, trees=1.5), "trees = 1.5"),
        (lambda: learn_vine(x, threshold=2), "threshold = 2"),
        (lambda: learn_vine(x, structure="star"), "structure = 'star'"),
        (lambda: learn_vine(x, structure=TRUTH), "5 columns, and the data 3"),
        (lambda: learn_vine(x, structure=PATH, given=[0]), "Leave one out"),
        (lambda: learn_vine(frame(), given=["z"]), "'z' is unknown"),
        (lambda: learn_vine(x, Gumbel), "must be a list"),
        (lambda: learn_vine(x, [Gumbel(2.0, 3)]), "two columns"),
        (lambda: learn_vine(np.zeros((9, 501))), "from 2 to 500 columns"),
        (lambda: learn_vine(x, ranks=False), "column 0"),
        (lambda: learn_vine(x[:, [0, 1, 0]]), "column 0 and column 2 follow from each other"),
        (lambda: fit(Gumbel, x, ranks=True, method="sequential"), "fits a Vine"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
