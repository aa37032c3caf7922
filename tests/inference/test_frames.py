"""Frames of pandas, polars and pyarrow, at each entry point that reads data."""

import copy
import datetime
import json
import pickle
from decimal import Decimal

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import igjax
from igjax import Clayton, Gaussian, Independence, Interval, Joint, fit, pseudo_obs
from igjax.core import Labels
from igjax.inference.likelihood import define_problem

X = np.random.default_rng(0).normal(size=(120, 2)) @ [[1, 0.6], [0, 0.8]]
FRAME = pd.DataFrame(X, columns=["a", "b"], index=range(500, 620))
JOINT = Joint(Independence(), {"a": dist.Normal(), "b": dist.Normal(1.0)})
CDF = stats.norm.cdf(X - [0, 1]).prod(1)
GRADES = np.digitize(X[:, 0], [-0.5, 0.5])

TABLES = {
    "table": pa.table({"a": X[:, 0], "b": X[:, 1]}),
    "batch": pa.record_batch({"a": X[:, 0], "b": X[:, 1]}),
    "with an index": pa.table(FRAME.set_axis(list(range(0, 360, 3)))),
    "decimal": FRAME.map(Decimal),
    "dict": {"a": FRAME.a, "b": list(X[:, 1])},
}
READERS = {
    "fit": lambda data: fit(Gaussian, data, ranks=True).loglik,
    "compare": lambda data: igjax.compare(data, [Gaussian]).best.loglik,
    "pseudo_obs": pseudo_obs,
    "test": lambda data: igjax.independence_test(data, replicates=19).statistic,
    "plot": lambda data: (
        igjax.plot.contour(None, data, ax=Figure().subplots()).collections[0].get_offsets()
    ),
}


@pytest.mark.parametrize("kind", TABLES)
def test_other_tables_are_read_as_their_array(kind):
    data = TABLES[kind]
    for read in READERS.values():
        assert_allclose(read(data), read(X), 1e-9)
    assert fit(Gaussian, data, ranks=True).columns == ("a", "b")
    assert_allclose(JOINT.cdf(data), CDF, 1e-12)


def test_a_pyarrow_table_is_matched_by_label_and_given_back(tmp_path):
    turned = TABLES["table"].select(["b", "a"])
    assert_allclose(JOINT.cdf(turned), CDF, 1e-12)
    result = fit(Independence, pa.table(dict(zip("ab", pseudo_obs(X).T, strict=True))))
    igjax.save(result, path := tmp_path / "result.json")
    for draws in (result.simulate(5), igjax.load(path).simulate(5)):
        assert (type(draws), draws.column_names, len(draws)) == (pa.Table, ["a", "b"], 5)
    # An older release refuses a library that it does not know under this key.
    assert '"frame"' not in json.dumps(json.loads(path.read_text()))


def test_a_null_among_pyarrows_categories_is_missing():
    column = pa.chunked_array([pa.array([10, None, 30, 20]).dictionary_encode()])
    assert_array_equal(pseudo_obs(column, keep_nan=True), [0.25, np.nan, 0.75, 0.5])


def test_decimals_are_numbers():
    point, expected = [Decimal("0.5"), Decimal(1)], stats.norm.cdf(0.5) / 2
    for value in (point, dict(zip("ab", point, strict=True)), pl.DataFrame([point], orient="row")):
        assert_allclose(JOINT.cdf(value), expected, 1e-12)
    assert Clayton(Decimal("2.5")).theta == 2.5


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize(
    "cell", [datetime.date(2020, 1, 1), datetime.datetime(2020, 1, 1), datetime.timedelta(1)]
)
def test_dates_are_no_numbers(table, cell):
    data = table({"a": [0.1, 0.2], "b": [cell, cell]})
    for call in (
        JOINT.log_prob,
        JOINT.cdf,
        Independence().log_prob,
        igjax.shard_rows,
        pseudo_obs,
        lambda data: igjax.return_period(JOINT, data),
        lambda data: igjax.traceable_fit(Clayton, data),
    ):
        with pytest.raises(ValueError, match="column 'b' has text or other values"):
            call(data)


def graded(levels):
    return FRAME.assign(a=pd.Categorical.from_codes(GRADES, levels, ordered=True))


@pytest.mark.parametrize(
    "data",
    [
        graded([30, 20, 10]),
        graded([20, 30, 10]),
        pa.table(graded([30, 20, 10])),
        graded(["low", "middle", "high"]),
        pl.DataFrame(
            {"a": pl.Series(np.array([*"zam"])[GRADES], dtype=pl.Enum([*"zam"])), "b": X[:, 1]}
        ),
    ],
)
def test_ordered_categories_are_ranked_in_their_order(data):
    codes = np.column_stack([GRADES, X[:, 1]])
    for read in READERS.values():
        assert_allclose(read(data), read(codes), 1e-9)
    assert_array_equal(pseudo_obs(data["a"]), stats.rankdata(GRADES) / 121)
    result = fit(Gaussian, data, ranks=True)
    for call in (
        result.simulate,
        lambda: JOINT.cdf(data),
        lambda: igjax.plot.quantiles(JOINT, data),
    ):
        with pytest.raises(ValueError, match=r"column 'a' has .*ordered categories.*\.cat\.codes"):
            call()


def test_ordered_numbers_that_rise_keep_their_units():
    margin = fit(Gaussian, graded([10, 20, 30]), ranks=True).joint.marginal(["a"])
    assert_allclose(margin.cdf(20.0), np.mean(GRADES <= 1), 1e-12)


@pytest.mark.parametrize(
    "data",
    [(FRAME.a, FRAME.b), [FRAME.a[:5], FRAME.b[:5]], tuple(X.T), [pl.Series(x) for x in X.T]],
)
def test_a_tuple_of_columns_is_not_read_as_rows(data):
    for read in (*READERS.values(), igjax.learn_vine, lambda x: igjax.learn_tree(Clayton, x)):
        with pytest.raises(ValueError, match=r"look transposed.*column_stack"):
            read(data)


@pytest.mark.parametrize("data", [X.T, FRAME.T, X.T.tolist()], ids=["array", "frame", "lists"])
def test_two_long_rows_are_refused(data):
    for read in (
        pseudo_obs,
        igjax.compare,
        igjax.learn_vine,
        lambda x: fit(Clayton, x, ranks=True),
        lambda x: igjax.learn_tree(Clayton, x),
    ):
        with pytest.raises(ValueError, match=r"look transposed: pass data\.T"):
            read(data)


def test_an_instance_of_that_width_takes_a_few_long_rows():
    assert fit(Independence(12), np.random.default_rng(0).random((3, 12))).nobs == 3


def test_a_list_of_rows_is_still_read():
    for rows in (list(X), [row for _, row in FRAME.iterrows()]):
        assert_array_equal(pseudo_obs(rows), pseudo_obs(X))


def test_series_whose_indexes_differ_are_not_paired():
    columns, positive = {"a": FRAME.a, "b": FRAME.b[::-1]}, np.exp(FRAME.a)
    three = Joint(Independence(3), dict.fromkeys("abc", dist.Normal()))
    for call in (
        lambda: JOINT.cdf(columns),
        lambda: igjax.return_period(JOINT, columns),
        lambda: fit(Gaussian, columns, ranks=True),
        lambda: three.condition(columns),
        lambda: JOINT.condition({"a": Interval(-positive, positive[::-1])}),
        lambda: igjax.IG(positive, positive[::-1]),
    ):
        with pytest.raises(ValueError, match=r"index of .* differs.* row 0 it has 619.* 500"):
            call()


DAYS = pd.date_range("2020", periods=120, tz="UTC")


@pytest.mark.parametrize(
    ("index", "same"),
    [
        (pd.Index(range(120), dtype="Int64"), pd.Index(list(range(120)))),
        (pd.Index([None, *range(119)], dtype="Int64"), pd.Index([np.nan, *range(119)])),
        (DAYS, DAYS.tz_convert("Asia/Tokyo")),
        (
            pd.MultiIndex.from_arrays([DAYS, range(120)]),
            pd.MultiIndex.from_arrays([DAYS.tz_convert("CET"), pd.array(range(120), "Int64")]),
        ),
    ],
)
def test_equal_labels_make_equal_indexes(index, same):
    frame, weights = FRAME.set_axis(index), GRADES + 1
    found = fit(Gaussian, frame, ranks=True, weights=pd.Series(weights, same))
    assert found.loglik == fit(Gaussian, X, ranks=True, weights=weights).loglik
    with pytest.raises(ValueError, match=r"index of the weights differs.* at row 0"):
        fit(Gaussian, frame, ranks=True, weights=pd.Series(weights, same[::-1]))


def test_the_same_clock_time_in_another_zone_is_another_label():
    weights = pd.Series(1, DAYS.tz_localize(None).tz_localize("Asia/Tokyo"))
    with pytest.raises(ValueError, match="index of the weights differs"):
        fit(Gaussian, FRAME.set_axis(DAYS), ranks=True, weights=weights)


def test_one_weight_stands_for_every_row():
    found, twice = fit(Gaussian, X, ranks=True, weights=2), np.vstack([X, X])
    assert_allclose(found.loglik, fit(Gaussian, twice, ranks=True).loglik, 1e-9)


def test_an_integer_that_could_be_a_label_or_a_position():
    joint = fit(Gaussian, pd.DataFrame(X + np.array([0, 100]), columns=[1, 2]), ranks=True).joint
    message = 'read as a position.* labelled 2.* as text, "1"'
    with pytest.warns(UserWarning, match=message) as seen:
        assert joint.marginal([1]) is joint._margins[1]
    assert seen[0].filename == __file__
    with pytest.warns(UserWarning, match=message):
        joint.condition({1: 100.0})
    assert joint.marginal(["1"]) is joint.marginal([0]) is joint._margins[0]
    with pytest.raises(ValueError, match='as text, "2"'):
        joint.marginal([2])
    assert JOINT._with_labels((1, 2)).cdf({2: 1.0, 1: np.inf}) == 0.5


def test_a_parameters_name_that_could_hold_labels_or_positions():
    vine = igjax.Vine({(0, 1): Clayton(1.0), (1, 2): Clayton(2.0)})
    frame = pd.DataFrame(np.random.default_rng(0).random((50, 3)), columns=[1, 2, 3])
    for model, name, other in [
        (vine, "1,2", "0,1"),
        (Joint(Independence(3), [dist.Normal()] * 3), "margins.1.loc", "margins.0.loc"),
    ]:
        with pytest.warns(UserWarning, match=f"read by position. By label it would be '{other}'"):
            problem = define_problem(model, None, name, 3, Labels.of(frame))
        (held,) = (slot.name for slot in problem.space.slots if not slot.free)
        assert held.startswith(name)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_of_a_result_keeps_its_data(duplicate):
    result = fit(Gaussian, FRAME, ranks=True)
    assert repr(duplicate(result).joint) == repr(result.joint)
    assert duplicate(igjax.compare(FRAME, [Gaussian])).best.joint.columns == ("a", "b")
    with pytest.raises(ValueError, match="unpickled"):
        _ = duplicate(pickle.loads(pickle.dumps(result))).joint


def test_the_named_index_in_a_pyarrow_table_is_no_column():
    frame = pd.DataFrame({"a": [3.0, 1, 2], "b": [1.0, 2, 3]}, pd.Index([7, 5, 9], name="id"))
    assert_array_equal(igjax.pseudo_obs(pa.Table.from_pandas(frame)), igjax.pseudo_obs(frame))
