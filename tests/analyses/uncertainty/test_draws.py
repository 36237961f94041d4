"""Draws of the true law: their verbs, their posterior, and intervals for any function of them."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import bayes_orthant as bo
from bayes_orthant.analyses.uncertainty.draws import true_laws
from bayes_orthant.analyses.uncertainty.tilts import Posterior
from bayes_orthant.laws.univariate import Univariate

LAW = stats.gamma(3)


def q(n):
    return (np.arange(n) + 0.5) / n


def rng(seed):
    return np.random.default_rng(seed)


def censored(n, seed, law=LAW):
    x, end = law.rvs(n, random_state=rng(seed)), rng(seed + 1000).exponential(3 * law.mean(), n)
    return bo.Censored.right(np.minimum(x, end), x <= end)


@pytest.fixture(scope="module")
def fitted():
    return bo.fit(LAW.ppf(q(200)))


COLUMNS = {
    "smooth": LAW.ppf(q(60)),
    "zeros and a cap": np.append(np.zeros(30), np.minimum(LAW.ppf(q(120)), 5)),
    "counts": stats.nbinom(2, 0.02).ppf(q(100)),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_a_draws_quick_verbs_agree_with_the_general_ones(name):
    est = bo.fit(COLUMNS[name], kinds="count" if name == "counts" else "continuous")
    ((draw,),) = true_laws([est], 1, rng(0))
    general = Univariate(draw.law, est.kinds[0], est.bounds[0])
    low, high = est.ppf([0.35, 0.8])
    assert draw.expect(lambda x: 1) == pytest.approx(1, abs=1e-3)
    for limits in ((0, np.inf), (low, np.inf), (low, high)):
        expected = general.expect(np.sqrt, *limits)
        assert draw.expect(np.sqrt, *limits) == pytest.approx(expected, rel=2e-3)
    levels = np.array([0.01, 0.5, 0.97])
    assert_allclose(draw.ppf(levels), general._bisected(levels, False), rtol=1e-6, atol=1e-9)
    assert_allclose(draw.isf(1 - levels), draw.ppf(levels), rtol=1e-6)
    assert_allclose(draw.cdf([low, high]) + draw.sf([low, high]), 1)
    assert draw.expect(np.ones_like, ub=high) == pytest.approx(float(draw.cdf(high)), abs=1e-3)
    values = draw.sample(100_000, seed=0)
    assert_allclose([*draw.mean(), draw.std()], [values.mean(), values.std()], rtol=0.02)
    assert abs(draw.cdf(low) - est.cdf(low)) > 1e-4


def test_named_answers_are_the_same_draws(fitted):
    named = bo.intervals(fitted, [0.5, 0.9], of="ppf", seed=3)
    own = bo.intervals(fitted, of=lambda law: law.ppf([0.5, 0.9]), seed=3)
    assert named.draws.shape == (199, 2)
    for part in ("value", "lower", "upper", "draws"):
        assert_array_equal(getattr(named, part), getattr(own, part))
    assert_array_equal(np.sort(own.draws, axis=0)[[4, -5]], [own.lower, own.upper])


def test_a_difference_of_means_gets_about_welchs_interval(fitted):
    other = bo.fit(1.5 * LAW.ppf(q(300)))
    found = bo.intervals([fitted, other], of=lambda a, b: b.mean() - a.mean(), seed=0)
    welch = stats.ttest_ind(other.data.values[:, 0], fitted.data.values[:, 0], equal_var=False)
    assert_allclose([*found.lower, *found.upper], welch.confidence_interval(), atol=0.08)
    same = bo.intervals([fitted, fitted], of=lambda a, b: b.median() - a.median(), replicates=9)
    assert not same.draws.any()


def test_a_wrong_law_is_corrected(fitted):
    cells = bo.fit(1.2 * LAW.ppf(q(400))).data.recording[0].cells
    posterior = Posterior.about(fitted._columns[0], cells)
    under = posterior.draws(400, rng(0))[:, posterior.strata.scores[1:] <= 0].sum(axis=1)
    end = posterior.strata.cuts[posterior.strata.scores[1:-1] <= 0][-1]
    assert under.mean() == pytest.approx(LAW.cdf(end / 1.2), abs=0.01)


@pytest.mark.slow
def test_the_draws_follow_nuts_on_the_same_model():
    from numpyro.infer import MCMC, NUTS

    est = bo.fit(censored(60, 0))
    posterior = Posterior.about(est._columns[0], est.data.recording[0].cells)
    strata = posterior.strata

    def masses(theta):
        return jax.nn.softmax(np.log(strata.masses) + posterior.basis @ theta)

    def potential(theta):
        return theta @ theta / 2 - posterior.counts @ jax.numpy.log(
            posterior.members @ masses(theta)
        )

    with jax.enable_x64(True):
        run = MCMC(
            NUTS(potential_fn=potential), num_warmup=400, num_samples=3000, progress_bar=False
        )
        run.run(jax.random.key(0), init_params=np.zeros(posterior.basis.shape[1]))
        by_nuts = np.asarray(jax.vmap(masses)(run.get_samples()))
    ours = posterior.sample(posterior.peak(), 3000, 0.0, rng(0))
    below = strata.scores[1:, None] <= special.ndtri([0.02, 0.2, 0.5, 0.9, 0.99])
    nuts, ours = (special.logit(draws @ below) for draws in (by_nuts, ours))
    gaps = np.quantile(ours, [0.05, 0.5, 0.95], axis=0) - np.quantile(
        nuts, [0.05, 0.5, 0.95], axis=0
    )
    assert abs(gaps / nuts.std(axis=0)).max() < 0.3


def test_a_tables_conditionals_share_its_refits():
    x = rng(0).lognormal(size=60)
    est = bo.fit({"x": x, "y": x * rng(1).lognormal(0, 0.4, 60)})
    low, high = (est.conditional({"x": value}) for value in (0.5, 2.0))
    options = {"replicates": 5, "seed": 0}
    whole = bo.intervals(est, of=lambda law: law.conditional({"x": 2.0}).median(), **options)
    both = bo.intervals([low, high], of=lambda a, b: [a.median(), b.median()], **options)
    assert_allclose(both.draws[:, 1], whole.draws)
    assert len(set(whole.draws)) == 5 and 1.4 < whole.lower < whole.upper < 2.8


def test_a_bad_function_is_refused(fitted):
    for arguments, of, error, words in [
        ((fitted,), lambda law: None, bo.DataError, "missing return"),
        ((fitted,), lambda law: "high", bo.OptionError, "a number or an array"),
        ((fitted,), lambda law: np.ones(1 + (law is fitted)), bo.OptionError, "one shape"),
        ((fitted, [1]), lambda law: 1, bo.OptionError, "needs no x"),
        (([fitted, 3],), lambda a, b: 1, bo.OptionError, "not int"),
        (([fitted, fitted],), "mean", bo.OptionError, "needs a function"),
        ((fitted,), lambda law: np.ones(2 * 10**6), bo.OptionError, "in batches"),
    ]:
        with pytest.raises(error, match=words):
            bo.intervals(*arguments, of=of)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_orthant.DataWarning")
def test_coverage_of_shortfall_and_a_restricted_mean_under_censoring():
    law, covered = stats.lognorm(0.8), []

    def answers(law):
        shortfall = law.expect(lb=float(np.ravel(law.ppf(0.95))[0]), conditional=True)
        return np.array([shortfall, law.expect(lambda x: np.minimum(x, 2))])

    truth = answers(law)
    for seed in range(30):
        found = bo.intervals(bo.fit(censored(150, seed, law)), of=answers, replicates=79, seed=0)
        covered.append((found.lower < truth) & (truth < found.upper))
    assert np.mean(covered, axis=0).min() >= 0.85
