"""Kernels by name."""

import dataclasses
import difflib
from typing import Literal, overload

from bayes_orthant.errors import OptionError
from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.beta import Beta
from bayes_orthant.kernels.categorical import DiracUniform
from bayes_orthant.kernels.classical import Epanechnikov, Gaussian
from bayes_orthant.kernels.com_poisson import ComPoisson
from bayes_orthant.kernels.counts import Binomial, Geometric, Poisson, Triangular
from bayes_orthant.kernels.gamma import Gamma, ModifiedGamma
from bayes_orthant.kernels.inverse import (
    InverseGamma,
    InverseGaussian,
    ReciprocalInverseGaussian,
    ReciprocalInverseGaussianMode,
)
from bayes_orthant.kernels.joint import JointKernel, MultivariateLognormal
from bayes_orthant.kernels.scale import BirnbaumSaunders, LogNormal1, LogNormal2, Weibull

_CLASSES: tuple[type[Kernel], ...] = (
    *(Gamma, ModifiedGamma, LogNormal1, LogNormal2, Weibull, BirnbaumSaunders, InverseGamma),
    *(InverseGaussian, ReciprocalInverseGaussian, ReciprocalInverseGaussianMode, Beta),
    *(Gaussian, Epanechnikov, Binomial, Poisson, Triangular, ComPoisson, Geometric, DiracUniform),
)


def names(kind: str | None = None) -> tuple[str, ...]:
    """The names of the built-in kernels, or of those for one kind of column.

    Kernels over all the columns are listed only under the kind "joint".

    >>> names("categorical")
    ('dirac_uniform',)
    """
    kinds = [*sorted({family.kind for family in _CLASSES}), "joint"]
    if kind == "joint":
        return (MultivariateLognormal.name,)
    if kind is not None and kind not in kinds:
        raise OptionError(f"unknown kind {kind!r}; choose from {', '.join(kinds)}")
    return tuple(family.name for family in _CLASSES if kind in (None, family.kind))


@overload
def get(name: Literal["multivariate_lognormal"]) -> JointKernel: ...  # type: ignore[overload-overlap]
@overload
def get(name: str, **options: object) -> Kernel: ...
def get(name: str, **options: object) -> Kernel | JointKernel:
    """The built-in kernel of this name, with its options: `arm`, `classes`, or `low` and `high`.

    >>> get("triangular", arm=(1, 2))
    Triangular(arm=(1, 2))
    """
    every = names() + names("joint")
    if not isinstance(name, str) or name not in every:
        nearest = difflib.get_close_matches(str(name).lower(), every, n=1)
        hint = f" (did you mean {nearest[0]!r}?)" if nearest else ""
        raise OptionError(f"unknown kernel {name!r}{hint}; choose from {', '.join(every)}")
    family: type[Kernel | JointKernel] = (
        _CLASSES[every.index(name)] if name in names() else MultivariateLognormal
    )
    allowed = [field.name for field in dataclasses.fields(family)]
    for option in options:
        if option not in allowed:
            takes = ", ".join(allowed) or "none"
            raise OptionError(f"the {name} kernel has no option {option!r}; it takes {takes}")
    return family(**options)


def resolve(spec: str | Kernel) -> Kernel:
    """The kernel that a name or a kernel object stands for.

    >>> resolve("gamma") == resolve(Gamma())
    True
    """
    if isinstance(spec, Kernel):
        return spec
    if (joint := joint_kernel(spec)) is not None:
        raise OptionError(
            f"the {joint.name} kernel is over all the columns, and here each needs its own. It can "
            "be the one kernel of fit, fit_jax, log_density or loo_log_likelihood."
        )
    if isinstance(spec, str):
        return get(spec)
    if isinstance(spec, type) and issubclass(spec, Kernel | JointKernel):
        raise OptionError(f"a kernel must be an object, not a class: write {spec.__name__}()")
    raise OptionError(
        f"a kernel must be a kernels.Kernel or a name, not {type(spec).__name__}; "
        f"the names are {', '.join(names())}"
    )


def joint_kernel(spec: object) -> JointKernel | None:
    """The kernel over all columns that a name or an object stands for, if it is one."""
    if isinstance(spec, str) and spec == MultivariateLognormal.name:
        return MultivariateLognormal()
    return spec if isinstance(spec, JointKernel) else None
