"""An estimate as its figures see it: axes, points to scatter, and densities that are quick."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.ndimage import gaussian_filter

from bayes_orthant.data.cells import Cells, Steps, turnbull
from bayes_orthant.data.sample import Sample
from bayes_orthant.estimate.base import Derived, Estimate
from bayes_orthant.laws.base import Law
from bayes_orthant.laws.numeric import tensor_points
from bayes_orthant.laws.particles import Particles
from bayes_orthant.plots.scales import Scale, Vector, centres, dots, scale_of
from bayes_orthant.plots.style import MOST_COLUMNS

_EXACT_ROWS, _EXACT_CELLS, _DRAWN_CELLS = 3000, 80, 64
_DRAWS, _FEWER_DRAWS = 60_000, 15_000


@dataclass(frozen=True, eq=False)
class View:
    """What the panels of one estimate share. Its randomness is seeded, so figures repeat."""

    estimate: Estimate

    @property
    def has_data(self) -> bool:
        return not self.estimate.is_conditional

    @cached_property
    def slow(self) -> bool:
        """Whether each point of a marginal density would take a sum over thousands of others."""
        whole = len(self.estimate.columns) == 1 and not isinstance(self.estimate, Derived)
        return not whole and _has_particles(self.estimate.law)

    @cached_property
    def draws(self) -> Float[np.ndarray, "size d"]:
        """Coded draws from the estimate."""
        size = _FEWER_DRAWS if self.slow else _DRAWS
        return self.estimate.law.sample(np.random.default_rng(0), size)

    @cached_property
    def sample(self) -> Sample:
        """The data, or draws where the estimate has none of its own."""
        if self.has_data:
            return self.estimate.data
        return Sample(self.estimate.schema, self.draws[:2000], np.ones(2000))

    @cached_property
    def scales(self) -> list[Scale]:
        return [
            scale_of(self.sample, j, self.point_masses[j], self.estimate.bounds[j])
            for j in range(min(len(self.estimate.columns), MOST_COLUMNS))
        ]

    def cells(self, j: int) -> Cells:
        """A column's distinct rows, with their limits as they were given."""
        return self.sample.recording[j].stated

    @cached_property
    def steps(self) -> list[Steps]:
        """Each column's step estimate, given that a value could have been seen."""
        return [turnbull(self.cells(j)) for j in range(len(self.scales))]

    def reached(self, j: int) -> tuple[float, float]:
        """The chance of that condition, which only the estimate can tell, and that of more."""
        if not (cells := self.cells(j)).is_truncated:
            return 1.0, 0.0
        ends = np.array([[cells.entry.min() or -1], [min(cells.top.max(), 1e300)]])
        entering, leaving = self.estimate.marginal(j).law.probability(ends, above=True)
        return float(entering - leaving), float(leaving)

    @cached_property
    def point_masses(self) -> list[dict[float, float]]:
        """For each column, the probability of each coded value that has a mass of its own."""
        found = self.estimate.point_masses
        return [
            dict(zip(points, found[name].values(), strict=True)) if points else {}
            for name, points in zip(self.estimate.columns, self.estimate.points, strict=True)
        ]

    @cached_property
    def scattered(self) -> Int[np.ndarray, " dots"]:
        """The observations, or a random part of many."""
        return dots(self.sample)

    def known(self, i: int, j: int) -> Bool[np.ndarray, " n"]:
        """The rows whose values in two columns are exact."""
        exact = self.sample.boxes.exact
        return exact[:, i] & exact[:, j]

    def density(self, j: int, x: Vector) -> Vector:
        """A column's density or probabilities at coded values, away from its point masses."""
        scale = self.scales[j]
        # A table's draws are needed anyway, and give its bars to a pixel without compiling a sum.
        if not (self.slow or (len(self.scales) > 2 and scale.levels is not None)):
            return self.estimate.marginal(j).pdf(self.estimate.schema.select([j]).decode(x))
        draws = self.draws[:, j]
        if scale.levels is not None or not x.any():
            return np.array([np.mean(draws == value) for value in x])
        edges = scale.spaced(2 * _DRAWN_CELLS + 1)
        counts = np.histogram(draws[~np.isin(draws, scale.points)], edges)[0]
        heights = gaussian_filter(counts / len(draws), 2.0) / np.diff(edges)
        return np.interp(x, centres(edges), heights)

    def contours(
        self, i: int, j: int, shares: Sequence[float]
    ) -> tuple[Vector, Vector, Float[np.ndarray, "x y"], list[float]]:
        """A grid over two columns, their density on it, and its highest-density regions' levels.

        The shares are of the mass away from the point masses. A level is 0 if its region is
        larger than the grid.
        """
        scales, estimate = (self.scales[i], self.scales[j]), self.estimate
        exact = estimate.kinds == ("continuous",) * 2 and not self.slow
        if exact and len(self.sample.values) <= _EXACT_ROWS and not any(s.points for s in scales):
            x, y = (centres(scale.spaced(_EXACT_CELLS + 1)) for scale in scales)
            density = np.exp(estimate.law.log_density(tensor_points([x, y]))).reshape(len(x), -1)
            return x, y, density, [float(estimate.hdr(share).threshold) for share in shares]
        rng, draws = np.random.default_rng(0), self.draws[:, [i, j]]
        apart = np.isin(draws[:, 0], scales[0].points) | np.isin(draws[:, 1], scales[1].points)
        draws = draws[~apart]
        draws = draws + rng.uniform(-0.5, 0.5, draws.shape) * [s.kind == "count" for s in scales]
        edges = [scale.spaced(_DRAWN_CELLS + 1) for scale in scales]
        masses = np.histogram2d(draws[:, 0], draws[:, 1], edges)[0] / max(len(draws), 1)
        # The wider the law, the fewer draws a cell has, and the more its noise needs smoothing.
        ordered = np.sort(masses, axis=None)[::-1]
        sparse = ordered[np.searchsorted(np.cumsum(ordered), 0.9 * ordered.sum())] * len(draws)
        blur = np.clip(np.sqrt(30 / max(sparse, 1)), 0.6, 2.2)
        density = gaussian_filter(masses, blur) / np.outer(*map(np.diff, edges))
        order = np.argsort(-density, axis=None)
        last = np.searchsorted(np.cumsum(masses.flat[order]), shares)
        levels = np.append(density.flat[order], 0)[last]
        return centres(edges[0]), centres(edges[1]), density, levels.tolist()


def _has_particles(law: Law) -> bool:
    inner = [getattr(law, name) for name in ("law", "whole") if hasattr(law, name)]
    return isinstance(law, Particles) or any(
        map(_has_particles, [*getattr(law, "laws", ()), *inner])
    )
