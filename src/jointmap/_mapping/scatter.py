"""Hold the errors to the data's own scatter."""

from dataclasses import replace

import numpy as np

from .._base import Array, Sparse
from .._estimation.errors.widening import Widening, is_worth_more_nulls, sizes
from .._estimation.fit import Fit
from .._model.panel import Panel
from .._model.pixel_means import published
from .._model.terms.plate import has_plate
from .nulls import in_time, null_maps

# Where the sign changes in further nulls. With the halves' own, these are independent of each other.
_CHANGES = ((0.25, 0.75), (0.25, 0.5, 0.75), (0.125, 0.375, 0.625, 0.875))
_FEW_SAMPLES = 2**16
_UNKNOWN_GAIN = 0.02  # the error of one that was not measured
_MARGIN = 2.0  # on the variance of a few nulls, which may be low by chance


def measure_widening(fit: Fit, means: Sparse | None, halves: Array, are_like_noise: bool) -> Widening:
    """`halves` are the nulls between the halves. More are made only where those leave a doubt."""
    design, sky = fit.design, fit.sky
    misfit = np.zeros(design.n_pixels) if fit.model.misfit is None else fit.model.misfit
    # Slack is generous on purpose, and would hide an excess elsewhere.
    weight = np.sqrt(sky.hits) * (misfit <= np.quantile(misfit, 0.3))
    is_polarised = design.n_stokes > 1 and design.n_loose

    def as_maps(nulls: Array) -> Array:
        values = np.transpose([published(design, means, null)[: design.n_sky] for null in nulls])
        return values.reshape(design.n_pixels, design.n_stokes, -1)

    first, probes = as_maps(halves), as_maps(np.array(fit.solver.probe_solutions[:1]))
    # More modes than a level and two tilts mean turbulence, which one null often fails to show.
    is_turbulent = max(group.n_modes for group in fit.noise.groups) > 3
    is_cheap = fit.noise.is_shared and design.n_good <= _FEW_SAMPLES  # a few detectors cannot show it in their modes
    in_doubt = is_turbulent or is_cheap or is_worth_more_nulls(sizes(sky, first, weight), sizes(sky, probes, weight))
    if not (is_polarised or (are_like_noise and in_doubt)):
        return Widening()
    more = (as_maps(null_maps(fit, in_time(fit.layout, changes), 2)[0]) for changes in _CHANGES)
    nulls = np.stack([first[..., :2], *more], axis=2)
    found = Widening.of(sizes(sky, nulls, weight), is_turbulent) if are_like_noise else Widening()
    if is_polarised and sky.is_located:
        return replace(found, by_pixel=_polarised_share(fit, nulls, misfit))
    return found


def _polarised_share(fit: Fit, nulls: Array, misfit: Array) -> Array:
    """Slack is white, but what it stands for is alike in crossed detectors, and too slow for a plate's modulation.
    So Q and U need less of it.

    They keep the white noise, and the share of the misfit that their own brightness accounts for.
    """
    design, sky = fit.design, fit.sky
    real, simulated = sky.blurred(np.mean(nulls[:, 1:] ** 2, axis=(1, 2)), 2).T
    stokes = sky.against_surroundings(fit.solver.solution[: design.n_sky].reshape(-1, 3))
    polarised = np.sum(misfit @ stokes[:, 1:] ** 2) / max(misfit @ stokes[:, 0] ** 2, 1e-300)
    least = polarised + (1 - polarised) * _white_share(fit)
    if not all(map(has_plate, fit.layout.streams)):  # an error of gain then leaks I, alike in all parts of the data
        errors = [fit.findings.response(name).sigma.get("gain", _UNKNOWN_GAIN) for name in fit.layout.detectors]
        least += np.mean(np.square(errors)) * sky.blurred(stokes[:, 0] ** 2, 1) / (simulated + 1e-300)
    factor = np.sqrt(np.minimum(np.maximum(_MARGIN * real / (simulated + 1e-300), least), 1))
    return np.column_stack([np.ones(len(factor)), factor, factor])


def _white_share(fit: Fit) -> Array:
    """Of each pixel's variance, what it would have with no slack."""
    design, system = fit.design, fit.system

    def weights(panels: list[Panel]) -> Array:
        return system.adjoint(lambda i: panels[i].sample_weights(system.row_weights[i]))[: design.n_sky : 3]

    return weights(design.panels) / (weights(design.without_slack().panels) + 1e-300)
