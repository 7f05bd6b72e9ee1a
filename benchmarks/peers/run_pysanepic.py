"""pysanepic's GLS map, given the true noise."""

import job
import numpy as np
import pysanepic

case, data = job.case, job.data
parameters = pysanepic.GLSParameters(pol=case["stokes"] == "IQU", fft_dtype=np.float32, **job.settings)
noise = pysanepic.OneOverFNoise(
    net_ukrts=1e6 * case["white_rms"] / np.sqrt(case["rate_hz"]), fknee_hz=case["knee_hz"], alpha=case["slope"]
)
psi = data.get("psi", np.zeros(len(data["signal"]), dtype=np.float32))


def make_map(rows=slice(None)):
    detector = pysanepic.DetectorData(
        tod=data["signal"][rows],
        pointing=pysanepic.Pointing(theta=data["theta"][rows], phi=data["phi"][rows], psi=psi[rows], coordinates="E"),
        sampling_rate_hz=case["rate_hz"],
        noise=noise,
        flags=data["flag"][rows] if case["flagged"] else None,
    )
    result = pysanepic.make_maps([detector], case["nside"], "E", parameters, nthreads=1)
    return result.maps, result.iterations


make_map(slice(2**18))  # start-up
job.timed(make_map)
