"""All that is discovered in users' data. A finder reads the present fit, and returns a proposal or None."""

from ..agenda import Finder, Phase
from .bad_detectors import find_bad_detectors, find_blind_channels, lift_suspect_floor
from .bright import find_misfit
from .common_modes import find_common_modes
from .conditions import find_conditions
from .cuts import find_cuts
from .far_feeds import find_far_feeds
from .far_pointing import find_far_pointing
from .glow import find_glow
from .gross_jumps import find_gross_jumps
from .gross_spikes import find_gross_spikes
from .ground import find_ground, find_strong_ground, find_sweeps
from .intruders import find_intruders
from .jumps import find_jumps
from .knee import find_knee
from .lines import find_lines
from .lost_signal import find_lost_signal, find_lost_signal_in_a_crawl
from .plate import find_plate, find_plate_drift
from .responses import find_responses
from .slowest_noise import find_slowest_noise
from .spikes import find_spikes
from .stretches import find_stretches

# These need no noise model. Each looks once at the raw data, before anything has a weight.
SCREENS = (
    find_plate, find_far_feeds, find_gross_spikes, find_gross_jumps, find_far_pointing, find_intruders,
    find_blind_channels, find_bad_detectors, find_misfit,
)  # fmt: skip
SEASON_SCREENS = (find_far_pointing, find_intruders, find_misfit)  # of observations that were each fitted alone

# These go round until none has anything to add, since each sees more once the others have done their part.
FAULTS = (
    Finder("common modes", find_common_modes, 12, should_rest=True, shapes_noise=True),
    Finder("jumps", find_jumps, 8, should_rest=True),
    Finder("spikes", find_spikes, 5, should_rest=True),
    Finder("bright places", find_misfit, 12, should_rest=True, of_the_season=True),
    Finder("wave plate", find_plate, 1),
    Finder("drift of the plate's lines", find_plate_drift, 2),
    Finder("the air's glow", find_glow, 1, of_the_season=True),
    Finder("strong ground", find_strong_ground, 1, restarts_round=True),
    Finder("transmission and pointing", find_conditions, 12, should_rest=True, of_the_season=True, restarts_round=True),
    Finder("responses", find_responses, 16, should_rest=True, of_the_season=True),
    Finder("ground", find_ground, 2, waits_for="responses", of_the_season=True),
)

# These then refine the noise, once each. A better noise model shows fainter spikes.
DETAILS = (
    Finder("quiet detectors", lift_suspect_floor, 1),
    Finder("safer weights", find_lost_signal_in_a_crawl, 3, shapes_noise=True),
    Finder("ground by direction", find_sweeps, 1, of_the_season=True),
    Finder("changes in time", find_cuts, 1, shapes_noise=True),
    Finder("knee and slope", find_knee, 1, shapes_noise=True),
    Finder("local spectra", find_stretches, 1, shapes_noise=True),
    Finder("slowest noise", find_slowest_noise, 1, shapes_noise=True),
    Finder("lines", find_lines, 2, shapes_noise=True),
    Finder("faint spikes", find_spikes, 2),
)

# This has the last word, each time that the noise has come to rest.
LAST = find_lost_signal

PHASES = (
    Phase(FAULTS, goes_round=True, most_iterations=2, most_solver_iterations=40),  # the next change undoes more
    Phase(DETAILS, goes_round=False, most_iterations=15, most_solver_iterations=150),
)
