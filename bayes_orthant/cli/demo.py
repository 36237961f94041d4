"""The command `demo`: the paper's analysis of the water pumps."""

from argparse import Namespace
from contextlib import suppress
from importlib import resources
from itertools import combinations
from typing import Any

import pandas as pd

import bayes_orthant as bo
from bayes_orthant.cli import console, formats
from bayes_orthant.cli.analyses import finish, fitted, for_report
from bayes_orthant.cli.options import Data, model_keywords, read_data
from bayes_orthant.data.options import per_column
from bayes_orthant.errors import OptionError
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.estimate.kernel_estimate import KernelEstimate

_SUMMARY = """\
Drinking-water pumps in the Sahel, as analysed by Kokonendji and Somé (2021)

{estimate}

1. How much do the pumps vary?

{indexes}

2. Would a simple model do?

{verdicts}

3. Are the Bayesian bandwidths right?

{check}"""
_VERDICTS = """\
{table}
The calibrated verdict rests on a bootstrap test at the 5% level. The paper's rests on the
share of log weights within ±1.96, which is not a test.

{columns}: {finding}"""


def demo(args: Namespace) -> int:
    """The indexes, each set of columns' verdicts, and the posterior check."""
    with resources.files("bayes_orthant.datasets").joinpath("water_pumps.csv").open("rb") as file:
        data = read_data(args, file)
    estimate = fitted(args, data)
    indexes = bo.indexes(data.frame, seed=args.seed, **data.keywords)

    diagnoses = _diagnoses(args, data, estimate)
    check = None
    if not isinstance(estimate, KernelEstimate) or estimate.selection.priors:
        console.stage("Sampling the bandwidths' posterior")
        check = bo.check_bandwidths(estimate, seed=args.seed)

    record = {
        "estimate": formats.estimate_record(estimate),
        "indexes": formats.indexes_record(indexes),
        "verdicts": [{"columns": c} | formats.diagnosis_record(d) for c, d in diagnoses.items()],
        "check": check and formats.check_record(check),
    }
    text = _SUMMARY.format(
        estimate=estimate,
        indexes=indexes,
        verdicts=_verdicts(diagnoses) if diagnoses else "There is no start to test.",
        check=check or "These bandwidths have no prior, so there is no posterior to check.",
    )
    finish(args, estimate, record, text, for_report(args, estimate, check or True))
    return 0 if check is None or check.passed else 1


def _diagnoses(args: Namespace, data: Data, whole: Estimate) -> dict[tuple[str, ...], Any]:
    """The diagnosis of each set of columns to which the start applies, smallest first."""
    console.stage("Testing the simple model on each set of columns")
    names, found = list(whole.columns), {}
    keywords = data.keywords | model_keywords(args, names)
    for size in range(1, len(names) + 1):
        for columns in combinations(names, size):
            own = {
                option: _cut(value, names, columns, option) for option, value in keywords.items()
            }
            # A dependent start has no fit to one column, and some columns may have no start.
            with suppress(OptionError):
                part = whole if size == len(names) else bo.fit(data.frame[list(columns)], **own)
                found[columns] = bo.diagnose(part, seed=args.seed)
    return found


def _cut(value: Any, names: list[str], columns: tuple[str, ...], option: str) -> Any:
    """An option's value for some of the columns."""
    if not isinstance(value, list | dict):
        return value
    values = per_column(value, names, option, None if option == "start" else "auto")
    return [values[names.index(name)] for name in columns]


def _verdicts(diagnoses: dict[tuple[str, ...], Any]) -> str:
    table = pd.DataFrame(
        [
            (d.verdict, f"{d.p_value:.3f}", d.paper_verdict, f"{d.percent_inside:.1f}%")
            for d in diagnoses.values()
        ],
        index=[", ".join(columns) for columns in diagnoses],
        columns=["calibrated", "p-value", "by the paper", "within ±1.96"],
    )
    columns, whole = list(diagnoses.items())[-1]
    label = "All columns together" if len(columns) > 1 else columns[0]
    return _VERDICTS.format(table=table.to_string(), columns=label, finding=whole.finding())
