"""Results as strict JSON, and tables as CSV that is safe to open in a spreadsheet."""

import json
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from bayes_orthant.diagnostic.diagnosis import Diagnosis
    from bayes_orthant.estimate.base import Estimate
    from bayes_orthant.posterior.check import BandwidthCheck
    from bayes_orthant.starts import Start
    from bayes_orthant.variability import Indexes

_MOST_BANDWIDTHS = 100_000
_ROWS_AT_ONCE = 50_000


def as_json(result: Any) -> str:
    """JSON in ASCII, with null for a number that is not finite.

    >>> json.loads(as_json({"logpdf": np.array([-1.5, -np.inf])}))
    {'logpdf': [-1.5, None]}
    """
    return json.dumps(_plain(result), indent=2, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    elif isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def as_cell(label: Any) -> Any:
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


def estimate_record(estimate: "Estimate") -> dict[str, Any]:
    """What was fitted. Bandwidths for each observation are left out of a large sample's record."""
    bandwidths = estimate.bandwidths
    return {
        "observations": estimate.data.size,
        "dropped": estimate.data.dropped,
        "columns": estimate.columns,
        "kinds": estimate.kinds,
        "start": _start_record(estimate.start),
        "bandwidths": bandwidths if bandwidths.size <= _MOST_BANDWIDTHS else None,
        "component_weights": [weight for weight, _ in estimate.components],
        "summary": repr(estimate),
    }


def diagnosis_record(diagnosis: "Diagnosis") -> dict[str, Any]:
    """Both verdicts, and what they rest on."""
    names = "verdict p_value paper_verdict percent_inside gain replicates notes"
    return _attributes(diagnosis, names) | {
        "finding": diagnosis.finding(),
        "departures": [departure._asdict() for departure in diagnosis.departures],
    }


def check_record(check: "BandwidthCheck") -> dict[str, Any]:
    """The verdict on the sampler, and a row for each bandwidth."""
    return _attributes(check, "passed closed_form_error z_limit r_hat_limit notes table")


def indexes_record(indexes: "Indexes") -> dict[str, Any]:
    """The six indexes, and a row for each with its interval."""
    names = "gdi mdi gvi mvi rdi rvi columns size reference level notes"
    return _attributes(indexes, names) | {"table": indexes.table.reset_index()}


def _start_record(start: "Start | None") -> dict[str, Any] | None:
    return None if start is None else _attributes(start, "name parameters")


def _attributes(result: Any, names: str) -> dict[str, Any]:
    return {name: getattr(result, name) for name in names.split()}
