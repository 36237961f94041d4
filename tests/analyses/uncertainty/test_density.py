import numpy as np
import pytest
from scipy import stats

import bayes_orthant as bo
from bayes_orthant.analyses.uncertainty.intervals import intervals

GAMMA = stats.gamma(3)
X = np.array([1.0, 2.0, 3.0, 5.0])


def fitted(n, seed=0, **options):
    return bo.fit(GAMMA.rvs(n, random_state=seed), **options)


def test_limits_hold_the_estimate_and_stay_open_in_the_tail():
    estimate, x = fitted(200, bandwidth=0.2), [-1, 0.01, 2, 12, np.inf]
    result = intervals(estimate, x, seed=0)
    assert (result.lower <= estimate.pdf(x)).all()
    assert (estimate.pdf(x) <= result.upper).all()
    assert (result.upper > 1e-4).tolist() == [False, True, True, True, False]
    assert intervals(estimate, []).lower.shape == (0,)
    assert "95%" in result._repr_html_()


def test_a_higher_level_is_wider_and_the_unit_does_not_matter():
    data = GAMMA.rvs(200, random_state=0)
    wide, narrow = (intervals(bo.fit(data, bandwidth=0.2), X, q, seed=0) for q in (0.99, 0.8))
    assert (wide.upper - wide.lower > narrow.upper - narrow.lower).all()
    scaled = intervals(bo.fit(100 * data, bandwidth=20), 100 * X, 0.8, seed=0)
    np.testing.assert_allclose(100 * scaled.upper, narrow.upper, rtol=1e-6)


def test_a_point_mass_gets_the_beta_interval():
    data = np.append(np.zeros(30), GAMMA.rvs(70, random_state=0))
    result = intervals(bo.fit(data, bandwidth=0.2), [0], replicates=3999, seed=0)
    assert result.lower[0] == pytest.approx(stats.beta(30, 70.5).ppf(0.025), abs=0.01)
    assert result.upper[0] == pytest.approx(stats.beta(30.5, 70).ppf(0.975), abs=0.01)


def test_an_oversmoothed_estimate_still_covers_the_truth():
    results = [intervals(fitted(200, seed, bandwidth=2.0), X, seed=seed) for seed in range(25)]
    truth = GAMMA.pdf(X)
    assert np.mean([(r.lower <= truth) & (truth <= r.upper) for r in results]) >= 0.88


@pytest.mark.slow
def test_default_fits_marginals_counts_and_long_columns():
    rng = np.random.default_rng(0)
    joint = bo.fit({"a": GAMMA.rvs(200, random_state=rng), "k": rng.poisson(2, 200)})
    for estimate, x, truth, width in [
        (joint, [[2, 1]], GAMMA.pdf(2) * stats.poisson(2).pmf(1), 0.15),
        (joint.marginal("k"), [1], stats.poisson(2).pmf(1), 0.2),
        (fitted(300_000), [2], GAMMA.pdf(2), 0.02),
    ]:
        result = intervals(estimate, x, level=0.99, seed=0)
        assert result.lower[0] < truth < result.upper[0] < result.lower[0] + width


@pytest.mark.parametrize("level", [0, 1, 95, "high", np.nan])
def test_a_bad_level_is_refused(level):
    with pytest.raises(bo.OptionError, match="level"):
        intervals(fitted(20, bandwidth=0.2), X, level)


@pytest.mark.slow
def test_the_truth_is_covered_beside_a_jump():
    rng = np.random.default_rng(0)
    results = [intervals(bo.fit(x), [0.97], seed=0) for x in rng.random((40, 200))]
    assert sum(r.lower[0] < 1 < r.upper[0] for r in results) >= 36
