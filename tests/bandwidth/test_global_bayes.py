import numpy as np
import pytest
from scipy import special, stats

import bayes_orthant as bo

PUMPS = bo.datasets.water_pumps()


def on_a_grid(data, alpha, axes):
    """Posterior means under inverse-gamma(alpha, 1) priors, from SciPy's gamma density."""
    logs, grid = 0, np.meshgrid(*axes, indexing="ij", sparse=True)
    for column, h in zip(data.T, grid, strict=True):
        h = h[..., None, None]
        logs = logs + stats.gamma.logpdf(column, 1 + column[:, None] / h, scale=h)
    logs = special.logsumexp(np.where(np.eye(len(data)), -np.inf, logs), axis=-1).sum(axis=-1)
    shares = special.softmax(logs + sum(stats.invgamma.logpdf(h, alpha) + np.log(h) for h in grid))
    return [np.sum(shares * h) for h in grid]


def fitted(data, **options):
    return bo.fit(data, bandwidth=bo.GlobalBayes(**options), normalize=False)


def test_one_column():
    est = fitted(PUMPS["volume_m3"], beta=1)
    assert est.bandwidths == pytest.approx([0.79559489], rel=1e-7)
    assert "quadrature" in str(est)


def test_two_columns():
    data = PUMPS.to_numpy(float)[:15, [0, 2]]
    expected = on_a_grid(data, 4, [np.geomspace(0.01, 200, 70)] * 2)
    assert fitted(data, alpha=4, beta=1).bandwidths == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_three_columns_by_nuts():
    data = PUMPS.to_numpy(float)[:12]
    expected = on_a_grid(data, 4, [np.geomspace(0.02, 100, 32)] * 3)
    est = fitted(data, alpha=4, beta=1)
    assert est.bandwidths == pytest.approx(expected, rel=0.04)
    assert "R-hat" in str(est)
    np.testing.assert_array_equal(est.bandwidths, fitted(data, alpha=4, beta=1).bandwidths)
    check = bo.check_bandwidths(est, seed=0)
    assert check.passed
    assert check.table["exact"].tolist() == pytest.approx(expected, rel=0.01)


@pytest.mark.slow
def test_a_narrow_posterior():
    data = np.random.default_rng(0).gamma(2, size=(400, 1))
    found = fitted(data, alpha=300, beta=1).bandwidths
    assert found == pytest.approx(on_a_grid(data, 300, [found * np.geomspace(0.6, 1.7, 41)]), 1e-6)


def test_ties_meet_the_floor_unless_the_prior_is_given():
    data = np.repeat([1.5, 2.5, 3.5, 4.5], 200)
    with pytest.warns(bo.BandwidthWarning, match="floor"):
        floored = fitted(data).bandwidths[0]
    assert fitted(data, beta=1).bandwidths[0] < 0.01 < 0.05 < floored


def test_options():
    assert bo.fit([1.5], bandwidth=bo.GlobalBayes(3, 1)).bandwidths == pytest.approx([0.5])
    with pytest.raises(bo.OptionError, match="seed"):
        bo.GlobalBayes(seed="one")
