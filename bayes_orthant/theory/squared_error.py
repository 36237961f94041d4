"""The integrated squared error of an estimate against a known density."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jaxtyping import Float

from bayes_orthant.errors import ConvergenceWarning, FitError, OptionError, warn
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.laws.base import Outline, Points
from bayes_orthant.laws.families.given import is_given, known, width
from bayes_orthant.numerics.arrays import AnyArray, Arr, namespace, quiet
from bayes_orthant.numerics.axis import Axis
from bayes_orthant.numerics.cubature import Guide, cubature
from bayes_orthant.numerics.masses import log_total

_DRAWS = 4096
_NO_DENSITY = "A density function must give one nonnegative number for each point, not its log."


def ise(estimate: object, truth: object) -> float:
    """The integrated squared error ∫(f̂ − f)² over the orthant, a sum in discrete columns.

    Point masses at zero are no part of the integral. In three or more columns it may be
    quasi-random.

    Args:
        estimate: a fitted estimate; or a distribution or a density function, which may dip under 0,
            and then the truth must be a distribution.
        truth: a NumPyro or frozen SciPy distribution, or a function that maps points, shaped as
            for `estimate.pdf`, to their densities.

    >>> import bayes_orthant as bo
    >>> estimate = bo.fit([0.2, 0.5, 0.9, 1.4, 2.2, 3.1], kernel="gamma", bandwidth=0.3)
    >>> round(ise(estimate, lambda x: np.exp(-x)), 3)
    0.067
    """
    if not isinstance(estimate, Estimate):
        return _of_function(estimate, truth)
    schema = estimate.schema
    decode = schema.decode if "categorical" in schema.kinds else None

    def logs(points: Points) -> Float[np.ndarray, "2 m"]:
        true = log_density(truth, points, decode)
        # The axes reach far beyond where a formula was meant to go.
        return np.stack([estimate.logpdf(schema.decode(points)), np.fmax(true, -np.inf)])

    guides = [_marginal_guide(estimate.marginal([j])) for j in range(len(schema.kinds))]
    rows = estimate.data.values[:: len(estimate.data.values) // 64 + 1]
    # A row on an atom would anchor the slices where the two densities have other units.
    on_atom = (rows == 0) & (np.array(schema.kinds) == "continuous")
    rows = np.where(on_atom, estimate.data.values.max(axis=0), rows)
    with jax.enable_x64(True):
        points, log_weights = cubature(lambda x: np.logaddexp(*2 * logs(x)), guides, rows)
        fitted, true = logs(points)
    if np.isposinf(log_weights).any():
        return np.inf
    if abs((mass := np.exp(log_weights + true).sum()) - 1) > 0.01:
        warn(
            f"the true density has mass {mass:.3g} on the orthant, not 1; "
            "check that it is a density of nonnegative data",
            ConvergenceWarning,
        )
    return float(squared_error(log_weights, fitted, true))


@quiet
def squared_error(
    rule: Axis | Float[AnyArray, " m"],
    log_g: Float[Arr, "*batch m"],
    log_f: Float[AnyArray, " m"],
) -> Float[Arr, "*batch"]:
    """∫(g − f)², from their logs at a rule's points. The rule is its log weights, or an axis.

    An axis takes NumPy only, and gives inf where the integral diverges.
    """
    xp = namespace(log_g, log_f)[0]
    # Each square root of a weight goes inside, so that tall thin poles do not overflow.
    half = (rule.log_weights if isinstance(rule, Axis) else rule) / 2
    terms = (xp.exp(log_g + half) - xp.exp(log_f + half)) ** 2
    error = xp.where(half > -np.inf, terms, 0).sum(axis=-1)
    if not isinstance(rule, Axis):
        return error
    diverges = log_total(rule.log_masses(2 * np.maximum(log_g, log_f))) == np.inf
    return xp.where(diverges, np.inf, error)


def _of_function(estimate: object, truth: object) -> float:
    """Without an estimate to say where the mass lies, draws of the truth do."""
    rng = np.random.default_rng(0)
    if is_given(truth):
        law = known(truth, width(truth) or 1)
        draws, counts = law.sample(rng, _DRAWS), [kind != "continuous" for kind in law.kinds]
    elif hasattr(truth, "rvs"):
        draws = np.reshape(truth.rvs(size=_DRAWS, random_state=rng), (_DRAWS, -1)) * 1.0
        counts = [hasattr(truth, "logpmf")] * draws.shape[1]
    else:
        raise OptionError(
            "To score a function, the truth must be a NumPyro or frozen SciPy distribution."
        )
    guides = []
    for column, is_count in zip(np.sort(abs(draws), axis=0).T, counts, strict=True):
        outline = Outline.of_draws(column.reshape(32, -1).T)
        guides.append(
            Guide(outline.axis("count" if is_count else "continuous"), partial(_near, outline))
        )

    def log_size(points: Points) -> Float[np.ndarray, " m"]:
        both = signed_density(estimate, points)[0], log_density(truth, points)
        return np.logaddexp(*2 * np.fmax(both, -np.inf))

    with jax.enable_x64(True), np.errstate(all="ignore"):
        points, log_weights = cubature(log_size, guides, abs(draws[:64]))
        if np.isposinf(log_weights).any():
            return np.inf
        (logs, signs), true = signed_density(estimate, points), log_density(truth, points)
        g, f = np.exp(np.fmax([logs, true], -np.inf) + log_weights / 2)
    return float(((signs * g - f) ** 2).sum())


def _near(outline: Outline, x: np.ndarray) -> np.ndarray:
    """The log of a density with a bump at each of the outline's."""
    widths = np.maximum(outline.widths, outline.widths.max() / 100 or 1)
    return log_total(-abs(x[:, None] - outline.centres) / widths - np.log(widths))


def log_density(
    law: object, points: Points, decode: Callable[[Points], object] | None = None
) -> Float[np.ndarray, " m"]:
    """As `signed_density`, for what must not be negative."""
    logs, signs = signed_density(law, points, decode)
    if np.any(signs < 0):
        raise OptionError(_NO_DENSITY)
    return logs


@quiet
def signed_density(
    law: object, points: Points, decode: Callable[[Points], object] | None = None
) -> tuple[Float[np.ndarray, " m"], Float[np.ndarray, " m"] | float]:
    """The log size and the sign of an estimate, a NumPyro or SciPy distribution, or a function.

    A function is given the points as `decode` writes them, if there is one.
    """
    if is_given(law):
        return known(law, points.shape[1]).logpdf(points), 1.0
    logarithm = getattr(law, "logpmf", None) or getattr(law, "logpdf", None)
    function = logarithm or getattr(law, "pmf", None) or getattr(law, "pdf", law)
    if not callable(function):
        raise OptionError(
            "Expected an estimate, a NumPyro or frozen SciPy distribution, or a density function, "
            f"not a {type(law).__name__}."
        )
    plain = points[:, 0] if points.shape[1] == 1 else points
    values = np.asarray(function(decode(points) if decode else plain), float).ravel()
    if len(values) != len(points):
        raise OptionError(_NO_DENSITY)
    return (values, 1.0) if logarithm else (np.log(abs(values)), np.where(values < 0, -1.0, 1.0))


def _marginal_guide(marginal: Estimate) -> Guide:
    (kind,), (categories,) = marginal.kinds, marginal.schema.categories

    def log_density(values: np.ndarray) -> np.ndarray:
        return marginal.logpdf(marginal.schema.decode(values[:, None]))

    if categories is not None:
        return Guide(Axis.covering(kind, [], [], classes=len(categories)), log_density)
    try:
        outline = marginal.law.outline(0)
    except FitError:  # A raw estimate of infinite mass has no law.
        values = np.unique(marginal.data.values)
        outline = Outline(values, np.diff(values, prepend=0))
    return Guide(outline.axis(kind), log_density)
