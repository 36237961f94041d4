import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bayes_orthant.data.recording.steps import resolution
from bayes_orthant.data.rows import collapse, collapse_rows


@pytest.mark.parametrize("d", [1, 2, 12])
@pytest.mark.parametrize("step", [1, 0.25, 1e9, 1e-9])
@pytest.mark.parametrize("weighted", [False, True])
def test_collapse_against_numpy(d, step, weighted):
    rng = np.random.default_rng(d)
    values = step * rng.poisson(2, (100, d))[rng.integers(100, size=300)].astype(float)
    weights = rng.integers(3, size=300) if weighted else np.ones(300, dtype=int)
    expected = np.unique(np.repeat(values, weights, axis=0), axis=0, return_counts=True)
    rows, totals, inverse = collapse(values, weights.astype(float))
    for found in ((rows, totals), collapse_rows(values, weights.astype(float))):
        assert_array_equal(found[0], expected[0])
        assert_array_equal(found[1], expected[1])
    assert_array_equal(inverse < 0, weights == 0)
    assert_array_equal(rows[inverse[weights > 0]], values[weights > 0])


ROUNDED = np.repeat([1.5, 2.5, 3.5, 4.5, 5.5], [20, 15, 8, 5, 2])
SMOOTH = np.random.default_rng(0).gamma(2, size=500)


@pytest.mark.parametrize(
    ("column", "step"),
    [
        (ROUNDED, 1),
        ([*ROUNDED, 1.501], 1),
        ([*ROUNDED, 2.1], 1),
        ([*ROUNDED, 1e6], 1),
        ([1, 1, 1, 1, 2], 1),
        ([0.1 + 0.2, 0.3, 0.4, 0.5], 0.1),
        (SMOOTH, 0),
        ([0] * 50 + list(SMOOTH), 0),
        (SMOOTH.round(1), 0.1),
        ([7, 7, 7], 0.7),
        ([0, 0], 0),
    ],
)
@pytest.mark.parametrize("unit", [1, 1e-7, 3e5])
def test_resolution_in_any_unit_from_rows_or_weights(column, step, unit):
    values = unit * np.array(column, dtype=float)[:, None]
    assert_allclose(resolution(values), [unit * step])
    assert_allclose(resolution(*collapse_rows(values, np.ones(len(values)))), [unit * step])


def test_one_capped_value_is_no_coarse_rounding():
    assert resolution(np.append(SMOOTH, [1000, 1000])[:, None])[0] < 0.01
