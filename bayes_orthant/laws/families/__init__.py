"""Parametric families and their fits. `bayes_orthant.starts` lists the public ones."""
