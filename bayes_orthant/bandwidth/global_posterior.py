"""The posterior of one set of bandwidths, π(h) Π_i f_{-i,h}(X_i): its peak and its moments."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special

from bayes_orthant.bandwidth.free_coordinate import at_free, free_quantiles
from bayes_orthant.bandwidth.likelihood import LogLikelihood
from bayes_orthant.bandwidth.limits import search_range
from bayes_orthant.bandwidth.priors import Prior
from bayes_orthant.errors import FitError
from bayes_orthant.numerics.progress import progress
from bayes_orthant.numerics.search import maximise, scan

if TYPE_CHECKING:
    from bayes_orthant.bandwidth.nuts import Posteriors

_DEPTH = 17.0  # the lattice ends where the integrand has fallen by this many factors of e
_FREEDOM = 6  # of the Student law from which importance sampling draws


class Integral(NamedTuple):
    """The mean of h and its error, and the mean of t and a root of its covariance."""

    mean: np.ndarray
    error: np.ndarray
    centre: np.ndarray
    root: np.ndarray


@dataclass(frozen=True, eq=False)
class GlobalPosterior:
    """The posterior in the priors' free coordinates t. Each evaluation is a pass over the pairs."""

    likelihood: LogLikelihood
    priors: tuple[Prior, ...]

    @property
    def terms(self) -> int:
        """The kernel evaluations in one pass."""
        return max(len(self.likelihood.rows), 1) * self.likelihood.problem.data.size

    def log_density(self, t: np.ndarray) -> float:
        """Up to a constant; -inf where there is no mass."""
        h, log_prior, _ = at_free(self.priors, t)
        value = log_prior.sum() + self.likelihood.value(h)
        return value if math.isfinite(value) else -math.inf

    def value(self, g: np.ndarray) -> float:
        """The log density as a criterion of g = exp(t)."""
        return self.log_density(np.log(g))

    def value_and_gradient(self, g: np.ndarray) -> tuple[float, np.ndarray]:
        """`value` and its gradient in g."""
        h, log_prior, slope = at_free(self.priors, np.log(g))
        low, high = np.transpose([prior.bounds for prior in self.priors])
        with np.errstate(all="ignore"):
            value, gradient = self.likelihood.value_and_gradient(h)
            stretch = (h - low) / np.where(np.isinf(high), 1, 1 + g)
            return value + log_prior.sum(), (slope + gradient * stretch) / g

    @cached_property
    def ladder(self) -> tuple[np.ndarray, np.ndarray]:
        """Points t across both the priors and the data's range of bandwidths, and the density."""
        low, middle, high = free_quantiles(self.priors, np.array([[0.02], [0.5], [0.98]]))
        with np.errstate(all="ignore"):
            pairs = zip(
                self.priors, np.transpose(search_range(self.likelihood.problem)), strict=True
            )
            least, most = np.transpose([prior.to_free(ends) for prior, ends in pairs])
        low, high = np.fmin(low, least.clip(middle - 40)), np.fmax(high, most.clip(max=middle + 40))
        reach = math.ceil(max(*(middle - low), *(high - middle)))
        steps = np.linspace(-reach, reach, 2 * min(reach, 20) + 1)
        # Some kernels need h over a limit and others under one, so families may have to part ways.
        names = [kernel.name for kernel in self.likelihood.problem.kernel.factors]
        families, family = np.unique(names, return_inverse=True)
        for signs in itertools.product([1, -1], repeat=len(families) - 1):
            t = middle + steps[:, None] * np.array([1, *signs])[family]
            t = np.unique(np.clip(t, low, high), axis=0)
            logs = scan(self.log_density, t).scores
            if logs.max() > -np.inf:
                break
        return t, logs

    @cached_property
    def mode(self) -> np.ndarray:
        """The t of the highest peak that the ladder leads to."""
        t, logs = self.ladder
        if logs.max() == -np.inf:
            names = ", ".join(map(repr, self.likelihood.problem.names))
            raise FitError(
                f"the prior allows no bandwidths for {names} under which every observation has a "
                "positive estimate: use another prior or kernel, or 'adaptive'"
            )
        best = t[np.argmax(logs)]
        reach = 1.5 if len(best) == 1 else 30
        found = maximise(self, np.exp(best - reach), np.exp(best + reach), np.exp(best + 0.8), 1e-3)
        return best if found is None or self.value(found) < logs.max() else np.log(found)

    @cached_property
    def root(self) -> np.ndarray:
        """A lower triangular root of the Laplace fit's covariance, from steps of about one sd."""
        mode, top = self.mode, self.log_density(self.mode)
        steps = np.eye(len(mode)) * min(3 / math.sqrt(self.likelihood.weights.sum() + 1), 0.5)
        for step in steps:
            for _ in range(8):
                falls = top - np.array([self.log_density(mode + s) for s in (step, -step)])
                # Against a wall of the support only the open side tells the scale.
                bend = falls.sum() if falls.max() < 4 * falls.min() + 2 else 2 * falls.min()
                step /= math.sqrt(np.clip(bend, 0.04, 25))
                if 0.4 < bend < 2.5:
                    break
        steps = np.minimum(steps, 5)
        if len(mode) > 1:
            sides = np.exp(mode + np.array([steps, -steps]))
            ahead, behind = ([self.value_and_gradient(g)[1] * g for g in side] for side in sides)
            with np.errstate(all="ignore"):
                bends = np.subtract(behind, ahead) @ steps / 2
                bends = (bends + bends.T) / 2
            if np.isfinite(bends).all() and np.all(abs(np.log(np.diag(bends).clip(1e-9))) < 0.7):
                values, vectors = np.linalg.eigh(bends)
                return steps @ np.linalg.cholesky(vectors / values.clip(0.05) @ vectors.T)
        return steps

    def integrate(self) -> Integral:
        """The moments, by quadrature in one or two columns and by importance sampling beyond."""
        budget = int(np.clip(1e9 / self.terms, 256, 4096))
        return self._on_lattice(budget) if len(self.priors) <= 2 else self._by_importance(budget)

    def for_sampler(self, fit: Integral | None = None) -> "Posteriors":
        """This posterior as `run_chains` takes it, whitened by `fit` or by the Laplace fit."""
        from bayes_orthant.bandwidth.nuts import Posteriors

        problem, rows, counts = (
            self.likelihood.problem,
            self.likelihood.rows,
            self.likelihood.weights,
        )
        centre, root = (self.mode, self.root) if fit is None else (fit.centre, fit.root)
        return Posteriors.joint(problem, self.priors, rows, counts, centre, root)

    def _on_lattice(self, budget: int) -> Integral:
        """The trapezoid rule about the mode, halved until it settles or the budget is spent."""
        known: dict[tuple, float] = {}
        step, result = 1.0, None
        while True:
            points = self._flood(step, known, limit=2 * budget if result is None else math.inf)
            if points is None:  # the peak is far sharper than the rest
                step *= 4
                continue
            t = self.mode + step * points @ self.root.T
            logs = np.array([known[tuple(step * point)] for point in points])
            result = self._moments(t, logs, (points % 2 == 0).all(axis=1)[None])
            settled = np.all(result.error < 1e-6 * result.mean)
            if settled or len(points) * 2 ** len(self.priors) > budget:
                return result
            step /= 2

    def _flood(self, step: float, known: dict, limit: float) -> np.ndarray | None:
        """The lattice points that matter, grown from the mode and from the ladder's high rungs."""
        t, logs = self.ladder
        floor = self.log_density(self.mode) - _DEPTH
        seeds = np.vstack([self.mode, t[logs > floor - 10]]) - self.mode
        queue = list({tuple(p) for p in np.rint(np.linalg.solve(self.root, seeds.T).T / step)})
        seen, units = set(queue), np.vstack([np.eye(t.shape[1]), -np.eye(t.shape[1])])
        unbounded = [math.isinf(prior.bounds[1]) for prior in self.priors]
        for point in progress(iter(queue), "posterior"):
            z = step * np.array(point)
            move = self.root @ z
            if tuple(z) not in known:
                known[tuple(z)] = self.log_density(self.mode + move)
            # The mean's integrand, h times the density, reaches further to the right.
            if known[tuple(z)] + max(0, *(move * unbounded)) > floor and abs(move).max() < 60:
                fresh = sorted({tuple(point + unit) for unit in units} - seen)
                seen.update(fresh)
                queue.extend(fresh)
            if len(queue) > limit:
                return None
        return np.array(queue)

    def _by_importance(self, budget: int) -> Integral:
        """Eight scrambled Sobol' sets under a Student law, which two short rounds first adapt."""
        from scipy.stats import qmc

        d, rng = len(self.priors), np.random.default_rng(0)
        fit = Integral(self.mode, self.mode, self.mode, self.root)
        for size in (budget // 8, budget // 4, budget) if budget > 1024 else (budget,):
            power = int(math.log2(size / 8))
            u = np.vstack([qmc.Sobol(d + 1, rng=rng).random_base2(power) for _ in range(8)])
            u = u.clip(1e-12, 1 - 1e-12)
            z = special.ndtri(u[:, 1:]) * np.sqrt(_FREEDOM / special.chdtri(_FREEDOM, u[:, :1]))
            t = fit.centre + z @ fit.root.T
            logs = np.array([self.log_density(point) for point in progress(t, "posterior")])
            logs += (_FREEDOM + d) / 2 * np.log1p((z**2).sum(axis=1) / _FREEDOM)
            if logs.max() > -np.inf:
                fit = self._moments(t, logs, ~np.repeat(np.eye(8, dtype=bool), 2**power, axis=1))
        # The jackknife's factor, and an allowance for its having only seven degrees of freedom.
        return fit._replace(error=1.3 * math.sqrt(7) * fit.error)

    def _moments(self, t: np.ndarray, logs: np.ndarray, subsets: np.ndarray) -> Integral:
        """Weighted moments. The error is the rms change of the mean on each subset of the nodes."""
        h, shares = at_free(self.priors, t)[0], special.softmax(logs)
        h = np.where(shares[:, None] > 0, h, 0)
        mean, centre, parts = shares @ h, shares @ t, subsets * shares
        changes = parts @ h / np.maximum(parts.sum(axis=1, keepdims=True), 1e-300) / mean - 1
        # Where a few nodes hold all the weight, the Laplace fit keeps the covariance in shape.
        covariance = (shares * (t - centre).T) @ (t - centre)
        covariance += (shares @ shares) * self.root @ self.root.T
        error = mean * np.sqrt(np.mean(changes**2, axis=0))
        return Integral(mean, error, centre, np.linalg.cholesky(covariance))
