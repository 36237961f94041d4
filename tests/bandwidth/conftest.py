import numpy as np
import pytest

import bayes_orthant as bo
from bayes_orthant import kernels, starts
from bayes_orthant.bandwidth.base import Problem
from bayes_orthant.data.recording.steps import resolution
from bayes_orthant.data.rows import collapse
from bayes_orthant.kernels.product import ProductKernel


def build_problem(data, kernel="gamma", start=None, weights=None, atoms=False, merge=False):
    """A problem by hand; rows keep their order and their repeats unless merged."""
    data = np.asarray(data, float).reshape(len(data), -1)
    weights = np.ones(len(data)) if weights is None else np.asarray(weights, float)
    if merge:
        data, weights, _ = collapse(data, weights)
    specs = kernel if isinstance(kernel, list) else [kernel] * data.shape[1]
    factors = tuple(kernels.get(k) if isinstance(k, str) else k for k in specs)
    kinds, names = tuple(k.kind for k in factors), tuple("abcdefgh"[: len(factors)])
    flags = tuple(
        atoms and k == "continuous" and 0 in c for k, c in zip(kinds, data.T, strict=True)
    )
    classes = [getattr(k, "classes", None) for k in factors]
    fitted = start and starts.fit_start(
        start, data, weights, kinds=kinds, names=names, atoms=flags, classes=classes
    )
    log_start = fitted.logpdf(data, flags) if fitted else np.zeros(len(data))
    product = ProductKernel(factors, flags)
    return Problem(product, data, weights, fitted, log_start, names, resolution(data, weights))


@pytest.fixture(scope="session")
def make():
    return build_problem


@pytest.fixture(scope="session")
def pumps():
    return bo.datasets.water_pumps().to_numpy()
