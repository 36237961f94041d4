"""One answer is a number, and one that rests on a guess says so."""

import pickle

import numpy as np
import pytest
from scipy import integrate, optimize

import bayes_orthant as bo

X = np.random.default_rng(0).gamma(2, size=200)


def test_one_answer_is_a_number_and_keeps_its_shape():
    est = bo.fit(X)
    risk, curve = bo.hazard(X), bo.regress(X, np.sin(X), bandwidth=0.1)
    answers = [est.pdf(1.0), est.logpdf(1), est.cdf(1.0), est.sf([1]), est.ppf(0.5), est.mean()]
    answers += [risk.hazard(1.0), risk.survival(1.0), curve.predict([1.0])]
    answers.append(bo.intervals(est, of="mean", replicates=9).upper)
    for one in answers:
        assert one.shape == (1,) and float(one) == one[0] == float(2 * one / 2)
        assert f"{one:.3f}" == f"{one[0]:.3f}" and round(one, 2) == round(one[0], 2)
        assert repr(one) == repr(np.array([one[0]])) and type(one.sum()) is np.float64
        assert type(one * np.ones(2)) is type(pickle.loads(pickle.dumps(one))) is np.ndarray
    assert integrate.quad(est.pdf, 0, 3)[0] == pytest.approx(float(est.cdf(3)))
    assert optimize.brentq(lambda x: est.cdf(x) - 0.5, 0, 9) == pytest.approx(est.median())


def test_numpys_own_warnings_stay_inside():
    est = bo.fit(1e-305 * X[:30], bandwidth=1e-307, kernel="gamma")
    with np.errstate(all="raise"):
        assert est.pdf([1e-305, 1e300])[1] == 0


def test_an_open_end_names_the_restricted_mean():
    est = bo.fit(bo.Censored.right(np.minimum(X, 2), X < 2))
    remedy = r"rests on a guess.*expect\(lambda x: np.minimum\(x, 2\)\)"
    for query in (est.mean, est.var, est.std, est.expect, lambda: est.expect(lb=3)):
        with pytest.warns(bo.DataWarning, match=remedy):
            query()
    assert "rests on a guess" in str(est)
    restricted = est.expect(lambda x: np.minimum(x, 2))
    assert restricted == pytest.approx(np.minimum(X, 2).mean(), rel=0.02)
    assert est.expect(ub=1.5) < restricted


def test_a_deductible_names_the_conditional_mean():
    est = bo.fit(bo.Censored(X[X > 1.5], X[X > 1.5], entry=1.5))
    for query in (est.mean, lambda: est.expect(lb=2)):
        with pytest.warns(bo.DataWarning, match=r"expect\(lb=1.5, conditional=True\)"):
            query()
    assert "of its mass under the lowest entry, 1.5" in str(est)
    assert est.expect(lb=1.5, conditional=True) == pytest.approx(X[X > 1.5].mean(), rel=0.03)


def test_light_censoring_is_no_guess():
    est = bo.fit(bo.Censored.right(np.minimum(X, 7), X < 7))
    assert est.mean() == pytest.approx(X.mean(), rel=0.03) and "guess" not in str(est)


def test_a_prediction_far_outside_the_data_warns():
    est = bo.fit({"holders": X[:60], "claims": X[:60] + X[60:120]})
    est.predict({"holders": [X[:60].max() + 1]})
    with pytest.warns(bo.DataWarning, match="'holders' has 30 at row 1, far outside"):
        est.predict({"holders": [2, 30]})
