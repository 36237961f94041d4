"""Whether a parametric start describes the data."""
