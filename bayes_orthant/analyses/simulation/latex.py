"""A study's table as LaTeX that needs no package."""

import math
import unicodedata

import pandas as pd

_SPECIAL = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a line break these two would be read as its options.
    "[": "{[}",
    "*": "{*}",
    "–": "--",
    "—": "---",
    "−": "$-$",
    "×": r"$\times$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "≈": r"$\approx$",
    "∞": r"$\infty$",
    "√": r"$\surd$",
}
_GREEK_CAPITALS = "ΓΔΘΛΞΠΣΥΦΨΩ"
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0304\u0308\u030c\u0327", "`'^~=\"vc", strict=True))


def latex_table(table: pd.DataFrame, metric: str) -> str:
    """Rows of distributions and sizes, and columns of estimators."""
    rows: dict[tuple, dict[object, tuple[float, float]]] = {}
    for law, estimator, n, mean, error in table[
        ["distribution", "estimator", "n", metric, f"{metric}_se"]
    ].itertuples(index=False):
        rows.setdefault((law, n), {})[estimator] = mean, error
    estimators = list(next(iter(rows.values())))
    lines = [
        rf"\begin{{tabular}}{{lr{'r' * len(estimators)}}}",
        r"\hline",
        " & ".join(["Distribution", "$n$", *map(escaped, estimators)]) + r" \\",
        r"\hline",
    ]
    for (law, n), cells in rows.items():
        best = min(mean for mean, _ in cells.values())
        entries = (_entry(mean, error, mean == best < math.inf) for mean, error in cells.values())
        lines.append(" & ".join([escaped(law), str(n), *entries]) + r" \\")
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])


def _entry(mean: float, error: float, is_best: bool) -> str:
    """The mean to three digits, or to as many as two digits of its standard error reach."""
    if math.isinf(mean):
        return r"$\infty$" if mean > 0 else r"$-\infty$"
    size = math.floor(math.log10(abs(mean))) if mean else 0
    last = math.floor(math.log10(error)) - 1 if 0 < error < math.inf else size - 2
    last, power = max(min(last, size - 2), size - 5), 0 if -5 <= size < 6 else size
    number, spread = (f"{value / 10.0**power:.{max(power - last, 0)}f}" for value in (mean, error))
    number = number.replace("-", "$-$")
    number = rf"\textbf{{{number}}}" if is_best else number
    spread = r"$\infty$" if math.isinf(error) else spread
    return f"{number} ({spread})" + (rf" $\times 10^{{{power}}}$" if power else "")


def escaped(name: object) -> str:
    """The name as text, in ASCII. A letter that LaTeX lacks is given by its code point."""
    letters: list[str] = []
    for c in unicodedata.normalize("NFKD", " ".join(str(name).split())):
        words = unicodedata.name(c, "").lower().replace("lamda", "lambda").split()
        if c in _SPECIAL or (c.isascii() and c.isprintable()):
            letters.append(_SPECIAL.get(c, c))
        elif c in _ACCENTS and letters and letters[-1].isalpha():
            letters[-1] = f"\\{_ACCENTS[c]}{{{letters[-1]}}}"
        elif c in _GREEK_CAPITALS or ("α" <= c <= "ω" and c != "ο"):
            letters.append(f"$\\{words[-1].title() if c.isupper() else words[-1]}$")
        else:
            letters.append(f"(U+{ord(c):04X})")
    return "".join(letters)
