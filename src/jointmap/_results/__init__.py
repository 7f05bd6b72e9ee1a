"""Results, and their storage."""
