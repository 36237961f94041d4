"""The result of an automatic fit, and its components that are not product-kernel estimates."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from jaxtyping import Float

from bayes_orthant.errors import OptionError
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.estimate.named import atoms_of
from bayes_orthant.laws.base import Law
from bayes_orthant.laws.mixture import Mixture
from bayes_orthant.starts import Start

# The probability kept for what no component reaches, so that held-out logs stay finite.
RESERVE = 1e-10
_COMPONENTS_SHOWN = 4
_LONGEST_START = 100  # characters, past which only its name is shown


@dataclass(frozen=True, eq=False, repr=False)
class ModelEstimate(Estimate):
    """A parametric law, a finite mixture, or a kernel estimate with a full matrix.

    Attributes:
        model: the law.
        label: what it is, in a phrase.
        start: the start that it equals or is built on, if any.
        widths: a full-matrix kernel's bandwidths: its standard deviations in normal scores.
    """

    model: Law
    label: str
    start: Start | None = None
    widths: Float[np.ndarray, " d"] | None = None

    @property
    def law(self) -> Law:
        return self.model

    @property
    def atoms(self) -> tuple[bool, ...]:
        return atoms_of(self.data)

    @property
    def bandwidths(self) -> Float[np.ndarray, " d"]:
        if self.widths is None:
            raise _NoBandwidths(
                f"This component, {self.label}, is parametric: it has no bandwidths."
            )
        return self.widths.copy()

    def describe(self) -> list[str]:
        return [f"{self.label}, from {self.data.size:,.0f} observations", *self._describe_data()]


class _NoBandwidths(OptionError, AttributeError):
    """Also an AttributeError, so that `hasattr` tells kernel components from parametric ones."""


Member = ModelEstimate | KernelEstimate
"""An estimate that has a `label`."""


@dataclass(frozen=True, eq=False, repr=False)
class Altered(Estimate):
    """A member whose law has been put through a map. It keeps the member's other facts."""

    member: Member

    @property
    def label(self) -> str:
        return self.member.label

    @property
    def atoms(self) -> tuple[bool, ...]:
        return self.member.atoms

    @property
    def start(self) -> Start | None:
        return self.member.start

    @property
    def bandwidths(self) -> Float[np.ndarray, " d"]:
        return self.member.bandwidths

    @property
    def normalizing_error(self) -> float:
        return self.member.normalizing_error

    def describe(self) -> list[str]:
        return [f"{self.label}, from {self.data.size:,.0f} observations", *self._describe_data()]


@dataclass(frozen=True, eq=False, repr=False)
class Average(Estimate):
    """A weighted average of estimates, heaviest first.

    Attributes:
        kernel: `kernel_component`, or the work of finding it.
        candidates: how many estimates were scored.
        best_start: `start`, or the work of finding it.
        reserve: a law that reaches every pattern, count and value past an edge, if one is needed.
        binned: whether many points at once are evaluated by interpolation.
    """

    weights: Float[np.ndarray, " k"]
    members: tuple[Member, ...]
    kernel: KernelEstimate | partial[KernelEstimate]
    candidates: int
    best_start: Start | partial[Start | None] | None = None
    reserve: Law | None = None
    binned: bool = False

    @cached_property
    def kernel_component(self) -> KernelEstimate:
        """The heaviest product-kernel member, or the best such candidate if none has weight."""
        return self.kernel() if isinstance(self.kernel, partial) else self.kernel

    @cached_property
    def _start(self) -> Start | None:
        return self.best_start() if isinstance(self.best_start, partial) else self.best_start

    @property
    def start(self) -> Start | None:
        """The family with the best score, or None if none could be fitted."""
        return self._start

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"kernel": self.kernel_component, "best_start": self.start}

    @cached_property
    def law(self) -> Law:
        law = Mixture(self.weights, tuple(member.law for member in self.members))
        if self.reserve is None:
            return law
        return Mixture(np.array([1 - RESERVE, RESERVE]), (law, self.reserve))

    @property
    def components(self) -> list[tuple[float, Estimate]]:
        return list(zip(self.weights.tolist(), self.members, strict=True))

    @property
    def atoms(self) -> tuple[bool, ...]:
        return self.members[0].atoms

    @property
    def bandwidths(self) -> Float[np.ndarray, " d"]:
        return self.kernel_component.bandwidths

    @property
    def normalizing_error(self) -> float:
        return float(self.weights @ [member.normalizing_error for member in self.members])

    def describe(self) -> list[str]:
        shown = list(zip(self.weights, self.members, strict=True))[:_COMPONENTS_SHOWN]
        lines = [f"  {weight:4.0%}  {member.label}" for weight, member in shown]
        if hidden := len(self.members) - len(shown):
            lines.append(f"  {self.weights[len(shown) :].sum():4.0%}  in {hidden} more")
        start = "none could be fitted" if self.start is None else self.start.describe()
        if self.start is not None and len(start) > _LONGEST_START:
            start = self.start.name
        return [
            f"Automatic estimate from {self.data.size:,.0f} observations",
            *self._describe_data(),
            f"Average of {len(self.members)} of {self.candidates} candidates, "
            "weighted by their scores:",
            *lines,
            f"Best simple model: {start}",
            f"Bandwidths refer to: {self.kernel_component.label}",
        ]
