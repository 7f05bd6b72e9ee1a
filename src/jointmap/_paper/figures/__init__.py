"""Each function takes stage results, and returns a figure and its numbers."""
