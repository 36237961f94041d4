"""Starts whose dependence is that of a normal law."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated, ClassVar, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from bayes_orthant.data.kinds import Kind
from bayes_orthant.errors import FitError, OptionError
from bayes_orthant.laws.base import Moments
from bayes_orthant.laws.families.base import Absent, Atoms, Start, cell_weights, label, or_none
from bayes_orthant.laws.families.continuous import (
    Exponential,
    Gamma,
    Lognormal,
    ScoredMargin,
    Weibull,
)
from bayes_orthant.laws.families.dependent import Dependent
from bayes_orthant.laws.families.fitting import best_margins
from bayes_orthant.laws.families.independent import Independent
from bayes_orthant.laws.families.normal import fit_normal, weighted_moments, whiten
from bayes_orthant.laws.families.observations import Observations
from bayes_orthant.numerics.arrays import AnyArray, Arr, aligned, namespace, quiet
from bayes_orthant.numerics.matrices import correlation_of, diagonal
from bayes_orthant.numerics.quadrature import hermite_series, normal_moments


def _scores(laws: Sequence[ScoredMargin], x: Float[Arr, "m d"]) -> Float[Arr, "m d"]:
    """Normal scores (m, d), and 0 in place of those of zeros."""
    xp, _ = namespace(x)
    columns = [xp.where(x[:, j] > 0, x[:, j], law.stand_in()) for j, law in enumerate(laws)]
    scores = [law.score(column) for law, column in zip(laws, columns, strict=True)]
    return xp.where(x > 0, xp.stack(scores, axis=-1), 0.0)


class _NormalScores(Dependent):
    """Margins `laws` whose normal scores are jointly normal with `correlation`."""

    _families: ClassVar[tuple[type[ScoredMargin], ...]]

    if TYPE_CHECKING:  # Fields in one subclass, which a real property here would shadow.

        @property
        def laws(self) -> tuple[ScoredMargin, ...]: ...

        @property
        def correlation(self) -> Float[np.ndarray, "d d"]: ...

    @classmethod
    @abstractmethod
    def _joined(cls, laws: Sequence[ScoredMargin], of_scores: Moments) -> Self:
        """The fit, from the law of each column alone and the moments of their scores."""

    @classmethod
    def _estimate(
        cls,
        values: np.ndarray,
        cells: np.ndarray,
        labels: list[str],
        laws: Sequence[ScoredMargin] = (),
    ) -> Self:
        laws, used = laws or best_margins(cls._families, values, cells), cells.any(1)
        scores = _scores(laws, values[used])
        return cls._joined(laws, fit_normal(scores, cells[used], cls.name, labels))

    @quiet
    def refit_each(
        self, values: Float[np.ndarray, "b n d"], weights: Float[np.ndarray, "b n"], atoms: Atoms
    ) -> list[Start | None]:
        """The margins, which take most of a fit's time, are fitted for all samples at once."""
        cells, d = cell_weights(values, weights, atoms), self.dimension
        laws = []
        if not self.known:
            with suppress(FitError):
                side_by_side = np.concatenate(values, 1), np.concatenate(cells, 1)
                laws = best_margins(self._families, *side_by_side)
        if not laws:
            return super().refit_each(values, weights, atoms)
        labels = [label(None, j) for j in range(d)]
        return [
            or_none(self._estimate, values[i], cells[i], labels, laws[i * d : i * d + d])
            for i in range(len(values))
        ]

    def _logpdf(self, x: Float[Arr, "m d"], absent: Absent) -> Float[Arr, " m"]:
        (xp, _), laws = namespace(x), aligned(self.laws, x)[0]
        z = _scores(laws, x)
        square, log_det, precision = whiten(z, self.correlation, absent)
        alone = xp.stack([law.logpdf(x[:, j]) for j, law in enumerate(laws)], axis=-1)
        if xp is not np or not x.all():
            # Near x_j = 0 the copula adds the factor F_j^(precision_jj − 1), which sets the limit.
            powers = xp.asarray([law._near_zero()[0] for law in laws])[None]
            powers = (powers + 1) * precision - 1
            limit = xp.where(xp.abs(powers) < 1e-12, alone, xp.where(powers > 0, -np.inf, np.inf))
            limit = limit if absent is None else xp.where(absent, 0.0, limit)
            alone = xp.where(x > 0, alone, limit)
        return alone.sum(-1) - 0.5 * (square - (z * z).sum(-1) + log_det)

    def independent(self) -> Independent:
        return self._product(self.laws)

    def sample(self, rng: np.random.Generator, size: int) -> Float[np.ndarray, "size d"]:
        z = rng.standard_normal((size, self.dimension)) @ np.linalg.cholesky(self.correlation).T
        return np.stack([law.from_score(z[:, j]) for j, law in enumerate(self.laws)], axis=-1)

    @property
    def kinds(self) -> tuple[Kind | None, ...]:
        return (self.kind,) * len(self.correlation)

    @property
    def n_parameters(self) -> int:
        return 0 if self.known else self.independent().n_parameters + math.comb(self.dimension, 2)


class MultivariateLognormal(_NormalScores):
    """log X is normal with mean `mu` (d,) and `covariance` (d, d).

    >>> start = MultivariateLognormal([0.0, 0.0], [[1.0, 0.6], [0.6, 1.0]])
    >>> np.exp(start.logpdf([[1.0, 1.0], [0.0, 1.0]])).round(4)
    array([0.1989, 0.    ])
    """

    mu: Annotated[Float[np.ndarray, " d"], "real"]
    covariance: Annotated[Float[np.ndarray, "d d"], "positive_definite"]
    name = "multivariate_lognormal"
    _families = (Lognormal,)

    def __check_init__(self) -> None:
        self._require_shapes(mu=self.covariance.shape[:1])

    @classmethod
    def _joined(cls, laws: Sequence[ScoredMargin], of_scores: Moments) -> Self:
        mu, sigma = np.array([list(law.parameters.values()) for law in laws]).T
        return cls(mu + sigma * of_scores[0], of_scores[1] * np.outer(sigma, sigma), known=False)

    @classmethod
    def _fit_traced(cls, values: np.ndarray, weights: ArrayLike | None, atoms: Atoms) -> Start:
        if atoms is not None and any(atoms):
            return super()._fit_traced(values, weights, atoms)
        cells = cell_weights(values, weights, None)
        if values.shape[1] == 1:
            return Independent((Lognormal.fit(values[:, 0], cells[:, 0]),), (0,))
        data = Observations.of(values.T, cells.T)
        alone, xp = Lognormal.fit_observations(data), data.xp
        _, correlation = weighted_moments(data.standard_logs[0].T, cells[:, 0])
        return cls(
            xp.asarray(alone.mu), correlation * xp.outer(alone.sigma, alone.sigma), known=False
        )

    @property
    def laws(self) -> tuple[ScoredMargin, ...]:
        return tuple(map(Lognormal._unchecked, self.mu, diagonal(self.covariance) ** 0.5))

    @property
    def correlation(self) -> Float[np.ndarray, "d d"]:
        return correlation_of(self.covariance)

    def _select(self, columns: np.ndarray) -> Start:
        covariance = self.covariance[np.ix_(columns, columns)]
        return MultivariateLognormal(self.mu[columns], covariance, known=self.known)

    @quiet
    def moments(self) -> Moments:
        mean = np.exp(self.mu + np.diag(self.covariance) / 2)
        return mean, np.outer(mean, mean) * np.expm1(self.covariance)


class GaussianCopula(_NormalScores):
    """Margins `laws` whose normal scores Φ⁻¹(F_j(X_j)) are jointly normal with `correlation`.

    A fit takes for each column the best of the exponential, gamma, lognormal and Weibull laws by
    log likelihood less the number of parameters, and then the correlation of the scores.

    >>> start = GaussianCopula((Exponential(1.0), Gamma(2.0, 1.0)), [[1.0, 0.5], [0.5, 1.0]])
    >>> start.marginal([1]).describe()
    'gamma(shape=2, scale=1)'
    """

    laws: tuple[ScoredMargin, ...] = eqx.field(converter=tuple)
    correlation: Annotated[Float[np.ndarray, "d d"], "correlation"]
    name = "gaussian_copula"
    _families = (Exponential, Gamma, Lognormal, Weibull)

    def __check_init__(self) -> None:
        self._require_shapes(correlation=(len(self.laws),) * 2)
        if not all(isinstance(law, ScoredMargin) for law in self.laws):
            allowed = ", ".join(family.__name__ for family in self._families)
            raise OptionError(f"{self.name}: each of its laws must be one of {allowed}.")

    @classmethod
    def _joined(cls, laws: Sequence[ScoredMargin], of_scores: Moments) -> Self:
        return cls(tuple(laws), correlation_of(of_scores[1]), known=False)

    @property
    def parameters(self) -> dict[str, Float[AnyArray, "..."]]:
        return self.independent().parameters | {"correlation": self.correlation}

    def describe(self) -> str:
        return f"{self.name} of {self.independent().describe()}"

    def _select(self, columns: np.ndarray) -> Start:
        laws = tuple(self.laws[j] for j in columns)
        return GaussianCopula(laws, self.correlation[np.ix_(columns, columns)], known=self.known)

    def moments(self) -> Moments:
        series = np.stack([hermite_series(law.from_score) for law in self.laws])
        return normal_moments(series, self.correlation)
