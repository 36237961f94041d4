"""Log-spline densities by penalised likelihood.

They follow a smooth density more closely than a kernel can, at the boundary too. The penalty is
on the third derivative, so the smoothest member is a normal law in the shifted log.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayes_orthant.auto.scoring import ScoredColumn
from bayes_orthant.distributions.log_spline import LogSpline, ShiftedLog, tail_penalty
from bayes_orthant.numerics.masses import log_total, safe_log

_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(4)
_END_EDGES = 4.0 ** np.arange(-6, 2)
_NEWTON_STEPS = 30
# Each penalty smooths about as a kernel of this many standard deviations would.
_WIDTHS = 1.2 * 1.4 ** -np.arange(12.0)


class Spline(NamedTuple):
    """A fit, its approximate leave-one-out log densities, and its effective parameters."""

    law: LogSpline
    logs: np.ndarray
    freedom: float


def log_splines(scored: ScoredColumn, shift: float) -> Iterator[Spline]:
    """Fits in log(x + shift), from smooth to rough, until the score has clearly turned down."""
    x, total = scored.x, scored.weights.sum()
    shares, removed = scored.weights / total, (scored.weights - scored.kept) / total
    scale = ShiftedLog(shift, float(x[0]), float(x[-1]))
    t, log_slopes = scale.forward(x)
    knots = _knots(t, shares, scored.steps * np.exp(log_slopes), scored.votes.sum())
    powers, roughness = _basis(knots)
    lowest = scale.forward(np.zeros(1))[0][0]
    (nodes, log_weights), (finer, finer_weights) = (_rule(knots, lowest, k) for k in (2, 5))
    at_data, at_nodes, at_finer = (_evaluate(powers, knots, points) for points in (t, nodes, finer))
    observed = shares @ at_data
    centred, spread = at_data - observed, np.sqrt(shares @ (t - shares @ t) ** 2)
    theta, best = np.zeros(len(observed)), -np.inf
    for width in spread * _WIDTHS:
        penalty = width**6 / spread * roughness + 1e-12 * np.eye(len(theta))
        theta, log_mass, information = _maximise(theta, observed, at_nodes, log_weights, penalty)
        # A fit that hides mass between the nodes only seems good.
        if not abs(log_total(at_finer @ theta + finer_weights) - log_mass) < 1e-4:
            return
        inverse = np.linalg.inv(information + penalty)
        # Leaving a value out moves the fit by about one Newton step.
        optimism = np.einsum("ij,ij->i", centred @ inverse, centred) * removed
        optimism += 20 * np.maximum(optimism - 0.7, 0)  # unless it alone holds up its own bump
        logs = at_data @ theta - log_mass + log_slopes - optimism
        law = LogSpline(scale, np.append(0, knots), powers @ theta)
        yield Spline(law, logs, float(np.sum(inverse * information)))
        best = max(best, score := logs @ scored.votes)
        if not score > best - 6:
            return


def _knots(t: np.ndarray, shares: np.ndarray, steps: np.ndarray, n: float) -> np.ndarray:
    """From 0 to 1, spaced half evenly and half by rank, and never closer than rounding allows."""
    ranks = np.cumsum(shares) - shares / 2
    position = (t + (ranks - ranks[0]) / (ranks[-1] - ranks[0])) / 2
    # No interval may hold less than two and a half rounding steps.
    pieces = int(np.clip(8 * n**0.2, 8, 48))
    gaps = np.minimum(
        np.diff(position) * pieces, np.diff(t) / (1.25 * (steps[1:] + steps[:-1]) + 1e-300)
    )
    position = np.append(0, np.cumsum(gaps))
    inner = np.linspace(0, position[-1], max(round(position[-1]), 1) + 1)[1:-1]
    return np.concatenate([[0], np.interp(inner, position, t), [1]])


def _basis(knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cubic B-splines but the first as powers (4, pieces, functions), and their penalty matrix."""
    from scipy.interpolate import BSpline

    padded = np.concatenate([[0] * 3, knots, [1] * 3])
    spline = BSpline(padded, np.eye(len(knots) + 2)[:, 1:], 3)
    powers = np.array([spline(np.append(0, knots), nu=r) / f for r, f in enumerate((1, 1, 2, 6))])
    powers[2:, [0, -1]] = 0
    third = 6 * powers[3, 1:-1]
    return powers, third.T * np.diff(knots) @ third


def _evaluate(powers: np.ndarray, knots: np.ndarray, t: np.ndarray) -> np.ndarray:
    piece = np.searchsorted(knots, t, side="right")
    a, b, c, d = powers[:, piece]
    s = (t - np.append(0, knots)[piece])[:, None]
    return a + s * (b + s * (c + s * d))


def _rule(knots: np.ndarray, lowest: float, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss nodes and log weights from t = `lowest`, where x is 0, far into the upper tail."""
    near_ends = _END_EDGES[_END_EDGES < 1 / 64]
    edges = np.concatenate([-_END_EDGES, near_ends, knots, 1 - near_ends, 1 + _END_EDGES])
    edges = np.unique(np.maximum(edges, lowest))
    edges = np.interp(np.arange(0, len(edges) - 0.99, 1 / parts), np.arange(len(edges)), edges)
    half = np.diff(edges)[:, None] / 2
    nodes = (edges[:-1, None] + half * (1 + _GAUSS_NODES)).ravel()
    return nodes, safe_log(half * _GAUSS_WEIGHTS).ravel() - tail_penalty(nodes)


@np.errstate(over="ignore", invalid="ignore")
def _maximise(
    theta: np.ndarray,
    observed: np.ndarray,
    at_nodes: np.ndarray,
    log_weights: np.ndarray,
    penalty: np.ndarray,
) -> tuple[np.ndarray, float, np.ndarray]:
    """Damped Newton on a concave function: the maximiser, its log mass and Fisher information."""

    def evaluate(theta: np.ndarray) -> tuple[float, float, np.ndarray]:
        logs = at_nodes @ theta + log_weights
        peak = logs.max()
        masses = np.exp(logs - peak)
        log_mass = peak + np.log(masses.sum())
        return (
            observed @ theta - log_mass - theta @ penalty @ theta / 2,
            log_mass,
            masses / masses.sum(),
        )

    value, log_mass, masses = evaluate(theta)
    for _ in range(_NEWTON_STEPS):
        expected = masses @ at_nodes
        centred = at_nodes - expected
        information = centred.T * masses @ centred
        gradient = observed - expected - penalty @ theta
        step = np.linalg.solve(information + penalty, gradient)
        if gradient @ step < 1e-11:
            break
        for _ in range(30):
            trial = evaluate(theta + step)
            if trial[0] >= value:
                theta, (value, log_mass, masses) = theta + step, trial
                break
            step /= 3
        else:
            break
    return theta, log_mass, information
