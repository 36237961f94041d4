"""The sample and its columns, as format 1 names them."""

from bayes_orthant.data.censored import Censored
from bayes_orthant.data.sample import Sample
from bayes_orthant.data.schema import Schema
from bayes_orthant.data.support import Support
from bayes_orthant.io.saved.part import Part

_SAMPLE = "schema values weights dropped notes reasons kept censored"


def _by_column(censored: Censored | None) -> dict[int, Censored]:
    return {} if censored is None else {0: censored}


PARTS = {
    "data.schema": Part(
        Schema,
        lambda names, kinds, categories, named, supports=(), noise=(): Schema(
            names, kinds, categories, named, supports, noise
        ),
    ),
    "data.support": Part(
        Support, lambda bounds, piles, edges, tails: Support(bounds, piles, edges, tails)
    ),
    "data.sample": Part(
        Sample,
        lambda schema, values, weights, dropped, notes, reasons, kept, censored=None: Sample(
            schema, values, weights, dropped, notes, reasons, kept, _by_column(censored)
        ),
        lambda sample: {name: getattr(sample, name) for name in _SAMPLE.split()},
    ),
    "data.censored": Part(
        Censored,
        lambda lower, upper, entry: Censored(lower, upper, entry),
        lambda column: {"lower": column.lower, "upper": column.upper, "entry": column.entry},
    ),
}
