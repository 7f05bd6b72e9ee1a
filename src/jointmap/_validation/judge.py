"""Compare a map and its errors with the truth.

A statistic fails when it is both further out than chance would take it, and far enough to matter.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._base import Array
from .._model.pointing import Sky
from .._sky.healpix import Healpix
from .._sky.sphere import local_axes, lon_lat_deg
from .scatter import largest_limit, linear_limit, mean_square_range
from .truth import Truth

NOISE_MAPS = 20
FALSE_RATE = 0.005  # at most so many exact maps fail by chance; it is divided among the tests
_TESTS_OF_A_PLANE = 13  # each side of a range of pulls counts as one

# What is far enough to matter.
LOSS = 0.03  # of the sky, lost or gained
SIGMA_TOO_SMALL, SIGMA_TOO_LARGE = 1.3, 2.0
WORST_PULL = 6.0
NOISIER = 3.0  # than without the faults; undoing a time constant may honestly cost half of that
MISSING = 0.1  # of the pixels, or of the sky's power
SHAPE = 0.01  # of the contrast around a pixel, which is added to its sigma: no one calibrates better
WELL_SEEN = 0.3  # of the median hits. Only these pixels are judged.

_TINY = 1e-100  # in place of a sigma of zero
_BRIGHT = 0.1  # of the largest contrast
_APERTURE_BEAMS = 1.5  # in radius; the ring around it is as wide again


class Symptom(Enum):
    """In order: an earlier one brings the later ones with it."""

    SIGNAL = "signal"
    ERRORS = "errors"
    LARGE_SCALES = "large scales"
    NOISE = "noise"  # or a sigma that is far too large


class Measure(NamedTuple):
    name: str
    value: float
    lowest: float
    highest: float
    symptom: Symptom
    stokes: str = "I"

    @property
    def fails(self) -> bool:
        return not self.lowest <= self.value <= self.highest

    @property
    def strain(self) -> float:
        """Its way from 1 towards the limit on that side, as a share."""
        limit = self.highest if self.value > 1 else self.lowest
        return abs(self.value - 1) / max(abs(limit - 1), 1e-300)


@dataclass(frozen=True, eq=False)
class Claim:
    """What a map-maker hands over, shaped as in `MapResult`."""

    map: Array
    sigma: Array
    sigma_local: Array
    noise_maps: Array


class _Plane:
    """One of I, Q and U, on the pixels that have a value."""

    def __init__(self, truth: Truth, values: Array, number: int) -> None:
        self._truth, self._number, self._all = truth, number, values.reshape(-1, np.prod(truth.grid.shape))[number]
        self._has_value = np.isfinite(self._all[truth.pixels])
        self._well_seen = truth.hits >= WELL_SEEN * np.median(truth.hits)
        self._pixels, hits = truth.pixels[self._has_value], truth.hits[self._has_value]
        self._sky = Sky(truth.grid, self._pixels, hits)
        self.judged = self._well_seen[self._has_value]
        # From the scan, not from sigma: a map must not choose the pixels that it is judged on.
        self.weights = self.judged * np.minimum(hits, np.median(truth.hits))
        self.directions = truth.directions[self._has_value]
        self.sky, self.unsampled = (part[self._has_value, number] for part in (truth.means, truth.unsampled))
        self.error = self._all[self._pixels] - self.sky

    def of(self, layer: Array) -> Array:
        return layer.reshape(-1, len(self._all))[self._number, self._pixels]

    def centred(self, columns: Array) -> Array:
        """Less each patch's mean intensity, which is not measured."""
        patches, centred = self._truth.patches[self._has_value], columns.copy()
        for patch in np.unique(patches[self.judged]) if self._number == 0 else ():
            centred[patches == patch] -= np.average(columns, 0, self.weights * (patches == patch))
        return centred

    def local(self, columns: Array) -> Array:
        """Each pixel less its surroundings, as `sigma_local` is defined."""
        return self._sky.against_surroundings(self.centred(columns))

    def fine(self, columns: Array) -> Array:
        """Each pixel less its four neighbours. The few large modes that an atmosphere leaves have no part in it."""
        return (centred := self.centred(columns)) - self._sky.smoothed(centred)

    def pooled(self, variance: Array) -> Array:
        return self._sky.blurred(variance, 6)

    def tilt(self, columns: Array) -> Array:
        """The plane that fits best. On the whole sphere that is the dipole."""
        across = self.directions
        if not isinstance(self._truth.grid, Healpix):
            across = across @ local_axes(*lon_lat_deg(across.mean(axis=0)))[1:].T / self._truth.grid.pixel_rad
        basis, root = self.centred(np.c_[np.ones(len(across)), across]), np.sqrt(self.weights)[:, None]
        return basis @ np.linalg.lstsq(root * basis, root * self.centred(columns), rcond=1e-4)[0]

    def broad(self, columns: Array) -> Array:
        """What lies between the tilt and the local detail."""
        flat = self.centred(columns) - self.tilt(columns)
        return self.centred(flat - self.local(flat))

    @cached_property
    def allowance(self) -> Array:
        """An error that no pixel is blamed for. It spreads to the neighbours, which a fit ties together."""
        unsampled, contrast = self.local(np.c_[self.unsampled, self.sky]).T
        variance = unsampled**2 + (SHAPE * contrast) ** 2
        return np.sqrt(np.maximum(variance, self._sky.blurred(variance, 2)))

    def brightest(self) -> Array:
        contrast = np.abs(self.local(self.sky)) * self.judged
        return contrast > _BRIGHT * contrast.max()

    def coverage(self) -> Measure:
        """A map could otherwise pass by leaving out what it finds hard."""
        sky, present = self._truth.means[self._well_seen, self._number], self._has_value[self._well_seen]
        power = (sky - np.median(sky)) ** 2
        share = min(present.mean(), np.average(present, weights=power) if power.any() else 1)
        return Measure("covered", float(share), 1 - MISSING, np.inf, Symptom.SIGNAL)

    def aperture(self) -> Array:
        """Weights that sum the source against a ring around it; zero where there is no such thing."""
        if self._truth.source is None or self._number:
            return np.zeros(len(self.sky))
        radius = _APERTURE_BEAMS * self._truth.beam_rad + self._truth.grid.pixel_rad / 2
        distance = np.linalg.norm(self.directions - self._truth.source, axis=1) / radius
        inside, ring = self.judged & (distance < 1), self.judged & (distance >= 1) & (distance < 2)
        return (inside * ring.sum() - ring * inside.sum()) / max(ring.sum(), 1)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _shares_kept(plane: _Plane, noise: Array, rate: float) -> Iterator[Measure]:
    """The slope of the map on the sky, in each of several views of them."""
    columns = np.c_[plane.sky, plane.error, plane.unsampled, noise]
    whole = plane.weights @ plane.centred(columns)[:, 0] ** 2
    views = (
        ("kept_small", plane.local, Symptom.SIGNAL),
        ("kept_large", plane.broad, Symptom.LARGE_SCALES),
        ("kept_gradient", plane.tilt, Symptom.LARGE_SCALES),
    )
    sums = {}
    for name, view, symptom in views:
        viewed = view(columns)
        # A view that holds under the tolerated share of the sky's amplitude shows leaks from the others, not a loss.
        if plane.weights @ viewed[:, 0] ** 2 > LOSS**2 * whole:
            sums[name, symptom] = (plane.weights * viewed[:, 0]) @ viewed
    sums["flux", Symptom.SIGNAL] = plane.aperture() @ plane.centred(columns)
    for (name, symptom), (sky, error, unsampled, *draws) in sums.items():
        if sky > 0:
            reach = max(LOSS, linear_limit(np.array(draws) / sky, rate)) + abs(unsampled / sky)
            yield Measure(name, 1 + error / sky, 1 - reach, 1 + reach, symptom)


def _pull_range(draws: Array, rate: float, repeats: float = 1) -> tuple[float, float]:
    low, high = np.sqrt(mean_square_range(draws, rate, repeats))
    return min(low, 1 / SIGMA_TOO_LARGE), max(high, SIGMA_TOO_SMALL)


def _sigma_test(name: str, pulls: float, lowest: float, highest: float) -> Measure:
    """A sigma that is too large is another fault than one that is too small, and needs another warning."""
    return Measure(name, pulls, lowest, highest, Symptom.NOISE if pulls < 1 else Symptom.ERRORS)


def _two_sided(name: str, plane: _Plane, columns: Array, sigma: Array, rate: float, repeats: float = 1) -> Measure:
    """The first column is the error, and the rest are noise.

    The allowance may excuse a large error, but has no part in calling one too small for its sigma. So the value is the
    nearest to 1 that some of the allowance gives.
    """
    strict, lenient = ((columns / own[:, None])[plane.judged] for own in (sigma, np.hypot(sigma, plane.allowance)))
    lowest, highest = _pull_range(strict[:, 1:], rate, repeats)[0], _pull_range(lenient[:, 1:], rate, repeats)[1]
    return _sigma_test(name, float(np.clip(1, _rms(lenient[:, 0]), _rms(strict[:, 0]))), lowest, highest)


def _pulls(plane: _Plane, noise: Array, sigma: Array, sigma_local: Array, rate: float) -> Iterator[Measure]:
    """Errors over their sigmas."""
    columns, judged, n_draws = np.c_[plane.error, noise], plane.judged, noise.shape[1]
    local, fine = plane.local(columns), plane.fine(columns)
    yield _two_sided("local_pulls", plane, local, sigma_local, rate)

    worst = np.abs(local[:, 0] / np.hypot(sigma_local, plane.allowance))[judged].max()
    yield Measure("worst_pull", worst, 0, max(largest_limit(judged.sum(), rate), WORST_PULL), Symptom.ERRORS)

    # A sigma that is far too large on a source would excuse its loss, and hardly move the rms over all pixels.
    if (bright := plane.brightest()).any():
        reach = np.hypot(local[bright, 0], plane.allowance[bright]) / sigma_local[bright]
        lowest, _ = _pull_range(local[bright, 1:] / sigma_local[bright, None], rate)
        yield _sigma_test("bright_pulls", _rms(reach), lowest, np.inf)

    # No sigma is published for this, so the noise maps give one. Their own scatter adds to that of the ratio.
    sigma_fine = np.sqrt(plane.pooled(np.mean(fine[:, 1:] ** 2, axis=1))) + _TINY
    sigma_fine *= _rms(fine[judged, 1:] / sigma_fine[judged, None])
    yield _two_sided("fine_pulls", plane, fine, sigma_fine, rate, n_draws / (n_draws + 1))

    whole = plane.centred(columns)[judged] / np.hypot(sigma, plane.allowance)[judged, None]
    yield Measure("pulls", _rms(whole[:, 0]), 0, _pull_range(whole[:, 1:], rate)[1], Symptom.LARGE_SCALES)

    # One map holds too few large modes to show that their sigma is wrong. All the noise maps together can.
    drawn = (noise / sigma[:, None])[judged]
    yield _sigma_test("noise_map_pulls", _rms(drawn), *_pull_range(drawn, rate, n_draws))


def judge(claim: Claim, truth: Truth) -> list[Measure]:
    n_planes = claim.map.size // int(np.prod(truth.grid.shape))
    rate, measures = FALSE_RATE / (_TESTS_OF_A_PLANE * n_planes), []
    for number, stokes in enumerate("IQU"[:n_planes]):
        plane = _Plane(truth, claim.map, number)
        measures += [plane.coverage()] * (number == 0)  # Q and U are rightly left out where the angles are too few
        if not plane.judged.any():
            continue
        noise = np.stack([plane.of(draw) for draw in claim.noise_maps], axis=1)
        sigma, sigma_local = (np.maximum(plane.of(layer), _TINY) for layer in (claim.sigma, claim.sigma_local))
        found = [*_shares_kept(plane, noise, rate), *_pulls(plane, noise, sigma, sigma_local, rate)]
        measures += [measure._replace(stokes=stokes) for measure in found]
    return measures


def _local_noise(values: Array, truth: Truth, number: int) -> float:
    plane = _Plane(truth, values, number)
    return float(np.median(np.abs(plane.local(plane.error)[plane.judged]))) if plane.judged.any() else np.nan


def noise_against(values: Array, truth: Truth, faultless: Array, its_truth: Truth) -> list[Measure]:
    """A map's typical small-scale error, over that of the same observation without its faults."""
    planes = enumerate("IQU"[: values.size // int(np.prod(truth.grid.shape))])
    ratios = {name: _local_noise(values, truth, n) / _local_noise(faultless, its_truth, n) for n, name in planes}
    return [Measure("noisier", ratio, 0, NOISIER, Symptom.NOISE, name) for name, ratio in ratios.items() if ratio >= 0]
