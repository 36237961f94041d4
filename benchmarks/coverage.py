"""Coverage and width of `intervals` at a nominal 95%, as Markdown.

python benchmarks/coverage.py [TABLE] [--samples 40]

TABLE is summaries, answers, density, censored, late, tables, regression, surveys or time.
"""

import argparse
import itertools
import time
import warnings
from functools import partial

import numpy as np
from densities import HELD_OUT, TUNING, Mixture
from scipy import integrate, optimize, stats

import bayes_orthant as bo

LAWS = {name: law for name, (law, _) in (TUNING | HELD_OUT).items()}
# The prior was set on the first six and their like; the others were not looked at.
SUMMARIES = (
    *("exponential", "lognormal(1)", "Weibull(3)", "Lomax(3)", "two gammas", "uniform"),
    *("inverse gamma(4)", "Birnbaum–Saunders", "skew normal", "four normals"),
)
DENSITIES = ("exponential", "lognormal(1)", "two gammas", "uniform", "Pareto from 1")
LEVELS = np.array([0.5, 0.95, 0.99])


def cdf(law, x):
    if isinstance(law, Mixture):
        return sum(w * part.cdf(x) for w, part in zip(law.weights, law.laws, strict=True))
    return law.cdf(x)


def ppf(law, levels):
    return np.array([optimize.brentq(lambda x, q=q: cdf(law, x) - q, 0, 1e9) for q in levels])


def mean(law):
    return (
        np.dot(law.weights, [p.mean() for p in law.laws])
        if isinstance(law, Mixture)
        else law.mean()
    )


def limits(result):
    return np.array([result.lower, result.upper])


def covers(ends, truth):
    return (ends[..., 0, :] <= truth) & (truth <= ends[..., 1, :])


def ours(fitted, rng):
    parts = [
        bo.intervals(fitted, LEVELS, of="ppf", seed=rng),
        bo.intervals(fitted, of="mean", seed=rng),
    ]
    return np.hstack([limits(part) for part in parts])


def percentile_bootstrap(x, rng):
    samples = rng.choice(x, (400, len(x)))
    values = np.vstack([np.quantile(samples, LEVELS, axis=1), samples.mean(axis=1)])
    return np.quantile(values, [0.025, 0.975], axis=1)


def order_statistics(x):
    """The distribution-free interval, which is open if no observation is far enough out."""
    ranks = stats.binom(len(x), LEVELS).ppf([[0.025], [0.975]]).astype(int) + np.array([[0], [1]])
    return np.column_stack([np.concatenate([[0], np.sort(x), [np.inf]])[ranks], [0, np.inf]])


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*names):
    row(*names)
    row(*["---"] * len(names))


def percents(shares):
    return " / ".join(f"{100 * share:.0f}" for share in shares)


def ratios(ends, others):
    logs = np.log(np.diff(ends, axis=1) / np.diff(others, axis=1) + 1e-300)[:, 0].mean(axis=0)
    return " / ".join(f"{np.exp(log):.2f}" if log > -100 else "open" for log in logs)


def summary_rows(found, truths, names, sizes):
    """Each size over all laws, then each law over all sizes; `found` is (samples, 3, 2, 4)."""
    print("Median / 0.95 quantile / 0.99 quantile / mean. Widths are geometric mean ratios.\n")
    header("", "Coverage", "The bootstrap's", "Width / bootstrap", "Width / order statistics")
    groups = {f"n = {n:,}": sizes == n for n in np.unique(sizes)}
    for label, used in (groups | {name: names == name for name in dict.fromkeys(names)}).items():
        own, resampled, ordered = found[used].swapaxes(0, 1)
        shares = (percents(covers(ends, truths[used]).mean(axis=0)) for ends in (own, resampled))
        row(label, *shares, ratios(own, resampled), ratios(own[..., :3], ordered[..., :3]))


def summaries(samples):
    results = []
    for n in (50, 200, 1000):
        for i, name in enumerate(SUMMARIES):
            truth = np.append(ppf(LAWS[name], LEVELS), mean(LAWS[name]))
            for k in range(samples):
                x = LAWS[name].rvs(n, random_state=(rng := np.random.default_rng([n, i, k])))
                found = ours(bo.fit(x), rng), percentile_bootstrap(x, rng), order_statistics(x)
                results.append((found, truth, name, n))
    summary_rows(*map(np.array, zip(*results, strict=True)))


def density(samples):
    header("Density", "n", "Mean coverage", "Worst of 21 points", "Width / density")
    for name, n in [*((name, 200) for name in DENSITIES), ("uniform", 50)]:
        law, rng = LAWS[name], np.random.default_rng(n)
        x = ppf(law, [0.02, *np.linspace(0.05, 0.95, 19), 0.98])
        fits = (bo.fit(law.rvs(n, random_state=rng)) for _ in range(samples))
        ends = np.array([limits(bo.intervals(fitted, x, seed=rng)) for fitted in fits])
        shares, width = covers(ends, law.pdf(x)).mean(axis=0), np.diff(ends, axis=1) / law.pdf(x)
        row(name, n, f"{shares.mean():.0%}", f"{shares.min():.0%}", f"{np.median(width):.2f}")


def censored(samples):
    print("n = 200, about a third censored; curves at nine deciles.\n")
    header("Law", "Median / survival / density / hazard")
    for name in ("Weibull(3)", "lognormal(1)", "bathtub", "two gammas"):
        law, rng, shares = LAWS[name], np.random.default_rng(0), []
        t = ppf(law, np.linspace(0.1, 0.9, 9))
        for _ in range(samples):
            x, end = law.rvs(200, random_state=rng), rng.exponential(2.5 * mean(law), 200)
            data = bo.Censored.right(np.minimum(x, end), x <= end)
            fitted, rate, alive = bo.fit(data), bo.hazard(data), 1 - cdf(law, t)
            cases = [
                (fitted, [0.5], "ppf", t[4]),
                (fitted, t, "sf", alive),
                (fitted, t, "pdf", law.pdf(t)),
                (rate, t, "hazard", law.pdf(t) / alive),
            ]
            shares.append(
                [
                    covers(limits(bo.intervals(thing, at, of=of, seed=rng)), truth).mean()
                    for thing, at, of, truth in cases
                ]
            )
        row(name, percents(np.mean(shares, axis=0)))


def follow_up(law, n, rng):
    """About a quarter of the rows are censored, at times that reach past all but the far tail."""
    x, end = law.rvs(n, random_state=rng), rng.exponential(3 * mean(law), n)
    return bo.Censored.right(np.minimum(x, end), x <= end)


def true_answers(law):
    """Three limits, and the truth for `own_answers` at them."""
    marks = ppf(law, [0.5, 0.8, 0.9, 0.95])

    def limited(limit):
        return integrate.quad(lambda x: 1 - cdf(law, x), 0, limit, limit=200)[0]

    beyond = marks[3] + (mean(law) - limited(marks[3])) / 0.05
    return marks[:3], np.array([beyond, limited(marks[2]), limited(marks[1]), 0.2, marks[0] / 2])


def shortfall(law):
    return law.expect(lb=law.ppf(0.95), conditional=True)


def own_answers(marks, law, other):
    return [
        shortfall(law),
        law.expect(lambda x: np.minimum(x, marks[2])),
        law.expect(lambda x: np.minimum(x, marks[1])),
        law.sf(marks[2]) / law.sf(marks[0]),
        1.5 * other.median() - law.median(),
    ]


def answers(samples):
    print("Shortfall at 0.95 / limited mean / restricted mean / ratio of tails / two medians.\n")
    header("", "Coverage")
    results = {}
    for n, is_censored, name in itertools.product((100, 1000), (False, True), SUMMARIES):
        law, rng = LAWS[name], np.random.default_rng([n, SUMMARIES.index(name)])
        marks, truth = true_answers(law)
        draw = (
            partial(follow_up, law, n, rng)
            if is_censored
            else partial(law.rvs, n, random_state=rng)
        )
        for _ in range(samples):
            groups = [bo.fit(draw()), bo.fit(draw())]
            found = bo.intervals(groups, of=partial(own_answers, marks), seed=rng)
            for label in (f"n = {n:,}{', censored' * is_censored}", name):
                results.setdefault(label, []).append(covers(limits(found), truth))
    for label in sorted(results, key=lambda label: label in SUMMARIES):
        row(label, percents(np.mean(results[label], axis=0)))


def late_lifetimes(rng, n=14_000):
    """A hazard of 0.0016 that doubles at 95, followed for 120 × Beta(1, 1.9)."""
    x, end = rng.exponential(1 / 0.0016, n), 120 * rng.beta(1, 1.9, n)
    x = np.minimum(x, (x + 95) / 2)
    return bo.Censored.right(np.minimum(x, end), x <= end)


def late(samples):
    header("Survival at 50 / 95 / 105 / 115")
    rng, t = np.random.default_rng(0), np.array([50, 95, 105, 115])
    fits = (bo.fit(late_lifetimes(rng)) for _ in range(samples))
    ends = np.array([limits(bo.intervals(fitted, t, of="sf", seed=rng)) for fitted in fits])
    row(percents(covers(ends, np.exp(-0.0016 * np.maximum(t, 2 * t - 95))).mean(axis=0)))


def tables(samples):
    header("A lognormal pair, n = 150: conditional median / its 0.9 quantile / a joint tail")
    rng, shares, covariance = np.random.default_rng(0), [], [[1, 0.6], [0.6, 1]]
    truth = [*np.exp(0.3 + 0.8 * stats.norm.ppf([0.5, 0.9])), 0.25 + np.arcsin(0.6) / (2 * np.pi)]

    def answer(law):
        return [*law.conditional({0: np.exp(0.5)}).ppf([0.5, 0.9]), law.sf([[1, 1]])]

    for _ in range(samples):
        fitted = bo.fit(np.exp(rng.multivariate_normal([0, 0], covariance, 150)))
        found = bo.intervals(fitted, of=answer, replicates=39, seed=rng)
        shares.append(covers(limits(found), np.array(truth)))
    row(percents(np.mean(shares, axis=0)))


def regression(samples):
    header("Curve, n = 150", "Mean coverage", "Worst of 19 points")
    at = stats.expon.ppf(np.linspace(0.05, 0.95, 19))
    for name, curve, noise in [
        ("sin 2x", lambda x: np.sin(2 * x), lambda x: 0.3),
        ("x, with noise that grows", lambda x: x, lambda x: 0.1 + 0.4 * x),
        ("log x", np.log, lambda x: 0.5),
    ]:
        rng, shares = np.random.default_rng(0), []
        for x in rng.exponential(size=(samples, 150)):
            fitted = bo.regress(x, curve(x) + noise(x) * rng.standard_normal(150))
            shares.append(covers(limits(bo.intervals(fitted, at)), curve(at)))
        row(name, f"{np.mean(shares):.0%}", f"{np.mean(shares, axis=0).min():.0%}")


def by_chances(rng, n, tie):
    """Gamma(3) values, sampled with chances whose log has the correlation `tie` with them."""
    loadings = np.array([tie, np.sqrt(1 - tie**2)])
    z = rng.standard_normal((n, 2)) + 0.7 * loadings
    return stats.gamma(3).ppf(stats.norm.cdf(z[:, 0])), np.exp(-0.7 * z @ loadings)


def by_size(rng, n):
    x = rng.gamma(4, size=n)
    return x, 1 / x


def top_tenth(rng, n):
    """The largest tenth of the values are half of the sample."""
    top, u = rng.random(n) < 0.5, rng.random(n)
    return stats.gamma(3).ppf(np.where(top, 1 - u / 10, 0.9 * u)), np.where(top, 1, 9)


SURVEYS = {
    "Unrelated to the values": partial(by_chances, tie=0),
    "Rise with them": partial(by_chances, tie=0.6),
    "Fall with them": partial(by_chances, tie=-0.6),
    "In proportion to them": by_size,
    "Ninefold in the top tenth": top_tenth,
}


def design_based(x, weights, levels):
    """The mean's interval by linearisation, and the quantiles' by Woodruff's method."""
    shares = weights / weights.sum()
    quantile = partial(np.quantile, x, method="inverted_cdf", weights=shares)

    def interval(y):
        return shares @ y + np.array([-1.96, 1.96]) * np.linalg.norm(shares * (y - shares @ y))

    ends = [quantile(interval(x <= end).clip(0, 1)) for end in quantile(levels)]
    return np.transpose([interval(x), *ends])


def surveys(samples):
    print("n = 400; mean / 0.1, 0.5 and 0.9 quantiles. The tests are at 5%.\n")
    names = "Coverage", "Design-based", "Width over that", "Regression", "Rejects gamma / lognormal"
    header("Chances", *names, "Band holds")
    levels = [0.1, 0.5, 0.9]
    at = stats.gamma(3).ppf(levels)
    for name, survey in SURVEYS.items():
        rng, found, curves, rejected, held = np.random.default_rng(0), [], [], [], []
        for _ in range(samples):
            x, weights = survey(rng, 400)
            fitted = bo.fit(x, weights=bo.SurveyWeights(weights))
            own = bo.intervals(fitted, of=lambda law: [law.mean(), *law.ppf(levels)], seed=rng)
            found.append([limits(own), design_based(x, weights, levels)])
            y = np.log(x) + 0.5 * rng.standard_normal(len(x))
            curve = bo.regress(x, y, weights=bo.SurveyWeights(weights))
            curves.append(covers(limits(bo.intervals(curve, at)), np.log(at)))
            tests = [bo.diagnose(fitted, start, 99, rng) for start in ("gamma", "lognormal")]
            rejected.append([test.p_value <= 0.05 for test in tests])
            held.append([not tests[0].outside.any()])
        own, theirs = np.swapaxes(found, 0, 1)
        shares = (percents(covers(ends, np.append(3, at)).mean(axis=0)) for ends in (own, theirs))
        others = (percents(np.mean(part, axis=0)) for part in (curves, rejected, held))
        row(name, *shares, ratios(own, theirs), *others)


def timing(samples):
    header("One call at n = 200", "In default fits")
    rng, seconds = np.random.default_rng(0), []
    for x in rng.gamma(2, size=(min(samples, 10) + 1, 200)):
        marks, fitted = [time.process_time()], bo.fit(x)
        for of, at in [("ppf", LEVELS), ("mean", None), ("pdf", x[:20]), (shortfall, None)]:
            marks.append(time.process_time())
            bo.intervals(fitted, at, of=of, seed=rng)
        seconds.append(np.diff([*marks, time.process_time()]))
    fit, *calls = np.median(seconds[1:], axis=0)
    for of, call in zip(("ppf", "mean", "pdf", "shortfall"), calls, strict=True):
        row(of, f"{call / fit:.1f}")


def main():
    jobs = (summaries, answers, density, censored, late, tables, regression, surveys)
    named = {job.__name__: job for job in jobs} | {"time": timing}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", choices=named, default="summaries")
    parser.add_argument("--samples", type=int, default=40)
    options = parser.parse_args()
    warnings.simplefilter("ignore", bo.BayesOrthantWarning)
    named[options.table](options.samples)


if __name__ == "__main__":
    main()
