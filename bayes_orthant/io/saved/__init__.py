"""The format of saved estimates."""
