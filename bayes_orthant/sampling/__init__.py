"""NumPyro models of the bandwidths, and running NUTS on them."""
