"""All that is discovered in users' data. A finder looks at the present fit, and returns a change or None."""

from collections.abc import Callable
from typing import NamedTuple

from ..fit import Change, Fit
from .bad_detectors import find_bad_detectors
from .bright import find_misfit
from .common_modes import find_common_modes
from .cuts import find_cuts
from .gross_spikes import find_gross_spikes
from .knee import find_knee
from .lines import find_lines
from .slowest_noise import find_slowest_noise
from .spikes import find_spikes
from .stretches import find_stretches


class Finder(NamedTuple):
    name: str
    find: Callable[[Fit], Change | None]
    turns: int  # the most changes that it may make
    of_noise: bool = False  # it changes the noise model alone
    watches_noise: bool = False  # a better noise model lets it see more

    def wakes_after(self, other: "Finder") -> bool:
        """Whether it should look again, having found nothing, once `other` has made a change."""
        return self.watches_noise or not other.of_noise


# These need no noise model. Each looks once at the raw data, before anything has a weight.
SCREENS = (find_gross_spikes, find_bad_detectors, find_misfit)

# The first that has something to add is adopted, so the faults of the data come before the details of the noise.
FINDERS = (
    Finder("spikes", find_spikes, 6, watches_noise=True),
    Finder("bright places", find_misfit, 5),
    Finder("changes in time", find_cuts, 1),
    Finder("common modes", find_common_modes, 2, of_noise=True),
    Finder("knee and slope", find_knee, 1, of_noise=True),
    Finder("local spectra", find_stretches, 1, of_noise=True),
    Finder("lines", find_lines, 2, of_noise=True),
    Finder("slowest noise", find_slowest_noise, 1, of_noise=True),
)
