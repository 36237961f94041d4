"""Variability indexes."""
