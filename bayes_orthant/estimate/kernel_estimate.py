"""The paper's estimator: one kernel per column, one start, one choice of bandwidths."""

import re
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bayes_orthant.bandwidth.base import Problem, Selection, Selector
from bayes_orthant.bandwidth.joint_bumps import column_bandwidths, points_for
from bayes_orthant.bandwidth.limits import column_centres
from bayes_orthant.data.table import TableLike
from bayes_orthant.errors import DataError, FitError
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.estimate.density import KernelDensity
from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.joint import Classical, JointKernel, MultivariateLognormal
from bayes_orthant.laws.base import Law, Moments
from bayes_orthant.laws.gaussian_block import GaussianBlock
from bayes_orthant.laws.kernel_block import KernelBlock, axis_for
from bayes_orthant.laws.mixture import Mixture, Pattern, WithPointMasses, patterns_of
from bayes_orthant.laws.numeric import Integrand, tensor_points
from bayes_orthant.laws.particles import Particles, numeric_law
from bayes_orthant.laws.product_mixture import ProductMixture
from bayes_orthant.laws.transformed import with_tails
from bayes_orthant.numerics.arrays import Arr, add_logs, namespace
from bayes_orthant.numerics.control import log_sum_exp
from bayes_orthant.numerics.masses import log_total
from bayes_orthant.numerics.matrices import diagonal
from bayes_orthant.starts import Lognormal, MultivariateLognormal as LognormalStart, Start
from bayes_orthant.sums.eager import grid_sum


class Normalised(NamedTuple):
    """A density's law, the log of the mass divided out, and that mass's relative error."""

    law: Law
    log_mass: float
    error: float


def normalised(density: KernelDensity) -> Normalised:
    """The law. Its log mass is inf or -inf, and the law unusable, if there is none."""
    d, start = len(density.kernel.factors), density.start
    if d == 0 or (d > 1 and density.is_mixture):
        blocks = kernel_blocks(density)
        logs = add_logs([density.log_weights - density.log_start, *(b.log_sizes for b in blocks)])
        return Normalised(_mixture(logs, blocks), float(log_total(logs)), 1e-9 * d)
    if (exact := _in_logs(density)) is not None:
        total = log_total(exact.log_weights)
        weights = exact.log_weights - total if np.isfinite(total) else exact.log_weights
        return Normalised(replace(exact, log_weights=weights), float(total), 1e-12)
    integrand = Integrand(
        density.log_density,
        tuple(axis_for(column.kernel, column.data, column.h) for column in density.columns),
        partial(_guide, density),
        partial(_on_grid, density) if density.is_separable else None,
        jumps=start is not None and start.jumps_on_diagonal,
        cost=len(density.data)
        * (1 if density.local is None else 1000 if density.is_sampled else 8),
        cloud=None if density.joint_bumps is None else partial(_cloud, density),
    )
    law = Particles(integrand) if d == 2 and density.is_sampled else numeric_law(integrand)
    if d > 2 and start is None and log_total(_guide(density).log_weights) == -np.inf:
        return Normalised(law, np.inf, 0.0)
    return Normalised(law, law.log_mass, law.error if np.isfinite(law.log_mass) else 0.0)


def _in_logs(density: KernelDensity) -> ProductMixture | None:
    """Lognormal bumps and their masses: under no start or a lognormal one, normal in logs."""
    bumps, joint, start = density.joint_bumps, density.kernel.joint, density.start
    if bumps is None or type(joint) is not MultivariateLognormal:
        return None
    covariances, d = density.matrices, density.data.shape[1]
    means, logs = joint._bumps(density.data, covariances)
    if start is not None:
        if density.max_ratio is not None or (normal := _normal_in_logs(start)) is None:
            return None
        # A product of two normal densities, and the start's own factor 1/Πx, which undoes H1.
        gaps = normal[0] - (means - covariances.sum(axis=2))
        inverse = np.linalg.inv(covariances + normal[1])
        pulls = np.einsum("...kl,...l->...k", inverse, gaps)
        means = normal[0] - pulls @ normal[1]
        log_heights = (
            np.linalg.slogdet(inverse / (2 * np.pi))[1] / 2 - (pulls * gaps).sum(axis=1) / 2
        )
        log_jacobians = -np.log(np.where(density.data > 0, density.data, np.inf)).sum(axis=1)
        logs = np.where(logs > -np.inf, log_heights + log_jacobians - density.log_start, -np.inf)
        covariances = covariances @ inverse @ normal[1]
        covariances = (covariances + covariances.mT) / 2
    block = GaussianBlock((Lognormal(0.0, 1.0),) * d, means, covariances)
    return ProductMixture(density.log_weights + logs, (tuple(range(d)),), (block,))


def _normal_in_logs(start: Start) -> Moments | None:
    if isinstance(start, LognormalStart):
        return np.asarray(start.mu), np.asarray(start.covariance)
    margins = [margin for margin in start.margins or () if type(margin) is Lognormal]
    if len(margins) < len(start.kinds):
        return None
    return np.array([m.mu for m in margins]), np.diag([m.sigma**2 for m in margins])


def _cloud(density: KernelDensity) -> tuple[np.ndarray, np.ndarray]:
    assert density.joint_bumps is not None
    x, logs = density.joint_bumps.cloud(
        density.data, density.matrices, points_for(len(density.data))
    )
    return x, logs + density.log_weights[:, None]


def kernel_blocks(density: KernelDensity) -> list[KernelBlock]:
    """Each column's bumps, ready to be integrated."""
    return [KernelBlock(*column) for column in density.columns]


def _guide(density: KernelDensity) -> ProductMixture:
    """A product law like the density, in which each datum keeps its own weight."""
    blocks = kernel_blocks(density)
    usable = np.isfinite([block.log_sizes for block in blocks]).all(axis=0)
    return _mixture(np.where(usable, density.log_weights, -np.inf), blocks)


def _on_grid(density: KernelDensity, nodes: list[np.ndarray]) -> np.ndarray:
    log_weights = density.log_weights - density.log_start
    sums = grid_sum(density.kernel, nodes, density.data, density.h, log_weights, tails=False)
    if density.start is None:
        return sums
    return add_logs([sums, density.start.logpdf(tensor_points(nodes)).reshape(sums.shape)])


def _mixture(logs: Float[np.ndarray, " n"], blocks: list[KernelBlock]) -> ProductMixture:
    total = log_total(logs)
    columns = tuple((column,) for column in range(len(blocks)))
    return ProductMixture(logs - total if np.isfinite(total) else logs, columns, tuple(blocks))


@dataclass(frozen=True, eq=False, repr=False)
class KernelEstimate(Estimate):
    """f(x) = p(x) Σ_i w_i K_{x,h}(X_i) / (n p(X_i)), divided by its mass if `normalize`.

    Attributes:
        problem, selection: the distinct rows or bins, and their bandwidths.
        selector: what chose the bandwidths; None if they were given.
        row_index: the problem's row for each observation, −1 if its weight is 0. A global
            bandwidth has no use for it.
        log_damping: for each row, the log of a factor ≤ 1 on its term; the automatic fit's guard
            against far points.
    """

    problem: Problem
    selection: Selection
    selector: Selector | None = None
    row_index: Int[np.ndarray, " n"] | None = None
    normalize: bool = True
    max_ratio: float | None = None
    log_damping: Float[np.ndarray, " rows"] | None = None

    @property
    def kernels(self) -> tuple[Kernel | JointKernel, ...]:
        """The kernel of each column, which may be one joint kernel."""
        joint, factors = self.problem.kernel.joint, self.problem.kernel.factors
        return factors if joint is None or isinstance(joint, Classical) else (joint,) * len(factors)

    @property
    def matrix(self) -> Float[np.ndarray, "d d"] | None:
        """The bandwidth matrix, if one was given."""
        given = self.selector is None and self.selection.scope == "global"
        return self.selection.values if given and self.problem.kernel.joint is not None else None

    @property
    def atoms(self) -> tuple[bool, ...]:
        return self.problem.kernel.atoms

    @property
    def start(self) -> Start | None:
        return self.problem.start

    @property
    def binned(self) -> bool:
        return self.problem.binned

    @property
    def bandwidths(self) -> Float[np.ndarray, "*n d"]:
        if self.matrix is not None and isinstance(self.problem.kernel.joint, Classical):
            return np.sqrt(np.diag(self.matrix))
        rows = np.arange(len(self.problem.data)) if self.row_index is None else self.row_index
        return self.selection.at(rows, self.problem.weights)

    @property
    def typical_bandwidths(self) -> Float[np.ndarray, " d"]:
        """The geometric mean of each column's bandwidths."""
        return self.selection.typical(self.problem.weights)

    @cached_property
    def plain(self) -> "KernelEstimate":
        """The estimate most like this one that has one bandwidth a column."""
        kernel, h = self.problem.kernel, self.typical_bandwidths
        if kernel.joint is None and self.selection.scope == "global":
            return self
        if kernel.joint is not None:
            h = column_bandwidths(kernel, column_centres(self.problem)[None], h[None])[0]
        problem = replace(self.problem, kernel=kernel.product)
        return replace(self, problem=problem, selection=Selection("global", h), selector=None)

    @property
    def has_matrices(self) -> bool:
        return self.bandwidths.ndim > (1 if self.selection.scope == "global" else 2)

    def bandwidths_at(self, x: TableLike) -> Float[np.ndarray, "m d"]:
        if self.density.local is None:
            return super().bandwidths_at(x)
        points = self.schema.encode(x)
        outside = np.flatnonzero(~self._in_support(points))
        if len(outside):
            raise DataError(f"Row {outside[0]} is outside the support, so it has no bandwidth.")
        return self.density.local(points, hold=self.normalize)

    @property
    def normalizing_constant(self) -> float:
        with np.errstate(over="ignore"):
            return float(sum(np.exp(part.log_mass) for part in self._normalised))

    @property
    def normalizing_error(self) -> float:
        return max(part.error for part in self._normalised)

    @cached_property
    def law(self) -> Law:
        laws = []
        for (pattern, _, _), part in zip(self.pieces, self._normalised, strict=True):
            self._check_mass(part.log_mass)
            laws.append(WithPointMasses(pattern, with_tails(part.law, self.schema, pattern.free)))
        if not any(self.points):
            return laws[0].law
        return Mixture(np.array([share for _, share, _ in self.pieces]), tuple(laws))

    def log_density(self, points: Float[Arr, "m d"]) -> Float[Arr, " m"]:
        if self.normalize:
            return self.law.log_density(points)
        logs = [
            pattern.log_density(partial(part.log_density, hold=False), points)
            for pattern, _, part in self.pieces
        ]
        return logs[0] if len(logs) == 1 else log_sum_exp(namespace(points)[0].stack(logs).T)

    @cached_property
    def density(self) -> KernelDensity:
        """The raw estimate, over all the rows and columns."""
        density = KernelDensity.of(self.problem, self.selection)
        if density.local is not None:
            window = np.transpose([support.window for support in self.schema.supports])
            density = replace(density, local=replace(density.local, window=window))
        damped = density.log_weights + (0 if self.log_damping is None else self.log_damping)
        return replace(density, log_weights=damped, max_ratio=self.max_ratio)

    @cached_property
    def pieces(self) -> list[tuple[Pattern, float, KernelDensity]]:
        """Each pattern of point masses, its frequency, and the raw estimate of its free columns."""
        shares = self.problem.weights / self.problem.weights.sum()
        return [
            (pattern, float(shares[rows].sum()), self.density.terms(rows).free_part(pattern))
            for pattern, rows in patterns_of(self.problem.data, self.points)
        ]

    @cached_property
    def _normalised(self) -> list[Normalised]:
        return [normalised(part) for _, _, part in self.pieces]

    def _check_mass(self, log_mass: float) -> None:
        kernels = self._kernel_names
        if log_mass == -np.inf:
            raise FitError(
                f"The estimate has no mass: under the {kernels} kernel every observation holds a "
                "zero or is out of reach. Use zeros='atom', or another kernel or bandwidth."
            )
        if not np.isfinite(log_mass):
            raise FitError(
                f"The normalising constant is infinite: with the {kernels} kernel and these "
                "bandwidths the estimate does not decay. Use a start that decays, such as "
                "start='exponential', another kernel (for Weibull, h < 1), or normalize=False "
                "for the raw pdf alone."
            )

    @property
    def label(self) -> str:
        """What it is, in a phrase."""
        start = "no" if self.start is None else self.start.name
        return f"{self._kernel_names} kernel, h = {self._spans}, {start} start"

    @property
    def _kernel_names(self) -> str:
        return " × ".join(dict.fromkeys(kernel.name for kernel in self.kernels))

    @property
    def _spans(self) -> str:
        h = self.selection.values
        columns = np.atleast_2d(h if self.problem.kernel.joint is None else diagonal(h) ** 0.5).T
        ends = [dict.fromkeys((h.min(), h.max())) for h in columns]
        return ", ".join(" to ".join(f"{h:.3g}" for h in pair) for pair in ends)

    def describe(self) -> list[str]:
        how = "given"
        if self.selector is not None:
            # Without the memory addresses of NumPyro priors and generators, a copy reads the same.
            how = re.sub(r"<[\w.]*\.(\w+) object[^>]*>| at 0x\w+", r"\1", repr(self.selector))
        if self.problem.kernel.joint is not None:
            how = f"the roots of the diagonal of H; {how}"
        family = "Nonparametric" if self.start is None else "Semiparametric"
        mass = "raw, not divided by C_n"
        if self.normalize:
            mass = f"divided by C_n = {self.normalizing_constant:.6g}"
            if self.normalizing_error > 1e-6:
                mass += f" (relative error {self.normalizing_error:.1g})"
        cap = "" if self.max_ratio is None else f", ratio capped at {self.max_ratio:g}"
        bins = f", in {len(self.problem.data):,} bins" if self.binned else ""
        return [
            f"{family} kernel estimate from {self.data.size:,.0f} observations{bins}",
            *self._describe_data(),
            f"Kernel: {self._kernel_names}; {mass}",
            f"Start: {'none' if self.start is None else self.start.describe()}{cap}",
            f"Bandwidths: {self._spans} ({how})",
            *(f"  {note}" for note in self.selection.notes),
        ]
