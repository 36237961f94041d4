"""Studies against closed forms, one-at-a-time scoring, and several devices."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayes_orthant as bo
from bayes_orthant.analyses.simulation import run
from bayes_orthant.sums import programs

GAMMA = {"gamma": stats.gamma(2)}
FIXED = {"fixed": {"bandwidth": 0.2}}


def slow(options):
    return pytest.param(options, marks=pytest.mark.slow)


def recording(samples):
    def estimator(sample):
        samples.append(sample)
        return stats.expon()

    return estimator


def on_the_host(options):
    return lambda sample: bo.fit(sample, **options)


def batched_only(monkeypatch):
    score = run.score

    def functions_only(truth, estimator, *rest):
        assert callable(estimator)
        return score(truth, estimator, *rest)

    monkeypatch.setattr(run, "score", functions_only)


@pytest.mark.parametrize(
    "options",
    [
        {"bandwidth": 0.2},
        {"bandwidth": 0.002},  # too narrow for the first rule
        slow({"kernel": "gamma"}),
        slow({"bandwidth": 0.3, "start": "exponential", "normalize": False}),
    ],
)
def test_batched_errors_match_a_plain_integral_on_the_same_samples(options, monkeypatch):
    batched_only(monkeypatch)
    samples, narrow = [], options.get("bandwidth") == 0.002
    result = bo.study(GAMMA, {"fit": options, "record": recording(samples)}, 30, 2, seed=0)
    x = np.geomspace(1e-9, 60, 6001)
    true, logs = stats.gamma(2).pdf(x), bo.fit(samples[1], **options).logpdf(x)
    expected = integrate.simpson([(np.exp(logs) - true) ** 2, true * (np.log(true) - logs)], x=x)
    assert result.replicates["ise"][1] == pytest.approx(expected[0], rel=1e-5)
    # Between bumps that are far apart, log g has corners.
    assert result.replicates["kl"][1] == pytest.approx(expected[1], rel=1e-4 if narrow else 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "options"),
    [
        (stats.poisson(3), {"kernel": "binomial", "bandwidth": 0.1}),
        ([stats.gamma(2), stats.expon()], {"bandwidth": 0.2}),
    ],
)
def test_counts_and_tables_are_batched_too(law, options, monkeypatch):
    batched_only(monkeypatch)
    table = bo.study({"law": law}, {"a": options, "b": on_the_host(options)}, 30, 2, seed=0).table
    assert_allclose(*table[["ise", "kl"]].to_numpy(), rtol=1e-6)


@pytest.mark.slow
def test_what_the_batch_cannot_resolve_or_express_is_fitted_on_the_host():
    spiky, capped = {"bandwidth": 1e-7}, {"bandwidth": 0.2, "max_ratio": 2}
    for options in (spiky, capped):
        table = bo.study(GAMMA, {"a": options, "b": on_the_host(options)}, 30, 2, seed=0).table
        assert_allclose(*table[["ise", "kl"]].to_numpy(), rtol=1e-12)


def test_a_batched_error_diverges_with_the_truths_square():
    table = bo.study({"pole": stats.gamma(0.4)}, FIXED, 30, 2, seed=0).table
    assert table["ise"][0] == np.inf
    assert 0 < table["kl"][0] < 2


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
    result = bo.study({"<b>": stats.expon()}, FIXED | {"wide": {"bandwidth": 0.5}}, 30, 27, seed=1)
    assert " ".join(result.table) == "distribution estimator n ise ise_se kl kl_se failures"
    by_name = result.replicates.groupby("estimator")["ise"]
    assert_allclose(result.table[["ise", "ise_se"]], by_name.agg(["mean", "sem"]))
    assert result.replicates["ise"].nunique() == 54
    same, other = (bo.study({"a": stats.expon()}, FIXED, 30, 3, seed=s).replicates for s in (1, 2))
    assert_allclose(same["ise"], result.replicates["ise"][:3])
    assert not np.isin(other["ise"], same["ise"]).any()
    assert "&lt;b&gt;" in result._repr_html_()


@pytest.mark.slow
@pytest.mark.skipif(not programs.MOST_MAPPINGS.exists(), reason="Only Linux limits the mappings.")
def test_a_study_of_many_programs_stays_within_the_systems_mappings(monkeypatch, tmp_path):
    def used():
        return programs.MAPPINGS.read_bytes().count(b"\n")

    def study():
        return bo.study(GAMMA, FIXED, [11, 12, 13, 14], 2, seed=0).replicates

    before, kept = used(), study()
    all_four = used() - before
    (tmp_path / "limit").write_text(f"{2 * before}\n")
    monkeypatch.setattr(programs, "MOST_MAPPINGS", tmp_path / "limit")
    assert study().equals(kept)
    assert used() < before + all_four / 2


def test_a_cell_without_a_mean_is_infinite():
    def broken(_):
        raise ValueError("never")

    def hole_and_pole(_):
        return lambda x: np.where(x < 1, 0, np.inf)

    with pytest.warns(bo.ConvergenceWarning, match="never"):
        result = bo.study(GAMMA, {("a", 1): broken, None: hole_and_pole}, 5, 2, seed=0)
    assert (result.table[["ise", "ise_se", "kl", "kl_se"]] == np.inf).all(axis=None)
    assert result.table["failures"].tolist() == [2, 0]
    assert result.table["estimator"][0] == ("a", 1)
    assert not result.replicates["kl"][2:].isna().any()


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
import json, sys, jax
from functools import partial
from jaxlib import _jax
# Left alone, the collectives would listen on the address of this machine's name.
_jax.make_gloo_tcp_collectives = partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_compilation_cache", False)  # only the first host would write to it
host, address = int(sys.argv[1]), f"127.0.0.1:{sys.argv[2]}"
jax.distributed.initialize(
    address, 2, host, coordinator_bind_address=address, cluster_detection_method="deactivate"
)
import bayes_orthant as bo
from scipy import stats
call = {"gamma": stats.gamma(2)}, {"fixed": {"bandwidth": 0.2}}, 30
# The hosts share no folder.
errors = []
for seed in (0, None):
    path = f"{sys.argv[3]}/{host}-{seed}"
    first = bo.study(*call, 20, seed, checkpoint=path).replicates
    errors.append(bo.study(*call, 37, seed, checkpoint=path).replicates)
    assert errors[-1][:20].equals(first)
print(json.dumps([jax.device_count(), *(e[["ise", "kl"]].to_numpy().tolist() for e in errors)]))
"""


@pytest.mark.slow
def test_two_hosts_of_two_devices_match_one_device(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    path = str(Path(__file__).parents[3])
    environment = os.environ | {"PYTHONPATH": path, "JAX_PLATFORMS": "cpu"}
    commands = [[sys.executable, "-c", SCRIPT, host, str(port), tmp_path] for host in "01"]
    hosts = [subprocess.Popen(c, env=environment, stdout=subprocess.PIPE) for c in commands]
    try:
        first, second = (json.loads(h.communicate(timeout=600)[0].splitlines()[-1]) for h in hosts)
    finally:
        for host in hosts:
            host.kill()
    alone = bo.study(GAMMA, FIXED, 30, 37, seed=0).replicates[["ise", "kl"]]
    assert first == second
    assert sorted(path.name for path in tmp_path.iterdir()) == ["0-0", "0-None"]
    assert first[0] == 4
    assert_allclose(first[1], alone, rtol=1e-12)
