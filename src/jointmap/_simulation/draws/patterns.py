"""Where the boresight and the feeds point. Places in a plane are complex numbers, in beams."""

from dataclasses import dataclass

import numpy as np

from ..._base import Array
from ..._sky.sphere import local_axes, lon_lat_deg
from ..scans import spinning_scan
from .plan import Plan

_ROUNDING = 0.98  # of a sweep's turns; 1 would reverse at once
_TURNING = 0.93  # of the half-width, past which the telescope is in a turn
_OPENING_DEG = 50.0
_ROWS_APART_BEAMS = 0.5  # of drift scans


@dataclass(frozen=True, eq=False)
class Boresight:
    axes: Array  # unit vectors along the line of sight, south and east: (samples, 3, 3)
    roll_rad: Array  # of the focal plane's first axis, from south towards east
    horizontal: Array  # azimuth + i elevation, from the pattern's centre
    turning: Array

    def towards(self, feed: complex, on_sky: complex, beam_rad: float) -> Array:
        """Unit vectors of a place in the focal plane, moved by east + i north."""
        turned = beam_rad * (feed * np.exp(1j * self.roll_rad) + 1j * on_sky)
        vectors = self.axes[:, 0] + turned.real[:, None] * self.axes[:, 1] + turned.imag[:, None] * self.axes[:, 2]
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def field_axes(plan: Plan) -> Array:
    """Outwards, south and east, at the field's centre."""
    rng = plan.rng("centre")
    return local_axes(rng.uniform(0, 360), np.degrees(np.arcsin(rng.uniform(-0.95, 0.95))))


def feed_places(plan: Plan) -> Array:
    """Of each detector, on a hexagonal grid."""
    steps = np.arange(-(reach := int(plan.feeds**0.5) + 1), reach + 1)
    grid = (steps[:, None] + np.exp(1j * np.pi / 3) * steps).ravel()
    feeds = grid[np.argsort(np.abs(grid - (0.011 + 0.023j)))[: plan.feeds]]  # off the centre, to break ties
    return plan.spacing_beams * (feeds - feeds.mean())[np.arange(plan.detectors) // plan.per_feed]


def _sweep(sweeps: Array) -> Array:
    """From -1 at each even number to 1 at each odd one."""
    return -np.arcsin(_ROUNDING * np.cos(np.pi * sweeps)) / np.arcsin(_ROUNDING)


def _raster(sweeps: Array, n_rows: int) -> Array:
    """From one corner to the opposite one, for an odd number of rows. It steps to the next row in each turn."""
    turn = np.clip(np.rint(sweeps), 1, n_rows - 1)
    row = turn - 0.5 + 0.5 * np.sin(np.pi * np.clip(8 * (sweeps - turn), -0.5, 0.5))
    return _sweep(sweeps) + 1j * (2 * row / (n_rows - 1) - 1)


def _pattern(plan: Plan, number: int, clock: Array) -> tuple[Array, Array]:
    """The telescope's own motion and the sky's drift past it, in half-widths."""
    rng, done = plan.rng("pattern", number), clock / plan.samples
    n_sweeps = plan.samples / (plan.samples_per_beam * plan.width_beams)
    phase, ratio, still = np.pi * n_sweeps * done, rng.uniform(0.6, 0.9), np.zeros(len(clock), complex)
    if plan.scan == "lissajous":
        starts = rng.uniform(0, 2 * np.pi, 2)
        return np.sin(0.8 * phase + starts[0]) + 1j * np.sin(0.8 * ratio * phase + starts[1]), still
    if plan.scan == "daisy":
        return np.sin(phase) * np.exp(1j * (ratio * phase / 4 + rng.uniform(0, 2 * np.pi))), still
    if plan.scan == "constant_elevation":
        return _sweep(n_sweeps * done + rng.uniform(0, 2)) + still, 1j * (2 * done - 1)
    if plan.scan == "drift":
        row = _ROWS_APART_BEAMS * (number - (plan.observations - 1) / 2)
        return still, 2 * done - 1 + 2j * row / plan.width_beams
    if plan.scan == "raster":
        n_rows = int(n_sweeps) | 1
        return _raster(n_rows * done, n_rows), still
    n_rows = int(n_sweeps / 2) | 1
    back = -1j * np.conj(_raster(n_rows * (2 * done - 1), n_rows))
    return np.where(done < 0.5, _raster(2 * n_rows * done, n_rows), back), still


def _field_angle_rad(plan: Plan, number: int, done: Array) -> Array:
    """Of the horizon on the sky, from east towards north."""
    own = plan.rng("angle", number).uniform(-1, 1)
    if plan.scan == "constant_elevation":  # the field is seen rising and setting in turn
        return np.full(len(done), (-1) ** number * (0.55 + 0.2 * own))
    spread = {"drift": 0.0, "raster": 0.05}.get(plan.scan, 0.9)
    return spread * own + np.radians(plan.rotation_deg) * (done - 0.5)


def boresight(plan: Plan, number: int, clock: Array) -> Boresight:
    """In one observation. The `clock` counts samples from its start, and need not be whole."""
    if plan.scan == "satellite":
        spin = 2 * np.pi * np.sin(np.radians(_OPENING_DEG)) / plan.beam_rad * plan.samples_per_beam
        survey = plan.observations * plan.samples
        precession = (spin * survey) ** 0.5 * plan.rng("precession").uniform(0.8, 1.2)
        lon, lat, psi = spinning_scan(clock + number * plan.samples, spin, precession, survey, _OPENING_DEG)
        return Boresight(local_axes(lon, lat), psi, np.zeros(len(clock), complex), np.zeros(len(clock), bool))
    own, drift = _pattern(plan, number, clock)
    angle, (out, south, east) = _field_angle_rad(plan, number, clock / plan.samples), field_axes(plan)
    place = plan.beam_rad * plan.width_beams / 2 * (own + drift) * np.exp(1j * angle)
    axes = local_axes(*lon_lat_deg(out + place.real[:, None] * east - place.imag[:, None] * south))
    along = np.where((plan.scan == "crossed_rasters") & (clock >= plan.samples / 2), own.imag, own.real)
    turning = (np.abs(along) > _TURNING) & (plan.scan not in ("lissajous", "daisy"))
    return Boresight(axes, angle + np.pi / 2, own * plan.width_beams / 2, turning)
