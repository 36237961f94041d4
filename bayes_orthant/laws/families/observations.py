"""Weighted samples of one column, with the summaries that the families' fits share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from bayes_orthant.numerics.arrays import Real, floats, is_traced, namespace
from bayes_orthant.numerics.newton import Objective, maximise
from bayes_orthant.numerics.special import log_ratio


def as_floats(values: ArrayLike, weights: ArrayLike | None) -> Float[np.ndarray, "..."]:
    """Values to fit to: JAX's, in their own dtype, if anything is traced; else NumPy's doubles."""
    if is_traced((values, weights)):
        return cast(np.ndarray, floats(jnp.asarray(values))[0])
    return np.asarray(values, float)


@dataclass(frozen=True, eq=False)
class Observations:
    """b samples side by side.

    Attributes:
        x: the values; a cell of weight 0 holds a copy of another.
        shares: the weights, which sum to 1 in each sample.
        faults: for each thing that can stand in the way of a fit, the samples in which it does.
        batch: the shape that the b samples came in.
        least_gain: of mean log likelihood, under which a search stops; 0 for the exact maximum.
    """

    x: Float[np.ndarray, "b n"]
    shares: Float[np.ndarray, "b n"]
    faults: dict[str, Bool[np.ndarray, " b"]]
    batch: tuple[int, ...]
    least_gain: float

    @classmethod
    def of(
        cls, values: ArrayLike, weights: ArrayLike | None = None, least_gain: float = 0.0
    ) -> "Observations":
        """Samples along the last axis."""
        x = as_floats(values, weights)
        xp, _ = namespace(x)
        x = xp.atleast_1d(x)
        x, w = xp.broadcast_arrays(x, xp.asarray(1.0 if weights is None else weights, x.dtype))
        batch = x.shape[:-1]
        x, w = (array.reshape(math.prod(batch), x.shape[-1]) for array in (x, w))
        used = w > 0
        high = xp.where(used, x, -np.inf).max(-1, initial=-np.inf)
        x = xp.where(used, x, high[:, None])
        low = x.min(-1, initial=np.inf)
        faults = {
            "bad weights": ~((w >= 0) & (w < np.inf)).all(-1),
            "empty": ~used.any(-1),
            "bad values": ~(low >= 0) | xp.isinf(high),
            "fractions": (x != xp.floor(x)).any(-1),
            "only zeros": high == 0,
            "zeros": low == 0,
            "constant": high - low <= 1e-12 * high,
        }
        return cls(x, w / w.sum(-1, keepdims=True), faults, batch, least_gain)

    @property
    def xp(self) -> ModuleType:
        return namespace(self.x)[0]

    def average(self, values: Real) -> Float[np.ndarray, " b"]:
        return self.xp.vecdot(self.shares, values)

    def maximise(
        self,
        objective: Objective,
        guesses: ArrayLike,
        bounds: Sequence[tuple[float, float]],
        *arrays: Float[np.ndarray, "b ..."],
    ) -> Float[np.ndarray, "b p"]:
        return maximise(objective, guesses, bounds, *arrays, least_gain=self.least_gain)

    @cached_property
    def found(self) -> list[str]:
        """The faults that some sample has."""
        return [fault for fault, samples in self.faults.items() if samples.any()]

    @cached_property
    def mean(self) -> Float[np.ndarray, " b"]:
        return self.average(self.x)

    @cached_property
    def relative(self) -> Float[np.ndarray, "b n"]:
        """x/mean − 1."""
        return (self.x - self.mean[:, None]) / self.mean[:, None]

    @cached_property
    def standard_logs(self) -> tuple[Float[np.ndarray, "b ..."], ...]:
        """(t, centre, spread) with x = centre·exp(spread·t), and t of mean 0 and variance 1."""
        xp = self.xp
        rough = xp.exp(self.average(xp.log(self.x)))
        logs = xp.asarray(log_ratio(self.x, rough[:, None]))
        mean = self.average(logs)
        logs = logs - mean[:, None]
        spread = xp.sqrt(self.average(logs * logs))
        return logs / spread[:, None], rough * xp.exp(mean), spread
