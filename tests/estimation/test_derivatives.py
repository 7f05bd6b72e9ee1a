from types import SimpleNamespace

import numpy as np
import pytest
from support import build

from jointmap import simulate
from jointmap._estimation.derivatives import sure_sky
from jointmap._simulation.camera import point_source
from jointmap._sky.patch import enclosing_patch
from jointmap._sky.sphere import lon_lat_deg, unit_vectors
from jointmap._team import Team


@pytest.mark.parametrize("tilt_rms", [0, 1, 5])
def test_a_source_is_kept_whole_however_noisy_the_gradient_under_it(tilt_rms):
    streams, _ = simulate("camera", n_samples=8000, camera_side=3)
    seen = np.concatenate([unit_vectors(stream.lon_deg, stream.lat_deg) for stream in streams])
    problem = build(streams, enclosing_patch(lambda: [seen], 1.0, Team(1)))
    directions = problem.sky.axes[:, 0]
    source, rng = point_source(300)(*lon_lat_deg(directions)), np.random.default_rng(0)
    tilts = (directions - directions.mean(axis=0))[:, :2].T
    noise, probe = tilt_rms * tilts / tilts.std(axis=1, keepdims=True) + rng.normal(0, 0.1, tilts.shape)
    solver = SimpleNamespace(solution=source + noise, probe_solutions=[probe], update_probes=lambda noise: None)
    sure = sure_sky(SimpleNamespace(design=problem.design, sky=problem.sky, solver=solver, noise=None))
    assert np.ptp(sure - source) < 3 + tilt_rms  # a little of the tilt passes for sky at the edges
