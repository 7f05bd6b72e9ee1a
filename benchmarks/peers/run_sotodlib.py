"""sotodlib's maximum-likelihood map of a camera: three passes, each with every night's noise refitted to the residual.

The camera's boresight and focal plane are given, as sotodlib expects them.
"""

import job
import numpy as np
import so3g
from pixell import enmap, utils, wcsutils
from sotodlib import coords, mapmaking

PASSES, ITERATIONS = 3, 30
WORST_CONDITION = 1e-3  # of a pixel's Stokes block
case, data = job.case, job.data
geometry = tuple(case["shape"]), wcsutils.WCS(case["wcs"])
shape = (len(case["stokes"]), *geometry[0])


class Night:
    def __init__(self, k):
        sight = so3g.proj.CelestialSightLine.for_lonlat(*np.radians(data[f"boresight_deg {k}"]), data[f"psi_rad {k}"])
        plane = so3g.proj.FocalPlane.from_xieta(*data[f"plane_rad {k}"])
        self.pointing = coords.pmat.P(sight, plane, geometry, comps=case["stokes"], interpol="bilinear")
        self.signal = utils.deslope(data[f"signal {k}"], w=5).astype(np.float32)

    def scan(self, values):
        return self.pointing.from_map(enmap.ndmap(values.reshape(shape), geometry[1]), dest=np.zeros_like(self.signal))

    def project(self, samples):
        return np.asarray(self.pointing.to_map(signal=samples, dest=enmap.zeros(shape, geometry[1]))).ravel()

    def fit_noise(self, values):
        self.noise = mapmaking.NmatDetvecs().build(self.signal - self.scan(values), srate=case["rate_hz"])


def inverse_blocks(nights):
    """The inverse of each pixel's weight under white noise: (pixels, Stokes, Stokes)."""
    units = np.repeat(np.eye(shape[0]), np.prod(shape[1:]), axis=1)
    blocks = [sum(night.project(night.noise.white(night.scan(unit))) for night in nights) for unit in units]
    blocks = np.reshape(blocks, (shape[0], shape[0], -1)).T
    return np.linalg.pinv(blocks, WORST_CONDITION, hermitian=True)


def make_map():
    nights, values = [Night(k) for k in range(case["nights"])], np.zeros(np.prod(shape))
    for _ in range(PASSES):
        for night in nights:
            night.fit_noise(values)
        inverse = inverse_blocks(nights)
        solver = utils.CG(
            lambda x: sum(night.project(night.noise.apply(night.scan(x))) for night in nights),
            sum(night.project(night.noise.apply(night.signal.copy())) for night in nights),
            x0=values,
            M=lambda x, inverse=inverse: np.einsum("pij,jp->ip", inverse, x.reshape(shape[0], -1)).ravel(),
        )
        for _ in range(ITERATIONS):
            solver.step()
        values = solver.x
    return values.reshape(shape).squeeze(), PASSES * ITERATIONS


job.timed(make_map)
