"""Files that are written whole or not at all."""

import os
import secrets
import shutil
from contextlib import suppress
from pathlib import Path

from bayes_orthant.errors import FileError


def atomic_write(path: str | os.PathLike[str], data: bytes) -> None:
    """Write beside the target, then rename, so that a failure leaves the old file as it was.

    A link is followed, and a file that is replaced keeps its permissions.
    """
    if not isinstance(path, str | os.PathLike):
        raise FileError(f"Cannot write to a {type(path).__name__}. Give the path of a file.")
    try:
        target = Path(path).expanduser()
        if target.exists() and not target.is_file():
            # A device or a pipe must not be replaced; a folder fails here with its own reason.
            target.write_bytes(data)
        else:
            _replace(target.resolve(), data)
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise FileError(
            f"Cannot write {os.fspath(path)!r}: {reason}. Give a file in a folder that exists "
            "and is writable."
        ) from error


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
