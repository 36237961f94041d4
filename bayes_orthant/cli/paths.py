"""Refusing, before any work, a file that could not or should not be written."""

import os
from argparse import Namespace
from pathlib import Path

from bayes_orthant.errors import FileError
from bayes_orthant.io.writing import check_writable


def check_destinations(args: Namespace) -> None:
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
