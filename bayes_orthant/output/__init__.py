"""Plots, reports and saved fits."""
