"""The benchmark's satellite, and the exact GLS map that every program is measured against."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from unittest.mock import patch

import numpy as np

import jointmap
from jointmap._estimation.knee_fit import band_average
from jointmap._results.csv_writer import write_csv
from jointmap._simulation.noise import knee_spectrum, random_flags, stationary_noise
from jointmap._simulation.scans import spinning_scan
from jointmap._simulation.sky import continuous_sky
from jointmap._sky.healpix import Healpix
from jointmap._solvers import system

WHITE_RMS_K = 2e-4
SKY_RMS_K = 1e-4


@dataclass(frozen=True)
class Case:
    samples: int
    stokes: str = "I"
    flagged: bool = False
    bright: bool | None = None  # of a continuous sky; None for a faint one that is constant in each pixel

    @property
    def name(self) -> str:
        size = f"2^{np.log2(self.samples):.4g}"
        return (
            f"satellite {self.stokes} {size}"
            + " flagged" * self.flagged
            + {None: "", False: " faint", True: " bright"}[self.bright]
        )

    @property
    def setup(self) -> dict[str, float]:
        return {"nside": 64, "rate_hz": 19.0, "knee_hz": 0.1, "slope": 1.0}

    def folder(self, work: Path) -> Path:
        return work / self.name.replace(" ", "-").replace("^", "e")


PYSANEPIC_CASES = [Case(2**24, stokes, flagged) for flagged in (False, True) for stokes in ("I", "IQU")]
PYSANEPIC_SETTINGS = Path(__file__).parent / "peers/settings.json"  # tune.py writes it


def satellite_pointing(time_s: np.ndarray, duration_s: float) -> tuple[np.ndarray, ...]:
    """A one-minute spin, a 96-minute precession, and once round the ecliptic."""
    return spinning_scan(time_s, 60.1, 5773.0, duration_s)


def write_noise_table(path: Path, setup: dict[str, float]) -> None:
    edges = np.geomspace(1e-7, setup["rate_hz"] / 2, 400)
    shape = band_average(edges[:-1], edges[1:], setup["knee_hz"], setup["slope"])
    psd = 2 * WHITE_RMS_K**2 / setup["rate_hz"] * shape
    write_csv(path, {"f_lo_hz": edges[:-1], "f_hi_hz": edges[1:], "psd": psd})


@patch.object(system, "FAST_FROM_SAMPLES", 2**62)
def _exact_map(folder: Path, case: Case) -> np.ndarray:
    """One uncut segment, so that no correlation is dropped, and none of the fast approximations."""
    exact = jointmap.make_map(
        jointmap.read_timestreams(folder / "data.npz"), nside=int(case.setup["nside"]),
        stokes=case.stokes, interpolation="nearest", noise=folder / "noise.csv", segment_s=np.inf,
        despike=False, errors=False, checks=False,
    )  # fmt: skip
    return np.atleast_2d(exact.map)


def prepare(case: Case, work: Path) -> Path:
    folder, setup, n = case.folder(work), case.setup, case.samples
    if (folder / "case.json").exists():
        return folder
    folder.mkdir(parents=True, exist_ok=True)
    sky_rng, noise_rng, flag_rng = np.random.default_rng(0).spawn(3)
    grid, time_s = Healpix(int(setup["nside"])), np.arange(n) / setup["rate_hz"]
    pieces = np.array_split(time_s, 1 + n // 2**18)
    lon, lat, psi = np.hstack([satellite_pointing(piece, time_s[-1]) for piece in pieces])
    rms = 100 * WHITE_RMS_K if case.bright else SKY_RMS_K
    skies = [continuous_sky(level, 3.0, sky_rng) for level in [rms, rms / 20, rms / 20][: len(case.stokes)]]
    sky = np.array([values(*grid.centres_deg(np.arange(grid.shape[0]))) for values in skies])
    seen = sky[:, grid.nearest(lon, lat)] if case.bright is None else [values(lon, lat) for values in skies]
    spectrum = knee_spectrum(setup["knee_hz"] / setup["rate_hz"], setup["slope"], WHITE_RMS_K**2)
    columns = {"time": time_s, "theta": np.radians(90 - lat), "phi": np.radians(lon)}
    columns["signal"] = seen[0] + stationary_noise(n, spectrum, noise_rng)
    if case.stokes == "IQU":
        columns["signal"] += seen[1] * np.cos(2 * psi) + seen[2] * np.sin(2 * psi)
        columns["psi"] = psi
    if case.flagged:
        columns["flag"] = random_flags(n, 0.1, 20, flag_rng)
    np.savez(folder / "data.npz", **columns)
    del columns, lon, lat, psi, seen, time_s
    np.save(folder / "sky.npy", sky)
    write_noise_table(folder / "noise.csv", setup)
    if case.bright is None:
        np.save(folder / "exact.npy", _exact_map(folder, case))
    (folder / "case.json").write_text(json.dumps({**asdict(case), **setup, "white_rms": WHITE_RMS_K}))
    return folder


def error_ratio(folder: Path, found: np.ndarray) -> float:
    """The map's rms error over exact GLS's, for the worst Stokes parameter, on shared pixels."""
    sky, exact = (np.load(folder / f"{name}.npy") for name in ("sky", "exact"))
    found = np.where(np.abs(found) < 1e20, found, np.nan).reshape(sky.shape)
    seen = np.isfinite(exact + found).all(axis=0)
    return float(np.max(np.std((found - sky)[:, seen], 1) / np.std((exact - sky)[:, seen], 1)))
