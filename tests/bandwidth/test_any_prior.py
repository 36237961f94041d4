"""Posterior means under vague and sharp priors, against quadrature of SciPy's densities."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy import special, stats

import bayes_orthant as bo

slow = pytest.mark.slow
X = np.random.default_rng(0).gamma(2, size=60)
FEW, COUNTS = X[:7], np.array([0.0, 1, 1, 2, 3, 3, 4])
NODES, WEIGHTS = np.polynomial.legendre.leggauss(12)


def triangular(u, x, h):
    side = -np.expm1(-h * np.log(2))
    return np.log(np.where(u == x, 1, side * (abs(u - x) == 1)) / (1 + 2 * side))


# Each kernel's log density, the power of h that it is for large h, its data, and its breaks in h.
UNBOUNDED = {
    "gamma": (lambda u, x, h: stats.gamma.logpdf(u, 1 + x / h, scale=h), -1, FEW, []),
    "birnbaum_saunders": (lambda u, x, h: stats.fatiguelife.logpdf(u, h**0.5, 0, x), -0.5, FEW, []),
    "epanechnikov": (
        lambda u, x, h: np.log(0.75 / h * np.maximum(1 - ((u - x) / h) ** 2, 0)),
        *(-1, FEW, abs(FEW - FEW[:, None])),
    ),
    "reciprocal_inverse_gaussian": (
        lambda u, x, h: np.where(
            h <= x, -((u - x + h) ** 2) / (2 * h * u) - np.log(2 * np.pi * h * u) / 2, -np.inf
        ),
        *(-np.inf, FEW, FEW),
    ),
    "triangular": (triangular, 0, COUNTS, []),
}


@np.errstate(all="ignore")
def log_likelihood(log_kernel, data, h, selector):
    """Of the first row's bandwidth, or of the global one, and its number of factors."""
    logs = log_kernel(data, data[:, None], h[:, None, None])
    if selector is not bo.LocalBayes:
        logs = np.where(np.eye(len(data)), -np.inf, logs)
    logs = special.logsumexp(logs, axis=2)
    return (logs.sum(axis=1), len(data)) if selector is bo.GlobalBayes else (logs[:, 0], 1)


def panels(edges):
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (NODES + 1)).ravel(), (half * WEIGHTS).ravel()


@cache
def tabulated(name, selector):
    log_kernel, _, data, breaks = UNBOUNDED[name]
    breaks = np.log(np.extract(np.ravel(breaks), breaks))
    t, weights = panels(np.union1d(np.append(np.arange(-20, 14, 0.04), np.arange(14, 61)), breaks))
    t = np.append(t, 60)
    return t, weights, *log_likelihood(log_kernel, data, np.exp(t), selector)


def inverse_gamma_mean(name, selector, alpha, beta):
    """Gauss panels in log h up to 60, and the power law beyond in closed form."""
    (t, weights, logs, factors), power = tabulated(name, selector), UNBOUNDED[name][1]
    logs = logs - alpha * t - beta * np.exp(-t)
    decay = alpha - power * factors
    if decay <= 1:
        return np.inf
    mass, moment = (
        special.logsumexp(logs + e * t, b=np.append(weights, 1 / (decay - e))) for e in (0, 1)
    )
    return np.exp(moment - mass)


def fitted(data, kernel, selector, alpha, beta):
    options = {} if selector is bo.GlobalBayes else {"exact": True}
    bandwidth = selector(alpha, beta, **options)
    return bo.fit(data, kernel=kernel, bandwidth=bandwidth, normalize=False).bandwidths.flat[0]


@pytest.mark.parametrize(
    ("selector", "a", "mean"),
    [
        (bo.GlobalBayes, 0.001, 0.035930),
        (bo.GlobalBayes, 0.003, 0.038138),
        (bo.AdaptiveBayes, 0.001, 513.88),
        (bo.AdaptiveBayes, 0.003, 191.67),
        (bo.AdaptiveBayes, 0.01, 68.49),
    ],
)
def test_the_textbook_vague_prior(selector, a, mean):
    est = bo.fit(X, bandwidth=selector(a, a), normalize=False)
    assert est.bandwidths.flat[0] == pytest.approx(mean, rel=1e-4)


@slow
@pytest.mark.parametrize(
    ("name", "selector"),
    [*product(UNBOUNDED, [bo.AdaptiveBayes, bo.GlobalBayes]), ("gamma", bo.LocalBayes)],
)
def test_inverse_gamma_priors(name, selector):
    vague = [(1e-5, 100), (0.001, 1e-4), (0.5, 1), (0.503, 1), (1, 0.01), (1.001, 1)]
    for alpha, beta in [*vague, (1000, 1e-4), (1000, 100)]:
        if name == "reciprocal_inverse_gaussian":
            beta = min(beta, 1)  # or all of the posterior is within the reference's last panel
        mean = inverse_gamma_mean(name, selector, alpha, beta)
        arguments = UNBOUNDED[name][2], name, selector, alpha, beta
        if mean == np.inf:
            with pytest.raises(bo.FitError, match="infinite"):
                fitted(*arguments)
        else:
            assert fitted(*arguments) == pytest.approx(mean, rel=1e-4), (alpha, beta)


@slow
@pytest.mark.parametrize("selector", [bo.AdaptiveBayes, bo.GlobalBayes])
@pytest.mark.parametrize("name", ["weibull", "binomial"])
def test_beta_priors(name, selector):
    def log_kernel(u, x, h):
        if name == "binomial":
            return stats.binom.logpmf(u, x + 1, (x + h) / (x + 1))
        return stats.weibull_min.logpdf(u, 1 / h, scale=x / special.gamma(1 + h))

    data = FEW if name == "weibull" else COUNTS
    t, weights = panels(np.arange(-30, 30.01, 0.05))
    t = np.concatenate([[-30], t, [30]])
    likelihood = np.nan_to_num(
        log_likelihood(log_kernel, data, special.expit(t), selector)[0], nan=-np.inf
    )
    for alpha, beta in [(0.001, 0.001), (0.001, 300), (0.5, 2), (300, 0.001)]:
        logs = likelihood + alpha * special.log_expit(t) + beta * special.log_expit(-t)
        shares = np.exp(logs - logs.max()) * np.concatenate([[1 / alpha], weights, [1 / beta]])
        mean = shares @ special.expit(t) / shares.sum()
        found = fitted(data, name, selector, alpha, beta)
        assert found == pytest.approx(mean, rel=1e-4), (alpha, beta)


def test_a_prior_without_a_mean_is_named_where_nothing_informs_it():
    with pytest.warns(bo.BandwidthWarning, match="infinite"):
        est = bo.fit([1.5], bandwidth=bo.GlobalBayes(0.001, 0.002))
    assert est.bandwidths == pytest.approx([2])


def test_a_mode_on_the_kernels_wall_survives_any_last_digits():
    """The prior presses h against the least value, which exp(log(h)) may then exceed."""
    name, units = "reciprocal_inverse_gaussian", np.geomspace(1e-9, 1e9, 60)
    means = [fitted(unit * FEW, name, bo.GlobalBayes, 2, 8 * unit) / unit for unit in units]
    assert means == pytest.approx([means[0]] * len(units), rel=1e-5)
    assert 0.95 * FEW.min() < means[0] < FEW.min()
