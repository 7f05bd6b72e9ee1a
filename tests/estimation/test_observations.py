"""Data are grouped into observations, and each gets its own findings."""

import numpy as np
import pandas as pd
import pytest
from support import QUICK, rms, waves

from jointmap import InputError, Timestream, load_map, make_map, read_timestreams
from jointmap._model.layout import split_streams
from jointmap._model.observations import as_places, in_observations
from jointmap._paper.camera import pixel_means
from jointmap._simulation.draws.observe import observe
from jointmap._simulation.draws.plan import Plan
from jointmap._simulation.noise import stationary_noise
from jointmap._simulation.scans import raster_scan

JUNE_S = 1718000000.0  # 2024-06-10T06:13:20


def stream(start_s, detector="a", n=100, **more):
    return Timestream(
        np.zeros(n), time_s=None if start_s is None else start_s + np.arange(n), detector=detector, **more
    )


def names(streams):
    segments = in_observations(streams, split_streams(streams)[0])
    return [segment.observation for segment in sorted(segments, key=lambda s: (s.stream, s.start_s))]


@pytest.mark.parametrize(
    ("streams", "expected"),
    [
        ([stream(0), stream(390), stream(800)], "1 1 2"),
        ([stream(0), stream(350, "b", 1000), stream(1500)], "1 1 1"),  # no pause, since b goes on
        ([stream(0, d, source=f"{d}.csv") for d in "ab"], "1 1"),  # a file for each detector
        ([stream(0, d, source=f) for f, both in (("x", "ab"), ("y", "ac")) for d in both], "1 1 2 2"),
        ([stream(0), stream(95)], "1 1"),  # a few repeated samples
        ([stream(None, d, source=f) for f, d in ("xa", "xb", "yc")], "1 1 2"),
        ([stream(JUNE_S + t, absolute_time=True) for t in (86400, 0)], "2024-06-11T06:13:20 2024-06-10T06:13:20"),
        ([stream(0, observation="x"), stream(100, observation="y"), stream(9000, observation="x")], "x y x"),
        ([stream(0, observation=np.arange(100) // 50 + 7.0, segment=np.arange(100) // 30)], "7 7 8 8 8"),
        ([stream(0, observation="1"), stream(9000)], "1 1_(2)"),
        ([stream(hours * 3600, d, 5 * 3600) for hours in (0, 5, 10, 15) for d in "ab"], "1 1 1 1 1 1 2 2"),
    ],
)
def test_an_observation_is_a_label_or_a_stretch_with_no_long_pause(streams, expected):
    assert [name.replace(" ", "_") for name in names(streams)] == expected.split()


def test_an_observations_places_do_not_move_when_an_earlier_one_is_added():
    later = [stream(9000, observation="y"), stream(9200, observation="y")]
    for streams, counted in ((later, 130), ([stream(0, observation="x"), *later], 230)):
        segments = in_observations(streams, split_streams(streams)[0])
        assert as_places(streams, segments, [("a", counted)]) == [("y", "a", 130)]


def test_the_column_observation_is_read_unless_it_holds_something_else():
    table = pd.DataFrame({"signal": np.arange(200.0), "pixel": 0, "observation": np.repeat(["dusk", "=dawn"], 100)})
    assert names(read_timestreams(table)) == ["dusk", "=dawn"]
    assert names(read_timestreams(table.rename(columns={"observation": "n"}), columns="observation=n")) == [
        "dusk",
        "=dawn",
    ]
    (counted,) = read_timestreams(table := table.assign(observation=np.arange(200)))
    assert counted.observation is None and "passed over" in counted.notes[0]
    with pytest.raises(InputError, match="does not give each sample the name of its observation"):
        read_timestreams(table, columns="observation=observation")


N, SKY = 5000, waves(1.0)


def night(number, gains, added=lambda d, t: 0, **columns):
    """Under an atmosphere. `gains` is by detector number."""
    rng, t = np.random.default_rng(number), np.arange(N)
    air = stationary_noise(N, lambda f: (0.2 / f) ** 2.5, rng)
    for d, gain in gains.items():
        lon, lat = raster_scan(N, 1.6, (40 + 0.1 * (d % 3), 20 + 0.1 * (d // 3)), 80.3 + 7 * number)
        signal = gain * (SKY(lon, lat) + air) + added(d, t) + rng.normal(size=N)
        yield Timestream(signal, lon_deg=lon, lat_deg=lat, time_s=86400 * number + t / 20, detector=f"d{d}", **columns)


def local_pulls(result):
    error = np.where(result.hits > 20, result.map - pixel_means(result, SKY), np.nan)
    return rms(np.diff(error, 2, axis=0) / result.sigma_local[1:-1]) / np.sqrt(6)


def test_three_nights_each_get_their_own_gains_and_lose_their_own_detectors(tmp_path):
    rng = np.random.default_rng(0)
    gains = [{d: rng.uniform(0.85, 1.15) for d in range(7) if d != missing} for missing in (0, 1, 6)]
    gains[1][3] = 0.0
    result = make_map([s for number, own in enumerate(gains) for s in night(number, own)], pixel_size_arcmin=6)
    result.write(tmp_path, report=False)
    table = pd.read_csv(tmp_path / "detectors_by_observation.csv")
    assert load_map(tmp_path).summary["observations"] == ["1", "2", "3"]
    assert table[table.used == 0][["observation", "detector", "reason"]].to_numpy().tolist() == [[2, "d3", "blind"]]
    assert result.detectors["used"].all()
    pulls = []
    for (_, rows), own in zip(table[table.used == 1].groupby("observation"), gains, strict=True):
        true = np.array([gain for gain in own.values() if gain])
        assert list(rows.detector) == [f"d{d}" for d in own if own[d]]
        assert rows.gain_sigma.max() < 0.003
        pulls += list((rows.gain / rows.gain.mean() - true / true.mean()) / rows.gain_sigma)
    assert rms(pulls) < 1.5
    assert result.summary["instrument"] == ["gains"]
    assert result.warnings == [] and "Blind in some observations" in " ".join(result.notes)
    assert local_pulls(result) < 1.2


def test_nights_that_are_alike_get_nothing_of_their_own():
    gains = dict(enumerate(np.linspace(0.9, 1.1, 6)))
    result = make_map([s for number in range(3) for s in night(number, gains)], pixel_size_arcmin=6, **QUICK)
    table = pd.DataFrame(result.summary["detectors_by_observation"])
    assert table.used.all()
    np.testing.assert_array_equal(table.gain, np.tile(result.detectors["gain"], 3))
    assert result.detectors["gain"] == pytest.approx(list(gains.values()), abs=0.003)


def test_a_gain_drifts_in_one_night_alone():
    gains = dict.fromkeys(range(6), 1.0)
    ramps = {d: 1 + 0.03 * (-1) ** d * np.linspace(-1, 1, N) for d in gains}
    steady, drifting = ([*night(0, gains), *night(1, own)] for own in (gains, ramps))
    results = [make_map(streams, pixel_size_arcmin=6, **QUICK) for streams in (steady, drifting)]
    assert [result.summary["instrument"] for result in results] == [[], ["drift"]]
    errors = [rms(np.diff(result.map - pixel_means(result, SKY), 2)) for result in results]
    assert errors[1] < 1.05 * errors[0]


@pytest.mark.parametrize("term", ["ground", "plate"])
def test_pickup_that_differs_by_night_is_fitted_for_each(term):
    """Opposite in the two, so that a sum over both sees none."""
    t = np.arange(N)
    phase = 2 * np.sin(t / 9.7) if term == "ground" else 0.41 * t

    def both(height):
        for number, sign in enumerate((1, -1)):
            column = {"az_deg": 180 + 80 * sign + phase} if term == "ground" else {"hwp_rad": phase}
            pickup = sign * height * np.sin(2 * phase)
            yield from night(number, dict.fromkeys(range(4), 1.0), lambda d, _, p=pickup: (1 + d) * p, **column)

    # Marginalising costs some noise, so the reference is data without pickup, with the term fitted regardless.
    runs = ((0, "auto"), (0, term), (2, "auto"))
    clean, *fitted = (make_map(list(both(height)), pixel_size_arcmin=6, instrument=i, **QUICK) for height, i in runs)
    assert [result.summary["instrument"] for result in (clean, *fitted)] == [[], [term], [term]]
    errors = [rms(np.diff(result.map - pixel_means(result, SKY), 2)) for result in fitted]
    assert errors[1] < 1.03 * errors[0]


def test_ground_that_lasts_is_found_over_observations_that_are_each_too_short_to_show_it():
    plan = Plan(
        seed=29, scan="lissajous", detectors=1, per_feed=1, observations=9, samples=1855, rate_hz=26.2,
        beam_arcmin=6.91, samples_per_beam=14.2, width_beams=6.87, spacing_beams=0.808, rotation_deg=29.8,
        flags_turns=True, pixel_beams=0, polarised_share=0, has_plate=False, sky="planet", sky_size=233,
        noise={"knee_hz": 0.0934, "weather": 3.05}, faults={"lag": 0.279, "ground": 8.84},
    )  # fmt: skip
    assert make_map(observe(plan).streams, threads=1, **QUICK).summary["instrument"] == ["lag", "ground"]
