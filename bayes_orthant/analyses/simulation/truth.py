"""A known distribution: drawing from it, and measuring a density's distance from it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bayes_orthant.data.kinds import Kind
from bayes_orthant.errors import FitError, OptionError
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.laws.families.given import is_given, known, width
from bayes_orthant.laws.kernel_block import axis_for
from bayes_orthant.laws.numeric import tensor_points
from bayes_orthant.numerics.arrays import AnyArray, namespace, quiet
from bayes_orthant.numerics.axis import Axis
from bayes_orthant.theory.squared_error import log_density, squared_error

_POINTS = 2**14
_LEVELS = (0, 0.005, 0.05, 0.2, 0.4, 0.6, 0.8, 0.92, 0.98, 0.997, 1)
# Nodes with less of the truth's mass are no part of the divergence.
_NEGLIGIBLE = 1e-15


class Rule(NamedTuple):
    """Points, their weights, the truth's log density there, and for one column the axis."""

    points: Float[np.ndarray, "m d"]
    weights: Float[np.ndarray, " m"]
    log_truth: Float[np.ndarray, " m"]
    axis: Axis | None = None

    @quiet
    def error_terms(self, logs: Float[AnyArray, " m"]) -> Float[AnyArray, " 2"]:
        """The parts of ∫(g − f)² and ∫f log(f/g) at the points, from log g there. Traceable."""
        xp, _ = namespace(logs)
        masses = self.weights * xp.exp(self.log_truth)
        kl = xp.where(masses > _NEGLIGIBLE, masses * (self.log_truth - logs), 0).sum()
        return xp.stack([squared_error(xp.log(self.weights), logs, self.log_truth), kl])

    def diverges(self, logs: Float[np.ndarray, "*k m"]) -> Bool[np.ndarray, "*k"]:
        """Whether ∫(g − f)² is infinite, which only an axis can tell."""
        if self.axis is None:
            return np.zeros(logs.shape[:-1], bool)
        return np.isinf(squared_error(self.axis, logs, self.log_truth))


@dataclass(frozen=True, eq=False)
class Truth:
    """Independent parts side by side, each a start or a frozen SciPy distribution."""

    name: str
    parts: tuple[Any, ...]

    @staticmethod
    def of(name: str, law: object) -> "Truth":
        """From one law or a list of them, refusing what is no density on the orthant."""
        parts = []
        for part in law if isinstance(law, list | tuple) and law else [law]:
            if not (is_given(part) or (hasattr(part, "rvs") and not callable(part))):
                raise OptionError(
                    f"Distribution {name!r} is a {type(part).__name__}. Give a NumPyro or frozen "
                    "SciPy distribution, such as scipy.stats.gamma(2), or a list with one a column."
                )
            parts.append(known(part, width(part) or 1) if is_given(part) else part)
        truth = Truth(name, tuple(parts))
        if not (truth._pilot >= 0).all():
            raise OptionError(
                f"Distribution {name!r} gives negative or undefined values. Check its parameters, "
                "or truncate it at 0."
            )
        rule = truth._common_rule
        if not abs((mass := rule.weights @ np.exp(rule.log_truth)) - 1) < 0.1:
            raise OptionError(
                f"Distribution {name!r} has a density that integrates to {mass:.3g}, not 1. Give "
                "one that has no point masses in a continuous column, and no tie between columns."
            )
        return truth

    @cached_property
    def kinds(self) -> tuple[Kind, ...]:
        kinds: list[str | None] = []
        for part, columns in zip(self.parts, self._widths, strict=True):
            scipy_kind = "count" if hasattr(part, "logpmf") else "continuous"
            kinds += part.kinds if is_given(part) else [scipy_kind] * columns
        return tuple("continuous" if kind == "continuous" else "count" for kind in kinds)

    def sample(self, rng: np.random.Generator, size: int) -> Float[np.ndarray, "size d"]:
        return np.hstack([_draw(part, rng, size) for part in self.parts])

    def logpdf(self, points: Float[np.ndarray, "m d"]) -> Float[np.ndarray, " m"]:
        blocks = np.hsplit(points, np.cumsum(self._widths)[:-1])
        logs = np.sum([log_density(*pair) for pair in zip(self.parts, blocks, strict=True)], axis=0)
        # Far out in a tail, a formula may overflow.
        return np.where(logs < np.inf, logs, -np.inf)

    def errors(self, fitted: object) -> tuple[float, float]:
        """∫(g − f)² and ∫f log(f/g) of an estimate, a distribution or a density function g."""
        rule = self._rule_for(fitted)
        logs = log_density(fitted, rule.points)
        if np.isnan(logs[rule.weights * np.exp(rule.log_truth) > 1e-12]).any():
            raise FitError("The estimated density is NaN where the true one has mass.")
        logs = np.fmax(logs, -np.inf)
        ise, kl = np.fmin(rule.error_terms(logs), np.inf)  # A hole and a pole make inf − inf.
        return np.inf if rule.diverges(logs) else float(ise), float(kl)

    def rules(self, most_nodes: float) -> Iterator[Rule]:
        """The truth's own rule and then, in one column, that with its panels halved, and so on."""
        yield (rule := self._common_rule)
        while rule.axis is not None:
            axis = rule.axis.split(np.ones(len(rule.axis.edges) - 1, bool))
            if not len(rule.points) < len(axis.nodes) <= most_nodes:
                return
            yield (rule := self._along(axis))

    def _rule_for(self, fitted: object) -> Rule:
        """A rule for scoring an estimate; in one column it resolves each of that one's bumps."""
        rule = self._common_rule
        if rule.axis is None:
            return rule
        edges = []
        for _, part in fitted.components if isinstance(fitted, Estimate) else ():
            if isinstance(part, KernelEstimate):
                data, h = part.problem.data[:, 0], part.selection.values[..., 0]
                edges.append(axis_for(part.kernels[0], data, h).edges)
        if not edges:
            return self._fine_rule
        return self._along(rule.axis.cut_at(np.concatenate(edges)))

    @cached_property
    def _widths(self) -> list[int]:
        return [_draw(part, np.random.default_rng(0), 2).shape[1] for part in self.parts]

    @cached_property
    def _pilot(self) -> np.ndarray:
        return self.sample(np.random.default_rng(0), _POINTS)

    def _axis(self, column: int) -> Axis:
        draws, kind = self._pilot[:, column], self.kinds[column]
        if kind == "count":
            return Axis.covering(kind, np.quantile(draws, _LEVELS), draws.std())
        marks = np.quantile(draws[draws > 0], _LEVELS)
        beyond = np.array([3, 30, 1e4, 1e12, 1e60])
        edges = np.concatenate([marks[0] / beyond, marks, marks[-1] * beyond])
        return Axis(kind, np.unique(edges.clip(1e-300, 1e300)))

    def _along(self, axis: Axis) -> Rule:
        points = axis.nodes[:, None]
        return Rule(points, axis.weights, self.logpdf(points), axis)

    @cached_property
    def _common_rule(self) -> Rule:
        axes = [self._axis(column) for column in range(len(self.kinds))]
        if len(axes) == 1:
            return self._along(axes[0].refined(lambda x: self.logpdf(x[:, None])))
        if len(axes) > 2:
            return self._importance_rule()
        points = tensor_points([axis.nodes for axis in axes])
        weights = np.outer(axes[0].weights, axes[1].weights).ravel()
        points, weights = points[weights > 0], weights[weights > 0]
        return Rule(points, weights, self.logpdf(points))

    @cached_property
    def _fine_rule(self) -> Rule:
        """For a density whose bumps are unknown."""
        return list(islice(self.rules(np.inf), 5))[-1]

    def _importance_rule(self) -> Rule:
        """Draws from the truth, and as many from wider histograms of its columns."""
        rng, columns, log_wide = np.random.default_rng(1), [], np.zeros(2 * _POINTS)
        for draws, kind in zip(self._pilot.T, self.kinds, strict=True):
            edges = np.append(
                np.quantile(draws, _LEVELS), [0, 3 * draws.max() + 3 * (kind == "count")]
            )
            edges = np.unique(np.ceil(edges) if kind == "count" else edges)
            chances = np.sqrt(np.histogram(draws, edges)[0] + 50)
            chances /= chances.sum()
            wide = np.interp(rng.random(_POINTS), np.append(0, np.cumsum(chances)), edges)
            columns.append(np.append(draws, np.floor(wide) if kind == "count" else wide))
            log_wide += np.log(chances / np.diff(edges))[np.digitize(columns[-1], edges) - 1]
        points = np.column_stack(columns)
        log_truth = self.logpdf(points)
        return Rule(points, np.exp(-np.logaddexp(log_truth, log_wide)) / _POINTS, log_truth)


def _draw(part: Any, rng: np.random.Generator, size: int) -> np.ndarray:
    draws = part.sample(rng, size) if is_given(part) else part.rvs(size=size, random_state=rng)
    return np.asarray(draws, float).reshape(size, -1)
