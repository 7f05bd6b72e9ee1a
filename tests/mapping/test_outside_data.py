"""Real observations, real skies, and files that TOAST and litebird_sim wrote. See docs/your-data.md."""

import json
import tarfile

import healpy as hp
import numpy as np
import pytest
from support import QUICK, all_sky, blob, centred, on_patch, pull, red_noise, rms, survey, with_signal

from jointmap import Timestream, calibrate, estimate_spectrum, make_map, read_timestreams
from jointmap._readers.tables import read_d_ell
from jointmap._validation.real import ic443_scores


@pytest.fixture(scope="module")
def ic443(outside_data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ic443")
    with tarfile.open(outside_data / "srt_3c157/subscans.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    streams = read_timestreams(folder, columns="lon=raj2000,lat=decj2000,signal=Ch0,signal=Ch1,good=flag_track")
    return lambda *names: [stream for stream in streams if stream.detector in names]


@pytest.mark.parametrize(
    ("channels", "source", "off_rms"), [(["Ch0"], 6.1, 0.29), (["Ch1"], 6.55, 0.39), (["Ch0", "Ch1"], 6.33, 0.29)]
)
def test_ic443(ic443, channels, source, off_rms):
    result = make_map(ic443(*channels), pixel_size_arcmin=1.5, **QUICK)
    found = ic443_scores(result)
    assert result.converged
    assert len(result.summary["observations"]) <= 2  # of 302 files
    assert found[0] == pytest.approx(source, abs=0.3)
    assert found[1] <= off_rms
    assert found[2] <= 0.14
    if channels == ["Ch0"]:
        sky = blob(5, 0.15, (94.0, 22.8))
        added = [with_signal(s, s.signal[:] + sky(s.lon_deg[:], s.lat_deg[:])) for s in ic443("Ch0")]
        change, truth = (make_map(added, pixel_size_arcmin=1.5, **QUICK).map - result.map, on_patch(result, sky))
        assert np.nansum(change * truth) / np.nansum(truth**2) == pytest.approx(1, abs=0.03)


def test_ic443_with_nearest_pointing_is_kept_with_a_warning(ic443):
    result = make_map(ic443("Ch0"), pixel_size_arcmin=1.5, interpolation="nearest", **QUICK)
    assert ic443_scores(result)[0] == pytest.approx(6.1, abs=0.3)
    assert any("Use --interpolation bilinear" in warning for warning in result.warnings)


@pytest.mark.parametrize("name", ["toast/hwp.h5", "toast/flac.h5", "litebird/plain.h5"])
def test_the_peers_files(outside_data, name):
    path, settings = outside_data / name, {"nside": 8, "stokes": "IQU", "interpolation": "nearest"}
    sky = hp.read_map(path.with_name("input_sky.fits"), field=None)
    result = make_map(read_timestreams(path), **settings)
    noiseless = make_map(read_timestreams(path, columns="signal=sky"), **settings, **QUICK)
    for found in (result, noiseless):
        found.map[0] += np.nanmean(sky[0] - found.map[0])
    assert np.nanmax(np.abs(noiseless.map - sky)) < 1e-9
    assert [rms(row) for row in (result.map - sky) / result.sigma] == pytest.approx([1] * 3, abs=0.15)
    assert result.summary["flagged"]["flagged in the input"] == 300 + 20 + 2 * 100
    truth = json.loads(path.with_name("truth.json").read_text())["dets"]
    for row in result.summary["noise_fit"]:
        for key, value in truth[row["detector"]].items():
            if (key := key.replace("net_K_rts", "net")) in row:
                assert abs(row[key] - value) < 3 * row[f"{key}_sigma"], key


@pytest.mark.parametrize("white", [0.02, 0.3, 3.0])
def test_a_gain_comes_back_from_the_wmap_sky(outside_data, white):
    sky_k = 1e-3 * hp.read_map(next(outside_data.glob("sky/wmap_band*"))).astype(float)
    result = calibrate(survey(sky_k, white, n=100_000), mask=next(outside_data.glob("sky/*mask*")))
    assert abs(pull(result)) < 2.5
    assert result.gains["gain_sigma"] < 0.01 * result.gains["gain"]


def test_bandpowers_of_a_sky_with_plancks_spectrum(outside_data):
    d_ell = read_d_ell(next(outside_data.glob("sky/COM_Power*")))
    assert d_ell[2] == 1016.73
    rng, ell, (lon, lat, _) = np.random.default_rng(0), np.arange(24), all_sky(40000)
    alm = hp.map2alm(rng.normal(size=12288) * np.sqrt(12288 / 4 / np.pi), 23, iter=0)
    sky = hp.alm2map(hp.almxfl(alm, np.sqrt(2 * np.pi * d_ell[:24] / np.maximum(ell * (ell + 1), 1))), 8)
    pixels = hp.ang2pix(8, lon, lat, lonlat=True)
    mapped = make_map(Timestream(sky[pixels] + 100 * red_noise(40000, rng), pixel=pixels), nside=8, **QUICK)
    found = estimate_spectrum(mapped, bins=[2, 10, 17, 24])
    bands = found.bandpowers
    expected = [d_ell[low:high].mean() for low, high in zip(bands["l_lo"], bands["l_hi"], strict=True)]
    assert np.all(np.abs(bands["d_ell"] - expected) < 3 * bands["d_ell_sigma"])
    assert rms(centred(found.wiener - sky) / found.wiener_sigma) == pytest.approx(1, abs=0.15)


def solar_disk(lon, lat, values, centre):
    distance_arcmin = 60 * np.hypot(lon - centre[0], lat - centre[1])
    return np.nanmedian(values[distance_arcmin < 9]) - np.nanmedian(values[distance_arcmin > 28])


def sun(outside_data, name):
    """The map, its disk over that of the raw samples, and each channel's NET over that of blank sky."""
    column = "ch2" if name.startswith("sun") else "signal"
    streams = read_timestreams(outside_data / f"sun/{name}.csv.gz", columns={"signal": column})
    result = make_map(streams, pixel_size_arcmin=2, errors=False)
    lon, lat, signal = (np.asarray(getattr(streams[0], key)) for key in ("lon_deg", "lat_deg", "signal"))
    on_disk = signal > np.percentile(signal, [5, 95]).mean()
    centre, nets = (lon[on_disk].mean(), lat[on_disk].mean()), []
    for stream, row in zip(streams, result.summary["noise_fit"], strict=True):
        blank = np.hypot(stream.lon_deg[1:-1] - centre[0], stream.lat_deg[1:-1] - centre[1]) > 0.5
        interval_s = np.median(np.diff(stream.time_s[:]))
        nets.append(row["net"] / np.std(np.diff(stream.signal[:], 2)[blank]) * np.sqrt(6 / interval_s))
    mapped = solar_disk(*result.wcs.wcs_pix2world(*np.indices(result.map.shape)[::-1], 0), result.map, centre)
    return result, mapped / solar_disk(lon, lat, signal, centre), np.array(nets)


@pytest.mark.parametrize("name", ["sun2017", "sun1999", "beams2017", "beams1999"])
def test_the_sun_keeps_its_disk(outside_data, name):
    """Data: Solar Submillimeter Telescope, CRAAM/Mackenzie and CASLEO."""
    result, disk, nets = sun(outside_data, name)
    assert disk == pytest.approx(1, abs=0.03)
    assert result.summary["solver_iterations"] < 1500
    assert np.all((nets > 1 / 1.5) & (nets < 1.5)), nets
    assert result.warnings == []


def test_without_the_cures_the_check_fires_on_the_sun(outside_data, no_cures):
    result, disk, _ = sun(outside_data, "sun2017")
    assert any("Signal was lost" in warning for warning in result.warnings)
    assert disk == pytest.approx(1, abs=0.05)
