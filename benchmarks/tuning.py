"""Derive the penalties and weights of the one-column default fit from the tuning densities.

python benchmarks/tuning.py [--replicates 12] [--sizes 50 200 2000] [--cache FILE] [--bounded]

Each sample is fitted once. Its candidates' scores and the Gram matrix of their errors are cached,
so the squared error of any average is a quadratic form. A coordinate search then lowers the
geometric mean, over densities and sizes, of the mean squared error. It starts from a neutral
guess, not from the values in use, and reports what is lost when each constant is set to 0.
"""

import argparse
import pickle
import warnings
from dataclasses import replace
from pathlib import Path

import densities
import numpy as np
from accuracy import kde1d
from tqdm import tqdm

from bayes_orthant.auto.candidates import scores, temper
from bayes_orthant.auto.fit import _contest
from bayes_orthant.auto.tuning import TUNING
from bayes_orthant.data.support import Support
from bayes_orthant.data.validation import read_sample

# name: (a neutral guess, the step of the search). Penalties start at Akaike's one nat a parameter.
PENALTIES = {
    "second_parameter": (1, 0.5),
    "third_parameter": (1, 0.5),
    "mixture": (0, 0.5),
    "mixture_parameter": (1, 0.1),
    "small_class": (0, 5),
    "spline": (0, 0.5),
    "spline_freedom": (0, 0.1),
    "cusp": (1, 0.5),
    "kernel": (0, 1),
    "pole": (0, 1),
    "truncated_family": (0, 0.5),
}
WEIGHTS = {"temperature": (1, 0.1), "spline_share": (0, 0.1), "spline_lag": (20, 5)}
KEPT = 40  # candidates a sample


def form(candidate):
    """What sort of candidate it is, by what it is charged for."""
    return next(
        (name for name in ("mixture", "spline", "kernel") if name in candidate.charges), "start"
    )


def record(x, grid, widths, truth, high):
    """What the search needs of one sample's leading candidates."""
    sample = read_sample(x, kinds="continuous").with_supports([Support((0, high), (), (0, high))])
    column = _contest(sample, "exact").source
    found = [*column.candidates(), *column.understudies()]
    fits = scores(found, column.counts) + [c.cost for c in found]
    # Charged as by Akaike, a candidate that is 10 nats behind never earns a weight.
    akaike = fits - [sum(PENALTIES[k][0] * v for k, v in c.charges.items()) for c in found]
    lag = np.where([c.follows_peaks for c in found], 0, akaike.max() - akaike)
    order = [k for k in np.argsort(lag, kind="stable")[:KEPT] if lag[k] < 10]
    found = [found[k] for k in order]
    errors = np.exp([c.build().law.log_density(grid[:, None]) for c in found]) - truth
    errors = np.pad(np.nan_to_num(errors, nan=1e100), ((0, KEPT - len(found)), (0, 0)))

    def padded(values, filler):
        return np.array([*values, *[filler] * (KEPT - len(found))])

    return {
        "fits": padded(fits[order], -np.inf),
        "charges": padded(
            [[c.charges.get(name, 0) for name in PENALTIES] for c in found], [0] * len(PENALTIES)
        ),
        "poles": padded([c.has_pole for c in found], False),
        "forms": padded([form(c) for c in found], ""),
        "gram": errors * widths @ errors.T,
        "kde1d": widths @ (kde1d(x, grid, high) - truth) ** 2,
    }


def records(laws, sizes, replicates, high, path):
    """Arrays whose leading axes are (density and size, replicate). A run resumes from `path`."""
    found = pickle.loads(path.read_bytes()) if path and path.exists() else {}
    for seed, law in enumerate(tqdm(laws, disable=None)):
        for n in sizes:
            done = found.setdefault((seed, n), [])
            if len(done) >= replicates:
                continue
            grid, widths = densities.ise_rule(law, high, cells=200)
            for replicate in range(len(done), replicates):
                rng = np.random.default_rng([7, seed, n, replicate])  # not the benchmark's samples
                done.append(record(law.rvs(n, random_state=rng), grid, widths, law.pdf(grid), high))
            if path:
                path.write_bytes(pickle.dumps(found))
    cases = [done[:replicates] for (_, n), done in found.items() if n in sizes]
    return {key: np.array([[one[key] for one in case] for case in cases]) for key in cases[0][0]}


def ratios(cache, tuning, without=None):
    """For each density and size, the mean squared error over Kde1d's."""
    values = cache["fits"] - cache["charges"] @ [getattr(tuning, name) for name in PENALTIES]
    values = np.where(cache["forms"] == without, -1e5 + values, values)
    weights = temper(values, cache["poles"], cache["forms"] == "spline", tuning)
    least = np.sort(weights)[..., [-tuning.most_components]].clip(tuning.least_weight)
    weights = np.where(weights >= least, weights, 0)
    weights /= weights.sum(axis=-1, keepdims=True)
    errors = np.vecdot(weights, (cache["gram"] @ weights[..., None])[..., 0])
    return errors.mean(axis=1) / cache["kde1d"].mean(axis=1)


def loss(cache, tuning, without=None):
    return float(np.exp(np.log(ratios(cache, tuning, without)).mean()))


def search(cache, constants, start):
    """Move one constant at a time along its grid, until none gains 0.02%."""
    tuning, best, moved = start, loss(cache, start), True
    while moved:
        moved = False
        for name, (_, step) in constants.items():
            for change in (4 * step, -4 * step, step, -step):
                value = round(getattr(tuning, name) + change, 6)
                if name in WEIGHTS and value <= 0:
                    continue
                trial = replace(tuning, **{name: value})
                if (reached := loss(cache, trial)) < best * (1 - 2e-4):
                    tuning, best, moved = trial, reached, True
    return tuning


def report(cache, constants):
    neutral = replace(TUNING, **{name: guess for name, (guess, _) in constants.items()})
    derived = search(cache, constants, neutral)
    print("ISE over Kde1d's:", end="")
    for label, tuning in (("neutral", neutral), ("derived", derived), ("in use", TUNING)):
        print(f" {label} {loss(cache, tuning):.3f}", end=";")
    print("\n\n| constant | derived | in use | loss if neutral |\n|---|--:|--:|--:|")
    for name, (guess, _) in constants.items():
        cost = loss(cache, replace(TUNING, **{name: guess})) / loss(cache, TUNING) - 1
        print(f"| {name} | {getattr(derived, name):g} | {getattr(TUNING, name):g} | {cost:+.1%} |")
    for sort in ("start", "mixture", "spline", "kernel"):
        print(f"Without form {sort!r}: {loss(cache, TUNING, sort) / loss(cache, TUNING) - 1:+.1%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=12)
    parser.add_argument("--sizes", type=int, nargs="+", default=[50, 200, 2000])
    parser.add_argument("--cache", type=Path, help="a file to keep the fits in, or to reuse")
    parser.add_argument("--bounded", action="store_true", help="tune on the densities on [0, 1]")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    laws = [law for law, _ in densities.TUNING.values()]
    laws, high = (densities.BOUNDED.values(), 1.0) if arguments.bounded else (laws, np.inf)
    cache = records(laws, arguments.sizes, arguments.replicates, high, arguments.cache)
    constants = PENALTIES | WEIGHTS
    bounded = {"truncated_family": constants.pop("truncated_family")}
    report(cache, bounded if arguments.bounded else constants)
