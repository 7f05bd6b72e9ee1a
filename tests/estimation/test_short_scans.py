"""Cameras that observe for seconds: each detector has few slow modes, and few crossings of a source."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import butter, sosfiltfilt
from support import QUICK, build, disk_raster, rms, small_array, waves, with_signal

from jointmap import Timestream, make_map
from jointmap._estimation.finders.gross_jumps import find_gross_jumps
from jointmap._estimation.fit import Fit, Snapshot
from jointmap._estimation.model import Model
from jointmap._estimation.white_level import white_variance
from jointmap._mapping.assembly import Assembler
from jointmap._mapping.prepare import options_of, prepare
from jointmap._settings import MapSettings
from jointmap._simulation.draws.observe import observe
from jointmap._simulation.draws.plan import Plan
from jointmap._sky.pixelization import Labels

CAMERA = Plan(
    seed=0, scan="lissajous", detectors=24, per_feed=1, observations=1, samples=700, rate_hz=40, beam_arcmin=1,
    samples_per_beam=7, width_beams=8, spacing_beams=1.2, rotation_deg=25, flags_turns=False, pixel_beams=0.6,
    polarised_share=0, has_plate=False, sky="blank", sky_size=1, noise={}, faults={},
)  # fmt: skip


def mapped(settings, **changes):
    observed = observe(plan := replace(CAMERA, **changes))
    return make_map(observed.streams, **plan.settings, **settings, threads=1), observed.instrument


@pytest.mark.parametrize("noise", [{"atmosphere": 1.0, "tilts": 0.005}, {"turbulence": 3.0}], ids=["tilts", "screen"])
def test_sigma_holds_the_slope_that_the_air_leaves(noise):
    results = [mapped({}, seed=seed, noise=noise)[0] for seed in range(12)]
    # Two modes decide each, so these are the 1% points of 24 degrees of freedom.
    assert 0.67 < rms([rms(result.map / result.sigma) for result in results]) < 1.34


@pytest.mark.parametrize("seed", range(3))
def test_gains_are_found_in_the_air_beside_a_strong_fast_line(seed):
    observed = observe(plan := replace(CAMERA, seed=seed, noise={"atmosphere": 4.0}, faults={"gains": 0.15}))
    phases = np.random.default_rng(seed).uniform(0, 2 * np.pi, (plan.detectors, 1))
    lines = 8 * np.sin(0.5 * np.arange(plan.samples) + phases)
    streams = [with_signal(own, own.signal + line) for own, line in zip(observed.streams, lines, strict=True)]
    result = make_map(streams, **plan.settings, **QUICK)
    assert rms(result.detectors["gain"] - observed.instrument.gain[0]) < 0.04


@pytest.mark.parametrize("period", [20, 30, 45])
def test_a_line_whose_phases_are_alike_or_opposite_is_not_taken_for_the_air(period):
    observed = observe(plan := replace(CAMERA, detectors=4, samples=2000))
    lines = np.outer([6, 9, -7, 3], np.sin(2 * np.pi * np.arange(plan.samples) / period))
    streams = [with_signal(own, own.signal + line) for own, line in zip(observed.streams, lines, strict=True)]
    result = make_map(streams, **plan.settings, **QUICK)
    assert result.summary["dropped_detectors"] == {}
    assert result.detectors["gain"] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_a_detector_whose_ground_is_unlike_the_others_is_not_blind(seed):
    result, _ = mapped(QUICK, seed=seed, detectors=60, scan="daisy", faults={"ground": 4.0})
    assert (result.summary["dropped_detectors"], "ground" in result.summary["instrument"]) == ({}, True)


def screened_jumps(streams, **keywords):
    survey = prepare(streams, settings := MapSettings(**keywords))
    proposal = find_gross_jumps(Fit(Assembler(survey), options_of(survey, settings), Snapshot(Model())))
    return [place[1:] for place in proposal.model.findings.places("jumps")] if proposal else []


def test_large_jumps_are_placed_before_any_fit():
    streams = small_array(waves(), atmosphere=1.0)
    for d, at, height in ((0, 1234, 40), (0, 7000, -25), (3, 1234, 300)):
        streams[d] = with_signal(streams[d], streams[d].signal + height * (np.arange(10000) >= at))
    assert screened_jumps(streams, pixel_size_arcmin=5) == [("d0", 1234), ("d0", 7000), ("d3", 1234)]


def test_the_sharp_edge_of_a_disk_is_no_jump():
    stream, sky = disk_raster()
    noise = np.random.default_rng(0).normal(size=len(stream.signal))
    sharp = with_signal(stream, noise + 2000 * (sky(stream.lon_deg, stream.lat_deg) > 1000))
    assert screened_jumps([sharp], pixel_size_arcmin=2) == []


@pytest.mark.parametrize("cutoff", [0.3, 0.5, 0.99])
def test_the_white_level_is_near_the_variance_behind_a_low_pass(cutoff):
    noise = sosfiltfilt(butter(2, cutoff, output="sos"), np.random.default_rng(0).normal(size=4000))
    (panel,) = build([Timestream(noise, pixel=np.arange(4000) % 4)], Labels(np.arange(4))).design.panels
    assert white_variance(panel) == pytest.approx([noise.var()], rel=0.35)
