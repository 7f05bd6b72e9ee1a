"""Stage 4: dipole calibration of a spinning scan, by each method. The true gain is 1."""

from collections.abc import Callable

import numpy as np

from .._base import Array
from .._calibration.calibrate import calibrate
from .._settings import METHODS
from .._simulation.noise import knee_spectrum, stationary_noise
from .._timestream import Timestream
from .mock import Results, generator, stack
from .settings import Dipole


def _ensemble(dipole: Dipole, spectrum: Callable[[Array], Array], galaxy: bool, label: str) -> Results:
    """Gains and errors, by realisation and method."""
    turns = np.arange(dipole.samples) / dipole.spin_samples
    pattern = np.cos(2 * np.pi * turns)
    # The circle crosses the Galactic plane twice, away from the dipole's peaks and nulls.
    from_plane = np.abs((2 * turns - 0.3) % 1 - 0.5) / (dipole.galaxy_share / 2)
    masked = (from_plane < 1) & galaxy
    sky = pattern + masked * dipole.galaxy_peak * np.cos(np.pi * from_plane / 2) ** 2

    def run(realisation: int) -> Results:
        noise = stationary_noise(len(sky), spectrum, generator(dipole.seed, label, galaxy, realisation))
        stream = Timestream(sky + dipole.white_rms * noise, dipole_k=pattern, flag=masked)
        lengths = {"segments": dipole.segment_spins * dipole.spin_samples}
        found = [
            calibrate(stream, method=method, segment_s=lengths.get(method), despike=False, stationary=True, threads=1)
            for method in METHODS
        ]
        return {key: [result.gains[key][0] for result in found] for key in ("gain", "gain_sigma")}

    return stack([run(realisation) for realisation in range(dipole.realisations)])


def calibrate_ensemble(slope: str, knee: str, dipole: Dipole) -> Results:
    """Without and with a masked Galaxy. The knee is in units of the spin rate."""
    spectrum = knee_spectrum(float(knee) / dipole.spin_samples, float(slope))
    found = stack([_ensemble(dipole, spectrum, galaxy, f"{slope} {knee}") for galaxy in (False, True)])
    return {**found, "slope": float(slope), "knee": float(knee)}


def collect(ensembles: list[Results], marginal: Results, dipole: Dipole) -> Results:
    """All ensembles, and one more whose noise has no formula: a spectrum that stage 3 estimated."""
    level, inner_edges = marginal["level"][0, 1], marginal["edges"][1:-1]
    measured = _ensemble(dipole, lambda f: level[inner_edges.searchsorted(f)], False, "measured")
    return {**stack(ensembles), **{f"measured_{key}": value for key, value in measured.items()}, "methods": METHODS}
