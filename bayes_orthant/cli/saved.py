"""The commands `sample` and `evaluate`: draws and answers from a saved estimate."""

from argparse import Namespace

import numpy as np
import pandas as pd
from jaxtyping import Float

import bayes_orthant as bo
from bayes_orthant.cli.formats import print_table
from bayes_orthant.cli.options import listed
from bayes_orthant.cli.points import read_points
from bayes_orthant.data.columns import as_float
from bayes_orthant.data.options import choice, listing, position
from bayes_orthant.errors import OptionError
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.io.tables.files import as_key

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
    if args.file is None and (args.predict or valued or not levels):
        raise OptionError("Give a file of POINTS, or only --quantiles, as in --quantiles 0.5,0.95.")
    if predicts and valued:
        raise OptionError(
            "--values cannot go with --predict or --quantiles. Run the command twice."
        )
    wanted = [choice(word, _VALUES, "--values") for word in listed(args.values)]
    estimate = bo.load(args.saved)
    if args.file is None:
        table = _quantiles(args, estimate, levels)
        print_table(table, dict(table.items()) if args.json else None)
        return 0
    if predicts:
        points, answers = _predictions(args, estimate, levels)
    else:
        points = read_points(args, estimate.schema)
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
    """Those of each column of numbers by itself."""
    kinds, parts = dict(zip(estimate.columns, estimate.kinds, strict=True)), []
    for name in [name for name in kinds if kinds[name] != "categorical"]:
        margin = estimate.marginal(name)
        part = pd.DataFrame({"column": name, "level": levels, "quantile": margin.ppf(levels)})
        if args.intervals:
            found = bo.intervals(margin, levels, args.level, seed=args.seed, of="ppf")
            part = part.assign(lower=found.lower, upper=found.upper)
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
    given = read_points(args, estimate.schema.select(known), some=True)
    if args.predict is not None:
        absent = [name for j, name in enumerate(names) if j not in known]
    elif len(absent := [name for name in names if name not in given]) != 1:
        raise OptionError(
            f"Name the column to predict with --predict: one of {listing(absent or names)}."
        )
    asked = {f"q{level:g}": level for level in levels}
    if args.intervals:
        asked |= {"lower": (1 - args.level) / 2, "upper": (1 + args.level) / 2}
    answers = {"mean": estimate.predict(given, absent[0])}
    if asked:
        quantiles = estimate.predict(given, absent[0], quantiles=list(asked.values()))
        answers |= dict(zip(asked, quantiles.T, strict=True))
    return given, {f"{absent[0]}_{name}": values for name, values in answers.items()}
