"""The ranks of a check's draws under the exact posterior."""

import numpy as np
from matplotlib.axes import Axes

from bayes_orthant.plots.style import BLUE, GREY, PALE, RED
from bayes_orthant.posterior.check import BandwidthCheck


def draw_ranks(axes: Axes, check: BandwidthCheck) -> None:
    """A curve for each bandwidth: its ranks' distribution less the uniform, in standard errors."""
    levels, scores, limit = check.ranks.columns.to_numpy(), check.ranks.to_numpy(), check.rank_limit
    outside = abs(scores).max(axis=1) >= limit
    axes.axhspan(-limit, limit, color=PALE, alpha=0.6, linewidth=0, label="Simultaneous band")
    axes.axhline(0, color=GREY, linewidth=0.7)
    for rows, color, dashes, label in (
        (~outside, BLUE, "-", "Ranks inside the band"),
        (outside, RED, "--", "Ranks that leave it"),
    ):
        if rows.any():
            alpha = float(np.clip(3 / np.sqrt(rows.sum()), 0.15, 1))
            lines = axes.plot(levels, scores[rows].T, dashes, color=color, lw=0.9, alpha=alpha)
            lines[0].set(label=label, alpha=1)
    reach = 1.15 * max(limit, abs(scores).max())
    axes.set(xlim=(0, 1), ylim=(-reach, reach), xlabel="level of the exact posterior")
    axes.set_title("Excess of draws below, in s.e.", fontsize=10)
