"""Estimates as the objects of NumPyro and scikit-learn."""
