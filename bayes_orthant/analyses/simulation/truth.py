"""A known distribution: drawing from it, and rules on which to measure a density against it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from typing import Any

import numpy as np
from jaxtyping import Float

from bayes_orthant.analyses.simulation.factors import Nodes
from bayes_orthant.analyses.simulation.rules import Rule
from bayes_orthant.data.kinds import Kind
from bayes_orthant.errors import OptionError
from bayes_orthant.laws.families.given import is_given, known, width
from bayes_orthant.numerics.arrays import quiet
from bayes_orthant.numerics.axis import Axis, Vector
from bayes_orthant.numerics.masses import log_total
from bayes_orthant.numerics.quadrature import sobol
from bayes_orthant.theory.squared_error import log_density

_POINTS = 2**14
_LEVELS = (0, 0.005, 0.05, 0.2, 0.4, 0.6, 0.8, 0.92, 0.98, 0.997, 1)
_GROUPS = 8
_LEAN_LEVELS = (0.01, 0.15, 0.5, 0.85, 0.99)
_POINTS_ON_NODES = 2**11
_TEMPERING = 0.7  # the power of each column's density from which those are drawn


@dataclass(frozen=True, eq=False)
class Truth:
    """Independent parts side by side, each a start or a frozen SciPy distribution.

    Attributes:
        given: the distribution as the user wrote it.
    """

    name: str
    given: object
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
        truth = Truth(name, law, tuple(parts))
        if not (truth._pilot >= 0).all():
            raise OptionError(
                f"Distribution {name!r} gives negative or undefined values. Check its parameters, "
                "or truncate it at 0."
            )
        rule = truth.rule_on_nodes if truth.is_product else truth._common_rule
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

    @property
    def groups(self) -> int:
        """How many the points of its rules fall into."""
        return {1: 1, 2: 2}.get(len(self.kinds), _GROUPS)

    @property
    def is_product(self) -> bool:
        """Whether it has several columns, all independent."""
        independent = all(
            w == 1 or getattr(p, "margins", None)
            for p, w in zip(self.parts, self._widths, strict=True)
        )
        return independent and len(self.kinds) > 1

    @cached_property
    def _columns(self) -> list[Any]:
        """Each column's own distribution, if it `is_product`."""
        pairs = zip(self.parts, self._widths, strict=True)
        return [
            part if count == 1 else part.marginal([j])
            for part, count in pairs
            for j in range(count)
        ]

    @cached_property
    def has_pole(self) -> bool:
        """Whether its square has no integral, if it `is_product`."""
        axes = [self._axis(column) for column in range(len(self.kinds) * self.is_product)]
        pairs = zip(axes, self.nodes(axes), strict=True)
        return any(log_total(a.log_masses(2 * nodes.log_truth)) == np.inf for a, nodes in pairs)

    @cached_property
    def axes(self) -> list[Axis]:
        """Panels at each column's quantiles, which resolve its density if that is known."""
        axes = [self._axis(column) for column in range(len(self.kinds))]
        if len(axes) == 1 or (self.is_product and len(axes) > 2):
            axes = [axis.refined(partial(self._log_column, c)) for c, axis in enumerate(axes)]
        return (
            list(map(self._lean, range(len(axes)), axes))
            if self.is_product and len(axes) > 2
            else axes
        )

    @quiet
    def _lean(self, column: int, axis: Axis) -> Axis:
        """A third as many panels, if they find the same integrals of the column's f and f²."""
        if axis.kind != "continuous":
            return axis
        marks = np.quantile(self._pilot[:, column], _LEAN_LEVELS)
        edges = np.concatenate(
            [marks[0] / np.array([1e7, 20]), marks, marks[-1] * np.array([2.5, 30])]
        )
        lean = Axis(axis.kind, np.unique(edges.clip(1e-300, 1e300)))
        found, true = (
            np.exp(np.outer([1, 2], self._log_column(column, a.nodes))) @ a.weights
            for a in (lean, axis)
        )
        return lean if np.allclose(found, true, rtol=1e-7, atol=0) else axis

    def nodes(self, axes: Sequence[Axis]) -> list[Nodes]:
        return [Nodes(a.nodes, a.weights, self._log_column(c, a.nodes)) for c, a in enumerate(axes)]

    def _log_column(self, column: int, x: Vector) -> Vector:
        logs = log_density(self._columns[column], x[:, None])
        return np.where(logs < np.inf, logs, -np.inf)

    @cached_property
    def rule_on_nodes(self) -> Rule:
        """The whole grid of the `axes` in two columns, and in more Sobol's points of it."""
        if len(self.kinds) <= 2:
            return self._common_rule
        size, columns = _POINTS_ON_NODES, self.nodes(self.axes)
        levels = np.vstack([sobol(size // _GROUPS, len(columns), seed) for seed in range(_GROUPS)])
        places, weights = [], np.full(size, 1 / size)
        for nodes, level in zip(columns, levels.T, strict=True):
            power = _TEMPERING ** (3 / len(columns))
            chances = nodes.weights * np.exp(power * nodes.log_truth)
            chances *= nodes.weights * np.exp(nodes.log_truth) > 1e-12
            chances /= chances.sum()
            places.append(np.searchsorted(np.cumsum(chances)[:-1], level))
            weights = weights * (nodes.weights[places[-1]] / chances[places[-1]])
        points = np.column_stack([nodes.x[at] for nodes, at in zip(columns, places, strict=True)])
        groups = np.eye(_GROUPS).repeat(size // _GROUPS, axis=0)
        return Rule(points, weights, self.logpdf(points), groups, np.column_stack(places))

    def rules(self, most_nodes: float) -> Iterator[Rule]:
        """The truth's own rule and then, in one column, that with its panels halved, and so on."""
        yield (rule := self._common_rule)
        while rule.axis is not None:
            axis = rule.axis.split(np.ones(len(rule.axis.edges) - 1, bool))
            if not len(rule.points) < len(axis.nodes) <= most_nodes:
                return
            yield (rule := self._along(axis))

    def rule_for(self, edges: Sequence[Vector]) -> Rule:
        """A rule for scoring an estimate; in one column it has that one's edges too."""
        rule = self._common_rule
        if rule.axis is None:
            return rule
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
        return Rule(points, axis.weights, self.logpdf(points), np.ones((len(points), 1)), axis=axis)

    @cached_property
    def _common_rule(self) -> Rule:
        if len(self.kinds) == 1:
            return self._along(self.axes[0])
        if len(self.kinds) > 2:
            return self._importance_rule()
        first, second = self.axes
        places = np.argwhere(np.outer(first.weights > 0, second.weights > 0))
        points = np.column_stack([first.nodes[places[:, 0]], second.nodes[places[:, 1]]])
        weights = first.weights[places[:, 0]] * second.weights[places[:, 1]]
        # The black and the white squares agree if the grid resolves a density. Counts need not.
        smooth = "count" not in self.kinds
        groups = np.eye(2)[places.sum(axis=1) % 2] if smooth else np.full((len(places), 2), 0.5)
        return Rule(points, weights, self.logpdf(points), groups, places)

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
        weights = np.exp(-np.logaddexp(log_truth, log_wide)) / _POINTS
        return Rule(points, weights, log_truth, np.eye(_GROUPS)[np.arange(len(points)) % _GROUPS])


def _draw(part: Any, rng: np.random.Generator, size: int) -> np.ndarray:
    draws = part.sample(rng, size) if is_given(part) else part.rvs(size=size, random_state=rng)
    return np.asarray(draws, float).reshape(size, -1)
