"""Points and weights on which a density is set against the truth, and the errors that they give."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_orthant.numerics.arrays import AnyArray, namespace, quiet
from bayes_orthant.numerics.axis import Axis
from bayes_orthant.numerics.masses import blocks
from bayes_orthant.theory.squared_error import squared_error

INTEGRALS = ("ise", "kl", "iae", "hellinger")
"""The errors that are sums over a rule's points, in the order of `Rule.error_terms`."""
METRICS = (*INTEGRALS, "cdf_ise")

# Nodes with less of the truth's mass are no part of the divergence.
NEGLIGIBLE = 1e-15


class Rule(NamedTuple):
    """Points, their weights, and the truth's log density there.

    Attributes:
        groups: 1 where a point is in a group. Each is a rule too, so their spread is the error.
        places: where the points are among the nodes of the truth's axes, if they are.
        axis: in one column, the panels.
    """

    points: Float[np.ndarray, "m d"]
    weights: Float[np.ndarray, " m"]
    log_truth: Float[np.ndarray, " m"]
    groups: Float[np.ndarray, "m groups"]
    places: Int[np.ndarray, "m d"] | None = None
    axis: Axis | None = None

    @quiet
    def error_terms(
        self, logs: Float[AnyArray, " m"], signs: Float[AnyArray, " m"] | float = 1.0
    ) -> Float[np.ndarray, "4 groups"]:
        """Each group's part of ∫(g − f)², ∫f log(f/g), ∫|g − f| and ∫(√g − √f)²/2. Traceable.

        g is given by its signs and the logs of its size. Where it is negative, its log and its root
        are those of 0.
        """
        xp, used = namespace(logs)[0], self.weights > 0
        # Each square root of a weight goes inside, so that tall thin poles do not overflow.
        half = xp.log(xp.where(used, self.weights, 1)) / 2
        g, f = signs * xp.exp(logs + half), xp.exp(self.log_truth + half)
        root, masses = xp.exp(half), self.weights * xp.exp(self.log_truth)
        log_ratios = xp.where(signs > 0, self.log_truth - logs, np.inf)
        terms = [
            (g - f) ** 2,
            xp.where(masses > NEGLIGIBLE, masses * log_ratios, 0),
            abs(g - f) * root,
            (xp.sqrt(xp.maximum(g, 0)) - xp.sqrt(f)) ** 2 * root / 2,
        ]
        sums = []
        for term in terms:  # XLA does not vectorise what it writes into a stack.
            finite = xp.isfinite(term)
            parts = xp.where(used & finite, term, 0) @ self.groups
            sums.append(xp.where((finite | ~used).all(), parts, np.inf))
        return xp.stack(sums)

    def diverges(self, logs: Float[np.ndarray, "*k m"]) -> Bool[np.ndarray, "*k"]:
        """Whether ∫(g − f)² is infinite, which only an axis can tell."""
        if self.axis is None:
            return np.zeros(logs.shape[:-1], bool)
        return np.isinf(squared_error(self.axis, logs, self.log_truth))

    @quiet
    def cdf_errors(self, densities: Float[np.ndarray, "k m"]) -> Float[np.ndarray, " k"]:
        """∫(G − F)² in one column, where G is 1 less the mass of g above x."""
        assert self.axis is not None
        gaps = np.nan_to_num((densities - np.exp(self.log_truth)) * self.weights)
        total, nodes = np.zeros(len(densities)), self.axis.nodes
        for some in blocks(len(nodes), len(nodes)):
            total += (gaps @ self.axis.shares(nodes[some], above=True).T) ** 2 @ self.weights[some]
        return np.fmin(total, np.inf)


@quiet
def by_groups(sums: Float[np.ndarray, "*k 4 groups"]) -> Float[np.ndarray, "*k 4 1+groups"]:
    """The `INTEGRALS` from their `error_terms`: by the whole rule, and then by each group."""
    values = np.concatenate([sums.sum(axis=-1, keepdims=True), sums * sums.shape[-1]], axis=-1)
    values[..., INTEGRALS.index("hellinger"), :] **= 0.5
    return values
