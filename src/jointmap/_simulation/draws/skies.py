"""The sky of a plan, as its beam sees it. Places are in beams: two coordinates in a field, and three on the sphere."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from ..._base import Array
from .fields import Field, continuous, power_law
from .patterns import field_axes
from .plan import Plan

_SIGMA_BEAMS = (8 * np.log(2)) ** -0.5
_CELL_BEAMS = 0.25
_SOURCES_PER_BEAM2 = 0.1


@dataclass(frozen=True, eq=False)
class TrueSky:
    stokes: Callable[[Array], Array]  # from unit vectors of (n, 3) to I, Q and U of (3, n)
    beam_rad: float  # its finest detail
    source: Array | None = None  # the unit vector of the brightest compact source


def gaussian_sources(places: Array, peaks: Array, fwhm: float = 1.0) -> Field:
    def values(at: Array) -> Array:
        found = np.zeros(len(at))
        for place, peak in zip(places, peaks, strict=True):
            found += peak * np.exp(-0.5 * np.sum((at - place) ** 2, axis=1) / (fwhm * _SIGMA_BEAMS) ** 2)
        return found

    return values


def _source_places(plan: Plan, rng: np.random.Generator, count: int) -> Array:
    """The first is where the scan covers it well."""
    if plan.scan == "satellite":
        directions = rng.standard_normal((count, 3))
        return directions / np.linalg.norm(directions, axis=1, keepdims=True) / plan.beam_rad
    places = rng.uniform(-0.5, 0.5, (count, 2)) * [plan.width_beams, 1 if plan.scan == "drift" else plan.width_beams]
    places[0] /= 2.5
    return places


def _emission(plan: Plan, rng: np.random.Generator, dimensions: int) -> Field:
    shape = (fft.next_fast_len(int(1.5 * plan.field_beams / _CELL_BEAMS)),) * dimensions
    values = power_law(shape, rng.uniform(-3.5, -2), 0.5, rng)
    if plan.sky == "filaments":  # ridges, along the zero line of another field
        values = np.exp(0.7 * values) * (0.1 + np.exp(-((power_law(shape, -3.5, 1.5, rng) / 0.15) ** 2)))
    values = ndimage.gaussian_filter(values, _SIGMA_BEAMS / _CELL_BEAMS, mode="wrap")
    return continuous(plan.sky_size * values / values.std(), _CELL_BEAMS)


def _intensity(plan: Plan, dimensions: int) -> tuple[Field, Array | None]:
    """And the place of the brightest source."""
    rng = plan.rng("sky")
    if plan.sky == "blank":
        return lambda at: np.zeros(len(at)), None
    if plan.sky == "gradient":
        heading = rng.standard_normal(dimensions)
        return lambda at: plan.sky_size / plan.field_beams * (at @ heading) / np.linalg.norm(heading), None
    if plan.sky in ("gaussian", "filaments"):
        return _emission(plan, rng, dimensions), None
    others = int(_SOURCES_PER_BEAM2 * plan.area_beams2) + 3 if plan.sky == "crowded" else 0
    peaks = plan.sky_size * np.append(1, 10 ** rng.uniform(-1.3, 0, others))
    if plan.sky == "faint_source":  # a matched filter sums the beam's square, whose area is pi sigma^2
        peaks /= np.sqrt(plan.all_samples / plan.area_beams2 * np.pi * _SIGMA_BEAMS**2)
    places = _source_places(plan, rng, len(peaks))
    return gaussian_sources(places, peaks), places[0]


def draw_sky(plan: Plan) -> TrueSky:
    whole, (out, south, east) = plan.scan == "satellite", field_axes(plan)
    axes = np.eye(3) if whole else np.array([east, -south])
    intensity, brightest = _intensity(plan, len(axes))
    start, *twist = plan.rng("polarisation").uniform(-np.pi, np.pi, 1 + len(axes))

    def stokes(vectors: Array) -> Array:
        places = vectors @ axes.T / plan.beam_rad
        total, twice_the_angle = intensity(places), start + places @ twist / plan.field_beams
        # Q and U must vanish at a pole, where south and east have no meaning.
        polarised = plan.polarised_share * total * (1 - vectors[:, 2] ** 2 if whole else 1)
        return np.array([total, polarised * np.cos(twice_the_angle), polarised * np.sin(twice_the_angle)])

    if brightest is None:
        return TrueSky(stokes, plan.beam_rad)
    across = plan.beam_rad * brightest @ axes
    return TrueSky(stokes, plan.beam_rad, across if whole else across + out * np.sqrt(1 - across @ across))
