"""The named estimator, and `Estimate` over named columns."""
