"""Starts whose dependence is that of a normal law."""

from operator import itemgetter
from typing import ClassVar, Self

import equinox as eqx
import jax
import numpy as np

from bayes_orthant.errors import OptionError
from bayes_orthant.numerics.arrays import Numbers, namespace, quiet
from bayes_orthant.numerics.gamma_function import LOG_ROOT_TAU
from bayes_orthant.starts.base import Start
from bayes_orthant.starts.continuous import Exponential, Gamma, Lognormal, ScoredMargin, Weibull
from bayes_orthant.starts.dependent import Dependent, require_shapes
from bayes_orthant.starts.independent import Independent
from bayes_orthant.starts.margin import Margin
from bayes_orthant.starts.normal import fit_normal, standardised, whiten

_CANDIDATES = (Exponential, Gamma, Lognormal, Weibull)


def best_margins(values: np.ndarray, cells: np.ndarray) -> list[ScoredMargin]:
    """For each column, the candidate whose log likelihood less its parameters is highest."""
    values = np.where(cells > 0, values, values[cells.argmax(axis=0), range(values.shape[1])])
    fits = [family.fit(values.T, cells.T) for family in _CANDIDATES]
    scores = [(cells * fit.logpdf(values)).sum(axis=0) - fit.n_parameters for fit in fits]
    return [jax.tree.map(itemgetter(j), fits[k]) for j, k in enumerate(np.argmax(scores, axis=0))]


def _scores(laws: list[ScoredMargin] | tuple[ScoredMargin, ...], x: Numbers) -> Numbers:
    """Normal scores (m, d), and 0 in place of those of zeros."""
    xp, _ = namespace(x)
    columns = [xp.where(x[:, j] > 0, x[:, j], law.stand_in()) for j, law in enumerate(laws)]
    scores = [law.score(column) for law, column in zip(laws, columns, strict=True)]
    return xp.where(x > 0, xp.stack(scores, axis=-1), 0.0)


class MultivariateLognormal(Dependent):
    """log X is normal with mean `mu` (d,) and `covariance` (d, d).

    >>> start = MultivariateLognormal([0.0, 0.0], [[1.0, 0.6], [0.6, 1.0]])
    >>> np.exp(start.logpdf([[1.0, 1.0], [0.0, 1.0]])).round(4)
    array([0.1989, 0.    ])
    """

    mu: Numbers
    covariance: Numbers
    name: ClassVar[str] = "multivariate_lognormal"
    constraints: ClassVar[dict[str, str]] = {"mu": "real", "covariance": "positive_definite"}
    _margin: ClassVar[type[Margin]] = Lognormal

    def __check_init__(self) -> None:
        require_shapes(self.name, mu=(self.mu, self.covariance.shape[:1]))

    @classmethod
    def _estimate(cls, values: np.ndarray, cells: np.ndarray, labels: list[str]) -> Self:
        alone = Lognormal.fit(values.T, cells.T)
        mean, covariance = fit_normal(alone.score(values), cells, cls.name, labels)
        return cls(alone.mu + alone.sigma * mean, covariance * np.outer(alone.sigma, alone.sigma))

    def _logpdf(self, x: Numbers, absent: Numbers | None) -> Numbers:
        xp, _ = namespace(x)
        spread, correlation = standardised(self.covariance)
        logs = xp.log(xp.where(x > 0, x, 1.0))
        z = xp.where(x > 0, (logs - self.mu[None]) / spread[None], 0.0)
        square, log_det, _ = whiten(z, correlation, absent)
        jacobian = xp.where(x > 0, logs + xp.log(spread)[None] + LOG_ROOT_TAU, np.inf)
        jacobian = jacobian if absent is None else xp.where(absent, 0.0, jacobian)
        return -0.5 * (square + log_det) - jacobian.sum(-1)

    def _select(self, columns: np.ndarray) -> Start:
        covariance = self.covariance[np.ix_(columns, columns)]
        return MultivariateLognormal(self.mu[columns], covariance, known=self.known)

    def independent(self) -> Independent:
        spread, _ = standardised(self.covariance)
        return self._product([Lognormal(*pair) for pair in zip(self.mu, spread, strict=True)])

    def sample(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return np.exp(rng.multivariate_normal(self.mu, self.covariance, size, method="cholesky"))

    @quiet
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        mean = np.exp(self.mu + np.diag(self.covariance) / 2)
        return mean, np.outer(mean, mean) * np.expm1(self.covariance)

    @property
    def _width(self) -> int:
        return len(self.mu)

    @property
    def _size(self) -> int:
        return self._width * (self._width + 3) // 2


class GaussianCopula(Dependent):
    """Margins `laws` whose normal scores Φ⁻¹(F_j(X_j)) are jointly normal with `correlation`.

    A fit takes for each column the best of the exponential, gamma, lognormal and Weibull laws by
    log likelihood less the number of parameters, and then the correlation of the scores.

    >>> start = GaussianCopula((Exponential(1.0), Gamma(2.0, 1.0)), [[1.0, 0.5], [0.5, 1.0]])
    >>> start.marginal([1]).describe()
    'gamma(shape=2, scale=1)'
    """

    laws: tuple[ScoredMargin, ...] = eqx.field(converter=tuple)
    correlation: Numbers
    name: ClassVar[str] = "gaussian_copula"
    constraints: ClassVar[dict[str, str]] = {"correlation": "correlation"}
    _margin: ClassVar[type[Margin]] = Lognormal

    def __check_init__(self) -> None:
        require_shapes(self.name, correlation=(self.correlation, (len(self.laws),) * 2))
        if not all(isinstance(law, ScoredMargin) for law in self.laws):
            allowed = ", ".join(family.__name__ for family in _CANDIDATES)
            raise OptionError(f"{self.name}: each of its laws must be one of {allowed}.")

    @classmethod
    def _fit_margin(cls, values: np.ndarray, weights: np.ndarray) -> Margin:
        return best_margins(values[:, None], weights[:, None])[0]

    @classmethod
    def _estimate(cls, values: np.ndarray, cells: np.ndarray, labels: list[str]) -> Self:
        laws = best_margins(values, cells)
        _, covariance = fit_normal(_scores(laws, values), cells, cls.name, labels)
        return cls(tuple(laws), standardised(covariance)[1])

    @property
    def parameters(self) -> dict[str, Numbers]:
        return self.independent().parameters | {"correlation": self.correlation}

    def describe(self) -> str:
        return f"{self.name} of {self.independent().describe()}"

    def _logpdf(self, x: Numbers, absent: Numbers | None) -> Numbers:
        xp, _ = namespace(x)
        z = _scores(self.laws, x)
        square, log_det, precision = whiten(z, self.correlation, absent)
        alone = xp.stack([law.logpdf(x[:, j]) for j, law in enumerate(self.laws)], axis=-1)
        # Near x_j = 0 the copula adds the factor F_j^(precision_jj − 1), which decides the limit.
        powers = xp.asarray([law._near_zero()[0] for law in self.laws])[None]
        powers = (powers + 1) * precision - 1
        limit = xp.where(xp.abs(powers) < 1e-12, alone, xp.where(powers > 0, -np.inf, np.inf))
        alone = xp.where(x > 0, alone, limit if absent is None else xp.where(absent, 0.0, limit))
        return alone.sum(-1) - 0.5 * (square - (z * z).sum(-1) + log_det)

    def _select(self, columns: np.ndarray) -> Start:
        laws = tuple(self.laws[j] for j in columns)
        return GaussianCopula(laws, self.correlation[np.ix_(columns, columns)], known=self.known)

    def independent(self) -> Independent:
        return self._product(self.laws)

    def sample(self, rng: np.random.Generator, size: int) -> np.ndarray:
        z = rng.standard_normal((size, self._width)) @ np.linalg.cholesky(self.correlation).T
        return np.stack([law.from_score(z[:, j]) for j, law in enumerate(self.laws)], axis=-1)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        # Mehler's formula: a covariance is Σ_k a_k b_k ρ^k in the margins' Hermite coefficients.
        nodes, weights = np.polynomial.hermite_e.hermegauss(80)
        orders = np.arange(41)
        norms = np.sqrt(np.cumprod(np.maximum(orders, 1.0)))
        basis = np.polynomial.hermite_e.hermevander(nodes, orders[-1]) / norms
        a = np.array([law.from_score(nodes) for law in self.laws]) * weights / weights.sum() @ basis
        powers = self.correlation[..., None] ** orders[1:]
        return a[:, 0], np.einsum("ik,jk,ijk->ij", a[:, 1:], a[:, 1:], powers)

    @property
    def _width(self) -> int:
        return len(self.laws)

    @property
    def _size(self) -> int:
        return sum(law.n_parameters for law in self.laws) + self._width * (self._width - 1) // 2
