"""Stationary Gaussian noise of any spectrum."""

from collections.abc import Callable

import numpy as np

from .._base import Array

_EMBEDDING = 4


def knee_spectrum(knee: float, slope: float = 1.0, white: float = 1.0) -> Callable[[Array], Array]:
    return lambda frequency: white * (1 + (knee / frequency) ** slope)


def stationary_noise(
    n_samples: int, variance: Callable[[Array], Array], rng: np.random.Generator, periodic: bool = False
) -> Array:
    """Noise whose modes have `variance(frequency)`, in cycles a sample; 1 gives unit white noise.

    Non-periodic noise is the start of a longer periodic run, so its ends do not meet.
    """
    length = n_samples if periodic else _EMBEDDING * n_samples
    modes = np.fft.rfft(rng.standard_normal(length))
    modes[0] = 0
    modes[1:] *= np.sqrt(variance(np.arange(1, len(modes)) / length))
    return np.fft.irfft(modes, length)[:n_samples].copy()


def random_flags(n_samples: int, fraction: float, run: int, rng: np.random.Generator) -> Array:
    """That fraction of the samples, in runs of `run`."""
    n_runs = -(-n_samples // run)
    return np.repeat(rng.permutation(n_runs) < round(fraction * n_runs), run)[:n_samples]
