"""Whether the residual demands a term, judged by the scatter over time and not by the noise model.

The *score* of a term is its pattern times N^-1 times the residual. Summed over each of many chunks of time,
it gives as many nearly independent votes. Noise makes them scatter about zero, and a real term makes them agree.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base import Array
from .._model.layout import Layout
from .fit import Fit

CHUNKS = 32
_MOST_SAMPLES = 2**21


def some_panels(fit: Fit) -> range:
    """This rank's panels or, of long data, enough of them to show what matters."""
    return range(0, len(fit.design.panels), max(fit.design.n_good // _MOST_SAMPLES, 1))


def chunk_numbers(fit: Fit, i: int, by_observation: bool = False) -> Array:
    """For each sample of a panel, by epoch: (epochs, length). The chunks of long data are spread over all its parts.

    They divide all of a group's time or, `by_observation`, that of each observation.
    """
    panel = fit.design.panels[i]
    group, numbers = fit.layout.groups[panel.group], np.empty((len(panel.epochs), panel.length), int)
    for row, epoch in zip(numbers, panel.epochs, strict=True):
        lengths = group.lengths * (group.observations == group.observations[epoch] if by_observation else 1)
        span = min(int(lengths.sum()), _MOST_SAMPLES // panel.n_detectors + 4096)
        row[:] = (lengths[:epoch].sum() + np.arange(panel.length)) * CHUNKS // span % CHUNKS
    return numbers


class Voters(NamedTuple):
    """Whose votes the rows of the panels are."""

    rows: list[Array]
    n: int
    by_observation: bool  # each one's time is that of one observation

    @classmethod
    def detectors(cls, layout: Layout) -> "Voters":
        return cls(layout.owners, len(layout.detectors), False)

    @classmethod
    def channels(cls, layout: Layout) -> "Voters":
        return cls(layout.row_channels, len(layout.channels), True)

    @classmethod
    def observations(cls, layout: Layout) -> "Voters":
        return cls(layout.row_observations, len(layout.observations), True)


class _Chunks(NamedTuple):
    """An epoch's chunks. One hands over to the next gradually: at a sharp edge, fast noise would not cancel."""

    firsts: Array
    numbers: Array
    places: Array  # the samples around each edge
    shares: Array  # of each, that go to the chunk before the edge

    @classmethod
    def of(cls, chunk: Array) -> "_Chunks":
        firsts = np.flatnonzero(np.diff(chunk, prepend=-1))
        reach = int(np.diff(firsts).max(initial=0)) // 4
        offsets = np.arange(-reach, reach)
        places = firsts[1:, None] + offsets
        ramp = (offsets >= 0) - 0.5 - np.sin(np.pi * (offsets + 0.5) / max(2 * reach, 1)) / 2
        return cls(firsts, chunk[firsts], places, ramp * ((places >= 0) & (places < len(chunk))))


def chunk_adder(fit: Fit, i: int, voters: Voters) -> Callable[[Array, Array], None]:
    """It adds a panel's products, one for each sample, to sums of (voters, chunks)."""
    epochs = list(map(_Chunks.of, chunk_numbers(fit, i, voters.by_observation)))
    owners = voters.rows[i].reshape(len(epochs), -1)

    def add(products: Array, sums: Array) -> None:
        for rows, chunks, own in zip(products.reshape(*owners.shape, -1), epochs, owners, strict=True):
            votes = np.add.reduceat(rows, chunks.firsts, axis=1, dtype=float)
            handed = np.einsum("dct,ct->dc", rows.take(chunks.places, axis=1, mode="clip"), chunks.shares)
            votes[:, :-1] += handed
            votes[:, 1:] -= handed
            np.add.at(sums, (own[:, None], chunks.numbers), votes)

    return add


def weighted_residual(fit: Fit, i: int) -> Array:
    """N^-1 (d - X b), with zero in the gaps."""
    weighted = fit.system.weighted_residual(i, fit.solver.solution)
    weighted.reshape(-1)[fit.design.panels[i].gaps] = 0
    return weighted


def firm_residual(fit: Fit, i: int) -> Array:
    """Likewise, but with what the loose samples hide. A fault makes its own place loose."""
    weighted, panel = weighted_residual(fit, i), fit.design.panels[i]
    if len(panel.loose):
        hidden = np.zeros(panel.signal.shape)
        hidden.reshape(-1)[panel.loose] = fit.solver.solution[fit.design.loose[i]]
        weighted += fit.system.filter(i, hidden)
        weighted.reshape(-1)[panel.gaps] = 0
    return weighted


def unshared_residual(fit: Fit, i: int) -> Array:
    """Likewise, but less the mean detector and weighted by its own spectrum.

    What a few patterns describe in all detectors can pass for shared noise, and N^-1 would then hide it.
    """
    panel = fit.design.panels[i]
    if fit.model.noise is None:  # second differences stand in for the weights
        good = panel.good()
        steps = np.diff(panel.signal, prepend=0) * good * np.roll(good, 1, axis=2)
        return steps - np.roll(steps, -1, axis=2)
    system = fit.system
    if not system.weights[i].coupled or panel.n_detectors < 3:
        return weighted_residual(fit, i)
    modes, bounds = system.residual_modes(i, fit.solver.solution), system.weights[i].bounds
    modes -= modes.mean(axis=1, keepdims=True)
    above = np.cumsum(np.einsum("edk,edk->k", modes, modes, dtype=float)[::-1])[::-1]
    modes[..., 0] = 0
    in_cell, n_modes = -np.diff(np.append(above, 0)[bounds]), np.diff(bounds)
    modes[..., 1:] *= np.repeat(n_modes / np.maximum(in_cell, 1e-300), n_modes)
    weighted = system.to_samples(modes)
    weighted.reshape(-1)[np.append(panel.gaps, panel.loose)] = 0
    return weighted


def agreement(votes: Array) -> Array:
    """(sum of the votes)^2 / sum of their squares, over the last axis: about chi^2 with one degree of freedom."""
    return votes.sum(axis=-1) ** 2 / np.maximum(np.sum(votes**2, axis=-1), 1e-300)


def moving_together(votes: Array) -> float:
    """How many of the rows at a time scatter alike over the chunks, which are the last axis."""
    rows = votes.reshape(-1, votes.shape[-1])
    rows = rows - rows.mean(axis=1, keepdims=True)
    rows = rows[(sizes := np.linalg.norm(rows, axis=1)) > 0] / sizes[sizes > 0, None]
    by_chance = len(rows) * (len(rows) - 1) / (rows.shape[1] - 1)  # of the sum of squared correlations
    return max(float(np.sum((rows.T @ rows) ** 2) - by_chance) / max(len(rows), 1), 1.0)
