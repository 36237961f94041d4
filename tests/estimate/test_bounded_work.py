"""Every refinement ends, and what it leaves undone is made good or reported. Work is counted."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_orthant as bo
from bayes_orthant.auto.average import ModelEstimate
from bayes_orthant.data.support import Support
from bayes_orthant.laws import kernel_block, tables
from bayes_orthant.laws.base import Outline
from bayes_orthant.laws.families.interval import BoundedMargin
from bayes_orthant.laws.gaussian_block import GaussianBlock
from bayes_orthant.laws.particles import Particles
from bayes_orthant.laws.product_mixture import ProductMixture
from bayes_orthant.laws.transformed import Transformed
from bayes_orthant.laws.univariate import Discretised
from bayes_orthant.numerics.piecewise import Piecewise
from bayes_orthant.starts import Gamma, Lognormal, Weibull

RNG = np.random.default_rng(0)
LEVELS = np.array([0.01, 0.5, 0.9])


def ration(monkeypatch, owner, name, size, most):
    """Fail as soon as the calls of a method have handled more than `most` numbers in all."""
    method, sizes = getattr(owner, name), []

    def counted(*arguments, **options):
        sizes.append(size(*arguments))
        assert sum(sizes) <= most
        return method(*arguments, **options)

    monkeypatch.setattr(owner, name, counted)


def test_scores_are_right_in_the_last_digits_under_a_cap():
    margin = BoundedMargin.on(Support(edges=(0, 396.9)), Weibull(3.25, 9e4))
    x = 396.9 - np.spacing(396.9) * 2.0 ** np.arange(50)
    # So far under its scale, Weibull's cdf is a power.
    above = -np.expm1(3.25 * np.log1p((x - 396.9) / 396.9))
    assert_allclose(margin.score(x), stats.norm.isf(above), rtol=1e-7)


def test_a_table_with_a_spike_in_the_last_digits(monkeypatch):
    def log_density(x):
        return np.where(x < 3, np.where(x > 3 - 2e-14, 450, -np.log(3)), -np.inf)

    ration(monkeypatch, Piecewise, "within", lambda _, panel, x: x.size, 100_000)
    outline = Outline(np.ones(1), np.ones(1), kinks=np.array([3 - 5e-14, 3]))
    table = tables.CurveTable(log_density, outline, lambda x: (1 - x / 3).clip(0))
    assert_allclose(table.log_odds(np.array([1.0, 2.0])), np.log([0.5, 2]), rtol=1e-9)


def test_cells_that_stay_steep_take_their_mass_from_the_law(monkeypatch):
    law = stats.lognorm(0.01)
    monkeypatch.setattr(tables, "_MOST_CELLS", 0)
    table = tables.CurveTable(law.logpdf, Outline(np.ones(1), np.ones(1)), law.sf)
    assert abs(table.log_mass) < 1e-9
    assert np.isnan(table.log_odds(np.ones(1)))


def near_line(terms, shared, noise):
    """Lognormal bumps along the line y = x, and rows at their centres."""
    x = RNG.normal(size=terms)
    means = np.column_stack([x, x + noise * RNG.normal(size=terms)])
    scales = np.full(1, 0.1) if shared else RNG.uniform(0.05, 0.2, terms)
    covariances = np.multiply.outer(scales, [[1, 1], [1, 1 + noise**2]])
    block = GaussianBlock((Lognormal(0.0, 1.0),) * 2, means, covariances)
    law = ProductMixture(np.full(terms, -np.log(terms)), ((0, 1),), (block,))
    return ModelEstimate(bo.fit(np.exp(means), bandwidth=0.3).data, law, "bumps"), np.exp(x)


def assert_as_conditional(est, x, rows):
    means, quantiles = est.predict({0: x}), est.predict({0: x}, quantiles=LEVELS)
    for row in rows:
        law = est.conditional({0: x[row]})
        assert_allclose(means[row], law.mean()[0], rtol=1e-7)
        assert_allclose(law.cdf(quantiles[row]), LEVELS, atol=1e-6)


@pytest.mark.parametrize(("terms", "shared"), [(300, True), (5, False)])
@pytest.mark.parametrize("noise", [1e-2, 1e-5])
@pytest.mark.filterwarnings("ignore:.*far outside the data")
def test_nearly_collinear_columns(monkeypatch, terms, shared, noise):
    est, x = near_line(terms, shared, noise)
    x = np.append(x, 100 * x.max())
    with monkeypatch.context() as patch:
        ration(patch, Discretised, "of", lambda _, axis, points: len(axis.nodes), 2000)
        ration(patch, ProductMixture, "conditional", lambda *_: 1, 0)
        est.predict({0: x[:1]}), est.predict({0: x[-1:]}, quantiles=LEVELS)
    ration(monkeypatch, Discretised, "moments", lambda laws, _: laws.logs.size, 60_000 * len(x))
    assert_as_conditional(est, x, rows=[0, 3, -1])


def test_a_row_that_the_shared_rule_misses_has_its_own_law(monkeypatch):
    est, x = near_line(3, shared=True, noise=1e-5)
    along = GaussianBlock.along
    monkeypatch.setattr(GaussianBlock, "along", lambda *a: along(*a)._replace(outline=Outline()))
    assert_as_conditional(est, x, rows=range(3))


def test_an_expectation_that_cannot_be_resolved_warns(monkeypatch):
    monkeypatch.setattr("bayes_orthant.numerics.axis._MOST_VALUES", 10_000)
    est = bo.fit(RNG.gamma(2, size=20), bandwidth=0.3)
    with pytest.warns(bo.ConvergenceWarning, match="too rough"):
        est.expect(lambda x: 2 + np.sin(1e12 * x))


@pytest.mark.parametrize("hidden", [False, True], ids=["seen at once", "no draw is accepted"])
def test_rejection_from_a_poor_guide_ends(monkeypatch, hidden):
    est = bo.fit(RNG.gamma(4, size=(8, 3)), bandwidth=0.3, start="multivariate_lognormal")
    mean = est.mean()
    ratios = iter([0.0 if hidden else 50.0])
    monkeypatch.setattr(Particles, "_log_ratio", lambda _, x: np.full(len(x), next(ratios, -50.0)))
    monkeypatch.setattr("bayes_orthant.laws.particles._MOST_TRIES", 4)
    ration(monkeypatch, ProductMixture, "sample", lambda _, rng, size: size, 20_000)
    with pytest.warns(bo.ConvergenceWarning, match="resampled"):
        assert_allclose(est.sample(2000, seed=0).mean(axis=0), mean, rtol=0.05)


def test_narrow_kernels_are_each_integrated_near_their_own_datum(monkeypatch):
    x = 1 + RNG.permutation(200)
    ration(
        monkeypatch, kernel_block, "log_kernel_matrix", lambda _, x, u, h: x.size * u.size, 1.5e7
    )
    est = bo.fit(
        np.column_stack([x, x + 0.5]), kernel="gaussian", bandwidth=0.01, kinds="continuous"
    )
    assert_allclose(est.mean(), [100.5, 101], rtol=1e-9)
    assert_allclose(est.cdf([[100, 999], [999, 150.5]]), [99.5 / 200, 149.5 / 200], rtol=1e-8)
    draws = est.sample(2000, seed=0)
    assert_allclose(np.std(draws[:, 1] - draws[:, 0] - 0.5), 0.01 * np.sqrt(2), rtol=0.1)
    ration(monkeypatch, kernel_block, "log_kernel_matrix", lambda _, x, u, h: x.size * u.size, 2e4)
    assert_allclose(est.predict({0: [7, 90]}), [7.5, 90.5], rtol=1e-9)


@pytest.mark.parametrize("shape", [0.3, 5.0, 1e4])
def test_a_wide_class_in_gamma_scores_has_a_finite_mean(shape):
    margin, z = Gamma(shape, 2.0), np.array([1.0, 20, 39, 200])
    assert_allclose(margin.score(margin.from_score(z)), z, rtol=1e-8)
    law = ProductMixture.of(GaussianBlock((margin,), np.zeros((1, 1)), np.full((1, 1, 1), 12.0)))
    draws = law.sample(np.random.default_rng(0), 100_000)
    assert_allclose(law.moments()[0], draws.mean(), rtol=0.03)


def test_noise_is_not_refined_but_a_corner_beside_it_is():
    def function(x):
        return abs(x - 1.5) + 1e-6 * np.sin(1e13 * x) * (x > 2)

    table = Piecewise.through(function, np.array([1.0, 2, 3]))
    assert len(table.edges) < 200
    x = 1.5 + np.array([-0.2, -1e-4, 1e-4])
    assert_allclose(table(x), function(x), atol=1e-8)
    assert np.isnan(table(np.array([2.5]))).all()


def test_bumps_crowded_at_a_sharp_edge_are_drawn_out_with_its_tail():
    support = Support(edges=(3.0, 9.0), tails=(0.02, 0.02))
    margin = BoundedMargin.on(support, Weibull(1.1, 9.0))
    block = GaussianBlock((margin,), np.linspace(-7, 7, 60)[:, None], np.full((1, 1, 1), 0.09))
    law = Transformed(ProductMixture(np.full(60, -np.log(60)), ((0,),), (block,)), (support,), (0,))
    assert len(law.outline(0).axis("continuous").edges) < 200
