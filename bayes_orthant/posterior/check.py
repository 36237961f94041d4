"""Closed form, quadrature and NUTS side by side."""

import html
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import ndtri, stdtrit

from bayes_orthant.bandwidth.global_posterior import importance_sample
from bayes_orthant.bandwidth.likelihood import log_likelihood
from bayes_orthant.bandwidth.moments import has_closed_form, posterior_means
from bayes_orthant.bandwidth.priors import bandwidths_at, log_priors_at
from bayes_orthant.data.options import Seed, whole_number
from bayes_orthant.errors import OptionError
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.numerics.arrays import quiet
from bayes_orthant.posterior.arviz_versions import Container, diagnostics
from bayes_orthant.posterior.chains import Draws, draw, targets
from bayes_orthant.posterior.draws import by_row, packed, sampler_groups
from bayes_orthant.posterior.mixture import LEVELS, Marginal, rank_scores, tabulate
from bayes_orthant.posterior.observations import Observations, spread_out, user_positions
from bayes_orthant.posterior.predictive import raw_leave_one_out

__all__ = ["BandwidthCheck", "check_bandwidths"]

_FALSE_ALARMS = 1e-3  # of each comparison, over all the bandwidths
_REFERENCE_ERRORS = 6
_FREEDOM = 4  # of the Student law that proposes a global reference: heavy enough for a vague prior


@dataclass(frozen=True, eq=False, repr=False)
class BandwidthCheck:
    """The bandwidths' posteriors from NUTS, set against the exact ones.

    Attributes:
        table: a row for each `observation` ("all" if global) and `column`, with the means
            `closed_form` (`exact` again where there is no formula), `exact` and `mcmc`, then
            `mcse`, `z` = (mcmc − exact)/mcse, `ess` and `r_hat`.
        ranks: for each row of `table` and each level u, by how many standard errors the share of
            draws under the exact u-quantile exceeds u.
        passed: whether NUTS converged, and its draws and `exact` agree with the exact posterior.
        failures: a sentence for each comparison that failed.
        closed_form_error: the largest relative gap of `closed_form` from `exact`.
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

    @cached_property
    def posterior(self) -> Container:
        """The draws, as `sample_bandwidths` returns them."""
        return by_row(self._run)

    @cached_property
    def draws(self) -> Container:
        """`posterior` without its prior and its log likelihood, which takes seconds."""
        return packed(self._run, sampler_groups(self._run))

    def __repr__(self) -> str:
        table, (chains, draws) = self.table, self._run.t.shape[:2]
        verdict = "passed: NUTS converged and agrees with the exact posterior"
        if not self.passed:
            verdict = ": ".join(["FAILED", *self.failures[:1]])
        lines = [
            f"Bandwidth check {verdict}",
            *(f"Also, {failure}" for failure in self.failures[1:]),
            f"Bandwidths: {len(table):,}; chains: {chains} of {draws:,} draws; least ESS "
            f"{table['ess'].min():,.0f}",
            f"Largest rank score {abs(self.ranks.to_numpy()).max():.2f} (limit "
            f"{self.rank_limit:.2f}), |z| {table['z'].abs().max():.2f} ({self.z_limit:.2f}), R-hat "
            f"{table['r_hat'].max():.3f} ({self.r_hat_limit:.3g})",
        ]
        if self.closed_form_error > 0:
            worst = _cell(table, _gaps(table["closed_form"], table["exact"]))
            lines.append(
                f"The closed form is off by at most {100 * self.closed_form_error:.3g}% ({worst}): "
                "Stirling's error, not the sampler's"
            )
        return "\n  ".join([*lines, *self.notes])

    def _repr_html_(self) -> str:
        table = self.table.to_html(index=False, max_rows=10, float_format="{:.4g}".format)
        return f"<pre>{html.escape(repr(self))}</pre>{table}"


def check_bandwidths(
    est: Estimate,
    draws: int = 1000,
    chains: int = 4,
    observations: Observations = None,
    seed: Seed = None,
) -> BandwidthCheck:
    """Set NUTS against each bandwidth's exact posterior, and both against its computed mean.

    The ranks F(h) of the draws under the exact distribution function must be uniform, within a
    band that is simultaneous over all bandwidths and levels, and the mean that quadrature gives
    must be that of F. Neither needs a finite variance. A sound fit fails a few times in a thousand
    runs. The closed form's own error is reported apart, and fails nothing. Arguments and cost are
    those of `sample_bandwidths`.

    >>> import bayes_orthant as bo
    >>> est = bo.fit(bo.datasets.water_pumps(), bandwidth="adaptive", normalize=False)
    >>> check = check_bandwidths(est, draws=100, observations=2, seed=0)
    >>> check.passed, len(check.table)
    (True, 6)
    """
    draws = whole_number(draws, "draws", least=10)
    return judge(draw(est, draws, chains, partial(spread_out, observations=observations), seed))


def judge(run: Draws) -> BandwidthCheck:
    """Compare draws with all that can be found without the sampler."""
    from bayes_orthant.bandwidth.nuts import effective_sizes, r_hat_limit

    cells = np.flatnonzero(run.has_posterior)
    if not len(cells):
        raise OptionError("These observations are point masses, with no posterior. Choose others.")
    table, marginals, notes = _global_references(run) if run.is_global else _references(run)
    table, marginals = table.iloc[cells].reset_index(drop=True), [marginals[k] for k in cells]
    t, h = (values.reshape(*values.shape[:2], -1)[..., cells] for values in (run.t, run.h))
    (chains, draws, count), informed = t.shape, table.pop("informed").to_numpy()

    ranks = np.stack([law.ranks(t[..., k]) for k, law in enumerate(marginals)], axis=-1)
    sizes = np.min([effective_sizes(v) for v in (ranks, ranks < 0.1, ranks > 0.9)], axis=0)
    sizes = 1 / (1 / sizes.clip(1, chains * draws) + [1 / law.size for law in marginals])
    scores = rank_scores(ranks.reshape(-1, count), sizes)
    rank_limit = float(-ndtri(_FALSE_ALARMS / 2 / scores.size))

    # Student's law, because the errors are themselves estimated, from a few autocorrelations.
    z_limit = float(-stdtrit(max(chains * draws / 20, 5), _FALSE_ALARMS / 2 / count))
    mean, deviation, error = np.transpose([(m.mean, m.deviation, m.error) for m in marginals])
    allowed = _REFERENCE_ERRORS * (error + np.nan_to_num(table["error"] / table["exact"]))
    misplaced = informed * _gaps(table["exact"].to_numpy(), mean) / allowed
    _add_draws(table, t, h, deviation, z_limit)

    limit = r_hat_limit(chains, draws, count)
    comparisons = {
        "NUTS has not converged ({}); try more draws": table["r_hat"].to_numpy() / limit,
        "the draws do not follow the exact posterior ({})": abs(scores).max(axis=1) / rank_limit,
        "the exact mean is not that of the exact posterior ({})": misplaced,
        "NUTS disagrees with the exact posterior mean ({})": abs(table["z"].to_numpy()) / z_limit,
    }
    failures = [text.format(_cell(table, v)) for text, v in comparisons.items() if not v.max() < 1]
    return BandwidthCheck(
        table,
        pd.DataFrame(scores, columns=pd.Index(LEVELS, name="level")),
        not failures,
        tuple(failures),
        float(_gaps(table["closed_form"], table["exact"]).max()),
        run.notes + notes,
        rank_limit,
        z_limit,
        limit,
        run,
    )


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
    z = gap / np.maximum(table["mcse"], 1e-12 * table["exact"])
    table["z"] = np.where(table["mcse"] < np.inf, z, 0)
    table["ess"], table["r_hat"] = np.nan_to_num(ess), np.where(np.isnan(r_hat), np.inf, r_hat)


def _references(run: Draws) -> tuple[pd.DataFrame, list[Marginal], tuple[str, ...]]:
    """Each cell's means and exact posterior, and notes on them."""
    part, priors, (x, rows) = run.estimate, run.priors, targets(run.estimate, run.indices)
    closed = exact = posterior_means(part.problem, priors, x, rows=rows, exact=True)
    notes: tuple[str, ...] = ()
    if has_closed_form(part.problem, priors):
        closed = posterior_means(part.problem, priors, x, rows=rows, exact=False)
    else:
        notes = ("This kernel and prior have no closed form, so closed_form repeats exact.",)
    marginals: list[Marginal] = []
    informed: list[bool] = []
    for mixtures in tabulate(part.problem, priors, x, rows, fine=True):
        marginals += mixtures.marginals()
        informed += list(np.repeat(mixtures.informed, len(priors)))
    cells = {
        "observation": np.repeat(user_positions(part, run.indices), len(priors)),
        "column": list(part.columns) * len(x),
        "closed_form": closed.ravel(),
        "exact": exact.ravel(),
    }
    return pd.DataFrame(cells | {"error": 0.0, "informed": informed}), marginals, notes


def _global_references(run: Draws) -> tuple[pd.DataFrame, list[Marginal], tuple[str, ...]]:
    problem, priors, fit = run.estimate.problem, run.priors, run.integral
    assert fit is not None
    likelihood = log_likelihood(problem)

    def log_density(t: Float[np.ndarray, "k d"]) -> Float[np.ndarray, " k"]:
        logs = log_priors_at(priors, t).sum(axis=1)
        if len(likelihood.rows):
            h = bandwidths_at(priors, t)[:, None]
            logs += raw_leave_one_out(problem, likelihood.rows, h) @ likelihood.weights
        return logs

    size = 1 << (int(np.clip(run.t[..., 0].size, 1024, 8192)) - 1).bit_length()
    rng = np.random.default_rng(0)
    points = importance_sample(log_density, fit.centre, fit.root, _FREEDOM, size, rng)
    marginals = [Marginal.sampled(prior, points, c) for c, prior in enumerate(priors)]
    cells = {"observation": "all", "column": list(run.estimate.columns)}
    means = {"closed_form": fit.mean, "exact": fit.mean, "error": fit.error, "informed": True}
    how = "quadrature" if len(priors) <= 2 else "importance sampling"
    note = f"A global bandwidth has no closed form; exact is by {how}."
    return pd.DataFrame(cells | means), marginals, (note,)


@quiet
def _gaps(values: Float[np.ndarray, " k"], truths: Float[np.ndarray, " k"]) -> np.ndarray:
    """Relative differences; 0 where both are infinite."""
    return np.where(values == truths, 0, abs(values / truths - 1))


def _cell(table: pd.DataFrame, badness: Float[np.ndarray, " k"]) -> str:
    """The worst row's name."""
    row, column = table.iloc[np.argmax(badness)][["observation", "column"]]
    return column if row == "all" else f"row {row}, {column}"
