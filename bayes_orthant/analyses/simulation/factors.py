"""Errors of an estimate that is a mixture of products, from tables of each column's bumps.

Under a truth with independent columns, ∫g² and ∫gf are then sums of products of integrals over one
column, so the squared error is exact in any number of columns.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from bayes_orthant.analyses.simulation.rules import Rule
from bayes_orthant.bandwidth.bumps import Bumps
from bayes_orthant.estimate.density import Column, KernelDensity
from bayes_orthant.numerics.arrays import AnyArray, add_logs, namespace, quiet
from bayes_orthant.numerics.control import in_jax, log_or_nothing, mapped
from bayes_orthant.sums.dense import log_kernel_matrix

_ROWS = 512  # of a matrix of pairs of terms, so that memory stays linear
_LEAST_LOG = -400.0  # under what `_flushed` keeps


class Nodes(NamedTuple):
    """One column's rule, and the truth's log density in that column."""

    x: Float[np.ndarray, " q"]
    weights: Float[np.ndarray, " q"]
    log_truth: Float[np.ndarray, " q"]


class Table(NamedTuple):
    """One column's factor of each term at the nodes: exp(tops) times `scaled`, at most 1."""

    scaled: Float[np.ndarray, "n q"]
    tops: Float[np.ndarray, " q"]

    def integrals(self, nodes: Nodes) -> Float[np.ndarray, " n"]:
        xp, _ = namespace(self.tops)
        return self.scaled @ xp.exp(self.tops + log_or_nothing(nodes.weights))


@quiet
def bump_tables(
    f: KernelDensity, log_divisor: float | AnyArray, columns: Sequence[Nodes]
) -> list[Table]:
    """Factors whose product over the columns is each term. In NumPy or JAX, like f."""
    xp, tables = namespace(f.log_weights)[0], []
    share = (f.log_weights - log_divisor)[:, None] / len(columns)
    for column, nodes in zip(f.columns, columns, strict=True):
        logs = _log_bumps(column, nodes.x) + share
        tops = xp.nan_to_num(logs.max(axis=0), neginf=_LEAST_LOG)
        tables.append(Table(_flushed(xp.exp(xp.maximum(logs - tops[None], _LEAST_LOG))), tops))
    return tables


def _log_bumps(column: Column, x: Float[np.ndarray, " q"]) -> Float[np.ndarray, "n q"]:
    kernel, data, h, margin = column
    if in_jax(data):
        return namespace(data)[0].asarray(Bumps(*column).log_values(jnp.asarray(x)[None]))
    logs = log_kernel_matrix(kernel, x, data, h).T
    if margin is not None:
        logs = add_logs([logs, margin.logpdf(x)[None]]) - margin.logpdf(data)[:, None]
    return np.where(logs < np.inf, logs, -np.inf)


@quiet
def exact_ise(tables: Sequence[Table], columns: Sequence[Nodes]) -> np.ndarray:
    """∫g² − 2∫gf + ∫f², in time n²qd."""
    xp, n = namespace(*tables[0])[0], len(tables[0].scaled)
    bumps, cross, truth = [], 1.0, 1.0
    for (scaled, tops), nodes in zip(tables, columns, strict=True):
        half = log_or_nothing(nodes.weights) / 2
        bumps.append(_flushed(scaled * xp.exp(tops + half)[None]))
        true = xp.exp(nodes.log_truth + half)
        cross, truth = cross * (bumps[-1] @ true), truth * (true @ true)

    def squares(rows: Int[np.ndarray, " k"]) -> np.ndarray:
        products = math.prod(table[xp.minimum(rows, n - 1)] @ table.T for table in bumps)
        # On a CPU, XLA adds by a matrix product many times faster than by a sum.
        return (rows < n) * 1.0 @ (products @ xp.ones(n))

    size = -(-n // -(-n // _ROWS))
    rows = xp.arange(-(-n // size) * size).reshape(-1, size)
    return xp.maximum(mapped(squares, rows).sum() - 2 * xp.sum(cross) + truth, 0)


@quiet
def log_estimate(tables: Sequence[Table], rule: Rule) -> np.ndarray:
    """log g at a rule on the nodes; -inf also where it is e⁻³⁴⁰ of what each column allows."""
    (xp, _), places = namespace(*tables[0]), rule.places
    assert places is not None
    scaled, tops = [table.scaled.T for table in tables], [table.tops for table in tables]
    if len(scaled) == 2:
        sums = (scaled[0] @ scaled[1].T)[places[:, 0], places[:, 1]]
    else:

        def at(some: Int[np.ndarray, "k d"]) -> np.ndarray:
            products = scaled[0][some[:, 0]]
            for c in range(1, len(scaled)):
                products = products * scaled[c][some[:, c]]
            return products @ xp.ones(products.shape[1])

        sums = mapped(at, xp.asarray(places).reshape(-1, _ROWS, len(scaled))).ravel()
    return log_or_nothing(sums) + sum(top[places[:, c]] for c, top in enumerate(tops))


def _flushed(values: np.ndarray) -> np.ndarray:
    """0 where a product of two could be subnormal, since those are slow."""
    return namespace(values)[0].where(values > np.exp(-340), values, 0)
