"""Closed form, quadrature and NUTS side by side."""

import html
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike
from scipy.special import stdtrit

from bayes_orthant.bandwidth.moments import has_closed_form, posterior_means
from bayes_orthant.bandwidth.priors import Prior
from bayes_orthant.data.options import Seed, whole_number
from bayes_orthant.errors import OptionError
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.posterior.arviz_versions import Container, diagnostics
from bayes_orthant.posterior.draws import Drawn, draw
from bayes_orthant.posterior.observations import Observations

__all__ = ["BandwidthCheck", "check_bandwidths"]

_FALSE_ALARMS = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class BandwidthCheck:
    """Posterior means of the bandwidths, found in three ways.

    Attributes:
        table: a row for each `observation` ("all" if global) and `column`, with `closed_form`
            (`exact` again where there is no formula), `exact`, `mcmc`, `mcse`,
            `z` = (mcmc − exact)/mcse, `ess` and `r_hat`.
        passed: whether NUTS converged and agrees with `exact`.
        closed_form_error: the largest relative gap of `closed_form` from `exact`.
        posterior: the draws, as `sample_bandwidths` returns them.
        notes: sentences on what was checked.
        z_limit, r_hat_limit: what every |z| and every R-hat must be under.
    """

    table: pd.DataFrame
    passed: bool
    closed_form_error: float
    posterior: Container
    notes: tuple[str, ...]
    z_limit: float
    r_hat_limit: float

    def __repr__(self) -> str:
        table, sizes = self.table, self.posterior["posterior"].sizes
        z, r_hat = table["z"].abs().max(), table["r_hat"].max()
        verdict = "passed: NUTS converged and agrees with the exact posterior means"
        if not self.passed:
            verdict = "FAILED: NUTS disagrees with the exact posterior means"
            if not r_hat < self.r_hat_limit:
                verdict = "FAILED: NUTS has not converged; try more draws"
        lines = [
            f"Bandwidth check {verdict}",
            f"Bandwidths: {len(table):,}; chains: {sizes['chain']} of {sizes['draw']:,} draws",
            f"Largest |z| {z:.2f} (limit {self.z_limit:.2f}), largest R-hat {r_hat:.3f} "
            f"(limit {self.r_hat_limit:.3g}), least ESS {table['ess'].min():,.0f}",
        ]
        if self.closed_form_error > 0:
            worst = table.iloc[np.argmax(abs(table["closed_form"] / table["exact"] - 1))]
            lines.append(
                f"The closed form is off by at most {100 * self.closed_form_error:.3g}% (row "
                f"{worst['observation']}, {worst['column']}): Stirling's error, not the sampler's"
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
    """Set the closed form, quadrature and NUTS side by side.

    The z-scores measure Monte Carlo error alone, against a limit that allows for their number: a
    sound fit fails about once in a thousand runs. The closed form's own error is reported apart,
    and fails nothing. Arguments and cost are those of `sample_bandwidths`.

    >>> import bayes_orthant as bo
    >>> est = bo.fit(bo.datasets.water_pumps(), bandwidth=bo.AdaptiveBayes(beta=1))
    >>> check = check_bandwidths(est, observations=4, seed=0)
    >>> check.passed, len(check.table)
    (True, 12)
    """
    from bayes_orthant.bandwidth.nuts import r_hat_limit

    drawn = draw(est, whole_number(draws, "draws", least=10), chains, observations, seed)
    bandwidth = drawn.posterior["posterior"]["bandwidth"]
    table, notes = _references(drawn)
    h = bandwidth.values.reshape(*bandwidth.shape[:2], -1)[..., table.index]
    mcse, ess, r_hat = diagnostics(h)
    table["mcmc"] = h.mean(axis=(0, 1))
    table["mcse"] = np.hypot(np.nan_to_num(mcse), table.pop("error"))
    gap = table["mcmc"] - table["exact"]
    # Student's law, because the errors are themselves estimated, from a few autocorrelations.
    freedom = max(h.shape[0] * h.shape[1] / 20, 5)
    z_limit = float(-stdtrit(freedom, _FALSE_ALARMS / 2 / len(table)))
    doubted = table.index[abs(gap) >= z_limit * table["mcse"]]
    if len(doubted) and drawn.targets is not None:
        # Draws that miss a rare far mode understate the mean and its error alike.
        floor = _exact_deviations(drawn, table["exact"][doubted]) / np.sqrt(h[..., 0].size)
        table.loc[doubted, "mcse"] = np.fmax(table["mcse"][doubted], floor)
    table["z"] = gap / np.maximum(table["mcse"], 1e-12 * table["exact"])
    table["ess"], table["r_hat"] = np.nan_to_num(ess), np.where(np.isnan(r_hat), np.inf, r_hat)
    limit = r_hat_limit(h.shape[0], h.shape[1], len(table))
    passed = bool((abs(table["z"]) < z_limit).all() and (table["r_hat"] < limit).all())
    error = float(abs(table["closed_form"] / table["exact"] - 1).max())
    table = table.reset_index(drop=True)
    return BandwidthCheck(table, passed, error, drawn.posterior, notes, z_limit, limit)


def _references(drawn: Drawn) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The means that owe nothing to the sampler, indexed by cell, and the notes."""
    problem, priors = drawn.estimate.problem, drawn.estimate.selection.priors
    assert priors is not None
    notes, names = drawn.notes, list(drawn.estimate.columns)
    if drawn.targets is None:
        assert drawn.integral is not None
        exact, error, *_ = drawn.integral
        how = "quadrature" if len(names) <= 2 else "importance sampling"
        notes += (f"A global bandwidth has no closed form; exact is by {how}.",)
        cells = {"observation": "all", "column": names, "closed_form": exact, "exact": exact}
        return pd.DataFrame(cells | {"error": error}), notes
    x, rows = drawn.targets
    closed = exact = posterior_means(problem, priors, x, rows=rows, exact=True)
    if has_closed_form(problem, priors):
        closed = posterior_means(problem, priors, x, rows=rows, exact=False)
    else:
        notes += ("This kernel and prior have no closed form, so closed_form repeats exact.",)
    table = pd.DataFrame(
        {
            "observation": np.repeat(
                drawn.posterior["posterior"]["observation"].values, len(names)
            ),
            "column": names * len(x),
            "closed_form": closed.ravel(),
            "exact": exact.ravel(),
            "error": 0.0,
        }
    )
    table = table[drawn.posterior["constant_data"]["has_posterior"].values.ravel() > 0].copy()
    if table.empty:
        raise OptionError("These observations are exact zeros, with no posterior. Choose others.")
    return table, notes


class _SizeBiased(Prior):
    """h π(h), unnormalised: the posterior mean under it is E[h²]/E[h] under π."""

    base: Prior
    bounds: tuple[float, float] = eqx.field(static=True)

    def log_prob(self, h: ArrayLike) -> Array:
        return self.base.log_prob(h) + jnp.log(h)

    @property
    def mean(self) -> float:
        return self.base.mean

    def distribution(self) -> Any:
        return self.base.distribution()


def _exact_deviations(drawn: Drawn, means: pd.Series) -> np.ndarray:
    """The posterior standard deviations, by quadrature, of the cells that index `means`."""
    problem, priors = drawn.estimate.problem, drawn.estimate.selection.priors
    assert priors is not None and drawn.targets is not None
    targets, columns = np.divmod(means.index.to_numpy(), len(priors))
    ratios = np.empty(len(means))
    for c in np.unique(columns):
        x, rows = (array[targets[columns == c]] for array in drawn.targets)
        biased = (*priors[:c], _SizeBiased(priors[c], priors[c].bounds), *priors[c + 1 :])
        ratios[columns == c] = posterior_means(problem, biased, x, rows=rows, exact=True)[:, c]
    return means.to_numpy() * np.sqrt(np.maximum(ratios / means.to_numpy() - 1, 0))
