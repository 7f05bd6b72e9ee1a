"""TOAST's destriper, given the true noise as the prior of its baselines."""

import time

import astropy.units as u
import healpy
import job
import numpy as np
import toast
import toast.ops as ops
from astropy.table import QTable

case, data, settings = job.case, job.data, job.settings
signal = job.signal()
n, rate = len(signal), case["rate_hz"] * u.Hz
detector = QTable(
    {
        "name": ["d"],
        "quat": [np.array([0.0, 0, 0, 1])],
        "pol_leakage": [0.0],
        "psd_net": [case["white_rms"] / np.sqrt(case["rate_hz"])] * u.K * u.s**0.5,
        "psd_fknee": [case["knee_hz"]] * u.Hz,
        "psd_fmin": [1e-5] * u.Hz,
        "psd_alpha": [case["slope"]],
    }
)
plane = toast.Focalplane(detector_data=detector, sample_rate=rate, field_of_view=1 * u.deg)
telescope = toast.Telescope("t", focalplane=plane, site=toast.SpaceSite("L2"))
everything = toast.Data(toast.Comm())
observation = toast.Observation(everything.comm, telescope, n, name="o")
psi = data["psi"] if job.polarised else np.zeros(n)
shared = {
    "times": data["time"],
    "boresight_radec": toast.qarray.from_iso_angles(data["theta"], data["phi"], psi),
    "flags": data["flag"].astype(np.uint8) if case["flagged"] else np.zeros(n, dtype=np.uint8),
}
for name, values in shared.items():
    observation.shared.create_column(name, values.shape, values.dtype)
    observation.shared[name].set(values, offset=(0,) * values.ndim, fromrank=0)
observation.detdata.create("signal", units=u.K)
observation.detdata["signal"]["d"] = signal
observation.detdata.create("flags", dtype=np.uint8)
everything.obs.append(observation)

began = time.perf_counter()
ops.DefaultNoiseModel().apply(everything)
pointing = ops.PointingDetectorSimple()
binning = ops.BinMap(
    pixel_pointing=ops.PixelsHealpix(nside=case["nside"], nest=False, detector_pointing=pointing),
    stokes_weights=ops.StokesWeights(mode=case["stokes"], detector_pointing=pointing),
    noise_model="noise_model",
    full_pointing=True,
)
baselines = toast.templates.Offset(
    step_time=settings["baseline_s"] * u.s,
    noise_model="noise_model",
    use_noise_prior=True,
    precond_width=settings["width"],
    good_fraction=0.0,
)
ops.MapMaker(
    name="m",
    binning=binning,
    template_matrix=ops.TemplateMatrix(templates=[baselines]),
    convergence=1e-30,
    iter_min=settings["iterations"],
    iter_max=settings["iterations"],
    output_dir=str(job.out),
    write_binmap=False,
    write_hits=False,
    write_cov=False,
    write_rcond=False,
).apply(everything)
maps = healpy.read_map(job.out / "m_map.fits", field=None)
job.finish(np.where(maps == 0, np.nan, maps), settings["iterations"], began)
