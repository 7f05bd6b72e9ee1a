"""The loop that finds the noise, the choice of its structure, and error bars."""
