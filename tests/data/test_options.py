import jax
import numpy as np
import pandas as pd
import pytest

from bayes_orthant.data.options import choice, generator, per_column, whole_number
from bayes_orthant.errors import OptionError

NAMES = ("a", "b")


@pytest.mark.parametrize(
    "value", [[1, 2], np.array([1, 2]), {"b": 2, 0: 1}, {"b": 2}, pd.Series({"b": 2, "a": 1})]
)
def test_per_column(value):
    assert per_column(value, NAMES, "alpha", default=1) == [1, 2]


@pytest.mark.parametrize("value", [[1], {"c": 1}, {"a": 1, 0: 2}])
def test_per_column_names_the_option(value):
    with pytest.raises(OptionError, match="alpha"):
        per_column(value, NAMES, "alpha")


def test_whole_number():
    assert whole_number(1e4, "size") == whole_number(np.int16(10_000), "size") == 10_000
    for bad in (0, 1.5, True, "3", None, np.inf, np.nan, [1]):
        with pytest.raises(OptionError, match="size"):
            whole_number(bad, "size")


def test_choice_lists_what_works():
    with pytest.raises(OptionError, match="'a', 'b'"):
        choice(np.ones((2, 2)), NAMES, "method")


@pytest.mark.parametrize(
    "make", [int, np.random.default_rng, np.random.RandomState, jax.random.key, jax.random.PRNGKey]
)
def test_seeds_reproduce(make):
    first, again, other = (generator(make(seed)).random() for seed in (1, 1, 2))
    assert first == again != other
