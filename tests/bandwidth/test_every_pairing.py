import warnings

import numpy as np
import pytest

import bayes_orthant as bo

SELECTORS = ["adaptive", "local", "lscv", "likelihood_cv"]
RNG = np.random.default_rng(0)
DATA = {
    "continuous": RNG.gamma(4, size=50),
    "count": RNG.poisson(3, size=50),
    "categorical": RNG.choice(["a", "b", "c"], 50, p=[0.6, 0.3, 0.1]),
}
STARTS = {"continuous": "gamma", "count": "poisson", "categorical": None}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_orthant.StartWarning")
@pytest.mark.parametrize("selector", SELECTORS)
@pytest.mark.parametrize("name", bo.kernels.names())
def test_every_kernel_with_every_selector(name, selector):
    kernel = bo.kernels.get(name)
    data = DATA[kernel.kind]
    for start in {STARTS[kernel.kind], "exponential" if name == "inverse_gaussian" else None}:
        bounds = (0, 20) if name == "beta" else "auto"
        with warnings.catch_warnings(record=True) as told:
            warnings.filterwarnings("always", ".* out of the kernel's reach", bo.DataWarning)
            est = bo.fit(data, kernel=name, start=start, bandwidth=selector, bounds=bounds)
        h = est.bandwidths_at(data) if selector == "local" else est.bandwidths
        kernel.check_bandwidth(h, "x")
        # This kernel exists only for x ≥ h, and least squares may give up the smallest data.
        cut = (name, selector) == ("reciprocal_inverse_gaussian", "lscv")
        assert np.all(np.isfinite(est.logpdf(data)) == (data >= h if cut else True))
        assert bool(told) == (cut and (data < h).any())
        if kernel.kind == "continuous":
            x = np.linspace(0.05, 15, 150)
            truth = x**3 * np.exp(-x) / 6
            assert np.sum((est.pdf(x) - truth) ** 2) / np.sum(truth**2) < 0.2
