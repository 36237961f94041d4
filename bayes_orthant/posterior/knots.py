"""The normalised estimate at every draw of a product kernel's bandwidths.

A term's mass is a product over the columns. Each factor is found by quadrature at a few knots of t,
and interpolated in between.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from bayes_orthant.bandwidth.base import Problem
from bayes_orthant.bandwidth.priors import Prior, bandwidths_at, representable
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.laws.kernel_block import KernelBlock
from bayes_orthant.numerics.arrays import quiet
from bayes_orthant.numerics.masses import log_total
from bayes_orthant.numerics.quadrature import sobol
from bayes_orthant.posterior.observations import on_point_masses
from bayes_orthant.posterior.predictive import Predictive

_KNEE, _STEP, _KNOTS = 4.0, 0.08, (6, 40)  # knots are even in asinh((t − its median)/knee)
_NO_MASS = -1e3
_POINTS, _CANDIDATES = 2**14, 8  # under a dependent start: for the masses, and for each replicate


@dataclass(frozen=True, eq=False)
class _Knots:
    """One column's bumps at each knot, and where among the knots each draw lies."""

    bumps: list[KernelBlock]
    places: Float[np.ndarray, "k q"]
    data: Float[np.ndarray, " n"]
    free: Bool[np.ndarray, " n"]  # the data that are not on a point mass, and so have a bump

    @staticmethod
    def of(
        problem: Problem, c: int, prior: Prior, t: Float[np.ndarray, "k q"], free: np.ndarray
    ) -> "_Knots":
        """A bump of infinite mass ends the knots, and leaves the draws beyond at the last."""
        data, start = problem.data[:, c], problem.start
        margins = None if start is None else start.independent().margins
        t = t.clip(*representable([prior]))
        middle = np.median(t)
        v = np.arcsinh((t - middle) / _KNEE)
        count = int(np.clip(np.ptp(v) / _STEP + 2, *_KNOTS))
        knots = np.linspace(v.min(), v.max() + 1e-6, count)
        bumps = []
        for h in bandwidths_at((prior,), middle + _KNEE * np.sinh(knots)[:, None]):
            margin = margins[c] if margins else None
            block = KernelBlock(problem.kernel.factors[c], data[free], np.array(h[0]), margin)
            if free.any() and not (block.log_sizes < np.inf).all():
                break
            bumps.append(block)
        places = np.interp(v, knots, np.arange(count))
        return _Knots(bumps, places.clip(max=len(bumps) - 1), data, free)

    @cached_property
    def log_sizes(self) -> Float[np.ndarray, "knots n"]:
        sizes = np.zeros((len(self.bumps), len(self.free)))
        if self.free.any():
            sizes[:, self.free] = [block.log_sizes for block in self.bumps]
        return sizes.clip(_NO_MASS)

    def basis(self, draws: slice) -> Float[np.ndarray, "k q knots"]:
        """The weights of the knots in a cubic spline, at some draws."""
        from scipy.interpolate import CubicSpline

        count = len(self.bumps)
        return CubicSpline(np.arange(count), np.eye(count))(self.places[draws])

    def quantiles(self, knots: np.ndarray, terms: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Of these data's bumps at these knots; a datum on a point mass stays there."""
        knots, terms, levels = np.broadcast_arrays(knots, terms, levels)
        x, among_free = self.data[terms], np.cumsum(self.free) - 1
        for knot in np.unique(knots[self.free[terms]]):
            here = (knots == knot) & self.free[terms]
            x[here] = self.bumps[knot].quantile(among_free[terms[here]], levels[here, None])[:, 0]
        return x


class ByKnots(Predictive):
    """For k draws of t."""

    def __init__(self, estimate: KernelEstimate, t: Float[np.ndarray, "k q d"]):
        super().__init__(estimate, *t.shape[:2])
        fixed = on_point_masses(estimate, self.problem.data)
        self.columns = [
            _Knots.of(self.problem, c, prior, t[..., c], ~fixed[:, c])
            for c, prior in enumerate(estimate.selection.priors or ())
        ]

    @property
    def has_mass(self) -> bool:
        return all(len(column.bumps) > 1 for column in self.columns)

    def _draw(self, rng: np.random.Generator, sets: np.ndarray, terms: np.ndarray) -> np.ndarray:
        # Rounding at random gives each draw the right log h on average.
        knots = [(c.places[:, sets] + rng.random(terms.shape)).astype(int) for c in self.columns]
        chosen, best = np.zeros((*terms.shape, len(knots))), np.full(terms.shape, -np.inf)
        for _ in range(_CANDIDATES if self._is_dependent else 1):
            pairs = zip(self.columns, knots, strict=True)
            x = np.stack([c.quantiles(at, terms, rng.random(terms.shape)) for c, at in pairs], -1)
            scores = self._log_dependence(x) + rng.gumbel(size=terms.shape)
            chosen, best = np.where((scores >= best)[..., None], x, chosen), np.fmax(scores, best)
        return chosen

    def _log_terms(self, draws: slice) -> Float[np.ndarray, "k q n"]:
        basis = np.concatenate([column.basis(draws) for column in self.columns], axis=2)
        return np.tensordot(basis, self._table, 1) - self.problem.log_start

    @cached_property
    def _table(self) -> Float[np.ndarray, "knots n"]:
        """The columns' log sizes, one under the other.

        A dependent start adds the mean over each term of its ratio to its own margins. The log of
        that is taken as additive in the columns' t, about their medians.
        """
        sizes = [column.log_sizes for column in self.columns]
        if not self._is_dependent:
            return np.vstack(sizes)
        (n, d), rng = self.problem.data.shape, np.random.default_rng(0)
        count = 1 << max(_POINTS // n, 16).bit_length() - 1
        levels = (sobol(count, d, rng) + rng.random((n, 1, d))) % 1
        terms = np.arange(n)[:, None]

        def points(c: int, knot: float) -> Float[np.ndarray, "n count"]:
            return self.columns[c].quantiles(np.array(round(knot)), terms, levels[..., c])

        def log_mean(columns: list[np.ndarray]) -> Float[np.ndarray, " n"]:
            logs = self._log_dependence(np.stack(columns, axis=-1))
            return (log_total(logs) - np.log(count)).clip(_NO_MASS)

        middle = [points(c, np.median(column.places)) for c, column in enumerate(self.columns)]
        common = log_mean(middle) * (d - 1) / d
        return np.array(
            [
                row + log_mean([*middle[:c], points(c, knot), *middle[c + 1 :]]) - common
                for c in range(d)
                for knot, row in enumerate(sizes[c])
            ]
        )

    @property
    def _is_dependent(self) -> bool:
        return self.problem.start is not None and self.problem.start.margins is None

    @quiet
    def _log_dependence(self, x: Float[np.ndarray, "*k d"]) -> Float[np.ndarray, "*k"]:
        start, atoms = self.problem.start, self.problem.kernel.atoms
        if start is None or start.margins is not None:
            return np.zeros(x.shape[:-1])
        logs = start.logpdf(x, atoms) - start.independent().logpdf(x, atoms)
        return np.where(logs < np.inf, logs, -np.inf)
