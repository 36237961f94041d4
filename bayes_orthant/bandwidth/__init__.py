"""Priors and selectors."""
