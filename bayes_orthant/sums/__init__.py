"""Weighted sums over pairs of points: the only n-by-m loops."""
