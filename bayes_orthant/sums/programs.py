"""Keeping the compiled programs of a long run within what the operating system allows."""

import gc
from pathlib import Path

import jax

MAPPINGS = Path("/proc/self/maps")
MOST_MAPPINGS = Path("/proc/sys/vm/max_map_count")


def make_room_to_compile() -> None:
    """Let go of all compiled programs if the process has used half of its memory mappings.

    JAX keeps every program, on a CPU in hundreds of mappings each. Linux usually allows 65,530,
    and XLA crashes when they run out. A program that is needed again compiles again.
    """
    try:
        used, most = MAPPINGS.read_bytes().count(b"\n"), int(MOST_MAPPINGS.read_text())
    except OSError:  # not Linux
        return
    if used > most // 2:
        jax.clear_caches()
        gc.collect()
