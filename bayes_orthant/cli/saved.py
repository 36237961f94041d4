"""The commands `evaluate` and `sample`, which read a saved estimate."""

import io
from argparse import Namespace
from contextlib import suppress

import pandas as pd

import bayes_orthant as bo
from bayes_orthant.cli import console, formats
from bayes_orthant.cli.options import file_keywords
from bayes_orthant.data.columns import as_float
from bayes_orthant.data.options import choice, listing
from bayes_orthant.data.schema import Schema
from bayes_orthant.errors import DataWarning, FileError, OptionError, warn
from bayes_orthant.io.tables.files import read_table
from bayes_orthant.io.tables.sources import read_source, reading
from bayes_orthant.io.tables.spelling import tidy

_VALUES = ("pdf", "logpdf", "cdf", "sf")


def evaluate(args: Namespace) -> int:
    """Each point, with the density or the probabilities there."""
    wanted = [choice(word.strip(), _VALUES, "--values") for word in args.values.split(",")]
    estimate = bo.load(args.saved)
    points = _read_points(args, estimate.schema)
    values = {name: getattr(estimate, name)(points) for name in wanted}
    table = pd.concat([points, pd.DataFrame(values)], axis=1)
    return _print(args, table, {"points": dict(points.items()), **values})


def sample(args: Namespace) -> int:
    """Independent draws, a row each."""
    estimate = bo.load(args.saved)
    draws = pd.DataFrame(estimate.sample(args.size, args.seed)).set_axis(estimate.columns, axis=1)
    return _print(args, draws, dict(draws.items()))


def _print(args: Namespace, table: pd.DataFrame, record: dict[str, object]) -> int:
    console.write([formats.as_json(record)] if args.json else formats.as_csv(table), "utf-8")
    return 0


def _read_points(args: Namespace, schema: Schema) -> pd.DataFrame:
    points = _read_columns(args, schema).set_axis(schema.names, axis=1)
    for name, labels in zip(schema.names, schema.categories, strict=True):
        if labels is not None:
            points[name] = _as_labels(points[name], labels)
    return points


def _read_columns(args: Namespace, schema: Schema) -> pd.DataFrame:
    """The estimate's columns: by name if the file has their names, else all of it in order."""
    with reading(args.file):
        content = read_source(args.file)  # Once, since it may be a pipe.

    def read(columns: tuple[object, ...] | None = None) -> pd.DataFrame:
        file = io.StringIO(content) if isinstance(content, str) else io.BytesIO(content)
        file.name = args.file
        named = {"columns": columns, "header": True} if columns else {}
        return read_table(file, **file_keywords(args) | named)

    # `sample` writes a name that looks like a formula behind an apostrophe.
    spellings = dict.fromkeys([schema.names, tuple(map(formats.as_cell, schema.names))])
    for names in spellings if args.header is not False else ():
        with suppress(OptionError, FileError):
            points = read(names)
            if list(points.columns) == [tidy(str(name)) for name in names]:
                return points
    points = read()
    by_position = [f"x{j}" for j in range(len(schema.names))]
    unnamed = by_position in (list(points.columns), list(schema.names))
    if not unnamed or points.shape[1] != len(by_position):
        raise OptionError(
            f"The points have the columns {listing(points.columns)}, but the estimate needs "
            f"{listing(schema.names)}. Name them so, or give just those, in order and unnamed."
        )
    return points


def _as_labels(cells: pd.Series, labels: tuple[object, ...]) -> pd.Series:
    """The categories that a file's cells spell, whatever their type."""
    spelt: dict[object, object] = {}
    for label in labels:
        spelt |= {str(label).strip(): label, formats.as_cell(label): label}
        spelt.setdefault(as_float(label), label)
    found = cells.astype(object).map(lambda cell: spelt.get(cell, spelt.get(str(cell), cell)))
    if unknown := list(dict.fromkeys(found[~found.isin(labels)].dropna())):
        warn(
            f"Column {cells.name!r} has categories that the estimate has not seen, and so "
            f"probability 0: {listing(unknown, most=5)}.",
            DataWarning,
        )
    return found
