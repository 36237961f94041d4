"""The integrated squared error of an estimate against a known density."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from bayes_orthant.errors import ConvergenceWarning, OptionError, warn
from bayes_orthant.numerics.axis import Axis
from bayes_orthant.numerics.cubature import Guide, cubature
from bayes_orthant.starts.given import is_given, known

if TYPE_CHECKING:
    from bayes_orthant.estimate.base import Estimate

_MOST_PROBES = 2048


def ise(estimate: "Estimate", truth: Any) -> float:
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
    with jax.enable_x64(True):
        true_pdf = _true_pdf(truth, estimate)

        def densities(points: np.ndarray) -> np.ndarray:
            return np.stack([estimate.pdf(schema.decode(points)), true_pdf(points)])

        def log_squares(points: np.ndarray) -> np.ndarray:
            with np.errstate(divide="ignore"):
                return 2 * np.log(np.hypot(*densities(points)))

        guides = [_marginal_guide(estimate.marginal([j])) for j in range(len(schema.kinds))]
        rows = estimate.data.values[:: len(estimate.data.values) // 64 + 1]
        # A row on an atom would anchor the slices where the two densities have other units.
        on_atom = (rows == 0) & (np.array(schema.kinds) == "continuous")
        rows = np.where(on_atom, estimate.data.values.max(axis=0), rows)
        points, log_weights = cubature(log_squares, guides, rows)
        fitted, true = densities(points)
    weights = np.exp(log_weights)
    if np.isinf(weights).any():
        return np.inf
    if abs(weights @ true - 1) > 0.01:
        warn(
            f"the true density has mass {weights @ true:.3g} on the orthant, not 1; "
            "check that it is a density of nonnegative data",
            ConvergenceWarning,
        )
    return float(weights @ (fitted - true) ** 2)


def _true_pdf(truth: Any, estimate: "Estimate") -> Callable[[np.ndarray], np.ndarray]:
    """The true density as a function of encoded points (m, d)."""
    columns = len(estimate.kinds)
    if is_given(truth):
        law = known(truth, columns)
        return lambda points: np.exp(law.logpdf(points))
    function = getattr(truth, "pmf", None) or getattr(truth, "pdf", truth)
    if not callable(function):
        raise OptionError(
            "truth must be a NumPyro or frozen SciPy distribution, or a density function, "
            f"not {type(truth).__name__}"
        )

    def pdf(points: np.ndarray) -> np.ndarray:
        plain = points[:, 0] if columns == 1 else points
        labelled = "categorical" in estimate.kinds
        with np.errstate(all="ignore"):  # the axes reach far beyond where a formula was meant to go
            values = np.asarray(
                function(estimate.schema.decode(points) if labelled else plain), float
            )
        if values.size != len(points) or (values < 0).any():
            raise OptionError("truth must give one nonnegative density for each point, not its log")
        return np.where(np.isnan(values), 0, values).ravel()

    return pdf


def _marginal_guide(marginal: "Estimate") -> Guide:
    (kind,), (categories,) = marginal.kinds, marginal.schema.categories

    def log_density(values: np.ndarray) -> np.ndarray:
        return marginal.logpdf(marginal.schema.decode(values[:, None]))

    if categories is not None:
        return Guide(Axis.covering(kind, [], [], classes=len(categories)), log_density)
    values = np.unique(marginal.data.values)
    marks = np.unique(np.quantile(values, np.linspace(0, 1, 17)))
    axis = Axis.covering(kind, marks, np.gradient(marks) if len(marks) > 1 else marks + 1)
    # Narrow bumps sit on the data: split any panel whose nodes step over one.
    probes = values[values > 0][:: len(values) // _MOST_PROBES + 1]
    peaks = log_density(probes)
    for _ in range(40):
        axis, logs = axis.tabulate(log_density)
        right = np.searchsorted(axis.nodes, probes)
        unseen = probes[peaks > np.maximum(logs[right - 1], logs[right]) + 1]
        if not len(unseen):
            break
        axis = axis.split(np.histogram(unseen, axis.edges)[0] > 0)
    return Guide(axis, log_density)
