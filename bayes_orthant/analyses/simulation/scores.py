"""What is measured of each fit, and measuring one on the host."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from bayes_orthant.analyses.simulation.factors import bump_tables, exact_ise, log_estimate
from bayes_orthant.analyses.simulation.rules import INTEGRALS, METRICS, NEGLIGIBLE, by_groups
from bayes_orthant.analyses.simulation.truth import Truth
from bayes_orthant.data.options import choice
from bayes_orthant.errors import BayesOrthantWarning, FitError, OptionError
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.fitting import fit
from bayes_orthant.laws.kernel_block import axis_for
from bayes_orthant.numerics.arrays import quiet
from bayes_orthant.numerics.matrices import diagonal
from bayes_orthant.theory.squared_error import signed_density

Estimator: TypeAlias = Mapping[str, object] | Callable[[np.ndarray], object]
Metric: TypeAlias = str | Callable[..., float]
FACTS = ("bandwidth", "normalizing_constant")

_OTHER_COLUMNS = {
    "distribution",
    "estimator",
    "n",
    "replicate",
    "failed",
    "failures",
    "note",
    *FACTS,
}
_SIGNED = (
    "The estimate is negative where the truth has mass, so kl is undefined; it is given as inf."
)


class Scores(NamedTuple):
    """Of k fits.

    Attributes:
        values: each metric, by the whole rule and then by each of its groups; NaN until found.
        facts: the `FACTS`; NaN where the estimator has none.
    """

    values: Float[np.ndarray, "k metrics 1+groups"]
    facts: Float[np.ndarray, "k 2"]

    @staticmethod
    def blank(count: int, metrics: int, groups: int) -> "Scores":
        return Scores(np.full((count, metrics, 1 + groups), np.nan), np.full((count, 2), np.nan))


def as_metrics(metrics: object) -> dict[str, Metric]:
    """Each column's name, and the built-in metric or the function behind it."""
    if not isinstance(metrics, Mapping):
        listed = (
            list(metrics)
            if isinstance(metrics, Iterable) and not isinstance(metrics, str)
            else [metrics]
        )
        metrics = {choice(name, METRICS, "metrics"): name for name in listed}
    for name, metric in metrics.items():
        clashes = isinstance(name, str) and any(
            f"{name}_{end}" in metrics for end in ("se", "error")
        )
        if not isinstance(name, str) or name in _OTHER_COLUMNS or clashes:
            raise OptionError(
                f"metrics: {name!r} cannot name a column of the table. Choose another."
            )
        if not callable(metric):
            choice(metric, METRICS, f"The metric {name!r}, unless a function (estimate, truth),")
    if not metrics:
        raise OptionError(f"metrics must hold at least one of {', '.join(METRICS)}, or a function.")
    return dict(metrics)


def score(
    truth: Truth, estimator: Estimator, sample: Float[np.ndarray, "n d"], metrics: Iterable[Metric]
) -> tuple[Scores | None, str]:
    """Fit one sample and measure it: None if that failed, and its error or its first warning."""
    data = sample[:, 0].copy() if sample.shape[1] == 1 else sample.copy()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BayesOrthantWarning)
        try:
            if isinstance(estimator, Mapping):
                fitted: object = fit(data, **{"kinds": list(truth.kinds), **estimator})  # type: ignore[arg-type]
            else:
                fitted = estimator(data)
            values, is_signed = _measured(truth, fitted, list(metrics))
            scores = Scores(values[None], np.array([_facts(fitted)]))
        except OptionError:
            raise
        except (ValueError, ArithmeticError, RuntimeError) as error:
            return None, str(error) or type(error).__name__
    return scores, _SIGNED if is_signed else str(caught[0].message) if caught else ""


def _measured(truth: Truth, fitted: object, metrics: list[Metric]) -> tuple[np.ndarray, bool]:
    """The metrics by the rule and by its groups, and whether a divergence is undefined."""
    found: dict[str, np.ndarray] = {}
    is_signed = False
    if not all(map(callable, metrics)):
        with jax.enable_x64(True):
            found, is_signed = _built_in(truth, fitted, "cdf_ise" in metrics)
    values = np.empty((len(metrics), 1 + truth.groups))
    for row, metric in enumerate(metrics):
        if not callable(metric):
            values[row] = found[metric]
            continue
        value = np.asarray(metric(fitted, truth.given))
        if value.size != 1 or value.dtype.kind not in "biuf":
            raise OptionError(f"A metric must give one number, not {value!r:.60}.")
        if np.isnan(value).any():
            raise FitError("A metric of this fit is NaN.")
        values[row] = value.item()
    return values, is_signed and "kl" in metrics


@quiet
def _built_in(truth: Truth, fitted: object, of_cdf: bool) -> tuple[dict[str, np.ndarray], bool]:
    signs: np.ndarray | float = 1.0
    if factorises := _factorises(truth, fitted):
        assert isinstance(fitted, KernelEstimate)
        rule, f = truth.rule_on_nodes, fitted.density
        log_divisor = np.log(fitted.normalizing_constant) if fitted.normalize else 0.0
        logs = log_estimate(bump_tables(f, log_divisor, truth.nodes(truth.axes)), rule)
        logs[logs == -np.inf] = fitted.logpdf(rule.points[logs == -np.inf])
    else:
        rule = truth.rule_for(_edges(fitted) if len(truth.kinds) == 1 else [])
        logs, signs = signed_density(fitted, rule.points)
    masses = rule.weights * np.exp(rule.log_truth)
    if np.isnan(logs[masses > 1e-12]).any():
        raise FitError("The estimated density is NaN where the true one has mass.")
    if masses @ (signs < np.zeros(len(masses))) > 0.5:
        raise OptionError("A density function must give the density at each point, not its log.")
    logs = np.fmax(logs, -np.inf)
    found = dict(zip(INTEGRALS, by_groups(rule.error_terms(logs, signs)), strict=True))
    if factorises:
        edges = zip(truth.axes, f.columns, strict=True)
        nodes = truth.nodes([axis.cut_at(axis_for(*column[:3]).edges) for axis, column in edges])
        found["ise"][:] = exact_ise(bump_tables(f, log_divisor, nodes), nodes)
    if rule.diverges(logs) or truth.has_pole:
        found["ise"][:] = np.inf
    if of_cdf:
        found["cdf_ise"] = rule.cdf_errors((signs * np.exp(logs))[None])
    return found, bool(np.any((signs < 0) & (masses > NEGLIGIBLE)))


def _factorises(truth: Truth, fitted: object) -> bool:
    if not (truth.is_product and isinstance(fitted, KernelEstimate)):
        return False
    return fitted.density.is_mixture and fitted.schema.plain and not any(fitted.points)


def _edges(fitted: object) -> list[np.ndarray]:
    """In one column, the edges of panels that resolve each of an estimate's kernels."""
    parts = [part for _, part in fitted.components] if isinstance(fitted, Estimate) else []
    kernels = (part.density.columns[0] for part in parts if isinstance(part, KernelEstimate))
    return [axis_for(*column[:3]).edges for column in kernels]


def _facts(fitted: object) -> tuple[float, float]:
    if isinstance(fitted, KernelEstimate):
        h = diagonal(fitted.bandwidths) if fitted.has_matrices else fitted.bandwidths
        return float(np.median(h)), fitted.normalizing_constant
    return np.nan, np.nan
