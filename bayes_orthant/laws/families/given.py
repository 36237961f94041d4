"""Laws whose parameters are given, NumPyro's among them, as starts."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

import jax.numpy as jnp
import numpy as np

from bayes_orthant.errors import OptionError
from bayes_orthant.laws.families.base import Start
from bayes_orthant.laws.families.continuous import Exponential, Gamma, Lognormal, Weibull
from bayes_orthant.laws.families.copula import MultivariateLognormal
from bayes_orthant.laws.families.discrete import NegativeBinomial, Poisson
from bayes_orthant.laws.families.foreign import NumPyroMargin, NumPyroStart
from bayes_orthant.laws.families.heavy import InverseGamma
from bayes_orthant.laws.families.independent import Independent, product
from bayes_orthant.laws.families.margin import Margin
from bayes_orthant.laws.families.marshall_olkin import MarshallOlkin
from bayes_orthant.laws.families.normal_type import HalfNormal
from bayes_orthant.numerics.arrays import AnyArray, is_traced

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

Given: TypeAlias = "Margin | Start | MarshallOlkin | Distribution"

# NumPyro's families that are also ours, and so need no compilation and have exact tails.
_COUNTERPARTS: dict[str, tuple[tuple[str, ...], Callable[..., Margin]]] = {
    "Exponential": (("rate",), Exponential),
    "Gamma": (("concentration", "rate"), lambda shape, rate: Gamma(shape, 1 / rate)),
    "LogNormal": (("loc", "scale"), Lognormal),
    "Weibull": (("concentration", "scale"), Weibull),
    "HalfNormal": (("scale",), HalfNormal),
    "InverseGamma": (("concentration", "rate"), InverseGamma),
    "Poisson": (("rate",), Poisson),
    "GammaPoisson": (("concentration", "rate"), lambda a, rate: NegativeBinomial(a / rate, 1 / a)),
}
_COUNTERPARTS["NegativeBinomial2"] = _COUNTERPARTS["GammaPoisson"]


def _numpyro_name(cls: type) -> str | None:
    return cls.__name__ if cls.__module__.startswith("numpyro.") else None


def is_given(law: object) -> TypeGuard[Given]:
    """Whether this is a law with its parameters. NumPyro is not imported to find out."""
    ours = isinstance(law, Margin | Start | MarshallOlkin)
    return ours or any(_numpyro_name(cls) == "Distribution" for cls in type(law).__mro__)


def width(law: Given) -> int | None:
    """How many columns a given law covers; None if it is a law of one value, for any column."""
    if isinstance(law, Start):
        return len(law.kinds)
    if isinstance(law, MarshallOlkin):
        return len(law.rates)
    if isinstance(law, Margin):
        if law.batch_shape:
            raise OptionError(
                f"start: this {law.name} margin is a batch. Give one for each column."
            )
        return None
    shape = tuple(law.batch_shape) + tuple(law.event_shape)
    if len(shape) > 1:
        raise OptionError(
            f"start: this {type(law).__name__} distribution has shape {shape}. Give a scalar one, "
            "or one of shape (d,) for d columns."
        )
    return shape[0] if shape and (shape[0] > 1 or law.event_shape) else None


def known(law: object, d: int) -> Start:
    """A given law as a start for d columns, with nothing to fit.

    `law` is a `Margin`, a `Start`, a `MarshallOlkin`, a NumPyro distribution (scalar, a batch of
    d, or of vectors), or a list with one law or None for each column. Its parameters may be
    traced: gradients of `logpdf` reach them, and stay finite at zeros and outside the support.

    >>> known(Exponential(1.0), 2).logpdf([[1.0, 2.0], [0.0, -1.0]])
    array([ -3., -inf])
    """
    if isinstance(law, list | tuple) and len(law) == d:
        parts = [Independent((None,)) if one is None else known(one, 1) for one in law]
        return product([(part, [j]) for j, part in enumerate(parts)])
    if not is_given(law):
        given = repr(law) if isinstance(law, str) else f"a {type(law).__name__}"
        raise OptionError(
            "start must be a NumPyro distribution such as Gamma(2.0, 1.0), a law from "
            f"bayes_orthant.starts, or a list of {d} of them, not {given}."
        )
    if (covered := width(law)) not in (None, d):
        raise OptionError(
            f"start: this {type(law).__name__} covers {covered} column(s), and is given for {d}. "
            "Give a scalar distribution, or one for each column."
        )
    if isinstance(law, Margin):
        return Independent((law,) * d)
    if isinstance(law, MarshallOlkin):
        return law.block_basu()
    return law.as_known() if isinstance(law, Start) else _from_numpyro(law, d)


def _from_numpyro(law: "Distribution", d: int) -> Start:
    while _numpyro_name(type(law)) in ("Independent", "ExpandedDistribution"):
        law = law.base_dist
    if not law.event_shape:
        return Independent(tuple(_margin(law, j if width(law) else 0) for j in range(d)))
    steps = [law, getattr(law, "base_dist", None), *getattr(law, "transforms", ())]
    chain = [_numpyro_name(type(step)) for step in steps]
    if chain == ["TransformedDistribution", "MultivariateNormal", "ExpTransform"]:
        root = _values(law.base_dist.scale_tril)
        return MultivariateLognormal(_values(law.base_dist.loc), root @ root.T)
    return NumPyroStart(law)


def _margin(law: "Distribution", column: int) -> Margin:
    if (name := _numpyro_name(type(law))) is None or name not in _COUNTERPARTS:
        return NumPyroMargin(law, column)
    fields, build = _COUNTERPARTS[name]
    values = [_values(getattr(law, field)).reshape(-1) for field in fields]
    return build(*(value[column % len(value)] for value in values))


def _values(parameter: AnyArray) -> Any:
    return jnp.asarray(parameter) * 1.0 if is_traced(parameter) else np.asarray(parameter, float)
