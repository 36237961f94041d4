import dataclasses

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from bayes_orthant import kernels
from bayes_orthant.bandwidth import LSCV, AdaptiveBayes, BandwidthMatrix, LocalBayes, as_selector
from bayes_orthant.bandwidth.bayesian import resolve_priors
from bayes_orthant.bandwidth.priors import BetaPrior, InverseGammaPrior, from_numpyro
from bayes_orthant.errors import BandwidthWarning, OptionError

MIXED = [[0.5, 1], [1.2, 0], [2.0, 3], [3.1, 2]]
E = stats.expon.ppf((np.arange(200) + 0.5) / 200)


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (InverseGammaPrior(3, 2), stats.invgamma(3, scale=2)),
        (InverseGammaPrior(3, 2, (0.1, np.inf)), stats.invgamma(3, 0.1, 2)),
        (BetaPrior(0.5, 15), stats.beta(0.5, 15)),
        (BetaPrior(2, 3, (0.1, 2.0)), stats.beta(2, 3, 0.1, 1.9)),
    ],
)
def test_a_prior_is_the_same_law_in_every_form(prior, law, x64):
    h = np.float64(0.4)
    t = prior.to_free(h)
    slope = (prior.from_free(t + 1e-6) - prior.from_free(t - 1e-6)) / 2e-6
    assert prior.mean == pytest.approx(law.mean())
    assert prior.distribution().log_prob(h) == pytest.approx(law.logpdf(h))
    assert prior.free_log_prob(t) == pytest.approx(law.logpdf(h) + np.log(slope))


def test_a_typical_value_stands_in_for_an_infinite_mean():
    assert InverseGammaPrior(0.001, 0.002).mean == pytest.approx(2)
    assert from_numpyro(dist.HalfCauchy(3.0)).mean == pytest.approx(3, rel=0.01)
    assert from_numpyro(dist.LogNormal(0.0, 1.0)).mean == pytest.approx(np.exp(0.5))


def shapes(selector, problem):
    return [(prior.alpha, prior.beta) for prior in resolve_priors(selector, problem)]


def test_numbers_for_mixed_columns(make):
    problem = make(MIXED, ["gamma", "binomial"])
    assert shapes(AdaptiveBayes(beta=1), problem) == [(4**0.4, 1), (0.5, 2)]
    assert shapes(AdaptiveBayes(3, 7), problem) == [(3, 7), (3, 7)]
    assert shapes(LocalBayes({"b": 2}, np.array([1, 9])), problem) == [(4**0.4, 1), (2, 9)]
    by_law = LocalBayes(prior=[dist.InverseGamma(3.0, 2.0), dist.Beta(1.0, 9.0)])
    assert shapes(by_law, problem) == [(3, 2), (1, 9)]


@pytest.mark.parametrize(
    "options",
    [
        {"alpha": 0},
        {"beta": np.nan},
        {"beta": [1, -1]},
        {"alpha": "3"},
        {"alpha": True},
        {"exact": "yes"},
        {"prior": stats.gamma(2)},
        {"prior": dist.Poisson(1.0)},
        {"prior": dist.Exponential(np.ones(2))},
        {"prior": dist.Exponential(1.0), "beta": 1},
    ],
)
def test_bad_options_are_refused_at_once(options):
    with pytest.raises(OptionError, match=next(iter(options))):
        AdaptiveBayes(**options)


def test_a_prior_must_lie_in_the_kernels_range(make):
    problem = make(MIXED, ["gamma", "binomial"])
    with pytest.raises(OptionError, match=r"column 'b'.*binomial kernel needs h in \(0, 1\)"):
        resolve_priors(LocalBayes(prior=dist.Exponential(1.0)), problem)
    with pytest.raises(OptionError, match="column 'a'"):
        resolve_priors(LocalBayes(prior={"a": dist.Normal(1.0, 1.0)}), problem)


def test_selectors_by_name_and_frozen():
    assert as_selector("adaptive") == AdaptiveBayes()
    assert as_selector(LSCV) == LSCV()
    with pytest.raises(OptionError, match="'likelihood_cv'"):
        as_selector("silverman")
    with pytest.raises(dataclasses.FrozenInstanceError):
        AdaptiveBayes().beta = 1


@pytest.mark.parametrize(
    "matrix", [[1, 2], [[1, 0.5], [0, 1]], [[1, 2], [2, 1]], [[np.nan]], [[-1]], "H", []]
)
def test_a_bad_bandwidth_matrix_is_refused(matrix):
    with pytest.raises(OptionError, match="bandwidth matrix"):
        BandwidthMatrix(matrix)


def test_a_bandwidth_matrix_is_a_frozen_copy_in_any_units():
    given = np.array([[1e-12, 0.5], [0.5, 1e12]])
    matrix = BandwidthMatrix(given).matrix
    given[0, 0] = 2
    assert matrix[0, 0] == 1e-12
    assert not matrix.flags.writeable


@pytest.mark.parametrize(
    "name",
    ["gamma", *(pytest.param(k, marks=pytest.mark.slow) for k in ("weibull", "inverse_gamma"))],
)
def test_the_chosen_prior_follows_the_unit_and_moves_little(make, name):
    def mean(data):
        return resolve_priors(AdaptiveBayes(), make(data, name))[0].mean

    power = kernels.get(name).bandwidth_power
    assert mean(1000 * E) == pytest.approx(mean(E) * 1000.0**power, rel=1e-8)
    assert mean(E * np.where(np.arange(200) == 99, 1.001, 1)) == pytest.approx(mean(E), rel=0.005)


def test_the_chosen_prior_narrows_for_two_modes(make):
    bump = stats.norm.ppf((np.arange(100) + 0.5) / 100)
    (prior,) = resolve_priors(AdaptiveBayes(), make(np.append(10 + bump, 30 + bump)))
    assert 0.3 < kernels.Gamma().width(20.0, prior.mean) < 1.2


def test_only_a_chosen_prior_has_a_floor(make):
    problem = make(np.repeat([1.5, 2.5, 3.5, 4.5, 5.5], [20, 15, 8, 5, 2]), merge=True)
    with pytest.warns(BandwidthWarning, match="'a'.*floor.*steps of 1"):
        assert AdaptiveBayes().select(problem).values.min() > 0.09
    assert AdaptiveBayes(beta=1e-4).select(problem).values.max() < 1e-4
