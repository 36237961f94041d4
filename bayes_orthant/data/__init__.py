"""Arrays and frames become one validated sample."""
