"""The appendix's great-circle scan: its transform, its S/N, and noise that repeats with it."""

import numpy as np

from .._base import Array
from .._estimation.loop import Estimator
from .._model.bands import paper_edges
from .._simulation.noise import knee_spectrum
from .._simulation.scans import great_circle_scan
from .._simulation.sky import pixelised_sky
from .mock import Mock, Results, generator, stack
from .settings import Circle

_OVERSAMPLING = 16
_HARMONICS = 3.5


def analytic_transform(harmonic: Array, n_turns: int) -> Array:
    """omega_s^2 |A_kp|^2 of the paper's equation, at omega / omega_s."""
    offset = harmonic - np.round(harmonic)
    return (2 * np.pi * n_turns * np.sinc(n_turns * offset) / np.sinc(offset)) ** 2


def scan_circle(circle: Circle) -> Results:
    n = circle.pixels * circle.turns
    pixels = great_circle_scan(n, circle.pixels)
    count = int(min(_HARMONICS, circle.pixels / 2) * circle.turns * _OVERSAMPLING)
    harmonic = np.arange(count) / (circle.turns * _OVERSAMPLING)
    # The paper's delta function gives each visit the weight T_s, and omega_s T_s = 2 pi.
    numerical = np.abs(2 * np.pi * np.fft.rfft(pixels == 1, _OVERSAMPLING * n)[:count]) ** 2
    mock = Mock(pixels, paper_edges(n, 0.01, n // 4, n // 8), knee_spectrum(0.0))
    synchronous = np.cos(2 * np.pi * np.arange(circle.pixels) / circle.pixels)

    def run(realisation: int) -> Results:
        rng = generator(circle.seed, realisation)
        sky, noise = pixelised_sky(pixels, 1.0, rng)[pixels], rng.standard_normal(n)
        maps = []
        for extra in (0, synchronous[pixels]):
            mock.converge(solver := mock.solver(sky + noise + extra), Estimator("joint"))
            maps.append(solver.amplitudes)
        sky_power, noise_power = (np.abs(np.fft.rfft(x)[1:-1]) ** 2 for x in (sky, noise))
        harmonics = slice(circle.turns - 1, None, circle.turns)
        return {
            "absorbed": (maps[1] - maps[0]) @ synchronous / (synchronous @ synchronous),
            # The S/N of a beam is 1, so these are the ratio of the two measures of S/N in power.
            "band_ratio": sky_power.mean() / noise_power.mean(),
            "peak_ratio": sky_power[harmonics].mean() / noise_power.mean(),
        }

    found = stack([run(realisation) for realisation in range(circle.realisations)])
    analytic = analytic_transform(harmonic, circle.turns)
    return {**found, "harmonic": harmonic, "numerical": numerical, "analytic": analytic, "turns": circle.turns}
