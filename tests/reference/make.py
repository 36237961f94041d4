"""Compute the reference values again, with nothing from the package but the pumps' data.

    python tests/reference/make.py

The points and cases are read from the two files, whose values are then rewritten.
"""

import json
from pathlib import Path

import mpmath as mp
import numpy as np
from scipy import integrate, special, stats

FOLDER = Path(__file__).parent
mp.mp.dps = 80


# Each law below is its log density, its mean and its variance.
def gamma(shape, scale):
    def logpdf(u):
        power = 0 if shape == 1 else (shape - 1) * mp.log(u)
        return power - u / scale - mp.loggamma(shape) - shape * mp.log(scale)

    return logpdf, shape * scale, shape * scale**2


def lognormal(mu, s):
    def logpdf(u):
        return -((mp.log(u) - mu) ** 2) / (2 * s**2) - mp.log(u * s * mp.sqrt(2 * mp.pi))

    return positive(logpdf), mp.exp(mu + s**2 / 2), mp.exp(2 * mu + s**2) * mp.expm1(s**2)


def weibull(x, h):
    scale = x / mp.gamma(1 + h)

    def logpdf(u):
        power = 0 if h == 1 else (1 / h - 1) * mp.log(u / scale)
        return power - (u / scale) ** (1 / h) - mp.log(h * scale)

    return logpdf, x, scale**2 * mp.gamma(1 + 2 * h) - x**2


def birnbaum_saunders(x, h):
    def logpdf(u):
        return mp.log((u + x) / mp.sqrt(8 * mp.pi * h * x * u**3)) - (u - x) ** 2 / (2 * h * x * u)

    return positive(logpdf), x * (1 + h / 2), x**2 * h * (1 + 5 * h / 4)


def inverse_gamma(x, h):
    a = 1 / (x * h) - 1
    mean = 1 / (h * (a - 1)) if a > 1 else mp.inf
    logpdf = positive(lambda u: gamma(a, h)[0](1 / u) - 2 * mp.log(u))
    return logpdf, mean, mean**2 / (a - 2) if a > 2 else mp.inf


def reciprocal(centre, h):
    def logpdf(u):
        return -((u - centre) ** 2) / (2 * h * u) - mp.log(2 * mp.pi * h * u) / 2

    if centre == 0:
        return gamma(mp.mpf(0.5), 2 * h)
    return positive(logpdf), centre + h, h * (centre + 2 * h)


def inverse_gaussian(x, h):
    def logpdf(u):
        return -((u - x) ** 2) / (2 * h * x**2 * u) - mp.log(2 * mp.pi * h * u**3) / 2

    return positive(logpdf), x, x**3 * h


def positive(logpdf):
    return lambda u: logpdf(u) if u > 0 else -mp.inf


def finite(weights):
    total = mp.fsum(weights.values())
    mean = mp.fsum(u * w for u, w in weights.items()) / total
    variance = mp.fsum((u - mean) ** 2 * w for u, w in weights.items()) / total
    return lambda u: mp.log(weights.get(int(u), 0) / total), mean, variance


def dirac_uniform(x, h, c):
    return finite({u: 1 - h if u == x else h / (c - 1) for u in range(int(c))})


def triangular(x, h, m):
    return finite({int(x) + k: (m + 1) ** h - abs(k) ** h for k in range(-int(m), int(m) + 1)})


def binomial(x, h):
    p = (x + h) / (x + 1)

    def logpdf(u):
        return mp.log(mp.binomial(x + 1, u) * p**u * (1 - p) ** max(x + 1 - u, 0))

    return logpdf, x + h, (x + h) * (1 - p)


def poisson(x, h):
    return lambda u: u * mp.log(x + h) - x - h - mp.loggamma(u + 1), x + h, x + h


def com_poisson(x, h):
    if x == 0:
        return finite({0: mp.mpf(1)})
    reach = int(16 * mp.sqrt(h * (x + h)) + 120 * h + 40)
    support = range(max(int(x) - reach, 0), int(x) + reach)
    damping = {u: (mp.loggamma(u + 1) - mp.loggamma(x + 1)) / h for u in support}

    def weights(log_rate):
        return {u: mp.exp((u - x) * log_rate - damping[u]) for u in support}

    def imbalance(log_rate):
        terms = [(u - x) * w for u, w in weights(log_rate).items()]
        return mp.log(mp.fsum(t for t in terms if t > 0) / -mp.fsum(t for t in terms if t < 0))

    first = mp.log(x * (x + 1)) / (2 * h)
    log_rate = mp.findroot(imbalance, (first, first + 1e-6), tol=1e-100)
    log_total = mp.log(mp.fsum(weights(log_rate).values()))

    def logpdf(u):
        return (u - x) * log_rate - (mp.loggamma(u + 1) - mp.loggamma(x + 1)) / h - log_total

    return logpdf, x, finite(weights(log_rate))[2]


KERNELS = {
    "gamma": lambda x, h: gamma(1 + x / h, h),
    "gamma_modified": lambda x, h: gamma(x / h if x >= 2 * h else 1 + (x / h) ** 2 / 4, h),
    "lognormal2": lambda x, h: lognormal(mp.log(x) + h**2, h),
    "lognormal1": lambda x, h: lognormal(mp.log(x), 2 * mp.sqrt(mp.log1p(h))),
    "weibull": weibull,
    "birnbaum_saunders": birnbaum_saunders,
    "inverse_gamma": inverse_gamma,
    "reciprocal_inverse_gaussian": lambda x, h: reciprocal(x - h, h),
    "reciprocal_inverse_gaussian_mode": lambda x, h: reciprocal(mp.sqrt(x * (x + h)), h),
    "inverse_gaussian": inverse_gaussian,
    "dirac_discrete_uniform": dirac_uniform,
    "triangular": triangular,
    "binomial": binomial,
    "poisson": poisson,
    "cmp": com_poisson,
}


def kernel_row(name, row):
    """The values for one row of kernel_values.json, as text of 40 digits."""
    given = {key: mp.mpf(row[key]) for key in "xhcm" if key in row}
    logpdf, mean, variance = KERNELS[name](**given)
    values = {"logpdf": logpdf(mp.mpf(row["u"]))} if "u" in row else {}
    values = values or {"A": mp.chop(mean - given["x"], 1e-70), "B": variance}
    return {key: mp.nstr(mp.mpf(value), 40).lstrip("+") for key, value in values.items()}


def pump_case(columns):
    """The paper's recipe on some columns: α = n^(2/5), β = 1 and an exponential start."""
    path = FOLDER.parents[1] / "bayes_orthant/datasets/water_pumps.csv"
    x = np.loadtxt(path, delimiter=",", skiprows=1)[:, columns]
    n, target, datum = len(x), x[:, None], x[None]
    alpha, log_p = n**0.4, stats.expon(scale=x.mean(axis=0)).logpdf(x).sum(axis=1)

    def posterior_means(m0, m1, log_start):
        weights = m0.prod(axis=2) / np.exp(log_start) * (1 - np.eye(n))[: len(m0)]
        ratios = np.divide(m1, m0, out=np.zeros(m0.shape), where=m0 > 0)
        return (weights[..., None] * ratios).sum(axis=1) / weights.sum(axis=1)[:, None]

    b = target * np.log(target / datum) + datum - target + 1
    stirling = [special.gamma(alpha + 0.5 - e) * b ** (e - alpha - 0.5) for e in (0, 1)]
    h = posterior_means(*stirling, log_p)

    grid = np.exp(np.linspace(-7, 9, 1601))[:, None, None, None]
    joint = stats.gamma.pdf(datum, 1 + target[:3] / grid, scale=grid)
    joint *= stats.invgamma.pdf(grid, alpha)
    exact = [integrate.trapezoid(joint * grid ** (1 + e), dx=0.01, axis=0) for e in (0, 1)]

    bumps = stats.gamma.logpdf(datum, 1 + target / h, scale=h).sum(axis=2)
    log_weight = special.logsumexp(bumps - log_p, axis=1) - np.log(n)
    return {
        "closed_form": h[:3].tolist(),
        "exact": posterior_means(*exact, log_p).tolist(),
        "closed_form_without_start": posterior_means(*stirling, 0)[:3].tolist(),
        "log_weight": log_weight[:3].tolist(),
        "pdf": np.exp(log_weight + log_p)[:3].tolist(),
        "inside_band": int((np.abs(log_weight) <= 1.96).sum()),
    }


if __name__ == "__main__":
    kernels = json.loads((FOLDER / "kernel_values.json").read_text())
    for name, table in kernels["kernels"].items():
        for row in table["points"] + table["moments"]:
            row.update(kernel_row(name, row))
    (FOLDER / "kernel_values.json").write_text(json.dumps(kernels, indent=1) + "\n")
    pumps = json.loads((FOLDER / "water_pumps.json").read_text())
    for case in pumps["cases"]:
        case.update(pump_case(case["columns"]))
    (FOLDER / "water_pumps.json").write_text(json.dumps(pumps, indent=1) + "\n")
