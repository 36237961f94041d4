"""Telling the user about long jobs."""

from collections.abc import Iterable
from typing import TypeVar

T = TypeVar("T")


def progress(iterable: Iterable[T], description: str, total: int | None = None) -> Iterable[T]:
    """The same items, with a bar on standard error if that is a terminal and they are slow."""
    import sys

    if not (sys.stderr and sys.stderr.isatty()):
        return iterable
    from tqdm import tqdm

    return tqdm(iterable, description, total, leave=False, delay=2)
