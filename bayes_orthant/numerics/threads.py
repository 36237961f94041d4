"""Keeping BLAS on one thread, where products are many and small."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from threading import Lock

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)
_limiting = Lock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A middling product wakes BLAS's other threads, which gain little and then spin for long.

    The limit belongs to the process, so of overlapping callers only the first sets and lifts it.
    """
    if not _limiting.acquire(blocking=False):
        yield
        return
    try:
        with _controller().limit(limits=1, user_api="blas"):
            yield
    finally:
        _limiting.release()
