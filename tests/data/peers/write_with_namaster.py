"""Two splits of a polarised sky, a mask, and NaMaster's bandpowers of them. It runs where pymaster is installed."""

from pathlib import Path

import healpy as hp
import numpy as np
import pymaster

NSIDE, EDGES = 16, np.array([2, 8, 16, 24, 32, 40, 48])
ell = np.arange(3 * NSIDE)
beam = hp.gauss_beam(np.radians(3), ell[-1])
np.random.seed(0)  # noqa: NPY002 (healpy's generator)
spectra = np.outer([100, 40, 10, 40, -12, 15], (ell > 1) * 2 * np.pi / np.maximum(ell * (ell + 1), 1) * beam**2)
splits = hp.synfast(list(spectra), NSIDE, new=True) + 3 * np.random.default_rng(0).normal(size=(2, 3, 12 * NSIDE**2))
lon, lat = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2), lonlat=True)
mask = np.clip((np.abs(lat + 10 * np.sin(np.radians(lon))) - 15) / 15, 0, 1)
splits[:, 0] -= np.average(splits[:, 0], axis=1, weights=mask)[:, None]
splits = splits.astype(np.float32)

bins = pymaster.NmtBin.from_edges(EDGES[:-1], EDGES[1:], is_Dell=True)
fields = [
    [pymaster.NmtField(mask, part.astype(float), beam=beam, n_iter=0, n_iter_mask=0) for part in (maps[:1], maps[1:])]
    for maps in splits
]


def cross(a, b):
    return np.mean([pymaster.compute_full_master(one[a], other[b], bins) for one, other in (fields, fields[::-1])], 0)


(tt,), (te, tb), (ee, eb, _, bb) = cross(0, 0), cross(0, 1), cross(1, 1)
np.savez(
    Path(__file__).with_name("namaster.npz"), splits=splits, mask=mask, edges=EDGES, d_ell=[tt, ee, bb, te, tb, eb]
)
