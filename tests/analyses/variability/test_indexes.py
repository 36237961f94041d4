"""The indexes against their definitions, and their intervals against plain resampling."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_orthant as bo
from bayes_orthant.analyses.variability.table import weighted_index

PUMPS = bo.datasets.water_pumps()


def plain(x):
    """GDI, MDI, GVI and MVI."""
    m, cov = x.mean(0), np.atleast_2d(np.cov(x.T))
    matrices = cov, np.diag(np.diag(cov))
    return np.array([v @ s @ v / (m @ m) ** k for v, k in ((m**0.5, 1), (m, 2)) for s in matrices])


def test_pump_indexes():
    result = bo.indexes(PUMPS)
    found = [result.gdi, result.mdi, result.gvi, result.mvi]
    np.testing.assert_allclose(found, plain(PUMPS.to_numpy(float)), rtol=1e-12)
    published = [15.12295, 0.05330, 0.06343, 0.08601]
    np.testing.assert_allclose([result.rdi, *found[2:], result.rvi], published, atol=1e-5)
    pair = bo.indexes(PUMPS.iloc[:, [0, 2]])
    np.testing.assert_allclose([pair.gvi, pair.rvi], [1.055, 1.805], atol=1e-3)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.gdi = 1.0


def test_variation_is_read_against_its_value_at_the_reference():
    rng = np.random.default_rng(0)
    for shape, reading in ((1, "equi"), (3, "under"), (0.6, "over")):
        table = bo.indexes(rng.gamma(shape, size=(900, 3)), seed=0).table
        assert table.loc["GVI", "upper"] < 1
        assert set(table.loc[["GVI", "MVI", "RVI"], "reading"]) == {reading}


def test_dispersion_readings():
    rng = np.random.default_rng(0)
    samples = rng.poisson(4, 500), rng.binomial(8, 0.5, 500), rng.negative_binomial(2, 0.3, 500)
    readings = [bo.indexes(x, seed=0).table.loc["RDI", "reading"] for x in samples]
    assert readings == ["equi", "under", "over"]


@pytest.mark.parametrize("reference", [None, "poisson", bo.starts.Poisson(0.02)])
def test_rare_counts_lack_twos_by_chance(reference):
    row = bo.indexes([0] * 980 + [1] * 20, reference, seed=0, replicates=200).table.loc["GDI"]
    assert row["reading"] == "equi"
    assert row["upper"] > 1


@pytest.mark.parametrize(("zeros", "ones"), [(980, 20), (4971, 29), (9997, 3), (9800, 200)])
def test_a_refitted_family_does_not_hide_the_twos_that_rare_counts_lack(zeros, ones):
    result = bo.indexes([0, 1], "negative_binomial", 0, weights=[zeros, ones], replicates=200)
    assert result.table.loc["RDI", "reading"] == "equi"


@pytest.mark.parametrize("reference", [None, "negative_binomial"])
def test_many_ones_without_a_two_vary_too_little(reference):
    table = bo.indexes([0] * 800 + [1] * 200, reference, seed=0).table
    assert table.loc["GDI", "reading"] == "under"


def test_a_second_sample_lacks_twos_by_chance_too():
    rare, many = [0] * 980 + [1] * 20, [0] * 98_020 + [1] * 1960 + [2] * 20
    for pair in ((rare, many), (many, rare)):
        assert bo.indexes(*pair, seed=0).table.loc["RDI", "reading"] == "equi"


@pytest.mark.parametrize("n", [80, 2500])
def test_intervals_match_scipy(n):
    x = np.random.default_rng(0).lognormal(0, 0.7, n)
    gvi = bo.indexes(x, seed=0, replicates=5000).table.loc["GVI"]
    low, high = stats.bootstrap(
        (x,), lambda v, axis: v.var(axis, ddof=1) / v.mean(axis) ** 2, batch=500, rng=0
    ).confidence_interval
    np.testing.assert_allclose([gvi["lower"], gvi["upper"]], [low, high], atol=0.07 * (high - low))


@pytest.mark.parametrize("n", [30, 3000])
def test_weights_are_repeats_in_any_order(n):
    rng = np.random.default_rng(0)
    x, weights = rng.gamma(2, size=(n, 2)), rng.integers(0, 4, n)
    repeated = rng.permutation(np.repeat(x, weights, axis=0))
    pd.testing.assert_frame_equal(
        bo.indexes(x, weights=weights, seed=1).table, bo.indexes(repeated, seed=1).table
    )


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_change_of_units(unit):
    result, moved = bo.indexes(PUMPS), bo.indexes(PUMPS * unit)
    np.testing.assert_allclose([moved.gdi / unit, moved.rvi], [result.gdi, result.rvi], rtol=1e-12)


def test_far_from_the_origin():
    x = 1e9 + np.random.default_rng(0).normal(size=(50, 1))
    np.testing.assert_allclose(bo.indexes(x).gvi, plain(x)[2], rtol=1e-9)


def test_second_sample_is_matched_by_name():
    other = PUMPS.iloc[:30, ::-1]
    result = bo.indexes(PUMPS, other, seed=0)
    ratios = plain(PUMPS.to_numpy(float)) / plain(other.to_numpy(float))
    np.testing.assert_allclose([result.rdi, result.rvi], ratios[::2])
    assert set(result.table["reading"]) == {"equi"}


@pytest.mark.parametrize("n", [300, 5000])
def test_a_named_family_is_fitted_in_every_resample(n):
    x = np.random.default_rng(0).gamma(3, size=n)
    rvi = bo.indexes(x, "gamma", seed=0, replicates=400).table.loc["RVI"]
    assert rvi["estimate"] == pytest.approx(plain(x[:, None])[2] * stats.gamma.fit(x, floc=0)[0])
    assert rvi["reading"] == "equi" and 2 < (rvi["upper"] - rvi["lower"]) * np.sqrt(n) < 6
    assert bo.indexes(x, "lognormal", seed=0, replicates=400).table.loc["RVI", "reading"] == "under"


@pytest.mark.parametrize("name", ["gaussian_copula", "marshall_olkin", "lomax", "weibull"])
def test_other_families(name):
    x = bo.starts.BlockBasu([1, 2], 1).sample(np.random.default_rng(0), 400)
    assert bo.indexes(x, name, seed=0, replicates=20).rvi == pytest.approx(1, abs=0.2)


def test_given_laws():
    import numpyro.distributions as dist

    x = PUMPS.to_numpy(float)
    assert bo.indexes(x, dist.Exponential(1 / x.mean(0))).rvi == pytest.approx(bo.indexes(x).rvi)
    assert bo.indexes(x, "poisson").rdi == pytest.approx(bo.indexes(x).gdi)
    law = bo.starts.MarshallOlkin([1, 2, 3], 1.5)
    result = bo.indexes(x, law)
    assert result.rvi == pytest.approx(result.gvi / law.indexes()["gvi"])
    assert "equal means" in result.notes[0]


def test_what_is_left_out_is_said_and_names_stay_text():
    frame = pd.DataFrame({"<b>x</b>": [1, 2, None, 6], "<i>": ["a", "b", "a", "b"]})
    result = bo.indexes(frame, missing="drop")
    assert (result.columns, result.size, len(result.notes) >= 2) == (("<b>x</b>",), 3, True)
    assert "left out: '<i>'" in str(result) and "<i>" not in result._repr_html_()
    assert "&lt;b&gt;x" in result._repr_html_()


@pytest.mark.parametrize("data", [[3, 3, 3], [0] * 40 + [1], [1.5, 2.5], [[0, 1], [0, 2], [0, 4]]])
def test_degenerate_samples_give_numbers(data):
    table = bo.indexes(data, seed=0).table
    assert np.all((table["lower"] <= table["estimate"]) & (table["estimate"] <= table["upper"]))
    assert np.isfinite(table["upper"]).all()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([0, 0, 0], {}, "every value"),
        ([1.0], {}, "two observations"),
        (["a", "b", "a"], {}, "categorical"),
        (PUMPS, {"reference": [1.0, 2.0]}, "same columns"),
        (PUMPS, {"reference": "poison"}, "Did you mean"),
        (PUMPS, {"reference": {"volume_m3": "gamma"}}, "for each"),
        (PUMPS, {"reference": bo.starts.Lomax(1.5, 1.0)}, "finite, positive variance"),
        ([1, 2], {"reference": [2, 2]}, "finite, positive variance"),
        (PUMPS, {"level": 95}, "between 0 and 1"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(bo.BayesOrthantError, match=message):
        bo.indexes(data, **options)


def test_weighted_index():
    x = PUMPS.to_numpy(float) * [1e-6, 1, 1e6]
    m, cov = x.mean(0), np.cov(x.T)
    assert weighted_index(x, np.outer(m, m)) == pytest.approx(plain(x)[2])
    assert weighted_index(x, cov) == pytest.approx(3)
    assert weighted_index(x, np.diag([0, 2, 0])) == pytest.approx(cov[1, 1] / 2)
    assert weighted_index(PUMPS, PUMPS.cov().iloc[::-1, ::-1]) == pytest.approx(3)
    for matrix in (np.eye(2), -np.eye(3), np.tri(3), np.zeros((3, 3)), "identity"):
        with pytest.raises(bo.OptionError, match="matrix must be"):
            weighted_index(x, matrix)


@pytest.mark.slow
def test_intervals_cover():
    rng = np.random.default_rng(0)
    readings = [bo.indexes(rng.poisson(3, (200, 2)), seed=rng).table["reading"] for _ in range(300)]
    assert 0.91 < np.mean([reading["RDI"] == "equi" for reading in readings]) < 0.98


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "n", "index"),
    [(stats.poisson(0.06), 1000, "RDI"), (stats.poisson(3), 10, "RDI"), (stats.expon(), 10, "RVI")],
)
def test_readings_of_rare_counts_and_small_samples(law, n, index):
    rng = np.random.default_rng(0)
    tables = [
        bo.indexes(law.rvs(size=n, random_state=rng), seed=rng, replicates=399).table
        for _ in range(200)
    ]
    assert np.mean([table.loc[index, "reading"] != "equi" for table in tables]) < 0.08
