"""Settings of the whole process, which only the command line may make."""

import atexit
import gc
import logging
import os
import re
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

_CACHE_VARIABLE = "JAX_COMPILATION_CACHE_DIR"


def prepare_process() -> None:
    """Set up the compilation cache and a quiet, quick run, unless a host has loaded JAX."""
    if "jax" in sys.modules:
        return
    cache = _own_cache()
    os.environ.setdefault(_CACHE_VARIABLE, str(cache))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ["MPLBACKEND"] = "Agg"
    if not _is_writable(cache.parent):
        # ArviZ 0.23 cannot be imported without a cache folder that it can write to.
        with suppress(OSError):
            os.environ["XDG_CACHE_HOME"] = spare = tempfile.mkdtemp()
            atexit.register(shutil.rmtree, spare, ignore_errors=True)
    logging.disable(logging.WARNING)
    sys.unraisablehook = _stop_if_interrupted
    # Imports make many objects and no garbage, and the last collection frees what exit frees.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def discard_unreadable_entry(warning: str) -> None:
    """JAX compiles afresh when a cache entry is damaged, but would never replace the entry."""
    found = re.match(r"Error reading persistent compilation cache entry for '(\w+)'", warning)
    if found and os.environ.get(_CACHE_VARIABLE) == str(_own_cache()):
        with suppress(OSError):
            for entry in _own_cache().glob(f"{found[1]}-*"):
                entry.unlink()


def _own_cache() -> Path:
    from platformdirs import user_cache_path

    base = os.environ.get("XDG_CACHE_HOME")
    return Path(base, "bayes-orthant") if base else user_cache_path("bayes-orthant", False)


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _stop_if_interrupted(unraisable: "sys.UnraisableHookArgs") -> None:
    # Python drops a Ctrl-C that arrives inside a callback, such as JAX's for the collector.
    if isinstance(unraisable.exc_value, KeyboardInterrupt):
        os._exit(130)
    sys.__unraisablehook__(unraisable)
