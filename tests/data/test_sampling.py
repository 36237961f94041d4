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


def top_heavy(n, seed):
    """A survey of LAW in which the largest tenth of the values are half of the rows."""
    top, u = rng(seed).random((2, n))
    top = top < 0.5
    return LAW.ppf(np.where(top, 1 - u / 10, 0.9 * u)), np.where(top, 1.0, 9.0)


def design_width(influence, weights):
    """Of the 95% interval of a statistic with these influences, by linearisation."""
    shares = weights / weights.sum()
    return 2 * 1.96 * np.linalg.norm(shares * (influence - shares @ influence))


@pytest.mark.parametrize("record", [np.positive, np.ceil, "censored"])
def test_intervals_allow_for_weights_that_depend_on_the_values(record):
    (x, weights), at = top_heavy(1000, 0), np.array([2, 13])
    data = (
        record(x) if callable(record) else bo.Censored(x.clip(0, 15), np.where(x > 15, np.inf, x))
    )
    found = bo.intervals(bo.fit(data, weights=bo.SurveyWeights(weights)), at, of="sf", seed=0)
    widths = [design_width(x > end, weights) for end in at]
    assert_allclose(found.upper - found.lower, widths, rtol=0.3)


@pytest.mark.parametrize("n", [800, 5000])
def test_indexes_allow_for_weights_that_depend_on_the_values(n):
    x, weights = top_heavy(n, 1)
    row = bo.indexes(x, weights=bo.SurveyWeights(weights), seed=0).table.loc["GDI"]
    centred = x - (mean := np.average(x, weights=weights))
    width = design_width((centred**2 - row.estimate * centred) / mean, weights)
    assert row.upper - row.lower == pytest.approx(width, rel=0.25)


def test_a_table_s_density_is_surer_where_its_survey_saw_more():
    x, weights = top_heavy(1500, 2)
    table, at = np.column_stack([x, rng(3).gamma(3, size=1500)]), [[15, 2]]
    surveyed = bo.fit(table, weights=bo.SurveyWeights(weights))
    size = round(surveyed.data.size)
    plain = bo.fit(np.column_stack([LAW.rvs(size, random_state=4), table[:size, 1]]))
    ours, theirs = (bo.intervals(est, at, seed=0) for est in (surveyed, plain))
    assert ours.upper - ours.lower < 0.7 * (theirs.upper - theirs.lower)


def test_a_regression_leaves_a_surveyed_row_out_whole():
    (x, weights), at = top_heavy(400, 0), LAW.ppf([0.1, 0.3, 0.5, 0.7])
    y = np.log(x) + 0.5 * rng(1).standard_normal(400)
    curve = bo.regress(x, y, weights=bo.SurveyWeights(weights))
    assert_allclose(curve.predict(at), np.log(at), atol=0.2)
    # Down here all rows are equally heavy, so they tell as much as without weights.
    plain = bo.regress(x[weights > 1], y[weights > 1])
    ours, theirs = (bo.intervals(own, at) for own in (curve, plain))
    assert_allclose(ours.upper - ours.lower, theirs.upper - theirs.lower, rtol=0.35)


def test_rows_of_next_to_no_weight_change_nothing():
    x, weights = top_heavy(300, 0)
    table = np.column_stack([x, rng(1).gamma(3, size=300)])
    found = []
    for least in (0, 1e-200):
        own = bo.SurveyWeights(np.where(np.arange(300) % 2, weights, least))
        assert bo.diagnose(bo.fit(x, weights=own), "exponential", seed=0).p_value < 0.05
        est = bo.fit(table, weights=own, start=None, bandwidth=0.3)
        found.append(bo.intervals(est, [[4, 2]], replicates=999, seed=0).upper)
    assert_allclose(*found, rtol=0.15)


@pytest.mark.parametrize("kind", [np.asarray, bo.SurveyWeights])
def test_weights_lost_in_their_sum_count_as_zero(kind):
    est = bo.fit([0, 0, 0.9, 0, 1.2, 0], weights=kind([1e-200, 1] * 3))
    assert est.cdf(0) == pytest.approx(1) and "nan" not in repr(est)


def test_too_little_weight_to_test_is_refused():
    weights = bo.SurveyWeights(np.append(1e9, np.ones(50)))
    est = bo.fit(np.append(0, LAW.rvs(50, random_state=0)), weights=weights)
    with pytest.raises(bo.DataError, match="weigh less than one observation"):
        bo.diagnose(est, "gamma", seed=0)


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
def test_the_diagnostic_keeps_its_size_and_power_when_chances_grow_with_the_values():
    p_values = []
    for seed in range(100):
        x = rng(seed).gamma(4, size=400)  # Gamma(3), sampled in proportion to size
        est = bo.fit(x, weights=bo.SurveyWeights(1 / x), start="gamma", bandwidth=0.3)
        p_values.append([bo.diagnose(est, s, 39, seed).p_value for s in ("gamma", "lognormal")])
    size, power = np.mean(np.less_equal(p_values, 0.05), axis=0)
    assert size < 0.1 and power > 0.4


@pytest.mark.slow
def test_the_band_of_a_surveyed_table_holds_a_true_start():
    breached = []
    for seed in range(40):
        table = rng(seed).gamma([4, 3], size=(400, 2))  # sampled in proportion to the first
        weights = bo.SurveyWeights(1 / table[:, 0])
        est = bo.fit(table, weights=weights, start="gamma", bandwidth=0.2)
        breached.append(bo.diagnose(est, replicates=99, seed=seed).outside.any())
    assert np.mean(breached) < 0.1


@pytest.mark.slow
def test_the_diagnostic_keeps_its_size_under_survey_weights():
    p_values = []
    for seed in range(60):
        weights = bo.SurveyWeights(rng(seed).lognormal(0, 0.7, 200))
        est = bo.fit(LAW.rvs(200, random_state=seed), weights=weights, start="gamma", bandwidth=0.5)
        p_values.append(bo.diagnose(est, replicates=39, seed=seed).p_value)
    assert np.mean(np.less_equal(p_values, 0.05)) < 0.14 and 0.35 < np.mean(p_values) < 0.65
