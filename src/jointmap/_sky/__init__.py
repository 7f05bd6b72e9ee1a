"""Pixelisations, coordinate frames and the dipole."""
