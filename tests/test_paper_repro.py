"""The paper's numbers that reproduce, and exactly those that do not."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

from paper_repro import kernel_table, open_questions, tables
from paper_repro.__main__ import main


@pytest.mark.parametrize(
    ("value", "printed", "expected"),
    [
        (0.05578, "0.0558", True),
        (0.05578, "0.0557", True),
        (0.05572, "0.0558", False),
        (0.05569, "0.0555", False),
        (-0.30908, "-0.3090", True),
        (-0.30901, "-0.3091", False),
        (100 - 1e-14, "100.0000", True),
    ],
)
def test_a_match_is_a_rounding_or_a_truncation(value, printed, expected):
    assert tables.matches(value, printed) is expected


def test_only_four_percentages_and_the_gamma_fits_differ():
    numbers = tables.comparison()
    differing = numbers[~numbers["matches"]].set_index(["quantity", "data"])["recomputed"]
    assert len(numbers) == 47
    assert differing.to_dict() == pytest.approx(
        {
            ("% inside", "X2"): 100 * 21 / 42,
            ("% inside", "X1 X2"): 100 * 5 / 42,
            ("% inside", "X1 X3"): 100 * 29 / 42,
            ("% inside", "X2 X3"): 100 * 10 / 42,
            ("gamma shape", "X1"): 0.764298,
            ("gamma shape", "X2"): 62.0754,
            ("gamma shape", "X3"): 4.02266,
            ("gamma scale", "X1"): 60.3417,
            ("gamma scale", "X2"): 1.603656,
            ("gamma scale", "X3"): 7.40448,
        },
        rel=1e-6,
    )


def test_every_verdict_agrees():
    assert tables.verdicts()["matches"].tolist() == [True] * 7


def test_a_bias_correction_gives_the_printed_gamma_fits():
    assert tables.corrected_gamma_fits()["matches"].tolist() == [True] * 6


def test_two_printed_variances_are_wrong_and_the_corrected_moments_right():
    moments = kernel_table.moments()
    assert_allclose(moments["mass"], 1, rtol=1e-10)
    assert_allclose(moments["corrected"], moments["quadrature"], rtol=1e-8, atol=1e-10)
    wrong = moments.loc[~moments["matches"], ["kernel", "moment"]]
    assert wrong.to_numpy().tolist() == [["W", "B"], ["RIG", "B"]]


def test_a_cut_estimate_has_mass_one_where_the_whole_has_no_finite_mass():
    sample = np.random.default_rng(0).gamma(2.0, size=100)
    pdf = open_questions.cut_estimate("inverse_gaussian", 0.25, sample)
    x = np.linspace(0, sample.max(), 4001)
    assert integrate.simpson(pdf(x), x=x) == pytest.approx(1, abs=1e-3)
    assert pdf(np.array([1.01 * sample.max()])) == 0


def test_kernels_are_ranked_at_their_own_best_widths():
    errors = {("G", 0.1): 4.0, ("G", 0.2): 2.0, ("W", 0.1): 1.0, ("W", 0.2): 8.0}
    rows = [
        (name, kernel, width, replicate, ise * (1 + replicate))
        for name in open_questions.DENSITIES
        for (kernel, width), ise in errors.items()
        for replicate in range(3)
    ]
    fits = pd.DataFrame(rows, columns=["distribution", "estimator", "width", "replicate", "ise"])
    table = open_questions.relative(open_questions.at_best_width(fits), "G")
    assert table[["estimator", "all", "by means"]].to_numpy().tolist() == [
        ["W", "0.50 ± 0.00", "0.50"],
        ["G", "1.00 ± 0.00", "1.00"],
    ]


@pytest.mark.slow
def test_the_command_writes_the_report_and_every_figure(tmp_path, capsys):
    main(["--out", str(tmp_path / "paper")])
    report = (tmp_path / "paper/report.md").read_text("utf-8")
    assert "37 of the 47 numbers" in capsys.readouterr().out
    assert report.count("| NO ") == 12
    assert [path.name in report for path in tmp_path.glob("paper/*.png")] == [True] * 4
