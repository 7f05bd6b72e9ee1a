from itertools import pairwise

import numpy as np
import pytest
from scipy.linalg import eigvalsh
from support import all_sky, build, knee_table

from jointmap import Timestream
from jointmap._estimation.noise_table import known_noise
from jointmap._simulation.noise import random_flags
from jointmap._sky.healpix import Healpix
from jointmap._solvers.system import System


def equations(table, n, nside, run=20, **settings):
    rng = np.random.default_rng(0)
    lon, lat, _ = all_sky(n)
    flag = random_flags(n, 0.1, run, rng)
    stream = Timestream(rng.normal(size=n), lon_deg=lon, lat_deg=lat, psi_rad=rng.uniform(0, 7, n), flag=flag)
    problem = build([stream], Healpix(nside), **settings)
    return System(problem.design, known_noise(table, problem.layout))


def dense(function, size, span):
    return np.array([function(np.eye(1, size, j)[0])[span] for j in range(size)[span]])


@pytest.mark.parametrize(("n_stokes", "bilinear"), [(1, False), (3, False), (1, True), (3, True)])
def test_the_sky_preconditioner_nearly_inverts_white_noise_even_at_the_poles(n_stokes, bilinear):
    system = equations(knee_table(1e-9), 100000, 8, n_stokes=n_stokes, bilinear=bilinear)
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
    system = equations(knee_table(knee, slope), 3000, 1, run=12)
    design, runs = system.design, system.design.panels[0].runs[0]
    for first, stop in pairwise(runs[1:-1]):  # all but the padding
        span = slice(design.n_shared + first, design.n_shared + stop)
        values = eigvalsh(*(dense(f, design.size, span) for f in (system.apply, system.precondition)), type=2)
        assert 0.25 < values.min() <= values.max() < 1.75
