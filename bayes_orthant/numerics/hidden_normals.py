"""Normal laws given rows of which some cells are hidden: known only to lie between two limits.

Only the hidden block of the precision is inverted, and rows are grouped by its size. So the work is
linear in the rows, however many patterns of hidden cells there are. The results are exact where at
most one hidden cell of a row has a finite limit. Where more have, each is matched in its first two
moments before the next is taken (Mendell and Elston).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import log_ndtr, ndtri_exp

from bayes_orthant.numerics.arrays import quiet
from bayes_orthant.numerics.special import LOG_ROOT_TAU

_TRIES = 32  # among which a row with several limits picks its draw


class _Group(NamedTuple):
    """The r rows that have m hidden cells; those with limits come first, and no row has more."""

    rows: Int[np.ndarray, " r"]
    columns: Int[np.ndarray, "m r"]
    lower: Float[np.ndarray, "m r"]
    upper: Float[np.ndarray, "m r"]
    limited: int


class _Block(NamedTuple):
    """The law of a group's hidden cells under each of c laws."""

    means: Float[np.ndarray, "c m r"]
    covariances: Float[np.ndarray, "#c m m r"]


class Expected(NamedTuple):
    """Each law's log likelihood of each row, and what it expects of the row's cells."""

    logs: Float[np.ndarray, "c n"]
    means: Float[np.ndarray, "c k n"]
    blocks: list[_Block]


@dataclass(frozen=True, eq=False)
class HiddenRows:
    """n rows of k cells; `values` are 0 where they are not `seen`."""

    values: Float[np.ndarray, "k n"]
    seen: Bool[np.ndarray, "k n"]
    groups: list[_Group]

    @staticmethod
    def of(lower: Float[np.ndarray, "n k"], upper: Float[np.ndarray, "n k"]) -> "HiddenRows":
        """A cell is seen where its limits are equal."""
        seen = lower == upper
        limited = ~seen & ((lower > -np.inf) | (upper < np.inf))
        order = np.argsort(2 * seen - limited, kind="stable")
        sizes = (~seen).sum(axis=1)
        groups = []
        for m in np.unique(sizes[sizes > 0]):
            rows = np.flatnonzero(sizes == m)
            at = rows, order[rows, :m].T
            groups.append(_Group(*at, lower[at], upper[at], limited[rows].sum(axis=1).max()))
        return HiddenRows(np.where(seen, lower, 0).T.copy(), seen.T.copy(), groups)

    @property
    def numbers(self) -> int:
        """How many a law needs for all the rows."""
        return self.values.size + sum(g.columns.size * len(g.columns) for g in self.groups)

    @quiet
    def expected(
        self, means: Float[np.ndarray, "c k"], covariances: Float[np.ndarray, "#c k k"]
    ) -> Expected:
        logs, blocks = self._given_seen(means, covariances)
        filled = np.repeat(self.values[None], len(means), axis=0)
        for k, group in enumerate(self.groups):
            for j in range(group.limited):
                log_mass, blocks[k] = _narrowed(blocks[k], j, group, None)
                logs[:, group.rows] += log_mass
            filled[:, group.columns, group.rows] = blocks[k].means
        return Expected(np.nan_to_num(logs, nan=-np.inf, neginf=-np.inf), filled, blocks)

    def squares(
        self, expected: Expected, shares: Float[np.ndarray, "c n"]
    ) -> Float[np.ndarray, "c k k"]:
        """Σ_i shares_i E[z zᵀ | row i]."""
        c, k = expected.means.shape[:2]
        sums = (expected.means * shares[:, None]) @ expected.means.mT
        for group, block in zip(self.groups, expected.blocks, strict=True):
            places = (k * group.columns[:, None] + group.columns).ravel()
            weighted = (block.covariances * shares[:, None, None, group.rows]).reshape(c, -1)
            sums += np.reshape([np.bincount(places, own, k * k) for own in weighted], (c, k, k))
        return sums

    @quiet
    def drawn(
        self, covariance: Float[np.ndarray, "k k"], rng: np.random.Generator
    ) -> Float[np.ndarray, "n k"]:
        """The rows completed under one law of mean 0, a cell at a time, and resampled."""
        rows = self.values.copy()
        blocks = self._given_seen(np.zeros((1, len(covariance))), covariance[None])[1]
        for group, block in zip(self.groups, blocks, strict=True):
            tries = _TRIES if group.limited > 1 else 1
            block, logs = block._replace(means=block.means.repeat(tries, 0)), np.zeros(1)
            for j in range(len(group.columns)):
                log_mass, block = _narrowed(block, j, group, rng)
                logs = logs + log_mass
            picked = np.argmax(logs + rng.gumbel(size=logs.shape), axis=0)
            rows[group.columns, group.rows] = block.means[picked, :, np.arange(len(picked))].T
        return rows.T

    def _given_seen(
        self, means: Float[np.ndarray, "c k"], covariances: Float[np.ndarray, "#c k k"]
    ) -> tuple[Float[np.ndarray, "c n"], list[_Block]]:
        """The log density of the cells that are seen, and the law of the others given them."""
        precisions, residuals = np.linalg.inv(covariances), self.values - means[..., None]
        residuals *= self.seen
        pulls = precisions @ residuals
        twice = (
            np.einsum("ckn,ckn->cn", pulls, residuals) + np.linalg.slogdet(covariances)[1][:, None]
        )
        blocks = []
        for rows, columns, *_ in self.groups:
            inner, log_determinant = _inverted(precisions[:, columns[:, None], columns])
            pull = pulls[:, columns, rows]
            shift = (inner * pull[:, None]).sum(axis=2)
            twice[:, rows] += log_determinant - (pull * shift).sum(axis=1)
            blocks.append(_Block(means[:, columns] - shift, inner))
        return -twice / 2 - self.seen.sum(axis=0) * LOG_ROOT_TAU, blocks


def _inverted(
    matrices: Float[np.ndarray, "c m m r"],
) -> tuple[Float[np.ndarray, "c m m r"], Float[np.ndarray, "c r"]]:
    """Gauss and Jordan's elimination in place, and the logs of the determinants."""
    log_determinant = np.zeros(1)
    for j in range(matrices.shape[1]):
        pivot, column = matrices[:, j, j].copy(), matrices[:, :, j].copy()
        matrices[:, :, j], matrices[:, j, j], column[:, j] = 0, 1, 0
        matrices[:, j] /= pivot[:, None]
        matrices -= column[:, :, None] * matrices[:, None, j]
        log_determinant = log_determinant + np.log(pivot)
    return matrices, log_determinant


def _narrowed(
    block: _Block, j: int, group: _Group, rng: np.random.Generator | None
) -> tuple[Float[np.ndarray, "c r"], _Block]:
    """The log chance of cell j's limits, and the law given them, or given a draw in them."""
    deviation = np.sqrt(np.maximum(block.covariances[:, j, j], 1e-300))
    low, high = ((end[j] - block.means[:, j]) / deviation for end in (group.lower, group.upper))
    # In the lower tail, probabilities keep their digits.
    side = np.where(low > -high, -1, 1)
    low, high = np.minimum(side * low, side * high), np.maximum(side * low, side * high)
    log_under, log_through = log_ndtr(low), log_ndtr(high)
    log_mass = log_through + np.log(-np.expm1(np.minimum(log_under - log_through, -1e-15)))
    if rng is None:
        ends = np.array([low, high]).clip(-1e150, 1e150)
        heights = np.exp(-(ends**2) / 2 - LOG_ROOT_TAU - log_mass)
        mean = np.nan_to_num(heights[0] - heights[1]).clip(*ends)
        loss = np.nan_to_num(mean**2 + ends[1] * heights[1] - ends[0] * heights[0]).clip(0, 1)
    else:
        levels = np.logaddexp(log_under, log_mass + np.log(rng.random(log_mass.shape) + 1e-17))
        mean, loss = ndtri_exp(np.minimum(levels, -1e-17)).clip(low, high), np.ones((1, 1))
    gains = block.covariances[:, j] / deviation[:, None]
    covariances = block.covariances - gains[:, None] * (gains * loss[:, None])[:, :, None]
    return log_mass, _Block(block.means + gains * (side * mean)[:, None], covariances)
