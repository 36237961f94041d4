"""The commands `fit`, `check` and `indexes`. Each returns its exit status."""

from argparse import Namespace
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import bayes_orthant as bo
from bayes_orthant.cli import console, formats
from bayes_orthant.cli.options import Data, by_column, model_keywords, read_data
from bayes_orthant.errors import BayesOrthantWarning, FitError, OptionError, warn

if TYPE_CHECKING:
    from bayes_orthant.diagnostic.diagnosis import Diagnosis
    from bayes_orthant.estimate.base import Estimate
    from bayes_orthant.reporting.findings import Findings


def fit(args: Namespace) -> int:
    """The verdict on the simple model, then the estimate."""
    estimate = fitted(args, read_data(args, args.file))
    findings = for_report(args, estimate)
    diagnosis, text = _verdict(estimate, args.seed, findings.diagnosis if findings else None)
    record = formats.estimate_record(estimate)
    record["diagnosis"] = diagnosis and formats.diagnosis_record(diagnosis)
    finish(args, estimate, record, f"{text}\n\n{estimate}", findings)
    return 0


def check(args: Namespace) -> int:
    """Closed form, quadrature and NUTS side by side; status 1 if they disagree."""
    estimate = fitted(args, read_data(args, args.file))
    console.stage("Sampling the bandwidths' posterior")
    result = bo.check_bandwidths(estimate, args.draws, args.chains, args.observations, args.seed)
    table = result.table.loc[result.table["z"].abs().nlargest(10).index]
    rows = table.to_string(index=False, float_format="{:.4g}".format)
    text = f"{result}\n\nThe {len(table)} largest |z| of {len(result.table):,}:\n{rows}"
    finish(args, estimate, formats.check_record(result), text, for_report(args, estimate, result))
    return 0 if result.passed else 1


def indexes(args: Namespace) -> int:
    """The indexes. An estimate is fitted only for a report, or to be saved."""
    data = read_data(args, args.file)
    reference = args.reference and by_column(args.reference, list(data.frame.columns))
    result = bo.indexes(data.frame, reference, args.seed, **data.keywords)
    estimate = fitted(args, data) if args.report or args.save else None
    if estimate is None and (args.kernel or args.start or args.bandwidth):
        warn(
            "The indexes do not depend on --kernel, --start or --bandwidth, which are for "
            "--report and --save. To compare with another family, use --reference.",
            BayesOrthantWarning,
        )
    findings = for_report(args, estimate)
    findings = findings and replace(findings, indexes=result)
    finish(args, estimate, formats.indexes_record(result), repr(result), findings)
    return 0


def fitted(args: Namespace, data: Data) -> "Estimate":
    """The estimate that the flags ask for."""
    console.stage(f"Fitting {len(data.frame):,} rows")
    return bo.fit(data.frame, **data.keywords, **model_keywords(args, list(data.frame.columns)))


def for_report(args: Namespace, estimate: Any, check: Any = True) -> "Findings | None":
    """What the report needs, if one is asked for, with the check if that is already made."""
    if not args.report:
        return None
    from bayes_orthant.reporting.findings import gather

    console.stage("Gathering the report's findings")
    return gather(estimate, seed=args.seed, check=check)


def _verdict(
    estimate: "Estimate", seed: int, known: "Diagnosis | None"
) -> "tuple[Diagnosis | None, str]":
    """The diagnosis and its text, or why there is none."""
    console.stage("Testing the simple model")
    try:
        diagnosis = known or bo.diagnose(estimate, seed=seed)
        details = repr(diagnosis).splitlines()[1:]
    except (FitError, OptionError) as reason:
        return None, f"No verdict. {reason}"
    heading = f"Verdict: {diagnosis.verdict} (by the paper's rule: {diagnosis.paper_verdict})"
    return diagnosis, "\n".join([heading, *details])


def finish(
    args: Namespace, estimate: Any, record: dict[str, Any], text: str, findings: "Findings | None"
) -> None:
    """Write the files that were asked for, then print."""
    written = []
    if args.save:
        bo.save(estimate, args.save)
        written.append(f"Saved estimate: {args.save}")
    if args.report:
        console.stage("Drawing the report")
        bo.report(estimate, args.report, seed=args.seed, findings=findings, call=args.call)
        written.append(f"Report: {args.report}")
    if args.json:
        console.write([formats.as_json(record | {"report": args.report, "saved": args.save})])
    else:
        console.show("\n\n".join([text, "\n".join(written)]).rstrip())
