"""Correlated Poisson counts with one common shock."""

from itertools import pairwise
from typing import Any, ClassVar, Self

import jax
import numpy as np

from bayes_orthant.data.kinds import Kind
from bayes_orthant.data.rows import collapse_rows
from bayes_orthant.numerics.arrays import Numbers, in_blocks, namespace
from bayes_orthant.starts.base import Start
from bayes_orthant.starts.dependent import Dependent, refuse_equal_columns, require_shapes
from bayes_orthant.starts.discrete import Poisson, log_poisson
from bayes_orthant.starts.independent import Independent
from bayes_orthant.starts.margin import Margin

_REACH = 40
_HALVINGS = 28
# The shock's share of the smallest mean, at which a fit looks for changes of slope.
_SHARES = (1e-9, 0.1, 0.5, 0.9, 1 - 1e-9)


def _peak(x: Numbers, rates: Numbers, common: Numbers, top: Numbers) -> Numbers:
    """The likeliest shock of each row, between 0 and `top`, by bisection; shape (m, 1)."""
    xp, _ = namespace(x)

    def halve(_: int, state: tuple[Numbers, Numbers]) -> tuple[Numbers, Numbers]:
        peak, step = state
        gain = xp.log((x - peak + 0.5) / rates[None]).sum(-1, keepdims=True)
        return peak + xp.where(gain > xp.log((peak + 0.5) / common), step, -step), step / 2

    state = top / 2, top / 4
    if xp is not np:
        return jax.lax.stop_gradient(jax.lax.fori_loop(0, _HALVINGS, halve, state)[0])
    for i in range(_HALVINGS):
        state = halve(i, state)
    return state[0]


def _shock_terms(x: Numbers, rates: Numbers, common: Numbers) -> tuple[Numbers, Numbers]:
    """Shocks k and log terms, both (m, K), such that the terms of a row sum to its probability.

    The terms are log-concave in k. At most 81 are taken, around their peak and at most a quarter
    of its width apart, which is exact to rounding however large the counts are.
    """
    xp, _ = namespace(x)
    common = xp.maximum(common, xp.finfo(x.dtype).tiny ** 0.5)
    top = x.min(-1, keepdims=True)
    stride = xp.ones_like(top)
    if xp is np and top.max(initial=0) <= 2 * _REACH:
        k = np.arange(top.max(initial=0) + 1)[None]
    else:
        peak = _peak(x, rates, common, top)
        width = (1 / (peak + 1) + (1 / (x - peak + 1)).sum(-1, keepdims=True)) ** -0.5
        stride = xp.ceil(width / 4)
        k = xp.floor(peak) + stride * xp.arange(-_REACH, _REACH + 1)[None]
    possible = (k >= 0) & (k <= top)
    k = xp.where(possible, k, 0.0)
    parts = xp.concatenate([k[None], x.T[..., None] - k[None]])
    terms = log_poisson(parts, xp.append(common, rates)[:, None, None]).sum(0) + xp.log(stride)
    return k, xp.where(possible, terms, -np.inf)


class MultivariatePoisson(Dependent):
    """X_j = Y_j + Z, for independent Poisson Y_j of mean `rates[j]` and Z of mean `common_rate`.

    Every covariance is `common_rate`, so none is negative. A probability costs at most 81 terms.

    >>> MultivariatePoisson([1.0, 2.0], 0.5).moments()[1]
    array([[1.5, 0.5],
           [0.5, 2.5]])
    """

    rates: Numbers
    common_rate: Numbers
    name: ClassVar[str] = "multivariate_poisson"
    kind: ClassVar[Kind] = "count"
    constraints: ClassVar[dict[str, str]] = {"rates": "positive", "common_rate": "nonnegative"}
    _margin: ClassVar[type[Margin]] = Poisson

    def __check_init__(self) -> None:
        rates, common = (self.rates, (self.rates.size,)), (self.common_rate, ())
        require_shapes(self.name, rates=rates, common_rate=common)

    @classmethod
    def _estimate(cls, values: np.ndarray, cells: np.ndarray, labels: list[str]) -> Self:
        from scipy.optimize import brentq

        x, weights = collapse_rows(values, cells.max(1))
        refuse_equal_columns(cls.name, x, labels)
        shares = weights / weights.sum()
        means = shares @ x

        # At a maximum the means are the sample's, which leaves one unknown: EM's fixed point.
        def model(share: float) -> Any:
            return cls(means - share * means.min(), share * means.min())

        def slope(share: float) -> float:
            return float(shares @ in_blocks(model(share)._shock_surprise, x))

        slopes = {share: slope(share) for share in _SHARES}
        peaks = [
            brentq(lambda s: slopes.get(s) or slope(s), low, high, xtol=1e-11)
            for low, high in pairwise(_SHARES)
            if slopes[low] > 0 >= slopes[high]
        ]
        peaks += [0.0] * (slopes[_SHARES[0]] <= 0) + [_SHARES[-1]] * (slopes[_SHARES[-1]] > 0)
        if len(peaks) > 1:
            peaks.sort(key=lambda share: shares @ model(share).logpdf(x))
        return model(peaks[-1])

    def _shock_surprise(self, x: np.ndarray) -> np.ndarray:
        """E[Z | x]/E[Z] − 1, whose mean has the sign of the profile likelihood's slope."""
        k, terms = _shock_terms(x, self.rates, self.common_rate)
        posterior = np.exp(terms - terms.max(-1, keepdims=True))
        return np.vecdot(posterior, k / self.common_rate - 1) / posterior.sum(-1)

    def _logpdf(self, x: Numbers, absent: Numbers | None) -> Numbers:
        return namespace(x)[1].logsumexp(_shock_terms(x, self.rates, self.common_rate)[1], axis=-1)

    def _select(self, columns: np.ndarray) -> Start:
        return MultivariatePoisson(self.rates[columns], self.common_rate, known=self.known)

    def independent(self) -> Independent:
        return self._product([Poisson(rate + self.common_rate) for rate in self.rates])

    def sample(self, rng: np.random.Generator, size: int) -> np.ndarray:
        own = rng.poisson(self.rates, (size, self._width))
        return (own + rng.poisson(self.common_rate, (size, 1))).astype(float)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self.rates + self.common_rate, np.diag(self.rates) + self.common_rate

    @property
    def _width(self) -> int:
        return len(self.rates)

    @property
    def _size(self) -> int:
        return self._width + 1
