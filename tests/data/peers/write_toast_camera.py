"""Writes a camera under TOAST's own atmosphere, with a source added. It needs an environment with toast==3.0.6.

    python write_toast_camera.py FOLDER

The files are too large to keep. `benchmarks/toast_camera.py FOLDER` maps them.
"""

import json
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import astropy.units as u
import numpy as np
import toast
import toast.ops as ops
from toast import qarray
from toast.instrument_sim import fake_hexagon_focalplane
from toast.schedule import GroundScan, GroundSchedule

PEAK_K, FWHM_DEG = 0.3, 0.2

folder = Path(sys.argv[1])
plane = fake_hexagon_focalplane(
    n_pix=7, width=0.6 * u.deg, sample_rate=20 * u.Hz, psd_net=2e-4 * u.K * u.s**0.5, psd_fknee=0.05 * u.Hz
)
place = {"site_lat": -23 * u.deg, "site_lon": -68 * u.deg, "site_alt": 5000 * u.m}
start = datetime(2024, 3, 1, 2, tzinfo=UTC)
scan = GroundScan(name="field", start=start, stop=start + timedelta(seconds=600), boresight_angle=0 * u.deg,
                  az_min=88 * u.deg, az_max=92 * u.deg, el=50 * u.deg, scan_indx=0, subscan_indx=0)  # fmt: skip
data = toast.Data(toast.Comm())
ops.SimGround(
    telescope=toast.Telescope("t", focalplane=plane, site=toast.GroundSite("site", *place.values())),
    schedule=GroundSchedule([scan], "site", "t", **place),
    scan_rate_az=0.7 * u.deg / u.s,
    scan_accel_az=2 * u.deg / u.s**2,
    weather="atacama",
    median_weather=True,
).apply(data)
ops.DefaultNoiseModel().apply(data)
ops.SimNoise().apply(data)
horizontal = ops.PointingDetectorSimple(boresight="boresight_azel", quats="azel")
ops.SimAtmosphere(
    detector_pointing=horizontal,
    xstep=30 * u.m,
    ystep=30 * u.m,
    zstep=30 * u.m,
    zmax=200 * u.m,
    nelem_sim_max=2000,
    gain=1e-5,
).apply(data)
ops.PointingDetectorSimple(shared_flags=None).apply(data)

(observation,) = data.obs
axis = np.array([0.0, 0.0, 1.0])
source = qarray.rotate(observation.shared["boresight_radec"].data, axis).mean(axis=0)
source /= np.linalg.norm(source)
for name in observation.local_detectors:
    away_deg = np.degrees(np.linalg.norm(qarray.rotate(observation.detdata["quats"][name], axis) - source, axis=1))
    observation.detdata["signal"][name] += PEAK_K * np.exp(-4 * np.log(2) * (away_deg / FWHM_DEG) ** 2)
folder.mkdir(exist_ok=True)
toast.io.save_hdf5(observation, str(folder), detdata=["signal", "flags"], force_serial=True)
(folder / "source.json").write_text(json.dumps({"vector": source.tolist(), "peak_k": PEAK_K, "fwhm_deg": FWHM_DEG}))
