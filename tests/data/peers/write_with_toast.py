"""Writes the toast-*.h5 fixtures. Run it here, in an environment with toast==3.0.6."""

import tempfile
from datetime import UTC, datetime, timedelta
from pathlib import Path

import astropy.units as u
import healpy
import numpy as np
import toast
import toast.ops as ops
from astropy.table import QTable
from toast import qarray
from toast.schedule import GroundScan, GroundSchedule

SKY = np.random.default_rng(0).normal(size=(3, 12 * 16**2))  # mK, RING, equatorial


def observe(hwp_rpm):
    detectors = QTable(
        {
            "name": ["B", "A"],
            "quat": [qarray.from_iso_angles(0.02, 0.3, 1.0), qarray.from_iso_angles(0.03, 2.0, 0.2)],
            "pol_leakage": [0.1, 0.0],
            "gamma": [20.0, 75.0] * u.deg,
        }
    )
    plane = toast.Focalplane(detector_data=detectors, sample_rate=2 * u.Hz, field_of_view=5 * u.deg)
    site = toast.GroundSite("site", -23 * u.deg, -68 * u.deg, 5000 * u.m)
    starts = [datetime(2024, 3, 1, hour, tzinfo=UTC) for hour in ((2, 9) if hwp_rpm is None else (5,))]
    scans = [
        GroundScan(name="field", start=t, stop=t + timedelta(seconds=200), boresight_angle=10 * u.deg,
                   az_min=100 * u.deg, az_max=140 * u.deg, el=50 * u.deg, scan_indx=i, subscan_indx=0)
        for i, t in enumerate(starts)
    ]  # fmt: skip
    data = toast.Data(toast.Comm())
    hwp = {} if hwp_rpm is None else {"hwp_angle": "hwp_angle", "hwp_rpm": hwp_rpm}
    telescope = toast.Telescope("t", focalplane=plane, site=site)
    schedule = GroundSchedule(scans, "site", "t", site_lat=-23 * u.deg, site_lon=-68 * u.deg, site_alt=5000 * u.m)
    ops.SimGround(
        telescope=telescope, schedule=schedule, scan_accel_az=0.3 * u.deg / u.s**2, det_data_units=u.mK, **hwp
    ).apply(data)
    pointing = ops.PointingDetectorSimple()
    with tempfile.TemporaryDirectory() as scratch:
        healpy.write_map(f"{scratch}/sky.fits", SKY, column_units="mK", dtype=np.float64)
        ops.ScanHealpixMap(
            file=f"{scratch}/sky.fits",
            pixel_pointing=ops.PixelsHealpix(nside=16, nest=False, detector_pointing=pointing),
            stokes_weights=ops.StokesWeights(mode="IQU", detector_pointing=pointing, hwp_angle=hwp.get("hwp_angle")),
        ).apply(data)
    for observation in data.obs:
        observation.detdata.create("dipole", units=u.K)
    ops.SimDipole(det_data="dipole", mode="total", coord="C").apply(data)
    return data


for name, rpm in (("ground", None), ("ground-hwp", 7.0)):
    data = observe(rpm)
    for i, observation in enumerate(data.obs):
        observation.detdata["flags"]["A", 10:20] |= 2  # counts
        observation.detdata["flags"]["B", 10:20] |= 64  # a user's own bit, which does not
        scanning = np.zeros(observation.n_local_samples, dtype=np.uint8)
        for interval in observation.intervals["scanning"]:
            scanning[interval.first : interval.last] = 1
        observation.shared.create_column("was_scanning", scanning.shape, np.uint8)
        observation.shared["was_scanning"].set(scanning, offset=(0,), fromrank=0)
        with tempfile.TemporaryDirectory() as scratch:
            fields = ["signal", "flags", "dipole"]
            saved = toast.io.save_hdf5(observation, scratch, detdata=fields, force_serial=True)
            Path(f"toast-{name}-{i}.h5").write_bytes(Path(saved).read_bytes())
