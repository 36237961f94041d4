"""How often the check fails sound fits, and how well `az.compare` follows held-out likelihood.

    python benchmarks/posterior.py [--samples 4] [--comparisons 6]

Each sample's observations are sampled once and then checked two at a time: their chains are
independent, so each pair is a trial of its own.
"""

import argparse
import itertools
import warnings
from dataclasses import replace

import arviz as az
import numpy as np
from scipy import stats

import bayes_orthant as bo
from bayes_orthant.posterior.chains import draw
from bayes_orthant.posterior.check import judge

SIZE, DRAWS = 48, 500
PRIORS = {
    "default": bo.AdaptiveBayes(),
    "InverseGamma(0.6, 0.1)": bo.AdaptiveBayes(0.6, 0.1),
    "InverseGamma(0.001, 0.001)": bo.AdaptiveBayes(0.001, 0.001),
}
TRUTHS = [stats.expon(), stats.gamma(4), stats.lognorm(0.8)]
STARTS = [None, "exponential", "gamma", "lognormal"]
CLEAR = 0.02  # nats a row


def verdicts(selector, seed):
    """The checks of one sample's observations, two at a time."""
    data = TRUTHS[seed % len(TRUTHS)].rvs(SIZE, random_state=seed)
    est = bo.fit(data, bandwidth=selector, normalize=False)
    run = draw(est, DRAWS, 4, lambda _: (np.arange(SIZE), None), seed)
    pairs = np.arange(SIZE).reshape(-1, 2)
    return [judge(replace(run, indices=rows, t=run.t[:, :, rows])) for rows in pairs]


def agreements(seed):
    """For each two starts that clearly differ on new data, whether ArviZ orders them alike."""
    truth, rng = TRUTHS[seed % len(TRUTHS)], np.random.default_rng(seed)
    data, test = truth.rvs(SIZE, random_state=rng), truth.rvs(5000, random_state=rng)
    fits = {str(start): bo.fit(data, start=start, bandwidth="global") for start in STARTS}
    held_out = {name: est.logpdf(test).mean() for name, est in fits.items()}
    order = az.compare({name: bo.to_arviz(est, 100, seed=0) for name, est in fits.items()}).index
    gaps = [held_out[first] - held_out[later] for first, later in itertools.combinations(order, 2)]
    return [gap > 0 for gap in gaps if abs(gap) > CLEAR]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=4, help="for each prior")
    parser.add_argument("--comparisons", type=int, default=6, help="samples for az.compare")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| Prior | Checks | Failed | S.d. of the rank scores |\n|---|---|---|---|")
    for k, (name, selector) in enumerate(PRIORS.items() if options.samples else ()):
        seeds = range(1000 * k, 1000 * k + options.samples)
        checks = [check for seed in seeds for check in verdicts(selector, seed)]
        failed, spread = sum(not c.passed for c in checks), np.std([c.ranks for c in checks])
        print(f"| {name} | {len(checks)} | {failed} | {spread:.2f} |", flush=True)
    agreed = [alike for seed in range(options.comparisons) for alike in agreements(seed)]
    print(f"\naz.compare orders {sum(agreed)} of {len(agreed)} clearly different pairs alike.")


if __name__ == "__main__":
    main()
