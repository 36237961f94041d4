"""Several families fitted to one column, which is checked and summarised only once."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from bayes_orthant.data.cells import Cells
from bayes_orthant.data.kinds import KINDS
from bayes_orthant.errors import FitError
from bayes_orthant.laws.families.margin import Margin
from bayes_orthant.laws.families.observations import Observations
from bayes_orthant.laws.families.recorded import Recorded
from bayes_orthant.numerics.arrays import quiet

_NATS = 0.02  # A search stops when so little is left to gain: enough to compare families.


@quiet
def fit_margins(
    families: Iterable[type[Margin]], values: ArrayLike, weights: ArrayLike | None = None
) -> list[Margin]:
    """`Margin.fit` for each family, leaving out those that have no fit."""
    data, fits = Observations.of(values, weights, _least_gain(values, weights)), []
    for family in families:
        with suppress(FitError):
            fits.append(family.fit_observations(data))
    return fits


@quiet
def fit_margins_to_cells(families: Iterable[type[Margin]], cells: Cells) -> list[Margin]:
    """`Margin.fit_cells` for each family, leaving out those that have no fit."""
    gain = _least_gain(cells.lower, cells.weights)
    recorded = {kind: Recorded(cells, kind != "continuous", gain) for kind in KINDS}
    fits = []
    for family in families:
        with suppress(FitError):
            fits.append(family.fit_recorded(recorded[family.kind]))
    return fits


def _least_gain(values: ArrayLike, weights: ArrayLike | None) -> float:
    return _NATS / max(np.size(values), 1 if weights is None else np.sum(np.asarray(weights)), 1)
