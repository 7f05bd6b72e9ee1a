"""How the fitted sky's samples would change with a detector's gain, delay, pointing and filters.

The patterns come from the map, never from the noisy data. Each also has a *twin*, which is what the
residual is multiplied by. It is free of the map's noise, and of the kinks of bilinear pointing,
which would bias the fit.
"""

from enum import Enum
from functools import cached_property

import numpy as np

from .._base import Array
from .._model.findings import CONDITIONS, Findings
from .._model.instrument import derivative
from .fit import Fit

_BLUR_STEPS = (4, 16)
_SURE_POWER = 6.0


class Quantity(Enum):
    """What a Gauss-Newton step moves. The mean gain and the mean offset are the sky's own, and so are not here.

    Each has the term that it belongs to, the least error that matters, and the largest step, in its unit. The pixels'
    own misfit can cause smaller errors.
    """

    GAIN = "gain", "gains", 0.005, np.inf
    EAST = "offset_x_arcmin", "offsets", 0.02, 1.5
    NORTH = "offset_y_arcmin", "offsets", 0.02, 1.5
    TURNING_EAST = "turning_x_arcmin", "offsets", 0.02, 1.5
    TURNING_NORTH = "turning_y_arcmin", "offsets", 0.02, 1.5
    DELAY = "delay", "time-constants", 0.015, 1.5  # a detector's own, less the mean
    MEAN_DELAY = "mean delay", "lag", 0.015, 1.5
    SMEAR = "smear", "time-constants", 0.03, 1.0  # the mean of the squared time constants
    HIGH_PASS = "high-pass", "high-pass", 0.0002, 0.02  # the pole's frequency

    def __init__(self, key: str, term: str, least: float, largest_step: float) -> None:
        self._key, self.term, self._least, self._largest_step = key, term, least, largest_step

    @property
    def is_shared(self) -> bool:
        return self in (Quantity.MEAN_DELAY, Quantity.SMEAR, Quantity.HIGH_PASS)

    @property
    def turns(self) -> bool:
        return self in (Quantity.TURNING_EAST, Quantity.TURNING_NORTH)

    def least(self, fit: Fit) -> float:
        return self._least * self.unit(fit)

    def largest_step(self, fit: Fit) -> float:
        return self._largest_step * self.unit(fit)

    def unit(self, fit: Fit) -> float:
        """1 for a gain, and else a pixel, or a power of the time across one."""
        if self.term == "offsets":
            return fit.sky.pixel_arcmin
        crossing_s = fit.design.samples_per_pixel / max(group.rate_hz for group in fit.layout.groups)
        return crossing_s ** {Quantity.GAIN: 0, Quantity.SMEAR: 2, Quantity.HIGH_PASS: -1}.get(self, 1)

    def has_moved(self, fit: Fit) -> bool:
        return bool(
            np.any(self.of(fit.findings, fit.layout.detectors) != self.of(fit.options.given, fit.layout.detectors))
        )

    def of(self, findings: Findings, detectors: list[str]) -> Array:
        tau = findings.values(detectors, "time_constant_s")
        delay = findings.values(detectors, "lag_s") + tau
        derived = {"delay": delay - delay.mean(), "mean delay": delay.mean(), "smear": np.mean(tau**2)}
        derived["high-pass"] = findings.values(detectors, "high_pass_hz").mean()
        return np.atleast_1d(derived[self._key] if self._key in derived else findings.values(detectors, self._key))


CONDITION_QUANTITIES = dict(zip(CONDITIONS, (Quantity.GAIN, Quantity.EAST, Quantity.NORTH), strict=True))


class Derivatives:
    """For the sky in `solution`. Their units are 1, seconds, arcminutes, hertz and, for the smear, seconds^2."""

    def __init__(self, fit: Fit, solution: Array) -> None:
        self._fit, self._sky = fit, solution[: fit.design.n_sky].copy()

    @cached_property
    def _slopes(self) -> list[Array]:
        sky, n_stokes = self._fit.sky, self._fit.design.n_stokes
        # Differences of fourth order, since a beam is only a few pixels wide.
        east, west, north, south = (8 * (near := m @ self._sky[::n_stokes]) - m @ near for m in sky.neighbours)
        twelve_pixels_arcmin = 720 * np.degrees(sky.grid.pixel_rad)
        return [self._fit.design.unpolarised_sky(own / twelve_pixels_arcmin) for own in (east - west, north - south)]

    def scanned(self, i: int, values: Array) -> Array:
        panel = self._fit.design.panels[i]
        return panel.bridged(panel.scanned(values))

    def within_pixels(self, i: int) -> Array:
        """What a smooth sky through the nodes has beyond the bilinear surface: its own misfit, to second order."""
        sky, n_stokes = self._fit.sky, self._fit.design.n_stokes
        (east, north), (out, south_axis, east_axis) = (x[::n_stokes] for x in self._slopes), sky.axes.swapaxes(0, 1)
        places = 60 * np.degrees(out - out.mean(axis=0))
        gradients = east[:, None] * east_axis - north[:, None] * south_axis

        def seen(values: Array) -> Array:
            return self.scanned(i, self._fit.design.unpolarised_sky(values))

        along = sum(seen(gradient) * seen(place) for gradient, place in zip(gradients.T, places.T, strict=True))
        return (along - seen(np.sum(gradients * places, axis=1))) / 2

    def of_the_map(self, quantity: Quantity) -> Array:
        """For a gain or an offset."""
        return self._sky if quantity is Quantity.GAIN else self._slopes[quantity is Quantity.NORTH]

    def pattern(self, i: int, quantity: Quantity) -> Array:
        """(rows, length) for panel i."""
        if quantity.turns:
            sheet = self._fit.layout.sheets[i]
            turn = np.array([segment.turn_at(sheet.times_s(row)) for row, segment in enumerate(sheet.segments)])
            turn *= 1j if quantity is Quantity.TURNING_NORTH else 1
            return turn.real * self.pattern(i, Quantity.EAST) + turn.imag * self.pattern(i, Quantity.NORTH)
        if quantity.term in ("gains", "offsets"):
            return self.scanned(i, self.of_the_map(quantity))
        fit, intensity = self._fit, self._sky * (np.arange(len(self._sky)) % self._fit.design.n_stokes == 0)
        rate_hz = fit.layout.groups[fit.design.panels[i].group].rate_hz
        if quantity is Quantity.HIGH_PASS:
            from scipy.signal import lfilter

            # The sky's integral. It forgets as the filter does, and at the latest once the scan has crossed the field.
            pole = 2 * np.pi * quantity.of(fit.findings, fit.layout.detectors)[0] / rate_hz
            kept = np.exp(-pole - 1 / (fit.design.samples_per_pixel * np.sqrt(fit.design.n_pixels)))
            seen = self.scanned(i, intensity)
            return lfilter([-np.pi / rate_hz] * 2, [1, -kept], seen - seen.mean(axis=1, keepdims=True))
        slope = derivative(self.scanned(i, rate_hz * intensity))
        if quantity is not Quantity.SMEAR:
            return np.negative(slope, out=slope)
        # A longer time constant at the same total delay: D^2 / 2 (1 + tau D) for each unit of tau^2.
        bend = rate_hz * derivative(slope) / 2
        for row, owner in zip(bend, fit.layout.owners[i], strict=True):
            if tau := fit.findings.response(fit.layout.detectors[owner]).time_constant_s * rate_hz:
                decay = np.exp(-np.arange(int(8 * tau) + 2) / tau) * np.append(0.5, np.ones(int(8 * tau) + 1))
                row[:] = np.convolve(row, decay / decay.sum())[: len(row)]
        return bend


def twin(fit: Fit, pattern: Array) -> Array:
    """A pattern, smoothed over the time that a pixel takes."""
    from scipy.ndimage import uniform_filter1d

    width = 2 * round((fit.design.samples_per_pixel - 1) / 2) + 1
    if width < 3 or fit.design.n_stokes > 1:  # a wave plate's modulation must not be smoothed away
        return pattern
    once = uniform_filter1d(pattern, width, axis=1)
    return uniform_filter1d(once, width, axis=1, output=once)


def sure_sky(fit: Fit) -> Array:
    """The intensity without its noise: scale by scale, only where it is well above that of the probe's map.

    A map's noise covers far more sky than a source does, and would swamp the source in any pattern.
    """
    design, sky, sure = fit.design, fit.sky, np.zeros(fit.design.n_sky)
    fit.solver.update_probes(fit.noise)
    maps = np.column_stack(
        [design.centre(x)[design.intensity] for x in (fit.solver.solution, fit.solver.probe_solutions[0])]
    )
    near_source = np.zeros(design.n_pixels)
    for steps in (*_BLUR_STEPS, 0) if sky.is_located else (0,):
        coarser = sky.blurred(maps, steps) if steps else 0 * maps
        band, noise = (maps - coarser).T
        power = sky.blurred(band**2, steps) if steps else np.mean(band**2)
        floor = np.median(noise**2) / 0.455
        if steps:  # the edges of a map are noisier
            floor = np.maximum(floor, np.minimum(sky.blurred(noise**2, steps), floor * np.median(sky.hits) / sky.hits))
        kept = np.maximum(1 - _SURE_POWER * floor / np.maximum(power, 1e-300), 0)
        sure[:: design.n_stokes] += band * kept
        if not steps and near_source.any():  # without its share of the smoothest scale, a source would sit in a moat
            sure[:: design.n_stokes] += (1 - kept) * near_source * _less_tilt(band, sky.directions(), 1 - near_source)
        maps, near_source = coarser, kept
    return sure


def _less_tilt(values: Array, directions: Array, weight: Array) -> Array:
    """Less their weighted fit by a plane, which is the form that most of the smoothest noise takes."""
    columns = np.column_stack([np.ones(len(values)), directions - directions.mean(axis=0)])
    return values - columns @ np.linalg.lstsq(columns * weight[:, None], values * weight)[0]
