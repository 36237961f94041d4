import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from bayes_orthant.data.validation import read_sample
from bayes_orthant.errors import DataError, OptionError

FRAME = pd.DataFrame({"size": [0.5, 1.5, 2.5], "n": [0, 1, 1], "sky": ["grey", "clear", "grey"]})
MIXED = read_sample(FRAME).schema
PAIR = read_sample([[0.5, 0], [1.5, 1]]).schema
ONE = read_sample([0.5, 1.5]).schema


@pytest.mark.parametrize(
    "query",
    [
        [0.5, 0, "grey"],
        [[0.5, 0, "grey"]],
        {"sky": "grey", "n": 0, "size": 0.5},
        FRAME.iloc[0][::-1],
        FRAME.iloc[:1, ::-1].assign(when=pd.Timestamp("2020")),
        pd.DataFrame([[0.5, 0, "grey"]]),
        pl.DataFrame({"sky": ["grey"], "extra": [None], "n": [0], "size": [0.5]}),
    ],
)
def test_one_point_in_any_form(query):
    assert MIXED.encode(query).tolist() == [[0.5, 0, 1]]


def test_scalars_empty_queries_and_points_outside_the_support():
    assert ONE.encode(2).tolist() == ONE.encode(np.float32(2)).tolist() == [[2]]
    assert ONE.encode([]).shape == (0, 1)
    assert MIXED.encode([]).shape == MIXED.encode(FRAME[:0]).shape == (0, 3)
    assert MIXED.encode([-np.inf, 0.5, "red"]).tolist() == [[-np.inf, 0.5, -1]]
    assert MIXED.select([2]).encode("clear").tolist() == [[0]]


def test_unnamed_schema_takes_frames_by_position():
    assert PAIR.encode(pd.DataFrame({"b": [1], "a": [2]})).tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("schema", "query", "message"),
    [
        (ONE, [1, np.nan], "missing value at row 1"),
        (ONE, ["a"], "not a number"),
        (ONE, np.ones((3, 2)), r"needs shape \(m, 1\)"),
        (PAIR, np.ones((2, 7)), "Transpose"),
        (PAIR, [1, 2, 3], r"needs shape \(m, 2\)"),
        (PAIR, 1.0, r"needs shape \(m, 2\)"),
        (MIXED, FRAME[["size", "sky"]], "lacks 'n'"),
        (MIXED, FRAME[["size", "n", "n", "sky"]], "2 columns are named 'n'"),
    ],
)
def test_bad_queries(schema, query, message):
    with pytest.raises(DataError, match=message):
        schema.encode(query)


def test_decoding_restores_the_data():
    values = MIXED.encode(FRAME)
    pd.testing.assert_frame_equal(MIXED.decode(values), FRAME)
    assert_array_equal(MIXED.select([1]).decode(values[:, [1]]), FRAME["n"].values, strict=True)
    assert MIXED.decode(values[:0]).shape == (0, 3)
    assert PAIR.decode(values[:, :2]).dtype == np.float64
    assert PAIR.select([1, 1]).decode(values[:, [1, 1]]).dtype == np.int64
    rows = [[0.5, "a"], [1.5, "b"]]
    sample = read_sample(rows)
    assert sample.schema.decode(sample.values).tolist() == rows


def test_positions():
    assert MIXED.positions("sky") == MIXED.positions(-1) == (2,)
    assert MIXED.positions(np.array([1, 0])) == MIXED.positions(["n", 0]) == (1, 0)
    for bad in ("skies", 3, [], ["n", 1], True):
        with pytest.raises(OptionError):
            MIXED.positions(bad)
