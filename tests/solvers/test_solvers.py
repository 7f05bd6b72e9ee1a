import numpy as np
import pytest
from support import QUICK, build, centred, dense_gls, fence, knee_table, noise_covariance, red_noise, rms, with_signal

import jointmap
from jointmap._estimation.errors.sampled import _condition_on_further_draws, _Draws, sampled_variances
from jointmap._estimation.loop import ESTIMATORS, Estimator, first_step, iterate, settle
from jointmap._estimation.noise_table import known_noise
from jointmap._model.noise import GroupNoise, Noise
from jointmap._simulation.noise import knee_spectrum, random_flags
from jointmap._sky.pixelization import Labels
from jointmap._solvers import normal_matrix, system
from jointmap._solvers.dense import BandMatrices, DenseSolver
from jointmap._solvers.matrix_free import MatrixFreeSolver


def flagged_problem(periodic=False, segments=1, side=6, hits=30, run=5):
    stream, _ = fence(1, side, hits)
    n = len(stream.signal)
    flag = random_flags(n, 0.1, run, np.random.default_rng(0))
    stream = with_signal(stream, stream.signal, flag=flag, segment=np.arange(n) * segments // n)
    return build([stream], Labels(np.arange(side * side)), periodic=periodic)


def bands(n_epochs=1, shape=None):
    return Noise((GroupNoise.stationary(np.array([0, 0.05, 0.15, 0.3, 0.5]), n_epochs, shape=shape),))


def test_a_case_solved_by_hand():
    """White noise and one free offset: the map is the binned means, less their mean."""
    pixels = np.tile([0, 1, 2, 2], 16)
    signal = np.tile([1.0, 5.0, 8.0, 10.0], 16) + 100
    white = jointmap.NoiseTable([0.0], [0.5], [2.0])
    result = jointmap.make_map(jointmap.Timestream(signal, pixel=pixels), noise=white)
    np.testing.assert_allclose(result.map, [-4, 0, 4], atol=1e-3)
    variances = 1 / np.array([16, 16, 32])
    np.testing.assert_allclose(result.sigma**2, variances / 3 + variances.sum() / 9, rtol=1e-6)


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("shape", [None, knee_spectrum(0.03)])
def test_the_two_solvers_agree(periodic, shape):
    design = flagged_problem(periodic, segments=2).design
    noise = bands(2, shape).with_level(np.tile([3.0, 1.5, 1.0, 0.7], 2))
    dense, free = (DenseSolver(BandMatrices(design, noise)), MatrixFreeSolver(design, 1e-6, n_probes=500))
    for solver in (dense, free):
        solver.solve(noise)
    np.testing.assert_allclose(free.amplitudes, dense.amplitudes, atol=1e-6)
    np.testing.assert_allclose(free.power(noise), dense.power(noise), rtol=1e-5)
    np.testing.assert_allclose(free.residual_dof(noise), dense.residual_dof(noise), atol=2)
    exact, _ = normal_matrix.pseudo_inverse(normal_matrix.weight_matrix(free.system(noise)), design)
    np.testing.assert_allclose(exact, design.centre_covariance(dense.covariance(noise)), atol=1e-9)


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("start", ["zero", "raw"])
def test_the_loop_ends_at_the_same_place_on_either_solver(name, start):
    design, estimator, ends = flagged_problem(periodic=True).design, Estimator(name), []
    for solver in (DenseSolver(BandMatrices(design, bands())), MatrixFreeSolver(design, 1e-4, n_probes=60)):
        first = first_step(solver, bands(), estimator, start)
        ends.append(settle(iterate(solver, first.noise, estimator), 1e-3))
    np.testing.assert_allclose(ends[1].noise.level, ends[0].noise.level, rtol=0.02 if name == "reml" else 1e-3)
    np.testing.assert_allclose(ends[1].amplitudes, ends[0].amplitudes, atol=0.01)


@pytest.mark.parametrize(("knee", "slope"), [(0.05, 1), (0.05, 2), (0.3, 2)])
def test_gaps_and_ends_match_gls_with_the_exact_toeplitz_covariance(knee, slope):
    stream, _ = fence(2, 6, 40, knee=knee, slope=slope)
    n = len(stream.signal)
    good, present = ~random_flags(n, 0.1, 7, np.random.default_rng(1)), np.arange(n) // 40 != 11
    signal = np.where(good, stream.signal, np.nan)
    data = jointmap.Timestream(signal[present], time_s=np.flatnonzero(present), pixel=stream.pixel[present])
    result = jointmap.make_map(data, noise=knee_table(knee, slope), despike=False, checks=False)
    kept = good & present
    covariance = noise_covariance(n, knee_spectrum(knee, slope))[np.ix_(kept, kept)]
    exact, exact_covariance, _ = dense_gls(np.eye(36)[stream.pixel[kept]], covariance, signal[kept])
    sigma = np.sqrt(np.diag(exact_covariance))
    assert rms((result.map - exact) / sigma) < 0.04
    np.testing.assert_allclose(result.sigma, sigma, rtol=0.005)


def test_gaps_eliminated_by_iteration_give_the_same_weight_matrix(monkeypatch):
    problem = flagged_problem()
    equations = system.System(problem.design, known_noise(knee_table(0.1, 2), problem.layout))
    dense = normal_matrix.weight_matrix(equations)
    monkeypatch.setattr(normal_matrix, "_MOST_DENSE_GAPS", 0)
    np.testing.assert_allclose(normal_matrix.weight_matrix(equations), dense, atol=1e-4 * dense.max())


@pytest.mark.parametrize("slope", [1, 2])
def test_sampled_sigma_matches_the_exact_one(slope):
    problem = flagged_problem(side=20, hits=12)
    equations = system.System(problem.design, known_noise(knee_table(0.1, slope), problem.layout))
    exact, _ = normal_matrix.pseudo_inverse(normal_matrix.weight_matrix(equations), problem.design)
    ratio = np.sqrt(sampled_variances(equations, problem.sky)[0][0] / np.diag(exact))
    assert ratio.mean() == pytest.approx(1, abs=0.02)
    assert ratio.std() < 0.05


def test_further_draws_explain_the_few_modes_that_dominate_a_map_of_labels():
    problem = flagged_problem(side=12, hits=12)
    equations = system.System(problem.design, known_noise(knee_table(0.3, 3), problem.layout))
    exact = np.diag(normal_matrix.pseudo_inverse(normal_matrix.weight_matrix(equations), problem.design)[0])
    draws = _Draws(equations, problem.sky, None, ())
    for _ in range(64):
        draws.add()
    _condition_on_further_draws(draws)
    (explained,) = draws.explained
    assert 0.5 * exact.sum() < explained.sum() and np.all(explained < 1.01 * exact)
    assert np.mean((explained + np.mean(draws.rests(0, slice(None)) ** 2, axis=0)) / exact) == pytest.approx(
        1, abs=0.03
    )


def test_long_gaps_under_steep_noise_do_not_stall():
    problem = flagged_problem(side=10, hits=200, run=500)
    solver = MatrixFreeSolver(problem.design)
    solver.solve(known_noise(knee_table(0.2, 2), problem.layout))
    assert solver.converged
    assert solver.iterations < 60


def test_the_fast_path_is_as_accurate_and_threads_change_only_rounding(monkeypatch):
    rng = np.random.default_rng(5)
    stream, sky = fence(5, 40, 400, knee=0.003)
    stream = with_signal(stream, 1e3 * sky[stream.pixel] + red_noise(len(stream.signal), rng, 0.003))
    settings = {"noise": knee_table(0.003), **QUICK}
    exact = jointmap.make_map(stream, **settings).map
    monkeypatch.setattr(system, "FAST_FROM_SAMPLES", 0)
    one, two = (jointmap.make_map(stream, threads=n, **settings).map for n in (1, 2))
    error = rms(exact - 1e3 * sky)
    assert 1e-3 * error < rms(one - exact) < 0.07 * error
    assert rms(centred(one - two)) < 1e-4 * error
