"""Give lines, and slopes too steep for one level, bands of their own."""

from dataclasses import replace

import numpy as np

from ..._model.bands import split_bounds
from ..._model.noise import Noise
from ..band_choice import band_bounds, fine_spectra, subdivided
from ..chance import sigmas
from ..fit import Fit
from ..model import Proposal


def find_lines(fit: Fit) -> Proposal | None:
    if fit.options.single_tone or fit.model.losses:  # a lost sky is itself in lines, at the harmonics of the scan
        return None
    layout, solver, noise = fit.layout, fit.solver, fit.noise
    if not solver.probes_converged:  # what they leave unfitted would pass for a line in every bin
        return None
    groups = list(noise.groups)
    for number, group in enumerate(groups):
        power, dof = fine_spectra(layout, solver, noise, number)
        old = band_bounds(group, power.shape[1])
        new = [
            split_bounds(*component, sigmas(len(groups) * power.size) ** 2)
            for component in zip(old, power, dof, strict=True)
        ]
        if sum(map(len, new)) == sum(map(len, old)):
            continue
        group, firsts = subdivided(group, power.shape[1], np.concatenate(new))
        band = np.array([own.searchsorted(firsts, "right") - 1 for own in new])
        excess = [
            ((np.add.reduceat(q, own[:-1]) + 1) / (np.add.reduceat(n, own[:-1]) + 1))[members]
            for q, n, own, members in zip(power, dof, new, band, strict=True)
        ]
        groups[number] = replace(group, level=group.level * np.array(excess), band=band)
    return None if tuple(groups) == noise.groups else fit.propose(noise=Noise(tuple(groups)))
