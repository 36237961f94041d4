"""`fit --by`: a fit for each group of rows, and their differences from the first."""

from argparse import Namespace
from dataclasses import replace

import numpy as np
import pandas as pd

import bayes_orthant as bo
from bayes_orthant.analyses.uncertainty.answers import MOST_GROUPS, answers, as_groups
from bayes_orthant.cli import console
from bayes_orthant.cli.formats import as_json, record
from bayes_orthant.cli.options import Keywords, model_keywords, read_data
from bayes_orthant.data.options import listing
from bayes_orthant.data.table import Table
from bayes_orthant.data.weights import SurveyWeights
from bayes_orthant.errors import DataError, DataWarning, FitError, OptionError, warn
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.fitting import sample_for
from bayes_orthant.numerics.progress import stage
from bayes_orthant.reporting.page import report_groups
from bayes_orthant.reporting.wording import answers_text

_FEWEST = 5  # observations in a group


def fit_by(args: Namespace) -> int:
    """The groups' answers, their differences, and then each group's estimate."""
    if args.save:
        raise OptionError("--save keeps one estimate, and --by makes several. Leave out either.")
    frame, keywords = read_data(args, args.file)
    labels = keywords.pop("by")
    fitted, left_out = _fit_each(labels, keywords | model_keywords(args, list(frame.columns)))
    groups = as_groups(fitted)
    stage("Finding the answers")
    found = answers(groups, args.seed)
    if args.report:
        report_groups(groups, args.report, args.seed, args.call, found, list(left_out.values()))
    if args.json:
        results = {"by": labels.name, "groups": groups, "left_out": left_out}
        console.write([as_json(results | record(found) | {"report": args.report})])
        return 0
    parts = [answers_text(found), *(f"{n}: {est}" for n, est in groups.items())]
    console.show("\n\n".join(parts + ([f"Report: {args.report}"] if args.report else [])))
    return 0


def _fit_each(
    labels: pd.Series, keywords: Keywords
) -> tuple[dict[object, Estimate], dict[str, str]]:
    """The groups' estimates in the order of their labels, and why any has none."""
    for row in np.flatnonzero(labels.isna() & (keywords["missing"] != "drop"))[:1]:
        raise DataError(
            f"Column {labels.name!r} has no group at row {row}. Fill it in, or pass "
            "missing='drop' to leave such rows out."
        )
    if labels.nunique() > MOST_GROUPS:
        raise OptionError(
            f"--by: column {labels.name!r} has {labels.nunique():,} values, and at most "
            f"{MOST_GROUPS} groups are compared. Join some, or fit it as a column of the table."
        )
    # All rows are read once together, so that an error names the file's row, and kinds agree.
    shared = ("data", "kinds", "weights", "missing", "kernel", "start")
    whole, _ = sample_for(**{name: keywords[name] for name in shared if name in keywords})
    sizes = np.zeros(len(labels))
    sizes[slice(None) if whole.kept is None else whole.kept] = whole.weights
    fitted: dict[object, Estimate] = {}
    left_out = {}
    for label, rows in labels.groupby(labels, observed=True).indices.items():
        name = label if isinstance(label, str) else f"{labels.name} = {label}".removesuffix(".0")
        rows = rows[sizes[rows] > 0]
        stage(f"Fitting {name}")
        own: Keywords = keywords | {
            option: _rows_of(keywords[option], rows) for option in ("data", "weights")
        }
        own["kinds"] = list(whole.schema.kinds)
        try:
            if len(rows) < _FEWEST and sizes[rows].sum() < _FEWEST:
                raise FitError(f"It has {len(rows)} row(s), and a fit needs {_FEWEST}.")
            fitted[name] = bo.fit(**own)
        except (DataError, FitError) as error:
            left_out[name] = f"Group {name!r} is left out. {error}"
            warn(left_out[name], DataWarning)
    if not fitted:
        raise DataError(f"No group could be fitted: {listing(left_out, most=5)}. Join some.")
    return fitted, left_out


def _rows_of(data: Table | pd.Series | SurveyWeights | None, rows: np.ndarray) -> object:
    if isinstance(data, Table):
        return replace(
            data, columns=tuple(column.take(rows) for column in data.columns), index=None, jumps=()
        )
    if isinstance(data, SurveyWeights):
        return SurveyWeights(np.asarray(data.values)[rows])
    return None if data is None else data.iloc[rows]
