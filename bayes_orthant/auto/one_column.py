"""Candidates for one continuous or count column, all scored by the likelihood of its cells."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from jaxtyping import Float

from bayes_orthant import kernels, starts
from bayes_orthant.auto.average import ModelEstimate
from bayes_orthant.auto.candidates import (
    FAMILIAR,
    Candidate,
    Source,
    best,
    scores,
    tempered_weights,
)
from bayes_orthant.auto.column_kernels import KernelScores
from bayes_orthant.auto.column_mixtures import MixtureFit, blocks_of_ranks, mixtures
from bayes_orthant.auto.grid import Grid, Imputed, imputed, mesh_for
from bayes_orthant.auto.grouping import explains, grouped, halved_at_cliff, to_both_ends
from bayes_orthant.auto.smooth_part import in_window
from bayes_orthant.auto.splines import log_splines
from bayes_orthant.auto.tails import Tail
from bayes_orthant.auto.tuning import TUNING
from bayes_orthant.bandwidth.base import Problem, Selection
from bayes_orthant.data.cells import Cells
from bayes_orthant.data.sample import Sample
from bayes_orthant.errors import FitError
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.laws.families.fitting import fit_margins_to_cells
from bayes_orthant.laws.families.interval import truncated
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
_FEW_CLASSES, _MOST_CLASSES = 4, 7  # in a mixture
_ROWS_FOR_TWO_CLASSES = 50  # Each doubling of the rows allows one class more.
_FEWEST_FOR_SPLINES, _FEWEST_CELLS_FOR_SPLINES = 12, 5  # observations, and cells
_SIMPLE = 6  # A leader with fewer parameters shows no detail that a kernel could win on.
_PLENTY = 20_000  # observations
_REFIT_ROWS = 100_000  # Past this the fit to bins is the start.
_LEAST_POLE, _MILD_POLE = 1e-9, 0.35  # A wrong pole up to x^-0.35 does little harm.
_FINENESSES = (0.2, 0.6, 2.0)  # The last resorts have so many times √n blocks.


@dataclass(frozen=True, eq=False)
class OneColumn(Source):
    """The candidates for the smooth part of a column.

    Attributes:
        whole: the column, whose recording says what its values mean.
        sample: its `smooth_sample`, of which the candidates are estimates.
        problem: that sample under a kernel, without a start.
    """

    whole: Sample
    sample: Sample
    problem: Problem
    binned: bool

    @property
    def kind(self) -> str:
        return self.sample.schema.kinds[0]

    @property
    def high(self) -> float:
        """All mass lies in [0, high]."""
        return self.cells.high

    @property
    def step(self) -> float:
        """The step to which measurements are rounded: no bump or class is much narrower."""
        return 0.0 if self.kind == "count" else self.whole.recording[0].step

    @cached_property
    def cells(self) -> Cells:
        """The rows on which candidates are fitted and scored, with effective counts as weights."""
        recording = self.whole.recording[0]
        cells = in_window(self.whole, recording.cells)
        if self.step:
            mended = halved_at_cliff if cells.high == np.inf else to_both_ends
            cells = mended(cells, self.step)
        if recording.copies > 1:
            cells = replace(cells, weights=cells.weights / recording.copies)
        return grouped(cells, self.kind == "count")

    @property
    def counts(self) -> Float[np.ndarray, " rows"]:
        return self.cells.weights

    @cached_property
    def tails(self) -> list[Tail | None]:
        return [None if self.kind == "count" else Tail.of(self.cells, {})]

    def candidates(self) -> list[Candidate]:
        return [*self._models, *([] if self._is_simple else self._kernels)]

    def understudies(self) -> list[Candidate]:
        return self._kernels if self._is_simple else []

    def weigh(self, candidates: Sequence[Candidate]) -> Float[np.ndarray, " candidates"]:
        return tempered_weights(candidates, self.counts)

    def last_resort(self, attempt: int) -> Candidate | None:
        """A gamma law on each block of ranks."""
        if self.kind == "count" or attempt >= len(_FINENESSES):
            return None
        stated, points = in_window(self.whole, self.whole.recording[0].stated), self._points
        if stated.are_values:
            spacings = np.minimum(np.diff(stated.lower, append=np.inf), self.step)
            points = Imputed(stated.lower, stated.weights, spacings, spacings)
        law = blocks_of_ranks(points, _FINENESSES[attempt])
        label = f"{len(law.log_weights)} gamma laws, one for each block of ranks"
        law = law if self.high == np.inf else truncated(law, self.high)
        return Candidate(0 * self.counts, partial(ModelEstimate, self.sample, law, label))

    def best_start(self) -> Independent | None:
        """The best family; one of the familiar ones unless another is clearly better."""
        recording, plain = self.whole.recording[0], self.whole.schema.plain
        found, counts = self._families, self.counts
        if plain and recording.is_coarse:  # A family need not fall to nothing where zeros begin.
            cells = grouped(recording.to_fit)
            found, counts = self._fitted_families(cells), cells.weights / recording.copies
        if not found:
            return None
        familiar = np.array([margin.name in FAMILIAR[self.kind] for margin, _ in found])
        values = scores([candidate for _, candidate in found], counts).round(6)
        margin = found[np.argmax(values - TUNING.unfamiliar_lead * ~familiar)][0]
        # The candidates' fits stop early, and see bins. This is the one that `families` gives.
        if plain and len(recording.stated) <= _REFIT_ROWS:
            with suppress(FitError):
                margin = margin.fit_cells(recording.for_families)
        return Independent((margin,), (0,))

    def best_kernel(self) -> KernelEstimate:
        found = best(self._kernels, self.counts).member
        assert isinstance(found, KernelEstimate)
        return found

    @cached_property
    def _models(self) -> list[Candidate]:
        families, splines = [candidate for _, candidate in self._families], list(self._splines())
        # On so many rows the splines would show whatever a mixture could add to the best family.
        if (
            splines
            and self.counts.sum() > _PLENTY
            and best(families + splines, self.counts) in families
        ):
            return families + splines
        return families + self._mixtures() + splines

    @cached_property
    def _is_simple(self) -> bool:
        """Whether a spline was tried, and the leader needs little detail or leaves none."""
        if self.whole.survey:  # A heavy row would predict itself, and so favour narrow kernels.
            return True
        if not any(candidate.follows_peaks for candidate in self._models):
            return False
        leader = best(self._models, self.counts)
        if self.counts.sum() > _PLENTY and explains(self.cells, leader.logs):
            return True
        charges = leader.charges
        return charges.get("spline_freedom", 0) + charges.get("mixture_parameter", 0) < _SIMPLE

    @cached_property
    def _kernels(self) -> list[Candidate]:
        return list(self._kernel_estimates(thorough=not self._is_simple))

    @cached_property
    def _families(self) -> list[tuple[Margin, Candidate]]:
        return self._fitted_families(self.cells)

    def _fitted_families(self, cells: Cells) -> list[tuple[Margin, Candidate]]:
        families = [starts.MARGINS[name] for name in FAMILIES[self.kind]]
        margins = fit_margins_to_cells(families, cells)
        if self.high < np.inf:
            with suppress(FitError):
                margins.append(starts.Beta.fit_cells(cells, bounds=(0.0, self.high)))
        x = np.concatenate([cells.lower, cells.upper])
        x = x[(x > 0) & (x < np.inf)]
        # As near to 0 as can be, and under the data; each also times e.
        probes = np.outer([1, np.e], [1e-300, 1e-6 * x.min(initial=np.inf)])
        return [(margin, self._family(margin, cells, probes)) for margin in margins]

    def _family(self, margin: Margin, cells: Cells, probes: Float[np.ndarray, "2 2"]) -> Candidate:
        here, further = margin.logpdf(probes)
        # The powers of x with which the density falls there.
        at_zero, under_data = np.subtract(
            here, further, out=np.full(2, np.inf), where=np.isfinite(here)
        )
        is_beta = isinstance(margin, starts.Beta)
        cut_off = self.high < np.inf and not is_beta
        has_pole = bool(_LEAST_POLE < at_zero < np.inf or (is_beta and margin.parameters["b"] < 1))
        charges = {
            "second_parameter": margin.n_parameters >= 2,
            "third_parameter": margin.n_parameters >= 3,
            "pole": has_pole and under_data > _MILD_POLE,
            "truncated_family": cut_off,
        }

        def build() -> ModelEstimate:
            law = ProductMixture.of(margin)
            label = f"parametric {margin.describe()}"
            if cut_off:
                law, label = truncated(law, self.high), f"{label}, cut off at the bound"
            return ModelEstimate(self.sample, law, label, Independent((margin,), (0,)))

        logs = cells.log_likelihoods(margin)
        return Candidate(logs, build, has_pole=has_pole, charges=charges)

    @cached_property
    def pilot(self) -> Margin | None:
        """The best family. It shares out each cell at first, and is the kernels' start."""
        margins = {candidate: margin for margin, candidate in self._families}
        return margins[best(list(margins), self.counts)] if margins else None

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
        mesh = np.ones(1) if cells.are_values else mesh_for(cells)
        if self.kind != "count":
            return Grid.of(cells, mesh, mesh[0])
        grid = Grid.of(cells, np.floor(mesh) + 0.5, 1.0)
        return replace(grid, nodes=np.rint(grid.nodes))

    def _mixture(self, fit: MixtureFit) -> ModelEstimate:
        return ModelEstimate(self.sample, fit.law(), f"mixture of {len(fit.sizes)} {fit.sort} laws")

    def _mixtures(self) -> list[Candidate]:
        """Mixtures of few classes, and of more only if the best fit so far has nearly as many."""
        most = int(
            min(2.001 + np.log2(max(self.counts.sum() / _ROWS_FOR_TWO_CLASSES, 1)), _MOST_CLASSES)
        )
        classes = range(2, min(most, len(self.counts) // 3) + 1)  # three cells a class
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
            build = partial(self._mixture, fit)
            candidate = Candidate(
                fit.logs, build, has_pole=fit.has_pole, charges=charges, approximates=self.cells
            )
            yield len(fit.sizes), candidate

    def _splines(self) -> Iterator[Candidate]:
        n = self.counts.sum()
        if (
            self.kind == "count"
            or n < _FEWEST_FOR_SPLINES
            or len(self.counts) < _FEWEST_CELLS_FOR_SPLINES
        ):
            return
        for shift in TUNING.spline_shifts:
            with suppress(np.linalg.LinAlgError):
                for fit in log_splines(self.cells, self._points, shift):
                    label = f"log-spline with {fit.freedom:.1f} degrees of freedom"
                    label += " and a cusp" if fit.has_cusp else ""
                    build = partial(ModelEstimate, self.sample, fit.law, label)
                    charges = {"spline": 1, "cusp": fit.has_cusp, "spline_freedom": fit.freedom}
                    yield Candidate(
                        fit.logs,
                        build,
                        optimism=fit.optimism,
                        charges=charges,
                        follows_peaks=True,
                        approximates=self.cells,
                    )

    def _kernel_estimates(self, thorough: bool) -> Iterator[Candidate]:
        pilot_has_pole = any(c.has_pole for margin, c in self._families if margin is self.pilot)
        estimates = KernelScores(self._grid, self._points, self.step, self.pilot)
        choices = [kernels.get(name) for name in _KERNELS[self.kind]]
        if not thorough:
            median, far = self._points.quantile([0.5, 0.9])
            # A long tail needs widths that grow with x.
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
                    yield Candidate(
                        fit.logs[k],
                        build,
                        has_pole=has_pole,
                        optimism=optimism,
                        charges=charges,
                        approximates=self.cells,
                    )

    def _kernel_estimate(
        self, kernel: kernels.Kernel, h: float, margin: Margin | None, log_damping: np.ndarray
    ) -> KernelEstimate:
        x, weights = self._points.x, self._points.weights
        product = ProductKernel((kernel,), (False,))
        problem = replace(self.problem, kernel=product, binned=self.binned)
        problem = problem.with_rows(x[:, None], weights)
        selection = Selection("global", np.array([h]))
        if margin is not None:
            problem = problem.with_start(Independent((margin,), (0,)))
        return KernelEstimate(self.sample, problem, selection, log_damping=log_damping)
