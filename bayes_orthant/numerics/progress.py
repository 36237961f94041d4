"""Telling the user about long jobs."""

import os
import sys
from collections.abc import Iterable
from typing import TypeVar

from bayes_orthant.errors import CostWarning, warn

T = TypeVar("T")

# The time of one kernel value for one pair in one column, on a two-core CPU.
_SECONDS_A_VALUE = 2e-9
_LONG_SECONDS = 600


def available_cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_watched() -> bool:
    """Whether standard error is a terminal."""
    return sys.stderr is not None and sys.stderr.isatty()


def stage(description: str) -> None:
    """Tell someone who is watching what is being done."""
    if is_watched():
        print(f"{description} ...", file=sys.stderr, flush=True)


def progress(iterable: Iterable[T], description: str, total: int | None = None) -> Iterable[T]:
    """The same items, with a bar on standard error if they are slow and someone can see it."""
    if not (is_watched() or "ipykernel" in sys.modules):
        return iterable
    from tqdm import tqdm

    return tqdm(iterable, description, total, leave=False, delay=2)


def warn_if_long(kernel_values: float, description: str) -> None:
    """Warn of a job whose pairs times columns would take more than about ten minutes."""
    seconds = kernel_values * _SECONDS_A_VALUE
    if seconds > _LONG_SECONDS:
        time = f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:,.0f} hours"
        warn(
            f"{description} needs {kernel_values:.1e} kernel values, roughly {time} on two CPU "
            "cores; use method='binned' or fewer rows to shorten it.",
            CostWarning,
        )
