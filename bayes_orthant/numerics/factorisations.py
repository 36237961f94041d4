"""Factorising many small matrices by plain operations.

JAX hands them to LAPACK. On a CPU each large batch then waits for XLA's threads from within one of
them, so two batches at once can wait for each other for ever.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun
from jaxtyping import Float, PyTree

Matrices = Float[Array, "*k d d"]


def lower_upper(matrices: Matrices) -> Matrices:
    """L under the diagonal and U on and above it. Without pivots, it suits definite matrices."""
    d = matrices.shape[-1]
    rows = jnp.arange(d).reshape(*(1,) * (matrices.ndim - 2), d, 1)

    def eliminate(a: Matrices, k: Array) -> tuple[Matrices, None]:
        row, column = (jax.lax.dynamic_slice_in_dim(a, k, 1, axis) for axis in (-2, -1))
        factors = jnp.where(rows > k, column / jax.lax.dynamic_slice_in_dim(row, k, 1, -1), 0)
        reduced = a - factors * jnp.where(rows.mT > k, row, 0)
        return jnp.where((rows > k) & (rows.mT == k), factors, reduced), None

    return jax.lax.scan(eliminate, matrices, jnp.arange(d - 1))[0]


def lower_root(matrices: Matrices) -> Matrices:
    """Cholesky's factor; NaN unless the matrix is positive definite."""
    upper = jnp.triu(lower_upper((matrices + matrices.mT) / 2))
    pivots = jnp.diagonal(upper, axis1=-2, axis2=-1)
    return (upper / jnp.sqrt(pivots)[..., None]).mT


def lower_inverse(matrices: Matrices) -> Matrices:
    """The inverse of each lower triangle, by forward substitution."""
    d, lower = matrices.shape[-1], jnp.tril(matrices)
    rows = jnp.arange(d).reshape(*(1,) * (matrices.ndim - 2), d, 1)

    def substitute(x: Matrices, k: Array) -> tuple[Matrices, None]:
        column = jax.lax.dynamic_slice_in_dim(lower, k, 1, -1)
        row = jax.lax.dynamic_slice_in_dim(x, k, 1, -2) / jax.lax.dynamic_slice_in_dim(
            column, k, 1, -2
        )
        return jnp.where(rows == k, row, x - column * row), None

    return jax.lax.scan(substitute, jnp.where(rows == rows.mT, 1, 0 * lower), jnp.arange(d))[0]


def small_product(left: Float[Array, "*k m d"], right: Float[Array, "*k d n"]) -> Array:
    """left @ right as d products of vectors, which XLA can fuse."""
    terms = [left[..., c : c + 1] * right[..., c : c + 1, :] for c in range(left.shape[-1])]
    return sum(terms[1:], terms[0])


def without_lapack(function: Callable[..., Array]) -> Callable[..., Array]:
    """The same function of arrays, with the factorisations of `jax.numpy.linalg` made as above."""

    def plain(*arguments: Array) -> Array:
        return jaxpr_as_fun(_rewritten(jax.make_jaxpr(function)(*arguments)))(*arguments)[0]

    return plain


def _rewritten(program: PyTree) -> PyTree:
    """The very same object, unless it is a program with something to replace."""
    if isinstance(program, Jaxpr):
        equations = list(map(_replaced, program.eqns))
        same = all(new is old for new, old in zip(equations, program.eqns, strict=True))
        return program if same else program.replace(eqns=equations)
    if isinstance(program, ClosedJaxpr):
        inner = _rewritten(program.jaxpr)
        return program if inner is program.jaxpr else program.replace(jaxpr=inner)
    return program


def _replaced(equation: JaxprEqn) -> JaxprEqn:
    name, params = equation.primitive.name, equation.params
    if name in _PLAIN:
        return _calling(partial(_PLAIN[name], **params), equation)
    new = jax.tree.map(_rewritten, params)
    if all(a is b for a, b in zip(jax.tree.leaves(new), jax.tree.leaves(params), strict=True)):
        return equation
    if name == "custom_jvp_call":  # Its own derivative would call LAPACK again.
        return _calling(jaxpr_as_fun(new["call_jaxpr"]), equation)
    return equation.replace(params=new)


def _calling(function: Callable[..., PyTree], equation: JaxprEqn) -> JaxprEqn:
    """An equation with the same inputs and outputs, which calls the function."""
    (call,) = jax.make_jaxpr(jax.jit(function))(*(v.aval for v in equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _lu(matrices: Matrices, **_: object) -> tuple[Array, Array, Array]:
    order = jnp.broadcast_to(jnp.arange(matrices.shape[-1], dtype="int32"), matrices.shape[:-1])
    return lower_upper(matrices), order, order


def _triangular_solve(a: Matrices, b: Array, **form: bool) -> Array:
    a = a if form["lower"] else a.mT
    if form["unit_diagonal"]:
        a = jnp.where(jnp.broadcast_to(jnp.eye(a.shape[-1], dtype=bool), a.shape), 1, a)
    inverse = lower_inverse(a)
    inverse = inverse.mT if form["lower"] == form["transpose_a"] else inverse
    return small_product(inverse, b) if form["left_side"] else small_product(b, inverse)


_PLAIN: dict[str, Callable[..., PyTree]] = {
    "cholesky": lambda matrices, **_: lower_root(matrices),
    "lu": _lu,
    "triangular_solve": _triangular_solve,
}
