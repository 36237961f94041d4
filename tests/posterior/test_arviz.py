"""`to_arviz`: its likelihood and replicates against plain integrals, and ArviZ's use of it."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_orthant as bo
from bayes_orthant.posterior.arviz_versions import _is_legacy, load_arviz
from bayes_orthant.posterior.chains import draw
from bayes_orthant.posterior.knots import ByKnots

az = load_arviz()
PUMPS = bo.datasets.water_pumps()
pytestmark = pytest.mark.filterwarnings("ignore::bayes_orthant.errors.BayesOrthantWarning")
slow = pytest.mark.slow


def left_out(data, weights, row, h, est):
    """One unit's log density under the normalised estimate from the others, by the public fit."""
    rest = weights - (np.arange(len(data)) == row)
    options = {"start": est.start and est.start.as_known(), "kernel": list(est.kernels)}
    others = bo.fit(data, bandwidth=h, weights=rest, kinds=list(est.kinds), **options)
    return others.logpdf(data[[row]])[0]


def test_groups_dims_and_the_view(monkeypatch):
    # Both containers are packed from one run; `test_check.py` tests that a seed repeats a run.
    runs = []

    def draw_once(*arguments):
        runs.append(runs[0] if runs else draw(*arguments))
        return runs[0]

    monkeypatch.setattr("bayes_orthant.posterior.draws.draw", draw_once)
    data, weights = PUMPS.to_numpy(float), np.arange(42) % 3
    est = bo.fit(data, start="exponential", weights=weights, normalize=False)
    options = {"draws": 25, "observations": [31, 2], "seed": 0}
    full, view = bo.to_arviz(est, **options), bo.sample_bandwidths(est, **options)
    h = full["posterior"]["bandwidth"]
    assert h.dims == ("chain", "draw", "observation", "feature")
    for group in ("posterior", "prior"):
        assert full[group]["bandwidth"].rename(feature="column").equals(view[group]["bandwidth"])
    alpha, beta = np.transpose([(prior.alpha, prior.beta) for prior in est.selection.priors])
    assert_allclose(full["log_prior"]["bandwidth"], stats.invgamma.logpdf(h, alpha, scale=beta))

    assert_allclose(full["observed_data"]["data"], data[[31, 2, 2]])
    assert full["posterior_predictive"]["data"].shape == (4, 25, 3, 3)
    logs = full["log_likelihood"]["data"].values
    assert_allclose(logs.sum(axis=2), view["log_likelihood"]["data"].sum("observation"))
    for unit, place, row in ((0, 0, 31), (2, 1, 2)):
        expected = left_out(data, weights, row, h.values[1, 7, place], est)
        assert logs[1, 7, unit] == pytest.approx(expected, abs=1e-3)


@slow
@pytest.mark.parametrize(
    ("start", "zeros", "tolerance"), [("gamma", 8, 1e-4), ("multivariate_lognormal", 0, 0.02)]
)
def test_the_normalised_estimate_at_each_draw(start, zeros, tolerance):
    rng = np.random.default_rng(0)
    data = np.exp(rng.normal(size=(40, 1)) * 0.5 + rng.normal(size=(40, 2)) * 0.4)
    data[:zeros, 0] = 0
    est = bo.fit(data, start=start, bandwidth=0.3)
    problem, bayesian = est.problem, bo.fit(data, start=start, normalize=False)
    t = np.log(0.3) + 0.4 * rng.normal(size=(20_000, 1, 2))
    predictive, rows = ByKnots(bayesian, t), np.array([0, 39])
    for row, log_mass in zip(rows, predictive.log_masses(rows)[5], strict=True):
        options = {"start": est.start.as_known(), "bandwidth": np.exp(t[5, 0])}
        others, x = np.delete(problem.data, row, axis=0), problem.data[[row]]
        raw, whole = (bo.fit(others, normalize=flag, **options).logpdf(x) for flag in (False, True))
        assert log_mass == pytest.approx((raw - whole)[0], abs=tolerance)

    fixed = ByKnots(bayesian, np.full((20_000, 1, 2), np.log(0.3)))
    replicates = fixed.sample(rng, np.array([0]))[:, 0]
    corners = np.array([[0, 50], [0.8, 0.8], [1.5, 0.7], [1.5, 2], [50, 1]])
    shares = (replicates[:, None] <= corners).all(axis=2).mean(axis=0)
    assert_allclose(shares, est.cdf(corners), atol=0.015)


@slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("selector", ["global", "adaptive"])
def test_compare_ranks_as_refits_without_each_row_or_new_rows_do(selector):
    rng = np.random.default_rng(1)
    data, test = rng.lognormal(0, 1.3, 48), rng.lognormal(0, 1.3, 4000)
    options = {
        "lognormal start": {"start": "lognormal"},
        "no start": {"start": None},
        "half-normal start": {"start": "half_normal"},
        "gaussian kernel": {"kernel": "gaussian"},
    }
    if selector == "adaptive":
        del options["gaussian kernel"]
    fits = {name: bo.fit(data, bandwidth=selector, **given) for name, given in options.items()}

    def predictive_score(name):
        """Of 4,000 new rows if adaptive; else of each row left out, at the fitted bandwidth."""
        if selector == "adaptive":
            return fits[name].logpdf(test).mean()
        given = options[name] | {"bandwidth": fits[name].bandwidths}
        return sum(bo.fit(np.delete(data, i), **given).logpdf(x)[0] for i, x in enumerate(data))

    compared = az.compare({name: bo.to_arviz(est, 250, seed=0) for name, est in fits.items()})
    assert list(compared.index) == sorted(fits, key=predictive_score, reverse=True)


@slow
def test_weights_count_as_repeated_rows():
    rng = np.random.default_rng(0)
    data, weights = rng.gamma(2, size=30), rng.integers(0, 4, 30)
    weighted, repeated = (
        bo.to_arviz(bo.fit(x, bandwidth="global", weights=w), 100, seed=0)
        for x, w in ((data, weights), (np.repeat(data, weights), None))
    )
    for group in ("log_likelihood", "observed_data"):
        assert_allclose(weighted[group]["data"], repeated[group]["data"], rtol=1e-6)


@slow
def test_bounds_and_their_piles():
    data = np.minimum(np.random.default_rng(0).gamma(2, size=45), 3.0)
    est = bo.fit(data, start="exponential", bounds=(0, 3))
    result = bo.to_arviz(est, 100, seed=0)
    replicates, capped = result["posterior_predictive"]["data"].values, data == 3
    assert replicates.max() == 3
    assert np.mean(replicates == 3) == pytest.approx(capped.mean(), abs=0.02)
    logs = result["log_likelihood"]["data"].values[..., capped]
    assert_allclose(logs, np.log((capped.sum() - 1) / 44))
    check = bo.check_bandwidths(est, 200, seed=0)
    assert check.passed
    assert len(check.table) == np.sum(~capped)


@slow
def test_censored_data_are_refused():
    times = PUMPS["failure_months"].to_numpy(float)
    est = bo.fit(bo.Censored.right(times, times < 100), bandwidth=5.0, normalize=False)
    with pytest.raises(bo.OptionError, match="censored"):
        bo.to_arviz(est)


def compared(data):
    return az.compare({"one": data, "other": data.copy()})


BOTH = {
    **{
        name: getattr(az, name) for name in ("summary", "ess", "rhat", "mcse", "hdi", "bfmi", "loo")
    },
    **{
        name: getattr(az, f"plot_{name}")
        for name in ("autocorr", "energy", "forest", "pair", "parallel", "rank", "trace")
    },
    "ess plot": az.plot_ess,
    "mcse plot": az.plot_mcse,
    "extract": az.extract,
    "compare": lambda data: az.plot_compare(compared(data)),
    "khat": lambda data: az.plot_khat(az.loo(data, pointwise=True)),
}
LEGACY = {
    "waic": lambda data: az.waic(data),
    "psens": lambda data: az.psens(data),
    "loo_pit": lambda data: az.loo_pit(data, y="data"),
    "posterior": lambda data: az.plot_posterior(data),
    "density": lambda data: az.plot_density(data),
    "violin": lambda data: az.plot_violin(data),
    "ridge": lambda data: az.plot_forest(data, kind="ridgeplot"),
    "prior and posterior": lambda data: az.plot_dist_comparison(data),
    "ppc": lambda data: az.plot_ppc(data, num_pp_samples=5),
    "bpv": lambda data: az.plot_bpv(data),
    "loo_pit plot": lambda data: az.plot_loo_pit(data, y="data"),
    "elpd": lambda data: az.plot_elpd({"one": data, "other": data.copy()}),
}
CURRENT = {
    name: lambda data, name=name: getattr(az, name)(data)
    for name in [
        "eti",
        "diagnose",
        "psense",
        "psense_summary",
        "thin",
        "loo_pit",
        "loo_expectations",
        "loo_metrics",
        "loo_score",
        "metrics",
        "plot_dist",
        "plot_ridge",
        "plot_trace_dist",
        "plot_rank_dist",
        "plot_ess_evolution",
        "plot_convergence_dist",
        "plot_prior_posterior",
        "plot_psense_dist",
        "plot_psense_quantities",
        "plot_ppc_dist",
        "plot_ppc_pit",
        "plot_ppc_dist_pit",
        "plot_ppc_tstat",
        "plot_ppc_interval",
        "plot_loo_pit",
        "plot_loo_interval",
    ]
}
USES = BOTH | (LEGACY if _is_legacy() else CURRENT)


@pytest.fixture(scope="module")
def table():
    return bo.to_arviz(bo.fit(PUMPS, start="gamma"), 100, observations=3, seed=0)


@pytest.fixture(scope="module")
def one_column():
    return bo.to_arviz(bo.fit(PUMPS["volume_m3"], start="gamma"), 100, observations=5, seed=0)


def use(name, data):
    """The result, without ArviZ's advice on so few draws or its own deprecations."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return USES[name](data)
        finally:
            plt.close("all")


@slow
@pytest.mark.parametrize("name", USES)
def test_every_use_that_arviz_has(name, one_column):
    data = one_column
    if name.startswith("plot_psense"):
        # ArviZ 1.3 cannot draw these for any posterior of one variable; the manual says so.
        data = data.copy()
        data["posterior"]["log_bandwidth"] = np.log(data["posterior"]["bandwidth"])
    assert use(name, data) is not None


@slow
def test_arviz_takes_several_columns(table):
    plots = (
        "ridge ppc" if _is_legacy() else "plot_ridge plot_trace_dist plot_rank_dist plot_ppc_dist"
    )
    for name in ["forest", "loo", *plots.split()]:
        assert use(name, table) is not None
    assert len(use("summary", table)) == 9
