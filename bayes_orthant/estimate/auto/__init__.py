"""The automatic fit: candidate estimates, their leave-one-out scores, and their average."""
