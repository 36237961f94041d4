"""The command `demo`: the paper's analysis of the water pumps."""

from argparse import Namespace
from contextlib import suppress
from importlib import resources
from itertools import combinations

import pandas as pd

import bayes_orthant as bo
from bayes_orthant.cli.analyses import Analysis
from bayes_orthant.cli.formats import record
from bayes_orthant.cli.options import model_keywords
from bayes_orthant.data.options import per_column
from bayes_orthant.errors import OptionError
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.numerics.progress import stage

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
        analysis = Analysis(args, file)
    estimate, indexes = analysis.findings.estimate, analysis.findings.indexes
    diagnoses, check = _diagnoses(analysis), None
    if not isinstance(estimate, KernelEstimate) or estimate.selection.has_prior:
        stage("Sampling the bandwidths' posterior")
        check = analysis.findings.check = bo.check_bandwidths(estimate, seed=args.seed)

    verdicts = [{"columns": columns} | record(found) for columns, found in diagnoses.items()]
    results = {"estimate": estimate, "indexes": indexes, "verdicts": verdicts, "check": check}
    text = _SUMMARY.format(
        estimate=estimate,
        indexes=indexes or analysis.findings.reasons["indexes"],
        verdicts=_verdicts(diagnoses) if diagnoses else "There is no start to test.",
        check=check or "These bandwidths have no prior, so there is no posterior to check.",
    )
    analysis.show(text)
    analysis.finish(results)
    return 0 if check is None or check.passed else 1


def _diagnoses(analysis: Analysis) -> dict[tuple[str, ...], bo.Diagnosis]:
    """The diagnosis of each set of columns to which the start applies, smallest first."""
    stage("Testing the simple model on each set of columns")
    names, found = analysis.names, {}
    keywords = analysis.keywords | model_keywords(analysis.args, names)
    per_name = {
        option: per_column(value, names, option, None if option in ("start", "bounds") else "auto")
        for option, value in keywords.items()
        if isinstance(value, list | dict)
    }
    for columns in (some for size in range(1, len(names)) for some in combinations(names, size)):
        own = {option: [per_name[option][names.index(c)] for c in columns] for option in per_name}
        # A dependent start has no fit to one column, and some columns may have no start.
        with suppress(OptionError):
            changed: dict = keywords | own | {"data": analysis.frame[list(columns)]}
            part = bo.fit(**changed)
            found[columns] = bo.diagnose(part, seed=analysis.args.seed)
    whole = analysis.findings.diagnosis
    return found if whole is None else found | {tuple(names): whole}


def _verdicts(diagnoses: dict[tuple[str, ...], bo.Diagnosis]) -> str:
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
