"""Local constant and local linear fits, and the parametric curves from which they may start."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike
from scipy import special

from bayes_orthant.data.options import choice
from bayes_orthant.data.rows import collapse
from bayes_orthant.data.schema import Schema
from bayes_orthant.errors import FitError, OptionError
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.numerics.masses import blocks, safe_log
from bayes_orthant.sums.host import Sums, scaled_weights
from bayes_orthant.sums.matrices import KernelMatrix

# A local line is followed for this many standard deviations of the rows that it was fitted to.
_REACH = 5.0
MOST_TERMS = 30
_MOST_INDICATORS, _MOST_TREND_INDICATORS = 10, 100
_ROUNDING = 1e-13

Rows = Float[np.ndarray, "n d"]
Targets = Float[np.ndarray, "m d"]
Bandwidths = Float[np.ndarray, " d"]
Curve = Callable[[Targets], Float[np.ndarray, " m"]]


@dataclass(frozen=True, eq=False)
class Design:
    """The terms of a linear model: numbers scaled to [0, 1], and indicators of categories."""

    numeric: Bool[np.ndarray, " d"]
    low: Float[np.ndarray, " numeric"]
    extent: Float[np.ndarray, " numeric"]
    indicators: Int[np.ndarray, "indicators 2"]

    @staticmethod
    def of(schema: Schema, rows: Rows, most: float = _MOST_INDICATORS) -> "Design":
        """Columns with the fewest categories get indicators first, up to `most` of them."""
        extent = np.ptp(rows, axis=0)
        numeric = np.array([labels is None for labels in schema.categories]) & (extent > 0)
        pairs: list[tuple[int, float]] = []
        levels = {j: np.unique(rows[:, j])[1:] for j, c in enumerate(schema.categories) if c}
        for column in sorted(levels, key=lambda j: len(levels[j])):
            if len(pairs) + len(levels[column]) <= most:
                pairs += [(column, code) for code in levels[column]]
        indicators = np.array(pairs, int).reshape(-1, 2)
        return Design(numeric, rows.min(axis=0)[numeric], extent[numeric], indicators)

    @property
    def size(self) -> int:
        return len(self.low) + len(self.indicators)

    def __call__(self, x: Targets) -> Float[np.ndarray, "m k"]:
        with np.errstate(over="ignore"):
            scaled = ((x[:, self.numeric] - self.low) / self.extent).clip(-1e100, 1e100)
        return np.hstack([scaled, x[:, self.indicators[:, 0]] == self.indicators[:, 1]])


def least_squares(
    terms: Float[np.ndarray, "n k"], y: Float[np.ndarray, " n"], weights: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " k+1"]:
    """The intercept and the slopes of a weighted linear fit."""
    centre, level = np.average(terms, 0, weights), np.average(y, 0, weights)
    root = np.sqrt(weights)
    slopes = np.linalg.lstsq((terms - centre) * root[:, None], (y - level) * root, rcond=None)[0]
    return np.append(level - centre @ slopes, slopes)


@dataclass(frozen=True, eq=False)
class Smoother:
    """A local fit with everything but its bandwidths.

    Attributes:
        design: the terms of the local line; None for a local constant.
        rows, weights: the covariates and their frequencies.
        means, scatter: the mean and the variance at each of the responses, which lie in [0, 1].
        units: the weight of one observation at each.
    """

    kernel: ProductKernel
    design: Design | None
    rows: Rows
    weights: Float[np.ndarray, " n"]
    means: Float[np.ndarray, " n"]
    scatter: Float[np.ndarray, " n"]
    units: Float[np.ndarray, " n"]

    def pooled(self, places: Rows) -> "Smoother":
        """The rows moved to these places, with those that share one as a single row."""
        rows, totals, index = collapse(places, self.weights)
        means = np.bincount(index, self.weights * self.means) / totals
        squares = self.scatter + (self.means - means[index]) ** 2
        scatter = np.bincount(index, self.weights * squares) / totals
        units = np.bincount(index, self.weights * self.units) / totals
        return Smoother(self.kernel, self.design, rows, totals, means, scatter, units)

    def predict(self, x: Targets, h: Bandwidths) -> Float[np.ndarray, " m"]:
        """The fit at points that may be anywhere."""
        parts = blocks(len(x), self._products.shape[1])
        return np.concatenate([self._solve(x[i], self._local(x[i], h)[1])[0] for i in parts])

    def shares(self, x: Targets, h: Bandwidths) -> Float[np.ndarray, "m n"]:
        """The equivalent kernel: by how much a row's mean response moves the fit at each point."""
        at, moments = self._local(x, h)
        logs = KernelMatrix(self.kernel, at, self.rows, h).logs()
        weights = scaled_weights(logs)[0] * self.weights
        weights /= weights.sum(axis=1, keepdims=True)
        terms, lean = self._terms(self.rows), self._solve(x, moments)[1]
        return weights * (1 + lean @ terms.T - np.sum(lean * (weights @ terms), axis=1)[:, None])

    def squared_errors(
        self, chosen: Int[np.ndarray, " m"], h: Bandwidths
    ) -> Float[np.ndarray, " m"]:
        """The mean squared error at each chosen row, when each response is left out in turn."""
        x, counts, means = self.rows[chosen], self.weights[chosen], self.means[chosen]
        log_others, moments, log_own = self._moments(x, h, skip=chosen)
        units = self.units[chosen]
        rest = np.where(counts > (1 + 1e-9) * units, counts - units, 0)
        log_own += safe_log(rest)
        share = special.expit(log_own - np.where(log_own > -np.inf, log_others, 0))
        moments += share[:, None] * (self._products[chosen] - moments)
        fitted, lean = self._solve(x, moments)
        offsets = self._terms(x) - moments[:, 1 : 1 + lean.shape[1]]
        own = share * (1 + np.sum(lean * offsets, axis=1))
        # A response above its row's mean leaves the mean of the rest below it.
        growth = 1 + own * units / np.where(rest > 0, rest, np.inf)
        return (means - fitted) ** 2 + growth**2 * self.scatter[chosen]

    def _local(self, x: Targets, h: Bandwidths) -> tuple[Targets, Float[np.ndarray, "m c"]]:
        """The targets whose weights serve at x, and the moments under those weights."""
        low, high = self.rows.min(axis=0), self.rows.max(axis=0)
        # Beyond the data the weights settle on the last row, which is no basis for a line.
        margin = 10 * np.maximum(high - low, h)
        for j in () if self.design is None else np.flatnonzero(self.design.numeric):
            if self.kernel.factors[j].kind == "continuous":
                margin[j] = self.kernel.factors[j].width(high[j], h[j])
        at = x.clip(low - margin, high + margin)
        log_total, moments, _ = self._moments(at, h)
        if (empty := log_total == -np.inf).any():
            at[empty] = self._nearest(at[empty])
            moments[empty] = self._moments(at[empty], h).means
        return at, moments

    def _terms(self, x: Targets) -> Float[np.ndarray, "m k"]:
        return x[:, :0] if self.design is None else self.design(x)

    @cached_property
    def _products(self) -> Float[np.ndarray, "n c"]:
        """y, z, zy and the upper triangle of zz′ at each row."""
        z, y = self._terms(self.rows), self.means[:, None]
        first, second = np.triu_indices(z.shape[1])
        return np.hstack([y, z, z * y, z[:, first] * z[:, second]])

    @cached_property
    def _far_slopes(self) -> Float[np.ndarray, " k"]:
        """The slopes that take over where the local line is out of its reach."""
        terms, weights = self._terms(self.rows), self.weights
        slopes = least_squares(terms, self.means, weights)[1:]
        # The overall line misleads about a curve, so it counts only if it explains nearly all.
        explained, total = np.cov(terms @ slopes, self.means, aweights=weights, ddof=0).diagonal()
        total += np.average(self.scatter, weights=weights)
        return slopes * (min(explained / total, 1.0) ** 4 if total > 0 else 0)

    def _moments(
        self, x: Targets, h: Bandwidths, skip: Int[np.ndarray, " m"] | None = None
    ) -> Sums:
        """Local means of the products; overall ones where no row is in reach."""
        matrix = KernelMatrix(self.kernel, x, self.rows, h)
        sums = matrix.sums(np.log(self.weights), skip, values=self._products)
        sums.means[sums.log_totals == -np.inf] = self.weights @ self._products / self.weights.sum()
        return sums

    def _nearest(self, x: Targets) -> Targets:
        from scipy.spatial import KDTree

        extent = np.where(np.ptp(self.rows, axis=0) > 0, np.ptp(self.rows, axis=0), 1)
        return self.rows[KDTree(self.rows / extent).query(x / extent)[1]]

    def _solve(
        self, x: Targets, moments: Float[np.ndarray, "m c"]
    ) -> tuple[Float[np.ndarray, " m"], Float[np.ndarray, "m k"]]:
        """The fit at x, and its slopes in the local covariances of the terms with the response."""
        z = self._terms(x)
        m, k = z.shape
        level, centre, cross, upper = np.hsplit(moments, [1, 1 + k, 1 + 2 * k])
        if k == 0:
            return level[:, 0], z
        squares = np.empty((m, k, k))
        first, second = np.triu_indices(k)
        squares[:, first, second] = squares[:, second, first] = upper
        # In units of each term's root mean square, rounding is of one size in every direction.
        unit = np.sqrt(np.maximum(np.einsum("mkk->mk", squares), 1e-40))
        covariance = squares - centre[:, :, None] * centre[:, None]
        excess = cross - centre * level - covariance @ self._far_slopes
        variances, axes = np.linalg.eigh(covariance / unit[:, :, None] / unit[:, None])
        spread = np.sqrt(np.maximum(variances, _ROUNDING))
        offset = np.einsum("mk,mkl->ml", (z - centre) / unit, axes) / spread
        trust = _REACH / np.maximum(np.linalg.norm(offset, axis=1, keepdims=True), _REACH)
        lean = trust * np.einsum("ml,mkl->mk", offset / spread, axes) / unit
        line = level[:, 0] + (z - centre) @ self._far_slopes
        return line + np.sum(lean * excess, axis=1), lean


def _line(
    design: Design, coefficients: Float[np.ndarray, " k+1"], x: Targets, logarithmic: bool = False
) -> Float[np.ndarray, " m"]:
    """a + b·x, or its exponential."""
    line = coefficients[0] + design(x) @ coefficients[1:]
    return np.exp(np.minimum(line, 700)) if logarithmic else line


def _given(curve: Callable[..., ArrayLike], schema: Schema, x: Targets) -> Float[np.ndarray, " m"]:
    """The user's function, which sees covariates in the user's terms."""
    values = np.asarray(curve(schema.decode(x)), float).ravel()
    if len(values) not in (1, len(x)) or not np.isfinite(values).all():
        raise OptionError("The start function must give one finite number for each row.")
    return np.broadcast_to(values, len(x))


def fit_curve(
    start: str | Callable[..., ArrayLike],
    schema: Schema,
    x: Rows,
    y: Float[np.ndarray, " n"],
    weights: Float[np.ndarray, " n"],
) -> Curve:
    """The start as a function of coded points."""
    if callable(start):
        return partial(_given, start, schema)
    design = Design.of(schema, x, _MOST_TREND_INDICATORS)
    if choice(start, ("linear", "log_linear"), "start, unless None or a function,") == "linear":
        return partial(_line, design, least_squares(design(x), y, weights))
    if y.min() < 0 or not y.any():
        raise FitError(
            "The log_linear start needs responses that are nonnegative and not all 0. Use "
            "start='linear', or a function."
        )
    # Poisson's quasi-likelihood, unlike a line through log y, takes zeros and fits the mean.
    terms, scale = design(x), np.average(y, weights=weights)
    line = np.log((y / scale + 1) / 2)
    for _ in range(25):
        mean = np.exp(line)
        coefficients = least_squares(terms, line + y / scale / mean - 1, weights * mean)
        line = np.clip(coefficients[0] + terms @ coefficients[1:], -30, line + 3)
    coefficients[0] += np.log(scale)
    return partial(_line, design, coefficients, logarithmic=True)
