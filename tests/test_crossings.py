"""Every kind of record against every call: each agrees with SciPy's fit, or refuses clearly.

A new kind of record is a row of `RECORDS`, and a new call a function marked `@call`.
"""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_orthant as bo
from tests.records import RECORDS

# Tied values put a selector on its floor, and short chains do not converge: both say so.
pytestmark = pytest.mark.filterwarnings(
    "ignore::bayes_orthant.BandwidthWarning", "ignore::bayes_orthant.ConvergenceWarning"
)
CALLS = []


def call(tolerance=0.03, refuses_limits=None, slow=False):
    """Register a function from a record to the survival function that it implies at the probes."""

    def register(function):
        marks = [pytest.mark.slow] if slow else []
        options = function, tolerance, refuses_limits
        CALLS.append(pytest.param(*options, marks=marks, id=function.__name__))
        return function

    return register


@functools.cache
def default(record):
    return bo.fit(record.data, weights=record.given_weights)


def kernel_of(record):
    return "geometric" if record.counts else "gamma"


@functools.cache
def named(record, start=None, bandwidth=0.02):
    """A named estimator does not look for a cap, and so is told of it."""
    options = {"start": start or record.family, "bandwidth": bandwidth, "bounds": (0, record.cap)}
    kernel = "auto" if record.cap else kernel_of(record)
    return bo.fit(record.data, weights=record.given_weights, kernel=kernel, **options)


def repeated(record):
    """For calls that take no weights."""
    return record.data if record.weights is None else np.repeat(record.values, record.weights)


def beside_noise(record):
    return {"x": record.data, "y": np.random.default_rng(1).gamma(3, size=len(record.lower))}


@call()
def default_fit(record, unit=1):
    return default(record).sf(unit * record.probes)


@call(0.04)
def named_fit(record):
    return named(record).sf(record.probes)


@call(0.04, slow=True)
def selector(record):
    return named(record, bandwidth="likelihood_cv").sf(record.probes)


@call(0.002)
def families(record, unit=1):
    return (
        bo.families(record.data, record.given_weights).laws[record.family].sf(unit * record.probes)
    )


@call()
def hazard(record, unit=1):
    if record is RECORDS["truncated counts"]:  # On a continuous clock no time is 0 to begin with.
        return bo.hazard(record.data).survival(record.probes) * record.oracle.sf(0)
    # Counts with zeros are times to the nearest step.
    probes = record.probes + 0.5 * record.counts
    return bo.hazard(record.data, weights=record.given_weights).survival(unit * probes)


@call()
def quantiles(record):
    levels = np.linspace(0.005, 0.84, 168)
    return 1 - 0.005 * np.searchsorted(default(record).ppf(levels), record.probes, "right")


@call(0.04)
def draws(record):
    return np.mean(default(record).sample(20_000, seed=0)[:, None] > record.probes, axis=0)


@call()
def intervals(record):
    result = bo.intervals(default(record), record.probes, of="sf", replicates=39, seed=0)
    truth = record.oracle.sf(record.probes)
    assert ((result.lower < truth) & (truth < result.upper)).all()
    # Only where zeros could not be seen is much left open.
    assert (result.upper - result.lower < 0.15).all() != (record is RECORDS["truncated counts"])
    return result.value


@call(0.02, slow=True)
def diagnose(record):
    result = bo.diagnose(named(record), replicates=99, seed=0)
    assert result.p_value > 0.05
    # Beside a cap the start is the law of the values under it.
    held = record.oracle.sf(record.cap or np.inf)
    return held + (1 - held) * result.start.margins[0].sf(record.probes)


@call()
def saved_and_pickled(record, folder):
    bo.save(default(record), folder / "a.fit")
    loaded, unpickled = bo.load(folder / "a.fit"), pickle.loads(pickle.dumps(default(record)))
    assert str(loaded) == str(unpickled) == str(default(record))
    assert_allclose(loaded.sf(record.probes), default_fit(record), rtol=1e-12)
    return unpickled.sf(record.probes)


@call(slow=True)
def plot_and_report(record, folder):
    est = default(record)
    for thing in (est, bo.families(record.data, record.given_weights)):
        assert bo.plot(thing).axes[0].has_data()
    if record.censored or record.cap or record.survey:
        bo.report(est, folder / "a.html", seed=0)
        assert record.family in (folder / "a.html").read_text()
    return default_fit(record)


@call(slow=True)
def to_numpyro(record):
    return 1 - np.asarray(bo.to_numpyro(default(record)).cdf(record.probes))


@call(0.05)
def as_a_start(record):
    return named(record, start=default(record)).sf(record.probes)


@call(0.04, slow=True)
def beside_holes(record):
    table = beside_noise(record)
    table["y"][::3] = np.nan
    est = bo.fit(table, weights=record.given_weights, missing="keep")
    assert np.isfinite(est.impute(table, seed=0)["y"]).all()
    return est.conditional({"y": 3}).sf(record.probes)


@call(slow=True)
def in_a_table(record):
    return (
        bo.fit(beside_noise(record), weights=record.given_weights).marginal("x").sf(record.probes)
    )


@call(0.05, refuses_limits="censored", slow=True)
def fit_jax(record):
    law = bo.fit_jax(record.data, weights=record.weights, kernel=kernel_of(record), bandwidth=0.01)
    return 1 - np.asarray(law.cdf(record.probes))


@call(0.05, refuses_limits="censored", slow=True)
def own_selector(record):
    return named(record, bandwidth=lambda data, weights=None: 0.02).sf(record.probes)


@call(refuses_limits="censored", slow=True)
def scikit_learn(record):
    model = bo.OrthantDensity().fit(record.data if record.censored else repeated(record)[:, None])
    return np.mean(np.asarray(model.sample(20_000, random_state=0)) > record.probes, axis=0)


@call(refuses_limits="censored")
def indexes(record):
    result, x = bo.indexes(record.data, weights=record.given_weights, seed=0), repeated(record)
    if record.counts:
        assert result.gdi == pytest.approx(x.var(ddof=1) / x.mean(), rel=0.01)
    else:
        assert result.gvi == pytest.approx(x.var(ddof=1) / x.mean() ** 2, rel=0.01)
    return default_fit(record)


@call(refuses_limits="censored")
def regress(record):
    """The line through the record's own values is found again."""
    y = 2 * (record.lower if record.censored else record.values)
    line = bo.regress(record.data, y, weights=record.given_weights).predict(record.probes)
    return record.oracle.sf(np.round(line / 2, 2))


@call(refuses_limits="censored", slow=True)
def bandwidth_posterior(record):
    draws = bo.sample_bandwidths(default(record), draws=50, chains=2, observations=3, seed=0)
    assert all((values > 0).all() for values in draws["posterior"].data_vars.values())
    return default_fit(record)


@pytest.mark.parametrize(("function", "tolerance", "refuses_limits"), CALLS)
@pytest.mark.parametrize("name", RECORDS)
def test_a_call_agrees_with_the_oracle_or_refuses(
    name, function, tolerance, refuses_limits, tmp_path
):
    record = RECORDS[name]
    arguments = [record, tmp_path] if "folder" in function.__code__.co_varnames else [record]
    is_cut = record.cutoff is not None and function in (hazard, diagnose)
    if is_cut or (record.censored and refuses_limits):
        with pytest.raises(bo.BayesOrthantError, match=refuses_limits or "cutoffs"):
            function(*arguments)
    else:
        assert_allclose(function(*arguments), record.oracle.sf(record.probes), atol=tolerance)


@pytest.mark.parametrize("name", RECORDS)
def test_a_fit_and_the_ranking_have_one_start(name):
    record = RECORDS[name]
    laws = bo.families(record.data, record.given_weights).laws
    starts = [default(record).start, *([named(record).start] if record.censored else [])]
    for (margin,) in (start.margins for start in starts):
        if name != "capped":  # There the fit's start is the law of the values under the cap.
            assert margin.describe() == laws[margin.name].describe()


def noisy(x):
    """Equal values differ in the ninth digit, while a row's equal limits stay equal."""
    return x * (1 + 1e-9 * np.random.default_rng(2).normal(size=len(x)))


@pytest.mark.parametrize("function", [default_fit, families, hazard])
@pytest.mark.parametrize("name", RECORDS)
def test_last_digits_units_and_the_order_of_rows_do_not_matter(name, function):
    record = RECORDS[name]
    if record is RECORDS["truncated counts"] and function is hazard:
        function = lambda own, unit=1: bo.hazard(own.data).survival(own.probes)  # noqa: E731
    if record.cutoff is not None and function is hazard:
        function = default_fit
    unit = 1 if record.counts else 1e6 / 3
    order = np.random.default_rng(3).permutation(len(record.lower))
    other = record.changed(lambda x: noisy(x * unit), order)
    assert_allclose(function(other, unit), function(record), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in RECORDS if not RECORDS[name].censored])
def test_the_order_and_the_units_of_columns_do_not_matter(name):
    record = RECORDS[name]
    table = pd.DataFrame(beside_noise(record))
    other = table[["y", "x"]][::-1].assign(y=lambda rows: 1e6 * rows.y)
    weights = record.changed(np.asarray, slice(None, None, -1)).given_weights
    first, second = bo.fit(table, weights=record.given_weights), bo.fit(other, weights=weights)
    assert_allclose(second.logpdf(other)[::-1] + np.log(1e6), first.logpdf(table), atol=1e-3)
