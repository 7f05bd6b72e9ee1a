"""Maps of disjoint parts of the data, under the noise and the instrument that were fitted to all of it.

In time, the data are cut into pieces, and each run of N pieces is dealt out so that the splits' hits stay even. Every
piece has its own free offset, so the splits' noise is independent. Simultaneous detectors stay together, since they
share noise. Short pieces lose large scales, so they are as long as lets each split cover the field.
"""

from collections import defaultdict
from dataclasses import replace
from itertools import pairwise

import numpy as np

from .._base import Array
from .._errors import InputError
from .._estimation.errors.further import FurtherErrors
from .._estimation.errors.widening import Widening
from .._estimation.fit import Fit, Snapshot
from .._estimation.model import Model
from .._estimation.noise_table import tabulate
from .._estimation.search import Watcher, refit
from .._model.design import Design
from .._model.pixel_means import mean_matrix
from .._model.segments import Segment
from .._noise_table import NoiseTable
from .._results.map_result import MapResult, Split
from .._settings import MapSettings, Progress
from .._timestream import Timestream
from .assembly import Assembler, Survey
from .layers import errors_of, hit_map, map_values, spread
from .nulls import headings

_SHORTEST_PIECE = 128
_SHORTEST_SWEEP = 8
_LEAST_HITS = 2  # for each unknown of the sky, on average
_LOOKED_AT = 2**20  # samples
_EVEN_ENOUGH = 0.9
_POOR_COVERAGE = 0.8

_When = tuple[float, int]  # a segment's start and length, which simultaneous ones share


def require_splittable(streams: list[Timestream], segments: list[Segment], settings: MapSettings) -> None:
    if settings.splits is None:
        return
    if settings.split_by == "detector":
        most, what = len({stream.detector for stream in streams}), "one for each detector"
    elif settings.split_by == "observation":
        most, what = len({segment.observation for segment in segments}), "one for each observation"
    elif settings.split_by == "direction":
        if any(stream.lon_deg is None for stream in streams) or settings.interpolation == "nearest":
            raise InputError("splitting by direction needs coordinates, and bilinear interpolation")
        return
    else:
        most = sum(max(length // _SHORTEST_PIECE, 1) for _, length in set(map(_when, segments)))
        what = f"one for each {_SHORTEST_PIECE} samples in time"
    if settings.splits > most:
        raise InputError(f"{settings.splits:,} splits are more than these data allow: {most:,}, or {what}")


def require_samples_for_splits(design: Design, n_splits: int | None) -> None:
    if n_splits and n_splits > (most := design.n_good // (_LEAST_HITS * design.n_sky)):
        raise InputError(
            f"{n_splits:,} splits are more than these data allow: {design.n_good:,} samples in {design.n_pixels:,} "
            f"pixels cover the field in at most {max(most, 1):,}. Use fewer splits, or larger pixels."
        )


def _when(segment: Segment) -> _When:
    return round(segment.start_s, 3), segment.length


def with_splits(
    result: MapResult, survey: Survey, fit: Fit, settings: MapSettings, progress: Progress, widening: Array
) -> MapResult:
    assert settings.splits is not None
    parts = _WAYS[settings.split_by](fit, settings.splits)
    noise = fit.options.known_noise or tabulate(fit.layout, fit.noise, fit.step.dof)
    splits, settled = [], True
    for number, segments in enumerate(parts):
        progress(f"split {number + 1} of {len(parts)}", number / len(parts))
        own = _solved(replace(survey, segments=segments), fit, noise)
        means = mean_matrix(own.sky, own.design) if survey.bilinear else None
        sigma = None
        if settings.errors:
            errors = errors_of(own, means, 0, lambda *_: None, Widening(widening), FurtherErrors(own, means))
            sigma = spread(own, errors.sigma)
        splits.append(Split(spread(own, map_values(own, means)), sigma, hit_map(own.sky)))
        settled &= own.solver.converged and not own.design.team.total(own.system.unconverged)
    summary = dict(result.summary)
    shared = float(np.all([split.hits > 0 for split in splits], axis=0)[result.hits > 0].mean())
    summary["splits"] = {
        "by": settings.split_by,
        "samples": [int(s.hits.sum()) for s in splits],
        "shared_pixels": shared,
    }
    if shared < _POOR_COVERAGE:
        summary["notes"].append(
            f"Only {shared:.0%} of the pixels are in every split. Use fewer splits, or larger pixels."
        )
    if settings.split_by == "detector" and summary["common_modes"]:
        summary["warnings"].append("The detectors share noise, so splits by detector do too. Split by time instead.")
    if not settled:
        summary["warnings"].append("A split did not converge: it constrains some modes very weakly. Use fewer splits.")
    return replace(result, splits=tuple(splits), summary=summary)


def _solved(survey: Survey, whole: Fit, noise: NoiseTable) -> Fit:
    findings, misfit = whole.findings.with_places(cuts=()), whole.model.misfit  # the segments are cut already
    fit = Fit(Assembler(survey), replace(whole.options, known_noise=noise), Snapshot(Model(findings)))
    if misfit is not None:
        fit.adopt(replace(fit.model, misfit=misfit.take(whole.sky.pixels.searchsorted(fit.sky.pixels), mode="clip")))
    refit(fit, Watcher(), final=True)
    return fit


def _by_detector(fit: Fit, n: int) -> list[list[Segment]]:
    if len(names := fit.layout.detectors) < n:
        raise InputError(f"{n} splits are more than the {len(names)} detectors that could be used")
    turn = {name: k % n for k, name in enumerate(names)}
    return [[s for s in fit.layout.segments if turn[fit.layout.streams[s.stream].detector] == k] for k in range(n)]


def _by_observation(fit: Fit, n: int) -> list[list[Segment]]:
    """In turn, in order of time."""
    if len(names := list(fit.layout.spans_s)) < n:
        raise InputError(f"{n} splits are more than the {len(names)} observations that could be used")
    return [[s for s in fit.layout.segments if s.observation in turn] for turn in (set(names[k::n]) for k in range(n))]


def _by_direction(fit: Fit, n: int) -> list[list[Segment]]:
    """Each sweep is a piece. Simultaneous detectors follow their majority."""
    from scipy.ndimage import uniform_filter1d

    signs, sweeps = headings(fit), []
    for i, (sheet, panel) in enumerate(zip(fit.layout.sheets, fit.design.panels, strict=True)):
        votes = uniform_filter1d(np.sum(signs(i) * panel.good(), axis=1), _SHORTEST_SWEEP)
        for epoch, row in zip(sheet.epochs.tolist(), votes, strict=True):
            first = fit.layout.groups[sheet.group].epochs[epoch][0]
            own = np.sign(row.round(6))[sheet.margin(first) :][: first.length]
            for begin, end in pairwise([0, *(np.flatnonzero(np.diff(own)) + 1).tolist(), len(own)]):
                if own[begin] and end - begin >= _SHORTEST_SWEEP:
                    sweeps.append((sheet.group, epoch, begin, end, int(own[begin] < 0)))
    parts: list[list[Segment]] = [[] for _ in range(n)]
    for group, epoch, begin, end, backwards in sorted(fit.design.team.join(sweeps)):
        pieces = (segment.part(begin, end) for segment in fit.layout.groups[group].epochs[epoch])
        parts[backwards] += [piece for piece in pieces if piece.slots is None or len(piece.slots)]
    if not all(parts):
        raise InputError("the scan moves in one direction only, and so cannot be split by direction")
    return parts


def _in_time(fit: Fit, n: int) -> list[list[Segment]]:
    together: dict[_When, list[Segment]] = defaultdict(list)
    for group in fit.layout.groups:
        for epoch in group.epochs:
            together[_when(epoch[0])] += epoch
    spans = sorted(together)
    lengths = np.array([length for _, length in spans])
    looks = _looks(fit, {when: number for number, when in enumerate(spans)})
    tried: list[tuple[float, Array, Array]] = []
    longest = lengths.sum() / (4 * n)
    while not tried or (tried[-1][0] < _EVEN_ENOUGH and longest >= _SHORTEST_PIECE and len(tried) < 5):
        counts = np.maximum(np.minimum(np.ceil(lengths / longest), lengths // _SHORTEST_PIECE), 1).astype(int)
        span, place, cell = looks
        pieces = (np.cumsum(counts) - counts)[span] + place * counts[span] // lengths[span]
        tried.append((*_dealt(pieces, cell, int(counts.sum()), n), counts))
        longest = min(longest, lengths.max()) / 3
    _, owners, counts = next(trial for trial in tried if trial[0] >= max(t[0] for t in tried) - 0.05)
    parts: list[list[Segment]] = [[] for _ in range(n)]
    for when, count, own in zip(spans, counts, np.split(owners, np.cumsum(counts)[:-1]), strict=True):
        changes = np.flatnonzero(np.diff(own, prepend=-1))  # neighbours in one split stay one piece
        for segment in together[when]:
            bounds = np.append(-(-changes * segment.length // count), segment.length).tolist()
            for owner, begin, end in zip(own[changes], bounds, bounds[1:], strict=False):
                if (piece := segment.part(begin, end)).slots is None or len(piece.slots):
                    parts[owner].append(piece)
    return parts


def _looks(fit: Fit, numbers: dict[_When, int]) -> Array:
    """For some of the good samples on all ranks: the number of their span, their place in it, and a piece of sky."""
    design, found = fit.design, []
    stride = 1 + 2 * (design.n_good // (2 * _LOOKED_AT))
    cells = fit.sky.neighbourhoods(np.sqrt(32 * design.n_pixels * stride / design.n_good))
    for sheet, panel in zip(fit.layout.sheets, design.panels, strict=True):
        places = stride * np.flatnonzero(panel.good().ravel()[::stride])
        firsts = sheet.segments[:: panel.n_detectors]
        epoch = places // panel.signal[0].size
        span, margin = np.array([(numbers[_when(first)], sheet.margin(first)) for first in firsts])[epoch].T
        found.append(np.array([span, places % panel.length - margin, cells[panel.sky.index[places, 0]]]))
    return np.hstack(design.team.join(found))


def _dealt(pieces: Array, cells: Array, n_pieces: int, n: int) -> tuple[float, Array]:
    """How even the hits are, from 0 to 1, and each piece's split."""
    from scipy import sparse
    from scipy.optimize import linear_sum_assignment

    total = np.bincount(cells)
    shares = sparse.csr_array((1 / total[cells], (pieces, cells)), shape=(n_pieces, len(total)))
    held, owners = np.zeros((len(total), n)), np.zeros(n_pieces, dtype=int)
    for first in range(0, n_pieces, n):
        run = shares[first : first + n]
        owners[first : first + n] = linear_sum_assignment(run.multiply(total) @ (held + 1e-3 * held.mean(axis=0)))[1]
        for k, owner in enumerate(owners[first : first + n]):
            own = slice(run.indptr[k], run.indptr[k + 1])
            held[run.indices[own], owner] += run.data[own]
    # The weight that the splits' plain mean would have, against the whole map's.
    return float(np.average(n * n / np.sum(1 / np.maximum(held, 1e-9), axis=1), weights=total)), owners


_WAYS = {"time": _in_time, "detector": _by_detector, "observation": _by_observation, "direction": _by_direction}
