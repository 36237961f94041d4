"""The posterior of one set of bandwidths, π(h) Π_i f_{-i,h}(X_i): its peak and its moments."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from bayes_orthant.bandwidth import lattice, tails
from bayes_orthant.bandwidth.bayesian import check_finite
from bayes_orthant.bandwidth.likelihood import LogLikelihood
from bayes_orthant.bandwidth.limits import search_range
from bayes_orthant.bandwidth.priors import Prior
from bayes_orthant.errors import FitError
from bayes_orthant.numerics.arrays import AnyArray, namespace, quiet
from bayes_orthant.numerics.control import fixed, in_jax, mapped, repeat_while, select
from bayes_orthant.numerics.peak import find_peak
from bayes_orthant.numerics.progress import progress
from bayes_orthant.numerics.quadrature import sobol

_SCRAMBLES = 8
_RUNGS = 16
_FREEDOM = 6  # of the Student law from which importance sampling draws


class Weighted(NamedTuple):
    """Points t, one scramble after another, and their shares of the mass; NaN if there is none."""

    t: Float[np.ndarray, "k d"]
    shares: Float[np.ndarray, " k"]

    def variances(self, values: Float[np.ndarray, "k v"]) -> Float[np.ndarray, " v"]:
        """Those of the means `shares @ values`, by a jackknife over the scrambles."""
        others = ~np.eye(_SCRAMBLES, dtype=bool).repeat(len(self.t) // _SCRAMBLES, axis=1)
        parts = self.shares * others
        means = parts @ values / np.maximum(parts.sum(axis=1, keepdims=True), 1e-300)
        return (_SCRAMBLES - 1) * np.mean((means - self.shares @ values) ** 2, axis=0)


@quiet
def importance_sample(
    log_density: Callable[[Float[np.ndarray, "k d"]], Float[np.ndarray, " k"]],
    centre: Float[np.ndarray, " d"],
    root: Float[np.ndarray, "d d"],
    freedom: int,
    size: int,
    rng: np.random.Generator,
) -> Weighted:
    """`size` points, a power of 2, from Student's law with this centre and root of its scale."""
    d = len(centre)
    u = np.vstack([sobol(size // _SCRAMBLES, d + 1, rng) for _ in range(_SCRAMBLES)])
    z = special.ndtri(u[:, 1:]) * np.sqrt(freedom / special.chdtri(freedom, u[:, :1]))
    t = centre + z @ root.T
    logs = log_density(t) + (freedom + d) / 2 * np.log1p((z**2).sum(axis=1) / freedom)
    return Weighted(t, special.softmax(np.where(logs < np.inf, logs, -np.inf)))


class Integral(NamedTuple):
    """The mean of h and its error, and the mean of t and a root of its covariance."""

    mean: np.ndarray
    error: np.ndarray
    centre: np.ndarray
    root: np.ndarray


class _Scaling(NamedTuple):
    step: Float[np.ndarray, ""]
    suits: Bool[np.ndarray, ""]
    rounds: Int[np.ndarray, ""]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class GlobalPosterior:
    """The posterior in the priors' free coordinates t. Each evaluation is a pass over the pairs.

    `shifts` move the priors to the right. They serve a trace, in which bounds cannot move.
    """

    likelihood: LogLikelihood
    priors: tuple[Prior, ...]
    shifts: Float[np.ndarray, " d"] | float = 0.0

    @property
    def terms(self) -> int:
        """The kernel evaluations in one pass."""
        return max(len(self.likelihood.rows), 1) * self.likelihood.problem.data.size

    @property
    def walls(self) -> list[float | None]:
        """The likelihood's walls, in t."""
        walls = self.likelihood.walls
        if all(wall is None for wall in walls):
            return walls
        xp, _ = namespace(self.likelihood.weights)
        t = self._to_free(xp.array([1.0 if wall is None else wall for wall in walls]))
        t = xp.where(xp.isfinite(t), t, 1e3)
        return [None if wall is None else place for wall, place in zip(walls, t, strict=True)]

    def bandwidths(self, t: Float[AnyArray, "*k d"]) -> Float[np.ndarray, "*k d"]:
        """h at t."""
        columns = [prior.from_free(t[..., c]) for c, prior in enumerate(self.priors)]
        return namespace(t)[0].stack(columns, axis=-1) + self.shifts

    @quiet
    def log_density(self, t: Float[AnyArray, " d"]) -> float:
        """Up to a constant; -inf where there is no mass."""
        value = sum(self._log_priors(t)) + self.likelihood.value(self.bandwidths(t))
        nothing = np.array(-np.inf, t.dtype)[()]
        return cast(float, select(namespace(value)[0].isfinite(value), value, nothing))

    def value(self, g: np.ndarray) -> float:
        """The log density as a criterion of g = exp(t)."""
        return self.log_density(namespace(g)[0].log(g))

    @quiet
    def value_and_gradient(self, g: np.ndarray) -> tuple[float, np.ndarray]:
        """`value` and its gradient in g."""
        t = np.log(g) + np.array([[0], [1e-5], [-1e-5]])
        h, log_priors = self.bandwidths(t), np.transpose(self._log_priors(t))
        value, gradient = self.likelihood.value_and_gradient(h[0])
        change = log_priors[1] - log_priors[2] + gradient * (h[1] - h[2])
        return value + log_priors[0].sum(), change / 2e-5 / g

    @cached_property
    def frame(self) -> lattice.Frame:
        """The highest peak that a ladder of bandwidths leads to. It has no gradient."""
        posterior = fixed(self) if in_jax(self.likelihood.weights) else self
        t, logs = posterior._ladder()
        xp, d = namespace(t)[0], len(self.priors)
        if xp is np and logs.max() == -np.inf:
            names = ", ".join(map(repr, self.likelihood.problem.names))
            raise FitError(
                f"the prior allows no bandwidths for {names} under which every observation has a "
                "positive estimate: use another prior or kernel, or 'adaptive'"
            )
        best, reach = t[xp.argmax(logs)], xp.maximum(abs(t[1] - t[0]), 1.5) if d == 1 else 30
        low, high, first = (xp.exp(best + move) for move in (-reach, reach, 0.8))
        found = xp.log(find_peak(posterior, low, high, first, tolerance=1e-3)[0])
        mode = select(xp.isfinite(found).all(), found, best)
        mode, top = fixed(mode), posterior.log_density(fixed(mode))
        mode, top = select(top >= logs.max(), (mode, top), (best, logs.max()))
        scales = mapped(lambda unit: posterior._scale(mode, top, unit), xp.eye(d, dtype=t.dtype))
        return lattice.Frame(mode, scales, xp.where((logs > top - 27)[:, None], t, mode[None]))

    @property
    def mode(self) -> Float[np.ndarray, " d"]:
        """The t of the highest peak."""
        return self.frame.mode

    @cached_property
    def root(self) -> np.ndarray:
        """A lower triangular root of the Laplace fit's covariance, from steps of about one sd."""
        mode, steps = self.mode, np.diag(self.frame.scales)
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
        self.check_finite()
        if len(self.priors) > 2:
            return self._by_importance(int(np.clip(1e9 / self.terms, 256, 4096)))
        t, shares, _, mean, error = lattice.integrate(self)
        return Integral(mean, error, *self._spread(t, shares, np.diag(self.frame.scales)))

    def check_finite(self) -> None:
        """Raise `FitError` if a mean diverges."""
        diverges = lattice.far_field(self)[1]
        check_finite(self.likelihood.problem, self.priors, np.where(diverges, np.inf, np.nan))

    def _log_priors(self, t: Float[AnyArray, "*k d"]) -> list:
        return [prior.free_log_prob(t[..., c]) for c, prior in enumerate(self.priors)]

    def _to_free(self, h: Float[AnyArray, " d"]) -> Float[np.ndarray, " d"]:
        pairs = zip(self.priors, h - self.shifts, strict=True)
        return namespace(h)[0].stack([prior.to_free(value) for prior, value in pairs])

    @quiet
    def _ladder(self) -> tuple[Float[np.ndarray, "k d"], Float[np.ndarray, " k"]]:
        """Points t across both the priors and the data's range of bandwidths, and the density."""
        problem, xp = self.likelihood.problem, namespace(self.likelihood.weights)[0]
        middle = xp.array([prior.free_centre for prior in self.priors], problem.data.dtype)
        least, most = map(self._to_free, search_range(problem))
        # Ties can pull h below the prior by a factor of their number.
        low = xp.fmin(middle - xp.log(2 + problem.weights.sum()), least)
        high = xp.fmax(middle + 1, most)
        low, high = xp.stack([low, high]).clip(-tails.reach(low.dtype), tails.reach(low.dtype))
        # Some kernels need h over a limit and others under one, so families may have to part ways.
        families, family = np.unique([k.name for k in problem.kernel.factors], return_inverse=True)
        signs = np.array(list(itertools.product([1], *[[1, -1]] * (len(families) - 1))))
        places = np.linspace(-0.5, 0.5, _RUNGS)[:, None] * signs[:, None, family] + 0.5
        t = low + (high - low) * xp.asarray(places.reshape(-1, len(family)), low.dtype)
        return t, mapped(self.log_density, t)

    def _scale(self, mode: AnyArray, top: float, unit: AnyArray) -> np.ndarray:
        """The step along one coordinate over which the log density bends by about 1."""
        xp, _ = namespace(mode)

        def rescale(state: _Scaling) -> _Scaling:
            move = state.step * unit
            falls = top - mapped(self.log_density, xp.stack([mode + move, mode - move]))
            # Against a wall of the support only the open side tells the scale.
            bend = select(falls.max() < 4 * falls.min() + 2, falls.sum(), 2 * falls.min())
            step = xp.minimum(state.step / xp.sqrt(xp.clip(bend, 0.04, 1e3)), 5)
            return _Scaling(step, (bend > 0.4) & (bend < 2.5), state.rounds + 1)

        step = xp.minimum(3 / xp.sqrt(self.likelihood.weights.sum() + 1), 0.5)
        state = _Scaling(step, xp.array(False), xp.int32(0))
        return repeat_while(lambda state: ~state.suits & (state.rounds < 8), rescale, state).step

    def _by_importance(self, budget: int) -> Integral:
        """About `budget` points under a Student law, which two short rounds first adapt."""
        rng, most = np.random.default_rng(0), 1 << budget.bit_length() - 1

        def log_densities(t: Float[np.ndarray, "k d"]) -> Float[np.ndarray, " k"]:
            return np.array([self.log_density(point) for point in progress(t, "posterior")])

        fit = Integral(self.mode, self.mode, self.mode, self.root)
        for size in (most // 8, most // 4, most) if budget > 1024 else (most,):
            points = importance_sample(log_densities, fit.centre, fit.root, _FREEDOM, size, rng)
            t, shares = points
            if np.isfinite(shares).all():
                h = np.where(shares[:, None] > 0, self.bandwidths(t), 0)
                # With an allowance for the jackknife's having only seven degrees of freedom.
                error = 1.3 * np.sqrt(points.variances(h))
                fit = Integral(shares @ h, error, *self._spread(t, shares, self.root))
        return fit

    @staticmethod
    def _spread(t: np.ndarray, shares: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, ...]:
        """The weighted mean of t, and a root of its covariance."""
        centre = shares @ t
        # Where a few nodes hold all the weight, the Laplace fit keeps the covariance in shape.
        covariance = (shares * (t - centre).T) @ (t - centre) + (shares @ shares) * root @ root.T
        return centre, np.linalg.cholesky(covariance)
