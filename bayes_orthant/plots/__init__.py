"""The figures behind `plot`."""
