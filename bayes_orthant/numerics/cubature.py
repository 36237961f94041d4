"""A rule for integrating a positive function of several columns, adapted to that function."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from bayes_orthant.numerics.axis import ORDER, Axis, log_total

LogFunction = Callable[[np.ndarray], np.ndarray]

_LARGEST_GRID = 2**21
_SOBOL_POINTS = 2**17
_NEGLIGIBLE = 1e-16


class Guide(NamedTuple):
    """Where one column's mass is expected: a first axis, and a log density of like shape.

    A `mirrored` column runs over the negative numbers too.
    """

    axis: Axis
    log_density: LogFunction
    mirrored: bool = False


def cubature(
    log_function: LogFunction, guides: Sequence[Guide], candidates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points (m, d) and log weights (m,); a weight is +inf if the integral diverges.

    Each column's axis is refined on its guide, and on the function's slice through the best of
    the `candidates` (k, d). The rule is the axes' product if that is small enough, else a
    quasi-random sample from it.
    """
    if not guides:
        return np.empty((1, 0)), np.zeros(1)
    anchor = candidates[np.argmax(np.nan_to_num(log_function(candidates), posinf=-np.inf))]
    rules = []
    for column, guide in enumerate(guides):

        def along(values: np.ndarray, column: int = column) -> np.ndarray:
            return log_function(np.where(np.arange(len(guides)) == column, values[:, None], anchor))

        nodes, log_weights, importance = _column_rule(along, guide)
        if np.isposinf(log_weights).any():
            point = anchor.copy()
            point[column] = nodes[np.argmax(log_weights)]
            return point[None], np.array([np.inf])
        rules.append((nodes, log_weights, importance))

    total: Any
    sizes = [len(nodes) for nodes, _, _ in rules]
    if np.prod(sizes, dtype=float) <= _LARGEST_GRID:
        picks = list(np.indices(sizes).reshape(len(sizes), -1))
        total = sum(logs[pick] for (_, logs, _), pick in zip(rules, picks, strict=True))
    else:
        picks, total = [], -np.log(_SOBOL_POINTS)
        for (_, logs, importance), levels in zip(rules, _sobol(len(rules)), strict=True):
            chances = importance / importance.sum()
            picks.append(np.searchsorted(np.cumsum(chances)[:-1], levels))
            total = total + (logs - np.log(chances))[picks[-1]]
    points = [nodes[pick] for (nodes, _, _), pick in zip(rules, picks, strict=True)]
    return np.stack(points, axis=-1), total


def _column_rule(along: LogFunction, guide: Guide) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes that matter to the slice or the guide, their log weights, and how much they do."""
    parts = []
    for sign in (-1, 1) if guide.mirrored else (1,):
        axis = guide.axis.refined(partial(_reflected, guide.log_density, sign))
        axis, logs = _tabulate_with_jumps(axis, partial(_reflected, along, sign))
        masses, nodes = axis.log_masses(logs), sign * axis.nodes
        with np.errstate(invalid="ignore"):
            # The end nodes stand for the tails beyond them too.
            log_weights = np.where(np.isposinf(masses), np.inf, axis.log_weights)
            ends = np.isfinite(masses) & np.isin(nodes, nodes[[0, -1]])
            log_weights = np.where(ends, masses - logs, log_weights)
            parts.append([nodes, log_weights, masses, guide.log_density(nodes) + axis.log_weights])
    table = np.concatenate(parts, axis=1)
    nodes, log_weights, masses = table[0], table[1], table[2:]
    with np.errstate(invalid="ignore"):
        importance = np.nansum(np.exp(masses - log_total(masses)[:, None]), axis=0)
    kept = (importance > _NEGLIGIBLE) | np.isposinf(log_weights)
    return nodes[kept], log_weights[kept], importance[kept]


def _tabulate_with_jumps(axis: Axis, function: LogFunction) -> tuple[Axis, np.ndarray]:
    """`Axis.tabulate`, also finding jumps that hide between a panel's last node and its edge."""
    nodes, weights = legendre.leggauss(ORDER)
    to_ends = legendre.legvander([-1, 1], ORDER - 1) @ np.linalg.inv(
        legendre.legvander(nodes, ORDER - 1)
    )
    axis, logs = axis.tabulate(function)
    for _ in range(30 if axis.kind == "continuous" else 0):
        log_masses = logs + axis.log_weights
        if not np.isfinite(total := log_total(log_masses)):
            break
        # Neighbouring panels' polynomials disagree at an edge beside which a jump hides.
        lengths = np.log1p(np.diff(axis.edges) / axis.edges[:-1])
        low, high = to_ends @ (np.exp(log_masses - total).reshape(-1, ORDER) / weights).T / lengths
        gaps = np.pad(np.abs(high[:-1] - low[1:]), 1)
        finer = axis.split(np.maximum(gaps[:-1], gaps[1:]) * lengths * (1 - nodes[-1]) > 1e-8)
        if len(finer.edges) == len(axis.edges):
            break
        axis, logs = finer.tabulate(function)
    return axis, logs


def _reflected(function: LogFunction, sign: int, values: np.ndarray) -> np.ndarray:
    return function(sign * values)


@cache
def _sobol(columns: int) -> np.ndarray:
    from scipy.stats import qmc

    return qmc.Sobol(columns, rng=np.random.default_rng(0)).random(_SOBOL_POINTS).T
