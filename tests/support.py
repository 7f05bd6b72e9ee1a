"""Small data sets, and dense algebra that shares no code with the solvers."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.linalg import toeplitz

import jointmap
from jointmap._mapping.assembly import Assembly
from jointmap._model.layout import split_streams
from jointmap._simulation.noise import knee_spectrum, stationary_noise
from jointmap._simulation.scans import fence_scan, raster_scan, spinning_scan
from jointmap._team import Team

ROOT = Path(__file__).parents[1]
QUICK = {"errors": False, "checks": False}


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def centred(values):
    return values - np.nanmean(values)


def red_noise(n, rng, knee=0.02, slope=1.0):
    return stationary_noise(n, knee_spectrum(knee, slope), rng)


def fence(seed=0, side=8, hits=60, **noise):
    """A timestream of pixel numbers with unit white noise, and its sky."""
    rng = np.random.default_rng(seed)
    pixels, sky = fence_scan(side * side * hits, side), centred(rng.standard_normal(side * side))
    return jointmap.Timestream(sky[pixels] + red_noise(len(pixels), rng, **noise), pixel=pixels), sky


def raster(sky, n=20000, seed=0, white=1.0, centre=(40.0, 20.0), **noise):
    lon, lat = raster_scan(n, 2.0, centre)
    signal = sky(lon, lat) + white * red_noise(n, np.random.default_rng(seed), **noise)
    return jointmap.Timestream(signal, lon_deg=lon, lat_deg=lat)


def blob(height, sigma_deg, centre=(40.0, 20.0)):
    def sky(lon, lat):
        east = (lon - centre[0]) * np.cos(np.radians(lat))
        return height * np.exp(-(east**2 + (lat - centre[1]) ** 2) / (2 * sigma_deg**2))

    return sky


def on_patch(result, sky):
    rows, columns = np.indices(result.hits.shape)
    return centred(np.where(result.hits > 0, sky(*result.wcs.wcs_pix2world(columns, rows, 0)), np.nan))


def all_sky(n):
    return spinning_scan(np.arange(n), 150.7, n / 23.3, n)


def with_signal(stream, signal, **changes):
    return replace(stream, signal=signal, **changes)


def build(streams, pixelization, threads=1, **settings):
    segments, _ = split_streams(streams, periodic=settings.get("periodic", False))
    return Assembly(streams, segments, Team(threads), pixelization, **settings).build([])


def knee_table(knee, slope=1.0, rate_hz=1.0):
    edges = np.geomspace(1e-6, 0.5, 500)
    psd = 2 / rate_hz * knee_spectrum(knee, slope)(np.sqrt(edges[1:] * edges[:-1]))
    return jointmap.NoiseTable(edges[:-1] * rate_hz, edges[1:] * rate_hz, psd)


def noise_covariance(n, variance):
    """Of n samples out of a much longer stationary run."""
    frequency = np.fft.rfftfreq(32 * n)
    return toeplitz(np.fft.irfft(np.append(0, variance(frequency[1:])))[:n])


def dense_gls(pointing, covariance, signal):
    """The mean-free map, its covariance, and the matrix that makes it, with a free offset."""
    weight = np.linalg.inv(covariance)
    weight -= np.outer(weight.sum(0), weight.sum(0)) / weight.sum()
    map_covariance = np.linalg.pinv(pointing.T @ weight @ pointing, rcond=1e-9, hermitian=True)
    estimator = map_covariance @ pointing.T @ weight
    return estimator @ signal, map_covariance, estimator
