"""The joint starts: mass, marginals, draws, fits and atoms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

from bayes_orthant import FitError, OptionError, starts

R = np.array([[1, 0.6, -0.3], [0.6, 1, 0.1], [-0.3, 0.1, 1]])
LOGNORMAL = starts.MultivariateLognormal([0.0, 1.0, -0.5], 0.25 * R)
MARGINS = starts.Gamma(3.0, 1.0), starts.Weibull(4.0, 2.0), starts.Lognormal(0.0, 0.6)
COPULA = starts.GaussianCopula(MARGINS, R)
BLOCK_BASU = starts.BlockBasu([1.0, 2.0, 3.0], 1.5)
POISSON = starts.MultivariatePoisson([1.0, 2.0, 0.5], 1.5)
CONTINUOUS = [LOGNORMAL, COPULA, BLOCK_BASU]
every = pytest.mark.parametrize("law", [*CONTINUOUS, POISSON], ids=lambda law: law.name)
continuous = pytest.mark.parametrize("law", CONTINUOUS, ids=lambda law: law.name)


def draws(law, size, seed=0):
    return law.sample(np.random.default_rng(seed), size)


def rule(law, *breaks):
    """Nodes and weights over one column."""
    if law.kind == "count":
        return np.arange(60.0), np.ones(60)
    edges = np.unique([0, *np.geomspace(1e-3, 200, 40), *breaks])
    nodes, weights = np.polynomial.legendre.leggauss(16)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


@every
def test_each_marginal_integrates_the_next(law):
    order, point = [2, 0, 1], [1.0, 2.0]
    for kept in range(3):
        nodes, weights = rule(law, *point)
        x = np.column_stack([np.tile(point[:kept], (len(nodes), 1)), nodes])
        integral = weights @ np.exp(law.marginal(order[: kept + 1]).logpdf(x))
        expected = law.marginal(order[:kept]).logpdf(point[:kept]) if kept else 0
        assert np.log(integral) == pytest.approx(expected, abs=1e-9)


@every
def test_draws_moments_and_density_agree(law):
    x, (mean, covariance) = draws(law, 100_000), law.moments()
    spread = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(x.mean(0), mean, rtol=0.012)
    assert np.abs((np.cov(x.T) - covariance) / np.outer(spread, spread)).max() < 0.04
    nodes, weights = rule(law)
    density = weights * np.exp(law.marginal([1]).logpdf(nodes[:, None]))
    assert density @ nodes == pytest.approx(mean[1], rel=1e-9)
    assert density @ (nodes - mean[1]) ** 2 == pytest.approx(covariance[1, 1], rel=1e-9)
    np.testing.assert_allclose(law.independent().moments()[0], mean, rtol=1e-9)


@every
def test_fit_recovers_the_law_and_weights_are_repeats(law):
    x = draws(law, 4000)
    fitted = law.fit(x)
    assert 0 < np.mean(fitted.logpdf(x) - law.logpdf(x)) < 0.004
    assert (law.n_parameters, law.refit(x), fitted.known) == (0, law, False)
    weights = np.arange(200) % 3
    one, other = fitted.refit(x[:200], weights), law.fit(np.repeat(x[:200], weights, axis=0))
    np.testing.assert_allclose(one.logpdf(x), other.logpdf(x), atol=1e-8)


@continuous
@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_change_of_units(law, unit):
    x = draws(law, 200)
    moved = law.fit(unit * x).logpdf(unit * x) + 3 * np.log(unit)
    np.testing.assert_allclose(moved, law.fit(x).logpdf(x), atol=1e-9)


@continuous
def test_atoms_are_integrated_out(law):
    x = np.array([[1, 2, 3], [0, 2, 3], [0, 2, 0], [0, 0, 0]])
    expected = [
        law.logpdf(x[0]),
        law.marginal([1, 2]).logpdf([2, 3]),
        law.marginal([1]).logpdf([2]),
    ]
    np.testing.assert_allclose(law.logpdf(x, [True] * 3), [*expected, 0], atol=1e-12)


@continuous
def test_fit_with_atoms_recovers_the_law(law):
    x = draws(law, 6000)
    fitted = law.fit(x * (np.random.default_rng(1).random(x.shape) > 0.3), atoms=[True] * 3)
    assert abs(np.mean(law.logpdf(x) - fitted.logpdf(x))) < 0.004


def test_columns_never_seen_together_are_uncorrelated():
    x = draws(LOGNORMAL, 50)[:, :2] * np.eye(2)[np.arange(50) % 2]
    assert LOGNORMAL.fit(x, atoms=[True, True]).covariance[0, 1] == pytest.approx(0, abs=1e-9)


@every
def test_edges(law):
    assert np.all(law.logpdf([[-1, 1, 1], [1, np.inf, 1], [1, 1, np.nan]]) == -np.inf)
    assert np.all(law.logpdf([[0, 0, 0], [0, 1, 1], [1e300, 1, 1], [1e-300, 1, 1e9]]) < np.inf)
    assert law.logpdf(np.ones((0, 3)), [True] * 3).shape == (0,)
    assert law.logpdf(np.ones((4, 2, 3))).shape == (4, 2)
    with pytest.raises(OptionError, match="3 column"):
        law.logpdf(np.ones((3, 2)))


@every
def test_one_column_is_the_margin_and_equal_columns_are_refused(law):
    x = draws(law, 50)
    assert law.fit(x[:, :1]).margins[0].kind == law.kind
    with pytest.raises(FitError, match=r"column 'a' and column 'c' are .* Leave one out"):
        law.fit(x[:, [0, 1, 0]], names="abc")


def test_too_few_rows():
    with pytest.raises(FitError, match="at least 4 distinct rows"):
        COPULA.fit(draws(COPULA, 3))


def test_normal_laws_match_scipy():
    x = draws(COPULA, 20)
    expected = stats.multivariate_normal(LOGNORMAL.mu, 0.25 * R).logpdf(np.log(x)) - np.log(x).sum(
        1
    )
    np.testing.assert_allclose(LOGNORMAL.logpdf(x), expected, rtol=1e-12)
    columns = list(zip([law.frozen() for law in MARGINS], x.T, strict=True))
    z = special.ndtri([law.cdf(column) for law, column in columns]).T
    copula = stats.multivariate_normal(cov=R).logpdf(z) - stats.norm.logpdf(z).sum(1)
    np.testing.assert_allclose(COPULA.logpdf(x), copula + sum(m.logpdf(c) for m, c in columns))
    assert [law.name for law in COPULA.fit(draws(COPULA, 2000)).laws] == [m.name for m in MARGINS]


@pytest.mark.parametrize("margin", [starts.Gamma(3.0, 1.0), starts.Weibull(2.0, 1.0)])
def test_copula_falls_steadily_where_tail_probabilities_underflow(margin):
    law = starts.GaussianCopula((margin, starts.Exponential(1.0)), R[:2, :2])
    for far in (np.geomspace(10, 1e8, 2000), np.geomspace(1e-2, 1e-300, 2000)):
        values = law.logpdf(np.column_stack([far, np.ones(2000)]))
        assert np.isfinite(values).all() and np.all(np.diff(values) < 0)


def test_copula_limit_at_zero():
    def at_zero(shape, rho):
        laws = starts.Gamma(shape, 1.0), starts.Exponential(1.0)
        return starts.GaussianCopula(laws, [[1, rho], [rho, 1]]).logpdf([0, 1])

    assert (at_zero(0.5, 0.1), at_zero(0.5, 0.9), at_zero(1, 0)) == (np.inf, -np.inf, -1)


def test_block_basu_takes_the_mean_of_the_sides_at_a_tie():
    sides = np.exp(BLOCK_BASU.logpdf([[1 + 1e-12, 1, 0.5], [1, 1 + 1e-12, 0.5]]))
    assert BLOCK_BASU.jumps_on_diagonal and sides[0] != pytest.approx(sides[1])
    assert np.exp(BLOCK_BASU.logpdf([1, 1, 0.5])) == pytest.approx(sides.mean())


@pytest.mark.parametrize("law", [BLOCK_BASU, POISSON], ids=lambda law: law.name)
def test_shock_fits_are_maxima(law):
    x = np.round(draws(law, 300), 1)
    fitted = law.fit(x)
    found = np.log([*fitted.rates, fitted.common_rate])
    best = optimize.minimize(
        lambda t: -type(law)(np.exp(t[:3]), np.exp(t[3])).logpdf(x).mean(), found
    )
    np.testing.assert_allclose(best.x, found, atol=1e-9)


@pytest.mark.parametrize("law", [BLOCK_BASU, POISSON], ids=lambda law: law.name)
def test_negative_dependence_gives_no_shock(law):
    assert law.fit(np.column_stack([np.arange(9), np.arange(9)[::-1]])).common_rate == 0


@pytest.mark.parametrize("size", [1, 30, 200, 5000])
def test_poisson_matches_the_whole_sum(size):
    law = starts.MultivariatePoisson(size * POISSON.rates, size * POISSON.common_rate)
    x = np.vstack([draws(law, 5), size * np.array([[9, 9, 9], [1, 8, 1], [0, 3, 3]])])
    k = np.arange(9 * size + 1)[:, None]
    own = stats.poisson.logpmf(x - k[..., None], law.rates).sum(-1)
    expected = special.logsumexp(own + stats.poisson.logpmf(k, law.common_rate), axis=0)
    np.testing.assert_allclose(law.logpdf(x), expected, rtol=1e-10)


def test_poisson_fit_at_large_counts():
    law = starts.MultivariatePoisson([1e9, 2e9], 3e9)
    assert law.fit(draws(law, 500)).common_rate == pytest.approx(3e9, rel=0.1)


@pytest.mark.parametrize(
    "law",
    [LOGNORMAL, BLOCK_BASU, *(pytest.param(s, marks=pytest.mark.slow) for s in (COPULA, POISSON))],
    ids=lambda law: law.name,
)
def test_jax_agrees_and_has_finite_gradients(x64, law):
    x = np.array([[1, 2, 3], [0, 2, 2], [0, 1, 0], [1, 0, 1], [-1, 1, 1], [900, 9, 200]], float)
    atoms = [law.kind == "continuous", False, law.kind == "continuous"]

    def total(law, x):
        values = law.logpdf(x, atoms)
        return jnp.where(jnp.isfinite(values), values, 0).sum(), values

    gradients, values = jax.jit(jax.grad(total, (0, 1), has_aux=True))(law, x)
    np.testing.assert_allclose(values, law.logpdf(x, atoms), rtol=1e-10)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))


@pytest.mark.parametrize("name", ["multivariate_lognormal", "gaussian_copula", "marshall_olkin"])
def test_refit_each_is_refit_of_each(name):
    samples = COPULA.sample(np.random.default_rng(0), 120).reshape(3, 40, 3)
    samples[0, :5, 0], samples[1, :, 2] = 0, samples[1, :, 1]
    weights, atoms = np.random.default_rng(1).integers(0, 3, (3, 40)), (True, False, False)
    start = starts.fit_start(name, samples[2])
    fits = start.refit_each(samples, weights, atoms)
    assert fits[1] is None
    for i in (0, 2):
        alone = start.refit(samples[i], weights[i], atoms)
        np.testing.assert_allclose(fits[i].logpdf(samples[2]), alone.logpdf(samples[2]), rtol=1e-8)
        assert fits[i].n_parameters == alone.n_parameters > 0
