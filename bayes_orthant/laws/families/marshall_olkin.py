"""Marshall and Olkin's multivariate exponential law, and Block and Basu's, which has no ties."""

from collections.abc import Sequence
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.special import gammainc

from bayes_orthant.data.kinds import Kind
from bayes_orthant.data.rows import collapse_rows
from bayes_orthant.errors import FitError
from bayes_orthant.laws.base import Moments
from bayes_orthant.laws.families.base import Absent, Start, label
from bayes_orthant.laws.families.continuous import Exponential, Gamma
from bayes_orthant.laws.families.dependent import Dependent, checked_rows, refuse_equal_columns
from bayes_orthant.laws.families.family import CommonShock, moment_indexes
from bayes_orthant.laws.families.independent import Independent
from bayes_orthant.numerics.arrays import AnyArray, Arr, Real, aligned, namespace, quiet
from bayes_orthant.numerics.newton import maximise
from bayes_orthant.numerics.quadrature import log_trapezoid

# The trapezoid rule in the log of a standard exponential variable.
_NODES, _WEIGHTS = log_trapezoid(-32, 5, 0.2)
_EM_STEPS = 100_000


def untied_probability(
    rates: Float[Arr, "... d"], common: Real, beyond: Real = 0.0, among: Absent = None
) -> Float[Arr, "..."]:
    """P(at most one Y_j exceeds beyond + Z), over the columns flagged in `among` (default all).

    Its closed form has 2^d terms of both signs; this integral has none of either trouble.
    """
    xp, _ = namespace(rates, common, beyond)
    start, rate = xp.broadcast_arrays(beyond, xp.maximum(common, 1e-15 * rates.min(-1)))
    nodes = xp.asarray(_NODES, rates.dtype).reshape((1,) * start.ndim + (-1,))
    time = start[..., None] + nodes / rate[..., None]
    none, one = 1.0, 0.0
    for j in range(rates.shape[-1]):
        over = -xp.expm1(-rates[..., j, None] * time)
        over = over if among is None else xp.where(among[..., j, None], over, 1.0)
        none, one = none * over, one * over + none * (1 - over)
    return xp.asarray(none + one) @ xp.asarray(_WEIGHTS * np.exp(-_NODES), rates.dtype)


class BlockBasu(CommonShock, Dependent):
    """The start named "marshall_olkin": that law's density off the diagonal, rescaled to mass 1.

    p(x) = (1 + μ₀/μ_l) exp(−μ₀ max x) Π μ_j exp(−μ_j x_j) / κ, where x_l is the largest value
    and κ the probability of no tie. At a tie it is the mean of the one-sided values. It compares
    the columns' values, so it suits columns in one unit.

    Attributes:
        rates: μ_j, shape (d,).
        common_rate: μ₀; at 0 the columns are independent exponentials.
        shown: for a marginal law, the columns kept; the family is not closed under marginals.

    >>> np.exp(BlockBasu([1.0, 1.0], 1.0).logpdf([[0.0, 0.0]])).round(6)
    array([3.])
    """

    shown: tuple[int, ...] | None = eqx.field(static=True, default=None)
    name = "marshall_olkin"
    _families = (Exponential,)

    @classmethod
    def _estimate(cls, values: np.ndarray, cells: np.ndarray, labels: list[str]) -> Self:
        complete = cells.all(1)
        x, weights = values[complete], cells[complete, 0]
        if len(x) < 2:
            raise FitError(
                f"The {cls.name} start cannot be fitted: it needs two distinct rows with no zero "
                f"in {' or '.join(labels)}. Use the gaussian_copula start, or independent margins."
            )
        refuse_equal_columns(cls.name, x, labels)
        shares, top = weights / weights.sum(), x.max(1)
        means = shares @ np.column_stack([x, top])
        leaders, frequencies = collapse_rows((x == top[:, None]).astype(float), shares)
        leaders = leaders / leaders.sum(1, keepdims=True)

        def likelihood(theta: np.ndarray) -> np.ndarray:
            scaled = np.exp(theta) * (means[-1] / means)
            rates, common = scaled[..., :-1], scaled[..., -1]
            jumps = np.log1p(common[..., None] / rates @ leaders.T) @ frequencies
            alone = theta[..., :-1].sum(-1) - np.exp(theta).sum(-1)
            return alone + jumps - np.log(untied_probability(rates, common))

        d = len(labels)
        first = np.append(np.full(d, -0.3), -0.7)[None]
        theta = maximise(likelihood, first, [(-10, 4)] * (d + 1))
        if likelihood(theta)[0] <= -d:  # The value at independent exponentials.
            return cls(1 / means[:-1], 0.0, known=False)
        fitted = np.exp(theta[0]) / means
        return cls(fitted[:-1], fitted[-1], known=False)

    @property
    def jumps_on_diagonal(self) -> bool:
        return self.dimension > 1

    def _logpdf(self, x: Float[Arr, "m d"], absent: Absent) -> Float[Arr, " m"]:
        xp, _ = namespace(x)
        hidden = [j for j in range(len(self.rates)) if j not in self._columns]
        every, common = self.rates[np.array(self._columns + hidden)][None], self.common_rate
        rates, top = every[:, : self.dimension], x.max(-1)
        present = xp.ones(x.shape, dtype=bool) if absent is None else ~absent
        leading = present & (x == top[:, None])
        jump = xp.where(leading, common / rates, 0.0).sum(-1) / xp.maximum(leading.sum(-1), 1)
        untied = 1.0
        if hidden or absent is not None:
            # A column that is not seen must neither pass a shocked maximum nor tie with another.
            unseen = xp.concatenate([~present, xp.ones((len(x), len(hidden)), dtype=bool)], axis=1)
            jump = jump * xp.where(unseen, -xp.expm1(-every * top[:, None]), 1.0).prod(-1)
            if xp is not np or np.any(unseen.sum(-1) > 1):
                untied = untied_probability(every, common, top, unseen)
        alone = xp.where(present, xp.log(rates) - rates * x, 0.0).sum(-1) - common * top
        return alone + xp.log((untied + jump) / untied_probability(self.rates, common))

    def marginal(self, columns: Sequence[int]) -> Start:
        return self._select(np.asarray(columns))

    def _select(self, columns: np.ndarray) -> Start:
        shown = tuple(self._columns[j] for j in columns)
        return BlockBasu(self.rates, self.common_rate, shown, known=self.known)

    def independent(self) -> Independent:
        mean, covariance = self.moments()
        scales = np.diag(covariance) / mean
        return self._product([Gamma(m / s, s) for m, s in zip(mean, scales, strict=True)])

    def _maximum(self, step: float) -> tuple[np.ndarray, np.ndarray]:
        """Values M, `step` apart in the log, and the mass of "column l is the largest, at M".

        Given both, the other columns are independent exponentials cut off at M.
        """
        total = self.rates + self.common_rate
        top = np.exp(np.arange(-25 - np.log(total.max()), 5 - np.log(total.min()), step))[:, None]
        below = np.log(-np.expm1(-self.rates * top))
        log_mass = np.log(total * top) - total * top + below.sum(1, keepdims=True) - below
        mass = np.exp(log_mass - log_mass.max())
        return top, mass / mass.sum()

    def sample(self, rng: np.random.Generator, size: int) -> Float[np.ndarray, "size d"]:
        # Rejecting tied draws would stall where they are nearly all, so M is drawn from a table.
        step = 0.005
        grid, mass = self._maximum(step)
        cell, leader = np.unravel_index(rng.choice(mass.size, size, p=mass.ravel()), mass.shape)
        top = grid[cell] * np.exp(step * rng.uniform(-0.5, 0.5, (size, 1)))
        levels = rng.random((size, len(self.rates)))
        x = -np.log1p(levels * np.expm1(-self.rates * top)) / self.rates
        x[np.arange(size), leader] = top[:, 0]
        return x[:, self._columns]

    def moments(self) -> Moments:
        top, mass = self._maximum(0.1)
        t, leads = self.rates * top, np.eye(len(self.rates), dtype=bool)
        first = np.where(leads, t[:, None], (gammainc(2, t) / gammainc(1, t))[:, None])
        second = np.where(leads, t[:, None] ** 2, (2 * gammainc(3, t) / gammainc(1, t))[:, None])
        mean = np.einsum("ml,mlj->j", mass, first)
        products = np.einsum("ml,mli,mlj->ij", mass, first, first)
        np.fill_diagonal(products, np.einsum("ml,mlj->j", mass, second))
        covariance = (products - np.outer(mean, mean)) / np.outer(self.rates, self.rates)
        return (mean / self.rates)[self._columns], covariance[np.ix_(self._columns, self._columns)]

    @property
    def _columns(self) -> list[int]:
        return list(range(len(self.rates)) if self.shown is None else self.shown)

    @property
    def kinds(self) -> tuple[Kind | None, ...]:
        return (self.kind,) * len(self._columns)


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
