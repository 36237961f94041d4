"""How rows came to be seen: under cutoffs, or with a survey's weights."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayes_orthant as bo
from bayes_orthant.data.cells import turnbull

LAW = stats.gamma(2, scale=3)


def rng(seed):
    return np.random.default_rng(seed)


def delays(longest, n=2000):
    x, cutoff = LAW.rvs(n, random_state=rng(0)), rng(1).uniform(0, longest, n)
    return bo.Censored(x[x <= cutoff], x[x <= cutoff], cutoff=cutoff[x <= cutoff])


def test_cutoffs_are_allowed_for(tmp_path):
    data = delays(30)
    est, t = bo.fit(data), np.array([2.0, 6, 12])
    assert data.lower.mean() < 5.4 and est.mean() == pytest.approx(6, rel=0.05)
    assert_allclose(turnbull(data.cells()).sf(t), LAW.sf(t), atol=0.025)
    found = bo.intervals(est, t, of="sf", seed=0)
    assert ((found.lower < LAW.sf(t)) & (LAW.sf(t) < found.upper)).all()
    assert (found.upper - found.lower < 0.1).all()
    bo.save(est, tmp_path / "delays.fit")
    assert_allclose(bo.load(tmp_path / "delays.fit").data.cells().cutoff, data.cutoff)


def test_a_family_has_the_greatest_truncated_likelihood():
    data = delays(15, 400)

    def loss(logs):
        law = stats.gamma(np.exp(logs[0]), scale=np.exp(logs[1]))
        return -np.sum(law.logpdf(data.lower) - law.logcdf(data.cutoff))

    row = bo.families(data).table.set_index("family").loc["gamma"]
    assert row["log_likelihood"] == pytest.approx(-optimize.minimize(loss, [0, 1]).fun, abs=1e-3)
    assert row["ks"] < 0.1


def test_an_upper_tail_that_the_data_cannot_tell_is_said():
    est = bo.fit(delays(7))
    with pytest.warns(bo.DataWarning, match="past the greatest cutoff.*conditional=True"):
        est.mean()
    assert "rests on a guess" in str(est)
    assert est.expect(ub=6, conditional=True) == pytest.approx(
        LAW.expect(ub=6, conditional=True), 0.05
    )
    assert "No value over" in bo.plot(est).get_suptitle()


def test_what_cutoffs_rule_out():
    with pytest.raises(bo.DataError, match=r"row 1 .* past its cutoff"):
        bo.Censored([1, 5], [1, 5], cutoff=4)
    with pytest.raises(bo.OptionError, match="cutoffs hide"):
        bo.hazard(delays(30, 50))


def test_an_open_end_left_empty_is_not_advised_away():
    data = bo.Censored([1, 2, 3, 4], [1, 2, np.nan, 4])
    with pytest.raises(bo.DataError, match=r"no upper limit .* row 2.*write inf") as caught:
        bo.fit(data)
    assert "drop" not in str(caught.value)
    with pytest.warns(bo.DataWarning, match="would bias"):
        bo.fit(data, missing="drop")


INCOMES, WEIGHTS = rng(2).lognormal(10, 0.6, 500).round(), rng(3).lognormal(7, 0.5, 500).round()


def test_survey_weights_give_about_the_design_based_interval():
    est = bo.fit(INCOMES, weights=bo.SurveyWeights(WEIGHTS))
    assert est.data.size == pytest.approx(WEIGHTS.sum() ** 2 / (WEIGHTS @ WEIGHTS))
    mean, found = np.average(INCOMES, weights=WEIGHTS), bo.intervals(est, of="mean", seed=0)
    error = np.linalg.norm(WEIGHTS * (INCOMES - mean)) / WEIGHTS.sum()
    assert found.upper - found.lower == pytest.approx(2 * 1.96 * error, rel=0.25)
    scaled = bo.fit(INCOMES, weights=bo.SurveyWeights(WEIGHTS / 77))
    assert_allclose(scaled.ppf([0.1, 0.9]), est.ppf([0.1, 0.9]), rtol=1e-6)


def test_a_heavy_row_of_a_survey_is_no_tie_and_no_pile():
    weights = bo.SurveyWeights(np.append(15, np.ones(499)))
    x = rng(4).gamma(3, size=500)
    est = bo.fit(x, weights=weights)
    assert not est.point_masses and not est.data.steps.any()
    plain, heavy = (bo.fit(x, weights=w, bandwidth="likelihood_cv") for w in (None, weights))
    assert 0.4 < heavy.bandwidths / plain.bandwidths < 2.5


def test_a_surveyed_table_is_worth_its_effective_size():
    x, weights = rng(0).gamma(3, size=(1500, 2)), rng(1).lognormal(0, 0.8, 1500)
    surveyed = bo.fit(x, weights=bo.SurveyWeights(weights))
    plain = bo.fit(x[: round(surveyed.data.size)])
    assert (surveyed.bandwidths > plain.bandwidths / 2).all()
    found = [bo.intervals(est, x[:20], seed=0) for est in (surveyed, plain)]
    ours, theirs = (np.mean(own.upper - own.lower) for own in found)
    assert 0.6 < ours / theirs < 1.4


def test_large_whole_weights_on_scattered_values_get_a_notice():
    with pytest.warns(bo.DataWarning, match="SurveyWeights"):
        bo.fit(INCOMES, weights=WEIGHTS)
    heights = np.arange(150.0, 190) + 0.5
    assert bo.fit(heights, weights=np.round(1e5 * stats.norm(170, 8).pdf(heights))).data.size > 9e4


@pytest.mark.slow
def test_the_diagnostic_keeps_its_size_under_survey_weights():
    p_values = []
    for seed in range(60):
        weights = bo.SurveyWeights(rng(seed).lognormal(0, 0.7, 200))
        est = bo.fit(LAW.rvs(200, random_state=seed), weights=weights, start="gamma", bandwidth=0.5)
        p_values.append(bo.diagnose(est, replicates=39, seed=seed).p_value)
    assert np.mean(np.less_equal(p_values, 0.05)) < 0.14 and 0.35 < np.mean(p_values) < 0.65
