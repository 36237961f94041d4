"""From the `start` option to a fitted start."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from bayes_orthant.data.kinds import Kind
from bayes_orthant.data.options import choice, listing, per_column
from bayes_orthant.errors import OptionError
from bayes_orthant.laws.families.base import Atoms, Start, cell_weights, label
from bayes_orthant.laws.families.bounded import Beta
from bayes_orthant.laws.families.continuous import Exponential, Gamma, Lognormal, Weibull
from bayes_orthant.laws.families.copula import GaussianCopula, MultivariateLognormal
from bayes_orthant.laws.families.dependent import Dependent
from bayes_orthant.laws.families.discrete import Categorical, NegativeBinomial, Poisson
from bayes_orthant.laws.families.given import Given, is_given, known, width
from bayes_orthant.laws.families.heavy import Burr, HalfStudent, InverseGamma, LogLogistic, Lomax
from bayes_orthant.laws.families.independent import Independent, product
from bayes_orthant.laws.families.margin import Margin
from bayes_orthant.laws.families.marshall_olkin import BlockBasu
from bayes_orthant.laws.families.normal_type import (
    GeneralizedGamma,
    HalfNormal,
    InverseGaussian,
    TruncatedNormal,
)
from bayes_orthant.laws.families.observations import as_floats
from bayes_orthant.laws.families.poisson import MultivariatePoisson

Entry: TypeAlias = "str | Given | None"
"""What one column asks for."""

_MARGINS: tuple[type[Margin], ...] = (
    *(Exponential, Gamma, Lognormal, Weibull, Lomax, HalfNormal, TruncatedNormal, LogLogistic),
    *(HalfStudent, InverseGamma, InverseGaussian, Burr, GeneralizedGamma),
    *(Poisson, NegativeBinomial, Categorical),
)
_DEPENDENT: tuple[type[Dependent], ...] = (
    MultivariateLognormal,
    GaussianCopula,
    BlockBasu,
    MultivariatePoisson,
)

MARGINS: dict[str, type[Margin]] = {family.name: family for family in _MARGINS}
"""The families for one column, by name, that need no bounds."""

DEPENDENT: dict[str, type[Dependent]] = {family.name: family for family in _DEPENDENT}
"""The families for several dependent columns, by name."""

_FAMILIES: dict[str, type[Margin] | type[Dependent]] = {**MARGINS, "beta": Beta, **DEPENDENT}


def implied_kinds(spec: object, names: Sequence[str]) -> list[Kind | None]:
    """The kind that a `start` option implies for each column, or None.

    One name for a whole table implies its kind for every column; `fit_start` nevertheless
    accepts categorical columns beside it.

    >>> implied_kinds({"visits": "poisson"}, ("cost", "visits"))
    [None, 'count']
    """
    if _is_whole(spec) and is_given(spec) and (width(spec) or len(names)) < len(names):
        return [None] * len(names)  # Which columns it covers depends on which are categorical.
    kinds: dict[int, Kind | None] = {}
    for entry, held in _groups(_entries(spec, names)):
        kinds.update(zip(held, _kinds(entry, len(held)), strict=True))
    return [kinds[j] for j in range(len(names))]


def fit_start(
    spec: object,
    values: Float[np.ndarray, "n d"],
    weights: Float[np.ndarray, " n"] | None = None,
    *,
    kinds: Sequence[Kind] | None = None,
    names: Sequence[str] | None = None,
    atoms: Atoms = None,
    classes: Sequence[int | None] | None = None,
    bounds: Sequence[tuple[float, float]] | None = None,
) -> Start | None:
    """The start that `spec` asks for, fitted to rows (n, d); None if it asks for none.

    Args:
        spec: a family's name or a given law, for the whole table; or a list or dict with one, or
            None, for each column. A dependent family or a law of vectors that is repeated over
            columns joins them. Beside a choice for the whole table, categorical columns get
            their class frequencies.
        values: validated data, categories as codes.
        weights: the frequency of each row.
        kinds: of the columns; by default, those that `spec` implies.
        names: of the columns, for dicts and messages.
        atoms: the columns whose zeros are point masses, and so are not fitted to.
        classes: the number of classes of each categorical column.
        bounds: (low, high) of each column, for the beta family; by default (0, 1).

    >>> fit_start(["exponential", "poisson"], np.array([[1.0, 0.0], [3.0, 1.0]])).describe()
    'exponential(rate=0.5) × poisson(mean=0.5)'
    """
    values = as_floats(values, weights)
    values = values[:, None] if values.ndim == 1 else values
    d = values.shape[1]
    names = [str(j) for j in range(d)] if names is None else names
    entries = _entries(spec, names)
    if all(entry is None for entry in entries):
        return None
    column_kinds = implied_kinds(spec, names) if kinds is None else list(kinds)
    labelled = [kind == "categorical" for kind in column_kinds]
    if _is_whole(spec) and not all(labelled) and not (is_given(spec) and width(spec) == d):
        entries = ["categorical" if flag else spec for flag in labelled]
    flags = [atoms is not None and bool(atoms[j]) for j in range(d)]
    counts = [None] * d if classes is None else classes

    def factor(entry: Entry, held: list[int]) -> Start:
        j, on_atom = held[0], [flags[i] for i in held]
        if entry is None:
            return Independent((None,))
        if column_kinds[j] == "categorical" and is_given(entry) and len(held) == 1:
            return _on_classes(known(entry, 1), counts[j] or int(values[:, j].max()) + 1, names[j])
        for i, kind in zip(held, _kinds(entry, len(held)), strict=True):
            _check_kind(entry, kind, column_kinds[i], label(names, i))
        if not isinstance(entry, str):
            return known(entry, len(held))
        if entry in DEPENDENT:
            return DEPENDENT[entry].fit(values[:, held], weights, on_atom, [names[i] for i in held])
        cells = cell_weights(values[:, held], weights, on_atom)[:, 0]
        x, column = values[:, j], label(names, j)
        margin: Margin
        if entry == "categorical":
            margin = Categorical.fit(x, cells, column=column, classes=counts[j])
        elif entry == "beta":
            margin = Beta.fit(
                x, cells, column=column, bounds=(0, 1) if bounds is None else bounds[j]
            )
        else:
            margin = MARGINS[entry].fit(x, cells, column=column)
        return Independent((margin,), (0,))

    return product([(factor(entry, held), held) for entry, held in _groups(entries)])


def _is_whole(spec: object) -> bool:
    return isinstance(spec, str) or is_given(spec)


def _entries(spec: object, names: Sequence[str]) -> list[Entry]:
    """A family's name, a given law or None for each column."""
    if not (spec is None or _is_whole(spec) or isinstance(spec, Mapping) or np.iterable(spec)):
        known(spec, len(names))  # Refuses it, saying what would work.
    entries = [spec] * len(names) if _is_whole(spec) else per_column(spec, names, "start")
    return [e if e is None or is_given(e) else choice(e, _FAMILIES, "start") for e in entries]


def _groups(entries: list[Entry]) -> list[tuple[Entry, list[int]]]:
    """Each factor of the start, with its columns."""
    groups: dict[object, tuple[Entry, list[int]]] = {}
    for j, entry in enumerate(entries):
        if is_given(entry) and (width(entry) or 1) > 1:
            key: object = ("law", id(entry))
        else:
            key = entry if isinstance(entry, str) and entry in DEPENDENT else j
        groups.setdefault(key, (entry, []))[1].append(j)
    return list(groups.values())


def _kinds(entry: Entry, d: int) -> tuple[Kind | None, ...]:
    if isinstance(entry, str):
        return (_FAMILIES[entry].kind,) * d
    return (None,) * d if entry is None else known(entry, d).kinds


def _check_kind(entry: Entry, implied: Kind | None, actual: Kind | None, column: str) -> None:
    if None not in (implied, actual) and implied != actual:
        name = entry if isinstance(entry, str) else type(entry).__name__
        suitable = listing(name for name, family in _FAMILIES.items() if family.kind == actual)
        raise OptionError(
            f"The {name} start is for {implied} data, but {column} is {actual}. There, use "
            f"{suitable} or None; start takes a list or dict with one for each column."
        )


def _on_classes(start: Start, classes: int, name: str) -> Start:
    """A given law of whole numbers, as the law of a categorical column's codes."""
    if start.kinds == (None,):
        return start
    probabilities = np.exp(start.logpdf(np.arange(float(classes))[:, None]))
    if start.kinds == ("continuous",) or abs(probabilities.sum() - 1) > 1e-6:
        raise OptionError(
            f"The {start.name} start is no law of the {classes} classes of column {name!r}. "
            "There, use 'categorical', None, or a distribution with one probability a class."
        )
    return Independent((Categorical(probabilities / probabilities.sum()),))
