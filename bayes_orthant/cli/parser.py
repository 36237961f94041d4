"""The `bayes-orthant` command: its parser and entry point.

Only the standard library is imported until the arguments are parsed, so help is immediate.
"""

import argparse
import os
import re
import shlex
import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from typing import NoReturn

from bayes_orthant import __version__
from bayes_orthant.cli import console
from bayes_orthant.cli.process import prepare_process
from bayes_orthant.errors import BayesOrthantError, FileError, OptionError
from bayes_orthant.numerics.progress import stage
from bayes_orthant.writing import check_writable

_Flags = Callable[[argparse.ArgumentParser], None]

_PROGRAM = "bayes-orthant"
_EXAMPLES = f"""examples:
  {_PROGRAM} demo
  {_PROGRAM} fit costs.csv --columns cost,visits --report costs.html --save costs.fit
  {_PROGRAM} fit patients.csv --columns days --event died --by arm
  {_PROGRAM} families losses.csv
  {_PROGRAM} evaluate costs.fit --quantiles 0.5,0.99 --intervals
  {_PROGRAM} sample costs.fit --size 500

exit status: 0 done, 1 the posterior check failed, 2 bad input, 130 interrupted"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        args = _parsed(words)
        args.call = shlex.join([_PROGRAM, *words])
        _check_destinations(args)
        stage("Loading")
        prepare_process()
        with console.held_warnings():
            module = import_module(f"bayes_orthant.cli.{args.module}")
            return getattr(module, args.command)(args)
    except BayesOrthantError as error:
        console.say(f"{_PROGRAM}: error: {error}")
    except MemoryError:
        console.say(f"{_PROGRAM}: error: Out of memory. Use fewer rows, or fewer --columns.")
    except BaseException as error:
        # An extension module that is interrupted as it loads raises an error of its own.
        if not any(isinstance(e, KeyboardInterrupt) for e in (error, error.__context__)):
            raise
        console.say(f"{_PROGRAM}: interrupted")
        return 130
    return 2


def _parsed(words: list[str]) -> argparse.Namespace:
    # A value such as -9999,-99 is joined to its flag, or it would be taken for a flag itself.
    joined: list[str] = []
    for word in words:
        if joined[-1:] in (["--na-values"], ["--bounds"]) and re.match(r"-+(?![-a-z])", word):
            word = f"{joined.pop()}={word}"
        joined.append(word)
    args, rest = parser().parse_known_args(joined)
    # argparse gives up on an optional POINTS at the first flag, though it may come after.
    if getattr(args, "file", "") is None and len(rest) == 1 and not re.match(r"-.", rest[0]):
        args.file = rest.pop()
    return parser().parse_args(joined) if rest else args


def _check_destinations(args: argparse.Namespace) -> None:
    """Raise unless the files asked for can be written, and spare the input and each other."""
    taken = {"-": "standard output is for the results"}
    if getattr(args, "file", None):
        taken["/dev/stdin" if args.file == "-" else args.file] = "it is the input file"
    for flag in ("report", "save", "plot"):
        if (path := getattr(args, flag, None)) is not None:
            remedy = f"Give --{flag} another path."
            for other, reason in taken.items():
                if _same(path, other):
                    raise FileError(f"Cannot write {path!r}: {reason}. {remedy}")
            check_writable(path, remedy)
            taken[path] = f"it is also given to --{flag}"


def _same(*paths: str) -> bool:
    one, other = (Path(os.path.realpath(os.path.expanduser(path))) for path in paths)
    return one == other or (os.path.isfile(one) and os.path.isfile(other) and one.samefile(other))


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise OptionError(f"{message}. See `{self.prog} --help`.")

    def _print_message(self, message: str, file: object = None) -> None:
        console.show(message.rstrip("\n"))


def parser() -> argparse.ArgumentParser:
    """The parser of all commands."""
    top = _Parser(
        prog=_PROGRAM,
        description="Estimate, test and summarise the distribution of nonnegative data.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"{_PROGRAM} {__version__}")
    commands = top.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, module: str, summary: str, *groups: _Flags) -> argparse.ArgumentParser:
        description = f"{summary[0].upper()}{summary[1:]}."
        sub = commands.add_parser(name, help=summary, description=description, allow_abbrev=False)
        sub.set_defaults(module=module)
        for add in groups:
            add(sub)
        sub.add_argument("--json", action="store_true", help="print the results as JSON")
        return sub

    analysis = (_data_flags, _model_flags, _result_flags)
    on_file = (_table_argument, *analysis, _file_flags)
    demo = command("demo", "demo", "analyse the paper's water pumps, with a report", *analysis)
    demo.set_defaults(report="water-pumps-report.html", paper=True)
    summary = "estimate the distribution, its mean and quantiles, and test a simple model"
    fit = command("fit", "analyses", summary, *on_file, _censoring_flags)
    fit.add_argument("--by", metavar="COLUMN", help="fit each of its groups, and compare them")

    on_column = (_table_argument, _data_flags, _censoring_flags, _file_flags)
    families = command("families", "families", "rank the textbook laws for a column", *on_column)
    families.add_argument("--plot", metavar="FILE.png", help="draw densities, Q-Q and P-P plots")

    check = command("check", "analyses", "check the Bayesian bandwidths against NUTS", *on_file)
    check.add_argument("--draws", type=_whole(10), default=1000, help="of each chain (1000)")
    check.add_argument("--chains", type=_whole(1), default=4, help="how many chains (4)")
    check.add_argument("--observations", type=_whole(1), metavar="N", help="how many rows to check")

    indexes = command("indexes", "analyses", "measure dispersion and variation", *on_file)
    indexes.add_argument(
        "--reference", metavar="FAMILY", help="to compare with (Poisson and exponential)"
    )

    summary = "get densities, the mean, quantiles or predictions from a saved fit"
    command("evaluate", "saved", summary, _saved_argument, _query_flags, _file_flags)

    sample = command("sample", "saved", "draw from a saved fit", _saved_argument)
    sample.add_argument("-n", "--size", type=_whole(0), default=1000, help="how many rows (1000)")
    sample.add_argument("--seed", type=_whole(0), help="to get the same draws again")
    return top


def _table_argument(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", metavar="FILE", help="CSV, text, xlsx or Parquet; - for stdin")


def _saved_argument(command: argparse.ArgumentParser) -> None:
    command.add_argument("saved", metavar="SAVED", help="a file written by --save or bo.save")


def _data_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the data").add_argument
    add("--columns", metavar="A,B", help="the columns to use, by name or by position from 0")
    add("--kinds", metavar="KIND", help="continuous, count or categorical (inferred)")
    add("--weights", metavar="COLUMN", help="the column that holds each row's frequency")
    add("--survey-weights", metavar="COLUMN", help="the column that holds sampling weights")
    add(
        "--missing",
        choices=("raise", "drop", "keep"),
        default="raise",
        help="rows with a missing value",
    )


def _censoring_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group(
        "censored data", "For the first of --columns. Cells such as <0.5 and >100 need no flag."
    ).add_argument
    add(
        "--event",
        metavar="COLUMN",
        help="1 where the value is exact, 0 where the true one is greater; or COLUMN=VALUE, with "
        "the value that marks an exact one",
    )
    add("--entry", metavar="COLUMN", help="what each value had to exceed to be seen at all")
    add("--cutoff", metavar="COLUMN", help="the most that each value could be, to be seen at all")
    add("--upper", metavar="COLUMN", help="each value's upper limit; empty or Inf if it has none")
    add(
        "--detected",
        metavar="COLUMN",
        help="1 or empty where the value is exact, 0 or < where the true one is less",
    )


def _query_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", metavar="POINTS", nargs="?", help="a table of points, or - for stdin")
    add("--values", default="pdf,logpdf", help="any of pdf, logpdf, cdf and sf (pdf,logpdf)")
    add(
        "--quantiles",
        metavar="P,Q",
        help="of each column, with its mean; with POINTS, of the predicted one",
    )
    add("--predict", metavar="COLUMN", help="its mean and any quantiles, given the points")
    add("--intervals", action="store_true", help="add confidence, or prediction, intervals")
    add(
        "--missing",
        choices=("raise", "keep"),
        default="raise",
        help="keep: for logpdf, pdf and --predict",
    )
    add("--level", type=float, help="of the intervals (0.95)")
    add("--seed", type=_whole(0), default=0, help="of the intervals' draws (0)")
    add("--columns", metavar="A,B", help="the file's columns of points, in the estimate's order")


def _model_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group(
        "the estimator",
        "Without --kernel, --start, --bandwidth or --paper, all is chosen from the data. The first "
        "three, and --kinds, take one value, one for each column (A,B) or pairs (X=A,Y=B).",
    ).add_argument
    add("--kernel", metavar="NAME", help="such as gamma, lognormal2, binomial or triangular")
    add("--start", metavar="FAMILY", help="such as exponential, gamma or poisson; or none")
    add("--bandwidth", metavar="H", help="numbers, adaptive, local, global, lscv or likelihood_cv")
    add(
        "--bounds",
        action="append",
        metavar="LOW,HIGH",
        help="between which the values lie, as in 0,100 or 50,none; or share=0:1,age=50:none",
    )
    add("--paper", action="store_true", help="the paper's recipe, for whatever is not given")
    add("--zeros", choices=("atom", "kernel"), help="whether exact zeros get a point mass (atom)")
    add("--method", choices=("auto", "exact", "binned"), help="auto bins only large samples")
    add("--max-ratio", type=float, metavar="R", help="a cap on the start's ratio p(x)/p(X_i)")
    add("--normalize", action=argparse.BooleanOptionalAction, help="divide by the total mass (yes)")


def _result_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--seed", type=_whole(0), default=0, help="of the bootstraps and the sampler (0)")
    add("--report", metavar="PAGE.html", help="write a self-contained report")
    add("--save", metavar="FILE", help="save the estimate, for evaluate, sample and bo.load")


def _file_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group(
        "reading the file", "Each is detected if left out."
    ).add_argument
    add("--delimiter", metavar="CHAR", help="one character, tab, space, or none for one column")
    add("--decimal", metavar="MARK", help=". or ,")
    add("--thousands", metavar="MARK", help=", . ' space or none")
    add("--encoding", metavar="NAME", help="such as utf-8 or cp1251")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first row is names")
    add("--sheet", help="a workbook's sheet, by name or by position from 0")
    add(
        "--na-values",
        action="append",
        metavar="A,B",
        help="more words or numbers that mean a missing value; or COLUMN=VALUE pairs",
    )


def _whole(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not (text.isdecimal() and int(text) >= least):
            raise argparse.ArgumentTypeError(f"give a whole number from {least} up, not {text!r}")
        return int(text)

    return convert
