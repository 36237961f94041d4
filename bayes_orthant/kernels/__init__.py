"""Associated kernels: each is its formula for one pair of points."""
