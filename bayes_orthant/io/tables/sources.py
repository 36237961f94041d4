"""The bytes of a file or stream, and their text."""

import codecs
import gzip
import io
import os
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, AnyStr

from bayes_orthant.errors import FileError, OptionError

Source = str | os.PathLike[str] | IO[bytes] | IO[str]

MAX_BYTES = 500_000_000

# UTF-32 comes first, since its mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or encrypted Excel workbook",
    b"%PDF": "a PDF document",
    b"PAR1\x15": "a Parquet file that is cut short",
    b"\x93NUMPY": "a NumPy file",
}
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 949, 950, 850)]
_CODE_PAGES += ["gb18030", "mac_roman"]
# What other code pages look like when read as Western: runs of accents, or signs inside words.
_GARBLED = re.compile(r"[^\x00-\x7f]{3}|[A-Za-z][¡-¬®-³¶¸-¿ƒ†‡ˆ‰‹›˜‚„”Ÿ][A-Za-z]|\ufffd")
_ENCODING_FLAG = "--encoding (encoding=)"


@contextmanager
def reading(source: Source) -> Iterator[None]:
    """Put the source's name in front of the reason why it cannot be read."""
    name = source if isinstance(source, str | os.PathLike) else getattr(source, "name", None)
    what = repr(os.fspath(name)[:300]) if isinstance(name, str | os.PathLike) else "the file"
    try:
        yield
    except FileError as error:
        what = "standard input" if name == "-" else what
        raise FileError(f"Cannot read {what}: {error}") from error.__cause__


def read_source(source: Source) -> bytes | str:
    """All of a path, of standard input ("-") or of an open file, unpacked if it is gzipped."""
    if isinstance(source, str) and source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise FileError("nothing is piped to it. Pipe a table in, or name a file.")
        source = getattr(sys.stdin, "buffer", sys.stdin)
    try:
        if isinstance(source, str | os.PathLike):
            with Path(os.path.expanduser(source)).open("rb") as file:
                check_size(os.fstat(file.fileno()).st_size)
                return read_source(file)
        if not hasattr(source, "read"):
            raise FileError(f"it is a {type(source).__name__}. Give a path, '-' or an open file.")
        content = _read_all(source)  # type: ignore[misc]
        if isinstance(content, bytes) and content.startswith(b"\x1f\x8b"):
            return _read_all(io.BufferedReader(gzip.GzipFile(fileobj=io.BytesIO(content))))
    except FileError:
        raise
    except (OSError, EOFError, ValueError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise FileError(f"{reason}. Give a readable CSV, text, xlsx or Parquet file.") from error
    return content


def _read_all(file: IO[AnyStr]) -> AnyStr:
    parts, size = [file.read(0)], 0
    while part := file.read(1 << 24):
        parts.append(part)
        size += len(part)
        check_size(size)
    return parts[0].join(parts)


def check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise FileError(
            f"it is larger than the limit of {MAX_BYTES // 10**6} MB. Keep fewer rows or columns, "
            "or load it yourself and pass the array to bo.fit."
        )


def decode_text(content: bytes | str, encoding: str | None, notes: list[str]) -> str:
    """The text, with every kind of line end as a newline."""
    if isinstance(content, bytes):
        for mark, description in _OTHER_FORMATS.items():
            if content.startswith(mark):
                raise FileError(f"it is {description}. Save it as CSV or xlsx.")
        content = _decode(content, encoding or _detect(content, notes))
    if re.search(r"[\x00-\x08]", content[:100_000]) or "\x00" in content:
        raise FileError(
            f"it is not text. Save it as CSV or xlsx, or name its encoding with {_ENCODING_FLAG}."
        )
    text = content.replace("\ufeff", "").removesuffix("\x1a")
    for end in ("\r\r\n", "\r\n", "\r", "\x85", "\u2028"):
        text = text.replace(end, "\n")
    if re.match(r'\s*(<[?!]?(xml|html|doctype|table)|\{\s*"|\[\s*[\[{])', text[:200], re.I):
        raise FileError("it is JSON, HTML or XML, not a table. Save it as CSV or xlsx.")
    return text


def _decode(content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except (LookupError, TypeError):
        raise OptionError(
            f"{_ENCODING_FLAG} {encoding!r} is unknown. Use a name such as utf-8 or cp1252."
        ) from None
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise FileError(
            f"line {line} is not {encoding} text. Name the encoding with {_ENCODING_FLAG}."
        ) from None


def _detect(content: bytes, notes: list[str]) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = content[:4000:2].count(0), content[1:4000:2].count(0)
    if abs(even - odd) > min(len(content), 4000) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    if even or odd:
        return "latin-1"  # Binary: any bytes decode, and the result is refused as not text.
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        # UTF-8 with a few damaged bytes is refused by line, not garbled throughout.
        accents = re.findall(r"[^\x00-\x7f]", content[:2_000_000].decode("utf-8", "replace"))
        if accents.count("\ufffd") >= len(accents) / 4:
            return _code_page(content, notes)
    return "utf-8"


def _code_page(content: bytes, notes: list[str]) -> str:
    # A table is mostly digits, which would drown the few words that tell code pages apart.
    words = (word for word in re.split(rb"[\r\n\t,;]", content[:2_000_000]) if not word.isascii())
    sample = b" ".join(dict.fromkeys(words))[:20_000]
    if not _GARBLED.search(sample.decode("cp1252", errors="replace")):
        return "cp1252"
    from charset_normalizer import from_bytes

    match = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    encoding = match.encoding if match else "latin-1"
    notes.append(
        f"The file is not UTF-8 and was read as {encoding}. If names or labels look wrong, "
        f"name the encoding with {_ENCODING_FLAG}."
    )
    return encoding
