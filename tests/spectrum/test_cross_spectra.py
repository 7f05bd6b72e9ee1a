"""Pseudo-spectra, on skies that healpy makes."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from support import ROOT, rms, split_result

import jointmap
from jointmap._sky.healpix import Healpix
from jointmap._sky.patch import Patch
from jointmap._spectrum import harmonics
from jointmap._spectrum.signal import Smoothing, pixel_window

KEYS = ["d_ell", *(f"d_ell_{pair}" for pair in ("ee", "bb", "te", "tb", "eb"))]


def c_ell(d_ell, l_max):
    """In healpy's order, for D_l in ours that does not change with l."""
    ell = np.arange(l_max + 1.0)
    tt, ee, bb, te, tb, eb = np.outer(d_ell, (ell > 1) * 2 * np.pi / np.maximum(ell * (ell + 1), 1))
    return [tt, ee, bb, te, eb, tb]


def sphere_sky(d_ell, nside, seed, l_max=None, fwhm_deg=0.0):
    np.random.seed(seed)  # noqa: NPY002 (healpy's generator)
    return hp.synfast(c_ell(d_ell, l_max or 3 * nside - 1), nside, new=True, fwhm=np.radians(fwhm_deg))


def pulls(found, d_ell):
    return np.array(
        [(found.bandpowers[k] - d) / found.bandpowers[f"{k}_sigma"] for k, d in zip(KEYS, d_ell, strict=True)]
    )


def test_bandpowers_are_namasters():
    """tests/data/peers/write_with_namaster.py made the file."""
    stored = np.load(ROOT / "tests/data/peers/namaster.npz")
    result = split_result(Healpix(16), stored["splits"].astype(float), np.ones(3072))
    found = jointmap.estimate_spectrum(result, bins=stored["edges"], mask=stored["mask"], beam_fwhm_arcmin=180)
    assert found.summary["method"] == "cross-spectra of 2 splits"
    assert np.abs(pulls(found, stored["d_ell"])[:, :-1]).max() < 0.05


def test_a_cut_sky_of_pure_e_gives_honest_errors_and_no_b(monkeypatch):
    monkeypatch.setattr(harmonics, "_MOST_SIMULATIONS", 40)
    nside, d_ell, rng = 32, [100, 4, 0, 10, 0, 0], np.random.default_rng(0)
    lon, lat = hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)
    mask, hits = np.clip((np.abs(lat) - 15) / 10, 0, 1), 30 + 25 * np.cos(np.radians(lon))
    found = []
    for seed in range(12):
        splits = sphere_sky(d_ell, nside, seed, fwhm_deg=3) + 2 * rng.normal(size=(2, 3, len(hits))) / np.sqrt(hits)
        result = split_result(Healpix(nside), splits, hits)
        found.append(
            pulls(jointmap.estimate_spectrum(result, mask=mask, beam_fwhm_arcmin=180, bins=range(8, 65, 8)), d_ell)
        )
    assert np.mean(found) == pytest.approx(0, abs=0.15)
    assert rms(np.array(found)) == pytest.approx(1, abs=0.1)
    assert np.mean(np.array(found)[:, 2]) == pytest.approx(0, abs=0.35)


@pytest.mark.parametrize("lat_deg", [-30, 88])
def test_a_patch_has_the_spheres_spectra_and_signs(lat_deg, monkeypatch):
    import ducc0

    monkeypatch.setattr(harmonics, "_MOST_SIMULATIONS", 24)
    d_ell, l_max, patch = [100, 40, 20, 40, 15, -12], 700, Patch(40, lat_deg, 12, 101, 121)
    np.random.seed(1)  # noqa: NPY002
    alm = hp.synalm(c_ell(d_ell, l_max), l_max, new=True)
    lon, lat = patch.centres_deg(np.arange(101 * 121))
    plan = {"loc": np.radians([90 - lat, lon]).T.copy(), "lmax": l_max, "epsilon": 1e-5}
    sky = np.vstack([ducc0.sht.synthesis_general(alm=a, spin=s, **plan) for a, s in ((alm[:1], 0), (alm[1:], 2))])
    splits = (sky + np.random.default_rng(0).normal(size=(3, *sky.shape))).reshape(3, 3, *patch.shape)
    found = jointmap.estimate_spectrum(split_result(patch, splits, np.ones(patch.shape)), bins=range(100, 601, 100))
    assert rms(pulls(found, d_ell)) == pytest.approx(1, abs=0.4), pulls(found, d_ell).round(1)
    assert np.abs(pulls(found, d_ell).sum(axis=1)).max() < 3.5 * np.sqrt(5)
    assert np.all(np.sign(d_ell) * pulls(found, np.zeros(6)).mean(axis=1) > 3)


def test_the_pixel_window_is_that_of_averaging_finer_pixels():
    np.random.seed(0)  # noqa: NPY002
    alm = hp.synalm(np.ones(65))
    coarse = hp.ud_grade(hp.alm2map(alm, 512), 32)
    ratio = hp.alm2cl(hp.map2alm(coarse, 64), alm)[56:].sum() / hp.alm2cl(alm)[56:].sum()
    assert ratio == pytest.approx(pixel_window(Healpix(32), 64)[56:].mean(), abs=0.004)


def test_the_window_of_a_bilinear_map_is_what_mapping_does_to_a_sky():
    np.random.seed(0)  # noqa: NPY002
    alm, grid, rng = hp.synalm(np.ones(33)), Healpix(16), np.random.default_rng(0)
    lon, lat = rng.uniform(0, 360, 100000), np.degrees(np.arcsin(rng.uniform(-1, 1, 100000)))
    signal = hp.get_interp_val(hp.alm2map(alm, 256), lon, lat, lonlat=True) + rng.normal(size=len(lon))
    stream = jointmap.Timestream(signal, lon_deg=lon, lat_deg=lat)
    found = jointmap.make_map(stream, nside=16, errors=False, checks=False).map
    ratio = hp.alm2cl(hp.map2alm(found, 32), alm)[26:].sum() / hp.alm2cl(alm)[26:].sum()
    assert ratio == pytest.approx(Smoothing(0, True, True).transfer(grid, 32)[26:].mean(), abs=0.01)
    assert ratio > pixel_window(grid, 32)[26:].mean() + 0.015


def test_a_mask_that_changes_from_pixel_to_pixel_hardly_biases_a_white_sky(monkeypatch):
    monkeypatch.setattr(harmonics, "_MOST_SIMULATIONS", 8)
    rng, ell, ratios = np.random.default_rng(0), np.arange(24, 60), []
    for _ in range(6):
        sky = rng.normal(size=12288)
        result = split_result(Healpix(32), np.array([sky, sky]), np.ones(12288))
        found = jointmap.estimate_spectrum(result, mask=rng.random(12288) ** 2, bins=range(24, 61, 4), method="splits")
        ratios.append(found.bandpowers["d_ell"].mean() / np.mean(ell * (ell + 1) / (2 * np.pi) * 4 * np.pi / 12288))
    assert np.mean(ratios) == pytest.approx(1, abs=0.08)  # the modes past l_max alone would add 28%


def test_a_steep_spectrum_does_not_leak_from_a_patchs_edge(monkeypatch):
    monkeypatch.setattr(harmonics, "_MOST_SIMULATIONS", 8)
    patch, side, ratios = Patch(40, 0, 4, 64, 64), 512, []
    ell = (
        2 * np.pi / patch.pixel_rad * np.hypot(*np.meshgrid(np.fft.fftfreq(side), np.fft.rfftfreq(side), indexing="ij"))
    )
    edges, ell = np.arange(800, 2001, 400), np.maximum(ell, 30)
    for seed in range(6):
        white = np.fft.rfft2(np.random.default_rng(seed).normal(size=(side, side)))
        sky = np.fft.irfft2(white * ell**-2.5 / patch.pixel_rad)[:64, :64] * 1e6
        result = split_result(patch, np.array([sky, sky]), np.ones(patch.shape))
        found = jointmap.estimate_spectrum(result, bins=edges, method="splits").bandpowers["d_ell"]
        ratios.append(found / [np.mean(1e12 * np.arange(a, a + 400.0) ** -3) / (2 * np.pi) for a in edges[:-1]])
    assert rms(np.array(ratios) - 1) < 0.25  # a sharp edge gives twenty times the power


@pytest.fixture(scope="module")
def polarised():
    stream, _ = jointmap.simulate("spin", n_samples=30000, signal_to_noise=0)
    sky = sphere_sky([1, 0.3, 0, 0, 0, 0], 8, 0, l_max=16)
    i, q, u = sky[:, hp.ang2pix(8, stream.lon_deg, stream.lat_deg, lonlat=True)]
    psi = 0.7 * np.arange(len(i))
    stream = replace(stream, psi_rad=psi, signal=stream.signal + i + q * np.cos(2 * psi) + u * np.sin(2 * psi))
    return jointmap.make_map(
        stream, nside=8, stokes="IQU", interpolation="nearest", splits=2, segment_s=200, errors=False, checks=False
    )


def test_small_maps_have_polarisation_with_or_without_splits(polarised):
    with_splits = jointmap.estimate_spectrum(polarised, bins=[4, 10, 17])
    without = jointmap.estimate_spectrum(replace(polarised, splits=()), bins=[4, 10, 17])
    assert with_splits.summary["method"] == "exact likelihood for TT, and cross-spectra of 2 splits for polarisation"
    assert "simulated noise" in without.summary["method"]
    for found in (with_splits, without):
        assert np.abs(pulls(found, [1, 0.3, 0, 0, 0, 0])).max() < 3.5
    np.testing.assert_allclose(without.bandpowers["d_ell_ee"], with_splits.bandpowers["d_ell_ee"], rtol=0.1)


@pytest.mark.parametrize(
    ("changes", "options", "cause"),
    [
        ({}, {"mask": np.ones(3072)}, "wrong size: nside 16, where the map has nside 8"),
        ({}, {"mask": np.full(768, 2.0)}, "from 0 to 1"),
        ({}, {"mask": np.zeros(768)}, "too few"),
        ({"splits": (), "_model": None}, {}, "Add --splits 2"),
        ({"splits": ()}, {"method": "splits"}, "Add --splits 2"),
    ],
)
def test_bad_input_is_named(polarised, changes, options, cause):
    with pytest.raises(jointmap.InputError, match=cause):
        jointmap.estimate_spectrum(replace(polarised, **changes), **options)


def test_a_mask_in_another_frame_is_turned(polarised, run, tmp_path):
    polarised.write(tmp_path / "map", report=False)
    hp.write_map(tmp_path / "mask.fits", 1.0 * (hp.pix2vec(8, np.arange(768))[2] > 0), coord="G", nest=False)
    status, printed = run(
        "spectrum", tmp_path / "map", "--mask", tmp_path / "mask.fits", "--method=splits", "--out", tmp_path / "s"
    )
    assert status == 0
    assert "Method: cross-spectra of 2 splits" in printed
    galactic_z = hp.Rotator(coord="EG")(*hp.pix2vec(8, np.arange(768)))[2]
    weights = hp.read_map(tmp_path / "s/weights.fits")
    assert weights[galactic_z > 0.2].mean() > 0.95
    assert not weights[galactic_z < -0.2].any()
    assert "BB" in (tmp_path / "s/report.html").read_text()
    assert (tmp_path / "s/bandpowers.png").exists()
