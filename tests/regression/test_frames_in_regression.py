"""The regressor on frames, and on the arrays that are made from them."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import cross_val_score, permutation_test_score

import igjax
from igjax.regression import QuantileRegressor

pytestmark = pytest.mark.slow

A, B, ERROR = np.random.default_rng(0).normal(size=(3, 200))
GRADES, Y = np.digitize(A, [-0.5, 0.5]), pd.Series(A + B + 0.5 * ERROR)
PLAIN = pd.DataFrame({"a": A, "b": B})


def regressor(**options):
    return QuantileRegressor(0.5, candidates=[igjax.Gaussian], **options)


@pytest.mark.parametrize(
    "levels", [[10, 20, 30], [1, 2, 3], [2, 1, 0], ["10", "20", "30"], ["low", "middle", "high"]]
)
def test_an_array_holds_the_levels_of_an_ordered_column(levels, tmp_path):
    frame = PLAIN.assign(a=pd.Categorical.from_codes(GRADES, levels, ordered=True))
    codes = np.column_stack([GRADES, B])
    expected, fitted = regressor().fit(codes, Y).predict(codes), regressor().fit(frame, Y)
    igjax.save(fitted, tmp_path / "model.json")
    for model in (fitted, igjax.load(tmp_path / "model.json"), regressor().fit(pa.table(frame), Y)):
        for data in (frame, frame.to_numpy(), frame.to_numpy().tolist(), pa.table(frame)):
            assert_allclose(model.predict(data), expected, 1e-9)
    if levels[0] != "low":
        assert_allclose(fitted.predict(frame.to_numpy().astype(float)), expected, 1e-9)
        with pytest.raises(ValueError, match=r"column 'a' has '15\.0'.*unknown category"):
            fitted.predict([[15.0, 0.0]])


def test_a_permutation_test_takes_pandas_and_a_misaligned_response_is_still_refused():
    options = {"cv": 2, "n_permutations": 2}
    found = permutation_test_score(regressor(), PLAIN, Y, **options)
    expected = permutation_test_score(regressor(), PLAIN.to_numpy(), Y.to_numpy(), **options)
    assert_allclose(found[1], expected[1], atol=1e-12)
    assert found[1].max() < 0.1 < 0.5 < found[0]
    with pytest.raises(ValueError, match="index of y differs"):
        cross_val_score(regressor(), PLAIN, Y[::-1], cv=2, error_score="raise")


def test_one_weight_stands_for_every_row():
    twice = regressor().fit(pd.concat([PLAIN, PLAIN]), pd.concat([Y, Y]))
    assert_array_equal(regressor().fit(PLAIN, Y, 2).predict(PLAIN), twice.predict(PLAIN))
    assert_allclose(twice.score(PLAIN, Y, 0.5), twice.score(PLAIN, Y))


def test_a_series_with_another_index_is_refused_after_the_fit_too():
    fitted = regressor().fit(PLAIN, Y)
    with pytest.raises(ValueError, match="index of sample_weight differs"):
        fitted.score(PLAIN, Y, Y.abs()[::-1])
    with pytest.raises(ValueError, match="index of the values differs"):
        fitted.predict_distribution(PLAIN).cdf(Y[::-1])


def test_a_margin_for_an_integer_label_stays_with_its_column_in_a_file(tmp_path):
    frame, margins = PLAIN.set_axis([1, 2], axis=1), {"1": igjax.margins.GEV(0.0, 1.0, 0.0)}
    with pytest.warns(RuntimeWarning, match="badly calibrated"):  # The column is normal.
        fitted = regressor(margins=margins).fit(frame, Y)
    igjax.save(fitted, tmp_path / "model.json")
    assert list(igjax.load(tmp_path / "model.json").margins) == ["1"]
