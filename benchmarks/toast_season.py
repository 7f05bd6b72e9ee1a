"""The benchmark's season by TOAST, as jointmap and as sotodlib take it, and the score of a map of it."""

import json
import subprocess
from itertools import groupby
from pathlib import Path

import numpy as np
from camera_case import write_case
from measure import HERE, WORK, peers_python

import jointmap
from jointmap._sky.sphere import local_axes
from jointmap._validation.outside import sky_of_sources
from jointmap._validation.truth import truth_on

FOLDER = WORK / "toast-season"


def toast_season() -> tuple[Path, dict]:
    """Its folder, and the settings to map it with."""
    if not (path := FOLDER / "truth.json").exists():
        subprocess.run([peers_python("toast"), HERE / "peers/write_toast_season.py", FOLDER], check=True)
    return FOLDER, json.loads(path.read_text())["settings"]


def write_nights_for_sotodlib(streams: list[jointmap.Timestream], result: jointmap.MapResult, folder: Path) -> Path:
    """The first detector stands for the boresight. The turnarounds are kept: they are sound, and cuts cost time."""
    nights = []
    for _, night in groupby(streams, lambda stream: stream.source):
        first, *_ = own = list(night)
        frames = np.array([_frame(stream) for stream in own])
        x, y, z = np.moveaxis(frames @ frames[0].T, 2, 0)  # each one's axes, in those of the first
        plane_rad = -y[:, 2], -x[:, 2], np.arctan2(y[:, 0] - x[:, 1], x[:, 0] + y[:, 1])
        assert z[:, 2].min() > 0.99
        nights.append(
            {
                "signal": np.array([stream.signal[:] for stream in own]),
                "boresight_deg": np.array([first.lon_deg[:], first.lat_deg[:]]),
                "psi_rad": first.psi_rad[:],
                "plane_rad": plane_rad,
            }
        )
    return write_case(nights, streams[0], result, folder)


def _frame(stream: jointmap.Timestream) -> np.ndarray:
    """A detector's first attitude. The rows are its direction of polarisation, the one across that, and its sight."""
    lon, lat, psi = (column[:1][0] for column in (stream.lon_deg, stream.lat_deg, stream.psi_rad))
    out, south, east = local_axes(lon, lat)
    return np.array([np.cos(psi) * south + np.sin(psi) * east, np.cos(psi) * east - np.sin(psi) * south, out])


def errors(found: np.ndarray, result: jointmap.MapResult, streams: list[jointmap.Timestream]) -> np.ndarray:
    """For I, Q and U, the rms error where the map has half its median hits; and that less its four neighbours' mean."""
    truth = truth_on(result._pixelization, sky_of_sources(json.loads((FOLDER / "truth.json").read_text())), streams)
    error = np.full((3, result.hits.size), np.nan)
    deep = truth.hits > np.median(truth.hits) / 2
    error[:, truth.pixels[deep]] = found.reshape(3, -1)[:, truth.pixels[deep]] - truth.means[deep].T
    error = error.reshape(found.shape)
    rough = error - sum(np.roll(error, step, axis) for step in (-1, 1) for axis in (1, 2)) / 4
    return np.nanstd([error, rough], axis=(2, 3))
