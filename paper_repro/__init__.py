"""Recomputes the tables and figures of Kokonendji and Somé's paper. See README.md here."""
