"""The leading answers, of one estimate and of groups, in tables, figures and pages."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import bayes_orthant as bo
from bayes_orthant.analyses.uncertainty.answers import answers
from tests.reporting.test_report import NAME, Page

X = stats.weibull_min(1.5, scale=10).ppf((np.arange(150) + 0.5) / 150)


def followed(x, end):
    return bo.fit(bo.Censored.right(pd.Series(np.minimum(x, end), name="months"), x < end))


@pytest.fixture(scope="module")
def arms():
    return {"control": followed(X, 15), NAME: followed(1.5 * X, 20)}


def test_the_answers_are_the_estimates_beside_the_datas():
    est = bo.fit(X)
    table = answers({"": est}, seed=0).table.set_index("answer")
    assert list(table.index) == ["mean", "median", "0.9 quantile", "0.99 quantile"]
    assert_allclose(table["estimate"], [*est.mean(), *est.ppf([0.5, 0.9, 0.99])])
    assert_allclose(table["data"], [X.mean(), X[74], X[134], X[148]])
    assert table["upper"]["mean"] == bo.intervals(est, of="mean", seed=0).upper


def test_lifetimes_are_compared_within_the_shorter_follow_up(arms):
    found = answers(arms, seed=0)
    gaps, label = found.differences.set_index("answer"), "restricted mean to 15"
    truth = np.minimum(1.5 * X, 15).mean() - np.minimum(X, 15).mean()
    assert 0 < gaps["lower"][label] < truth < gaps["upper"][label] < 2 * truth
    assert {"median", "survival at 4", "hazard at 4"} <= set(gaps.index)
    assert not {"mean", "0.9 quantile"} & set(gaps.index)
    known = found.table.dropna()
    assert_allclose(known["estimate"], known["data"], rtol=0.05)


def test_under_a_deductible_the_answers_are_conditional():
    found = answers({"": bo.fit(bo.Censored(X[X > 8], X[X > 8], entry=8))}, seed=0)
    assert "for those above it" in found.notes[0]
    assert_allclose(found.table["estimate"][:2], [X[X > 8].mean(), np.median(X[X > 8])], rtol=0.02)


def test_groups_share_one_scale_and_differ_in_colour():
    heavy = stats.lognorm(2).ppf((np.arange(150) + 0.5) / 150)
    axes, tails = bo.plot({"light": bo.fit(X), "heavy": bo.fit(heavy)}).axes
    lines = axes.get_lines()
    assert [line.get_label() for line in lines] == ["light", "heavy"]
    assert lines[0].get_color() != lines[1].get_color() and tails.get_yscale() == "log"
    even = np.log10 if axes.get_xscale() == "log" else np.asarray
    for line in lines:
        assert 0.85 < np.trapezoid(line.get_ydata(), even(line.get_xdata())) < 1.01


def test_two_estimates_in_one_axes_share_its_scale():
    axes = Figure().subplots()
    (own,) = axes.plot([1, 2], [0, 0])
    for x in (X, stats.lognorm(2).ppf((np.arange(150) + 0.5) / 150)):
        bo.plot(bo.fit(x), ax=axes)
    kept, *lines = axes.get_lines()
    assert kept is own and lines[0].get_color() != lines[1].get_color()
    for line in lines:
        assert 0.9 < np.trapezoid(line.get_ydata(), np.log10(line.get_xdata())) < 1.01


def test_the_page_of_groups_leads_with_their_differences(arms, tmp_path):
    bo.report(arms, tmp_path / "page.html", seed=0)
    page = Page(tmp_path / "page.html")
    parts = ["restricted mean to 15", "less that of the first (control)", "Group control"]
    places = [page.text.index(part) for part in parts]
    assert places == sorted(places) and NAME in page.text and "script" not in dict(page.tags)
    assert "could not be drawn" not in page.text


def test_groups_that_cannot_stand_together_are_refused(arms):
    counts, labels = bo.fit([1, 2, 2, 3, 0]), bo.fit(["a", "b", "a"])
    for groups, words in [
        ({}, "1 to 24"),
        ({"a": X}, "their estimates"),
        (arms | {"counts": counts}, "same kinds"),
        ({"a": labels}, "compared on numbers"),
    ]:
        with pytest.raises(bo.OptionError, match=words):
            bo.plot(groups)
