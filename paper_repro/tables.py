"""The numbers of the paper's section 5, as printed and as recomputed."""

from collections.abc import Iterator
from decimal import ROUND_DOWN, ROUND_HALF_UP, Decimal
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import bayes_orthant as bo

PUMPS = bo.datasets.water_pumps().set_axis(["X1", "X2", "X3"], axis="columns")
SINGLE = ("X1", "X2", "X3")
JOINT = ("X1 X2", "X1 X3", "X2 X3", "X1 X2 X3")
RULE = (
    "A number matches if rounding or truncating it to the printed decimals gives the printed one."
)

# Kept as text, since the rule needs the digits. Each line has one entry for each data set.
PRINTED = {
    ("5.2", SINGLE + JOINT): {
        "GVI": "1.9425 0.0167 0.2122 0.0557 1.0549 0.0157 0.0533",
        "GDI": "89.5860 1.6623 6.3192 14.3223 70.7096 2.0884 15.1229",
    },
    ("5.3", SINGLE): {
        "rate": "0.0217 0.0100 0.0336",
        "% inside": "95.2381 76.1905 100.0000",
        "gamma shape": "0.7256 56.9817 3.7512",
        "gamma scale": "63.5618 1.7470 7.9403",
    },
    ("5.4", JOINT): {
        "correlation": "-0.3090 0.2597 0.0245 0.8325",
        "MVI": "0.0720 0.9857 0.0155 0.0634",
        "rate": "0.0217,0.0100 0.0217,0.0336 0.0100,0.0336 0.0217,0.0100,0.0336",
        "% inside": "9.5238 52.3809 26.1005 0.0000",
    },
}
PRINTED_VERDICTS = {
    "X1": "parametric",
    "X2": "semiparametric",
    "X3": "parametric",
    "X1 X2": "semiparametric",
    "X1 X3": "semiparametric",
    "X2 X3": "semiparametric",
    "X1 X2 X3": "nonparametric",
}


def matches(value: float, printed: str) -> bool:
    """Apply `RULE`."""
    target, exact = Decimal(printed), Decimal(f"{value:.12f}")
    return any(exact.quantize(target, mode) == target for mode in (ROUND_HALF_UP, ROUND_DOWN))


@cache
def estimate(columns: str, start: str | None = "exponential") -> bo.Estimate:
    """The paper's recipe: gamma kernels, adaptive Bayes with β = 1, and no normalising."""
    recipe = {"bandwidth": bo.AdaptiveBayes(beta=1), "zeros": "kernel", "normalize": False}
    return bo.fit(PUMPS[columns.split()], kernel="gamma", start=start, **recipe)


@cache
def diagnosis(columns: str) -> Any:
    """The diagnostic of the exponential start."""
    return bo.diagnose(estimate(columns), seed=0)


def recomputed(columns: str) -> dict[str, Any]:
    """Every quantity that the paper gives for these columns, by the method that it states."""
    data = PUMPS[columns.split()]
    indexes, correlation = bo.indexes(data, seed=0, replicates=20), data.corr().to_numpy()
    values = {
        "GVI": indexes.gvi,
        "GDI": indexes.gdi,
        "MVI": indexes.mvi,
        "rate": list(estimate(columns).start.parameters.values()),
        "% inside": diagnosis(columns).percent_inside,
    }
    if columns in SINGLE:
        gamma = bo.starts.Gamma.fit(data[columns].to_numpy(float))
        return values | {"gamma shape": gamma.shape, "gamma scale": gamma.scale}
    pair = len(correlation) == 2
    return values | {"correlation": correlation[0, 1] if pair else np.linalg.det(correlation)}


def _rows() -> Iterator[tuple]:
    values = {columns: recomputed(columns) for columns in SINGLE + JOINT}
    for (table, sets), lines in PRINTED.items():
        for quantity, line in lines.items():
            for columns, entry in zip(sets, line.split(), strict=True):
                numbers = np.ravel(values[columns][quantity])
                labels = [quantity]
                if len(numbers) > 1:
                    labels = [f"{quantity} of {name}" for name in columns.split()]
                elif quantity == "correlation" and columns == JOINT[-1]:
                    labels = ["det correlation"]
                for label, printed, value in zip(labels, entry.split(","), numbers, strict=True):
                    yield table, label, columns, printed, value, matches(value, printed)


def comparison() -> pd.DataFrame:
    """One row for each number in Tables 5.2 to 5.4."""
    columns = ["table", "quantity", "data", "printed", "recomputed", "matches"]
    return pd.DataFrame(_rows(), columns=columns)


def verdicts() -> pd.DataFrame:
    """The verdicts on the exponential start: printed, by the paper's rule, and by a real test."""
    rows = []
    for columns, printed in PRINTED_VERDICTS.items():
        found = diagnosis(columns)
        same = found.paper_verdict == printed
        rows.append((columns, printed, found.paper_verdict, same, found.p_value, found.verdict))
    return pd.DataFrame(
        rows, columns=["data", "printed", "recomputed", "matches", "p-value", "calibrated"]
    )


def corrected_gamma_fits() -> pd.DataFrame:
    """The printed gamma fits beside the bias-corrected estimates that give their digits."""
    n, rows, printed = len(PUMPS), [], PRINTED["5.3", SINGLE]
    for j, name in enumerate(SINGLE):
        x = PUMPS[name].to_numpy(float)
        method = "moments" if name == "X2" else "likelihood"
        plain = x.mean() ** 2 / x.var() if name == "X2" else float(bo.starts.Gamma.fit(x).shape)
        shape = (n - 3) * plain / n + 2 / (3 * n)
        for quantity, value in (("gamma shape", shape), ("gamma scale", x.mean() / shape)):
            text = printed[quantity].split()[j]
            rows.append((quantity, name, method, text, value, matches(value, text)))
    return pd.DataFrame(
        rows, columns=["quantity", "data", "from", "printed", "corrected", "matches"]
    )
