"""Hazard and survival of censored times."""
