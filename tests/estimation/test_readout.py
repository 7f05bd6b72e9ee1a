"""Filters and delays between the detector and the file."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal
from support import QUICK, kept, red_noise, rms, small_array, waves, with_signal

from jointmap import InputError, Timestream, load_map, make_map
from jointmap._paper.camera import pixel_means
from jointmap._simulation.scans import raster_scan


def ac_coupled(sky, pole_hz):
    coefficients = signal.butter(1, pole_hz, "highpass", fs=20)
    return [with_signal(s, 100 + signal.lfilter(*coefficients, s.signal)) for s in small_array(sky, 4)]


def test_a_high_pass_is_found_and_undone_and_no_lag_is_invented():
    streams = ac_coupled(sky := waves(), 0.15)
    result = make_map(streams, pixel_size_arcmin=5, **QUICK)
    assert result.summary["instrument"] == ["high-pass"]
    assert result.detectors["high_pass_hz"] == pytest.approx(0.15, rel=0.1)
    assert kept(result, sky) == pytest.approx(1, abs=0.03)
    assert kept(make_map(streams, pixel_size_arcmin=5, instrument="none", **QUICK), sky) < 0.9


def test_a_high_pass_that_is_given_is_undone_and_stored(tmp_path):
    streams, settings = ac_coupled(sky := waves(0.5), 0.15), {"pixel_size_arcmin": 5, "instrument": "none", **QUICK}
    result = make_map(streams, high_pass_hz=0.15, **settings)
    assert kept(result, sky) == pytest.approx(1, abs=0.05)
    result.write(tmp_path, report=False)
    assert load_map(tmp_path).detectors["high_pass_hz"] == pytest.approx(0.15)
    again = make_map(streams, detectors=tmp_path / "detectors.csv", **settings)
    np.testing.assert_allclose(again.map, result.map, atol=1e-6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"high_pass_hz": 8}, "high-pass at 8 Hz leaves no sky"),
        ({"high_pass_hz": -1}, "positive"),
        ({"detectors": {"detector": ["d0", "d1"], "high_pass_hz": [0.1, -0.1]}}, "d1 .* negative"),
    ],
)
def test_a_bad_pole_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        make_map(small_array(waves(), 2, n=500), pixel_size_arcmin=5, **settings)


def test_a_low_pass_loses_no_sky_and_raises_no_alarm():
    streams, sections = small_array(sky := waves(), 4), signal.butter(4, 6, fs=20, output="sos")
    plain = make_map(streams, pixel_size_arcmin=5)
    result = make_map([with_signal(s, signal.sosfiltfilt(sections, s.signal)) for s in streams], pixel_size_arcmin=5)
    assert result.warnings == []
    assert kept(result, sky) == pytest.approx(1, abs=0.02)
    assert rms(result.sigma) == pytest.approx(rms(plain.sigma), rel=0.2)


def test_a_delay_behind_a_wave_plate_turns_the_angle_until_it_is_given():
    n, lag_s, turn_hz = 20000, 0.01, 1.1
    t, (lon, lat) = np.arange(n) / 20, raster_scan(n, 1.6, (40.0, 20.0), 160.3)
    seen = waves()(np.interp(t - lag_s, t, lon), np.interp(t - lag_s, t, lat))
    values = seen * np.cos(8 * np.pi * turn_hz * (t - lag_s)) + red_noise(n, np.random.default_rng(0))
    stream = Timestream(values, time_s=t, lon_deg=lon, lat_deg=lat, psi_rad=4 * np.pi * turn_hz * t, detector="a")

    def angle_deg(**settings):
        result = make_map(stream, pixel_size_arcmin=8, stokes="IQU", instrument="none", **QUICK | settings)
        q, u = np.nansum(result.map[1:] * pixel_means(result, waves()), axis=(1, 2))
        return np.degrees(np.arctan2(u, q)) / 2, any("No delay of the signal" in note for note in result.notes)

    assert angle_deg() == (pytest.approx(720 * turn_hz * lag_s, abs=0.5), True)
    assert angle_deg(detectors={"detector": ["a"], "lag_s": [lag_s]}) == (pytest.approx(0, abs=0.5), False)


def test_a_railed_detector_is_named():
    streams = small_array(waves(), 3)
    streams[1] = replace(streams[1], signal=np.minimum(streams[1].signal, np.quantile(streams[1].signal, 0.97)))
    result = make_map(streams, pixel_size_arcmin=5, **QUICK)
    assert any("samples of d1 are clipped" in warning for warning in result.warnings)
