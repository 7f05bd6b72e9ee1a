"""Cut long segments where their noise changes, so that the parts can have their own spectra."""

from collections import Counter
from itertools import chain

import numpy as np

from ..._base import Array
from ..._model.basis import to_modes
from ..._model.layout import Layout
from ..._solvers.probes import Source
from ..._solvers.system import System
from ..change_points import change_points
from ..fit import Fit
from ..floors import how_unmeasured
from ..model import Proposal

_SHORTEST_PIECE = 256
_PIECES_FOR_CUTS = 128
_LEAST_SHARE = 0.1  # of the detectors must ask for a cut, since all of them get it


def find_cuts(fit: Fit) -> Proposal | None:
    if fit.is_stationary:
        return None
    layout, solver, system = fit.layout, fit.solver, fit.system
    # A cut frees the offset between its parts. Only a scan that crosses itself can tie them again, and such a scan
    # leaves the slowest noise in the residual.
    unmeasured = how_unmeasured(fit.noise, fit.step.dof / np.maximum(solver.modes(fit.noise), 1e-9))
    crosses = [fit.noise.view(unmeasured, number)[0, 0, 0] < 0.5 for number in range(len(layout.groups))]
    sizes = [
        max(_SHORTEST_PIECE, sum(epoch[0].length for epoch in group.epochs) // _PIECES_FOR_CUTS)
        for group in layout.groups
    ]

    def measure(i: int) -> list[tuple[int, int, Array, Array]]:
        sheet = layout.sheets[i]
        if not crosses[sheet.group] or max(segment.length for segment in sheet.segments) < 2 * sizes[sheet.group]:
            return []
        power, *dofs = (_piece_power(layout, system, i, sizes[sheet.group], *own) for own in solver.fits)
        return [
            (sheet.group, int(epoch), power[e], np.mean([dof[e] for dof in dofs], axis=0))
            for e, epoch in enumerate(sheet.epochs)
        ]

    cuts = []
    for number, epoch, power, dof in chain(*layout.team.map(measure, system.design.numbers)):
        for piece in _first_pieces(power, dof):
            segments = layout.groups[number].epochs[epoch]
            cuts += [(*layout.channel(s), s.place + piece * (s.length // power.shape[1])) for s in segments]
    cuts = layout.team.join(cuts)
    return fit.propose(findings=fit.findings.with_places(cuts=cuts)) if cuts else None


def _first_pieces(power: Array, dof: Array) -> list[int]:
    """Of the later parts. A cut loses the correlations across it, so it must clear a higher bar than a stretch."""
    strictness = 2 + np.log(len(power)) / 2
    votes = Counter(int(s) for q, n in zip(power, dof, strict=True) for s in change_points(q, n, strictness)[1:])
    return [piece for piece, count in votes.items() if count >= _LEAST_SHARE * len(power)]


def _piece_power(layout: Layout, system: System, i: int, size: int, solution: Array, source: Source) -> list[Array]:
    """For each epoch of a panel, the whitened power by (detector, piece, zone)."""
    sheet = layout.sheets[i]
    n_detectors = len(layout.groups[sheet.group].detectors)
    white = system.to_samples(system.whitened_residual(i, solution, source))[:, :n_detectors]
    powers = []
    for rows, segment in zip(white, sheet.segments[:: white.shape[1]], strict=True):
        n_pieces = max(segment.length // size, 1)
        length = segment.length // n_pieces
        pieces = rows[:, sheet.margin(segment) :][:, : n_pieces * length].copy()
        modes = to_modes(pieces.reshape(len(rows), n_pieces, length), False)
        powers.append(np.add.reduceat(modes**2, [0, length // 16, length // 4], axis=2))
    return powers
