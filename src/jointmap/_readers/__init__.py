"""Users' files in, as plain data."""
