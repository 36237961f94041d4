"""A file of points, as the columns of an estimate."""

import io
from argparse import Namespace
from contextlib import suppress

import pandas as pd

from bayes_orthant.cli.formats import as_cell
from bayes_orthant.cli.options import file_keywords
from bayes_orthant.data.columns import as_float
from bayes_orthant.data.options import listing
from bayes_orthant.data.schema import Schema
from bayes_orthant.errors import DataWarning, FileError, OptionError, warn
from bayes_orthant.io.tables.files import Columns, read_table
from bayes_orthant.io.tables.sources import read_source, reading
from bayes_orthant.io.tables.spelling import tidy


def read_points(args: Namespace, schema: Schema, some: bool = False) -> pd.DataFrame:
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
