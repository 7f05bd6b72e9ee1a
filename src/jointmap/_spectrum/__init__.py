"""Angular power spectra and Wiener maps."""
