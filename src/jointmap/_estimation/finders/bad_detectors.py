"""Find detectors that do not see the sky, or see it reversed, before they get any weight.

A blind detector has no sky in its residual. So it looks like the best one, or like the only one free of
the atmosphere, and the map follows it to zero. Each detector's *response* is therefore measured first,
with no noise model: as the slope of its contrasts on those that all others have at the same places.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..._base import Array, compiled
from ..._model.design import Panel
from ..._model.findings import Passing
from ..contrast import OVERLAP, Contrasts, contrasts, main_pixels
from ..fit import Fit, white_variance
from ..model import Proposal
from .responses import normalised

_WIDTHS_PIXELS = (1, 3, 9)
_DECISIVE = 0.12  # the largest error of a response that tells 0 from 1
_SURE_SIGMA, _HINT_SIGMA = 5.0, 3.0
_BLIND = 0.02  # a response below this is none, however well it is measured
_QUIET = 0.15  # of the median detector's rms
_FEW_LEVELS = 8
_SUSPECT = 0.6  # likewise
_FAR_GAIN = 1.5
_UNSHARED = 0.08  # of the median loading
_FULL_SHARE = 0.2  # a loading this near the median one is all of it
_BY_CHANCE = 0.6
_ENOUGH_SHARE = 0.7  # of the median detector's contrasts
_DOMINANT = 0.8  # the median detector's correlation with the others


def find_bad_detectors(fit: Fit) -> Proposal | None:
    design, findings = fit.design, fit.findings
    names, owners = fit.layout.detectors, fit.layout.owners
    if len(names) < 2 or not design.n_pixels:
        return None
    rms, levels = _levels(fit, owners, len(names))
    signs, response, sigma, certainty = _responses(fit, owners, len(names))
    loading = _shared_loadings(fit, owners, len(names))
    sees, blind = _sees(response, certainty), _blind(response, sigma, certainty, loading)
    # A detector far quieter than the rest would outweigh them all, so it must show that it sees.
    typical = np.sort(rms)[len(rms) // 2]
    hinted = certainty[rms >= _QUIET * typical].max() > _HINT_SIGMA  # with less noise, it would show that sky clearly
    silent = (rms < 1e-3 * typical) | (levels <= _FEW_LEVELS) | (hinted & (certainty < _HINT_SIGMA))
    quiet = (rms < _QUIET * typical) & ~sees & (sees.any() | silent)
    sky_decides = (sees & (sigma < _DECISIVE)) | ~(np.abs(loading) >= _UNSHARED)
    reversed_ = np.where(sky_decides, (signs < 0) & sees, loading < 0)
    dropped = {
        names[d]: "stuck" if levels[d] <= _FEW_LEVELS else "noiseless" if rms[d] < 1e-3 * typical else "blind"
        for d in np.flatnonzero(blind | quiet)
    }
    if len(dropped) == len(names):
        return None
    factor = np.where(reversed_, -1.0, 1.0)
    # Gains far from 1 would upset the first fit, so they are set now, roughly. Later finders refine them.
    rough = np.where(sigma < _DECISIVE * response, response, np.abs(loading))
    usable = np.isfinite(rough) & (rough > _BLIND) & ~(blind | quiet)
    far = np.abs(np.log(rough[usable])) > np.maximum(
        np.log(_FAR_GAIN), _SURE_SIGMA * np.where(sigma < _DECISIVE, sigma, 0)[usable]
    )
    if scaled := "gains" in fit.options.terms and bool(far.any()):
        factor[usable] *= rough[usable]
    suspect = (rms / np.abs(factor) < _SUSPECT * typical) & ~sees & ~(blind | quiet)
    floor = float(typical**2) * bool(suspect.any())
    if not dropped and np.all(factor == 1):
        return fit.propose(suspect_floor=floor) if floor else None
    responses = {
        name: replace(own := findings.response(name), gain=own.gain * factor[d]) for d, name in enumerate(names)
    }
    if scaled:
        responses = normalised(responses, [name for name in names if name not in dropped])
    findings = findings.with_terms(
        *["gains"] * scaled, dropped={**findings.dropped, **dropped}, responses={**findings.responses, **responses}
    )
    return fit.propose(findings=findings, suspect_floor=floor)


def find_blind_channels(fit: Fit) -> Proposal | None:
    """Detectors that are blind in some observations. They would bias their own lasting gain, so this comes first."""
    layout, n = fit.layout, len(fit.layout.channels)
    if len(layout.detectors) in (1, n) or not fit.design.n_pixels:
        return None
    _, response, sigma, certainty = _responses(fit, layout.row_channels, n)
    loading = _shared_loadings(fit, layout.row_channels, n)
    blind, observations = _blind(response, sigma, certainty, loading), np.array([own for own, _ in layout.channels])
    findings, judged = fit.findings, defaultdict(list)
    for observation in layout.spans_s:
        own = observations == observation
        if 2 * blind[own].sum() >= own.sum():  # the observation is at fault, and not its detectors
            blind[own] = False
    for (observation, name), is_blind in zip(layout.channels, blind, strict=True):
        judged[name].append(is_blind)
        if is_blind:
            findings = findings.in_observation(observation, {name: Passing(dropped="blind")})
    always = {name: "blind" for name, verdicts in judged.items() if all(verdicts)}
    return fit.propose(findings=replace(findings, dropped={**findings.dropped, **always})) if blind.any() else None


def _sees(response: Array, certainty: Array) -> Array:
    return (certainty > _SURE_SIGMA) & (response > _BLIND)


def _blind(response: Array, sigma: Array, certainty: Array, loading: Array) -> Array:
    """The atmosphere can hide the sky. It is then the best witness: a detector that lacks it must show the sky."""
    sees, lacks_sky = _sees(response, certainty), (sigma < _DECISIVE) & (response < np.maximum(3 * sigma, _BLIND))
    if not np.any(sees & (sigma < _DECISIVE)):  # among thousands of rough responses, a few look surely zero by chance
        lacks_sky &= ~(np.abs(loading - 1) < _FULL_SHARE)
    return lacks_sky | ((np.abs(loading) < _UNSHARED) & ~sees)


def lift_suspect_floor(fit: Fit) -> Proposal | None:
    """Once the responses have been fitted, a quiet detector that is still in use has shown that it sees."""
    return fit.propose(suspect_floor=0.0) if fit.model.suspect_floor else None


def _levels(fit: Fit, owners: list[Array], n: int) -> tuple[Array, Array]:
    """Each detector's white rms, and the mean number of distinct values in its rows."""

    def add(i: int, total: Array) -> None:
        panel = fit.design.panels[i]
        ordered = np.sort(panel.signal.reshape(-1, panel.length)[:, :: 1 + panel.length // 256], axis=1)
        distinct = 1 + np.count_nonzero(np.diff(ordered, axis=1), axis=1)
        for sums, values in zip(
            total.reshape(3, n), (None, np.sqrt(white_variance(fit.design, i)), distinct), strict=True
        ):
            sums += np.bincount(owners[i], values, n)

    count, rms, distinct = fit.design.team.accumulate(add, range(len(owners)), 3 * n).reshape(3, n)
    return rms / count, distinct / count


def _shared_loadings(fit: Fit, owners: list[Array], n: int) -> Array:
    """Each detector's share of a signal that dominates most simultaneous ones, over the median share. Else NaN."""

    def add(i: int, total: Array) -> None:
        panel = fit.design.panels[i]
        n_epochs, n_detectors, length = panel.signal.shape
        if n_detectors < 3 or length < 200:
            return
        value, valid, _ = (x.reshape(n_epochs, n_detectors, -1) for x in contrasts(panel, panel.signal, length // 64))
        for rows, counts, own in zip(value, valid.sum(axis=2), owners[i].reshape(n_epochs, -1), strict=True):
            size, share = np.linalg.norm(rows, axis=1), np.minimum(counts / max(np.median(counts), 1), 1)
            units = rows / np.maximum(size, 1e-300)[:, None]
            pattern = np.linalg.eigh(units.T @ units)[1][:, -1]
            correlation = units @ pattern
            correlation *= 1 if np.sum(np.sign(correlation)) + np.sign(correlation[0]) / 2 > 0 else -1
            if np.median(np.abs(correlation)) > _DOMINANT + 0.4 / n_detectors:
                # What may be chance counts for nothing.
                loading = size * correlation * (np.abs(correlation) > _BY_CHANCE) / np.maximum(share, _ENOUGH_SHARE)
                typical = np.median(np.abs(loading))
                # Loud noise may hide the signal, and so may many flags.
                judged = ((loading != 0) | ((size > 0) & (size < typical))) & (share >= _ENOUGH_SHARE)
                total[own] += judged * loading / typical
                total[n + own] += judged

    loading, count = fit.design.team.accumulate(add, range(len(owners)), 2 * n).reshape(2, n)
    return np.divide(loading, count, out=np.full(n, np.nan), where=count > 0)


def _responses(fit: Fit, owners: list[Array], n: int) -> tuple[Array, Array, Array, Array]:
    """Each detector's sign; its unsigned response over the median one; the error; and its sigmas from 0."""
    design, signs = fit.design, np.ones(n)
    best, best_sigma, certainty = np.ones(n), np.full(n, np.inf), np.zeros(n)
    for pixels_wide in _WIDTHS_PIXELS:
        width, cells = max(round(pixels_wide * design.samples_per_pixel), 1), fit.sky.neighbourhoods(pixels_wide / 2)
        parts = design.team.map(partial(_seen, width, cells), design.panels)
        agreement = partial(_agreement, fit, parts, owners)
        signs, (cross, expected, error) = _aligned(agreement, signs, design.n_stokes > 1, certainty.max() < _SURE_SIGMA)
        certainty = np.maximum(certainty, cross / error)
        with np.errstate(divide="ignore", invalid="ignore"):
            known = expected > _SURE_SIGMA * np.sort(error)[n // 2]  # else the expectation is itself noise
            response, sigma = np.where(known, cross / expected, 1), np.where(known, error / expected, np.inf)
        scale = np.sort(np.abs(response[known]))[known.sum() // 2] if known.any() else 0.0
        if scale > 0 and (design.n_stokes == 1 or (n > 2 and np.mean(np.abs(response / scale - 1) < 0.3) > 0.6)):
            better = (best_sigma > _DECISIVE / 2) & (sigma / scale < best_sigma)
            best[better], best_sigma[better] = response[better] / scale, sigma[better] / scale
        if best_sigma.max() < _DECISIVE / 2:
            break
    voters = signs[certainty > _SURE_SIGMA]
    return signs * (-1 if len(voters) and voters.sum() + voters[0] / 2 < 0 else 1), best, best_sigma, certainty


def _seen(width: int, cells: Array, panel: Panel) -> Contrasts:
    """A panel's contrasts, with the piece of sky that each is on in the place of its sample."""
    found = contrasts(panel, panel.signal, width)
    return found._replace(places=cells[main_pixels(panel, found.places)])


def _aligned(
    agreement: Callable[[Array], Array], signs: Array, polarised: bool, undecided: bool
) -> tuple[Array, Array]:
    """The signs under which the detectors agree best, and that agreement."""
    found = agreement(signs)
    for attempt in range(4):
        sigmas = found[0] / found[2]
        against = sigmas < -_SURE_SIGMA
        # Two halves of opposite sign cancel, and turning one detector breaks the tie.
        if against.all() or (attempt == 0 and undecided and np.abs(sigmas).max() < _SURE_SIGMA):
            against = np.arange(len(signs)) == sigmas.argmin()
        # Without a wave plate, polarisation alone can make a few detectors disagree.
        if not against.any() or (polarised and np.mean(sigmas > _SURE_SIGMA) < 0.7):
            break
        trial = agreement(turned := np.where(against, -signs, signs))
        if np.abs(trial[0] / trial[2]).max() < _SURE_SIGMA:
            break
        signs, found = turned, trial
    return signs, found


def _agreement(fit: Fit, parts: list[Contrasts], owners: list[Array], signs: Array) -> Array:
    """For each detector: the sum of its contrasts times the others', what a response of 1 would give, and its error."""
    design, n, numbers = fit.design, len(signs), range(len(parts))
    variances = [np.sum(part.value**2, axis=1) / np.maximum(part.valid.sum(axis=1), 1) for part in parts]
    typical = max(float(np.median(np.concatenate(design.team.join(variances)))), 1e-300)

    def compare(i: int, totals: Array, out: Array, first: bool) -> None:
        weight = 1 / np.maximum(variances[i] / typical, 1)  # a loud detector must not drown the others
        value = parts[i].value * (signs[owners[i]] / np.sqrt(typical))[:, None]
        _compare(
            value, parts[i].valid, parts[i].places, weight, owners[i], totals.reshape(-1, 4), out.reshape(-1, 3), first
        )

    totals = design.team.accumulate(lambda i, total: compare(i, total, np.zeros(3), True), numbers, 4 * design.n_pixels)
    cross, expected, spread = (
        design.team.accumulate(lambda i, total: compare(i, totals, total, False), numbers, 3 * n).reshape(n, 3).T
    )
    return np.array([cross, expected, np.sqrt(OVERLAP * spread) + 1e-300])


@compiled
def _compare(
    value: Array, valid: Array, pixels: Array, weight: Array, owners: Array, totals: Array, out: Array, first: bool
) -> None:
    """Each half of a row is one witness. The `first` pass adds them up, and the second compares each with the rest.

    The rest's squared sky is found from products of different witnesses, so that it holds no noise.
    """
    sums, counts, n = np.zeros(len(totals)), np.zeros(len(totals)), value.shape[1]
    for half in range(2 * len(value)):
        row, begin, end = half // 2, half % 2 * n // 2, (half % 2 + 1) * n // 2
        for j in range(begin, end):
            sums[pixels[row, j]] += value[row, j]
            counts[pixels[row, j]] += valid[row, j]
        for j in range(begin, end):
            p = pixels[row, j]
            count = counts[p]
            if count == 0:
                continue
            own, own_count = weight[row] * sums[p], weight[row] * count
            if first:
                totals[p, 0] += own
                totals[p, 1] += own_count
                totals[p, 2] += own * own
                totals[p, 3] += own_count * own_count
            else:
                rest, rest_count = totals[p, 0] - own, totals[p, 1] - own_count
                pairs = rest_count**2 - (totals[p, 3] - own_count**2)
                if pairs > 1e-6 * totals[p, 1] ** 2:
                    product = sums[p] * rest / rest_count
                    out[owners[row], 0] += product
                    out[owners[row], 1] += count * (rest**2 - (totals[p, 2] - own**2)) / pairs
                    out[owners[row], 2] += product**2
            sums[p] = counts[p] = 0
