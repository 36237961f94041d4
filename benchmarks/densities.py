"""Test densities for one column, in groups that are reported apart."""

from dataclasses import dataclass

import numpy as np
from scipy import stats


@dataclass(frozen=True)
class Mixture:
    """Weights and frozen SciPy laws."""

    weights: tuple[float, ...]
    laws: tuple

    def pdf(self, x):
        return sum(w * law.pdf(x) for w, law in zip(self.weights, self.laws, strict=True))

    def sf(self, x):
        return sum(w * law.sf(x) for w, law in zip(self.weights, self.laws, strict=True))

    def rvs(self, size, random_state):
        counts = random_state.multinomial(size, self.weights)
        draws = [
            law.rvs(k, random_state=random_state) for k, law in zip(counts, self.laws, strict=True)
        ]
        return random_state.permutation(np.concatenate(draws))


def mix(*pairs):
    return Mixture(*zip(*pairs, strict=True))


def normal(mean, sd):
    return stats.truncnorm(-mean / sd, np.inf, mean, sd)


beta, gamma, lognormal, weibull = stats.beta, stats.gamma, stats.lognorm, stats.weibull_min

# name: (law, whether it is in a family that the default fit tries, finite mixtures included)
TUNING = {
    "exponential": (stats.expon(), True),
    "gamma(2)": (gamma(2, scale=100), True),
    "gamma(50)": (gamma(50), True),
    "lognormal(1)": (lognormal(1), True),
    "Weibull(3)": (weibull(3, scale=0.01), True),
    "Lomax(3)": (stats.lomax(3), True),
    "half-normal": (stats.halfnorm(), True),
    "Burr(3, 1)": (stats.burr12(3, 1), True),
    "two gammas": (mix((0.6, gamma(2)), (0.4, gamma(40, scale=0.25))), True),
    "two lognormals": (mix((0.5, lognormal(0.5)), (0.5, lognormal(0.25, scale=6))), True),
    "exponential and bump": (mix((0.7, stats.expon()), (0.3, gamma(30, scale=0.1))), True),
    "uniform": (stats.uniform(0, 10), False),
    "beta(2, 5)": (stats.beta(2, 5), False),
    "beta(5, 1.5)": (stats.beta(5, 1.5, scale=100), False),
    "triangular": (stats.triang(0.3, scale=5), False),
    "Pareto from 1": (stats.pareto(2.5), False),
    "shifted gamma": (gamma(3, loc=20), False),
    "half-Cauchy": (stats.halfcauchy(), True),
    "Gompertz": (stats.gompertz(0.3, scale=20), False),
    "three normals": (
        mix((0.3, normal(2, 0.5)), (0.4, normal(5, 1)), (0.3, normal(9, 0.6))),
        False,
    ),
    "spike on a slab": (mix((0.7, normal(10, 3)), (0.3, normal(10, 0.4))), False),
    "bathtub": (mix((0.3, weibull(1, scale=10)), (0.7, weibull(6, scale=70))), False),
    "log-Laplace": (stats.loglaplace(3.5), False),
    "Student, far out": (stats.t(4, loc=1000, scale=5), False),
    "gamma(0.8)": (gamma(0.8, scale=1e-3), True),
    "Rayleigh": (stats.rayleigh(scale=7), True),
    "inverse Gaussian": (stats.invgauss(0.8, scale=1e4), True),
    "lognormal(0.3)": (lognormal(0.3, scale=50), True),
    "three gammas": (
        mix((0.4, gamma(3)), (0.4, gamma(30, scale=0.3)), (0.2, gamma(90, scale=0.2))),
        True,
    ),
    "Fréchet(3)": (stats.invweibull(3), False),
    "F(6, 10)": (stats.f(6, 10), False),
    "Rice": (stats.rice(2), False),
    "folded normal": (stats.foldnorm(1.5), False),
    "beta(1, 3)": (stats.beta(1, 3), False),
    "semicircle": (stats.semicircular(3, 2), False),
    "trapezoid": (stats.trapezoid(0.2, 0.7, scale=30), False),
    "log-uniform": (stats.loguniform(1, 30), False),
    "Gumbel": (stats.gumbel_r(30, 4), False),
    "two Weibulls": (mix((0.5, weibull(2)), (0.5, weibull(5, scale=3))), False),
    "body and heavy tail": (mix((0.8, gamma(6)), (0.2, stats.lomax(1.5, scale=15))), False),
}

# Outside the search of `tuning.py`, but their results were seen while its constants were chosen.
HELD_OUT = {
    "Weibull(0.85)": (weibull(0.85, scale=300), True),
    "Maxwell": (stats.maxwell(scale=0.02), True),
    "inverse gamma(4)": (stats.invgamma(4, scale=1e5), True),
    "lognormal(1.5)": (lognormal(1.5, scale=1e-4), True),
    "close gammas": (mix((0.5, gamma(10)), (0.5, gamma(40, scale=0.5))), True),
    "Birnbaum–Saunders": (stats.fatiguelife(0.8, scale=40), False),
    "Dagum(3, 0.6)": (stats.burr(3, 0.6), False),
    "beta prime(2, 3)": (stats.betaprime(2, 3), False),
    "half-logistic": (stats.halflogistic(scale=6), False),
    "noncentral χ²": (stats.ncx2(3, 6), False),
    "beta(2, 2)": (stats.beta(2, 2, scale=1e3), False),
    "cut exponential": (stats.truncexpon(2), False),
    "skew normal": (stats.skewnorm(-4, 100, 10), False),
    "ex-Gaussian": (stats.exponnorm(3, 0.4, 0.05), False),
    "Lomax and Weibull": (mix((0.6, stats.lomax(2)), (0.4, weibull(4, scale=4))), False),
    "four normals": (mix(*((0.25, normal(mean, 0.8)) for mean in (4, 7, 10, 13))), False),
}


# Likewise, and reported apart from the 56.
CUSPS = {
    "Laplace": (stats.laplace(30, 1.5), False),
    "asymmetric Laplace": (stats.laplace_asymmetric(0.6, 20, 1), False),
    "log-Laplace(2)": (stats.loglaplace(2, scale=50), False),
    "triangular(0.8)": (stats.triang(0.8, 1, 4), False),
}


def cut_normal(mean, sd):
    return stats.truncnorm(-mean / sd, (1 - mean) / sd, mean, sd)


# On [0, 1].
BOUNDED = {
    "uniform": stats.uniform(),
    "beta(2, 5)": beta(2, 5),
    "beta(1, 3)": beta(1, 3),
    "beta(8, 0.8)": beta(8, 0.8),
    "cut normal": cut_normal(0.7, 0.3),
    "cut exponential": stats.truncexpon(3, scale=1 / 3),
    "triangular": stats.triang(0.3),
    "two betas": mix((0.5, beta(3, 12)), (0.5, beta(10, 4))),
    "bathtub": mix((0.5, beta(1, 6)), (0.5, beta(5, 1))),
    "bump on a floor": mix((0.6, stats.uniform()), (0.4, cut_normal(0.4, 0.06))),
    "logit-normal": stats.johnsonsb(0.5, 0.8),
    "Bradford": stats.bradford(4),
}

BOUNDED_HELD_OUT = {
    "beta(4, 4)": beta(4, 4),
    "beta(0.8, 1.5)": beta(0.8, 1.5),
    "power": stats.powerlaw(2),
    "cut normal near 0": cut_normal(0.15, 0.2),
    "trapezoid": stats.trapezoid(0.1, 0.6),
    "three bumps": mix((0.3, beta(4, 20)), (0.4, beta(20, 20)), (0.3, beta(25, 4))),
    "marks": mix((0.8, beta(9, 3)), (0.2, beta(1, 2))),
    "ARGUS": stats.argus(1.5),
    "cut Weibull": stats.truncweibull_min(2, 0, 1.25, scale=0.8),
    "two cut normals": mix((0.6, cut_normal(0.1, 0.15)), (0.4, cut_normal(0.85, 0.1))),
}

# Lifetimes, with about a unit median. None of the constants was tuned on censored data.
LIFETIMES = {
    "exponential": stats.expon(scale=1.4),
    "Weibull(2)": weibull(2, scale=1.2),
    "lognormal(1)": lognormal(1),
    "log-logistic": stats.fisk(2.5),
    "Gompertz": stats.gompertz(0.1, scale=0.5),
    "bathtub": mix((0.3, weibull(0.7, scale=0.2)), (0.7, weibull(5, scale=1.5))),
    "two gammas": mix((0.5, gamma(3, scale=0.15)), (0.5, gamma(25, scale=0.07))),
}

LIFETIMES_HELD_OUT = {
    "gamma(0.6)": gamma(0.6, scale=3),
    "exponential power (bathtub)": stats.exponpow(0.6, scale=2.5),
    "exponentiated Weibull (bathtub)": stats.exponweib(0.15, 4, scale=3),
    "Birnbaum–Saunders": stats.fatiguelife(1),
    "early failures": mix((0.2, stats.expon(scale=0.05)), (0.8, lognormal(0.5, scale=1.3))),
    "long survivors": mix((0.7, weibull(1.5, scale=0.8)), (0.3, lognormal(0.7, scale=4))),
    "uniform": stats.uniform(0, 2),
}


def ise_rule(law, high=np.inf, cells=800):
    """Midpoints and widths of cells that follow the law's quantiles and cover its gaps."""
    if high < np.inf:
        return (np.arange(cells) + 0.5) * high / cells, np.full(cells, high / cells)
    draws = law.rvs(200_000, random_state=np.random.default_rng(0))
    edges = np.quantile(draws, np.linspace(0, 1, cells + 1))
    low, high = np.quantile(draws, [0.005, 0.995])
    even = np.linspace(max(1.5 * low - 0.5 * high, 0), 1.5 * high - 0.5 * low, cells)
    edges = np.unique(np.concatenate([[0], edges, even]))
    return (edges[1:] + edges[:-1]) / 2, np.diff(edges)
