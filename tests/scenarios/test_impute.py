import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from vines import clayton_vine, gaussian_vine

import igjax
from igjax import Gaussian, Joint, impute, learn_vine

CORR = np.array([[1, 0.7, 0.4], [0.7, 1, 0.1], [0.4, 0.1, 1]])
NORMAL = Joint(Gaussian(CORR), dict.fromkeys("abc", dist.Normal()))
NAN = np.nan


def rows(count, share):
    rng = np.random.default_rng(0)
    x = rng.multivariate_normal(np.zeros(3), CORR, count)
    return x, np.where(rng.random(x.shape) < share, NAN, x)


def test_gaussian_medians_are_the_regression(dtype):
    x = rows(60, 0.4)[1]
    vine = Joint(gaussian_vine([(0, 1), (1, 2), (0, 2, 1)], CORR), [dist.Normal()] * 3)
    exact = x.copy()
    for row, seen in zip(exact, ~np.isnan(x), strict=True):
        row[~seen] = CORR[~seen][:, seen] @ np.linalg.solve(CORR[seen][:, seen], row[seen])
    for model, tolerance in (NORMAL, 1e-5), (vine, 0.02):
        assert_allclose(found := impute(model, x), exact, atol=tolerance)
        assert_array_equal(found[~np.isnan(x)], x[~np.isnan(x)])


def test_medians_of_a_skewed_law_match_its_closed_form():
    u, vine = np.array([1e-5, 0.05, 0.6, 0.999]), clayton_vine(igjax.Vine.d_vine, 3, 3.0)
    found = impute(vine, np.column_stack([u, u * NAN, u * NAN]))
    exact = (1 + u**-3 * (0.5 ** (-3 / 4) - 1)) ** (-1 / 3)
    assert_allclose(found[:, 1:].T, [exact, exact], 0.04)


def test_completed_tables_have_the_conditional_law():
    tables = impute(NORMAL, np.tile([2.0, NAN, NAN], (50, 1)), draws=80)
    x = np.concatenate(tables)[:, 1:]
    assert_allclose(x.mean(0), [1.4, 0.8], atol=0.05)
    assert_allclose(np.cov(x.T), [[0.51, -0.18], [-0.18, 0.84]], atol=0.06)


def test_a_discrete_cell_stands_for_its_interval():
    joint = Joint(Gaussian(CORR), [dist.Bernoulli(0.5), dist.Normal(), dist.Normal()])
    exact = stats.skewnorm(0.7 / np.sqrt(0.51)).median()
    assert_allclose(impute(joint, [[1, NAN, NAN], [0, NAN, NAN]])[:, 1], [exact, -exact], 0.04)


def test_frames_keep_their_labels_and_types():
    frame = pd.DataFrame(
        {"c": np.float32([0.1, NAN]), "b": pd.array([None, 1], "Int64"), "a": [3.0, 0.25]},
        ["x", "y"],
    )
    found = impute(NORMAL, frame)
    pd.testing.assert_frame_equal(found.mask(frame.isna()), frame)
    assert (found.b["x"], found.isna().any(axis=None)) == (2, False)
    other = impute(NORMAL, table := pl.from_pandas(frame))
    assert other.schema == table.schema
    assert_array_equal(other.to_numpy(), found.to_numpy(float))


def test_each_edge_uses_the_rows_that_it_can():
    x = stats.norm.cdf(rows(1500, 0.2)[1])
    edges = [(0, 1), (0, 2), (1, 2, 0)]
    result = learn_vine(x, [Gaussian], ranks=False, structure=edges, missing="pairwise")
    pair = igjax.fit(Gaussian(0.5), x[~np.isnan(x[:, :2]).any(1), :2])
    assert_allclose(result.params["0,1.corr"], pair.params["corr"], 1e-5)
    assert_allclose(result.stderr["0,1.corr"], pair.stderr["corr"], 0.1)
    assert_allclose(result.params["1,2|0.corr"], -0.18 / np.sqrt(0.51 * 0.84), atol=0.08)
    assert "each edge has its own rows" in result.message
    with pytest.raises(ValueError, match='missing="pairwise"'):
        learn_vine(x)


def test_categories_must_be_those_of_the_fit():
    x = rows(60, 0)[0]
    frame = pd.DataFrame({"a": x[:, 0], "b": pd.cut(x[:, 1], 3, labels=["low", "mid", "high"])})
    result, gappy = igjax.fit(Gaussian, frame, ranks=True), frame.assign(a=NAN)
    assert impute(result, gappy).groupby("b", observed=True).a.mean().is_monotonic_increasing
    with pytest.raises(
        ValueError, match=r"column 'b' has the ordered categories \['mid', 'high'\]"
    ):
        impute(result, gappy.assign(b=gappy.b.cat.remove_categories("low")))


def test_bad_input():
    for call, message in [
        (lambda: impute(NORMAL, [[0.0, NAN, 1]], draws=0), "draws = 0"),
        (lambda: impute(Gaussian, [[0.5, NAN]]), "a copula with its parameters"),
        (lambda: impute(Gaussian(CORR), [[2.0, NAN, 0.5]]), "A copula has no margins"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_quasi_random_draws_are_even_and_have_the_law(dtype):
    x = np.asarray(NORMAL.sample(jax.random.key(0), 4096, quasi=True))
    assert x.dtype == dtype
    # Independent draws would be off by 0.016.
    assert_allclose(x.mean(0), 0, atol=2e-3)
    assert_allclose(np.cov(x.T), CORR, atol=8e-3)
    assert abs(NORMAL.sample(jax.random.key(1), 4096, quasi=True) - x).mean() > 0.5


def test_rosenblatts_transform_of_a_joint_law():
    x = rows(5, 0)[0]
    w = stats.norm.cdf(np.linalg.solve(np.linalg.cholesky(CORR), x.T).T)
    assert_allclose(NORMAL.rosenblatt(x), w, 1e-9)
    assert_allclose(NORMAL.inverse_rosenblatt(w), x, 1e-8)
