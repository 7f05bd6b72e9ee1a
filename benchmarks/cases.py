"""The benchmark's data, and the exact GLS map that every program is measured against."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from unittest.mock import patch

import numpy as np

import jointmap
from jointmap._estimation.knee_fit import band_average
from jointmap._results.csv_writer import write_csv
from jointmap._simulation.noise import knee_spectrum, random_flags, stationary_noise
from jointmap._simulation.scans import raster_scan, spinning_scan
from jointmap._simulation.sky import continuous_sky
from jointmap._sky.healpix import Healpix
from jointmap._solvers import system

WHITE_RMS_K = 2e-4
SKY_RMS_K = 1e-4


@dataclass(frozen=True)
class Case:
    scan: str
    samples: int
    stokes: str = "I"
    flagged: bool = False

    @property
    def name(self) -> str:
        size = f"2^{np.log2(self.samples):.4g}"
        return f"{self.scan} {self.stokes} {size}" + " flagged" * self.flagged

    @property
    def setup(self) -> dict[str, float]:
        if self.scan == "ground":
            return {"nside": 256, "rate_hz": 50.0, "knee_hz": 1.0, "slope": 2.0}
        return {"nside": 64, "rate_hz": 19.0, "knee_hz": 0.1, "slope": 1.0}

    def folder(self, work: Path) -> Path:
        return work / self.name.replace(" ", "-").replace("^", "e")


def compared_cases() -> list[Case]:
    satellite = [Case("satellite", n, s, f) for n in (2**22, 2**24) for s in ("I", "IQU") for f in (False, True)]
    return [*satellite, Case("ground", 2**22)]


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


def prepare(case: Case, work: Path, with_exact: bool = True) -> Path:
    folder, setup, n = case.folder(work), case.setup, case.samples
    if (folder / "case.json").exists() and (not with_exact or (folder / "exact.npy").exists()):
        return folder
    folder.mkdir(parents=True, exist_ok=True)
    sky_rng, noise_rng, flag_rng = np.random.default_rng(0).spawn(3)
    grid, time_s = Healpix(int(setup["nside"])), np.arange(n) / setup["rate_hz"]
    if case.scan == "ground":
        lon, lat = raster_scan(n, 20.0, (30.0, -40.0), 1000.37)
        psi = np.zeros(n)
    else:
        pieces = np.array_split(time_s, 1 + n // 2**18)
        lon, lat, psi = np.hstack([satellite_pointing(piece, time_s[-1]) for piece in pieces])
    centres, pixels = grid.centres_deg(np.arange(grid.shape[0])), grid.nearest(lon, lat)
    levels = [SKY_RMS_K, SKY_RMS_K / 20, SKY_RMS_K / 20][: len(case.stokes)]
    sky = np.array([continuous_sky(rms, 3.0, sky_rng)(*centres) for rms in levels])
    spectrum = knee_spectrum(setup["knee_hz"] / setup["rate_hz"], setup["slope"], WHITE_RMS_K**2)
    columns = {"time": time_s, "theta": np.radians(90 - lat), "phi": np.radians(lon)}
    columns["signal"] = sky[0, pixels] + stationary_noise(n, spectrum, noise_rng)
    if case.stokes == "IQU":
        columns["signal"] += sky[1, pixels] * np.cos(2 * psi) + sky[2, pixels] * np.sin(2 * psi)
        columns["psi"] = psi
    if case.flagged:
        columns["flag"] = random_flags(n, 0.1, 20, flag_rng)
    np.savez(folder / "data.npz", **columns)
    del columns, lon, lat, psi, pixels, time_s
    np.save(folder / "sky.npy", sky)
    write_noise_table(folder / "noise.csv", setup)
    if with_exact:
        np.save(folder / "exact.npy", _exact_map(folder, case))
    (folder / "case.json").write_text(json.dumps({**asdict(case), **setup, "white_rms": WHITE_RMS_K}))
    return folder


def error_ratio(folder: Path, found: np.ndarray) -> float:
    """The map's rms error over exact GLS's, for the worst Stokes parameter, on shared pixels."""
    sky, exact = (np.load(folder / f"{name}.npy") for name in ("sky", "exact"))
    found = np.where(np.abs(found) < 1e20, found, np.nan).reshape(sky.shape)
    seen = np.isfinite(exact + found).all(axis=0)
    return float(np.max(np.std((found - sky)[:, seen], 1) / np.std((exact - sky)[:, seen], 1)))
