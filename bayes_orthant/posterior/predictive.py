"""The normalised kernel estimate at every draw of its bandwidths: its density, and replicates.

The estimate is a mixture with a term for each datum, so both follow from the terms' masses.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from bayes_orthant.bandwidth.base import Problem, Selection
from bayes_orthant.bandwidth.joint_bumps import JointBumps
from bayes_orthant.bandwidth.sources import snug_size
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.numerics.arrays import quiet
from bayes_orthant.numerics.masses import blocks, choose, log_total
from bayes_orthant.numerics.progress import progress
from bayes_orthant.posterior.observations import on_point_masses
from bayes_orthant.sums.blocks import for_each, pad
from bayes_orthant.sums.leave_one_out import leave_one_out

_POINTS = 512  # over all the data, for the mass of a joint kernel's estimate
_CANDIDATES = 64  # for each replicate from it


def raw_leave_one_out(
    problem: Problem,
    rows: Int[np.ndarray, " m"],
    h: Float[np.ndarray, "k q *matrix d"],
    removed: float = 1.0,
) -> Float[np.ndarray, "k m"]:
    """log f_{-i,h}(X_i) at the rows, for k draws of one h for all of them or one for each."""
    estimator, parts, one = (problem.weights, problem.log_start), [], h.shape[2:]
    for some in blocks(len(h), len(rows) * math.prod(one)):
        each = np.broadcast_to(h[some], (len(h[some]), len(rows), *one))
        flat, left_out = each.reshape(-1, *one), np.tile(rows, len(each))
        logs = leave_one_out(
            problem.kernel,
            problem.data,
            flat,
            *estimator,
            owner="target",
            rows=left_out,
            removed=removed,
        )
        parts.append(np.reshape(logs, each.shape[:2]))
    return np.concatenate(parts)


class Predictive(ABC):
    """The estimate f_h/C(h), for k draws that are each one set of h (q = 1) or one for each row."""

    def __init__(self, estimate: KernelEstimate, k: int, q: int):
        self.problem, self.shape = estimate.problem, (k, q)
        patterns = np.where(on_point_masses(estimate, self.problem.data), self.problem.data, -1)
        self.patterns = np.unique(patterns, axis=0, return_inverse=True)[1].ravel()

    @property
    @abstractmethod
    def has_mass(self) -> bool:
        """Whether the estimate's mass is finite."""

    @abstractmethod
    def _log_terms(self, draws: slice) -> Float[np.ndarray, "k q n"]:
        """The log mass of one unit of each datum."""

    @abstractmethod
    def _draw(
        self, rng: np.random.Generator, sets: Int[np.ndarray, " m"], terms: Int[np.ndarray, "k m"]
    ) -> Float[np.ndarray, "k m d"]:
        """A point from each of these terms, under each draw's sets of bandwidths."""

    @quiet
    def log_masses(self, rows: Int[np.ndarray, " m"]) -> Float[np.ndarray, "k m"]:
        """What the log of each row's raw leave-one-out density exceeds the normalised one by.

        As in the estimate, each pattern of point masses is normalised apart, at its frequency.
        """
        weights, taken = self.problem.weights, np.minimum(self.problem.weights[rows], 1)
        logs = np.empty((self.shape[0], len(rows)))
        for some in self._blocks("Normalising"):
            masses = self._log_terms(some)
            for pattern in np.unique(self.patterns[rows]):
                alike = self.patterns == pattern
                here = alike[rows]
                own = masses[:, here] if masses.shape[1] > 1 else masses
                places = np.cumsum(alike)[rows[here]] - 1
                totals = _log_totals_without(own[..., alike], weights[alike], places, taken[here])
                logs[some, here] = totals - np.log(weights[alike].sum() - taken[here])
        return logs

    def sample(
        self, rng: np.random.Generator, sets: Int[np.ndarray, " m"]
    ) -> Float[np.ndarray, "k m d"]:
        """For each draw a point under each of these sets of bandwidths."""
        weights, parts = self.problem.weights, []
        for some in self._blocks("Replicating"):
            logs = self._log_terms(some) + np.log(weights)
            for pattern in np.unique(self.patterns):
                alike = self.patterns == pattern
                excess = log_total(logs[..., alike]) - np.log(weights[alike].sum())
                logs[..., alike] -= excess[..., None]
            k, q, n = logs.shape
            which = (q * np.arange(k)[:, None] + sets).ravel()
            terms = choose(np.exp(logs).reshape(-1, n), which, rng.random(len(which)))[0]
            parts.append(terms.reshape(k, -1))
        return self._draw(rng, sets, np.concatenate(parts))

    def _blocks(self, description: str) -> Iterable[slice]:
        k, q = self.shape
        return progress(list(blocks(k, q * max(len(self.problem.data), 40))), description)


class ByBumps(Predictive):
    """For k draws of a joint kernel's matrices. Masses without a closed form are sampled."""

    def __init__(self, estimate: KernelEstimate, matrices: Float[np.ndarray, "k q d d"]):
        super().__init__(estimate, *matrices.shape[:2])
        self.estimate, self.matrices, problem = estimate, matrices, estimate.problem
        self.bumps = JointBumps(problem.kernel, problem.start, None, estimate.typical_bandwidths)

    @cached_property
    def has_mass(self) -> bool:
        typical = Selection("global", self.estimate.typical_bandwidths)
        return replace(self.estimate, selection=typical).normalizing_constant < np.inf

    def _log_terms(self, draws: slice) -> Float[np.ndarray, "k q n"]:
        (n, d), matrices = self.problem.data.shape, self.matrices[draws]
        data, points = pad(self.problem.data, snug_size(n)), max(_POINTS >> (n - 1).bit_length(), 2)
        shared, rows = (self.bumps, data, points), (matrices.reshape(-1, d, d),)
        logs = for_each(_log_masses, shared, rows, numbers=data.size * points)
        return logs[:, :n].reshape(*matrices.shape[:2], n)

    def _draw(self, rng: np.random.Generator, sets: np.ndarray, terms: np.ndarray) -> np.ndarray:
        d, seeds = self.matrices.shape[-1], rng.integers(2**31, size=terms.size)
        rows = self.problem.data[terms.ravel()], self.matrices[:, sets].reshape(-1, d, d), seeds
        return for_each(_replicate, (self.bumps,), rows, _CANDIDATES * d).reshape(*terms.shape, d)


def _log_masses(bumps: JointBumps, data: Array, points: int, H: Array) -> Array:
    return bumps.log_masses(jnp.asarray(data), H[None], points)


def _replicate(bumps: JointBumps, u: Array, H: Array, seed: Array) -> Array:
    """One of some points about the datum, with a chance in proportion to its weight."""
    levels = jax.random.uniform(jax.random.key(seed), (_CANDIDATES, 1 + len(u)))
    x, logs = bumps.offers(u, H, levels[:, 1:])
    return x[jnp.argmax(logs - jnp.log(-jnp.log(levels[:, 0])))]


def _log_totals_without(
    logs: Float[np.ndarray, "k q n"],
    weights: Float[np.ndarray, " n"],
    rows: Int[np.ndarray, " m"],
    taken: Float[np.ndarray, " m"],
) -> Float[np.ndarray, "k m"]:
    """log Σ_j w_j exp(logs_j), with so much taken from the weight of each of the rows."""
    top, heaviest = logs.max(axis=2), logs.argmax(axis=2)
    masses = np.exp(logs - top[..., None])
    # The heaviest term is added last, because subtracting it from a total would cancel.
    np.put_along_axis(masses, heaviest[..., None], 0, axis=2)
    own = masses[:, np.arange(len(rows)) % logs.shape[1], rows]
    others = (masses @ weights - taken * own).clip(0)
    return top + np.log(others + (weights[heaviest] - taken * (heaviest == rows)))
