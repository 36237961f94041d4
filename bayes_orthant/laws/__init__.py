"""Laws over numbered columns, and their algebra."""
