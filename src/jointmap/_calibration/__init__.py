"""Detector gains from the dipole."""
