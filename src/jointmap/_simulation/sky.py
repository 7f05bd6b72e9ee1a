"""Skies at a given signal-to-noise ratio."""

from collections.abc import Callable

import numpy as np

from .._base import Array
from .._sky.sphere import project, unit_vectors

_WAVES = 48


def sky_rms(signal_to_noise: float, white_rms: float, hits_per_pixel: float) -> float:
    """S/N is the sky's rms over the white noise of a co-added pixel."""
    return float(signal_to_noise * white_rms / np.sqrt(hits_per_pixel))


def pixelised_sky(pixels: Array, signal_to_noise: float, rng: np.random.Generator) -> Array:
    """Independent Gaussian pixels, for unit white noise on this scan."""
    n_pixels = int(pixels.max()) + 1
    return sky_rms(signal_to_noise, 1.0, len(pixels) / n_pixels) * rng.standard_normal(n_pixels)


def continuous_sky(rms: float, scale_deg: float, rng: np.random.Generator) -> Callable[[Array, Array], Array]:
    """An isotropic sum of random waves, correlated over `scale_deg`, with no pixels at all."""
    wavevectors = rng.standard_normal((_WAVES, 3)) / np.radians(scale_deg)
    phases = rng.uniform(0, 2 * np.pi, _WAVES)

    def sky(lon_deg: Array, lat_deg: Array) -> Array:
        pieces = np.array_split(unit_vectors(lon_deg, lat_deg), 1 + len(lon_deg) // 2**14)
        waves = [np.cos(project(piece, wavevectors) + phases).sum(axis=1) for piece in pieces]
        return rms * np.sqrt(2 / _WAVES) * np.concatenate(waves)

    return sky
