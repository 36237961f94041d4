"""Monte Carlo comparisons of estimators on known distributions."""

import inspect
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from jaxtyping import Float, Int

from bayes_orthant.analyses.simulation.batched import MOST_NODES, Batches, Named
from bayes_orthant.analyses.simulation.checkpoint import Cell, Progress, from_first_process
from bayes_orthant.analyses.simulation.describing import described
from bayes_orthant.analyses.simulation.oracle import ladder_for, least
from bayes_orthant.analyses.simulation.result import Study, summarised
from bayes_orthant.analyses.simulation.scores import Estimator, Metric, Scores, as_metrics, score
from bayes_orthant.analyses.simulation.truth import Truth
from bayes_orthant.data.options import Seed, choice, generator, whole_number
from bayes_orthant.errors import ConvergenceWarning, OptionError, warn
from bayes_orthant.fitting import fit
from bayes_orthant.numerics.masses import blocks
from bayes_orthant.numerics.progress import progress
from bayes_orthant.sums.devices import free_devices, outside_meshes
from bayes_orthant.sums.programs import make_room_to_compile

_MOST_FITS, _LARGEST_SAMPLE = 10_000_000, 1_000_000


def study(
    distributions: Mapping[str, object],
    estimators: Mapping[str, Estimator],
    sizes: int | Iterable[int] = (50, 200),
    replicates: int = 100,
    seed: Seed = None,
    metrics: Iterable[str] | Mapping[str, Metric] = ("ise", "kl"),
    checkpoint: str | os.PathLike[str] | None = None,
) -> Study:
    """Compare estimators g of known densities f by ∫(g − f)², ∫f log(f/g) or other errors.

    All estimators see the same samples. A named estimator that `fit_jax` can trace is fitted and
    scored in one compiled program, on all of JAX's devices and hosts; the results do not depend on
    their number. Any other is fitted one sample at a time.

    Args:
        distributions: by name, a NumPyro or frozen SciPy distribution, or a list of independent
            ones, for continuous columns or counts.
        estimators: by name, a dict of options for `fit`, or a function from a sample, (n,) or
            (n, d), to an estimate, a distribution or a density function, which may dip under 0.
            The bandwidth "oracle" is the global one with each replicate's least squared error.
        sizes: the sample sizes.
        replicates: how many samples of each size to draw from each distribution.
        seed: of the samples.
        metrics: names among "ise", "kl", "iae", "hellinger" and, in one column, "cdf_ise"; or a
            dict from names to those, or to functions (estimate, truth) that give a number.
        checkpoint: a file that keeps the work every few seconds. The same call carries on from it,
            also with more replicates; any other is refused.

    >>> from scipy import stats
    >>> estimators = {"narrow": {"bandwidth": 0.01}, "wide": {"bandwidth": 0.2}}
    >>> result = study({"exponential": stats.expon()}, estimators, 50, replicates=10, seed=0)
    >>> result.table.sort_values("ise")["estimator"].tolist()
    ['wide', 'narrow']
    """
    listed = sizes if np.iterable(sizes) and not isinstance(sizes, str) else [sizes]
    sizes = list(dict.fromkeys(whole_number(n, "sizes", least=2) for n in listed))
    replicates = whole_number(replicates, "replicates", least=2)
    _check(distributions, estimators, sizes, replicates)
    metrics = as_metrics(metrics)
    with outside_meshes():
        truths = [Truth.of(name, law) for name, law in distributions.items()]
        if "cdf_ise" in metrics.values() and any(len(truth.kinds) > 1 for truth in truths):
            raise OptionError("cdf_ise is for one column: in several, its integral is infinite.")
        jobs = {
            (truth.name, name, n): _Job(
                truth,
                name,
                estimator,
                n,
                list(metrics.values()),
                Cell.blank(replicates, len(metrics), truth.groups),
            )
            for truth, (name, estimator), n in product(truths, estimators.items(), sizes)
        }
        # Without a seed too, all hosts must draw the same samples.
        entropy = int(from_first_process(b"%d" % generator(seed).integers(2**63)))
        call = (
            {}
            if checkpoint is None
            else _call(truths, estimators, sizes, metrics, None if seed is None else entropy)
        )
        state = Progress([job.cell for job in jobs.values()], call, entropy, checkpoint)
        state.resume()
        try:
            _run(truths, list(jobs.values()), sizes, state)
        finally:
            state.save(now=True)
    result = summarised({key: job.cell for key, job in jobs.items()}, list(metrics))
    values = result.replicates
    if len(failed := values[values["failed"]]):
        example = failed.iloc[0]
        warn(
            f"{len(failed):,} of {len(values):,} fits failed and are left out of the means. The "
            f"first was {example['estimator']!r} on {example['distribution']!r}: {example['note']}",
            ConvergenceWarning,
        )
    return result


def _call(
    truths: list[Truth], estimators: Mapping, sizes: list[int], metrics: Mapping, seed: int | None
) -> dict[str, str]:
    """What a checkpoint must agree on. A distribution is known by its draws."""
    draws = [
        (truth.name, truth.sample(np.random.default_rng(0), 256).astype(np.float32))
        for truth in truths
    ]
    parts = draws, list(estimators.items()), sizes, list(metrics.items()), seed
    names = "distributions", "estimators", "sizes", "metrics", "seed"
    return dict(zip(names, map(described, parts), strict=True))


def _run(truths: list[Truth], jobs: list["_Job"], sizes: list[int], state: Progress) -> None:
    """Draw a chunk of samples at a time, and give it to each estimator that has not had it.

    Distributions share the programs of a size, so each size is finished before the next.
    """
    everyone = np.arange(len(jobs[0].cell.done))
    chunks = [
        (number, truth, n, everyone[some])
        for n, (number, truth) in product(sizes, enumerate(truths))
        for some in blocks(len(everyone), _numbers(truth, n))
    ]
    for number, truth, n, indexes in progress(chunks, "Study"):
        own = [job for job in jobs if job.truth is truth and job.n == n]
        indexes = indexes[~np.all([job.cell.done[indexes] for job in own], axis=0)]
        seeds = ([state.entropy, number, n, index] for index in indexes.tolist())
        samples = np.array([truth.sample(np.random.default_rng(seed), n) for seed in seeds])
        for job in own:
            try:
                if (pending := ~job.cell.done[indexes]).any():
                    make_room_to_compile()
                    job.run(indexes[pending], samples[pending], state)
            except OptionError as error:
                raise OptionError(f"Estimator {job.name!r} on {truth.name!r}: {error}") from None


def _numbers(truth: Truth, n: int) -> int:
    """What each replicate counts as in a chunk. More devices take more at once."""
    return max(n * len(truth.kinds), MOST_NODES) // free_devices()


@dataclass(eq=False)
class _Job:
    """One estimator on one distribution at one size."""

    truth: Truth
    name: str
    estimator: Estimator
    n: int
    metrics: list[Metric]
    cell: Cell

    def run(
        self, indexes: Int[np.ndarray, " k"], samples: Float[np.ndarray, "k n d"], state: Progress
    ) -> None:
        """Score these replicates: what the batched program can, and the rest one at a time."""
        if self._ladder is not None and self._batches is None and len(indexes) > 1:
            for k in progress(range(len(indexes)), "Fits"):  # Each takes dozens, so each is saved.
                self.run(indexes[k : k + 1], samples[k : k + 1], state)
            return
        h = (
            None
            if self._ladder is None
            else least(lambda h: self._squared_errors(samples, h), self._ladder, len(samples))
        )
        built_in = [metric for metric in self.metrics if isinstance(metric, str)]
        if self._batches is not None and built_in == self.metrics:
            scores = self._batches.scores(samples, built_in, h)
            found = ~np.isnan(scores.values).any(axis=(1, 2))
            self.cell.record(indexes[found], Scores(*(part[found] for part in scores)))
            state.save()
        for k in progress(np.flatnonzero(~self.cell.done[indexes]).tolist(), "Fits"):
            one, note = score(self.truth, self._under(h, k), samples[k], self.metrics)
            self.cell.notes |= {int(indexes[k]): note} if note else {}
            self.cell.record(indexes[k : k + 1], one)
            state.save()

    def _under(self, h: Float[np.ndarray, "k d"] | None, k: int) -> Estimator:
        return self.estimator if h is None else {**self._options, "bandwidth": h[k]}

    def _squared_errors(self, samples: np.ndarray, h: Float[np.ndarray, "k d"]) -> np.ndarray:
        """NaN where a fit fails, or is too narrow for the batch, and so far from the least."""
        errors, left = np.full(len(samples), np.nan), list(range(len(samples)))
        if self._batches is not None:
            errors = self._batches.scores(samples, ["ise"], h).values[:, 0, 0]
            left = np.flatnonzero(~self._batches.takes(samples)).tolist()
        for k in left:
            one, _ = score(self.truth, self._under(h, k), samples[k], ["ise"])
            errors[k] = np.nan if one is None else one.values[0, 0, 0]
        return errors

    @property
    def _options(self) -> Mapping[str, object]:
        return self.estimator if isinstance(self.estimator, Mapping) else {}

    @cached_property
    def _ladder(self) -> Float[np.ndarray, "rungs d"] | None:
        """Where the oracle looks, if this is one."""
        bandwidth = self._options.get("bandwidth")
        is_oracle = isinstance(bandwidth, str) and bandwidth == "oracle"
        return ladder_for(self._options, self.truth, self.n) if is_oracle else None

    @cached_property
    def _batches(self) -> Batches | None:
        if (named := Named.of(self._options, self.truth, self.n)) is None:
            return None
        chunk = next(blocks(len(self.cell.done), _numbers(self.truth, self.n)))
        return Batches(named, self.truth, self.n, len(self.cell.done[chunk]))


def _check(distributions: Mapping, estimators: Mapping, sizes: list[int], replicates: int) -> None:
    for option, value, example in (
        ("distributions", distributions, "{'gamma': scipy.stats.gamma(2)}"),
        ("estimators", estimators, "{'paper': {'kernel': 'gamma'}}"),
    ):
        if not (isinstance(value, Mapping) and value):
            raise OptionError(f"{option} must be a dict with at least one name, such as {example}.")
    options = list(inspect.signature(fit).parameters)[1:]
    for name, estimator in estimators.items():
        if isinstance(estimator, Mapping):
            for option in estimator:
                choice(option, options, f"An option of {name!r}")
        elif not callable(estimator):
            raise OptionError(
                f"Estimator {name!r} is a {type(estimator).__name__}. Give a dict of options for "
                "fit, such as {'kernel': 'gamma'}, or a function of the sample."
            )
    if not sizes or max(sizes) > _LARGEST_SAMPLE:
        raise OptionError(f"sizes must hold at least one size, and none over {_LARGEST_SAMPLE:,}.")
    if (fits := len(distributions) * len(estimators) * len(sizes) * replicates) > _MOST_FITS:
        raise OptionError(f"The study has {fits:,} fits; the limit is {_MOST_FITS:,}. Run fewer.")
