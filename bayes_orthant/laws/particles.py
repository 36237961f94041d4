"""Laws of three or more columns that do not factorise, integrated by weighted points."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
from jaxtyping import Float

from bayes_orthant.data.rows import collapse
from bayes_orthant.errors import ConvergenceWarning, warn
from bayes_orthant.laws.base import Columns, Moments, Points
from bayes_orthant.laws.grids import Line, Plane
from bayes_orthant.laws.kernel_block import KernelBlock
from bayes_orthant.laws.numeric import Integrand, Numeric, tensor_points
from bayes_orthant.laws.product_mixture import ProductMixture
from bayes_orthant.numerics.masses import blocks, log_total, unit_masses
from bayes_orthant.numerics.quadrature import sobol

_SCRAMBLES = 8
_MAX_LATTICE = 1 << 18
_MOST_TRIES = 2000  # for each draw by rejection


def numeric_law(integrand: Integrand) -> Numeric:
    """The law in proportion to a function, by the best rule for its number of columns."""
    return {1: Line, 2: Plane}.get(len(integrand.axes), Particles)(integrand)


@dataclass(frozen=True, eq=False)
class Particles(Numeric):
    """A whole lattice where discrete columns allow it; else scrambled Sobol draws of the guide."""

    @cached_property
    def _guide(self) -> ProductMixture:
        return self.integrand.guide()

    @cached_property
    def _lattice(self) -> list[tuple[np.ndarray, np.ndarray]] | None:
        """Each column's nodes and log weights, without those that the guide never nears."""
        if any(axis.kind == "continuous" for axis in self.integrand.axes):
            return None
        rules = []
        for column, axis in enumerate(self.integrand.axes):
            logs = self._guide.marginal((column,)).log_density(axis.nodes[:, None])
            near = logs + axis.log_weights > -32
            rules.append((axis.nodes[near], axis.log_weights[near]))
        return rules if np.prod([float(len(rule[0])) for rule in rules]) <= _MAX_LATTICE else None

    def _rule(self, columns: Columns, size: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        if self._lattice is not None:
            nodes, log_weights = zip(*(self._lattice[column] for column in columns), strict=True)
            return tensor_points(list(nodes)), tensor_points(list(log_weights)).sum(axis=1)
        guide = self._guide.marginal(columns)
        levels = sobol(size, 1 + len(columns), seed)
        terms, bumps = guide.terms_at(levels[:, 0]), cast(tuple[KernelBlock, ...], guide.parts)
        draws = np.hstack([b.quantile(terms, levels[:, [1 + j]]) for j, b in enumerate(bumps)])
        points, counts, _ = collapse(draws, np.ones(size))
        return points, np.log(counts / size) - guide.log_density(points)

    @cached_property
    def _cloud(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points, their masses, and the log integral by each scramble."""
        if self.integrand.cloud is not None:
            x, masses = self.integrand.cloud()
            parts = [log_total(part, axis=None) for part in np.hsplit(masses, _SCRAMBLES)]
            x = x.reshape(-1, self.dimension)
            return x, unit_masses(masses.ravel()), np.add(parts, np.log(_SCRAMBLES))
        size = 1 << int(np.clip(np.log2(4e7 / self.integrand.cost), 10, 14))
        points, logs = [], []
        for seed in range(1 if self._lattice is not None else _SCRAMBLES):
            nodes, log_weights = self._rule(tuple(range(self.dimension)), size, seed)
            points.append(nodes)
            logs.append(self.integrand.log_function(nodes) + log_weights)
        totals = np.array([log_total(scramble) for scramble in logs])
        return np.concatenate(points), unit_masses(np.concatenate(logs)), totals

    @property
    def log_mass(self) -> float:
        totals = self._cloud[2]
        return float(log_total(totals) - np.log(len(totals)))

    @property
    def error(self) -> float:
        ratios = np.exp(self._cloud[2] - self.log_mass)
        return float(ratios.std(ddof=1) / np.sqrt(len(ratios))) if len(ratios) > 1 else 1e-9

    def rule(self, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
        if len(columns) == 1 and self._lattice is None:
            return super().rule(columns)
        return self._rule(columns, 4096, seed=0)

    def of(self, integrand: Integrand) -> Numeric:
        return numeric_law(integrand)

    def probability(self, x: Points, above: bool) -> Float[np.ndarray, " m"]:
        points, masses, _ = self._cloud
        result = np.empty(len(x))
        for rows in blocks(len(x), len(points)):
            inside = np.ones((len(x[rows]), len(points)), bool)
            for column in range(self.dimension):
                inside &= (points[:, column] > x[rows, column, None]) == above
            result[rows] = inside @ masses
        return result

    def moments(self) -> Moments:
        points, masses, _ = self._cloud
        mean = masses @ points
        covariance = (masses * (points - mean).T) @ (points - mean)
        # Finitely many points cannot show divergence; the guide has the same tails.
        guide_mean, guide_covariance = self._guide.moments()
        mean = np.where(np.isinf(guide_mean), np.inf, mean)
        return mean, np.where(np.isinf(guide_covariance), np.inf, covariance)

    def sample(self, rng: np.random.Generator, size: int) -> Points:
        points, masses, _ = self._cloud
        if self._lattice is not None:
            return points[rng.choice(len(points), size, p=masses)]
        # Rejection from the guide, under a bound that holds on all but 0.1% of the mass.
        probe = points[rng.choice(len(points), 4096, p=masses)]
        bound = max(np.quantile(self._log_ratio(probe), 0.999), 0.0)
        accepted, tries = np.empty((0, self.dimension)), _MOST_TRIES * (size + 16)
        while len(accepted) < size and tries > 0 and bound < np.log(_MOST_TRIES / 2):
            count = min(int(1.2 * (size - len(accepted)) * np.exp(bound)) + 16, 1 << 18)
            draws, tries = self._guide.sample(rng, count), tries - count
            keep = self._log_ratio(draws) - bound > -rng.exponential(size=count)
            accepted = np.concatenate([accepted, draws[keep]])
        if len(accepted) >= size:
            return accepted[:size]
        warn(
            f"The draws are resampled from about {1 / (masses @ masses):.0f} points, and will "
            "repeat. For exact draws use an independent start, or the default fit.",
            ConvergenceWarning,
        )
        return points[rng.choice(len(points), size, p=masses)]

    def _log_ratio(self, x: np.ndarray) -> np.ndarray:
        return self.log_density(x) - self._guide.log_density(x)
