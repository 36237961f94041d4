"""Pointwise coverage and width of `intervals` at a nominal 95%, as Markdown.

python benchmarks/coverage.py [--samples 50]
"""

import argparse
import warnings

import numpy as np
from densities import TUNING
from scipy import stats

import bayes_orthant as bo
from bayes_orthant.uncertainty.density import intervals

NAMES = (
    *("exponential", "gamma(50)", "lognormal(1)", "Lomax(3)"),
    *("two gammas", "uniform", "triangular", "bathtub"),
)
LAWS = {name: TUNING[name][0] for name in NAMES}
FITS = {"default": {}, "gamma kernel": {"kernel": "gamma"}}


class TwoGammas:
    """Two dependent columns: the second is the first plus a further gamma variable."""

    def rvs(self, size, random_state):
        return random_state.gamma(3, size=(size, 2)).cumsum(axis=1)

    def pdf(self, x):
        return stats.gamma(3).pdf(x[:, 0]) * stats.gamma(3).pdf(x[:, 1] - x[:, 0])


def points(law):
    """Nineteen points that are spread as the data are."""
    draws = law.rvs(20_000, random_state=np.random.default_rng(0))
    if draws.ndim > 1:
        return draws[:19]
    return np.quantile(draws, np.linspace(0.05, 0.95, 19), method="lower")


def measure(law, n, options, samples):
    """Mean coverage, coverage at the worst point, and the median width over the true density."""
    rng, x = np.random.default_rng(n), points(law)
    truth = law.pmf(x) if hasattr(law, "pmf") else law.pdf(x)
    covered, widths = [], []
    for _ in range(samples):
        result = intervals(bo.fit(law.rvs(n, random_state=rng), **options), x, seed=rng)
        covered.append((result.lower <= truth) & (truth <= result.upper))
        widths.append((result.upper - result.lower) / truth)
    return np.mean(covered), np.mean(covered, axis=0).min(), np.median(widths)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=50)
    samples = parser.parse_args().samples
    warnings.simplefilter("ignore", bo.BayesOrthantWarning)
    cases = [(name, law, 200, fit) for fit in FITS for name, law in LAWS.items()]
    cases += [(name, LAWS[name], n, "default") for n in (50, 2000) for name in NAMES[4:6]]
    cases += [("negative binomial", stats.nbinom(3, 0.3), 200, "default")]
    cases += [("two dependent columns", TwoGammas(), 200, "gamma kernel")]
    print(f"Nominal 95%, {samples} samples each, at 19 points that are spread as the data are.\n")
    print("| density | n | fit | mean coverage | worst point | width / density |")
    print("|---|--:|---|--:|--:|--:|")
    for name, law, n, fit in cases:
        mean, worst, width = measure(law, n, FITS[fit], samples)
        print(f"| {name} | {n} | {fit} | {mean:.1%} | {worst:.0%} | {width:.2f} |", flush=True)


if __name__ == "__main__":
    main()
