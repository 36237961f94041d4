"""A column's rounding as a rule, by which new values can be recorded as its own were."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bayes_orthant.data.recording.steps import Lattice

Values = Float[np.ndarray, "*m"]

_SLACK = 0.01  # in steps: a lattice is not known more closely


class Rounding(NamedTuple):
    """Cells that end at `end`, `end` + `step` and so on; a step of 0 keeps values exact.

    Attributes:
        short: how far the value that is written falls short of its cell's end.
        least: the least value that is written.
        cut: what lies under this would round to 0, and so is not among the positive values.
    """

    step: float = 0.0
    end: float = 0.0
    short: float = 0.0
    least: float = float(np.finfo(float).tiny)
    cut: float = 0.0

    @staticmethod
    def on(lattice: Lattice, upward: float, lowest: float) -> "Rounding":
        """The rounding to a lattice, in a column whose positive cells start at `lowest`."""
        step, short = lattice.step, lattice.step * (1 - upward) / 2
        end = (lattice.offset + short - _SLACK * step) % step + _SLACK * step
        if end - short > _SLACK * step:
            return Rounding(step, end, short, end - short)
        return Rounding(step, end, short, end / 2, end if lowest > end / 2 else 0.0)

    def end_of(self, x: Values) -> Values:
        """The upper end of the cell that holds x."""
        if not self.step:
            return x
        return self.end + self.step * np.ceil((x - self.end) / self.step - 1e-6).clip(0)

    def bounds(self, x: Values) -> tuple[Values, Values]:
        """The cell (lower, upper] that holds x."""
        if not self.step:
            return x, x
        upper = self.end_of(x)
        return np.where(upper > self.end, upper, 0) - self.step, upper

    def record(self, x: Values) -> Values:
        """What is written down for x."""
        return np.maximum(self.end_of(x) - self.short, self.least)


WHOLE_NUMBERS = Rounding(step=1.0, end=0.5, short=0.5, least=0.0)
