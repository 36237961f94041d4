"""The command `families`."""

import io
from argparse import Namespace
from pathlib import Path

import bayes_orthant as bo
from bayes_orthant.cli import console
from bayes_orthant.cli.formats import as_json, record
from bayes_orthant.cli.options import read_data
from bayes_orthant.data.options import choice, listing
from bayes_orthant.errors import OptionError
from bayes_orthant.numerics.progress import stage
from bayes_orthant.writing import atomic_write


def families(args: Namespace) -> int:
    """The textbook laws of one column, best first."""
    form = Path(args.plot or "").suffix.lower() or ".png"
    choice(form, (".png", ".pdf", ".svg"), "The ending of --plot")
    frame, keywords = read_data(args, args.file)
    if frame.shape[1] > 1:
        raise OptionError(
            f"Families are ranked for one column. Choose one of {listing(frame.columns)} with "
            "--columns."
        )
    stage(f"Fitting {len(frame):,} rows")
    result = bo.families(**keywords)
    if args.plot:
        bo.plot(result).savefig(picture := io.BytesIO(), format=form[1:], dpi=150)
        atomic_write(args.plot, picture.getvalue())
    if args.json:
        console.write([as_json(record(result) | {"plot": args.plot})])
    else:
        console.show(f"{result}\n\nPlot: {args.plot}" if args.plot else repr(result))
    return 0
