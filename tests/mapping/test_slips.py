"""Slips in the data and in the command, and faults of the machine."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from support import warned

import jointmap
from jointmap import InputError, make_map
from jointmap._mapping.prepare import prepare
from jointmap._results import checkpoint
from jointmap._results.write_timestream import write_timestream
from jointmap._settings import MapSettings

BASE = jointmap.simulate(n_samples=4000)[0]
QUICK = {"errors": False, "checks": False, "threads": 1}
FLAGS = ("--no-errors", "--no-checks", "--threads=1")


def prepared(*streams, **settings):
    return prepare(list(streams), MapSettings(**settings))


def rows_of(rows, **changes):
    names = ("signal", "time_s", "lon_deg", "lat_deg")
    return jointmap.Timestream(**{name: getattr(BASE, name)[rows] for name in names} | changes)


def test_the_same_samples_twice_get_a_warning():
    assert "same samples" in prepared(rows_of(slice(3000)), rows_of(slice(2000, None))).warnings[0]
    assert "same samples" in prepared(*[rows_of(slice(None), time_s=None)] * 2).warnings[0]
    assert not prepared(rows_of(slice(None)), rows_of(slice(None), signal=BASE.signal[::-1])).warnings


def test_a_clock_that_is_reset_begins_a_segment_and_rows_out_of_order_do_not():
    reset = rows_of(slice(None), time_s=BASE.time_s - 150.03 * (np.arange(4000) >= 2500))
    assert sorted(segment.length for segment in prepared(reset).segments) == [1500, 2500]
    assert [s.length for s in prepared(rows_of(np.roll(np.arange(4000), 900))).segments] == [4000]


@pytest.mark.parametrize("lost", [slice(700, 701), slice(1000, 1500)])
def test_lost_pointing_does_not_size_the_map(lost):
    lon, lat = BASE.lon_deg.copy(), BASE.lat_deg.copy()
    lon[lost] = lat[lost] = 0
    result = make_map(replace(BASE, lon_deg=lon, lat_deg=lat), pixel_size_arcmin=15, **QUICK)
    assert result.summary["flagged"]["no pointing"] == lost.stop - lost.start
    assert result.map.size < 1.5 * np.prod(prepared(BASE, pixel_size_arcmin=15).pixelization.shape)
    assert any("flagged as lost" in note for note in result.notes)


def test_times_in_whole_seconds_are_spread_but_interleaved_detectors_are_not():
    true_s = 100.4 + np.arange(4000) / 3.25
    assert prepared(rows_of(slice(None), time_s=np.floor(true_s))).streams[0].time_s == pytest.approx(true_s, abs=0.08)
    rows = np.repeat(np.arange(2000), 2)
    with pytest.raises(InputError, match="different detectors"):
        prepared(rows_of(rows, signal=BASE.signal, lat_deg=BASE.lat_deg[rows] + 0.1 * (np.arange(4000) % 2)))


@pytest.mark.parametrize(
    ("stream", "settings", "cause"),
    [
        (rows_of(slice(1)), {}, "too few samples: 1"),
        (rows_of(slice(None), flag=np.ones(4000)), {}, "4,000 flagged"),
        (rows_of(slice(None), signal=np.full(4000, np.nan)), {}, "4,000 signal not finite"),
        (BASE, {"pixel_size_arcmin": np.inf}, "pixel size inf"),
        (BASE, {"pixel_size_arcmin": 1e-300}, "pixel size 1e-300"),
        (
            rows_of(
                slice(None),
                lon_deg=None,
                lat_deg=None,
                az_deg=BASE.lon_deg,
                el_deg=BASE.lat_deg,
                hwp_rad=BASE.time_s,
                absolute_time=True,
            ),
            {"stokes": "IQU", "site": (0, 0, 0)},
            "no psi",
        ),
    ],
)
def test_the_real_cause_is_named(stream, settings, cause):
    with pytest.raises(InputError, match=cause):
        make_map(stream, **settings)


def test_an_empty_gain_and_ecliptic_axes_are_remarked_on(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_WORTH_SAVING_S", 0)
    (table := tmp_path / "a.csv").write_text("detector,gain\nsignal,#DIV/0!\nother,2\n")
    stream = replace(BASE, frame="ecliptic", signal=BASE.signal + 8 * (np.arange(4000) > 2222))
    result = make_map(stream, detectors=table, checkpoint=tmp_path / "state.bin", **QUICK)
    assert warned(result, "no gain for signal") and any("ELON" in note for note in result.notes)
    assert (tmp_path / "state.bin").exists()


def test_results_may_lie_among_the_data_but_replace_nothing_of_the_users(tmp_path, run):
    write_timestream(tmp_path / "scan.csv", BASE, {})
    (mine := tmp_path / "report.html").write_text("mine")
    status, printed = run("map", tmp_path, "--out", tmp_path, *FLAGS)
    assert (status, "did not write" in printed, mine.read_text()) == (2, True, "mine")
    mine.unlink()
    for _ in range(2):
        assert run("map", tmp_path, "--out", tmp_path, "--no-report", *FLAGS)[0] == 0
    (tmp_path / "summary.json").unlink()  # as Snakemake does before a job
    assert run("map", tmp_path / "scan.csv", "--out", tmp_path, "--no-report", *FLAGS)[0] == 0


@pytest.mark.parametrize(("last", "n_rows"), [("Total,2.25", 2), ("total,0.9", 3)])
def test_a_row_of_sums_is_no_detector(tmp_path, last, n_rows):
    from jointmap._readers.tables import read_gains

    (path := tmp_path / "gains.csv").write_text(f"detector,gain\na,1.5\nb,0.75\n{last}\n")
    assert len(read_gains(path)["gain"]) == n_rows


def python(code, **variables):
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_limit_on_the_process_counts():
    code = "import resource as r; r.setrlimit(r.RLIMIT_AS, (2**31, 2**31))\n"
    assert 1e9 < float(python(code + "from jointmap._limits import *; print(memory_bytes())")) < 2**31


def test_the_guard_is_not_under_the_peak_of_a_large_map(tmp_path):
    code = f"""
import tracemalloc, numpy, jointmap
from jointmap._mapping import prepare
rng, guards = numpy.random.default_rng(0), []
stream = jointmap.Timestream(rng.normal(size=4000), pixel=rng.integers(100, size=4000))
prepare.require_memory = lambda needed, *_: guards.append(needed)
for nside in (4, 512):  # the first one loads the program
    result = jointmap.make_map(stream, nside=nside, interpolation="nearest", threads=1)
    result.write(f"{tmp_path}/{{nside}}", report=False)
    tracemalloc.start()
print(tracemalloc.get_traced_memory()[1] / guards[1])
"""
    assert 0.2 < float(python(code)) < 1


def test_a_faulty_cache_of_compiled_code_costs_only_time(tmp_path, monkeypatch):
    from numba.core import caching, config

    from jointmap._base import compiled

    def kernel():
        def twice(x):
            return 2 * x

        return compiled(twice)

    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    assert (kernel()(1), kernel()(1.5)) == (2, 3)
    assert ((sound := kernel())(1), sum(sound.stats.cache_hits.values())) == (2, 1)
    first, second = sorted(tmp_path.rglob("*.nbc"))
    second.write_bytes(first.read_bytes())  # as if two jobs had taken one name
    assert kernel()(1.5) == 3
    next(tmp_path.rglob("*.nbi")).write_bytes(b"")
    assert kernel()(1.5) == 3
    assert ((mended := kernel())(1.5), sum(mended.stats.cache_hits.values())) == (3, 1)

    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", full)
    assert kernel()(1j) == 2j
