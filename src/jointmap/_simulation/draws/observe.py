"""Carry out a plan: the timestreams, and the truth behind them."""

from dataclasses import dataclass

import numpy as np

from ..._base import Array
from ..._limits import require_memory
from ..._sky.sphere import lon_lat_deg
from ..._timestream import Timestream
from ..camera import slowed
from .instrument import Instrument, draw_instrument, ground, plate_lines, read_out, responded
from .noises import air, detector_noise
from .patterns import boresight, feed_places
from .plan import Plan
from .skies import TrueSky, draw_sky

_PAUSE_S = 80000.0  # between observations
_ELEVATION_DEG = 45.0
_PLATE_TURNS_PER_SAMPLE = (0.03, 0.06)


@dataclass(frozen=True, eq=False)
class Observed:
    streams: list[Timestream]  # one for each detector in each observation
    seen: Array  # the sky in their samples, end to end
    sky: TrueSky  # through the mean transmission, which is all that a map can show
    instrument: Instrument


def detector_names(plan: Plan) -> list[str]:
    """A lone one has the name that a file without a column of detectors gives it."""
    return [f"d{d:03}" for d in range(plan.detectors)] if plan.detectors > 1 else ["signal"]


def observe(plan: Plan, sky: TrueSky | None = None) -> Observed:
    """`sky` replaces the plan's own."""
    require_memory(400 * plan.all_samples, f"Simulating {plan.all_samples:,} samples", "Narrow the ranges.")
    above, instrument = sky or draw_sky(plan), draw_instrument(plan)
    parts = [part for number in range(plan.observations) for part in _observation(plan, number, above, instrument)]
    dimmed = TrueSky(lambda at: instrument.transmission.mean() * above.stokes(at), above.beam_rad, above.source)
    return Observed([stream for stream, _ in parts], np.concatenate([seen for _, seen in parts]), dimmed, instrument)


def _plate_rad(plan: Plan, clock: Array) -> Array:
    return 2 * np.pi * plan.rng("plate's speed").uniform(*_PLATE_TURNS_PER_SAMPLE) * clock * plan.has_plate


def _psi_rad(plan: Plan, roll_rad: Array, clock: Array) -> Array:
    """The two detectors of a feed are crossed, and the next feed is turned by 45 degrees."""
    feed, within = np.divmod(np.arange(plan.detectors), plan.per_feed)
    return (np.pi / 2 * within + np.pi / 4 * (feed % 2))[:, None] + roll_rad + 2 * _plate_rad(plan, clock)


def _observation(plan: Plan, number: int, sky: TrueSky, instrument: Instrument) -> list[tuple[Timestream, Array]]:
    clock, feeds = np.arange(plan.samples, dtype=float), feed_places(plan)
    late = clock - instrument.lag_samples
    stated, real = boresight(plan, number, clock), boresight(plan, number, late)
    misses = instrument.offset_beams + instrument.pointing_beams[number]
    vectors = np.concatenate([real.towards(*place, plan.beam_rad) for place in zip(feeds, misses, strict=True)])
    i, q, u = instrument.transmission[number] * sky.stokes(vectors).reshape(3, plan.detectors, -1)
    psi = _psi_rad(plan, real.roll_rad, late)
    seen = i + q * np.cos(2 * psi) + u * np.sin(2 * psi)

    power = seen + air(plan, number, feeds, real.horizontal) + ground(plan, number, real.horizontal.real)
    power += plate_lines(plan, number, _plate_rad(plan, late))
    power = np.array([slowed(*row) for row in zip(power, instrument.time_constant_samples, strict=True)])
    values = responded(plan, number, instrument.gain[number], power) + detector_noise(plan, number)
    values = read_out(plan, number, values)
    values[instrument.death[number] == "constant"] = 0

    horizontal_deg = np.degrees(plan.beam_rad) * stated.horizontal
    on_the_ground, psi = plan.scan != "satellite", _psi_rad(plan, stated.roll_rad, clock) % np.pi
    parts = []
    for d, name in enumerate(detector_names(plan)):
        lon, lat = lon_lat_deg(stated.towards(feeds[d], 0, plan.beam_rad))
        stream = Timestream(
            values[d], time_s=number * (_PAUSE_S + plan.samples / plan.rate_hz) + clock / plan.rate_hz, lon_deg=lon,
            lat_deg=lat, frame="equatorial", detector=name, flag=stated.turning & plan.flags_turns,
            psi_rad=psi[d] if plan.polarised_share else None,
            hwp_rad=_plate_rad(plan, clock) % (2 * np.pi) if plan.has_plate else None,
            az_deg=120 + horizontal_deg.real / np.cos(np.radians(_ELEVATION_DEG)) if on_the_ground else None,
            el_deg=_ELEVATION_DEG + horizontal_deg.imag if on_the_ground else None,
        )  # fmt: skip
        if instrument.death[number, d] != "absent":
            parts.append((stream, seen[d]))
    return parts
