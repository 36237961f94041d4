"""An estimate's bandwidth posterior, and its check."""
