"""How long `bayes-orthant fit --report` takes with an empty compilation cache.

    python benchmarks/report.py [--tables small,mixed,wide] [--beside CHECKOUT]

`--beside` times another checkout of the package on the same files, for the ratio.
"""

import argparse
import compileall
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).parents[1]
# Rows, and a letter for each column: measurements, with zeros, counts, or labels.
TABLES = {"small": (100, "mmmmm"), "mixed": (500, "mmzcccl"), "wide": (1300, "mmmmmzzcccll")}
COMMAND = "import sys; from bayes_orthant.cli import main; sys.exit(main())"


def table(rows: int, columns: str) -> pd.DataFrame:
    """Columns that depend on one another through a common factor."""
    rng = np.random.default_rng(0)
    factor = rng.gamma(4, 0.25, rows)
    makers = {
        "m": lambda: (10 * factor * rng.gamma(3, size=rows)).round(2),
        "z": lambda: (factor * rng.lognormal(size=rows) * (rng.random(rows) > 0.3)).round(3),
        "c": lambda: rng.poisson(3 * factor),
        "l": lambda: np.where(factor * rng.gamma(3, size=rows) > 3, "high", "low"),
    }
    return pd.DataFrame({f"{letter}{j}": makers[letter]() for j, letter in enumerate(columns)})


def timed(checkout: Path, folder: str) -> tuple[float, float, float]:
    """Seconds to the first result and to the end, and CPU seconds."""
    compileall.compile_dir(checkout / "bayes_orthant", quiet=1)  # as installing it would
    env = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    env["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(dir=folder)
    words = [sys.executable, "-c", COMMAND, "fit", "table.csv", "--report", "page.html"]
    began, used = time.perf_counter(), children_cpu()
    with subprocess.Popen(words, cwd=folder, env=env, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        first = time.perf_counter() - began
        process.stdout.read()
    if process.returncode:
        raise SystemExit(f"The command of {checkout} failed.")
    return first, time.perf_counter() - began, children_cpu() - used


def children_cpu() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tables", default="small", help=f"any of {', '.join(TABLES)} (small)")
    parser.add_argument("--beside", type=Path, metavar="CHECKOUT")
    args = parser.parse_args()
    print("| Table | Fit printed | Report written | CPU | Beside | Ratio |\n" + "|---" * 6 + "|")
    for name in args.tables.split(","):
        rows, columns = TABLES[name]
        with tempfile.TemporaryDirectory() as folder:
            table(rows, columns).to_csv(Path(folder, "table.csv"), index=False)
            first, whole, cpu = timed(ROOT, folder)
            other = timed(args.beside, folder)[1] if args.beside else None
        beside = "| |" if other is None else f"{other:.0f} s | {whole / other:.2f} |"
        print(
            f"| {rows:,} × {len(columns)} | {first:.0f} s | {whole:.0f} s | {cpu:.0f} s | {beside}"
        )


if __name__ == "__main__":
    main()
