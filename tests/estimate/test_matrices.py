"""Bandwidth matrices against a plain NumPy version, quadrature and sampling from the prior."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal
from numpy.testing import assert_allclose
from numpyro import distributions as dist
from scipy import optimize, special, stats

import bayes_orthant as bo

pytestmark = pytest.mark.filterwarnings("ignore::bayes_orthant.StartWarning")
slow = pytest.mark.slow
LOGNORMAL = "multivariate_lognormal"
PUMPS = bo.datasets.water_pumps()[["failure_months", "volume_m3"]]
SCALE = np.array([[1, 0.2], [0.2, 0.5]])
PRIOR = dist.InverseWishart(8.0, SCALE)
RNG = np.random.default_rng(0)
PAIRS = np.exp(RNG.multivariate_normal([0, 1], [[0.3, 0.15], [0.15, 0.2]], 40))
THREE = np.column_stack([PAIRS, RNG.gamma(6, size=40)])
H = np.array([[0.08, 0.03], [0.03, 0.05]])


class InLogs(bo.kernels.JointKernel):
    """The built-in kernel, as a user would write it."""

    def logpdf(self, u, x, H):
        return multivariate_normal.logpdf(jnp.log(u), jnp.log(x), H) - jnp.log(u).sum()


class PowerExponential(bo.kernels.JointKernel):
    """Lighter in the tails than a normal kernel; in two columns its constant is 2/π^(3/2)."""

    def logpdf(self, u, x, H):
        gap = jnp.log(u / x)
        squares = gap @ jnp.linalg.solve(H, gap) / 2
        constant = jnp.log(np.pi**-1.5) - jnp.linalg.slogdet(H)[1] / 2
        return constant - squares**2 - jnp.log(u).sum()


def plain_means(data, freedom, scale, log_start=0, weights=1, leave_out=True, logs=True):
    values, d = np.log(data) if logs else data, data.shape[1]
    gaps = values[None] - values[:, None]
    distances = np.einsum("ijk,kl,ijl->ij", gaps, np.linalg.inv(scale), gaps)
    shares = (1 + distances) ** (-(freedom + 1) / 2) * (weights - leave_out * np.eye(len(data)))
    shares = shares / np.exp(log_start) / (data.prod(axis=1) if logs else 1)
    shares /= shares.sum(axis=1, keepdims=True)
    return (scale + np.einsum("ij,ijk,ijl->ikl", shares, gaps, gaps)) / (freedom - d)


def plain_log_kernels(x, data, matrices):
    matrices = np.broadcast_to(matrices, (len(data), *np.shape(matrices)[-2:]))
    pairs = zip(np.log(data), matrices, strict=True)
    return np.array([stats.multivariate_normal(v, m).logpdf(np.log(x)) - v.sum() for v, m in pairs])


def plain_likelihood(data, matrix):
    logs = plain_log_kernels(data, data, matrix) + np.log(1 - np.eye(len(data)) + 1e-300)
    return special.logsumexp(logs, axis=0).sum()


def grid(count=160):
    t, weights = np.polynomial.legendre.leggauss(count)
    x = np.exp(np.stack(np.meshgrid(6 * t, 6 * t + 1, indexing="ij"), axis=-1).reshape(-1, 2))
    return x, 36 * np.outer(weights, weights).ravel() * x.prod(axis=1)


def test_the_pumps():
    est = bo.fit(PUMPS, kernel=LOGNORMAL, bandwidth=bo.AdaptiveBayes(prior=PRIOR))
    expected = [[0.19976822, 0.04032345, 0.09436664], [0.22967164, 0.06053870, 0.10310185]]
    assert est.bandwidths.shape == (42, 2, 2)
    assert_allclose(est.bandwidths[:2].reshape(2, 4)[:, [0, 1, 3]], expected, atol=1e-8)
    assert est.marginal(1).bandwidths.shape == (42, 1, 1)
    assert "inverse-Wishart, 8 degrees" in str(est)


@pytest.mark.parametrize("kernel", [LOGNORMAL, "gaussian"])
@pytest.mark.parametrize("selector", [bo.AdaptiveBayes, bo.LocalBayes])
def test_the_closed_form_with_a_start_and_weights(kernel, selector):
    weights, prior = RNG.integers(1, 4, 40), dist.InverseWishart(9.0, SCALE / 4)
    options = {"kernel": kernel, "start": "gamma", "weights": weights, "normalize": False}
    est = bo.fit(PAIRS, bandwidth=selector(prior=prior), **options)
    own = selector is bo.AdaptiveBayes, kernel == LOGNORMAL
    expected = plain_means(PAIRS, 9, SCALE / 4, est.start.logpdf(PAIRS), weights, *own)
    assert_allclose(est.bandwidths, expected, rtol=1e-10)
    if selector is bo.LocalBayes:
        assert_allclose(est.bandwidths_at(PAIRS[:3]), expected[:3], rtol=1e-10)


@pytest.mark.parametrize("start", [None, LOGNORMAL, "lognormal", pytest.param("gamma", marks=slow)])
def test_the_law_against_quadrature(start):
    est, (x, weights) = bo.fit(PAIRS, kernel=LOGNORMAL, start=start), grid()
    logs = plain_log_kernels(x, PAIRS, est.bandwidths)
    if start:
        logs += est.start.logpdf(x) - est.start.logpdf(PAIRS)[:, None]
    raw = np.exp(logs).mean(axis=0)
    assert est.normalizing_constant == pytest.approx(raw @ weights, rel=1e-6)
    assert_allclose(est.pdf(x[::97]), raw[::97] / (raw @ weights), rtol=1e-5, atol=1e-300)
    assert_allclose(est.mean(), (raw * weights) @ x / (raw @ weights), rtol=1e-5)
    draws = est.sample(20_000, seed=0)
    assert est.cdf([1, 3])[0] == pytest.approx((draws <= [1, 3]).all(axis=1).mean(), abs=0.01)
    given, section = est.conditional({0: 1.2}), est.pdf([1.2, 3.0]) / est.marginal(0).pdf(1.2)
    assert_allclose(given.pdf(3.0), section, rtol=1e-5)


@slow
@pytest.mark.parametrize("data", [PAIRS[:, :1], PAIRS, THREE], ids=["one", "two", "three"])
def test_a_users_copy_of_the_kernel_gives_the_same(data):
    d = data.shape[1]
    selector = bo.AdaptiveBayes(prior=dist.InverseWishart(d + 7.0, 0.3 * np.eye(d)))
    ours, theirs = (bo.fit(data, kernel=k, bandwidth=selector) for k in (LOGNORMAL, InLogs()))
    assert_allclose(theirs.bandwidths, ours.bandwidths, rtol=1e-8)
    assert_allclose(theirs.logpdf(data), ours.logpdf(data), atol=2e-3)
    assert_allclose(theirs.mean(), ours.mean(), rtol=5e-3)


@slow
def test_a_kernel_that_is_not_normal_against_draws_of_the_prior():
    assert bo.kernels.check(PowerExponential()).passed
    selector = bo.AdaptiveBayes(prior=dist.InverseWishart(10.0, SCALE / 2))
    est = bo.fit(PAIRS, kernel=PowerExponential(), bandwidth=selector)
    draws = stats.invwishart(10, SCALE / 2).rvs(100_000, random_state=0)
    for i in (0, 1, PAIRS[:, 0].argmax()):
        others = np.delete(PAIRS, i, axis=0)
        gaps = np.log(others / PAIRS[i])
        squares = np.einsum("jk,qkl,jl->qj", gaps, np.linalg.inv(draws), gaps, optimize=True) / 2
        shares = np.exp(-(squares**2)) @ (1 / others.prod(axis=1)) / np.linalg.det(draws) ** 0.5
        expected = np.tensordot(shares / shares.sum(), draws, 1)
        assert_allclose(est.bandwidths[i], expected, atol=0.04 * expected.diagonal().max())
    x, weights = grid()
    assert est.pdf(x) @ weights == pytest.approx(1, abs=1e-4)


@slow
def test_one_matrix_for_all_the_data():
    def matrix(t):
        root = np.array([[np.exp(t[0]), 0], [t[1], np.exp(t[2])]])
        return root @ root.T

    best = optimize.minimize(lambda t: -plain_likelihood(PAIRS, matrix(t)), [-1, 0, -1]).x
    est = bo.fit(PAIRS, kernel=LOGNORMAL, bandwidth="likelihood_cv")
    assert_allclose(est.bandwidths, matrix(best), rtol=2e-3)
    assert est.bandwidths_at(PAIRS[:3]).shape == (3, 2, 2)

    est = bo.fit(PAIRS[:15], kernel=LOGNORMAL, bandwidth=bo.GlobalBayes(prior=PRIOR))
    draws = stats.invwishart(8, SCALE).rvs(3000, random_state=0)
    shares = special.softmax([plain_likelihood(PAIRS[:15], draw) for draw in draws])
    assert_allclose(est.bandwidths, np.tensordot(shares, draws, 1), atol=0.008)


def test_zeros_meet_only_zeros():
    data = np.where(np.arange(40)[:, None] < [0, 12], 0, PAIRS)
    est = bo.fit(data, kernel=LOGNORMAL, bandwidth=bo.AdaptiveBayes(prior=PRIOR))
    assert est.point_masses["x1"][0.0] == pytest.approx(0.3)
    assert_allclose(est.bandwidths[12:], plain_means(PAIRS[12:], 8, SCALE))
    # One column of an inverse-Wishart matrix has one degree of freedom less.
    assert_allclose(est.bandwidths[:12, :1, :1], plain_means(PAIRS[:12, :1], 7, SCALE[:1, :1]))
    assert np.all(np.linalg.eigvalsh(est.bandwidths) > 0)


def test_the_chosen_prior_has_no_unit_and_no_order():
    plain = bo.fit(THREE, kernel=LOGNORMAL).bandwidths
    moved = bo.fit(THREE[::-1, ::-1] * [1e-6, 3, 1e8], kernel=LOGNORMAL).bandwidths
    assert_allclose(moved[::-1, ::-1, ::-1], plain, rtol=1e-7, atol=1e-12)


def test_columns_over_decades_need_the_chosen_prior():
    wide = np.exp(np.random.default_rng(1).multivariate_normal([0, 0], [[9, 7], [7, 9]], 300))
    est = bo.fit(wide[:150], kernel=LOGNORMAL)
    product = bo.fit(wide[:150], kernel="lognormal2")
    assert est.logpdf(wide[150:]).mean() > product.logpdf(wide[150:]).mean() - 0.2
    crude = bo.AdaptiveBayes(prior=dist.InverseWishart(7.0, 0.5 * np.cov(np.log(wide).T)))
    with pytest.warns(bo.BandwidthWarning, match="swell"):
        bo.fit(wide[:150], kernel=LOGNORMAL, bandwidth=crude)


@pytest.mark.parametrize("kernel", [LOGNORMAL, "gaussian"])
def test_saved_and_pickled(kernel, tmp_path):
    est = bo.fit(
        PAIRS, kernel=kernel, bandwidth=bo.AdaptiveBayes(prior=dist.InverseWishart(9.0, H))
    )
    bo.save(est, tmp_path / "a.fit")
    for copy in (bo.load(tmp_path / "a.fit"), pickle.loads(pickle.dumps(est))):
        assert str(copy) == str(est)
        assert_allclose(copy.logpdf(PAIRS), est.logpdf(PAIRS), rtol=1e-12)
    again = bo.fit(PAIRS, kernel=kernel, bandwidth=bo.load(tmp_path / "a.fit").selector)
    assert_allclose(again.bandwidths, est.bandwidths)


def test_given_matrices():
    est = bo.fit(PAIRS, kernel=LOGNORMAL, bandwidth=bo.BandwidthMatrix(H), normalize=False)
    expected = special.logsumexp(plain_log_kernels(PAIRS, PAIRS, H), axis=0) - np.log(40)
    assert_allclose(est.bandwidths, H)
    assert_allclose(est.logpdf(PAIRS), expected)
    assert_allclose(bo.log_density(PAIRS, PAIRS, H, kernel=LOGNORMAL), expected, atol=1e-4)
    each = bo.fit(PAIRS, kernel=LOGNORMAL, bandwidth=lambda x: np.tile(H, (len(x), 1, 1)))
    assert_allclose(each.logpdf(PAIRS), expected - H.sum() / 2)
    classical = bo.fit(PAIRS, bandwidth=bo.BandwidthMatrix(H), normalize=False)
    assert_allclose(classical.bandwidths, np.sqrt(np.diag(H)))


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"bandwidth": bo.AdaptiveBayes(prior=PRIOR)}, 1e-6),
        *(
            pytest.param(options, tolerance, marks=slow)
            for options, tolerance in [
                ({}, 1e-9),
                ({"start": "gamma", "weights": np.arange(40) % 3}, 1e-3),
                ({"kernel": "gaussian", "bandwidth": bo.BandwidthMatrix(H)}, 1e-3),
                ({"kernel": InLogs(), "bandwidth": bo.AdaptiveBayes(prior=PRIOR)}, 2e-3),
                ({"bandwidth": "likelihood_cv"}, 1e-3),
                ({"bandwidth": "global"}, 1e-2),
                ({"bandwidth": "local"}, 1e-3),
            ]
        ),
    ],
)
def test_fit_jax_agrees_with_fit(options, tolerance):
    options = {"kernel": LOGNORMAL, "bandwidth": "adaptive"} | options
    law, est = bo.fit_jax(PAIRS, **options), bo.fit(PAIRS, **options)
    assert law.converged
    assert_allclose(law.bandwidths, est.bandwidths, rtol=tolerance, atol=tolerance / 10)
    assert_allclose(law.log_prob(PAIRS[:5]), est.logpdf(PAIRS[:5]), atol=3 * tolerance)
    if "prior" in repr(options):
        assert_allclose(law.mean, est.mean(), rtol=3e-3)
        assert_allclose(law.sample(jax.random.key(0), (4000,)).mean(axis=0), est.mean(), rtol=0.05)


@slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("kernel", "bandwidth", "tolerance"),
    [
        (LOGNORMAL, lambda s: bo.AdaptiveBayes(prior=dist.InverseWishart(8 * s, s * SCALE)), 1e-6),
        (LOGNORMAL, lambda s: "adaptive", 1e-6),
        (LOGNORMAL, lambda s: "likelihood_cv", 1e-2),
        ("gaussian", lambda s: bo.BandwidthMatrix(s * 4 * H), 1e-2),
        (InLogs(), lambda s: bo.AdaptiveBayes(prior=dist.InverseWishart(8 * s, s * SCALE)), 1e-2),
    ],
)
def test_gradients(kernel, bandwidth, tolerance):
    def held_out(s):
        law = bo.fit_jax(PAIRS[:30] ** s, kernel=kernel, bandwidth=bandwidth(s))
        return law.log_prob(PAIRS[30:]).sum()

    both, step = jax.jit(jax.value_and_grad(held_out)), tolerance**0.5 / 10
    expected = (both(1 + step)[0] - both(1 - step)[0]) / (2 * step)
    assert_allclose(both(1.0)[1], expected, rtol=tolerance)


@slow
def test_the_analyses_take_it(tmp_path):
    est = bo.fit(PUMPS, kernel=LOGNORMAL, start=LOGNORMAL)
    assert 0 < bo.diagnose(est, replicates=39, seed=0).p_value <= 1
    band = bo.intervals(est, PUMPS[:3], replicates=39, seed=0)
    assert (band.lower < band.upper).all()
    assert bo.plot(bo.fit(PAIRS[:, 0], kernel=LOGNORMAL, start="gamma")).axes[0].has_data()
    bo.report(est, tmp_path / "a.html", seed=0)
    page = (tmp_path / "a.html").read_text()
    assert "failure_months × volume_m3" in page
    assert " failed." not in page


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"bandwidth": "lscv"}, bo.OptionError, "likelihood_cv"),
        ({"bandwidth": 0.1}, bo.OptionError, r"needs \(2, 2\)"),
        ({"bandwidth": [[1, 2], [2, 1]]}, bo.OptionError, "positive definite"),
        ({"bandwidth": bo.AdaptiveBayes(beta=1)}, bo.OptionError, "InverseWishart"),
        ({"bandwidth": bo.LocalBayes(prior=dist.LogNormal())}, bo.OptionError, "not LogNormal"),
        ({"bandwidth": bo.LocalBayes(prior=dist.InverseWishart(2.0, H))}, bo.FitError, "infinite"),
        ({"bounds": (0, 50)}, bo.OptionError, "bounds"),
        ({"method": "binned"}, bo.OptionError, "no binned path"),
        ({"kinds": "count"}, bo.OptionError, "for continuous"),
        ({"kernel": [LOGNORMAL, "gamma"]}, bo.OptionError, "over all the columns"),
        ({"kernel": "gamma", "bandwidth": bo.LocalBayes(prior=PRIOR)}, bo.OptionError, LOGNORMAL),
        ({"kernel": InLogs(), "data": PAIRS * (PAIRS > 0.5)}, bo.DataError, "'x0' is 0 in row"),
        ({"data": bo.Censored.right(PAIRS[:, 0], PAIRS[:, 1] > 2)}, bo.OptionError, "censored"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        bo.fit(**{"data": PAIRS, "kernel": LOGNORMAL} | options)
