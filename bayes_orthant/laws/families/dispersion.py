"""The dispersion and variation indexes of a mean vector and a covariance matrix."""

import numpy as np

from bayes_orthant.numerics.arrays import quiet


@quiet
def moment_indexes(mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """GDI, MDI, GVI and MVI along the last axis, from means (..., d) and covariances (..., d, d).

    With r = √m and D the diagonal of Σ they are rᵀΣr/mᵀm, rᵀDr/mᵀm, mᵀΣm/(mᵀm)² and mᵀDm/(mᵀm)².
    """
    # Fourth powers of the means would leave the range of floats long before the indexes do.
    unit = mean.max(-1, keepdims=True)
    m, scaled = mean / unit, covariance / unit[..., None] / unit[..., None]
    size, variances = np.vecdot(m, m), np.diagonal(scaled, axis1=-2, axis2=-1)
    indexes = []
    for v, factor in ((np.sqrt(m), unit[..., 0] / size), (m, size**-2)):
        indexes.append(np.einsum("...i,...ij,...j->...", v, scaled, v) * factor)
        indexes.append(np.vecdot(v * v, variances) * factor)
    return np.maximum(np.stack(indexes, axis=-1), 0.0)
