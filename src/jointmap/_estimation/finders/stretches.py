"""Choose, from the residual, the stretches of time over which the noise keeps one spectrum."""

from dataclasses import replace

import numpy as np

from ..._base import Array
from ..._model.bands import merge_narrow
from ..._model.noise import GroupNoise, Noise
from ..change_points import ZONE_FLOOR_DOF, change_points
from ..fit import Fit
from ..model import Proposal

_ZONE_RATIO = 3.0
_MOST_PIECES = 512


def _zone_bounds(group: GroupNoise, component: int, dof: Array, floor: float) -> Array:
    """Cells at which zones begin: whole bands, a fixed ratio in frequency, and enough modes."""
    firsts = np.flatnonzero(np.diff(group.band[component], prepend=-1))
    octave = np.floor(np.log(0.5 / np.maximum(group.edges[firsts], 1e-12)) / np.log(_ZONE_RATIO))
    bounds = np.append(firsts[np.diff(octave, prepend=np.inf) != 0], len(dof))
    return merge_narrow(bounds, dof, floor)


def find_stretches(fit: Fit) -> Proposal | None:
    """Give steady noise local factors wherever the residual asks for them."""
    if fit.is_stationary:
        return None
    noise, power, dof = fit.noise, fit.step.power, fit.step.dof
    groups = [_with_stretches(own, noise.view(power, k), noise.view(dof, k)) for k, own in enumerate(noise.groups)]
    return fit.propose(noise=Noise(tuple(groups))) if any(group.stretch.any() for group in groups) else None


def _with_stretches(group: GroupNoise, power: Array, dof: Array) -> GroupNoise:
    stretch, zone = np.zeros_like(group.stretch), np.zeros_like(group.zone)
    n_epochs, n_components, n_cells = group.level.shape
    pieces = np.arange(0, n_epochs, -(-n_epochs // _MOST_PIECES))
    for c in range(n_components if n_epochs > 1 else 0):
        bounds = _zone_bounds(group, c, dof[:, c].sum(axis=0) / len(pieces), 8)
        q, n = (np.add.reduceat(np.add.reduceat(x[:, c], pieces), bounds[:-1], axis=1) for x in (power, dof))
        if len(starts := pieces[change_points(q, n)]) == 1:
            continue
        stretch[:, c] = starts.searchsorted(np.arange(n_epochs), "right") - 1
        for inside in (stretch[:, c] == s for s in range(len(starts))):
            bounds = _zone_bounds(group, c, dof[inside, c].sum(axis=0), ZONE_FLOOR_DOF)
            zone[inside, c] = bounds.searchsorted(np.arange(n_cells), "right") - 1
    return replace(group, stretch=stretch, zone=zone)
