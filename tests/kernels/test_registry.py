"""Names, options, ranges and errors."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayes_orthant import kernels
from bayes_orthant.errors import OptionError


def test_kernels_are_values_without_leaves():
    every = [kernels.get(name) for name in kernels.names()]
    assert [kernel.name for kernel in every] == list(kernels.names())
    assert len(set(every + pickle.loads(pickle.dumps(every)))) == len(every)
    assert jax.tree.leaves(every) == []
    assert kernels.Triangular([2, np.int64(2)]) == kernels.Triangular(2) != kernels.Triangular(1)
    assert repr(kernels.DiracUniform().with_classes(3)) == "DiracUniform(classes=3)"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kernels.get("Gama"), "did you mean 'gamma'.*weibull"),
        (lambda: kernels.get("gamma", arm=2), "no option 'arm'; it takes none"),
        (lambda: kernels.get("triangular", arms=2), "it takes arm"),
        (lambda: kernels.Triangular(1.5), "whole number"),
        (lambda: kernels.Triangular((1, -1)), "whole number"),
        (lambda: kernels.Triangular((1, 2, 3)), "pair"),
        (lambda: kernels.DiracUniform(1), "at least 2"),
        (lambda: kernels.DiracUniform().logpdf(0, 0, 0.5), "classes="),
        (lambda: kernels.resolve(kernels.Gamma), r"write Gamma\(\)"),
        (lambda: kernels.resolve(3), "not int.*gamma"),
        (lambda: kernels.names("counts"), "choose from"),
        (lambda: kernels.Binomial().check_bandwidth([0.5, 2], "a"), r"'a'.*\(0, 1\], not 2"),
        (lambda: kernels.Gamma().check_bandwidth(0, "a"), r"\(0, inf\), not 0"),
        (lambda: kernels.Gamma().check_bandwidth(np.nan, "a"), "not nan"),
    ],
)
def test_errors_say_what_would_work(call, message):
    with pytest.raises(OptionError, match=message):
        call()


@pytest.mark.parametrize(
    ("kernel", "allowed", "useful"),
    [(kernels.Binomial(), 1, 1), (kernels.DiracUniform(4), 1, 0.75), (kernels.Weibull(), 3, 1)],
)
def test_more_is_allowed_than_is_useful(kernel, allowed, useful):
    kernel.check_bandwidth(allowed, "a")
    assert kernel.useful_bandwidths == (0, useful)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("lognormal2", []),
        ("inverse_gamma", [4]),
        ("reciprocal_inverse_gaussian", [0.25]),
        ("modified_gamma", [0.5]),
        ("epanechnikov", [0.75, 1.25, 2.75, 3.25]),
    ],
)
def test_kinks(name, expected):
    assert_allclose(kernels.get(name).kinks(np.array([1.0, 3.0]), 0.25), expected)
