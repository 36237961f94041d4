"""The figures of regressions, hazards and studies show their results' numbers."""

import numpy as np
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import bayes_orthant as bo
from bayes_orthant.plots.research import plot_hazard, plot_regression, plot_study
from bayes_orthant.plots.style import png


def test_regression_has_a_panel_for_each_covariate():
    x = {"$^$": [0.5, 1.5, 2.5, 4.0], "group": list("abbb")}
    fitted = bo.regress(x, [1, -2, 3, 5], bandwidth=0.3)
    figure = plot_regression(fitted)
    grid, curve = figure.axes[0].lines[1].get_data()
    assert_allclose(curve, fitted.predict({"$^$": grid, "group": ["b"] * len(grid)}))
    assert [label.get_text() for label in figure.axes[1].get_xticklabels()] == ["a", "b"]
    assert png(figure).startswith(b"\x89PNG")
    assert_allclose(bo.plot(fitted, ax=Figure().add_subplot()).axes[0].lines[1].get_ydata(), curve)


def test_hazard_shows_kaplan_meier():
    result = bo.hazard([1, 2, 2, 3, 5], [1, 1, 0, 1, 0], bandwidth=0.5)
    steps = plot_hazard(result).axes[1].lines[0].get_data()
    assert_allclose(np.interp([0.5, 1.5, 2.5, 4], *steps), [1, 0.8, 0.6, 0.3])
    t, rates = bo.plot(result, ax=Figure().add_subplot()).axes[0].lines[0].get_data()
    assert_allclose(rates, result.hazard(t))


def test_study_marks_infinite_errors():
    estimators = {"short": lambda _: stats.uniform(), "$^$": lambda _: stats.gamma(2)}
    result = bo.study({"law": stats.expon()}, estimators, 5, 2)
    figure = plot_study(result)
    assert_allclose(figure.axes[0].lines[0].get_xdata(), result.table["ise"])
    assert np.isinf(result.table["kl"][0])
    assert [text.get_text() for text in figure.axes[1].texts] == ["∞"]
    assert png(figure).startswith(b"\x89PNG")
