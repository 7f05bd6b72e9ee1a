"""Between noise spectra in users' units and the solver's model."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from .._base import Array
from .._errors import InputError
from .._model.layout import Group, Layout
from .._model.noise import GroupNoise, Noise, pool
from .._model.segments import Segment
from .._noise_table import NoiseTable, SharedModes, Span


def known_noise(table: NoiseTable, layout: Layout) -> Noise:
    return Noise(tuple(_known_group(table, group) for group in layout.groups))


def _known_group(table: NoiseTable, group: Group) -> GroupNoise:
    totals = [_known_detector(table, group, d) for d in range(len(group.detectors))]
    shared = next((modes for modes in table.shared if set(group.detectors) <= set(modes.detectors)), None)
    if len(totals) == 1:
        return totals[0]
    slowest = 0.5 / group.lengths.max()  # shorter segments than the table's lack its lowest bands
    inner = [] if shared is None else [shared.edges_hz / group.rate_hz]
    inner = [own[(slowest < own) & (own < 0.499)] for own in inner]
    edges = np.unique(np.round(np.concatenate([*inner, *(total.edges for total in totals)]), 13))
    middles = (edges[1:] + edges[:-1]) / 2
    own = np.concatenate([total.level[:, :, total.edges.searchsorted(middles) - 1] for total in totals], axis=1)
    if shared is None:
        return replace(GroupNoise.stationary(edges, *own.shape[:2]), level=own)
    bands = np.clip(
        shared.edges_hz.searchsorted(np.maximum(middles, slowest) * group.rate_hz, "right") - 1,
        0,
        len(shared.loadings) - 1,
    )
    loadings = shared.loadings[bands][:, [shared.detectors.tolist().index(name) for name in group.detectors]]
    spans = np.maximum(shared.first_samples.searchsorted([epoch[0].first for epoch in group.epochs], "right") - 1, 0)
    modes = shared.psd[spans][:, :, bands] * group.rate_hz / 2
    own -= np.einsum("cdm,emc->edc", loadings**2, modes)
    if own.min() <= 0:
        raise InputError(
            "the shared modes exceed the noise table's spectra. If it was edited, remove shared_modes.npz beside it."
        )
    blank = GroupNoise.stationary(edges, len(own), own.shape[1] + modes.shape[1])
    return replace(blank, level=np.concatenate([own, modes], axis=1), loadings=np.ascontiguousarray(loadings))


def _known_detector(table: NoiseTable, group: Group, d: int) -> GroupNoise:
    name, nyquist_hz = group.detectors[d], group.rate_hz / 2
    spectra = table.spectra_of(name)
    labels = _segment_labels(table, name, list(spectra), [epoch[d] for epoch in group.epochs])
    used = {label: spectra[label] for label in labels}
    for rows in used.values():
        low, high = table.f_lo_hz[rows], table.f_hi_hz[rows]
        hole = low[1:] - high[:-1]  # a small one, as between the last mode of a band and the next, is filled
        broken = np.flatnonzero((hole < -1e-3 * low[1:]) | (hole > np.maximum(high - low, 1e-3 * low)[1:]))
        if len(broken):
            raise InputError(
                f"the noise bands for {name} must adjoin, but one ends at {high[broken[0]]:g} Hz "
                f"and the next begins at {low[broken[0] + 1]:g} Hz"
            )
        if high[-1] < 0.98 * nyquist_hz or low[0] > nyquist_hz / 4:
            raise InputError(
                f"the noise table covers {low[0]:g} to {high[-1]:g} Hz, but {name} needs it from "
                f"near 0 to its Nyquist frequency, {nyquist_hz:g} Hz. Is the sample rate right?"
            )
    inner_hz = np.unique(np.concatenate([table.f_lo_hz[rows[1:]] for rows in used.values()]))
    inner_hz = inner_hz[(inner_hz > nyquist_hz / group.lengths.max()) & (inner_hz < nyquist_hz)]
    edges_hz = np.concatenate([[0], inner_hz, [nyquist_hz]])
    lowest_hz = np.maximum(edges_hz[:-1], nyquist_hz / group.lengths.max())
    psd = {
        label: table.psd[rows][table.f_lo_hz[rows[1:]].searchsorted(lowest_hz, "right")] for label, rows in used.items()
    }
    level = np.array([psd[label] for label in labels])[:, None] * nyquist_hz
    return replace(GroupNoise.stationary(edges_hz / group.rate_hz, len(labels)), level=level)


def _segment_labels(table: NoiseTable, name: str, labels: list[str], segments: list[Segment]) -> list[str]:
    """Which of the table's segments describes each of the data's."""
    if len(labels) == 1:
        return labels * len(segments)
    if spans := sorted((s for s in table.spans if s.detector == name), key=lambda s: s.first_sample):
        firsts = np.array([span.first_sample for span in spans])
        chosen = [spans[firsts.searchsorted(s.first, "right") - 1] for s in segments]
        if all(
            span.segment in labels and span.t_start - 1 <= s.start_s <= span.t_stop + 1
            for span, s in zip(chosen, segments, strict=True)
        ):
            return [span.segment for span in chosen]
    elif all(segment.label in labels for segment in segments):
        return [segment.label for segment in segments]
    elif len(labels) == len(segments):
        return labels
    raise InputError(
        f"the noise table has {len(labels)} segments for {name}, which do not match the data's. Keep "
        "segments.csv beside noise.csv and use the same data, or give one spectrum a detector."
    )


def _band_rows(
    group: Group, noise: GroupNoise, variance: Array, detector: int, epochs: Array, steps: bool
) -> list[Array]:
    """f_lo_hz, f_hi_hz, psd and psd_sigma of a detector, averaged over some epochs.

    A row is a band or, with `steps`, each step within one; then the table is the model exactly.
    """
    coupling = np.zeros(noise.band.shape)
    coupling[detector], coupling[noise.n_detectors :] = 1, noise.loadings[:, detector].T ** 2
    involved = np.flatnonzero(coupling.any(axis=1))
    # The geometric mean, so that one bad stretch does not stand for the detector.
    level = np.exp(np.average(np.log(noise.level[epochs][:, involved]), 0, group.lengths[epochs]))
    parts = coupling[involved] * level
    total, error = parts.sum(axis=0), np.sqrt(np.sum(parts**2 * variance[involved], axis=0))
    new_band = np.diff(noise.band[involved].sum(axis=0), prepend=-1) > 0
    firsts = np.flatnonzero(new_band | (steps & (np.abs(np.diff(np.log(total), prepend=0)) > 1e-12)))

    edges = noise.edges.copy()
    edges[0] = min(0.25 / group.lengths.max(), edges[1] / 2)
    widths, weights = np.diff(edges), np.diff(edges) * 2 / group.rate_hz
    if noise.shape is not None:
        weights *= noise.shape(np.linspace(edges[:-1], edges[1:], 65)[1::2]).mean(axis=0)
    row_widths = np.add.reduceat(widths, firsts)
    psd, sigma = (np.add.reduceat(x * weights, firsts) / row_widths for x in (total, error))
    # A step is known no better than its own modes would tell.
    sigma *= np.sqrt(pool(widths, np.cumsum(new_band))[firsts] / row_widths)
    edges_hz = np.append(edges[firsts], 0.5) * group.rate_hz
    return [edges_hz[:-1], edges_hz[1:], psd, sigma]


def tabulate(layout: Layout, noise: Noise, dof: Array, local: bool = True) -> NoiseTable:
    """Each detector's total spectrum in each stretch or, if not `local`, over all of a group."""
    columns: list[list[Any]] = []
    spans: list[Span] = []
    counted: Counter[str] = Counter()
    band_variance, zone_variance = (2 / np.maximum(pool(dof, tie), 0.5) for tie in noise.ties)
    for number, (group, model) in enumerate(zip(layout.groups, noise.groups, strict=True)):
        varies = (model.stretch.max(axis=0)[:, None] > 0) & local
        variance = noise.view(band_variance, number) + varies * noise.view(zone_variance, number)
        for d, name in enumerate(group.detectors):
            own = model.stretch[:, [d, *range(model.n_detectors, model.level.shape[1])]]
            changes = np.flatnonzero(np.diff(own, axis=0).any(axis=1) & local) + 1
            for epochs in np.split(np.arange(len(own)), changes):
                rows = _band_rows(group, model, variance[epochs[0]], d, epochs, steps=local)
                label, counted[name] = str(counted[name]), counted[name] + 1
                columns.append([*rows, *(np.full(len(rows[0]), text) for text in (name, label))])
                spans += _spans(name, label, [group.epochs[epoch][d] for epoch in epochs])
    low, high, psd, sigma, detector, segment = map(np.concatenate, zip(*columns, strict=True))
    shared = tuple(
        SharedModes(
            np.array(group.detectors),
            model.edges * group.rate_hz,
            model.loadings,
            np.array([epoch[0].first for epoch in group.epochs]),
            model.level[:, model.n_detectors :] * 2 / group.rate_hz,
        )
        for group, model in zip(layout.groups, noise.groups, strict=True)
        if model.n_modes and local
    )
    return NoiseTable(
        low, high, psd, psd_sigma=sigma, detector=detector, segment=segment, spans=tuple(spans), shared=shared
    )


def _spans(name: str, label: str, segments: list[Segment]) -> list[Span]:
    return [Span(name, label, s.first, s.length, s.start_s, s.stop_s) for s in segments]
