"""Noticing when a few far observations dominate an estimate."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from bayes_orthant.errors import BandwidthWarning, StartWarning, warn
from bayes_orthant.estimate.density import KernelDensity
from bayes_orthant.estimate.kernel_estimate import KernelEstimate, kernel_blocks
from bayes_orthant.numerics.masses import log_total

_SUSPECTS = 64
_DRAWS = 32
# An observation is swollen if it counts as this many, and those that are may hold this share.
_SWOLLEN = 4.0
_TOLERATED_SHARE = 0.05


def warn_if_dominated(estimate: KernelEstimate) -> None:
    """Warn if terms that a wide matrix or the start has swollen hold much of the mass."""
    wide = estimate.problem.kernel.joint is not None
    if wide and (found := _swollen(estimate, lambda raw: replace(raw, start=None))):
        warn(
            f"{found[0]} observation(s) have bandwidth matrices so wide that their bumps swell and "
            f"move away from them, {found[1]}. Use a smaller matrix, a prior with a smaller scale "
            "and more degrees of freedom, or bandwidth='adaptive', whose own prior prevents this.",
            BandwidthWarning,
        )
    elif estimate.start is not None and (found := _swollen(estimate, lambda raw: raw)):
        warn(
            f"{found[0]} observation(s) far out in the start's tail dominate the estimate, "
            f"{found[1]}. Use a heavier-tailed start, max_ratio=10, or the default fit.",
            StartWarning,
        )


def _swollen(
    estimate: KernelEstimate, altered: Callable[[KernelDensity], KernelDensity]
) -> tuple[int, str] | None:
    """How many terms are swollen, and a phrase on them, unless their share is tolerable."""
    swollen: list[tuple[float, np.ndarray]] = []
    for pattern, _, part in estimate.pieces:
        if pattern.free:
            raw = altered(replace(part, local=None))
            rows = np.argsort(raw.log_start)[: _SUSPECTS if raw.start is not None else None]
            growth = _log_growth(raw.terms(rows))
            if raw.start is None and _was_tuned_with_its_mass(estimate):
                growth = growth - np.median(growth).clip(0)
            found = growth > np.log(_SWOLLEN)
            logs = (growth + raw.log_weights[rows])[found]
            swollen += zip(logs, pattern.embed(raw.data[rows[found]]), strict=True)
    logs = np.array([log for log, _ in swollen])
    share = np.exp(-np.logaddexp(0, -log_total(logs)))
    if share <= _TOLERATED_SHARE:
        return None
    place = estimate.schema.describe(swollen[int(np.argmax(logs))][1])
    return len(swollen), f"with about {share:.0%} of its mass; the worst has {place}"


def _was_tuned_with_its_mass(estimate: KernelEstimate) -> bool:
    """A prior that the data chose allows for the growth that all the terms share."""
    return estimate.selection.has_prior and getattr(estimate.selector, "prior", None) is None


def _log_growth(raw: KernelDensity) -> Float[np.ndarray, " k"]:
    """The log mass of each term, per unit of its weight."""
    if raw.joint_bumps is not None:
        return raw.joint_bumps.log_masses(raw.data, raw.matrices, 4 * _DRAWS)
    if raw.start is None:
        return np.zeros(len(raw.data))
    blocks = kernel_blocks(raw)
    growth = sum(block.log_sizes for block in blocks) - raw.log_start
    if raw.start.margins is None:
        # The bumps lie under independent margins; draws from them correct for the dependence.
        terms = np.repeat(np.arange(len(raw.data)), _DRAWS)
        levels = np.random.default_rng(0).random((len(blocks), len(terms), 1))
        x = np.hstack([block.quantile(terms, u) for block, u in zip(blocks, levels, strict=True)])
        margins = [(b.margin, x[:, j]) for j, b in enumerate(blocks) if b.margin is not None]
        logs = raw.start.logpdf(x) - sum(margin.logpdf(column) for margin, column in margins)
        growth = growth + log_total(logs.reshape(-1, _DRAWS)) - np.log(_DRAWS)
    return np.minimum(growth, np.log(raw.max_ratio or np.inf))
