"""Sums over many narrow terms, against the plain sum over all of them."""

import numpy as np
import pytest
from scipy.special import logsumexp

from bayes_orthant import kernels, starts
from bayes_orthant.laws.gaussian_block import GaussianBlock
from bayes_orthant.laws.kernel_block import KernelBlock
from bayes_orthant.laws.product_mixture import ProductMixture

RNG = np.random.default_rng(0)
# Two clusters with a gap between them, in which a few light and wide terms are the highest.
DATA = np.append(RNG.uniform(1, 2, 400), RNG.uniform(5, 6, 400))
WIDE = np.arange(800) % 200 == 0
LOG_WEIGHTS = np.where(WIDE, -150.0, 0.0) - np.log(796)
BLOCKS = {
    "gamma": KernelBlock(kernels.Gamma(), DATA, np.where(WIDE, 0.1, 1e-6)),
    "bounded": KernelBlock(kernels.Epanechnikov(), DATA, np.where(WIDE, 2, 0.003)),
    "scores": GaussianBlock(
        (starts.Lognormal(0.0, 1.0),), np.log(DATA)[:, None], np.where(WIDE, 1, 1e-6)[:, None, None]
    ),
}


@pytest.mark.parametrize("name", BLOCKS)
def test_many_points_under_narrow_terms(name):
    law = ProductMixture(LOG_WEIGHTS, ((0,),), (BLOCKS[name],))
    x = np.random.default_rng(1).uniform(0, 7, (12_000, 1))
    plain = logsumexp(law.log_terms(x[::7]), axis=1)
    np.testing.assert_allclose(law.log_density(x)[::7], plain, rtol=1e-7, atol=1e-7)


def test_terms_without_weight_leave_the_moments_alone():
    log_weights = np.where(DATA < 3, -np.log(400), -np.inf)
    mean, _ = ProductMixture(log_weights, ((0,),), (BLOCKS["gamma"],)).moments()
    np.testing.assert_allclose(mean[0], BLOCKS["gamma"].term_moments()[0][:400].mean())
