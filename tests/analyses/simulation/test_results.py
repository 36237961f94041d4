"""Metrics, the oracle, paired comparisons, LaTeX and checkpoints."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayes_orthant as bo

GAMMA, EXPONENTIAL = {"gamma": stats.gamma(2)}, {"law": stats.expon()}
FIXED = {"fixed": {"bandwidth": 0.2}}
METRICS = ["ise", "kl", "iae", "hellinger", "cdf_ise"]


def samples_of(law, n, count):
    samples = []
    bo.study({"law": law}, {"a": samples.append}, n, count, 0, {"none": lambda *_: 0})
    return samples


def test_every_metric_has_its_closed_form():
    own = {name: name for name in METRICS} | {"gap": lambda est, truth: est.mean() - truth.mean()}
    table = bo.study(EXPONENTIAL, {"a": lambda _: stats.expon(scale=0.5)}, 5, 2, metrics=own).table
    expected = [1 / 6, 1 - np.log(2), 0.5, (1 - 8**0.5 / 3) ** 0.5, 1 / 12, -0.5]
    assert_allclose(table.loc[0, list(own)].astype(float), expected, rtol=1e-4)
    assert len(bo.plot(bo.study(EXPONENTIAL, FIXED, 30, 2, 0, "ise")).axes) == 1


def test_the_batch_and_the_host_agree_on_every_metric():
    estimators = FIXED | {"host": lambda x: bo.fit(x, bandwidth=0.2)}
    each = bo.study(GAMMA, estimators, 30, 2, 0, METRICS).replicates
    both = each[[*METRICS, "bandwidth", "normalizing_constant"]].to_numpy().reshape(2, 2, -1)
    assert_allclose(*both, rtol=1e-3)
    assert (each["bandwidth"] == 0.2).all()


def test_an_estimate_that_dips_under_zero():
    def dipping(x):
        return 2 * np.exp(-2 * x) * (1 + (1 - 2 * x))

    expected = integrate.quad(lambda x: (dipping(x) - np.exp(-x)) ** 2, 0, np.inf)[0]
    result = bo.study(EXPONENTIAL, {"signed": lambda _: dipping}, 5, 2)
    assert result.table.loc[0, ["ise", "kl", "failures"]].tolist() == [
        pytest.approx(expected),
        np.inf,
        0,
    ]
    assert "undefined" in result.replicates["note"][0]
    assert bo.theory.ise(dipping, stats.expon()) == pytest.approx(expected)
    with pytest.raises(bo.OptionError, match="not its log"):
        bo.study(EXPONENTIAL, {"logs": lambda _: stats.expon().logpdf}, 5, 2)


@pytest.mark.slow
@pytest.mark.parametrize("h", [0.3, 0.01])
def test_the_squared_error_is_exact_in_five_columns(h):
    law, (x, weights) = [stats.gamma(2)] * 5, np.polynomial.legendre.leggauss(600)
    x, weights = 6.25 * (x + 1) ** 2, 12.5 * (x + 1) * weights
    sample, true = samples_of(law, 40, 2)[0], stats.gamma(2).pdf(x)
    bumps = stats.gamma.pdf(sample.T[:, :, None], 1 + x / h, scale=h)
    mass, cross = ((bumps @ (weights * f)).prod(axis=0).sum() for f in (1, true))
    square = ((bumps * weights) @ bumps.mT).prod(axis=0).sum()
    expected = square / mass**2 - 2 * cross / mass + 0.25**5
    estimators = {
        "batched": {"bandwidth": h},
        "host": lambda x: bo.fit(x, bandwidth=h),
        "opaque": lambda x: bo.fit(x, bandwidth=h).pdf,
    }
    result = bo.study({"law": law}, estimators, 40, 2, seed=0)
    assert_allclose(result.replicates["ise"][[0, 2]], expected, rtol=1e-4)
    assert (result.table["ise_error"] > 0).tolist() == [False, False, True]
    assert (result.table["ise_se"] >= result.table["ise_error"]).all()


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"max_ratio": 5, "start": "gamma"}, marks=pytest.mark.slow)]
)
def test_no_bandwidth_beats_the_oracle(options):
    found = bo.study(GAMMA, {"a": options | {"bandwidth": "oracle"}}, 30, 2, 0, "ise").replicates
    (h, least), sample = found.loc[0, ["bandwidth", "ise"]], samples_of(stats.gamma(2), 30, 2)[0]
    errors = [
        bo.theory.ise(bo.fit(sample, bandwidth=h * factor, **options), stats.gamma(2))
        for factor in (1, 0.3, 0.9, 1.1, 3)
    ]
    assert errors[0] == pytest.approx(least, rel=1e-4)
    assert np.argmin(errors) == 0


@pytest.fixture(scope="module")
def pair():
    names = {r"50% & $x_1$ {#} ~^\ β é 中": {"bandwidth": 0.02}, "<b>": {"bandwidth": 0.2}}
    return bo.study({"[a]": stats.gamma(2), "*b": stats.expon()}, names, 30, 20, seed=0)


def test_paired_comparisons(pair):
    row, (ours, theirs) = (
        pair.against("<b>").iloc[0],
        pair.replicates["ise"].to_numpy()[:40].reshape(2, 20),
    )
    assert_allclose(
        row[["ise_difference", "ise_difference_se"]].astype(float),
        [(ours - theirs).mean(), stats.sem(ours - theirs)],
    )
    assert row["ise_ratio"] == pytest.approx(ours.mean() / theirs.mean())
    picks = np.random.default_rng(0).integers(20, size=(4000, 20))
    ratios = ours[picks].mean(axis=1) / theirs[picks].mean(axis=1)
    assert row["ise_ratio_se"] == pytest.approx(ratios.std(), rel=0.2)
    with pytest.raises(bo.OptionError, match="no estimator"):
        pair.against("other")


def test_latex(pair, tmp_path):
    lines = (text := pair.to_latex()).splitlines()
    assert text.isascii()
    assert r"50\% \& \$x\_1\$ \{\#\}" in lines[2]
    mean, error = pair.table.loc[1, ["ise", "ise_se"]]
    assert lines[4].endswith(rf"& \textbf{{{mean:.4f}}} ({error:.4f}) \\")
    assert text.count("textbf") == 2
    if latex := shutil.which("pdflatex"):
        page = rf"\documentclass{{article}}\begin{{document}}{text}\end{{document}}"
        (tmp_path / "a.tex").write_text(page)
        subprocess.run([latex, "-halt-on-error", "a.tex"], cwd=tmp_path, check=True, input=b"")


def test_a_checkpoint_carries_on_to_the_same_numbers(tmp_path):
    calls, path = [], tmp_path / "study"

    def interrupted(sample):
        calls.append(sample)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return stats.expon(scale=sample.mean())

    estimators = FIXED | {"slow": interrupted}
    with pytest.raises(KeyboardInterrupt):
        bo.study(GAMMA, estimators, 30, 6, 1, checkpoint=path)
    resumed = bo.study(GAMMA, estimators, 30, 9, 1, checkpoint=path)
    assert len(calls) == 10
    pd.testing.assert_frame_equal(
        resumed.replicates, bo.study(GAMMA, estimators, 30, 9, 1).replicates, check_exact=True
    )

    before = path.read_bytes()
    call = {
        "distributions": GAMMA,
        "estimators": estimators,
        "sizes": 30,
        "replicates": 9,
        "seed": 1,
    }
    for change in (
        {"distributions": {"gamma": stats.gamma(2.1)}},
        {"estimators": estimators | {"fixed": {"bandwidth": 0.3}}},
        {"estimators": estimators | {"slow": lambda _: stats.expon()}},
        {"sizes": 31},
        {"replicates": 8},
        {"seed": 2},
        {"metrics": ["iae", "kl"]},
    ):
        with pytest.raises(bo.OptionError, match=f"differs in {next(iter(change))}"):
            bo.study(**call | change, checkpoint=path)
    assert path.read_bytes() == before
    for content in (before[:-30], b"a thesis"):
        path.write_bytes(content)
        with pytest.raises(bo.FileError, match="damaged"):
            bo.study(**call, checkpoint=path)
        assert path.read_bytes() == content


KILLED = """
import os, signal, sys, time
from scipy import stats
import bayes_orthant as bo

calls = []

def estimator(sample):
    calls.append(time.sleep(0.5 * (sys.argv[2] == "kill")))
    if len(calls) == 8 and sys.argv[2] == "kill":
        os.kill(os.getpid(), signal.SIGKILL)
    return stats.expon(scale=sample.mean())

result = bo.study({"a": stats.expon()}, {"b": estimator}, 9, 20, checkpoint=sys.argv[1])
print(len(calls), result.replicates["ise"].nunique())
"""


@pytest.mark.slow
def test_a_checkpoint_survives_a_kill(tmp_path):
    command = [sys.executable, "-c", KILLED, tmp_path / "study"]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[3])}
    assert subprocess.run([*command, "kill"], env=environment).returncode == -signal.SIGKILL
    calls, distinct = map(int, subprocess.check_output([*command, "go"], env=environment).split())
    assert (calls <= 17, distinct) == (True, 20)
