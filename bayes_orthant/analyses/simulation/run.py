"""Monte Carlo comparisons of estimators on known distributions."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from html import escape
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from bayes_orthant.analyses.simulation.batched import MOST_NODES, Named, batched_errors
from bayes_orthant.analyses.simulation.truth import Truth
from bayes_orthant.data.options import Seed, choice, generator, whole_number
from bayes_orthant.errors import BayesOrthantWarning, ConvergenceWarning, OptionError, warn
from bayes_orthant.fitting import fit
from bayes_orthant.numerics.masses import blocks
from bayes_orthant.numerics.progress import progress

_CELL = ["distribution", "estimator", "n"]
_MOST_FITS, _LARGEST_SAMPLE = 10_000_000, 1_000_000

Estimator: TypeAlias = Mapping[str, Any] | Callable[[np.ndarray], object]


class Score(NamedTuple):
    """One fit's errors, and its error message or first warning."""

    ise: float
    kl: float
    failed: bool = False
    note: str = ""


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The errors of some estimators.

    Attributes:
        table: one row for each `distribution`, `estimator` and `n`, with the mean `ise` and `kl`,
            their standard errors `ise_se` and `kl_se`, and the `failures` left out of the means.
        replicates: one row for each fit, with its `replicate`, `ise` and `kl`, whether it
            `failed`, and as a `note` the error or the first warning that it gave.
    """

    table: pd.DataFrame
    replicates: pd.DataFrame

    def __repr__(self) -> str:
        table = self.table.to_string(index=False, float_format="{:.4g}".format, max_rows=80)
        return f"{self._heading()}\n{table}"

    def _repr_html_(self) -> str:
        table = self.table.to_html(index=False, float_format="{:.4g}".format, border=0)
        return f"<div><p><b>{escape(self._heading())}</b></p>{table}</div>"

    def _heading(self) -> str:
        return f"Mean errors over {len(self.replicates) // len(self.table):,} replicates"


def study(
    distributions: Mapping[str, object],
    estimators: Mapping[str, Estimator],
    sizes: int | Iterable[int] = (50, 200),
    replicates: int = 100,
    seed: Seed = None,
) -> Study:
    """Compare estimators g of known densities f by ∫(g − f)² and ∫f log(f/g).

    All estimators see the same samples. A named estimator that `fit_jax` can trace is fitted and
    scored in one compiled program, on all of JAX's devices and hosts; the results do not depend on
    their number. Any other is fitted one sample at a time.

    Args:
        distributions: by name, a NumPyro or frozen SciPy distribution, or a list of independent
            ones, for continuous columns or counts.
        estimators: by name, a dict of options for `fit`, or a function from a sample, (n,) or
            (n, d), to an estimate, a distribution or a density function.
        sizes: the sample sizes.
        replicates: how many samples of each size to draw from each distribution.
        seed: of the samples.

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
    entropy = _shared(int(generator(seed).integers(2**63)))
    truths = [Truth.of(name, law) for name, law in distributions.items()]

    scores: dict[tuple, list[Score]] = {
        cell: [] for cell in product(distributions, estimators, sizes)
    }
    chunks = [
        (number, truth, n, range(replicates)[some])
        for (number, truth), n in product(enumerate(truths), sizes)
        for some in blocks(replicates, max(n * len(truth.kinds), MOST_NODES))
    ]
    for number, truth, n, indexes in progress(chunks, "Study"):
        seeds = ([entropy, number, n, index] for index in indexes)
        samples = np.array([truth.sample(np.random.default_rng(seed), n) for seed in seeds])
        for name, estimator in estimators.items():
            try:
                scores[truth.name, name, n] += _scores(truth, estimator, samples)
            except OptionError as error:
                raise OptionError(f"Estimator {name!r} on {truth.name!r}: {error}") from None
    rows = [(*cell, index, *score) for cell in scores for index, score in enumerate(scores[cell])]
    values = pd.DataFrame(rows, columns=[*_CELL, "replicate", *Score._fields])
    if len(failed := values[values["failed"]]):
        example = failed.iloc[0]
        warn(
            f"{len(failed):,} of {len(values):,} fits failed and are left out of the means. The "
            f"first was {example['estimator']!r} on {example['distribution']!r}: {example['note']}",
            ConvergenceWarning,
        )
    return Study(_summary(values), values)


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


def _shared(entropy: int) -> int:
    """The first process's number, so that all hosts draw the same samples without a seed too."""
    if jax.process_count() == 1:
        return entropy
    from jax.experimental.multihost_utils import broadcast_one_to_all

    with jax.enable_x64(True):
        return int(broadcast_one_to_all(np.int64(entropy)))


def _scores(
    truth: Truth, estimator: Estimator, samples: Float[np.ndarray, "replicates n d"]
) -> list[Score]:
    """The batched program's scores, and for the samples that it leaves the host's."""
    named = Named.of(estimator, truth, samples.shape[1]) if isinstance(estimator, Mapping) else None
    errors = batched_errors(named, truth, samples) if named else np.full((len(samples), 2), np.nan)
    scores = [Score(ise, kl) for ise, kl in errors.tolist()]
    for index in progress(np.flatnonzero(np.isnan(errors).any(axis=1)), "Fits"):
        scores[index] = _score(truth, estimator, samples[index])
    return scores


def _score(truth: Truth, estimator: Estimator, sample: Float[np.ndarray, "n d"]) -> Score:
    """Fit one sample and measure the errors, keeping the fit's error or first warning."""
    data = sample[:, 0] if sample.shape[1] == 1 else sample
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BayesOrthantWarning)
        try:
            if isinstance(estimator, Mapping):
                ise, kl = truth.errors(fit(data, **{"kinds": list(truth.kinds), **estimator}))
            else:
                ise, kl = truth.errors(estimator(data))
        except OptionError:
            raise
        except (ValueError, ArithmeticError, RuntimeError) as error:
            return Score(np.nan, np.nan, failed=True, note=str(error))
    return Score(ise, kl, note=str(caught[0].message) if caught else "")


def _summary(values: pd.DataFrame) -> pd.DataFrame:
    """Each cell's means and their standard errors, each inf if there is none."""
    cells, table = values.groupby(_CELL, sort=False, dropna=False), {}
    for error in ("ise", "kl"):  # Those of a failed fit are NaN, which pandas leaves out.
        table[error], table[f"{error}_se"] = cells[error].mean(), cells[error].sem()
    return pd.DataFrame(table).fillna(np.inf).assign(failures=cells["failed"].sum()).reset_index()
