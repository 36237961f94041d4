"""The terminal: results on standard output, and one plain line a message on standard error."""

import io
import os
import re
import shlex
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

from bayes_orthant.cli.process import discard_unreadable_entry
from bayes_orthant.errors import BayesOrthantWarning, CostWarning, FileError

_OPTIONS = "kernel|start|bandwidth|kinds|zeros|missing|method|reference"
# The library's remedies, which name Python's keywords, in the words of the command line.
_WORDINGS = [
    (r"(--[a-z-]+(?: '.*?'| \S+)??) \([a-z_]+=(?:True|False)?\)", r"\1"),
    (r"\bbounds=\(([^(),]+), ([^(),]+)\)", r"--bounds \1,\2"),
    (r"(?<=\s)bounds=(?:\{.*?\})?", "--bounds"),
    (rf"\b({_OPTIONS})='(\w+)'", r"--\1 \2"),
    (r"(?<=\s)start=None\b", "--start none"),
    (r"(?<=\s)normalize=False\b", "--no-normalize"),
    (r"(?<=\s)max_ratio(?:=| (?=must|applies))", "--max-ratio "),
    (
        rf"(?<=error: )({_OPTIONS}|bounds|observations|draws|level|quantiles)(?=:| must| has)",
        r"--\1",
    ),
    (r"weights=bo.SurveyWeights\(w\)", "the column as --survey-weights"),
    (r"or a dict by name", "or COLUMN=VALUE pairs"),
    (r"a selector such as AdaptiveBayes\(\), |None or (?=a number)|an \(n, d\) array, ", ""),
]
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_IN_ASCII = {"±": "+/-", "×": "x", "−": "-", "–": "-", "≤": "<=", "≥": ">="}
_IN_ASCII |= {"α": "alpha", "β": "beta"}


def as_flags(text: str) -> str:
    """A message with its remedies worded as flags.

    >>> as_flags("Pass missing='drop', or name it in --columns (columns=).")
    'Pass --missing drop, or name it in --columns.'
    """
    column = re.search(r"[Cc]olumn '([^'\\=]+)'", text)
    named = shlex.quote(column[1]) if column else "COLUMN"
    text = re.sub(r"\bkinds='(\w+)'", lambda kind: f"--kinds {named}={kind[1]}", text)
    for pattern, wording in _WORDINGS:
        text = re.sub(pattern, wording, text)
    return text


def show(text: str) -> None:
    """Print a result for people to read."""
    write([_printable(as_flags(text), sys.stdout) + "\n"])


def write(parts: Iterable[str], encoding: str | None = None) -> None:
    """Put text on standard output as it is; in `encoding`, unless that is a terminal."""
    stream = sys.stdout
    if stream is None:
        return
    try:
        if isinstance(stream, io.TextIOWrapper):
            chosen = None if stream.isatty() else encoding
            stream.reconfigure(encoding=chosen, errors="backslashreplace")
        stream.writelines(parts)
        stream.flush()
    except OSError as error:
        # What is left in the buffer would fail again, and loudly, when Python exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        if not isinstance(error, BrokenPipeError):
            raise FileError(f"Cannot write to standard output: {error.strerror}.") from error


def say(message: str) -> None:
    """One line on standard error."""
    if sys.stderr is not None:
        with suppress(OSError):
            line = _printable(as_flags(" ".join(message.splitlines())), sys.stderr)
            print(line, file=sys.stderr, flush=True)


@contextmanager
def held_warnings() -> Iterator[None]:
    """Give each of the package's warnings once, on success, so that an error stands alone.

    A warning of a long job comes at once. Other libraries' warnings are not for this user.
    """
    held: dict[str, None] = {}

    def hold(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        if issubclass(category, CostWarning):
            say(f"warning: {message}")
        elif issubclass(category, BayesOrthantWarning):
            held[str(message)] = None
        else:
            discard_unreadable_entry(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = hold
        yield
    for message in held:
        say(f"warning: {message}")


def _printable(text: str, stream: TextIO) -> str:
    """The text without control codes from users' files, and in signs that the console has."""
    text = _CONTROLS.sub(lambda found: f"\\x{ord(found[0]):02x}", text)
    encoding = getattr(stream, "encoding", None) or "utf-8"
    for sign, spelling in _IN_ASCII.items():
        if not sign.encode(encoding, "ignore"):
            text = text.replace(sign, spelling)
    return text.encode(encoding, "backslashreplace").decode(encoding)
