"""Distributions over numbered columns: the mathematics behind every estimate."""
