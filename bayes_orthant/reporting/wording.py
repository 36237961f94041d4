"""The report's sentences and tables, for a reader who has not seen the paper."""

from collections.abc import Mapping
from numbers import Integral

import numpy as np
import pandas as pd

from bayes_orthant.analyses.diagnostic.diagnosis import Diagnosis
from bayes_orthant.analyses.ranking.table import Families
from bayes_orthant.analyses.uncertainty.answers import Answers
from bayes_orthant.analyses.variability.table import Indexes
from bayes_orthant.auto.average import Average
from bayes_orthant.data.cells import turnbull
from bayes_orthant.data.rows import tally
from bayes_orthant.estimate.base import Derived, Estimate
from bayes_orthant.plots.scales import quantiles
from bayes_orthant.posterior.check import BandwidthCheck

_MOST_LABELS, _MOST_DEPARTURES = 5, 6
_KINDS = {"continuous": "measurements", "count": "counts", "categorical": "categories"}
_HEADLINES = {
    "parametric": "A simple model would do",
    "semiparametric": "A simple model is a good first guess, but not enough",
    "nonparametric": "The simple model that was tested would mislead",
}
_INDEXES = {
    "GDI": "variance for the mean, all columns together",
    "MDI": "the same, ignoring correlation",
    "GVI": "variance for the squared mean, all columns together",
    "MVI": "the same, ignoring correlation",
    "RDI": "GDI divided by its reference value",
    "RVI": "GVI divided by its reference value",
}


def number(value: float) -> str:
    """Four significant digits, or a whole number in full."""
    if np.isnan(value):
        return "–"
    whole = isinstance(value, Integral) or 1e3 <= abs(value) < 1e12
    return f"{value:,.0f}" if whole else f"{value:.4g}"


def subject(estimate: Estimate) -> str:
    """The columns, for the title."""
    if not estimate.schema.named:
        return "the data"
    names = [name if len(name) <= 60 else f"{name[:59]}…" for name in estimate.columns]
    if len(names) > 4:
        names[3:] = [f"{len(names) - 3} more columns"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def headline(diagnosis: Diagnosis) -> str:
    """The test's finding in one line."""
    return _HEADLINES[diagnosis.verdict]


def answer_tables(found: Answers) -> list[tuple[str, pd.DataFrame]]:
    """The answers and any differences, each under its caption, less what all rows share."""
    tables, first = [], found.table["group"].iloc[0]
    captions = {
        "The estimate's answers, with 95% intervals for the truth": found.table,
        f"Each group's estimate less that of the first ({first})": found.differences,
    }
    for caption, table in captions.items():
        if len(table):
            shown = table.rename(
                columns={"lower": "95% from", "upper": "to", "data": "the data's own"}
            )
            shared = [key for key in ("column", "group") if found.table[key].nunique() == 1]
            tables.append((caption, shown.drop(columns=shared).dropna(axis=1, how="all")))
    return tables


def answers_text(found: Answers) -> str:
    """The same for a terminal."""
    parts = []
    for caption, table in answer_tables(found):
        words = table.select_dtypes(exclude="number")
        widths = {name: max(len(name), words[name].str.len().max()) for name in words}
        table = table.assign(**{name: words[name].str.ljust(w) for name, w in widths.items()})
        table = table.rename(columns={name: name.ljust(w) for name, w in widths.items()})
        rows = table.to_string(index=False, float_format=number, na_rep="–")
        parts.append(f"{caption}:\n{rows}")
    return "\n\n".join(parts) + "".join(f"\n{note}" for note in found.notes)


def departure_table(diagnosis: Diagnosis) -> pd.DataFrame:
    """The ranges where the simple model fails most."""
    return pd.DataFrame(diagnosis.departures[:_MOST_DEPARTURES]).round(1)


def column_summaries(estimate: Estimate) -> list[tuple[str, str]]:
    """Each column's name, and a description of its values."""
    data, summaries = estimate.data, []
    for j, (name, kind) in enumerate(zip(estimate.columns, estimate.kinds, strict=True)):
        cells = data.recording[j].stated
        values, counts = tally(data.values[:, j], data.weights * data.boxes.exact[:, j])
        shares, labels = counts / counts.sum(), data.schema.categories[j]
        if not cells.is_plain:
            steps = turnbull(cells)
            median = steps.upper[np.searchsorted(np.cumsum(steps.masses), 0.5 - 1e-9)]
            half = f"lie at or under {number(median)}" if median < np.inf else "outlast the data"
            text = (
                f"Censored {_KINDS[kind]}: {cells.describe()}. By the data's own "
                f"curve, {'half' if median < np.inf else 'over half'} of the true values {half}."
            )
        elif labels is None:
            low, median, high = quantiles(values, counts, 0.05, 0.5, 0.95)
            ends = f"from {number(values[0])} to {number(values[-1])}"
            text = (
                f"{_KINDS[kind].capitalize()} {ends}. The data's median is {number(median)}, their "
                f"mean {number(shares @ values)}, and their middle 90% run from {number(low)} to "
                f"{number(high)}."
            )
            if values[0] == 0:
                text += f" Exact zeros make up {100 * shares[0]:.3g}%."
        else:
            order = np.argsort(-shares, kind="stable")[:_MOST_LABELS]
            shown = ", ".join(f"{labels[int(values[k])]} ({100 * shares[k]:.3g}%)" for k in order)
            more = f", and {len(labels) - len(order):,} more" if len(labels) > len(order) else ""
            text = f"{len(labels):,} categories: {shown}{more}."
        if holes := data.weights @ data.boxes.missing[:, j]:
            text += f" That leaves out {holes:,.0f} missing cell(s), which the estimate allows for."
        summaries.append((name, text))
    return summaries


def supports(estimate: Estimate) -> list[str]:
    """A sentence for each column that has bounds or point masses."""
    sentences, point_masses = [], estimate.point_masses
    for name, (low, high) in zip(estimate.columns, estimate.bounds, strict=True):
        limits = [f"under {low:,.10g}"] if low > 0 else []
        limits += [f"over {high:,.10g}"] if high < np.inf else []
        facts = [f"is never {' or '.join(limits)}"] if limits else []
        if masses := point_masses.get(name):
            each = (f"{_value(value)} with probability {p:.3g}" for value, p in masses.items())
            facts.append(f"is exactly {', or '.join(each)}")
        if facts:
            sentences.append(f"In the estimate, {name} {', and '.join(facts)}.")
    return sentences


def _value(value: object) -> str:
    return f"{value:,.10g}" if isinstance(value, float) else str(value)


def family_table(ranking: Families) -> pd.DataFrame:
    """Every law, and the estimate."""
    return ranking._listed("this estimate").reset_index().rename(columns={"call": "in scipy.stats"})


def best_families(rankings: Mapping[str, Families]) -> pd.DataFrame:
    """Each column's best law and its runner-up."""
    rows = []
    for name, ranking in rankings.items():
        table = ranking._listed("")
        best, second = table.iloc[0], table.iloc[:2].iloc[-1]
        lead = round(second["aic"] - best["aic"], 1)
        rows.append((name, best.name, best["ks"], second.name, lead, best["call"]))
    return pd.DataFrame(rows, columns=["column", "best", "ks", "next", "lead", "in scipy.stats"])


def method(estimate: Estimate) -> str:
    """How the estimate was made."""
    if isinstance(estimate, Derived):
        rest = "held at given values" if estimate.is_conditional else "averaged out"
        whole = method(estimate.parent)
        return f"This is part of a larger estimate, with other columns {rest}. {whole}"
    if isinstance(estimate, Average) and estimate.data.is_incomplete:
        return (
            f"The program tried {estimate.candidates} mixtures of simple laws, each fitted to what "
            "every cell says, and scored by how well it predicts rows that are left out. The "
            "estimate is a weighted average of the best. It assumes that whether a cell is missing "
            "or censored depends only on what was seen in its row."
        )
    if isinstance(estimate, Average):
        return (
            f"The program tried {estimate.candidates} descriptions of the data, from textbook "
            "formulas to flexible curves. It scored a formula by how well it fits the "
            "observations, less a penalty for each number that was adjusted to them, and a "
            "flexible curve by how well it predicts observations that are left out. The estimate "
            "is a weighted average of the best."
        )
    if not hasattr(estimate, "kernels"):
        return "The estimate is one of the models that an automatic fit averages."
    if estimate.start is None:
        return (
            "The estimate assumes no formula. It smooths the observations with kernels: small "
            "bumps, whose width is called the bandwidth."
        )
    return (
        f"The estimate starts from a simple formula, the {estimate.start.name} model, and lets the "
        "data correct it with kernels: small bumps, whose width is called the bandwidth."
    )


def spread(indexes: Indexes, estimate: Estimate) -> str:
    """The reading of the index that suits the data's kind."""
    name = "RVI" if "continuous" in estimate.kinds else "RDI"
    row = indexes.table.loc[name]
    how = {"over": "more than", "under": "less than", "equi": "about as much as"}[row["reading"]]
    law = "exponential waiting times" if name == "RVI" else "Poisson counts"
    return (
        f"The data vary {how} purely random {law} with the same "
        f"{'means' if len(indexes.columns) > 1 else 'mean'} would ({name} = {row['estimate']:.3g}, "
        f"{100 * indexes.level:g}% interval {row['lower']:.3g} to {row['upper']:.3g})."
    )


def index_table(indexes: Indexes) -> pd.DataFrame:
    """The indexes, each with its meaning."""
    table = indexes.table[["reading", "estimate", "lower", "upper", "reference"]].reset_index()
    return table.assign(measures=table["index"].map(_INDEXES))


def check_finding(check: BandwidthCheck) -> str:
    """Whether the two ways to the bandwidths agree."""
    if not check.passed:
        return (
            "The check did not pass: in this short run, simulation did not confirm the computed "
            f"bandwidths ({check.failures[0]}). Run check_bandwidths with more draws before "
            "relying on the intervals."
        )
    shortcut = ""
    if check.closed_form_error > 0:
        shortcut = (
            f" The paper's quick formula is off by at most {100 * check.closed_form_error:.2g}%."
        )
    return f"The check passed: the simulation follows the whole of the exact posterior.{shortcut}"
