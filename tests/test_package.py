"""The package's public names, and what importing it costs."""

import subprocess
import sys
from pathlib import Path

import pytest

import bayes_orthant as bo

PACKAGE = Path(bo.__file__).parent


@pytest.mark.parametrize("name", bo.__all__)
def test_public_names_exist_and_are_documented(name):
    assert getattr(bo, name).__doc__
    assert name in dir(bo)


def test_a_default_fit_loads_little_and_changes_no_setting():
    script = """
import logging, sys, warnings
import bayes_orthant as bo
assert "jax" not in sys.modules
import equinox, jax, scipy.interpolate, scipy.special
def settings():
    return dict(jax.config.values), list(warnings.filters), list(logging.root.handlers)
before = settings()
bo.fit([0.2, 0.5, 0.9, 1.4, 2.2, 3.1]).pdf(1)
assert settings() == before
assert not {"arviz", "matplotlib", "numpyro", "pandas", "sklearn"} & set(sys.modules)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=PACKAGE.parent
    )
    assert done.returncode == 0, done.stderr
