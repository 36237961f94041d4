"""A traceable table of a log density that only the host can compute."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.ndimage import map_coordinates

from bayes_orthant.errors import OptionError
from bayes_orthant.estimate.base import Estimate

_MOST_CELLS, _MOST_NODES = 500_000, 30_000
_TOLERANCE = 1e-4  # of the log density, between the nodes of a continuous column
_NOTHING = -1e30  # stands for -inf, which interpolation would turn into NaN


class DensityTable(NamedTuple):
    """Log densities on a tensor grid, whose axes are in multiples of `unit`."""

    axes: list[np.ndarray]
    logs: np.ndarray
    unit: float

    def __call__(self, x: Array) -> Array:
        """The interpolated log density at points (m, d) in the support."""
        places: list[Any] = []
        for column, nodes in zip((x / self.unit).T, self.axes, strict=True):
            # A value just above 0 is no part of a point mass at 0.
            column = jnp.where(column > 0, jnp.maximum(column, nodes[1]), 0)
            places.append(jnp.interp(column, nodes, np.arange(len(nodes))))
        logs = map_coordinates(jnp.asarray(self.logs, x.dtype), places, order=1, mode="nearest")
        return jnp.where(logs > 1e-10 * _NOTHING, logs, -jnp.inf)


def tabulate(est: Estimate) -> DensityTable:
    """The table of an estimate of one column, or of a few discrete ones."""
    values = est.data.values
    if est.kinds == ("continuous",):
        return _curve(est, values[values > 0] if values.any() else np.ones(1))
    axes = [
        _whole_numbers(top, 1000 if len(est.kinds) == 1 else 15)
        if labels is None
        else np.arange(float(len(labels)))
        for top, labels in zip(values.max(axis=0), est.schema.categories, strict=True)
    ]
    if "continuous" in est.kinds or math.prod(map(len, axes)) > _MOST_CELLS:
        raise OptionError(
            "Local bandwidths can be traced only in one column, or in a few columns of small "
            "counts and categories. Fit with bandwidth='adaptive' or 'global'."
        )
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    return DensityTable(axes, _logs(est, grid.reshape(-1, len(axes))).reshape(grid.shape[:-1]), 1)


def _whole_numbers(top: float, margin: int) -> np.ndarray:
    """Every count to well past the data, then ever sparser ones through the far tail."""
    end = min(top + margin + 4 * math.sqrt(top), _MOST_CELLS)
    far = np.round(end * 1e4 ** np.linspace(0, 1, margin // 3 + 10) ** 2)
    return np.union1d(np.arange(math.ceil(end)), far)


def _curve(est: Estimate, positive: np.ndarray) -> DensityTable:
    marks = np.quantile(positive, np.linspace(0, 1, 513))
    nodes = np.union1d(marks, np.geomspace(1e-6 * marks[0], 1e4 * marks[-1], 512))
    logs = _logs(est, nodes[:, None])
    rough = np.ones(len(nodes) - 1, bool)
    for _ in range(12):
        left = np.flatnonzero(rough)
        if not len(left) or len(nodes) + len(left) > _MOST_NODES:
            break
        middles = (nodes[left] + nodes[left + 1]) / 2
        found = _logs(est, middles[:, None])
        errors = abs(found - (logs[left] + logs[left + 1]) / 2)
        rough[left] = errors > _TOLERANCE * np.maximum((logs.max() - found) / 10, 1)
        rough = np.insert(rough, left + 1, rough[left])
        nodes, logs = np.insert(nodes, left + 1, middles), np.insert(logs, left + 1, found)
    logs = np.append(_logs(est, np.zeros((1, 1))), logs)
    return DensityTable([np.append(0, nodes / marks[256])], logs, float(marks[256]))


def _logs(est: Estimate, points: np.ndarray) -> np.ndarray:
    return np.clip(est.law.log_density(points), _NOTHING, -_NOTHING)
