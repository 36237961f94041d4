"""A rule for integrating a positive function of several columns, adapted to that function."""

from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bayes_orthant.numerics.arrays import quiet
from bayes_orthant.numerics.axis import Axis, LogFunction
from bayes_orthant.numerics.masses import log_total
from bayes_orthant.numerics.quadrature import sobol

_NEGLIGIBLE = 1e-16
_LARGEST_PRODUCT, _SOBOL_POINTS = 2**21, 2**17
_sobol = cache(sobol)


class Guide(NamedTuple):
    """Where one column's mass is expected: a first axis, and a log density of like shape.

    A `mirrored` column runs over the negative numbers too.
    """

    axis: Axis
    log_density: LogFunction
    mirrored: bool = False


def cubature(
    log_function: LogFunction, guides: Sequence[Guide], candidates: Float[np.ndarray, "k d"]
) -> tuple[Float[np.ndarray, "m d"], Float[np.ndarray, " m"]]:
    """Points and log weights; a weight is +inf if the integral diverges.

    Each column's axis is refined on its guide, and on the function's slice through the best of
    the `candidates`. The rule is the axes' product or, if that is too large, quasi-random points
    of it.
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

    all_nodes, all_logs, importances = zip(*rules, strict=True)
    sizes = [len(nodes) for nodes in all_nodes]
    if np.prod(sizes, dtype=float) <= _LARGEST_PRODUCT:
        picks = list(np.indices(sizes).reshape(len(sizes), -1))
        terms = [logs[pick] for logs, pick in zip(all_logs, picks, strict=True)]
    else:
        picks, terms = [], [np.full(_SOBOL_POINTS, -np.log(_SOBOL_POINTS))]
        for column, levels in enumerate(_sobol(_SOBOL_POINTS, len(rules)).T):
            chances = importances[column] / importances[column].sum()
            picks.append(np.searchsorted(np.cumsum(chances)[:-1], levels))
            terms.append((all_logs[column] - np.log(chances))[picks[-1]])
    points = [nodes[pick] for nodes, pick in zip(all_nodes, picks, strict=True)]
    return np.stack(points, axis=-1), np.sum(terms, axis=0)


@quiet
def _column_rule(along: LogFunction, guide: Guide) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes that matter to the slice or the guide, their log weights, and how much they do."""
    parts = []
    for sign in (-1, 1) if guide.mirrored else (1,):
        axis = guide.axis.refined(partial(_reflected, guide.log_density, sign))
        axis, logs = axis.tabulate(partial(_reflected, along, sign), jumps=True)
        masses, nodes = axis.log_masses(logs), sign * axis.nodes
        # The end nodes stand for the tails beyond them too.
        log_weights = np.where(np.isposinf(masses), np.inf, axis.log_weights)
        ends = np.isfinite(masses) & np.isin(nodes, nodes[[0, -1]])
        log_weights = np.where(ends, masses - logs, log_weights)
        parts.append([nodes, log_weights, masses, guide.log_density(nodes) + axis.log_weights])
    table = np.concatenate(parts, axis=1)
    nodes, log_weights, masses = table[0], table[1], table[2:]
    importance = np.nansum(np.exp(masses - log_total(masses)[:, None]), axis=0)
    kept = (importance > _NEGLIGIBLE) | np.isposinf(log_weights)
    return nodes[kept], log_weights[kept], importance[kept]


def _reflected(function: LogFunction, sign: int, values: np.ndarray) -> np.ndarray:
    return function(sign * values)
