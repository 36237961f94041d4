"""The spread of a survey's draws.

A weighted likelihood has the right mode, but its curvature A misjudges the spread wherever the
weights depend on the values. The covariance should be A⁻¹ B A⁻¹, where B is A with the weights'
variances in place of the weights.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import eigh


class Runs(NamedTuple):
    """Runs of strata. Row i lies in run `places[0, i]`, and its window is run `places[1, i]`."""

    members: Float[np.ndarray, "r k"]
    places: Int[np.ndarray, "2 n"]
    weights: Float[np.ndarray, " n"]

    def information(
        self, basis: Float[np.ndarray, "k p"], masses: Float[np.ndarray, " k"]
    ) -> tuple[Float[np.ndarray, "p p"], Float[np.ndarray, "p r"]]:
        """I + Σ w s sᵀ, and the map from the runs' log probabilities to Σ w s ℓ.

        A row has the weight w, the log likelihood ℓ, and its gradient s at these masses.
        """
        shares = self.members * (masses + 1e-100)
        means, (own, window) = shares @ basis / shares.sum(axis=1)[:, None], self.places
        pull = np.zeros_like(means.T)
        for term, mean in zip(pull, means.T, strict=True):
            slopes = self.weights * (mean[own] - mean[window])
            term += np.bincount(own, slopes, len(mean)) - np.bincount(window, slopes, len(mean))
        return np.eye(len(pull)) + pull @ means, pull


class Sandwich(NamedTuple):
    """Turns deviations δ of covariance A⁻¹ into δ + gain · Aδ, of covariance A⁻¹ B A⁻¹."""

    gain: Float[np.ndarray, "p p"]
    pull: Float[np.ndarray, "p r"]

    @staticmethod
    def of(
        basis: Float[np.ndarray, "k p"],
        masses: Float[np.ndarray, " k"],
        rows: Runs,
        variances: Runs,
    ) -> "Sandwich":
        bread, pull = rows.information(basis, masses)
        effects, axes = eigh(variances.information(basis, masses)[0], bread)
        return Sandwich((axes * (np.sqrt(effects) - 1)) @ axes.T, pull)

    def shift(
        self, delta: Float[np.ndarray, "p b"], logs: Float[np.ndarray, "r b"]
    ) -> Float[np.ndarray, "p b"]:
        """What to add to deviations that move the runs' log probabilities by `logs`.

        The rows' part of Aδ is read off those. Under censoring the likelihood has a curved ridge,
        along which δ is large and yet the rows see no change.
        """
        return self.gain @ (delta + self.pull @ logs)
