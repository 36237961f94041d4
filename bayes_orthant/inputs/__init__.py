"""Arrays, frames and files become one validated sample."""
