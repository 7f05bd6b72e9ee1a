"""Splits, noise maps, the local sigma, and sigma from few solves."""

from dataclasses import replace
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from photutils.aperture import CircularAnnulus, CircularAperture, aperture_photometry
from support import QUICK, centred, fence, rms

import jointmap
from jointmap._estimation import errors
from jointmap._model.pointing import Sky
from jointmap._paper.camera import pixel_means
from jointmap._simulation.camera import point_source


@pytest.fixture(scope="module")
def camera():
    streams, _ = jointmap.simulate("camera", camera_side=3, n_samples=12000, signal_to_noise=0, source_peak=3)
    result = jointmap.make_map(streams, pixel_size_arcmin=1.5, splits=2, noise_maps=40)
    return streams, result, pixel_means(result, point_source(3))


def local(result, values):
    pixels = np.flatnonzero(result.hits)
    return Sky(result._pixelization, pixels, result.hits.flat[pixels]).against_surroundings(values.flat[pixels])


def test_the_local_sigma_judges_a_source_that_sigma_hides(camera):
    _, result, sky = camera
    assert result.warnings == []
    assert rms(local(result, result.map - sky) / result.sigma_local[result.hits > 0]) == pytest.approx(1, abs=0.12)
    assert np.nanmedian(result.sigma) > 4 * np.nanmedian(result.sigma_local)


def test_noise_maps_give_errors_of_aperture_photometry_that_cover(camera):
    _, result, sky = camera
    places = 8 + 4 * np.indices((5, 5)).reshape(2, -1).T
    disc, ring = CircularAperture(places, 2), CircularAnnulus(places, 2.5, 4)

    def fluxes(values):
        sums = aperture_photometry(np.nan_to_num(values), [disc, ring])
        return np.array(sums["aperture_sum_0"] - sums["aperture_sum_1"] * disc.area / ring.area)

    assert rms(
        fluxes(result.map - sky) / np.std([fluxes(draw) for draw in result.noise_maps], axis=0)
    ) == pytest.approx(1, abs=0.35)
    drawn = np.array([local(result, draw) for draw in result.noise_maps])
    assert rms(drawn / result.sigma_local[result.hits > 0]) == pytest.approx(1, abs=0.04)


def test_a_cameras_splits_are_disjoint_and_each_covers_the_field(camera):
    _, result, sky = camera
    first, second = result.splits
    np.testing.assert_array_equal(first.hits + second.hits, result.hits)
    assert result.summary["splits"]["shared_pixels"] > 0.95
    assert first.hits.sum() == pytest.approx(second.hits.sum(), rel=0.2)
    peak = np.unravel_index(np.nanargmax(sky), sky.shape)
    for split in result.splits:
        around = split.map[peak[0] - 3 : peak[0] + 4 : 6, peak[1] - 3 : peak[1] + 4 : 6].mean()
        assert split.map[peak] - around == pytest.approx(sky[peak], abs=1)


def test_splits_under_red_noise_are_independent_with_honest_errors():
    stream, _ = jointmap.simulate("spin", n_samples=120000, knee_hz=0.3, signal_to_noise=0)
    result = jointmap.make_map(stream, nside=8, splits=3, checks=False)
    pulls = np.array([centred(split.map) / split.sigma for split in result.splits])
    assert np.isfinite(pulls).all()
    assert rms(pulls) == pytest.approx(1, abs=0.06)
    assert np.abs(np.corrcoef(pulls)[np.triu_indices(3, 1)]).max() < 3.5 / np.sqrt(768)


def test_splits_by_detector_and_too_many_splits():
    stream, sky = jointmap.simulate(n_samples=8000)
    streams = [
        replace(stream, detector=f"d{k}", signal=sky + np.random.default_rng(k).normal(size=8000)) for k in range(3)
    ]
    result = jointmap.make_map(streams, pixel_size_arcmin=10, splits=2, split_by="detector", **QUICK)
    assert result.summary["splits"]["samples"] == [16000, 8000]
    for options in ({"splits": 4, "split_by": "detector"}, {"splits": 70}, {"splits": 30, "pixel_size_arcmin": 5}):
        with pytest.raises(jointmap.InputError, match="more than these data allow"):
            jointmap.make_map(streams, **{"pixel_size_arcmin": 10, **options})


@pytest.mark.parametrize("kind", ["patch", "sphere", "labels"])
def test_products_are_stored_whole_and_replaced_whole(kind, camera, tmp_path):
    result = camera[1]
    if kind == "sphere":
        result = jointmap.make_map(
            jointmap.simulate("spin", n_samples=9000)[0], nside=2, stokes="IQU", splits=2, noise_maps=1
        )
    elif kind == "labels":
        result = jointmap.make_map(fence(0, 8, 60)[0], splits=2, noise_maps=3)
    result.write(tmp_path, report=False)
    loaded = jointmap.load_map(tmp_path)
    for old, new in zip((result, *result.splits), (loaded, *loaded.splits), strict=True):
        for name in ("map", "sigma", "hits", *("sigma_local", "noise_maps") * (old is result)):
            np.testing.assert_array_equal(getattr(new, name), getattr(old, name))
    if kind == "sphere":
        np.testing.assert_array_equal(hp.read_map(tmp_path / "noise_maps.fits", field=None), result.noise_maps[0])
    elif kind == "patch":
        assert "CTYPE3" not in fits.getheader(tmp_path / "noise_maps.fits")
    Path(tmp_path, "splits/2/mine.txt").touch()
    replace(result, splits=(), summary=result.summary | {"splits": {}}).write(tmp_path, report=False)
    assert [path.name for path in (tmp_path / "splits").rglob("*")] == ["2", "mine.txt"]


@pytest.mark.parametrize(
    ("scan", "simulated", "mapped"),
    [
        ("raster", {"n_samples": 20000, "slope": 2, "knee_hz": 0.5}, {"pixel_size_arcmin": 5}),
        ("spin", {"n_samples": 12000}, {"nside": 4, "stokes": "IQU"}),
        ("camera", {"n_samples": 5000, "camera_side": 3, "source_peak": 10}, {"pixel_size_arcmin": 2}),
    ],
)
def test_sigma_from_few_solves_is_within_five_per_cent_of_the_exact_one(scan, simulated, mapped, monkeypatch):
    found = []

    def both(system, sky, means, *_):
        found.extend([errors.sampled_variances(system, sky, means)[0], errors.exact_variances(system, sky, means)])
        return None, None, ""

    monkeypatch.setattr(errors, "parameter_sigma", both)
    jointmap.make_map(jointmap.simulate(scan, **simulated)[0], **mapped, checks=False)
    for sampled, exact in zip(*found, strict=True):
        assert rms(np.sqrt(sampled / exact) - 1) < 0.05


@pytest.mark.parametrize(
    ("scan", "simulated", "mapped", "most"),
    [
        ("camera", {"source_peak": 10}, {"pixel_size_arcmin": 1}, 300),
        ("raster", {}, {"pixel_size_arcmin": 3}, 200),
        ("spin", {"n_samples": 2**18}, {"nside": 16, "stokes": "IQU"}, 100),
    ],
)
def test_the_default_run_takes_few_iterations(scan, simulated, mapped, most):
    result = jointmap.make_map(jointmap.simulate(scan, **simulated)[0], **mapped, threads=1)
    assert result.warnings == []
    assert result.summary["solver_iterations"] <= most


@pytest.mark.parametrize(("scan", "flag"), [("raster", "--pixel-size 5"), ("spin", "--nside 8")])
def test_pixels_are_chosen_from_the_scan_and_named(scan, flag):
    result = jointmap.make_map(jointmap.simulate(scan, n_samples=30000)[0], **QUICK)
    assert result.warnings == []
    assert flag in result.notes[0]
    assert np.median(result.hits[result.hits > 0]) > 20


def test_a_strong_atmosphere_leaks_no_gradient_into_the_null_map():
    streams, _ = jointmap.simulate("camera", camera_side=8, n_samples=6000, signal_to_noise=0)
    result = jointmap.make_map(streams, pixel_size_arcmin=2)
    # Its gradient is one mode, and so says little. What is left is many, and must be like the map's own noise.
    inside = result.hits > np.median(result.hits[result.hits > 0]) / 2  # an edge's pixels may be in one half alone
    null, noise = (rms(np.diff(np.where(inside, values, np.nan), 2)) for values in (result.null, result.map))
    assert null == pytest.approx(noise, rel=0.15)
    assert result.summary["checks"]["null_map"]["chi2_per_dof"] == pytest.approx(1, abs=0.2)
    assert np.nanstd(result.null / result.sigma) < 3
    assert result.warnings == []
