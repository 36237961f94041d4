"""Candidates for one continuous or count column, all scored by the likelihood of its cells."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from jaxtyping import Float

from bayes_orthant import kernels, starts
from bayes_orthant.auto.average import Member, ModelEstimate
from bayes_orthant.auto.candidates import FAMILIAR, Candidate, scores
from bayes_orthant.auto.column_kernels import KernelScores
from bayes_orthant.auto.column_mixtures import blocks_of_ranks, mixtures
from bayes_orthant.auto.grid import Grid, mesh_for
from bayes_orthant.auto.imputation import Imputed, imputed
from bayes_orthant.auto.recording import grouped, recorded_cells
from bayes_orthant.auto.splines import log_splines
from bayes_orthant.auto.tuning import TUNING
from bayes_orthant.bandwidth.base import Problem, Selection
from bayes_orthant.data.cells import Cells, exact_cells
from bayes_orthant.data.rows import resolution
from bayes_orthant.data.sample import Sample
from bayes_orthant.errors import FitError
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.laws.base import Law
from bayes_orthant.laws.families.fitting import fit_margins, fit_margins_to_cells
from bayes_orthant.laws.line import Truncated
from bayes_orthant.laws.margin_block import MarginBlock
from bayes_orthant.laws.mixture import at_zero, over_patterns
from bayes_orthant.laws.product_mixture import ProductMixture
from bayes_orthant.starts import Independent, Margin

FAMILIES = {
    "count": FAMILIAR["count"],
    "continuous": (
        *FAMILIAR["continuous"],
        *("lomax", "half_normal", "half_student", "truncated_normal", "log_logistic"),
        *("inverse_gamma", "inverse_gaussian", "burr", "generalized_gamma"),
    ),
}
_KERNELS = {"continuous": ("gamma", "lognormal2"), "count": ("geometric",)}
_FEW_CLASSES, _MOST_CLASSES = 4, 7
_FEWEST_FOR_SPLINES = 12
_SIMPLE = 6  # parameters
_REFIT_ROWS = 100_000
_MILD_POLE = 0.35  # A wrong pole up to x^-0.35 does little harm.


@dataclass(frozen=True, eq=False)
class OneColumn:
    """A column's distinct rows, as a problem without a start. All mass lies in [0, high]."""

    sample: Sample
    problem: Problem
    binned: bool
    high: float = np.inf

    @property
    def kind(self) -> str:
        return self.sample.schema.kinds[0]

    @property
    def has_atom(self) -> bool:
        return self.problem.kernel.atoms[0]

    @cached_property
    def informative(self) -> Cells:
        """The distinct rows as given, but for point masses at 0 and rows that say nothing."""
        if self.sample.censored is None:
            rows = slice(1, None) if self.has_atom else slice(None)
            return exact_cells(self.problem.data[rows, 0], self.problem.weights[rows], self.high)
        cells = self.sample.cells()
        says = (cells.lower > cells.entry) | (cells.upper < np.inf)
        lower, entry = cells.lower, cells.entry
        if self.kind == "count":  # Limits lie between the counts.
            lower = np.where(cells.exact, lower, np.floor(lower) + 0.5)
            entry = np.where(entry > 0, np.floor(entry) + 0.5, 0)
        else:
            says &= cells.upper > 0
        return Cells(lower, cells.upper, cells.weights * says, entry, self.high).distinct()

    @cached_property
    def step(self) -> float:
        """The step to which exact values are rounded: no bump or class is much narrower."""
        cells = self.informative
        if self.kind == "count" or not cells.exact.any():
            return 0.0
        if self.sample.censored is None:
            return float(self.problem.resolution[0])
        return float(resolution(cells.lower[cells.exact], cells.weights[cells.exact])[0])

    @cached_property
    def cells(self) -> Cells:
        """The rows on which candidates are fitted and scored."""
        return grouped(recorded_cells(self.informative, self.step), self.kind == "count")

    @property
    def counts(self) -> Float[np.ndarray, " rows"]:
        """The effective number of observations in each cell."""
        return self.cells.weights

    def candidates(self) -> list[Candidate]:
        families = [candidate for _, candidate in self._families]
        found = [*families, *self._mixtures(), *self._splines()]
        # Kernels win only on more detail than the others have needed; without it, one will do.
        leader = found[np.argmax(scores(found, self.counts).round(6))].charges if found else {}
        detail = leader.get("spline_freedom", 0) + leader.get("mixture_parameter", 0)
        is_simple = detail < _SIMPLE and any(candidate.form == "spline" for candidate in found)
        return [*found, *self._kernel_estimates(thorough=not is_simple)]

    def log_likelihoods(self, member: Member) -> Float[np.ndarray, " rows"]:
        """What a candidate's `logs` must be: those of the estimate that it built."""
        logs = replace(self.cells, high=np.inf).log_likelihoods(_Positive(member.law, self.zeros))
        return np.where(np.isnan(logs), -np.inf, logs)

    def last_resort(self, fineness: float = 2.0) -> Member | None:
        """An estimate of `fineness` · √n blocks: rough, but close to the data whatever they are."""
        if self.kind == "count":
            return None
        points = self._points
        if self.sample.censored is None:
            x, weights = self.problem.data[:, 0], self.problem.weights
            spacings = np.minimum(np.diff(x, append=np.inf), self.problem.resolution[0])
            points = Imputed(*(array[x > 0] for array in (x, weights, spacings, spacings)))
        law = blocks_of_ranks(points, fineness)
        label = f"{len(law.log_weights)} gamma laws, one for each block of ranks"
        return self._model(lambda: law if self.high == np.inf else Truncated(law, self.high), label)

    def best_start(self) -> Independent | None:
        """The best family; one of the familiar ones unless another is clearly better."""
        if not self._families:
            return None
        familiar = np.array([margin.name in FAMILIAR[self.kind] for margin, _ in self._families])
        values = np.where(familiar, 0, -TUNING.unfamiliar_lead) + self._family_scores
        start, problem = Independent((self._families[np.argmax(values)][0],), (0,)), self.problem
        # The start is the plain maximum-likelihood fit, wherever the values are given as exact.
        plain = self.sample.censored is None and self.high == np.inf
        if plain and not self.cells.exact.all() and len(problem.data) <= _REFIT_ROWS:
            with suppress(FitError):
                return start.refit(problem.data, problem.weights, problem.kernel.atoms)
        return start

    @cached_property
    def zeros(self) -> float:
        """The probability of the point mass at 0."""
        if not self.has_atom:
            return 0.0
        cells, count = self.informative, self.problem.weights[0]
        return float(
            count / (count + (cells.weights[cells.entry == 0].sum() or cells.weights.sum()))
        )

    @cached_property
    def _families(self) -> list[tuple[Margin, Candidate]]:
        families = [starts.MARGINS[name] for name in FAMILIES[self.kind]]
        if self.kind == "count" and self.sample.censored is None:
            margins = fit_margins(families, self.problem.data[:, 0], self.problem.weights)
        else:
            margins = fit_margins_to_cells(families, self.cells)
        if self.high < np.inf:
            with suppress(FitError):
                margins.append(starts.Beta.fit_cells(self.cells, bounds=(0.0, self.high)))
        x = np.concatenate([self.cells.lower, self.cells.upper])
        x = x[(x > 0) & (x < np.inf)]
        low, far = 1e-6 * x.min(initial=np.inf), 1e40 * min(x.max(initial=0), 1e260)
        probes = np.array([0, low, np.e * low, far, np.e * far])
        return [(margin, self._family(margin, probes)) for margin in margins]

    def _family(self, margin: Margin, probes: Float[np.ndarray, " 5"]) -> Candidate:
        logs = margin.logpdf(probes)
        # The powers of x with which the density falls, near 0 and far out.
        first, last = (logs[k] - logs[k + 1] if logs[k] > -np.inf else np.inf for k in (1, 3))
        is_beta = margin.name == "beta"
        cut_off = self.high < np.inf and not is_beta
        has_pole = bool(logs[0] == np.inf or (is_beta and margin.parameters["b"] < 1))
        charges = {
            "second_parameter": margin.n_parameters >= 2,
            "third_parameter": margin.n_parameters >= 3,
            "pole": has_pole and first > _MILD_POLE,
            "truncated_family": cut_off,
        }

        def build() -> ModelEstimate:
            law: Law = ProductMixture(np.zeros(1), ((0,),), (MarginBlock.single(margin),))
            label = f"parametric {margin.describe()}"
            if cut_off:
                law, label = Truncated(law, self.high), f"{label}, cut off at the bound"
            return self._model(lambda: law, label, Independent((margin,), (0,)))

        tail_index = last - 1 if self.high == np.inf else np.inf
        logs = self.cells.log_likelihoods(margin)
        return Candidate.charged(logs, charges, build, "start", has_pole, tail_index)

    @cached_property
    def _family_scores(self) -> Float[np.ndarray, " families"]:
        return scores([candidate for _, candidate in self._families], self.counts).round(6)

    @cached_property
    def pilot(self) -> Margin | None:
        """The best family. It shares out each cell at first, and is the kernels' start."""
        return self._families[np.argmax(self._family_scores)][0] if self._families else None

    @cached_property
    def _points(self) -> Imputed:
        # EM's last thousands of steps only sharpen what the candidates smooth again.
        points = imputed(self.cells, self.pilot, tolerance=0.02 / max(self.counts.sum(), 200))
        if self.kind == "count":
            return points._replace(x=np.rint(points.x))
        return points._replace(widths=np.maximum(points.widths, self.step))

    @cached_property
    def _grid(self) -> Grid:
        cells = self.cells
        plain = cells.exact.all() and not cells.entry.any()
        mesh = np.ones(1) if plain else mesh_for(cells)
        if self.kind != "count":
            return Grid.of(cells, mesh, mesh[0])
        grid = Grid.of(cells, np.floor(mesh) + 0.5, 1.0)
        return replace(grid, nodes=np.rint(grid.nodes))

    def _model(
        self, law: Callable[[], Law], label: str, start: Independent | None = None
    ) -> ModelEstimate:
        rows, shares = np.array([[0.0], [1.0]]), np.array([self.zeros, 1 - self.zeros])
        whole = (
            over_patterns(rows, shares, at_zero([True]), lambda *_: law())
            if self.has_atom
            else law()
        )
        return ModelEstimate(self.sample, whole, label, start)

    def _mixtures(self) -> list[Candidate]:
        """Mixtures of few classes, and of more only if the best fit so far has nearly as many."""
        most = int(min(2.001 + np.log2(max(self.counts.sum() / 50, 1)), _MOST_CLASSES))
        classes = range(2, min(most, len(self.counts) // 3) + 1)
        few, many = classes[: _FEW_CLASSES - 1], classes[_FEW_CLASSES - 1 :]
        found = list(self._mixtures_of(few))
        if many:
            rivals = [(1, candidate) for _, candidate in self._families] + found
            values = scores([candidate for _, candidate in rivals], self.counts) if found else None
            if values is None or rivals[np.argmax(values.round(6))][0] >= _FEW_CLASSES - 1:
                found += self._mixtures_of(many)
        return [candidate for _, candidate in found]

    def _mixtures_of(self, classes: range) -> Iterator[tuple[int, Candidate]]:
        grid, weights, pilot = self._grid, self.counts, self.pilot
        if grid.n_exact < len(grid.nodes):
            logs = np.zeros(len(grid.nodes)) if pilot is None else pilot.logpdf(grid.nodes)
            weights = grid.expected_counts(logs[:, None])[:, 0]
        for fit in mixtures(grid, self._points, self.kind, classes, weights):
            charges = {
                "mixture": 1,
                "mixture_parameter": fit.n_parameters,
                "small_class": np.sum(1 / fit.sizes),
                "pole": fit.has_pole,
            }
            build = partial(self._model, fit.law, f"mixture of {len(fit.sizes)} {fit.sort} laws")
            candidate = Candidate.charged(fit.logs, charges, build, "mixture", fit.has_pole)
            yield len(fit.sizes), candidate

    def _splines(self) -> Iterator[Candidate]:
        n = self.counts.sum()
        if self.kind == "count" or n < _FEWEST_FOR_SPLINES or len(self.counts) < 5:
            return
        for shift in TUNING.spline_shifts:
            with suppress(np.linalg.LinAlgError):
                for fit in log_splines(self.cells, self._points, shift):
                    label = f"log-spline with {fit.freedom:.1f} degrees of freedom"
                    label += " and a cusp" if fit.has_cusp else ""
                    build = partial(self._model, lambda law=fit.law: law, label)  # type: ignore[misc]
                    charges = {
                        "spline": 1,
                        "cusp": fit.has_cusp,
                        "spline_freedom": fit.freedom,
                    }
                    yield Candidate.charged(
                        fit.logs, charges, build, "spline", optimism=fit.optimism
                    )

    def _kernel_estimates(self, thorough: bool) -> Iterator[Candidate]:
        pilot_has_pole = any(c.has_pole for margin, c in self._families if margin is self.pilot)
        estimates = KernelScores(self._grid, self._points, self.step, self.pilot)
        choices = [kernels.get(name) for name in _KERNELS[self.kind]]
        if not thorough:
            median, far = self._points.quantile([0.5, 0.9])
            choices = choices[1:] if far > 4 * median else choices[:1]
        for kernel in choices if self.high == np.inf else [kernels.Beta(0.0, self.high)]:
            for fit in estimates.scan(kernel, thorough):
                for k, start in enumerate(estimates.starts):
                    has_pole = start is not None and pilot_has_pole
                    charges = {
                        "count_kernel" if self.kind == "count" else "kernel": 1,
                        "pole": has_pole,
                    }
                    build = partial(self._kernel_estimate, kernel, fit.h, start, fit.log_damping[k])
                    optimism = fit.logs[k].clip(-1e300) - fit.left_out[k].clip(-1e300)
                    yield Candidate.charged(
                        fit.logs[k], charges, build, "kernel", has_pole, optimism=optimism
                    )

    def _kernel_estimate(
        self, kernel: kernels.Kernel, h: float, margin: Margin | None, log_damping: np.ndarray
    ) -> KernelEstimate:
        x, weights = self._points.x, self._points.weights
        if self.has_atom:
            x, log_damping = np.append(0, x), np.append(0, log_damping)
            weights = np.append(weights.sum() * self.zeros / (1 - self.zeros), weights)
        product = ProductKernel((kernel,), (self.has_atom,))
        problem = replace(self.problem, kernel=product, binned=self.binned)
        problem = problem.with_rows(x[:, None], weights)
        selection = Selection("global", np.array([h]))
        if margin is not None:
            problem = problem.with_start(Independent((margin,), (0,)))
        return KernelEstimate(self.sample, problem, selection, log_damping=log_damping)


@dataclass(frozen=True)
class _Positive:
    """A law of one column, given that its value is not a zero of probability `zeros`."""

    law: Law
    zeros: float

    def logpdf(self, x: Float[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
        return self.law.log_density(x[:, None]) - np.log1p(-self.zeros)

    def cdf(self, x: Float[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
        below = self.law.probability(x[:, None], above=False)
        return np.maximum(below - self.zeros, 0) / (1 - self.zeros)

    def sf(self, x: Float[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
        return self.law.probability(x[:, None], above=True) / (1 - self.zeros)
