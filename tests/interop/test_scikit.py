import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import bayes_orthant as bo
from bayes_orthant.interop.scikit import OrthantDensity

RNG = np.random.default_rng(0)
X = RNG.gamma(2, size=(60, 1))
FRAME = pd.DataFrame({"cost": X[:, 0], "plan": pd.Categorical(RNG.choice(["a", "b"], 60))})


@pytest.mark.slow
@parametrize_with_checks([OrthantDensity()])
def test_the_estimator_checks_pass(estimator, check):
    check(estimator)


@pytest.mark.parametrize("options", [{}, {"start": "gamma", "bandwidth": 0.3}])
def test_scores_are_those_of_the_estimate(options):
    weights = np.arange(60) % 3
    model = OrthantDensity(**options).fit(X, sample_weight=weights)
    logs = bo.fit(X, weights=weights, **options).logpdf(X)
    np.testing.assert_array_equal(model.score_samples(X), logs)
    assert model.score(X) == pytest.approx(logs.sum())
    assert model.score([[1], [-1]], sample_weight=[2, 0]) == pytest.approx(2 * model.score([[1]]))
    assert model.score([[-1]]) == -np.inf


def test_a_search_over_a_pipeline_finds_the_sensible_bandwidth():
    pipeline = make_pipeline(MaxAbsScaler(), OrthantDensity())
    grid = {"orthantdensity__bandwidth": [1e-4, 0.03, 30.0]}
    search = GridSearchCV(pipeline, grid, cv=KFold(2), error_score="raise").fit(X)
    assert search.best_params_ == {"orthantdensity__bandwidth": 0.03}


def test_frames_keep_their_names_and_categories():
    grid = {"bandwidth": [[0.3, 0.2], [30.0, 0.2]]}
    model = (
        GridSearchCV(OrthantDensity(), grid, cv=2, error_score="raise").fit(FRAME).best_estimator_
    )
    assert model.estimate_.kinds == ("continuous", "categorical")
    draws = model.sample(30, random_state=0)
    assert list(draws) == ["cost", "plan"] and set(draws["plan"]) == {"a", "b"}
    with pytest.raises(ValueError, match="feature names"):
        model.score_samples(FRAME.rename(columns={"cost": "price"}))


def test_an_array_of_labels_needs_its_kinds():
    cells = FRAME.to_numpy()
    model = OrthantDensity(bandwidth=[0.3, 0.2], kinds=["continuous", "categorical"]).fit(cells)
    assert model.score(cells) == pytest.approx(clone(model).fit(FRAME).score(FRAME))


def test_draws_have_two_dimensions_and_follow_the_seed():
    with pytest.raises(NotFittedError):
        OrthantDensity().sample()
    model = OrthantDensity(bandwidth=0.3).fit(X)
    assert model.sample().shape == (1, 1)
    first, second = (model.sample(5, np.random.RandomState(1)) for _ in range(2))
    np.testing.assert_array_equal(first, second)


@pytest.mark.slow
def test_without_scikit_learn_the_error_names_the_extra():
    code = "import sys; sys.modules['sklearn'] = None; import bayes_orthant.interop.scikit"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install 'scikit-learn>=1.6'" in result.stderr.splitlines()[-1]
