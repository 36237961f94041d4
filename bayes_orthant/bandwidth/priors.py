"""Priors on one column's bandwidth, and those of all columns in their free coordinates t."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float

from bayes_orthant.errors import OptionError
from bayes_orthant.numerics.arrays import AnyArray, Real, is_traced, namespace, quiet
from bayes_orthant.numerics.control import log_sum_exp, select
from bayes_orthant.sums.blocks import compiled, pad

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

# The t beyond which h² overflows, and that beyond which h starts to round to a bound.
_OVERFLOW, _ROUNDING = 340.0, 25.0


class Prior(eqx.Module):
    """A density of h on `bounds`, and a map onto that interval from a free coordinate t.

    t is log(h - low) on a half-line, and the logit of h's place in a bounded interval. The methods
    give NumPy for NumPy, and can be traced for JAX.
    """

    # Equinox would build a new pytree at each use of a method, which a search makes thousands of.
    __getattribute__ = object.__getattribute__

    if TYPE_CHECKING:  # each subclass has it as its last field

        @property
        def bounds(self) -> tuple[float, float]: ...

    @abstractmethod
    def free_log_prob(self, t: Real) -> Real:
        """The log density of t."""

    @property
    @abstractmethod
    def mean(self) -> float:
        """The prior mean, or a typical value where the mean is infinite."""

    @abstractmethod
    def distribution(self) -> "Distribution":
        """The same prior as a NumPyro distribution."""

    @property
    def free_centre(self) -> Real:
        """The t about which the density lies."""
        return self.to_free(self.mean)

    @property
    def least_decay(self) -> Real:
        """A rate r such that in t the density, and h times it, fall at least like exp(−r |t|)."""
        return 0.0

    @quiet
    def to_free(self, h: Real) -> Real:
        """t at h."""
        xp, (low, high) = namespace(h)[0], self.bounds
        return xp.log(h - low) - (0 if math.isinf(high) else xp.log(high - h))

    @quiet
    def from_free(self, t: Real) -> Real:
        """h at t."""
        (xp, special), (low, high) = namespace(t), self.bounds
        return low + (xp.exp(t) if math.isinf(high) else (high - low) * special.expit(t))

    def log_slope(self, t: Real) -> Real:
        """log dh/dt."""
        xp, (low, high) = namespace(t)[0], self.bounds
        return t if math.isinf(high) else math.log(high - low) + t - 2 * xp.logaddexp(0, t)


def _parameter(value: Real) -> Real:
    # As a NumPy scalar a parameter is traced, so that new values compile nothing.
    return value if is_traced(value) else np.float64(value)


class InverseGammaPrior(Prior):
    """π(h) = β^α h^(-α-1) exp(-β/h) / Γ(α), with h measured from the lower bound.

    >>> float(InverseGammaPrior(3, 1).mean)
    0.5
    """

    alpha: float = eqx.field(converter=_parameter)
    beta: float = eqx.field(converter=_parameter)
    bounds: tuple[float, float] = eqx.field(static=True, default=(0.0, math.inf))

    @quiet
    def free_log_prob(self, t: Real) -> Real:
        xp, special = namespace(t, self.alpha, self.beta)
        log_ratio = xp.log(self.beta) - t
        return self.alpha * log_ratio - xp.exp(log_ratio) - special.gammaln(self.alpha)

    @property
    def mean(self) -> float:
        # Without a mean, the mode of log h stands in: the median can exceed 1e300.
        return self.bounds[0] + self.beta / select(self.alpha > 1, self.alpha - 1, self.alpha)

    @property
    def free_centre(self) -> Real:
        return namespace(self.alpha, self.beta)[0].log(self.beta / self.alpha)

    @property
    def least_decay(self) -> Real:
        return self.alpha - 1

    def distribution(self) -> "Distribution":
        import numpyro.distributions as dist

        return _moved(dist.InverseGamma(self.alpha, self.beta), self.bounds[0], 1.0)


class BetaPrior(Prior):
    """π(h) ∝ h^(α-1) (1-h)^(β-1), stretched from the unit interval onto the bounds.

    >>> float(BetaPrior(1, 3).mean)
    0.25
    """

    alpha: float = eqx.field(converter=_parameter)
    beta: float = eqx.field(converter=_parameter)
    bounds: tuple[float, float] = eqx.field(static=True, default=(0.0, 1.0))

    def free_log_prob(self, t: Real) -> Real:
        # Written in t, because h rounds to its upper bound long before the density vanishes.
        (xp, special), a, b = namespace(t, self.alpha, self.beta), self.alpha, self.beta
        constant = special.gammaln(a + b) - special.gammaln(a) - special.gammaln(b)
        return constant - a * xp.logaddexp(0, -t) - b * xp.logaddexp(0, t)

    @property
    def mean(self) -> float:
        low, high = self.bounds
        return low + (high - low) * self.alpha / (self.alpha + self.beta)

    @property
    def free_centre(self) -> Real:
        return namespace(self.alpha, self.beta)[0].log(self.alpha / self.beta)

    @property
    def least_decay(self) -> Real:
        return select(self.alpha < self.beta, self.alpha, self.beta)

    def distribution(self) -> "Distribution":
        import numpyro.distributions as dist

        low, high = self.bounds
        return _moved(dist.Beta(self.alpha, self.beta), low, high - low)


class NumPyroPrior(Prior):
    """Any continuous scalar NumPyro distribution; `from_numpyro` makes one."""

    law: "Distribution"
    centre: float = eqx.field(converter=_parameter)
    bounds: tuple[float, float] = eqx.field(static=True)

    def free_log_prob(self, t: Real) -> Real:
        if not isinstance(t, Array):
            return np.asarray(compiled(NumPyroPrior.free_log_prob, self, np.asarray(t, float)))
        return (self.law.log_prob(self.from_free(t)) + self.log_slope(t)).astype(t.dtype)

    @property
    def mean(self) -> float:
        return self.centre

    def distribution(self) -> "Distribution":
        return self.law


def support_of(law: "Distribution") -> tuple[float, float]:
    """The ends of a scalar NumPyro distribution's support."""
    low, high = (getattr(law.support, f"{side}_bound", None) for side in ("lower", "upper"))
    if is_traced((low, high)):
        raise OptionError("prior: the ends of its support cannot be traced. Give them as numbers.")
    return -math.inf if low is None else float(low), math.inf if high is None else float(high)


@quiet
def from_numpyro(law: "Distribution", like: AnyArray | None = None) -> Prior:
    """The prior for a scalar NumPyro distribution whose support is bounded below.

    Inverse-gamma and beta distributions become the priors that have closed forms. Any other's mean
    is found in the library of `like`, and its median stands in where that diverges.
    """
    import numpyro.distributions as dist

    if type(law) is dist.InverseGamma:
        return InverseGammaPrior(law.concentration, law.rate)
    if type(law) is dist.Beta:
        return BetaPrior(law.concentration1, law.concentration0)
    xp, uncentred = namespace(like)[0], NumPyroPrior(law, 0.0, support_of(law))
    t = xp.linspace(-80, 80, 2**14, dtype=getattr(like, "dtype", float))
    h, log_mass = xp.asarray(uncentred.from_free(t)), uncentred.free_log_prob(t)
    log_mass = xp.where(xp.isfinite(log_mass), log_mass, -np.inf)
    mass = xp.exp(log_mass - log_sum_exp(log_mass))
    mean, median = mass @ h, h[xp.argmax(xp.cumsum(mass) >= 0.5)]
    return NumPyroPrior(law, select(mass[-1] * h[-1] > 1e-9 * mean, median, mean), uncentred.bounds)


def _moved(law: "Distribution", shift: float, scale: float) -> "Distribution":
    import numpyro.distributions as dist

    if (shift, scale) == (0, 1):
        return law
    move = dist.transforms.AffineTransform(shift, scale, domain=law.support)
    return dist.TransformedDistribution(law, move)


def representable(priors: Sequence[Prior]) -> Float[np.ndarray, "2 d"]:
    """The least and the greatest t whose h can be computed with."""
    ends = []
    for low, high in (prior.bounds for prior in priors):
        span, most = (high - low, _ROUNDING) if high < math.inf else (1.0, _OVERFLOW)
        ends.append([math.log(low / span) - _ROUNDING if low > 0 else -_OVERFLOW, most])
    return np.transpose(ends)


def bandwidths_at(priors: Sequence[Prior], t: Float[np.ndarray, "*k d"]) -> np.ndarray:
    """h at t, held just inside its range where a vague prior reaches beyond double precision."""
    t = t.clip(*representable(priors))
    return np.stack([prior.from_free(t[..., c]) for c, prior in enumerate(priors)], axis=-1)


def log_priors_at(priors: Sequence[Prior], t: Float[np.ndarray, "*k d"]) -> np.ndarray:
    """Each column's log prior density of t; padded, since a NumPyro prior compiles each shape."""
    flat = t.reshape(-1, len(priors))
    logs = [prior.free_log_prob(pad(column)) for prior, column in zip(priors, flat.T, strict=True)]
    return np.stack(logs, axis=-1)[: len(flat)].reshape(t.shape)


def free_quantiles(priors: Sequence[Prior], levels: Float[np.ndarray, "*k d"]) -> np.ndarray:
    """The priors' quantiles of t, from a table that is finest at their centres."""
    offsets = 0.02 * np.sinh(np.linspace(-10, 10, 8192))
    t = np.array([prior.free_centre for prior in priors]) + offsets[:, None]
    logs = log_priors_at(priors, t)
    logs = np.where(np.isfinite(logs), logs, -np.inf)
    masses = np.exp(logs - logs.max(axis=0)) * np.gradient(offsets)[:, None]
    below = (np.cumsum(masses, axis=0) - masses / 2) / masses.sum(axis=0)
    columns = [np.interp(levels[..., c], below[:, c], t[:, c]) for c in range(len(priors))]
    return np.stack(columns, axis=-1)
