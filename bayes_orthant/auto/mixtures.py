"""Finite mixtures by EM. Many mixtures are fitted at once, their classes stacked in one array."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from jaxtyping import Float
from scipy.special import gammaln

from bayes_orthant.laws.base import Columns
from bayes_orthant.laws.families.continuous import ScoredMargin
from bayes_orthant.laws.gaussian_block import GaussianBlock
from bayes_orthant.laws.product_mixture import Block, ProductMixture
from bayes_orthant.numerics.arrays import quiet
from bayes_orthant.starts import Categorical, NegativeBinomial

Parameters = tuple[np.ndarray, ...]
_LEAST_SIZE = 1e-8


@dataclass(frozen=True, eq=False)
class Part(ABC):
    """How each class of a mixture models some columns of n rows."""

    columns: Columns

    @abstractmethod
    def update(self, shares: np.ndarray, sizes: np.ndarray) -> Parameters:
        """Each class's parameters, from the weight (c, n) it holds of each row, and its sum."""

    def step(self, shares: np.ndarray, sizes: np.ndarray, last: Parameters) -> Parameters:
        """A later `update`. A part with hidden cells fills them as the last parameters expect."""
        return self.update(shares, sizes)

    @abstractmethod
    def log_terms(self, parameters: Parameters) -> np.ndarray:
        """Log densities (c, n), for `NormalPart` up to a term of the row alone."""

    @abstractmethod
    def block(self, parameters: Parameters) -> Block:
        """The classes' laws."""

    def poles(self, parameters: Parameters) -> np.ndarray:
        """Which classes have an infinite density at an end; shape (c,)."""
        return np.zeros(len(parameters[0]), bool)


@dataclass(frozen=True, eq=False)
class NormalPart(Part):
    """Normal scores z (n, k), with `prior` added to each class's sums of squares."""

    margins: tuple[ScoredMargin, ...]
    z: np.ndarray
    prior: np.ndarray
    prior_size: float
    least_variances: np.ndarray

    @cached_property
    def _features(self) -> np.ndarray:
        first, second = np.triu_indices(self.z.shape[1])
        return np.hstack([self.z[:, first] * self.z[:, second], self.z, np.ones((len(self.z), 1))])

    def update(self, shares: np.ndarray, sizes: np.ndarray) -> Parameters:
        k, (first, second) = self.z.shape[1], self._pairs
        sums, squares = shares @ self._features, np.empty((len(sizes), k, k))
        squares[:, first, second] = squares[:, second, first] = sums[:, : -1 - k]
        return self._of_sums(shares, sizes[:, None, None], sums[:, -1 - k : -1], squares)

    def _of_sums(
        self, shares: np.ndarray, sizes: np.ndarray, sums: np.ndarray, squares: np.ndarray
    ) -> Parameters:
        means = sums / sizes[:, 0]
        scatter = squares - sizes * means[:, :, None] * means[:, None]
        covariances = (scatter + self.prior) / (sizes + self.prior_size)
        floors = shares @ self.least_variances / sizes[:, 0]
        return means, at_least(covariances, np.sqrt(floors + 1e-10))

    def log_terms(self, parameters: Parameters) -> np.ndarray:
        (means, covariances), (first, second) = parameters, self._pairs
        precisions = np.linalg.inv(covariances)
        linear = (precisions @ means[..., None])[..., 0]
        constant = -((linear * means).sum(axis=1) + np.linalg.slogdet(covariances)[1]) / 2
        quadratic = -precisions[:, first, second] * np.where(first == second, 0.5, 1)
        return np.hstack([quadratic, linear, constant[:, None]]) @ self._features.T

    def block(self, parameters: Parameters) -> Block:
        return GaussianBlock(self.margins, *parameters)

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, ...]:
        return np.triu_indices(self.z.shape[1])


def at_least(covariances: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Widen covariances (c, k, k) in the directions where they are under diag(floors²)."""
    scale = floors[:, :, None] * floors[:, None]
    if covariances.shape[1] == 1:
        return np.maximum(covariances, scale)
    values, vectors = np.linalg.eigh(covariances / scale)
    return (vectors * np.maximum(values, 1)[:, None]) @ vectors.mT * scale


def matrix_power(covariance: Float[np.ndarray, "k k"], power: float) -> Float[np.ndarray, "k k"]:
    """The symmetric power. Unlike Cholesky's root, it treats all columns alike."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * values**power @ vectors.T


@dataclass(frozen=True, eq=False)
class CountPart(Part):
    """Counts x (n,), negative binomial in each class."""

    x: np.ndarray

    @cached_property
    def _levels(self) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(self.x, return_inverse=True)

    def update(self, shares: np.ndarray, sizes: np.ndarray) -> Parameters:
        return self._of_sums(sizes, shares @ self.x, shares @ self.x**2)

    def _of_sums(self, sizes: np.ndarray, sums: np.ndarray, squares: np.ndarray) -> Parameters:
        # Each class also sees a tenth of a typical row, and a little dispersion, so that none is 0.
        typical = min(max(self.x.mean(), 0.1), 1.0)
        means = (sums + 0.1 * typical) / (sizes + 0.1)
        variances = squares / sizes - means**2
        return means, np.clip((variances - means) / means**2 + 0.1 / (sizes + 1), 1e-7, 50)

    def log_terms(self, parameters: Parameters) -> np.ndarray:
        (means, dispersions), (levels, inverse) = parameters, self._levels
        size, odds = 1 / dispersions[:, None], (means * dispersions)[:, None]
        table = gammaln(levels + size) - gammaln(size) + levels * np.log(odds)
        table -= gammaln(levels + 1)
        return (table - (levels + size) * np.log1p(odds))[:, inverse]

    def block(self, parameters: Parameters) -> Block:
        return NegativeBinomial(*parameters)


@dataclass(frozen=True, eq=False)
class LabelPart(Part):
    """Codes (n,) of `classes` labels; each class also sees one row's worth of all the data."""

    codes: np.ndarray
    classes: int

    @cached_property
    def _indicators(self) -> np.ndarray:
        return np.eye(self.classes)[self.codes]

    def update(self, shares: np.ndarray, sizes: np.ndarray) -> Parameters:
        return self._of_counts(sizes, shares @ self._indicators)

    def _of_counts(self, sizes: np.ndarray, counts: np.ndarray) -> Parameters:
        overall = counts.sum(axis=0) / sizes.sum() + 0.05 / self.classes  # No label is impossible.
        return ((counts + overall / overall.sum()) / (counts.sum(axis=1) + 1)[:, None],)

    def log_terms(self, parameters: Parameters) -> np.ndarray:
        return np.log(parameters[0])[:, self.codes]

    def block(self, parameters: Parameters) -> Block:
        return Categorical(*parameters)


@dataclass(frozen=True, eq=False)
class Mixtures:
    """Fitted mixtures: classes `firsts[i]` up to `firsts[i + 1]` make the i-th, their owner."""

    parts: Sequence[Part]
    parameters: list[Parameters]
    sizes: np.ndarray
    firsts: np.ndarray
    owners: np.ndarray

    def classes(self, model: int) -> slice:
        return slice(self.firsts[model], self.firsts[model + 1])

    @quiet
    def posterior(self) -> tuple[Float[np.ndarray, "c n"], Float[np.ndarray, "mixtures n"]]:
        """Each class's share of each row within its mixture, and the mixtures' log densities."""
        firsts, owner = self.firsts[:-1], self.owners
        logs = np.log(self.sizes / np.add.reduceat(self.sizes, firsts)[owner])[:, None]
        for part, fitted in zip(self.parts, self.parameters, strict=True):
            logs = logs + part.log_terms(fitted)
        # Along this axis `maximum.reduceat` is several times slower.
        peaks = np.array([logs[first:past].max(axis=0) for first, past in pairwise(self.firsts)])
        logs -= peaks[owner]
        # The floor keeps clear of subnormal numbers, which are slow.
        shares = np.exp(np.fmax(logs, -60, out=logs), out=logs)
        totals = (owner == np.arange(len(firsts))[:, None]) @ shares
        shares /= totals[owner]
        return shares, peaks + np.log(totals)

    def terms(self, classes: slice) -> ProductMixture:
        """The law of some classes, weighted by their sizes."""
        blocks = [
            part.block(tuple(array[classes] for array in parameters))
            for part, parameters in zip(self.parts, self.parameters, strict=True)
        ]
        log_weights = np.log(self.sizes[classes] / self.sizes[classes].sum())
        return ProductMixture(
            log_weights, tuple(part.columns for part in self.parts), tuple(blocks)
        )


@quiet
def fit_mixtures(
    parts: Sequence[Part],
    labels: Sequence[np.ndarray],
    weights: Float[np.ndarray, "*mixtures n"],
    steps: int,
    expected_weights: Callable[[Float[np.ndarray, "mixtures n"]], np.ndarray] | None = None,
) -> Mixtures:
    """EM from first guesses of each row's class, one (n,) array for each mixture.

    Where the rows are only points at which values may lie, `expected_weights` finds their weights
    from the mixtures' log densities. A fixed number of steps, unlike a test of convergence, makes
    the result a smooth function of the data.
    """
    counts = np.array([guess.max() + 1 for guess in labels])
    firsts, owners = np.append(0, np.cumsum(counts)), np.repeat(np.arange(len(labels)), counts)
    weights = np.broadcast_to(weights, (len(labels), len(labels[0])))[owners]
    shares = np.array(labels)[owners] == (np.arange(len(owners)) - firsts[owners])[:, None]
    shares = (shares + _LEAST_SIZE / weights.sum(axis=1, keepdims=True)) * weights
    sizes = np.maximum(shares.sum(axis=1), _LEAST_SIZE)
    fitted = Mixtures(parts, [part.update(shares, sizes) for part in parts], sizes, firsts, owners)
    for _ in range(steps):
        shares, logs = fitted.posterior()
        shares *= weights if expected_weights is None else expected_weights(logs)[owners]
        sizes = np.maximum(shares.sum(axis=1), _LEAST_SIZE)
        pairs = zip(parts, fitted.parameters, strict=True)
        fitted = Mixtures(
            parts, [part.step(shares, sizes, last) for part, last in pairs], sizes, firsts, owners
        )
    return fitted
