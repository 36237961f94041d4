"""A study's progress in a file of arrays and JSON, which holds no code."""

import hashlib
import io
import json
import os
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from zipfile import BadZipFile

import jax
import numpy as np
from jaxtyping import Bool

from bayes_orthant.analyses.simulation.scores import Scores
from bayes_orthant.errors import FileError, OptionError
from bayes_orthant.writing import atomic_write, check_writable

_FORMAT = "bayes-orthant study 1"
_SECONDS = 2.0  # between writes, unless writing is so slow that it would take a tenth of the time


@dataclass(eq=False)
class Cell:
    """One estimator's replicates on one distribution at one size. A failed fit has no values."""

    scores: Scores
    done: Bool[np.ndarray, " k"]
    notes: dict[int, str] = field(default_factory=dict)

    @staticmethod
    def blank(replicates: int, metrics: int, groups: int) -> "Cell":
        return Cell(Scores.blank(replicates, metrics, groups), np.zeros(replicates, bool))

    def record(self, indexes: np.ndarray, scores: Scores | None) -> None:
        if scores is not None:
            self.scores.values[indexes], self.scores.facts[indexes] = scores
        self.done[indexes] = True


@dataclass(eq=False)
class Progress:
    """The cells, and the file that keeps them, which only the first process touches.

    Attributes:
        call: for each argument that must stay the same, a description of it.
        entropy: from which all the samples are drawn.
    """

    cells: list[Cell]
    call: Mapping[str, str]
    entropy: int
    path: str | os.PathLike[str] | None
    _due: float = 0.0

    def resume(self) -> None:
        """Take over what the file holds, if there is one, and refuse that of another call."""
        if self.path is None or not (content := _shared_content(self.path)):
            return
        where = f"The checkpoint {os.fspath(self.path)!r}"
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as file:
                header, arrays = json.loads(file["header"].tobytes()), dict(file)
            if header["format"] != _FORMAT:
                raise ValueError
            changed = [
                name for name in self.call if header["call"][name] != _digest(self.call[name])
            ]
            if len(arrays["done_0"]) > len(self.cells[0].done):
                changed.append("replicates, which were more")
            if not changed:
                self._fill(header, arrays)
        except (ValueError, KeyError, TypeError, IndexError, OSError, EOFError, BadZipFile):
            raise FileError(
                f"{where} is damaged, or is a file of another kind. Give another path."
            ) from None
        if changed:
            raise OptionError(
                f"{where} is of a different study: it differs in {' and '.join(changed)}. Only "
                "replicates may be added. Give another path, or delete it."
            )

    def _fill(self, header: dict, arrays: Mapping[str, np.ndarray]) -> None:
        self.entropy = int(header["entropy"])
        for k, cell in enumerate(self.cells):
            done = np.flatnonzero(arrays[f"done_{k}"])
            cell.record(done, Scores(arrays[f"values_{k}"][done], arrays[f"facts_{k}"][done]))
            cell.notes = {int(index): str(note) for index, note in header["notes"][k].items()}

    def save(self, now: bool = False) -> None:
        """Write the file whole, if that is due."""
        if self.path is None or jax.process_index() or (time.monotonic() < self._due and not now):
            return
        begun, buffer = time.monotonic(), io.BytesIO()
        header = {
            "format": _FORMAT,
            "call": {name: _digest(text) for name, text in self.call.items()},
            "entropy": self.entropy,
            "notes": [cell.notes for cell in self.cells],
        }
        arrays: dict = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
        for k, cell in enumerate(self.cells):
            arrays[f"values_{k}"], arrays[f"facts_{k}"] = cell.scores
            arrays[f"done_{k}"] = cell.done
        np.savez(buffer, **arrays)
        atomic_write(self.path, buffer.getvalue())
        self._due = time.monotonic() + max(_SECONDS, 10 * (time.monotonic() - begun))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


def _shared_content(path: str | os.PathLike[str]) -> bytes:
    """The first process's file, empty if there is none; all raise if it cannot be used."""
    message = b""
    if jax.process_index() == 0:
        try:
            check_writable(path)
            file = Path(path).expanduser()
            message = b"+" + (file.read_bytes() if file.is_file() else b"")
        except (FileError, OSError) as error:
            message = f"-{error}".encode()
    message = from_first_process(message)
    if message[:1] == b"-":
        raise FileError(message[1:].decode())
    return message[1:]


def from_first_process(content: bytes) -> bytes:
    """The same bytes on every host."""
    if jax.process_count() == 1:
        return content
    from jax.experimental.multihost_utils import broadcast_one_to_all

    with jax.enable_x64(True):
        size = int(broadcast_one_to_all(np.int64(len(content))))
        padded = np.frombuffer(content.ljust(size)[:size], np.uint8)
        return np.asarray(broadcast_one_to_all(padded), np.uint8).tobytes()
