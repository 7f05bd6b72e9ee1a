"""Ensembles for the errors of spectra, and the cost of a large one.

python benchmarks/spectra.py cross|exact|ideal RUNS, or: large 512
"""

import resource
import sys
import time
from pathlib import Path

import healpy as hp
import numpy as np

import jointmap
from jointmap._sky.healpix import Healpix
from jointmap._spectrum.likelihood import MapLikelihood, likelihood_intervals
from jointmap._spectrum.signal import band_spectra, signal_covariance

sys.path[:0] = [str(Path(__file__).parents[1] / folder) for folder in ("tests", "tests/spectrum")]
from support import rms, split_result  # noqa: E402
from test_cross_spectra import KEYS, pulls, sphere_sky  # noqa: E402

D_ELL = [100, 4, 0, 10, 0, 0]


def cut_sky(nside, seed):
    """Pure E, under noise that is uneven and red, with the Galactic plane cut."""
    lon, lat = hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)
    hits, rng = 30 + 25 * np.cos(np.radians(lon)), np.random.default_rng(seed)
    splits = sphere_sky(D_ELL, nside, seed, fwhm_deg=96 / nside) + 2 * rng.normal(size=(2, 3, len(hits))) / np.sqrt(
        hits
    )
    splits += [sphere_sky([0.05, 0.05, 0.05, 0, 0, 0], nside, 10**6 + 2 * seed + k) for k in range(2)]
    options = {"mask": np.clip((np.abs(lat) - 15) / 10, 0, 1), "beam_fwhm_arcmin": 60 * 96 / nside}
    return split_result(Healpix(nside), splits, hits), options


def cross(runs):
    found = []
    for seed in range(runs):
        result, options = cut_sky(32, 100 + seed)
        found.append(pulls(jointmap.estimate_spectrum(result, **options), D_ELL))
    for key, values in zip(KEYS, np.swapaxes(found, 0, 1), strict=True):
        print(f"{key}: {values.size} pulls, mean {values.mean():.2f}, rms {rms(values):.2f}")


def exact(runs):
    covered, stream = [], jointmap.simulate("spin", n_samples=4000, signal_to_noise=0)[0]
    pixels = hp.ang2pix(4, stream.lon_deg, stream.lat_deg, lonlat=True)
    for seed in range(runs):
        sky = sphere_sky([0.05, 0, 0, 0, 0, 0], 4, seed, l_max=10)[0]
        noise = jointmap.simulate("spin", n_samples=4000, signal_to_noise=0, seed=seed)[0].signal
        data = jointmap.Timestream(sky[pixels] + noise, pixel=pixels, flag=pixels // 16 == 5)
        found = jointmap.estimate_spectrum(
            jointmap.make_map(data, nside=4, errors=False, checks=False), bins=[2, 5, 8, 11]
        )
        covered.append((found.bandpowers["d_ell_lower"] < 0.05) & (found.bandpowers["d_ell_upper"] > 0.05))
    print(f"{np.mean(covered):.3f} of {np.size(covered)} intervals cover the truth; by band", np.mean(covered, axis=0))


def ideal(runs):
    """The same bands, under white noise that is known."""
    places = np.array(hp.pix2vec(4, np.flatnonzero(np.arange(192) // 16 != 5))).T
    bands, n = signal_covariance(places, band_spectra(np.array([2, 5, 8, 11, 12]), np.ones(13))), len(places)
    noise, unmeasured = 0.05 * np.eye(n), np.linalg.qr(np.column_stack([np.ones(n), places]))[0]
    root, covered = np.linalg.cholesky(0.05 * bands[:3].sum(axis=0) + noise), []
    for seed in range(runs):
        likelihood = MapLikelihood(root @ np.random.default_rng(seed).normal(size=n), noise, unmeasured, bands)
        traces, fisher = likelihood.curvature(best := likelihood.maximise()[0])
        lower, upper = likelihood_intervals(best.powers, traces, fisher, np.sqrt(np.diag(np.linalg.inv(fisher))))
        covered.append(((lower < 0.05) & (upper > 0.05))[:3])
    print(f"{np.mean(covered):.3f} of {np.size(covered)} intervals cover the truth")


def large(nside):
    result, options = cut_sky(nside, 0)
    began = time.process_time()
    found = pulls(jointmap.estimate_spectrum(result, **options), D_ELL)
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"{time.process_time() - began:.0f} CPU s, {peak_gb:.1f} GB; rms pulls",
        np.round([rms(row) for row in found], 2),
    )


if __name__ == "__main__":
    {"cross": cross, "exact": exact, "ideal": ideal, "large": large}[sys.argv[1]](int(sys.argv[2]))
