"""The container of a saved estimate: a zip of a JSON manifest and .npy arrays."""

import hashlib
import io
import json
import math
import zipfile
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.lib import format as npy

from bayes_orthant import __version__
from bayes_orthant.errors import FileError

Json: TypeAlias = Any
"""What `json` reads and writes. A file's is checked as it is decoded."""

FORMAT = "bayes-orthant estimate"
VERSION = 1
MANIFEST = "manifest.json"

# `pack` does not compress. A file that was zipped again may unpack to the larger of these.
_UNPACKED_BYTES = 64_000_000
_UNPACKED_RATIO = 50
_MANIFEST_BYTES = 256_000_000
_FOREIGN = "it is not a saved estimate. Give a file written by bo.save or by --save."


def damaged(reason: str) -> FileError:
    return FileError(f"it is damaged: {reason}. Use another copy, or fit and save again.")


def npy_bytes(array: np.ndarray) -> bytes:
    file = io.BytesIO()
    npy.write_array(file, array, version=(1, 0), allow_pickle=False)
    return file.getvalue()


def checksum(manifest: dict[str, Json]) -> str:
    """The SHA-256 of the manifest's content, however its text is laid out."""
    content = [manifest["arrays"], manifest["objects"]]
    return _digest(json.dumps(content, sort_keys=True, separators=(",", ":")).encode())


def pack(objects: list[Json], arrays: list[bytes]) -> bytes:
    """The file's bytes. They do not depend on the time, so equal estimates give equal files."""
    manifest: dict[str, Json] = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "arrays": [_digest(array) for array in arrays],
        "objects": objects,
    }
    manifest["checksum"] = checksum(manifest)
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(MANIFEST), json.dumps(manifest, allow_nan=False))
        for number, array in enumerate(arrays):
            archive.writestr(zipfile.ZipInfo(_array_name(number)), array)
    return file.getvalue()


def unpack(path: Path) -> tuple[list[Json], list[np.ndarray]]:
    """The manifest's objects and the read-only arrays, checked against their digests."""
    try:
        file = path.open("rb")
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise FileError(f"{reason}. Give the path of a saved estimate.") from error
    try:
        with file:
            return _read(file)
    except FileError:
        raise
    except Exception as error:  # The zip, zlib, JSON and NumPy readers each have their own errors.
        raise damaged("it is cut short or its contents cannot be read") from error


def _read(file: IO[bytes]) -> tuple[list[Json], list[np.ndarray]]:
    if file.read(2) != b"PK":
        raise FileError(_FOREIGN)
    if not file.seekable():
        file = io.BytesIO(b"PK" + file.read())
    size = file.seek(0, io.SEEK_END)
    with zipfile.ZipFile(file) as archive:
        if MANIFEST not in archive.namelist():
            raise FileError(_FOREIGN)
        declared = sum(member.file_size for member in archive.infolist())
        if (
            declared > max(_UNPACKED_BYTES, _UNPACKED_RATIO * size)
            or archive.getinfo(MANIFEST).file_size > _MANIFEST_BYTES
        ):
            raise damaged(f"its {size:,} bytes claim to unpack to {declared:,}")
        manifest = _checked(json.loads(_member(archive, MANIFEST)))
        arrays = [_array(archive, *entry) for entry in enumerate(manifest["arrays"])]
    return manifest["objects"], arrays


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    member = archive.getinfo(name)
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise damaged(f"{name} is neither stored nor deflated")
    with archive.open(member) as file:
        return file.read(member.file_size)  # Without a size, all is inflated before it is cut.


def _checked(manifest: object) -> dict[str, Json]:
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise FileError(_FOREIGN)
    version = manifest.get("version")
    if type(version) is not int or version < 1:
        raise damaged("it has no valid format version")
    if version > VERSION:
        raise FileError(
            f"it has the newer format version {version}, and bayes-orthant {__version__} reads up "
            f"to version {VERSION}. Upgrade bayes-orthant."
        )
    if manifest.get("checksum") != checksum(manifest):
        raise damaged("its manifest does not match its checksum")
    return manifest


def _array(archive: zipfile.ZipFile, number: int, digest: str) -> np.ndarray:
    name = _array_name(number)
    content = _member(archive, name)
    if _digest(content) != digest:
        raise damaged(f"{name} does not match its checksum")
    file = io.BytesIO(content)
    npy.read_magic(file)
    shape, fortran, dtype = npy.read_array_header_1_0(file)
    if dtype.kind not in "biuf":
        raise damaged(f"{name} does not hold plain numbers")
    if math.prod(shape) * dtype.itemsize != len(content) - file.tell():
        raise damaged(f"{name} is not of the size that it declares")
    # A view of the bytes: read-only, and no larger than what was really there.
    values = np.frombuffer(content, dtype, offset=file.tell())
    return values.reshape(shape, order="F" if fortran else "C")


def _array_name(number: int) -> str:
    return f"arrays/{number}.npy"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
