"""The mass of a leave-one-out estimate as a function of h, for a NumPyro model."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from bayes_orthant.bandwidth.arguments import checked_data
from bayes_orthant.bandwidth.sources import Sources, Targets
from bayes_orthant.errors import OptionError
from bayes_orthant.kernels.base import Kernel
from bayes_orthant.numerics.arrays import is_traced
from bayes_orthant.numerics.axis import Axis
from bayes_orthant.numerics.control import log_sum_exp
from bayes_orthant.starts import Start, known
from bayes_orthant.sums.blocks import for_each
from bayes_orthant.sums.leave_one_out import leave_out
from bayes_orthant.sums.tiles import log_sum


class Masses(NamedTuple):
    """An estimator, its start, and each column's nodes and log weights under that start."""

    sources: Sources
    start: Start | None
    rules: list[tuple[Float[Array, " nodes"], Float[Array, " nodes"]]]

    @staticmethod
    def of(sources: Sources, data: ArrayLike, start: object) -> "Masses":
        if is_traced(data):
            raise OptionError("Normalising needs concrete data: leave jit_model_args off.")
        values, factors = checked_data(data), sources.kernel.factors
        law = None if start is None else known(start, len(factors))
        if (margins := (None,) * len(factors) if law is None else law.margins) is None:
            raise OptionError(
                "Normalising needs a start with independent columns: a distribution for each."
            )
        rules = []
        for factor, column, margin in zip(factors, values.T, margins, strict=True):
            nodes, log_weights = jnp.asarray(_rule(factor, column), sources.data.dtype)
            rules.append((nodes, log_weights + (0 if margin is None else margin.logpdf(nodes))))
        return Masses(sources, law, rules)

    def log_constants(self, targets: Targets, h: Float[Array, "*m d"]) -> Float[Array, " m"]:
        """What to take from `Sources.log_estimates` at the targets, under one h or each one's own.

        As in an estimate, each pattern of zeros is normalised apart, and has its own frequency.
        """
        (x, rows, _), (kernel, data, weights, _) = targets, self.sources
        atoms = np.array([kernel.atoms])
        at_targets, at_data = jnp.asarray(x == 0) & atoms, jnp.asarray(data == 0) & atoms
        shared = self._log_bumps(h) if h.ndim == 1 else None

        def log_constant(zeros: Array, row: Array, own_h: Array) -> Array:
            (logs, _, own), _ = leave_out(jnp.asarray(weights), 0 * weights, row[None])
            logs = jnp.where(jnp.arange(len(data)) == row, own, logs)
            logs = jnp.where((at_data == zeros[None]).all(axis=1), logs, -jnp.inf)
            bumps = self._log_bumps(own_h) if shared is None else shared
            total, count = log_sum_exp(logs + bumps), log_sum_exp(logs)
            return jnp.where(total > -jnp.inf, total - jnp.nan_to_num(count), 0)

        each = at_targets, jnp.asarray(rows), jnp.broadcast_to(h, x.shape)
        logs = for_each(log_constant, (), each, len(data) * (1 if h.ndim == 1 else 256))
        if self.start is None:
            return logs
        # Where no row is left out, the estimate lacks its factor p(x).
        return logs - jnp.where(rows < 0, self.start.logpdf(x, kernel.atoms), 0)

    def _log_bumps(self, h: Float[Array, " d"]) -> Float[Array, " n"]:
        """The log mass of each datum's term."""
        kernel, data, weights, log_start = self.sources
        total = -jnp.where(weights > 0, log_start, 0)
        for c, (nodes, log_weights) in enumerate(self.rules):
            on_atom = (data[:, c] == 0) & kernel.atoms[c]
            u = jnp.where(on_atom, data[:, c].max(), data[:, c])
            logs = log_sum(_log_bump, (kernel.factors[c], h[c]), u, nodes, log_weights)
            total += jnp.where(on_atom, 0, logs)
        return total


def _rule(kernel: Kernel, column: Float[np.ndarray, " n"]) -> Float[np.ndarray, "2 nodes"]:
    """Nodes and log weights that resolve bumps a quarter as wide as the rule of thumb's."""
    spread = np.subtract(*np.percentile(column, [75, 25])) / 1.349 or column.std() or 1.0
    width = spread * len(column) ** -0.2 / 4
    widths = np.minimum(width, np.where(column > 0, column, width))
    axis = Axis.covering(kernel.kind, column, widths, (), getattr(kernel, "classes", None))
    # The farthest nodes hold no mass, and lie beyond single precision.
    sizes = axis.nodes / (column.max() + width)
    near = (sizes < 1e6) & ((sizes > 1e-15) | (sizes == 0))
    return np.array([axis.nodes[near], axis.log_weights[near]])


def _log_bump(shared: tuple[Kernel, Array], u: Array, x: Array) -> Array:
    return shared[0].logpdf(u, x, shared[1])
