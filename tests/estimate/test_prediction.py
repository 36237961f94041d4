from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayes_orthant as bo
from bayes_orthant.laws.base import Law
from bayes_orthant.laws.gaussian_block import GaussianBlock
from bayes_orthant.laws.product_mixture import ProductMixture
from bayes_orthant.starts import Lognormal

pytestmark = pytest.mark.filterwarnings("ignore::bayes_orthant.errors.StartWarning")
RNG = np.random.default_rng(0)
SIZE = RNG.gamma(4, size=60)
TABLE = pd.DataFrame(
    {
        "size": SIZE,
        "price": SIZE**2 * RNG.lognormal(0, 0.2, 60),
        "claim": SIZE * RNG.gamma(3, size=60) * (RNG.random(60) < SIZE / 6),
        "visits": RNG.poisson(SIZE),
        "plan": np.where(RNG.random(60) < SIZE / 8, "top", "basic"),
    }
)
CAPPED = pd.DataFrame(
    {
        "size": SIZE,
        "share": (12 * SIZE * RNG.lognormal(0, 0.4, 60)).clip(10, 90),
        "visits": TABLE["visits"],
    }
)
LEVELS = [0, 0.001, 0.1, 0.5, 0.9, 0.999, 1]
FITS = {
    "named": lambda: bo.fit(TABLE, bandwidth=[0.3, 0.5, 0.5, 0.1, 0.1]),
    "adaptive": lambda: bo.fit(
        TABLE[["size", "price"]], start={"size": "gamma", "price": "lognormal"}
    ),
    "dependent": lambda: bo.fit(TABLE[["size", "price"]], start="multivariate_lognormal"),
    "bounded": lambda: bo.fit(CAPPED, bounds={"share": (10, 90)}),
    "default": lambda: bo.fit(TABLE[["size", "claim", "visits"]]),
    "default pair": lambda: bo.fit(TABLE[["size", "price"]]),
    "derived": lambda: fitted("named").conditional({"plan": "top"}).marginal([3, 1, 0]),
}


@cache
def fitted(name):
    return FITS[name]()


CASES = [("named", "price"), ("named", "claim"), ("named", "visits")] + [
    pytest.param(*case, marks=pytest.mark.slow)
    for case in [
        ("adaptive", "price"),
        ("dependent", "price"),
        ("bounded", "share"),
        ("bounded", "size"),
        ("default", "claim"),
        ("default", "visits"),
        ("default pair", "size"),
        ("derived", "price"),
    ]
]


@pytest.mark.parametrize(("name", "column"), CASES)
def test_agrees_with_conditional(name, column):
    est = fitted(name)
    given = (CAPPED if name == "bounded" else TABLE)[list(est.columns)].drop(columns=column)
    means, quantiles = est.predict(given), est.predict(given, quantiles=LEVELS)
    assert (means.shape, quantiles.shape) == ((60,), (60, 7))
    for row in (0, SIZE.argmin(), SIZE.argmax()):
        conditional = est.conditional(given.iloc[row].to_dict())
        assert_allclose(means[row], conditional.mean()[0], rtol=1e-6)
        assert_allclose(quantiles[row], conditional.ppf(LEVELS), rtol=1e-5)


def test_columns_that_are_not_given_are_integrated_out():
    est = fitted("named")
    expected = est.conditional({"plan": "top"}).marginal("claim")
    assert_allclose(est.predict({"plan": "top"}, "claim"), expected.mean(), rtol=1e-7)
    assert_allclose(est.predict({4: ["top"]}, 2, [0.8])[0], expected.ppf(0.8), rtol=1e-6)


def test_forms_of_the_given_values():
    est, rows = fitted("named").marginal(["size", "price", "visits"]), TABLE.head(3)
    expected = est.predict(rows[["visits", "size"]])
    for given in (
        rows,
        rows.to_dict("list"),
        rows[["size", "visits"]].to_dict("records"),
        rows[["size", "visits"]].to_numpy(),
        rows[["size", "price", "visits"]].to_numpy(),
    ):
        assert_array_equal(est.predict(given, "price"), expected)
    assert_allclose(est.predict(rows.iloc[1], "price"), expected[1:2], rtol=1e-7)
    assert est.predict(rows["size"], "price").shape == (3,)
    assert est.predict(rows.head(0), "price", [0.1, 0.9]).shape == (0, 2)
    many = pd.concat([rows] * 100)
    assert_allclose(est.predict(many, "price"), np.tile(expected, 100), rtol=1e-9)


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (TABLE, {}, "have every column"),
        (TABLE[["size"]], {}, "lack 'price'.*column="),
        (np.ones((2, 4)), {}, "no names"),
        (TABLE, {"column": "plan"}, "categorical"),
        ({"sise": [1.0]}, {"column": "price"}, "sise"),
        (TABLE[["price"]], {"column": "price"}, "none of 'size'"),
        ({"size": [1.0, -2.0]}, {"column": "price"}, r"zero at row 1 .*size = -2"),
        ({"plan": ["top", "gold"]}, {"column": "price"}, "row 1 .*unknown category"),
        ({"visits": [1.5]}, {"column": "price"}, "zero at row 0"),
        ({"size": [1.0, np.nan]}, {"column": "price"}, "missing"),
        (TABLE, {"column": "price", "quantiles": [10, 90]}, "from 0 to 1"),
    ],
)
def test_refusals(given, options, message):
    with pytest.raises(bo.BayesOrthantError, match=message):
        fitted("named").predict(given, **options)


def test_a_frame_with_a_strange_column_in_place_of_a_known_one():
    with pytest.warns(bo.DataWarning, match="ignores 'Size'"):
        fitted("named").predict(TABLE[["size", "plan"]].rename(columns={"size": "Size"}), "price")


@pytest.mark.parametrize(("shared", "n"), [(True, 40), (True, 600), (False, 40)])
@pytest.mark.parametrize("column", [0, 2])
def test_the_quick_sum_along_a_gaussian_block(shared, n, column):
    root = RNG.normal(size=(1 if shared else n, 3, 3))
    means = RNG.normal(size=(n, 3)) + 30 * (np.arange(n) == 0)[:, None]
    block = GaussianBlock(
        (Lognormal(0.0, 1.0),) * 3, means, 0.1 * root @ root.mT + 0.001 * np.eye(3)
    )
    law = ProductMixture(np.full(n, -np.log(n)), ((0, 1, 2),), (block,))
    given, values = np.exp(np.delete(means[:20], column, 1) + 0.1), np.geomspace(1e-3, 1e15, 200)
    factors = -law.marginal(law.others((column,))).log_density(given)
    quick = law.along(column, given, factors).densities(values) * values
    plain = Law.along(law, column, given, factors).densities(values) * values
    assert_allclose(quick, plain, rtol=1e-8, atol=1e-14)
    assert plain.max() > 0.1
