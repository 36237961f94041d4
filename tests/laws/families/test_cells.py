"""Fits to censored, grouped and truncated values, against SciPy, lifelines and a plain search."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from bayes_orthant import FitError, fit, starts
from bayes_orthant.data.cells import Cells, exact_cells
from bayes_orthant.data.censored import Censored
from bayes_orthant.laws.families.fitting import fit_margins_to_cells
from bayes_orthant.laws.families.observations import Observations

LAWS = [
    starts.Exponential(0.7),
    starts.Gamma(2.5, 1.3),
    starts.Gamma(0.1, 1.3),
    starts.Lognormal(0.3, 0.8),
    starts.Lognormal(0.3, 6.0),
    starts.Weibull(1.7, 2.0),
    starts.Weibull(3000.0, 2.0),
    starts.Lomax(1.5, 2.0),
    starts.HalfNormal(2.0),
    starts.HalfStudent(2.0, 2.0),
    starts.TruncatedNormal(1.0, 2.0),
    starts.LogLogistic(3.0, 2.0),
    starts.InverseGamma(4.0, 3.0),
    starts.InverseGaussian(2.0, 3.0),
    starts.Burr(2.0, 1.5, 2.0),
    starts.GeneralizedGamma(0.0, 0.4, -0.5),
    starts.Poisson(6.5),
    starts.NegativeBinomial(8.0, 0.5),
    starts.NegativeBinomial(4000.0, 0.1),
]
CONTINUOUS = [family for family in starts.MARGINS.values() if family.kind == "continuous"]


def recorded(law, how, n=300):
    rng = np.random.default_rng(0)
    x, other = law.sample(rng, (2, n))
    low, middle, high = np.quantile(x, [0.25, 0.5, 0.9], method="nearest")
    entry, top = np.zeros(n), np.inf
    if how == "right":
        lower, upper = np.minimum(x, other), np.where(x <= other, x, np.inf)
    elif how == "mostly right":
        lower, upper = np.minimum(x, low), np.where(x <= low, x, np.inf)
    elif how == "left":
        lower, upper = np.where(x <= middle, 0, x), np.maximum(x, middle)
    elif how == "grouped":
        edges = np.unique([0, *other[:7], np.inf])
        place = np.maximum(np.searchsorted(edges, x), 1)
        lower, upper = edges[place - 1], edges[place]
    else:
        lower = upper = x[(x > low) & (x <= high)]
        entry, top = np.full(len(lower), low), high
    return Cells(lower, upper, rng.integers(1, 3, len(lower)).astype(float), entry, top)


def total(cells, law):
    return cells.log_likelihoods(law) @ cells.weights


@pytest.mark.parametrize("law", LAWS, ids=lambda law: law.describe())
def test_no_nearby_law_and_not_the_true_one_is_likelier(law):
    for how in ("right", "mostly right", "left", "grouped", "window"):
        cells = recorded(law, how)
        fitted = law.fit_cells(cells)
        best = total(cells, fitted)
        assert best >= total(cells, law), how
        nudges = np.random.default_rng(1).normal(0, 1e-4, (law.n_parameters, 30, 1))
        nearby = type(law)(*np.reshape([*fitted.parameters.values()], (-1, 1, 1)) * (1 + nudges))
        assert total(cells, nearby).max() < best + 1e-3, how
        (quick,) = fit_margins_to_cells([type(law)], cells)
        assert total(cells, quick) > best - 0.3, how


@pytest.mark.parametrize(
    ("family", "peer"),
    [
        (starts.Gamma, stats.gamma),
        (starts.Weibull, stats.weibull_min),
        (starts.Lognormal, stats.lognorm),
    ],
)
def test_scipy_finds_the_same_maximum(family, peer):
    x = np.random.default_rng(0).gamma(2.0, size=120)
    exact, left, right = x[:60], x[60:70] + 0.5, x[70:100] / 2
    between = np.column_stack([np.floor(x[100:]), np.ceil(x[100:])])
    lower = np.concatenate([exact, 0 * left, right, between[:, 0]])
    upper = np.concatenate([exact, left, right + np.inf, between[:, 1]])

    def closely(function, first, args=(), disp=0):
        return optimize.fmin(function, first, args, xtol=1e-7, ftol=1e-12, disp=0)

    data = stats.CensoredData(exact, left=left, right=right, interval=between)
    theirs = peer(*peer.fit(data, floc=0, optimizer=closely))
    ours = family.fit_cells(Censored(lower, upper).cells())
    assert_allclose(ours.cdf([0.5, 2, 6]), theirs.cdf([0.5, 2, 6]), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("family", "fitter"),
    [
        (starts.Exponential, "ExponentialFitter"),
        (starts.Weibull, "WeibullFitter"),
        (starts.Lognormal, "LogNormalFitter"),
        (starts.LogLogistic, "LogLogisticFitter"),
        (starts.GeneralizedGamma, "GeneralizedGammaFitter"),
    ],
)
def test_lifelines_finds_the_same_maximum_with_late_entry(family, fitter):
    lifelines = pytest.importorskip("lifelines")
    rng = np.random.default_rng(0)
    life, entry = rng.gamma(3.0, size=300), rng.uniform(0, 2, 300)
    life, entry = life[life > entry], entry[life > entry]
    end = entry + rng.exponential(4, len(life))
    times, event = np.minimum(life, end), life <= end
    theirs = getattr(lifelines, fitter)().fit(times, event, entry=entry)
    cells = Censored.right(times, event, entry).cells()
    ours = family.fit_cells(cells)
    assert -1e-6 < total(cells, ours) - theirs.log_likelihood_ < 1e-3
    assert_allclose(ours.sf([1, 3, 6]), theirs.survival_function_at_times([1, 3, 6]), rtol=3e-3)


@pytest.mark.parametrize("law", LAWS, ids=lambda law: law.describe())
def test_the_closed_forms_find_what_the_general_search_does(law):
    x = law.sample(np.random.default_rng(0), (2, 200))
    with np.errstate(all="ignore"):
        searched = type(law)(*law._search(Observations.of(x)))
    assert_allclose(searched.logpdf(x.T).sum(axis=0), law.fit(x).logpdf(x.T).sum(axis=0), atol=1e-6)


def test_the_exponential_rate_is_events_over_exposure():
    times, event, entry = np.array([[3, 5, 9, 9, 20], [1, 0, 1, 0, 0], [0, 1, 2, 0, 7.0]])
    fitted = starts.Exponential.fit_cells(Censored.right(times, event, entry).cells())
    assert fitted.rate == pytest.approx(event.sum() / (times - entry).sum(), rel=1e-6)


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_change_of_units(unit):
    cells = recorded(starts.Gamma(2.0, 1.0), "right", 60)
    moved = Cells(unit * cells.lower, unit * cells.upper, cells.weights, cells.entry)
    for one, other in zip(
        *(fit_margins_to_cells(CONTINUOUS, c) for c in (cells, moved)), strict=True
    ):
        assert_allclose(other.cdf([unit, 4 * unit]), one.cdf([1, 4]), rtol=1e-5)


@pytest.mark.parametrize("half_width", [0, 1e-13, 1e-3])
def test_thin_cells_are_fitted_like_their_midpoints(half_width):
    x = 1 + np.random.default_rng(0).gamma(2.0, size=80)
    cells = Censored(x - half_width, x + half_width).cells()
    for family in (starts.Gamma, starts.Weibull, starts.InverseGaussian):
        assert_allclose(family.fit_cells(cells).cdf(x), family.fit(x).cdf(x), atol=1e-5)


@pytest.mark.parametrize(("low", "high"), [(10, 20), (1000, 1001), (0.001, 50)])
def test_equal_brackets_get_most_of_the_mass(low, high):
    rows = Censored([low] * 6, [high] * 6)
    for family in (starts.Gamma, starts.Weibull, starts.Burr):
        assert np.diff(family.fit_cells(rows.cells()).cdf([low, high])) > 0.99
    assert np.diff(fit(rows).cdf([low, high])) > 0.9


def test_only_hopeless_families_keep_their_fit_to_midpoints():
    edges = np.geomspace(0.05, 40, 40)
    counts = np.diff(starts.Weibull(1.5, 4.0).cdf(edges)) * 1e5
    cells = Cells(edges[:-1], edges[1:], counts, np.zeros(39))
    quick = np.array([total(cells, law) for law in fit_margins_to_cells(CONTINUOUS, cells)])
    best = np.array([total(cells, family.fit_cells(cells)) for family in CONTINUOUS])
    contenders = best > best.max() - 50
    assert contenders.sum() == 3 and (best - quick)[contenders].max() < 0.1 < (best - quick).max()


def test_quick_fits_lose_little_and_leave_out_what_cannot_be_fitted():
    x = np.random.default_rng(0).gamma(2.0, size=100)
    for family, quick in zip(
        CONTINUOUS, fit_margins_to_cells(CONTINUOUS, exact_cells(x, x**0)), strict=True
    ):
        assert -1e-9 < family.fit(x).logpdf(x).sum() - quick.logpdf(x).sum() < 0.1
    with_zero = exact_cells(np.append(x, 0), np.ones(101))
    names = {law.name for law in fit_margins_to_cells(CONTINUOUS, with_zero)}
    assert names == {"exponential", "lomax", "half_normal", "truncated_normal"}


@pytest.mark.parametrize(
    ("family", "lower", "upper", "cause"),
    [
        (starts.Exponential, [1, 2], [np.inf, np.inf], "same side"),
        (starts.Weibull, [0, 0], [1, 2], "same side"),
        (starts.Gamma, [1, 2], [3, 2], "one distinct value"),
        (starts.Gamma, [0, 1, 2], [0, 1, np.inf], "has zeros"),
        (starts.Poisson, [0.5, 2], [0.5, np.inf], "fractional"),
        (starts.Categorical, [1, 2], [1, 4], "censored or grouped"),
    ],
)
def test_impossible_fits(family, lower, upper, cause):
    cells = Cells(
        np.array(lower, float), np.array(upper, float), np.ones(len(lower)), np.zeros(len(lower))
    )
    with pytest.raises(FitError, match=cause):
        family.fit_cells(cells)
