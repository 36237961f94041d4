"""Recompute the paper's tables and figures, each number beside the printed one."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from paper_repro import kernel_table, tables
from paper_repro.figures import figures
from paper_repro.markdown import markdown

TITLES = {
    "5.2": "variation and dispersion indexes",
    "5.3": "one column at a time",
    "5.4": "pairs and the triple",
}
PERCENTAGES = """\
"% inside" is the share of log weights within ±1.96. Four of the seven do not follow from the
method that the paper states, and the cause is unknown. The printed 26.1005 is not a multiple of
100/42, so no method gives it. Every verdict agrees all the same. The last two columns are this
package's bootstrap test of the exponential start, which the paper does not have."""
GAMMA_FITS = """\
The paper calls its gamma fits maximum likelihood, which is what Table 5.3 above recomputes. Its
shapes are in fact the bias correction (n−3)a/n + 2/(3n) of an estimate a: by likelihood for X1 and
X3, but by moments for X2. Each scale is the mean over that shape."""


def shown(table: pd.DataFrame) -> str:
    """A table with seven significant digits, and each mismatch in capitals."""
    text = table.map(lambda v: f"{round(v, 12) + 0:.7g}" if isinstance(v, float) else v)
    if "matches" in table:
        text["matches"] = table["matches"].map({True: "yes", False: "NO"})
    return markdown(text)


def paragraphs(numbers: pd.DataFrame) -> Iterator[str]:
    """The report's text, in Markdown."""
    yield "# Kokonendji and Somé's tables, recomputed"
    yield f"{numbers['matches'].sum()} of the {len(numbers)} numbers in section 5 match."
    yield tables.RULE
    yield "## Table 5.1: the water pumps"
    for first in range(0, len(tables.PUMPS), 14):
        block = tables.PUMPS[first : first + 14].rename(index=lambda row: row + 1)
        yield shown(block.T.reset_index(names="pump"))
    for number, rows in numbers.groupby("table"):
        yield f"## Table {number}: {TITLES[number]}"
        yield shown(rows.drop(columns="table"))
    yield from ("## The diagnostic percentages", PERCENTAGES, shown(tables.verdicts()))
    yield from ("## The gamma fits", GAMMA_FITS, shown(tables.corrected_gamma_fits()))
    yield "## The table of kernels, corrected"
    yield "The paper misprints the densities of LN2 and BS, and the variances B of W and RIG."
    yield shown(kernel_table.formulas())
    yield f"At x = {kernel_table.X} and h = {kernel_table.H}; a match is to 1e-8 of quadrature:"
    yield shown(kernel_table.moments())


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m paper_repro", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/paper"), help="default: out/paper")
    out = parser.parse_args(arguments).out
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {out}: {error.strerror}")
    numbers = tables.comparison()
    numbers.to_csv(out / "numbers.csv", index=False)
    report = "\n\n".join(paragraphs(numbers))
    pictures = []
    for name, figure in figures():
        figure.savefig(out / name, dpi=110)
        pictures.append(f"![{name.removesuffix('.png')}]({name})\n")
    (out / "report.md").write_text("\n".join([report, "\n## Figures\n", *pictures]), "utf-8")
    print(f"{report}\n\nWrote report.md, numbers.csv and {len(pictures)} figures to {out}")


if __name__ == "__main__":
    main()
