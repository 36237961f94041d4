"""`report`: an estimate and its findings as one self-contained page."""

import base64
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_orthant import __version__
from bayes_orthant.analyses.uncertainty.answers import (
    Answers,
    Groups,
    answers,
    as_groups,
    numeric_columns,
)
from bayes_orthant.data.options import Seed, generator
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.estimate.named import require_estimate
from bayes_orthant.numerics.arrays import FAILURES, quiet
from bayes_orthant.numerics.progress import stage
from bayes_orthant.plots import groups
from bayes_orthant.plots.dispatch import plot
from bayes_orthant.plots.estimates import column_figure, pairs_figure
from bayes_orthant.plots.style import MOST_COLUMNS, adopt, png, without_guess_warnings
from bayes_orthant.plots.view import View
from bayes_orthant.posterior.arviz_versions import summary, trace_figure
from bayes_orthant.posterior.check import BandwidthCheck
from bayes_orthant.reporting import wording
from bayes_orthant.reporting.findings import Findings
from bayes_orthant.reporting.recipe import recipe
from bayes_orthant.writing import atomic_write, check_writable

_MOST_ROWS, _RANK_PLOTS = 12, 2


@quiet
def report(
    est: Estimate | Mapping[str, Estimate],
    path: str | os.PathLike[str],
    *,
    seed: Seed = None,
    findings: Findings | None = None,
    call: str | None = None,
) -> None:
    """Write one HTML page: the answers with their intervals, and then the fit and its checks.

    The page has no scripts and needs no network. It is written whole or not at all, in some
    seconds. A part that does not apply is left out, and one that fails says why.

    Args:
        est: the result of `fit`, or a marginal or conditional of it; or a dict of them by name,
            for their answers side by side and their differences from the first.
        path: the file to write.
        seed: for the bootstraps and the sampler.
        findings: those of `est`, if some have been found already.
        call: a command line that reproduces the page, shown beside the Python.

    >>> import pathlib, tempfile
    >>> import bayes_orthant as bo
    >>> est = bo.fit(bo.datasets.water_pumps(), bandwidth=2.0).marginal("failure_months")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     report(est, f"{folder}/pumps.html", seed=0)
    ...     "failure_months" in pathlib.Path(folder, "pumps.html").read_text("utf-8")
    True
    """
    check_writable(path)
    rng = generator(seed)
    # Always a number, so that the page can say how to make it again.
    seed = int(seed if isinstance(seed, int | np.integer) else rng.integers(10**6))
    if isinstance(est, Mapping):
        return report_groups(as_groups(dict(est.items())), path, seed, call)
    require_estimate(est)
    findings = findings or Findings(est, seed)
    found = {
        name: getattr(findings, name) for name in ("answers", "diagnosis", "rankings", "indexes")
    }
    stage("Drawing")
    view, alone = View(est), len(est.columns) == 1
    tails = partial(groups.column_figure, {"": est}, 0, densities=False)
    pictures = {
        "answers": findings.answers
        and (_embed(tails) if alone else _embed(groups.tails_figure, est)),
        "columns": [_embed(column_figure, view, j) for j in range(len(view.scales))],
        "pairs": None if alone else _embed(pairs_figure, view),
        "diagnosis": findings.diagnosis and _embed(plot, findings.diagnosis),
        "families": alone and findings.rankings and _embed(plot, findings.rankings[est.columns[0]]),
    }
    if check := findings.check:
        pictures |= {"check": _embed(plot, check), "ranks": _embed(_ranks, check)}
    parts = {"failures": findings.failures, "check": check, "python": recipe(est, findings.seed)}
    return _write(
        path, "report", est=est, view=view, pictures=pictures, call=call, **found, **parts
    )


def report_groups(
    estimates: Groups,
    path: str | os.PathLike[str],
    seed: int,
    call: str | None,
    found: Answers | None = None,
    left_out: Sequence[str] = (),
) -> None:
    """The page of several groups, from their answers if those have been found already."""
    found, first = found or answers(estimates, seed), next(iter(estimates.values()))
    stage("Drawing")
    columns = numeric_columns(first)[:MOST_COLUMNS]
    pictures = [_embed(groups.column_figure, estimates, j) for j in columns]
    parts = {"groups": estimates, "answers": found, "left_out": left_out, "seed": seed}
    _write(path, "groups", est=first, pictures=pictures, call=call, **parts)


def _write(path: str | os.PathLike[str], template: str, **parts: object) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bayes_orthant.reporting", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = wording.number
    environment.globals.update(posterior_tables=_posterior_tables, wording=wording)
    page = environment.get_template(f"{template}.html.jinja").render(version=__version__, **parts)
    atomic_write(path, page.encode("utf-8", "replace"))


def _embed(draw: Callable[..., Figure], *arguments: object) -> dict[str, str | float]:
    """A figure as an image's source and its width in inches, or why it could not be drawn."""
    try:
        with without_guess_warnings():
            figure = draw(*arguments)
        encoded = base64.b64encode(png(figure, dpi=125)).decode()
    except FAILURES as error:
        return {"failure": str(error)}
    return {"source": f"data:image/png;base64,{encoded}", "inches": figure.get_figwidth()}


def _ranks(check: BandwidthCheck) -> Figure:
    worst = check.table.nlargest(_RANK_PLOTS, "r_hat")
    titles = (
        column if row == "all" else f"{column}, row {row}"
        for row, column in zip(worst["observation"], worst["column"], strict=True)
    )
    return adopt(trace_figure(dict(zip(titles, map(check.series, worst.index), strict=True))))


def _posterior_tables(check: BandwidthCheck) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The means, and ArviZ's summary, of the bandwidths with the largest R-hat."""
    worst = check.table.nlargest(_MOST_ROWS, "r_hat").sort_index()
    cells = pd.DataFrame({"row": worst["observation"].astype(str), "column": worst["column"]})
    means = worst[["closed_form", "exact", "mcmc", "mcse", "z"]].round({"z": 2})
    statistics = summary(np.stack([check.series(row) for row in worst.index], axis=-1))
    return cells.join(means), cells.join(statistics.set_index(worst.index).astype(float))
