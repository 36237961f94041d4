"""Closed form, quadrature and NUTS side by side."""

import html
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.special import ndtri, stdtrit

from bayes_orthant.bandwidth.arguments import chosen_by, is_function
from bayes_orthant.data.options import Seed, whole_number
from bayes_orthant.errors import OptionError
from bayes_orthant.estimate.arguments import real_number
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.estimate.named import bayesian_part
from bayes_orthant.numerics.arrays import quiet
from bayes_orthant.numerics.axis import Vector
from bayes_orthant.numerics.matrices import outer
from bayes_orthant.posterior.arviz_versions import Container, diagnostics
from bayes_orthant.posterior.chains import Draws, draw
from bayes_orthant.posterior.draws import by_row, packed, sampler_groups
from bayes_orthant.posterior.mixture import LEVELS, rank_scores
from bayes_orthant.posterior.observations import (
    Observations,
    problem_rows,
    spread_out,
    user_positions,
)
from bayes_orthant.posterior.references import References, references

__all__ = ["BandwidthCheck", "check_bandwidths"]

_FALSE_ALARMS = 1e-3  # of each comparison, over all the bandwidths
_REFERENCE_ERRORS = 6


@dataclass(frozen=True, eq=False, repr=False)
class BandwidthCheck:
    """The bandwidths' posteriors from NUTS, set against the exact ones.

    Attributes:
        table: a row for each `observation` ("all" if global) and `column`, with the means
            `closed_form` (`exact` again where there is no formula), `exact` and `mcmc`, then
            `mcse`, `z` = (mcmc − exact)/mcse, `ess` and `r_hat`. A matrix has a row for each entry
            on or under its diagonal, and there `column` names two.
        ranks: for each row of `table` and each level u, by how many standard errors the share of
            draws under the exact u-quantile exceeds u.
        passed: whether NUTS converged, and its draws and `exact` agree with the exact posterior.
        failures: a sentence for each comparison that failed.
        closed_form_error: the largest relative gap of `closed_form` from `exact`. In a matrix,
            gaps are relative to the geometric mean of the two entries on the diagonal.
        notes: sentences on what was checked.
        rank_limit, z_limit, r_hat_limit: what every score in `ranks`, |z| and R-hat must be under.
    """

    table: pd.DataFrame
    ranks: pd.DataFrame
    passed: bool
    failures: tuple[str, ...]
    closed_form_error: float
    notes: tuple[str, ...]
    rank_limit: float
    z_limit: float
    r_hat_limit: float
    _run: Draws = field(repr=False)
    _gaps: tuple[str, ...] = field(default=(), repr=False)

    @cached_property
    def posterior(self) -> Container:
        """The draws, as `sample_bandwidths` returns them."""
        return by_row(self._run)

    @cached_property
    def draws(self) -> Container:
        """`posterior` without its prior and its log likelihood, which takes seconds."""
        return packed(self._run, sampler_groups(self._run))

    def series(self, row: int) -> Float[np.ndarray, "chain draw"]:
        """The draws behind a row of `table`. Internal."""
        run, (observation, column) = self._run, self.table.iloc[row][["observation", "column"]]
        positions = user_positions(run.estimate, run.indices).tolist()
        own = run.h[:, :, 0 if run.is_global else positions.index(observation)]
        return run.cells(own)[..., run.labels.index(column)]

    def __repr__(self) -> str:
        table, (chains, draws) = self.table, self._run.t.shape[:2]
        verdict = "passed: NUTS converged and agrees with the exact posterior"
        if not self.passed:
            verdict = ": ".join(["FAILED", *self.failures[:1]])
        lines = [
            "; ".join([f"Bandwidth check {verdict}", *self._gaps[:1]]),
            *(f"Also, {failure}" for failure in self.failures[1:]),
            f"Bandwidths: {len(table):,}; chains: {chains} of {draws:,} draws; least ESS "
            f"{table['ess'].min():,.0f}",
            f"Largest rank score {abs(self.ranks.to_numpy()).max():.2f} (limit "
            f"{self.rank_limit:.2f}), |z| {table['z'].abs().max():.2f} ({self.z_limit:.2f}), R-hat "
            f"{table['r_hat'].max():.3f} ({self.r_hat_limit:.3g})",
        ]
        return "\n  ".join([*lines, *self._gaps[1:], *self.notes])

    def _repr_html_(self) -> str:
        table = self.table.to_html(index=False, max_rows=10, float_format="{:.4g}".format)
        return f"<pre>{html.escape(repr(self))}</pre>{table}"


def check_bandwidths(
    est: Estimate,
    draws: int = 1000,
    chains: int = 4,
    observations: Observations = None,
    seed: Seed = None,
    formula: ArrayLike | Callable[..., ArrayLike] | None = None,
    tolerance: float | None = None,
) -> BandwidthCheck:
    """Set NUTS against each bandwidth's exact posterior, and both against its computed mean.

    The ranks F(h) of the draws under the exact distribution function must be uniform, within a
    band that is simultaneous over all bandwidths and levels, and the mean that quadrature gives
    must be that of F. Neither needs a finite variance. A sound fit fails a few times in a thousand
    runs. The headline also says how far the bandwidths in use are from the exact means. The cost is
    that of `sample_bandwidths`.

    Args:
        est, draws, chains, observations, seed: as for `sample_bandwidths`.
        formula: your own posterior means, in the closed form's place: an array shaped like
            `est.bandwidths`, or a function that gives one from the (n, d) data, and `weights=` if
            there are any.
        tolerance: the greatest relative gap of the formula, or of the closed form, from the exact
            means that passes. Without it the gap is reported, and fails nothing.

    >>> import bayes_orthant as bo
    >>> est = bo.fit(bo.datasets.water_pumps(), bandwidth="adaptive", normalize=False)
    >>> check = check_bandwidths(est, draws=100, observations=2, seed=0)
    >>> check.passed, len(check.table)
    (True, 6)
    """
    draws = whole_number(draws, "draws", least=10)
    if tolerance is not None and not real_number(tolerance, "tolerance") > 0:
        raise OptionError(f"tolerance must be a positive share, such as 0.01, not {tolerance!r}.")
    means = None if formula is None else _evaluated(formula, bayesian_part(est)[0])
    run = draw(est, draws, chains, partial(spread_out, observations=observations), seed)
    return judge(run, means, tolerance)


def _evaluated(formula: ArrayLike | Callable[..., ArrayLike], part: KernelEstimate) -> np.ndarray:
    """A user's posterior means, in the shape of the estimate's bandwidths."""
    data, shape = part.data, part.bandwidths.shape
    if is_function(formula):
        with jax.enable_x64(True):
            formula = chosen_by(
                formula, data.values, data.weights if any(data.weights != 1) else None
            )
    try:
        means = np.asarray(getattr(formula, "matrix", formula), float)
    except (TypeError, ValueError):
        raise OptionError(
            "formula must be an array of numbers, or a function that gives one."
        ) from None
    if means.squeeze().shape != np.empty(shape).squeeze().shape:
        raise OptionError(
            f"formula gives shape {means.shape}, but the estimate's bandwidths have {shape}."
        )
    for place in np.argwhere(np.isnan(means := means.reshape(shape)))[:1]:
        raise OptionError(f"formula gives NaN at {tuple(place.tolist())}. Work in logs there.")
    return means


def judge(
    run: Draws, formula: np.ndarray | None = None, tolerance: float | None = None
) -> BandwidthCheck:
    """Compare draws, and any formula for their means, with what is found without the sampler."""
    from bayes_orthant.bandwidth.nuts import effective_sizes, r_hat_limit

    alive = run.has_posterior if run.frames is None else run.cells(outer(run.has_posterior))
    if not len(cells := np.flatnonzero(alive)):
        raise OptionError("These observations are point masses, with no posterior. Choose others.")
    found = references(run)
    table = _table(run, found, formula).iloc[cells].reset_index(drop=True)
    marginals, h = [found.marginals[k] for k in cells], run.cells(run.h)
    t = run.t if run.frames is None else h
    t, h = (values.reshape(*values.shape[:2], -1)[..., cells] for values in (t, h))
    (chains, draws, count), exact = t.shape, table["exact"].to_numpy()
    informed, unit, in_use = (table.pop(name).to_numpy() for name in ("informed", "unit", "in_use"))
    uncertain = np.nan_to_num(table["error"] / unit, posinf=np.inf)

    ranks = np.stack([law.ranks(t[..., k]) for k, law in enumerate(marginals)], axis=-1)
    sizes = np.min([effective_sizes(v) for v in (ranks, ranks < 0.1, ranks > 0.9)], axis=0)
    sizes = 1 / (1 / sizes.clip(1, chains * draws) + [1 / law.size for law in marginals])
    scores = rank_scores(ranks.reshape(-1, count), sizes)
    rank_limit = float(-ndtri(_FALSE_ALARMS / 2 / scores.size))

    # Student's law, because the errors are themselves estimated, from a few autocorrelations.
    z_limit = float(-stdtrit(max(chains * draws / 20, 5), _FALSE_ALARMS / 2 / count))
    mean, deviation, error = np.transpose([(m.mean, m.deviation, m.error) for m in marginals])
    misplaced = informed * _gaps(mean, exact, unit) / (_REFERENCE_ERRORS * (error + uncertain))
    _add_draws(table, t, h, deviation, z_limit)

    limit = r_hat_limit(chains, draws, count)
    comparisons = {
        "NUTS has not converged ({}); try more draws": table["r_hat"].to_numpy() / limit,
        "the draws do not follow the exact posterior ({})": abs(scores).max(axis=1) / rank_limit,
        "the exact mean is not that of the exact posterior ({})": misplaced,
        "NUTS disagrees with the exact posterior mean ({})": abs(table["z"].to_numpy()) / z_limit,
    }
    failures = [text.format(_cell(table, v)) for text, v in comparisons.items() if not v.max() < 1]
    gaps, gaps_in_use = (_gaps(v, exact, unit) for v in (table["closed_form"].to_numpy(), in_use))
    whose = "closed form" if formula is None else "formula"
    sentence = f"{whose} is off by at most {100 * gaps.max():.3g}% ({_cell(table, gaps)})"
    # Means that were themselves sampled get the benefit of their doubt.
    if tolerance is not None and not np.all(gaps <= tolerance + 3 * uncertain):
        failures.append(f"the {sentence}, over the tolerance of {100 * tolerance:.3g}%")
    sentences = [_in_use(gaps_in_use.max(), uncertain.max())]
    if formula is not None:
        sentences.append(f"The {sentence}")
    elif gaps.max() > 0:
        sentences.append(f"The {sentence}: Stirling's error, not the sampler's")
    return BandwidthCheck(
        table,
        pd.DataFrame(scores, columns=pd.Index(LEVELS, name="level")),
        not failures,
        tuple(failures),
        float(gaps.max()),
        run.notes + ((found.note,) if found.note and (formula is None or uncertain.any()) else ()),
        rank_limit,
        z_limit,
        limit,
        run,
        tuple(sentences),
    )


def _table(run: Draws, found: References, formula: np.ndarray | None) -> pd.DataFrame:
    """A row for each number of each posterior, with all that the sampler has no part in."""
    part, count = run.estimate, len(run.labels)
    if run.is_global:
        names, in_use, own = ["all"], part.selection.values[None], np.asarray(formula)[None]
    else:
        names = user_positions(part, run.indices).tolist()
        rows = problem_rows(part, run.indices)
        in_use = part.selection.values[rows]
        places = rows if part.row_index is None else run.indices
        own = in_use if formula is None else formula[places]
    columns: dict[str, ArrayLike] = {
        "observation": np.repeat(names, count),
        "column": run.labels * len(names),
        "closed_form": found.closed_form if formula is None else run.cells(own),
        "exact": found.exact,
        "error": found.error,
        "unit": found.unit,
        "in_use": run.cells(in_use),
        "informed": np.repeat(found.informed, count),
    }
    return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()})


def _in_use(gap: float, uncertain: float) -> str:
    if gap < 1e-9:
        return "the bandwidths in use are the posterior means (0% off)"
    doubt = f", which are sampled to {100 * uncertain:.2g}%" if gap < 3 * uncertain < np.inf else ""
    size = f"{100 * gap:,.0f}" if gap > 1 else f"{100 * gap:.3g}"
    return f"the bandwidths in use are up to {size}% from the posterior means{doubt}"


@quiet
def _add_draws(
    table: pd.DataFrame,
    t: Float[np.ndarray, "chain draw k"],
    h: Float[np.ndarray, "chain draw k"],
    deviations: Float[np.ndarray, " k"],
    z_limit: float,
) -> None:
    """Add the columns that come from the draws, and fold that of the exact mean's `error` in."""
    mcse, ess, r_hat = diagnostics(t, h)
    table["mcmc"] = h.mean(axis=(0, 1))
    mcse = np.hypot(np.nan_to_num(mcse), table.pop("error"))
    gap = table["mcmc"] - table["exact"]
    # Draws that miss a rare far mode understate the mean and its error alike.
    floor = np.where(abs(gap) < z_limit * mcse, 0, deviations / np.sqrt(h[..., 0].size))
    table["mcse"] = np.fmax(mcse, floor)
    z = gap / np.maximum(table["mcse"], 1e-12 * abs(table["exact"]))
    table["z"] = np.where(table["mcse"] < np.inf, z, 0)
    table["ess"], table["r_hat"] = np.nan_to_num(ess), np.where(np.isnan(r_hat), np.inf, r_hat)


@quiet
def _gaps(values: Vector, truths: Vector, units: Vector) -> Vector:
    """Differences in these units; 0 where both are infinite, and 1 where only the truth is."""
    gaps = np.where(np.isinf(truths), 1, abs(values - truths) / units)
    return np.where(values == truths, 0, gaps)


def _cell(table: pd.DataFrame, badness: Float[np.ndarray, " k"]) -> str:
    """The worst row's name."""
    row, column = table.iloc[np.argmax(badness)][["observation", "column"]]
    return column if row == "all" else f"row {row}, {column}"
