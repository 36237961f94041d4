"""The hazard against known rates, Kaplan–Meier and its own integral."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayes_orthant as bo


def censored(law, n=2000, seed=0):
    rng = np.random.default_rng(seed)
    times, ends = law.rvs(n, random_state=rng), rng.exponential(4 * law.median(), n)
    return np.minimum(times, ends), times <= ends


def kaplan_meier(times, event, t):
    return stats.ecdf(stats.CensoredData.right_censored(times, ~event)).sf.evaluate(t)


@pytest.mark.parametrize(
    "law",
    [
        stats.expon(),
        stats.weibull_min(2),
        stats.weibull_min(0.6),
        stats.lognorm(2),
        stats.norm(80, 3),
    ],
)
def test_known_hazards_and_kaplan_meier(law):
    times, event = censored(law)
    fitted, t = bo.hazard(times, event), law.ppf(np.linspace(0.1, 0.8, 15))
    assert_allclose(fitted.hazard(t), law.pdf(t) / law.sf(t), rtol=0.2)
    assert_allclose(fitted.survival(t), kaplan_meier(times, event, t), atol=0.025)


@pytest.mark.parametrize("kernel", ["auto", "gaussian", "lognormal2", "inverse_gamma"])
def test_no_fall_at_zero_or_at_the_end_of_follow_up(kernel):
    times = np.random.default_rng(1).exponential(2, 3000)
    fitted = bo.hazard(np.minimum(times, 1.5), times < 1.5, kernel=kernel)
    assert_allclose(fitted.hazard([0, 1e-9, fitted.last_event]), 0.5, rtol=0.2)


def test_survival_is_the_exponential_of_the_integral():
    fitted = bo.hazard(*censored(stats.weibull_min(2), 200))
    t = np.linspace(0, 1.5, 3001)
    integral = integrate.cumulative_simpson(fitted.hazard(t), x=t, initial=0)
    assert_allclose(fitted.cumulative_hazard(t), integral, atol=1e-6)
    assert_allclose(fitted.survival(t), np.exp(-integral), atol=1e-6)
    assert (fitted.hazard(-1), fitted.survival(-1), fitted.survival(0)) == (0, 1, 1)


@pytest.mark.parametrize("unit", [1e-9, 365.25, 1e12])
@pytest.mark.parametrize("digits", [1, 12])
def test_units_do_not_matter(unit, digits):
    times, event = censored(stats.weibull_min(1.5), 300)
    times, t = times.round(digits), np.array([0, 0.5, 1.5])
    scaled = bo.hazard(times * unit, event).hazard(t * unit) * unit
    assert_allclose(scaled, bo.hazard(times, event).hazard(t), rtol=1e-5)


@pytest.mark.parametrize("rounding", [np.ceil, np.round])
def test_rounded_times_leave_no_ripple(rounding):
    times = rounding(np.random.default_rng(2).exponential(4, 5000))
    assert_allclose(bo.hazard(times).hazard(np.linspace(0, 8, 33)), 0.25, rtol=0.1)


def test_events_at_zero_count():
    times, event = censored(stats.expon(), 500)
    times[:50], event[:50] = 0, True
    t = [0.2, 0.5, 1]
    assert_allclose(bo.hazard(times, event).survival(t), kaplan_meier(times, event, t), atol=0.04)


def test_weights_are_repeats_and_missing_rows_drop():
    times, event = censored(stats.expon(), 90)
    counts = np.arange(90) % 3
    repeated = bo.hazard(np.repeat(times, counts), np.repeat(event, counts))
    weighted = bo.hazard(times, [None, *event[1:]], weights=counts, missing="drop")
    assert_allclose(weighted.hazard([0, 1]), repeated.hazard([0, 1]))


@pytest.mark.parametrize(
    ("times", "event"),
    [([2.0], None), ([3, 3, 3], None), ([0, 1, 2], [1, 0, 0]), ([1, 2, 9], [0, 1, 0])],
)
def test_tiny_samples_warn_beyond_the_last_event(times, event):
    fitted = bo.hazard(times, event)
    with pytest.warns(bo.DataWarning, match="beyond the last event"):
        survival = fitted.survival([0, 1, 10, 1e300, np.inf])
    assert survival[0] == 1 > survival[2]
    assert (np.diff(survival) <= 0).all()


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([1, 2, 3], {"event": [0, 0, 0]}, "no events"),
        ([1, 2, 3], {"event": [1, 2, 1]}, "value 2 at row 1"),
        ([1, 2, 3], {"event": ["dead", "alive", "dead"]}, "1 or True"),
        ([1, 2, 3], {"event": [1, 0]}, "for 3 rows"),
        ([1, -2, 3], {}, "negative"),
        ([0, 0, 0], {}, "All times are 0"),
        (np.ones((3, 2)), {}, "2 columns"),
        ([1, 2, 3], {"kernel": "binomial"}, "not for times"),
        ([1, 2, 3], {"bandwidth": "adaptive"}, "one number"),
    ],
)
def test_refusals(times, options, message):
    with pytest.raises(bo.BayesOrthantError, match=message):
        bo.hazard(times, **options)


LIFE_TABLE = {"times": [1, 2, 3, 4, 4], "event": [1, 1, 1, 1, 0]}
LIFE_COUNTS = [300, 210, 147, 103, 240]


@pytest.mark.parametrize(("time", "event"), [(0, 0), (0, 1), (2.001, 1), (0.4, 1), (9, 0)])
def test_one_more_row_does_not_move_a_life_table(time, event):
    fitted = bo.hazard([1, 2, 3, 4, 4, time], [1, 1, 1, 1, 0, event], weights=[*LIFE_COUNTS, 1])
    assert_allclose(fitted.survival([1, 2, 3]), [0.7, 0.49, 0.343], atol=0.006)


def test_breaking_every_tie_does_not_move_a_life_table():
    times, event = (np.repeat(column, LIFE_COUNTS) for column in LIFE_TABLE.values())
    times = times + np.random.default_rng(0).uniform(-1e-3, 1e-3, len(times))
    assert_allclose(bo.hazard(times, event).survival([1, 2, 3]), [0.7, 0.49, 0.343], atol=0.006)


@pytest.mark.parametrize("event", [[1, 1, 0], [1, 1, 1]])
@pytest.mark.parametrize("gap", [1e-9, 1e-3, 0.03])
def test_breaking_one_tie_does_not_move_the_hazard(event, gap):
    tied, apart = (bo.hazard([5, 5 + g, 8], event).hazard([4, 5]) for g in (0, gap))
    assert_allclose(apart, tied, rtol=0.1)


def test_a_censored_column_is_the_same_as_an_indicator():
    times, event = censored(stats.weibull_min(2), 100)
    given, t = bo.hazard(bo.Censored.right(times, event)), [0, 0.5, 1]
    assert_allclose(given.hazard(t), bo.hazard(times, event).hazard(t))
    assert (given.event == event).all()
    with pytest.raises(bo.OptionError, match="leave event out"):
        bo.hazard(bo.Censored.right(times, event), event)


def recorded(scheme, x, rng):
    if scheme == "late entry":
        entry = rng.uniform(0.3, 1, len(x))
        return bo.Censored.right(x[x > entry], True, entry[x > entry])
    if scheme == "detection limit":
        return bo.Censored.left(np.maximum(x, 0.7), x > 0.7)
    visit = rng.uniform(0, 0.6, len(x))
    before = visit + 0.6 * np.floor((x - visit) / 0.6)
    return bo.Censored(before.clip(0), before + 0.6)


@pytest.mark.parametrize("scheme", ["late entry", "detection limit", "intervals"])
def test_late_entry_limits_and_intervals(scheme):
    law, rng, t = stats.weibull_min(2), np.random.default_rng(0), np.array([0.5, 0.8, 1.1, 1.4])
    fitted = bo.hazard(recorded(scheme, law.rvs(2000, random_state=rng), rng))
    assert_allclose(fitted.hazard(t), 2 * t, rtol=0.15)
    if scheme != "late entry":
        assert_allclose(fitted.survival(t), law.sf(t), atol=0.03)
        return
    # The data say nothing of how many fail before the first entry, at 0.3.
    assert_allclose(fitted.survival(t) / fitted.survival(0.5), law.sf(t) / law.sf(0.5), atol=0.03)
    with pytest.warns(bo.DataWarning, match="entry"):
        early, default = [0.1, 0.299], fitted.default_fit()
        assert_allclose(fitted.survival(early), default.sf(early))
        assert_allclose(fitted.hazard(early), default.pdf(early) / default.sf(early))
    assert_allclose(fitted.survival(0.31), fitted.survival(0.302), atol=0.01)
