"""An estimate as the start of another."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_orthant as bo

RNG = np.random.default_rng(0)
X = RNG.gamma(3, 0.5, 40)
FRAME = pd.DataFrame({"a": X, "b": RNG.gamma(4, X / 4) * (np.arange(40) % 5 > 0)})


def test_a_kernel_estimate_as_its_own_start_is_jones_linton_and_nielsens(tmp_path):
    def kernel(x):
        return stats.gamma(1 + x[:, None] / 0.2, scale=0.2).pdf(X)

    est = bo.fit(X, start=bo.fit(X, bandwidth=0.2), bandwidth=0.2)
    x = np.array([0, 0.5, 2, 6])
    expected = kernel(x).mean(axis=1) * (kernel(x) / kernel(X).mean(axis=1)).mean(axis=1)
    np.testing.assert_allclose(est.pdf(x) * est.normalizing_constant, expected, rtol=1e-7)
    assert "Start: the nonparametric kernel estimate from 40" in str(est)
    bo.save(est, tmp_path / "fit.bo")
    for copy in (bo.load(tmp_path / "fit.bo"), pickle.loads(pickle.dumps(est))):
        np.testing.assert_allclose(copy.pdf(x), est.pdf(x), rtol=1e-9)


def test_a_table_is_matched_by_name_and_its_zeros_use_the_marginal(tmp_path):
    pilot = bo.fit(FRAME[["b", "a"]], bandwidth=0.3)
    est = bo.fit(FRAME, start=pilot, bandwidth=0.3, normalize=False)
    for b, start in ((0.0, pilot.marginal("a")), (1.2, pilot)):
        rows, at = FRAME[(FRAME.b > 0) == (b > 0)], pd.DataFrame({"a": [1.5], "b": [b]})
        bumps = stats.gamma(6, scale=0.3).pdf(rows.a)
        bumps *= stats.gamma(5, scale=0.3).pdf(rows.b) if b else 1
        assert est.pdf(at)[0] == pytest.approx(
            start.pdf(at)[0] * np.sum(bumps / start.pdf(rows)) / 40
        )
    bo.save(est, tmp_path / "fit.bo")
    np.testing.assert_allclose(bo.load(tmp_path / "fit.bo").pdf(FRAME), est.pdf(FRAME))


def test_each_column_may_have_its_own_estimate():
    est = bo.fit(FRAME, start={"a": bo.fit(X), "b": "exponential"}, bandwidth=0.3)
    assert est.start.name == "estimate × exponential"
    assert est.cdf([50, 50])[0] == pytest.approx(1)


def test_an_estimate_of_other_columns_is_refused():
    with pytest.raises(bo.OptionError, match="the estimate is of 'x0', but the data are of 'a'"):
        bo.fit(FRAME, start=bo.fit(X, bandwidth=0.2))


@pytest.mark.filterwarnings("ignore::bayes_orthant.StartWarning")
def test_the_margins_of_a_dependent_pilot_have_no_false_pole():
    table = np.column_stack([X, X * np.random.default_rng(1).beta(2, 1.2, 40) + 0.1])[:20]
    pilot = bo.fit(table, start="multivariate_lognormal", bandwidth=0.3, bounds=None)
    for column in (0, 1):
        assert (pilot.marginal(column).logpdf([1e-300, 1e-60, 1e60]) < -100).all()
