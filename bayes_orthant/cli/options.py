"""From flags to the data and the keywords of the library's functions."""

import csv
import re
from argparse import Namespace
from typing import Any

import pandas as pd

import bayes_orthant as bo
from bayes_orthant.data.options import position
from bayes_orthant.errors import OptionError
from bayes_orthant.io.tables.files import as_key, read_table
from bayes_orthant.io.tables.sources import Source

Keywords = dict[str, Any]
Value = float | str | None

_FILE_FLAGS = ("delimiter", "decimal", "thousands", "encoding", "header", "sheet")


def file_keywords(args: Namespace) -> Keywords:
    """The options of `read_table`."""
    return {flag: getattr(args, flag, None) for flag in _FILE_FLAGS}


def read_data(args: Namespace, source: Source) -> tuple[pd.DataFrame, Keywords]:
    """The table's columns, less that of the weights, and the keywords that describe them."""
    columns, weights = args.columns, args.weights
    if columns is not None and weights is not None:
        listed = [name.strip() for name in next(csv.reader([columns]), [])]
        columns, weights = [*(name for name in listed if name != weights), weights], -1
    frame = read_table(source, columns=columns, **file_keywords(args))
    if weights is not None:
        names = list(frame.columns)
        weights = frame.pop(names[position(as_key(weights, names), names, "--weights")])
        if frame.columns.empty:
            raise OptionError("--weights names the only column. Give a column of data too.")
    kinds = by_column(args.kinds or "auto", list(frame.columns))
    return frame, {"kinds": kinds, "weights": weights, "missing": args.missing}


def model_keywords(args: Namespace, names: list[str]) -> Keywords:
    """The options of `fit` that the flags name, over the paper's recipe if that is asked for."""
    given = {flag: getattr(args, flag) for flag in ("zeros", "method", "max_ratio", "normalize")}
    keywords = {flag: value for flag, value in given.items() if value is not None}
    for flag in ("kernel", "start", "bandwidth"):
        if getattr(args, flag) is not None:
            keywords[flag] = by_column(getattr(args, flag), names)
    if not args.paper:
        return keywords
    recipe = {"kernel": "gamma", "start": "exponential", "bandwidth": bo.AdaptiveBayes(beta=1)}
    return recipe | {"zeros": "kernel", "normalize": False} | keywords


def by_column(text: str, names: list[str]) -> Value | list[Value] | dict[str | int, Value]:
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
    return {as_key(name, names): _value(value) for name, value in re.findall(pair, text)}


def _value(text: str) -> Value:
    try:
        return float(text)
    except ValueError:
        word = text.strip().lower().replace("-", "_")
        return None if word == "none" else word
