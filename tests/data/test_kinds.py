import numpy as np
import pytest

import bayes_orthant as bo
from bayes_orthant.data.kinds import infer_kind
from bayes_orthant.data.validation import read_sample


@pytest.mark.parametrize(
    ("draw", "kind"),
    [
        (lambda rng: rng.poisson(0.1, 50), "count"),
        (lambda rng: rng.poisson(30, 30), "count"),
        (lambda rng: rng.negative_binomial(3, 3 / 33, 300), "count"),
        (lambda rng: rng.negative_binomial(0.3, 0.3 / 20.3, 100), "count"),
        (lambda rng: rng.gamma(2, size=100), "continuous"),
        (lambda rng: rng.normal(70, 13, 300).round(), "continuous"),
        (lambda rng: rng.binomial(1, 0.3, 300) * rng.lognormal(5, 1, 300).round(), "continuous"),
        (lambda rng: 10 * rng.poisson(2, 100), "continuous"),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_rule_is_the_same_for_weights_and_repeated_rows(draw, kind, seed):
    values = draw(np.random.default_rng(seed)).astype(float)
    levels, counts = np.unique(values, return_counts=True)
    assert infer_kind(values)[0] == kind
    assert infer_kind(values) == infer_kind(
        np.append(levels[::-1], 0.5), np.append(counts[::-1], 0)
    )


def test_the_pumps_are_continuous_and_only_inferred_kinds_have_reasons():
    sample = read_sample(bo.datasets.water_pumps())
    assert sample.schema.kinds == ("continuous",) * 3
    assert all(sample.reasons)
    assert read_sample([1, 2], kinds="count").reasons == ("",)
