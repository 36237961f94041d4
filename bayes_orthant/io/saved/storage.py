"""Saving and loading estimates."""

import os
from pathlib import Path

from bayes_orthant.errors import FileError
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.estimate.parts import require_estimate
from bayes_orthant.io.saved.archive import damaged, pack, unpack
from bayes_orthant.io.saved.objects import flatten, rebuild
from bayes_orthant.io.writing import atomic_write

__all__ = ["load", "save"]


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
