"""The binned path against the exact one."""

import numpy as np
import pytest
from scipy import stats

import bayes_orthant as bo
from bayes_orthant.bandwidth.base import Selection, Selector
from bayes_orthant.laws.kernel_block import KernelBlock
from bayes_orthant.numerics.interpolation import interpolated

RNG = np.random.default_rng(0)
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (RNG.pareto(0.8, 6000), {"bandwidth": 0.02}),
        (
            RNG.uniform(1, 2, 6000) * (RNG.random(6000) < 0.8),
            {"bandwidth": 1e-3, "start": "exponential"},
        ),
        pytest.param(RNG.gamma(2, size=4000), {"bandwidth": "adaptive"}, marks=slow),
        pytest.param(
            RNG.lognormal(size=4000),
            {"bandwidth": "likelihood_cv", "kernel": "lognormal2"},
            marks=slow,
        ),
        pytest.param(RNG.lognormal(size=(20_000, 2)), {"bandwidth": 0.1}, marks=slow),
        pytest.param(RNG.gamma(2, size=(20_000, 3)), {"bandwidth": 0.3}, marks=slow),
    ],
)
def test_binned_is_within_a_thousandth_of_the_peak(data, options):
    exact, binned = (bo.fit(data, method=method, **options) for method in ("exact", "binned"))
    assert len(binned.problem.data) < len(exact.problem.data)
    assert binned.bandwidths.shape == exact.bandwidths.shape
    truth = exact.pdf(data[:2000])
    assert np.abs(binned.pdf(data)[:2000] - truth).max() < 1e-3 * truth.max()


@pytest.mark.parametrize("declared", [False, True])
def test_a_selector_gets_on_bins_what_it_declares_whatever_its_name(declared):
    pilots = []

    class Own(Selector):
        name, uses_pilot = "own" if declared else "adaptive", declared

        def select(self, problem):
            pilots.append(problem.pilot)
            return Selection("global", np.array([0.3]))

    bo.fit(np.linspace(0.1, 5, 200), bandwidth=Own(), method="binned", normalize=False)
    assert (pilots[0] is not None) == declared


def test_a_large_default_fit_is_accurate():
    x = RNG.weibull(2, 200_000)
    est = bo.fit(x)
    assert est.binned
    assert np.abs(est.pdf(x) - 2 * x * np.exp(-(x**2))).max() < 0.01


@pytest.mark.parametrize("d", [1, 2])
def test_interpolation_finds_a_narrow_spike_and_saves_work(d):
    calls = []

    def log_function(x):
        calls.append(len(x))
        logs = np.log(np.maximum(x, 1e-300))
        return np.logaddexp(-(logs**2).sum(axis=1) / 2, -(((logs - 1) / 0.01) ** 2).sum(axis=1))

    x = np.vstack([RNG.lognormal(size=(100_000, d)), np.zeros((1, d)), np.full((1, d), 1e30)])
    logs = interpolated(log_function, x, probes=np.full((1, d), np.e))
    assert sum(calls) < len(x) / 2
    truth = log_function(x)
    np.testing.assert_allclose(np.exp(logs), np.exp(truth), atol=3e-4)
    np.testing.assert_allclose(logs, truth, atol=0.01)


def test_there_is_no_binned_path_past_three_columns():
    with pytest.raises(bo.OptionError, match="more than 3 columns"):
        bo.fit(RNG.random((10, 4)), bandwidth=0.1, method="binned")


@pytest.mark.parametrize("law", [stats.gamma(2), stats.halfcauchy()], ids=["gamma", "half-Cauchy"])
def test_the_bins_of_a_large_sample_earn_no_spikes(law):
    x = law.ppf(np.linspace(0.01, 0.99, 500))
    est = bo.fit(law.rvs(300_000, random_state=0))
    assert np.abs(est.pdf(x) / law.pdf(x) - 1).max() < 0.03


@pytest.mark.parametrize("shape", [(), (20_000,)], ids=["one h", "adaptive"])
def test_the_masses_of_many_bumps_are_interpolated_accurately(shape):
    rng = np.random.default_rng(0)
    data, h = rng.gamma(2, size=20_000), rng.uniform(0.1, 0.2, shape)
    many = KernelBlock(bo.kernels.Gamma(), data, h)
    few = KernelBlock(bo.kernels.Gamma(), data[:50], h[:50] if shape else h)
    assert many._interpolated_sizes() is not None
    np.testing.assert_allclose(many.log_sizes[:50], few.log_sizes, atol=1e-8)


@slow
def test_coarse_bins_do_not_shrink_the_prior():
    data = np.random.default_rng(0).exponential(size=(200_000, 2))
    h = bo.fit(data, kernel="gamma", normalize=False).bandwidths
    assert np.all(np.median(h, axis=0) > 0.003)
