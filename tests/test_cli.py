import dataclasses
import io
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_orthant as bo
from bayes_orthant.cli import main
from bayes_orthant.cli.console import as_flags
from bayes_orthant.cli.parser import parser

ROOT = Path(__file__).parents[1]
PUMPS = str(ROOT / "bayes_orthant/datasets/water_pumps.csv")
SAVED = str(ROOT / "tests/fixtures/version_1/conditional.fit")
QUICK = ["fit", PUMPS, "--columns", "volume_m3", "--bandwidth", "2"]
slow = pytest.mark.slow


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run in an empty folder, and give the status, the output and the lines of standard error."""
    monkeypatch.chdir(tmp_path)
    import jax  # noqa: F401  Once it is loaded, the command leaves the process's settings alone.

    def run(*words):
        status = main(words)
        out, err = capsys.readouterr()
        return status, out, err.splitlines()

    return run


def strict(text):
    return json.loads(text, parse_constant=lambda token: pytest.fail(f"{token} is not JSON"))


def run_help(command):
    (commands,) = parser()._subparsers._group_actions
    return commands.choices[command].format_help()


def start(*words, code="sys.exit(main())", **environment):
    """The command in a process of its own."""
    env = {**os.environ, "PYTHONPATH": str(ROOT), **environment}
    env = {name: value for name, value in env.items() if value is not None}
    program = f"import sys\nfrom bayes_orthant.cli import main\n{code}"
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen([sys.executable, "-c", program, *words], env=env, **pipes)


def finished(process):
    out, err = process.communicate(timeout=300)
    return process.returncode, out, err


@pytest.mark.parametrize("words", [["--help"], ["fit", "--help"], ["--version"], ["fit"]])
def test_help_and_usage_import_nothing_heavy(words):
    code = "try: main()\nfinally: print(sorted({'jax', 'numpy', 'pandas'} & set(sys.modules)))"
    _, out, err = finished(start(*words, code=code))
    assert b"bayes-orthant" in out + err and out.splitlines()[-1] == b"[]"


def test_fit_gives_both_verdicts(run):
    status, out, err = run("fit", PUMPS, "--columns", "volume_m3", "--paper")
    assert (status, err) == (0, [])
    assert "Verdict: nonparametric (by the paper's rule: parametric)" in out
    assert "Semiparametric kernel estimate from 42 observations" in out


def test_paper_is_the_papers_recipe(run):
    record = strict(run("fit", PUMPS, "--columns=2", "--paper", "--json", "--save", "a.fit")[1])
    recipe = {"kernel": "gamma", "start": "exponential", "bandwidth": bo.AdaptiveBayes(beta=1)}
    data = bo.datasets.water_pumps()["volume_m3"]
    expected = bo.fit(data, **recipe, zeros="kernel", normalize=False)
    np.testing.assert_array_equal(record["bandwidths"], expected.bandwidths)
    np.testing.assert_array_equal(bo.load("a.fit").pdf(data), expected.pdf(data))
    assert record["diagnosis"]["p_value"] == bo.diagnose(expected, seed=0).p_value


def test_without_a_start_there_is_no_verdict(run):
    assert "Name one, as in --start exponential" in run(*QUICK)[1]
    assert strict(run(*QUICK, "--start", "none", "--json")[1])["diagnosis"] is None


def test_data_flags_reach_the_fit(run, monkeypatch):
    text = "size;n;note\n1,5;2;a\n2,5;1;b\n;4;c\n4,0;3;d\n"
    monkeypatch.setattr(sys, "stdin", io.StringIO(text))
    flags = "--columns size --weights n --missing drop --kinds size=continuous --bandwidth 0.5"
    record = strict(run("fit", "-", *flags.split(), "--decimal", ",", "--json")[1])
    assert (record["columns"], record["observations"], record["dropped"]) == (["size"], 6, 1)


def test_indexes_are_the_librarys(run):
    record = strict(run("indexes", PUMPS, "--paper", "--seed", "3", "--json")[1])
    expected = bo.indexes(bo.datasets.water_pumps(), seed=3)
    assert record["gvi"] == expected.gvi
    assert [row["upper"] for row in record["table"]] == expected.table["upper"].tolist()


def test_a_warning_is_one_line_and_an_error_stands_alone(run):
    rows = "".join(f"2020-01-{day:02},{day % 7}.5\n" for day in range(1, 29))
    Path("a.csv").write_text(f"day,rain\n{rows}")
    status, _, (warning,) = run("indexes", "a.csv")
    assert status == 0 and warning.startswith("warning: Column 'day'") and "=" not in warning
    Path("a.csv").write_text(f"day,rain\n{rows}2020-02-01,NA\n")
    status, _, (error,) = run("indexes", "a.csv")
    assert status == 2 and "--missing drop" in error


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "COMMAND"),
        (["fot"], "invalid choice"),
        (["fit", PUMPS, "--seed", "-1"], "whole number"),
        (["fit", PUMPS, "--colour", "a\nb"], "unrecognized"),
        (["fit", "absent.csv"], "absent.csv"),
        (["fit", PUMPS, "--columns", "depth"], "no column 'depth'"),
        (["fit", PUMPS, "--weights", "depth"], "--weights: there is no column"),
        (["fit", PUMPS, "--kernel", "gama"], "did you mean 'gamma'"),
        (["fit", PUMPS, "--kernel", "gamma,gamma"], "--kernel has 2 values"),
        (["fit", PUMPS, "--kernel", "volume_m3="], "COLUMN=VALUE"),
        (["fit", PUMPS, "--bandwidth", "wide"], "'lscv'"),
        (["fit", PUMPS, "--bandwidth", "-1"], "failure_months"),
        (["fit", PUMPS, "--max-ratio", "0.5"], "--max-ratio must be a number"),
        (["check", PUMPS, "--columns", "2", "--bandwidth", "2"], "--bandwidth adaptive"),
        (["sample", PUMPS], "not a saved estimate"),
        (["evaluate", SAVED, PUMPS], "needs 'cost', 'visits'"),
        (["evaluate", SAVED, PUMPS, "--values", "ppf"], "--values must be one of"),
        (["evaluate", SAVED, "--values", "cdf"], "POINTS, or only --quantiles"),
        (["evaluate", SAVED, "--quantiles", "0.5,95"], "--quantiles takes probabilities"),
        (["evaluate", SAVED, "--predict", "price", PUMPS], "--predict: there is no column"),
        (["families", PUMPS], "one column.*--columns"),
        (["fit", PUMPS, "--bounds", "100"], "--bounds takes LOW,HIGH"),
        (["fit", PUMPS, "--columns", "2", "--bounds", "0,10"], "volume_m3"),
        (["fit", PUMPS, "--entry", "volume_m3"], "one column.*--columns"),
        (["fit", PUMPS, "--columns", "0", "--event", "2"], "--event volume_m3="),
        (["fit", PUMPS, "--na-values", "1,0=2"], "not both"),
        (["fit", "absent.csv", "--report", "no/page.html"], "folder does not exist"),
        (["fit", "absent.csv", "--save", "."], "it is a folder"),
        (["fit", "absent.csv", "--save", "a", "--report", "./a"], "also given to --report"),
    ],
)
def test_bad_input_gets_one_line(run, words, message):
    status, out, (line,) = run(*words)
    assert (status, out, os.listdir()) == (2, "", []) and re.search(message, line)
    # Whatever is advised must be a flag of this command, and no keyword of Python.
    assert not re.search(r"\b[a-z_]+=['(]|=\)", line)
    for flag in re.findall(r"(?<![\w-])--[a-z-]+", line) if words[1:] else ():
        assert flag in words or flag in run_help(words[0])


def test_the_input_is_never_overwritten(run):
    Path("a.csv").write_text("x\n1\n2\n")
    Path("link.csv").symlink_to("a.csv")
    status, _, (line,) = run("fit", "a.csv", "--report", "link.csv")
    assert status == 2 and "the input file" in line and Path("a.csv").read_text() == "x\n1\n2\n"


@pytest.mark.parametrize("cell", ["T", "-9999"])
def test_the_advice_on_a_code_works(run, cell):
    Path("a.csv").write_text(f"Rain\n{cell}\n1.5\n0.2\n{cell}\n3\n")
    words = ["fit", "a.csv", "--bandwidth", "1", "--json"]
    for flag in ("--na-values", "--missing"):
        status, _, (line,) = run(*words)
        assert status == 2 and "shift" not in line
        words += re.search(rf"({flag}) ([\w-]+)", line).groups()
    assert strict(run(*words)[1])["observations"] == 3
    assert strict(run(*words, "--na-values", "-99,3")[1])["observations"] == 2


def test_bounds_reach_the_fit(run):
    for given in ("0,400", "volume_m3=:400"):
        assert strict(run(*QUICK, "--bounds", given, "--json")[1])["bounds"] == [[0, 400]]


@pytest.mark.parametrize(
    ("flags", "entry"),
    [("--event died", None), ("--event status=2 --entry joined", [0, 1, 0, 2, 0.5])],
)
def test_events_and_entries_make_a_censored_fit(run, flags, entry):
    days, died = [2.5, 3.5, 4.25, 6.5, 8.5], np.array([1, 0, 1, 1, 0])
    table = {"days": days, "died": np.where(died, "yes", "no"), "status": died + 1, "joined": entry}
    pd.DataFrame(table).to_csv("a.csv")
    assert (
        run("fit", "a.csv", "--columns", "days", *flags.split(), "--bandwidth=1", "--save=a")[0]
        == 0
    )
    saved, expected = bo.load("a"), bo.Censored.right(days, died, entry)
    assert saved.columns == ("days",)
    for limits in ("lower", "upper", "entry"):
        assert getattr(saved.data.limits[0], limits).tolist() == getattr(expected, limits).tolist()


def test_families_are_the_librarys(run):
    record = strict(run("families", PUMPS, "--columns", "volume_m3", "--json")[1])
    expected = bo.families(bo.datasets.water_pumps()["volume_m3"])
    assert [row["aic"] for row in record["table"]] == expected.table["aic"].tolist()
    assert record["best"] == expected.best and record["default"]["ks"] == expected.default["ks"]


def test_quantiles_and_values_come_with_intervals(run):
    estimate = bo.fit(bo.datasets.water_pumps()["volume_m3"], bandwidth=2.0)
    bo.save(estimate, "a.fit")
    table = pd.read_csv(
        io.StringIO(run("evaluate", "a.fit", "--quantiles=0.5,0.9", "--level=0.8")[1])
    )
    found = bo.intervals(estimate, [0.5, 0.9], 0.8, seed=0, of="ppf")
    expected = [estimate.ppf([0.5, 0.9]), found.lower, found.upper]
    np.testing.assert_allclose(table[["quantile", "lower", "upper"]].T, expected)
    Path("points").write_text("30\n70\n")
    record = strict(run("evaluate", "a.fit", "--intervals", "points", "--json")[1])
    np.testing.assert_allclose(record["pdf_upper"], bo.intervals(estimate, [30, 70], seed=0).upper)
    np.testing.assert_allclose(np.exp(record["logpdf_lower"]), record["pdf_lower"])


@pytest.mark.parametrize("flags", ["--quantiles 0.5", "--predict 2 --quantiles 0.5"])
def test_predictions_are_the_librarys(run, flags):
    pumps = bo.datasets.water_pumps()
    bo.save(estimate := bo.fit(pumps, bandwidth=2.0), "a.fit")
    given = pumps.iloc[:3, :2]
    given.assign(note="x").to_csv("points")
    record = strict(run("evaluate", "a.fit", "points", *flags.split(), "--level=0.8", "--json")[1])
    found = [record[f"volume_m3_{name}"] for name in ("lower", "q0.5", "upper")]
    np.testing.assert_allclose(found, estimate.predict(given, quantiles=[0.1, 0.5, 0.9]).T)
    np.testing.assert_allclose(record["volume_m3_mean"], estimate.predict(given))


def test_with_a_report_the_fit_is_printed_before_the_slow_parts(run, monkeypatch):
    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    monkeypatch.setattr("bayes_orthant.reporting.findings.diagnose", interrupt)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    status, out, err = run(*QUICK, "--start", "gamma", "--report", "page.html")
    assert status == 130 and "estimate from 42 observations" in out
    assert err[:3] == ["Loading ...", "Fitting 42 rows ...", "Finding the answers ..."]


def test_groups_are_fitted_with_one_kind_and_a_small_one_is_left_out(run):
    days = np.random.default_rng(0).poisson(np.repeat([3, 6, 4], [60, 60, 2])) * 1.0
    days[0] += 0.5
    arms = np.repeat(["b", "c", "a"], [60, 60, 2])
    pd.DataFrame({"days": days, "died": days < 8, "arm": arms}).to_csv("trial.csv", index=False)
    status, out, err = run("fit", "trial.csv", "--event", "died", "--by", "arm", "--json")
    found = strict(out)
    assert status == 0 and "Group 'a' is left out. It has 2 row(s)" in err[0]
    assert [group["kinds"] for group in found["groups"].values()] == [["continuous"]] * 2
    (median,) = (row for row in found["differences"] if row["answer"] == "median")
    assert median["group"] == "c" and 1 < median["lower"] < 3 < median["upper"] < 5


def test_flags_say_what_each_value_means(run):
    rng = np.random.default_rng(0)
    x, weights = rng.gamma(2, size=60).round(3) + 0.01, rng.lognormal(5, 0.3, 60)
    low, cutoff = x < 1, x + rng.uniform(0, 9, 60)
    frame = pd.DataFrame({"x": np.maximum(x, 1), "remark": np.where(low, "<", ""), "w": weights})
    frame = frame.assign(
        upper=np.where(low, np.nan, x + 1), cutoff=cutoff + 1, y=np.where(low, np.nan, x)
    )
    frame.to_csv("lab.csv", index=False)
    for words, data, options in [
        (["x", "--detected", "remark"], bo.Censored.left(frame["x"], ~low), {}),
        (["x", "--upper", "upper"], bo.Censored(frame["x"], frame["upper"].fillna(np.inf)), {}),
        (
            ["x", "--cutoff", "cutoff"],
            bo.Censored(frame["x"], frame["x"], None, frame["cutoff"]),
            {},
        ),
        (
            ["cutoff", "--survey-weights", "w"],
            frame["cutoff"],
            {"weights": bo.SurveyWeights(weights)},
        ),
    ]:
        status, _, err = run("fit", "lab.csv", "--columns", *words, "--save", "a.fit")
        assert status == 0 and ("--detected" in "".join(err)) != ("remark" in words)
        assert bo.load("a.fit").cdf(2) == pytest.approx(bo.fit(data, **options).cdf(2))
    words = "--columns", "x,y", "--detected", "remark", "--missing", "keep", "--json"
    assert f"{low.sum()} left-censored" in strict(run("fit", "lab.csv", *words)[1])["summary"]
    assert "first in --columns" in run("fit", "lab.csv", "--detected", "remark")[2][0]


def test_an_error_in_a_group_names_the_files_row(run):
    Path("bad.csv").write_text("x,g\n" + "1.5,a\n2.5,b\n" * 6 + "-1,b\n")
    assert "row 12" in run("fit", "bad.csv", "--by", "g")[2][0]
    assert "--save keeps one" in run("fit", "bad.csv", "--by", "g", "--save", "a.fit")[2][0]


def test_fit_leads_with_the_answers_and_evaluate_gives_the_mean(run):
    out = run("fit", PUMPS, "--columns", "volume_m3", "--save", "a.fit")[1]
    assert out.index("mean ") < out.index("Automatic estimate") < out.index("by the paper's rule")
    table = pd.read_csv(io.StringIO(run("evaluate", "a.fit", "--intervals")[1]))
    assert table["mean"][0] == pytest.approx(float(bo.load("a.fit").mean()))
    assert table["mean_lower"][0] < table["mean"][0] < table["mean_upper"][0]


def test_users_text_is_not_reworded():
    assert as_flags("Column 'start=3' has 'kernel'") == "Column 'start=3' has 'kernel'"


def test_draws_are_safe_in_a_spreadsheet_and_can_be_evaluated(run):
    table = pd.DataFrame({"=cost": np.arange(1, 13) / 7, "plan": ["=1+1", "-x", 'é,"b"'] * 4})
    estimate = bo.fit(table, bandwidth=[0.3, 0.2])
    bo.save(estimate, "a.fit")
    out = run("sample", "a.fit", "--size", "30", "--seed", "1")[1]
    written, draws = pd.read_csv(io.StringIO(out)), estimate.sample(30, seed=1)
    assert list(written) == ["'=cost", "plan"] and set(written["plan"]) == {"'=1+1", "'-x", 'é,"b"'}
    Path("draws.csv").write_text(out, encoding="utf-8")
    status, out, err = run("evaluate", "a.fit", "draws.csv")
    assert (status, err) == (0, [])
    np.testing.assert_allclose(pd.read_csv(io.StringIO(out))["pdf"], estimate.pdf(draws))
    assert strict(run("sample", "a.fit", "-n30", "--seed=1", "--json")[1]) == draws.to_dict("list")


@pytest.mark.parametrize("text", ["visits,who,cost\n2,a,1.5\n1,b,-1\n", "1.5 2\n-1 1\n"])
def test_points_are_matched_by_name_or_in_order(run, text):
    Path("points").write_text(text)
    record = strict(run("evaluate", SAVED, "points", "--values", "logpdf,cdf", "--json")[1])
    assert record["logpdf"] == [pytest.approx(bo.load(SAVED).logpdf([1.5, 2])[0]), None]
    assert record["cdf"][1] == 0


def test_an_interrupted_write_leaves_nothing(run, monkeypatch):
    # A background job ignores the signal itself, so the test calls Python's handler for it.
    monkeypatch.setattr(os, "fsync", lambda _: signal.default_int_handler(signal.SIGINT, None))
    assert run(*QUICK, "--save", "a.fit")[0] == 130 and os.listdir() == []


@slow
def test_a_failed_check_exits_with_1(run, monkeypatch):
    words = ["check", PUMPS, "--paper", "--observations", "4", "--json"]
    status, out, _ = run(*words)
    assert status == 0 and strict(out)["passed"] and len(strict(out)["table"]) == 12
    real = bo.check_bandwidths
    failing = lambda *given: dataclasses.replace(real(*given), passed=False)  # noqa: E731
    monkeypatch.setitem(vars(bo), "check_bandwidths", failing)
    assert run(*words)[0] == 1


@slow
def test_the_demo_gives_the_papers_verdicts_and_a_report(run):
    status, out, _ = run("demo", "--json")
    record = strict(out)
    inside = [round(verdict["percent_inside"], 2) for verdict in record["verdicts"]]
    assert status == 0 and inside == [95.24, 50, 100, 11.9, 69.05, 23.81, 0]
    assert record["check"]["closed_form_error"] == pytest.approx(0.055, abs=1e-3)
    assert "bayes-orthant demo" in Path("water-pumps-report.html").read_text(encoding="utf-8")


@slow
def test_a_closed_pipe_is_quiet():
    process = start("sample", SAVED, "--size", "200000")
    process.stdout.close()
    assert finished(process)[::2] == (0, b"")


@slow
def test_an_ascii_console_gets_ascii():
    status, out, err = finished(start(*QUICK, "--start", "gamma", PYTHONIOENCODING="ascii"))
    assert (status, err) == (0, b"") and "+/-1.96" in out.decode("ascii")


@slow
def test_the_cache_is_kept_mended_and_not_needed(tmp_path):
    def fit_with(cache):
        words = ["fit", PUMPS, "--columns", "2", "--paper"]
        return finished(start(*words, XDG_CACHE_HOME=str(cache), JAX_COMPILATION_CACHE_DIR=None))

    first = fit_with(tmp_path)
    entries = list((tmp_path / "bayes-orthant").iterdir())
    assert first[::2] == (0, b"") and entries
    for entry in entries:
        entry.write_bytes(b"damaged")
    assert fit_with(tmp_path) == first
    assert not any(entry.exists() and entry.read_bytes() == b"damaged" for entry in entries)
    (tmp_path / "file").touch()
    assert fit_with(tmp_path / "file") == first
