"""Quadrature, searches, interpolation and special functions: nothing here knows statistics."""
