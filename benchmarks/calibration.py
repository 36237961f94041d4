"""Size, power, band coverage and time of `diagnose`, as Markdown.

python benchmarks/calibration.py [--samples 1000] [--only WORD]
"""

import argparse
import time
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import bayes_orthant as bo


class Case(NamedTuple):
    """A way to draw data, the start to test, and the share of `--samples` that it gets."""

    name: str
    draw: Any
    start: str
    share: float = 1.0
    anderson: bool = False
    options: dict | None = None


def any_scale(rng, columns=1):
    return 10 ** rng.uniform(-3, 3, columns)


def normal_scores(rng, n, correlation):
    covariance = np.where(np.eye(3, dtype=bool), 1, correlation)
    return rng.standard_normal((n, 3)) @ np.linalg.cholesky(covariance).T


def dependent_exponentials(rng, correlation):
    return -stats.norm.logsf(normal_scores(rng, 60, correlation))


def with_bump(rng):
    return np.where(rng.random(60) < 0.25, rng.gamma(100, 0.02, 60), rng.exponential(1, 60))


def censored_weibull(rng):
    life, end = rng.weibull(2, 60), rng.exponential(2.2, 60)
    return bo.Censored.right(np.minimum(life, end), life <= end)


def under_a_limit(rng):
    x = rng.lognormal(size=60)
    return bo.Censored.left(np.maximum(x, 0.65), x > 0.65)


def under_three_limits(rng, n):
    x, limits = rng.lognormal(-4.7, 1.25, n).round(3), rng.choice([0.006, 0.008, 0.01], n)
    return bo.Censored.left(np.maximum(x, limits), x >= limits)


def heaped(rng):
    x = rng.gamma(6, 7, 1000)
    return np.where(rng.random(1000) < 0.4, 5 * (x / 5).round(), x.round()) / 10


def between_visits(rng):
    x, first = rng.exponential(size=60), rng.uniform(0, 0.6, 60)
    before = first + 0.6 * np.floor((x - first) / 0.6)
    return bo.Censored(before.clip(0), before + 0.6)


def entered_late(rng):
    x, entry = rng.weibull(2, 100), rng.uniform(0, 1, 100)
    x, entry = x[x > entry], entry[x > entry]
    return bo.Censored.right(np.minimum(x, entry + 1), x <= entry + 1, entry)


EXP, PAPER = "exponential", {"bandwidth": bo.AdaptiveBayes(beta=1)}
TRUE_STARTS = [
    Case("exponential, any scale", lambda r: r.exponential(any_scale(r), 60), EXP, anderson=True),
    Case("three exponentials, any scales", lambda r: r.exponential(any_scale(r, 3), (60, 3)), EXP),
    Case(
        "exponential, any scale, β = 1",
        lambda r: r.exponential(any_scale(r), 60),
        EXP,
        0.3,
        options=PAPER,
    ),
    Case("gamma(2), any scale", lambda r: r.gamma(2, any_scale(r), 60), "gamma", 0.3),
    Case("Poisson(3)", lambda r: r.poisson(3, 60), "poisson", 0.3),
    Case(
        "exponential rounded to a fifth of its mean",
        lambda r: r.exponential(5, 60).round(),
        EXP,
        0.3,
    ),
    Case("gamma(4) rounded to half its sd", lambda r: r.gamma(4, 0.1, 60).round(1), "gamma", 0.3),
    Case(
        "three correlated lognormals",
        lambda r: np.exp(normal_scores(r, 60, 0.7)),
        "multivariate_lognormal",
        0.06,
    ),
    Case("Weibull(2), a third censored", censored_weibull, "weibull", 0.2),
    Case("lognormal, a third under a limit", under_a_limit, "lognormal", 0.2),
    Case("exponential, rounded, long", lambda r: r.exponential(1, 5000).round(1), EXP, 0.3),
    Case("gamma(6), heaped", heaped, "gamma", 0.2),
    Case("lognormal, capped", lambda r: r.lognormal(8, 1.2, 200).clip(0, 5000), "lognormal", 0.1),
    Case(
        "lognormal, rounded, three limits", lambda r: under_three_limits(r, 100), "lognormal", 0.1
    ),
    Case("the same, long", lambda r: under_three_limits(r, 2000), "lognormal", 0.1),
    Case("exponential, between visits", between_visits, EXP, 0.1),
    Case("Weibull(2), entered late and censored", entered_late, "weibull", 0.1),
]
WRONG_STARTS = [
    Case("gamma(4)", lambda r: r.gamma(4, any_scale(r), 60), EXP, 0.2, True),
    Case("uniform", lambda r: r.uniform(0, any_scale(r), 60), EXP, 0.2, True),
    Case(
        "three exponentials, copula correlation 0.8",
        lambda r: dependent_exponentials(r, 0.8),
        EXP,
        0.1,
    ),
    Case(
        "three exponentials, copula correlation 0.3",
        lambda r: dependent_exponentials(r, 0.3),
        EXP,
        0.1,
    ),
    Case("Weibull(2), a third censored", censored_weibull, EXP, 0.1),
    Case("gamma(1.5)", lambda r: r.gamma(1.5, 1, 60), EXP, 0.2, True),
    Case("Lomax(3)", lambda r: r.pareto(3, 60), EXP, 0.2, True),
    Case("lognormal(1)", lambda r: r.lognormal(0, 1, 60), EXP, 0.2, True),
    Case("exponential with a bump", with_bump, EXP, 0.2, True),
    Case(
        "negative binomial, variance twice the mean",
        lambda r: r.negative_binomial(3, 0.5, 60),
        "poisson",
        0.2,
    ),
]


def anderson_darling_rejects(x):
    """The test of exponentiality at 5%, with Stephens's (1974) critical value."""
    z, n = np.sort(x) / x.mean(), len(x)
    statistic = -n - np.mean((2 * np.arange(n) + 1) * (np.log(-np.expm1(-z)) - z[::-1]))
    return statistic * (1 + 0.6 / n) > 1.321


def row(case, samples):
    rng, outcomes = np.random.default_rng(list(case.name.encode())), []
    for _ in range(max(round(samples * case.share), 1)):
        x = case.draw(rng)
        estimate = bo.fit(x, start=case.start, normalize=False, **case.options or {})
        result = bo.diagnose(estimate, seed=rng)
        anderson = case.anderson and anderson_darling_rejects(x)
        paper = result.paper_verdict != "parametric"
        outcomes.append([result.p_value <= 0.05, anderson, paper, not result.outside.any()])
    shares = [f"{share:.1%}" for share in np.mean(outcomes, axis=0)]
    shares[1] = shares[1] if case.anderson else "–"
    cells = [case.name, case.start, f"{estimate.data.size:.0f}", str(len(outcomes)), *shares]
    return f"| {' | '.join(cells)} |"


def seconds(shape):
    """The least wall and processor time of a whole diagnosis, gain included, once compiled."""
    estimate = bo.fit(np.random.default_rng(0).exponential(1, shape), start=EXP)
    times = []
    for _ in range(4):
        before = np.array([time.perf_counter(), time.process_time()])
        repr(bo.diagnose(estimate, seed=0))
        times.append([time.perf_counter(), time.process_time()] - before)
    return np.min(times, axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--only", default="", help="run the cases whose name holds this")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bo.BayesOrthantWarning)
    for title, cases in (("Size at 5%", TRUE_STARTS), ("Power at 5%", WRONG_STARTS)):
        print(f"### {title}\n")
        print("| data | start | n | samples | rejected | Anderson–Darling | paper | band holds |")
        print("|---|---|" + "--:|" * 6)
        for case in cases:
            if arguments.only in case.name:
                print(row(case, arguments.samples), flush=True)
        print()
    if not arguments.only:
        print("### Time\n\n| rows × columns | wall, s | processor, s |\n|---|--:|--:|")
        for n, d in ((60, 1), (200, 1), (200, 3), (1_000_000, 1)):
            print(f"| {n:,} × {d} | " + " | ".join(f"{t:.2f}" for t in seconds((n, d))) + " |")


if __name__ == "__main__":
    main()
