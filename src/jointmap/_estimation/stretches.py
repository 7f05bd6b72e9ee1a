"""Choose, from the residual, the stretches of time over which the noise keeps one spectrum."""

from dataclasses import replace

import numpy as np

from .._base import Array, compiled
from .._model.bands import merge_narrow
from .._model.basis import to_modes
from .._model.layout import Layout, Place
from .._model.noise import GroupNoise, Noise
from .._solvers.matrix_free import MatrixFreeSolver
from .._solvers.system import Source, System

_ZONE_RATIO = 3.0
_ZONE_FLOOR_DOF = 20.0
# No piece counts for more than this, so that changes of a few per cent, which cost nothing, pass.
_MOST_DOF = 1000.0
_MOST_PIECES = 512
_SHORTEST_PIECE = 256
_PIECES_FOR_CUTS = 128


def change_points(power: Array, dof: Array, caution: float = 1.0) -> Array:
    """The first piece of each stretch, for power and dof of (pieces, zones).

    This is the exact best partition under the Whittle likelihood, with a penalty for each stretch
    that steady noise rarely pays for.
    """
    softening = 1 / (1 + dof / _MOST_DOF)
    power_below, dof_below = [np.cumsum(np.pad(x * softening, ((1, 0), (0, 0))), axis=0) for x in (power, dof)]
    previous = np.zeros(len(power) + 1, dtype=np.int64)
    _partition(power_below, dof_below, caution * (2 * power.shape[1] + 2 * np.log(len(power)) + 4), previous)
    starts = [previous[-1]]
    while starts[-1]:
        starts.append(previous[starts[-1]])
    return np.array(starts[::-1])


@compiled
def _partition(power: Array, dof: Array, penalty: float, previous: Array) -> None:
    best = np.zeros(len(power))
    for end in range(1, len(power)):
        best[end] = np.inf
        for begin in range(end):
            cost, total = best[begin] + penalty, 0.0
            for zone in range(power.shape[1]):
                n, q = dof[end, zone] - dof[begin, zone], power[end, zone] - power[begin, zone]
                cost += (n + 1) * np.log((max(q, 0.0) + 1) / (n + 1))
                total += n
            if cost < best[end] and (total >= 3 * _ZONE_FLOOR_DOF or begin == 0):
                best[end], previous[end] = cost, begin


def _zone_bounds(group: GroupNoise, component: int, dof: Array, floor: float) -> Array:
    """Cells at which zones begin: whole bands, a fixed ratio in frequency, and enough modes."""
    firsts = np.flatnonzero(np.diff(group.band[component], prepend=-1))
    octave = np.floor(np.log(0.5 / np.maximum(group.edges[firsts], 1e-12)) / np.log(_ZONE_RATIO))
    bounds = np.append(firsts[np.diff(octave, prepend=np.inf) != 0], len(dof))
    return merge_narrow(bounds, dof, floor)


def choose_stretches(noise: Noise, power: Array, dof: Array) -> Noise:
    """Give steady noise local factors wherever the residual asks for them."""
    groups = []
    for number, group in enumerate(noise.groups):
        stretch, zone = np.zeros_like(group.stretch), np.zeros_like(group.zone)
        n_epochs, n_components, n_cells = group.level.shape
        pieces = np.arange(0, n_epochs, -(-n_epochs // _MOST_PIECES))
        for c in range(n_components * (n_epochs > 1)):
            q, n = (noise.view(x, number)[:, c] for x in (power, dof))
            bounds = _zone_bounds(group, c, n.sum(axis=0) / len(pieces), 8)
            q_pooled, n_pooled = (np.add.reduceat(np.add.reduceat(x, pieces), bounds[:-1], axis=1) for x in (q, n))
            starts = pieces[change_points(q_pooled, n_pooled)]
            stretch[:, c] = starts.searchsorted(np.arange(n_epochs), "right") - 1
            for s in range(len(starts) * (len(starts) > 1)):
                inside = stretch[:, c] == s
                bounds = _zone_bounds(group, c, n[inside].sum(axis=0), _ZONE_FLOOR_DOF)
                zone[inside, c] = bounds.searchsorted(np.arange(n_cells), "right") - 1
        groups.append(replace(group, stretch=stretch, zone=zone))
    return Noise(tuple(groups)) if any(group.stretch.any() for group in groups) else noise


def find_cuts(layout: Layout, solver: MatrixFreeSolver, noise: Noise) -> list[Place]:
    """Places inside long segments where the noise changes."""
    system = solver.system(noise)
    sizes = [
        max(_SHORTEST_PIECE, sum(epoch[0].length for epoch in group.epochs) // _PIECES_FOR_CUTS)
        for group in layout.groups
    ]

    def measure(i: int) -> list[tuple[int, int, Array, Array]]:
        sheet = layout.sheets[i]
        if max(segment.length for segment in sheet.segments) < 2 * sizes[sheet.group]:
            return []
        probes = zip(solver.probe_solutions, solver.probes, strict=True)
        power = _piece_power(layout, system, i, sizes[sheet.group], solver.solution, None)
        dofs = [_piece_power(layout, system, i, sizes[sheet.group], *probe) for probe in probes]
        return [
            (sheet.group, int(epoch), power[e], np.mean([dof[e] for dof in dofs], axis=0))
            for e, epoch in enumerate(sheet.epochs)
        ]

    cuts = []
    for part in layout.team.map(measure, system.numbers):
        for number, epoch, power, dof in part:
            group = layout.groups[number]
            # A cut loses the correlations across it, so it must clear a higher bar than a stretch.
            caution = 2 + np.log(len(power)) / 2
            starts = {int(s) for q, n in zip(power, dof, strict=True) for s in change_points(q, n, caution)[1:]}
            for name, segment in zip(group.detectors, group.epochs[epoch], strict=True):
                cuts += [(name, segment.first + s * (segment.length // power.shape[1])) for s in starts]
    return layout.team.join(cuts)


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
