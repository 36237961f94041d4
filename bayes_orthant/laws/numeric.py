"""Laws known only through a function in proportion to their density."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from bayes_orthant.laws.base import Columns, Law, Outline, joined
from bayes_orthant.laws.product_mixture import ProductMixture
from bayes_orthant.laws.transformed import Permuted
from bayes_orthant.numerics.arrays import Arr, namespace
from bayes_orthant.numerics.axis import Axis
from bayes_orthant.numerics.control import log_sum_exp
from bayes_orthant.numerics.masses import blocks


@dataclass(frozen=True, eq=False)
class Integrand:
    """An unnormalised log density, with what it takes to integrate it.

    Attributes:
        log_function: at points (m, d).
        axes: a rule for each column that resolves the function's bumps.
        guide: makes a similar law, of one `KernelBlock` a column, that is easy to draw from.
        on_grid: the function on a tensor grid, if that has a quicker way.
        jumps: whether the function jumps where two columns are equal.
        cost: roughly the pairs summed for one point.
        cloud: makes points (n, k, d) and their log masses (n, k), where it knows better than the
            guide. Any eighth of the k is a rule too.
    """

    log_function: Callable[..., np.ndarray]
    axes: tuple[Axis, ...]
    guide: Callable[[], ProductMixture]
    on_grid: Callable[[list[np.ndarray]], np.ndarray] | None = None
    jumps: bool = False
    cost: int = 1
    cloud: Callable[[], tuple[np.ndarray, np.ndarray]] | None = None

    def tabulate(self, nodes: list[np.ndarray]) -> np.ndarray:
        if self.on_grid is not None:
            return self.on_grid(nodes)
        return self.log_function(tensor_points(nodes)).reshape([len(axis) for axis in nodes])


def tensor_points(nodes: list[np.ndarray]) -> np.ndarray:
    """All points of a tensor grid, shape (points, d)."""
    return np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1).reshape(-1, len(nodes))


@dataclass(frozen=True, eq=False)
class Numeric(Law):
    """A law integrated by a fixed rule."""

    integrand: Integrand

    @property
    @abstractmethod
    def log_mass(self) -> float:
        """The log of the function's integral."""

    @property
    @abstractmethod
    def error(self) -> float:
        """An estimate of the integral's relative error."""

    def rule(self, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
        """Points (k, columns) and log weights (k,) that integrate some columns out; here, one."""
        axis = self.integrand.axes[columns[0]]
        return axis.nodes[:, None], axis.log_weights

    @abstractmethod
    def of(self, integrand: Integrand) -> "Numeric":
        """The law of an integrand with fewer columns."""

    @property
    def dimension(self) -> int:
        return len(self.integrand.axes)

    def log_density(self, x: Float[Arr, "m d"]) -> Float[Arr, " m"]:
        return self.integrand.log_function(x) - self.log_mass

    def log_section(self, keep: Columns, x: Float[Arr, "m k"]) -> Float[Arr, " m"]:
        """The function's log integral over all columns but `keep`."""
        points, log_weights = self.rule(self.others(keep))
        sums = []
        for rows in blocks(len(x), len(points) * self.dimension):
            logs = self.integrand.log_function(joined(keep, x[rows, None], points))
            sums.append(log_sum_exp(logs.reshape(-1, len(points)) + log_weights))
        return namespace(x)[0].concatenate(sums)

    def outline(self, column: int) -> Outline:
        return Outline.of_axis(self.integrand.axes[column])

    def marginal(self, keep: Columns) -> Law:
        if not keep:
            return ProductMixture(np.zeros(1))
        return self if len(keep) == self.dimension else Projection(self, keep)

    def conditional(self, fixed: Columns, values: np.ndarray) -> Law:
        whole, rest = self.integrand, self.others(fixed)
        if not rest:
            return ProductMixture(np.zeros(1))
        axes = [whole.axes[column] for column in rest]
        if whole.jumps:
            axes = [axis.cut_at(values) for axis in axes]
        return self.of(
            Integrand(
                lambda x: whole.log_function(joined(fixed, values, x)),
                tuple(axes),
                lambda: whole.guide().conditional(fixed, values),
                jumps=whole.jumps,
                cost=whole.cost,
            )
        )


class Projection(Permuted):
    """Some columns of a numeric law, in rising order, with the others integrated out."""

    law: Numeric

    def log_density(self, x: Float[Arr, "m d"]) -> Float[Arr, " m"]:
        return namespace(x)[0].subtract(self.law.log_section(self.order, x), self.law.log_mass)

    def outline(self, column: int) -> Outline:
        return super().outline(column)._replace(costly=True)

    # Those of `Permuted` would hand the inner law too few columns.
    along, log_boxes, complete = Law.along, Law.log_boxes, Law.complete
