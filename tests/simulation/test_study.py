"""Studies against closed forms, one-at-a-time scoring, and several devices."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayes_orthant as bo

GAMMA = {"gamma": stats.gamma(2)}
FIXED = {"fixed": {"bandwidth": 0.2}}


def recording(samples):
    def estimator(sample):
        samples.append(sample)
        return stats.expon()

    return estimator


@pytest.mark.parametrize(
    "options",
    [
        {"bandwidth": 0.01},
        {"kernel": "gamma"},
        {"bandwidth": 0.3, "start": "exponential"},
        {"bandwidth": 0.3, "normalize": False},
    ],
)
def test_batched_errors_match_a_plain_integral_on_the_same_samples(options):
    samples = []
    result = bo.study(GAMMA, {"fit": options, "record": recording(samples)}, 30, 2, seed=0)
    x = np.geomspace(1e-9, 60, 6001)
    true, logs = stats.gamma(2).pdf(x), bo.fit(samples[1], **options).logpdf(x)
    expected = integrate.simpson([(np.exp(logs) - true) ** 2, true * (np.log(true) - logs)], x=x)
    assert_allclose(result.replicates.loc[1, ["ise", "kl"]].astype(float), expected, rtol=1e-5)


@pytest.mark.parametrize(("d", "tolerance"), [(1, 1e-8), (2, 1e-4), (3, 0.05)])
def test_closed_forms_in_several_columns(d, tolerance):
    def faster(_):
        return lambda x: np.prod(2 * np.exp(-2 * x.reshape(-1, d)), axis=1)

    table = bo.study({"law": [stats.expon()] * d}, {"faster": faster}, 5, 2).table
    expected = [1 + 0.5**d - 2 * (2 / 3) ** d, d * (1 - np.log(2))]
    assert_allclose(table.loc[0, ["ise", "kl"]].astype(float), expected, rtol=tolerance)


def test_counts_from_numpyro():
    from numpyro.distributions import Poisson

    table = bo.study({"counts": Poisson(3.0)}, {"four": lambda _: stats.poisson(4)}, 5, 2).table
    gaps = stats.poisson.pmf(np.arange(60), 3) - stats.poisson.pmf(np.arange(60), 4)
    assert_allclose([table["ise"][0], table["kl"][0]], [gaps @ gaps, 1 + 3 * np.log(0.75)])


def test_table_summarises_seeded_replicates():
    result = bo.study({"<b>": stats.expon()}, FIXED, (20, 60), 27, seed=1)
    assert " ".join(result.table) == "distribution estimator n ise ise_se kl kl_se failures"
    by_size = result.replicates.groupby("n")["ise"]
    assert_allclose(result.table[["ise", "ise_se"]], by_size.agg(["mean", "sem"]))
    assert result.replicates["ise"].nunique() == 54
    same, other = (bo.study({"a": stats.expon()}, FIXED, 20, 3, seed=s).replicates for s in (1, 2))
    assert_allclose(same["ise"], result.replicates["ise"][:3])
    assert not np.isin(other["ise"], same["ise"]).any()
    assert "&lt;b&gt;" in result._repr_html_()


def test_failures_are_counted_and_infinite_errors_kept():
    def fragile(sample):
        if sample[0] > 0.5:
            raise ValueError("too large")
        return stats.uniform()

    with pytest.warns(bo.ConvergenceWarning, match="too large"):
        result = bo.study({"pole": stats.gamma(0.4)}, {"fragile": fragile}, 5, 20, seed=0)
    assert 0 < result.table["failures"][0] == result.replicates["failed"].sum() < 20
    assert result.table["ise"][0] == result.table["kl"][0] == np.inf


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({}, FIXED), "at least one name"),
        (({"normal": stats.norm()}, FIXED), "negative"),
        (({"unfrozen": stats.gamma}, FIXED), "frozen"),
        ((GAMMA, {"a": "gamma"}), "dict of options"),
        ((GAMMA, {"a": {"kernal": "gamma"}}), "Did you mean 'kernel'"),
        ((GAMMA, {"a": {"kernel": "gama"}}), "Estimator 'a' on 'gamma'"),
        ((GAMMA, {"a": np.mean}), "Expected an estimate"),
        ((GAMMA, FIXED, [0]), "sizes"),
        ((GAMMA, FIXED, 50, 10**9), "limit"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(bo.OptionError, match=message):
        bo.study(*arguments)


SCRIPT = """
import sys, jax
jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
import bayes_orthant as bo
from scipy import stats
estimators = {"fixed": {"bandwidth": 0.2}, "adaptive": {"kernel": "gamma"}}
result = bo.study({"gamma": stats.gamma(2)}, estimators, 30, 7, seed=0)
print([jax.device_count(), result.replicates[["ise", "kl"]].to_numpy().tolist()])
"""


@pytest.mark.slow
def test_four_devices_match_one():
    path = str(Path(__file__).parents[2])
    environment = os.environ | {"PYTHONPATH": path, "JAX_PLATFORMS": "cpu"}
    one, four = (
        json.loads(subprocess.check_output([sys.executable, "-c", SCRIPT, count], env=environment))
        for count in "14"
    )
    assert (one[0], four[0]) == (1, 4)
    assert_allclose(one[1], four[1], rtol=1e-9)
