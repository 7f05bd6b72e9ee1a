"""Az and el, and moving targets, against astropy."""

import socket
from dataclasses import replace

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import AltAz, EarthLocation, SkyCoord, get_body
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from astropy.utils import iers
from support import QUICK

import jointmap
from jointmap._model.located import on_the_sky
from jointmap._settings import BODIES
from jointmap._simulation.scans import raster_scan
from jointmap._sky.observer import body_direction
from jointmap._sky.sphere import lon_lat_deg

SITE = (-67.7877, -22.9586, 5190.0)
LOCATION = EarthLocation.from_geodetic(*SITE)
NOON_S = 1718987400.0  # at the site, on 21 June 2024


@pytest.fixture(autouse=True)
def offline(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("the network was used"))
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        yield


def frame(unix_s, location=LOCATION):
    # astropy's own Unix time stretches the day of a leap second, and a computer's does not.
    return AltAz(obstime=Time((1e6 * np.asarray(unix_s)).astype("M8[us]")), location=location)


def in_icrs(az, el, unix_s, location=LOCATION):
    return SkyCoord(az, el, unit="deg", frame=frame(unix_s, location)).icrs


def body_az_el(body, unix_s):
    """Found at a few times, since astropy is slow."""
    knots = np.linspace(unix_s[0], unix_s[-1], 30)
    seen = get_body(body, Time(knots, format="unix"), LOCATION).transform_to(frame(knots))
    return [np.polynomial.Polynomial.fit(knots, np.unwrap(x.deg, period=360), 8)(unix_s) for x in (seen.az, seen.alt)]


@pytest.mark.parametrize("site", [SITE, (139.3, -89.99, 2835.0), (9.245, 39.493, 650.0)])
def test_positions_and_angles_are_astropys(site):
    rng, location = np.random.default_rng(0), EarthLocation.from_geodetic(*site)
    times = np.append(rng.uniform(6e8, 1.7e9, 150), 1483228800 + rng.uniform(-400, 400, 50))  # and a leap second
    az, el, psi = rng.uniform([0, 2, 0], [360, 89, 3], (200, 3)).T
    stream = jointmap.Timestream(el, time_s=times, absolute_time=True, az_deg=az, el_deg=el, psi_rad=psi)
    (found,), truth = on_the_sky([stream], site, True), in_icrs(az, el, times, location)
    assert SkyCoord(found.lon_deg[:], found.lat_deg[:], unit="deg").separation(truth).arcsec.max() < 0.1
    parallactic = truth.position_angle(in_icrs(az, el + 0.01, times, location)).rad
    assert np.abs(np.sin(found.psi_rad[:] - (psi - parallactic))).max() < 1e-3


@pytest.mark.parametrize("body", BODIES)
def test_bodies_are_where_astropy_sees_them(body):
    seen = get_body(body, Time(NOON_S, format="unix"), LOCATION).transform_to(frame(NOON_S))
    found = SkyCoord(*lon_lat_deg(body_direction(body, SITE, NOON_S)), unit="deg")
    assert found.separation(in_icrs(seen.az.deg, seen.alt.deg, NOON_S)).arcsec < 0.5


def scan_of(body, n=12000):
    """A raster in az and el that follows the body, which is a Gaussian of 6 arcmin sigma."""
    times = NOON_S + np.arange(n) / 5
    (az, el), (x, y) = body_az_el(body, times), raster_scan(n, 1.0, (0.0, 0.0))
    x = (x + 180) % 360 - 180
    signal = 30 * np.exp(-(x**2 + y**2) / 0.02) + np.random.default_rng(0).normal(size=n)
    return {"time": times, "az": az + x / np.cos(np.radians(el + y)), "el": el + y, "signal": signal}, x, y


def centre_arcsec(result):
    rows, columns = np.nonzero(result.map > 0.3 * np.nanmax(result.map))
    lon, lat = result.wcs.wcs_pix2world(columns, rows, 0)
    assert np.nanmax(result.map) > 25
    return 3600 * np.hypot(
        *np.average([(lon + 180) % 360 - 180, lat], 1, (result.map[rows, columns] - 0.3 * np.nanmax(result.map)))
    )


def test_the_moon_is_tracked_from_the_site_in_the_file(run):
    table = Table(scan_of("moon")[0])
    table.meta |= {
        f"OBSGEO-{axis}": value.to_value(units.m) for axis, value in zip("XYZ", LOCATION.geocentric, strict=True)
    }
    table.write("moon.fits")
    status, printed = run("map", "moon.fits", "--track=Moon", "--pixel-size=3", "--no-errors", "--no-report", "--out=m")
    assert status == 0
    assert "refraction" in printed
    assert "warning" not in printed
    assert centre_arcsec(jointmap.load_map("m")) < 8
    assert fits.getheader("m/map.fits")["TRACKED"] == "Moon"


def test_a_table_of_positions_serves_and_offsets_map_as_they_are(run):
    columns, x, y = scan_of("jupiter")
    Table(columns).write("scan.csv")
    knots = columns["time"][0] + np.arange(-1, 10) * 300
    places = in_icrs(*body_az_el("jupiter", knots), knots)
    Table({"utc": Time(knots, format="unix").isot, "ra": places.ra.deg, "dec": places.dec.deg}).write("target.csv")
    words = ["--site", ",".join(map(str, SITE)), "--pixel-size=3", "--no-errors", "--no-report"]
    assert run("map", "scan.csv", "--track=target.csv", *words, "--out=m")[0] == 0
    assert centre_arcsec(jointmap.load_map("m")) < 8

    Table({"lon": x, "lat": y, "signal": columns["signal"]}).write("offsets.csv")
    for track in (None, "sun"):
        result = jointmap.make_map(jointmap.read_timestreams("offsets.csv"), pixel_size_arcmin=3, track=track, **QUICK)
        assert result.warnings == []
        assert centre_arcsec(result) < 8


def test_a_wrong_clock_is_suspected():
    columns = scan_of("sun", 6000)[0]
    stream = jointmap.Timestream(columns["signal"], time_s=columns["time"], az_deg=columns["az"], el_deg=columns["el"])
    late = replace(stream, time_s=stream.time_s + 4 * 3600, absolute_time=True)
    result = jointmap.make_map(late, site=SITE, track="sun", pixel_size_arcmin=15, **QUICK)
    assert any("time zone" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("start_s", "words", "cause"),
    [
        (NOON_S, [], "Give --site"),
        (0, ["--site=10,40,0"], "absolute times"),
        (NOON_S, ["--site=10,140,0"], "not on the Earth"),
        (NOON_S, ["--site=10,40,0", "--track=vulcan"], "unknown body 'vulcan'"),
        (NOON_S, ["--site=10,40,0", "--track=absent.csv"], "absent.csv"),
        (NOON_S + 9999, ["--site=10,40,0", "--track=target.csv"], "covers the times"),
    ],
)
def test_bad_input_is_named(run, start_s, words, cause):
    n = np.arange(500)
    Table({"time": start_s + n, "az": 100 + np.sin(n), "el": 40 + np.cos(0.3 * n), "signal": np.sin(n**2)}).write(
        "a.csv"
    )
    Table({"time": NOON_S + np.array([0, 600]), "ra": [100.0, 100.1], "dec": [20.0, 20.0]}).write("target.csv")
    status, printed = run("map", "a.csv", "--pixel-size=20", *words, "--out=m")
    assert status == 2
    assert cause in printed
