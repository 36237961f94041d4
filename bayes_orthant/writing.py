"""Files that are written whole or not at all."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bayes_orthant.errors import FileError

_REMEDY = "Give a file in a folder that exists and is writable."


def atomic_write(path: str | os.PathLike[str], data: bytes) -> None:
    """Write beside the target, then rename, so that a failure leaves the old file as it was.

    A link is followed, and a file that is replaced keeps its permissions.
    """
    with _writing(path, _REMEDY) as target:
        if target.exists() and not target.is_file():
            # A device or a pipe must not be replaced; a folder fails here with its own reason.
            target.write_bytes(data)
        else:
            _replace(target.resolve(), data)


def check_writable(path: str | os.PathLike[str], remedy: str = _REMEDY) -> None:
    """Refuse a path before the work whose result it could not take."""
    with _writing(path, remedy) as target:
        if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
            raise OSError("it is a folder")
        if not target.resolve().parent.exists():
            raise OSError("its folder does not exist")
        if target.exists() and not os.access(target, os.W_OK):
            raise OSError("it is read-only")
        if target.is_file() or not target.exists():
            tempfile.TemporaryFile(dir=target.resolve().parent).close()


@contextmanager
def _writing(path: str | os.PathLike[str], remedy: str) -> Iterator[Path]:
    if not isinstance(path, str | os.PathLike):
        raise FileError(f"Cannot write to a {type(path).__name__}. Give the path of a file.")
    try:
        yield Path(path).expanduser()
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise FileError(f"Cannot write {os.fspath(path)!r}: {reason}. {remedy}") from error


def _replace(target: Path, data: bytes) -> None:
    temporary = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as file:
            if target.exists():
                shutil.copymode(target, temporary)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        with suppress(OSError):
            temporary.unlink()
