"""Every margin against SciPy, its own likelihood, and the edges of its support."""

import decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from bayes_orthant import FitError, OptionError, starts


class HalfT(stats.rv_continuous):
    """|t| with five degrees of freedom, whose square is F(1, 5)."""

    def _logpdf(self, x):
        return np.log(2) + stats.t.logpdf(x, 5)

    def _cdf(self, x):
        return stats.f.cdf(x**2, 1, 5)

    def _sf(self, x):
        return 2 * stats.t.sf(x, 5)

    def _munp(self, n):
        return stats.t(5).expect(lambda x: 2 * x**n, lb=0)


CASES = [
    (starts.Exponential(0.7), stats.expon(scale=1 / 0.7)),
    (starts.Gamma(2.5, 1.3), stats.gamma(2.5, scale=1.3)),
    (starts.Lognormal(0.3, 0.8), stats.lognorm(0.8, scale=np.exp(0.3))),
    (starts.Weibull(1.7, 2.0), stats.weibull_min(1.7, scale=2)),
    (starts.Lomax(3.0, 2.0), stats.lomax(3, scale=2)),
    (starts.HalfNormal(2.0), stats.halfnorm(scale=2)),
    (starts.HalfStudent(5.0, 2.0), HalfT(a=0)(scale=2)),
    (starts.TruncatedNormal(1.0, 2.0), stats.truncnorm(-0.5, np.inf, 1, 2)),
    (starts.LogLogistic(3.0, 2.0), stats.burr12(3, 1, scale=2)),
    (starts.InverseGamma(4.0, 3.0), stats.invgamma(4, scale=3)),
    (starts.InverseGaussian(2.0, 3.0), stats.invgauss(2 / 3, scale=3)),
    (starts.Burr(2.0, 1.5, 2.0), stats.burr12(2, 1.5, scale=2)),
    (starts.GeneralizedGamma(0.0, 0.5, 0.5), stats.gamma(4, scale=0.25)),
    (starts.GeneralizedGamma(0.0, 0.4, -0.5), stats.gengamma(4, -1.25, scale=4**0.8)),
    (starts.Poisson(3.5), stats.poisson(3.5)),
    (starts.NegativeBinomial(3.0, 0.5), stats.nbinom(2, 0.4)),
    (starts.Categorical([0.25, 0.5, 0.25]), stats.binom(2, 0.5)),
]
LAWS = [law for law, _ in CASES]
CONTINUOUS = [law for law in LAWS if law.kind == "continuous"]


def named(value):
    return value.name if isinstance(value, starts.Margin) else ""


def draws(law, shape=300, seed=0):
    return law.sample(np.random.default_rng(seed), shape)


def test_every_named_margin_has_a_case():
    assert {law.name for law in LAWS} == set(starts.MARGINS)


@pytest.mark.parametrize(("law", "oracle"), CASES, ids=named)
def test_matches_scipy(law, oracle):
    continuous = law.kind == "continuous"
    x = np.array([1e-3, 0.1, 1, 2.5, 9, 30] if continuous else [0, 1, 2, 9, 40])
    expected = oracle.logpdf(x) if continuous else oracle.logpmf(x)
    np.testing.assert_allclose(law.logpdf(x), expected, rtol=1e-12, atol=1e-13)
    for ours in (law, law.frozen()):
        np.testing.assert_allclose(ours.cdf(x), oracle.cdf(x), rtol=1e-9, atol=1e-300)
        np.testing.assert_allclose(ours.sf(x), oracle.sf(x), rtol=1e-9, atol=1e-300)
    np.testing.assert_allclose(law.moments(), oracle.stats("mv"), rtol=1e-10)
    np.testing.assert_allclose(law.frozen().ppf(0.3), oracle.ppf(0.3), rtol=1e-9)


@pytest.mark.parametrize("law", LAWS, ids=named)
def test_outside_the_support(law):
    x = [-np.inf, -1, np.inf, np.nan] + [0.5] * (law.kind != "continuous")
    assert np.all(law.logpdf(x) == -np.inf)
    assert np.all(law.logpdf([5e-324, 1e-300, 1e300, 1.7e308]) < np.inf)
    np.testing.assert_allclose(law.cdf([-1, 1e300, np.inf]), [0, 1, 1])
    np.testing.assert_allclose(law.sf([-1, 1e300, np.inf]), [1, 0, 0], atol=1e-200)
    assert law.logpdf([]).shape == (0,)


@pytest.mark.parametrize(
    "family",
    [
        lambda c: starts.Gamma(c, 2.0),
        lambda c: starts.Weibull(c, 2.0),
        lambda c: starts.Burr(c, 3.0, 2.0),
        lambda c: starts.GeneralizedGamma(0.3, 0.5 / c, 2.0),
    ],
)
def test_limit_at_zero(family):
    assert (family(0.5).logpdf(0), family(2.0).logpdf(0)) == (np.inf, -np.inf)
    assert family(1.0).logpdf(0) == pytest.approx(family(1.0).logpdf(1e-30))


@pytest.mark.parametrize("law", LAWS, ids=named)
def test_draws_follow_the_cdf(law):
    x = draws(law, 20_000)
    at = np.quantile(x, [0.01, 0.2, 0.5, 0.8, 0.99], method="nearest")
    np.testing.assert_allclose((x[:, None] <= at).mean(0), law.cdf(at), atol=0.012)


@pytest.mark.parametrize("law", LAWS[:-1], ids=named)
def test_fit_zeroes_the_score(law):
    x, weights = draws(law), np.random.default_rng(1).integers(1, 4, 300)
    fitted = law.fit(x, weights)
    assert weights @ fitted.logpdf(x) >= weights @ law.logpdf(x)
    for field, value in fitted.parameters.items():
        moved = value + 2e-4 * np.array([-2, -1, 1, 2])
        nearby = type(law)(**fitted.parameters | {field: moved})
        slope = weights @ nearby.logpdf(x[:, None]) @ [1, -8, 8, -1] / (24e-4 * weights.sum())
        assert abs(slope) < 1e-9


@pytest.mark.parametrize("law", LAWS, ids=named)
def test_batches_weights_and_ignored_cells(law):
    x, weights = draws(law, (2, 3, 60)), np.random.default_rng(1).integers(0, 3, (2, 3, 60))
    batch = law.fit(np.where(weights > 0, x, np.nan), weights)
    alone = law.fit(np.repeat(x[1, 2], weights[1, 2]))
    np.testing.assert_allclose(batch.logpdf(x.T.mT)[:, 1, 2], alone.logpdf(x[1, 2]), atol=1e-7)
    assert draws(batch, (5, 2, 3)).shape == batch.cdf(np.ones((5, 1, 1))).shape == (5, 2, 3)


@pytest.mark.parametrize("law", CONTINUOUS, ids=named)
@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_change_of_units(law, unit):
    x = draws(law)
    moved = law.fit(unit * x).logpdf(unit * x) + np.log(unit)
    np.testing.assert_allclose(moved, law.fit(x).logpdf(x), atol=1e-9)


@pytest.mark.parametrize("law", CONTINUOUS, ids=named)
def test_fits_at_the_edges_of_the_family(law):
    rng = np.random.default_rng(2)
    samples = [rng.random(99), 1 + rng.pareto(0.5, 99), 1e6 + rng.normal(size=99), [1, 2]]
    for x in [*samples, np.append(1 + rng.random(99), 1e9), rng.gamma(0.05, size=99)]:
        fitted = law.fit(x)
        assert np.isfinite(fitted.logpdf(x)).all()
        np.testing.assert_allclose(fitted.cdf(x) + fitted.sf(x), 1, atol=1e-9)
        assert np.all(draws(fitted) > 0) and np.isfinite(draws(fitted)).all()


def test_wider_families_do_as_well_as_their_members():
    members = {
        "generalized_gamma": ("gamma", "weibull", "lognormal", "inverse_gamma"),
        "burr": ("log_logistic", "weibull", "lomax"),
        "truncated_normal": ("half_normal",),
        "lomax": ("exponential",),
    }
    for law in CONTINUOUS:
        x = draws(law, (10, 80))
        score = {
            name: family.fit(x).logpdf(x.T).mean(0)
            for name, family in starts.MARGINS.items()
            if family.kind == "continuous"
        }
        for wide, narrow in members.items():
            assert all(np.all(score[wide] > score[name] - 1e-3) for name in narrow), (law, wide)


@pytest.mark.parametrize("x", [1e6 - 3, 1e6 + 0.5])
def test_gamma_keeps_its_digits_at_shape_1e12(x):
    scale = 2.0**-20
    x = x * 1e6 * scale
    with decimal.localcontext(prec=50):
        a, y = decimal.Decimal(10**12), decimal.Decimal(x) / decimal.Decimal(scale)
        expected = float(a * (y / a).ln() - (y - a) + a.ln() / 2) - np.log(2 * np.pi * x * x) / 2
    assert starts.Gamma(1e12, scale).logpdf(x) == pytest.approx(expected, abs=1e-11)


def test_gamma_tails_at_large_shapes():
    x = 1.0001e5 + 316 * np.array([-20, -3, 0, 3, 20])
    law, oracle = starts.Gamma(1.0001e5, 1.0), stats.gamma(1.0001e5)
    np.testing.assert_allclose([law.cdf(x), law.sf(x)], [oracle.cdf(x), oracle.sf(x)], rtol=1e-8)
    assert starts.Gamma(1e12, 1.0).cdf(1e12 - 7e6) == pytest.approx(stats.norm.cdf(-7), rel=1e-3)


def test_truncated_normal_cdf_just_above_zero():
    law = starts.TruncatedNormal(1.0, 2.0)
    assert law.cdf(1e-20) / 1e-20 == pytest.approx(np.exp(law.logpdf(0)))


def test_negative_binomial_reaches_the_poisson_law():
    fitted, k = starts.NegativeBinomial.fit([[2, 3, 3, 4], [0, 0, 1, 11]]), np.arange(20)[:, None]
    assert fitted.dispersion[0] == 0 < fitted.dispersion[1]
    np.testing.assert_allclose(fitted.logpdf(k)[:, :1], stats.poisson.logpmf(k, 3), rtol=1e-13)
    np.testing.assert_allclose(fitted.sf(k)[:, :1], stats.poisson.sf(k, 3), rtol=1e-11)
    nearly = starts.NegativeBinomial(3.0, 1e-13)
    np.testing.assert_allclose(nearly.logpdf(k), stats.poisson.logpmf(k, 3), rtol=1e-11)


def test_pump_gamma_shapes():
    from bayes_orthant.datasets import water_pumps

    shapes = starts.Gamma.fit(water_pumps().to_numpy().T).shape
    np.testing.assert_allclose(shapes, [0.7643, 62.075, 4.0227], rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "values", "cause"),
    [
        ("gamma", [2, 2, 2], "one distinct value"),
        ("weibull", [3], "one distinct value"),
        ("lognormal", [0, 1, 2], "has zeros"),
        ("exponential", [0, 0], "all zeros"),
        ("poisson", [0, 0], "all zeros"),
        ("poisson", [0.5, 1], "fractional"),
        ("burr", [], "no values"),
        ("gamma", [1, -2], "negative"),
        ("gamma", [1, np.nan, 2], "missing"),
    ],
)
def test_impossible_fits(name, values, cause):
    assert not starts.MARGINS[name].can_fit(values)
    with pytest.raises(FitError, match=f"column 'a' .*{cause}"):
        starts.MARGINS[name].fit(values, column="column 'a'")


def test_invalid_parameters_are_refused():
    with pytest.raises(OptionError, match="scale must be positive"):
        starts.Gamma(1.0, -1.0)
    with pytest.raises(OptionError, match="sum to 1"):
        starts.Categorical([0.5, 0.6])


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_jax_agrees_and_has_finite_gradients(x64, dtype):
    x = np.array([0, 1, 2, 0.5, -1, np.inf])

    def total(laws, x):
        values = jnp.stack([law.logpdf(x) for law in laws])
        return jnp.where(jnp.isfinite(values), values, 0).sum(), values

    gradients, values = jax.jit(jax.grad(total, (0, 1), has_aux=True))(LAWS, x.astype(dtype))
    assert values.dtype == dtype
    expected = [law.logpdf(x) for law in LAWS]
    np.testing.assert_allclose(values, expected, atol=300 * np.finfo(dtype).eps)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))
