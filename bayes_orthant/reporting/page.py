"""`report`: an estimate and its findings as one self-contained page."""

import base64
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.resources import files
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_orthant import __version__
from bayes_orthant.diagnostic.diagnosis import Departure, Diagnosis
from bayes_orthant.errors import FileError
from bayes_orthant.estimate.base import Derived, Estimate
from bayes_orthant.estimate.parts import require_estimate
from bayes_orthant.io.writing import atomic_write
from bayes_orthant.posterior.arviz_versions import summary, trace_figure
from bayes_orthant.posterior.check import BandwidthCheck
from bayes_orthant.reporting import wording
from bayes_orthant.reporting.findings import FAILURES, Findings, gather
from bayes_orthant.reporting.recipe import recipe
from bayes_orthant.reporting.wording import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["report"]

_MOST_ROWS, _MOST_DEPARTURES, _RANK_PLOTS = 12, 6, 2


def report(
    est: Estimate,
    path: str | os.PathLike[str],
    *,
    seed: Any = None,
    findings: Findings | None = None,
    call: str | None = None,
) -> None:
    """Write one HTML page on the data, the fit, the diagnosis, the indexes and the bandwidths.

    The page has no scripts and needs no network. It is written whole or not at all, in some
    seconds. A part that does not apply, or fails, is replaced by a sentence that says why.

    Args:
        est: the result of `fit`, or a marginal or conditional of it.
        path: the file to write.
        seed: for the bootstraps and the sampler.
        findings: those of `est`, if they have been gathered already.
        call: a command line that reproduces the page, shown beside the Python.

    >>> import pathlib, tempfile
    >>> import bayes_orthant as bo
    >>> est = bo.fit(bo.datasets.water_pumps()["failure_months"], start="exponential")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     report(est, f"{folder}/pumps.html", seed=0)
    ...     "A simple model" in pathlib.Path(folder, "pumps.html").read_text("utf-8")
    True
    """
    import jinja2

    require_estimate(est)
    _check_path(path)
    findings = findings or gather(est, seed=seed)
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["number"] = wording.number
    template = files("bayes_orthant.reporting").joinpath("report.html.jinja").read_text("utf-8")
    page = environment.from_string(template).render(
        est=est,
        findings=findings,
        wording=wording,
        conditional=isinstance(est, Derived) and est.is_conditional,
        fit=_fit(est),
        test=findings.diagnosis and _test(findings.diagnosis),
        posterior=findings.check and _posterior(findings.check),
        python=recipe(est, findings.seed),
        call=call,
        version=__version__,
    )
    atomic_write(path, page.encode("utf-8", "replace"))


def _check_path(path: Any) -> None:
    """Refuse the usual slips before the work, not after it."""
    if not isinstance(path, str | os.PathLike):
        raise FileError(f"Cannot write to a {type(path).__name__}. Give the path of a file.")
    target = os.path.abspath(os.path.expanduser(path))
    if os.path.isdir(target) or not os.path.isdir(os.path.dirname(target)):
        raise FileError(f"Cannot write {os.fspath(path)!r}. Give a file in a folder that exists.")


@dataclass(frozen=True)
class _Picture:
    """An embedded image and its description; or no image, and the reason."""

    text: str
    source: str | None = None
    inches: float = 0.0


def _picture(text: str, draw: Callable[[], "Figure"]) -> _Picture:
    from bayes_orthant.plots.style import png

    try:
        figure = draw()
        encoded = base64.b64encode(png(figure, dpi=125)).decode()
    except FAILURES as error:
        return _Picture(f"A figure could not be drawn. {error}")
    return _Picture(text, f"data:image/png;base64,{encoded}", figure.get_figwidth())


def _fit(est: Estimate) -> dict[str, Any]:
    from bayes_orthant.plots.estimates import column_figure, pairs_figure
    from bayes_orthant.plots.view import MOST_COLUMNS, View

    view, alone = View(est), len(est.columns) == 1
    columns = [
        _picture(
            f"The estimated distribution of {name}",
            partial(column_figure, view, j, width=7.0 if alone else 4.6),
        )
        for j, name in enumerate(est.columns[:MOST_COLUMNS])
    ]
    text = "The estimate for each pair of columns"
    return {
        "columns": columns,
        "pairs": None if alone else _picture(text, lambda: pairs_figure(view)),
    }


def _test(diagnosis: Diagnosis) -> dict[str, Any]:
    from bayes_orthant.plots.checks import plot_diagnosis

    outside = diagnosis.data.weights[diagnosis.outside].sum()
    text = f"The log weight against each column; {outside:,.0f} observations lie outside the band"
    departures = pd.DataFrame(diagnosis.departures[:_MOST_DEPARTURES], columns=Departure._fields)
    across = 3 if len(diagnosis.data.schema.names) > 6 else 2
    return {
        "picture": _picture(text, lambda: plot_diagnosis(diagnosis, across)),
        "outside": outside,
        "departures": Table.of(departures.round(1)),
    }


def _posterior(check: BandwidthCheck) -> dict[str, Any]:
    from bayes_orthant.plots.checks import plot_check
    from bayes_orthant.plots.style import adopt

    table = check.table
    worst = table.loc[table["r_hat"].nlargest(_MOST_ROWS).index.sort_values()]
    # ArviZ's rows run over the same cells, and over exact zeros, which have no posterior.
    statistics = summary(check.posterior)
    if "has_posterior" in check.posterior["constant_data"]:
        statistics = statistics[
            check.posterior["constant_data"]["has_posterior"].values.ravel() > 0
        ]
    statistics = statistics.iloc[worst.index].astype(float)
    statistics.insert(0, "column", worst["column"].to_numpy())
    statistics.insert(0, "row", worst["observation"].astype(str).to_numpy())
    ranked = table.nlargest(_RANK_PLOTS, "r_hat")
    cells = list(zip(ranked["observation"], ranked["column"], strict=True))
    means = worst[["closed_form", "exact", "mcmc", "mcse", "z"]].set_index(statistics.index)
    across = 3 if table["column"].nunique() > 6 else 2
    return {
        "picture": _picture(
            "Posterior intervals of the bandwidths, with their means found in each way",
            lambda: plot_check(check, across),
        ),
        "ranks": _picture(
            "ArviZ's rank plot of the bandwidths whose chains agree least",
            lambda: adopt(trace_figure(check.posterior, cells)),
        ),
        "means": Table.of(statistics[["row", "column"]].join(means.round({"z": 2}))),
        "summary": Table.of(statistics),
    }
