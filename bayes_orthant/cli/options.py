"""From flags to the data and the keywords of the library's functions."""

import csv
import re
import warnings
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import bayes_orthant as bo
from bayes_orthant.cli.limits import censored
from bayes_orthant.data.options import listing, position
from bayes_orthant.data.table import as_table
from bayes_orthant.data.weights import SurveyWeights
from bayes_orthant.errors import OptionError
from bayes_orthant.io.tables.files import as_key, read_table
from bayes_orthant.io.tables.sources import Source

Keywords = dict[str, Any]
Value = float | str | None
Ends = tuple[Value, Value]

_FILE_FLAGS = ("delimiter", "decimal", "thousands", "encoding", "header", "sheet")
_LIMITS = ("event", "upper", "detected", "entry", "cutoff")
_ROLES = ("weights", "survey_weights", "by", *_LIMITS)


def file_keywords(args: Namespace) -> Keywords:
    """The options of `read_table`."""
    keywords = {flag: getattr(args, flag, None) for flag in _FILE_FLAGS}
    return keywords | {"na_values": _na_values(getattr(args, "na_values", None) or [])}


def listed(text: str) -> list[str]:
    """The items of a flag's value. One with a comma in it is in double quotes."""
    return [item.strip() for item in next(csv.reader([text]), [])]


def read_data(args: Namespace, source: Source) -> tuple[pd.DataFrame, Keywords]:
    """The columns to analyse, and the keywords that describe them, the data first."""
    roles: Keywords = {role: column for role in _ROLES if (column := getattr(args, role, None))}
    markers = {}
    for role in roles.keys() & {"event", "detected"}:
        roles[role], _, markers[role] = roles[role].partition("=")
    if roles.keys() >= {"weights", "survey_weights"}:
        raise OptionError("--weights are frequencies and --survey-weights are not. Give one.")
    columns = args.columns
    if columns is not None and roles:
        columns = [name for name in listed(columns) if name not in roles.values()]
        columns += roles.values()
        roles = {role: k - len(roles) for k, role in enumerate(roles)}
    with warnings.catch_warnings():
        if "detected" in roles:  # The notice would only advise what has been done.
            warnings.filterwarnings("ignore", ".*--detected")
        frame = read_table(source, columns=columns, **file_keywords(args))
    names = list(frame.columns)
    roles = {
        role: names[position(as_key(c, names), names, _flag(role))] for role, c in roles.items()
    }
    own = {role: frame[name] for role, name in roles.items()}
    frame = frame.drop(columns=list(roles.values()))
    if "detected" in roles:
        frame.attrs["notes"] = [note for note in frame.attrs["notes"] if "--detected" not in note]
    if frame.columns.empty:
        raise OptionError(
            f"{_flag(list(roles)[-1])} names the only column. Give a column of data too."
        )
    table = as_table(frame)
    if limiting := [role for role in own if role in _LIMITS]:
        if frame.shape[1] > 1 and args.columns is None:
            raise OptionError(
                f"{_flag(limiting[0])} is for one column, but there are {listing(frame.columns)}. "
                "Name it first in --columns, followed by any others to fit with it."
            )
        first = censored(frame.iloc[:, 0], own, markers).column()
        table = replace(table, columns=(first, *table.columns[1:]))
    keywords = {
        "data": table,
        "kinds": by_column(args.kinds or "auto", list(frame.columns)),
        "weights": SurveyWeights(own["survey_weights"])
        if "survey_weights" in own
        else own.get("weights"),
        "missing": args.missing,
    }
    return frame, keywords | ({"by": own["by"]} if "by" in own else {})


def _flag(role: str) -> str:
    return f"--{role.replace('_', '-')}"


def _na_values(given: list[str]) -> list[str] | dict[str, list[str]]:
    items = [item for text in given for item in listed(text)]
    pairs = [item.rpartition("=") for item in items if re.fullmatch(r".*[^<>]=.+", item)]
    if pairs and len(pairs) < len(items):
        raise OptionError(
            "--na-values takes values for all columns or COLUMN=VALUE pairs, not both."
        )
    by_name = {name: [code for own, _, code in pairs if own == name] for name, _, _ in pairs}
    return by_name or items


def model_keywords(args: Namespace, names: list[str]) -> Keywords:
    """The options of `fit` that the flags name, over the paper's recipe if that is asked for."""
    given = {flag: getattr(args, flag) for flag in ("zeros", "method", "max_ratio", "normalize")}
    keywords = {flag: value for flag, value in given.items() if value is not None}
    for flag in ("kernel", "start", "bandwidth"):
        if getattr(args, flag) is not None:
            keywords[flag] = by_column(getattr(args, flag), names)
    if args.bounds:
        text = ",".join(args.bounds)
        keywords["bounds"] = _value(text) if text in ("auto", "none") else bounds(text, names)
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


def bounds(text: str, names: list[str]) -> Ends | list[Ends] | dict[str | int, Ends]:
    """One pair of bounds, a list or a dict of them, as `fit` takes them.

    >>> bounds("0,100", ["a"]), bounds("share=0:1,age=50:", ["age", "share"])
    ((0.0, 100.0), {'share': (0.0, 1.0), 'age': (50.0, None)})
    """
    end = r"\s*(-?[\d.]+(?:e[-+]?\d+)?|none|inf|)\s*"
    column = "([^=]+)=" if "=" in text else "()"
    pair = re.compile(rf"{column}{end}[,:]{end}(?:,|$)", re.I)
    found = pair.findall(text)
    words = [[_value(word or "none") for word in ends] for _, *ends in found]
    if not found or pair.sub("", text) or any(isinstance(w, str) for ends in words for w in ends):
        raise OptionError(
            f"--bounds takes LOW,HIGH, as in 0,100 or 50,none, or pairs such as {names[0]}=0:1, "
            f"not {text!r}."
        )
    ends = [(low, None if high == np.inf else high) for low, high in words]
    if "=" in text:
        return {as_key(name, names): own for (name, *_), own in zip(found, ends, strict=True)}
    return ends if len(ends) > 1 else ends[0]


def _value(text: str) -> Value:
    try:
        return float(text)
    except ValueError:
        word = text.strip().lower().replace("-", "_")
        return None if word == "none" else word
