"""Place feeds that look several beams from where the file says, as when it holds only the boresight.

A Gauss-Newton step reaches about a pixel. So each detector's brightest source is located first, with no map.
"""

import numpy as np

from ..._base import Array
from ..._sky.sphere import local_axes, lon_lat_deg
from ..contrast import contrasts
from ..fit import Fit
from ..model import Proposal
from ..priors import Estimate
from ..white_level import white_variance

_BRIGHT_SIGMA = 20.0  # of a sample's white noise
_ON_SOURCE = 0.3  # of a detector's highest contrast
_COMPACT_PIXELS = 3.0  # in rms radius


def find_far_feeds(fit: Fit) -> Proposal | None:
    design, names, n = fit.design, fit.layout.detectors, len(fit.layout.detectors)
    if n < 2 or "offsets" not in fit.options.terms or not design.interpolates:
        return None
    width, peaks = design.samples_across(1), np.zeros(n)
    for i, panel in enumerate(design.panels):
        tops = contrasts(panel, panel.signal, width).value.max(axis=1)
        is_bright = tops > _BRIGHT_SIGMA * np.sqrt(white_variance(panel))
        np.maximum.at(peaks, fit.layout.owners[i], np.where(is_bright, tops, 0))
    if not (peaks := design.team.max(peaks)).all():
        return None
    owner, height, places = _contrasts_on_the_sky(fit, width, peaks)
    weight = np.where(height > _ON_SOURCE, height, 0) ** 2
    total = np.bincount(owner, weight)
    centres = (np.bincount(owner, weight * places.real) + 1j * np.bincount(owner, weight * places.imag)) / total
    radius = np.sqrt(np.bincount(owner, weight * np.abs(places - centres[owner]) ** 2) / total)
    if radius.max() > _COMPACT_PIXELS:
        return None
    # Two detectors that each passed over the other's source, and saw nothing, see the same one. Not so in a crowd.
    reach = np.median(radius) + 1
    far = np.abs(centres - centres[0]) > 2 * reach
    for d in np.flatnonzero(far):
        for one, other in ((0, d), (d, 0)):
            there = height[(owner == one) & (np.abs(places - centres[other]) < 0.7 * reach)]
            if not len(there) or there.max() > _ON_SOURCE:
                return None
    if not far.any():
        return None
    shifts = (centres.mean() - centres) * 60 * np.degrees(fit.sky.grid.pixel_rad)
    moved = {
        key: Estimate.held(fit.findings.values(names, key) + part)
        for key, part in (("offset_x_arcmin", shifts.real), ("offset_y_arcmin", shifts.imag))
    }
    return fit.propose(findings=fit.findings.with_values(names, **moved).with_terms({"offsets": True}))


def _contrasts_on_the_sky(fit: Fit, width: int, peaks: Array) -> tuple[Array, Array, Array]:
    """Each one's detector, its height over that detector's peak, and its place as east + i north, in pixels."""
    directions, found = fit.sky.directions(), []
    _, south, east = local_axes(*lon_lat_deg(directions.mean(axis=0)))
    flat = directions @ (east - 1j * south) / fit.sky.grid.pixel_rad
    for panel, owners in zip(fit.design.panels, fit.layout.owners, strict=True):
        value, valid, at = contrasts(panel, panel.signal, width)
        sky, owner = panel.sky.at(at[valid]), owners[at[valid] // panel.length]
        assert sky.weight is not None
        found.append((owner, value[valid] / peaks[owner], np.sum(sky.weight[..., 0] * flat[sky.index], axis=1)))
    owner, height, places = map(np.concatenate, zip(*fit.design.team.join(found), strict=True))
    return owner, height, places
