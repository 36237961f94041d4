"""The commands `fit`, `check` and `indexes`. Each returns its exit status."""

from argparse import Namespace
from collections.abc import Mapping
from functools import cached_property

import bayes_orthant as bo
from bayes_orthant.cli import console
from bayes_orthant.cli.formats import as_json, record
from bayes_orthant.cli.groups import fit_by
from bayes_orthant.cli.options import by_column, model_keywords, read_data
from bayes_orthant.errors import BayesOrthantWarning, warn
from bayes_orthant.io.tables.sources import Source
from bayes_orthant.numerics.progress import stage
from bayes_orthant.reporting.findings import Findings
from bayes_orthant.reporting.wording import answers_text


class Analysis:
    """A command's data. What it prints and what its report shows are the same findings."""

    def __init__(self, args: Namespace, source: Source) -> None:
        self.args, self.has_shown = args, False
        self.frame, self.keywords = read_data(args, source)
        self.names = list(self.frame.columns)

    @cached_property
    def findings(self) -> Findings:
        """Those of the estimate that the flags ask for."""
        model = model_keywords(self.args, self.names)
        stage(f"Fitting {len(self.frame):,} rows")
        return Findings(bo.fit(**self.keywords, **model), self.args.seed)

    def show(self, text: object) -> None:
        """Print a part of the results as soon as it is known, unless JSON is wanted."""
        if not self.args.json:
            console.show(f"\n{text}" if self.has_shown else str(text))
            self.has_shown = True

    def finish(self, results: Mapping[str, object]) -> None:
        """Write the files that were asked for, and say so."""
        args, written = self.args, []
        if args.save:
            bo.save(self.findings.estimate, args.save)
            written.append(f"Saved estimate: {args.save}")
        if args.report:
            bo.report(self.findings.estimate, args.report, findings=self.findings, call=args.call)
            written.append(f"Report: {args.report}")
        if args.json:
            console.write([as_json({**results, "report": args.report, "saved": args.save})])
        elif written:
            self.show("\n".join(written))


def fit(args: Namespace) -> int:
    """The answers, the estimate, and the verdict on the simple model."""
    if args.by:
        return fit_by(args)
    analysis = Analysis(args, args.file)
    findings = analysis.findings
    if findings.answers is not None:
        analysis.show(answers_text(findings.answers))
    elif "answers" in findings.failures:
        analysis.show(findings.failures["answers"])
    analysis.show(findings.estimate)
    if (diagnosis := findings.diagnosis) is not None:
        by_paper = f" (by the paper's rule: {diagnosis.paper_verdict})\n"
        analysis.show(repr(diagnosis).replace("\n", by_paper, 1))
    else:
        analysis.show(f"No verdict. {findings.reasons['diagnosis']}")
    found = None if findings.answers is None else findings.answers.table.drop(columns="group")
    analysis.finish(record(findings.estimate) | {"answers": found, "diagnosis": diagnosis})
    return 0


def check(args: Namespace) -> int:
    """Closed form, quadrature and NUTS side by side; status 1 if they disagree."""
    analysis = Analysis(args, args.file)
    estimate = analysis.findings.estimate
    stage("Sampling the bandwidths' posterior")
    result = bo.check_bandwidths(estimate, args.draws, args.chains, args.observations, args.seed)
    analysis.findings.check = result
    table = result.table.loc[result.table["z"].abs().nlargest(10).index]
    rows = table.to_string(index=False, float_format="{:.4g}".format)
    analysis.show(f"{result}\n\nThe {len(table)} largest |z| of {len(result.table):,}:\n{rows}")
    analysis.finish(record(result))
    return 0 if result.passed else 1


def indexes(args: Namespace) -> int:
    """The indexes. An estimate is fitted only for a report, or to be saved."""
    analysis = Analysis(args, args.file)
    reference = args.reference and by_column(args.reference, analysis.names)
    result = bo.indexes(reference=reference, seed=args.seed, **analysis.keywords)
    if args.report or args.save:
        analysis.findings.indexes = result
    elif args.kernel or args.start or args.bandwidth or args.bounds:
        warn(
            "The indexes do not depend on --kernel, --start, --bandwidth or --bounds, which are "
            "for --report and --save. To compare with another family, use --reference.",
            BayesOrthantWarning,
        )
    analysis.show(result)
    analysis.finish(record(result))
    return 0
