"""The faults of a plan's instrument. A fault that the plan lacks has the size zero, and changes nothing."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from ..._base import Array
from .plan import Plan

_DEATHS = ("blind", "constant", "absent")
_GROUND_WAVES = np.arange(1, 5)  # in half turns, across the pattern


@dataclass(frozen=True, eq=False)
class Instrument:
    """Only ratios of gains and differences of offsets can be measured, so their means are 1 and 0."""

    gain: Array  # (observations, detectors); zero for a dead one
    death: Array  # likewise; one of _DEATHS, or ""
    lag_samples: float
    time_constant_samples: Array  # (detectors,)
    offset_beams: Array  # (detectors,), east + i north
    transmission: Array  # (observations,)
    pointing_beams: Array  # (observations,), east + i north


def _size(plan: Plan, fault: str) -> float:
    return plan.faults.get(fault, 0.0)


def _scattered(plan: Plan, fault: str, count: int) -> Array:
    return _size(plan, fault) * (plan.rng(fault).standard_normal((count, 2)) @ [1, 1j])


def draw_instrument(plan: Plan) -> Instrument:
    shape = (plan.observations, plan.detectors)
    death, rng = np.full(shape, "", dtype=object), plan.rng("dead")
    for row in death if "dead" in plan.faults else ():
        count = int(np.clip(round(plan.faults["dead"] * plan.detectors), 1, plan.detectors - 1))
        row[rng.permutation(plan.detectors)[:count]] = rng.choice(_DEATHS, count)
    alive = death == ""
    lasting = _size(plan, "gains") * plan.rng("gains").standard_normal(plan.detectors)
    gain = alive * np.exp(lasting + _size(plan, "nightly_gains") * plan.rng("nightly_gains").standard_normal(shape))
    offsets = _scattered(plan, "offsets", plan.feeds)[np.arange(plan.detectors) // plan.per_feed]
    pointing = _scattered(plan, "pointing", plan.observations)
    speeds = plan.rng("time_constants").uniform(0.6, 1.4, plan.detectors)
    return Instrument(
        gain / np.mean(gain, axis=1, where=alive, keepdims=True),
        death,
        _size(plan, "lag") * plan.samples_per_beam,
        _size(plan, "time_constants") * plan.samples_per_beam * speeds,
        offsets - offsets[alive.any(axis=0)].mean(),
        1 - _size(plan, "transmission") * plan.rng("transmission").permutation(np.linspace(0, 1, plan.observations)),
        pointing - pointing.mean(),
    )


def _slow_waves(plan: Plan, fault: str, number: int) -> Array:
    """For each detector, up to one turn of a sine in the observation, of the fault's size and with no mean."""
    rng = plan.rng(fault, number)
    turns, start = rng.uniform(0.3, 1, (plan.detectors, 1)), rng.random((plan.detectors, 1))
    waves = np.sin(2 * np.pi * (turns * np.arange(plan.samples) / plan.samples + start))
    return _size(plan, fault) * (waves - waves.mean(axis=1, keepdims=True))


def ground(plan: Plan, number: int, azimuth_beams: Array) -> Array:
    """Smooth in azimuth, and much alike for all detectors."""
    waves = np.exp(1j * np.pi * _GROUND_WAVES[:, None] * azimuth_beams / plan.width_beams) / _GROUND_WAVES[:, None]

    def shape(*purpose: str | int) -> Array:
        shared, *own = plan.rng("ground", *purpose).standard_normal((1 + plan.detectors, len(waves), 2)) @ [1, 1j]
        return np.real((shared + 0.4 * np.array(own)) @ waves) / 1.3  # about unit rms

    velocity = np.gradient(azimuth_beams)
    direction = velocity / max(np.abs(velocity).max(), 1e-300)
    changes = shape("observation", number) + 0.3 * direction * shape("direction")
    return _size(plan, "ground") * (shape() + _size(plan, "ground_changes") * changes)


def plate_lines(plan: Plan, number: int, plate_rad: Array) -> Array:
    rng, orders = plan.rng("plate"), np.array([1, 2, 4])
    sizes = rng.uniform(0.7, 1.3, (plan.detectors, 3)) * [0.2, 1, 0.4]
    lines = (sizes * np.exp(2j * np.pi * rng.random(sizes.shape))) @ np.exp(1j * orders[:, None] * plate_rad)
    return _size(plan, "plate") * lines.real * (1 + _slow_waves(plan, "plate_drift", number))


def responded(plan: Plan, number: int, gain: Array, power: Array) -> Array:
    """What the detectors make of the power that reaches them."""
    drift = _slow_waves(plan, "drift", number)
    answer = gain[:, None] * (1 + drift - drift.mean(axis=0)) * power
    return answer * (1 - _size(plan, "compression") * np.abs(answer) / max(np.abs(answer).max(), 1e-300))


def read_out(plan: Plan, number: int, values: Array) -> Array:
    """From the detectors to the numbers in the file."""
    rng, shape = plan.rng("jumps", number), (2, plan.detectors, 1)
    heights = rng.choice([-1, 0, 1], shape, p=[0.15, 0.7, 0.15]) * rng.uniform(0.5, 1.5, shape)
    heights[0, rng.integers(plan.detectors)] = 1  # so that there is at least one
    after = np.arange(plan.samples) > plan.samples * rng.uniform(0.05, 0.95, shape)
    values = values + _size(plan, "jumps") * np.sum(heights * after, axis=0)
    values += _size(plan, "crosstalk") * np.roll(values, plan.per_feed, axis=0)
    if cutoff := _size(plan, "low_pass"):
        values = signal.sosfiltfilt(signal.butter(2, cutoff, output="sos"), values)
    if pole_hz := _size(plan, "high_pass"):
        values = signal.lfilter(*signal.butter(1, pole_hz, "high", fs=plan.rate_hz), values - values[:, :1])
    values = values + plan.rng("zero", number).normal(0, 100, (plan.detectors, 1))
    step = _size(plan, "quantisation")
    return step * np.rint(values / step) if step else values
