import dataclasses

import numpy as np
import pytest
from scipy import special, stats

from bayes_orthant import kernels
from bayes_orthant.bandwidth import LSCV, AdaptiveBayes, LikelihoodCV, LocalBayes
from bayes_orthant.bandwidth.least_squares import least_squares
from bayes_orthant.bandwidth.likelihood import LogLikelihood, log_likelihood, target_rows
from bayes_orthant.errors import BandwidthWarning, FitError
from bayes_orthant.numerics.peak import find_peak
from bayes_orthant.numerics.search import scan

SELECTORS = [LikelihoodCV(), LSCV()]
Y = np.array([0.2, 0.5, 0.9, 1.4, 2.2, 3.1])
slow = pytest.mark.slow


def test_the_pumps_volume(make, pumps):
    problem = make(pumps[:, 2], merge=True)
    assert LikelihoodCV().select(problem).values == pytest.approx(2.146773, rel=1e-6)
    assert LSCV().select(problem).values == pytest.approx(2.598717, rel=1e-6)


@pytest.mark.parametrize("build", [log_likelihood, least_squares])
def test_gradients_and_weights(make, pumps, build):
    data, counts, h = pumps[:12, ::2] * 1, np.arange(12) % 3 + 1, np.array([9.0, 2.0])
    data[:3, 0] = 0
    criterion = build(make(data, start="exponential", weights=counts, atoms=True))
    value, gradient = criterion.value_and_gradient(h)
    differences = [criterion.value(h + s) - criterion.value(h - s) for s in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(gradient, np.divide(differences, 2e-4), rtol=1e-5)
    repeated = build(make(np.repeat(data, counts, axis=0), start="exponential", atoms=True))
    assert repeated.value(h) == pytest.approx(value, rel=1e-9)


@pytest.mark.parametrize(
    ("start", "tolerance"),
    [("exponential", 1e-6), pytest.param("multivariate_lognormal", 0.01, marks=slow)],
)
def test_the_integral_of_the_square_against_a_grid(make, start, tolerance):
    data = np.column_stack([Y, [1.0, 0.7, 2.0, 1.5, 4.0, 2.5]])
    problem, h = make(data, start=start), np.array([0.2, 0.3])
    roots, weights = np.polynomial.legendre.leggauss(150)
    x, dx = 5 * (roots + 1) ** 2, 10 * (roots + 1) * weights
    a, b = (stats.gamma.pdf(data[:, c], 1 + x[:, None] / h[c], scale=h[c]) for c in (0, 1))
    log_start = problem.start.logpdf(np.stack(np.meshgrid(x, x, indexing="ij"), -1))
    density = np.exp(log_start) * (a / np.exp(problem.log_start) @ b.T) / 6
    criterion = least_squares(problem)
    unit = np.exp(criterion.log_shares[0]) * 6
    assert criterion.integral(h, False)[0] / unit == pytest.approx(
        dx @ density**2 @ dx, rel=tolerance
    )


@pytest.mark.parametrize("selector", SELECTORS)
def test_several_columns_follow_their_units(make, selector):
    data = np.random.default_rng(0).gamma(3, size=(50, 2))
    data[:15, 0] = 0
    h = selector.select(make(data, atoms=True)).values
    scaled = selector.select(make(data * [1e4, 1e-3], atoms=True)).values
    np.testing.assert_allclose(scaled, h * [1e4, 1e-3], rtol=1e-4)


@pytest.mark.parametrize("selector", SELECTORS)
def test_ties_rest_on_the_floor(make, selector):
    problem = make(np.repeat([1.5, 2.5, 3.5, 4.5, 5.5], [20, 15, 8, 5, 2]), merge=True)
    with pytest.warns(BandwidthWarning, match="'a'.*floor"):
        h = selector.select(problem).values
    assert kernels.Gamma().width(2.5, h) == pytest.approx(0.5)


def test_tied_zeros_without_an_atom_collapse_nothing(make):
    data = np.append(np.zeros(20), stats.gamma.ppf((np.arange(100) + 0.5) / 100, 2))
    problem = make(data, merge=True)
    with pytest.warns(BandwidthWarning, match="zeros are tied"):
        assert LSCV().select(problem).values > 0.01
    assert np.median(AdaptiveBayes().select(problem).values) > 0.05


def test_a_row_that_nothing_predicts_is_not_scored(make):
    with_zero = LikelihoodCV().select(make(np.append(0, Y), atoms=True)).values
    assert with_zero == pytest.approx(LikelihoodCV().select(make(Y)).values, rel=1e-6)


@slow
@pytest.mark.parametrize("columns", [1, 2])
def test_a_bounded_kernel_keeps_sight_of_every_row(make, columns):
    data = np.random.default_rng(0).uniform(1, 2, (40, columns))
    data[0, 0] = 6
    problem = make(data, "epanechnikov")
    h, likelihood = LikelihoodCV().select(problem).values, log_likelihood(problem)
    assert h[0] > 4
    for move in np.vstack([np.eye(columns), -np.eye(columns)]):
        assert likelihood.value(h) > likelihood.value(h * (1 + move / 20))


@slow
def test_an_infinite_integral_is_refused(make):
    with pytest.raises(FitError, match=r"'a'.*infinite integral.*likelihood_cv"):
        LSCV().select(make(Y, "inverse_gaussian"))


@pytest.mark.filterwarnings("ignore::bayes_orthant.BandwidthWarning")
@pytest.mark.parametrize("selector", [*SELECTORS, AdaptiveBayes(), LocalBayes()])
@pytest.mark.parametrize("data", [[2.0], [1.0, 2.0], [3.0] * 5, [0.0] * 5, [1, 1, 1, 1, 2]])
def test_next_to_no_data(make, selector, data):
    h = selector.select(make(data, atoms=True, merge=True)).values
    assert np.all((h > 1e-3) & (h < 10))


def test_a_subset_of_bins_stands_for_all(make):
    rng = np.random.default_rng(0)
    problem = make(rng.gamma(2, size=6000), weights=rng.integers(1, 9, 6000))
    assert len(target_rows(problem)[0]) == 6000
    rows, weights = target_rows(dataclasses.replace(problem, binned=True))
    assert len(rows) <= 4096
    assert weights @ problem.data[rows] == pytest.approx(problem.weights @ problem.data, rel=1e-3)


class Bumps:
    """Peaks in log h at 1 and, higher, at -3."""

    def value(self, h):
        return self.value_and_gradient(h)[0]

    def value_and_gradient(self, h):
        gaps = np.log(h) - np.array([[1], [-3]])
        heights = np.array([1, 5]) * np.exp(-(gaps**2).sum(axis=1))
        return heights.sum(), -2 * heights @ gaps / h


@pytest.mark.parametrize("columns", [1, 3])
def test_the_search_takes_the_largest_peak_not_the_highest(columns):
    h, _ = find_peak(Bumps(), np.full(columns, 1e-3), np.full(columns, 50.0))
    np.testing.assert_allclose(h, np.e, rtol=1e-4)


def test_a_scan_walks_uphill_from_its_start_and_stops_past_the_peak():
    grid = 2.0 ** np.arange(-5, 6)
    found = scan(lambda h: -abs(np.log2(h) + 2), grid, start=5, drop=0)
    assert (found.points.tolist(), found.best) == ([0.125, 0.25, 0.5, 1, 2], 0.25)
    assert len(scan(lambda h: -h, grid, drop=0, least=4).points) == 4
    assert len(scan(lambda h: h, grid, drop=0, most=3).points) == 3
    whole = scan(lambda h: -(np.log2(h / 2) ** 2), grid)
    assert whole.geometric_mean == pytest.approx(2)
    assert whole.log_total == pytest.approx(np.log(np.pi) / 2, abs=1e-3)


@pytest.mark.parametrize("zeros", ["none", "kernel", "atom"])
def test_the_gamma_kernels_short_form(make, zeros):
    rng = np.random.default_rng(0)
    data, h = rng.gamma(2, size=(300, 2)), np.array([0.05, 0.3])
    data[:40, 0] *= zeros == "none"  # which leaves the short form to the first case
    weights = rng.choice([0.5, 1, 3], 300)
    problem = make(data, start="exponential", weights=weights, atoms=zeros == "atom")
    likelihood = LogLikelihood(problem, np.arange(300), weights)

    def plain(h):
        x, u = data[:, None], data[None]
        logs = stats.gamma.logpdf(u, 1 + x / h, scale=h)
        if zeros == "atom":
            logs = np.where(x == 0, np.where(u == 0, 0, -np.inf), logs)
        left = weights - np.diag(np.minimum(weights, 1))
        logs = logs.sum(axis=2) + problem.log_start[:, None] - problem.log_start
        return special.logsumexp(logs, b=left / left.sum(axis=1)[:, None], axis=1)

    np.testing.assert_allclose(likelihood.terms(h), plain(h), rtol=1e-10)
    value, gradient = likelihood.value_and_gradient(h)
    assert value == pytest.approx(weights @ plain(h), rel=1e-10)
    differences = [weights @ (plain(h + s) - plain(h - s)) for s in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(gradient * 2e-6, differences, rtol=1e-5)
