import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import bayes_orthant as bo
from bayes_orthant.data.cells import Cells, turnbull
from bayes_orthant.data.censored import Censored
from bayes_orthant.data.table import as_table
from bayes_orthant.data.validation import read_sample

inf = np.inf


def read(data, **options):
    return read_sample(as_table(data), censoring=True, **options)


def limits(censored):
    return np.stack([censored.lower, censored.upper, censored.entry]).tolist()


def test_the_short_forms():
    days = pd.Series([5, 8], name="days")
    assert limits(Censored.right(days, [True, False], entry=2)) == [[5, 8], [5, inf], [2, 2]]
    assert limits(Censored.left(days, [1, 0])) == [[5, 0], [5, 8], [0, 0]]
    assert read(Censored.right(days, [1, 0])).schema.names == ("days",)
    assert limits(pickle.loads(pickle.dumps(Censored(0, days)))) == [[0, 0], [5, 8], [0, 0]]


def test_scipys_censored_data():
    data = stats.CensoredData([1.5], left=[2], right=[3], interval=[[4, 5]])
    assert limits(read(data).limits[0])[:2] == [[1.5, 0, 3, 4], [1.5, 2, inf, 5]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Censored([1, 3], [2, 2]), "row 1 .* lower limit above"),
        (lambda: Censored([1, -1], [2, 2]), "row 1 .* negative"),
        (lambda: Censored([1, inf], [2, inf]), "row 1 .* infinite"),
        (lambda: Censored.right([4, 2], [1, 0], entry=[1, 3]), "row 1 .* entry after"),
        (lambda: Censored.right([4, 2], [1, 1], entry=[1, 3]), "row 1 .* entry after"),
        (lambda: Censored.right([4, 2], [1, 2]), "event has 2 at row 1"),
        (lambda: Censored.right([4, 2], ["dead", "alive"]), "'dead' at row 0"),
        (lambda: Censored.right([4, 2], [1]), "lengths differ"),
        (lambda: read(Censored.right([4, 2], [0, 0])), "every row, from row 0"),
        (lambda: read(Censored.left([4, 2], [0, 0])), "every row, from row 0"),
        (lambda: read(Censored.right([4, 2], [1, 0]), weights=[0, 1]), "every row"),
        (lambda: read(Censored.right([4, 2], [1, None])), "missing value .* row 1"),
        (lambda: read_sample(Censored([1, 2], [1, 3])), "is censored"),
        (lambda: read(["<0.5"] * 6 + ["ND"] * 3 + ["1", "2"]), "without a limit, 'ND', at row 6"),
        (lambda: read(Censored([0, 2], [2, 4]), kinds="count"), "bracket at row 0"),
    ],
)
def test_impossible_input_names_its_row(make, message):
    with pytest.raises(bo.DataError, match=message):
        make()


def test_cells_of_text_say_what_they_say():
    sample = read(["<0.5", "1.5", None, "> 100", 2], missing="drop")
    assert limits(sample.limits[0])[:2] == [[0, 1.5, 100, 2], [0.5, 1.5, inf, 2]]
    assert sample.schema.kinds == ("continuous",)
    for labels in (["<1", "2", "3-5", ">5"], ["<50", ">=50"]):
        assert read(labels).schema.kinds == ("categorical",)
    assert not read(["<0.5", "1.5"], kinds="categorical").limits


def test_exact_rows_are_a_plain_sample_and_a_row_censored_at_0_is_no_zero():
    assert not read(Censored.right([1.5, 2], [1, 1])).limits
    assert read(Censored.right([0, 1.5, 2], [0, 1, 1])).values.all()


@pytest.mark.parametrize("high", [inf, 60.0])
def test_the_likelihood_of_cells(high):
    law = stats.gamma(2)
    rows = np.array([[1, 1, 0], [0, 2, 0], [3, inf, 1], [2, 2, 1.5], [50, 51, 0], [0, inf, 0]])
    seen = law.sf(rows[:, 2]) - law.sf(high)
    masses = law.sf(rows[:, 0]) - law.sf(np.minimum(rows[:, 1], high))
    expected = np.log(np.where(rows[:, 0] == rows[:, 1], law.pdf(rows[:, 0]), masses) / seen)
    cells = Cells(rows[:, 0], rows[:, 1], np.ones(6), rows[:, 2], high)
    assert_allclose(cells.log_likelihoods(law), expected, rtol=1e-10, atol=1e-14)
    batch = cells.log_likelihoods(stats.gamma([[3], [2]]))
    assert_allclose(batch[1], expected, rtol=1e-10, atol=1e-14)


def test_turnbull_is_the_product_limit_estimate_under_delayed_entry():
    rng = np.random.default_rng(0)
    entry = rng.integers(0, 3, 200)
    times, event = entry + rng.integers(1, 9, 200), rng.random(200) < 0.7
    grid = np.arange(1, 10)
    hazards = [np.sum(event & (times == t)) / np.sum((entry < t) & (t <= times)) for t in grid]
    steps = turnbull(Censored.right(times, event, entry).cells())
    assert_allclose(steps.sf(grid), np.cumprod(1 - np.array(hazards)), atol=1e-10)


def test_turnbull_on_current_status_data_is_isotonic_regression():
    rng = np.random.default_rng(1)
    visits = np.sort(rng.uniform(0, 3, 60))
    failed = rng.exponential(size=60) < visits
    steps = turnbull(Censored(np.where(failed, 0, visits), np.where(failed, visits, inf)).cells())
    assert_allclose(steps.cdf(visits), optimize.isotonic_regression(failed).x, atol=1e-4)
    assert_array_equal(steps.upper[:-1] <= steps.lower[1:], True)


@pytest.mark.parametrize("column", [Censored([0, 2.5], [1, 2.5]), ["<1", 2.5]])
def test_a_censored_column_keeps_its_place_in_a_table(column):
    sample = read({"a": [1, 2], "b": column})
    assert list(sample.limits) == [1]
    assert limits(sample.limits[1])[:2] == [[0, 2.5], [1, 2.5]]
