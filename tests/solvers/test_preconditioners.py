from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import block_diag, eigvalsh, toeplitz
from support import QUICK, all_sky, blob, build, knee_table, raster, rms

from jointmap import Timestream, make_map
from jointmap._estimation.noise_table import known_noise
from jointmap._model.panel import Panel
from jointmap._model.pointing import Sky
from jointmap._simulation.noise import random_flags
from jointmap._sky.healpix import Healpix
from jointmap._sky.patch import enclosing_patch
from jointmap._sky.sphere import unit_vectors
from jointmap._solvers.preconditioners.factors import factorised
from jointmap._solvers.preconditioners.gaps import GapPreconditioner
from jointmap._solvers.preconditioners.sample_pairs import draw_pairs
from jointmap._solvers.preconditioners.weight_spectrum import KERNEL_LAGS, Frequencies, WeightSpectrum
from jointmap._solvers.probes import Probe
from jointmap._solvers.system import System
from jointmap._team import Team


def equations(table, n, nside, run=20, **settings):
    rng = np.random.default_rng(0)
    lon, lat, _ = all_sky(n)
    flag = random_flags(n, 0.1, run, rng)
    stream = Timestream(rng.normal(size=n), lon_deg=lon, lat_deg=lat, psi_rad=rng.uniform(0, 7, n), flag=flag)
    problem = build([stream], Healpix(nside), **settings)
    return System(problem.design, known_noise(table, problem.layout))


def without_coarse_grid(system):
    return System(replace(system.design, coarse=None), system.noise)


def dense(function, size, span):
    return np.array([function(np.eye(1, size, j)[0])[span] for j in range(size)[span]])


@pytest.mark.parametrize(("n_stokes", "bilinear"), [(1, False), (3, False), (1, True), (3, True)])
def test_the_sky_preconditioner_nearly_inverts_white_noise_even_at_the_poles(n_stokes, bilinear):
    system = without_coarse_grid(equations(knee_table(1e-9), 100000, 8, n_stokes=n_stokes, bilinear=bilinear))
    design, (panel,) = system.design, system.design.panels
    pointing = panel.matrix(design.n_sky)[:, : design.n_sky]
    normal = (pointing.T @ pointing).toarray() * system.row_weights[0][0]
    inverse = dense(system.precondition, design.size, slice(design.n_sky))
    np.testing.assert_allclose(inverse, inverse.T, atol=1e-12)
    values = eigvalsh(normal, inverse, type=2)  # fails unless `inverse` is positive definite
    low, high = (0.1, 2.1) if bilinear else (1 - 1e-6, 1 + 1e-6)
    assert low < values.min() <= values.max() < high, values[[0, -1]]


@pytest.mark.parametrize(("knee", "slope"), [(0.003, 1), (0.03, 1), (0.2, 2)])
def test_the_gap_preconditioner_nearly_inverts_each_run(knee, slope):
    system = without_coarse_grid(equations(knee_table(knee, slope), 3000, 1, run=12))
    design, runs = system.design, system.design.panels[0].runs.bounds
    for first, stop in pairwise(runs[1:-1]):  # all but the padding
        span = slice(design.n_shared + first, design.n_shared + stop)
        values = eigvalsh(*(dense(f, design.size, span) for f in (system.apply, system.precondition)), type=2)
        assert 0.25 < values.min() <= values.max() < 1.75


def test_each_row_has_its_own_kernel_whether_or_not_the_last_row_shared_it():
    lengths, decays = [5, 30, 20, 12], np.array([[0.9], [0.9], [0.7], [0.9]])
    kernel = decays ** np.arange(KERNEL_LAGS) * [[1], [1], [3], [1]]
    gaps = np.concatenate([100 * row + 10 + np.arange(n) for row, n in enumerate(lengths)])
    panel = Panel(0, np.arange(4), np.zeros((4, 1, 100)), gaps)
    spectrum = WeightSpectrum(np.array([0, 0.5]), kernel[:, :1], kernel, 100)
    given, found = np.random.default_rng(0).normal(size=len(gaps)), np.empty(len(gaps))
    GapPreconditioner([panel], [spectrum], periodic=False).apply(given, found)
    matrix = block_diag(*(toeplitz(row[:n]) for row, n in zip(kernel, lengths, strict=True)))
    np.testing.assert_allclose(matrix @ found, given, atol=1e-6)


@pytest.mark.parametrize("slope", [3, 5])
@pytest.mark.parametrize("first", [0, 900])
def test_a_long_run_is_inverted_under_steep_noise_too(slope, first):
    n = 3000
    flag = (np.arange(n) >= first) & (np.arange(n) < first + 300)
    problem = build([Timestream(np.sin(np.arange(n)), pixel=np.arange(n) % 12, flag=flag)], Healpix(1))
    design = replace(problem.design, coarse=None)
    system = System(design, known_noise(knee_table(0.05, slope), problem.layout))
    runs = design.n_shared + design.panels[0].runs.bounds
    span = slice(*runs[np.diff(runs).argmax() :][:2])
    values = eigvalsh(*(dense(f, design.size, span) for f in (system.apply, system.precondition)), type=2)
    assert 0.8 < values.min() <= values.max() < 1.25


@pytest.mark.parametrize("length", [40, 400])
def test_a_run_at_either_end_of_a_row_is_inverted_with_its_image(length):
    n = 3000
    flag = (np.arange(n) < length) | (np.arange(n) >= n - length)
    problem = build([Timestream(np.sin(np.arange(n)), pixel=np.arange(n) % 12, flag=flag)], Healpix(1))
    design = replace(problem.design, coarse=None)
    system = System(design, known_noise(knee_table(0.2, 2), problem.layout))
    runs = design.n_shared + design.panels[0].runs.bounds
    assert len(runs) == 3
    for first, stop in pairwise(runs):
        blocks = (dense(f, design.size, slice(first, stop)) for f in (system.apply, system.precondition))
        values = eigvalsh(*blocks, type=2)
        assert 0.25 < values.min() <= values.max() < 1.75, values[[0, -1]]


@pytest.mark.parametrize(("knee", "slope"), [(1e-9, 1), (0.02, 1), (0.05, 2)])
@pytest.mark.parametrize("period", [30, 300, 3000])
def test_pairs_of_samples_weigh_a_wave_about_as_the_transform_does(knee, slope, period):
    system = equations(knee_table(knee, slope), 100000, 1)
    (panel,), spectrum = system.design.panels, Frequencies(system.noise.groups[0]).spectrum(system.weights[0])
    wave = np.sin(2 * np.pi * np.arange(panel.signal.size) / period)
    places, weight = draw_pairs(spectrum, 2.0)
    exact = wave @ system.filter(0, wave.reshape(panel.signal.shape).copy()).ravel()
    highest = 1 + np.log(knee * period) if slope == 2 else 1.3  # for 1/f^2, each octave of lags adds as much
    assert 0.99 < weight @ (wave[places[::2]] - wave[places[1::2]]) ** 2 / exact < highest


@pytest.mark.parametrize(("n_stokes", "bilinear"), [(1, False), (3, False), (1, True)])
def test_the_coarse_grid_raises_the_weakest_modes_and_stays_positive(n_stokes, bilinear):
    system = equations(knee_table(0.05, 2), 6000, 4, n_stokes=n_stokes, bilinear=bilinear)
    size, everything = system.design.size, slice(None)
    normal = dense(system.apply, size, everything)
    plain, corrected = (dense(s.precondition, size, everything) for s in (without_coarse_grid(system), system))
    np.testing.assert_allclose(corrected, corrected.T, atol=1e-9 * np.abs(corrected).max())
    assert eigvalsh(corrected - plain)[0] > -1e-9 * np.abs(corrected).max()
    before, after = (eigvalsh(normal, inverse, type=2)[1:] for inverse in (plain, corrected))  # less the monopole
    assert after[-1] / after[0] < 0.5 * before[-1] / before[0], (before[[0, -1]], after[[0, -1]])


@pytest.mark.parametrize("grid", [{"pixel_size_arcmin": 3}, {"nside": 1024}])
def test_the_coarse_grid_changes_the_iterations_and_not_the_map(monkeypatch, grid):
    stream = raster(blob(5, 0.3), n=60000, knee=0.1, slope=2)
    settings = {"noise": knee_table(0.1, 2), "interpolation": "nearest", **grid, **QUICK}
    quick = make_map(stream, **settings)
    monkeypatch.setattr(Sky, "coarse", lambda *_: None)
    slow = make_map(stream, **settings)
    assert quick.summary["solver_iterations"] < 0.6 * slow.summary["solver_iterations"]
    assert rms(quick.map - slow.map) < 0.01 * rms(slow.map)


@pytest.mark.parametrize(("n_places", "pixel_arcmin"), [(1, 1.0), (2, 0.01), (300, 0.02), (5000, 0.5)])
def test_the_coarse_grid_stays_small_and_interpolates_whatever_the_footprint(n_places, pixel_arcmin):
    rng, n = np.random.default_rng(1), 10000
    lon, lat = rng.uniform(0, 0.5, (2, n_places))[:, rng.integers(n_places, size=n)]
    streams = [Timestream(rng.normal(size=n), lon_deg=lon, lat_deg=lat)]
    coarse = build(streams, enclosing_patch(lambda: [unit_vectors(lon, lat)], pixel_arcmin, Team(1))).design.coarse
    assert coarse.index.max() < 330
    np.testing.assert_allclose(coarse.weight.sum(axis=1), 1, atol=1e-6)


@pytest.mark.parametrize(("knee", "slope"), [(0.02, 1), (0.3, 2)])
@pytest.mark.parametrize(("direct", "earlier_solves", "share"), [(True, 0, 1 / 2), (False, 4, 2 / 3)])
def test_a_factorisation_or_learnt_modes_leave_few_iterations_and_the_same_map(
    knee, slope, direct, earlier_solves, share
):
    stream = raster(blob(5, 0.2), 6000, knee=knee, slope=slope)
    stream = replace(stream, flag=random_flags(6000, 0.1, 20, np.random.default_rng(0)))
    grid = enclosing_patch(lambda: [unit_vectors(stream.lon_deg, stream.lat_deg)], 5, Team(1))
    problem, maps = build([stream], grid, bilinear=True), []
    for helped in (False, True):
        system = System(problem.design, known_noise(knee_table(knee, slope), problem.layout))
        assert [resort.is_direct for resort in system.preconditioner.resorts] == [True]
        system.slow = int(direct and helped)
        del system.preconditioner.resorts[system.slow :]
        for seed in range(earlier_solves * helped):  # of other data
            system.solve(np.zeros(problem.design.size), Probe(seed), tolerance_sigma=0.01)
        solution, before = np.zeros(problem.design.size), system.iterations
        assert system.solve(solution, tolerance_sigma=0.01)
        maps.append((problem.design.centre(solution), system.iterations - before))
    (usual, usual_iterations), (found, iterations) = maps
    assert rms(found - usual) < 0.005
    assert iterations < share * usual_iterations


def test_once_weak_modes_are_learnt_solves_stop_by_the_weakest_that_is_left():
    knee, slope, n = 0.3, 2.5, 6000
    stream = raster(blob(5, 0.2), n, knee=knee, slope=slope)
    grid = enclosing_patch(lambda: [unit_vectors(stream.lon_deg, stream.lat_deg)], 8, Team(1))
    problem = build([stream], grid, bilinear=True)
    design = replace(problem.design, coarse=None)
    system = System(design, known_noise(knee_table(knee, slope), problem.layout))
    system.preconditioner.resorts.clear()

    def solved(seed, tolerance_sigma):
        solution, before = np.zeros(design.size), system.iterations
        assert system.solve(solution, Probe(seed), tolerance_sigma=tolerance_sigma)
        return solution, system.iterations - before

    for seed in range(4):
        solved(seed, 0.01)
    (exact, _), (_, stale_iterations), stale = solved(9, 1e-4), solved(9, 0.3), system._smallest
    system.measure_weakest_mode()
    matrix = dense(lambda x: system.precondition(system.apply(x)), design.size, slice(None))
    true = np.sort(np.linalg.eigvals(matrix).real)[1]  # the first is the mean
    assert 10 * stale < system._smallest == pytest.approx(true, rel=0.2)
    found, iterations = solved(9, 0.3)
    assert iterations < stale_iterations and system.dot(found - exact, system.apply(found - exact)) < 0.3**2


def test_sparse_factors_invert_a_matrix_with_a_dense_column():
    rng, n = np.random.default_rng(0), 400
    rows = sparse.random_array((3 * n, n), density=0.005, rng=rng).toarray()
    rows[:, 7] = 1
    normal, given = rows.T @ rows + np.eye(n), rng.normal(size=n)
    solve = factorised(sparse.csr_array(normal), 1e-3, np.diag(normal))
    np.testing.assert_allclose(solve(given), np.linalg.solve(normal + 1e-3 * np.diag(np.diag(normal)), given))
