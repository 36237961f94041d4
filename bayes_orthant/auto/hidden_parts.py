"""The parts of a mixture where some cells are censored or missing. Their values only start EM."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import betainc, gammaln, softmax

from bayes_orthant.auto.mixtures import CountPart, LabelPart, NormalPart, Parameters
from bayes_orthant.data.boxes import Boxes
from bayes_orthant.numerics.hidden_normals import Expected, HiddenRows


@dataclass(frozen=True, eq=False)
class HiddenNormalPart(NormalPart):
    """Normal scores that lie in `rows`; the log terms include the scores' slopes."""

    rows: HiddenRows
    log_slopes: Float[np.ndarray, " n"]
    _last: list[tuple[Parameters, Expected]] = field(default_factory=list)

    def step(self, shares: np.ndarray, sizes: np.ndarray, last: Parameters) -> Parameters:
        expected = self.expected(last)
        self._last.clear()
        sums = (expected.means @ shares[..., None])[..., 0]
        return self._of_sums(
            shares, sizes[:, None, None], sums, self.rows.squares(expected, shares)
        )

    def log_terms(self, parameters: Parameters) -> np.ndarray:
        return self.expected(parameters).logs + self.log_slopes

    def expected(self, parameters: Parameters) -> Expected:
        """The E step is most of the work, and both halves of a round need it."""
        if not (self._last and self._last[0][0] is parameters):
            self._last[:] = [(parameters, self.rows.expected(*parameters))]
        return self._last[0][1]


@dataclass(frozen=True, eq=False)
class HiddenCountPart(CountPart):
    """Counts that lie in `boxes`."""

    boxes: Boxes

    @cached_property
    def _hidden(self) -> tuple[Bool[np.ndarray, " n"], Float[np.ndarray, "k 2"], np.ndarray]:
        """Which rows are hidden, the distinct pairs of limits, and each such row's."""
        rows = ~self.boxes.exact[:, 0]
        limits, index = np.unique(
            np.floor(np.hstack(self.boxes.rows(rows))), axis=0, return_inverse=True
        )
        return rows, limits, index.ravel()

    def step(self, shares: np.ndarray, sizes: np.ndarray, last: Parameters) -> Parameters:
        (rows, _, index), (means, dispersions) = self._hidden, last
        seen = self.x * ~rows
        held = shares[:, rows] @ (index[:, None] == np.arange(index.max() + 1))
        rates = held / self._chances(last, 0)
        sums = means * np.vecdot(rates, self._chances(last, 1))
        falling = means**2 * (1 + dispersions) * np.vecdot(rates, self._chances(last, 2))
        return self._of_sums(sizes, shares @ seen + sums, shares @ seen**2 + falling + sums)

    def log_terms(self, parameters: Parameters) -> np.ndarray:
        logs, (rows, _, index) = super().log_terms(parameters), self._hidden
        logs[:, rows] = np.log(self._chances(parameters, 0))[:, index]
        return logs

    def _chances(self, parameters: Parameters, order: int) -> Float[np.ndarray, "c k"]:
        """Of the limits, under the laws weighted by x(x − 1)⋯ to this order.

        Such a law is again negative binomial, but shifted by the order.
        """
        means, dispersions = (part[:, None, None] for part in parameters)
        odds, ends = means * dispersions, self._hidden[1] - order
        above = betainc(ends.clip(0, 1e15) + 1, 1 / dispersions + order, odds / (1 + odds))
        above = np.where(ends < 0, 1, above * (ends < np.inf))
        return np.maximum(above[..., 0] - above[..., 1], 1e-100)


@dataclass(frozen=True, eq=False)
class HiddenLabelPart(LabelPart):
    """Labels, each of which is one of those that its row allows."""

    allowed: Float[np.ndarray, "n classes"]

    def step(self, shares: np.ndarray, sizes: np.ndarray, last: Parameters) -> Parameters:
        rates = shares / (last[0] @ self.allowed.T)
        return self._of_counts(sizes, last[0] * (rates @ self.allowed))

    def log_terms(self, parameters: Parameters) -> np.ndarray:
        return np.log(parameters[0] @ self.allowed.T)


@dataclass(frozen=True, eq=False)
class TabledCountPart(HiddenLabelPart):
    """Small counts as labels, with a table of two moments for each class.

    It is negative binomial, or where the class varies less than that can, a normal curve. Without
    the latter, classes could not tell apart counts such as ages and years of school.
    """

    def _of_counts(self, sizes: np.ndarray, counts: np.ndarray) -> Parameters:
        x, overall = np.arange(self.classes), counts.sum(axis=0) / sizes.sum()
        tables = (counts + overall) / (sizes + 1)[:, None]
        means = (tables @ x)[:, None] + 1e-3
        variances = np.vecdot(tables, (x - means) ** 2)[:, None] + 1e-3
        size = means**2 / np.maximum(variances - means, 1e-6 * means**2)
        wide = gammaln(x + size) - gammaln(x + 1) + x * np.log(means / (means + size))
        narrow = -((x - means) ** 2) / (2 * np.maximum(variances, 0.25))
        is_narrow = (variances < 0.9 * means) & (means > 2)
        return (softmax(np.where(is_narrow, narrow, wide), axis=1) * (1 - 1e-9) + 1e-9 / len(x),)
