"""Small positive definite matrices, one or a batch, in NumPy or JAX."""

import numpy as np
from jaxtyping import Bool, Float

from bayes_orthant.numerics.arrays import AnyArray, Arr, namespace, quiet
from bayes_orthant.numerics.control import fixed, iterated
from bayes_orthant.numerics.factorisations import lower_inverse, lower_root, lower_upper

_ROOT_STEPS = 14


def diagonal(matrices: Float[Arr, "*k d d"]) -> Float[Arr, "*k d"]:
    return namespace(matrices)[0].diagonal(matrices, axis1=-2, axis2=-1)


def outer(vectors: Float[Arr, "*k d"]) -> Float[Arr, "*k d d"]:
    """Each vector times itself."""
    return namespace(vectors)[0].multiply(vectors[..., :, None], vectors[..., None, :])


def correlation_of(covariances: Float[Arr, "*k d d"]) -> Float[Arr, "*k d d"]:
    xp, _ = namespace(covariances)
    return xp.divide(covariances, outer(xp.sqrt(diagonal(covariances))))


def decoupled(
    matrices: Float[Arr, "*#k d d"], present: Bool[AnyArray, "*#k d"]
) -> Float[Arr, "*k d d"]:
    """The matrices on the present cells, and the identity elsewhere."""
    xp, _ = namespace(matrices, present)
    return xp.where(outer(present), matrices, identities(matrices))


def identities(like: Float[Arr, "*k d d"]) -> Float[Arr, "*k d d"]:
    xp, _ = namespace(like)
    return xp.broadcast_to(xp.eye(like.shape[-1], dtype=like.dtype), like.shape)


def cholesky(matrices: Float[Arr, "*k d d"]) -> Float[Arr, "*k d d"]:
    """The lower root. In JAX it is NaN where there is none."""
    xp, _ = namespace(matrices)
    return xp.asarray((np.linalg.cholesky if xp is np else lower_root)(xp.asarray(matrices)))


def triangular_inverse(lower: Float[Arr, "*k d d"]) -> Float[Arr, "*k d d"]:
    xp, _ = namespace(lower)
    return xp.asarray((np.linalg.inv if xp is np else lower_inverse)(xp.asarray(lower)))


def inverse(matrices: Float[Arr, "*k d d"]) -> Float[Arr, "*k d d"]:
    half = triangular_inverse(cholesky(matrices))
    return namespace(half)[0].matmul(half.mT, half)


def log_determinant(matrices: Float[Arr, "*k d d"]) -> Float[Arr, "*k"]:
    return 2 * namespace(matrices)[0].log(diagonal(cholesky(matrices))).sum(axis=-1)


def inverse_root(matrices: Float[Arr, "*k d d"]) -> Float[Arr, "*k d d"]:
    """The symmetric H^(−1/2), by Denman and Beavers's iteration, scaled by the determinants."""
    xp, d = namespace(matrices)[0], matrices.shape[-1]

    def step(pair: tuple[Arr, Arr]) -> tuple[Arr, Arr]:
        size = xp.exp(sum(map(log_determinant, fixed(pair))) / (2 * d))[..., None, None]
        root, other = pair[0] / size, pair[1] / size
        return (root + inverse(other)) / 2, (other + inverse(root)) / 2

    return iterated(step, _ROOT_STEPS, (matrices, xp.add(identities(matrices), 0 * matrices)))[1]


def symmetric(entries: Float[Arr, "*k p"]) -> Float[Arr, "*k d d"]:
    """The matrices with these `lower_entries`."""
    d = int((2 * entries.shape[-1]) ** 0.5)
    places = np.zeros((d, d), int)
    places[lower_entries(d)] = np.arange(entries.shape[-1])
    return namespace(entries)[0].take(entries, np.maximum(places, places.T), axis=-1)


def lower_entries(d: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the diagonal, and then of the entries under it."""
    rows, columns = np.tril_indices(d, -1)
    return np.append(np.arange(d), rows), np.append(np.arange(d), columns)


def relative_gaps(
    matrices: Float[Arr, "*k d d"], truths: Float[AnyArray, "*#k d d"]
) -> Float[Arr, "*k d d"]:
    """Each entry's error, over the geometric mean of the two variances that it joins."""
    return abs(matrices - truths) / outer(namespace(truths)[0].sqrt(diagonal(truths)))


@quiet
def is_definite(matrices: Float[Arr, "*k d d"]) -> Bool[Arr, "*k"]:
    """Whether each is symmetric and positive definite; as correlations, so units do not matter."""
    xp, correlations = namespace(matrices)[0], correlation_of(fixed(matrices))
    usable = (xp.abs(correlations - correlations.mT) <= 1e-5).all(axis=(-2, -1))
    usable &= (diagonal(matrices) > 0).all(axis=-1)
    safe = xp.where(usable[..., None, None], correlations, identities(matrices))
    sizes = np.linalg.eigvalsh(safe) if xp is np else diagonal(lower_upper(safe))
    return usable & (sizes >= 1e-12).all(axis=-1)
