"""Noticing when a few far observations dominate the correction of a start."""

import numpy as np
from jaxtyping import Float

from bayes_orthant.errors import StartWarning, warn
from bayes_orthant.estimate.density import KernelDensity
from bayes_orthant.estimate.kernel_estimate import KernelEstimate, kernel_blocks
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
            growth = _log_growth(raw.terms(rows))
            found = growth > np.log(_SWOLLEN)
            logs = (growth + raw.log_weights[rows])[found]
            swollen += zip(logs, pattern.embed(raw.data[rows[found]]), strict=True)
    logs = np.array([log for log, _ in swollen])
    share = np.exp(-np.logaddexp(0, -log_total(logs)))
    if share > _TOLERATED_SHARE:
        place = estimate.schema.describe(swollen[int(np.argmax(logs))][1])
        warn(
            f"{len(swollen)} observation(s) far out in the start's tail dominate the estimate, "
            f"with about {share:.0%} of its mass; the worst has {place}. Use a heavier-tailed "
            "start, max_ratio=10, or the default fit.",
            StartWarning,
        )


def _log_growth(raw: KernelDensity) -> Float[np.ndarray, " k"]:
    """The log mass of each term, per unit of its weight."""
    assert raw.start is not None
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
