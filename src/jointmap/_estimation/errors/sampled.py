"""The variance of a large map, from a few solves.

A map x of noise has the covariance C = A^-1. For any statistic t^T x, one solve gives z = C t, and

    x = z (t^T x) / (t^T z) + a rest that is independent of t^T x.

The first part's variance is z^2 / (t^T z), exactly. That is done for the few smooth modes that dominate a map, and
which no pooling over pixels could average down. The rest is spread over many modes, so a few draws measure it.
"""

from collections.abc import Callable, Sequence
from itertools import chain

import numpy as np

from ..._base import Array, Sparse
from ..._model.pixel_means import published
from ..._model.pointing import Sky
from ..._sky.polynomials import monomials, orthonormal
from ..._solvers.probes import Probe
from ..._solvers.system import System, noise_map
from .shapes import variance_shapes
from .variance_field import Pooling

_ALLOWED_ERRORS = (0.07, 0.12)  # of the two variances, and so half as much of sigma and of the local sigma
_DRAWS = (3, 4, 6, 8, 16, 24, 32, 48, 64)
_CHEAP_SAMPLES = 2**20  # so many are drawn in any case, if the draws allow
_DOMINANT = 0.04  # the share of the variance in one degree's polynomials, from which they are solved for
_MOST_EXACT_TEMPLATES = 48
_FEW_MODES, _FURTHER_DRAWS = 400, 8
_UNSOLVED = 2e-3  # the share of a solution's chi^2 that may be missing
_MOST_ITERATIONS = 400


class _Draws:
    """Maps of noise, less what the statistics so far explain; and the variance of that. All are shared parameters."""

    def __init__(
        self,
        system: System,
        sky: Sky,
        means: Sparse | None,
        starts: Sequence[Array],
        widen: Callable[[Array], Array] = lambda x: x,
    ) -> None:
        self.system, self._sky, self._means, self._starts, self._widen = system, sky, means, starts, widen
        self._statistics: list[tuple[Array, Array]] = []  # t and z, with t^T z = 1
        self.raw: list[Array] = []
        self.modes: list[Array] = []  # each statistic's part of a map, as published
        self.conditioned_on_noise = False
        self._seen: list[list[Array]] = []  # the views of each rest
        self.explained = self._views(np.zeros(system.design.n_shared))

    def _views(self, shared: Array) -> list[Array]:
        """As published, and against the surroundings."""
        design = self.system.design
        values = self._widen(published(design, self._means, shared))
        if not self._sky.is_located:
            return [values]
        return [values, self._sky.against_surroundings(values[: design.n_sky].reshape(design.n_pixels, -1)).ravel()]

    def _rest(self, shared: Array) -> Array:
        return shared - sum(z * np.sum(t * shared) for t, z in self._statistics)

    def rests(self, view: int, part: slice) -> Array:
        return np.array([views[view][part] for views in self._seen])

    def add(self) -> None:
        design, number = self.system.design, len(self.raw)
        solution = self._starts[number].copy() if number < len(self._starts) else np.zeros(design.size)
        self.system.solve(solution, Probe(number), tolerance_sigma=max(np.sqrt(_UNSOLVED * design.n_sky), 1.0))
        self.raw.append(solution[: design.n_shared].copy())
        self._seen.append(self._views(self._rest(self.raw[-1])))

    def condition_on(self, statistic: Array) -> bool:
        """Whether it could be done: a mode that the scan does not measure has no solution."""
        design, n = self.system.design, self.system.design.n_shared
        t = statistic if self._means is None else self._means.T @ statistic
        t = design.centre(t - sum(earlier * np.sum(z * t) for earlier, z in self._statistics))
        solution = np.zeros(design.size)
        converged = self.system.solve(
            solution, residual=np.pad(t, (0, design.size - n)), precise=False, tolerance_sigma=0.0, fraction=_UNSOLVED,
            max_iterations=_MOST_ITERATIONS,
        )  # fmt: skip
        z = self._rest(solution[:n])
        variance, drawn = np.sum(t * z), np.array([np.sum(t * self._rest(x)) for x in self.raw])
        if not (converged and 0 < variance < 1e4 * np.mean(drawn**2)):
            return False
        self._statistics.append((t / np.sqrt(variance), z / np.sqrt(variance)))
        mode = self._views(self._statistics[-1][1])
        self.modes.append(mode[0].astype(np.float32))
        for k, values in enumerate(mode):
            self.explained[k] += values**2
            for views, amplitude in zip(self._seen, drawn / np.sqrt(variance), strict=True):
                views[k] -= amplitude * values
        return True


def sampled_variances(
    system: System,
    sky: Sky,
    means: Sparse | None = None,
    n_templates: int = 0,
    starts: Sequence[Array] = (),
    progress: Callable[[float], None] = lambda fraction: None,
    widen: Callable[[Array], Array] = lambda values: values,
) -> tuple[list[Array], Array, Array]:
    """The variance of the published values and of the sky against its surroundings; the draws' rests; the modes."""
    system.measure_weakest_mode()
    design, draws, pooling = system.design, _Draws(system, sky, means, starts, widen), Pooling(sky)
    parts = [slice(j, design.n_sky, design.n_stokes) for j in range(design.n_stokes)]
    shapes, has_many_templates = variance_shapes(system, sky, means), n_templates > _MOST_EXACT_TEMPLATES
    is_unpooled = has_many_templates or design.n_pixels < 100
    fewest = min(max(_CHEAP_SAMPLES // design.n_good, 32 if is_unpooled else 0), _DRAWS[-1])
    for turn, n_draws in enumerate(n for n in _DRAWS if n >= fewest):
        while len(draws.raw) < n_draws:
            draws.add()
            progress(len(draws.raw) / (len(draws.raw) + n_draws))
        if turn == 0:
            if design.directions is None:
                _condition_on_further_draws(draws)
            else:
                for part, own in zip(parts, shapes, strict=True):
                    _condition_on_smooth_modes(draws, pooling, part, own)
            for k in range(0 if has_many_templates else n_templates):
                draws.condition_on(1.0 * (np.arange(design.n_shared) == design.n_sky + k))
        variances, excess = _pooled(draws, pooling, parts, shapes)
        # Draws alone would have to be excess^2 times as many.
        if n_draws * excess**2 > _DRAWS[-1] and not draws.conditioned_on_noise:
            _condition_on_further_draws(draws)
            variances, excess = _pooled(draws, pooling, parts, shapes)
        if excess < 1:
            break
    templates = slice(design.n_sky, design.n_sky + n_templates)
    variances[0][templates] += np.mean(draws.rests(0, templates) ** 2, axis=0)
    if has_many_templates:
        variances[0][templates] = _variance_of_many(draws, templates)
    return variances, draws.rests(0, slice(None)), np.reshape(draws.modes, (-1, design.n_shared))


def _pooled(draws: _Draws, pooling: Pooling, parts: list[slice], shapes: Array) -> tuple[list[Array], float]:
    """The variance in each view, and the largest error of any over what is allowed."""
    variances, excess = [known.copy() for known in draws.explained], 0.0
    for view, variance in enumerate(variances):
        for part, own in zip(parts, shapes, strict=True):
            field = pooling.field(draws.rests(view, part), own)
            variance[part] += field.variance
            sampled = np.sqrt(np.mean((field.variance / (variance[part] + 1e-300)) ** 2))
            excess = max(excess, field.relative_error * sampled / _ALLOWED_ERRORS[view])
    return variances, excess


def _condition_on_smooth_modes(draws: _Draws, pooling: Pooling, part: slice, shapes: Array) -> None:
    """Degree by degree, while that degree's polynomials hold much of the variance."""
    design = draws.system.design
    assert design.directions is not None
    taper = np.sqrt(np.median(shapes[0]) / np.maximum(shapes[0], np.median(shapes[0])))  # an edge's pixels are noisy
    basis = np.zeros((0, design.n_pixels))
    for degree, terms in enumerate(chain([np.ones((1, design.n_pixels))], monomials(design.directions()))):
        terms = terms * taper
        modes = orthonormal(terms - terms @ basis.T @ basis, 1e-8 * np.sum(terms**2))
        basis = np.vstack([basis, modes])
        if degree == part.start == 0:  # the mean intensity is not measured
            continue
        rests = draws.rests(0, part)
        variance = draws.explained[0][part] + pooling.field(rests, shapes).variance
        smooth = (rests * taper) @ modes.T @ (modes / np.maximum(taper, 1e-30))
        if np.mean(smooth**2 / (variance + 1e-300)) < _DOMINANT:
            if degree:
                return
            continue
        for mode in modes:
            statistic = np.zeros(design.n_shared)
            statistic[part] = mode * taper
            if not draws.condition_on(statistic):
                return


def _condition_on_further_draws(draws: _Draws) -> None:
    """Where a few modes dominate, a map of noise is mostly made of them. They need not be polynomials."""
    design, draws.conditioned_on_noise = draws.system.design, True
    products = (rests := draws.rests(0, slice(design.n_sky))) @ rests.T
    if np.mean(products[np.triu_indices(len(rests), 1)] ** 2) * _FEW_MODES < np.mean(np.diag(products)) ** 2:
        return
    for seed in range(_DRAWS[-1], _DRAWS[-1] + _FURTHER_DRAWS):
        statistic = design.centre(noise_map(draws.system, seed))
        statistic[design.n_sky :] = 0
        if not draws.condition_on(statistic):
            return


def _variance_of_many(draws: _Draws, part: slice) -> Array:
    """Each value x_p is b_p / A_pp plus an independent rest, where b = A x. Only the rest's variance is sampled."""
    system, x = draws.system, np.array([raw[part] for raw in draws.raw])
    b = np.array([system.gradient(np.zeros(system.design.size), Probe(seed))[part] for seed in range(len(x))])
    xb, bb = np.sum(x * b, axis=0), np.sum(b * b, axis=0)
    slope = np.divide(xb, bb, out=np.zeros(len(bb)), where=bb > 0)
    return np.maximum(slope, 0) + np.maximum(np.sum(x * x, axis=0) - slope * xb, 0) / (len(x) - 1)
