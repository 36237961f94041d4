"""Weighted averages of laws, and laws with some columns held at zero."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from bayes_orthant.distributions.base import (
    Columns,
    Law,
    Moments,
    log_sum_of_rows,
    mixed_moments,
)
from bayes_orthant.numerics.arrays import namespace
from bayes_orthant.numerics.masses import log_total


@dataclass(frozen=True, eq=False)
class Mixture(Law):
    """Σ_k weights[k] · laws[k], with positive weights that sum to 1."""

    weights: np.ndarray
    laws: tuple[Law, ...]

    @property
    def dimension(self) -> int:
        return self.laws[0].dimension

    def log_density(self, x: Any) -> Any:
        logs = namespace(x)[0].stack([law.log_density(x) for law in self.laws])
        return log_sum_of_rows(logs.T + np.log(self.weights))

    def probability(self, x: np.ndarray, above: bool) -> np.ndarray:
        return self.weights @ np.array([law.probability(x, above) for law in self.laws])

    def moments(self) -> Moments:
        means, covariances = zip(*(law.moments() for law in self.laws), strict=True)
        within = np.einsum("k,kab->ab", self.weights, np.array(covariances))
        return mixed_moments(self.weights, np.array(means), within)

    def sample(self, rng: np.random.Generator, size: int) -> np.ndarray:
        chosen = rng.choice(len(self.laws), size, p=self.weights)
        draws = np.empty((size, self.dimension))
        for k in np.unique(chosen):
            draws[chosen == k] = self.laws[k].sample(rng, int(np.sum(chosen == k)))
        return draws

    def marginal(self, keep: Columns) -> Law:
        return Mixture(self.weights, tuple(law.marginal(keep) for law in self.laws))

    def conditional(self, fixed: Columns, values: np.ndarray) -> Law:
        evidence = [law.marginal(fixed).log_density(values[None])[0] for law in self.laws]
        logs = np.log(self.weights) + evidence
        weights = np.exp(logs - log_total(logs))
        kept = np.flatnonzero(weights > 1e-15)
        return Mixture(weights[kept], tuple(self.laws[k].conditional(fixed, values) for k in kept))


@dataclass(frozen=True, eq=False)
class Pattern:
    """Which columns are exactly 0, among those that have an atom there; both of shape (d,)."""

    atoms: np.ndarray
    zeros: np.ndarray

    @property
    def positive(self) -> Columns:
        return tuple(np.flatnonzero(~self.zeros).tolist())

    def matches(self, x: Any) -> Any:
        return ((x[:, self.atoms] == 0) == self.zeros[self.atoms]).all(axis=1)

    def select(self, columns: Columns) -> "Pattern":
        return Pattern(self.atoms[list(columns)], self.zeros[list(columns)])

    def embed(self, positive: np.ndarray) -> np.ndarray:
        """Whole rows, from their positive columns."""
        x = np.zeros((len(positive), len(self.zeros)))
        x[:, ~self.zeros] = positive
        return x

    def log_density(self, log_function: Any, x: Any) -> Any:
        """A function of the positive columns at rows of this pattern, and -inf at other rows."""
        if not self.atoms.any():
            return log_function(x)
        matches = self.matches(x)
        if not isinstance(x, np.ndarray):
            safe = jnp.where(self.atoms & (x == 0), 1, x)
            return jnp.where(matches, log_function(safe[:, ~self.zeros]), -jnp.inf)
        logs = np.full(len(x), -np.inf)
        if matches.any():
            logs[matches] = log_function(x[matches][:, ~self.zeros])
        return logs


def patterns_of(values: np.ndarray, atoms: np.ndarray) -> list[tuple[Pattern, np.ndarray]]:
    """Each pattern of zeros among the rows, with the indices of its rows."""
    if not atoms.any():
        return [(Pattern(atoms, atoms), np.arange(len(values)))]
    zeros = (values == 0) & atoms
    packed = np.ascontiguousarray(np.packbits(zeros, axis=1))
    _, first, group = np.unique(
        packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True
    )
    return [(Pattern(atoms, zeros[row]), np.flatnonzero(group == k)) for k, row in enumerate(first)]


@dataclass(frozen=True, eq=False)
class WithZeros(Law):
    """The rows of one pattern of zeros; `law` is that of their positive columns."""

    pattern: Pattern
    law: Law

    @property
    def dimension(self) -> int:
        return len(self.pattern.zeros)

    def log_density(self, x: Any) -> Any:
        return self.pattern.log_density(self.law.log_density, x)

    def probability(self, x: np.ndarray, above: bool) -> np.ndarray:
        zeros = self.pattern.zeros
        return ((x[:, zeros] < 0) == above).all(axis=1) * self.law.probability(x[:, ~zeros], above)

    def moments(self) -> Moments:
        mean, covariance = self.law.moments()
        return self.pattern.embed(mean[None])[0], self.pattern.embed(
            self.pattern.embed(covariance).T
        )

    def sample(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return self.pattern.embed(self.law.sample(rng, size))

    def marginal(self, keep: Columns) -> Law:
        return WithZeros(self.pattern.select(keep), self.law.marginal(self._inner(keep)))

    def conditional(self, fixed: Columns, values: np.ndarray) -> Law:
        inner, positive = self._inner(fixed), values[~self.pattern.zeros[list(fixed)]]
        law = self.law.conditional(inner, positive) if inner else self.law
        return WithZeros(self.pattern.select(self.others(fixed)), law)

    def _inner(self, columns: Columns) -> Columns:
        return tuple(k for k, column in enumerate(self.pattern.positive) if column in columns)


def over_patterns(
    values: np.ndarray,
    weights: np.ndarray,
    atoms: np.ndarray,
    positive_law: Callable[[Pattern, np.ndarray], Law],
) -> Law:
    """Each pattern of zeros at its observed frequency, with the law given for it and its rows."""
    groups = patterns_of(values, atoms)
    if not atoms.any():
        return positive_law(*groups[0])
    shares = np.array([weights[rows].sum() for _, rows in groups]) / weights.sum()
    return Mixture(
        shares, tuple(WithZeros(pattern, positive_law(pattern, rows)) for pattern, rows in groups)
    )
