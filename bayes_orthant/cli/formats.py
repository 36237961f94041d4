"""Results as strict JSON, and tables as CSV that is safe to open in a spreadsheet."""

import json
import math
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from bayes_orthant.analyses.uncertainty.answers import Answers
from bayes_orthant.cli import console
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.starts import Start

_MOST_BANDWIDTHS = 100_000
_ROWS_AT_ONCE = 50_000
# The members of each kind of result that its record holds.
_MEMBERS = {
    "Diagnosis": "verdict p_value paper_verdict percent_inside gain replicates notes finding "
    "departures",
    "Departure": "column where observed expected",
    "BandwidthCheck": "passed failures closed_form_error rank_limit z_limit r_hat_limit notes "
    "table",
    "Families": "best table default notes",
    "Indexes": "gdi mdi gvi mvi rdi rvi columns size reference level notes table",
}


def as_json(result: object) -> str:
    """JSON in ASCII, with null for a number that is not finite.

    >>> json.loads(as_json({"logpdf": np.array([-1.5, -np.inf])}))
    {'logpdf': [-1.5, None]}
    """
    return json.dumps(_plain(result), indent=2, allow_nan=False) + "\n"


def record(result: object) -> dict[str, object]:
    """What is told of a result. A large sample's bandwidths for each observation are left out."""
    if isinstance(result, Start):
        return {"name": result.name, "parameters": result.parameters}
    if isinstance(result, Estimate):
        return {
            "observations": result.data.size,
            "dropped": result.data.dropped,
            "columns": result.columns,
            "kinds": result.kinds,
            "bounds": result.bounds,
            "point_masses": result.point_masses,
            "start": result.start,
            "bandwidths": result.bandwidths if result.bandwidths.size <= _MOST_BANDWIDTHS else None,
            "component_weights": [weight for weight, _ in result.components],
            "summary": repr(result),
        }
    if isinstance(result, Answers):
        return {"answers": result.table, "differences": result.differences, "notes": result.notes}
    members = {name: getattr(result, name) for name in _MEMBERS[type(result).__name__].split()}
    return {name: member() if callable(member) else member for name, member in members.items()}


def _plain(value: object) -> object:
    if isinstance(value, Start | Estimate) or type(value).__name__ in _MEMBERS:
        value = record(value)
    elif isinstance(value, pd.DataFrame):
        value = value.reset_index(drop=value.index.name is None).to_dict("records")
    elif isinstance(value, pd.Series) and value.index.dtype.kind not in "iu":
        value = value.to_dict()
    elif isinstance(value, np.ndarray | np.generic | pd.Series):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def print_table(table: pd.DataFrame, instead: object | None) -> None:
    """Print a table as CSV, or else what stands for it as JSON."""
    console.write(as_csv(table) if instead is None else [as_json(instead)], "utf-8")


def as_cell(label: object) -> object:
    """A label as it is, or behind an apostrophe if a spreadsheet would take it for a formula."""
    if isinstance(label, int | float | np.number | np.bool_):
        return label
    text = str(label)
    risky = text.lstrip().startswith(tuple("=+-@＝＋－＠")) or text.startswith(("\t", "\r"))
    return f"'{text}" if risky else text


def as_csv(table: pd.DataFrame) -> Iterator[str]:
    """The table's text, some rows at a time. Numbers keep all their digits."""
    header = [as_cell(name) for name in table.columns]
    for first in range(0, max(len(table), 1), _ROWS_AT_ONCE):
        rows = table.iloc[first : first + _ROWS_AT_ONCE].copy()
        for j, dtype in enumerate(rows.dtypes):
            if dtype.kind not in "biuf":
                rows.isetitem(j, rows.iloc[:, j].map(as_cell))
        yield rows.to_csv(index=False, header=header if first == 0 else False, lineterminator="\n")
