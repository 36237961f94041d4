"""Fitting, and the estimate as a distribution."""
