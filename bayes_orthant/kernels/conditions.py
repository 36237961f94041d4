"""Testing a kernel against the definition of an associated kernel."""

from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from bayes_orthant.data.display import ShownAsText
from bayes_orthant.data.options import whole_number
from bayes_orthant.errors import OptionError
from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.categorical import DiracUniform
from bayes_orthant.kernels.joint import JointKernel, Matrix, Point
from bayes_orthant.kernels.quadrature import Summary, summarise
from bayes_orthant.kernels.registry import joint_kernel, resolve
from bayes_orthant.numerics.arrays import AnyArray, full_precision, quiet
from bayes_orthant.numerics.factorisations import without_lapack
from bayes_orthant.numerics.quadrature import sobol, student_quantiles

_TARGETS = {"continuous": (0.3, 0.7, 2.3), "count": (0, 1, 2, 7), "categorical": (0, 1)}
_BANDWIDTHS = np.array([0.05, 1e-2, 1e-4, 1e-6])
_POINTS = 2**15  # for a joint kernel's integrals
_MASS_ERROR, _SAMPLED_MASS_ERROR = 1e-4, 2e-2


@dataclass(frozen=True, repr=False)
class KernelCheck(ShownAsText):
    """What `check` found.

    Attributes:
        failures: a sentence for each condition that the kernel lacks.
    """

    name: str
    failures: tuple[str, ...]

    @property
    def passed(self) -> bool:
        return not self.failures

    def __repr__(self) -> str:
        verdict = "passed: it is an associated kernel" if self.passed else "FAILED"
        return "\n  ".join([f"Check of the {self.name} kernel {verdict}", *self.failures])


@quiet
def check(kernel: str | Kernel | JointKernel, dimension: int = 2) -> KernelCheck:
    """Test a kernel against Kokonendji and Somé's definition, and their conditions K1 and K2.

    K_{x,h} must have mass 1 and be positive at its target. As h → 0, its mean less x, A, must go
    to 0, and so must its variance B, which for a discrete kernel need only end under 1. It must
    have a second moment (K1), and ‖K‖² may grow no faster than a power of 1/h (K2). Its gradients
    must be finite. All of that is found from `logpdf` by quadrature, at a few targets and for h
    from 0.05 to 1e-6, in a second or two. It is evidence, not proof.

    Args:
        dimension: the number of columns in which a joint kernel is tested.

    >>> check("gamma").passed
    True
    >>> check("poisson").failures
    ('B does not end under 1 as h → 0: it is 1 at x = 1, h = 1e-06',)
    """
    if not isinstance(kernel, JointKernel):
        kernel = joint_kernel(kernel) or resolve(kernel)
    if isinstance(kernel, DiracUniform) and kernel.classes is None:
        kernel = kernel.with_classes(3)
    with jax.enable_x64(True):
        try:
            x, h, labels = _trials(kernel, whole_number(dimension, "dimension"))
            found, at_target, smooth = jax.device_get(_measured(kernel, x, h))
        except jax.errors.JAXTypeError as error:
            reason = str(error).splitlines()[0]
            return KernelCheck(kernel.name, (f"logpdf must be written in jax.numpy: {reason}",))

    # Some kernels exist only for small h, but each must for the smallest.
    exists = (found.mass != 0) | (np.arange(len(_BANDWIDTHS)) > 1)
    last = np.arange(len(_BANDWIDTHS)) == len(_BANDWIDTHS) - 1
    shift, variance, norm = abs(found.mean_shift), found.variance, found.squared_norm
    growth = np.diff(np.log(norm)) / -np.diff(np.log(_BANDWIDTHS))
    too_fast = last & ~(growth[:, -1:] < 1.5 * growth[:, -2:-1].clip(0) + 0.5)
    if kernel.kind == "continuous":
        limit = "B does not go to 0 as h → 0", variance, last & ~_vanishes(variance)
    else:
        limit = "B does not end under 1 as h → 0", variance, last & ~(variance < 1)
    conditions = [
        ("its mass is not 1", found.mass, ~has_unit_mass(kernel, found.mass)),
        ("the target is outside its support", np.exp(at_target), ~(at_target > -np.inf)),
        ("A does not go to 0 as h → 0", found.mean_shift, last & ~_vanishes(shift)),
        limit,
        ("K1 fails, for want of a second moment", variance, ~(variance < np.inf)),
        ("K2 fails, since no power of h bounds ‖K‖²", norm, ~(norm < np.inf) | too_fast),
        ("its gradient is not finite", np.where(smooth, 0, np.nan), ~smooth),
    ]
    failures = [
        f"{text}: it is {values[*place]:.4g} at {labels[*place]}"
        for text, values, faults in conditions
        for place in np.argwhere(faults & exists)[:1]
    ]
    return KernelCheck(kernel.name, tuple(failures))


def has_unit_mass(kernel: Kernel | JointKernel, masses: np.ndarray) -> Bool[np.ndarray, "..."]:
    """Whether masses from `summary_of` are 1, within its error."""
    sampled = isinstance(kernel, JointKernel)
    return abs(masses - 1) < (_SAMPLED_MASS_ERROR if sampled else _MASS_ERROR)


@full_precision
@eqx.filter_jit
def summary_of(kernel: Kernel | JointKernel, x: AnyArray, h: AnyArray) -> Summary:
    """Integrals over u at k targets and bandwidths. Of a joint kernel's A and B, the largest."""
    if isinstance(kernel, Kernel):
        return summarise(kernel, jnp.asarray(x), jnp.asarray(h))
    return jax.lax.map(lambda pair: _joint_summary(kernel, *pair), (x, h))


def _joint_summary(kernel: JointKernel, x: Point, H: Matrix) -> Summary:
    """A kernel is about as wide in u as in x, so the points that cover its bump serve."""
    z, log_q = student_quantiles(jnp.asarray(sobol(_POINTS, len(x)), x.dtype))
    u, log_slopes = kernel._offer(x, H, z, H)
    logs = kernel._log_pairs(u, x[None], H[None])
    masses = jnp.exp(logs + (log_slopes - log_q).sum(axis=1)) / _POINTS
    shift = masses @ (u - x[None]) / masses.sum()
    variance = masses @ (u - x[None] - shift[None]) ** 2 / masses.sum()
    # Points cannot show that a moment diverges, but the decay along the diagonal does.
    near, far = (kernel._log_pairs(size * (1 + x), x, H) for size in (1e10, 1e20))
    is_heavy = far - near > -(len(x) + 2.01) * np.log(1e10).item()
    variance = jnp.where(is_heavy, jnp.inf, variance.max())
    largest = shift[jnp.argmax(abs(shift))]
    return Summary(masses.sum(), largest, variance, masses @ jnp.exp(logs), -masses @ logs)


def _trials(kernel: Kernel | JointKernel, d: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Targets by row and bandwidths by column, with any further axes, and a label for each pair."""
    targets, h = np.array(_TARGETS[kernel.kind], float), _BANDWIDTHS
    if isinstance(kernel, JointKernel):
        x = np.array([np.resize(np.roll(targets, k), d) for k in range(len(targets))])
        names = [f"x = {row.tolist()}, H = {size:g} R" for row in x for size in h]
        h = h[:, None, None] * (0.3 + 0.7 * np.eye(d))
    else:
        low, high = kernel.useful_bandwidths
        x, h = _in_reach(kernel, targets, h := low + min(high - low, 1) * h), h
        names = [f"x = {value:g}, h = {size:g}" for value in x for size in h]
    shape = len(x), len(h)
    return x[:, None].repeat(len(h), 1), h[None].repeat(len(x), 0), np.reshape(names, shape)


def _in_reach(kernel: Kernel, targets: np.ndarray, h: np.ndarray) -> Float[np.ndarray, " k"]:
    """Targets inside a fixed support; and of them, those where some kernel allows a datum."""
    low, high = map(np.asarray, kernel.support(targets, h[0]))
    if kernel.kind == "continuous" and np.ptp(low) == np.ptp(high) == 0 and high[0] < np.inf:
        return low[0] + (high[0] - low[0]) * np.array([0.1, 0.5, 0.8])
    allowed = np.asarray(kernel.logpdf(targets[:, None], targets[None], h[0]) > -np.inf)
    if allowed.shape != (len(targets),) * 2:
        raise OptionError("logpdf must be elementwise in u, x and h, which broadcast.")
    return targets[allowed.any(axis=1) | (not allowed.any())]


@full_precision
@eqx.filter_jit
def _measured(
    kernel: Kernel | JointKernel, x: AnyArray, h: AnyArray
) -> tuple[Summary, Array, Array]:
    """At each trial: the integrals, log K at the target, and whether gradients are finite."""
    shape, continuous = x.shape[:2], kernel.kind == "continuous"
    x, h = (jax.lax.collapse(jnp.asarray(part), 0, 2) for part in (x, h))
    log_kernel = without_lapack(kernel.logpdf)

    def is_smooth(x: Array, h: Array) -> Array:
        # At any possible datum: a NaN where the kernel is 0 would still spoil every sum.
        data = [0.5 * x, x, 1.001 * x, 9 * x] if continuous else [0 * x, x, x + 1, x + 9]
        slopes = jax.grad(
            lambda *each: jnp.exp(log_kernel(*each)), (0, 1, 2) if continuous else (2,)
        )
        found = jax.vmap(lambda u: slopes(u, x, h))(jnp.stack(data))
        possible = jax.vmap(lambda u: log_kernel(u, u, h) > -jnp.inf)(jnp.stack(data))
        finite = jnp.stack(
            [jnp.isfinite(part).reshape(len(data), -1).all(axis=1) for part in found]
        )
        return (finite | ~possible[None]).all()

    summary = summary_of(kernel, x, h)
    if continuous:  # The rule sees whether a pole diverges at an end, but not at the target.
        near, nearer = (jax.vmap(log_kernel)(x * (1 + gap), x, h) for gap in (1e-11, 1e-13))
        is_steep = nearer - near > 0.499 * np.log(100).item()
        summary = summary._replace(squared_norm=jnp.where(is_steep, jnp.inf, summary.squared_norm))
    results = summary, jax.vmap(log_kernel)(x, x, h), jax.vmap(is_smooth)(x, h)
    return jax.tree.map(lambda result: result.reshape(shape), results)


def _vanishes(values: Float[np.ndarray, "targets bandwidths"]) -> Bool[np.ndarray, "targets 1"]:
    """Whether they are still falling at the smallest h, or have already reached 0."""
    return (values[:, -1:] < 0.6 * values[:, -2:-1]) | (values[:, -1:] < 1e-7)
