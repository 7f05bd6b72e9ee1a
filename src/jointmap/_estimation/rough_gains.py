"""A robust start for the gains: the slope of each detector's contrasts on those of all others at the same places."""

from collections.abc import Callable

import numpy as np

from .._base import Array
from .chance import sigmas
from .contrast import OVERLAP, contrasts
from .crossings import Visits
from .fit import Fit
from .priors import Estimate

_WIDTHS_PIXELS = (1, 3, 9)
_MOST_CONTRASTS = 2**23  # of longer data the start of each row is looked at, which bounds the memory
_UNLIKE = 0.3  # how much two visits of a cell differ in the sky that they see, since each takes its own way through
UNSHARED = 0.08  # a gain below this is none in the air, of which a blind detector's readout may pick up a little
_WEAK = 0.3  # a gain above this is some, since a real one may be far from 1 too
_BLIND = 0.02  # a gain below this is none, however well it is measured

# From each detector's sign: the sum of its contrasts times the others', what a gain of 1 would give, and its error.
_Agreement = Callable[[Array], Array]


def is_decisive(gains: Estimate) -> Array:
    """Whether chance could not take a gain halfway between 0 and 1."""
    return sigmas(len(gains.sigma)) * gains.sigma < np.maximum(np.abs(gains.value), 1) / 2


def is_blind(gains: Estimate, least: float = _BLIND) -> Array:
    return is_decisive(gains) & (np.abs(gains.value) < np.clip(sigmas(len(gains.sigma)) * gains.sigma, least, _WEAK))


def rough_sky_gains(fit: Fit, owners: list[Array], n: int) -> tuple[Estimate, Array]:
    """For each owner of rows: its gain over the median one, and by how many sigmas it sees the sky."""
    polarised, sure = fit.design.n_stokes > 1, sigmas(n * len(_WIDTHS_PIXELS))
    signs, best, certainty = np.ones(n), Estimate(np.ones(n), np.full(n, np.inf)), np.zeros(n)
    for width_pixels in _WIDTHS_PIXELS:
        agreement = _agreement(fit, owners, n, width_pixels)
        signs, (cross, expected, error) = _aligned(agreement, signs, polarised, certainty.max() < sure, sure)
        certainty = np.maximum(certainty, cross / error)
        hint = sure / np.sqrt(2)  # a compact source gives few looks, and each gain's own error is judged later
        if not (known := expected > hint * np.sort(error)[n // 2]).any():  # the expectation is itself noise
            continue
        known |= (cross > hint * error) & (expected > error)  # or a blind one could be all that sets the scale
        value, sigma = (x / np.where(known, expected, np.nan) for x in (cross, error))
        value *= n / (n - 1 + np.abs(value))  # from the mean of the others to that of all
        own = Estimate(value, sigma).times(1 / np.sort(np.abs(value[known]))[known.sum() // 2])
        # Without a wave plate, polarisation alone can make detectors disagree.
        if not polarised or (n > 2 and np.mean(np.abs(own.value - 1) < 0.3) > 0.6):
            rough = 4 * sure * best.sigma > 1  # the narrowest contrasts that will do are the least bent by slow noise
            best = own.where(rough & (own.sigma < best.sigma), best)
        if 4 * sure * best.sigma.max() < 1:
            break
    voters = signs[certainty > sure]
    majority = -1 if len(voters) and voters.sum() + voters[0] / 2 < 0 else 1
    return best._replace(value=majority * signs * best.value), certainty * (best.value > _BLIND)


def _aligned(agreement: _Agreement, signs: Array, polarised: bool, undecided: bool, sure: float) -> tuple[Array, Array]:
    """The signs under which the detectors agree best, and that agreement."""
    found = agreement(signs)
    for attempt in range(4):
        certainty = found[0] / found[2]
        against = certainty < -sure
        # Two halves of opposite sign cancel, and turning one detector breaks the tie.
        if against.all() or (attempt == 0 and undecided and np.abs(certainty).max() < sure):
            against = np.arange(len(signs)) == certainty.argmin()
        if not against.any() or (polarised and np.mean(certainty > sure) < 0.7):
            break
        trial = agreement(turned := np.where(against, -signs, signs))
        if np.abs(trial[0] / trial[2]).max() < sure:
            break
        signs, found = turned, trial
    return signs, found


def _agreement(fit: Fit, owners: list[Array], n: int, width_pixels: int) -> _Agreement:
    """Each half of a row is one witness."""
    design, team, cells = fit.design, fit.design.team, fit.sky.neighbourhoods(width_pixels / 2)
    firsts, width = np.cumsum([0, *map(len, owners)]), design.samples_across(width_pixels)
    share = min(_MOST_CONTRASTS * width / design.n_good, 1)

    def look(i: int) -> tuple[Array, ...]:
        panel = design.panels[i]
        value, valid, places = (x[:, : max(int(share * x.shape[1]), 1)] for x in contrasts(panel, panel.signal, width))
        halves = 2 * np.arange(firsts[i], firsts[i + 1])[:, None] + (np.arange(len(value[0])) >= len(value[0]) // 2)
        variance = np.sum(value**2, axis=1) / np.maximum(valid.sum(axis=1), 1)
        return value[valid], halves[valid], cells[panel.main_pixels(places[valid])], variance, owners[i]

    nothing = tuple(np.empty(0, kind) for kind in (float, int, int, float, int))  # a rank may have no panel
    value, witness, cell, variance, owner = map(
        np.concatenate, zip(nothing, *team.map(look, range(len(owners))), strict=True)
    )
    typical = max(float(np.median(np.concatenate(team.join([variance])))), 1e-300)
    visits = Visits(witness, cell, int(cells.max()) + 1, team)
    rows, sums = visits.witness // 2, visits.sums(value) / np.sqrt(typical)
    owner, weight = owner[rows], 1 / np.maximum(variance[rows] / typical, 1)  # a loud one must not drown the others
    count, squares = visits.of_others(own := weight * visits.count), visits.of_others((weight * sums) ** 2)
    # The others' squared sky is found from products of different witnesses, so that it holds no noise.
    pairs = count**2 - visits.of_others(own**2)
    count, pairs = np.where(pairs > 1e-6 * (count + own) ** 2, (count, pairs), np.inf)

    def under(signs: Array) -> Array:
        others = visits.of_others(weight * (signed := signs[owner] * sums))
        product, alike = signed * others / count, visits.count * (others**2 - squares) / pairs
        terms = product, alike, product**2 + (_UNLIKE * alike) ** 2 / OVERLAP
        cross, expected, spread = team.sum(np.array([np.bincount(owner, x, n) for x in terms], float))
        return np.array([cross, expected, np.sqrt(OVERLAP * spread) + 1e-300])

    return under
