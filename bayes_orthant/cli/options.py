"""From flags to the data and the keywords of the library's functions."""

import csv
import re
from argparse import Namespace
from typing import Any, NamedTuple

import pandas as pd

from bayes_orthant.data.options import position
from bayes_orthant.errors import OptionError
from bayes_orthant.io.tables.files import read_table

_FILE_FLAGS = ("delimiter", "decimal", "thousands", "encoding", "header", "sheet")


class Data(NamedTuple):
    """The columns to analyse, and the keywords that say how to read them."""

    frame: pd.DataFrame
    keywords: dict[str, Any]


def file_keywords(args: Namespace) -> dict[str, Any]:
    """The options of `read_table`."""
    return {flag: getattr(args, flag, None) for flag in _FILE_FLAGS}


def read_data(args: Namespace, source: Any) -> Data:
    """The table's columns, less that of the weights."""
    columns, weights = args.columns, args.weights
    if columns is not None and weights is not None:
        listed = [name.strip() for name in next(csv.reader([columns]), [])]
        columns, weights = [*(name for name in listed if name != weights), weights], -1
    frame = read_table(source, columns=columns, **file_keywords(args))
    if weights is not None:
        names = list(frame.columns)
        weights = frame.pop(names[position(_column(weights, names), names, "--weights")])
        if frame.columns.empty:
            raise OptionError("--weights names the only column. Give a column of data too.")
    kinds = by_column(args.kinds or "auto", list(frame.columns))
    return Data(frame, {"kinds": kinds, "weights": weights, "missing": args.missing})


def model_keywords(args: Namespace, names: list[str]) -> dict[str, Any]:
    """The options of `fit` that the flags name, over the paper's recipe if that is asked for."""
    given = {flag: getattr(args, flag) for flag in ("zeros", "method", "max_ratio", "normalize")}
    keywords = {flag: value for flag, value in given.items() if value is not None}
    for flag in ("kernel", "start", "bandwidth"):
        if getattr(args, flag) is not None:
            keywords[flag] = by_column(getattr(args, flag), names)
    if not args.paper:
        return keywords
    from bayes_orthant.bandwidth import AdaptiveBayes

    recipe = {"kernel": "gamma", "start": "exponential", "bandwidth": AdaptiveBayes(beta=1)}
    return recipe | {"zeros": "kernel", "normalize": False} | keywords


def by_column(text: str, names: list[str]) -> Any:
    """One value, a list or a dict, as the library takes them.

    >>> by_column("0.5, 2", ["a", "b"]), by_column("cost, net=gamma,1=none", ["cost, net", "b"])
    ([0.5, 2.0], {'cost, net': 'gamma', 1: None})
    """
    if "=" not in text:
        values = [_value(part) for part in text.split(",")]
        return values if len(values) > 1 else values[0]
    pair = r"(.+?)=([^=,]+)(?:,|$)"
    if re.sub(pair, "", text):
        raise OptionError(f"{text!r} is not a list of COLUMN=VALUE pairs, such as {names[0]}=...")
    return {_column(name.strip(), names): _value(value) for name, value in re.findall(pair, text)}


def _column(column: Any, names: list[str]) -> Any:
    is_position = isinstance(column, str) and column not in names and column.isdecimal()
    return int(column) if is_position else column


def _value(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        word = text.strip().lower().replace("-", "_")
        return None if word == "none" else word
