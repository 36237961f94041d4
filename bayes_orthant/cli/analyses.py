"""The commands `fit`, `check` and `indexes`. Each returns its exit status."""

from argparse import Namespace
from functools import cached_property

import bayes_orthant as bo
from bayes_orthant.cli import console
from bayes_orthant.cli.formats import as_json, record
from bayes_orthant.cli.options import by_column, model_keywords, read_data
from bayes_orthant.errors import BayesOrthantWarning, warn
from bayes_orthant.io.tables.sources import Source
from bayes_orthant.numerics.progress import stage
from bayes_orthant.reporting.findings import Findings


class Analysis:
    """A command's data. What it prints and what its report shows are the same findings."""

    def __init__(self, args: Namespace, source: Source) -> None:
        self.args = args
        self.frame, self.keywords = read_data(args, source)
        self.names = list(self.frame.columns)

    @cached_property
    def findings(self) -> Findings:
        """Those of the estimate that the flags ask for."""
        stage(f"Fitting {len(self.frame):,} rows")
        model = model_keywords(self.args, self.names)
        return Findings(bo.fit(self.frame, **self.keywords, **model), self.args.seed)

    def finish(self, results: dict[str, object], text: str) -> None:
        """Write the files that were asked for, then print."""
        args, written = self.args, []
        if args.save:
            bo.save(self.findings.estimate, args.save)
            written.append(f"Saved estimate: {args.save}")
        if args.report:
            bo.report(self.findings.estimate, args.report, findings=self.findings, call=args.call)
            written.append(f"Report: {args.report}")
        if args.json:
            console.write([as_json(results | {"report": args.report, "saved": args.save})])
        else:
            console.show("\n\n".join([text, "\n".join(written)]).rstrip())


def fit(args: Namespace) -> int:
    """The verdict on the simple model, then the estimate."""
    analysis = Analysis(args, args.file)
    estimate, diagnosis = analysis.findings.estimate, analysis.findings.diagnosis
    if diagnosis is None:
        verdict = f"No verdict. {analysis.findings.reasons['diagnosis']}"
    else:
        by_paper = f" (by the paper's rule: {diagnosis.paper_verdict})\n"
        verdict = repr(diagnosis).replace("\n", by_paper, 1)
    analysis.finish(record(estimate) | {"diagnosis": diagnosis}, f"{verdict}\n\n{estimate}")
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
    text = f"{result}\n\nThe {len(table)} largest |z| of {len(result.table):,}:\n{rows}"
    analysis.finish(record(result), text)
    return 0 if result.passed else 1


def indexes(args: Namespace) -> int:
    """The indexes. An estimate is fitted only for a report, or to be saved."""
    analysis = Analysis(args, args.file)
    reference = args.reference and by_column(args.reference, analysis.names)
    result = bo.indexes(analysis.frame, reference, args.seed, **analysis.keywords)
    if args.report or args.save:
        analysis.findings.indexes = result
    elif args.kernel or args.start or args.bandwidth:
        warn(
            "The indexes do not depend on --kernel, --start or --bandwidth, which are for "
            "--report and --save. To compare with another family, use --reference.",
            BayesOrthantWarning,
        )
    analysis.finish(record(result), repr(result))
    return 0
