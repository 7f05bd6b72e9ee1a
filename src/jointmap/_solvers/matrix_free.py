"""The matrix-free solver: conjugate gradients with warm starts, and h_alpha from probes."""

from typing import NamedTuple

import numpy as np

from .._base import Array
from .._model.design import Design
from .._model.noise import Noise, pool
from .interface import PRECISE, Effort
from .probes import Probe, Source
from .system import MAX_ITERATIONS, TOLERANCE_SIGMA, System

_MOST_PROBE_ITERATIONS = 150  # the next solve goes on from where this one stops
_PROBE_TOLERANCE_SIGMA = 1.0
_SAME_RMS = 0.02


def default_probes(design: Design, rough: bool = False) -> int:
    """Probes add scatter to the noise estimate only where the fit absorbs much of a band."""
    if design.n_pixels == 0:
        return 1
    return int(np.clip((2**16 if rough else 2**18) // max(design.n_good, 1), 1, 4))


class WarmStart(NamedTuple):
    """What one solver hands to the next. The solutions hold the shared parameters alone."""

    iterations: int
    slow: int
    solution: Array
    probe_solutions: list[Array]

    def renumbered(self, old_numbers: Array) -> "WarmStart":
        """For another design. A parameter whose number is -1 is new, and starts at zero."""
        solution, *probes = (np.append(own, 0)[old_numbers] for own in (self.solution, *self.probe_solutions))
        return self._replace(solution=solution, probe_solutions=probes)


class _Probed(NamedTuple):
    noise: Noise
    dof: Array
    is_rough: bool


class MatrixFreeSolver:
    def __init__(
        self,
        design: Design,
        tolerance_sigma: float = TOLERANCE_SIGMA,
        n_probes: int | None = None,
        binned_with: Noise | None = None,
    ) -> None:
        """The start is zero, or the map that is binned with the given noise."""
        self.design, self.tolerance_sigma = design, tolerance_sigma
        self.probes = [Probe(seed) for seed in range(n_probes or default_probes(design))]
        self.converged, self._effort = True, PRECISE  # of the last solve
        self._earlier_iterations, self._slow = 0, 0
        self._system: System | None = None
        self._probed: _Probed | None = None
        self.solution = np.zeros(design.size)
        self.probe_solutions = [np.zeros(design.size) for _ in self.probes]
        if binned_with is None:
            self.start_from(np.zeros(design.n_shared))
        else:
            self.start_from_binned(binned_with)

    @property
    def amplitudes(self) -> Array:
        return self.design.centre(self.solution)

    @property
    def iterations(self) -> int:
        return self._earlier_iterations + self.own_iterations

    @property
    def own_iterations(self) -> int:
        return self._system.iterations if self._system else 0

    @property
    def probes_converged(self) -> bool:
        return self._probed is not None

    @property
    def fits(self) -> list[tuple[Array, Source]]:
        """Each solution with what it is fitted to: the data, and then the probes."""
        return [(self.solution, None), *zip(self.probe_solutions, self.probes, strict=True)]

    def complete_probes(self) -> None:
        """Add those that a rough estimate did without."""
        for seed in range(len(self.probes), default_probes(self.design)):
            self.probes.append(Probe(seed))
            self.probe_solutions.append(np.zeros(self.design.size))
            self._probed = None

    def system(self, noise: Noise) -> System:
        """It is kept until the noise or the design changes, and then lends what it has learnt to the next."""
        old = self._system
        if old is None or old.noise is not noise or old.design is not self.design:
            self._system = old = System(self.design, noise, old)
            old.slow = max(old.slow, self._slow)
        return old

    def follow(self, earlier: WarmStart) -> None:
        """Go on from a solver of the same data, under earlier findings."""
        self._earlier_iterations, self._slow = earlier.iterations, earlier.slow
        self.start_from(earlier.solution)
        for solution, old in zip(self.probe_solutions, earlier.probe_solutions, strict=False):
            solution[: self.design.n_shared] = old

    def warm_start(self) -> WarmStart:
        n, slow = self.design.n_shared, max(self._slow, self._system.slow if self._system else 0)
        return WarmStart(
            self.iterations, slow, self.solution[:n].copy(), [old[:n].copy() for old in self.probe_solutions]
        )

    def start_from(self, shared: Array) -> None:
        """Set the shared parameters, and run the residual straight through each gap and loose run."""
        self.solution[: self.design.n_shared] = shared

        def bridge(i: int) -> None:
            panel = self.design.panels[i]
            self.solution[self.design.own[i]] = panel.bridge_residual(self.solution)
            if len(panel.loose):
                self.solution[self.design.loose[i]] = panel.loose_excess(self.solution)

        self.design.team.map(bridge, self.design.numbers)

    def start_from_binned(self, noise: Noise) -> None:
        """A start whose error does not grow with the brightness of the sky."""
        system, panels = self.system(noise), self.design.panels
        sums = system.adjoint(lambda i: panels[i].signal.ravel() * panels[i].sample_weights(system.row_weights[i]))
        binned, sky = np.zeros(self.design.n_shared), slice(self.design.n_sky)
        if self.design.n_pixels:
            system.preconditioner.sky.apply(sums[sky], binned[sky])
        self.start_from(binned)

    def redesign(self, design: Design) -> None:
        """Go on with other gaps or loose samples in the same panels, from the same noise residual where known."""
        old, n = self.design, design.n_shared

        def carried(solution: Array) -> Array:
            new = np.concatenate([solution[:n], np.zeros(design.size - n)])
            for i, (before, after) in enumerate(zip(old.panels, design.panels, strict=True)):
                for places, now, span, now_span in (
                    (before.gaps, after.gaps, old.own[i], design.own[i]),
                    (before.loose, after.loose, old.loose[i], design.loose[i]),
                ):
                    _, there, here = np.intersect1d(places, now, True, True)
                    new[now_span][here] = solution[span][there]
            return new

        self.design, self._probed = design, None
        self.solution, *self.probe_solutions = map(carried, [self.solution, *self.probe_solutions])
        if not self._system or any(a.gaps is not b.gaps for a, b in zip(old.panels, design.panels, strict=True)):
            self.start_from(self.solution[:n])

    def solve(self, noise: Noise, effort: Effort = PRECISE) -> None:
        self._effort = effort
        self.converged = self.system(noise).solve(
            self.solution,
            tolerance_sigma=max(self.tolerance_sigma, effort.tolerance_sigma),
            fraction=effort.fraction,
            max_iterations=effort.most_iterations or MAX_ITERATIONS,
        )

    def power(self, noise: Noise) -> Array:
        return self.system(noise).power(self.solution)

    def modes(self, noise: Noise) -> Array:
        """Padding is no part of the data, so its share of the modes is not counted."""
        total = np.zeros(len(noise.level))
        for panel, weights in zip(self.design.panels, self.system(noise).weights, strict=True):
            kept = 1.0 if self.design.periodic else panel.spanned[:, None, None] / panel.length
            noise.view(total, panel.group)[panel.epochs] = kept * np.diff(weights.bounds)
        return self.design.team.sum(total)

    def residual_dof(self, noise: Noise) -> Array:
        """The power that the same fit leaves in noise drawn from the model."""
        if self._probed and self._still_holds(self._probed, noise):
            return self._probed.dof
        system, dof, settled = self.system(noise), np.zeros(len(noise.level)), True
        tolerance_sigma, most = self._limits_of_a_probe()
        growth = np.sqrt(np.median(noise.level) / np.median(self._probed.noise.level)) if self._probed else 1.0
        for probe, solution in zip(self.probes, self.probe_solutions, strict=True):
            if abs(growth - 1) > _SAME_RMS and not self.design.n_loose:  # their slack does not grow
                solution *= growth
            settled &= system.solve(solution, probe, tolerance_sigma=tolerance_sigma, max_iterations=most)
            dof += system.power(solution, probe) / len(self.probes)
        if not settled:  # what it has yet to fit would pass for degrees of freedom, and the levels would sink
            dof = np.minimum(dof, self.modes(noise) * self._share_beside_slack(noise))
        self._probed = _Probed(noise, dof, self._effort.is_rough) if settled else None
        return dof

    def update_probes(self, noise: Noise) -> None:
        """Solve for them under this noise, unless their solutions still hold."""
        self.residual_dof(noise)

    def _limits_of_a_probe(self) -> tuple[float, int]:
        """Its tolerance, and its most iterations. They follow the data's last solve."""
        if (most := self._effort.most_iterations) is None:
            return min(_PROBE_TOLERANCE_SIGMA, 10 * self.tolerance_sigma), _MOST_PROBE_ITERATIONS
        # Where the data's own solve crawls, these weights will not last.
        return self._effort.tolerance_sigma, most if self.converged else most // (1 + len(self.probes))

    def _share_beside_slack(self, noise: Noise) -> Array:
        """For each level, roughly the share of its modes that the loose samples leave to it."""
        design = self.design
        if not design.n_loose:
            return np.ones(len(noise.level))
        slack = np.concatenate(design.team.join([panel.slack[::16] for panel in design.panels]))
        typical = np.quantile(slack, np.linspace(0.05, 0.95, 10))[:, None]
        return 1 - design.n_loose / design.n_good * np.mean(typical / (typical + noise.level), axis=0)

    def _still_holds(self, probed: _Probed, new: Noise) -> bool:
        """Whether the noise has moved too little to change n - h by a share of its error."""
        old, dof, was_rough = probed
        if was_rough and not self._effort.is_rough:
            return False
        for a, b in zip(old.groups, new.groups, strict=True):
            if a.edges is not b.edges or a.loadings is not b.loadings or a.shape != b.shape:
                return False
        band = new.ties[0]
        counted = np.maximum(pool(dof, band), 1e-9)
        moved = np.sqrt(pool(dof * np.log(new.level / old.level) ** 2, band) / counted)
        absorbed = np.abs(1 - counted / np.maximum(pool(self.modes(new), band), 1))
        shift_sigma = moved * absorbed * np.sqrt(counted / 2)
        return bool(shift_sigma.max() < (1.0 if self._effort.is_rough else 2 * self.tolerance_sigma))
