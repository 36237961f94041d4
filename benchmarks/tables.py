"""Held-out log likelihood on real tables, in nats a row, beside peers.

python benchmarks/tables.py [FILE.csv ...]

Without files it uses tables that scikit-learn and statsmodels ship. Each gives a continuous table
(its columns without zeros) and a table of counts, where it has them. So that a spike on a tied
value cannot pass for accuracy, continuous tables lose their repeated rows, and held-out values are
spread evenly over their rounding cells.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from pyvinecopulib.core import Kde1d
from scipy import stats
from sklearn import datasets as sklearn_data
from statsmodels import datasets as statsmodels_data
from statsmodels.nonparametric.kernel_density import KDEMultivariate

import bayes_orthant as bo
from bayes_orthant.data.recording.steps import resolution
from bayes_orthant.data.validation import read_sample

MOST_ROWS, MOST_COLUMNS, SPLITS = 1200, 6, 2
# statsmodels' cross-validation takes minutes beyond this many rows.
PEER_TUNING_ROWS = 150
# No method loses more than this to the best on one row, so that one -inf decides nothing.
WORST_ROW = 20


def shipped():
    def load(name):
        return getattr(statsmodels_data, name).load_pandas().data

    return {
        "iris": sklearn_data.load_iris(as_frame=True).data,
        "wine": sklearn_data.load_wine(as_frame=True).data,
        "breast cancer": sklearn_data.load_breast_cancer(as_frame=True).data,
        "diabetes": sklearn_data.load_diabetes(as_frame=True, scaled=False).data.drop(
            columns="sex"
        ),
        "engel": load("engel"),
        "star98": load("star98")[["LOWINC", "PERHISP", "AVYRSEXP", "AVSALK", "PERSPENK"]],
        "RAND visits": load("randhie")[["mdvis"]],
        "ANES scales": load("anes96")[["TVnews", "selfLR", "ClinLR", "PID"]],
        "mode choice": load("modechoice")[["invc", "invt", "gc"]],
    }


def margins_by_kde1d(train, test, **options):
    def margin(column, points):
        estimate = Kde1d(xmin=0, **options)
        estimate.fit(column)
        return np.log(estimate.pdf(points))

    return sum(map(margin, train.T, test.T))


def by_statsmodels(train, test, kind):
    kinds, d = kind * train.shape[1], train.shape[1]
    h = KDEMultivariate(train[:PEER_TUNING_ROWS], kinds, bw="cv_ml", rng=0).bw
    h = np.abs(h) * (min(PEER_TUNING_ROWS / len(train), 1)) ** (1 / (4 + d))
    h = h if kind == "c" else h.clip(1e-3, 0.999)
    return np.log(KDEMultivariate(train, kinds, bw=h, rng=0).pdf(test))


def by_jittered_logs(train, test):
    """The Gaussian estimate of log(count + uniform), averaged over each held-out cell."""
    rng = np.random.default_rng(0)
    estimate = stats.gaussian_kde(np.log1p(train + rng.random(train.shape)).T)
    points = 1 + test + rng.random((32, *test.shape))
    return np.log(np.mean([estimate(np.log(x).T) / x.prod(axis=1) for x in points], axis=0))


def by_paper(train, test):
    options = {"start": "exponential", "bandwidth": bo.AdaptiveBayes(beta=1)}
    return bo.fit(train, kernel="gamma", **options).logpdf(test)


METHODS = {
    "continuous": {
        "bo.fit": lambda train, test: bo.fit(train, kinds="continuous").logpdf(test),
        "SciPy": lambda train, test: stats.gaussian_kde(train.T).logpdf(test.T),
        "SciPy, logs": lambda train, test: (
            stats.gaussian_kde(np.log(train).T).logpdf(np.log(test).T) - np.log(test).sum(axis=1)
        ),
        "statsmodels": lambda train, test: by_statsmodels(train, test, "c"),
        "Kde1d margins": margins_by_kde1d,
        "paper": by_paper,
    },
    "count": {
        "bo.fit": lambda train, test: bo.fit(train, kinds="count").logpdf(test),
        "SciPy, logs": by_jittered_logs,
        "statsmodels": lambda train, test: by_statsmodels(train, test, "o"),
        "Kde1d margins": lambda train, test: margins_by_kde1d(train, test, var_type="d"),
        "paper": lambda train, test: bo.fit(train, kernel="binomial").logpdf(test),
    },
}


def parts(frame):
    """The table's continuous and count parts."""
    sample = read_sample(frame, missing="drop")
    kinds, values = np.array(sample.schema.kinds), sample.values
    positive = (kinds == "continuous") & ((values == 0).mean(axis=0) < 0.01)
    if positive.sum() > 1:
        rows = values[:, positive][:, :MOST_COLUMNS]
        yield "continuous", np.unique(rows[rows.all(axis=1)], axis=0)
    if (kinds == "count").any():
        yield "count", values[:, kinds == "count"][:, :MOST_COLUMNS]


def held_out(kind, values):
    rng, scores = np.random.default_rng(0), []
    steps = resolution(values) * (kind == "continuous")
    for _ in range(SPLITS):
        rows = rng.permutation(values)[:MOST_ROWS]
        train, test = np.split(rows, [2 * len(rows) // 3])
        test = test + np.minimum(steps, test) * rng.uniform(-0.5, 0.5, test.shape)
        logs = np.array([method(train, test) for method in METHODS[kind].values()])
        logs = np.where(np.isnan(logs), -np.inf, logs)
        scores.append(np.maximum(logs, logs.max(axis=0) - WORST_ROW).mean(axis=1))
    return dict(zip(METHODS[kind], np.mean(scores, axis=0), strict=True))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    frames = {Path(path).stem: bo.read_table(path) for path in sys.argv[1:]} or shipped()
    peers, leads = list(METHODS["continuous"])[1:], {"continuous": [], "count": []}
    print(
        "| table | kind | columns | bo.fit | " + " | ".join(f"lead over {p}" for p in peers) + " |"
    )
    print("|---" * (4 + len(peers)) + "|")
    for name, frame in frames.items():
        for kind, values in parts(pd.DataFrame(frame)):
            scores = held_out(kind, values)
            own = scores.pop("bo.fit")
            leads[kind].append(own - max(scores.values()))
            cells = " | ".join(f"{own - scores[p]:+.2f}" if p in scores else "" for p in peers)
            print(f"| {name} | {kind} | {values.shape[1]} | {own:.2f} | {cells} |", flush=True)
    for kind, found in leads.items():
        print(f"\nMean lead over each table's best peer, {kind}: {np.mean(found):+.3f}")
