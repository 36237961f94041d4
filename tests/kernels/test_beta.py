"""Chen's beta kernel against SciPy. `test_cases.py` has the properties that all kernels share."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bayes_orthant import OptionError, kernels

KERNEL = kernels.get("beta", low=10, high=50)


@pytest.mark.parametrize("h", [1e-3, 0.2, 30.0])
def test_is_scipys_beta_law_in_both_forms(x64, h):
    u, x = np.array([10, 10.5, 29, 49, 50]), np.array([10, 11, 30, 50])
    share = (x[:, None] - 10) / 40
    expected = stats.beta.logpdf(u, 1 + share / h, 1 + (1 - share) / h, 10, 40)
    assert_allclose(jax.jit(KERNEL.logpdf)(u, x[:, None], h), expected, rtol=1e-11, atol=1e-11)
    split = KERNEL.separated(np.append(x, 51), u[1:-1], h).matrix()
    assert_allclose(split, [*expected[:, 1:-1], [-np.inf] * 3], atol=1e-10)
    assert KERNEL.separated(x, u, h) is None


@pytest.mark.parametrize("bounds", [(1, 1), (-1, 1), (0, np.inf), (0, None)])
def test_it_needs_two_bounds(bounds):
    with pytest.raises(OptionError, match="two finite bounds"):
        KERNEL.with_bounds(*bounds)
