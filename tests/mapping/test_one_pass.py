"""A dish that lets the sky drift through its beam once."""

import numpy as np
import pytest
from support import QUICK, rms, warned

from jointmap import InputError, NoiseTable, Timestream, load_map, make_map
from jointmap._estimation.noise_table import known_noise
from jointmap._mapping.assembly import Assembler
from jointmap._mapping.prepare import prepare
from jointmap._model.findings import Findings
from jointmap._settings import MapSettings
from jointmap._simulation.noise import stationary_noise
from jointmap._solvers.normal_matrix import weight_matrix
from jointmap._solvers.system import System, noise_map

N = 4000
LON_DEG = 40 + np.linspace(-0.5, 0.5, N)
SOURCE = 30 * np.exp(-(((LON_DEG - 40.1) / 0.03) ** 2) / 2)


def drift(signal, **settings):
    stream = Timestream(signal, sample_rate_hz=20, lon_deg=LON_DEG, lat_deg=np.zeros(N))
    result = make_map(stream, pixel_size_arcmin=1, **settings)
    return result, result.map[np.isfinite(result.map)][::-1]


@pytest.mark.parametrize("seed", range(3))
def test_a_jump_is_not_mapped_as_sky(seed):
    signal = SOURCE + np.random.default_rng(seed).normal(size=N)
    (result, found), (clean, expected) = (drift(signal + step * (np.arange(N) > 1234), **QUICK) for step in (15, 0))
    assert (result.detectors["jumps"][0], clean.detectors["jumps"][0]) == (1, 0)
    assert rms(found - expected) < 0.5


@pytest.mark.parametrize("seed", range(3))
def test_broad_structure_is_warned_of_and_a_compact_source_is_not(seed):
    """The same samples are a sky or a slow change of the air, so no map can be right for both."""
    signal = SOURCE + np.random.default_rng(seed).normal(size=N)
    assert drift(signal)[0].warnings == []
    assert warned(drift(signal + 40 * np.sin(9 * LON_DEG))[0], "cannot tell the map's broad structure")


def test_sigma_holds_the_air_in_drift_scans_that_lie_side_by_side():
    """Their offsets are free, and may come out huge. That must not make the slow noise seem measured."""
    for seed in range(6):
        rng, t = np.random.default_rng(seed), np.arange(4000)
        streams = [
            Timestream(
                stationary_noise(len(t), lambda f: 1 + (0.06 / f) ** (8 / 3), rng),
                lon_deg=40 + t / 48 / 60,
                lat_deg=np.full(len(t), row * 0.8 / 60),
                observation=np.full(len(t), row),
            )
            for row in range(3)
        ]
        result = make_map(streams, pixel_size_arcmin=1, checks=False, threads=1)
        assert 0.3 < np.sqrt(np.nanmean((result.map / result.sigma) ** 2)) < 3  # a few slow modes decide it


def side_by_side(rows_arcmin, rng, knee=0.06):
    t = np.arange(N)
    return [
        Timestream(
            stationary_noise(N, lambda f: 1 + (knee / f) ** (8 / 3), rng),
            lon_deg=40 + t / 100 / 60,
            lat_deg=np.full(N, 20 + row / 60),
            observation=np.full(N, number),
        )
        for number, row in enumerate(rows_arcmin)
    ]


@pytest.mark.parametrize("seed", range(3))
def test_rows_that_only_interpolation_links_stay_level(seed):
    streams = side_by_side([0, 0.7], np.random.default_rng(seed))
    result = make_map(streams, pixel_size_arcmin=1, threads=1)
    assert np.nanmax(np.abs(result.map)) < max(np.ptp(stream.signal) for stream in streams)
    assert result.warnings == []


def test_the_prior_that_links_rows_is_in_the_solve_the_probes_and_the_exact_errors_alike():
    problem = Assembler(prepare(side_by_side([0, 0.7], np.random.default_rng(0)), MapSettings(pixel_size_arcmin=1)))
    design, layout = (found := problem(Findings())).design, found.layout
    system = System(design, known_noise(NoiseTable([0.0], [0.5], [2.0]), layout))
    # White noise and a free offset in each row, by hand.
    normal = (design.links.T @ design.links).toarray()
    for panel in design.panels:
        pointing = panel.matrix(design.n_sky)[:, : design.n_sky].toarray().reshape(-1, panel.length, design.n_sky)
        for rows, good in zip(pointing, panel.good().reshape(len(pointing), -1), strict=True):
            normal += (seen := rows[good] - rows[good].mean(axis=0)).T @ seen
    np.testing.assert_allclose(weight_matrix(system), normal, atol=1e-3)
    drawn = [design.centre(noise_map(system, seed)) for seed in range(200)]
    assert np.mean(np.square(drawn)) == pytest.approx(np.diag(np.linalg.pinv(normal, 1e-9)).mean(), rel=0.3)


def test_sigma_holds_air_that_is_far_above_the_white_noise_across_a_pixel():
    results = [make_map(side_by_side([0], np.random.default_rng(seed), 0.2), pixel_size_arcmin=1) for seed in range(10)]
    assert 0.4 < rms([rms(result.map / result.sigma) for result in results]) < 2


def test_a_line_is_not_taken_for_the_end_of_a_steep_law():
    signal = np.random.default_rng(0).normal(size=N) + 3 * np.sin(0.15 * np.arange(N))
    assert rms(drift(signal)[0].sigma) < 1  # no pixel is worse than one sample of the white noise


def test_a_stored_result_keeps_the_prior_that_links_rows(tmp_path):
    result = make_map(side_by_side([0, 0.7], np.random.default_rng(0)), pixel_size_arcmin=1, **QUICK)
    result.write(tmp_path / "map", report=False)
    fresh, stored = (System(*own._model()[:2]) for own in (result, load_map(tmp_path / "map")))
    assert fresh.design.links is not None
    np.testing.assert_allclose(weight_matrix(stored), weight_matrix(fresh), rtol=1e-9, atol=1e-12)


def test_a_stored_model_whose_means_lack_a_row_is_refused(tmp_path):
    drift(np.random.default_rng(0).normal(size=N), **QUICK)[0].write(tmp_path / "map", report=False)
    with np.load(path := tmp_path / "map/covariance_model.npz") as stored:
        arrays = dict(stored)
    np.savez(path, **arrays | {"means_indptr": arrays["means_indptr"][:-1]})
    with pytest.raises(InputError, match="covariance_model"):
        load_map(tmp_path / "map")._model()
