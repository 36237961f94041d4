"""Noticing when a few far observations dominate the correction of a start."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from bayes_orthant.errors import StartWarning, warn
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.estimate.raw_density import RawDensity
from bayes_orthant.numerics.masses import log_total

_SUSPECTS = 64
_DRAWS = 32
# An observation is swollen if it counts as this many, and those that are may hold this share.
_SWOLLEN = 4.0
_TOLERATED_SHARE = 0.05


def warn_if_dominated(estimate: KernelEstimate) -> None:
    """Warn if terms that the start has swollen hold much of the estimate's mass."""
    swollen: list[tuple[float, np.ndarray]] = []
    for pattern, _, raw in estimate.pieces:
        if raw.start is not None:
            rows = np.argsort(raw.log_start)[:_SUSPECTS]
            growth = _log_growth(raw, rows)
            found = growth > np.log(_SWOLLEN)
            logs = (growth + raw.log_weights[rows])[found]
            swollen += zip(logs, pattern.embed(raw.data[rows[found]]), strict=True)
    logs = np.array([log for log, _ in swollen])
    share = np.exp(-np.logaddexp(0, -log_total(logs)))
    if share > _TOLERATED_SHARE:
        worst = swollen[int(np.argmax(logs))][1]
        place = ", ".join(f"{n} = {v:g}" for n, v in zip(estimate.columns, worst, strict=True))
        warn(
            f"{len(swollen)} observation(s) far out in the start's tail dominate the estimate, "
            f"with about {share:.0%} of its mass; the worst has {place}. Use a heavier-tailed "
            "start, max_ratio=10, or the default fit.",
            StartWarning,
        )


def _log_growth(raw: RawDensity, rows: Int[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
    """The log mass of some terms, per unit of their weight."""
    assert raw.start is not None
    h = raw.h if raw.h.ndim == 1 else raw.h[rows]
    some = replace(raw, data=raw.data[rows], h=h, log_weights=np.zeros(len(rows)))
    blocks = some.blocks()
    growth = sum(block.log_sizes for block in blocks) - some.log_start
    if raw.start.margins is None:
        # The bumps lie under independent margins; draws from them correct for the dependence.
        terms = np.repeat(np.arange(len(rows)), _DRAWS)
        levels = np.random.default_rng(0).random((len(blocks), len(terms), 1))
        x = np.hstack([block.quantile(terms, u) for block, u in zip(blocks, levels, strict=True)])
        margins = [(b.margin, x[:, j]) for j, b in enumerate(blocks) if b.margin is not None]
        logs = raw.start.logpdf(x) - sum(margin.logpdf(column) for margin, column in margins)
        growth = growth + log_total(logs.reshape(-1, _DRAWS)) - np.log(_DRAWS)
    return np.minimum(growth, np.log(raw.max_ratio or np.inf))
