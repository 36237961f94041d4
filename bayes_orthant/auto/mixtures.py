"""Finite mixtures by EM. Many mixtures are fitted at once, their classes stacked in one array."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.special import digamma, gammaln

from bayes_orthant.distributions.base import Columns
from bayes_orthant.distributions.gaussian_block import GaussianBlock
from bayes_orthant.distributions.margin_block import MarginBlock
from bayes_orthant.distributions.product_mixture import Block, ProductMixture
from bayes_orthant.starts import Categorical, Gamma, NegativeBinomial
from bayes_orthant.starts.continuous import ScoredMargin

Parameters = tuple[np.ndarray, ...]
_LEAST_SIZE = 1e-8


@dataclass(frozen=True, eq=False)
class Part(ABC):
    """How each class of a mixture models some columns of n rows."""

    columns: Columns

    @abstractmethod
    def update(self, shares: np.ndarray, sizes: np.ndarray) -> Parameters:
        """Each class's parameters, from the weight (c, n) it holds of each row, and its sum."""

    @abstractmethod
    def log_terms(self, parameters: Parameters) -> np.ndarray:
        """Log densities (c, n), up to a term of the row alone."""

    @abstractmethod
    def block(self, parameters: Parameters) -> Block:
        """The classes' laws."""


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
        sums, sizes = shares @ self._features, sizes[:, None, None]
        means = sums[:, -1 - k : -1] / sizes[:, 0]
        squares = np.empty((len(sums), k, k))
        squares[:, first, second] = squares[:, second, first] = sums[:, : -1 - k]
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


@dataclass(frozen=True, eq=False)
class GammaPart(Part):
    """Positive values x (n,), with each class's shape kept between two bounds (c,)."""

    x: np.ndarray
    prior: float
    least_spread: float
    least_shapes: np.ndarray
    most_shapes: np.ndarray

    @cached_property
    def _unit(self) -> float:
        return float(np.median(self.x))

    @cached_property
    def _features(self) -> np.ndarray:
        return np.stack([self.x / self._unit, np.log(self.x / self._unit), np.ones(len(self.x))])

    def update(self, shares: np.ndarray, sizes: np.ndarray) -> Parameters:
        means, log_means, _ = self._features @ shares.T / sizes
        means = np.maximum(means, 1e-300)
        gap = np.maximum(np.log(means) - log_means + self.prior / (2 * sizes), 1e-10)
        shapes = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
        shapes *= (np.log(shapes) - digamma(shapes)) / gap
        if self.least_spread:
            shapes = np.minimum(shapes**0.5, means * self._unit / self.least_spread) ** 2
        return np.clip(shapes, self.least_shapes, self.most_shapes), means

    def log_terms(self, parameters: Parameters) -> np.ndarray:
        shapes, means = parameters
        rates = shapes / means
        constant = shapes * np.log(rates) - gammaln(shapes)
        return np.stack([-rates, shapes, constant], axis=1) @ self._features

    def block(self, parameters: Parameters) -> Block:
        shapes, means = parameters
        return MarginBlock(Gamma(shapes, means * self._unit / shapes))


@dataclass(frozen=True, eq=False)
class CountPart(Part):
    """Counts x (n,), negative binomial in each class."""

    x: np.ndarray

    @cached_property
    def _levels(self) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(self.x, return_inverse=True)

    def update(self, shares: np.ndarray, sizes: np.ndarray) -> Parameters:
        # A tenth of a typical row keeps a class of zeros from ruling out every other count.
        typical = min(max(self.x.mean(), 0.1), 1.0)
        means = (shares @ self.x + 0.1 * typical) / (sizes + 0.1)
        variances = shares @ self.x**2 / sizes - means**2
        return means, np.clip((variances - means) / means**2 + 0.1 / (sizes + 1), 1e-7, 50)

    def log_terms(self, parameters: Parameters) -> np.ndarray:
        (means, dispersions), (levels, inverse) = parameters, self._levels
        size, odds = 1 / dispersions[:, None], (means * dispersions)[:, None]
        table = gammaln(levels + size) - gammaln(size) + levels * np.log(odds)
        return (table - (levels + size) * np.log1p(odds))[:, inverse]

    def block(self, parameters: Parameters) -> Block:
        return MarginBlock(NegativeBinomial(*parameters))


@dataclass(frozen=True, eq=False)
class LabelPart(Part):
    """Codes (n,) of `classes` labels; each class also sees one row's worth of all the data."""

    codes: np.ndarray
    classes: int

    @cached_property
    def _indicators(self) -> np.ndarray:
        return np.eye(self.classes)[self.codes]

    def update(self, shares: np.ndarray, sizes: np.ndarray) -> Parameters:
        counts = shares @ self._indicators
        overall = counts.sum(axis=0) / sizes.sum() + 0.05 / self.classes
        return ((counts + overall / overall.sum()) / (counts.sum(axis=1) + 1)[:, None],)

    def log_terms(self, parameters: Parameters) -> np.ndarray:
        return np.log(parameters[0])[:, self.codes]

    def block(self, parameters: Parameters) -> Block:
        return MarginBlock(Categorical(*parameters))


@dataclass(frozen=True, eq=False)
class Mixtures:
    """Fitted mixtures: classes `firsts[i]` up to `firsts[i + 1]` make the i-th."""

    parts: Sequence[Part]
    parameters: list[Parameters]
    sizes: np.ndarray
    firsts: np.ndarray

    def classes(self, model: int) -> slice:
        return slice(self.firsts[model], self.firsts[model + 1])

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


def fit_mixtures(
    parts: Sequence[Part], labels: Sequence[np.ndarray], weights: np.ndarray, steps: int
) -> Mixtures:
    """EM from first guesses of each row's class, one (n,) array for each mixture.

    `weights` has shape (n,), or a row for each mixture. A fixed number of steps, unlike a test of
    convergence, makes the result a smooth function of the data.
    """
    counts = np.array([guess.max() + 1 for guess in labels])
    firsts = np.append(0, np.cumsum(counts))
    models = [slice(*ends) for ends in pairwise(firsts)]
    weights = np.broadcast_to(weights, (len(labels), len(labels[0])))
    shares = np.vstack(
        [
            (guess == np.arange(count)[:, None]) * row + _LEAST_SIZE * row / row.sum()
            for guess, count, row in zip(labels, counts, weights, strict=True)
        ]
    )
    member = np.repeat(np.eye(len(labels)), counts, axis=1)
    owner = np.repeat(np.arange(len(labels)), counts)
    for step in range(steps + 1):
        sizes = np.maximum(shares.sum(axis=1), _LEAST_SIZE)
        parameters = [part.update(shares, sizes) for part in parts]
        if step == steps:
            break
        logs = parts[0].log_terms(parameters[0])
        for part, fitted in zip(parts[1:], parameters[1:], strict=True):
            logs += part.log_terms(fitted)
        logs += np.log(sizes)[:, None]
        for classes in models:
            logs[classes] -= logs[classes].max(axis=0)
        shares = np.exp(np.maximum(logs, -60, out=logs), out=logs)
        shares *= (weights / (member @ shares))[owner]
    return Mixtures(parts, parameters, sizes, firsts)
