"""Any estimate as the start of a kernel estimate."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from bayes_orthant import starts
from bayes_orthant.data.kinds import Kind
from bayes_orthant.data.options import listing, per_column
from bayes_orthant.data.schema import Schema
from bayes_orthant.errors import OptionError
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.laws.base import Moments
from bayes_orthant.laws.families.base import Atoms
from bayes_orthant.laws.families.family import Family
from bayes_orthant.laws.families.margin import Shape
from bayes_orthant.numerics.arrays import Arr, namespace
from bayes_orthant.numerics.tails import Tails
from bayes_orthant.starts import Independent, Margin, Start


def as_start(estimate: Estimate) -> Start:
    """The estimate as a known start; its log density can be traced if the estimate's can."""
    if len(estimate.columns) == 1:
        return Independent((EstimateMargin(estimate),))
    return EstimateStart(estimate)


def with_estimates_as_starts(spec: object, schema: Schema) -> object:
    """A `start` option in which each estimate has become a start for the sample's columns."""
    if isinstance(spec, Estimate):
        return as_start(_matched(spec, schema))
    if _holds_estimates(spec):
        columns = enumerate(per_column(spec, schema.names, "start"))
        return [with_estimates_as_starts(entry, schema.select([j])) for j, entry in columns]
    return spec


def implied_kinds(spec: object, names: Sequence[str]) -> list[Kind | None]:
    """`starts.implied_kinds`, for a `start` option that may hold estimates."""
    if isinstance(spec, Estimate):
        by_name = dict(zip(spec.columns, spec.kinds, strict=True))
        if set(names) <= set(by_name) or len(names) != len(by_name):
            return [by_name.get(name) for name in names]
        return list(spec.kinds)
    if _holds_estimates(spec):
        entries = zip(per_column(spec, names, "start"), names, strict=True)
        return [implied_kinds(entry, [name])[0] for entry, name in entries]
    return starts.implied_kinds(spec, names)


def _holds_estimates(spec: object) -> bool:
    entries = list(spec.values()) if isinstance(spec, Mapping) else spec
    return isinstance(entries, list | tuple) and any(isinstance(e, Estimate) for e in entries)


def _matched(estimate: Estimate, schema: Schema) -> Estimate:
    """The estimate of the sample's columns: by name if it has them all, or else by position."""
    by_name = schema.named and estimate.schema.named
    if by_name and set(schema.names) <= set(estimate.columns):
        estimate = estimate.marginal(schema.names)
    elif len(estimate.columns) != len(schema.names) or (by_name and len(schema.names) > 1):
        raise OptionError(
            f"start: the estimate is of {listing(estimate.columns)}, but the data are of "
            f"{listing(schema.names)}. Give an estimate of the same columns, or one for each."
        )
    for name, own, theirs in zip(
        schema.names, schema.categories, estimate.schema.categories, strict=True
    ):
        if own != theirs:
            raise OptionError(
                f"start: the estimate and the data differ in the categories of column {name!r}. "
                "Declare the same ones in both, as a pandas Categorical does."
            )
    return estimate


def _log_density(estimate: Estimate, x: Float[Arr, "*m d"]) -> Float[Arr, "*m"]:
    xp = namespace(x)[0]
    rows = xp.reshape(x, (-1, x.shape[-1])) * 1.0
    if not len(rows):
        return xp.sum(x, axis=-1) * 1.0
    if xp is np:
        return xp.reshape(estimate._coded_logpdf(np.asarray(rows)), x.shape[:-1])
    inside = ((rows >= 0) & (rows < np.inf)).all(axis=1)
    logs = estimate.log_density(xp.where(inside[:, None], rows, estimate.data.values[0]))
    return xp.where(inside, logs, -np.inf).reshape(x.shape[:-1]).astype(rows.dtype)


class _Estimated(Family):
    """A law that an estimate gives, which neither checks its points nor warns of them."""

    estimate: Estimate = eqx.field(static=True)
    name: ClassVar[str] = "estimate"

    def describe(self) -> str:
        title = self.estimate.describe()[0].removesuffix(", from:")
        return f"the {title[0].lower()}{title[1:]}"


class EstimateMargin(_Estimated, Margin):
    """An estimate of one column."""

    @property
    def kind(self) -> Kind:  # type: ignore[override]
        return self.estimate.kinds[0]

    def logpdf(self, x: Float[Arr, "..."]) -> Float[Arr, "..."]:
        return _log_density(self.estimate, namespace(x)[0].asarray(x)[..., None])

    def log_tails(self, x: ArrayLike) -> Tails:
        x, (column,) = np.asarray(x, float), self.estimate._columns
        below, above = (
            column.log_probability(x.ravel().clip(-1, 1e300), up).reshape(x.shape)
            for up in (False, True)
        )
        return np.where(x < np.inf, below, 0), np.where(x < np.inf, above, -np.inf)

    def sample(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return self.estimate.law.sample(rng, int(np.prod(shape))).reshape(shape)

    def moments(self) -> Moments:
        mean, covariance = self.estimate.law.moments()
        return mean[0], covariance[0, 0]


class EstimateStart(_Estimated, Start):
    """An estimate of several columns."""

    known = True

    @property
    def kinds(self) -> tuple[Kind | None, ...]:
        return self.estimate.kinds

    def logpdf(self, x: Float[Arr, "*m d"], atoms: Atoms = None) -> Float[Arr, "*m"]:
        x = namespace(x)[0].asarray(x)
        self._check_points(x, len(self.kinds))
        if atoms is None or not np.any(atoms):
            return _log_density(self.estimate, x)
        absent, logs = (x == 0) & np.asarray(atoms), np.zeros(x.shape[:-1])
        for gone in np.unique(absent.reshape(-1, x.shape[-1]), axis=0):
            if not gone.all():
                rows = (absent == gone).all(axis=-1)
                logs[rows] = self.marginal(np.flatnonzero(~gone).tolist()).logpdf(x[rows][:, ~gone])
        return namespace(x)[0].asarray(logs)

    def marginal(self, columns: Sequence[int]) -> Start:
        return as_start(self.estimate.marginal([int(column) for column in columns]))

    def sample(self, rng: np.random.Generator, size: int) -> Float[np.ndarray, "size d"]:
        return self.estimate.law.sample(rng, size)

    def independent(self) -> Start:
        marginals = map(self.estimate.marginal, range(len(self.kinds)))
        return Independent(tuple(map(EstimateMargin, marginals)))

    def moments(self) -> Moments:
        return self.estimate.law.moments()
