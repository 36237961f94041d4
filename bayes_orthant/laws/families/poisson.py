"""Correlated Poisson counts with one common shock."""

from itertools import pairwise
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from bayes_orthant.data.kinds import Kind
from bayes_orthant.data.rows import collapse_rows
from bayes_orthant.laws.base import Moments
from bayes_orthant.laws.families.base import Absent, Start
from bayes_orthant.laws.families.dependent import Dependent, refuse_equal_columns
from bayes_orthant.laws.families.discrete import Poisson, log_poisson
from bayes_orthant.laws.families.family import CommonShock
from bayes_orthant.laws.families.independent import Independent
from bayes_orthant.numerics.arrays import AnyArray, Arr, Real, in_blocks, namespace
from bayes_orthant.numerics.control import repeat_while

_REACH = 40
# The shock's share of the smallest mean, at which a fit looks for changes of slope.
_SHARES = (1e-9, 0.1, 0.5, 0.9, 1 - 1e-9)


class _Bisection(NamedTuple):
    peak: Float[AnyArray, "m 1"]
    step: Float[AnyArray, "m 1"]


def _peak(x: Float[Arr, "m d"], rates: Float[AnyArray, " d"], common: Real) -> Float[Arr, "m 1"]:
    """The likeliest shock of each row, by bisection."""
    xp, _ = namespace(x)

    def halve(state: _Bisection) -> _Bisection:
        peak, step = state
        gain = xp.log((x - peak + 0.5) / rates[None]).sum(-1, keepdims=True)
        rises = gain > xp.log((peak + 0.5) / common)
        return _Bisection(peak + xp.where(rises, step, -step), step / 2)

    if xp is not np:
        x, rates, common = jax.lax.stop_gradient((x, rates, common))
    top = xp.minimum(xp.min(x, -1, keepdims=True), 2.0**53)  # so at most 58 halvings
    state = _Bisection(top / 2, top / 4)
    return xp.asarray(repeat_while(lambda state: (state.step > 0.01).any(), halve, state).peak)


def _shock_terms(x: Float[Arr, "m d"], rates: np.ndarray, common: Real) -> tuple[Arr, Arr]:
    """Shocks k and log terms, both (m, K), such that the terms of a row sum to its probability.

    The terms are log-concave in k. At most 81 are taken, around their peak and at most a quarter
    of its width apart, which is exact to rounding however large the counts are.
    """
    xp, _ = namespace(x)
    common = xp.maximum(common, xp.finfo(x.dtype).tiny ** 0.5)
    top = xp.min(x, -1, keepdims=True)
    stride = xp.ones_like(top)
    if xp is np and top.max(initial=0) <= 2 * _REACH:
        k = np.arange(top.max(initial=0) + 1)[None]
    else:
        peak = _peak(x, rates, common)
        width = (1 / (peak + 1) + (1 / (x - peak + 1)).sum(-1, keepdims=True)) ** -0.5
        stride = xp.ceil(width / 4)
        k = xp.floor(peak) + stride * xp.arange(-_REACH, _REACH + 1)[None]
    possible = (k >= 0) & (k <= top)
    k = xp.where(possible, k, 0.0)
    parts = xp.concatenate([k[None], x.T[..., None] - k[None]])
    terms = xp.sum(log_poisson(parts, xp.append(common, rates)[:, None, None]), 0) + xp.log(stride)
    return k, xp.where(possible, terms, -np.inf)


class MultivariatePoisson(CommonShock, Dependent):
    """X_j = Y_j + Z, for independent Poisson Y_j of mean `rates[j]` and Z of mean `common_rate`.

    Every covariance is `common_rate`, so none is negative. A probability costs at most 81 terms.

    >>> MultivariatePoisson([1.0, 2.0], 0.5).moments()[1]
    array([[1.5, 0.5],
           [0.5, 2.5]])
    """

    name = "multivariate_poisson"
    kind: ClassVar[Kind] = "count"
    _families = (Poisson,)

    @classmethod
    def _estimate(
        cls, values: np.ndarray, cells: np.ndarray, labels: list[str]
    ) -> "MultivariatePoisson":
        from scipy.optimize import brentq

        x, weights = collapse_rows(values, cells.max(1))
        refuse_equal_columns(cls.name, x, labels)
        shares = weights / weights.sum()
        means = shares @ x

        # At a maximum the means are the sample's, which leaves one unknown: EM's fixed point.
        def model(share: float) -> "MultivariatePoisson":
            return cls(means - share * means.min(), share * means.min(), known=False)

        def slope(share: float) -> float:
            return float(shares @ in_blocks(model(share)._shock_surprise, x))

        slopes = {share: slope(share) for share in _SHARES}
        peaks = [
            brentq(lambda s: slopes.get(s) or slope(s), low, high, xtol=1e-11)
            for low, high in pairwise(_SHARES)
            if slopes[low] > 0 >= slopes[high]
        ]
        if slopes[_SHARES[0]] <= 0:
            peaks.append(0.0)
        if slopes[_SHARES[-1]] > 0:
            peaks.append(_SHARES[-1])
        if len(peaks) > 1:
            peaks.sort(key=lambda share: shares @ model(share).logpdf(x))
        return model(peaks[-1])

    def _shock_surprise(self, x: np.ndarray) -> np.ndarray:
        """E[Z | x]/E[Z] − 1, whose mean has the sign of the profile likelihood's slope."""
        k, terms = _shock_terms(x, self.rates, self.common_rate)
        posterior = np.exp(terms - terms.max(-1, keepdims=True))
        return np.vecdot(posterior, k / self.common_rate - 1) / posterior.sum(-1)

    def _logpdf(self, x: Float[Arr, "m d"], absent: Absent) -> Float[Arr, " m"]:
        return namespace(x)[1].logsumexp(_shock_terms(x, self.rates, self.common_rate)[1], axis=-1)

    def _select(self, columns: np.ndarray) -> Start:
        return MultivariatePoisson(self.rates[columns], self.common_rate, known=self.known)

    def independent(self) -> Independent:
        return self._product([Poisson(rate + self.common_rate) for rate in self.rates])

    def sample(self, rng: np.random.Generator, size: int) -> Float[np.ndarray, "size d"]:
        own = rng.poisson(self.rates, (size, self.dimension))
        return (own + rng.poisson(self.common_rate, (size, 1))).astype(float)

    def moments(self) -> Moments:
        return self.rates + self.common_rate, np.diag(self.rates) + self.common_rate

    @property
    def kinds(self) -> tuple[Kind | None, ...]:
        return (self.kind,) * len(self.rates)
