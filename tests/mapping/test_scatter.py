"""Errors and warnings where the data are not as the noise model has them."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, map_coordinates
from support import blob, knee_table, raster, red_noise, rms, small_array, warned, waves, with_signal

from jointmap import Timestream, make_map
from jointmap._mapping.remarks import HIDDEN_NOISE
from jointmap._simulation.scans import raster_scan


def was_widened(result):
    return any("widened" in note for note in result.notes)


def test_sigma_is_widened_under_clouds_that_the_scan_sees_again_and_again():
    """Each stays put for an eighth of the time. So it repeats from row to row, which no spectrum in time can say."""
    n, pulls = 32000, []
    lon, lat = np.tile(raster_scan(n // 8, 1.6, (40.0, 0.0), 80.3), 8)
    for seed in range(4):
        rng = np.random.default_rng(seed)
        clouds = gaussian_filter(rng.normal(size=(8, 100, 100)), (0, 5, 5))
        seen = map_coordinates(
            clouds / clouds.std(), [np.arange(n) // (n // 8), 50 * (lon - 39), 50 * (lat + 1)], order=1
        )
        stream = Timestream(0.5 * seen + rng.normal(size=n), lon_deg=lon, lat_deg=lat)
        result = make_map(stream, pixel_size_arcmin=6)
        assert was_widened(result)
        pulls.append(rms(result.map / result.sigma))
    assert rms(np.array(pulls)) == pytest.approx(1, abs=0.2)


def test_sound_data_are_not_widened_and_all_their_parts_agree():
    result = make_map(small_array(waves(), 4, atmosphere=1.0), pixel_size_arcmin=5)
    parts = result.summary["checks"]["null_map"]["parts"]
    assert set(parts) == {"halves", "detectors", "scan directions"}
    assert [own["chi2_per_dof"] for own in parts.values()] == pytest.approx([1, 1, 1], abs=0.3)
    assert (result.warnings, was_widened(result), HIDDEN_NOISE in result.notes) == ([], False, False)


@pytest.mark.parametrize("part", ["detectors", "scan directions"])
def test_the_parts_that_disagree_are_named(part):
    """With the noise given. An estimated spectrum would take up most of a difference that fills the field."""
    streams = small_array(waves(1.0), 4)
    for d, stream in enumerate(streams):
        other_sky = 0.5 * (-1) ** d * waves(1.0, 0.2)(stream.lon_deg + 3, stream.lat_deg)
        late = np.roll(stream.signal, 6)
        streams[d] = with_signal(stream, stream.signal + other_sky if part == "detectors" else late)
    result = make_map(streams, pixel_size_arcmin=5, instrument="none", noise=knee_table(0.005, 1.5, 20))
    assert warned(result, f"The {part} disagree")


def test_slow_noise_on_a_scan_that_never_comes_back_is_in_sigma():
    n, pulls = 4000, []
    for seed in range(20):
        noise = red_noise(n, np.random.default_rng(seed), 0.05, 2)
        result = make_map(
            Timestream(noise, lon_deg=np.linspace(40, 44, n), lat_deg=np.zeros(n)), pixel_size_arcmin=2, checks=False
        )
        assert HIDDEN_NOISE in result.notes
        pulls.append(rms(result.map / result.sigma))
    assert 0.5 < rms(np.array(pulls)) < 2  # it is extrapolated over two decades


def test_the_errors_of_q_and_u_on_a_planet_are_near_their_scatter():
    """The planet's misfit is thousands of times the noise, and must neither swell them nor spoil the nulls."""
    pulls = []
    for seed in range(3):
        stream = raster(blob(3000, 0.12), seed=seed, knee=0.001)
        plate = 0.3 * np.arange(len(stream.signal))
        result = make_map(
            with_signal(stream, stream.signal, psi_rad=2 * plate, hwp_rad=plate), pixel_size_arcmin=8, stokes="IQU"
        )
        pulls.append(rms((result.map / result.sigma)[1:, result.map[0] > 300]))
    assert 0.25 < rms(pulls) < 1.3
