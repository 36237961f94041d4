"""A full bandwidth matrix for the Gaussian kernel."""

from dataclasses import dataclass

import numpy as np

from bayes_orthant.errors import OptionError


@dataclass(frozen=True, eq=False)
class BandwidthMatrix:
    """The Gaussian kernel's covariance H; diag(h²) is the product kernel with bandwidths h.

    Attributes:
        matrix: symmetric and positive definite, shape (d, d); kept as a read-only copy.

    >>> BandwidthMatrix([[1, 0.5], [0.5, 2]]).matrix.shape
    (2, 2)
    """

    matrix: np.ndarray

    def __post_init__(self) -> None:
        try:
            matrix = np.array(self.matrix, float, ndmin=2)
        except (TypeError, ValueError):
            raise OptionError("a bandwidth matrix must be a square array of numbers") from None
        if matrix.shape != (len(matrix),) * 2:
            raise OptionError(f"a bandwidth matrix must be square, not of shape {matrix.shape}")
        if not np.isfinite(matrix).all() or (np.diag(matrix) <= 0).any():
            raise OptionError("a bandwidth matrix must be finite, with a positive diagonal")
        # Judged as correlations, so that the columns' units do not matter.
        scale = np.sqrt(np.diag(matrix))
        correlation = matrix / scale / scale[:, None]
        if np.abs(correlation - correlation.T).max() > 1e-6:
            raise OptionError("a bandwidth matrix must be symmetric, as a covariance matrix is")
        if np.linalg.eigvalsh(correlation)[0] < 1e-12:
            raise OptionError(
                "a bandwidth matrix must be positive definite: shrink the entries off its diagonal"
            )
        matrix = (matrix + matrix.T) / 2
        matrix.flags.writeable = False
        object.__setattr__(self, "matrix", matrix)
