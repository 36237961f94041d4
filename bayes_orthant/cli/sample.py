"""The command `sample`."""

from argparse import Namespace

import pandas as pd

import bayes_orthant as bo
from bayes_orthant.cli.formats import print_table


def sample(args: Namespace) -> int:
    """Independent draws from a saved estimate, a row each."""
    estimate = bo.load(args.saved)
    draws = pd.DataFrame(estimate.sample(args.size, args.seed)).set_axis(estimate.columns, axis=1)
    print_table(draws, dict(draws.items()) if args.json else None)
    return 0
