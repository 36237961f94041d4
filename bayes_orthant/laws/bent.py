"""Laws whose upper tails are shortened or lengthened by a rising map of each column."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from bayes_orthant.laws.base import Columns, Law, Moments, Outline
from bayes_orthant.laws.mixture import Mixture, WithPointMasses
from bayes_orthant.laws.transformed import Mapped
from bayes_orthant.laws.univariate import Discretised
from bayes_orthant.numerics.arrays import Arr, namespace, quiet
from bayes_orthant.numerics.axis import Vector

_DRAWS = 1 << 15  # from which the correlations of a bent column are taken


@dataclass(frozen=True)
class Bend:
    """y ↦ start + scale ((1 + (y − start)/scale)^power − 1)/power above `start`: Box and Cox's map.

    Its slope is 1 at `start`, so a density stays continuous. A tail index α becomes α/power. The
    fields may be arrays, for many maps at once.
    """

    start: float | np.ndarray
    scale: float | np.ndarray
    power: float | np.ndarray

    @quiet
    def forward(self, y: Float[np.ndarray, "*m"]) -> Float[np.ndarray, "*m"]:
        logs = np.log1p(np.maximum(y - self.start, 0) / self.scale)
        x = np.minimum(y, self.start) + self.scale * np.expm1(self.power * logs) / self.power
        return np.minimum(x, 1e300)

    @quiet
    def inverse(self, x: Float[Arr, "*m"]) -> tuple[Float[Arr, "*m"], Float[Arr, "*m"]]:
        """y, and log dy/dx; that is -inf where y would overflow."""
        xp = namespace(x)[0]
        largest = min(float(xp.finfo(x.dtype).max) / 4, 1e300)
        most = np.minimum(np.log(largest) - np.log(self.scale), np.log(largest))
        logs = xp.log1p(self.power * xp.maximum(x - self.start, 0) / self.scale) / self.power
        held = xp.minimum(logs, xp.asarray(most, x.dtype))
        y = xp.where(x > self.start, self.start + self.scale * xp.expm1(held), x)
        return y, xp.where(logs > held, -np.inf, (1 - self.power) * held)


Bends = tuple[tuple[Bend, ...], ...]
"""For each column, its maps in the order in which they are applied."""


@dataclass(frozen=True, eq=False)
class Bent(Mapped):
    """The law of a draw from `law` with each column put through its bends."""

    bends: Bends

    @quiet
    def moments(self) -> Moments:
        """A bent column's mean and variance are by quadrature, and its correlations from draws."""
        moved = np.array([bool(own) for own in self.bends])
        mean, covariance = np.zeros(len(moved)), np.zeros((len(moved), len(moved)))
        if kept := tuple(np.flatnonzero(~moved).tolist()):
            mean[~moved], covariance[np.ix_(kept, kept)] = self.law.marginal(kept).moments()
        for j in np.flatnonzero(moved).tolist():
            mean[j], deviation = _mean_and_deviation(self.marginal((j,)))
            covariance[j, j] = np.square(deviation)
        if len(moved) > 1:
            deviations, unknown = np.sqrt(np.diag(covariance)), moved[:, None] | moved
            np.fill_diagonal(unknown, False)
            covariance[unknown] = _covariance_of_draws(self, deviations)[unknown]
        return mean, covariance

    def _inward(self, column: int, x: Float[Arr, " m"]) -> tuple[Arr, Arr]:
        log_slopes = namespace(x)[0].zeros_like(x)
        for bend in reversed(self.bends[column]):
            x, log_slope = bend.inverse(x)
            log_slopes = log_slopes + log_slope
        return x, log_slopes

    def _outward(self, column: int, y: Vector) -> Vector:
        for bend in self.bends[column]:
            y = bend.forward(y)
        return y

    def _outline(self, column: int, inner: Outline) -> Outline:
        for bend in self.bends[column]:
            centres = bend.forward(inner.centres)
            widths = bend.forward(inner.centres + inner.widths) - centres
            inner = inner._replace(
                centres=np.append(centres, bend.start + bend.scale),
                widths=np.append(np.where(centres > bend.start, widths, inner.widths), bend.scale),
                kinks=np.append(bend.forward(inner.kinks), bend.start),
            )
        return inner

    def _of(self, law: Law, columns: Columns) -> Law:
        return bent(law, tuple(self.bends[j] for j in columns))


def bent(law: Law, bends: Bends) -> Law:
    """`Bent`, but point masses stay where they are; the law itself if nothing moves."""
    if not any(bends):
        return law
    if isinstance(law, Mixture) and _has_points_to_move(law, bends):
        return replace(law, laws=tuple(bent(part, bends) for part in law.laws))
    if isinstance(law, WithPointMasses):
        return replace(law, law=bent(law.law, tuple(bends[j] for j in law.pattern.free)))
    return Bent(law, bends)


def _has_points_to_move(law: Law, bends: Bends) -> bool:
    if isinstance(law, Mixture):
        return any(_has_points_to_move(part, bends) for part in law.laws)
    pairs = zip(law.pattern.points, bends, strict=True) if isinstance(law, WithPointMasses) else ()
    return any(point > bend.start for points, own in pairs for point in points for bend in own)


def _mean_and_deviation(law: Law) -> tuple[float, float]:
    outline = law.outline(0)
    axis = outline.axis("continuous")
    rule = Discretised.of(lambda x: law.log_density(x[:, None]), axis, outline.points)
    return rule.mean_and_deviation()


@quiet
def _covariance_of_draws(law: Law, deviations: Vector) -> Float[np.ndarray, "d d"]:
    draws = law.sample(np.random.default_rng(0), _DRAWS)
    correlation = np.nan_to_num(np.corrcoef(draws / draws.max(axis=0).clip(1e-300), rowvar=False))
    products = np.outer(deviations, deviations)
    return np.where(products < np.inf, correlation * products, np.inf)
