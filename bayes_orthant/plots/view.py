"""An estimate as its figures see it: axes, points to scatter, and densities that are quick."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter

from bayes_orthant.data.sample import Sample
from bayes_orthant.distributions.base import Law
from bayes_orthant.distributions.numeric import tensor_points
from bayes_orthant.distributions.particles import Particles
from bayes_orthant.estimate.base import Derived, Estimate
from bayes_orthant.plots.scales import Scale, Vector, centres, dots, scale_of
from bayes_orthant.plots.style import MOST_COLUMNS

_EXACT_CELLS, _DRAWN_CELLS = 80, 64
_DRAWS, _FEWER_DRAWS = 60_000, 15_000


@dataclass(frozen=True, eq=False)
class View:
    """What the panels of one estimate share. Its randomness is seeded, so figures repeat."""

    estimate: Estimate

    @property
    def has_data(self) -> bool:
        return not (isinstance(self.estimate, Derived) and self.estimate.is_conditional)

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
        atoms = self.estimate.atoms[:MOST_COLUMNS]
        return [scale_of(self.sample, j, atom) for j, atom in enumerate(atoms)]

    @cached_property
    def scattered(self) -> Float[np.ndarray, "dots d"]:
        """The observations, or a random part of many."""
        return self.sample.values[dots(self.sample)]

    def density(self, j: int, x: Vector) -> Vector:
        """A column's density or probabilities at coded values; at an atom, its mass."""
        if not self.slow:
            return self.estimate.marginal(j).pdf(self.estimate.schema.select([j]).decode(x))
        scale, draws = self.scales[j], self.draws[:, j]
        shares = np.array([np.mean(draws == value) for value in x])
        if scale.levels is not None:
            return shares
        edges = scale.spaced(2 * _DRAWN_CELLS + 1)
        counts = np.histogram(draws[draws > 0] if scale.zero is not None else draws, edges)[0]
        heights = gaussian_filter(counts / len(draws), 2.0) / np.diff(edges)
        return np.where(
            (x == 0) & (scale.zero is not None), shares, np.interp(x, centres(edges), heights)
        )

    def cell_masses(self, i: int, j: int) -> tuple[Vector, Vector, Float[np.ndarray, "m m"]]:
        """A grid over two columns, and each cell's share of the mass away from their atoms."""
        scales = self.scales[i], self.scales[j]
        if self.estimate.kinds == ("continuous",) * 2 and not self.slow:
            edges = [scale.spaced(_EXACT_CELLS + 1) for scale in scales]
            x, y = map(centres, edges)
            masses = np.exp(self.estimate.law.log_density(tensor_points([x, y])))
            masses = masses.reshape(len(x), len(y)) * np.outer(*map(np.diff, edges))
            inside = ~((self.sample.values == 0) & self.estimate.atoms).any(axis=1)
            share = np.average(inside, weights=self.sample.weights)
            return x, y, masses / max(share, masses.sum(), 1e-300)
        rng, draws = np.random.default_rng(0), self.draws[:, [i, j]]
        draws = draws[~((draws == 0) & [scale.zero is not None for scale in scales]).any(axis=1)]
        draws = draws + rng.uniform(-0.5, 0.5, draws.shape) * [s.kind == "count" for s in scales]
        edges = [scale.spaced(_DRAWN_CELLS + 1) for scale in scales]
        counts = np.histogram2d(draws[:, 0], draws[:, 1], edges)[0] / max(len(draws), 1)
        # The wider the law, the fewer draws a cell has, and the more its noise needs smoothing.
        ordered = np.sort(counts, axis=None)[::-1]
        sparse = ordered[np.searchsorted(np.cumsum(ordered), 0.9 * ordered.sum())] * len(draws)
        blur = np.clip(np.sqrt(30 / max(sparse, 1)), 0.6, 2.2)
        return centres(edges[0]), centres(edges[1]), gaussian_filter(counts, blur)


def _has_particles(law: Law) -> bool:
    inner = [getattr(law, name) for name in ("law", "whole") if hasattr(law, name)]
    return isinstance(law, Particles) or any(
        map(_has_particles, [*getattr(law, "laws", ()), *inner])
    )
