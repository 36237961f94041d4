"""The integrated squared error of an estimate against a known density."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from bayes_orthant import starts
from bayes_orthant.analysis.cubature import Guide, cubature, in_blocks, log_values
from bayes_orthant.inputs.errors import ConvergenceWarning, OptionError, warn
from bayes_orthant.sums.axis import Axis

if TYPE_CHECKING:
    from bayes_orthant.estimate.base import Estimate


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
    0.089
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
        draws = schema.encode(estimate.sample(64, seed=0))
        # Draws on an atom would anchor the slices where the two densities have other units.
        on_atom = (draws == 0) & (np.array(schema.kinds) == "continuous")
        draws = np.where(on_atom, draws.max(axis=0), draws)
        points, log_weights = cubature(log_squares, guides, draws)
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
    if hasattr(truth, "log_prob"):
        log_pdf = partial(log_values, starts.known(truth, columns))
        return lambda points: np.exp(in_blocks(log_pdf, points))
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
    marks = np.unique(marginal.ppf(np.linspace(0.001, 0.999, 17)))
    widths = np.gradient(marks) if len(marks) > 1 else np.maximum(marks, 1)
    return Guide(Axis.covering(kind, marks, widths), log_density)
