"""The `bayes-orthant` command. Nothing here imports JAX until a command needs it."""

from bayes_orthant.cli.parser import main

__all__ = ["main"]
