"""Any NumPyro distribution as a margin or a start, through its `log_prob` and `sample`."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from bayes_orthant.data.kinds import Kind
from bayes_orthant.errors import OptionError
from bayes_orthant.laws.base import Moments
from bayes_orthant.laws.families.base import Atoms, Start
from bayes_orthant.laws.families.copula import GaussianCopula
from bayes_orthant.laws.families.discrete import NegativeBinomial
from bayes_orthant.laws.families.family import Family
from bayes_orthant.laws.families.fitting import best_margins
from bayes_orthant.laws.families.independent import Independent
from bayes_orthant.laws.families.margin import Margin, Pair, Shape
from bayes_orthant.numerics.arrays import AnyArray, Arr, in_blocks, is_traced, namespace, quiet
from bayes_orthant.numerics.quadrature import gauss_in_log
from bayes_orthant.numerics.tails import Tails, from_smaller

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

# Host calls use only these two lengths, so each distribution compiles at most twice.
_FEW, _MANY = 1024, 32768
_MOST_COUNTS = 10_000_000


@jax.jit
def _log_prob(distribution: "Distribution", x: jax.Array) -> jax.Array:
    """`log_prob` with its limit at zeros, -inf outside the orthant or support, finite gradients."""
    events = tuple(range(-len(distribution.event_shape), 0))
    fixed = jax.lax.stop_gradient(distribution)
    support, whole = fixed.support, _kind(distribution) == "count"

    def evaluate(law: "Distribution", at: jax.Array, usable: jax.Array) -> jax.Array:
        at = jnp.where(jnp.expand_dims(usable, events), at, support.feasible_like(at))
        return jnp.where(usable, law.log_prob(at.astype(int) if whole else at), -jnp.inf)

    def lifted(power: float) -> jax.Array:
        return x if whole else jnp.where(x == 0, jnp.finfo(x.dtype).tiny ** power, x)

    inside = (x >= 0) & (x < jnp.inf) & ((x == jnp.floor(x)) | (not whole))
    inside = inside.all(events) & support.check(lifted(0.75))
    # Two tiny stand-ins for zero tell whether the density there vanishes, settles or diverges.
    nearer, near = (evaluate(fixed, jax.lax.stop_gradient(lifted(p)), inside) for p in (0.75, 0.7))
    settled = jnp.isfinite(nearer) & ((jnp.abs(nearer - near) < 1e-4) | (x != 0).all(events))
    value = evaluate(distribution, lifted(0.75), settled)
    return jnp.where(~settled & (nearer > near), jnp.inf, value)


@partial(jax.jit, static_argnums=2)
def _draw(distribution: "Distribution", seed: jax.Array, size: int) -> jax.Array:
    return distribution.sample(jax.random.key(seed), (size,))


def _kind(distribution: "Distribution") -> Kind:
    return "count" if distribution.support.is_discrete else "continuous"


def _in_double(distribution: "Distribution") -> "Distribution":
    def widened(leaf: ArrayLike) -> np.ndarray:
        array = np.asarray(leaf)
        return array.astype(float) if array.dtype.kind == "f" else array

    return jax.tree.map(widened, distribution)


def _evaluate(distribution: "Distribution", x: AnyArray) -> Any:
    """`_log_prob` at rows x: as it stands for JAX, and padded, in float64, for the host."""
    if isinstance(x, jax.Array) or is_traced(distribution):
        x = jnp.asarray(x, dtype=jnp.result_type(jnp.asarray(x), float))
        return _log_prob(distribution, x).astype(x.dtype)
    wide, size = _in_double(distribution), _FEW if len(x) <= _FEW else _MANY

    def block(rows: np.ndarray) -> np.ndarray:
        padded = np.ones((size, *rows.shape[1:]))
        padded[: len(rows)] = rows
        return np.asarray(_log_prob(wide, padded))[: len(rows)]

    with jax.enable_x64(True):
        return in_blocks(block, x, rows=size)


def _sample(
    distribution: "Distribution", rng: np.random.Generator, size: int
) -> Float[np.ndarray, "size d"]:
    wide, length = _in_double(distribution), _FEW if size <= 16 * _FEW else _MANY
    with jax.enable_x64(True):
        seeds = rng.integers(2**62, size=size // length + 1)
        return np.concatenate([np.asarray(_draw(wide, s, length), float) for s in seeds])[:size]


class _Foreign(Family):
    """A law that a NumPyro distribution gives."""

    distribution: "Distribution"

    @property
    def name(self) -> str:
        return type(self.distribution).__name__

    def describe(self) -> str:
        return f"NumPyro's {self.name}"


class NumPyroMargin(_Foreign, Margin):  # type: ignore[misc, override]
    """A scalar NumPyro distribution, or the one at position `column` of a batch."""

    column: int = eqx.field(static=True, default=0)

    @property
    def kind(self) -> Kind:  # type: ignore[override]
        return _kind(self.distribution)

    def logpdf(self, x: Float[Arr, "..."]) -> Float[Arr, "..."]:
        batch, points = self.distribution.batch_shape, namespace(x)[0].asarray(x)
        rows = points.reshape(-1, 1).repeat(batch[0] if batch else 1, axis=1)
        return _evaluate(self.distribution, rows)[:, self.column].reshape(points.shape)

    def sample(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        draws = _sample(self.distribution, rng, int(np.prod(shape)))
        return (draws if draws.ndim == 1 else draws[:, self.column]).reshape(shape)

    def moments(self) -> Pair:
        try:
            with jax.enable_x64(True):
                law = _in_double(self.distribution)
                both = np.broadcast_arrays(law.mean, law.variance, np.ones(law.batch_shape))[:2]
        except NotImplementedError:
            draws = self.sample(np.random.default_rng(0), 8 * _MANY)
            return draws.mean(), draws.var()
        mean, variance = np.reshape(both, (2, -1))[:, self.column]
        return mean, variance

    @quiet
    def log_tails(self, x: ArrayLike) -> Tails:
        """Sums of the density from either end: few distributions have a cdf, and none an sf."""
        x = np.asarray(x, dtype=float)
        draws = np.sort(self.sample(np.random.default_rng(0), _FEW - 1))
        asked = x[(x > 0) & (x < np.inf)]
        if self.kind == "count":
            last = min(8 * draws[-1] + 2 * asked.max(initial=0) + 100, _MOST_COUNTS)
            ends = np.arange(last)
            masses = self.logpdf(ends)
        else:
            steps = np.exp(np.sinh(np.linspace(-6, 6, 600)))
            limits = [
                getattr(self.distribution.support, f"{s}_bound", 0) for s in ("lower", "upper")
            ]
            knots = [draws[::4], asked, draws[-1] * steps, draws[0] * steps, *map(np.ravel, limits)]
            edges = np.unique(np.concatenate(knots).clip(1e-300, 1e300))
            nodes, weights = gauss_in_log(edges[:-1], edges[1:], 12)
            ends, masses = edges[1:], logsumexp(self.logpdf(nodes) + np.log(weights), axis=1)
        passed = np.searchsorted(ends, x, side="right")
        masses = masses - logsumexp(masses)
        below = np.append(-np.inf, np.logaddexp.accumulate(masses))[passed]
        above = np.append(np.logaddexp.accumulate(masses[::-1])[::-1], -np.inf)[passed]
        return from_smaller(below, above)


class NumPyroStart(_Foreign, Start):
    """A NumPyro distribution of vectors. Its marginal laws are not available."""

    known = True

    @property
    def kinds(self) -> tuple[Kind | None, ...]:
        return (_kind(self.distribution),) * self.distribution.event_shape[0]

    def logpdf(self, x: Float[Arr, "*m d"], atoms: Atoms = None) -> Float[Arr, "*m"]:
        if atoms is not None and any(atoms):
            raise OptionError(
                f"Point masses at zero need marginal laws, which NumPyro's {self.name} does not "
                "give. Use zeros='kernel', a distribution for each column, or gaussian_copula."
            )
        x = namespace(x)[0].asarray(x)
        self._check_points(x, len(self.kinds))
        return _evaluate(self.distribution, x.reshape(-1, x.shape[-1])).reshape(x.shape[:-1])

    def marginal(self, columns: Sequence[int]) -> Start:
        if list(columns) != list(range(len(self.kinds))):
            raise OptionError(
                f"NumPyro's {self.name} does not give its marginal laws. Use a distribution for "
                "each column, or the gaussian_copula start."
            )
        return self

    def sample(self, rng: np.random.Generator, size: int) -> Float[np.ndarray, "size d"]:
        return _sample(self.distribution, rng, size)

    def independent(self) -> Independent:
        draws = np.abs(self.sample(np.random.default_rng(0), 4 * _FEW))
        families = (NegativeBinomial,) if self.kinds[0] == "count" else GaussianCopula._families
        return Independent(tuple(best_margins(families, draws, np.ones(draws.shape))))

    def moments(self) -> Moments:
        draws = self.sample(np.random.default_rng(0), 8 * _MANY)
        return draws.mean(0), np.atleast_2d(np.cov(draws.T))
