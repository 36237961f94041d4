"""The estimator behind scikit-learn's interface."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_orthant.data.censored import Censored
from bayes_orthant.data.columns import library
from bayes_orthant.data.options import Seed
from bayes_orthant.errors import DataError
from bayes_orthant.fitting import fit

try:
    from sklearn.base import BaseEstimator, DensityMixin
    from sklearn.utils import Tags
    from sklearn.utils.validation import (
        _check_sample_weight,
        check_is_fitted,
        check_non_negative,
        validate_data,
    )
except ImportError as error:
    raise ImportError(
        "OrthantDensity needs scikit-learn 1.6 or newer: pip install 'scikit-learn>=1.6'."
    ) from error

__all__ = ["OrthantDensity"]

Rows: TypeAlias = np.ndarray | pd.DataFrame


@dataclass(eq=False, repr=False, kw_only=True)
class OrthantDensity(DensityMixin, BaseEstimator):
    """A density estimator of nonnegative data for pipelines, searches and cross-validation.

    The parameters are those of `bayes_orthant.fit`, and so is the cost. The density is always
    normalised, so that scores can be compared. With missing="keep" a row is scored by what its
    cells say, be they missing or, as "<0.5" in a frame, censored.

    Attributes:
        estimate_: the fitted `Estimate`, with its `cdf`, `marginal` and the rest.
        n_features_in_, feature_names_in_: as everywhere in scikit-learn.

    >>> X = [[0.2], [0.5], [0.9], [1.4], [2.2], [3.1]]
    >>> OrthantDensity(bandwidth=0.3).fit(X).score_samples([[1.0]]).round(3)
    array([-1.089])
    """

    kernel: object = "auto"
    start: object = "auto"
    bandwidth: object = "auto"
    kinds: object = "auto"
    zeros: str = "atom"
    max_ratio: float | None = None
    method: str = "auto"
    bounds: object = "auto"
    missing: str = "raise"

    def fit(
        self, X: Rows, y: object = None, sample_weight: ArrayLike | None = None
    ) -> "OrthantDensity":
        """Fit the rows of X, shape (n, d), with `sample_weight` as frequencies; y is ignored."""
        X = self._checked(X, reset=True)
        if sample_weight is not None:
            sample_weight = _check_sample_weight(sample_weight, X, ensure_non_negative=True)
        if isinstance(X, np.ndarray) and X.shape[1] > len(X):
            # Here rows are always observations, and `fit` takes a wide table only as a frame.
            X = pd.DataFrame(X).add_prefix("x")
        self.estimate_ = fit(X, weights=sample_weight, **self.get_params(deep=False))
        return self

    def score_samples(self, X: Rows) -> np.ndarray:
        """The log density of each row, shape (m,); −inf outside the support."""
        check_is_fitted(self, "estimate_")
        missing = "keep" if self.missing == "keep" else "raise"
        return self.estimate_.logpdf(self._checked(X, reset=False), missing)

    def score(self, X: Rows, y: object = None, sample_weight: ArrayLike | None = None) -> float:
        """The total log likelihood of the rows, as for `KernelDensity`; y is ignored."""
        logs = self.score_samples(X)
        weights = _check_sample_weight(sample_weight, logs, ensure_non_negative=True)
        return float(weights[weights > 0] @ logs[weights > 0])

    def sample(self, n_samples: int = 1, random_state: Seed = None) -> np.ndarray | pd.DataFrame:
        """Draws of shape (n_samples, d): a frame if the data had column names, else an array."""
        check_is_fitted(self, "estimate_")
        draws = self.estimate_.sample(n_samples, random_state)
        if not hasattr(self, "feature_names_in_"):
            return np.asarray(draws).reshape(n_samples, self.n_features_in_)
        return pd.DataFrame(draws).set_axis(self.estimate_.columns, axis=1)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = True
        tags.input_tags.allow_nan = self.missing != "raise"
        return tags

    def _checked(self, X: Rows, reset: bool) -> Rows:
        """A frame as it is, so that it keeps its categories; anything else as an array."""
        if isinstance(X, Censored):
            raise DataError("X must be exact values, and these are censored. Use bo.fit.")
        is_frame = bool(library(X)) and len(X.shape) == 2
        labelled = "categorical" in str(self.kinds if reset else self.estimate_.kinds)
        X = validate_data(
            self,
            X,
            reset=reset,
            skip_check_array=is_frame,
            ensure_all_finite=self.missing == "raise" or "allow-nan",
            dtype=None if labelled else np.float64,
            ensure_min_samples=2 if reset and isinstance(self.bandwidth, str) else 1,
        )
        if reset and not is_frame and X.dtype.kind == "f":
            check_non_negative(np.nan_to_num(X), type(self).__name__)
        return X
