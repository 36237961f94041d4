"""Evaluating the kernel estimates of many replicates together, on all of JAX's devices."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.estimate.raw_density import RawDensity
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.numerics.arrays import add_logs
from bayes_orthant.sums.blocks import SMALL_BLOCK, compiled, pad, padded_size
from bayes_orthant.sums.density import log_kernel_sum
from bayes_orthant.sums.devices import across_devices

# A job is one replicate at one block of points. A fixed number of jobs in a call means one
# compilation for each kernel and padded sample size, however many replicates and points there are.
_JOBS = 64


def plain_sum(fitted: Any) -> RawDensity | None:
    """The estimate as a start times a weighted sum of kernels, if it is no more than that."""
    if not isinstance(fitted, KernelEstimate) or any(fitted.atoms) or fitted.binned:
        return None
    surface = fitted.pieces[0][2]
    plain = surface.local is None and surface.matrix is None and surface.max_ratio is None
    return surface if plain else None


def evaluate_together(
    surfaces: Sequence[RawDensity], points: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """`surface(x)` for each surface and its own points, (m, d) with any m."""
    groups: dict[tuple, list[tuple[int, tuple]]] = defaultdict(list)
    size = padded_size(max((len(surface.data) for surface in surfaces), default=1))
    for index, (surface, x) in enumerate(zip(surfaces, points, strict=True)):
        h = surface.h if surface.h.ndim == 1 else pad(surface.h, size)
        log_weights = pad(surface.log_weights - surface.log_start, size, -np.inf)
        sources = pad(surface.data, size), h, log_weights
        leaves, structure = jax.tree.flatten(surface.kernel)
        groups[structure, h.ndim, *(np.asarray(leaf).tobytes() for leaf in leaves)] += [
            (index, (pad(x[first : first + SMALL_BLOCK], SMALL_BLOCK), *sources))
            for first in range(0, len(x), SMALL_BLOCK)
        ]
    blocks: list[list[np.ndarray]] = [[] for _ in surfaces]
    for jobs in groups.values():
        for first in range(0, len(jobs), _JOBS):
            owners, arguments = zip(*jobs[first : first + _JOBS], strict=True)
            stacked = [pad(np.stack(arrays), _JOBS) for arrays in zip(*arguments, strict=True)]
            with jax.enable_x64(True):
                sums = np.asarray(_on_devices(surfaces[owners[0]].kernel, stacked))
            for owner, block in zip(owners, sums, strict=False):
                blocks[owner].append(block)
    return [
        add_logs([np.concatenate(sums)[: len(x)], *([s.start.logpdf(x)] if s.start else [])])
        for s, x, sums in zip(surfaces, points, blocks, strict=True)
    ]


@compiled
def _on_devices(kernel: ProductKernel, jobs: list[Array]) -> Array:
    return across_devices(_vectorised, jobs, kernel, (_JOBS, 0))


def _vectorised(jobs: list[Array], kernel: ProductKernel, _: Any) -> Array:
    return jax.lax.map(lambda job: log_kernel_sum(kernel, *job), jobs, batch_size=4)
