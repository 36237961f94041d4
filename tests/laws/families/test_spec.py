"""The `start` option: names, lists, dicts and given laws."""

import pickle

import numpy as np
import pytest

from bayes_orthant import FitError, OptionError, starts

RNG = np.random.default_rng(0)
X = np.column_stack(
    [RNG.gamma(2, size=80), RNG.poisson(3, 80), RNG.lognormal(size=80), RNG.integers(0, 3, 80)]
)
NAMES = ("cost", "visits", "time", "ward")
KINDS = ("continuous", "count", "continuous", "categorical")


def fit(spec, columns=(0, 1, 2, 3), **options):
    names, kinds = ([labels[j] for j in columns] for labels in (NAMES, KINDS))
    return starts.fit_start(spec, X[:, columns], np.ones(80), kinds=kinds, names=names, **options)


def test_no_start():
    assert fit(None) is None and fit([None] * 4) is None and fit({}) is None


def test_a_name_applies_beside_categories():
    start = fit("gamma", (0, 3), classes=[None, 4])
    assert (start.name, start.n_parameters) == ("gamma × categorical", 5)
    assert start.refit(X[:40, [0, 3]]).margins[1].probabilities.shape == (4,)
    assert fit("gaussian_copula", (0, 3, 2)).name == "gaussian_copula × categorical"


def test_columns_without_a_start_have_p_equal_to_one():
    start = fit({"visits": "poisson"})
    np.testing.assert_allclose(start.logpdf(X), starts.Poisson.fit(X[:, 1]).logpdf(X[:, 1]))
    with pytest.raises(OptionError, match="Name one for each"):
        start.sample(RNG, 3)


def test_a_repeated_dependent_name_forms_a_block():
    start = fit(["multivariate_lognormal", "poisson", "multivariate_lognormal", "categorical"])
    block = starts.MultivariateLognormal.fit(X[:, [0, 2]])
    expected = block.logpdf(X[:, [0, 2]]) + fit("poisson", (1, 3)).logpdf(X[:, [1, 3]])
    for same in (start, start.refit(X), start.as_known(), pickle.loads(pickle.dumps(start))):
        np.testing.assert_allclose(same.logpdf(X), expected)
    np.testing.assert_allclose(start.marginal([3, 2, 0, 1]).logpdf(X[:, [3, 2, 0, 1]]), expected)
    assert (start.margins, start.kinds, start.n_parameters) == (None, KINDS, 8)
    assert start.marginal([1, 0]).name == "poisson × lognormal"
    assert start.independent().kinds == KINDS
    np.testing.assert_allclose(start.sample(RNG, 40_000).mean(0), start.moments()[0], rtol=0.03)


def test_given_laws_are_never_refitted():
    given = starts.Exponential(2.0)
    start = fit([given, "poisson"], (0, 1))
    assert start.n_parameters == 1 and start.refit(2 * X[:, :2]).margins[0] is given
    again = fit(fit("multivariate_lognormal", (0, 2)), (0, 2))
    assert again.known and again.refit(X[:9, [0, 2]]) is again
    assert fit(starts.MarshallOlkin([1, 2], 1), (0, 3, 2)).jumps_on_diagonal


def test_atoms_are_left_out_of_fits_and_densities():
    x = np.array([[0.0], [1.0], [3.0]])
    start = starts.fit_start("exponential", x, atoms=[True])
    assert start.parameters == {"rate": 0.5} and start.logpdf(x, [True])[0] == 0
    with pytest.raises(FitError, match="column 'rain' has zeros"):
        starts.fit_start("gamma", x, names=["rain"])


def test_independent_refits_a_batch():
    batch = fit("weibull", (0, 2)).refit(X[:, [0, 2]].reshape(2, 40, 2))
    alone = starts.fit_start("weibull", X[40:, [0, 2]])
    np.testing.assert_allclose(batch.logpdf(X[:, None, [0, 2]])[:, 1], alone.logpdf(X[:, [0, 2]]))


def test_zero_times_infinity_is_zero():
    start = starts.Independent([starts.Gamma(0.5, 1.0), starts.Gamma(2.0, 1.0)])
    assert start.logpdf([[0, 1], [0, 0], [0, -1]]).tolist() == [np.inf, -np.inf, -np.inf]


def test_implied_kinds():
    assert starts.implied_kinds("multivariate_poisson", "ab") == ["count"] * 2
    assert starts.implied_kinds([starts.Gamma(1, 1), None], "ab") == ["continuous", None]
    assert starts.implied_kinds(None, "ab") == [None, None]


@pytest.mark.parametrize(
    ("spec", "columns", "message"),
    [
        ("poisson", (0,), "'cost' is continuous.*'gamma'"),
        ("gaussian_copula", (0, 1), "'visits' is count.*'negative_binomial'"),
        ("gamma", (3,), "'ward' is categorical"),
        ("gama", (0,), "Did you mean 'gamma'"),
        (["gamma"], (0, 2), "1 values for 2 columns"),
        (3.0, (0,), "NumPyro distribution"),
        (starts.Gamma, (0,), "NumPyro distribution"),
        (starts.Gamma([1, 2], 1), (0,), "is a batch"),
        (starts.BlockBasu([1, 2, 3], 1), (0, 2), "covers 3"),
        ({"ward": starts.Poisson(1.0)}, (0, 3), "3 classes"),
    ],
)
def test_refusals_say_what_would_work(spec, columns, message):
    with pytest.raises(OptionError, match=message):
        fit(spec, columns)
