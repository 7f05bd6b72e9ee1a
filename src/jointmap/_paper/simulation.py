"""Stage 1: the mock observations of Section 3."""

import numpy as np

from .._base import Array
from .._simulation.noise import knee_spectrum, stationary_noise
from .._simulation.scans import PAPER_SCANS
from .._simulation.sky import pixelised_sky
from .mock import Results, generator
from .settings import Experiment


def simulate(scan: str, experiment: Experiment) -> Results:
    """Noise, and skies of S/N 1. Every S/N uses the same draws, with the sky rescaled."""
    pixels = PAPER_SCANS[scan](experiment.samples, experiment.side)
    spectrum = knee_spectrum(experiment.knee, experiment.slope)
    skies, noise = [], []
    for realisation in range(experiment.realisations):
        rng = generator(experiment.seed, scan, realisation)
        skies.append(pixelised_sky(pixels, 1.0, rng))
        noise.append(stationary_noise(len(pixels), spectrum, rng, experiment.periodic).astype(np.float32))
    return {"scan": scan, "pixels": pixels, "skies": np.array(skies), "noise": np.array(noise)}


def observe(simulated: Results, realisation: int, signal_to_noise: float) -> tuple[Array, Array]:
    """The sky, less its unmeasured mean, and the timestream."""
    sky = signal_to_noise * simulated["skies"][realisation]
    return sky - sky.mean(), sky[simulated["pixels"]] + simulated["noise"][realisation]
