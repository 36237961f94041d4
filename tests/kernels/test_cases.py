"""One table of cases, and the properties that every built-in kernel must have."""

import json
from functools import cache
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bayes_orthant import kernels
from bayes_orthant.kernels.quadrature import summarise
from bayes_orthant.numerics.axis import Axis

REFERENCE = json.loads((Path(__file__).parents[1] / "reference/kernel_values.json").read_text())
RENAMED = {
    "gamma_modified": "modified_gamma",
    "dirac_discrete_uniform": "dirac_uniform",
    "cmp": "com_poisson",
}
OPTIONS = {"m": "arm", "c": "classes"}

# Each kernel with three (x, h): ordinary, near the boundary, and narrow or far from the origin.
SMOOTH = [(2.3, 0.1), (0.5, 0.3), (1.0, 1e-8)]
COUNTS = [(3, 0.3), (0, 0.6), (1e5, 0.01)]
UNBOUNDED = [name for name in kernels.names("continuous") if name != "beta"]
CASES = {
    **{kernels.get(name): SMOOTH for name in UNBOUNDED},
    kernels.Beta(0, 8): SMOOTH,
    **{kernels.get(name): COUNTS for name in kernels.names("count")},
    kernels.Poisson(): [(3, 0.3), (0, 0.6), (1e4, 0.01)],
    kernels.Triangular((2, 5)): COUNTS,
    kernels.DiracUniform(5): [(3, 0.3), (0, 0.6), (4, 1e-8)],
}
ON_THE_LINE = ("gaussian", "epanechnikov")
SIZE = 256

pytestmark = pytest.mark.usefixtures("x64")
every_kernel = pytest.mark.parametrize("kernel", CASES, ids=repr)


@cache
def compiled(kernel):
    def value_and_slopes(u, x, h):
        value, pull_back = jax.vjp(lambda x, h: kernel.logpdf(u, x, h), x, h)
        return value, *pull_back(1.0 * jnp.isfinite(value).astype(value.dtype))

    return jax.jit(value_and_slopes)


def evaluate(kernel, u, x, h, dtype=np.float64):
    """log K and its slopes in x and h, on one shape so that each kernel compiles once."""
    u, x, h = np.broadcast_arrays(u, x, h)
    blocks = [np.resize(a, (u.size // SIZE + 1, SIZE)).astype(dtype) for a in (u, x, h)]
    results = np.concatenate([compiled(kernel)(*block) for block in zip(*blocks, strict=True)], 1)
    return results[:, : u.size].reshape(3, *u.shape)


def logpdf(kernel, u, x, h):
    return evaluate(kernel, u, x, h)[0]


@eqx.filter_jit
def compiled_logpdf(kernel, u, x, h):
    return kernel.logpdf(u, x, h)


@eqx.filter_jit
def compiled_moments(kernel, x, h):
    return kernel.mean_shift(x, h), kernel.variance(x, h)


def moments(kernel, x, h):
    return np.array(compiled_moments(kernel, np.resize(x, 16), np.resize(h, 16)))[:, : np.size(x)]


def references(key, section):
    """Each kernel of a section, with a function that gives a column of its rows."""
    groups = {}
    for row in REFERENCE["kernels"][key][section]:
        options = {OPTIONS[letter]: row[letter] for letter in OPTIONS if letter in row}
        groups.setdefault(kernels.get(RENAMED.get(key, key), **options), []).append(row)
    for kernel, rows in groups.items():
        yield kernel, {field: np.array([float(row[field]) for row in rows]) for field in rows[0]}


def test_the_table_has_every_kernel():
    assert {kernel.name for kernel in CASES} == set(kernels.names())


@pytest.mark.parametrize("key", REFERENCE["kernels"])
def test_reference_values(key):
    for kernel, rows in references(key, "points"):
        log = logpdf(kernel, rows["u"], rows["x"], rows["h"])
        # The modified gamma rounds x − h, which moves it by 6e-11 of its width at x/h = 1e12.
        atol = 1e-10 if kernel.name == "modified_gamma" else 1e-12
        assert_allclose(log, rows["logpdf"], rtol=1e-12, atol=atol)
    for kernel, rows in references(key, "moments"):
        assert_allclose(moments(kernel, rows["x"], rows["h"]), [rows["A"], rows["B"]], rtol=1e-10)


@every_kernel
def test_mass_and_moments(kernel):
    for x, h in np.array(CASES[kernel]):
        if kernel.name in (*ON_THE_LINE, "triangular"):
            x += 20  # clear of zero, where the axis ends
        kind = "continuous" if kernel.kind == "continuous" else "count"
        axis = Axis.covering(kind, [x], [kernel.width(x, h)], kinks=[x - h, x + h, 8])
        axis, logs = axis.tabulate(lambda u, x=x, h=h: logpdf(kernel, u, x, h))
        mass, gaps = axis.weights * np.exp(logs), axis.nodes - x
        (shift,), (variance,) = moments(kernel, x, h)
        assert_allclose(mass.sum(), 1, rtol=1e-6)
        assert_allclose(mass @ gaps, shift, atol=1e-6 * np.sqrt(variance))
        assert_allclose(mass @ (gaps - shift) ** 2, variance, rtol=1e-6)


@pytest.mark.slow
@every_kernel
def test_the_general_quadrature_agrees_with_the_closed_forms(kernel):
    x, h = np.array(CASES[kernel], float).T
    summary = jax.device_get(summarise(kernel, x, h))
    shift, variance = moments(kernel, x, h)
    assert_allclose(summary.mass, 1, rtol=1e-7)
    assert_allclose(summary.variance, variance, rtol=1e-6)
    assert np.all(np.abs(summary.mean_shift - shift) <= 1e-7 * np.sqrt(variance))


@every_kernel
def test_gradients_agree_with_differences(kernel):
    u, x, h = ([2.25, 2.35], 2.3, 0.1) if kernel.kind == "continuous" else ([2, 3, 4], 3, 0.3)
    _, in_x, in_h = evaluate(kernel, u, x, h)
    step = 1e-6
    rise = logpdf(kernel, u, x, h + step) - logpdf(kernel, u, x, h - step)
    assert_allclose(in_h, rise / (2 * step), rtol=1e-6, atol=1e-8)
    if kernel.kind == "continuous":
        rise = logpdf(kernel, u, x + step, h) - logpdf(kernel, u, x - step, h)
        assert_allclose(in_x, rise / (2 * step), rtol=1e-6, atol=1e-8)


@every_kernel
def test_gradients_are_finite_at_zero_and_outside(kernel):
    points = [-1, 0, 0.25, 1, 2, 4, 50]
    _, in_x, in_h = evaluate(kernel, *np.meshgrid(points, points, [1e-3, 0.25, 0.5]))
    assert np.isfinite(in_x).all()
    assert np.isfinite(in_h).all()


@every_kernel
def test_no_nan_at_any_scale(kernel):
    u = [-np.inf, -1, 0, 1e-30, 1e-3, 1, 2, 1e6, 1e30, np.inf]
    x = [-np.inf, -1, 0, 1e-90, 1e-60, 1e-9, 1, 3, 1e6, 1e15, 1e60, 1e90, np.inf]
    u, x, h = np.meshgrid(u, x, [1e-12, 1e-8, 1e-3, 0.5, 1, 1e3, 1e12])
    log = logpdf(kernel, u, x, h)
    assert not np.isnan(log).any()
    assert (log[u != 0] < np.inf).all()
    assert (log[np.isinf(u) | np.isinf(x)] == -np.inf).all()
    if kernel.kind != "continuous":
        assert (log <= 1e-12).all()


@every_kernel
def test_no_mass_outside_the_support(kernel):
    for x, h in CASES[kernel]:
        low, high = kernel.support(x, h)
        assert_array_equal(logpdf(kernel, [low - 1, high + 1], x, h), -np.inf)
    if kernel.name not in ON_THE_LINE:
        assert_array_equal(logpdf(kernel, [0, 1], -1, 0.3), -np.inf)
    if kernel.kind != "continuous":
        assert_array_equal(logpdf(kernel, [1.5, 1, 1.5], [1, 1.5, 1.5], 0.3), -np.inf)


@pytest.mark.slow
@every_kernel
def test_single_precision_does_not_cancel(kernel):
    x = np.array([3.0, 1000.0, 1e5])[
        : 1 if kernel.kind == "categorical" or kernel.name == "beta" else 3
    ]
    if kernel.kind == "continuous":
        h = kernel.bandwidth_for(x, 1e-3 * x)
        u = x + np.array([[-2], [0], [1]]) * kernel.width(x, h)
    else:
        h, u = np.array([[[2**-6]], [[0.5]]]), x + np.array([[-1], [0], [1]])
    u, x, h = (a.astype(np.float32) for a in (u, x, h))
    single = evaluate(kernel, u, x, h, np.float32)[0]
    assert single.dtype == np.float32
    assert_allclose(single, logpdf(kernel, u, x, h), rtol=2e-5, atol=2e-5)


@every_kernel
def test_shapes_and_dtypes_follow_the_arguments(kernel):
    u, x = np.ones((1, 4), np.int32), np.ones((3, 1), np.float32)
    for h in (0.5, np.full((1, 4), 0.5, np.float32)):
        result = jax.eval_shape(lambda h=h: kernel.logpdf(u, x, h))
        assert (result.shape, result.dtype) == ((3, 4), np.float32)
    result = jax.eval_shape(lambda: kernel.logpdf(1, 2, 1))
    assert (result.shape, result.dtype) == ((), np.float64)
    for method in (kernel.mean_shift, kernel.variance, kernel.support):
        results = jax.tree.leaves(jax.eval_shape(method, x, np.ones(4, np.float32)))
        assert {(r.shape, r.dtype.name) for r in results} == {((3, 4), "float32")}


@every_kernel
def test_bandwidth_for_stays_in_range_and_inverts_width(kernel):
    x, width = np.meshgrid([0, 1e-30, 1, 4, 1e30], [1e-30, 0.3, 1e3, 1e30])
    h = kernel.bandwidth_for(x, width)
    low, high = kernel.useful_bandwidths
    assert ((low < h) & (h < high)).all()
    assert (np.isfinite(kernel.width(x, h)) & (kernel.width(x, h) > 0)).all()
    x = 0 if kernel.name in ("binomial", "poisson") else 3
    assert_allclose(kernel.width(x, kernel.bandwidth_for(x, 0.4)), 0.4, rtol=1e-6)


@pytest.mark.parametrize("name", UNBOUNDED)
def test_width_is_the_standard_deviation_to_leading_order(name):
    kernel, x, h = kernels.get(name), np.array([0.5, 2.0, 9.0]), np.full(3, 1e-5)
    assert_allclose(kernel.width(x, h) ** 2, moments(kernel, x, h)[1], rtol=1e-3)


@pytest.mark.parametrize("name", UNBOUNDED)
def test_bandwidth_power_is_the_unit_of_h(name):
    kernel, u = kernels.get(name), np.array([2.25, 2.35])
    for unit in (1e-40, 1e3, 1e40):
        scaled = logpdf(kernel, unit * u, unit * 2.3, 0.1 * unit**kernel.bandwidth_power)
        assert_allclose(scaled + np.log(unit), logpdf(kernel, u, 2.3, 0.1), atol=1e-11)


@pytest.mark.parametrize(
    ("name", "u", "x", "h", "expected"),
    [
        ("lognormal1", 1, 0, 0.1, -np.inf),
        ("lognormal2", 0, 0, 0.1, -np.inf),
        ("weibull", 0, 0, 1.5, -np.inf),
        ("weibull", 1, 1e60, 0.5, np.log(np.pi / 2) - 120 * np.log(10)),
        ("inverse_gamma", 1, 4, 0.25, -np.inf),
        ("inverse_gaussian", 1, 1e60, 0.5, -1 - np.log(np.pi) / 2),
        ("birnbaum_saunders", 1, 1e-60, 0.5, -1e60),
        ("reciprocal_inverse_gaussian", 0.1, 0.2, 0.25, -np.inf),
        ("reciprocal_inverse_gaussian", 0, 0.25, 0.25, np.inf),
        ("gaussian", -1, -1, 1, -np.log(2 * np.pi) / 2),
        ("epanechnikov", -1.5, -1, 1, np.log(0.75**2)),
        ("com_poisson", 1, 1e60, 1, -1e60),
        ("geometric", 0, 1e60, 1, -1e30),
    ],
)
def test_edges_and_far_tails(name, u, x, h, expected):
    assert_allclose(logpdf(kernels.get(name), u, x, h), expected, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("x", [1, 2, 7, 25, 60, 400, 20_000])
def test_com_poisson_has_mass_one_and_mean_x_by_direct_summation(x):
    kernel, h = kernels.ComPoisson(), np.logspace(-8, 3, 23)
    u = np.arange(x + 60 * np.sqrt(1e3 * x) + 200)[:, None]
    mass = np.exp(compiled_logpdf(kernel, np.resize(u, (300_000, 1)), np.asarray(x), h))[: len(u)]
    variance = (mass * (u - x) ** 2).sum(axis=0)
    assert_allclose(mass.sum(axis=0), 1, rtol=1e-10)
    assert np.all(np.abs((mass * (u - x)).sum(axis=0)) <= 1e-9 * np.sqrt(variance))


def test_geometric_is_its_definition():
    u, x, h = np.arange(600.0)[:, None], np.array([0, 2, 30]), 1.5
    weights = np.exp(-np.abs(u - x) / (h * np.sqrt(x + 1)))
    assert_allclose(np.exp(logpdf(kernels.Geometric(), u, x, h)), weights / weights.sum(axis=0))


def test_triangular_with_unequal_arms_is_its_definition():
    offsets = np.arange(-2, 6)
    weights = 1 - (np.abs(offsets) / np.where(offsets < 0, 3, 6)) ** 0.7
    mass = np.exp(logpdf(kernels.Triangular((2, 5)), 1 + offsets, 1, 0.7))
    assert_allclose(mass, weights / weights.sum())


@pytest.mark.parametrize(
    "kernel",
    [pytest.param(k, marks=[] if k.name == "triangular" else pytest.mark.slow) for k in CASES],
    ids=repr,
)
def test_bandwidth_for_can_be_traced_and_differentiated(kernel):
    def h_and_kinks(width):
        h = kernel.bandwidth_for(jnp.asarray(3.0), width)
        return h, kernel.kinks(3.0, h)

    (h, kinks), slope = jax.jit(jax.value_and_grad(h_and_kinks, has_aux=True))(0.4)
    down, expected, up = kernel.bandwidth_for(3.0, 0.4 + np.array([-1e-3, 0, 1e-3]))
    assert_allclose([h, slope], [expected, (up - down) / 2e-3], rtol=1e-4)
    assert_allclose(kinks, kernel.kinks(3.0, expected), rtol=1e-6)
