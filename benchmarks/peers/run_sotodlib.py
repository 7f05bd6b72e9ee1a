"""sotodlib's maximum-likelihood map of a camera: three passes, each with the noise refitted to the residual.

The camera's boresight and focal plane are given, as sotodlib expects them.
"""

import job
import numpy as np
import so3g
from pixell import enmap, utils, wcsutils
from sotodlib import coords, mapmaking

PASSES, ITERATIONS = 3, 30
case, data = job.case, job.data
geometry = tuple(case["shape"]), wcsutils.WCS(case["wcs"])


def make_map():
    sight = so3g.proj.CelestialSightLine.for_lonlat(*np.radians(data["boresight_deg"]), data["psi_rad"])
    plane = so3g.proj.FocalPlane.from_xieta(*data["xi_eta_rad"])
    pointing = coords.pmat.P(sight, plane, geometry, comps="T", interpol="bilinear")
    signal = utils.deslope(data["signal"], w=5).astype(np.float32)
    sky = enmap.zeros((1, *geometry[0]), geometry[1])

    def scan(values):
        return pointing.from_map(enmap.ndmap(values.reshape(sky.shape), sky.wcs), dest=np.zeros_like(signal))

    def project(samples):
        return np.asarray(pointing.to_map(signal=samples, dest=sky * 0)).ravel()

    values = np.zeros(sky.size)
    for _ in range(PASSES):
        noise = mapmaking.NmatDetvecs().build(signal - scan(values), srate=case["rate_hz"])
        weight = project(noise.white(np.ones_like(signal)))
        inverse = np.divide(1, weight, out=np.zeros(sky.size), where=weight > 0)
        solver = utils.CG(
            lambda x, noise=noise: project(noise.apply(scan(x))),
            project(noise.apply(signal.copy())),
            x0=values,
            M=lambda x, inverse=inverse: x * inverse,
        )
        for _ in range(ITERATIONS):
            solver.step()
        values = solver.x
    return values.reshape(geometry[0]), PASSES * ITERATIONS


job.timed(make_map)
