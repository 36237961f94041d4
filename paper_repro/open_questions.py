"""Simulations of what the paper leaves open: which kernel, which start, which selector."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import stats

import bayes_orthant as bo
from paper_repro.kernel_table import KERNELS
from paper_repro.markdown import markdown

QUESTIONS = ["kernels", "starts", "selectors"]
SIZE = 100
# Widths of the bump at the median, in interquartile ranges.
WIDTHS = 2 ** np.arange(-4.5, 0.6, 0.5)
RULE_OF_THUMB = 0.25  # Silverman's is 0.27 at this size
DENSITIES = {
    "exponential": stats.expon(),
    "Lomax(3)": stats.lomax(3),
    "gamma(2)": stats.gamma(2),
    "lognormal": stats.lognorm(1),
    "Weibull(3)": stats.weibull_min(3),
    "two modes": dist.MixtureSameFamily(
        dist.Categorical(np.array([0.6, 0.4])), dist.Gamma(np.array([2.0, 40]), np.array([1.0, 4]))
    ),
}


def bias_corrected(sample: np.ndarray) -> bo.Estimate:
    """Jones, Linton and Nielsen's estimator: the kernel estimate as its own start."""
    return bo.fit(sample, start=bo.fit(sample, bandwidth="adaptive"), bandwidth="adaptive")


STARTS: dict[str, Any] = {
    **{
        name or "none": {"start": name, "bandwidth": "adaptive"}
        for name in (None, "exponential", "gamma", "lognormal")
    },
    "itself": bias_corrected,
}
SELECTORS: dict[str, dict[str, Any]] = {
    "adaptive": {"bandwidth": "adaptive"},
    "adaptive, β = 1": {"bandwidth": bo.AdaptiveBayes(beta=1)},
    **{name: {"bandwidth": name} for name in ("local", "global", "likelihood_cv", "lscv")},
    "bo.fit(data)": {},
}


def cut_estimate(name: str, width: float, sample: np.ndarray) -> Callable:
    """A kernel's estimate, cut off at the largest datum and given mass 1 below it.

    The inverse Gaussian's has infinite mass on the half-line, so all eight are treated alike.
    """
    low, median, high = np.quantile(sample, [0.25, 0.5, 0.75])
    bandwidth = float(bo.kernels.get(name).bandwidth_for(median, width * (high - low)))
    raw = bo.fit(sample, kernel=name, bandwidth=bandwidth, normalize=False)
    end, t = sample.max(), (np.arange(1024) + 0.5) / 1024
    mass = np.mean(raw.pdf(end * t**3) * 3 * end * t**2)  # nodes crowd towards 0, as bumps do

    def pdf(x: np.ndarray) -> np.ndarray:
        values = np.zeros(len(x))
        values[x <= end] = raw.pdf(x[x <= end]) / mass
        return values

    return pdf


def simulate(estimators: dict[Any, Any], replicates: int) -> pd.DataFrame:
    """One row for each fit. Every call draws the same samples."""
    return bo.study(DENSITIES, estimators, SIZE, replicates, seed=0).replicates


def at_every_width(replicates: int) -> pd.DataFrame:
    """The fits of each kernel at each of `WIDTHS`."""
    parts = []
    for label, row in KERNELS.items():
        fits = simulate({w: partial(cut_estimate, row.name, w) for w in WIDTHS}, replicates)
        parts.append(fits.assign(width=fits["estimator"], estimator=label))
    return pd.concat(parts, ignore_index=True)


def at_best_width(fits: pd.DataFrame) -> pd.DataFrame:
    """For each kernel and density, the fits at the width of least geometric mean ISE."""
    cell = ["estimator", "distribution"]
    scores = fits.assign(score=np.log(fits["ise"])).groupby([*cell, "width"])["score"].mean()
    best = scores.unstack().idxmin(axis=1).rename("width").reset_index()
    return fits.merge(best, on=[*cell, "width"])


def relative(fits: pd.DataFrame, baseline: str) -> pd.DataFrame:
    """Geometric means of ISE over the baseline's on the same sample, best estimator first."""
    ise = fits.pivot(index=["distribution", "replicate"], columns="estimator", values="ise")
    logs = np.log(ise.div(ise[baseline], axis=0)).groupby("distribution")
    cells, overall = logs.mean().loc[list(DENSITIES)], logs.mean().mean()
    error = np.sqrt((logs.sem() ** 2).sum()) / len(DENSITIES)
    means = ise.groupby("distribution").mean()
    table = np.exp(cells.T).map(_ratio)
    table["all"] = np.exp(overall).map(_ratio) + (np.exp(overall) * error).map(" ± {:.2f}".format)
    table["by means"] = np.exp(np.log(means.div(means[baseline], axis=0)).mean()).map(_ratio)
    return table.loc[overall.sort_values().index].reset_index()


def _ratio(value: float) -> str:
    return f"{value:.2f}" if value < 100 else f"{value:.2g}"


def studies(questions: list[str], replicates: int) -> Iterator[tuple[str, pd.DataFrame, str]]:
    """Each table's name, its fits, and the estimator that the others are measured against."""
    if "kernels" in questions:
        kernels = at_every_width(replicates)
        yield "kernels-best-width", at_best_width(kernels), "G"
        yield "kernels-rule-of-thumb", kernels[kernels["width"] == RULE_OF_THUMB], "G"
    if "starts" in questions:
        yield "starts", simulate(STARTS, replicates), "none"
    if "selectors" in questions:
        yield "selectors", simulate(SELECTORS, replicates), "adaptive"


def main() -> None:
    parser = argparse.ArgumentParser("python -m paper_repro.open_questions", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/paper"), help="folder for every fit")
    parser.add_argument("--replicates", type=int, default=20, help="samples of each density")
    parser.add_argument("--questions", nargs="+", choices=QUESTIONS, default=QUESTIONS)
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    for name, fits, baseline in studies(options.questions, options.replicates):
        fits.to_csv(options.out / f"study-{name}.csv", index=False)
        table = relative(fits, baseline)
        if name.startswith("kernels"):
            table.insert(1, "paper's rank", [[*KERNELS].index(k) + 1 for k in table["estimator"]])
        print(f"## {name}: ISE relative to {baseline}\n\n{markdown(table)}\n")
        print(f"{fits['failed'].sum()} of {len(fits):,} fits failed.\n", flush=True)


if __name__ == "__main__":
    main()
