"""The findings, the page, and the Python on it."""

from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import bayes_orthant as bo
from bayes_orthant.reporting import findings as findings_module
from bayes_orthant.reporting.findings import Findings
from bayes_orthant.reporting.recipe import recipe

NAME = '<script>$x^{$ "it\'s" \\ 雨\n</pre>'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            NAME: np.append(np.nan, rng.uniform(1, 5, 60)),
            "rain": rng.gamma(2, size=61) * (rng.random(61) > 0.2),
            "visits": rng.poisson(2, 61),
            "site": rng.choice(["<i>", "$b$"], 61),
        }
    )


@pytest.fixture(scope="module")
def written(table, tmp_path_factory):
    est = bo.fit(table[[NAME]], start="exponential", missing="drop")
    found, path = Findings(est, seed=0), tmp_path_factory.mktemp("report") / "page.html"
    bo.report(est, path, findings=found, call="bayes-orthant fit '<a>.csv'")
    return est, found, Page(path)


@pytest.mark.slow
def test_page_leads_with_the_answers_and_has_every_part(written):
    est, found, page = written
    assert not found.reasons and found.diagnosis.verdict != found.diagnosis.paper_verdict
    parts = [
        "0.99 quantile",
        found.diagnosis.finding(),
        "rule of thumb",
        "1 row with a missing value",
        "The fit",
    ]
    parts += ["textbook law fits", "GVI", "ess_bulk", "bayes-orthant fit '<a>.csv'", recipe(est, 0)]
    places = [page.text.index(part) for part in parts]
    assert places == sorted(places)


@pytest.mark.slow
def test_page_is_self_contained_and_names_stay_text(written):
    page = written[2]
    images = [attrs for tag, attrs in page.tags if tag == "img"]
    assert len(images) == 6
    assert all(i["src"].startswith("data:image/png;base64,") and i["alt"] for i in images)
    assert not {"script", "link", "a"} & {tag for tag, _ in page.tags}
    assert NAME in page.text


@pytest.mark.slow
def test_check_plot_sets_the_three_means_side_by_side(written):
    check = written[1].check
    drawn = {line.get_label(): line.get_ydata() for line in bo.plot(check).axes[0].lines}
    table = check.table.sort_values("exact")
    for label, column in {
        "NUTS mean": "mcmc",
        "Exact mean": "exact",
        "Closed form": "closed_form",
    }.items():
        np.testing.assert_allclose(drawn[label], table[column])


def test_parts_that_do_not_apply_are_left_out(table, tmp_path):
    est = bo.fit(table[["site"]], bandwidth=0.1)
    found = Findings(est, seed=0)
    bo.report(est, tmp_path / "page.html", findings=found)
    page = Page(tmp_path / "page.html")
    assert set(found.reasons) == {"answers", "diagnosis", "rankings", "indexes", "check"}
    sections = [attrs["id"] for tag, attrs in page.tags if tag == "section"]
    assert sections == ["data", "fit", "reproduce"] and not found.failures
    assert "<i>" in page.text


def test_a_censored_page_says_what_the_data_are_and_keeps_names_as_text(tmp_path):
    times = pd.Series(np.random.default_rng(0).gamma(3, size=60), name=NAME)
    est = bo.fit(bo.Censored.right(times, np.arange(60) % 3 > 0), bandwidth=0.3, bounds=(0, 40))
    bo.report(est, tmp_path / "page.html", seed=0)
    page = Page(tmp_path / "page.html")
    parts = ["40 exact, 20 right-censored", "never over 40", "weibull_min(", "hazard at"]
    assert [part for part in [*parts, NAME] if part not in page.text] == []
    assert "could not be drawn" not in page.text and "script" not in dict(page.tags)


def test_a_failed_part_becomes_a_sentence(table, monkeypatch):
    def fail(*args, **kwargs):
        raise bo.FitError("It broke.")

    monkeypatch.setattr(findings_module, "diagnose", fail)
    est = bo.fit(table["rain"], start="gamma", bandwidth=0.2)
    found = Findings(est, seed=0)
    assert found.diagnosis is None and found.failures["diagnosis"].endswith("It broke.")
    assert found.indexes.rvi == bo.indexes(table["rain"], seed=0).rvi


def test_bad_arguments_are_refused_and_nothing_is_written(table, tmp_path):
    est = bo.fit(table["rain"], bandwidth=0.2)
    for path in (tmp_path, tmp_path / "absent" / "page.html", None):
        with pytest.raises(bo.FileError, match="Cannot write"):
            bo.report(est, path)
    with pytest.raises(bo.OptionError, match="Expected an estimate"):
        bo.report([1.0, 2.0], tmp_path / "page.html")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ([NAME], {"start": "gamma", "bandwidth": bo.AdaptiveBayes(beta=1), "max_ratio": 5}),
        (["rain"], {"bandwidth": 0.2, "zeros": "kernel", "normalize": False}),
        (["rain"], {"bandwidth": 0.2, "weights": np.arange(61.0)}),
        (["visits"], {"kernel": bo.kernels.get("triangular", arm=2), "bandwidth": 0.2}),
        (["rain", "site"], {"start": ["gamma", None], "bandwidth": [0.2, 0.1]}),
        (["rain"], {"max_ratio": 1.5, "method": "binned", "weights": np.arange(61.0)}),
        (["rain"], {"start": "gamma", "bandwidth": 0.2, "method": "binned"}),
        (["visits"], {"kinds": "categorical", "bandwidth": 0.2}),
        ([NAME], {"bounds": (1, 5), "start": "gamma", "bandwidth": 0.2}),
        ([NAME], {"bounds": (0.5, 6), "kernel": "beta", "bandwidth": 0.1}),
        (["capped"], {"bounds": (0, 2), "bandwidth": 0.2, "zeros": "kernel"}),
        (["capped"], {"bounds": None}),
        (["capped"], {}),
        (["rain", "site"], {"bounds": {"rain": (0, 50)}, "bandwidth": 0.2}),
        (["lead"], {"start": "gamma", "bandwidth": 0.2}),
        pytest.param(["visits"], {"kinds": "continuous"}, marks=pytest.mark.slow),
        pytest.param([NAME, "rain", "site"], {"start": "lognormal"}, marks=pytest.mark.slow),
    ],
)
def test_recipe_makes_the_same_estimate(table, columns, options):
    lead = ["<0.5" if value < 0.5 else value for value in table["rain"]]
    table = table.assign(capped=(table["rain"] + np.linspace(0.1, 1, 61)).clip(upper=2), lead=lead)
    est = bo.fit(table[columns], missing="drop", **options)
    if "site" in columns:
        est = est.conditional({"site": "<i>"}).marginal("rain")
    scope = {
        "data": table["lead"] if "lead" in columns else table,
        "weights": options.get("weights"),
    }
    exec(recipe(est).rpartition("bo.report")[0], scope)
    again = scope["est"]
    assert (again.columns, again.kinds, again.atoms) == (est.columns, est.kinds, est.atoms)
    assert (again.bounds, again.points) == (est.bounds, est.points)
    assert repr(again).splitlines()[-3:] == repr(est).splitlines()[-3:]
    np.testing.assert_allclose(again.bandwidths, est.bandwidths)
    np.testing.assert_allclose(again.pdf([1, 2]), est.pdf([1, 2]))


def test_recipe_writes_numpys_numbers_as_plain_ones():
    selector = bo.AdaptiveBayes(alpha=np.float64(2.5), beta={np.int64(0): np.float32(0.5)})
    code = recipe(bo.fit([0.2, 0.5, 0.9, 1.4], bandwidth=selector))
    assert "bo.AdaptiveBayes(alpha=2.5, beta={0: 0.5})" in code


def test_recipe_gives_the_cap_of_an_automatic_fit():
    rng = np.random.default_rng(1)
    est = bo.fit(np.append(rng.gamma(2, size=40), rng.uniform(6, 7, 20)), max_ratio=2)
    capped = replace(est.kernel_component, max_ratio=2.0)
    assert "max_ratio=2.0" in recipe(replace(est, kernel=capped))


@pytest.mark.slow
def test_large_data_are_checked_on_a_stated_part():
    est = bo.fit(np.random.default_rng(0).gamma(2, size=4000), bandwidth="adaptive")
    check = Findings(est, seed=0).check
    assert check.passed and "3,000 random observations" in check.notes[0]


@pytest.mark.slow
def test_default_fit_of_mixed_columns_and_its_conditional(table, tmp_path):
    est = bo.fit(table, missing="drop")
    for thing, images in ((est, 7), (est.conditional({"visits": 1}), 5)):
        bo.report(thing, tmp_path / "page.html", seed=0)
        assert sum(tag == "img" for tag, _ in Page(tmp_path / "page.html").tags) == images
