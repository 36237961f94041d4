"""The parts of `diagnose`: samples from the start, the test, the band and the gain."""
