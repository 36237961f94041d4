import datetime
import subprocess
import sys
from decimal import Decimal

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bayes_orthant.data.table import as_table
from bayes_orthant.data.validation import read_sample
from bayes_orthant.errors import DataError, OptionError

V = [1, 2, 2, 3, 3]


@pytest.mark.parametrize(
    "make",
    [
        list,
        tuple,
        iter,
        lambda v: np.array(v, dtype=np.uint8),
        lambda v: np.array(v, dtype=">f4"),
        lambda v: np.array(v, dtype=object),
        lambda v: np.array(v)[:, None],
        lambda v: np.broadcast_to(v, 5),
        lambda v: np.array([(x,) for x in v], dtype=[("a", "i4")]),
        np.ma.array,
        jnp.array,
        lambda v: np.array(v, dtype=jnp.bfloat16),
        lambda v: [Decimal(x) for x in v],
        lambda v: [{"a": x} for x in v],
        lambda v: {"a": v},
        lambda v: pd.Series(v, dtype="Int64", index=[9, 7, 5, 3, 1]),
        lambda v: pd.Series(v, dtype="Float32"),
        lambda v: pd.Series(v, dtype=object),
        lambda v: pd.Series(v, dtype="Sparse[int]"),
        lambda v: pd.array(v, dtype="UInt8"),
        pd.Index,
        pd.DataFrame,
        pl.Series,
        lambda v: pl.Series(v).cast(pl.Decimal(5, 2)),
        lambda v: pl.DataFrame({"a": v}),
        lambda v: pl.LazyFrame({"a": v}),
    ],
)
def test_every_container_gives_the_same_sample(make):
    sample = read_sample(make(V))
    assert_array_equal(sample.values, np.array(V, dtype=float)[:, None], strict=True)
    assert (sample.schema.kinds, sample.size) == (("count",), 5)


def test_sample_is_a_read_only_copy():
    data, weights = np.array([0.5, -0.0, 2.0]), np.array([1.0, 2.0, 3.0])
    sample = read_sample(data, weights=weights)
    data[0] = weights[0] = 9
    assert (sample.values[0, 0], sample.weights[0]) == (0.5, 1)
    assert not sample.values.flags.writeable
    assert not np.signbit(sample.values).any()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([1, np.nan], "'x0' has a missing value .* row 1.*missing='drop'"),
        ([1, None], "missing value .* row 1"),
        (pd.Series([1, pd.NA], dtype="Int64", index=["p", "q"]), r"row 1 \(index 'q'\)"),
        (pd.Series([True, pd.NA], dtype="boolean"), "missing value .* row 1"),
        (pd.Series(["a", pd.NA], dtype="string"), "missing value .* row 1"),
        (pd.Categorical(["a", None]), "missing value .* row 1"),
        (pl.DataFrame({"a": [1, None]}), "'a' has a missing value .* row 1"),
        (np.ma.array([[1, 2], [3, 4]], mask=[[0, 0], [0, 1]]), "'x1' has a missing .* row 1"),
        ([np.nan, np.nan], "only missing"),
        ([1, np.inf], "infinite value, inf, at row 1"),
        ([1, 10**400], "infinite value, inf, at row 1"),
        ({"a": [1, 2, 3], "b": [1, -2.5, -1]}, "'b' has a negative value, -2.5, at row 1, and 1"),
        ([1.5, "oops", 3], "not a number, 'oops', at row 1"),
        (["1.5", "2.5", "oops"], "not a number, 'oops', at row 2"),
        (["1.5", "2.5"], "stored as text"),
        ([1 + 2j, 2], "complex"),
        (np.array(["2020-01-01"], dtype="M8[D]"), "dates"),
        (pd.Series(pd.date_range("2020", periods=2, tz="UTC")), "dates"),
        (pd.Series(pd.to_timedelta([1, 2], unit="D")), "durations"),
        (pl.Series([datetime.date(2020, 1, 1)]), "neither a number nor text"),
        ([[1, 2], [3]], "row 0 has 2 and row 1 has 1"),
        ({"a": [1, 2], "b": [1]}, "'b' has 1 rows"),
        (pd.Series([[1, 2], [3]]), "list at row 0"),
        (pd.DataFrame([[1, 2]] * 3, columns=["a", "a"]), "2 columns are named 'a'"),
        (np.ones((2, 500)), "transpose"),
        (pd.DataFrame(np.ones((2, 500))), "transpose"),
        (np.ones((300, 101)), "limit is 100"),
        (np.ones((4, 2, 2)), "Reshape"),
        ([], "empty"),
        ({}, "empty"),
        (pd.DataFrame({"a": []}), "empty"),
        (3.0, "single float"),
        (None, "single NoneType"),
        ("data.csv", "read_table"),
        ([f"name {i}" for i in range(1001)], "limit is 1,000"),
    ],
)
def test_bad_data_are_named_in_one_line(data, message):
    with pytest.raises(DataError, match=message) as error:
        read_sample(data)
    assert "\n" not in str(error.value)


def test_wide_tables_that_are_meant_pass():
    assert read_sample(np.ones((15, 5))).values.shape == (15, 5)
    assert read_sample(pd.DataFrame(np.ones((3, 5)))).values.shape == (3, 5)


def test_integer_labels():
    assert as_table(pd.DataFrame(np.ones((3, 2)))).names == ("x0", "x1")
    schema = read_sample(pd.DataFrame(np.ones((3, 2)), columns=[2019, 2020])).schema
    assert schema.named
    assert schema.positions([2020, 0]) == (1, 0)


def test_a_fraction_is_no_count_and_rows_keep_their_place_after_dropping():
    with pytest.raises(DataError, match=r"'x0' has a fraction, 1\.5, at row 2"):
        read_sample([1, np.nan, 1.5], kinds="count", missing="drop")


def test_weights_follow_dropped_rows():
    data = {"a": [1.5, None, 2.5, 3.5], "b": ["p", "gone", "q", "p"]}
    sample = read_sample(data, weights=[1, 2, 3, np.nan], missing="drop")
    assert (sample.weights.tolist(), sample.kept.tolist(), sample.dropped) == ([1, 3], [0, 2], 2)
    assert sample.schema.categories == (None, ("p", "q"))
    assert "2 rows" in sample.notes[0]


@pytest.mark.parametrize("scale", [1e-200, 0.37, 1e200])
def test_fractional_weights_do_not_depend_on_their_scale(scale):
    sample = read_sample([1.5, 2.5, 3.5], weights=scale * np.array([0.1, 0.4, 0.2]))
    assert_allclose(sample.weights, [0.25, 1, 0.5])


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, 2], "2 values for 3 rows"),
        ([1, -1, 1], "negative value, -1, at row 1"),
        ([1, np.inf, 1], "infinite"),
        ([1, None, 1], "missing"),
        ([1, "a", 1], "not a number"),
        ([0, 0, 0], "All weights are 0"),
        (np.ones((3, 2)), "shape"),
        ("w", "one number a row"),
        (pd.Series([1, 2, 3], index=[2, 1, 0]), "another order"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(DataError, match=message):
        read_sample(pd.Series([1.5, 2.5, 3.5]), weights=weights)


@pytest.mark.parametrize(
    ("data", "categories", "codes"),
    [
        (["b", "a", "b"], ("a", "b"), [1, 0, 1]),
        (np.array([b"b", b"a"]), ("a", "b"), [1, 0]),
        (np.array([True, False]), (False, True), [1, 0]),
        (pd.Series(pd.Categorical(["lo"], ["lo", "hi"])), ("lo", "hi"), [0]),
        (pd.Categorical([3, 1]), (1, 3), [1, 0]),
        (pd.cut(pd.Series([1, 3]), [0, 2, 4]), ("(0, 2]", "(2, 4]"), [0, 1]),
        (pl.Series(["hi"], dtype=pl.Enum(["lo", "hi"])), ("lo", "hi"), [1]),
        (pl.Series(["b", "a"], dtype=pl.Categorical), ("a", "b"), [1, 0]),
    ],
)
def test_categories(data, categories, codes):
    sample = read_sample(data)
    assert sample.schema.categories == (categories,)
    assert sample.values[:, 0].tolist() == sample.schema.encode(data)[:, 0].tolist() == codes


@pytest.mark.parametrize(
    ("data", "classes", "categories"),
    [
        ([0, 1, 5], 6, (0, 1, 2, 3, 4, 5)),
        ([1, 3], 3, (1, 2, 3)),
        ([-1, 2.5], None, (-1, 2.5)),
        (["a", "b"], 3, ("a", "b", "unseen 1")),
    ],
)
def test_classes(data, classes, categories):
    sample = read_sample(as_table(data), kinds=["categorical"], classes=[classes])
    assert sample.schema.categories == (categories,)
    assert sample.schema.decode(sample.values).tolist() == data


def test_bad_options():
    with pytest.raises(DataError, match="classes=2"):
        read_sample(as_table([0, 1, 2]), classes=[2])
    with pytest.raises(OptionError, match="Did you mean 'count'"):
        read_sample(V, kinds="counts")
    with pytest.raises(OptionError, match="'raise', 'drop'"):
        read_sample(V, missing="skip")


def test_arrays_need_no_frame_library():
    code = (
        "import sys; from bayes_orthant.data.validation import read_sample;"
        "schema = read_sample([[1.5, 2], [2.5, 3]]).schema; schema.decode(schema.encode([1, 2]));"
        "print({'pandas', 'polars', 'jax'} & set(sys.modules))"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout.strip() == "set()"
