"""Settings shared by the tests and by the examples in docstrings."""

import os
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
# Compilation is most of the suite's time, so its workers share what they compile.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parent / ".pytest_cache/jax"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
# Tests run most programs once, so LLVM's costliest passes would not pay for themselves.
os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true"
)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True, scope="module")
def room_to_compile():
    """A worker of the slow tests compiles more programs than one process can hold."""
    from bayes_orthant.sums.programs import make_room_to_compile

    make_room_to_compile()


@pytest.fixture
def x64():
    """Double precision, for tests of the functions that follow the caller's dtype."""
    import jax

    with jax.enable_x64(True):
        yield
