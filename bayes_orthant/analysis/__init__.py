"""Diagnostics, indexes, theory, regression, hazards and studies."""
