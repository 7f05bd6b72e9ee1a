"""Real observations. They have no known truth, so each is held to a reference that was made without jointmap."""

import re
import subprocess
import sys
import tarfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from .._readers.timestreams import read_timestreams
from .._results.map_result import MapResult
from .judge import LOSS, Measure, Symptom
from .rows import Row, Trial, default_run, judged, map_command, sized
from .verdicts import Facts

Scorer = Callable[[MapResult, Path], list[Measure]]  # the path is that of the data

_IC443_DEG = (94.250, 22.567)
_SCORE_LINE = re.compile(r"^(.*?) +(\S+) +right +(\S+) +allowed (\S+) to (\S+)", re.M)


@dataclass(frozen=True)
class Real:
    name: str
    file: str
    scorer: Scorer
    columns: str = ""
    settings: Mapping[str, Any] = field(default_factory=dict)
    disconnected: bool = False  # its scans never cross


def ic443_scores(result: MapResult) -> tuple[float, float, float]:
    """The source's mean, the rms off it, and the noise between neighbouring pixels there."""
    rows, columns = np.indices(result.map.shape)
    lon, lat = result.wcs.wcs_pix2world(columns, rows, 0)
    east, north = (lon - _IC443_DEG[0]) * np.cos(np.radians(lat)), lat - _IC443_DEG[1]
    off = (np.hypot(east, north) > 0.6) & (np.maximum(abs(east), abs(north)) < 0.7) & (result.hits > 0)
    plane = np.stack([np.ones_like(east), east, north], axis=-1)
    flat = result.map - plane @ np.linalg.lstsq(plane[off], result.map[off])[0]
    around = np.where(off, flat, np.nan)
    steps = np.append(np.diff(around, axis=0), np.diff(around, axis=1))
    return flat[np.hypot(east, north) < 0.3].mean(), np.nanmean(around**2) ** 0.5, (np.nanmean(steps**2) / 2) ** 0.5


def _ic443(source: float, off_rms: float, result: MapResult, _: Path) -> list[Measure]:
    """Against an independent dense solver's figures. The atmosphere alone moves the source by up to `off_rms`."""
    found, off, _noise = ic443_scores(result)
    return [
        Measure("flux", found / source, 1 - off_rms / source, 1 + off_rms / source, Symptom.SIGNAL),
        Measure("rms off the source", off, 0, 1.3 * off_rms, Symptom.NOISE),
    ]


def _printed_by(script: Path, arguments: list[str], result: MapResult) -> str:
    """Each data set comes with the script that scores it."""
    with TemporaryDirectory(prefix="jointmap-") as folder:
        result.write(folder, report=False)
        words = [sys.executable, "-B", str(script), *arguments, folder]
        done = subprocess.run(words, capture_output=True, text=True, check=False)
    if not done.stdout or "Traceback" in done.stderr:
        raise RuntimeError(f"{script.name} could not score the map: {done.stderr.strip().splitlines()[-1:]}")
    return done.stdout


def _dish(table: str | None, result: MapResult, path: Path) -> list[Measure]:
    """The script is told a `table`, by default the one that was mapped; or nothing, for None."""
    arguments = [] if table is None else [str(path.with_name(table or path.name))]
    lines = _SCORE_LINE.findall(_printed_by(path.with_name("score.py"), arguments, result))
    if not lines:
        raise RuntimeError("score.py printed no score")
    measures = []
    for name, *numbers in lines:
        value, right, lowest, highest = map(float, numbers)
        if "shape" in name:
            measures.append(Measure("error of shape in %", value, lowest, highest, Symptom.ERRORS))
        else:
            measures.append(Measure("flux", value / right, lowest / right, highest / right, Symptom.SIGNAL))
    return measures


def _sun(script: str, more: list[str], tolerance: float, result: MapResult, path: Path) -> list[Measure]:
    (disk,) = re.findall(r"= (\S+) of it", _printed_by(path.with_name(script), [str(path), *more], result))
    return [Measure("flux", float(disk), 1 - tolerance, 1 + tolerance, Symptom.SIGNAL)]


def _signals(*names: str) -> str:
    return ",".join(f"signal={name}" for name in names)


def _ic443_maps() -> Iterator[Real]:
    for channels, source, off_rms in ((["Ch0"], 6.13, 0.28), (["Ch1"], 6.53, 0.38), (["Ch0", "Ch1"], 6.33, 0.28)):
        yield Real(
            f"SRT, IC 443, {' and '.join(channels)}", "srt_3c157/subscans.tar.xz", partial(_ic443, source, off_rms),
            f"lon=raj2000,lat=decj2000,good=flag_track,{_signals(*channels)}", {"pixel_size_arcmin": 1.5},
        )  # fmt: skip


def _solar_maps() -> Iterator[Real]:
    for name, column in (("sun2017", "ch2"), ("sun1999", "ch2"), ("beams2017", "signal"), ("beams1999", "signal")):
        disk = partial(_sun, "score_sst.py", [column], LOSS)
        yield Real(f"SST, {name}", f"sun/{name}.csv.gz", disk, _signals(column), {"pixel_size_arcmin": 2})
    for name in ("all", "one_clock"):  # the reference's baseline rests on five stares, and so is less sure
        disk = partial(_sun, "score_irbene.py", [], 0.05)
        yield Real(f"Irbene, {name}", f"sun/irbene_{name}.csv.gz", disk, settings={"pixel_size_arcmin": 3})
    on_the_sun = {"site": (11.573, 48.148, 540), "track": "sun", "pixel_size_arcmin": 6}
    for name in ("spread", "shifted"):
        yield Real(f"Munich, {name}", f"dishes/munich_sunscan/{name}.csv.gz", partial(_dish, None), "", on_the_sun)


def _rasters() -> Iterator[Real]:
    quasar, feeds = partial(_dish, "scan30_beams.csv.gz"), _signals("L1", "R1", "L2", "R2")
    yield Real("GBT, boresight", "dishes/gbt_qband/scan30.csv.gz", quasar, feeds)
    yield Real("GBT, boresight, fine", "dishes/gbt_qband/scan30.csv.gz", quasar, feeds, {"pixel_size_arcmin": 0.1})
    yield Real("GBT, each feed's pointing", "dishes/gbt_qband/scan30_beams.csv.gz", quasar)

    beam = partial(Real, file="dishes/effelsberg_holog/beammap.csv.gz", scorer=partial(_dish, None))
    yield beam("Effelsberg, 16 channels", columns=_signals(*(f"c{n}{side}" for n in range(1, 9) for side in "lu")))
    yield beam("Effelsberg, c8u, its own pixels", columns=_signals("c8u"), settings={"pixel_size_arcmin": 3.72})
    yield beam("Effelsberg, c8u", columns=_signals("c8u"))

    friday, tuesday = "Fri_Jun_15_16-11-43", "Tue_Jun_19_13-33-39"
    for day, pixel in ((friday, None), (tuesday, None), (friday, 130), (friday, 60), (tuesday, 60)):
        yield Real(
            f"Penn, {day[:3]}{f', {pixel} arcmin' * bool(pixel)}", f"dishes/penn_minidish/map_{day}_2018.npz",
            partial(_dish, ""), "signal=pwr,lon=az,lat=el", {"pixel_size_arcmin": pixel} if pixel else {},
        )  # fmt: skip


def _drift_scans() -> Iterator[Real]:
    """Pixels are about a third of the beam, which gives each scan a row of its own."""
    both = ("Count1", "Count2")
    for name, start, channels, pixel_arcmin, scans in (
        ("2.3 GHz", "15h23m40s_Cont_mike", both, 6, 1),
        ("2.3 GHz, fine", "15h23m40s_Cont_mike", both, 3, 1),
        ("4.8 GHz", "15h35m54s_Cont_george", both, 3, 3),
        ("4.8 GHz, one channel", "15h35m54s_Cont_george", both[:1], 3, 3),
        ("8.3 GHz", "16h03m53s_Cont_mike", both, 1.8, 3),
        ("12.2 GHz", "15h48m00s_Cont_mike", both, 1.2, 3),
    ):
        yield Real(
            f"HartRAO, {name}", f"dishes/hartrao_drift/2013d125_{start}_HYDRA_A.fits.xz", partial(_dish, ""),
            f"lon=RA_J2000,lat=Dec_J2000,{_signals(*channels)}", {"pixel_size_arcmin": pixel_arcmin}, scans > 1,
        )  # fmt: skip


def _try_real(real: Real, path: Path, limit_s: float) -> Row:
    with TemporaryDirectory(prefix="jointmap-") as folder:
        if archived := ".tar" in path.suffixes:
            with tarfile.open(path) as archive:
                archive.extractall(folder, filter="data")
        streams = read_timestreams(folder if archived else path, columns=real.columns)
        run, size = default_run(streams, real.settings, limit_s), sized(streams)
        facts = Facts(dropped_detectors=run.result.summary["dropped_detectors"], disconnected=real.disconnected)
        return judged(run, real.scorer(run.result, path), facts) | size


def real_trials(data: Path, limit_s: float) -> list[Trial]:
    trials = []
    for real in (*_ic443_maps(), *_solar_maps(), *_rasters(), *_drift_scans()):
        file = "TEST_DATASET" if ".tar" in real.file else real.file
        described = {
            "name": real.name, "source": "real", "stokes": "I",
            "pixels": "chosen" if "pixel_size_arcmin" in real.settings else "automatic",
            "command": map_command([file], real.settings, *["--columns", real.columns] * bool(real.columns)),
        }  # fmt: skip
        trials.append(Trial(described, partial(_try_real, real, data / real.file, limit_s), [data / real.file]))
    return trials
