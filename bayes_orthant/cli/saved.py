"""The commands `sample` and `evaluate`: draws and answers from a saved estimate."""

import io
from argparse import Namespace
from contextlib import suppress

import numpy as np
import pandas as pd
from jaxtyping import Float

import bayes_orthant as bo
from bayes_orthant.cli.formats import as_cell, print_table
from bayes_orthant.cli.options import file_keywords, listed
from bayes_orthant.data.columns import as_float
from bayes_orthant.data.options import choice, listing, position
from bayes_orthant.data.schema import Schema
from bayes_orthant.errors import DataWarning, FileError, OptionError, warn
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.io.tables.files import Columns, as_key, read_table
from bayes_orthant.io.tables.sources import read_source, reading
from bayes_orthant.io.tables.spelling import tidy

Answers = dict[str, Float[np.ndarray, " m"]]

_VALUES = ("pdf", "logpdf", "cdf", "sf")


def sample(args: Namespace) -> int:
    """Independent draws from a saved estimate, a row each."""
    estimate = bo.load(args.saved)
    draws = pd.DataFrame(estimate.sample(args.size, args.seed)).set_axis(estimate.columns, axis=1)
    print_table(draws, dict(draws.items()) if args.json else None)
    return 0


def evaluate(args: Namespace) -> int:
    """A row for each point with its answers; without points, a row for each quantile."""
    levels = [] if args.quantiles is None else _probabilities(args.quantiles, "--quantiles")
    args.intervals = args.intervals or args.level is not None
    (args.level,) = _probabilities("0.95" if args.level is None else str(args.level), "--level")
    valued = args.values != "pdf,logpdf"
    predicts = args.predict is not None or bool(levels)
    if args.file is None and (args.predict or valued):
        raise OptionError("Give a file of POINTS, or only --quantiles, as in --quantiles 0.5,0.95.")
    if predicts and valued:
        raise OptionError(
            "--values cannot go with --predict or --quantiles. Run the command twice."
        )
    wanted = [choice(word, _VALUES, "--values") for word in listed(args.values)]
    estimate = bo.load(args.saved)
    if args.file is None:
        table = _quantiles(args, estimate, levels or [0.5, 0.9, 0.99])
        print_table(table, dict(table.items()) if args.json else None)
        return 0
    if predicts:
        points, answers = _predictions(args, estimate, levels)
    else:
        points = _read_points(args, estimate.schema)
        answers = _values(args, estimate, points, wanted)
    table = pd.concat([points, pd.DataFrame(answers)], axis=1)
    print_table(table, {"points": dict(points.items()), **answers} if args.json else None)
    return 0


def _probabilities(text: str, flag: str) -> list[float]:
    levels = [as_float(word) for word in listed(text)]
    if not levels or not all(0 < level < 1 for level in levels):
        raise OptionError(f"{flag} takes probabilities between 0 and 1, as in 0.9, not {text!r}.")
    return levels


def _values(
    args: Namespace, estimate: Estimate, points: pd.DataFrame, wanted: list[str]
) -> Answers:
    answers = {}
    for name in wanted:
        if args.missing == "keep" and name.endswith("pdf"):
            logs = estimate.logpdf(points, "keep")
            answers[name] = logs if name == "logpdf" else np.exp(logs)
        else:
            answers[name] = getattr(estimate, name)(points)
        if args.intervals:
            of = name.removeprefix("log")
            found = bo.intervals(estimate, points, args.level, seed=args.seed, of=of)
            ends = np.array([found.lower, found.upper])
            with np.errstate(divide="ignore"):
                answers[f"{name}_lower"], answers[f"{name}_upper"] = (
                    ends if of == name else np.log(ends)
                )
    return answers


def _quantiles(args: Namespace, estimate: Estimate, levels: list[float]) -> pd.DataFrame:
    """Those of each column of numbers by itself, each beside the column's mean."""
    kinds, parts = dict(zip(estimate.columns, estimate.kinds, strict=True)), []
    for name in [name for name in kinds if kinds[name] != "categorical"]:
        margin = estimate.marginal(name)
        part = pd.DataFrame({"column": name, "level": levels, "quantile": margin.ppf(levels)})
        if args.intervals:
            found = bo.intervals(margin, levels, args.level, seed=args.seed, of="ppf")
            part = part.assign(lower=found.lower, upper=found.upper)
        part["mean"] = float(margin.mean())
        if args.intervals:
            found = bo.intervals(margin, None, args.level, seed=args.seed, of="mean")
            part = part.assign(mean_lower=float(found.lower), mean_upper=float(found.upper))
        parts.append(part)
    if not parts:
        raise OptionError("--quantiles is for numbers, and this estimate is of categories.")
    return pd.concat(parts, ignore_index=True)


def _predictions(
    args: Namespace, estimate: Estimate, levels: list[float]
) -> tuple[pd.DataFrame, Answers]:
    """The points, and one column's mean, quantiles and central interval given each."""
    names = list(estimate.columns)
    if len(names) == 1:
        raise OptionError(
            f"The estimate has only the column {names[0]!r}, so there is nothing to predict it "
            "from. For its own quantiles, give --quantiles without POINTS."
        )
    known = list(range(len(names)))
    if args.predict is not None:
        known.remove(position(as_key(args.predict, names), names, "--predict"))
    given = _read_points(args, estimate.schema.select(known), some=True)
    if args.predict is not None:
        absent = [name for j, name in enumerate(names) if j not in known]
    elif len(absent := [name for name in names if name not in given]) != 1:
        raise OptionError(
            f"Name the column to predict with --predict: one of {listing(absent or names)}."
        )
    asked = {f"q{level:g}": level for level in levels}
    if args.intervals:
        asked |= {"lower": (1 - args.level) / 2, "upper": (1 + args.level) / 2}
    answers = {"mean": estimate.predict(given, absent[0], missing=args.missing)}
    if asked:
        quantiles = estimate.predict(given, absent[0], list(asked.values()), args.missing)
        answers |= dict(zip(asked, quantiles.T, strict=True))
    return given, {f"{absent[0]}_{name}": values for name, values in answers.items()}


def _read_points(args: Namespace, schema: Schema, some: bool = False) -> pd.DataFrame:
    """The file's points under the schema's names. If `some`, it need not have every column."""
    points = _read_columns(args, schema, some)
    for name, labels in zip(schema.names, schema.categories, strict=True):
        if labels is not None and name in points:
            points[name] = _as_labels(points[name], labels)
    return points


def _read_columns(args: Namespace, schema: Schema, some: bool) -> pd.DataFrame:
    """The estimate's columns: by name if the file has their names, else all of it in order."""
    with reading(args.file):
        content = read_source(args.file)  # Once, since it may be a pipe.

    def read(columns: Columns | None, **more: bool) -> pd.DataFrame:
        file = io.StringIO(content) if isinstance(content, str) else io.BytesIO(content)
        file.name = args.file
        keywords: dict = file_keywords(args) | more
        return read_table(file, columns=columns, **keywords)

    def named(names: tuple[str, ...]) -> pd.DataFrame | None:
        # `sample` writes a name that looks like a formula behind an apostrophe.
        for spelt in dict.fromkeys([names, tuple(str(as_cell(name)) for name in names)]):
            with suppress(OptionError, FileError):
                points = read(spelt, header=True)
                if list(points.columns) == list(map(tidy, spelt)):
                    return points.set_axis(names, axis=1)
        return None

    if args.header is not False and args.columns is None:
        if (points := named(schema.names)) is not None:
            return points
        found = [named((name,)) for name in schema.names] if some else []
        if any(column is not None for column in found):
            return pd.concat(found, axis=1)
    points = read(args.columns)
    if some and set(points.columns) <= set(schema.names):
        return points
    by_position = [f"x{j}" for j in range(len(schema.names))]
    in_order = args.columns or by_position in (list(points.columns), list(schema.names))
    if not in_order or points.shape[1] != len(by_position):
        lacks_one = len(set(schema.names) - set(points.columns)) == 1 < len(schema.names)
        raise OptionError(
            f"The points have the columns {listing(points.columns)}, but the estimate needs "
            f"{listing(schema.names)}. Name them so, or list them in that order with --columns."
            + (" To predict the one that is absent, name it with --predict." if lacks_one else "")
        )
    return points.set_axis(schema.names, axis=1)


def _as_labels(cells: pd.Series, labels: tuple[object, ...]) -> pd.Series:
    """The categories that a file's cells spell, whatever their type."""
    spelt: dict[object, object] = {}
    for label in labels:
        spelt |= {str(label).strip(): label, as_cell(label): label}
        spelt.setdefault(as_float(label), label)
    found = cells.astype(object).map(lambda cell: spelt.get(cell, spelt.get(str(cell), cell)))
    if unknown := list(dict.fromkeys(found[~found.isin(labels)].dropna())):
        warn(
            f"Column {cells.name!r} has categories that the estimate has not seen, and so "
            f"probability 0: {listing(unknown, most=5)}.",
            DataWarning,
        )
    return found
