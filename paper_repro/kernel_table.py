"""The paper's table of eight kernels, corrected, with its moments checked by quadrature."""

from collections.abc import Callable
from math import exp, gamma
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

import bayes_orthant as bo

X, H = 2.3, 0.1


class Row(NamedTuple):
    """A kernel's name in the package, and its right density, A and B."""

    name: str
    density: str
    mean_shift: str
    variance: str


# In the paper's order of preference.
KERNELS = {
    "LN2": Row(
        "lognormal2",
        "exp(−(log(u/x) − h²)²/(2h²)) / (uh√(2π))",
        "x(exp(3h²/2) − 1)",
        "x² exp(3h²)(exp(h²) − 1)",
    ),
    "W": Row(
        "weibull",
        "z exp(−z) / (uh), z = (uΓ(1+h)/x)^(1/h)",
        "0",
        "x²(Γ(1+2h)/Γ(1+h)² − 1)",
    ),
    "G": Row("gamma", "(u/h)^(x/h) exp(−u/h) / (hΓ(1+x/h))", "h", "h(x+h)"),
    "BS": Row(
        "birnbaum_saunders",
        "(u+x) exp(−(u−x)²/(2hxu)) / (2√(2πhxu³))",
        "xh/2",
        "x²h(1 + 5h/4)",
    ),
    "Ig": Row(
        "inverse_gamma",
        "h(uh)^(−1/(xh)) exp(−1/(uh)) / Γ(1/(xh) − 1), xh < 1",
        "2x²h/(1−2xh), xh < 1/2",
        "x³h/((1−3xh)(1−2xh)²), xh < 1/3",
    ),
    "RIG": Row(
        "reciprocal_inverse_gaussian", "exp(−(u−x+h)²/(2hu)) / √(2πhu), x ≥ h", "0", "h(x+h)"
    ),
    "IG": Row("inverse_gaussian", "exp(−(u−x)²/(2hx²u)) / √(2πhu³)", "0", "x³h"),
    "LN1": Row(
        "lognormal1",
        "exp(−log(u/x)²/(8 log(1+h))) / (u√(8π log(1+h)))",
        "xh(h+2)",
        "x²(1+h)⁴((1+h)⁴ − 1)",
    ),
}

# A and B exactly as the paper prints them.
PRINTED_MOMENTS: dict[str, Callable[[float, float], tuple[float, float]]] = {
    "LN2": lambda x, h: (x * (exp(1.5 * h**2) - 1), x**2 * exp(3 * h**2) * (exp(h**2) - 1)),
    "W": lambda x, h: (0, x**2 * (gamma(1 + 2 * h) / gamma(1 + 2 * h) ** 2 - 1)),
    "G": lambda x, h: (h, (x + h) * h),
    "BS": lambda x, h: (x * h / 2, x**2 * h * (2 + 5 * h / 2) / 2),
    "Ig": lambda x, h: (
        2 * x**2 * h / (1 - 2 * x * h),
        x**3 * h / ((1 - 3 * x * h) * (1 - 2 * x * h) ** 2),
    ),
    "RIG": lambda x, h: (0, (x - h) * h),
    "IG": lambda x, h: (0, x**3 * h),
    "LN1": lambda x, h: (x * h * (h + 2), x**2 * (1 + h) ** 4 * ((1 + h) ** 4 - 1)),
}


def formulas() -> pd.DataFrame:
    """The corrected table."""
    rows = [(order, label, *row[1:]) for order, (label, row) in enumerate(KERNELS.items(), 1)]
    return pd.DataFrame(rows, columns=["order", "kernel", "K(u)", "A", "B"])


def density(label: str, u: np.ndarray, x: float, h: float) -> np.ndarray:
    """K_{x,h}(u), in double precision."""
    with jax.enable_x64(True):
        return np.exp(np.asarray(jax.jit(bo.kernels.get(KERNELS[label].name).logpdf)(u, x, h)))


def moments(x: float = X, h: float = H) -> pd.DataFrame:
    """Each kernel's A and B as printed, by the package's closed form, and by quadrature."""
    # The trapezoid rule in log u converges geometrically, and reaches the power tail of Ig.
    log_u, step = np.linspace(-30, 80, 11_001, retstep=True)
    u, rows = np.exp(log_u), []
    for label, row in KERNELS.items():
        masses = density(label, u, x, h) * u * step
        mean, kernel = masses @ u, bo.kernels.get(row.name)
        with jax.enable_x64(True):
            closed = float(kernel.mean_shift(x, h)), float(kernel.variance(x, h))
        numeric = mean - x, masses @ (u - mean) ** 2
        for values in zip("AB", PRINTED_MOMENTS[label](x, h), closed, numeric, strict=True):
            rows.append((label, *values, masses.sum()))
    columns = ["kernel", "moment", "printed", "corrected", "quadrature", "mass"]
    table = pd.DataFrame(rows, columns=columns)
    return table.assign(matches=np.isclose(table["printed"], table["quadrature"], 1e-8, 1e-10))
