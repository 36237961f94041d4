"""Marshall and Olkin's multivariate exponential law."""

from typing import Self

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from bayes_orthant.errors import FitError
from bayes_orthant.laws.base import Moments
from bayes_orthant.laws.families.base import label
from bayes_orthant.laws.families.block_basu import BlockBasu, untied_probability
from bayes_orthant.laws.families.continuous import Exponential
from bayes_orthant.laws.families.dependent import checked_rows
from bayes_orthant.laws.families.dispersion import moment_indexes
from bayes_orthant.laws.families.family import CommonShock
from bayes_orthant.numerics.arrays import AnyArray, Arr, aligned, namespace, quiet

_EM_STEPS = 100_000


class MarshallOlkin(CommonShock):
    """X_j = min(Y_j, Z), for independent exponentials of rates `rates[j]` and `common_rate`.

    The margins are exponential with rates μ_j + μ₀, and the correlations μ₀/(μ_j + μ_l + μ₀)
    are never negative. Ties have positive probability, so as a start it stands for `block_basu()`.

    >>> law = MarshallOlkin([1.0, 2.0], 0.5)
    >>> round(law.untied_probability, 4), round(law.indexes()["gvi"], 4)
    (0.8571, 0.6663)
    >>> MarshallOlkin.fit(law.sample(np.random.default_rng(0), 100_000)).rates.round(1)
    array([1., 2.])
    """

    name = "marshall_olkin"

    @classmethod
    def fit(cls, values: ArrayLike, weights: ArrayLike | None = None) -> Self:
        """Maximum likelihood by EM on rows (n, d), in time linear in n.

        Only exact ties at a row's maximum speak for the common shock: without any, the result is
        independent exponentials. Fit `BlockBasu` to such data.
        """
        x, cells = checked_rows(cls.name, Exponential, values, weights)
        weights, top = cells[:, 0], x.max(1)
        leading = x == top[:, None]
        tied = leading.sum(1) > 1
        exposure, common_exposure = weights @ x, weights @ top
        if not tied.any():
            return cls(weights.sum() / exposure, 0.0)
        below, alone = weights @ ~leading, weights @ (leading & ~tied[:, None])
        ties = weights @ tied
        if not below.all():
            raise FitError(
                f"The {cls.name} law cannot be fitted: {label(None, int(below.argmin()))} is the "
                "largest in every row, so it shows no shock of its own. Leave it out."
            )
        rates, common = below / exposure, ties / common_exposure
        for _ in range(_EM_STEPS):
            shocked = alone * common / (common + rates)
            rates = (below + alone - shocked) / exposure
            common, previous = (ties + shocked.sum()) / common_exposure, common
            if abs(common - previous) < 1e-14 * common:
                break
        return cls(rates, common)

    @quiet
    def sf(self, x: Float[Arr, "*m d"]) -> Float[Arr, "*m"]:
        """P(X_j > x_j for every j) = exp(−μ₀ max x − Σ μ_j x_j), at points (..., d)."""
        law, x = aligned(self, x)
        self._check_points(x, len(self.rates))
        xp, _ = namespace(x)
        return xp.exp(law._log_sf(xp.clip(x, 0.0, xp.finfo(x.dtype).max)))

    @quiet
    def logpdf(self, x: Float[Arr, "*m d"]) -> Float[Arr, "*m"]:
        """The log density at points (..., d), singular part included.

        With one largest value x_l it is S(x) (μ₀ + μ_l) Π_{j≠l} μ_j. Where a set T of columns ties
        for the largest it is S(x) μ₀ Π_{j∉T} μ_j, a density in their common value and the rest.
        """
        law, x = aligned(self, x)
        self._check_points(x, len(self.rates))
        xp, _ = namespace(x)
        inside = xp.all((x >= 0) & (x < np.inf), axis=-1)
        x = xp.where(inside[..., None], x, 0.0)
        leading, rates = x == x.max(-1, keepdims=True), xp.broadcast_to(law.rates, x.shape)
        own = xp.where(leading.sum(-1) == 1, (leading * rates).sum(-1), 0.0)
        others = xp.where(leading, 0.0, xp.log(rates)).sum(-1)
        return xp.where(inside, law._log_sf(x) + others + xp.log(law.common_rate + own), -np.inf)

    @property
    def untied_probability(self) -> float:
        """κ, the mass of the absolutely continuous part."""
        return float(untied_probability(self.rates, self.common_rate))

    def moments(self) -> Moments:
        """The mean (d,), which is also the standard deviation, and the covariance (d, d)."""
        mean = 1 / (self.rates + self.common_rate)
        return mean, self.correlation * np.outer(mean, mean)

    @property
    def correlation(self) -> np.ndarray:
        """The correlation matrix."""
        pairs = self.common_rate / (np.add.outer(self.rates, self.rates) + self.common_rate)
        return np.where(np.eye(len(pairs), dtype=bool), 1.0, pairs)

    def indexes(self) -> dict[str, float]:
        """GDI, MDI, GVI and MVI, and RVI = GVI/MVI ≥ 1 against independent exponentials."""
        gdi, mdi, gvi, mvi = moment_indexes(*self.moments()).tolist()
        return {"gdi": gdi, "mdi": mdi, "gvi": gvi, "mvi": mvi, "rvi": gvi / mvi}

    def sample(self, rng: np.random.Generator, size: int) -> Float[np.ndarray, "size d"]:
        """Draws, shape (size, d)."""
        own = rng.exponential(1 / self.rates, (size, len(self.rates)))
        if self.common_rate == 0:
            return own
        return np.minimum(own, rng.exponential(1 / self.common_rate, (size, 1)))

    def block_basu(self) -> BlockBasu:
        """The law given that the largest value is not tied: a start."""
        return BlockBasu(self.rates, self.common_rate)

    def _log_sf(self, x: Float[AnyArray, "*m d"]) -> Float[AnyArray, "*m"]:
        return -self.common_rate * x.max(-1) - x @ self.rates
