"""One data set of the proving ground, by TOAST: simulate_with_toast.py SEED FOLDER

It runs in the environment of envs/toast.txt, which does not hold jointmap. The scan, the pointing, the Stokes weights,
the noise, the atmosphere and the files are all TOAST's. The sky is a sum of Gaussians, listed in truth.json.
"""

import json
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import astropy.units as u
import numpy as np
import toast
from toast import ops, qarray
from toast.instrument_sim import fake_hexagon_focalplane
from toast.schedule import GroundScan, GroundSchedule
from toast.schedule_sim_satellite import create_satellite_schedule

SITE = {"site_lat": -23 * u.deg, "site_lon": -68 * u.deg, "site_alt": 5000 * u.m}
SIDEREAL_DAY = timedelta(seconds=86164.09)
START = datetime(2024, 3, 1, 2, tzinfo=UTC)
WHITE_K = 1e-3  # of one sample
AXIS = np.array([0.0, 0.0, 1.0])


def between(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def focal_plane(rng: np.random.Generator, feeds: int, width_deg: float, rate_hz: float) -> toast.Focalplane:
    return fake_hexagon_focalplane(
        n_pix=feeds, width=width_deg * u.deg, sample_rate=rate_hz * u.Hz, psd_alpha=rng.uniform(1, 2),
        psd_net=WHITE_K / rate_hz**0.5 * u.K * u.s**0.5, psd_fknee=between(rng, 0.001, 0.02) * rate_hz * u.Hz,
    )  # fmt: skip


def rising_and_setting(rng: np.random.Generator, nights: int, seconds: int | None) -> GroundSchedule:
    """The same field on each night, in the east and the west in turn."""
    az, el, latitude = np.radians([rng.uniform(45, 110), rng.uniform(40, 60), SITE["site_lat"].value])
    before_transit = np.arctan2(np.sin(az), np.tan(el) * np.cos(latitude) - np.cos(az) * np.sin(latitude)) / (2 * np.pi)
    length, scans = timedelta(seconds=seconds or int(rng.uniform(350, 600))), []
    for night in range(nights):
        start = START + SIDEREAL_DAY * (night + 2 * before_transit * (night % 2))
        centre = np.degrees(2 * np.pi - az if night % 2 else az)
        scans.append(
            GroundScan(
                name="field", start=start, stop=start + length, boresight_angle=0 * u.deg, az_min=(centre - 2) * u.deg,
                az_max=(centre + 2) * u.deg, el=np.degrees(el) * u.deg, scan_indx=night, subscan_indx=0,
            )
        )  # fmt: skip
    return GroundSchedule(scans, "site", "telescope", **SITE)


def on_the_ground(
    data: toast.Data, rng: np.random.Generator, seed: int, plate: bool, nights: int = 0, seconds: int | None = None
) -> dict[str, object]:
    """The nights' number and length are drawn, unless they are given."""
    site = toast.GroundSite("site", *SITE.values())
    ops.SimGround(
        telescope=toast.Telescope("telescope", focalplane=focal_plane(rng, 7, 0.6, 10), site=site),
        schedule=rising_and_setting(rng, nights or int(rng.integers(1, 5)), seconds), scan_rate_az=0.3 * u.deg / u.s,
        scan_accel_az=1 * u.deg / u.s**2, weather="atacama", median_weather=True,
        **({"hwp_angle": "hwp_angle", "hwp_rpm": 31.0} if plate else {}),
    ).apply(data)  # fmt: skip
    ops.SimAtmosphere(
        detector_pointing=ops.PointingDetectorSimple(boresight="boresight_azel", quats="horizontal"), xstep=30 * u.m,
        ystep=30 * u.m, zstep=30 * u.m, zmax=200 * u.m, nelem_sim_max=2000, gain=between(rng, 1e-6, 3e-5),
        realization=seed,
    ).apply(data)  # fmt: skip
    return {"scan": "constant_elevation", "fwhm_deg": 0.2, "settings": {"pixel_size_arcmin": int(rng.integers(3, 8))}}


def in_orbit(data: toast.Data, rng: np.random.Generator, plate: bool) -> dict[str, object]:
    schedule = create_satellite_schedule(
        mission_start=START, observation_time=between(rng, 2, 5) * u.hour, num_observations=int(rng.integers(1, 4)),
        prec_period=rng.uniform(50, 100) * u.minute, spin_period=rng.uniform(3, 5) * u.minute,
    )  # fmt: skip
    ops.SimSatellite(
        telescope=toast.Telescope("telescope", focalplane=focal_plane(rng, 1, 1, 2), site=toast.SpaceSite("L2")),
        schedule=schedule, spin_angle=50 * u.deg, prec_angle=45 * u.deg,
        **({"hwp_angle": "hwp_angle", "hwp_rpm": 7.1} if plate else {}),
    ).apply(data)  # fmt: skip
    return {"scan": "satellite", "fwhm_deg": 10.0, "settings": {"nside": int(rng.choice([8, 16]))}}


def draw_sources(data: toast.Data, rng: np.random.Generator) -> list[list[float]]:
    """Rows of a unit vector, a width in beams and a peak: one source, and wider clouds, on the boresight's path."""
    path = qarray.rotate(data.obs[0].shared["boresight_radec"].data, AXIS)
    places = path[rng.integers(len(path) // 4, 3 * len(path) // 4, 13)]
    widths, peaks = [1, *rng.uniform(1.5, 4, 12)], [between(rng, 1, 300), *rng.normal(0, between(rng, 0.1, 3), 12)]
    return np.c_[places, widths, WHITE_K * np.array(peaks)].tolist()


def nightly(rng: np.random.Generator, nights: int, beam_deg: float) -> tuple[np.ndarray, np.ndarray]:
    """Each night's transmission, with a mean of 1; and its pointing error as a small rotation, with a mean of 0."""
    transmissions = rng.permutation(np.linspace(0.45, 1, nights))
    turns = rng.normal(0, np.radians(beam_deg) / 4, (nights, 3))
    return transmissions / transmissions.mean(), turns - turns.mean(axis=0)


def add_sky(data: toast.Data, truth: dict, plate: bool, transmissions: np.ndarray, turns: np.ndarray) -> None:
    pointing = ops.PointingDetectorSimple(shared_flags=None)
    ops.StokesWeights(mode="IQU", detector_pointing=pointing, hwp_angle="hwp_angle" if plate else None).apply(data)
    for observation, transmission, turn in zip(data.obs, transmissions, turns, strict=True):
        for name in observation.local_detectors:
            at, weights = qarray.rotate(observation.detdata["quats"][name], AXIS), observation.detdata["weights"][name]
            at = at + np.cross(turn, at)
            intensity = transmission * sum(
                peak * 2 ** (-4 * np.sum((at - place) ** 2, axis=1) / np.radians(width * truth["fwhm_deg"]) ** 2)
                for *place, width, peak in truth["sources"]
            )
            polarised = (1 - at[:, 2] ** 2) * (weights[:, 1:] @ truth["q_u_shares"])
            observation.detdata["signal"][name] += intensity * (weights[:, 0] + polarised)


def observe(
    data: toast.Data,
    rng: np.random.Generator,
    seed: int,
    truth: dict,
    polarised: bool,
    plate: bool,
    chance_of_changes: float,
) -> None:
    """Add the noise and a sky to the data, and say in `truth` what they are."""
    truth["settings"] |= {"stokes": "IQU"} if polarised else {}
    truth |= {"sources": draw_sources(data, rng), "q_u_shares": (polarised * rng.uniform(-0.15, 0.15, 2)).tolist()}
    ops.DefaultNoiseModel().apply(data)
    ops.SimNoise(realization=seed).apply(data)
    nights = len(data.obs)
    changes = truth["scan"] != "satellite" and nights > 1 and rng.random() < chance_of_changes
    truth["faults"] = ["transmission", "pointing"] * changes
    steady = np.ones(nights), np.zeros((nights, 3))
    add_sky(data, truth, plate, *(nightly(rng, nights, truth["fwhm_deg"]) if changes else steady))


def save(data: toast.Data, truth: dict, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for observation in data.obs:
        toast.io.save_hdf5(observation, str(folder), detdata=["signal", "flags"], force_serial=True)
    (folder / "truth.json").write_text(json.dumps(truth))  # last, since it says that the rest is whole


def main(seed: int, folder: Path) -> None:
    rng, data, polarised = np.random.default_rng(seed), toast.Data(toast.Comm()), seed % 2 == 1
    plate = polarised and rng.random() < 0.5
    truth: dict = in_orbit(data, rng, plate) if seed % 3 == 2 else on_the_ground(data, rng, seed, plate)
    observe(data, rng, seed, truth, polarised, plate, chance_of_changes=0.6)
    save(data, truth, folder)


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
