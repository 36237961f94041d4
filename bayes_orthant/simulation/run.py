"""Monte Carlo comparisons of estimators on known distributions."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from html import escape
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bayes_orthant.data.options import choice, generator, whole_number
from bayes_orthant.errors import (
    BayesOrthantWarning,
    ConvergenceWarning,
    FitError,
    OptionError,
    warn,
)
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.fitting import fit
from bayes_orthant.numerics.masses import log_total
from bayes_orthant.numerics.progress import progress
from bayes_orthant.simulation.batches import evaluate_together, plain_sum
from bayes_orthant.simulation.truth import Rule, Truth, log_density

__all__ = ["Study", "study"]

_CELL = ["distribution", "estimator", "n"]
_BATCH = 25
_MOST_FITS, _LARGEST_SAMPLE = 10_000_000, 1_000_000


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
    distributions: Mapping[str, Any],
    estimators: Mapping[str, Any],
    sizes: Any = (50, 200),
    replicates: int = 100,
    seed: Any = None,
) -> Study:
    """Compare estimators g of known densities f by ∫(g − f)² and ∫f log(f/g).

    All estimators see the same samples. Bandwidths are selected one replicate at a time; the
    kernel sums of many replicates are then vectorised and dealt out to JAX's devices. The results
    do not depend on the number of devices.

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
    sizes = sizes if np.iterable(sizes) and not isinstance(sizes, str) else [sizes]
    sizes = list(dict.fromkeys(whole_number(n, "sizes", least=2) for n in sizes))
    replicates = whole_number(replicates, "replicates", least=2)
    _check(distributions, estimators, sizes, replicates)
    entropy = int(generator(seed).integers(2**63))
    truths = [Truth.of(name, law) for name, law in distributions.items()]

    rows = {}
    batches = list(product(range(0, replicates, _BATCH), sizes, enumerate(truths), estimators))
    for first, n, (number, truth), name in progress(batches, "Study"):
        indexes = range(first, min(first + _BATCH, replicates))
        samples = [truth.sample(np.random.default_rng([entropy, number, n, i]), n) for i in indexes]
        try:
            scores = _scores(truth, estimators[name], samples)
        except OptionError as error:
            raise OptionError(f"Estimator {name!r} on {truth.name!r}: {error}") from None
        for index, score in zip(indexes, scores, strict=True):
            rows[truth.name, name, n, index] = score
    order = product(distributions, estimators, sizes, range(replicates))
    columns = [*_CELL, "replicate", "ise", "kl", "failed", "note"]
    values = pd.DataFrame([(*key, *rows[key]) for key in order], columns=columns)
    if len(failed := values[values["failed"]]):
        example = failed.iloc[0]
        warn(
            f"{len(failed):,} of {len(values):,} fits failed and are left out of the means. The "
            f"first was {example['estimator']!r} on {example['distribution']!r}: {example['note']}",
            ConvergenceWarning,
        )
    return Study(_summary(values), values)


def _check(distributions: Any, estimators: Any, sizes: list[int], replicates: int) -> None:
    for option, value, example in (
        ("distributions", distributions, "{'gamma': scipy.stats.gamma(2)}"),
        ("estimators", estimators, "{'paper': {'kernel': 'gamma'}}"),
    ):
        if not (isinstance(value, Mapping) and value):
            raise OptionError(f"{option} must be a dict with at least one name, such as {example}.")
    for name, estimator in estimators.items():
        if isinstance(estimator, Mapping):
            for option in estimator:
                choice(
                    option, list(inspect.signature(fit).parameters)[1:], f"An option of {name!r}"
                )
        elif not callable(estimator):
            raise OptionError(
                f"Estimator {name!r} is a {type(estimator).__name__}. Give a dict of options for "
                "fit, such as {'kernel': 'gamma'}, or a function of the sample."
            )
    if not sizes or max(sizes) > _LARGEST_SAMPLE:
        raise OptionError(f"sizes must hold at least one size, and none over {_LARGEST_SAMPLE:,}.")
    if (fits := len(distributions) * len(estimators) * len(sizes) * replicates) > _MOST_FITS:
        raise OptionError(f"The study has {fits:,} fits; the limit is {_MOST_FITS:,}. Run fewer.")


def _scores(truth: Truth, estimator: Any, samples: list[np.ndarray]) -> list[tuple]:
    """For each sample the two errors, whether the fit failed, and a note."""
    if isinstance(estimator, Mapping):
        estimator = partial(_fit_lazily, {"kinds": list(truth.kinds), **estimator})
    plain = [x[:, 0] if x.shape[1] == 1 else x for x in samples]
    fits = [_attempt(estimator, x) for x in plain]
    rules = {i: truth.rule(fitted) for i, (fitted, failed, _) in enumerate(fits) if not failed}
    surfaces = {i: surface for i in rules if (surface := plain_sum(fits[i][0]))}
    sums = evaluate_together(list(surfaces.values()), [rules[i].points for i in surfaces])
    raw = dict(zip(surfaces, sums, strict=True))
    scores = []
    for i, (fitted, failed, note) in enumerate(fits):
        if not failed:
            errors, failed, remark = _attempt(_errors, fitted, rules[i], raw.get(i))
            note = remark if failed else note or remark
        scores.append((*((np.nan, np.nan) if failed else errors), failed, note))
    return scores


def _fit_lazily(options: dict[str, Any], sample: np.ndarray) -> Any:
    """`fit`, leaving a named estimate's normalisation until it is needed."""
    given = (options.get(option, "auto") for option in ("kernel", "start", "bandwidth"))
    if all(isinstance(value, str) and value == "auto" for value in given):
        return fit(sample, **options)
    raw: dict[str, Any] = options | {"normalize": False}
    estimate = fit(sample, **raw)
    assert isinstance(estimate, KernelEstimate)
    return replace(
        estimate, normalize=choice(options.get("normalize", True), (True, False), "normalize")
    )


def _errors(fitted: Any, rule: Rule, raw: np.ndarray | None) -> tuple[float, float]:
    """Score a fit, given its raw log estimate at the rule's points if that is known."""
    if raw is None:
        logs = log_density(fitted, rule.points)
        if np.isnan(logs[rule.weights * np.exp(rule.log_truth) > 1e-12]).any():
            raise FitError("The estimated density is NaN where the true one has mass.")
        return rule.errors(np.where(np.isnan(logs), -np.inf, logs))
    if not fitted.normalize:
        return rule.errors(raw)
    if rule.axis is None:
        log_mass = fitted.pieces[0][2].normalised.log_mass
    else:
        log_mass = log_total(rule.axis.log_masses(raw))
    if not np.isfinite(log_mass):
        raise FitError("The estimate cannot be normalised: its mass is zero or infinite.")
    return rule.errors(raw - log_mass)


def _attempt(function: Callable[..., Any], *arguments: Any) -> tuple[Any, bool, str]:
    """A call's result, whether it failed on its data, and its error or first warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BayesOrthantWarning)
        try:
            return function(*arguments), False, str(caught[0].message) if caught else ""
        except OptionError:
            raise
        except (ValueError, ArithmeticError, RuntimeError) as error:
            return None, True, str(error)


def _summary(values: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for cell, group in values.groupby(_CELL, sort=False, dropna=False):
        fine = group[~group["failed"]]
        errors = [number for error in ("ise", "kl") for number in _mean(fine[error].to_numpy())]
        rows.append((*cell, *errors, len(group) - len(fine)))
    return pd.DataFrame(rows, columns=[*_CELL, "ise", "ise_se", "kl", "kl_se", "failures"])


def _mean(values: np.ndarray) -> tuple[float, float]:
    """The mean and its standard error, each inf if there is none."""
    if len(values) < 2 or not np.isfinite(values).all():
        return values.max(initial=-np.inf) if len(values) else np.inf, np.inf
    with np.errstate(over="ignore"):
        return values.mean(), values.std(ddof=1) / np.sqrt(len(values))
