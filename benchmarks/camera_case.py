"""The benchmark's camera, as jointmap and as sotodlib take it, and the score of a map of it."""

import json
from pathlib import Path

import numpy as np

import jointmap
from jointmap._paper.camera import pixel_means
from jointmap._results.write_timestream import write_timestream
from jointmap._simulation.camera import CENTRE_DEG, point_source
from jointmap._sky.sphere import local_axes, lon_lat_deg, unit_vectors

FAINT_PEAK, PLANET_PEAK = 10, 300


def camera(work: Path, side: int = 8, samples: int = 30000, faulty: bool = False) -> Path:
    """The file of a camera, clean with a faint source, or with every fault and a planet."""
    if not (path := work / f"camera-{side}-{samples}{'-faulty' * faulty}.h5").exists():
        streams, _ = jointmap.simulate(
            "camera", camera_side=side, n_samples=samples, signal_to_noise=0, seed=1,
            source_peak=PLANET_PEAK if faulty else FAINT_PEAK, faults="all" if faulty else "none",
        )  # fmt: skip
        write_timestream(path, streams, {})
    return path


def write_for_sotodlib(streams: list[jointmap.Timestream], result: jointmap.MapResult, folder: Path) -> Path:
    """The same samples, on the same pixels. The detectors keep their places about a boresight."""
    seen = np.array([unit_vectors(stream.lon_deg[:], stream.lat_deg[:]) for stream in streams])
    boresight = lon_lat_deg(seen.mean(axis=0))
    _, south, east = local_axes(*boresight).swapaxes(0, 1)
    centre_east = local_axes(*CENTRE_DEG)[2]
    psi = np.arctan2(south @ centre_east, east @ centre_east)
    x, y = (np.einsum("dtk,tk->dt", seen, axis) for axis in (east, -south))
    xi_eta = np.mean([y * np.sin(psi) - x * np.cos(psi), y * np.cos(psi) + x * np.sin(psi)], axis=2)
    signal = np.array([stream.signal[:] for stream in streams])
    night = {"signal": signal, "boresight_deg": boresight, "psi_rad": -psi, "plane_rad": xi_eta}
    return write_case([night], streams[0], result, folder)


def write_case(nights: list[dict], stream: jointmap.Timestream, result: jointmap.MapResult, folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    np.savez(folder / "data.npz", **{f"{key} {k}": own for k, night in enumerate(nights) for key, own in night.items()})
    case = {
        "nights": len(nights),
        "stokes": "T" if result.map.ndim == 2 else "TQU",
        "shape": result.map.shape[-2:],
        "wcs": dict(result.wcs.celestial.to_header()),
        "rate_hz": 1 / np.diff(stream.time_s[:2])[0],
    }
    (folder / "case.json").write_text(json.dumps(case))
    return folder


def means_of_nodes(nodes: np.ndarray) -> np.ndarray:
    """A bilinear surface's mean over each pixel, which is what jointmap publishes."""
    for axis in (-2, -1):
        nodes = 0.75 * nodes + (np.roll(nodes, 1, axis) + np.roll(nodes, -1, axis)) / 8
    return nodes


def small_scale_error(found: np.ndarray, result: jointmap.MapResult) -> float:
    """The rms of the error less its four neighbours' mean, where the map has at least half its median hits."""
    error = found - pixel_means(result, point_source(FAINT_PEAK))
    inside = result.hits > np.median(result.hits[result.hits > 0]) / 2
    around = [(step, axis) for step in (-1, 1) for axis in (0, 1)]
    rough = error - sum(np.roll(error, *way) for way in around) / 4
    return float(np.std(rough[inside & np.all([np.roll(inside, *way) for way in around], axis=0)]))
