"""Small data sets, and dense algebra that shares no code with the solvers."""

from dataclasses import replace
from pathlib import Path

import healpy as hp
import numpy as np
from scipy.linalg import toeplitz

import jointmap
from jointmap._mapping.assembly import Assembler, Survey
from jointmap._model.findings import Findings
from jointmap._model.layout import split_streams
from jointmap._paper.camera import pixel_means
from jointmap._simulation.noise import knee_spectrum, stationary_noise
from jointmap._simulation.scans import fence_scan, raster_scan, spinning_scan
from jointmap._simulation.sky import continuous_sky
from jointmap._sky.dipole import Dipole
from jointmap._team import Team

ROOT = Path(__file__).parents[1]
GAIN = 1500.0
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
    return Assembler(Survey(streams, segments, Team(threads), pixelization, **settings))(Findings())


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


def warned(result, phrase):
    return any(phrase in warning for warning in result.warnings)


def kept(result, sky):
    """The slope of the map on the true sky."""
    seen = np.isfinite(result.map)
    return np.polyfit(pixel_means(result, sky)[seen], result.map[seen], 1)[0]


def waves(rms=3.0, scale_deg=0.3):
    sky = continuous_sky(rms, scale_deg, np.random.default_rng(7))
    return lambda lon, lat: sky(np.ravel(lon), np.ravel(lat)).reshape(np.shape(lon))


def small_array(sky, n_detectors=5, atmosphere=0.0, seed=0, n=10000):
    """Detectors side by side on a raster, with unit white noise."""
    rng = np.random.default_rng(seed)
    shared, streams = atmosphere * stationary_noise(n, lambda f: (0.05 / f) ** 2.5, rng), []
    for d in range(n_detectors):
        lon, lat = raster_scan(n, 1.6, (40.0 + 0.12 * (d - n_detectors / 2), 20.0), 80.3)
        signal = sky(lon, lat) + shared + red_noise(n, rng, 0.005, 1.5)
        streams.append(jointmap.Timestream(signal, lon_deg=lon, lat_deg=lat, sample_rate_hz=20, detector=f"d{d}"))
    return streams


def disk_raster(seed=0, lag_samples=0.0):
    """A disk of 2,000 times the noise, on rows a pixel (2 arcmin) apart that never cross."""

    def place(t):
        row, along = np.divmod(t / 160.3, 1)
        return 40 + np.where(row % 2, 0.6 - 1.2 * along, 1.2 * along - 0.6) / np.cos(np.radians(20)), 19.5 + row / 30

    def sky(lon, lat):
        return 1000 * (1 - np.tanh((np.hypot((lon - 40) * np.cos(np.radians(20)), lat - 20) - 0.27) / 0.05))

    t = np.arange(4960.0)
    signal = sky(*place(t - lag_samples)) + red_noise(len(t), np.random.default_rng(seed), 0.01)
    return jointmap.Timestream(signal, lon_deg=place(t)[0], lat_deg=place(t)[1], sample_rate_hz=10), sky


def survey(sky_k=None, white=1.0, seed=0, n=30000, frame="ecliptic"):
    """The dipole, and a Galactic map read at its nearest pixel, seen in another frame."""
    lon, lat, _ = all_sky(n)
    stream = jointmap.Timestream(np.zeros(n), lon_deg=lon, lat_deg=lat, frame=frame)
    kelvin = Dipole().seen_by(stream, slice(0, n))
    if sky_k is not None:
        galactic = hp.Rotator(coord=[frame[0].upper(), "G"])(lon, lat, lonlat=True)
        kelvin = kelvin + sky_k[hp.ang2pix(hp.get_nside(sky_k), *galactic, lonlat=True)]
    return with_signal(stream, GAIN * kelvin + white * red_noise(n, np.random.default_rng(seed), 0.005))


def pull(result, gain=GAIN):
    return (result.gains["gain"] - gain) / result.gains["gain_sigma"]


def split_result(grid, splits, hits):
    """A result that holds only these maps of splits, each with these hits."""
    from jointmap._results.map_result import MapResult, Split

    hits = np.ceil(hits).astype(int)
    summary = {"converged": True, "frame": None, "unit": "", "splits": {"by": "time"}}
    parts = tuple(Split(values, None, hits) for values in splits)
    return MapResult(np.mean(splits, axis=0), None, len(parts) * hits, None, None, summary, grid, splits=parts)
