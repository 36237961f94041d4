"""The check of matrices and of a user's formula, and the containers that ArviZ needs."""

import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions as dist
from scipy import stats

import bayes_orthant as bo
from bayes_orthant.posterior.arviz_versions import load_arviz
from bayes_orthant.posterior.check import judge
from tests.estimate.test_matrices import LOGNORMAL, PAIRS, PRIOR, SCALE, InLogs, plain_means

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayes_orthant.StartWarning")]
X = np.random.default_rng(0).gamma(2, size=30)
FEW = {"draws": 300, "observations": 4, "seed": 0}


@pytest.fixture(scope="module")
def est():
    return bo.fit(PAIRS, kernel=LOGNORMAL, bandwidth=bo.AdaptiveBayes(prior=PRIOR))


def test_nuts_on_matrices_and_a_formula(est):
    check = bo.check_bandwidths(
        est, formula=lambda x: plain_means(x, 8, SCALE), tolerance=1e-6, **FEW
    )
    assert check.passed
    assert check.table["column"][:3].tolist() == ["x0", "x1", "x0 × x1"]
    assert check.posterior["posterior"]["bandwidth"].shape == (4, 300, 4, 2, 2)
    assert bo.plot(check).axes[2].get_title() == "x0 × x1"

    misprint = plain_means(PAIRS, 8, SCALE) * 6 / 5
    assert judge(check._run, misprint).passed
    wrong = judge(check._run, misprint, tolerance=0.01)
    assert "FAILED: the formula is off by at most 20%" in str(wrong).splitlines()[0]
    assert wrong.closed_form_error == pytest.approx(0.2)


def test_a_wrong_closed_form_for_matrices_is_caught(est, monkeypatch):
    from bayes_orthant.posterior import references

    run, means = bo.check_bandwidths(est, **FEW)._run, references.matrix_means
    monkeypatch.setattr(
        references, "matrix_means", lambda *a, **k: (1.1 * means(*a, **k)[0], np.zeros(4))
    )
    assert not judge(run).passed


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (PAIRS, {"bandwidth": "global"}),
        (PAIRS * (PAIRS > [0.7, 0]), {"bandwidth": bo.LocalBayes(prior=PRIOR), "start": "gamma"}),
        (PAIRS, {"kernel": InLogs(), "bandwidth": bo.AdaptiveBayes(prior=PRIOR)}),
    ],
)
def test_other_posteriors_of_matrices(data, options):
    assert bo.check_bandwidths(bo.fit(data, **{"kernel": LOGNORMAL} | options), **FEW).passed


@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")  # in ArviZ's own code
def test_the_container_of_matrices(est):
    data = bo.to_arviz(est, **FEW)
    matrices = data["posterior"]["bandwidth"].values[0, 0]
    rows, logs = data["posterior"]["observation"].values, data["log_likelihood"]["data"].values
    for k, (row, H) in enumerate(zip(rows, matrices, strict=True)):
        others = bo.fit(np.delete(PAIRS, row, axis=0), kernel=LOGNORMAL, bandwidth=H)
        assert logs[0, 0, k] == pytest.approx(others.logpdf(PAIRS[row])[0])
    expected = stats.invwishart(8, SCALE).logpdf(matrices.T)
    assert_allclose(data["log_prior"]["bandwidth"][0, 0], expected)
    assert_allclose(
        data["prior"]["bandwidth"].mean(["chain", "draw", "observation"]), SCALE / 5, atol=0.02
    )
    replicates = np.log(data["posterior_predictive"]["data"].values).mean(axis=(0, 1, 2))
    assert_allclose(replicates, np.log(est.sample(5000, seed=0)).mean(axis=0), atol=0.1)

    az = load_arviz()
    pit = az.loo_pit(data, **{"y" if az.__version__ < "1" else "var_names": "x1"})
    assert np.shape(pit["x1"] if az.__version__ >= "1" else pit) == (4,)


def test_the_headline_says_how_far_the_bandwidths_in_use_are():
    est = bo.fit(X, bandwidth=bo.AdaptiveBayes(alpha=0.8, beta=1))
    check = bo.check_bandwidths(est, draws=300, seed=0)
    assert "passed" in str(check).splitlines()[0]
    assert "up to 149% from" in str(check).splitlines()[0]
    assert not judge(check._run, tolerance=0.5).passed
    with pytest.raises(bo.OptionError, match=r"shape \(3,\)"):
        bo.check_bandwidths(est, formula=np.ones(3))


def test_the_sampled_likelihood_is_the_one_that_the_draws_came_from(x64):
    weights = 1 + np.arange(30) % 3
    est = bo.fit(X, weights=weights, bandwidth=bo.GlobalBayes(3, 1))
    data = bo.to_arviz(est, draws=50, seed=0, likelihood="sampled")
    h = data["posterior"]["bandwidth"].values[0, 0]
    expected = bo.loo_log_likelihood(np.repeat(X, weights), h).sum()
    assert data["log_likelihood"]["data"].values[0, 0].sum() == pytest.approx(expected)
    assert "psense" in data.attrs["likelihood_use"]


@pytest.mark.parametrize("model", ["global_bandwidth", "adaptive_bandwidths", "local_bandwidths"])
def test_a_normalised_model_scores_the_estimate_from_the_others(model, x64):
    data, start, local = X * (X > 0.6), dist.Exponential(4.0), model == "local_bandwidths"
    h = 0.2 if model == "global_bandwidth" else np.full(30, 0.2)
    fixed = numpyro.handlers.substitute(getattr(bo.models, model), {"bandwidth_0": h})
    arguments = [data] * (1 + local) + [dist.InverseGamma(3, 1)]
    sites = numpyro.handlers.trace(fixed).get_trace(
        *arguments, start=start, atoms=True, normalize=True
    )
    for i in (0, data.argmax(), data.argmin()):
        others = bo.fit(data if local else np.delete(data, i), start=start, bandwidth=0.2)
        assert sites["likelihood"]["fn"].log_factor[i] == pytest.approx(
            others.logpdf(data[i])[0], abs=1e-5
        )
