"""Drawn observations hold what their plans say."""

import shlex
from dataclasses import replace
from typing import get_args

import numpy as np
import pytest
from exact_maps import NEVER, always, only, ranges
from scipy import signal
from support import rms

import jointmap
from jointmap._simulation.draws.observe import observe
from jointmap._simulation.draws.plan import draw_plan
from jointmap._simulation.draws.ranges import FaultName, NoiseName, ScanName, SkyName
from jointmap._sky.sphere import local_axes, unit_vectors
from jointmap._validation.drawn import try_plan
from jointmap._workflow.config import load_config

DECLARED = ranges()
CAMERA = {
    "samples": [42000] * 2, "detectors": [7, 7], "observations": always(2), "rate_hz": [50, 50], "noise": {},
    "faults": {}, "scans": {"lissajous": 1}, "polarised_share": NEVER, "skies": only("planet", 100),
    "pixel_beams": always(0.33),
}  # fmt: skip


def camera(**changes):
    return draw_plan(ranges(**CAMERA | changes), 0)


def signals(plan):
    return np.array([stream.signal for stream in observe(plan).streams])


def test_the_declared_ranges_reach_every_kind():
    plans = [draw_plan(DECLARED, seed) for seed in range(600)]
    assert {plan.scan for plan in plans} == set(get_args(ScanName))
    assert {plan.sky for plan in plans} == set(get_args(SkyName))
    assert {name for plan in plans for name in plan.noise} == set(get_args(NoiseName))
    assert {name for plan in plans for name in plan.faults} == set(get_args(FaultName))
    assert {plan.observations for plan in plans} == set(range(1, 11))
    assert min(plan.detectors for plan in plans) == 1
    assert max(plan.detectors for plan in plans) > 250
    assert max(plan.all_samples for plan in plans) <= DECLARED.samples[1]
    pixels = sorted(plan.pixel_beams for plan in plans if plan.pixel_beams)
    assert 0.2 <= pixels[0] < 0.21 and 0.97 < pixels[-1] <= 1 and len(pixels) < 500


@pytest.mark.parametrize("scan", get_args(ScanName))
def test_each_scan_moves_smoothly_at_its_speed_and_sees_its_sky(scan):
    plan = camera(scans={scan: 1}, polarised_share=always(0.2), skies=only("gaussian", 3))
    observed, seen = observe(plan), []
    for stream in observed.streams:
        i, q, u = observed.sky.stokes(at := unit_vectors(stream.lon_deg, stream.lat_deg))
        seen.append(i + q * np.cos(2 * stream.psi_rad) + u * np.sin(2 * stream.psi_rad))
        steps = np.linalg.norm(np.diff(at, axis=0), axis=1) / plan.beam_rad * plan.samples_per_beam
        assert 0.6 < np.median(steps) < 1.5
        assert steps.max() < 8
        assert np.std(stream.signal - seen[-1]) == pytest.approx(1, abs=0.06)
    np.testing.assert_allclose(observed.seen, np.concatenate(seen), atol=1e-6)


@pytest.mark.parametrize("name", [*get_args(NoiseName), *get_args(FaultName)])
def test_each_noise_and_fault_changes_the_data_and_leaves_the_rest_alone(name):
    kind = "noise" if name in get_args(NoiseName) else "faults"
    others = {"noise": {"atmosphere": 1.0}, "faults": {"ground": 1.0, "plate": 1.0}}
    others[kind].pop(name, None)
    plain = replace(camera(), has_plate=True, **others)
    sizes = getattr(DECLARED, kind)[name].size
    small, large = (replace(plain, **{kind: others[kind] | {name: size}}) for size in sizes)
    if name == "dead":
        assert [np.sum(observe(plan).instrument.gain == 0) for plan in (small, replace(large, faults={name: 0.3}))] == [
            2,
            4,
        ]
        return
    changes = [np.std(signals(plan) - signals(plain), axis=1).mean() for plan in (small, large)]
    assert min(changes) > 1e-4
    assert (changes[0] > changes[1]) == (name == "low_pass") or name == "heavy_tails"
    if kind == "faults":
        np.testing.assert_array_equal(signals(large.without_faults()), signals(plain.without_faults()))


def test_noise_has_the_stated_spectrum_by_welch():
    plan = camera(skies=only("blank", 1), samples=[400000] * 2, detectors=[2, 2], noise=only("atmosphere", 3))
    rows = signals(plan).reshape(2, 2, -1)
    frequency, shared = signal.csd(rows[:, 0], rows[:, 1], 50, nperseg=2048)
    band = (frequency > 0.2) & (frequency < 2)
    assert np.mean(shared.real[:, band] * 25 / (9 * frequency[band] ** (-8 / 3))) == pytest.approx(1, abs=0.06)


def test_pointing_faults_have_the_sense_that_the_manual_gives():
    """An offset is where it really looked less where it says, east and north. A lag makes the signal late."""
    plan = replace(camera(), faults={"offsets": 0.2, "pointing": 0.1, "lag": 0.2, "transmission": 0.5})
    observed = observe(plan)
    instrument, seen = observed.instrument, observed.seen.reshape(2, 7, -1)
    for number, d in np.ndindex(2, 7):
        stream, clock = observed.streams[7 * number + d], np.arange(plan.samples)
        then = [
            np.interp(clock - 0.2 * plan.samples_per_beam, clock, angle) for angle in (stream.lon_deg, stream.lat_deg)
        ]
        out, south, east = local_axes(*then).swapaxes(0, 1)
        miss = plan.beam_rad * (instrument.offset_beams[d] + instrument.pointing_beams[number])
        expected = (
            observed.sky.stokes(out + miss.real * east - miss.imag * south)[0] * instrument.transmission[number] / 0.75
        )
        assert rms((expected - seen[number, d])[10:]) < 0.02 * rms(expected)


def test_a_trial_records_the_terms_that_are_found_and_missed():
    row = try_plan(replace(camera(observations=NEVER), faults={"gains": 0.2, "lag": 0.1, "jumps": 0.01}), np.inf)
    assert {"gains", "lag"} <= set(row["terms"].split())
    assert row["missed"] == "jumps"
    assert row["gain_pulls"] < 3 and row["lag_pulls"] < 4
    assert 0.7 < row["noisier"] < 1.5


def test_the_command_writes_a_draw_and_says_how_to_map_it(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.yaml").write_text("validation: {ranges: {samples: [6000, 6000], detectors: [3, 3]}}")
    status, printed = run("simulate", "--draw", 3, "--config", "a.yaml", "--out", "my $draw; é.h5")
    assert status == 0
    observed = observe(draw_plan(load_config(tmp_path / "a.yaml").validation.ranges, 3))
    for stream in jointmap.read_timestreams("my $draw; é.h5"):
        own = [part.signal for part in observed.streams if part.detector == stream.detector]
        np.testing.assert_array_equal(stream.signal[:], np.concatenate(own))
    assert run(*shlex.split(printed.partition("Map it with: jointmap")[2]), "--no-report")[0] == 0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--draw", "1", "--scan", "camera"], "takes only --config and --force"),
        (["--draw", "-1"], "cannot be negative"),
        (["--config", "a.yaml"], "needs --draw"),
        (["--draw", "1", "--config", "absent.yaml"], "absent.yaml"),
    ],
)
def test_a_bad_request_for_a_draw_names_its_fault(words, message, run, tmp_path):
    status, printed = run("simulate", *words, "--out", tmp_path / "a.h5")
    assert (status, list(tmp_path.iterdir())) == (2, [])
    assert message in printed
