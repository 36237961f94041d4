"""Which textbook law fits."""
