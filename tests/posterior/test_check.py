"""The quick tests share one compiled sampler: three gamma columns of at most 48 rows."""

import jax.numpy as jnp
import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import bayes_orthant as bo
from bayes_orthant.bandwidth import nuts
from bayes_orthant.posterior import arviz_versions, observations

PUMPS = bo.datasets.water_pumps()
pytestmark = pytest.mark.filterwarnings("ignore::bayes_orthant.errors.StartWarning")


def paper(data, **options):
    selector = bo.AdaptiveBayes(beta=1)
    return bo.fit(
        data, start="exponential", bandwidth=selector, zeros="kernel", normalize=False, **options
    )


def as_cells(check):
    draws = check.posterior["posterior"]["bandwidth"].values
    return draws.reshape(*draws.shape[:2], -1)


@pytest.fixture(scope="module")
def small():
    data = PUMPS.rename(columns={"volume_m3": "<b>$a^^$"})
    return bo.check_bandwidths(paper(data), draws=200, observations=[31, 2], seed=0)


@pytest.mark.parametrize(
    ("scale", "error", "seed"),
    [(1, 0.055, 0), pytest.param(0.01, 0.172, 1, marks=pytest.mark.slow)],
)
def test_pumps(scale, error, seed):
    est = paper(PUMPS * scale)
    check = bo.check_bandwidths(est, seed=seed)
    assert check.passed
    assert check.table["r_hat"].max() < 1.01
    assert check.closed_form_error == pytest.approx(error, abs=1e-3)
    assert 0.7 < check.table["z"].std() < 1.3
    np.testing.assert_allclose(check.table["closed_form"], est.bandwidths.ravel(), rtol=1e-12)


def test_container_and_displays(small):
    bandwidth = small.posterior.posterior["bandwidth"]
    assert bandwidth.dims == ("chain", "draw", "observation", "column")
    assert list(bandwidth["observation"]) == [31, 2]
    assert small.posterior.prior["bandwidth"].shape == (1, 200, 2, 3)
    assert list(small.table) == [
        *("observation", "column", "closed_form", "exact", "mcmc", "mcse", "z", "ess", "r_hat")
    ]
    np.testing.assert_allclose(arviz_versions.summary(as_cells(small))["mean"], small.table["mcmc"])
    assert "<b>" not in small._repr_html_()
    assert len(str(small).splitlines()) < 8


def test_netcdf_round_trip(small, tmp_path):
    small.posterior.to_netcdf(str(tmp_path / "draws.nc"))
    back = arviz_versions.load_arviz().from_netcdf(str(tmp_path / "draws.nc"))
    for group in ("posterior", "prior", "sample_stats", "log_likelihood", "constant_data"):
        for name, values in small.posterior[group].data_vars.items():
            assert back[group][name].equals(values)


def test_trace_figure_leaves_no_state(small, tmp_path):
    before = plt.get_fignums(), dict(mpl.rcParams)
    figure = arviz_versions.trace_figure({"<b>$a^^$": small.series(0), "b": small.series(1)})
    figure.savefig(tmp_path / "ranks.png")
    assert [axes.has_data() for axes in figure.axes] == [True, True]
    assert (plt.get_fignums(), dict(mpl.rcParams)) == before


def test_same_seed_same_draws_and_no_new_trace(small, monkeypatch):
    monkeypatch.setattr(nuts, "_transition", None)
    est = paper(PUMPS[:40])
    a, b, c = (
        bo.sample_bandwidths(est, 30, 3, observations=2, seed=seed).posterior["bandwidth"]
        for seed in (5, 5, 6)
    )
    assert a.equals(b)
    assert not a.equals(c)


def test_positions_are_those_of_the_users_data():
    data = PUMPS.astype(float)
    data.iloc[1, 0] = np.nan
    est = paper(data, missing="drop", weights=np.arange(42) % 3)
    check = bo.check_bandwidths(est, draws=200, chains=1, observations=[2, -1], seed=0)
    assert check.passed
    assert list(check.table["observation"].unique()) == [2, 41]
    np.testing.assert_allclose(check.table["closed_form"], est.bandwidths[[1, 40]].ravel())
    for wrong in ([1], [3], [42], [2, 2], [], [0.5], 0, "all", True):
        with pytest.raises(bo.OptionError, match="observations"):
            bo.sample_bandwidths(est, observations=wrong)


def test_a_large_sample_gets_a_stated_subset_with_its_extremes():
    data = np.random.default_rng(0).gamma(2, size=(300, 2))
    est = bo.fit(data, bandwidth=0.1, normalize=False)
    chosen, note = observations.spread_out(est, None)
    assert len(set(chosen)) == 256
    assert {*data.argmax(axis=0), *data.argmin(axis=0)} <= set(chosen)
    assert "256 of the 300" in note
    with pytest.raises(bo.OptionError, match="no prior"):
        bo.check_bandwidths(est)


class Laplace(bo.kernels.Kernel):
    def logpdf(self, u, x, h):
        return -jnp.abs(u - x) / h - jnp.log(2 * h)


@pytest.mark.slow
@pytest.mark.parametrize("selector", ["adaptive", "local", "global"])
@pytest.mark.parametrize(
    "kernel", ["epanechnikov", "reciprocal_inverse_gaussian", "inverse_gamma", Laplace()]
)
def test_awkward_kernels(kernel, selector):
    est = bo.fit(PUMPS["volume_m3"], kernel=kernel, bandwidth=selector, normalize=False)
    assert bo.check_bandwidths(est, seed=0).passed


@pytest.mark.slow
@pytest.mark.parametrize("selector", ["adaptive", "local", "global"])
def test_mixed_columns_with_zeros_and_weights(selector):
    # Each step of a global chain sums over all pairs.
    rng, n = np.random.default_rng(0), 16 if selector == "global" else 40
    cost = rng.gamma(2, size=n) * (rng.random(n) > 0.2)
    assert not cost.all()
    data = pd.DataFrame({"cost": cost, "k": rng.poisson(3, n), "c": rng.choice(list("xyz"), n)})
    est = bo.fit(data, bandwidth=selector, weights=rng.integers(1, 3, n), normalize=False)
    check = bo.check_bandwidths(est, seed=0)
    assert check.passed
    assert len(check.table) == (3 if selector == "global" else 120 - np.sum(cost == 0))
    assert np.isfinite(arviz_versions.summary(as_cells(check))["mean"]).all()


@pytest.mark.slow
def test_an_automatic_fit_says_that_it_was_refitted():
    check = bo.check_bandwidths(bo.fit(PUMPS["failure_months"]), seed=0)
    assert check.passed
    assert "refitted" in str(check)
    assert "refitted" in check.posterior.attrs["notes"]
