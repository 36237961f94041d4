"""Refusing, before any work, a file that could not or should not be written."""

import os
import tempfile
from argparse import Namespace
from pathlib import Path

from bayes_orthant.errors import FileError


def check_destinations(args: Namespace) -> None:
    """Raise unless --report and --save can be written, and spare the input and each other."""
    source = getattr(args, "file", None)
    taken = {} if source is None else {"the input file": 0 if source == "-" else _real(source)}
    for flag in ("report", "save"):
        path = getattr(args, flag, None)
        if path is None:
            continue
        same = (f"it is {what}" for what, other in taken.items() if _same(_real(path), other))
        if obstacle := next(same, None) or _obstacle(path):
            raise FileError(f"Cannot write {path!r}: {obstacle}. Give --{flag} another path.")
        taken[f"also given to --{flag}"] = _real(path)


def _real(path: str) -> Path:
    return Path(os.path.realpath(os.path.expanduser(path)))


def _same(path: Path, other: Path | int) -> bool:
    try:
        return (path.is_file() and os.path.samestat(path.stat(), os.stat(other))) or path == other
    except OSError:
        return False


def _obstacle(given: str) -> str | None:
    if given == "-":
        return "standard output is for the results"
    path = Path(os.path.expanduser(given))
    try:
        if path.is_dir() or given.endswith(("/", os.sep)):
            return "it is a folder"
        if path.exists() and not os.access(path, os.W_OK):
            return "it is read-only"
        if path.is_file() or not path.exists():
            tempfile.TemporaryFile(dir=_real(given).parent).close()
    except FileNotFoundError:
        return "its folder does not exist"
    except OSError as error:
        return error.strerror
    return None
