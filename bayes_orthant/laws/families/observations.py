"""Samples of one column, exact or in cells, and the search for a family's likeliest law."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from bayes_orthant.data.cells import Cells
from bayes_orthant.numerics.arrays import Real, floats, in_blocks, is_traced, namespace
from bayes_orthant.numerics.newton import Objective, maximise
from bayes_orthant.numerics.special import log_ratio

if TYPE_CHECKING:
    from bayes_orthant.laws.families.margin import Margin

_THIN = 5e-3  # A cell narrower than this, in spreads, has its midpoint's density to about 1e-6.
_CELLS_GAIN = 1e-9  # of mean log likelihood: differences of tail probabilities resolve no less
_FURTHEST_SHIFT = 14.0  # of a law's position, past the data's harmonic and arithmetic means
_WIDEST_SPREAD = 75.0
_BLOCK = 2**17  # laws times rows, scored at once


class Position(NamedTuple):
    """Where a law stands in its family, in terms that mean much the same in every family.

    Attributes:
        centre: a typical value of the data.
        shift: the law's distance from it, in the log, as a multiple of the law's own width.
        spread: about the standard deviation of log X.
        form: the coordinate of its tail or skewness, if the family has one.
    """

    centre: Float[np.ndarray, "b 1"]
    shift: Float[np.ndarray, "... b 1"]
    spread: Float[np.ndarray, "... b 1"]
    form: Float[np.ndarray, "... b 1"]

    def location(self, offset: float | np.ndarray = 0.0) -> Float[np.ndarray, "... b 1"]:
        """A typical value of a law whose log is of a location–scale family."""
        return self.centre * namespace(self.shift)[0].exp((self.shift + offset) * self.spread)

    @property
    def bulk(self) -> Float[np.ndarray, "... b 1"]:
        """A typical value of a law with one tail that stays light, however wide it is."""
        xp, _ = namespace(self.shift)
        return self.centre * xp.exp(self.shift * self.spread / xp.hypot(1, self.spread))


def as_floats(values: ArrayLike, weights: ArrayLike | None) -> Float[np.ndarray, "..."]:
    """Values to fit to: JAX's, in their own dtype, if anything is traced; else NumPy's doubles."""
    xp: ModuleType = jnp if is_traced((values, weights)) else np
    return np.asarray(values, float) if xp is np else xp.asarray(floats(xp.asarray(values))[0])


@dataclass(frozen=True, eq=False)
class Observations:
    """b samples side by side, which several families may share.

    Attributes:
        x: the values, or a point in each of the `cells`. One of weight 0 is a copy of another.
        shares: the weights, which sum to 1 in each sample.
        faults: for each thing that can stand in the way of a fit, the samples in which it does.
        batch: the shape that the b samples came in.
        least_gain: of mean log likelihood, under which a search stops; 0 for the exact maximum.
        cells: what a single sample says, if that is not simply its values.
        counts: whether the cells are of counts.
    """

    x: Float[np.ndarray, "b n"]
    shares: Float[np.ndarray, "b n"]
    faults: dict[str, Bool[np.ndarray, " b"]]
    batch: tuple[int, ...]
    least_gain: float = 0.0
    cells: Cells | None = None
    counts: bool = False

    @classmethod
    def of(cls, values: ArrayLike, weights: ArrayLike | None = None) -> "Observations":
        """Samples of exact values along the last axis."""
        x = as_floats(values, weights)
        xp, _ = namespace(x)
        x = xp.atleast_1d(x)
        x, w = xp.broadcast_arrays(x, xp.asarray(1.0 if weights is None else weights, x.dtype))
        batch = x.shape[:-1]
        x, w = (array.reshape(math.prod(batch), x.shape[-1]) for array in (x, w))
        used = w > 0
        high = xp.where(used, x, -np.inf).max(-1, initial=-np.inf)
        x = xp.where(used, x, high[:, None])
        low = x.min(-1, initial=np.inf)
        faults = {
            "bad weights": ~((w >= 0) & (w < np.inf)).all(-1),
            "empty": ~used.any(-1),
            "bad values": ~(low >= 0) | xp.isinf(high),
            "fractions": (x != xp.floor(x)).any(-1),
            "only zeros": high == 0,
            "zeros": low == 0,
            "constant": high - low <= 1e-12 * high,
        }
        return cls(x, w / w.sum(-1, keepdims=True), faults, batch)

    @classmethod
    def of_cells(cls, cells: Cells, counts: bool) -> "Observations":
        """One sample of censored, grouped or truncated rows."""
        if cells.is_plain:
            return cls.of(cells.lower, cells.weights)
        exact = cells.exact
        lower, upper = np.maximum(cells.lower, cells.entry), np.minimum(cells.upper, cells.top)
        open_above, open_below = ~exact & (upper == np.inf), ~exact & (lower == 0)
        x = np.select([open_above, open_below], [lower + counts, upper], lower / 2 + upper / 2)
        x = np.where(exact, cells.lower, np.ceil(x) if counts else x)
        used = (cells.weights != 0) & ~(open_above & open_below)
        # A limit far short of the other values says little of where its own value lies.
        if (closed := used & ~open_above & ~open_below & (x > 0)).any():
            middle = np.median(x[closed]) // 1 if counts else np.median(x[closed])
            x = np.select([open_above, open_below], [x.clip(middle), x.clip(None, middle)], x)
        data = cls.of(x, np.where(used, cells.weights, 0))
        capped, floored = exact | (upper < cells.top), exact | (lower > cells.entry)
        data.faults["one-sided"] = ~np.array([capped[used].any() & floored[used].any()])
        # Only a density can rise without limit; equal brackets have a probability.
        data.faults["constant"] &= exact[used].any()
        return replace(data, least_gain=_CELLS_GAIN, cells=cells, counts=counts)

    @property
    def xp(self) -> ModuleType:
        return namespace(self.x)[0]

    def average(self, values: Real) -> Float[np.ndarray, " b"]:
        return self.xp.vecdot(self.shares, values)

    def maximise(
        self,
        objective: Objective,
        guesses: ArrayLike,
        bounds: Sequence[tuple[float, float]],
        *arrays: Float[np.ndarray, "b ..."],
    ) -> Float[np.ndarray, "b p"]:
        return maximise(objective, guesses, bounds, *arrays, least_gain=self.least_gain)

    @cached_property
    def mean(self) -> Float[np.ndarray, " b"]:
        return self.average(self.x)

    @cached_property
    def relative(self) -> Float[np.ndarray, "b n"]:
        """x/mean − 1."""
        return (self.x - self.mean[:, None]) / self.mean[:, None]

    @cached_property
    def standard_logs(self) -> tuple[Float[np.ndarray, "b ..."], ...]:
        """(t, centre, spread) with x = centre·exp(spread·t), and t of mean 0 and variance 1."""
        xp = self.xp
        rough = xp.exp(self.average(xp.log(self.x)))
        logs = xp.asarray(log_ratio(self.x, rough[:, None]))
        mean = self.average(logs)
        logs = logs - mean[:, None]
        spread = xp.sqrt(self.average(logs * logs))
        return logs / spread[:, None], rough * xp.exp(mean), spread

    def likeliest(
        self, law_at: "Callable[[Position], Margin]", spreads: bool, forms: Sequence[float]
    ) -> Position:
        """The maximum of the likelihood. Its centre is NaN if no law could give the cells.

        Args:
            law_at: a batch of the family's laws.
            spreads: whether they differ in spread.
            forms: rising values of the form. The two ends bound it, and the rest are guesses.
        """
        xp, cells, (centre, spread, harmonic, arithmetic) = self.xp, self._scored, self._summary
        possible = cells is None

        def position(theta: np.ndarray, centre: np.ndarray, spread: np.ndarray) -> Position:
            stretch = xp.exp(theta[..., 1:2]) if spreads else 1.0
            return Position(centre, theta[..., :1], spread * stretch, theta[..., -1:])

        def likelihood(theta: np.ndarray, *rows: np.ndarray) -> np.ndarray:
            nonlocal possible
            law = law_at(position(theta, *rows[2:]))
            if cells is None:
                return xp.vecdot(rows[1], law._logpdf(rows[0]))
            values = cells.log_likelihoods(law) @ cells.weights
            possible = possible or np.isfinite(values).any()
            return values

        def objective(theta: np.ndarray, *rows: np.ndarray) -> np.ndarray:
            size = self.x.size if cells is None else len(cells.lower)
            return in_blocks(lambda some: likelihood(some, *rows), theta, rows=_BLOCK // size + 1)

        # Censored values lie beyond their stand-ins, and are more spread.
        beyond = under = 0 * harmonic
        if cells is not None:
            beyond, under = np.array([[cells.upper == np.inf], [cells.lower == 0]]) @ cells.weights
        shift = 1.5 * (beyond - under)
        shifts = [shift] if forms and spreads else [shift, shift + harmonic, shift + arithmetic]
        guesses = [shifts]
        bounds = [(harmonic.min() - _FURTHEST_SHIFT, arithmetic.max() + _FURTHEST_SHIFT)]
        if spreads:
            guesses.append([beyond + under])
            bounds.append((-8, xp.log(xp.maximum(_WIDEST_SPREAD / spread.min(), 3))))
        if forms:
            guesses.append([0 * shift + form for form in forms[1:-1]])
            bounds.append((forms[0], forms[-1]))
        firsts = xp.asarray(list(product(*guesses))).mT
        theta = self.maximise(objective, firsts, bounds, self.x, self.shares, centre, spread)
        return position(theta, centre if possible else np.nan * centre, spread)

    @cached_property
    def _summary(self) -> tuple[Float[np.ndarray, "b ..."], ...]:
        """The centre and spread of x, (b, 1), and the logs of its two means over that centre."""
        xp, x = self.xp, self.x + 0.5 * self.counts
        x = xp.where(x > 0, x, xp.where(x > 0, x, np.inf).min(-1, keepdims=True))
        centre, spread = (part[:, None] for part in replace(self, x=x).standard_logs[1:])
        least = (1 + centre) ** -0.5 if self.counts else 0.0
        spread = xp.where(spread > 1e-13, xp.maximum(spread, least), self._spread_within_cells())
        return centre, spread, -xp.log(self.average(centre / x)), xp.log(self.average(x / centre))

    def blur(self) -> float:
        """The share of the variance of log X that lies inside the cells; inf if they are truncated.

        It is about the most by which a fit to x can fall short in mean log likelihood.
        """
        cells = self.cells
        if cells is None or cells.high < np.inf or cells.is_truncated:
            return 0.0 if cells is None else np.inf
        widths = np.log(cells.upper / cells.lower, where=~cells.exact, out=np.zeros(len(cells)))
        return (self.average(widths**2 / 12) / self._summary[1] ** 2).item()

    def _spread_within_cells(self) -> float:
        """That of values spread evenly over the narrowest bracket, but at most 1."""
        if (cells := self.cells) is None:
            return 1.0
        return np.min(np.log(cells.upper / cells.lower) / 12**0.5, where=~cells.exact, initial=1)

    @cached_property
    def _scored(self) -> Cells | None:
        """The distinct cells, with shares for weights and the thin ones as their midpoints."""
        if self.cells is None:
            return None
        cells = self.cells.distinct()
        width = (cells.upper - cells.lower) / cells.lower
        thin = (width < _THIN * min(self._summary[1].item(), 1)) & (cells.upper <= cells.high)
        middle = cells.lower / 2 + cells.upper / 2
        lower, upper = np.where(thin & (not self.counts), middle, [cells.lower, cells.upper])
        return replace(cells, lower=lower, upper=upper, weights=cells.weights / cells.weights.sum())
