"""Observations drawn at random. None of this shares code with the model that is fitted to them."""
