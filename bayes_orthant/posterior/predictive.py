"""The normalised kernel estimate at every draw of its bandwidths: its density, and replicates.

The estimate is a mixture with a term for each datum, whose mass is a product over the columns.
Each factor is found by quadrature at a few knots of t, and interpolated in between.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_orthant.bandwidth.base import Problem
from bayes_orthant.bandwidth.priors import Prior, bandwidths_at, representable
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.laws.kernel_block import KernelBlock
from bayes_orthant.numerics.arrays import quiet
from bayes_orthant.numerics.masses import blocks, choose, log_total
from bayes_orthant.numerics.progress import progress
from bayes_orthant.numerics.quadrature import sobol
from bayes_orthant.posterior.observations import on_point_masses
from bayes_orthant.sums.leave_one_out import leave_one_out

_KNEE, _STEP, _KNOTS = 4.0, 0.08, (6, 40)  # knots are even in asinh((t − its median)/knee)
_NO_MASS = -1e3
_POINTS, _CANDIDATES = 2**14, 8  # under a dependent start: for the masses, and for each replicate


def raw_leave_one_out(
    problem: Problem, rows: Int[np.ndarray, " m"], h: Float[np.ndarray, "k q d"]
) -> Float[np.ndarray, "k m"]:
    """log f_{-i,h}(X_i) at the rows, for k draws of one h for all of them or one for each."""
    estimator, parts = (problem.weights, problem.log_start), []
    for some in blocks(len(h), len(rows) * h.shape[2]):
        each = np.broadcast_to(h[some], (len(h[some]), len(rows), h.shape[2]))
        flat, left_out = each.reshape(-1, h.shape[2]), np.tile(rows, len(each))
        logs = leave_one_out(
            problem.kernel, problem.data, flat, *estimator, owner="target", rows=left_out
        )
        parts.append(np.reshape(logs, each.shape[:2]))
    return np.concatenate(parts)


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


class Predictive:
    """The estimate f_h/C(h), for k draws of t that are each one set (q = 1) or one for each row."""

    def __init__(self, estimate: KernelEstimate, t: Float[np.ndarray, "k q d"]):
        self.problem = problem = estimate.problem
        fixed = on_point_masses(estimate, problem.data)
        self.columns = [
            _Knots.of(problem, c, prior, t[..., c], ~fixed[:, c])
            for c, prior in enumerate(estimate.selection.priors or ())
        ]
        patterns = np.where(fixed, problem.data, -1)
        self.patterns = np.unique(patterns, axis=0, return_inverse=True)[1].ravel()

    @property
    def has_mass(self) -> bool:
        """Whether the estimate's mass is finite."""
        return all(len(column.bumps) > 1 for column in self.columns)

    @quiet
    def log_masses(self, rows: Int[np.ndarray, " m"]) -> Float[np.ndarray, "k m"]:
        """What the log of each row's raw leave-one-out density exceeds the normalised one by.

        As in the estimate, each pattern of point masses is normalised apart, at its frequency.
        """
        weights, taken = self.problem.weights, np.minimum(self.problem.weights[rows], 1)
        logs = np.empty((len(self.columns[0].places), len(rows)))
        for some in self._blocks("Normalising"):
            masses = self._log_terms(some)
            for pattern in np.unique(self.patterns[rows]):
                alike = self.patterns == pattern
                here = alike[rows]
                own = masses[:, here] if masses.shape[1] > 1 else masses
                places = np.cumsum(alike)[rows[here]] - 1
                totals = _log_totals_without(own[..., alike], weights[alike], places, taken[here])
                logs[some, here] = totals - np.log(weights[alike].sum() - taken[here])
        return logs

    def sample(
        self, rng: np.random.Generator, sets: Int[np.ndarray, " m"]
    ) -> Float[np.ndarray, "k m d"]:
        """For each draw a point under each of these sets of bandwidths."""
        weights, parts = self.problem.weights, []
        for some in self._blocks("Replicating"):
            logs = self._log_terms(some) + np.log(weights)
            for pattern in np.unique(self.patterns):
                alike = self.patterns == pattern
                excess = log_total(logs[..., alike]) - np.log(weights[alike].sum())
                logs[..., alike] -= excess[..., None]
            k, q, n = logs.shape
            which = (q * np.arange(k)[:, None] + sets).ravel()
            terms = choose(np.exp(logs).reshape(-1, n), which, rng.random(len(which)))[0]
            parts.append(terms.reshape(k, -1))
        terms = np.concatenate(parts)
        # Rounding at random gives each draw the right log h on average.
        knots = [(c.places[:, sets] + rng.random(terms.shape)).astype(int) for c in self.columns]
        chosen, best = np.zeros((*terms.shape, len(knots))), np.full(terms.shape, -np.inf)
        for _ in range(_CANDIDATES if self._is_dependent else 1):
            pairs = zip(self.columns, knots, strict=True)
            x = np.stack([c.quantiles(at, terms, rng.random(terms.shape)) for c, at in pairs], -1)
            scores = self._log_dependence(x) + rng.gumbel(size=terms.shape)
            chosen, best = np.where((scores >= best)[..., None], x, chosen), np.fmax(scores, best)
        return chosen

    def _blocks(self, description: str) -> Iterable[slice]:
        k, q = self.columns[0].places.shape
        return progress(list(blocks(k, q * max(len(self.problem.data), _KNOTS[1]))), description)

    def _log_terms(self, draws: slice) -> Float[np.ndarray, "k q n"]:
        """The log mass of one unit of each datum."""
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


def _log_totals_without(
    logs: Float[np.ndarray, "k q n"],
    weights: Float[np.ndarray, " n"],
    rows: Int[np.ndarray, " m"],
    taken: Float[np.ndarray, " m"],
) -> Float[np.ndarray, "k m"]:
    """log Σ_j w_j exp(logs_j), with so much taken from the weight of each of the rows."""
    top, heaviest = logs.max(axis=2), logs.argmax(axis=2)
    masses = np.exp(logs - top[..., None])
    # The heaviest term is added last, because subtracting it from a total would cancel.
    np.put_along_axis(masses, heaviest[..., None], 0, axis=2)
    own = masses[:, np.arange(len(rows)) % logs.shape[1], rows]
    others = (masses @ weights - taken * own).clip(0)
    return top + np.log(others + (weights[heaviest] - taken * (heaviest == rows)))
