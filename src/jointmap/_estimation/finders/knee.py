"""For a signal at one frequency, give the noise within each band the shape of a fitted knee."""

from ..band_choice import with_knee_shape
from ..fit import Fit
from ..model import Proposal


def find_knee(fit: Fit) -> Proposal | None:
    if not fit.options.single_tone:
        return None
    noise = with_knee_shape(fit.layout, fit.noise, fit.step.dof)
    return None if noise is fit.noise else fit.propose(noise=noise)
