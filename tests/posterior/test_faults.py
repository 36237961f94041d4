"""The check catches planted faults, under a light prior and under one with no mean."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

import bayes_orthant as bo
from bayes_orthant.bandwidth import nuts
from bayes_orthant.bandwidth.priors import InverseGammaPrior
from bayes_orthant.posterior import check as checking, references
from bayes_orthant.posterior.mixture import tabulate

PUMPS = bo.datasets.water_pumps()
ROWS = [0, 2, 7, 13, 22, 31, 36, 41]
pytestmark = pytest.mark.filterwarnings("ignore::bayes_orthant.errors.BayesOrthantWarning")
both_priors = pytest.mark.parametrize("alpha", [5.0, 0.6], ids=["light", "heavy"])


def fitted(alpha, data=PUMPS, beta=1, start="exponential", **options):
    selector = bo.AdaptiveBayes(alpha, beta)
    return bo.fit(data, start=start, bandwidth=selector, zeros="kernel", normalize=False, **options)


def checked(est, observations=ROWS):
    return bo.check_bandwidths(est, draws=500, observations=observations, seed=0)


def plant(monkeypatch, fault):
    run_chains = nuts.run_chains
    monkeypatch.setattr(nuts, "run_chains", lambda ours, *rest: run_chains(fault(ours), *rest))


def assert_caught_by_ranks(check):
    assert not check.passed
    assert abs(check.ranks.to_numpy()).max() > check.rank_limit
    assert "do not follow the exact posterior" in str(check)


@both_priors
def test_a_sound_fit_passes_and_a_wrong_reference_fails(alpha, monkeypatch):
    sound = checked(fitted(alpha))
    assert sound.passed
    assert 0.6 < sound.ranks.to_numpy().std() < 1.2
    means = references.posterior_means
    for factor in (10, 1.03):
        monkeypatch.setattr(
            references, "posterior_means", lambda *a, factor=factor, **k: factor * means(*a, **k)
        )
        assert "FAILED: the exact mean is not" in str(checking.judge(sound._run))


@both_priors
def test_a_wrong_jacobian(alpha, monkeypatch):
    def without_jacobian(ours):
        # The density of log h without its factor h is that of a prior with α + 1.
        priors = tuple(replace(prior, alpha=prior.alpha + 1) for prior in ours.priors)
        return ours._replace(priors=priors)

    plant(monkeypatch, without_jacobian)
    assert_caught_by_ranks(checked(fitted(alpha)))


@both_priors
def test_a_start_left_out(alpha, monkeypatch):
    def without_start(ours):
        return ours._replace(sources=ours.sources._replace(log_start=0 * ours.sources.log_start))

    plant(monkeypatch, without_start)
    assert_caught_by_ranks(checked(fitted(alpha)))


@pytest.mark.parametrize(("alpha", "beta", "far"), [(5.0, 0.05, 1000), (0.6, 1e-4, 500)])
def test_a_missed_mode(alpha, beta, far, monkeypatch):
    """One close neighbour gives the main mode, and a crowd further off a tenth of the mass."""
    data = np.array([[1, 2.5, 2.5], [1.001, 2.5, 2.5], [1.8, 2.5, 2.5]])
    est = fitted(alpha, data, beta, start=None, weights=[1, 1, far], kinds="continuous")
    assert checked(est, [0]).passed

    def near_mode_only(ours):
        weights = np.where(ours.sources.weights == far, 0, ours.sources.weights)
        return ours._replace(sources=ours.sources._replace(weights=weights))

    plant(monkeypatch, near_mode_only)
    check = checked(est, [0])
    assert check.table["r_hat"].max() < check.r_hat_limit
    assert_caught_by_ranks(check)


@pytest.mark.parametrize(("alpha", "beta"), [(0.001, 0.001), (3, 0.01), (400, 0.02)])
def test_the_exact_distribution_function(alpha, beta):
    """Against SciPy's densities on a dense grid, for an outlier with a second column."""
    data = np.array([[9.0, 1.0], [0.4, 1.2], [1.1, 0.3], [2.0, 2.2], [2.3, 4.0]])
    est = bo.fit(data, bandwidth=0.1, normalize=False)
    problem, t = est.problem, np.linspace(-14, 24, 40_001)
    h, x, others = np.exp(t)[:, None, None], problem.data[-1], problem.data[:-1]
    logs = stats.gamma.logpdf(others, 1 + x / h, scale=h)
    logs += stats.invgamma.logpdf(h, alpha, scale=beta) + np.log(h)
    tops = logs.max(axis=0)
    terms = np.exp(logs - tops)
    weights = np.exp(tops.sum(axis=1) - tops.sum(axis=1).max()) * terms[..., 1].sum(axis=0)
    cdf = integrate.cumulative_trapezoid(terms[..., 0] @ weights, initial=0)

    priors = (InverseGammaPrior(alpha, beta),) * 2
    (mixtures,) = tabulate(problem, priors, x[None], np.array([4]), fine=True)
    np.testing.assert_allclose(mixtures.marginals()[0].ranks(t), cdf / cdf[-1], atol=1e-3)


def test_the_tabulated_mean_gathers_a_vague_priors_tail():
    x = np.random.default_rng(0).gamma(2, size=60)
    problem = bo.fit(x, bandwidth=0.1, normalize=False).problem
    rows = np.flatnonzero(problem.data[:, 0] == x[0])
    priors = (InverseGammaPrior(0.001, 0.001),)
    (mixtures,) = tabulate(problem, priors, problem.data[rows], rows, fine=True)
    (marginal,) = mixtures.marginals()
    assert marginal.mean == pytest.approx(513.88, rel=2e-3)
    assert marginal.deviation == np.inf
