"""Text that is the same for the same options or function in any process, to tell studies apart."""

import dis
import hashlib
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from numbers import Number
from types import CodeType, FunctionType, MethodType

import jax
import numpy as np

from bayes_orthant.estimate.base import Estimate

_DEEPEST = 14


def described(thing: object, depth: int = 0) -> str:
    """Of a function: its code, its defaults and the constants that it closes over.

    What a function reads from a module, a list or a dict may change while it runs, and is left out.
    """
    each = partial(described, depth=depth + 1)
    if thing is None or isinstance(thing, str | bytes | Number):
        return repr(thing.item() if isinstance(thing, np.generic) else thing)
    if isinstance(thing, np.ndarray | jax.Array) and thing.dtype.kind in "biuf":
        return f"{thing.shape}{hashlib.sha256(np.asarray(thing, float).tobytes()).hexdigest()}"
    kind = thing if isinstance(thing, type) else type(thing)
    if depth > _DEEPEST or isinstance(thing, type):
        return kind.__qualname__
    return f"{kind.__qualname__}({', '.join(map(each, _parts(thing)))})"


def _parts(thing: object) -> list[object]:
    if isinstance(thing, Mapping):
        return [(key, thing[key]) for key in sorted(thing, key=repr)]
    if isinstance(thing, list | tuple | frozenset):
        return sorted(thing, key=repr) if isinstance(thing, frozenset) else list(thing)
    if isinstance(thing, partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, FunctionType):
        defaults = [*(thing.__defaults__ or ()), *(thing.__kwdefaults__ or {}).values()]
        return [thing.__code__, *filter(_is_constant, [*defaults, *_closed_over(thing)])]
    if isinstance(thing, CodeType):
        return [thing.co_code, thing.co_names, thing.co_consts]
    if isinstance(thing, Estimate):
        return [repr(thing)]
    methods = [getattr(type(thing), name, None) for name in ("logpdf", "__call__")]
    own = [
        m for m in methods if isinstance(m, FunctionType) and "bayes_orthant" not in m.__module__
    ]
    if is_dataclass(thing):
        return [*own, *(getattr(thing, field.name) for field in fields(thing))]
    leaves = jax.tree.leaves(thing)
    return [
        *own,
        getattr(thing, "__wrapped__", None),
        *(leaf for leaf in leaves if leaf is not thing),
    ]


def _closed_over(function: FunctionType) -> list[object]:
    """The values of its free variables, but for those that it assigns to."""
    steps = dis.get_instructions(function)
    assigned = {step.argval for step in steps if step.opname == "STORE_DEREF"}
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return [cell.cell_contents for name, cell in cells if name not in assigned]


def _is_constant(value: object) -> bool:
    return not isinstance(value, list | dict | set)
