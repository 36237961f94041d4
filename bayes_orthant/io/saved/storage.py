"""Saving and loading: an estimate as a list of tagged objects, each referring to earlier ones."""

import math
import os
from copy import deepcopy
from pathlib import Path
from typing import Any

import jax
import numpy as np

from bayes_orthant.data.options import generator
from bayes_orthant.errors import FileError
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.estimate.named import require_estimate
from bayes_orthant.io.saved import foreign
from bayes_orthant.io.saved.archive import Json, damaged, npy_bytes, pack, unpack
from bayes_orthant.io.saved.part import PLAIN
from bayes_orthant.io.saved.version_1 import PARTS
from bayes_orthant.writing import atomic_write

__all__ = ["load", "save"]

_TAGS = {part.writes: tag for tag, part in PARTS.items()}
_PLAIN_TAGS = {plain.type: tag for tag, plain in PLAIN.items()}
_FIELDS = {tag: part.fields for tag, part in PARTS.items()} | {
    tag: fields.split() for tag, fields in foreign.FIELDS.items()
}
_SEEDS = (np.random.SeedSequence, np.random.BitGenerator, np.random.RandomState)


def save(est: Estimate, path: str | os.PathLike[str]) -> None:
    """Write an estimate, with its data, to a zip of one JSON manifest and NumPy arrays.

    The file is written whole or not at all. Time and size are linear in the number of rows.

    Raises:
        FileError: the path cannot be written, or a part, such as a kernel of your own, has no
            place in the format.

    >>> import tempfile
    >>> import bayes_orthant as bo
    >>> est = bo.fit([0.2, 0.5, 0.9, 1.4, 2.2, 3.1], kernel="gamma", bandwidth=0.3)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(est, f"{folder}/times.fit")
    ...     load(f"{folder}/times.fit").cdf(1).round(4)
    array([0.4418])
    """
    atomic_write(path, pack(*flatten(require_estimate(est))))


def load(path: str | os.PathLike[str]) -> Estimate:
    """Read an estimate that `save` wrote. No code from the file is run, and nothing is refitted.

    Raises:
        FileError: the file is unreadable, damaged, of another kind or of a newer format.
    """
    if not isinstance(path, str | os.PathLike):
        raise FileError(f"Cannot load a {type(path).__name__}. Give the path of a saved estimate.")
    try:
        estimate = rebuild(*unpack(Path(os.path.expanduser(path))))
        if not isinstance(estimate, Estimate):
            raise damaged("it holds no estimate")
    except FileError as error:
        raise FileError(f"Cannot load {os.fspath(path)!r}: {error}") from error.__cause__
    return estimate


def flatten(estimate: object) -> tuple[list[Json], list[bytes]]:
    """The objects, with the estimate last, and the distinct arrays as .npy files."""
    writer = _Writer()
    writer.encode(estimate, "estimate")
    return writer.objects, list(writer.arrays)


class _Writer:
    def __init__(self) -> None:
        self.objects: list[Json] = []
        self.arrays: dict[bytes, int] = {}
        # Each value is kept beside its code, so that no other can take over its id.
        self._seen: dict[int, tuple[object, Json]] = {}

    def encode(self, value: object, place: str) -> Json:
        if value is None or type(value) in (bool, int, str):
            return value
        if type(value) is float and math.isfinite(value):
            return value
        if type(value) is tuple:
            return [self.encode(item, place) for item in value]
        if id(value) not in self._seen:
            self._seen[id(value)] = value, self._tagged(value, place)
        return self._seen[id(value)][1]

    def _tagged(self, value: Any, place: str) -> Json:
        if tag := _PLAIN_TAGS.get(type(value)):
            return {tag: self.encode(PLAIN[tag].split(value), place)}
        if isinstance(value, _SEEDS) or str(getattr(value, "dtype", "")).startswith("key<"):
            return self.encode(generator(deepcopy(value)), place)
        if isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype.kind in "biuf":
            number = self.arrays.setdefault(npy_bytes(np.asarray(value)), len(self.arrays))
            return {"scalar" if isinstance(value, np.generic) else "array": number}
        tag = _TAGS.get(type(value)) or foreign.tag_of(value)
        if tag is None:
            raise FileError(
                f"Cannot save this estimate: its {place} holds the type {type(value).__name__}, "
                "which cannot be rebuilt without running code. Use pickle, and "
                "load only pickles that you trust."
            )
        double = {"float64": foreign.is_double(value)} if tag in foreign.FIELDS else {}
        values = PARTS[tag].values(value) if tag in PARTS else foreign.parameters(tag, value)
        fields = {name: self.encode(item, _place(name, place)) for name, item in values.items()}
        self.objects.append({"tag": tag, "fields": fields, **double})
        return {"object": len(self.objects) - 1}


def _place(field: str, outer: str) -> str:
    """The part of an estimate in the user's words, for messages."""
    words = {"categories": "list of categories", "priors": "prior"}
    return words.get(field, field if field in ("kernel", "start", "selector", "prior") else outer)


def rebuild(objects: list[Json], arrays: list[np.ndarray]) -> object:
    """The last object. Only the decoders in the tables are called."""
    built: list[object] = []

    def decode(value: Json) -> Json:
        if isinstance(value, list):
            return tuple(map(decode, value))
        if not isinstance(value, dict):
            return value
        ((tag, content),) = value.items()
        if tag == "object":
            return built[content]
        if tag in ("array", "scalar"):
            return arrays[content] if tag == "array" else arrays[content][()]
        if tag not in PLAIN:
            raise _unknown(f"value {tag!r}")
        return PLAIN[tag].join(*decode(content))

    try:
        for entry in objects:
            fields = {name: decode(value) for name, value in entry["fields"].items()}
            built.append(_construct(entry, fields))
        return built[-1]
    except FileError:
        raise
    except Exception as error:  # A constructor may refuse wrong fields in any way.
        raise damaged(f"its object {len(built)} cannot be rebuilt") from error


def _construct(entry: Json, fields: dict[str, object]) -> object:
    tag = entry["tag"]
    if tag not in _FIELDS:
        raise _unknown(f"part {tag!r}")
    if extra := sorted(set(fields) - set(_FIELDS[tag])):
        raise _unknown(f"field {extra[0]!r} of {tag}")
    if tag in PARTS:
        return PARTS[tag].build(fields)
    return foreign.build(tag, fields, entry["float64"])


def _unknown(what: str) -> FileError:
    return FileError(
        f"it holds the unknown {what[:100]}, perhaps from a newer release. Upgrade bayes-orthant."
    )
