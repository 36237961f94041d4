"""`intervals`: pointwise confidence limits for an estimate, a hazard or a regression."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
from jaxtyping import Float

from bayes_orthant.analyses.diagnostic.goodness_of_fit import checked_replicates
from bayes_orthant.analyses.regression.fit import Regression
from bayes_orthant.analyses.survival.rate import Hazard
from bayes_orthant.analyses.uncertainty.bootstrap import density_limits
from bayes_orthant.analyses.uncertainty.curves import curve_limits
from bayes_orthant.analyses.uncertainty.one_column import ColumnLimits
from bayes_orthant.auto.average import Average
from bayes_orthant.auto.fit import fit_automatic
from bayes_orthant.data.display import ShownAsText
from bayes_orthant.data.options import Seed, choice, generator
from bayes_orthant.data.table import TableLike
from bayes_orthant.errors import OptionError
from bayes_orthant.estimate.arguments import query_points
from bayes_orthant.estimate.base import Estimate

_QUANTITIES = {
    Estimate: ("pdf", "cdf", "sf", "ppf", "mean"),
    Hazard: ("survival", "hazard"),
    Regression: ("mean",),
}
_TITLES = {"pdf": "Density", "cdf": "P(X ≤ x)", "sf": "P(X > x)", "ppf": "Quantiles"}
_ROWS_SHOWN = 8


@dataclass(frozen=True, eq=False, repr=False)
class Intervals(ShownAsText):
    """Pointwise confidence intervals.

    Attributes:
        value, lower, upper: the estimate and its limits at each point.
        level: the nominal coverage at each point by itself.
        replicates: as given to `intervals`.
        of: what is estimated, such as "pdf" or "ppf".
        x: the points or levels, if they are single numbers.
    """

    value: Float[np.ndarray, "*m"]
    lower: Float[np.ndarray, "*m"]
    upper: Float[np.ndarray, "*m"]
    level: float
    replicates: int
    of: str = "pdf"
    x: Float[np.ndarray, "*m"] | None = None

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


def intervals(
    est: Estimate | Hazard | Regression,
    x: "TableLike | None" = None,
    level: float = 0.95,
    replicates: int = 199,
    seed: Seed = None,
    *,
    of: str | None = None,
) -> Intervals:
    """Pointwise intervals for a true quantity, which contain the estimate's own value of it.

    They allow for smoothing bias and for the choice among candidates. In one column they come from
    the posterior of f(x) exp(g(F(x))), where f and F are the default fit's and g is a Gaussian
    process. That costs about one default fit, and one more for a named estimate or a hazard.
    Densities of uncensored data are bootstrapped with narrower kernels, and a regression has the
    standard errors of a narrower local line. Either costs a few evaluations.

    Args:
        est: an estimate, a hazard or a regression.
        x: points, as for the quantity itself: levels for "ppf", and none for an estimate's "mean".
        level: the coverage wanted at each point by itself.
        replicates: how many bootstrap samples to draw, or tens of draws from the posterior.
        seed: for those draws.
        of: for an estimate "pdf" (the default), or in one column "cdf", "sf", "ppf" or "mean";
            for a hazard "survival" (the default) or "hazard"; for a regression "mean".

    >>> import bayes_orthant as bo
    >>> est = bo.fit(np.random.default_rng(0).exponential(size=200))
    >>> result = intervals(est, [0.95], of="ppf", seed=0)
    >>> bool(result.lower[0] < np.log(20) < result.upper[0])
    True
    """
    allowed = next((names for kind, names in _QUANTITIES.items() if isinstance(est, kind)), None)
    if allowed is None:
        raise OptionError(
            f"Expected an estimate, a hazard or a regression, not {type(est).__name__}."
        )
    quantity = allowed[0] if of is None else choice(of, allowed, "of")
    replicates, rng = checked_replicates(replicates), generator(seed)
    if not (isinstance(level, Real) and 0 < level < 1):
        raise OptionError(f"level must be a number between 0 and 1, such as 0.95, not {level!r}.")
    if isinstance(est, Estimate):
        _check_estimate(est, quantity, x is not None)
    if x is None and not (isinstance(est, Estimate) and quantity == "mean"):
        wanted = "levels, such as [0.5, 0.95]" if quantity == "ppf" else "points"
        raise OptionError(f"Intervals of {quantity!r} need x: give the {wanted}.")

    options, arguments = (float(level), replicates, rng), [] if x is None else [x]
    value = np.asarray(
        getattr(est, "predict" if isinstance(est, Regression) else quantity)(*arguments)
    )
    if not value.size:
        limits = np.empty((2, 0))
    elif isinstance(est, Regression):
        limits = curve_limits(est, est.data.schema.encode(x), float(level))
    elif isinstance(est, Estimate) and quantity == "pdf" and not est.data.limits:
        limits = density_limits(est, query_points(est.data.schema, x)[0], *options)
    else:
        fitted = est.default_fit() if isinstance(est, Hazard) else _default_fit(est)
        method = getattr(ColumnLimits.about(fitted, *options), quantity.replace("survival", "sf"))
        if quantity == "ppf":
            limits = method(np.ravel(np.asarray(x, float)))
        else:
            limits = method() if x is None else method(query_points(est.data.schema, x)[0][:, 0])
    lower, upper = limits.reshape(2, *value.shape)
    lower, upper = np.fmin(lower, value), np.fmax(upper, value)
    at = None if x is None or isinstance(x, Mapping) else np.asarray(x)
    numbers = at is not None and at.size == value.size and at.dtype.kind in "iuf"
    at = at.astype(float).reshape(value.shape) if at is not None and numbers else None
    return Intervals(value, lower, upper, float(level), replicates, quantity, at)


def _check_estimate(est: Estimate, quantity: str, has_points: bool) -> None:
    if est.is_conditional:
        raise OptionError("A conditional estimate has no sample to resample: use the joint one.")
    if quantity != "pdf" and len(est.columns) > 1:
        raise OptionError(
            f"Intervals of {quantity!r} are for one column: use est.marginal({est.columns[0]!r})."
        )
    if quantity == "mean" and has_points:
        raise OptionError("The mean needs no x: call intervals(est, of='mean').")


def _default_fit(est: Estimate) -> Estimate:
    """The limits are for the truth, whichever estimator was named."""
    return est if isinstance(est, Average) else fit_automatic(est.data)
