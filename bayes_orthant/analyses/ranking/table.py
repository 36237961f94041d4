"""The textbook laws of one column, ranked, beside the default fit."""

from contextlib import suppress
from dataclasses import dataclass, replace
from html import escape

import numpy as np
import pandas as pd
from scipy.special import xlogy

from bayes_orthant.analyses.ranking.distances import Empirical
from bayes_orthant.analyses.ranking.scipy_terms import scipy_terms
from bayes_orthant.auto.check import KOLMOGOROV
from bayes_orthant.data.cells import Cells
from bayes_orthant.data.censored import Censored
from bayes_orthant.data.options import PerColumn, listing
from bayes_orthant.data.recording.column import Recording
from bayes_orthant.data.sample import Sample
from bayes_orthant.data.table import TableLike, as_table
from bayes_orthant.data.validation import read_sample
from bayes_orthant.data.weights import Weights
from bayes_orthant.errors import DataError, FitError
from bayes_orthant.estimate.as_start import EstimateMargin
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.fitting import fit
from bayes_orthant.numerics.arrays import quiet
from bayes_orthant.starts import MARGINS, Margin

_FORMATS = {"log_likelihood": ".2f", "aic": ".2f", "bic": ".2f", "ks": ".4f", "ad": ".4g"}


@dataclass(frozen=True, eq=False, repr=False)
class Families:
    """Parametric laws fitted to one column by maximum likelihood.

    Attributes:
        table: one row a law, the lowest AIC first: `family`, its `parameters` as keywords for the
            distribution of `scipy.stats` that is named in `scipy`, `log_likelihood`, `aic`, `bic`,
            and the Kolmogorov–Smirnov and Anderson–Darling statistics `ks` and `ad`.
        laws: the same laws by name, as margins of `starts`.
        zero_share: the probability of 0 in a continuous column; the laws are those of the rest.
        estimate: the default fit.
        default: its `log_likelihood`, `ks` and `ad`. The first is left out if the fit has point
            masses that the laws lack.
        notes: sentences on what was left out, and on how to read the result.
    """

    table: pd.DataFrame
    laws: dict[str, Margin]
    zero_share: float
    estimate: Estimate | None
    default: pd.Series | None
    notes: tuple[str, ...]
    _sample: Sample
    _empirical: Empirical

    @property
    def best(self) -> str:
        """The name of the first family."""
        return next(iter(self.laws))

    def __repr__(self) -> str:
        shown = self._shown()
        calls = shown.pop("scipy.stats")
        lines = zip(shown.to_string().splitlines(), ["scipy.stats", *calls], strict=True)
        return "\n".join([self._heading(), *(f"{a}  {b}".rstrip() for a, b in lines), *self.notes])

    def _repr_html_(self) -> str:
        table, notes = self._shown().to_html(border=0), "<br>".join(map(escape, self.notes))
        return f"<div><p><b>{escape(self._heading())}</b></p>{table}<p>{notes}</p></div>"

    def _heading(self) -> str:
        name = listing(self._sample.schema.names)
        return f"Families for {self._sample.size:,.0f} observations of {name}, best first by AIC"

    def _listed(self, default: str) -> pd.DataFrame:
        """The measures and SciPy's call of each law, and under the name `default` the fit's."""
        calls = list(map(_call, self.table["scipy"], self.table["parameters"]))
        rows = self.table.set_index("family")[list(_FORMATS)].assign(call=calls)
        if self.default is not None:
            rows.loc[default] = {**self.default, "call": ""}
        return rows

    def _shown(self) -> pd.DataFrame:
        rows = self._listed("(default fit)").rename_axis(None)
        for key, form in _FORMATS.items():
            rows[key] = ["" if np.isnan(value) else format(value, form) for value in rows[key]]
        return rows.rename(columns={"call": "scipy.stats"})


@quiet
def families(
    data: "TableLike | Censored",
    weights: Weights = None,
    *,
    kinds: PerColumn[str] = "auto",
    missing: str = "raise",
) -> Families:
    """Rank the textbook laws for one column of numbers, beside the default fit.

    Thirteen laws are fitted to continuous values, and two to counts. With log likelihood ℓ, k
    parameters and n observations, AIC = 2k − 2ℓ and BIC = k log n − 2ℓ. Exact zeros in a continuous
    column are a point mass, which counts as a parameter. Time and memory are linear in n.

    Args:
        data: one column, in any container that `fit` takes, or a `Censored`.
        weights: the frequency of each row, or `SurveyWeights`.
        kinds: "continuous" or "count", if whole numbers are not what they seem.
        missing: "raise", or "drop" to leave out rows with a missing value.

    >>> result = families(np.random.default_rng(0).lognormal(size=300))
    >>> result.best, result.table.loc[0, "scipy"], list(result.table.loc[0, "parameters"])
    ('lognormal', 'lognorm', ['s', 'scale'])
    """
    table = as_table(data)
    if len(table.names) != 1:
        raise DataError(
            f"Families are ranked for one column, and these data have {listing(table.names)}. "
            "Pass one of them."
        )
    result = rank(read_sample(table, kinds=kinds, weights=weights, missing=missing, censoring=True))
    return _beside(result, fit(table, kinds=kinds, weights=weights, missing=missing))


def rank(sample: Sample, estimate: Estimate | None = None) -> Families:
    """`families` of a sample of one column, beside an estimate of it if one is given."""
    (name,), (kind,) = sample.schema.names, sample.schema.kinds
    if kind == "categorical":
        raise DataError(
            f"Column {name!r} holds categories, and the families are laws of numbers. Use bo.fit."
        )
    recording = replace(sample.recording[0], points=())
    cells, zeros = recording.for_families, recording.point_shares
    share = zeros.get(0.0, 0.0)
    if len(cells) < 2:
        raise FitError(
            f"Column {name!r} has fewer than two distinct {'positive ' if zeros else ''}values, "
            "so no law can be told from another. Give more data."
        )

    empirical, laws, rows = Empirical(cells, kind == "count"), {}, []
    for law in _fits(cells, kind, name):
        log_likelihood = float(cells.log_likelihoods(law) @ cells.weights + _of_zeros(recording))
        k = law.n_parameters + 1 if zeros else law.n_parameters
        scipy, parameters = scipy_terms(law)
        criteria = 2 * k - 2 * log_likelihood, k * np.log(sample.size) - 2 * log_likelihood
        rows.append(
            (law.name, parameters, log_likelihood, *criteria, *empirical.distances(law), scipy)
        )
        laws[law.name] = law
    table = pd.DataFrame(rows, columns=["family", "parameters", *_FORMATS, "scipy"])
    table = table.sort_values("aic", kind="stable", ignore_index=True)
    laws = {family: laws[family] for family in table["family"]}
    notes = (*sample.notes, *_notes(sample, recording, table))
    result = Families(table, laws, share, None, None, notes, sample, empirical)
    return result if estimate is None else _beside(result, estimate)


def _beside(result: Families, estimate: Estimate) -> Families:
    law, recording = EstimateMargin(estimate), replace(result._sample.recording[0], points=())
    measures = dict(zip(("ks", "ad"), result._empirical.distances(law), strict=True))
    # A probability is not comparable with a density.
    masses = set(estimate.points[0])
    if result._empirical.counts or masses == ({0.0} if result.zero_share else set()):
        # As for the families, the positive rows are scored given that they are positive.
        cells, least = recording.for_families, np.nextafter(0, 1) * bool(result.zero_share)
        cells = replace(cells, lower=cells.lower.clip(least), entry=cells.entry.clip(least))
        total = cells.log_likelihoods(law) @ cells.weights + _of_zeros(recording)
        measures = {"log_likelihood": float(total), **measures}
    return replace(result, estimate=estimate, default=pd.Series(measures))


def _of_zeros(recording: Recording) -> float:
    """The log likelihood of which rows are zeros, among those that could have been."""
    stated, share = recording.stated, recording.point_shares.get(0.0, 0.0)
    zeros = stated.weights[recording.on_points(stated)].sum()
    watched = stated.weights[stated.entry == 0].sum()
    return xlogy(zeros, share) + xlogy(watched - zeros, 1 - share)


def _fits(cells: Cells, kind: str, name: str) -> list[Margin]:
    """The fits that exist. If there is none, the simplest family says why."""
    candidates, fits = [family for family in MARGINS.values() if family.kind == kind], []
    for family in candidates:
        with suppress(FitError):
            fits.append(family.fit_cells(cells))
    return fits or [candidates[0].fit_cells(cells, column=f"column {name!r}")]


def _notes(sample: Sample, recording: Recording, table: pd.DataFrame) -> list[str]:
    notes, kind = [], sample.schema.kinds[0]
    cells = recording.for_families
    if not recording.stated.is_plain:
        notes.append(f"Rows: {sample.cells().describe()}.")
    if recording.cap < np.inf:
        notes.append(f"The values pile up at {recording.cap:g}, which is read as 'at least that'.")
    if recording.uncapped.is_coarse:
        notes.append(
            f"The values are rounded, in steps of {recording.step:g}: each law is fitted to the "
            "intervals that they stand for, and its likelihood is of their probabilities."
        )
    if zero_share := recording.point_shares.get(0.0):
        notes.append(
            f"Zeros have a probability of {zero_share:.4g}, and each law is that of the positive "
            "values. The likelihoods take in both parts."
        )
    if kind == "count" and any(sample.reasons):
        notes.append("Read as counts. For laws of measurements, pass kinds='continuous'.")
    scipy = dict(zip(table["family"], table["scipy"], strict=True))
    if unfit := [n for n, family in MARGINS.items() if family.kind == kind and n not in scipy]:
        notes.append(f"These families have no fit: {listing(unfit, most=len(unfit))}.")
    if scipy.get("generalized_gamma") == "lognorm":
        notes.append("generalized_gamma is too near its lognormal limit for SciPy's parameters.")
    # With fitted parameters this limit is cautious. Ties and censoring widen the gaps.
    plain = cells.is_plain and (kind == "count" or cells.weights.max() == 1)
    if plain and table["ks"].min() * np.sqrt(cells.weights.sum()) > KOLMOGOROV:
        notes.append("The data reject all of these laws (Kolmogorov's test at 1%): use bo.fit.")
    return notes


def _call(name: str, parameters: dict[str, float]) -> str:
    return f"{name}({', '.join(f'{key}={value:.4g}' for key, value in parameters.items())})"
