"""Cells as points: the nodes on which a density is scored, and weighted ones for a kernel."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from bayes_orthant.data.cells import Cells, turnbull
from bayes_orthant.data.rows import quantiles
from bayes_orthant.numerics.masses import safe_log
from bayes_orthant.numerics.quadrature import gauss
from bayes_orthant.starts import Margin

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_ORDER = 3  # nodes on a panel
# On a panel under this many interquartile ranges, over n^(1/4), one node will do; and two.
_THIN = (0.3, 1.8)
_LOG_NOTHING = -200.0  # far from subnormal numbers, which are slow
# The tails of a mesh reach this far in log x.
_REACH = 60.0
_MOST_POINTS = 256  # for all the intervals together
# A family can put nearly all of its mass under the lowest entry, on no evidence.
_MOST_HIDDEN = 0.9


@dataclass(frozen=True, eq=False)
class Grid:
    """The exact rows' values, followed by Gauss nodes on panels that no cell's edge cuts.

    Attributes:
        cells: with the exact rows first.
        log_weights: of the quadrature; 0 at an exact value.
        cover: for each other row, which Gauss nodes lie in its cell.
        windows: for each entry and top, which Gauss nodes lie between them. It is empty where the
            nodes do not span the support, and densities must then have mass 1.
        window_of: each row's window.
    """

    cells: Cells
    nodes: Float[np.ndarray, " nodes"]
    log_weights: Float[np.ndarray, " nodes"]
    cover: "Float[np.ndarray, 'others gauss'] | csr_array"
    windows: Float[np.ndarray, "windows gauss"]
    window_of: np.ndarray

    @staticmethod
    def of(
        cells: Cells, mesh: Float[np.ndarray, " k"], shift: float, spanning: bool = False
    ) -> "Grid":
        """Panels between the mesh and the cells' edges, with Gauss's rule in log(x + shift).

        Only panels inside a cell get nodes, unless rows are truncated or the grid is `spanning`.
        """
        lower, upper = cells.lower[~cells.exact], cells.upper[~cells.exact]
        edges = np.unique(
            np.concatenate([[0, cells.high], mesh, lower, upper, cells.entry, cells.top])
        )
        edges = edges[(edges >= 0) & (edges <= min(cells.high, 1e300))]
        low, high = edges[:-1], edges[1:]
        cover = (lower[:, None] <= low) & (high <= upper[:, None])
        windows, window_of = cells.windows
        if not (spanning or cells.is_truncated):
            used = cover.any(axis=0)
            low, high, cover, windows = low[used], high[used], cover[:, used], windows[:0]
        lengths = np.log1p((high - low) / (low + shift))
        logs, weights = gauss(0.0, lengths, _ORDER)
        unit = _panel_unit(cells, shift)
        for order in (2, 1):
            if (thin := lengths < _THIN[order - 1] * unit).any():
                logs[thin, :order], weights[thin, :order] = gauss(0.0, lengths[thin], order)
                weights[thin, order:] = 0
        panel, which = np.nonzero(weights)
        nodes = low[panel] + (low[panel] + shift) * np.expm1(logs[panel, which])
        exact = cells.lower[cells.exact]
        return Grid(
            cells,
            np.append(exact, nodes),
            np.append(0 * exact, safe_log(weights[panel, which] * (nodes + shift))),
            _matrix(cover[:, panel]),
            ((windows[:, :1] <= low[panel]) & (high[panel] <= windows[:, 1:])).astype(float),
            window_of,
        )

    @cached_property
    def covering(self) -> "Float[np.ndarray, 'gauss others'] | csr_array":
        """The transpose of `cover`, which is slow to make if sparse."""
        return self.cover.T

    @cached_property
    def entering(self) -> Float[np.ndarray, " windows"]:
        """The observations that were seen in each window."""
        return np.bincount(self.window_of, self.cells.weights)

    @cached_property
    def n_exact(self) -> int:
        return len(self.cells.lower) - self.cover.shape[0]

    def masses(self, log_density: Float[np.ndarray, "nodes k"]) -> Float[np.ndarray, "gauss k"]:
        """What each Gauss node adds to an integral. It is never 0, so that cells can divide it."""
        logs = log_density[self.n_exact :] + self.log_weights[self.n_exact :, None]
        return np.exp(np.fmax(logs, _LOG_NOTHING))

    def log_likelihoods(
        self, log_density: Float[np.ndarray, "nodes k"]
    ) -> Float[np.ndarray, "rows k"]:
        """`Cells.log_likelihoods` by quadrature, for k densities at once."""
        masses = self.masses(log_density)
        logs = np.concatenate([log_density[: self.n_exact], np.log(self.cover @ masses)])
        return logs - np.log(self.windows @ masses)[self.window_of] if len(self.windows) else logs

    def expected_counts(
        self, log_density: Float[np.ndarray, "nodes k"]
    ) -> Float[np.ndarray, "nodes k"]:
        """EM's E step: the observations expected at each node, with those that truncation hid."""
        masses, weights = self.masses(log_density), self.cells.weights[:, None]
        rates = self.covering @ (weights[self.n_exact :] / (self.cover @ masses))
        if len(self.windows):
            rates += (1 - self.windows.T) @ (self.entering[:, None] / (self.windows @ masses))
        exact = np.repeat(weights[: self.n_exact], masses.shape[1], axis=1)
        return np.concatenate([exact, masses * rates])


def _panel_unit(cells: Cells, shift: float) -> float:
    """In log(x + shift). Only the edges of many cells make panels that are too fine."""
    if np.count_nonzero(~cells.exact) < 40:
        return 0.0
    ends = np.where(cells.upper < np.inf, cells.upper, cells.lower) + shift
    first, third = quantiles(ends, cells.weights, [0.25, 0.75])
    return min(np.log(third / first), 1) / cells.weights.sum() ** 0.25


def _matrix(cover: np.ndarray) -> "np.ndarray | csr_array":
    # A sparse matrix pays only if large and nearly empty.
    if cover.size < 20_000 or cover.mean() > 0.05:
        return cover.astype(float)
    from scipy.sparse import csr_array

    return csr_array(cover, dtype=float)


def mesh_for(cells: Cells) -> Float[np.ndarray, " k"]:
    """Positive edges of panels that follow the cells' limits and widen into both tails."""
    limits = np.unique(np.concatenate([cells.lower, cells.upper, cells.entry]))
    limits = limits[(limits > 0) & (limits < np.inf)]
    # Two dozen panels by rank, and a dozen each in x and in log x; then each 1.4 times the last.
    least, most, even = limits[0], limits[-1], np.linspace(0, 1, 13)
    step = np.clip((np.log(most) - np.log(least)) / 24, 1e-12, 0.1) if most > least else 0.1
    tail = step * (1.4 ** np.arange(1, np.log(_REACH / step) / np.log(1.4)) - 1) / 0.4
    with np.errstate(over="ignore"):
        parts = [
            limits[:: 1 + len(limits) // 24],
            least + even * (most - least),
            least ** (1 - even) * most**even,
            least * np.exp(-tail),
            most * np.exp(tail),
        ]
    if cells.high < np.inf:
        parts.append(cells.high * (1 - 4.0 ** -np.arange(1, 12)))  # towards a pole at the bound
    return np.unique(np.concatenate(parts).clip(1e-300, min(cells.high, 1e300)))


class Imputed(NamedTuple):
    """Points in rising order that stand for the cells.

    Attributes:
        weights: they sum to the number of observations, plus those that no row could be.
        widths: the resolution of the record at each point; 0 among exact values.
        spacings: the length of the line that each point stands for; 0 for an exact value.
    """

    x: Float[np.ndarray, " n"]
    weights: Float[np.ndarray, " n"]
    widths: Float[np.ndarray, " n"]
    spacings: Float[np.ndarray, " n"]

    def quantile(self, levels: list[float], values: np.ndarray | None = None) -> np.ndarray:
        """Weighted quantiles of x, or of other values, one for each x."""
        return quantiles(self.x if values is None else values, self.weights, levels)


def imputed(cells: Cells, pilot: Margin | None, tolerance: float = 1e-8) -> Imputed:
    """Self-consistent weights (Efron's, Turnbull's), placed within their intervals by a pilot law.

    An interval gets about one point for each observation that it holds, at even levels of the
    pilot. So the pilot also carries on where the data say nothing.
    """
    if cells.are_values:
        return Imputed(cells.lower, cells.weights, 0 * cells.lower, 0 * cells.lower)
    n, steps = cells.weights.sum(), turnbull(cells, tolerance)
    held = steps.masses > 1e-3 * min(1, cells.weights.min()) / n  # over a thousandth of a row
    lower, upper, masses = steps.lower[held], steps.upper[held], steps.masses[held]
    if (entry := cells.entry.min()) > 0 and pilot is not None:
        hidden = min(float(pilot.cdf(entry) / max(pilot.cdf(cells.high), 1e-300)), _MOST_HIDDEN)
        if hidden * n > 0.01:  # a hundredth of a row
            lower, upper = np.append(0, lower), np.append(entry, upper)
            masses = np.append(hidden / (1 - hidden), masses)
    if (top := cells.top.max()) < cells.high and pilot is not None:
        hidden = min(1 - float(pilot.cdf(top) / max(pilot.cdf(cells.high), 1e-300)), _MOST_HIDDEN)
        if hidden * n > 0.01:
            lower, upper = np.append(lower, top), np.append(upper, cells.high)
            masses = np.append(masses, hidden / (1 - hidden))

    counts = np.where(lower < upper, np.rint(masses * min(n, _MOST_POINTS)), 1)
    counts = counts.clip(1, _MOST_POINTS // 2).astype(int)
    interval = np.repeat(np.arange(len(counts)), counts)
    firsts = np.cumsum(counts) - counts
    within = (np.arange(counts.sum()) - firsts[interval] + 0.5) / counts[interval]
    # Between the mesh's edges the pilot is taken as uniform. A trace of mass keeps it invertible.
    mesh = np.union1d(mesh_for(cells), np.append(lower, upper[upper < np.inf]))
    levels = np.cumsum(1e-10 * 0.5 ** np.cumsum(mesh > lower[-1]).clip(max=20))
    levels += 0 if pilot is None else np.maximum.accumulate(pilot.cdf(mesh))
    first, last = np.interp([lower, upper], mesh, levels)[:, interval]
    x = np.interp(first + within * (last - first), levels, mesh)
    x = x.clip(lower[interval], upper[interval])

    # One wide interval among narrow ones, as under a detection limit, is no coarse record.
    lengths = np.pad(np.minimum(upper, 1e300) - lower, 1)
    widths = np.minimum(lengths[1:-1], np.maximum(lengths[:-2], lengths[2:]))
    weights = (n * masses / counts)[interval]
    # Where the pilot crowds points towards 0, each stands for no more than what lies under it.
    return Imputed(x, weights, widths[interval], np.minimum((widths / counts)[interval], 2 * x))
