"""Several families fitted to one column, which is checked and summarised only once."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from bayes_orthant.data.cells import Cells
from bayes_orthant.errors import FitError
from bayes_orthant.laws.families.margin import Margin
from bayes_orthant.laws.families.observations import Observations
from bayes_orthant.numerics.arrays import quiet

_NATS = 0.02  # A search stops when so little is left to gain: enough to compare families.
_HOPELESS = 50.0  # nats behind the best family
_FEWEST_TO_RULE_OUT = 1000  # With fewer rows few families are so far behind.
_MOST_BLUR = 0.05  # Past it the cells' midpoints say too little to rule a family out.

M = TypeVar("M", bound=Margin)


@quiet
def best_margins(
    families: Sequence[type[M]], values: Float[np.ndarray, "n d"], cells: Float[np.ndarray, "n d"]
) -> list[M]:
    """For each column, the family whose log likelihood less its parameters is highest."""
    data = Observations.of(values.T, cells.T)
    fits = [family.fit_observations(data) for family in families]
    best = np.zeros(values.shape[1], int)
    if len(fits) > 1:
        scores = [(cells * fit.logpdf(data.x.T)).sum(axis=0) - fit.n_parameters for fit in fits]
        best = np.argmax(scores, axis=0)
    return [
        families[k]._unchecked(*(value[j, ...] for value in fits[k].parameters.values()))
        for j, k in enumerate(best)
    ]


@quiet
def fit_margins_to_cells(families: Sequence[type[Margin]], cells: Cells) -> list[Margin]:
    """`Margin.fit_cells` for each of some families of one kind, but for those that have no fit.

    One that is hopeless keeps its quick fit to the midpoints of narrow cells.
    """
    n = max(len(cells), cells.weights.sum(), 1)
    data = Observations.of_cells(cells, families[0].kind != "continuous")
    data = replace(data, least_gain=_NATS / n)
    if data.cells is None or n < _FEWEST_TO_RULE_OUT or not (blur := data.blur()) < _MOST_BLUR:
        return _fits(families, data)
    quick = _fits(families, replace(data, cells=None))
    scores = np.array([cells.log_likelihoods(law) @ cells.weights for law in quick])
    hopeless = scores < scores.max(initial=-np.inf) - _HOPELESS - n * blur
    pairs = zip(quick, hopeless, strict=True)
    return [fit for law, stays in pairs for fit in ([law] if stays else _fits([type(law)], data))]


def _fits(families: Sequence[type[Margin]], data: Observations) -> list[Margin]:
    fits = []
    for family in families:
        with suppress(FitError):
            fits.append(family.fit_observations(data))
    return fits
