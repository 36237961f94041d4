"""`intervals`: pointwise limits for any answer of estimates, and for a hazard or a regression."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from operator import methodcaller
from typing import cast

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from bayes_orthant.analyses.diagnostic.goodness_of_fit import checked_replicates
from bayes_orthant.analyses.regression.fit import Regression
from bayes_orthant.analyses.survival.rate import Hazard
from bayes_orthant.analyses.uncertainty.bootstrap import density_draws
from bayes_orthant.analyses.uncertainty.curves import curve_limits
from bayes_orthant.analyses.uncertainty.draws import true_laws
from bayes_orthant.data.display import ShownAsText
from bayes_orthant.data.options import Seed, choice, generator
from bayes_orthant.data.table import TableLike
from bayes_orthant.errors import DataError, OptionError
from bayes_orthant.estimate.arguments import query_points
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.numerics.answers import as_answer
from bayes_orthant.numerics.arrays import quiet
from bayes_orthant.numerics.progress import progress

_QUANTITIES = {
    Estimate: ("pdf", "cdf", "sf", "ppf", "mean"),
    Hazard: ("survival", "hazard"),
    Regression: ("mean",),
}
_TITLES = {
    "pdf": "Density",
    "cdf": "P(X ≤ x)",
    "sf": "P(X > x)",
    "ppf": "Quantiles",
    "function": "Answer",
}
_ROWS_SHOWN = 8
_MOST_NUMBERS = 200_000_000  # among all the draws

Limits = Float[np.ndarray, "2 *m"]


@dataclass(frozen=True, eq=False, repr=False)
class Intervals(ShownAsText):
    """Pointwise confidence intervals.

    Attributes:
        value, lower, upper: the estimate and its limits at each point.
        level: the nominal coverage at each point by itself.
        replicates: as given to `intervals`.
        of: what is estimated, such as "pdf" or "ppf"; "function" for one of your own.
        x: the points or levels, if they are single numbers.
        draws: the answer under each draw of the true law. A regression has none.
    """

    value: Float[np.ndarray, "*m"]
    lower: Float[np.ndarray, "*m"]
    upper: Float[np.ndarray, "*m"]
    level: float
    replicates: int
    of: str = "pdf"
    x: Float[np.ndarray, "*m"] | None = None
    draws: Float[np.ndarray, " draws *m"] | None = None

    @property
    def pdf(self) -> Float[np.ndarray, "*m"]:
        """`value`, if these are intervals for a density."""
        if self.of != "pdf":
            raise AttributeError(f"These are intervals of {self.of!r}, not of 'pdf': read .value.")
        return self.value

    def __repr__(self) -> str:
        table = np.column_stack([np.ravel(part) for part in (self.value, self.lower, self.upper)])
        title = _TITLES.get(self.of, self.of.capitalize())
        lines = [f"{title} with pointwise {100 * self.level:g}% intervals"]
        for k, row in enumerate(table[:_ROWS_SHOWN]):
            place = "" if self.x is None else f"at {self.x.flat[k]:g}:  "
            lines.append(f"  {place}" + "{:.4g}  [{:.4g}, {:.4g}]".format(*row))
        if len(table) > _ROWS_SHOWN:
            lines.append(f"  and {len(table) - _ROWS_SHOWN:,} more")
        return "\n".join(lines)


@quiet
def intervals(
    est: Estimate | Sequence[Estimate] | Hazard | Regression,
    x: "TableLike | None" = None,
    level: float = 0.95,
    replicates: int = 199,
    seed: Seed = None,
    *,
    of: str | Callable[..., ArrayLike] | None = None,
) -> Intervals:
    """Pointwise intervals for a true quantity, which contain the estimate's own value of it.

    They are quantiles of the answer over draws of the true law, and allow for smoothing bias and
    for the choice among candidates. In one column a draw is f(x) exp(g(x)), where f is the default
    fit and g comes from the posterior of a Gaussian process; a call costs a few default fits. For
    a table or its conditional, each draw is a default fit under a Bayesian bootstrap. Its "pdf"
    bootstraps narrower kernels instead, and a regression has the standard errors of a narrower
    local line. Either costs a few evaluations.

    Args:
        est: an estimate, a hazard or a regression; for a function, also a list of estimates.
        x: points, as for the quantity itself: levels for "ppf", and none for an estimate's "mean".
        level: the coverage wanted at each point by itself.
        replicates: how many draws.
        seed: for those draws.
        of: a function that gets a law for each estimate, with its verbs, and gives numbers. Or for
            an estimate "pdf" (the default), and in one column "cdf", "sf", "ppf" or "mean"; for a
            hazard "survival" (the default) or "hazard"; for a regression "mean".

    >>> import bayes_orthant as bo
    >>> est = bo.fit(np.random.default_rng(0).exponential(size=200))
    >>> excess = intervals(est, of=lambda law: law.expect(lb=1, conditional=True) - 1, seed=0)
    >>> bool(excess.lower < 1 < excess.upper), excess.draws.shape
    (True, (199,))
    """
    replicates, rng = checked_replicates(replicates), generator(seed)
    if not (isinstance(level, Real) and 0 < level < 1):
        raise OptionError(f"level must be a number between 0 and 1, such as 0.95, not {level!r}.")
    options = float(level), replicates, rng
    if callable(of):
        estimates, quantity = _estimates(est, x is not None), "function"
        value = _numbers(of(*estimates))
        limits, draws = _by_draws(estimates, of, value, *options)
    else:
        quantity = _quantity(est, of, x is not None)
        verb = getattr(est, "predict" if isinstance(est, Regression) else quantity)
        value = np.asarray(verb() if x is None else verb(x))
        limits, draws = _named(est, quantity, x, value, *options)
    lower, upper = limits.reshape(2, *value.shape)
    ends = map(as_answer, (value[()], np.fmin(lower, value), np.fmax(upper, value)))
    at = None if x is None or isinstance(x, Mapping) else np.asarray(x)
    numbers = at is not None and at.size == value.size and at.dtype.kind in "iuf"
    at = at.astype(float).reshape(value.shape) if at is not None and numbers else None
    return Intervals(*ends, float(level), replicates, quantity, at, draws)


def _named(
    est: object,
    quantity: str,
    x: "TableLike | None",
    value: np.ndarray,
    level: float,
    replicates: int,
    rng: np.random.Generator,
) -> tuple[Limits, np.ndarray | None]:
    """The limits of a quantity that has a name, and its draws."""
    if not value.size:
        return np.empty((2, 0)), np.empty((replicates, *value.shape))
    if isinstance(est, Regression):
        return curve_limits(est, est.data.schema.encode(x), level), None
    if isinstance(est, Hazard):
        times = est.data.schema.encode(x)[:, 0]
        function = partial(hazard_of, times) if quantity == "hazard" else methodcaller("sf", times)
        return _by_draws([est.default_fit()], function, value, level, replicates, rng)
    assert isinstance(est, Estimate)
    if est._is_one_number or est.is_conditional or est.data.limits:
        function = methodcaller(quantity, *[] if x is None else [x])
        return _by_draws([est], function, value, level, replicates, rng)
    _check_size(value, replicates)
    low, high = density_draws(est, query_points(est.data.schema, x)[0], replicates, rng)
    limits = np.array([_central(low, level)[0], _central(high, level)[1]])
    low[1::2] = high[1::2]
    return limits, low.reshape(replicates, *value.shape)


def _by_draws(
    estimates: Sequence[Estimate],
    function: Callable[..., ArrayLike],
    value: np.ndarray,
    level: float,
    replicates: int,
    rng: np.random.Generator,
) -> tuple[Limits, Float[np.ndarray, " draws *m"]]:
    _check_size(value, replicates)
    draws = np.empty((replicates, *value.shape))
    for k, laws in enumerate(progress(true_laws(estimates, replicates, rng), "Draws", replicates)):
        if (found := _numbers(function(*laws))).shape != value.shape:
            raise OptionError(
                f"of gave shape {value.shape} for the estimate, and {found.shape} for a draw. Give "
                "a function whose answers all have one shape."
            )
        draws[k] = found
    return _central(draws, level), draws


def _central(draws: Float[np.ndarray, " draws *m"], level: float) -> Limits:
    """The order statistics between which one more draw would fall with at least this chance."""
    rank = max(int((len(draws) + 1) * (1 - level) / 2 + 1e-9), 1)
    return np.sort(draws, axis=0)[[rank - 1, -rank]]


def hazard_of(t: Float[np.ndarray, " m"], law: Estimate) -> Float[np.ndarray, " m"]:
    """A law's density over its survival; for counts, the chance of t among those that reach it."""
    if law.kinds == ("count",):
        return law.pdf(t) / law.sf(t - 1).clip(1e-300)
    # A hazard spreads the events at 0 over the times just after it.
    later = np.where(t == 0, np.finfo(float).tiny, t) if law.atoms[0] else t
    return law.pdf(later) / law.sf(t).clip(1e-300)


def _numbers(found: ArrayLike) -> Float[np.ndarray, "*m"]:
    """What a user's function gave. A list may mix numbers and arrays of one element."""
    if isinstance(found, list | tuple) and all(np.size(part) == 1 for part in found):
        found = [np.ravel(part)[0] for part in found]
    try:
        values = np.array(found, float)
    except (TypeError, ValueError):
        raise OptionError(f"of must give a number or an array, not {found!r:.60}.") from None
    if np.isnan(values).any():
        raise DataError(
            "of gave NaN or None, for the estimate or for a law that its data allow. Look for 0/0, "
            "inf − inf or a missing return."
        )
    return values


def _check_size(value: np.ndarray, replicates: int) -> None:
    if value.size * replicates > _MOST_NUMBERS:
        raise OptionError(
            f"{replicates:,} draws at {value.size:,} points are over the limit of "
            f"{_MOST_NUMBERS:,} numbers. Ask for the points in batches."
        )


def _estimates(est: object, has_points: bool) -> list[Estimate]:
    estimates = list(est) if isinstance(est, list | tuple) and est else [est]
    for wrong in [one for one in estimates if not isinstance(one, Estimate)][:1]:
        raise OptionError(
            f"A function is for an estimate or a list of them, not {type(wrong).__name__}. Give "
            "the result of fit."
        )
    if has_points:
        raise OptionError("A function needs no x: put the points in it, as in law.sf([1, 2]).")
    return cast("list[Estimate]", estimates)


def _quantity(est: object, of: str | None, has_points: bool) -> str:
    """The name of what is wanted, if it suits the estimate and the points."""
    allowed = next((names for kind, names in _QUANTITIES.items() if isinstance(est, kind)), None)
    if allowed is None:
        raise OptionError(
            f"Expected an estimate, a hazard or a regression, not {type(est).__name__}. A list of "
            "estimates needs a function, as in of=lambda a, b: b.median() - a.median()."
        )
    quantity = allowed[0] if of is None else choice(of, allowed, "of")
    if isinstance(est, Estimate) and quantity != "pdf" and len(est.columns) > 1:
        raise OptionError(
            f"Intervals of {quantity!r} are for one column: use est.marginal({est.columns[0]!r}), "
            "or give a function."
        )
    if isinstance(est, Estimate) and quantity == "mean":
        if has_points:
            raise OptionError("The mean needs no x: call intervals(est, of='mean').")
    elif not has_points:
        wanted = "levels, such as [0.5, 0.95]" if quantity == "ppf" else "points"
        raise OptionError(f"Intervals of {quantity!r} need x: give the {wanted}.")
    return quantity
