"""One formula for NumPy and JAX: the input decides which of the two runs it."""

from collections.abc import Callable, Sequence
from functools import wraps
from types import ModuleType
from typing import TYPE_CHECKING, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from bayes_orthant.errors import BayesOrthantError

AnyArray: TypeAlias = np.ndarray | jax.Array
"""What a formula that serves both libraries takes and gives: `Float[AnyArray, "m d"]`."""

# The same, where the result is of the argument's library: `Float[Arr, "m d"]`.
if TYPE_CHECKING:
    import typing_extensions

    Arr = typing_extensions.TypeVar("Arr", bound=AnyArray, default=np.ndarray)
else:
    Arr = TypeVar("Arr", bound=AnyArray)

Real: TypeAlias = Float[AnyArray, "*shape"] | float
"""An operand of an elementwise formula; operands broadcast."""

FAILURES = (BayesOrthantError, ArithmeticError, np.linalg.LinAlgError)
"""How a computation can fail on awkward data; a report goes on without that part."""

Tree = TypeVar("Tree")
Parameters = ParamSpec("Parameters")

quiet = np.errstate(all="ignore")
"""Decorator for formulas in which 0 and inf are ordinary values: it silences NumPy."""


def full_precision(function: Callable[Parameters, Tree]) -> Callable[Parameters, Tree]:
    """Every matrix product that the function traces asks for it; a GPU's default is TF32."""

    @wraps(function)
    def precise(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Tree:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **keywords)

    return precise


def namespace(*arrays: object) -> tuple[ModuleType, ModuleType]:
    """`(jax.numpy, jax.scipy.special)` if any input is JAX's, else `(numpy, scipy.special)`.

    Decorate the formula that uses them with `quiet`.
    """
    for array in arrays:
        if type(array) is not np.ndarray and isinstance(array, Array):
            return jnp, jax.scipy.special
    return np, scipy.special


def is_traced(tree: object) -> bool:
    """Whether a pytree holds a tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def aligned(tree: Tree, x: Float[Arr, "..."]) -> tuple[Tree, Float[Arr, "..."]]:
    """Parameters and points in one float type: JAX's if either needs it, else NumPy's float64."""
    if all(type(a) is np.ndarray and a.dtype == float for a in (x, *jax.tree.leaves(tree))):
        return tree, x
    xp: ModuleType = jnp if isinstance(x, Array) or is_traced(tree) else np
    dtype = float if xp is np else jnp.result_type(jnp.asarray(x), float)
    return jax.tree.map(lambda leaf: xp.asarray(leaf, dtype), tree), xp.asarray(x, dtype)


def floats(*values: ArrayLike) -> list[Array]:
    """The values as JAX arrays of their common floating dtype, each in its own shape."""
    values = tuple(jnp.asarray(v) if isinstance(v, list | tuple) else v for v in values)
    dtype = jnp.result_type(*values, float)
    return [jnp.asarray(value, dtype) for value in values]


def positive(value: Array) -> tuple[Array, Array]:
    """Where a value is positive and finite, and the value with 1 elsewhere to spare gradients."""
    valid = (value > 0) & (value < jnp.inf)
    return valid, jnp.where(valid, value, 1)


def whole(value: Array) -> tuple[Array, Array]:
    """Where a value is one of 0, 1, 2, ..., and the value with 0 elsewhere."""
    valid = (value >= 0) & (value < jnp.inf) & (value == jnp.floor(value))
    return valid, jnp.where(valid, value, 0)


def add_logs(terms: Sequence[Float[Arr, "..."]]) -> Float[Arr, "..."]:
    """The log of a product of densities, in which 0 times infinity is 0."""
    xp, _ = namespace(*terms)
    total = terms[0]
    for term in terms[1:]:
        vanishes = (total == -np.inf) | (term == -np.inf)
        total = xp.where(vanishes, -np.inf, xp.where(vanishes, 0.0, total) + term)
    return total


def in_blocks(function: Callable[..., Arr], *arrays: AnyArray, rows: int = 2048) -> Arr:
    """`function(*arrays)`, a block of rows at a time on the host so that scratch stays small."""
    xp, _ = namespace(*arrays)
    if xp is not np or len(arrays[0]) <= rows:
        return function(*arrays)
    firsts = range(0, len(arrays[0]), rows)
    return xp.concatenate([function(*(a[i : i + rows] for a in arrays)) for i in firsts])
