"""Many nights, one map: their conditions, their kept models, one grid, and a cap on memory."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from nights import BEAM_ARCMIN, CENTRE_DEG, Nights
from support import QUICK, rms, warned

from jointmap import InputError, Timestream, fit_observations, load_map, make_map
from jointmap._mapping import season as season_module
from jointmap._mapping.observations import by_observation
from jointmap._mapping.prepare import prepare
from jointmap._model.layout import split_streams
from jointmap._model.turning import with_turns
from jointmap._scratch import Scratch
from jointmap._settings import MapSettings
from jointmap._simulation.noise import random_flags
from jointmap._sky.observer import from_horizontal
from jointmap._sky.sphere import local_axes, lon_lat_deg

SEASON, STEADY = Nights(), Nights(worst_transmission=1, pointing_arcmin=0, gains=0, dead=0, samples=1500)
PIXELS = {"pixel_size_arcmin": 1, "threads": 1}
NAMES = [f"2023-11-{day}T22:13:20" for day in range(14, 19)]

pytestmark = pytest.mark.xdist_group("season")


@pytest.fixture(scope="module")
def four_nights():
    return make_map(SEASON.nights(4), **PIXELS, split_by="observation")


def test_each_nights_transmission_and_pointing_are_fitted(four_nights):
    flux, width = SEASON.source(four_nights, range(4))
    assert (flux, width) == (pytest.approx(1, abs=0.03), pytest.approx(1, abs=0.02))
    assert 0.4 < rms(np.concatenate(SEASON.pulls(four_nights, range(4)))) < 1.6
    assert (four_nights.summary["instrument"], four_nights.warnings) == (["gains", "transmission", "pointing"], [])
    table = four_nights.observations
    assert list(table["observation"]) == NAMES[:4] and list(table["detectors"]) == [8] * 4
    assert table["seconds"] == pytest.approx(120) and table["weight"].sum() == pytest.approx(1)
    unfitted = make_map(SEASON.nights(4), **PIXELS, **QUICK, instrument="gains")
    assert SEASON.source(unfitted, range(4))[1] > 1.04


def test_splits_by_observation_take_whole_nights_in_turn(four_nights):
    first, second = four_nights.splits
    assert np.array_equal(first.hits + second.hits, four_nights.hits)
    assert first.hits.sum() == pytest.approx(2 * 8 * 3000, rel=0.01)
    both = (first.hits > 20) & (second.hits > 20)
    noise = rms(np.diff(np.where(both, first.map - second.map, np.nan), 2)) / np.sqrt(6)
    assert noise < 2.5 * np.median(four_nights.sigma_local[both])


def test_splits_by_direction_show_a_lag():
    late = [replace(stream, signal=np.roll(stream.signal, 2)) for stream in STEADY.nights(1)]
    for streams, expected_pixels in ((STEADY.nights(1), 0), (late, 0.75)):  # 2 x 2 samples x 0.29', times 2 / pi
        result = make_map(streams, **PIXELS, **QUICK, instrument="none", split_by="direction")
        peak = np.array(result.wcs.world_to_pixel_values(CENTRE_DEG[0] + 0.018, CENTRE_DEG[1] + 0.008))[::-1]
        near = np.linalg.norm(np.indices(result.map.shape).T - peak, axis=2).T < 4
        heights = [np.nan_to_num(own.map[near] - np.nanmedian(own.map[near]) - 2).clip(0) for own in result.splits]
        centres = [np.average(np.argwhere(near), 0, own) for own in heights]
        assert np.linalg.norm(centres[0] - centres[1]) == pytest.approx(expected_pixels, abs=0.25)


def test_the_table_goes_round_and_the_report_shows_the_season(four_nights, tmp_path):
    four_nights.write(tmp_path)
    assert "The season" in (page := (tmp_path / "report.html").read_text()) and NAMES[3] in page
    assert list(load_map(tmp_path).observations) == list(pd.read_csv(tmp_path / "observations.csv"))
    again = make_map(SEASON.nights(4), **PIXELS, **QUICK, observations=tmp_path / "observations.csv")
    for key in ("transmission", "offset_x_arcmin", "offset_y_arcmin"):
        np.testing.assert_array_equal(again.observations[key], four_nights.observations[key])


def test_a_known_night_sets_the_scale_and_the_origin_and_another_is_left_out():
    (transmission, offset), nothing = SEASON.conditions(0), np.nan
    table = {
        "observation": NAMES[:2], "used": [1, 0], "transmission": [transmission, nothing],
        "offset_x_arcmin": [offset.real, nothing], "offset_y_arcmin": [offset.imag, nothing],
    }  # fmt: skip
    result = make_map(SEASON.nights(3), **PIXELS, **QUICK, observations=table)
    found, (true, missed) = result.observations, SEASON.conditions(2)
    assert list(found["used"]) == [True, False, True] and result.warnings == []
    assert found["transmission"][2] == pytest.approx(true, abs=4 * found["transmission_sigma"][2])
    assert found["offset_x_arcmin"][2] == pytest.approx(missed.real, abs=4 * found["offset_x_arcmin_sigma"][2])


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"observation": ["Monday"], "used": [0]}, "names Monday, and the data have 2023"),
        ({"observation": NAMES[:1] * 2, "used": [1, 1]}, "twice"),
        ({"observation": NAMES[:1], "transmission": [0]}, "not positive"),
        ({"observation": NAMES[:2], "used": [0, 0]}, "leaves all of them out"),
        ({"observation": NAMES[:1], "transmision": [1]}, "needs the column observation, and some of"),
    ],
)
def test_a_wrong_table_is_refused(table, cause):
    with pytest.raises(InputError, match=cause):
        make_map(STEADY.nights(2), observations=table)


def test_on_blank_sky_a_note_says_that_nothing_was_measured():
    result = make_map(replace(STEADY, peak=0).nights(2), **PIXELS, **QUICK)
    assert sum("was not measured" in note for note in result.notes) == 2
    assert list(result.observations["transmission"]) == [1, 1]
    assert np.isnan(result.observations["transmission_sigma"]).all()


def with_planet(stream):
    east, north = (stream.lon_deg - CENTRE_DEG[0]) * 0.927, stream.lat_deg - CENTRE_DEG[1]
    return replace(stream, signal=stream.signal + 500 * 2 ** (-((east + 0.1) ** 2 + (north + 0.09) ** 2) / 0.025**2))


@pytest.mark.parametrize(
    ("spoilt", "reason"),
    [
        (lambda: map(with_planet, STEADY.night(2)), "holds a source that the others do not see"),
        (lambda: replace(STEADY, peak=0).night(2), "does not see the sky that the others see"),
        (lambda: (replace(s, lon_deg=s.lon_deg + 90) for s in STEADY.night(2)), "points at another field"),
    ],
)
def test_a_night_that_contradicts_the_rest_is_named_and_left_out(spoilt, reason):
    result = make_map([*STEADY.nights(2), *spoilt(), *STEADY.night(3)], **PIXELS, **QUICK)
    assert list(result.observations["used"]) == [True, True, False, True]
    assert len(result.warnings) == 1 and warned(result, f"Observation {NAMES[2]} {reason}")
    assert STEADY.source(result, range(3))[0] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(("count", "peak", "beams"), [(4, 100, 1.5), (4, 30, 1.5), (2, 30, -1.2j), (5, 100, 2 + 2j)])
def test_a_night_that_points_far_off_is_put_in_its_place(count, peak, beams):
    class Astray(Nights):
        def conditions(self, night):
            return 1.0, BEAM_ARCMIN * complex(beams) * (night == 1)

    nights = Astray(**vars(replace(SEASON, peak=peak)))
    result = make_map(nights.nights(count), **PIXELS, **QUICK)
    found = result.observations["offset_x_arcmin"] + 1j * result.observations["offset_y_arcmin"]
    assert result.observations["used"].all() and result.warnings == []
    np.testing.assert_allclose(found, nights.truth(range(count))[1], atol=0.05 * BEAM_ARCMIN)
    assert nights.source(result, range(count)) == (pytest.approx(1, abs=0.03), pytest.approx(1, abs=0.02))


@pytest.mark.parametrize("fault", ["glitches", "a second source"])
def test_a_night_is_not_moved_onto_what_only_looks_like_the_others(fault):
    class Crowded(Nights):
        def sky(self, places):
            return super().sky(places) + 2 * super().sky(places - 2 * BEAM_ARCMIN)

    steady = replace(SEASON, pointing_arcmin=0, worst_transmission=1, peak=30 * (fault != "glitches"))
    streams = [*steady.night(0), *Crowded(**vars(steady)).night(1), *steady.night(2)]
    for stream in streams[1::9] if fault == "glitches" else ():
        stream.signal[1500:1512] += 40 * np.hanning(12)
    result = make_map(streams, **PIXELS, **QUICK)
    assert np.nanmax(np.hypot(*(result.observations[f"offset_{x}_arcmin"] for x in "xy"))) < BEAM_ARCMIN / 4


def test_a_dim_night_that_points_half_a_beam_off_is_not_taken_for_blind():
    season = Nights(102, side=4, peak=96.5)
    assert season.conditions(0)[0] < 0.6 and abs(season.truth(range(6))[1][0]) > BEAM_ARCMIN / 2
    result = make_map(season.nights(6), threads=1, **QUICK)
    assert result.observations["used"].all() and result.warnings == []
    assert season.source(result, range(6)) == (pytest.approx(1, abs=0.03), pytest.approx(1, abs=0.02))


@pytest.mark.parametrize("seed", range(3))
def test_each_detectors_own_gaps_do_not_pass_for_a_drift(seed):
    rng, season = np.random.default_rng(seed), Nights(seed, side=4)
    streams = [replace(own, flag=random_flags(season.samples, 0.15, 10, rng)) for own in season.nights(3)]
    assert "drift" not in make_map(streams, **PIXELS, **QUICK).summary["instrument"]


def test_offsets_turn_with_the_focal_plane(tmp_path):
    nights = replace(STEADY, offsets_arcmin=0.5, samples=3000)
    result = make_map(nights.nights(4), **PIXELS, **QUICK)
    table = result.detectors
    assert nights.source(result, range(4))[1] == pytest.approx(1, abs=0.02)
    true = 0.5 * np.random.default_rng(nights.seed).normal(size=(9, 2)) @ [1, 1j]
    found = np.hypot(table["turning_x_arcmin"], table["turning_y_arcmin"])
    assert rms(found - np.abs(true - true.mean())) < 0.1 < rms(found) / 4
    result.write(tmp_path, report=False)
    again = make_map(nights.nights(4), detectors=tmp_path / "detectors.csv", instrument="none", **PIXELS, **QUICK)
    np.testing.assert_allclose(again.detectors["turning_x_arcmin"], table["turning_x_arcmin"], rtol=1e-5)
    assert np.nanmax(np.abs(again.map - result.map)) < 0.01 * np.nanmax(result.map)


@pytest.mark.parametrize("site", [(-67.8, -23.0, 5000.0), None])
def test_the_turn_that_follows_from_azimuth_and_elevation_is_that_of_a_feed_above_the_boresight(site):
    time_s, place = 1.7e9 + np.arange(0, 3000.0, 10), (-67.8, -23.0, 5000.0)
    az, el = np.linspace(60, 290, len(time_s)), np.linspace(35, 60, len(time_s))
    seen, above = (from_horizontal(place, time_s, az, el + up)[0].T for up in (0, 0.01))
    lon, lat = lon_lat_deg(seen)
    streams = [
        Timestream(0 * az, time_s=time_s, lon_deg=lon, lat_deg=lat, az_deg=az, el_deg=el, site=site, detector=name)
        for name in "ab"
    ]
    _, turn = with_turns(streams, split_streams(streams)[0])[0].turn
    _, south, east = np.einsum("tij,tj->it", local_axes(lon, lat), above)
    true = np.exp(1j * np.angle(east - 1j * south))[np.linspace(0, len(az) - 1, len(turn)).astype(int)]
    np.testing.assert_allclose(turn, (true - true.mean()) * np.exp(-1j * np.angle(true.mean())), atol=0.02)


def test_a_chosen_grid_is_a_window_on_the_whole_map(tmp_path):
    streams, place = STEADY.nights(1), {"center_deg": CENTRE_DEG, "pixel_size_arcmin": 1, "threads": 1}
    whole, part = make_map(streams, **place), make_map(streams, **place, size_arcmin=(7, 5), noise_maps=2)
    rows, columns = (slice(n // 2 - half, n // 2 + half + 1) for n, half in zip(whole.map.shape, (2, 3), strict=True))
    np.testing.assert_array_equal(part.hits, whole.hits[rows, columns])
    np.testing.assert_allclose(part.map, whole.map[rows, columns] - whole.map[rows, columns].mean(), atol=0.01)
    assert part.noise_maps.shape == (2, 5, 7) and np.abs(part.noise_maps.mean(axis=(1, 2))).max() < 1e-9
    part.write(tmp_path, report=False)
    other = make_map(STEADY.night(1), like=tmp_path / "map.fits", **QUICK)
    assert other.wcs.to_header() == load_map(tmp_path).wcs.to_header() and other.map.shape == (5, 7)


def foreign_image(path, **cards):
    header = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 83.7, "CRVAL2": 21.9, "CRPIX1": 3.3, "CRPIX2": 4}
    fits.writeto(path, np.zeros((20, 18)), fits.Header(header | {"CD1_1": -1 / 60, "CD2_2": 1 / 60} | cards))
    return path


def test_like_follows_another_programs_header(tmp_path):
    result = make_map(STEADY.nights(1), like=(path := foreign_image(tmp_path / "a.fits")), **QUICK)
    corners = [0, 17], [0, 19]
    theirs = WCS(fits.getheader(path)).pixel_to_world_values(*corners)
    np.testing.assert_allclose(result.wcs.pixel_to_world_values(*corners), theirs, atol=1e-9)
    assert STEADY.source(result, range(1)) == pytest.approx((1, 1), abs=0.06)


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        ({"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN"}, "TAN projection"),
        ({"CD1_2": 0.003}, "not square with north up"),
        ({"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN"}, "is galactic, and the pointing is equatorial"),
        ({"RADESYS": "FK4"}, "is in FK4"),
        ({"CRVAL1": 200.0}, "no sample lies in the map"),
    ],
)
def test_a_grid_that_cannot_be_followed_is_refused(tmp_path, cards, cause):
    with pytest.raises(InputError, match=cause):
        make_map(STEADY.nights(1), like=foreign_image(tmp_path / "a.fits", **cards))


def fitted_alone(result):
    return int(re.search(r"(\d+) observations? fitted alone", " ".join(result.notes))[1])


def test_adding_a_night_fits_that_night_alone_and_gives_the_same_map(four_nights, tmp_path, run):
    files, models = SEASON.write(tmp_path / "nights", range(4)), tmp_path / "models"
    status, printed = run("fit", files[1], "--models", models, "--pixel-size", 1, "--threads", 1)
    assert status == 0 and f"Fitted {NAMES[1]}" in printed
    assert fitted_alone(make_map(SEASON.nights(3), **PIXELS, **QUICK, models=models)) == 2
    added = make_map(SEASON.nights(4), **PIXELS, **QUICK, models=models)
    assert fitted_alone(added) == 1
    # The joint fit has one noise spectrum for nights that are alike, so its weights differ a little.
    assert rms(np.diff(added.map - four_nights.map) / four_nights.sigma_local[:, 1:]) / np.sqrt(2) < 0.3
    assert added.summary["instrument"] == four_nights.summary["instrument"]


def test_a_model_knows_its_data_and_settings_and_a_kill_or_damage_costs_one_night(tmp_path, monkeypatch):
    nights, keep = replace(STEADY, side=1, peak=3), {**PIXELS, "pixel_size_arcmin": 2.0, "models": tmp_path}
    search, calls = season_module.search, []

    def killed_at_the_second(*arguments):
        calls.append(None)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return search(*arguments)

    monkeypatch.setattr(season_module, "search", killed_at_the_second)
    with pytest.raises(KeyboardInterrupt):
        fit_observations(nights.nights(2), **keep)
    assert fit_observations(nights.nights(2), **keep) == NAMES[1:2]
    assert fit_observations(nights.nights(2), **keep | {"pixel_size_arcmin": 2}, noise_maps=3) == []
    assert fit_observations(nights.nights(2), **keep, despike=False) == NAMES[:2]
    first, second = nights.nights(2)
    second.signal[700] += 0.1
    assert fit_observations([first, second], **keep) == NAMES[1:2]
    for path in tmp_path.glob("2023_11_14*"):
        path.write_bytes(path.read_bytes()[:500])
    assert fit_observations([first, second], **keep) == NAMES[:1]


def test_a_cap_on_memory_changes_nothing_but_where_the_samples_wait(tmp_path, monkeypatch):
    written, kept = [], Scratch.kept
    monkeypatch.setattr(Scratch, "kept", lambda own, value: (written.append(own.written_bytes), kept(own, value))[1])
    asked = {**PIXELS, "splits": 2, "noise_maps": 1}
    free = make_map(STEADY.nights(2), **asked)
    assert max(written) == 0
    capped = make_map(STEADY.nights(2), **asked, memory_gb=1e-4)
    assert max(written) > 40 * 2 * 9 * 1500
    for name in ("map", "sigma", "null", "noise_maps"):
        np.testing.assert_array_equal(getattr(capped, name), getattr(free, name))
    np.testing.assert_array_equal(capped.splits[1].map, free.splits[1].map)


def test_arrays_past_the_cap_go_to_disk_and_their_room_comes_back(tmp_path):
    scratch, values = Scratch(2 * 10**6, tmp_path), np.arange(10.0**5)
    held, moved = scratch.kept([values + 1, values + 2])
    assert scratch.written_bytes == moved.nbytes
    moved[0] = -1
    scratch.release_pages()
    np.testing.assert_array_equal(moved, np.append(-1, values[1:] + 2))
    del held
    scratch.kept(values)
    assert scratch.written_bytes == moved.nbytes and not list(tmp_path.iterdir())


def test_a_full_disk_is_one_error(tmp_path, run, monkeypatch):
    from jointmap import _scratch

    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(_scratch._File, "add", full)
    status, printed = run("map", *STEADY.write(tmp_path, [0]), "--memory", 1e-4, "--out", tmp_path / "out")
    assert status == 1 and "No space left" in printed and "--memory" in printed


@pytest.mark.parametrize(("pause_s", "expected"), [(0, False), (3600, True), (-50_000, True)])
def test_an_unbroken_survey_is_fitted_in_one_search(pause_s, expected):
    """The last has files whose clocks each start from zero."""
    rng, n = np.random.default_rng(0), 50_000
    streams = [
        Timestream(rng.normal(size=n), pixel=np.arange(n) % 50, time_s=k * (n + pause_s) + np.arange(n), source=str(k))
        for k in range(13)
    ]
    survey = prepare(streams, settings := MapSettings(), None)
    assert (len(by_observation(survey.segments)), season_module.is_a_season(survey, settings)) == (13, expected)
