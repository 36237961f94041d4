"""Priors on one column's bandwidth."""

import math
from abc import abstractmethod
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from scipy import special

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

__all__ = ["BetaPrior", "InverseGammaPrior", "NumPyroPrior", "Prior", "from_numpyro"]


class Prior(eqx.Module):
    """A density of h on `bounds`, and a map onto that interval from a free coordinate t.

    t is log(h - low) on a half-line, and the logit of h's place in a bounded interval.
    """

    if TYPE_CHECKING:  # each subclass has it as its last field

        @property
        def bounds(self) -> tuple[float, float]: ...

    @abstractmethod
    def log_prob(self, h: ArrayLike) -> Array:
        """log π(h), elementwise and traceable."""

    @property
    @abstractmethod
    def mean(self) -> float:
        """The prior mean, or the median where the mean is infinite. Not traceable."""

    @abstractmethod
    def distribution(self) -> "Distribution":
        """The same prior as a NumPyro distribution."""

    def to_free(self, h: ArrayLike) -> np.ndarray:
        """t at h, in NumPy."""
        low, high = self.bounds
        h = np.asarray(h, float)
        return np.log(h - low) if math.isinf(high) else special.logit((h - low) / (high - low))

    def from_free(self, t: Array) -> Array:
        """h at t, traceable."""
        low, high = self.bounds
        return low + (jnp.exp(t) if math.isinf(high) else (high - low) * jax.nn.sigmoid(t))

    def free_log_prob(self, t: Array) -> Array:
        """The log density of t, traceable."""
        low, high = self.bounds
        slope = t if math.isinf(high) else math.log(high - low) + t - 2 * jax.nn.softplus(t)
        return self.log_prob(self.from_free(t)) + slope


class InverseGammaPrior(Prior):
    """π(h) = β^α h^(-α-1) exp(-β/h) / Γ(α), with h measured from the lower bound.

    >>> InverseGammaPrior(3, 1).mean
    0.5
    """

    # As NumPy scalars the parameters are traced, so that new values compile nothing.
    alpha: float = eqx.field(converter=np.float64)
    beta: float = eqx.field(converter=np.float64)
    bounds: tuple[float, float] = eqx.field(static=True, default=(0.0, math.inf))

    def log_prob(self, h: ArrayLike) -> Array:
        excess = jnp.asarray(h) - self.bounds[0]
        t = jnp.log(jnp.where(excess > 0, excess, 1))
        return jnp.where(excess > 0, self.free_log_prob(t) - t, -jnp.inf)

    def free_log_prob(self, t: Array) -> Array:
        log_ratio = jnp.log(self.beta) - t
        return self.alpha * log_ratio - jnp.exp(log_ratio) - gammaln(self.alpha)

    @property
    def mean(self) -> float:
        divisor = self.alpha - 1 if self.alpha > 1 else special.gammaincinv(self.alpha, 0.5)
        return float(self.bounds[0] + self.beta / divisor)

    def distribution(self) -> "Distribution":
        import numpyro.distributions as dist

        return _moved(dist.InverseGamma(self.alpha, self.beta), self.bounds[0], 1.0)


class BetaPrior(Prior):
    """π(h) ∝ h^(α-1) (1-h)^(β-1), stretched from the unit interval onto the bounds.

    >>> BetaPrior(1, 3).mean
    0.25
    """

    alpha: float = eqx.field(converter=np.float64)
    beta: float = eqx.field(converter=np.float64)
    bounds: tuple[float, float] = eqx.field(static=True, default=(0.0, 1.0))

    def log_prob(self, h: ArrayLike) -> Array:
        low, high = self.bounds
        return jax.scipy.stats.beta.logpdf(h, self.alpha, self.beta, low, high - low)

    def free_log_prob(self, t: Array) -> Array:
        # Written in t, because h rounds to its upper bound long before the density vanishes.
        a, b = self.alpha, self.beta
        return a * t - (a + b) * jax.nn.softplus(t) + gammaln(a + b) - gammaln(a) - gammaln(b)

    @property
    def mean(self) -> float:
        low, high = self.bounds
        return float(low + (high - low) * self.alpha / (self.alpha + self.beta))

    def distribution(self) -> "Distribution":
        import numpyro.distributions as dist

        low, high = self.bounds
        return _moved(dist.Beta(self.alpha, self.beta), low, high - low)


class NumPyroPrior(Prior):
    """Any continuous scalar NumPyro distribution; `from_numpyro` makes one."""

    law: "Distribution"
    centre: float = eqx.field(converter=np.float64)
    bounds: tuple[float, float] = eqx.field(static=True)

    def log_prob(self, h: ArrayLike) -> Array:
        return self.law.log_prob(h)

    @property
    def mean(self) -> float:
        return float(self.centre)

    def distribution(self) -> "Distribution":
        return self.law


def support_of(law: "Distribution") -> tuple[float, float]:
    """The ends of a scalar NumPyro distribution's support."""
    support = law.support
    return (
        float(getattr(support, "lower_bound", -math.inf)),
        float(getattr(support, "upper_bound", math.inf)),
    )


def from_numpyro(law: "Distribution") -> Prior:
    """The prior for a scalar NumPyro distribution whose support is bounded below.

    Inverse-gamma and beta distributions become the priors that have closed forms.
    """
    import numpyro.distributions as dist

    if type(law) is dist.InverseGamma:
        return InverseGammaPrior(law.concentration, law.rate)
    if type(law) is dist.Beta:
        return BetaPrior(law.concentration1, law.concentration0)
    with jax.enable_x64(True):
        uncentred = NumPyroPrior(law, 0.0, support_of(law))
        t = np.linspace(-80, 80, 2**16)
        h, log_mass = map(np.asarray, _tabulate(uncentred, t))
    mass = special.softmax(np.where(np.isfinite(log_mass), log_mass, -np.inf))
    mean = mass @ h
    diverges = mass[-1] * h[-1] > 1e-9 * mean
    centre = h[np.searchsorted(np.cumsum(mass), 0.5)] if diverges else mean
    return NumPyroPrior(law, centre, uncentred.bounds)


@eqx.filter_jit
def _tabulate(prior: Prior, t: Array) -> tuple[Array, Array]:
    return prior.from_free(t), prior.free_log_prob(t)


def _moved(law: "Distribution", shift: float, scale: float) -> "Distribution":
    import numpyro.distributions as dist

    if (shift, scale) == (0, 1):
        return law
    move = dist.transforms.AffineTransform(shift, scale, domain=law.support)
    return dist.TransformedDistribution(law, move)
