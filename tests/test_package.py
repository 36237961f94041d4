"""The package's layers, its public names, and what importing it costs."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import bayes_orthant as bo

PACKAGE = Path(bo.__file__).parent
LAYERS = (
    "datasets inputs kernels starts sums sampling bandwidth estimate posterior analysis output cli"
)


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_one_way():
    rank, wrong = {layer: k for k, layer in enumerate(LAYERS.split())}, []
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        command = path.parent.name == "commands"
        for module in imported_modules(path):
            package, layer, *_ = [*module.split("."), ""]
            # The commands are users of the public names, which load only when they are needed.
            if package == "bayes_orthant" and layer != "__version__" and (layer or not command):
                wrong += [(path.name, module)] * (rank.get(layer, len(rank)) > rank[own])
            wrong += [(path.name, module)] * (package == "arviz" and own != "posterior")
    assert wrong == []


def test_the_root_holds_only_the_entry_points():
    assert {path.name for path in PACKAGE.glob("*.py")} == {"__init__.py", "cli.py"}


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
