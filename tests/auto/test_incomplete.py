"""Tables with censored, truncated or missing cells."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import bayes_orthant as bo
from bayes_orthant.data.boxes import Boxes
from bayes_orthant.estimate.imputation import filled_in
from bayes_orthant.laws.base import Law
from bayes_orthant.numerics.hidden_normals import HiddenRows
from tests.reporting.test_report import Page

N, INF = 500, np.inf
COVARIANCE = np.array([[1, 0.7, 0.3], [0.7, 2, -0.4], [0.3, -0.4, 1.5]])


def rng(seed):
    return np.random.default_rng(seed)


def test_hidden_normals_have_scipys_likelihood_and_moments():
    mean = np.array([0.2, -0.1, 0.4])
    lower = np.array([[0.5, 1, -1], [0.5, -INF, -INF], [0.5, 1.5, -INF], [-1, 1.5, 0]])
    upper = np.array([[0.5, 1, -1], [0.5, INF, INF], [0.5, INF, INF], [1, INF, 0]])
    rows, law = HiddenRows.of(lower, upper), stats.multivariate_normal(mean, COVARIANCE)
    found, pair = (
        rows.expected(mean[None], COVARIANCE[None]),
        stats.multivariate_normal(mean[:2], COVARIANCE[:2, :2]),
    )

    def moment(order):
        return integrate.quad(lambda y: y**order * pair.pdf([0.5, y]), 1.5, INF)[0]

    both = integrate.dblquad(lambda y, x: law.pdf([x, y, 0]), -1, 1, 1.5, 12, epsabs=1e-6)[0]
    exact = [law.pdf(lower[0]), stats.norm(0.2).pdf(0.5), moment(0)]
    assert_allclose(np.exp(found.logs[0, :3]), exact)
    assert np.exp(found.logs[0, 3]) == pytest.approx(both, rel=0.01)
    assert found.means[0, 1, 2] == pytest.approx(moment(1) / moment(0))
    squares = rows.squares(found, np.array([[0, 0, 1.0, 0]]))[0]
    assert squares[1, 1] == pytest.approx(moment(2) / moment(0))
    for row in (2, 3):
        many = HiddenRows.of(*(np.tile(end[row] - mean, (20_000, 1)) for end in (lower, upper)))
        draws = mean + many.drawn(COVARIANCE, rng(0))
        assert_allclose(draws.mean(axis=0), found.means[0, :, row], atol=0.025)


@pytest.fixture(scope="module")
def holes():
    """A complete table, and the same where the costs of the old are mostly missing."""
    age = rng(0).gamma(16, 3, N)
    site = np.where(rng(1).random(N) < 0.4, "north", "south")
    cost = age**2 / 100 * rng(2).gamma(8, 1 / 8, N) * (rng(3).random(N) > 0.15)
    whole = pd.DataFrame(
        {"age": age, "cost": cost, "visits": rng(4).poisson(age / 10), "site": site}
    )
    hidden = rng(5).random((N, 4)) < [0, 0, 0.1, 0.1]
    hidden[:, 1] = rng(6).random(N) < 0.8 * stats.rankdata(age) / N
    frame = whole.mask(hidden)
    return whole, frame, bo.fit(frame, missing="keep")


def test_cells_missing_at_random_leave_the_mean_unbiased(holes):
    whole, frame, est = holes
    assert frame["cost"].mean() < 0.9 * whole["cost"].mean()
    assert est.marginal("cost").mean() == pytest.approx(whole["cost"].mean(), rel=0.04)
    assert est.point_masses["cost"][0] == pytest.approx(0.15, abs=0.04)
    assert f"{frame['cost'].isna().sum()} missing" in str(est)


def test_a_missing_cell_is_integrated_out(holes):
    _, frame, est = holes
    rows = frame[frame["cost"].isna() & frame["visits"].notna() & frame["site"].notna()][:5]
    others = est.marginal(["age", "visits", "site"])
    assert_allclose(est.logpdf(rows, missing="keep"), others.logpdf(rows))
    assert_allclose(
        est.predict(rows, "age", missing="keep"), est.predict(rows[["visits", "site"]], "age")
    )
    assert est.logpdf({name: [None] for name in frame}, missing="keep") == pytest.approx(
        0, abs=1e-9
    )
    with pytest.raises(bo.DataError, match="missing='keep'"):
        est.logpdf(rows)


@pytest.mark.parametrize("options", [{}, {"bandwidth": 0.2}])
def test_quick_boxes_agree_with_the_general_way(holes, options):
    law = bo.fit(holes[0][["age", "cost", "visits"]][:80], **options).law
    lower = np.array([[50, 20, -1], [40, -1, 3], [-1, 0, 2.5], [60, 30, 4]])
    boxes = Boxes(lower, np.array([[50, INF, INF], [40, 9, 3], [INF, 0, INF], [60, 30, 4]]))
    assert_allclose(law.log_boxes(boxes), Law.log_boxes(law, boxes), atol=1e-5)
    draws = law.complete(rng(0), boxes.rows([0] * 3000))
    given = law.conditional((0,), np.array([50.0])).marginal((0,))
    above = given.probability(np.array([[20.0], [30.0]]), above=True)
    assert np.mean(draws[:, 1] > 30) == pytest.approx(above[1] / above[0], abs=0.03)
    assert boxes.hold(Law.complete(law, rng(0), boxes)).all()


def test_a_marginal_under_a_dependent_start_takes_holes():
    x = np.exp(rng(0).multivariate_normal(np.zeros(3), COVARIANCE / 4, 30))
    pair = bo.fit(x, start="multivariate_lognormal", bandwidth=0.02).marginal([0, 2])
    assert_allclose(pair.logpdf([[1, np.nan]], missing="keep"), pair.marginal(0).logpdf(1))
    assert pair.impute(np.array([[1, np.nan]]), seed=0)[0, 1] > 0


def test_impute_fills_only_the_holes_and_keeps_the_container(holes):
    whole, frame, est = holes
    given = frame.assign(note="kept", site=frame["site"].astype("category")).set_index(
        np.arange(N) + 7
    )
    filled = est.impute(given, seed=0)
    assert filled.notna().all(axis=None) and filled["site"].dtype == "category"
    pd.testing.assert_frame_equal(filled.mask(given.isna()), given, check_dtype=False)
    pd.testing.assert_frame_equal(filled, est.impute(given, seed=0))
    drawn = frame["cost"].isna().to_numpy()
    assert filled["cost"][drawn].mean() == pytest.approx(whole["cost"][drawn].mean(), rel=0.12)
    assert est.impute(pl.from_pandas(frame[:40]), seed=0).null_count().sum_horizontal()[0] == 0
    numbers = est.marginal(["cost", "age"])
    assert not np.isnan(numbers.impute(frame[["cost", "age"]].to_numpy())).any()
    assert numbers.impute({"cost": ["<2", ">90"], "age": [40, 40]})["cost"][1] > 90
    with pytest.raises(bo.DataError, match="row 0 impossible"):
        est.impute({"age": [50], "cost": [None], "visits": [2], "site": ["east"]})


def test_such_a_fit_is_saved_plotted_and_reported(holes, tmp_path):
    _, frame, est = holes
    bo.save(est, tmp_path / "holes.fit")
    copy = bo.load(tmp_path / "holes.fit")
    assert_array_equal(
        copy.logpdf(frame[:20], missing="keep"), est.logpdf(frame[:20], missing="keep")
    )
    assert str(copy) == str(est)
    bo.report(copy.marginal(["age", "cost"]), tmp_path / "page.html", seed=0)
    text = Page(tmp_path / "page.html").text
    assert "missing cell(s)" in text and "failed" not in text and "could not be drawn" not in text
    with pytest.raises(bo.OptionError, match="has no test"):
        bo.diagnose(est)


def trial(n=N, seed=0):
    """Lognormal lifetimes that depend on age, arm and stage, and their true law."""
    r = rng(seed)
    table = {
        "age": r.lognormal(4, 0.2, n),
        "arm": r.choice(["A", "B"], n),
        "stage": r.poisson(1, n),
    }

    def law(age, arm, stage):
        return stats.lognorm(
            0.6, scale=(55 / age) ** 1.5 * np.exp(0.6 * (arm == "B") - 0.3 * stage)
        )

    return law(**table).rvs(random_state=r), table, law


def test_a_censored_lifetime_is_given_its_covariates():
    (x, table, law), t = trial(), [0.5, 1, 2]
    end = rng(9).exponential(3, N)
    est = bo.fit({"years": bo.Censored.right(np.minimum(x, end), x <= end), **table})
    for row in ({"age": 45, "arm": "B", "stage": 0}, {"age": 65, "arm": "A", "stage": 1}):
        assert_allclose(est.conditional(row).sf(t), law(**row).sf(t), atol=0.07)
        median = est.predict({key: [value] for key, value in row.items()}, quantiles=[0.5])
        assert median == pytest.approx(est.conditional(row).median(), rel=1e-5)
    assert est.marginal("years").sf(1) == pytest.approx(np.mean(x > 1), abs=0.03)


def test_a_plot_does_not_warn_of_its_own_margins():
    x, table, _ = trial(80)
    years = bo.Censored.right(np.minimum(x, 1), x <= 1)
    assert len(bo.plot(bo.fit({"years": years, "age": table["age"]})).axes) == 3


@pytest.mark.parametrize("side", ["entry", "cutoff"])
def test_a_truncated_column_is_allowed_for(side):
    x, table, _ = trial(1000)
    limit = rng(8).uniform(0, 1.2, 1000) if side == "entry" else rng(8).exponential(3, 1000)
    seen = x > limit if side == "entry" else x <= limit
    years = bo.Censored(x[seen], x[seen], **{side: limit[seen]})
    est = bo.fit({"years": years, "age": table["age"][seen]})
    assert abs(np.log(np.median(x[seen]) / np.median(x))) > 0.17
    assert_allclose(est.median(), [np.median(x), np.median(table["age"])], rtol=0.08)


def test_two_columns_under_detection_limits_and_a_censored_count():
    z = rng(0).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], N)
    counts = rng(1).negative_binomial(3, 0.4, N)
    frame = pd.DataFrame(np.exp(z).round(3), columns=["lead", "zinc"]).astype(object)
    frame = frame.mask(np.exp(z) < 0.8, "<0.8").assign(k=[">6" if k > 6 else k for k in counts])
    est = bo.fit(frame)
    assert est.marginal(["lead", "zinc"]).sf([1, 1]) == pytest.approx(
        0.25 + np.arcsin(0.8) / (2 * np.pi), abs=0.03
    )
    with pytest.warns(bo.DataWarning, match="past the last follow-up"):
        assert est.marginal("k").sf(9) == pytest.approx(np.mean(counts > 9), abs=0.03)


def test_units_and_orders_do_not_matter(holes):
    frame = holes[1][["age", "cost"]][:120]
    moved = frame[::-1][["cost", "age"]] * [1000, 1]
    ours, theirs = (bo.fit(table, missing="keep").marginal("age") for table in (frame, moved))
    assert_allclose(ours.cdf([40, 60]), theirs.cdf([40, 60]), atol=1e-4)


def test_empty_rows_and_what_is_refused(holes):
    frame = holes[1][["age", "cost"]][:40].copy()
    frame.loc[3] = np.nan
    with pytest.warns(bo.DataWarning, match="nothing in them, from row 3"):
        assert bo.fit(frame, missing="keep").data.size == 39
    late = bo.Censored(frame["age"].dropna(), frame["age"].dropna(), entry=1)
    for data, options, error, words in [
        (frame.assign(cost=np.nan), {}, bo.DataError, "'cost' has only missing"),
        (frame.drop(3), {"kernel": "gamma"}, bo.DataError, "The default fit takes"),
        ({"a": late, "b": late}, {}, bo.DataError, "only one in a table"),
    ]:
        with pytest.raises(error, match=words):
            bo.fit(data, missing="keep", **options)


def test_scikit_learn_takes_holes_and_bounds(holes):
    x = holes[1][["age", "cost"]][:100].to_numpy()
    model = bo.OrthantDensity(missing="keep", bounds=(0, 500)).fit(x)
    assert np.isfinite(model.score_samples(x)).all() and model.estimate_.bounds[0] == (0, 500)


@pytest.mark.slow
def test_the_intervals_of_a_column_with_holes_come_from_refits(holes):
    whole, frame, _ = holes
    est = bo.fit(frame[["age", "cost"]], missing="keep")
    found = bo.intervals(est.marginal("cost"), of="mean", replicates=19, seed=0)
    assert frame["cost"].mean() < found.lower < whole["cost"].mean() < found.upper


def test_a_tabulated_row_with_a_hole_is_filled_with_many_draws():
    rng = np.random.default_rng(0)
    a = rng.poisson(3, 3000)
    table = pd.DataFrame({"a": np.where(rng.random(3000) < 0.4, np.nan, a), "b": a > 3})
    counted = table.value_counts(dropna=False).reset_index()
    est = bo.fit(counted[["a", "b"]], weights=counted["count"], missing="keep")
    filled = filled_in(est.data, est.law)
    shares = np.bincount(filled.values[:, 0].astype(int), filled.weights) / 3000
    assert_allclose(shares[:7], stats.poisson(3).pmf(range(7)), atol=0.025)


def test_warnings_point_at_the_users_line():
    x = rng(0).gamma(2, size=(30, 2))
    with pytest.warns(bo.DataWarning) as caught:
        bo.fit(np.vstack([x, [np.nan, np.nan]]), missing="keep").predict({0: [1e3]})
    assert [warning.filename for warning in caught] == [__file__] * 2
