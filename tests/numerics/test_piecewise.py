import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bayes_orthant.numerics.piecewise import Piecewise, finder

RNG = np.random.default_rng(0)
EDGES = np.array([0.01, 1.0, 30.0])
X = np.exp(RNG.uniform(np.log(0.01), np.log(30), 20_000))


def test_a_smooth_function_is_followed_to_rounding():
    table = Piecewise.through(lambda x: np.sin(3 * x) - x, EDGES)
    assert table.trusted.all()
    assert_allclose(table(X), np.sin(3 * X) - X, rtol=0, atol=1e-11)
    assert np.isnan(table(np.array([-1, 0, 0.009, 30, np.inf]))).all()


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.abs(x - 2.345),
        lambda x: np.where(x < 1.0001, 0.0, 1.0),
        lambda x: np.where(x < 5, np.log(np.abs(5 - x)), -np.inf),
        lambda x: np.where(x < 3, x, np.sin(1e9 * x)),
    ],
    ids=["corner", "jump beside an edge", "end of the support", "noise"],
)
def test_what_is_answered_is_right_whatever_the_function(function):
    x = np.concatenate([X, 2.345 + np.geomspace(1e-12, 1e-2), 1 + np.geomspace(1e-8, 1e-3)])
    values = Piecewise.through(function, EDGES)(x)
    answered = ~np.isnan(values)
    assert answered[x < 0.9].all()
    assert_allclose(values[answered], function(x[answered]), rtol=0, atol=1e-7)


def test_solve_inverts_and_stops_at_a_jump():
    table = Piecewise.through(lambda x: np.log(x) + x + 2 * (x >= 1), EDGES)
    assert_allclose(table.solve(table(X)), X, rtol=1e-11)
    assert_array_equal(table.solve(np.array([1.5, 2.9, -9, 99])), [1, 1, np.nan, np.nan])


def test_solve_gives_no_answer_in_a_stretch_that_it_could_not_follow():
    table = Piecewise.through(
        lambda x: np.where((x > 1) & (x < 2), np.nan, x), np.union1d(EDGES, 2)
    )
    assert_allclose(table.solve(np.array([0.5, 1.5, 3])), [0.5, np.nan, 3], rtol=1e-11)


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("x", [X, np.log(X), 1e9 + X, np.round(X), np.ones(len(X))])
def test_the_finder_is_searchsorted(x, side):
    knots = np.sort(x[:300])
    x = np.append(x, [-np.inf, np.inf, 0, -1])
    assert_array_equal(finder(knots, x, side)(x), np.searchsorted(knots, x, side))
