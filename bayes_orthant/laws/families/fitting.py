"""Several families fitted to one column, which is checked and summarised only once."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from bayes_orthant.data.cells import Cells
from bayes_orthant.errors import FitError
from bayes_orthant.laws.families.margin import Margin
from bayes_orthant.laws.families.observations import Observations
from bayes_orthant.numerics.arrays import quiet

_NATS = 0.02  # A search stops when so little is left to gain: enough to compare families.


@quiet
def fit_margins_to_cells(families: Sequence[type[Margin]], cells: Cells) -> list[Margin]:
    """`Margin.fit_cells` for each of some families of one kind, but for those that have no fit."""
    data = Observations.of_cells(cells, families[0].kind != "continuous")
    data, fits = replace(data, least_gain=_NATS / max(len(cells.lower), cells.weights.sum(), 1)), []
    for family in families:
        with suppress(FitError):
            fits.append(family.fit_observations(data))
    return fits
