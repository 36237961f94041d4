"""The integrated squared error of an estimate against a known density."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float

from bayes_orthant.errors import ConvergenceWarning, FitError, OptionError, warn
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.laws.base import Outline, Points
from bayes_orthant.laws.families.given import is_given, known
from bayes_orthant.numerics.arrays import AnyArray, Arr, namespace, quiet
from bayes_orthant.numerics.axis import Axis
from bayes_orthant.numerics.cubature import Guide, cubature
from bayes_orthant.numerics.masses import log_total


def ise(estimate: Estimate, truth: object) -> float:
    """The integrated squared error ∫(f̂ − f)² over the orthant, a sum in discrete columns.

    Point masses at zero are no part of the integral. In three or more columns it may be
    quasi-random.

    Args:
        estimate: a fitted estimate.
        truth: a NumPyro or frozen SciPy distribution, or a function that maps points, shaped as
            for `estimate.pdf`, to their densities.

    >>> import bayes_orthant as bo
    >>> estimate = bo.fit([0.2, 0.5, 0.9, 1.4, 2.2, 3.1], kernel="gamma", bandwidth=0.3)
    >>> round(ise(estimate, lambda x: np.exp(-x)), 3)
    0.067
    """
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


@quiet
def log_density(
    law: object, points: Points, decode: Callable[[Points], object] | None = None
) -> Float[np.ndarray, " m"]:
    """The log density of an estimate, a NumPyro or SciPy distribution, or a density function.

    A function is given the points as `decode` writes them, if there is one.
    """
    if is_given(law):
        return known(law, points.shape[1]).logpdf(points)
    logarithm = getattr(law, "logpmf", None) or getattr(law, "logpdf", None)
    function = logarithm or getattr(law, "pmf", None) or getattr(law, "pdf", law)
    if not callable(function):
        raise OptionError(
            "Expected an estimate, a NumPyro or frozen SciPy distribution, or a density function, "
            f"not a {type(law).__name__}."
        )
    plain = points[:, 0] if points.shape[1] == 1 else points
    values = np.asarray(function(decode(points) if decode else plain), float).ravel()
    if len(values) != len(points) or (logarithm is None and (values < 0).any()):
        raise OptionError(
            "A density function must give one nonnegative number for each point, not its log."
        )
    return values if logarithm else np.log(values)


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
