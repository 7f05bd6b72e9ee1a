"""Generalised least squares for given noise: a dense solver and a matrix-free one."""
