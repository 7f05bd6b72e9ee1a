"""Bright sky is kept, and a check can tell when it is not."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import (
    QUICK,
    all_sky,
    blob,
    build,
    centred,
    dense_gls,
    disk_raster,
    fence,
    kept,
    knee_table,
    noise_covariance,
    raster,
    red_noise,
    rms,
    small_array,
    warned,
    waves,
    with_signal,
)

from jointmap import Timestream, make_map, simulate
from jointmap._estimation.errors.sampled import sampled_variances
from jointmap._estimation.noise_table import known_noise
from jointmap._model.pixel_means import mean_matrix
from jointmap._paper.camera import photometry, pixel_means
from jointmap._simulation import camera
from jointmap._simulation.noise import knee_spectrum
from jointmap._sky.healpix import Healpix
from jointmap._solvers import normal_matrix
from jointmap._solvers.system import System


def planet(peak, seed=0, **changes):
    streams, _ = simulate("camera", n_samples=10000, source_peak=peak, signal_to_noise=0, seed=seed)
    return make_map(streams, pixel_size_arcmin=1, **QUICK | changes)


@pytest.mark.parametrize(("peak", "seed"), [(100, 1), (3e3, 2), (1e5, 3)])
def test_a_planet_keeps_its_flux_its_peak_and_its_quiet_surroundings(peak, seed):
    result = planet(peak, seed)
    height, flux, noise = photometry(result, peak)
    assert height == pytest.approx(1, abs=0.02)
    assert flux == pytest.approx(1, abs=0.01)
    assert noise < 1.3 * photometry(planet(1, seed), 1)[2]
    assert result.warnings == []


def test_a_clean_camera_has_no_warning_and_no_loose_sample():
    result = planet(0, checks=True)
    assert result.warnings == []
    assert result.summary["loose_samples"] == 0


def test_a_source_under_steep_noise_is_kept_and_sigma_covers_its_misfit():
    sky = blob(3000, 0.106)
    result = make_map(raster(sky, 30000, knee=0.05, slope=2.5), pixel_size_arcmin=5)
    truth = pixel_means(result, sky)
    pulls = centred(result.map - truth) / result.sigma
    assert result.map.flat[truth.argmax()] - np.nanmedian(result.map) == pytest.approx(truth.max(), rel=0.02)
    assert np.abs(pulls[truth > 30]).max() < 4
    assert result.warnings == []


def test_a_disk_on_rows_that_never_cross_is_kept_with_its_white_noise():
    stream, sky = disk_raster()
    result = make_map(stream, pixel_size_arcmin=2, errors=False)
    assert kept(result, sky) == pytest.approx(1, abs=0.01)
    assert 1 / 1.5 < result.summary["noise_fit"][0]["net"] * 10**0.5 < 1.5
    assert result.noise.psd.min() > 0.2 / 2
    assert result.warnings == []


def test_a_bright_polarised_source_on_the_sphere_is_kept():
    rng, n, sky = np.random.default_rng(0), 60000, blob(1e4, 10.0, (100.0, 10.0))
    lon, lat, _ = all_sky(n)
    psi = 0.9 * np.arange(n)
    signal = sky(lon, lat) * (1 + 0.2 * np.cos(2 * psi)) + red_noise(n, rng, 0.05, 2)
    result = make_map(Timestream(signal, lon_deg=lon, lat_deg=lat, psi_rad=psi), nside=8, stokes="IQU", **QUICK)
    truth = hp.ud_grade(sky(*hp.pix2ang(64, np.arange(49152), lonlat=True)), 8)
    slopes = [np.polyfit(truth[result.hits > 0], values[result.hits > 0], 1)[0] for values in result.map]
    assert slopes == pytest.approx([1, 0.2, 0], abs=0.015)
    assert result.warnings == []


def test_loose_samples_are_extra_white_noise_in_dense_algebra():
    stream, _ = fence(2, 6, 30, knee=0.1)
    problem, n = build([stream], Healpix(2)), len(stream.signal)
    (panel,), slack = problem.design.panels, np.where(stream.pixel % 7 == 0, 1.0 + stream.pixel, 0)
    loose = np.flatnonzero(panel.good())[slack > 0].astype(np.int32)
    design = replace(problem.design, panels=[replace(panel, loose=loose, slack=slack[slack > 0])])
    system, solution = System(design, known_noise(knee_table(0.1), problem.layout)), np.zeros(design.size)
    system.solve(solution, tolerance_sigma=1e-3)
    covariance = noise_covariance(n, knee_spectrum(0.1)) + np.diag(slack)
    exact, exact_covariance, _ = dense_gls(np.eye(36)[stream.pixel], covariance, stream.signal)
    sigma = np.sqrt(np.diag(exact_covariance))
    assert rms((design.centre(solution) - exact) / sigma) < 0.04
    found, _ = normal_matrix.pseudo_inverse(normal_matrix.weight_matrix(system), design)
    np.testing.assert_allclose(np.sqrt(np.diag(found)), sigma, rtol=0.005)
    assert np.mean(np.sqrt(sampled_variances(system, problem.sky)[0][0]) / sigma) == pytest.approx(1, abs=0.02)


def test_pixels_are_means_with_sigma_to_match():
    sky = blob(4, 0.085)  # three pixels a beam
    noiseless = make_map(raster(sky, 60000, white=1e-3, knee=1e-9), pixel_size_arcmin=4, **QUICK)
    truth = pixel_means(noiseless, sky)
    assert np.nanmax(noiseless.map) - np.nanmedian(noiseless.map) == pytest.approx(truth.max(), rel=0.02)
    noisy = make_map(raster(sky, 60000), pixel_size_arcmin=4)
    assert rms(centred(noisy.map - truth) / noisy.sigma) == pytest.approx(1, abs=0.08)
    assert np.nanmedian(noisy.sigma * np.sqrt(noisy.hits)) < 1.2


def test_means_on_the_sphere_carry_polarisation_round_the_poles():
    rng, nside = np.random.default_rng(0), 8
    lon, lat = hp.pix2ang(16, np.arange(3072), lonlat=True)
    stream = Timestream(rng.normal(size=3072), lon_deg=lon, lat_deg=lat, psi_rad=np.arange(3072) * 0.7)
    problem = build([stream], Healpix(nside), n_stokes=3, bilinear=True)
    alm = hp.map2alm(rng.normal(size=(3, 768)), 2)
    smooth = hp.alm2map(alm, nside)[:, problem.sky.pixels].T.ravel()
    assert np.abs(mean_matrix(problem.sky, problem.design) @ smooth - smooth).max() < 0.03 * np.abs(smooth).max()


def blind_array():
    streams = small_array(sky := waves(), atmosphere=1.0)
    return [*streams[:4], with_signal(streams[4], 0.3 * red_noise(10000, np.random.default_rng(9), 0.005))], sky


@pytest.mark.parametrize("case", ["disk", "planet", "blind detector"])
def test_without_the_cures_the_check_fires_and_safer_weights_keep_the_sky(case, no_cures):
    if case == "planet":
        result, sky = planet(1e4), camera.point_source(1e4)
    else:
        data, sky = disk_raster(lag_samples=0.5) if case == "disk" else blind_array()
        result = make_map(data, pixel_size_arcmin=2 if case == "disk" else 5, **QUICK)
    assert warned(result, "Signal was lost")
    assert result.summary["checks"]["signal_recovery"]["fell_back"]
    assert kept(result, sky) > (0.9 if case != "blind detector" else 0.6)  # a fifth of those data hold no sky


@settings(max_examples=10)
@given(
    st.sampled_from(["raster", "array", "array under an atmosphere", "disk"]),
    st.floats(0.5, 5),
    st.sampled_from(["none", "blind", "reversed", "stuck", "spiky", "clipped"]),
    st.integers(0, 1000),
)
@example("array", 2.0, "spiky", 0)  # so many flags that the detector has no wide contrast left
@example("array", 4.0, "none", 394)  # the detectors cross the source together, and it could pass for the air
def test_the_map_is_right_or_a_warning_says_that_it_is_not(scan, log_peak, fault, seed):
    rng = np.random.default_rng(seed)
    source, diffuse = blob(10**log_peak, rng.uniform(0.1, 0.3), (40.0 + rng.uniform(-0.3, 0.3), 20.0)), waves(3, 0.2)

    def sky(lon, lat):
        return source(lon, lat) + diffuse(lon, lat)

    if scan == "disk":
        stream, sky = disk_raster(seed)
        streams = [stream]
    else:
        streams = small_array(sky, 1 if scan == "raster" else 4, float("atmosphere" in scan), seed, 8000)
    signal, n = streams[-1].signal, len(streams[-1].signal)
    broken = {
        "spiky": signal + (rng.random(n) < 0.01) * rng.uniform(100, 1e6, n),
        "clipped": np.minimum(signal, np.quantile(signal, 0.97)),
    }
    if len(streams) > 1:
        broken |= {"blind": rng.normal(size=n), "reversed": -signal, "stuck": np.round(0.4 * rng.normal(size=n))}
    streams[-1] = with_signal(streams[-1], broken.get(fault, signal))
    result = make_map(streams, pixel_size_arcmin=2 if scan == "disk" else 5, **QUICK)
    truth, seen = pixel_means(result, sky), np.isfinite(result.map)
    if fault == "clipped":  # the warning excuses the sky beyond the readout's range, and no more
        assert warned(result, "clipped")
        seen &= truth < np.quantile(sky(streams[-1].lon_deg, streams[-1].lat_deg), 0.97)
    assert abs(np.polyfit(truth[seen], result.map[seen], 1)[0] - 1) < 0.07 or warned(result, "Signal was lost")
    assert bool(result.warnings) == (fault in broken and fault != "spiky")
