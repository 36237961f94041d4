"""The default fit: candidate estimates, their scores, and their average."""
