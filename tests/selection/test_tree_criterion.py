import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import igjax
from igjax.selection._strength import maximal_correlation, tau_of

A, B, C = np.random.default_rng(0).normal(size=(3, 1000))
# Both other columns depend on the first with no tau, and so have a tau with each other.
X = np.column_stack([A, A**2 + 0.4 * B, abs(A) + 0.2 * C])


def first_tree(**options):
    vine = igjax.learn_vine(X, [igjax.Kernel], trees=1, **options).model
    return {key for key, pair in vine.pairs.items() if isinstance(pair, igjax.Kernel)}


def test_the_maximal_correlation_sees_what_tau_does_not():
    assert (1, 2) in first_tree()
    assert first_tree(threshold=0.3) == {(1, 2)}
    assert first_tree(tree_criterion="maximal", threshold=0.3) == {(0, 1), (0, 2)}


def test_the_maximal_correlation_of_a_normal_pair_is_its_correlation():
    weights = np.ones(1000)
    other = -0.6 * A + 0.8 * B
    assert_allclose(maximal_correlation(A, other, weights), -np.corrcoef(A, other)[0, 1], atol=0.02)
    assert maximal_correlation(A, A * B, weights) > 0.5 > 0.15 > maximal_correlation(A, B, weights)
    flags = (A > 0) * 1.0, (A + B > 1) * 1.0
    assert_allclose(maximal_correlation(*flags, weights), np.corrcoef(flags)[0, 1], 1e-9)


@pytest.mark.parametrize("rows", [3, 50, 1000])
@pytest.mark.parametrize("digits", [0, 1, 15])
def test_tau_against_scipy(rows, digits):
    x, y = (2 * A[:rows]).round(digits), (A - 3 * B)[:rows].round(digits)
    assert_allclose(tau_of(x, y, np.ones(rows)), stats.kendalltau(x, y).statistic, 1e-12)


def test_a_function_of_the_users():
    def in_sizes(u, v, weights=None):
        assert ((u > 0) & (u < 1)).all()
        return -100 * np.average(abs(u - 0.5) * v + abs(v - 0.5) * u, weights=weights)

    for weights in (None, np.arange(1000) % 3):
        assert first_tree(tree_criterion=in_sizes, weights=weights) == {(0, 1), (0, 2)}
    assert (1, 2) in first_tree(tree_criterion=stats.spearmanr)
    for bad, message in ("rho", "unknown"), (lambda u, v: u, "one finite number"):
        with pytest.raises(ValueError, match=message):
            first_tree(tree_criterion=bad)
