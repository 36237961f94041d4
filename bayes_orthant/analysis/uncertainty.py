"""Pointwise bootstrap intervals for a density."""

from dataclasses import dataclass
from html import escape

import numpy as np


@dataclass(frozen=True, eq=False, repr=False)
class Intervals:
    """Pointwise intervals for a density, or for probabilities.

    Attributes:
        pdf, lower, upper: the estimate and its limits at each point; shape (m,).
        level: the nominal coverage at each point by itself.
        replicates: how many bootstrap samples stand behind the limits.
    """

    pdf: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    level: float
    replicates: int

    def __repr__(self) -> str:
        rows = [
            f"  {pdf:.4g}  [{lower:.4g}, {upper:.4g}]"
            for pdf, lower, upper in zip(self.pdf[:8], self.lower, self.upper, strict=False)
        ]
        more = [f"  and {len(self.pdf) - len(rows):,} more"] * (len(self.pdf) > len(rows))
        heading = f"Density with pointwise {100 * self.level:g}% bootstrap intervals"
        return "\n".join([heading, *rows, *more])

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"
