"""One column of a kernel estimate: a bump p(x) K_{x,h}(u) for each datum u."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.laws.base import Moments, Points
from bayes_orthant.laws.outline import Outline
from bayes_orthant.laws.product_mixture import Block, KernelForm
from bayes_orthant.numerics.arrays import AnyArray, Arr, add_logs, namespace
from bayes_orthant.numerics.axis import Axis
from bayes_orthant.numerics.masses import blocks, log_total, unit_masses
from bayes_orthant.sums.eager import kernel_sum, log_kernel_matrix

if TYPE_CHECKING:
    from bayes_orthant.laws.families.margin import Margin

_SIZE_KNOTS = ((257, 15), (1025, 21))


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
    def axis(self) -> Axis:
        """A rule refined for all bumps at once, each scaled to about mass 1."""
        data, h, _ = self._distinct
        rough = axis_for(self.kernel, data, h)
        sizes = self._log_sizes(rough)
        scales = np.where(np.isfinite(sizes), -sizes, -np.inf)
        kernel = ProductKernel((self.kernel,))
        return rough.refined(
            lambda x: (
                kernel_sum(kernel, x[:, None], data[:, None], h[..., None], scales)
                + self._log_start(x)
            )
        )

    @cached_property
    def log_sizes(self) -> np.ndarray:
        """The log mass of each bump, shape (n,)."""
        sizes = self._interpolated_sizes()
        return self._log_sizes(self.axis)[self._distinct[2]] if sizes is None else sizes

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
        for some, masses in self._masses(bumps):
            for rows in blocks(len(values), masses.shape[1]):
                result[rows, some] = self.axis.shares(values[rows], above) @ masses.T
        return np.clip(result, 0, 1)[np.ix_(where, inverse)]

    def term_moments(self) -> Moments:
        data, _, inverse = self._distinct
        mean, variance = np.empty(len(data)), np.empty(len(data))
        for some, logs in self._log_bumps(self.axis, np.arange(len(data))):
            mean[some], variance[some] = self.axis.moments(logs)
        return mean[inverse, None], variance[inverse, None, None]

    def draw(self, rng: np.random.Generator, terms: np.ndarray) -> Points:
        return self.quantile(terms, rng.random((len(terms), 1)))

    def outline(self, column: int) -> Outline:
        return _outline(self.kernel, *self._distinct[:2])

    def quantile(self, terms: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The quantiles (s, 1) of the given terms at levels (s, 1)."""
        bumps, inverse = np.unique(self._distinct[2][terms], return_inverse=True)
        draws = np.empty(levels.shape)
        for some, masses in self._masses(bumps):
            here = (inverse >= some.start) & (inverse < some.stop)
            draws[here, 0] = self.axis.quantile(masses, inverse[here] - some.start, levels[here, 0])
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

    def _log_bumps(self, axis: Axis, bumps: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        data, h, _ = self._distinct
        log_start = self._log_start(axis.nodes)
        for some in blocks(len(bumps), len(axis.nodes)):
            own = h[bumps[some]] if h.ndim else h
            logs = log_kernel_matrix(self.kernel, axis.nodes, data[bumps[some]], own)
            yield some, logs.T + log_start

    def _log_sizes(self, axis: Axis) -> np.ndarray:
        bumps = self._log_bumps(axis, np.arange(len(self._distinct[0])))
        return np.concatenate([log_total(axis.log_masses(logs)) for _, logs in bumps])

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

    def _masses(self, bumps: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        for some, logs in self._log_bumps(self.axis, bumps):
            yield some, unit_masses(self.axis.log_masses(logs))


def _spline(rows: np.ndarray, columns: np.ndarray, table: np.ndarray) -> Callable[..., np.ndarray]:
    """The quintic spline through a table, which may have a single row."""
    from scipy.interpolate import RectBivariateSpline, make_interp_spline

    if len(rows) > 1:
        return RectBivariateSpline(rows, columns, table, kx=5, ky=5).ev
    return lambda _, x: make_interp_spline(columns, table[0], k=5)(x)
