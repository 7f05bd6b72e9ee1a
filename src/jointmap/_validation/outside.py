"""Trials with a known truth that we did not write: other packages' simulations, and real skies under our own scan."""

import json
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from .._base import Array
from .._readers.sky_maps import read_sky_map
from .._readers.timestreams import read_timestreams
from .._simulation.draws.plan import Plan
from .._simulation.draws.skies import TrueSky, gaussian_sources
from .._sky.sphere import lon_lat_deg
from .drawn import describe, try_plan
from .judge import judge
from .rows import Row, Trial, claiming_run, judged, map_command, sized
from .truth import truth_on
from .verdicts import Facts

_PEERS_FILES = ("toast/hwp.h5", "toast/flac.h5", "litebird/plain.h5")
_AS_THEY_SCANNED = {"nside": 8, "stokes": "IQU", "interpolation": "nearest"}
# Each real sky's file, and the white noise of a sample in its unit.
_REAL_SKIES = {
    "WMAP's W band": ("sky/wmap_band_iqumap_r9_7yr_W_v4_udgraded32.fits", 0.2),
    "dust at 353 GHz": ("sky/check1therm_353p0_64.fits", 300.0),
}
_SURVEY = Plan(
    seed=0, scan="satellite", detectors=4, per_feed=2, observations=1, samples=50000, rate_hz=20, beam_arcmin=220,
    samples_per_beam=3, width_beams=1, spacing_beams=0.5, rotation_deg=0, flags_turns=False, pixel_beams=1,
    polarised_share=1, has_plate=False, sky="real", sky_size=0, noise={"knee_hz": 0.1}, faults={},
)  # fmt: skip


def _try_files(
    files: Sequence[Path], settings: Mapping[str, Any], sky: TrueSky, limit_s: float, faults: Sequence[str] = ()
) -> Row:
    """Their instruments are perfect but for the `faults`, so any other term is an invention."""
    run, claim = claiming_run(streams := read_timestreams(files), settings, limit_s)
    grid: Any = run.result._pixelization
    truth = truth_on(grid, sky, streams)
    facts = Facts(faults, dropped_detectors=run.result.summary["dropped_detectors"], disconnected=truth.n_patches > 1)
    row = judged(run, judge(claim, truth), facts)
    invented = " ".join(term for term in row["terms"].split() if term not in faults)
    return row | sized(streams) | {"invented": invented, "faults": " ".join(faults), "observations": len(files)}


def sky_of_sources(stated: Mapping[str, Any]) -> TrueSky:
    """As scripts/simulate_with_toast.py added it."""
    beam_rad, sources = np.radians(stated["fwhm_deg"]), np.array(stated["sources"])

    def stokes(at: Array) -> Array:
        total = sum(gaussian_sources(row[None, :3], row[4:], row[3] * beam_rad)(at) for row in sources)
        return np.array([total, *np.outer(stated["q_u_shares"], total * (1 - at[:, 2] ** 2))])

    return TrueSky(stokes, beam_rad, sources[0, :3])


def toast_trial(folder: Path, limit_s: float) -> Trial:
    """Of a folder that scripts/simulate_with_toast.py wrote, and which is named by its seed."""
    described: Row = {"name": f"TOAST {folder.name}", "source": "TOAST"}
    if not (path := folder / "truth.json").exists():
        return Trial(described, dict, [path])
    stated, files = json.loads(path.read_bytes()), sorted(folder.glob("*.h5"))
    settings = stated["settings"]
    described |= {"scan": stated["scan"], "stokes": settings.get("stokes", "I"), "pixels": "chosen"}
    described["command"] = map_command(list(map(str, files)), settings)
    return Trial(described, partial(_try_files, files, settings, sky_of_sources(stated), limit_s, stated["faults"]))


def _sky_of_map(path: Path, smooth: bool, unit: float = 1.0) -> TrueSky:
    planes = [read_sky_map(path, column, "") for column in fits.getdata(path, 1).names]
    maps, grid = np.array([plane.values for plane in planes]) / unit, planes[0].pixelization

    def stokes(at: Array) -> Array:
        if not smooth:
            return maps[:, grid.nearest(*lon_lat_deg(at))]
        corners, shares = grid.corners(*lon_lat_deg(at))
        return np.sum(maps[:, corners] * shares, axis=2)

    return TrueSky(stokes, 2 * grid.pixel_rad)


def _try_peers_file(path: Path, limit_s: float) -> Row:
    return _try_files([path], _AS_THEY_SCANNED, _sky_of_map(path.with_name("input_sky.fits"), False), limit_s)


def _try_real_sky(path: Path, white_rms: float, limit_s: float) -> Row:
    return try_plan(_SURVEY, limit_s, _sky_of_map(path, True, white_rms))


def known_truth_trials(data: Path, limit_s: float) -> list[Trial]:
    trials = []
    for name in _PEERS_FILES:
        described = {"name": name, "source": "peers' files", "scan": "satellite", "stokes": "IQU", "pixels": "chosen"}
        described["command"] = map_command([name], _AS_THEY_SCANNED)
        trials.append(Trial(described, partial(_try_peers_file, data / name, limit_s), [data / name]))
    for name, (file, white_rms) in _REAL_SKIES.items():
        run = partial(_try_real_sky, data / file, white_rms, limit_s)
        trials.append(Trial({"name": name, "source": "real skies", **describe(_SURVEY)}, run, [data / file]))
    return trials
