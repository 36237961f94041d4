"""Figures: what they draw, and that users' text stays text."""

import io
import sys
from dataclasses import replace

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy import stats

import bayes_orthant as bo
from bayes_orthant.data.validation import read_sample
from bayes_orthant.plots.scales import scale_of
from bayes_orthant.plots.style import Sheet, plain
from bayes_orthant.plots.view import View

AWKWARD = ["$a^{$", r"\$5 \frac", "_lead", "<b>&", "降水量", "المطر", "x" * 300, "a\nb\0"]


def rng():
    return np.random.default_rng(0)


def lines(axes):
    return {line.get_label(): line.get_xydata().T for line in axes.lines}


def texts(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return "\n".join(text.get_text() for text in figure.findobj(Text))


@pytest.fixture(scope="module")
def waits():
    return bo.fit(pd.Series(rng().gamma(2, size=60), name="wait"), start="gamma", bandwidth=0.3)


def test_one_column_draws_the_three_estimates_and_the_intervals(waits):
    axes = bo.plot(waits).axes[0]
    drawn = lines(axes)
    x, y = drawn["Estimate (semiparametric)"]
    np.testing.assert_allclose(y, waits.pdf(x))
    np.testing.assert_allclose(
        drawn["Parametric (gamma)"][1], np.exp(waits.start.logpdf(x[:, None]))
    )
    alone = bo.fit(waits.data.values, bandwidth=0.3)
    np.testing.assert_allclose(drawn["Nonparametric"][1], alone.pdf(x))
    assert len({line.get_linestyle() for line in axes.lines}) == 3
    assert "interval" in axes.collections[0].get_label()
    assert axes.get_xlabel() == "wait"


def test_histogram_is_weighted_and_leaves_the_point_mass_its_share():
    values, weights = np.append(0, rng().gamma(3, size=59)), np.append(59, np.ones(59))
    axes = bo.plot(bo.fit(values, weights=weights, bandwidth=0.3)).axes[0]
    assert sum(bar.get_height() * bar.get_width() for bar in axes.patches) == pytest.approx(0.5)
    np.testing.assert_allclose(lines(axes)["Point mass at 0"].ravel(), [0, 0.5])


@pytest.mark.parametrize("unit", [1e-9, 0.1, 250.0])
def test_bins_hold_equal_numbers_of_rounding_steps(unit):
    steps = np.repeat(np.arange(20, 97), 5)
    scale = scale_of(read_sample(steps * unit, kinds="continuous"), 0)
    counts = np.histogram(steps * unit, scale.edges)[0]
    assert len(set(counts[:-1])) == 1 and counts.sum() == len(steps)


def test_heavy_tails_get_a_log_axis_and_strays_a_stated_cut():
    assert scale_of(read_sample(rng().pareto(0.7, 500)), 0).log
    scale = scale_of(read_sample(np.append(rng().gamma(5, size=300), 1e6)), 0)
    assert not scale.log and scale.high < 30 and scale.note.startswith("1 of 301")


def test_a_pole_does_not_flatten_the_plot():
    est = bo.fit(rng().gamma(0.8, size=60), start="gamma", bandwidth=0.3)
    axes = bo.plot(est).axes[0]
    assert axes.get_ylim()[1] < 3 * max(bar.get_height() for bar in axes.patches)


def test_counts_are_bars_and_stems():
    est = bo.fit(rng().poisson(3, 60), kernel="binomial", bandwidth=0.1)
    axes = bo.plot(est).axes[0]
    x, y = lines(axes)["Estimate (nonparametric)"]
    np.testing.assert_allclose(y, est.pdf(x))
    assert (x % 1 == 0).all() and {line.get_linestyle() for line in axes.lines} == {"None"}
    assert sum(bar.get_height() for bar in axes.patches) == pytest.approx(1)


@pytest.mark.parametrize("columns", [2, 3])
def test_contours_hold_their_share_of_the_estimate(columns):
    est = bo.fit(rng().gamma(6, size=(60, columns)), bandwidth=0.3)
    contours = [c for c in bo.plot(est).axes[1].collections if isinstance(c, ContourSet)]
    x, y, density, _ = View(est).contours(0, 1, [])
    draws = est.sample(4000, seed=1)
    at = density[abs(draws[:, :1] - x).argmin(axis=1), abs(draws[:, 1:2] - y).argmin(axis=1)]
    shares = [np.mean(at > contour.levels[0]) for contour in contours]
    np.testing.assert_allclose(shares[-2:], [0.8, 0.5], atol=0.04)
    assert contours[-1].levels[0] == pytest.approx(est.marginal([0, 1]).hdr(0.5).threshold, rel=0.1)


def test_wide_counts_show_the_chance_of_zero():
    counts = np.append(np.zeros(20), rng().integers(500, 4000, 40))
    est = bo.fit(counts, kinds="count", kernel="geometric", bandwidth=0.01)
    axes = bo.plot(est).axes[0]
    np.testing.assert_allclose(lines(axes)["Point mass at 0"].ravel(), [0, est.pdf(0)[0]])
    assert sum(bar.get_height() * bar.get_width() for bar in axes.patches) == pytest.approx(2 / 3)


def test_bounds_and_their_point_masses_are_drawn():
    values = np.append(rng().uniform(55, 100, 45), [100] * 15)
    est = bo.fit(values, bounds=(50, 100), bandwidth=0.1)
    axes = bo.plot(est).axes[0]
    np.testing.assert_allclose(lines(axes)["Point mass"].ravel(), [100, 0.25])
    assert [line.get_xdata()[0] for line in axes.lines if line.get_label() == "Bound"] == [50, 100]
    assert sum(bar.get_height() * bar.get_width() for bar in axes.patches) == pytest.approx(0.75)
    assert max(bar.get_x() + bar.get_width() for bar in axes.patches) <= 100 + 1e-9


def test_a_censored_fit_stands_beside_kaplan_meier():
    times, event = rng().gamma(3, size=60), np.arange(60) % 3 > 0
    est = bo.fit(bo.Censored.right(times, event), bandwidth=0.3)
    survival, density = bo.plot(est).axes
    drawn = lines(survival)
    x, y = drawn["Estimate (nonparametric)"]
    np.testing.assert_allclose(y[x < times.max()], est.sf(x[x < times.max()]))
    steps = stats.ecdf(stats.CensoredData.right_censored(times, ~event)).sf
    between = np.sort(times)[:-1] + 1e-9
    np.testing.assert_allclose(np.interp(between, *drawn["Kaplan–Meier"]), steps.evaluate(between))
    area = sum(bar.get_height() * bar.get_width() for bar in density.patches)
    assert area == pytest.approx(1 - steps.evaluate(times.max()))


def test_censored_counts_are_marked_where_they_were_last_seen():
    est = bo.fit(bo.Censored.right([1, 2, 2, 3, 4, 6], [1, 0, 1, 1, 0, 1]), kinds="count")
    assert lines(bo.plot(est, ax=Figure().add_subplot()).axes[0])["Censored"][0].tolist() == [2, 4]


def test_bars_of_counts_without_zeros_leave_the_zeros_their_share():
    counts = 1 + rng().poisson(1, 60)
    result = bo.families(bo.Censored(counts, counts, entry=0), kinds="count")
    heights = [bar.get_height() for bar in bo.plot(result).axes[0].patches]
    assert sum(heights) == pytest.approx(1 - result.estimate.pdf(0)[0])


def test_brackets_stand_beside_turnbull():
    est = bo.fit(bo.Censored([0, 20, 50], [20, 50, np.inf]), weights=[30, 50, 20], bandwidth=2.0)
    curve = lines(bo.plot(est, ax=Figure().add_subplot()).axes[0])["Turnbull"]
    np.testing.assert_allclose(np.interp([10, 20, 50], *curve), [0.85, 0.7, 0.2])


def test_ax_is_drawn_into_and_nothing_else_is_touched(waits):
    figure = Figure()
    mine, other = figure.subplots(1, 2)
    assert bo.plot(waits, ax=mine) is figure
    x, y = lines(mine)["Estimate (semiparametric)"]
    np.testing.assert_allclose(y, waits.pdf(x))
    assert mine.get_legend() and not (other.has_data() or figure.legends or figure.texts)
    with pytest.raises(bo.OptionError, match="marginal"):
        bo.plot(bo.fit(rng().gamma(6, size=(60, 2)), bandwidth=0.3), ax=other)
    with pytest.raises(bo.OptionError, match="Matplotlib axes"):
        bo.plot(waits, ax=figure)


def test_a_conditional_is_drawn_without_the_data():
    est = bo.fit({"a": rng().gamma(6, size=60), "b": np.linspace(1, 9, 60)}, bandwidth=0.3)
    given = est.conditional({"a": 4})
    figure = bo.plot(given)
    x, y = lines(figure.axes[0])["Estimate"]
    np.testing.assert_allclose(y, given.pdf(x))
    assert not figure.axes[0].patches and "given a = 4" in texts(figure)


def test_diagnosis_shows_the_band_and_the_papers_limits(waits):
    diagnosis = bo.diagnose(waits, start="exponential", replicates=39, seed=0)
    axes = bo.plot(diagnosis).axes[0]
    drawn = lines(axes)
    np.testing.assert_allclose(
        drawn["Inside the band"][1], diagnosis.log_weight[~diagnosis.outside]
    )
    assert drawn["Outside the band"].shape[1] == diagnosis.outside.sum()
    assert {-1.96, 1.96} <= {line.get_ydata()[0] for line in axes.lines if len(line.get_ydata())}
    endless = replace(diagnosis, log_weight=np.append(-np.inf, diagnosis.log_weight[1:]))
    assert np.isfinite(lines(bo.plot(endless).axes[0])["Outside the band"]).all()


def test_indexes_have_a_panel_each(waits):
    result = bo.indexes(waits.data.values, seed=0, replicates=50)
    panels = bo.plot(result).axes
    assert len(panels) == 6 and lines(panels[-1])["Estimate"][0, 0] == result.rvi


def test_other_things_are_refused():
    with pytest.raises(bo.OptionError, match=r"not list.*plot\(fit\(data\)\)"):
        bo.plot([1.0, 2.0])


@pytest.mark.parametrize("form", ["png", "pdf", "svg"])
def test_awkward_text_is_drawn_without_error_or_warning(form):
    (axes,) = Sheet.of(1).panels
    for label in AWKWARD:
        axes.plot([0, 1], label=plain(label))
    assert len(axes.legend().get_texts()) == len(AWKWARD)
    axes.figure.savefig(io.BytesIO(), format=form, bbox_inches="tight", dpi=30)


def test_figures_leave_matplotlib_alone_and_show_in_notebooks(waits):
    pyplot = sys.modules.get("matplotlib.pyplot")
    before = dict(matplotlib.rcParams.copy()), pyplot and pyplot.get_fignums()
    assert bo.plot(waits)._repr_png_().startswith(b"\x89PNG")
    assert before == (dict(matplotlib.rcParams.copy()), pyplot and pyplot.get_fignums())


@pytest.mark.slow
def test_many_columns_of_every_kind_with_awkward_names():
    draw = rng()
    makers = [
        lambda: draw.gamma(2, size=60) * (draw.random(60) > 0.3),
        lambda: draw.poisson(2, 60),
        lambda: draw.choice(AWKWARD, 60),
        lambda: draw.lognormal(0, 3, 60),
    ]
    frame = pd.DataFrame({name: makers[j % 4]() for j, name in enumerate([*AWKWARD, *"abc"])})
    figure = bo.plot(bo.fit(frame, bandwidth=0.1))
    assert len(figure.axes) == 55 and "1 more" in texts(figure)


@pytest.mark.slow
def test_margins_of_a_law_without_quick_ones_come_from_draws():
    est = bo.fit(rng().gamma(25, 4, (40, 3)), start="gaussian_copula", bandwidth=3.0)
    view = View(est)
    x = np.array([90.0, 100.0, 110.0])
    assert view.slow
    np.testing.assert_allclose(view.density(1, x), est.marginal(1).pdf(x), rtol=0.15)
