import healpy as hp
import numpy as np
import pytest
from astropy.wcs import WCS
from support import QUICK, all_sky, rms

import jointmap
from jointmap._sky.dipole import Dipole, earth_velocity_km_s
from jointmap._sky.healpix import Healpix
from jointmap._sky.patch import Patch
from jointmap._sky.sphere import rotation


@pytest.mark.parametrize("nside", [1, 2, 3, 16, 1024])
def test_healpix_pointing_is_healpys(nside):
    rng = np.random.default_rng(nside)
    lon = rng.uniform(-400, 400, 4000)
    lat = np.concatenate(
        [rng.uniform(-90, 90, 3000), 90 - rng.random(499) * 90 / nside, rng.random(499) * 90 / nside - 90, [90, -90]]
    )
    grid = Healpix(nside)
    np.testing.assert_array_equal(grid.nearest(lon, lat), hp.ang2pix(nside, lon % 360, lat, lonlat=True))
    index, weight = grid.corners(lon, lat)
    theirs, their_weight = hp.get_interp_weights(nside, lon % 360, lat, lonlat=True)
    np.testing.assert_allclose(
        np.sum(np.sin(index * 1.0) * weight, 1), np.sum(np.sin(theirs) * their_weight, 0), atol=1e-6
    )


@pytest.mark.parametrize("nside", [1, 2, 3, 64, 1000, 8192])
def test_a_direction_on_a_pixels_edge_goes_to_a_pixel_that_touches_it(nside):
    latitudes = [*range(-90, 91, 5), *np.degrees(np.arcsin([2 / 3, -2 / 3]))]
    lon, lat = (x.ravel() for x in np.meshgrid([*np.arange(-360, 721, 7.5), -1e-20], latitudes))
    centres = np.array(hp.pix2vec(nside, Healpix(nside).nearest(lon, lat))).T
    assert np.linalg.norm(centres - hp.ang2vec(lon, lat, lonlat=True), axis=1).max() < hp.max_pixrad(nside)


@pytest.mark.parametrize("centre", [(10.0, 30.0), (359.9, -5.0), (123.0, 90.0), (0.0, -90.0)])
def test_a_patch_agrees_with_wcslib(centre):
    patch = Patch(*centre, 20.0, 9, 11)
    wcs, rng = WCS(patch.wcs_cards("equatorial")), np.random.default_rng(0)
    column, row = rng.uniform(0, 10, 200), rng.uniform(0, 8, 200)
    lon, lat = wcs.wcs_pix2world(column, row, 0)
    np.testing.assert_array_equal(patch.nearest(lon, lat), np.round(row) * 11 + np.round(column))
    index, weight = patch.corners(lon, lat)
    np.testing.assert_allclose(np.sum(index % 11 * weight, 1), column, atol=1e-5)
    np.testing.assert_allclose(np.sum(index // 11 * weight, 1), row, atol=1e-5)
    found = wcs.wcs_world2pix(*patch.centres_deg(np.arange(99)), 0)
    np.testing.assert_allclose(found, np.divmod(np.arange(99), 11)[::-1], atol=1e-7)


@pytest.mark.parametrize(("frame", "letter"), [("equatorial", "C"), ("ecliptic", "E")])
def test_frames_are_healpys(frame, letter):
    np.testing.assert_allclose(rotation("galactic", frame), hp.Rotator(coord=["G", letter]).mat, atol=1e-6)


def test_the_dipole_has_its_amplitude_and_its_relativistic_term():
    stream = jointmap.Timestream(
        np.zeros(3), lon_deg=[264.021, 84.021, 264.021], lat_deg=[48.253, -48.253, -41.747], frame="galactic"
    )
    ahead, behind, across = Dipole().seen_by(stream, slice(0, 3))
    assert (ahead - behind) / 2 == pytest.approx(3362.08e-6, rel=1e-5)
    assert (ahead + behind) / 2 - across == pytest.approx(3362.08e-6**2 / 2.7255, rel=1e-4)


def test_the_earths_velocity_is_astropys():
    from astropy.coordinates import get_body_barycentric_posvel
    from astropy.time import Time

    unix_s = 1.4e9 + np.linspace(0, 3e7, 7)
    tdb = Time(2440587.5, (unix_s + 67.184) / 86400, format="jd", scale="tdb")
    expected = get_body_barycentric_posvel("earth", tdb, "builtin")[1].xyz.to_value("km/s").T
    np.testing.assert_allclose(earth_velocity_km_s(unix_s), expected, atol=1e-4)


def test_bilinear_pointing_turns_a_pure_e_sky_into_no_b_even_at_the_poles():
    import ducc0

    rng, n, lmax, nside = np.random.default_rng(4), 150_000, 4, 16
    alm = np.zeros((2, hp.Alm.getsize(lmax)), complex)
    alm[0, [hp.Alm.getidx(lmax, *lm) for lm in ((2, 2), (3, 2), (4, 1))]] = 1, 0.5j, 0.7
    lon, lat = rng.uniform(0, 360, n), np.degrees(np.arcsin(rng.uniform(-1, 1, n)))
    psi, where = rng.uniform(0, np.pi, n), np.radians([90 - lat, lon]).T.copy()
    q, u = ducc0.sht.synthesis_general(alm=alm, spin=2, lmax=lmax, loc=where, epsilon=1e-9)
    signal = q * np.cos(2 * psi) + u * np.sin(2 * psi) + 1e-3 * rng.normal(size=n)
    stream = jointmap.Timestream(signal, lon_deg=lon, lat_deg=lat, psi_rad=psi)
    found = jointmap.make_map(stream, nside=nside, stokes="IQU", **QUICK).map
    truth = hp.alm2map([0 * alm[0], *alm], nside)
    polar = np.r_[:12, -12:0]
    assert rms((found - truth)[1:, polar]) < 0.03 * rms(truth[1:, polar])
    _, ee, bb, *_ = hp.anafast(found, lmax=8)
    assert bb.sum() < 1e-5 * ee.sum()


def test_the_spinning_scan_reports_its_own_direction_of_motion():
    lon, lat, psi = all_sky(300_000)
    east = (np.diff(lon) + 180) % 360 - 180
    heading = np.arctan2(east * np.cos(np.radians(lat[1:])), -np.diff(lat))
    assert np.median(np.abs(np.sin(heading - psi[1:]))) < 0.03
