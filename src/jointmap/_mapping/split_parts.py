"""Which segments go to each split: by time, detector, observation or direction.

In time, the data are cut into pieces, and each run of N pieces is dealt out so that the splits' hits stay even. Every
piece has its own free offset, so the splits' noise is independent. Simultaneous detectors stay together, since they
share noise. Short pieces lose large scales, so they are as long as lets each split cover the field.
"""

from collections import defaultdict
from itertools import pairwise

import numpy as np

from .._base import Array
from .._errors import InputError
from .._estimation.fit import Fit
from .._model.segments import Segment
from .._settings import MapSettings
from .._timestream import Timestream
from .nulls import headings

_SHORTEST_PIECE = 128
_SHORTEST_SWEEP = 8
_LOOKED_AT = 2**20  # samples
_EVEN_ENOUGH = 0.9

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


def _when(segment: Segment) -> _When:
    return round(segment.start_s, 3), segment.length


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
        parts[backwards] += [piece for piece in pieces if piece.has_samples]
    if not all(parts):
        raise InputError("the scan moves in one direction only, and so cannot be split by direction")
    return parts


def _in_time(fit: Fit, n: int) -> list[list[Segment]]:
    together: dict[_When, list[Segment]] = defaultdict(list)
    for group in fit.layout.groups:
        for epoch in group.epochs:
            together[_when(epoch[0])] += epoch
    spans = sorted(together)
    owners, counts = _longest_even_pieces(fit, spans, n)
    parts: list[list[Segment]] = [[] for _ in range(n)]
    for when, count, own in zip(spans, counts, np.split(owners, np.cumsum(counts)[:-1]), strict=True):
        changes = np.flatnonzero(np.diff(own, prepend=-1))  # neighbours in one split stay one piece
        for segment in together[when]:
            bounds = np.append(-(-changes * segment.length // count), segment.length).tolist()
            for owner, begin, end in zip(own[changes], bounds, bounds[1:], strict=False):
                if (piece := segment.part(begin, end)).has_samples:
                    parts[owner].append(piece)
    return parts


def _longest_even_pieces(fit: Fit, spans: list[_When], n: int) -> tuple[Array, Array]:
    """Each piece's split, and the number of pieces in each span. Shorter ones are tried until the hits are even."""
    lengths = np.array([length for _, length in spans])
    span, place, cell = _some_samples(fit, {when: number for number, when in enumerate(spans)})
    tried, longest = [], lengths.sum() / (4 * n)
    for _ in range(5):
        counts = np.maximum(np.minimum(np.ceil(lengths / longest), lengths // _SHORTEST_PIECE), 1).astype(int)
        pieces = (np.cumsum(counts) - counts)[span] + place * counts[span] // lengths[span]
        evenness, owners = _dealt(pieces, cell, int(counts.sum()), n)
        tried.append((evenness, owners, counts))
        if evenness >= _EVEN_ENOUGH or (longest := min(longest, lengths.max()) / 3) < _SHORTEST_PIECE:
            break
    best = max(evenness for evenness, *_ in tried)
    return next((owners, counts) for evenness, owners, counts in tried if evenness >= best - 0.05)


def _some_samples(fit: Fit, numbers: dict[_When, int]) -> Array:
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


WAYS = {"time": _in_time, "detector": _by_detector, "observation": _by_observation, "direction": _by_direction}
