"""Candidates for one continuous or count column.

Parametric fits are scored in sample, less a penalty. Beyond its parameters each form pays a few
nats for the number of its variants, which was set on the tuning densities of the benchmark.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from bayes_orthant import kernels, starts
from bayes_orthant.auto.average import ModelEstimate
from bayes_orthant.auto.candidates import FAMILIAR, Candidate
from bayes_orthant.auto.ladder import DEEPEST_START, descend
from bayes_orthant.auto.mixtures import (
    CountPart,
    GammaPart,
    NormalPart,
    Part,
    fit_mixtures,
)
from bayes_orthant.auto.scoring import ScoredColumn, scored_column
from bayes_orthant.auto.splines import log_splines
from bayes_orthant.auto.tuning import TUNING
from bayes_orthant.bandwidth.base import Problem, Selection
from bayes_orthant.data.rows import LEAST_WIDTH_IN_STEPS
from bayes_orthant.data.sample import Sample
from bayes_orthant.distributions.base import Law
from bayes_orthant.distributions.gaussian_block import normal_scores
from bayes_orthant.distributions.margin_block import MarginBlock
from bayes_orthant.distributions.mixture import at_zero, over_patterns
from bayes_orthant.distributions.product_mixture import ProductMixture
from bayes_orthant.errors import FitError
from bayes_orthant.estimate.bins import binned_estimate
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.numerics.masses import log_total
from bayes_orthant.starts import Independent, Margin

_FURTHER = (
    *("lomax", "half_normal", "half_student", "truncated_normal", "log_logistic"),
    *("inverse_gamma", "inverse_gaussian", "burr", "generalized_gamma"),
)
_KERNELS = {"continuous": ("gamma", "lognormal2"), "count": ("geometric",)}
_SPLINE_SHIFTS = (0.25, 10)  # in medians
_EM_STEPS = 60
_MIXTURE_PRIOR = 0.02
_LEAST_CLASS = 3
_FEW_CLASSES = 4
_REFIT_ROWS = 100_000

_MILD_POLE = 0.35  # A wrong pole up to x^-0.35 does little harm.


@dataclass(frozen=True, eq=False)
class OneColumn:
    """A column's distinct rows, as a problem without a start."""

    sample: Sample
    problem: Problem
    binned: bool

    @property
    def kind(self) -> str:
        return self.sample.schema.kinds[0]

    @property
    def has_atom(self) -> bool:
        return self.problem.kernel.atoms[0]

    @cached_property
    def scored(self) -> ScoredColumn:
        positive = slice(int(self.has_atom), None)
        x, weights = self.problem.data[positive, 0], self.problem.weights[positive]
        return scored_column(x, weights, self.problem.resolution[0], self.kind == "count")

    @property
    def counts(self) -> np.ndarray:
        """The weight of each scored row."""
        return self.scored.votes

    def candidates(self) -> list[Candidate]:
        parametric = [candidate for _, candidate in self._margins]
        return [*parametric, *self._mixtures(), *self._splines(), *self._kernel_estimates()]

    def best_start(self) -> Independent | None:
        """The best family; one of the familiar ones unless another is clearly better."""
        if not self._margins:
            return None
        margin, _ = max(
            self._margins,
            key=lambda pair: (
                self._score(pair[1])
                - TUNING.unfamiliar_lead * (pair[0].name not in FAMILIAR[self.kind])
            ),
        )
        start, problem = Independent((margin,), (0,)), self.problem
        # Candidates saw bins or spread cells; the start is the plain maximum-likelihood fit.
        if len(problem.data) <= _REFIT_ROWS:
            with suppress(FitError):
                return start.refit(problem.data, problem.weights, problem.kernel.atoms)
        return start

    def _score(self, candidate: Candidate) -> float:
        return round(candidate.logs.clip(-1e6) @ self.scored.votes - candidate.penalty, 6)

    @cached_property
    def _margins(self) -> list[tuple[Margin, Candidate]]:
        found, scored = [], self.scored
        for name in FAMILIAR[self.kind] + _FURTHER * (self.kind == "continuous"):
            with suppress(FitError):
                margin = starts.MARGINS[name].fit(*scored.spread)
                law = ProductMixture(np.zeros(1), ((0,),), (MarginBlock.single(margin),))
                nats, start = (
                    TUNING.family_penalties[margin.n_parameters - 1],
                    Independent((margin,), (0,)),
                )
                label = f"parametric {margin.describe()}"
                found.append((margin, self._parametric(law, nats, label, start)))
        return found

    def _parametric(
        self, law: Law, penalty: float, label: str, start: Independent | None = None
    ) -> Candidate:
        low, far = 1e-6 * self.scored.x[0], 1e40 * min(self.scored.x[-1], 1e260)
        probes = [0, low, np.e * low, far, np.e * far]
        logs = law.log_density(np.append(probes, self.scored.cells)[:, None])
        # The powers of x with which the density falls, near 0 and far out.
        first, last = (logs[k] - logs[k + 1] if logs[k] > -np.inf else np.inf for k in (1, 3))
        pole = bool(logs[0] == np.inf)
        penalty += TUNING.pole_penalty * (pole and first > _MILD_POLE)
        build = partial(self._model, law, label, start)
        return Candidate(self.scored.over_cells(logs[5:]), penalty, build, "start", pole, last - 1)

    def _model(self, law: Law, label: str, start: Independent | None = None) -> ModelEstimate:
        rows, weights, points = self.problem.data, self.problem.weights, at_zero([self.has_atom])
        whole = over_patterns(rows, weights, points, lambda *_: law)
        return ModelEstimate(self.sample, whole, label, start)

    def _mixtures(self) -> list[Candidate]:
        """Mixtures of few classes, and of more only if the best fit so far has nearly as many."""
        most = int(min(2.001 + np.log2(max(self.scored.votes.sum() / 50, 1)), 7))
        counts = range(2, min(most, len(self.scored.x) // 3) + 1)
        found = list(self._mixtures_of(counts[: _FEW_CLASSES - 1]))
        rivals = [(1, candidate) for _, candidate in self._margins] + found
        if not found or max(rivals, key=lambda pair: self._score(pair[1]))[0] >= _FEW_CLASSES - 1:
            found += self._mixtures_of(counts[_FEW_CLASSES - 1 :])
        return [candidate for _, candidate in found]

    def _mixtures_of(self, counts: range) -> Iterator[tuple[int, Candidate]]:
        scored = self.scored
        n, (x, weights) = scored.votes.sum(), scored.spread
        guesses = [guess for k in counts for guess in _first_guesses(x, weights, k)]
        weights = weights * n / weights.sum()
        for name, part, fixed in self._mixture_parts(guesses) if guesses else ():
            fitted = fit_mixtures([part], guesses, weights, _EM_STEPS)
            every = fitted.terms(slice(None))
            logs = every.log_terms(np.append(0, x)[:, None])
            for classes in map(fitted.classes, range(len(guesses))):
                sizes = fitted.sizes[classes]
                if len(sizes) < 2 or not sizes.min() >= _LEAST_CLASS:
                    continue
                own = log_total(logs[:, classes]) - log_total(every.log_weights[classes])
                pole = bool(own[0] == np.inf)
                penalty = TUNING.mixture_penalty + TUNING.small_class_penalty * np.sum(1 / sizes)
                penalty += TUNING.mixture_parameter_penalty * (3 * len(sizes) - 1 - fixed)
                label = f"mixture of {len(sizes)} {name} laws"
                build = partial(self._model, fitted.terms(classes), label)
                penalty += TUNING.pole_penalty * pole
                yield (
                    len(sizes),
                    Candidate(scored.over_cells(own[1:]), penalty, build, "mixture", pole),
                )

    def _mixture_parts(self, guesses: list[np.ndarray]) -> Iterator[tuple[str, Part, int]]:
        """Each kind of class: its name, its model, and how many parameters it holds fixed."""
        x, steps = (
            self.scored.cells.ravel(),
            np.repeat(self.scored.steps, self.scored.cells.shape[1]),
        )
        if self.kind == "count":
            yield "negative binomial", CountPart((0,), x), 0
            return
        logs = next((m for m, _ in self._margins if isinstance(m, starts.Lognormal)), None)
        if logs is None:
            return
        z, slopes = normal_scores((logs,), x[:, None])
        floors = (LEAST_WIDTH_IN_STEPS * steps[:, None] * np.exp(slopes)) ** 2
        prior = np.full((1, 1), _MIXTURE_PRIOR)
        yield "lognormal", NormalPart((0,), (logs,), z, prior, 0, floors), 0
        gamma = partial(
            GammaPart,
            (0,),
            x,
            _MIXTURE_PRIOR * min(float(logs.sigma), 1) ** 2,
            LEAST_WIDTH_IN_STEPS * self.problem.resolution[0],
        )
        leftmost = np.concatenate([np.arange(guess.max() + 1) == 0 for guess in guesses])
        yield "gamma", gamma(np.where(leftmost, 0.05, 1), np.full(len(leftmost), 1e10)), 0
        yield "exponential and gamma", gamma(np.ones(len(leftmost)), np.where(leftmost, 1, 1e10)), 1

    def _splines(self) -> Iterator[Candidate]:
        if self.kind == "count" or len(self.scored.x) < 12:
            return
        for shift in _SPLINE_SHIFTS:
            with suppress(np.linalg.LinAlgError):
                for law, logs, freedom in log_splines(
                    self.scored, shift * self.scored.quantile(0.5)
                ):
                    label = f"log-spline with {freedom:.1f} degrees of freedom"
                    build = partial(self._model, law, label)
                    nats = TUNING.spline_penalty - np.log(self.counts.sum() / 200) / 2
                    nats += TUNING.spline_freedom_penalty * freedom
                    yield Candidate(logs, nats, build, "spline")

    def _kernel_estimates(self) -> Iterator[Candidate]:
        fits: list[tuple[Margin | None, float, bool]] = [(None, 0, False)]
        nats = TUNING.count_kernel_penalty if self.kind == "count" else TUNING.kernel_penalty
        if self._margins:
            margin, best = max(self._margins, key=lambda pair: self._score(pair[1]))
            if np.median(best.logs) > best.logs.max() - DEEPEST_START / 3:
                fits.append(
                    (
                        margin,
                        margin.n_parameters - 1 + TUNING.pole_penalty * best.has_pole,
                        best.has_pole,
                    )
                )
        for kernel in map(kernels.get, _KERNELS[self.kind]):
            for h, logs, damping in descend(kernel, self.scored, [fit[0] for fit in fits]):
                for k, (start, penalty, pole) in enumerate(fits):
                    build = partial(self._kernel_estimate, kernel, h, start, damping[:, k])
                    yield Candidate(logs[:, k], penalty + nats, build, "kernel", pole)

    def _kernel_estimate(
        self, kernel: kernels.Kernel, h: float, margin: Margin | None, log_damping: np.ndarray
    ) -> KernelEstimate:
        problem = replace(self.problem, kernel=ProductKernel((kernel,), (self.has_atom,)))
        estimate = KernelEstimate(self.sample, problem, Selection("global", np.array([h])))
        estimate = binned_estimate(estimate) if self.binned else estimate
        if margin is None:
            return estimate
        start, rows = Independent((margin,), (0,)), estimate.problem.data
        log_start = start.logpdf(rows, problem.kernel.atoms)
        # Scoring bounded 1/p below; the damping takes up what it left out.
        lowest = margin.logpdf(self.scored.x).max() - DEEPEST_START
        damping = np.interp(rows[:, 0], self.scored.x, log_damping) + np.minimum(
            log_start - lowest, 0
        )
        damping[: self.has_atom] = 0
        problem = replace(estimate.problem, start=start, log_start=log_start)
        return replace(estimate, problem=problem, log_damping=damping)


def _first_guesses(x: np.ndarray, weights: np.ndarray, classes: int) -> list[np.ndarray]:
    """Two ways to cut the sorted values into classes: by rank, and mostly by value."""
    ranks = (np.cumsum(weights) - weights / 2) / weights.sum()
    roots = np.sqrt(x)
    spaced = (roots - roots[0]) / (roots[-1] - roots[0])
    return [
        np.unique(np.floor(position * classes - 1e-7).clip(0), return_inverse=True)[1]
        for position in (ranks, 0.25 * ranks + 0.75 * spaced)
    ]
