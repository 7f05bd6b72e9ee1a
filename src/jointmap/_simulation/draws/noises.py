"""The noise of one observation, as arrays of (detectors, samples). The white level is about 1."""

from collections.abc import Callable

import numpy as np
from scipy import fft, signal

from ..._base import Array
from ..noise import stationary_noise
from .fields import continuous, power_law
from .plan import Plan

_OUTER_SCALE_HZ = 0.003  # the atmosphere's spectrum flattens below it
_SCREEN_CELL_BEAMS = 0.75
_RAY_HEIGHTS = (3, 300)


def _coloured(plan: Plan, rng: np.random.Generator, rows: int, power: Callable[[Array], Array]) -> Array:
    """`power` takes frequencies in Hz, and is 1 for the white level."""
    return np.array([stationary_noise(plan.samples, lambda f: power(f * plan.rate_hz), rng) for _ in range(rows)])


def _weather(plan: Plan, number: int) -> Array:
    """A factor on the air's noise, that changes within an observation and from one to the next."""
    rng = plan.rng("weather", number)
    wave = np.sin(2 * np.pi * (rng.uniform(0.2, 1.5) * np.arange(plan.samples) / plan.samples + rng.random()))
    return plan.noise.get("weather", 1.0) ** (wave / 2)


def _turbulence(plan: Plan, number: int, places: Array) -> Array:
    """A Kolmogorov screen that the wind carries past the telescope, blurred by the beam's near field."""
    rng = plan.rng("turbulence", number)
    blown = rng.uniform(0.5, 3) / plan.samples_per_beam * np.arange(plan.samples)
    places = places * np.exp(2j * np.pi * rng.random()) + blown
    sides = (np.ptp(places.real) + 2 * plan.field_beams, max(2 * plan.field_beams, 40))
    screen = power_law(tuple(fft.next_fast_len(int(s / _SCREEN_CELL_BEAMS)) for s in sides), -11 / 3, 1.3, rng)
    screen /= np.std(screen - np.roll(screen, round(3 / _SCREEN_CELL_BEAMS), axis=0))
    seen = continuous(screen, _SCREEN_CELL_BEAMS)(np.stack([places.real.ravel(), places.imag.ravel()], axis=1))
    return plan.noise["turbulence"] * seen.reshape(places.shape)


def air(plan: Plan, number: int, feeds: Array, horizontal: Array) -> Array:
    """What comes in through the optics, and so meets each detector's gain. `feeds` and `horizontal` are in beams."""
    total = np.zeros((plan.detectors, plan.samples))
    if amplitude := plan.noise.get("atmosphere"):
        modes = _coloured(plan, plan.rng("atmosphere", number), 3, lambda f: np.hypot(f, _OUTER_SCALE_HZ) ** (-8 / 3))
        tilts = plan.noise.get("tilts", 0) * feeds
        total += amplitude * np.stack([np.ones(plan.detectors), tilts.real, tilts.imag], axis=1) @ modes
    if "turbulence" in plan.noise:
        total += _turbulence(plan, number, feeds[:, None] + horizontal)
    return total * _weather(plan, number)


def _own(plan: Plan, number: int) -> Array:
    rng, shape = plan.rng("white", number), (plan.detectors, plan.samples)
    total = rng.standard_t(dof, shape) if (dof := plan.noise.get("heavy_tails")) else rng.standard_normal(shape)
    if knee_hz := plan.noise.get("knee_hz"):
        slope = plan.rng("slope").uniform(0.8, 2)
        red = _coloured(plan, plan.rng("red", number), plan.detectors, lambda f: (knee_hz / f) ** slope)
        total += plan.rng("knees").uniform(0.7, 1.3, (plan.detectors, 1)) * red
    levels = plan.noise.get("uneven", 1.0) ** plan.rng("uneven").uniform(-0.5, 0.5, (plan.detectors, 1))
    return total * levels * _weather(plan, number) ** 0.5  # a brighter sky brings more photon noise


def _readout_groups(plan: Plan, number: int) -> Array:
    lasting = plan.rng("readout_groups")
    count = min(int(lasting.integers(2, 7)), plan.detectors // 2)
    shared = _coloured(plan, plan.rng("readout_groups", number), count, lambda f: 1 + 1 / f)
    coupling = plan.noise["readout_groups"] * lasting.uniform(0.7, 1.3, (plan.detectors, 1))
    return coupling * shared[np.arange(plan.detectors) * count // plan.detectors]


def _lines(plan: Plan, number: int) -> Array:
    """A cooler's pulse, and its second harmonic."""
    lasting, rng = plan.rng("lines"), plan.rng("lines", number)
    phase = 2 * np.pi * np.exp(lasting.uniform(np.log(0.01), np.log(0.24))) * np.arange(plan.samples)
    sizes = plan.noise["lines"] * lasting.uniform(0.3, 1.7, (plan.detectors, 1))
    first, second = rng.uniform(0, 2 * np.pi, (2, plan.detectors, 1))
    return sizes * (np.sin(phase + first) + 0.3 * np.sin(2 * phase + second))


def _cosmic_rays(plan: Plan, number: int) -> Array:
    rng, shape = plan.rng("cosmic_rays", number), (plan.detectors, plan.samples)
    heights = np.minimum(_RAY_HEIGHTS[0] * (1 + rng.pareto(0.7, shape)), _RAY_HEIGHTS[1])
    hits = heights * (rng.random(shape) < plan.noise["cosmic_rays"] / 1000)
    decay_samples = plan.rng("cosmic_rays").uniform(0.3, 4)
    return signal.lfilter([1], [1, -np.exp(-1 / decay_samples)], hits)


def detector_noise(plan: Plan, number: int) -> Array:
    """What arises behind the gain."""
    kinds = {"readout_groups": _readout_groups, "lines": _lines, "cosmic_rays": _cosmic_rays}
    return sum((add(plan, number) for name, add in kinds.items() if name in plan.noise), _own(plan, number))
