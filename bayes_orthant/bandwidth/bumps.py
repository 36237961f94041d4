"""Integrals over the target in one column, for a trace: bump by bump, and on a shared rule."""

import math
from functools import cache
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from numpy.polynomial import Chebyshev

from bayes_orthant.kernels import Gamma, Kernel
from bayes_orthant.numerics.arrays import AnyArray, Real, add_logs
from bayes_orthant.numerics.control import fixed, log_or_nothing, log_sum_exp, with_partials
from bayes_orthant.numerics.quadrature import (
    ORDER,
    gauss_in_log,
    graded_points,
    log_trapezoid,
    node_masses,
    place_of,
    refined_panels,
)
from bayes_orthant.starts import Exponential, Margin

_COUNTS = 512  # nodes on each side of a datum that is a count
_MOST_KINKS = 1024
_VOLTERRA_END, _VOLTERRA_POLE = 3.5, 9.0


class Rule(NamedTuple):
    """Rising nodes and their log weights; ORDER to a panel between `edges` if continuous."""

    nodes: Float[Array, " k"]
    log_weights: Float[Array, " k"]
    edges: Float[Array, " p"] | None = None


class Bumps(eqx.Module):
    """The functions x ↦ K_{x,h_j}(u_j) p(x)/p(u_j), one for each datum. Costs are linear in n."""

    kernel: Kernel
    data: Float[Array, " n"]
    h: Float[Array, " n"]
    margin: Margin | None

    def __init__(self, kernel: Kernel, data: AnyArray, h: Real, margin: Margin | None):
        self.kernel, self.margin = kernel, margin
        self.data, self.h = jnp.broadcast_arrays(jnp.asarray(data), h)

    def log_values(self, x: Float[Array, "#n k"]) -> Float[Array, "n k"]:
        """The log of each bump at its own points, or at shared ones."""
        logs = self.kernel.logpdf(self.data[:, None], x, self.h[:, None])
        if self.margin is not None:
            at_data = self.margin.logpdf(self.data)[:, None]
            logs = add_logs([logs, self.margin.logpdf(x)]) - at_data
        # Far out, a plain formula is only rounding.
        return jnp.where(logs < jnp.inf, logs, -jnp.inf)

    def log_moments(self, power: int = 0) -> Float[Array, " n"]:
        """log ∫ x^power bump(x) dx; inf if it diverges, and NaN if the rule does not settle."""
        closed = type(self.kernel) is Gamma and type(self.margin) in (type(None), Exponential)
        if closed and power == 0:
            return _log_gamma_masses(self.data, self.h, getattr(self.margin, "rate", 0.0))
        return _log_moments((self.kernel, self.margin, power), self.data, self.h)

    def quantiles(self, which: Array, levels: Float[Array, " m"]) -> Float[Array, " m"]:
        """The quantile of bump `which[i]` at `levels[i]`. It has no gradient."""
        bumps = fixed(self)
        if self.kernel.kind != "continuous":
            nodes, logs = bumps._on_lattice(0)
            cell, share = _choose(logs, which, levels)
            # Where the lattice is sparse, a node stands for the counts about it.
            span = jnp.asarray(jnp.gradient(nodes, axis=1))[which, cell]
            return jnp.maximum(nodes[which, cell] + jnp.round((share - 0.5) * (span - 1)), 0)
        low, high, logs, _ = refined_panels(bumps._log_integrand, bumps._edges())
        order = jnp.argsort(low, axis=1)
        low, high, logs = (jnp.take_along_axis(part, order, 1) for part in (low, high, logs))
        panel, share = _choose(logs, which, levels)
        low, high = low[which, panel, None], high[which, panel, None]
        chosen = Bumps(bumps.kernel, bumps.data[which], bumps.h[which], bumps.margin)
        place = place_of(node_masses(chosen._log_integrand, low, high)[0][:, 0], share)
        return chosen._targets(low + (high - low) * place[:, None])[0][:, 0]

    def shared_rule(self, panels: int, kinks: Float[AnyArray, " k"] | None = None) -> Rule:
        """One rule for all the bumps. Of its nodes, only those at kinks have a gradient."""
        bumps, dtype = fixed(self), self.data.dtype
        if self.kernel.kind == "categorical":
            codes = jnp.arange(getattr(self.kernel, "classes", 0), dtype=dtype)
            return Rule(codes, 0 * codes)
        centres, widths = bumps._places()
        # A start varies on the scale of the data, however wide the kernel.
        spread = jnp.std(centres / centres.max()) * centres.max()
        widths = jnp.minimum(widths, jnp.where(spread > 0, spread, jnp.inf))
        if self.kernel.kind == "count":
            top = (centres + 60 * jnp.maximum(bumps._places()[1], 1)).max()
            points = graded_points(centres, jnp.maximum(widths, 1), 0 * top, top, ORDER * panels)
            return Rule(*_trapezoids(jnp.round(points)))
        logs, reach = jnp.log(centres), _reach(dtype)
        low, high = jnp.clip(jnp.stack([logs.min() - reach, logs.max() + reach]), *_limits(dtype))
        widths = jnp.minimum(widths / centres, 0.5)
        edges = jnp.exp(graded_points(logs, widths, low, high, panels + 1))
        own = self.kernel.kinks(self.data, self.h).ravel()
        kinks = jnp.append(own[:_MOST_KINKS], own[:0] if kinks is None else kinks)
        if len(kinks):
            edges = jnp.sort(jnp.append(edges, jnp.clip(kinks, edges[0], edges[-1])))
        nodes, weights = map(jnp.asarray, gauss_in_log(edges[:-1], edges[1:], ORDER))
        return Rule(nodes.ravel(), log_or_nothing(weights.ravel()), edges)

    def _places(self) -> tuple[Array, Array]:
        """Each bump's centre and width. On a log scale, a bump at 0 lies about its width."""
        widths = self.kernel.width(self.data, self.h)
        if self.kernel.kind != "continuous":
            return self.data, widths
        return jnp.where(self.data > 0, self.data, jnp.maximum(widths, 1e-18)), widths

    def _scales(self) -> tuple[Array, Array]:
        """Columns c and s of the coordinate z in which x = c exp(s sinh z)."""
        centres, widths = self._places()
        scales = jnp.clip(widths / centres, 10 * jnp.finfo(widths.dtype).eps, 1)
        return centres[:, None], scales[:, None]

    def _targets(self, z: Array) -> tuple[Array, Array]:
        """x and dx/dz."""
        centres, scales = self._scales()
        growth = jnp.exp(z)
        x = centres * jnp.exp(scales * (growth - 1 / growth) / 2)
        return x, x * scales * (growth + 1 / growth) / 2

    def _log_integrand(self, z: Array, power: int = 0) -> Array:
        x, slope = self._targets(z)
        logs = self.log_values(x) + jnp.log(slope)
        return logs + power * jnp.log(x) if power else logs

    def _edges(self) -> Array:
        centres, scales = self._scales()
        reach, (least, most) = _reach(centres.dtype), _limits(centres.dtype)
        room = jnp.hstack([least - jnp.log(centres), most - jnp.log(centres)])
        ends = jnp.arcsinh(jnp.clip(room, -reach, reach) / scales)
        near = jnp.array([[-2.8, -1.5, 0, 1.5, 2.8]], ends.dtype) + 0 * scales
        kinks = self.kernel.kinks(self.data, self.h)
        kinks = jnp.arcsinh(jnp.log(jnp.where(kinks > 0, kinks, centres) / centres) / scales)
        edges = jnp.hstack([ends, (ends + 2 * near[:, ::4]) / 3, near, kinks])
        return jnp.sort(jnp.clip(edges, ends[:, :1], ends[:, 1:]), axis=1)

    def _on_lattice(self, power: int) -> tuple[Array, Array]:
        """Nodes (n, k) and log masses: every count near the datum, and fewer further out."""
        if self.kernel.kind == "categorical":
            nodes = self.shared_rule(0).nodes[None] + 0 * self.data[:, None]
            log_weights = jnp.zeros_like(nodes)
        else:
            index = jnp.arange(-_COUNTS, _COUNTS + 1, dtype=self.data.dtype)[None]
            reach = 60 * jnp.maximum(fixed(self)._places()[1], 1)[:, None]
            gaps = jnp.maximum(abs(index), jnp.round(reach ** (abs(index) / _COUNTS)))
            nodes = jnp.maximum(fixed(self.data)[:, None] + jnp.sign(index) * gaps, 0)
            nodes, log_weights = _trapezoids(nodes)
        return nodes, self.log_values(nodes) + log_weights + log_or_nothing(nodes**power)


@with_partials
def _log_moments(shared: tuple[Kernel, Margin | None, int], data: Array, h: Array) -> Array:
    kernel, margin, power = shared
    bumps = Bumps(kernel, data, h, margin)
    if kernel.kind != "continuous":
        return log_sum_exp(bumps._on_lattice(power)[1])
    edges = bumps._edges()
    _, _, logs, settled = refined_panels(lambda z: bumps._log_integrand(z, power), edges)
    inside = log_sum_exp(logs)
    # Beyond the panels a bump is a power of x.
    ends = bumps._targets(edges[:, np.array([0, -1])])[0]
    x = jnp.hstack([ends, ends * jnp.array([[math.e, 1 / math.e]], ends.dtype)])
    last, before = jnp.split(bumps.log_values(x) + (1 + power) * jnp.log(x), 2, axis=1)
    heavy = last > inside[:, None] - 40
    decay = jnp.where(heavy, before, 1) - jnp.where(heavy, last, 0)
    tails = jnp.where(decay > 1e-4, last - jnp.log(jnp.where(decay > 1e-4, decay, 1)), jnp.inf)
    total = log_sum_exp(jnp.hstack([inside[:, None], jnp.where(heavy, tails, -jnp.inf)]))
    return jnp.where(settled, total, jnp.nan)


def _log_gamma_masses(u: Array, h: Array, rate: Array | float) -> Array:
    """Gamma bumps' masses under an exponential start, by Volterra's ν(y) = ∫ yᵃ/Γ(1 + a) da."""
    positive: Bool[Array, " n"] = u > 0
    z, tilt = jnp.where(positive, u, h) / h, rate * h
    inverse = 1 / (_VOLTERRA_POLE - jnp.minimum(jnp.log(z) - tilt, _VOLTERRA_END))
    place = 2 * inverse * (_VOLTERRA_POLE - _VOLTERRA_END) - 1
    later = latest = jnp.zeros_like(place)
    for coefficient in _volterra_series()[:0:-1]:  # Clenshaw's recurrence
        later, latest = latest, coefficient + 2 * place * latest - later
    log_ratio = _volterra_series()[0] + place * latest - later + jnp.log(inverse)
    return jnp.where(positive, log_ratio + z * (tilt + jnp.expm1(-tilt)), -jnp.inf)


@cache
def _volterra_series() -> list[float]:
    """The Chebyshev series of log(e⁻ʸ ν(y)/w) in w = 1/(pole − log y), by Ramanujan's integral."""
    e, weights = log_trapezoid(-40, 4, 0.2)

    def log_ratio(w: np.ndarray) -> np.ndarray:
        log_y = _VOLTERRA_POLE - 1 / w
        # 1 − eʸ + ν(y) is the mean of this angle over a unit exponential.
        rest = np.arctan2(np.pi, np.log(e) - log_y[:, None]) @ (weights * np.exp(-e)) / np.pi
        return np.log((-np.expm1(-np.exp(log_y)) + np.exp(-np.exp(log_y)) * rest) / w)

    domain = 0, 1 / (_VOLTERRA_POLE - _VOLTERRA_END)
    return np.asarray(Chebyshev.interpolate(log_ratio, 56, domain).coef, float).tolist()


def _choose(logs: Array, rows: Array, levels: Array) -> tuple[Array, Array]:
    """The cell of exp(logs[rows[i]]) in which each level falls, and the level within that cell."""
    upper = jnp.cumsum(jnp.exp(logs - logs.max(axis=1, keepdims=True)), axis=1)
    upper = jnp.pad(upper / upper[:, -1:], ((0, 0), (1, 0)))
    cell, size = jnp.zeros_like(rows), logs.shape[1]
    for bit in reversed(range(size.bit_length())):
        trial = jnp.minimum(cell + 2**bit, size - 1)
        cell = jnp.where(upper[rows, trial] < levels, trial, cell)
    low, high = upper[rows, cell], upper[rows, cell + 1]
    return cell, jnp.clip(jnp.nan_to_num((levels - low) / (high - low)), 0, 1)


def _trapezoids(nodes: Array) -> tuple[Array, Array]:
    """Rising whole numbers, and the log weights of their sum; repeats share their weight."""
    padded = jnp.concatenate([nodes[..., :1] - 1, nodes, nodes[..., -1:] + 1], axis=-1)
    return nodes, log_or_nothing((padded[..., 2:] - padded[..., :-2]) / 2)


def _reach(dtype: np.dtype) -> float:
    """How far beyond the bumps a rule goes, in log x."""
    return 138.0 if dtype == np.float64 else 20.0


def _limits(dtype: np.dtype) -> tuple[float, float]:
    limit = 0.9 * math.log(jnp.finfo(dtype).max)
    return -limit, limit
