"""One column of a kernel estimate: a bump p(x) K_{x,h}(u) for each datum u."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.laws.base import Along, Moments, Outline, Points
from bayes_orthant.laws.product_mixture import LEAST_LOG_WEIGHT, Block, KernelForm
from bayes_orthant.numerics.arrays import AnyArray, Arr, add_logs, namespace
from bayes_orthant.numerics.axis import Axis
from bayes_orthant.numerics.masses import blocks, log_total, unit_masses
from bayes_orthant.sums.dense import log_kernel_matrix
from bayes_orthant.sums.eager import kernel_sum

if TYPE_CHECKING:
    from bayes_orthant.laws.families.margin import Margin

_SIZE_KNOTS = ((257, 15), (1025, 21))
_RUN_NODES = 1500  # about so many nodes of a rule serve one run of neighbouring bumps


def axis_for(kernel: Kernel, data: np.ndarray, h: np.ndarray) -> Axis:
    """A rule that resolves the kernel's bump about each datum."""
    centres, widths, kinks, *_ = _outline(kernel, data, h)
    return Axis.covering(kernel.kind, centres, widths, kinks, getattr(kernel, "classes", None))


def _outline(kernel: Kernel, data: np.ndarray, h: np.ndarray) -> Outline:
    widths = kernel.width(data, h)
    # Kernels that scale with the target have no bump about a datum at 0.
    bumps = (data > 0) | (widths > 1e-100) | (not data.any())
    return Outline(data[bumps], widths[bumps], kernel.kinks(data, h))


@dataclass(frozen=True, eq=False)
class KernelBlock(Block):
    """Term j is p(x) K_{x,h_j}(data_j) over its mass; h has shape () or (n,)."""

    kernel: Kernel
    data: Float[np.ndarray, " n"]
    h: Float[np.ndarray, " *n"]
    margin: "Margin | None" = None

    @cached_property
    def log_sizes(self) -> np.ndarray:
        """The log mass of each bump, shape (n,)."""
        if (sizes := self._interpolated_sizes()) is not None:
            return sizes
        runs = [self._log_sizes(axis, bumps) for axis, bumps in self._runs]
        return np.concatenate(runs)[self._distinct[2]]

    def log_terms(self, x: Float[Arr, "m k"]) -> Float[Arr, "m n"]:
        logs = log_kernel_matrix(self.kernel, x[:, 0], self.data, self.h)
        logs = namespace(logs)[0].add(logs, self._log_scales)
        return logs if self.margin is None else add_logs([logs, self.margin.logpdf(x)])

    def kernel_form(self, x: Float[AnyArray, "m 1"]) -> KernelForm:
        data, h = self.data[:, None], self.h[..., None]
        return KernelForm((self.kernel,), x, data, h, self._log_start(x[:, 0]), self._log_scales)

    def term_probabilities(self, x: Points, above: bool, terms: slice) -> Float[np.ndarray, "m t"]:
        bumps, inverse = np.unique(self._distinct[2][terms], return_inverse=True)
        values, where = np.unique(x[:, 0], return_inverse=True)
        result = np.empty((len(values), len(bumps)))
        for some, axis, logs in self._on_rules(bumps):
            masses = unit_masses(axis.log_masses(logs))
            for rows in blocks(len(values), masses.shape[1]):
                result[rows, some] = axis.shares(values[rows], above) @ masses.T
        return np.clip(result, 0, 1)[np.ix_(where, inverse)]

    def term_moments(self) -> Moments:
        data, _, inverse = self._distinct
        mean, variance = np.empty(len(data)), np.empty(len(data))
        for some, axis, logs in self._on_rules(np.arange(len(data))):
            mean[some], variance[some] = axis.moments(logs)
        return mean[inverse, None], variance[inverse, None, None]

    def draw(self, rng: np.random.Generator, terms: np.ndarray) -> Points:
        return self.quantile(terms, rng.random((len(terms), 1)))

    def outline(self, column: int) -> Outline:
        return _outline(self.kernel, *self._distinct[:2])

    def along(self, column: int, given: Points, log_weights: Float[np.ndarray, "m n"]) -> Along:
        peaks = log_weights.max(axis=0)
        terms = np.flatnonzero(peaks >= min(peaks.max(), LEAST_LOG_WEIGHT))
        return Block.along(self.select(terms), column, given, log_weights.take(terms, axis=1))

    def select(self, terms: np.ndarray) -> "KernelBlock":
        some = replace(self, data=self.data[terms], h=self.h[terms] if self.h.ndim else self.h)
        vars(some).update(log_sizes=self.log_sizes[terms])
        return some

    def quantile(self, terms: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The quantiles (s, 1) of the given terms at levels (s, 1)."""
        bumps, inverse = np.unique(self._distinct[2][terms], return_inverse=True)
        draws = np.empty(levels.shape)
        for some, axis, logs in self._on_rules(bumps):
            here = (inverse >= some[0]) & (inverse <= some[-1])
            masses = unit_masses(axis.log_masses(logs))
            draws[here, 0] = axis.quantile(masses, inverse[here] - some[0], levels[here, 0])
        return draws

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The distinct bumps' data and bandwidths, and the bump of each term."""
        keys, inverse = np.unique(self.data + 1j * self.h, return_inverse=True)
        return keys.real, keys.imag if self.h.ndim else self.h, inverse

    @cached_property
    def _log_scales(self) -> np.ndarray:
        return np.where(np.isfinite(self.log_sizes), -self.log_sizes, -np.inf)

    def _log_start(self, x: AnyArray) -> AnyArray | float:
        return 0.0 if self.margin is None else self.margin.logpdf(x)

    @cached_property
    def _runs(self) -> list[tuple[Axis, np.ndarray]]:
        """A rule for each run of bumps. One rule for n narrow bumps would cost n² to use."""
        data, h, _ = self._distinct
        count = np.clip(len(axis_for(self.kernel, data, h).nodes) // _RUN_NODES, 1, len(data))
        return [(self._rule(run), run) for run in np.array_split(np.arange(len(data)), count)]

    def _rule(self, bumps: np.ndarray) -> Axis:
        """A rule refined for some bumps at once, each scaled to about mass 1."""
        (data, h), kernel = self._bumps(bumps), ProductKernel((self.kernel,))
        rough = axis_for(self.kernel, data, h)
        sizes = self._log_sizes(rough, bumps)
        scales = np.where(np.isfinite(sizes), -sizes, -np.inf)
        return rough.refined(
            lambda x: (
                kernel_sum(kernel, x[:, None], data[:, None], h[..., None], scales)
                + self._log_start(x)
            )
        )

    def _bumps(self, bumps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        data, h, _ = self._distinct
        return data[bumps], h[bumps] if h.ndim else h

    def _log_bumps(self, axis: Axis, bumps: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        log_start = self._log_start(axis.nodes)
        for some in blocks(len(bumps), len(axis.nodes)):
            logs = log_kernel_matrix(self.kernel, axis.nodes, *self._bumps(bumps[some]))
            yield some, logs.T + log_start

    def _on_rules(self, bumps: np.ndarray) -> Iterator[tuple[np.ndarray, Axis, np.ndarray]]:
        """Places among the rising `bumps`, with their rule and their logs at its nodes."""
        for axis, run in self._runs:
            if len(places := np.flatnonzero((bumps >= run[0]) & (bumps <= run[-1]))):
                for some, logs in self._log_bumps(axis, bumps[places]):
                    yield places[some], axis, logs

    def _log_sizes(self, axis: Axis, bumps: np.ndarray) -> np.ndarray:
        parts = self._log_bumps(axis, bumps)
        return np.concatenate([log_total(axis.log_masses(logs)) for _, logs in parts])

    def _interpolated_sizes(self) -> np.ndarray | None:
        """The masses of many bumps, if a spline in log u and log h follows them closely."""
        if self.kernel.kind != "continuous" or not self.data.min() > 0:
            return None
        logs, log_h = np.log(self.data), np.log(self.h)
        # The few bandwidths of isolated points would stretch the table; their masses are summed.
        varies = self.h.ndim > 0
        low, high = np.quantile(log_h, [0.001, 0.99]) + np.array([-1e-3, 1e-3] if varies else 0)
        odd = (log_h < low) | (log_h > high)
        for count, widths in _SIZE_KNOTS:
            knots = np.linspace(logs.min(), logs.max(), count)
            rungs = np.linspace(low, high, widths if varies else 1)
            if len(logs) < 4 * knots.size * rungs.size or np.ptp(logs) < 1e-6:
                break
            sizes = np.array(
                [replace(self, data=np.exp(knots), h=np.array(np.exp(h))).log_sizes for h in rungs]
            )
            if not np.isfinite(sizes).all():
                break
            # With all the knots the error is some thirty times smaller than with every other one.
            halved = _spline(rungs[::2], knots[::2], sizes[::2, ::2])
            if np.abs(halved(rungs[:, None], knots) - sizes).max() < 1e-7:
                sizes = _spline(rungs, knots, sizes)(log_h, logs)
                if odd.any():
                    sizes[odd] = replace(self, data=self.data[odd], h=self.h[odd]).log_sizes
                return sizes
        return None


def _spline(rows: np.ndarray, columns: np.ndarray, table: np.ndarray) -> Callable[..., np.ndarray]:
    """The quintic spline through a table, which may have a single row."""
    from scipy.interpolate import RectBivariateSpline, make_interp_spline

    if len(rows) > 1:
        return RectBivariateSpline(rows, columns, table, kx=5, ky=5).ev
    return lambda _, x: make_interp_spline(columns, table[0], k=5)(x)
