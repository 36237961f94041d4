"""One formula for NumPy and JAX: the input decides which of the two runs it."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

from bayes_orthant.errors import BayesOrthantError

AnyArray: TypeAlias = np.ndarray | jax.Array
"""What a formula that serves both libraries takes and gives: `Float[AnyArray, "m d"]`."""

Numbers: TypeAlias = Any
"""A number, a NumPy array, a JAX array or a tracer."""

FAILURES = (BayesOrthantError, ArithmeticError, np.linalg.LinAlgError)
"""How a computation can fail on awkward data; a report goes on without that part."""

Tree = TypeVar("Tree")

quiet = np.errstate(all="ignore")
"""Decorator for formulas in which 0 and inf are ordinary values: it silences NumPy."""


def namespace(*arrays: Numbers) -> tuple[Any, Any]:
    """`(jax.numpy, jax.scipy.special)` if any input is JAX's, else `(numpy, scipy.special)`.

    Decorate the formula that uses them with `quiet`.
    """
    if any(isinstance(array, jax.Array) for array in arrays):
        return jnp, jax.scipy.special
    return np, scipy.special


def is_traced(tree: Any) -> bool:
    """Whether a pytree holds a tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def aligned(tree: Tree, x: Numbers) -> tuple[Tree, Numbers]:
    """Parameters and points in one float type: JAX's if either needs it, else NumPy's float64."""
    if isinstance(x, jax.Array) or is_traced(tree):
        x = jnp.asarray(x, dtype=jnp.result_type(jnp.asarray(x), float))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=x.dtype), tree), x
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype=float), tree), np.asarray(x, float)


def add_logs(terms: list[Numbers]) -> Numbers:
    """The log of a product of densities, in which 0 times infinity is 0."""
    xp, _ = namespace(*terms)
    total = terms[0]
    for term in terms[1:]:
        vanishes = (total == -np.inf) | (term == -np.inf)
        total = xp.where(vanishes, -np.inf, xp.where(vanishes, 0.0, total) + term)
    return total


def in_blocks(function: Callable[..., Numbers], *arrays: Numbers, rows: int = 2048) -> Numbers:
    """`function(*arrays)`, a block of rows at a time on the host so that scratch stays small."""
    if namespace(*arrays)[0] is not np or len(arrays[0]) <= rows:
        return function(*arrays)
    firsts = range(0, len(arrays[0]), rows)
    return np.concatenate([function(*(a[i : i + rows] for a in arrays)) for i in firsts])
