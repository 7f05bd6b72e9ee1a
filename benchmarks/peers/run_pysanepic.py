"""pysanepic's GLS map, given the true noise."""

import time

import job
import numpy as np
import pysanepic

case, data, settings, signal = job.case, job.data, job.settings, job.signal()
psi = data["psi"] if job.polarised else np.zeros(len(signal), dtype=np.float32)
detector = pysanepic.DetectorData(
    tod=signal,
    pointing=pysanepic.Pointing(theta=data["theta"], phi=data["phi"], psi=psi, coordinates="E"),
    sampling_rate_hz=case["rate_hz"],
    noise=pysanepic.OneOverFNoise(
        net_ukrts=1e6 * case["white_rms"] / np.sqrt(case["rate_hz"]), fknee_hz=case["knee_hz"], alpha=case["slope"]
    ),
    flags=data["flag"] if case["flagged"] else None,
)
parameters = pysanepic.GLSParameters(pol=job.polarised, fft_dtype=np.float32, **settings)
began = time.perf_counter()
result = pysanepic.make_maps([detector], case["nside"], "E", parameters, nthreads=2)
job.finish(result.maps, result.iterations, began)
